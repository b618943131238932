"""The search behind co-design: judging a design, and improving it."""

from __future__ import annotations

from functools import cache, partial
from typing import NamedTuple

import numpy as np
from scipy.linalg import orth
from scipy.optimize import brentq, minimize_scalar
from scipy.special import ndtri

from .._core.base import Array
from .._core.estimate import Estimate
from .._core.progress import tick
from .._models.faults.faults import Effect
from .._models.faults.scenario import Scenario
from .._models.observer.model import ResidualModel
from .._statistics.baseline import ModelBaseline
from .._statistics.kinds import FREE_SETTINGS, Choice
from .._statistics.statistic import Statistic
from .._thresholds.model.exact import is_exact, measured_vector
from .._thresholds.model.experiment import Effort, Experiment
from .._thresholds.model.rates import alarm_rates, threshold_for_rate
from .gain_search import GainSpace

_CERTAIN = 0.9999  # a detection rate that is not worth improving
_UNSATURATED = 0.8  # one that leaves a better gain something to show
_SETTINGS_TRIED = 10  # on a logarithmic grid, before the best is refined
_SEARCH_RTOL = 5e-3  # of rates that only rank designs, where there are several outputs
# By the number of outputs: how many exact designs a search may try, and its step for
# slopes. Exact rates grow dearer and noisier with the outputs.
_EFFORT = {1: (700, 1e-4), 2: (400, 3e-3), 3: (120, 3e-3)}
_EFFORT_BEYOND = 20, 0.05


class Verdict(NamedTuple):
    """A tuned design, and how well it detects each fault."""

    model: ResidualModel
    statistic: Statistic
    threshold: float
    false_alarm_rate: Estimate
    detection_rates: list[Estimate]

    @property
    def worst(self) -> Estimate:
        """The lowest detection rate."""
        return min(self.detection_rates, key=float)


class Judge:
    """Scores designs, roughly or exactly."""

    def __init__(self, effects: list[Effect], rate: float, steps: Array | None) -> None:
        self._effects, self._rate, self._steps = effects, rate, steps

    def _experiments(self, model: ResidualModel, choice: Choice) -> list[Experiment]:
        tick("gains tried")
        statistic = choice.build(ModelBaseline(model))
        found = [Experiment(statistic, Scenario.of(model, e)) for e in self._effects]
        if not is_exact(found[0].healthy()):
            raise ValueError(
                f"codesign tries hundreds of gains, so it needs exact rates, which "
                f"{statistic.describe()} lacks here; use kind='ewma' or 'chi2', and "
                "tune the kind that you want on the observer that it finds"
            )
        return found

    def rough(self, model: ResidualModel, choice: Choice) -> Array:
        """For each fault, about the log of the statistic's mean; it takes no rate."""
        means, step = [], self._steps
        for scenario, white in map(measured_vector, self._experiments(model, choice)):
            shift = (
                scenario.steady_shift()
                if step is None
                else scenario.shifts(int(step) + 1)[-1]
            )
            means.append(np.sum((white @ shift) ** 2) + 1e-6)
            if scenario.changes_noise:
                means[-1] += np.vdot(white @ scenario.after.output().cov, white)
        return np.log(means)

    def exact(
        self, model: ResidualModel, choice: Choice, rtol: float | None = None
    ) -> Verdict:
        """Tune the design, and find each fault's detection rate."""
        experiments, effort = self._experiments(model, choice), Effort(rtol)
        healthy = experiments[0].healthy()
        threshold, reached = threshold_for_rate(healthy, self._rate, effort)
        rates = [
            alarm_rates(each, np.array(threshold), self._steps, effort)
            for each in experiments
        ]
        return Verdict(model, healthy.statistic, threshold, reached, rates)

    def probits(self, model: ResidualModel, choice: Choice) -> Array:
        """Detection rates on a scale that keeps a slope near 0 and near 1."""
        rtol = _SEARCH_RTOL if len(model.plant.C) > 1 else None
        rates = [rate.value for rate in self.exact(model, choice, rtol).detection_rates]
        return ndtri(np.clip(rates, 1e-300, 1 - (1 - _CERTAIN) / 10))

    @staticmethod
    def rank(verdict: Verdict) -> tuple[float, float, float]:
        """More detection is better; once it is certain, a shorter memory is."""
        rate = verdict.worst.value
        span = verdict.statistic.memory_span(verdict.threshold)
        return min(rate, 1 - 2 * (1 - _CERTAIN)), -span, rate


