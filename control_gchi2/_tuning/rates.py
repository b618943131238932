"""Each question about an experiment, put to the best method that can answer it."""

from __future__ import annotations

from itertools import takewhile

import numpy as np

from .._base import Array, collected_warnings
from .._estimate import Estimate, stack
from .._statistics.chi2 import Chi2
from . import independent
from .exact import exact_rates, is_exact
from .experiment import Effort, Experiment
from .simulation import Simulation

_NEGLIGIBLE_WAIT = 1e-3  # samples that the runs which miss an onset may add to the mean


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
        return known or Simulation(settled, effort).rates(thresholds)
    if is_exact(experiment):
        return exact_rates(experiment, effort).after_onset(thresholds, steps)
    if known := independent.after_onset(experiment, thresholds, steps, effort):
        return known
    simulation = Simulation(experiment, effort, steady=False)
    found = [simulation.after_onset(x, steps) for x in thresholds.ravel().tolist()]
    return stack(found, thresholds.shape + steps.shape)


def threshold_for_rate(
    experiment: Experiment, rate: float, effort: Effort
) -> tuple[float, Estimate]:
    """The threshold with this false-alarm rate, and the rate reached."""
    if is_exact(experiment):
        return exact_rates(experiment, effort).threshold(rate)
    found = independent.threshold_for_rate(experiment, rate, effort)
    return found or Simulation(experiment, effort).threshold(rate)


def thresholds_near(
    experiment: Experiment, rates: Array, effort: Effort
) -> tuple[Array, Estimate]:
    """Thresholds for about these false-alarm rates, and the rates reached."""
    if is_exact(experiment):
        found = list(map(exact_rates(experiment, effort).threshold, rates))
    else:
        tried = (independent.threshold_for_rate(experiment, r, effort) for r in rates)
        found = list(filter(None, takewhile(bool, tried)))
    if len(found) < len(rates):
        method = Simulation(experiment, effort)
        thresholds = method.rough_thresholds(rates)
        known = independent.rates(experiment, thresholds, effort)
        return thresholds, known or method.rates(thresholds)
    levels, reached = zip(*found, strict=True)
    return np.array(levels), stack(reached, rates.shape)


def run_length(experiment: Experiment, threshold: float, effort: Effort) -> Estimate:
    """The mean number of samples from step zero up to and including the first alarm."""
    if known := independent.run_length(experiment, threshold, effort):
        return known
    slowest = 1.0
    if experiment.scenario.signal.any():
        slowest = _slowest_wait(experiment, threshold)
    return Simulation(experiment, effort, steady=False).run_length(threshold, slowest)


def threshold_for_run_length(
    experiment: Experiment, target: float, effort: Effort
) -> tuple[float, Estimate]:
    """The threshold with this healthy run length, and the run length reached."""
    found = independent.threshold_for_run_length(experiment, target, effort)
    return found or Simulation(experiment, effort).threshold_for_run_length(target)


def _slowest_wait(experiment: Experiment, threshold: float) -> float:
    """How long a run lasts that misses the onset, if such runs can matter.

    A fault that fades is nearly always caught at once, and otherwise only after a
    very long time. Those rare runs can make up most of the mean.
    """
    statistic = experiment.statistic
    with collected_warnings():
        steady = alarm_rates(experiment, np.array(threshold), None, Effort(0.5))
        wait = 1 / max(steady.value, steady.error / 7, 1e-300)
        if (sure := statistic.sure_alarm(threshold)) == np.inf:
            return wait
        plain = experiment._replace(statistic=Chi2(statistic.whitener))
        first = alarm_rates(plain, np.array(sure), np.array(0), Effort())
    return wait if (1 - first.value) * wait > _NEGLIGIBLE_WAIT else 1.0
