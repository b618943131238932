"""Any detector's thresholds, alarm rates and run lengths.

They are computed from the noise model of a tuned detector, and counted on what a
calibrated one kept of its recordings. Over several plants the worst one decides, and
a fitted noise widens each result. So does the simulation of a mixture filter, which
also gives all that such a detector finds of a fault.
"""

from __future__ import annotations

from dataclasses import replace

import numpy as np

from .._calibration.calibration import recalibrate
from .._calibration.replay import Replay, replayable_residuals
from .._common.base import Array
from .._common.estimate import Estimate
from .._core.tuning import Measure
from .._filter.simulation import checked_by_simulation, faulty_rates, faulty_run_length
from .._parts import Parts
from .._rates import methods
from .._rates.experiment import Effort, Experiment
from .._rates.fit_error import (
    checked_confidence,
    confident_threshold,
    modelled_value,
    with_fit_error,
)
from .._uncertain import as_bound, healthy_experiments


def with_threshold_for(
    parts: Parts,
    measure: Measure,
    target: float,
    confidence: float | None,
    effort: Effort,
) -> tuple[Parts, dict[str, Estimate]]:
    """The parts with the threshold for a `target` rate or run length.

    Also gives what that threshold reaches, keyed by `Measure.name`.
    """
    if parts.calibration is not None:
        threshold, known, calibration = recalibrate(
            parts.statistic, parts.calibration, measure, target, confidence
        )
        return replace(parts, threshold=threshold, calibration=calibration), known

    if parts.filter is not None and confidence is not None:
        raise ValueError(
            "confidence cannot be found for a filter's noises; leave it out, or pass "
            "it to calibrate_detector with healthy recordings"
        )
    confidence = checked_confidence(confidence, parts.model)
    solve = (
        methods.threshold_for_run_length
        if measure.is_run_length
        else methods.threshold_for_rate
    )
    plants = healthy_experiments(parts.model, parts.family, parts.statistic)
    found = [(*solve(plant, target, effort), plant) for plant in plants]
    threshold, reached, worst = max(found, key=lambda each: each[0])
    if confidence is None:
        reached = with_fit_error(worst, threshold, measure, reached, wanted=target)
    else:
        threshold, reached = confident_threshold(
            worst, threshold, measure, target, confidence, effort
        )
    parts = replace(parts, threshold=threshold)
    return parts, {measure.name: _qualified(parts, measure, reached)}


def false_alarms(parts: Parts, measure: Measure, effort: Effort) -> Estimate:
    """The false-alarm rate, or the healthy run length, at the detector's threshold."""
    plants = healthy_experiments(parts.model, parts.family, parts.statistic)
    threshold = parts.threshold
    if parts.calibration is not None:
        if measure.is_run_length:
            return run_length(parts, plants[0], effort)
        return alarm_rates(parts, plants[0], np.array(threshold), None, effort)

    found = [(modelled_value(measure, p, threshold, effort), p) for p in plants]
    reached, worst = max(found, key=lambda each: measure.as_rate(each[0].value))
    reached = with_fit_error(worst, threshold, measure, reached)
    return _qualified(parts, measure, reached)


def _qualified(parts: Parts, measure: Measure, reached: Estimate) -> Estimate:
    """A computed rate or run length, allowing for several plants or for a filter."""
    if parts.filter is not None:
        return checked_by_simulation(
            parts.filter, parts.statistic, parts.threshold, measure, reached
        )
    return reached if parts.family is None else as_bound(reached, measure)


def alarm_rates(
    parts: Parts,
    experiment: Experiment,
    thresholds: Array,
    steps: Array | None,
    effort: Effort,
) -> Estimate:
    """Alarm probabilities at `steps` after the onset, or in the long run for None."""
    if parts.filter is not None and (effect := experiment.scenario.effect) is not None:
        return faulty_rates(
            parts.filter, parts.statistic, effect, thresholds, steps, effort
        )
    if parts.calibration is None:
        return methods.alarm_rates(experiment, thresholds, steps, effort)
    residuals = replayable_residuals(parts.calibration)
    return Replay(experiment, residuals).rates(thresholds, steps)


def run_length(parts: Parts, experiment: Experiment, effort: Effort) -> Estimate:
    """The mean number of samples from step zero up to and including the first alarm."""
    if parts.filter is not None and (effect := experiment.scenario.effect) is not None:
        return faulty_run_length(
            parts.filter, parts.statistic, effect, parts.threshold, effort
        )
    if parts.calibration is None:
        return methods.run_length(experiment, parts.threshold, effort)
    residuals = replayable_residuals(parts.calibration)
    return Replay(experiment, residuals).run_length(parts.threshold)