def best_setting(
    model: ResidualModel, choice: Choice, judge: Judge, enough: float = _CERTAIN
) -> Choice:
    """Choose a kind's free setting: the quickest that detects enough, or the best."""
    free = set(FREE_SETTINGS) & set(choice.statistic.setting_names) - set(
        choice.settings
    )
    if (name := min(free, default=None)) is None:
        return choice

    def at(x: float) -> Choice:
        return choice._replace(settings=choice.settings | {name: float(np.exp(x))})

    @cache
    def shortfall(x: float) -> float:
        return ndtri(enough) - judge.probits(model, at(x)).min()

    grid = np.log(np.geomspace(*FREE_SETTINGS[name], _SETTINGS_TRIED)).tolist()
    for i, x in enumerate(grid):
        if shortfall(x) <= 0:
            return at(brentq(shortfall, grid[i - 1], x, xtol=1e-3) if i else x)
    i = int(np.argmin([shortfall(x) for x in grid]))
    around = sorted([grid[max(i - 1, 0)], grid[min(i + 1, len(grid) - 1)]])
    refined = minimize_scalar(shortfall, bounds=around, options={"xatol": 0.02}).x
    return at(min(grid[i], refined, key=shortfall))


def best_design(
    space: GainSpace, choice: Choice, judge: Judge
) -> tuple[ResidualModel, Choice]:
    """Improve the gain and any free setting in turn."""
    model, fixed = space.kalman, None
    for _ in range(2):
        last, fixed = fixed, best_setting(model, choice, judge, _UNSATURATED)
        if fixed != last:
            model = _best_gain(space, fixed, judge)
    return model, best_setting(model, choice, judge)


def _best_gain(space: GainSpace, choice: Choice, judge: Judge) -> ResidualModel:
    """Climb the rough score from several starts, then the exact one from the best."""
    rough = partial(judge.rough, choice=choice)
    probits = partial(judge.probits, choice=choice)

    def model_at(x: Array) -> ResidualModel:
        return space.pulled_in(x, 1)[1]

    @cache
    def merit(x: tuple[float, ...]) -> float:
        return probits(model_at(np.array(x))).min()

    def ranked(points: list[Array]) -> list[Array]:
        return sorted(points, key=lambda x: -merit(tuple(x)))

    size, eye = space.size, np.eye(space.size)
    directions = np.random.default_rng(0).standard_normal((4, size))
    directions = np.vstack([directions, -directions])
    edge = [space.pulled_in(2 * u / np.linalg.norm(u), 1)[0] for u in directions]
    peaks: list[Array] = []
    for start in [np.zeros(size), *edge[: 8 if size <= 24 else 1]]:
        peak = space.climb(rough, start, eye, 1e-6, 40)
        if all(np.linalg.norm(peak - other) > 0.1 for other in peaks):
            peaks.append(peak)

    outputs = len(space.kalman.gain.T)
    budget, step = _EFFORT.get(outputs, _EFFORT_BEYOND)
    starts = ranked([np.zeros(size), *peaks, *(edge if outputs <= 3 else [])])
    if merit(tuple(starts[0])) >= ndtri(_CERTAIN):
        return model_at(starts[0])
    basis = eye if 5 * size < budget else orth(np.transpose([*peaks[:3], edge[0]]))
    chosen = starts[: 2 if 20 * size < budget else 1]
    iterations = min(budget // (len(chosen) * (basis.shape[1] + 2)), 40)
    ends = [space.climb(probits, x, basis, step, iterations) for x in chosen]
    return model_at(ranked([starts[0], *ends])[0])
