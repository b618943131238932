"""Rates, run lengths and thresholds of a detector, from whatever it rests on.

That is its noise model, or the recordings that it was calibrated on. Over a family of
plants, the worst one decides. A fitted noise widens the result.
"""

from __future__ import annotations

import math
from datetime import timedelta
from typing import Any

import numpy as np

from .._core import checks
from .._core.base import Array, warn
from .._core.estimate import Estimate, stack
from .._data.plant import Plant
from .._thresholds.logs.calibration import Calibration, kept_of, recalibrate
from .._thresholds.logs.replay import Replay
from .._thresholds.model import rates
from .._thresholds.model.exact import is_exact
from .._thresholds.model.experiment import Effort, Experiment
from .._thresholds.model.fitted import (
    RATE,
    RUN_LENGTH,
    Measure,
    checked_confidence,
    confident_threshold,
    with_fit_error,
)
from .parts import Parts

_MOSTLY_THERE = 0.75  # share of the steps, below which an output counts as slow


def checked_target(
    false_alarm_rate: Any, run_length: Any, plant: Plant
) -> tuple[Measure, float]:
    """What the user wants to tune for, with a run length in samples."""
    if (false_alarm_rate is None) == (run_length is None):
        raise ValueError("pass either false_alarm_rate or run_length, to tune for")
    if run_length is None:
        return RATE, checks.probability(false_alarm_rate, "false_alarm_rate")
    if isinstance(run_length, np.timedelta64):
        run_length = timedelta(seconds=run_length / np.timedelta64(1, "s"))
    if isinstance(run_length, timedelta):
        if plant.period is None:
            raise ValueError(
                f"run_length is a time, but the plant has dt={plant.dt}; give it a "
                "sample time in seconds, or pass a number of samples"
            )
        run_length = run_length.total_seconds() / plant.period
    samples = checks.scalar(run_length, "run_length")
    if samples <= 1:
        raise ValueError(f"run_length is {samples:g} samples; it must exceed 1")
    return RUN_LENGTH, samples


def tuned(
    parts: Parts, measure: Measure, target: float, confidence: Any, effort: Effort
) -> tuple[Parts, Estimate]:
    """The parts with the threshold for this target, and what that reaches."""
    if parts.calibration is not None:
        if measure.is_run_length:
            raise ValueError(
                "a calibrated detector takes a false_alarm_rate, not a run_length; "
                "1 / run_length gives a run length at least about that long"
            )
        if confidence is not None:
            confidence = checks.probability(confidence, "confidence")
        threshold, reached, calibration = recalibrate(
            parts.statistic, parts.calibration, target, confidence
        )
        return parts._replace(threshold=threshold, calibration=calibration), reached
    confidence = checked_confidence(confidence, parts.model)
    solve = (
        rates.threshold_for_run_length
        if measure.is_run_length
        else rates.threshold_for_rate
    )
    found = [(*solve(each, target, effort), each) for each in parts.of_each_plant()]
    threshold, reached, experiment = max(found, key=lambda each: each[0])
    if confidence is None:
        reached = with_fit_error(experiment, threshold, measure, reached, wanted=target)
    else:
        threshold, reached = confident_threshold(
            experiment, threshold, measure, target, confidence, effort
        )
    return parts._replace(threshold=threshold), _as_bound(reached, parts, measure)


def when_healthy(parts: Parts, measure: Measure, effort: Effort) -> Estimate:
    """The false-alarm rate or the healthy run length at its threshold."""
    if parts.calibration is not None:
        experiment, threshold = parts.healthy(), np.array(parts.threshold)
        if measure.is_run_length:
            return run_length(parts, experiment, effort)
        return alarm_rates(parts, experiment, threshold, None, effort)
    found = [
        (measure.at(each, parts.threshold, effort), each)
        for each in parts.of_each_plant()
    ]
    reached, experiment = max(found, key=lambda each: measure.as_rate(each[0].value))
    reached = with_fit_error(experiment, parts.threshold, measure, reached)
    return _as_bound(reached, parts, measure)


def alarm_rates(
    parts: Parts,
    experiment: Experiment,
    thresholds: Array,
    steps: Array | None,
    effort: Effort,
) -> Estimate:
    """Alarm probabilities at steps after the onset, or in the long run for None."""
    if parts.calibration is None:
        return rates.alarm_rates(experiment, thresholds, steps, effort)
    return _replay(parts.calibration, experiment).rates(thresholds, steps)


def run_length(parts: Parts, experiment: Experiment, effort: Effort) -> Estimate:
    """The mean number of samples from step zero up to and including the first alarm."""
    if parts.calibration is None:
        return rates.run_length(experiment, parts.threshold, effort)
    return _replay(parts.calibration, experiment).run_length(parts.threshold)


def _replay(calibration: Calibration, experiment: Experiment) -> Replay:
    residuals = kept_of(calibration).residuals
    if (present := float(np.min(calibration.present))) < _MOSTLY_THERE:
        warn(
            f"an output was there at only {present:.0%} of the calibration's steps, "
            "and this answer takes every row as complete, so it may be far off; add "
            "the fault to a healthy log, and run the detector on that"
        )
    return Replay(experiment, residuals)


def thresholds_near(
    parts: Parts, wanted: Array, effort: Effort
) -> tuple[Array, Estimate]:
    """Thresholds for about these false-alarm rates, and the rates reached."""
    if parts.calibration is None:
        return rates.thresholds_near(parts.healthy(), wanted, effort)
    found = [tuned(parts, RATE, rate, None, effort) for rate in wanted.tolist()]
    reached = stack([each[1] for each in found], wanted.shape)
    return np.array([each[0].threshold for each in found]), reached


def has_exact_rates(parts: Parts, experiment: Experiment) -> bool:
    """Whether `alarm_rates` neither samples nor counts."""
    return parts.calibration is None and is_exact(experiment)


def _as_bound(estimate: Estimate, parts: Parts, measure: Measure) -> Estimate:
    """The allowance for a family can only take alarms away."""
    if parts.family is None:
        return estimate
    low, high = estimate.interval
    limits = (low, math.inf) if measure.is_run_length else (0.0, high)
    method = f"{estimate.method}, for the worst plant"
    return Estimate(estimate.value, estimate.error, method, limits)
