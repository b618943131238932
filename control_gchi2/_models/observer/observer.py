"""The observer, as the user sees it."""

from __future__ import annotations

from typing import Any

import control as ct
import numpy as np
from numpy.typing import ArrayLike

from ..._core import checks
from ..._core.base import Array, Immutable, count, read_only, summary, warn
from ..._data.names import signal_names
from ..._data.plant import Plant
from ..._data.signals import ordered_matrix
from ..noise.algebra import describe, is_zero
from .model import Predictor, ResidualModel
from .noises import Noises, NoisyPlant
from .stability import stable_poles


class Observer(Immutable):
    """A stable Luenberger predictor of a plant, with the noises that drive it.

    Made by `design_observer`. It runs::

        r[k] = y[k] - C xh[k] - D u[k]
        xh[k+1] = A xh[k] + B u[k] + L r[k]

    Under filtered noise, a Kalman observer also estimates the filters' states, which
    follow the plant's. With a disturbance, the residual is ``projection @ r[k]``.

    Attributes
    ----------
    gain : ndarray, shape (states, outputs)
        The predictor gain L.
    poles : ndarray
        Eigenvalues of A - LC.
    sensor_noise, process_noise, joint_noise : GMMNoise or FilteredNoise
        Zero where none was given.
    disturbance : ndarray, shape (states, unknown inputs), or None
        The matrix E, through which the inputs enter that the residual is blind to.

    Examples
    --------
    >>> plant = ct.ss(0.9, 1, 1, 0, dt=1)
    >>> observer = plant.design_observer(sensor_noise=1, process_noise=0.05)
    >>> observer.gain.round(3), observer.poles.real.round(3)
    (array([[0.127]]), array([0.773]))
    """

    gain: Array
    poles: Array
    sensor_noise: Any
    process_noise: Any
    joint_noise: Any
    disturbance: Array | None
    _model: ResidualModel

    def __init__(
        self,
        plant: Plant,
        noises: Noises,
        gain: ArrayLike,
        noisy_plant: NoisyPlant | None = None,
    ) -> None:
        noisy_plant = noisy_plant or NoisyPlant.of(plant, noises)
        L = checked_gain(gain, "gain", plant, noisy_plant)
        A, C = noisy_plant.A[: len(L), : len(L)], noisy_plant.C[:, : len(L)]
        self._set(
            gain=L,
            poles=stable_poles(A, C, L, plant.states),
            sensor_noise=noises.sensor,
            process_noise=noises.process,
            joint_noise=noises.joint,
            disturbance=plant.disturbance,
            _model=ResidualModel(plant, noises, noisy_plant, L),
        )

    @property
    def plant(self) -> ct.StateSpace:
        """A copy of the plant."""
        return self._model.plant.system()

    @property
    def projection(self) -> Array:
        """The matrix from y - C xh - D u to the residual; I without a disturbance."""
        given = self._model.projection
        return np.eye(self.gain.shape[1]) if given is None else given.copy()

    @property
    def error_cov(self) -> Array:
        """Steady covariance of the error x - xh that the noises give the states."""
        return read_only(self._model.error.cov)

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
            same names. Its outputs are ``estimate_<state>`` for each state of the
            plant, then ``residual_<output>`` for each output. A dot becomes an
            underscore, and a name that is already taken gets a suffix such as ``_2``.

        Examples
        --------
        >>> plant = ct.ss(0.9, 1, 1, 0, dt=1, inputs="u", outputs="y", states="x")
        >>> block = plant.design_observer(gain=0.1).system()
        >>> block.input_labels, block.output_labels
        (['y', 'u'], ['estimate_x', 'residual_y'])
        """
        if any(self._model.plant.periods):
            warn(
                "a StateSpace cannot wrap, so this one needs its outputs unwrapped; "
                "Detector.system wraps them",
                UserWarning,
            )
        system = linear_system(self, name)
        if (projection := self._model.projection) is not None:
            for matrix in system.C, system.D:
                matrix[-len(projection) :] = projection @ matrix[-len(projection) :]
        return system

    def __repr__(self) -> str:
        rows = {
            "gain": self.gain,
            "largest |pole|": f"{np.abs(self.poles).max(initial=0):.6g}",
            "sensor noise": describe(self.sensor_noise),
            "process noise": describe(self.process_noise),
        }
        if not is_zero(self.joint_noise):
            rows["joint noise"] = describe(self.joint_noise)
        plant = self._model.plant
        periods = zip(plant.outputs, plant.periods, strict=True)
        if wraps := [f"{name}: {period:.6g}" for name, period in periods if period]:
            rows["wraps at"] = ", ".join(wraps)
        if self.disturbance is not None:
            left = len(plant.outputs) - self._model.lost
            rows["blind to"] = (
                f"{count(self.disturbance.shape[1], 'disturbance')}; the residual "
                f"keeps {left} of {len(plant.outputs)} directions"
            )
        if self._model.input.cov.any():
            rows["trace(error_cov)"] = f"{np.trace(self.error_cov):.6g}"
        return summary(f"Observer: {plant.describe()}", rows)


def linear_system(observer: Observer, name: str | None) -> ct.StateSpace:
    """`Observer.system`, for a caller that sees to any wrapping and projection."""
    model, own = observer._model, len(observer.gain)
    plant, whole = model.plant, model.noisy_plant
    F, G, H, J = Predictor(
        whole.A[:own, :own], whole.B[:own], whole.C[:, :own], whole.D, observer.gain
    ).residual_filter()
    n, inputs = len(plant.A), signal_names([*plant.outputs, *plant.inputs])
    estimates = [f"estimate_{label}" for label in plant.states]
    residuals = [f"residual_{label}" for label in plant.outputs]
    outputs = signal_names([*estimates, *residuals], taken=inputs)
    return ct.StateSpace(
        F,
        G,
        np.vstack([np.eye(n, own), H]),
        np.vstack([np.zeros((n, J.shape[1])), J]),
        dt=plant.dt,
        inputs=inputs,
        outputs=outputs,
        states=[*outputs[:n], *(f"noise_filter[{i}]" for i in range(own - n))],
        name=name,
        remove_useless_states=False,
    )


def checked_gain(gain: ArrayLike, name: str, plant: Plant, whole: NoisyPlant) -> Array:
    """Check a gain for the plant's states, or for those and the noise filters'."""
    gain = ordered_matrix(gain, plant.states, plant.outputs, name)
    array = checks.real_array(gain, name)
    if array.size == 1 and not array.any():
        return np.zeros(plant.C.T.shape)
    shape = whole.C.T.shape if array.size == whole.C.size else plant.C.T.shape
    return checks.matrix(array, name, shape, "states x outputs")


def model_of(observer: Observer) -> ResidualModel:
    """Check an argument called `observer`, and give its residual model."""
    checks.instance(observer, Observer, "observer", "design_observer(sys, ...)")
    return observer._model


def observer_of(model: ResidualModel) -> Observer:
    """The user's view of a residual model."""
    gain = model.gain[: model.estimated]
    return Observer(model.plant, model.noises, gain, model.noisy_plant)
