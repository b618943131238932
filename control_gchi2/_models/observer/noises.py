"""The three noises of a plant, and the plant with their filters as further states."""

from __future__ import annotations

import math
from collections.abc import Mapping, Sequence
from functools import lru_cache
from typing import Any, NamedTuple, TypeAlias

import numpy as np
from numpy.typing import ArrayLike

from ..._core import checks, limits
from ..._core.base import Array, count
from ..._core.dynamics import Dynamics, block_diagonal
from ..._data.plant import Plant
from ..._data.signals import ordered_covariance
from ..._probability.mixture import Mixture
from ..noise.algebra import Noise, in_order, is_zero, period_of, process_of
from ..noise.gmm import GMMNoise, as_noise, from_mixture
from ..noise.process import Process

NoiseLike: TypeAlias = Noise | ArrayLike | Sequence[Any] | Mapping[str, Any]


class Noises(NamedTuple):
    """Independent noises on y, on x[k+1], and on the two together."""

    sensor: Any
    process: Any
    joint: Any  # over (v, eta), as the user stacks them

    @classmethod
    def of(
        cls, plant: Plant, sensor: Any = None, process: Any = None, joint: Any = None
    ) -> Noises:
        """Check the user's noises against the plant. An omitted one is zero."""
        p, n = plant.C.shape
        sensor = _on_each(sensor, "sensor_noise", p)
        # Beside a single input, one number could be that input's, as in control.dlqe.
        process = _on_each(process, "process_noise", n, len(plant.inputs) == 1)
        noises = cls(
            _checked(sensor, "sensor_noise", plant, plant.outputs),
            _checked(process, "process_noise", plant, plant.states),
            _checked(joint, "joint_noise", plant, plant.states + plant.outputs),
        )
        if noises.sensor.dim != p:
            fix = "give each output a noise, as a list or with a full covariance matrix"
            if noises.sensor.dim == 1:
                fix = (
                    f"pass [noise] * {p} if each output has its own, or "
                    f"noise.transform(np.ones(({p}, 1))) if they share one"
                )
            raise ValueError(
                f"sensor_noise has {count(noises.sensor.dim, 'dimension')} but sys has "
                f"{count(p, 'output')}; {fix}"
            )
        if noises.process.dim != n:
            fix = "give each state a noise, or map it with noise.transform(G)"
            if noises.process.dim == len(plant.inputs):
                fix = (
                    "it is sized for the inputs, so move it to the states with "
                    "noise.transform(sys.B), or sys.B @ Q @ sys.B.T for a covariance"
                )
            if noises.process.dim == 1 and n:
                fix += f"; if each state has its own, pass [noise] * {n}"
            raise ValueError(
                f"process_noise has {count(noises.process.dim, 'dimension')} but sys "
                f"has {count(n, 'state')}; {fix}"
            )
        if noises.joint.dim != n + p:
            raise ValueError(
                f"joint_noise has {count(noises.joint.dim, 'dimension')} but sys has "
                f"{count(n, 'state')} and {count(p, 'output')}; stack the process "
                "noise over the sensor noise, as e.transform(np.vstack([K, I])) does "
                "for an innovations model"
            )
        return noises

    def placed(self) -> list[Process]:
        """Each noise as a process over (eta, v), with zeros where it does not act."""
        p, n = self.sensor.dim, self.process.dim
        rows = slice(p), slice(p, None), [*range(p, p + n), *range(p)]
        return [
            _placed(process_of(noise), index, p + n)
            if not is_zero(noise)
            else _none(p + n)
            for noise, index in zip(self, rows, strict=True)
        ]

    def marginals(self) -> tuple[Any, Any]:
        """All the noise on the outputs, and all the noise on the states."""
        if is_zero(self.joint):
            return self.sensor, self.process
        v, eta = np.split(np.eye(self.joint.dim), [self.process.dim])
        process = self.process + self.joint.transform(v) if len(v) else self.process
        return self.sensor + self.joint.transform(eta), process


class NoisyPlant(NamedTuple):
    """x[k+1] = A x + B u + G s, y = C x + D u + J s, for independent white sources s.

    The states are the plant's, and then those of the noises' shaping filters.
    """

    A: Array
    B: Array
    C: Array
    D: Array
    G: Array
    J: Array
    noise: Process  # over (eta, v); it holds the sources

    @classmethod
    def of(cls, plant: Plant, noises: Noises) -> NoisyPlant:
        """Append the filters to the plant."""
        return cls.around(plant, Process.total(noises.placed()))

    @classmethod
    def around(cls, plant: Plant, noise: Process) -> NoisyPlant:
        """The same for one noise over (eta, v)."""
        (F, G, H, J), (p, n) = noise.dynamics, plant.C.shape
        if not len(F):
            return cls(plant.A, plant.B, plant.C, plant.D, J[p:], J[:p], noise)
        A = block_diagonal([plant.A, F])
        A[:n, n:] = H[p:]
        B, C = np.pad(plant.B, [(0, len(F)), (0, 0)]), np.hstack([plant.C, H[:p]])
        return cls(A, B, C, plant.D, np.vstack([J[p:], G]), J[:p], noise)


def _placed(process: Process, rows: Any, size: int) -> Process:
    F, G, H, J = process.dynamics
    wide = Dynamics(F, G, np.zeros((size, len(F))), np.zeros((size, J.shape[1])))
    wide.H[rows], wide.J[rows] = H, J
    return process.with_dynamics(wide)


@lru_cache(maxsize=16)
def _none(dim: int) -> Process:
    return Process(Dynamics.static(np.zeros((dim, 0))), [])


@lru_cache(maxsize=16)
def _no_noise(dim: int) -> GMMNoise:
    return from_mixture(Mixture.gaussian(np.zeros(dim), np.zeros((dim, dim))))


def _on_each(value: Any, name: str, size: int, ambiguous: bool = False) -> Any:
    """Take one number, or MATLAB's 1 x 1 array, for the variance of each signal."""
    shape = () if isinstance(value, int | float) else getattr(value, "shape", None)
    if size == 1 or shape not in [(), (1, 1)]:
        return value
    variance = checks.scalar(value, name)
    if variance == 0:
        return None
    return value if ambiguous or not size else np.full(size, variance)


def _checked(value: Any, name: str, plant: Plant, signals: tuple[str, ...]) -> Any:
    if value is None or (isinstance(value, int | float) and value == 0):
        return _no_noise(len(signals))
    if isinstance(value, Mapping):
        if unknown := [key for key in value if key not in signals]:
            raise ValueError(f"{name} names {unknown}, but sys has {list(signals)}")
        if shared := [key for key in value if signals.count(key) > 1]:
            raise ValueError(
                f"{name} names {shared[0]!r}, which is both a state and an output of "
                "sys; pass a list, with the states' noises first"
            )
        value = [as_noise(value.get(key, 0), f"{name}[{key!r}]") for key in signals]
    noise = as_noise(ordered_covariance(value, signals, name), name)
    noise = in_order(noise, signals, name)
    modes = max(len(source.weights) for source in process_of(noise).sources)
    fix = "use reduce(n_modes), or GMMNoise.independent for independent signals"
    limits.check(modes, limits.MODES, "mode", name, fix)
    period = period_of(noise)
    if period and plant.period and not math.isclose(period, plant.period):
        raise ValueError(
            f"{name} is filtered at the sample time {period:g} but sys has "
            f"dt = {plant.period:g}; give the shaping filter the plant's"
        )
    return noise
