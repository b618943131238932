"""A plant, a gain and the noises: everything that shapes the residual."""

from __future__ import annotations

from functools import cached_property

import control as ct
import numpy as np
from numpy.typing import ArrayLike

from .. import _checks
from .._base import Array, Immutable, count, read_only, summary
from .._linalg import doubled_sum, symmetric, tamed
from .._noise.gmm import GMMNoise
from .plant import Plant
from .stability import stable_poles


class Observer(Immutable):
    """A stable Luenberger predictor of a plant, with the noises that drive it.

    Made by `design_observer`. It runs::

        r[k] = y[k] - C xh[k] - D u[k]
        xh[k+1] = A xh[k] + B u[k] + L r[k]

    Attributes
    ----------
    gain : ndarray, shape (states, outputs)
        The predictor gain L.
    poles : ndarray
        Eigenvalues of A - LC.
    sensor_noise, process_noise : GMMNoise
        Zero where none was given.
    """

    gain: Array
    poles: Array
    sensor_noise: GMMNoise
    process_noise: GMMNoise
    _plant: Plant
    _F: Array

    def __init__(
        self,
        plant: Plant,
        gain: ArrayLike,
        sensor_noise: GMMNoise,
        process_noise: GMMNoise,
    ) -> None:
        L = _checks.matrix(gain, "gain", plant.C.T.shape, "states x outputs")
        self._set(
            _plant=plant,
            _F=plant.A - L @ plant.C,
            gain=L,
            poles=stable_poles(plant.A, plant.C, L),
            sensor_noise=sensor_noise,
            process_noise=process_noise,
        )

    @property
    def plant(self) -> ct.StateSpace:
        """A copy of the plant."""
        return self._plant.system()

    @property
    def error_cov(self) -> Array:
        """Steady covariance of the estimation error x - xh."""
        return read_only(self._error_cov)

    @cached_property
    def _error_cov(self) -> Array:
        if self._twin is None:
            return doubled_sum(self._F, self._drive[1])
        twin, T, _ = self._twin
        return symmetric(T @ twin.error_cov @ T.T)

    @cached_property
    def _twin(self) -> tuple[Observer, Array, Array] | None:
        """The same observer in tame coordinates if it needs them, T and inv(T)."""
        if (form := tamed(self._F)) is None:
            return None
        (F, T, inverse), plant, twin = form, self._plant, Observer.__new__(Observer)
        L, C = inverse @ self.gain, plant.C @ T
        twin._set(_plant=plant._replace(A=F + L @ C, B=inverse @ plant.B, C=C), _F=F)
        twin._set(gain=L, poles=self.poles, sensor_noise=self.sensor_noise, _twin=None)
        twin._set(process_noise=self.process_noise.transform(inverse))
        return twin, T, inverse

    @property
    def _tame(self) -> Observer:
        """An observer with the same residual, whose F may be squared."""
        return self if self._twin is None else self._twin[0]

    @property
    def _taming(self) -> Array:
        """The matrix from the plant's states to those of `_tame`."""
        return np.eye(len(self._F)) if self._twin is None else self._twin[2]

    def _noise_filter(self) -> tuple[Array, Array, Array, Array]:
        """State-space matrices from eta and v to residuals, in tame coordinates."""
        tame, C = self._tame, self._tame._plant.C
        entry = np.hstack([-tame.gain, self._taming])
        return tame._F, entry, C, np.eye(len(C), entry.shape[1])

    @cached_property
    def _drive(self) -> tuple[Array, Array]:
        """Mean and covariance of v - L eta, which drives the estimation error."""
        L, eta, v = self.gain, self.sensor_noise, self.process_noise
        return v.mean - L @ eta.mean, v.cov + L @ eta.cov @ L.T

    @property
    def _noisy(self) -> bool:
        return bool(self.sensor_noise.cov.any() or self.process_noise.cov.any())

    def system(self, *, name: str | None = None) -> ct.StateSpace:
        """Give the observer as a system that `control.interconnect` can wire.

        Parameters
        ----------
        name : str, optional
            Name of the system.

        Returns
        -------
        control.StateSpace
            Its inputs are the plant's outputs, then the plant's inputs, under the
            same names. Its outputs are ``estimate_<state>`` for each state, then
            ``residual_<output>`` for each output.
        """
        plant, n = self._plant, len(self._F)
        F, G, H, J = self._residual_filter()
        estimates = [f"estimate_{label}" for label in plant.states]
        return ct.StateSpace(
            F.copy(),
            G,
            np.vstack([np.eye(n), H]),
            np.vstack([np.zeros((n, J.shape[1])), J]),
            dt=plant.dt,
            inputs=[*plant.outputs, *plant.inputs],
            outputs=[*estimates, *(f"residual_{label}" for label in plant.outputs)],
            states=estimates,
            name=name,
            remove_useless_states=False,
        )

    def _residual_filter(self) -> tuple[Array, Array, Array, Array]:
        """State-space matrices from outputs and inputs to residuals."""
        (_, B, C, D), L = self._plant[:4], self.gain
        return self._F, np.hstack([L, B - L @ D]), -C, np.hstack([np.eye(len(C)), -D])

    def _describe(self) -> str:
        plant = self._plant
        return (
            f"{count(len(plant.states), 'state')}, {count(len(plant.inputs), 'input')}"
            f", {count(len(plant.outputs), 'output')}, dt = {plant.dt}"
        )

    def __repr__(self) -> str:
        rows = {
            "gain": self.gain,
            "largest |pole|": f"{np.abs(self.poles).max(initial=0):.6g}",
            "sensor noise": self.sensor_noise._describe(),
            "process noise": self.process_noise._describe(),
        }
        if self._noisy:
            rows["trace(error_cov)"] = f"{np.trace(self.error_cov):.6g}"
        return summary(f"Observer: {self._describe()}", rows)


def check_observer(value: object) -> None:
    """Check an argument called `observer`."""
    _checks.instance(value, Observer, "observer", "design_observer(sys, ...)")
