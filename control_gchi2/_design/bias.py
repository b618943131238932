"""The smallest bias that a detector catches."""

from __future__ import annotations

from functools import cache
from typing import TypeVar

import numpy as np
from scipy.optimize import brentq
from scipy.special import ndtri

from .._core import checks
from .._core.base import collected_warnings
from .._core.estimate import Estimate
from .._core.progress import takes_progress, tick
from .._detector.detector import Detector, parts_of
from .._models.faults.faults import ActuatorBias, SensorBias, scaled
from .._thresholds.model.experiment import Effort
from .detection import ABSORBED, checked_step

Bias = TypeVar("Bias", SensorBias, ActuatorBias)
_UNSEEN = "no bias in this direction shows enough at that step; try another step"
_WITHIN_ERROR = 0.1  # share of a rate's own error, within which it is the wanted one


@takes_progress
def smallest_bias(
    detector: Detector,
    direction: Bias,
    probability: float,
    steps: int | None = None,
    *,
    progress: bool | None = None,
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
    progress : bool, optional
        Show a progress bar, as in `tune_detector`.

    Returns
    -------
    SensorBias or ActuatorBias
        A positive multiple of `direction`.

    Raises
    ------
    ValueError
        If no bias in this direction shows in the residual.

    See Also
    --------
    detection_rate : The rate for a given bias.
    isolability : The size at which a fault can be told from others.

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
    wanted = checks.probability(probability, "probability")
    when = checked_step(steps)
    parts = parts_of(detector)
    experiment = parts.under(direction)
    (statistic, scenario), threshold = experiment, detector.threshold
    whitener, span = statistic.whitener, statistic.memory_span(threshold)
    if when is None:
        seen = scenario.steady_shift()[None]
    else:
        seen = scenario.shifts(int(when) + 1)[-span - 1 :]
    # Sizes are measured by the largest shift, in standard deviations, still in memory.
    directions = np.vstack([whitener.matrix, whitener.null])
    unit = np.linalg.norm(seen @ directions.T, axis=1).max()
    if unit == 0:
        raise ValueError(ABSORBED if when is None and scenario.is_absorbed else _UNSEEN)
    precise = (
        parts.healthy.is_exact(experiment)
        and not statistic.filling
        and whitener.dof <= 3
    )

    @cache
    def rate(size: float, rtol: float | None = None) -> Estimate:
        tick("sizes tried")
        trial = experiment._replace(scenario=scenario.scaled(size / unit))
        # A rate far below the wanted one needs no relative accuracy.
        effort = Effort(rtol, atol=wanted * (rtol or 0.01) / 2)
        return parts.healthy.alarm_rates(trial, np.array(threshold), when, effort)

    def miss(size: float) -> float:
        """On the scale of normal quantiles, where it is nearly linear in the size."""
        found = rate(size)
        if precise and abs(found.value - wanted) < _WITHIN_ERROR * found.error:
            return 0.0
        return float(ndtri(np.clip(found.value, 1e-300, 1 - 1e-16)) - ndtri(wanted))

    if detector.false_alarm_rate.value >= wanted:
        return scaled(direction, 0)
    # A multimodal noise can alarm less for a larger bias, so walk up from zero.
    strides, growth = (16, 1.05) if precise else (4, 1.3)
    stride = np.sqrt(abs(threshold) / (statistic.filling + 1) + 1) / strides
    low, high = 0.0, stride
    with collected_warnings():
        while rate(high, 0.2).value < 0.8 * wanted or miss(high) < 0:
            if high > 1e4 * stride * strides:
                raise ValueError(_UNSEEN)
            low, high = high, max(high + stride, growth * high)
        while low and miss(low) > 0:
            low = max(low - stride, 0)
    size = brentq(miss, low, high, rtol=1e-8 if precise else 2e-3)
    return scaled(direction, size / unit)
