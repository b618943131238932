"""Faults that grow, or that depend on the signal which they strike."""

from __future__ import annotations

import numpy as np

from ..._core.base import Array
from ..._data.plant import Plant
from ..observer.noises import Noises
from .faults import ActuatorBias, Bias, Effect, Fault, PerSignal, SensorBias, placed


class Drift(Fault):
    """A bias that grows by its own size in each unit of time.

    It is zero at the onset, and ``k * dt`` times the bias k samples later. Without a
    ``dt``, the unit of time is one sample.

    Parameters
    ----------
    fault : SensorBias or ActuatorBias

    Attributes
    ----------
    fault : SensorBias or ActuatorBias

    Examples
    --------
    >>> plant = ct.ss(0, 0, 1, 0, dt=0.5, outputs="level")
    >>> log = gc.simulate(plant, 5, fault=gc.Drift(gc.SensorBias(level=2)), onset=1)
    >>> log.outputs.tolist()
    [0.0, 0.0, 1.0, 2.0, 3.0]
    """

    fault: Bias

    def __init__(self, fault: SensorBias | ActuatorBias) -> None:
        if not isinstance(fault, Bias):
            raise TypeError(
                f"fault is a {type(fault).__name__}; pass the bias that is added in "
                "each unit of time, as in Drift(SensorBias(level=0.01))"
            )
        self._set(fault=fault)

    def _effect(self, plant: Plant, noises: Noises) -> Effect:
        step = self.fault._effect(plant, noises).signal * (plant.period or 1.0)
        return Effect(step, grows=True)

    def __repr__(self) -> str:
        return f"Drift({self.fault!r})"


class SensorGain(PerSignal):
    """Sensors that read too strongly: each gives (1 + error) y, with its noise.

    y is the raw reading, and not its distance from an operating point.

    Parameters
    ----------
    offset : array_like or dict, optional
        The relative error of each output, or errors by name.
    **named : float
        Errors by name. The other outputs stay healthy.

    Examples
    --------
    >>> gc.SensorGain(level=0.15)
    SensorGain(level=0.15)
    """

    def _effect(self, plant: Plant, noises: Noises) -> Effect:
        errors = self._vector(plant.outputs, "outputs")
        return _depending(plant, gains=np.append(errors, np.zeros(len(plant.inputs))))


class ActuatorGain(PerSignal):
    """Actuators that act too strongly: each gives (1 + error) u.

    u is the raw command. An actuator that loses 30% of its effect has an error of -0.3.

    Parameters
    ----------
    offset : array_like or dict, optional
        The relative error of each input, or errors by name.
    **named : float
        Errors by name. The other inputs stay healthy.

    Examples
    --------
    >>> gc.ActuatorGain(valve=-0.3)
    ActuatorGain(valve=-0.3)
    """

    def _effect(self, plant: Plant, noises: Noises) -> Effect:
        errors = self._vector(plant.inputs, "inputs")
        return _depending(plant, gains=np.append(np.zeros(len(plant.outputs)), errors))


class Stuck(Fault):
    """A sensor or an actuator that keeps its last value from before the onset.

    Parameters
    ----------
    signal : str
        The name of an output or an input.

    Attributes
    ----------
    signal : str

    Examples
    --------
    >>> plant = ct.ss(0, 1, 1, 0, dt=1, inputs="valve")
    >>> log = gc.simulate(plant, 5, [1, 2, 3, 4, 5], fault=gc.Stuck("valve"), onset=2)
    >>> log.outputs.tolist()
    [0.0, 1.0, 2.0, 2.0, 2.0]
    """

    signal: str

    def __init__(self, signal: str) -> None:
        if not isinstance(signal, str):
            raise TypeError(
                f"signal is {signal!r}; pass the name of one output or input, as in "
                "Stuck('valve')"
            )
        self._set(signal=signal)

    def _effect(self, plant: Plant, noises: Noises) -> Effect:
        names = plant.outputs + plant.inputs
        (place,) = placed(self, [self.signal], names, "signals")
        return _depending(plant, stuck=place)

    def __repr__(self) -> str:
        return f"Stuck({self.signal!r})"


def _depending(
    plant: Plant, gains: Array | None = None, stuck: int | None = None
) -> Effect:
    return Effect(np.zeros((1, sum(plant.C.shape))), gains=gains, stuck=stuck)


def distorted(effect: Effect, signals: Array, first: int, onset: int) -> Array:
    """(T, k) raw signals under a gain or sticking; `first` counts those before them."""
    found, own = signals.copy(), slice(first, first + signals.shape[1])
    if effect.gains is not None:
        found[onset:] *= 1 + effect.gains[own]
    if effect.stuck is not None and own.start <= effect.stuck < own.stop:
        column = found[:, effect.stuck - first]
        column[onset:] = column[max(onset - 1, 0)]
    return found
