"""The residual model, which everything after the observer works from."""

from __future__ import annotations

from functools import cached_property
from typing import NamedTuple, TypeVar

import numpy as np

from ..._core.base import Array
from ..._core.dynamics import Basis, Dynamics
from ..._core.linalg import deviations, spectral_radius, symmetric
from ..._data.plant import Plant
from ..noise.process import Gaussian, Process
from .disturbance import Decoupling
from .noises import Noises, NoisyPlant

_System = TypeVar("_System", Dynamics, Process)


class Predictor(NamedTuple):
    """xh[k+1] = A xh + B u + L r, with r = y - C xh - D u."""

    A: Array
    B: Array
    C: Array
    D: Array
    L: Array

    def residual_filter(self) -> Dynamics:
        """The observer as a filter from [y; u] to r, with the state xh.

        (F, G, H, J) = (A - L C, [L, B - L D], -C, [I, -D]).
        """
        A, B, C, D, L = self
        direct = np.hstack([np.eye(len(C)), -D])
        return Dynamics(A - L @ C, np.hstack([L, B - L @ D]), -C, direct)


class ResidualModel(Process):
    """An observer's residual, as a stable filter of the plant's independent noises.

    The state is the estimation error, over the plant's states and those of any
    shaping filters. An observer that does not estimate the latter has zero gain on
    them. All matrices are in balanced coordinates, and `basis` leads back.

    The *innovation* y - C xh - D u drives the observer. The residual is the same, or
    under ``plant.disturbance`` its `projection`, in which that input has no part.
    """

    plant: Plant
    noises: Noises
    estimated: int  # how many states the observer has
    noisy_plant: NoisyPlant
    gain: Array  # in the coordinates of `noisy_plant`
    innovation: Process  # while any disturbance is zero
    decoupling: Decoupling | None
    projection: Array | None
    _basis: Basis | None

    def __init__(
        self, plant: Plant, noises: Noises, noisy_plant: NoisyPlant, gain: Array
    ) -> None:
        A, _, C, _, G, J, noise = noisy_plant
        L = np.zeros(C.T.shape)
        L[: len(gain)] = gain
        dynamics, basis = Dynamics(A - L @ C, G - L @ J, C, J).balanced()
        innovation, decoupling, projection = noise.with_dynamics(dynamics), None, None
        if plant.disturbance is not None:
            decoupling = Decoupling.of(plant)
            decoupling.require_blind(gain)
            projection = decoupling.projection(deviations(innovation.output().cov))
            dynamics = dynamics.transform(projection)
        super().__init__(dynamics, noise.sources, noise.input)
        self.__dict__.update(
            plant=plant,
            noises=noises,
            estimated=len(gain),
            noisy_plant=noisy_plant,
            gain=L,
            innovation=innovation,
            decoupling=decoupling,
            projection=projection,
            _basis=basis,
        )

    def with_gain(self, gain: Array) -> ResidualModel:
        """The residual of another observer of the same plant."""
        return ResidualModel(self.plant, self.noises, self.noisy_plant, gain)

    @property
    def lost(self) -> int:
        """How many directions of the outputs a disturbance takes."""
        return 0 if self.decoupling is None else self.decoupling.shown.shape[1]

    @property
    def innovation_units(self) -> Array:
        """The units of the outputs in which `projection` is orthogonal."""
        assert self.decoupling is not None
        return self.decoupling.units(deviations(self.innovation.output().cov))

    def projected(self, system: _System) -> _System:
        """A system whose output is an innovation, with the residual in its place."""
        return system if self.projection is None else system.transform(self.projection)

    def output(self, state: Gaussian | None = None) -> Gaussian:
        """See `Process.output`. A lost direction keeps no round-off as noise."""
        mean, cov = super().output(state)
        if (P := self.projection) is None:
            return Gaussian(mean, cov)
        return Gaussian(P @ mean, symmetric(P @ cov @ P.T))

    @property
    def basis(self) -> Basis:
        """From balanced coordinates to the plant's and the filters' own."""
        eye = np.eye(len(self.gain))
        return self._basis or Basis(eye, eye)

    @cached_property
    def slowest_pole(self) -> float:
        """The largest modulus of a pole, a noise filter's included."""
        return spectral_radius(self.dynamics.F)

    @cached_property
    def predictor(self) -> Predictor:
        """The observer's equations."""
        F, _, C, _ = self.innovation.dynamics
        L, B = self.basis.inverse @ self.gain, self.basis.inverse @ self.noisy_plant.B
        return Predictor(F + L @ C, B, C, self.plant.D, L)

    @cached_property
    def innovation_filter(self) -> Dynamics:
        """The filter that gives the innovation from recorded outputs and inputs."""
        return self.predictor.residual_filter()._replace(F=self.dynamics.F)

    @cached_property
    def residual_filter(self) -> Dynamics:
        """The filter that gives the same residual from recorded outputs and inputs."""
        return self.projected(self.innovation_filter)

    @cached_property
    def fault_path(self) -> Dynamics:
        """The filter to the residual from signals added to y[k] and to x[k+1]."""
        (F, _, C, _), (p, n) = self.innovation.dynamics, self.plant.C.shape
        entry = np.hstack([-self.predictor.L, self.basis.inverse[:, :n]])
        return self.projected(Dynamics(F, entry, C, np.eye(p, p + n)))

    @cached_property
    def error(self) -> Gaussian:
        """Steady moments of x - xh, for the plant's own states."""
        n, (mean, cov) = len(self.plant.A), self.state
        if self._basis is None:
            return Gaussian(mean[:n], cov[:n, :n])
        T = self._basis.matrix[:n]
        return Gaussian(T @ mean, symmetric(T @ cov @ T.T))

    def left_at_start(self, steps: int) -> Array | None:
        """What remains, so many steps after an exact start, of a steady error.

        An observer cannot start exact on filter states that it does not have. The
        result is None if there are none.
        """
        if self.estimated == len(self.gain):
            return None
        T, inverse = self.basis
        lacking = inverse[:, self.estimated :] @ T[self.estimated :]
        return np.linalg.matrix_power(self.dynamics.F, steps) @ lacking
