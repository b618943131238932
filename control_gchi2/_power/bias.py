"""The smallest bias that a detector catches."""

from __future__ import annotations

from functools import cache
from typing import TypeVar

import numpy as np
from scipy.optimize import brentq

from .. import _checks
from .._base import collected_warnings
from .._detector.detector import Detector
from .._faults import ActuatorBias, Effect, SensorBias
from .detection import (
    ABSORBED,
    checked_step,
    detection_rates,
    experiment_for,
    is_absorbed,
    mean_shift,
)

Bias = TypeVar("Bias", SensorBias, ActuatorBias)
_UNSEEN = "no bias in this direction shows enough at that step; try another step"


def smallest_bias(
    detector: Detector, direction: Bias, probability: float, steps: int | None = None
) -> Bias:
    """Find the smallest bias in a direction that alarms with a given probability.

    Parameters
    ----------
    detector : Detector
    direction : SensorBias or ActuatorBias
        Only the direction of its offset matters.
    probability : float
    steps : int, optional
        The step after the onset; the steady state by default.

    Returns
    -------
    SensorBias or ActuatorBias
        A positive multiple of `direction`.

    Raises
    ------
    ValueError
        If no bias in this direction shows in the residual.

    Examples
    --------
    >>> detector = ct.ss(0.9, 1, 1, 0, dt=1).tune_detector(0.01, sensor_noise=1)
    >>> gc.smallest_bias(detector, gc.SensorBias(1), 0.9)
    SensorBias(offset=[3.857381])
    """
    if not isinstance(direction, SensorBias | ActuatorBias):
        raise TypeError(
            "direction must be a SensorBias or an ActuatorBias; wrap the vector in one"
        )
    wanted = _checks.probability(probability, "probability")
    when = checked_step(steps)
    experiment = experiment_for(detector, direction)
    observer, statistic, effect = experiment[:3]
    assert effect is not None
    shifts = mean_shift(observer, effect, None if when is None else int(when))
    seen = shifts if statistic.drift else shifts[-(statistic.window or 1) :]
    unit = np.linalg.norm(seen @ np.vstack(statistic.white[:2]).T, axis=1).max()
    if unit == 0:
        absorbed = when is None and is_absorbed(observer, effect)
        raise ValueError(ABSORBED if absorbed else _UNSEEN)

    @cache
    def excess(size: float, rtol: float | None = None) -> float:
        scaled = experiment._replace(effect=Effect(effect.signal * size / unit))
        return (
            detection_rates(scaled, np.array(detector.threshold), when, rtol).value
            - wanted
        )

    if detector.false_alarm_rate.value >= wanted:
        return type(direction)(0 * direction.offset)
    # A multimodal noise can alarm less for a larger bias, so walk up from zero.
    precise = statistic.kind == "chi2" and statistic.dof <= 3
    strides, growth = (16, 1.05) if precise else (4, 1.3)
    stride = np.sqrt(abs(detector.threshold) / (statistic.window or 1) + 1) / strides
    low, high = 0.0, stride
    with collected_warnings():
        while excess(high, 0.2) < -0.2 * wanted or excess(high) < 0:
            if high > 1e4 * stride * strides:
                raise ValueError(_UNSEEN)
            low, high = high, max(high + stride, growth * high)
        while low and excess(low) > 0:
            low = max(low - stride, 0)
    size = brentq(excess, low, high, rtol=1e-8 if precise else 2e-3)
    return type(direction)(direction.offset * size / unit)
