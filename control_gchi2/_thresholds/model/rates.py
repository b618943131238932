"""Each question about an experiment, put to the best method that can answer it.

That is an exact rate if there is one, else a chain over independent samples, and
failing both, sampling.
"""

from __future__ import annotations

from itertools import takewhile

import numpy as np

from ..._core.base import Array
from ..._core.estimate import Estimate, stack
from ..._core.progress import counted
from . import independent, sampled
from .exact import exact_rates, is_exact
from .experiment import Effort, Experiment


def alarm_rates(
    experiment: Experiment, thresholds: Array, steps: Array | None, effort: Effort
) -> Estimate:
    """Alarm probabilities at steps after the onset, or in the long run for None.

    There is one threshold and any number of steps, or the other way round.
    """
    if steps is None:
        settled = experiment.settled()
        if is_exact(settled):
            return exact_rates(settled, effort).rates(thresholds)
        known = independent.rates(settled, thresholds, effort)
        return known or sampled.rates(settled, thresholds, effort)
    if is_exact(experiment):
        return exact_rates(experiment, effort).after_onset(thresholds, steps)
    known = independent.after_onset(experiment, thresholds, steps, effort)
    return known or sampled.after_onset(experiment, thresholds, steps, effort)


def threshold_for_rate(
    experiment: Experiment, rate: float, effort: Effort
) -> tuple[float, Estimate]:
    """The threshold with this false-alarm rate, and the rate reached."""
    if is_exact(experiment):
        return exact_rates(experiment, effort).threshold(rate)
    found = independent.threshold_for_rate(experiment, rate, effort)
    return found or sampled.threshold_for_rate(experiment, rate, effort)


def thresholds_near(
    experiment: Experiment, rates: Array, effort: Effort
) -> tuple[Array, Estimate]:
    """Thresholds for about these false-alarm rates, and the rates reached."""
    if is_exact(experiment):
        found = list(
            map(exact_rates(experiment, effort).threshold, counted(rates, "thresholds"))
        )
    else:
        tried = (independent.threshold_for_rate(experiment, r, effort) for r in rates)
        found = list(filter(None, takewhile(bool, tried)))
    if len(found) < len(rates):
        thresholds = sampled.thresholds_near(experiment, rates, effort)
        return thresholds, alarm_rates(experiment, thresholds, None, effort)
    levels, reached = zip(*found, strict=True)
    return np.array(levels), stack(reached, rates.shape)


def run_length(experiment: Experiment, threshold: float, effort: Effort) -> Estimate:
    """The mean number of samples from step zero up to and including the first alarm."""
    known = independent.run_length(experiment, threshold, effort)
    return known or sampled.run_length(experiment, threshold, effort)


def threshold_for_run_length(
    experiment: Experiment, target: float, effort: Effort
) -> tuple[float, Estimate]:
    """The threshold with this healthy run length, and the run length reached."""
    found = independent.threshold_for_run_length(experiment, target, effort)
    return found or sampled.threshold_for_run_length(experiment, target, effort)
