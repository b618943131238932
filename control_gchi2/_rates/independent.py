"""Deterministic rates, run lengths and thresholds, where samples are independent.

Each public function gives None where no such method applies or reaches its accuracy.
"""

from __future__ import annotations

import math
from collections.abc import Callable
from functools import wraps
from typing import ParamSpec, TypeVar

import numpy as np

from .._common.base import Array, warn
from .._common.estimate import Estimate
from .._core.process import Process
from .._core.rate import checked_rtol
from .._core.run import leaks
from .._core.statistic import Statistic
from .._numerics.chains import LEAST_RATE, Autoregression, Chain, Goal, Law, Result
from .._numerics.mixture import Mixture
from .._numerics.roots import OutOfReach, RootSearch
from .exact import ExactRates
from .experiment import (
    NO_CORRELATION,
    Effort,
    Experiment,
    constant_shift,
    correlations,
    independent_parts,
    is_white,
    multiplied_out,
)

_P = ParamSpec("_P")
_T = TypeVar("_T")

_RTOL = 2e-4  # by default; a fifth of the 0.1% to which run lengths are published
_ONSET_RTOL = 1e-3  # by default, for the many steps of a detection rate
_LOOSEST = 1e-2  # whatever the user allows
_MOST_ENTRIES = 1000  # modes x outputs of one sample, whose table takes seconds
_SAME_SHIFT = 9  # decimals, in standard deviations, to which two steps share a law
_MAX_STEPS = 60  # of a search; enough to bracket any threshold and close in on it
_MAX_REFUSALS = 4  # of thresholds out of reach, before a search gives up
_GROWTH = 4  # by which a search moves at most, until it has a bracket
_FIRST_GROWTH = 1.5  # without a slope to go by
_LEAST_HEIGHT = 1e-9  # of a threshold, relative to a typical one
_CLOSE = 0.25  # share of its error by which a search may miss its target


def _or_none(function: Callable[_P, _T]) -> Callable[_P, _T | None]:
    @wraps(function)
    def attempt(*args: _P.args, **kwargs: _P.kwargs) -> _T | None:
        try:
            return function(*args, **kwargs)
        except OutOfReach:
            return None

    return attempt


@_or_none
def rates(experiment: Experiment, thresholds: Array, effort: Effort) -> Estimate:
    """The long-run share of samples that alarm, in a steady experiment."""
    chain, goal = _chain(experiment), _goal(effort)
    found = np.array([chain.rate(x, goal) for x in thresholds.ravel().tolist()])
    return _estimate(Result(*found.T.reshape(2, *thresholds.shape)), chain, effort)


@_or_none
def after_onset(
    experiment: Experiment, thresholds: Array, steps: Array, effort: Effort
) -> Estimate:
    """The alarm probability at these steps, when a fault only moves the mean."""
    (statistic, scenario), whitener = experiment, experiment.statistic.whitener
    if scenario.changes_noise:
        raise OutOfReach
    healthy = _law(scenario.before, experiment)
    chain = _solution(statistic, healthy, healthy)
    shifts = scenario.shifts(int(steps.max()) + 1)
    if whitener.outside(shifts).any():
        raise OutOfReach
    shifts = (shifts @ whitener.matrix.T).round(_SAME_SHIFT)
    distinct, index = np.unique(shifts, axis=0, return_inverse=True)
    laws = [healthy.shifted(shift) for shift in distinct]
    laws, goal = [laws[i] for i in index.ravel()], _goal(effort, _ONSET_RTOL)
    found = [chain.after_onset(x, laws, goal) for x in thresholds.ravel().tolist()]
    wanted = np.array(found)[:, :, steps.ravel()].swapaxes(0, 1)
    shape = thresholds.shape + steps.shape
    return _estimate(Result(*wanted.reshape(2, *shape)), chain, effort)


@_or_none
def run_length(experiment: Experiment, threshold: float, effort: Effort) -> Estimate:
    """The mean number of samples from step zero up to and including the first alarm."""
    if _is_geometric(experiment):
        rate = ExactRates(experiment.settled(), effort).rates(np.array(threshold))
        return _inverse(rate)
    chain = _run_chain(experiment)
    return _estimate(chain.run_length(threshold, _goal(effort)), chain, effort)


@_or_none
def threshold_for_rate(
    experiment: Experiment, rate: float, effort: Effort
) -> tuple[float, Estimate]:
    """The threshold with this false-alarm rate, and the rate reached."""
    chain = _chain(experiment)
    threshold, reached = _search(chain, chain.rate, -1, rate, _goal(effort))
    return threshold, _estimate(reached, chain, effort)


@_or_none
def threshold_for_run_length(
    experiment: Experiment, target: float, effort: Effort
) -> tuple[float, Estimate]:
    """The threshold with this healthy run length, and the run length reached."""
    if _is_geometric(experiment):
        threshold, rate = ExactRates(experiment, effort).threshold(1 / target)
        return threshold, _inverse(rate)
    chain = _run_chain(experiment)
    threshold, reached = _search(chain, chain.run_length, 1, target, _goal(effort))
    return threshold, _estimate(reached, chain, effort)


