"""From a threshold to a rate or run length and back, under a detector's noise model.

Over a family of plants, the worst one decides. A fitted noise widens the result.
"""

from __future__ import annotations

import math
from datetime import timedelta
from typing import Any

import numpy as np

from .. import _checks
from .._estimate import Estimate
from .._observer.plant import Plant
from .._tuning.experiment import Effort
from .._tuning.fitted import (
    RATE,
    RUN_LENGTH,
    Measure,
    checked_confidence,
    confident_threshold,
    with_fit_error,
)
from .._tuning.rates import threshold_for_rate, threshold_for_run_length
from .parts import Parts


def checked_target(
    false_alarm_rate: Any, run_length: Any, plant: Plant
) -> tuple[Measure, float]:
    """What the user wants to tune for, with a run length in samples."""
    if (false_alarm_rate is None) == (run_length is None):
        raise ValueError("pass either false_alarm_rate or run_length, to tune for")
    if run_length is None:
        return RATE, _checks.probability(false_alarm_rate, "false_alarm_rate")
    if isinstance(run_length, np.timedelta64):
        run_length = timedelta(seconds=run_length / np.timedelta64(1, "s"))
    if isinstance(run_length, timedelta):
        if plant.period is None:
            raise ValueError(
                f"run_length is a time, but the plant has dt={plant.dt}; give it a "
                "sample time in seconds, or pass a number of samples"
            )
        run_length = run_length.total_seconds() / plant.period
    samples = _checks.scalar(run_length, "run_length")
    if samples <= 1:
        raise ValueError(f"run_length is {samples:g} samples; it must exceed 1")
    return RUN_LENGTH, samples


def tuned(
    parts: Parts, measure: Measure, target: float, confidence: Any, effort: Effort
) -> tuple[Parts, Estimate]:
    """The parts with the threshold for this target, and what that reaches."""
    confidence = checked_confidence(confidence, parts.model)
    solve = threshold_for_run_length if measure.is_run_length else threshold_for_rate
    found = [(*solve(each, target, effort), each) for each in parts.of_each_plant()]
    threshold, reached, experiment = max(found, key=lambda each: each[0])
    if confidence is not None:
        threshold, reached = confident_threshold(
            experiment, threshold, measure, target, confidence, effort
        )
    wanted = target if confidence is None else None
    reached = with_fit_error(experiment, threshold, measure, reached, wanted=wanted)
    return parts._replace(threshold=threshold), _as_bound(reached, parts, measure)


def modelled(parts: Parts, measure: Measure, effort: Effort) -> Estimate:
    """The false-alarm rate or the healthy run length at its threshold."""
    found = [
        (measure.at(each, parts.threshold, effort), each)
        for each in parts.of_each_plant()
    ]
    reached, experiment = max(found, key=lambda each: measure.as_rate(each[0].value))
    reached = with_fit_error(experiment, parts.threshold, measure, reached)
    return _as_bound(reached, parts, measure)


def _as_bound(estimate: Estimate, parts: Parts, measure: Measure) -> Estimate:
    """The allowance for a family can only take alarms away."""
    if parts.family is None:
        return estimate
    low, high = estimate.interval
    limits = (low, math.inf) if measure.is_run_length else (0.0, high)
    method = f"{estimate.method}, for the worst plant"
    return Estimate(estimate.value, estimate.error, method, limits)
