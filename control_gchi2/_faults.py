"""Faults: what changes in a plant from some step, the onset, on."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np
from numpy.typing import ArrayLike

from . import _checks
from ._base import Array, Immutable
from ._logs.read import time_rows
from ._noise.gmm import GMMNoise, as_noise
from ._observer.observer import Observer
from ._observer.plant import Plant


class Effect(NamedTuple):
    """A fault as it acts on one plant."""

    signal: Array  # (T, p + n), added to y[k] and x[k+1]; the last row holds
    sensor_noise: GMMNoise | None = None  # None where it stays as it was
    process_noise: GMMNoise | None = None

    @property
    def changes_noise(self) -> bool:
        """Whether either noise is replaced."""
        return self.sensor_noise is not None or self.process_noise is not None

    def renoised(self, observer: Observer, *, held: bool = False) -> Observer:
        """The observer under the new noises; with `held`, plus the final signal."""
        noises = [
            self.sensor_noise or observer.sensor_noise,
            self.process_noise or observer.process_noise,
        ]
        if held:
            offsets = np.split(self.signal[-1], [noises[0].dim])
            noises = [
                noise._shifted(x) for noise, x in zip(noises, offsets, strict=True)
            ]
        return Observer(observer._plant, observer.gain, *noises)

    def rows(self, start: int, length: int) -> Array:
        """The signal from `start` steps after the onset."""
        return self.signal.take(np.arange(start, start + length), axis=0, mode="clip")


class Fault(Immutable):
    """Base of the faults."""

    def _effect(self, plant: Plant) -> Effect:
        raise NotImplementedError

    def __repr__(self) -> str:
        parts = []
        for name, value in vars(self).items():
            if isinstance(value, GMMNoise):
                parts.append(f"{name}=<{value._describe()}>")
            elif value is not None:
                text = np.array2string(value, precision=6, threshold=12, separator=", ")
                parts.append(f"{name}={' '.join(text.split())}")
        return f"{type(self).__name__}({', '.join(parts)})"


class _Bias(Fault):
    offset: Array

    def __init__(self, offset: ArrayLike) -> None:
        self._set(offset=np.atleast_1d(_checks.real_array(offset, "offset")))


class SensorBias(_Bias):
    """A constant added to the outputs.

    Parameters
    ----------
    offset : array_like
        One value for each output.
    """

    def _effect(self, plant: Plant) -> Effect:
        offset = _checks.vector(self.offset, "offset", len(plant.outputs), "outputs")
        return AdditiveFault(sensor=offset[:, None])._effect(plant)


class ActuatorBias(_Bias):
    """A constant added to the inputs, which the observer does not know of.

    Parameters
    ----------
    offset : array_like
        One value for each input.
    """

    def _effect(self, plant: Plant) -> Effect:
        offset = _checks.vector(self.offset, "offset", len(plant.inputs), "inputs")
        return AdditiveFault(actuator=offset[:, None])._effect(plant)


class AdditiveFault(Fault):
    """Any signals added to the outputs, the inputs or the state update.

    Each is signals x time from the onset on, and its last value holds for ever.
    End a signal with zero for a fault that passes.

    Parameters
    ----------
    sensor, actuator, state : array_like, optional
        Added to y[k], u[k] and x[k+1].

    Examples
    --------
    A sensor that drifts away over 100 steps:

    >>> drift = gc.AdditiveFault(sensor=np.linspace(0, 2, 100))
    """

    sensor: Array | None
    actuator: Array | None
    state: Array | None

    def __init__(
        self,
        *,
        sensor: ArrayLike | None = None,
        actuator: ArrayLike | None = None,
        state: ArrayLike | None = None,
    ) -> None:
        signals = {"sensor": sensor, "actuator": actuator, "state": state}
        if all(value is None or not np.size(value) for value in signals.values()):
            raise ValueError("the fault is empty; pass sensor=, actuator= or state=")
        for name, value in signals.items():
            self._set(
                **{name: None if value is None else _checks.real_array(value, name)}
            )

    def _effect(self, plant: Plant) -> Effect:
        p, eye = len(plant.outputs), np.eye(len(plant.outputs) + len(plant.states))
        entries = {
            "sensor": eye[:p],
            "actuator": np.vstack([plant.D, plant.B]).T,
            "state": eye[p:],
        }
        parts = [
            Effect(time_rows(value, len(entry), name, missing=False) @ entry)
            for name, entry in entries.items()
            if (value := getattr(self, name)) is not None
        ]
        length = max(len(part.signal) for part in parts)
        signal = np.sum([part.rows(0, length) for part in parts], axis=0)
        # A sine that ends at zero does so only to round-off, which must not hold.
        signal[-1] *= np.abs(signal[-1]) > 1e-12 * np.abs(signal).max(axis=0)
        return Effect(signal)


class NoiseChange(Fault):
    """A noise that is replaced by another.

    Parameters
    ----------
    sensor_noise, process_noise : GMMNoise or array_like, optional
        The new noise. One that is omitted stays as it was.
    """

    sensor_noise: GMMNoise | None
    process_noise: GMMNoise | None

    def __init__(
        self,
        *,
        sensor_noise: GMMNoise | ArrayLike | None = None,
        process_noise: GMMNoise | ArrayLike | None = None,
    ) -> None:
        if sensor_noise is None and process_noise is None:
            raise ValueError("the fault is empty; pass sensor_noise= or process_noise=")
        noises = {"sensor_noise": sensor_noise, "process_noise": process_noise}
        for name, value in noises.items():
            self._set(**{name: None if value is None else as_noise(value, name)})

    def _effect(self, plant: Plant) -> Effect:
        return Effect(
            np.zeros((1, len(plant.outputs) + len(plant.states))),
            self.sensor_noise and plant.sensor_noise(self.sensor_noise),
            self.process_noise and plant.process_noise(self.process_noise),
        )


def effect_of(fault: Fault, plant: Plant) -> Effect:
    """Check an argument called `fault` against the plant."""
    source = "SensorBias, ActuatorBias, AdditiveFault or NoiseChange"
    _checks.instance(fault, Fault, "fault", source)
    return fault._effect(plant)