def _shift(experiment: Experiment) -> Array:
    """The whitened mean, if the residual is stationary from step zero on."""
    statistic, scenario = experiment
    shift = constant_shift(scenario, statistic.whitener)
    if shift is None or leaks(statistic.whitener, scenario.after):
        raise OutOfReach
    return shift


def _law(process: Process, experiment: Experiment) -> Law:
    """The law of one centred sample, if samples are independent."""
    whitener = experiment.statistic.whitener
    parts = independent_parts(process, whitener.matrix)
    if parts is None or leaks(whitener, process):
        raise OutOfReach
    if math.prod(len(part.weights) for part in parts) * whitener.dof > _MOST_ENTRIES:
        raise OutOfReach
    return Law(multiplied_out(parts))


def _chain(experiment: Experiment) -> Chain:
    statistic, scenario = experiment
    law = _law(scenario.after, experiment)
    before = (
        _or_none(_law)(scenario.before, experiment) if scenario.changes_noise else law
    )
    shift = _shift(experiment)
    return _solution(statistic, law.shifted(shift) if shift.any() else law, before)


def _solution(statistic: Statistic, law: Law, before: Law | None) -> Chain:
    solve = statistic.abilities.chain
    if solve is None or (chain := solve(law, before)) is None:
        raise OutOfReach
    return chain


def _is_plain(experiment: Experiment) -> bool:
    """Whether the statistic is z itself."""
    form = experiment.statistic.abilities.squared_length
    return form is not None and form.filter is None and form.window == 1


def _is_geometric(experiment: Experiment) -> bool:
    """Whether every step alarms independently, at one rate that is known exactly.

    That needs no list of modes, so it holds for point masses and many outputs too.
    """
    if not _is_plain(experiment):
        return False
    statistic, scenario = experiment
    parts = independent_parts(scenario.after, statistic.whitener.matrix)
    return parts is not None and _or_none(_shift)(experiment) is not None


def _run_chain(experiment: Experiment) -> Chain:
    """Also for z of one Gaussian output that depends on its last value alone."""
    if not _is_plain(experiment):
        return _chain(experiment)
    process, whitener = experiment.scenario.after, experiment.statistic.whitener
    if whitener.dof > 1 or not process.is_gaussian:
        raise OutOfReach
    covs = correlations(process, whitener.matrix)
    if is_white(covs):
        raise OutOfReach
    keep = (covs[1] / covs[0]).item()
    if np.abs(covs[1:] - keep * covs[:-1]).max() > NO_CORRELATION * (1 - abs(keep)):
        raise OutOfReach
    shift = _shift(experiment)
    step = Mixture.gaussian((1 - keep) * shift, (1 - keep**2) * covs[0])
    return Autoregression(Law(step), keep, Mixture.gaussian(shift, covs[0]))


def _search(
    chain: Chain,
    measure: Callable[[float, Goal], Result],
    sign: int,
    target: float,
    goal: Goal,
) -> tuple[float, Result]:
    """The secant method on the log of what is measured, guarded by bisection.

    That log is nearly linear in the threshold, and rises with it if `sign` is 1.
    """
    search = RootSearch(
        chain.typical,
        _MAX_STEPS,
        growth=_FIRST_GROWTH,
        max_growth=_GROWTH,
        shrink=_GROWTH,
    )
    goal, refusals = goal._replace(target=target), 0
    for x in search:
        try:
            value, rtol = measure(chain.lowest + x, goal)
        except OutOfReach:  # as a rule, because the threshold is too high
            if (refusals := refusals + 1) == _MAX_REFUSALS:
                raise
            search.narrow(is_below=False)
        else:
            miss = sign * math.log(max(value, LEAST_RATE) / target)
            # A bound that a coarser grid gave may be wrong by that grid's error.
            stuck = not search.low < search.secant(miss) < search.high
            if abs(miss) <= (rtol if stuck else _CLOSE * rtol):
                return chain.lowest + x, Result(target, rtol + abs(miss))
            search.step(miss)
        if search.high < _LEAST_HEIGHT * chain.typical:
            break
    raise OutOfReach


def _goal(effort: Effort, default: float = _RTOL) -> Goal:
    """A loose tolerance saves little, and would trust the coarsest grids."""
    return Goal(min(checked_rtol(effort.rtol) or default, _LOOSEST))


def _inverse(rate: Estimate) -> Estimate:
    if not rate.value > max(2 * rate.error, LEAST_RATE):
        raise OutOfReach
    return 1 / rate


def _estimate(result: Result, chain: Chain, effort: Effort) -> Estimate:
    if not np.all(result.value > LEAST_RATE):
        raise OutOfReach
    worst = np.max(result.rtol)
    if effort.rtol and worst > (1 + _CLOSE) * effort.rtol:
        warn(
            f"a relative error of {effort.rtol:g} was not reached within the bounded "
            f"effort: the {chain.name} gives {worst:.2g}"
        )
    return Estimate(result.value, result.value * np.expm1(result.rtol), chain.name)
