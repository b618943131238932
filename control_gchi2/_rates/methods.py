"""Each question about an experiment, put to the best method that can answer it.

That is an exact rate if there is one, else a chain over independent samples, and
failing both, sampling.
"""

from __future__ import annotations

import math
from collections.abc import Callable
from contextlib import suppress
from itertools import takewhile
from typing import TypeAlias

import numpy as np

from .._common.base import Array, collected_warnings
from .._common.estimate import Estimate, stack
from .._common.progress import counted
from . import independent
from .exact import exact_rates, is_exact
from .experiment import Effort, Experiment
from .runs import Setup
from .simulation import NeedsEffort, Simulation, TooSlow
from .splitting import NotRare, Splitting, Survival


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
        return known or _sampled_rates(settled, thresholds, effort)
    if is_exact(experiment):
        return exact_rates(experiment, effort).after_onset(thresholds, steps)
    known = independent.after_onset(experiment, thresholds, steps, effort)
    return known or _sampled_after_onset(experiment, thresholds, steps, effort)


def threshold_for_rate(
    experiment: Experiment, rate: float, effort: Effort
) -> tuple[float, Estimate]:
    """The threshold with this false-alarm rate, and the rate reached."""
    if is_exact(experiment):
        return exact_rates(experiment, effort).threshold(rate)
    found = independent.threshold_for_rate(experiment, rate, effort)
    return found or _sampled_threshold_for_rate(experiment, rate, effort)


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
        thresholds = _sampled_thresholds_near(experiment, rates, effort)
        return thresholds, alarm_rates(experiment, thresholds, None, effort)
    levels, reached = zip(*found, strict=True)
    return np.array(levels), stack(reached, rates.shape)


def run_length(experiment: Experiment, threshold: float, effort: Effort) -> Estimate:
    """The mean number of samples from step zero up to and including the first alarm."""
    known = independent.run_length(experiment, threshold, effort)
    return known or _sampled_run_length(experiment, threshold, effort)


def threshold_for_run_length(
    experiment: Experiment, target: float, effort: Effort
) -> tuple[float, Estimate]:
    """The threshold with this healthy run length, and the run length reached."""
    found = independent.threshold_for_run_length(experiment, target, effort)
    return found or _sampled_threshold_for_run_length(experiment, target, effort)


# MERGED: Choosing between counting, for common alarms, and splitting, for rare ones.


# From these on, splitting reaches a given error sooner than counting does.
_RARE_RATE, _LONG_RUN = 2e-3, 2000
_NEGLIGIBLE = 1e-3  # share of a mean delay
_LATE = 20  # times the usual delay, from which runs that miss the onset need a search

_Search: TypeAlias = Callable[[float], tuple[float, Estimate]]


def _sampled_rates(
    experiment: Experiment, thresholds: Array, effort: Effort
) -> Estimate:
    """The long-run share of samples that alarm, in a steady experiment."""
    setup, grid = Setup.of(experiment, steady=True), thresholds.ravel()
    counting, found = Simulation(setup, effort), dict[int, Estimate]()
    for i in np.flatnonzero(~counting.can_count(grid)).tolist():
        with suppress(TooSlow):
            found[i] = Splitting(setup, effort).rate(grid[i])
    if common := [i for i in range(len(grid)) if i not in found]:
        seen = counting.rates(grid[common])
        for i, value, error in zip(common, seen.value, seen.error, strict=True):
            found[i] = Estimate(value, error, seen.method)
    return stack([found[i] for i in range(len(grid))], thresholds.shape)


def _sampled_after_onset(
    experiment: Experiment, thresholds: Array, steps: Array, effort: Effort
) -> Estimate:
    """The alarm probability at these steps, for one threshold or one step."""
    counting = Simulation(Setup.of(experiment, steady=False), effort)
    found = [counting.after_onset(x, steps) for x in thresholds.ravel().tolist()]
    return stack(found, thresholds.shape + steps.shape)


def _sampled_threshold_for_rate(
    experiment: Experiment, rate: float, effort: Effort
) -> tuple[float, Estimate]:
    """The threshold with this false-alarm rate, and the rate reached."""
    setup = Setup.of(experiment, steady=True)
    counting = Simulation(setup, effort)
    counting.require_short_window(rate)
    if rate < _RARE_RATE or not counting.sees_every_mode(rate):
        return _first_of(Splitting(setup, effort).threshold, counting.threshold, rate)
    return counting.threshold(rate)


def _first_of(
    splitting: _Search, counting: _Search, target: float
) -> tuple[float, Estimate]:
    """If both fail, the reason is that of the method that suits the target."""
    try:
        return splitting(target)
    except NotRare:
        return counting(target)
    except TooSlow as refusal:
        try:
            return counting(target)
        except NeedsEffort:  # whose advice gives an answer
            raise
        except TooSlow:
            raise refusal from None


def _sampled_thresholds_near(
    experiment: Experiment, wanted: Array, effort: Effort
) -> Array:
    """Thresholds for about these false-alarm rates."""
    setup, common = Setup.of(experiment, steady=True), wanted >= _RARE_RATE / 10
    thresholds = np.empty(len(wanted))
    if common.any():
        thresholds[common] = Simulation(setup, effort).rough_thresholds(wanted[common])
    thresholds[~common] = [
        Splitting(setup, effort).rough_threshold(r)
        for r in counted(wanted[~common], "thresholds")
    ]
    return thresholds


def _sampled_threshold_for_run_length(
    experiment: Experiment, target: float, effort: Effort
) -> tuple[float, Estimate]:
    """The threshold with this healthy run length, and the run length reached."""
    setup = Setup.of(experiment, steady=True)
    counting = Simulation(setup, effort).threshold_for_run_length
    if target > _LONG_RUN:
        splitting = Splitting(setup, effort).threshold_for_run_length
        return _first_of(splitting, counting, target)
    return counting(target)


def _sampled_run_length(
    experiment: Experiment, threshold: float, effort: Effort
) -> Estimate:
    """The mean number of samples from step zero up to and including the first alarm."""
    settled, statistic = experiment.settled(), experiment.statistic
    steady = Setup.of(settled, steady=True)
    longest = max(_LONG_RUN, 2 * statistic.memory_span(threshold))
    wait = Simulation(steady, effort).typical_run_length(threshold, longest)
    if experiment.scenario.is_steady:
        if wait == math.inf:
            return Splitting(steady, effort).run_length(threshold)
        return Simulation(steady, effort).run_length(threshold, wait, 1)

    counting = Simulation(Setup.of(experiment, steady=False), effort)
    changing = len(experiment.scenario.signal) * (wait < math.inf)  # as a drift is
    delay = counting.typical_run_length(threshold, max(longest, changing))
    if wait <= _LATE * delay < math.inf:
        return counting.run_length(threshold, delay, wait)

    def late(atol: float) -> Estimate:
        """The wait of a run that has outlasted the transient."""
        span = statistic.memory_span(threshold)
        known = independent.run_length(settled, threshold, effort)
        if known and span <= _NEGLIGIBLE * known.value:
            return Estimate(known.value, known.error + span, known.method)
        with collected_warnings():  # its error goes into the delay's
            return Splitting(steady, effort._replace(atol=atol)).wait(threshold)

    survival = Survival(experiment, threshold, effort)
    early, outlasting = survival.pilot()
    if delay < math.inf and (
        not outlasting or outlasting * late(math.inf).interval[1] < _NEGLIGIBLE * early
    ):
        return counting.run_length(threshold, delay, 1)
    return survival.mean_delay(late)
