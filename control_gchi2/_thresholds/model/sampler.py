"""What the sampling methods share: a budget, a search, and honest warnings."""

from __future__ import annotations

import math
from collections.abc import Callable
from typing import ClassVar, TypeAlias

import numpy as np

from ..._core.base import Array, warn
from ..._core.estimate import Estimate
from ..._probability.tails.solver import checked_rtol
from .experiment import Effort
from .runs import Setup

# From the values and errors on a grid, the ones that must be accurate.
Focus: TypeAlias = Callable[[Array, Array], tuple[Array | float, Array | float]]
Measure: TypeAlias = Callable[[Array, Focus], tuple[Array, Array]]

AIM = 0.03  # relative error of a rate, or of a tuned run length
LEVEL = 0.999  # of the error bars
UNSEEN = -math.log(1 - LEVEL)  # events that could have failed to show
WARN_FROM = 0.1  # relative error, unless the user gave an rtol
_MORE_EFFORT = 20  # times the budget, when the user gives an rtol
_CHEAP = 150  # nanoseconds a sample; a dearer statistic gets a larger budget
_ATOM = 0.05  # jump in the log of a rate, beyond three usual ones, that marks an atom
_MOST_GRIDS = 8  # of thresholds, that a search tries
_WITH_RTOL = "tune_detector, detection_rate and mean_run_length"


class TooSlow(ValueError):
    """The method cannot give an answer within its budget."""


class NeedsEffort(TooSlow):
    """It could, within the larger budget that an rtol gives."""


def everywhere(values: Array, errors: Array) -> tuple[Array, Array]:
    """The `Focus` on the whole grid."""
    return values, errors


class Sampler:
    """A seeded method that works until its error is small or its budget is spent."""

    method: ClassVar[str]
    nanoseconds: ClassVar[float]  # the budget for one answer, on a quiet core

    def __init__(self, setup: Setup, effort: Effort) -> None:
        self._setup, self._statistic = setup, setup.statistic
        self._rtol, self._atol = checked_rtol(effort.rtol), effort.atol
        self._n_jobs = effort.n_jobs
        entropy = np.random.default_rng(effort.rng).integers(2**63)
        self._seeds = np.random.SeedSequence(entropy)
        self._budget = self.nanoseconds * (1 if effort.rtol is None else _MORE_EFFORT)
        self._budget *= np.clip(setup.statistic.abilities.cost / _CHEAP, 1, 3)

    def _seed(self) -> np.random.SeedSequence:
        return self._seeds.spawn(1)[0]

    def _excess(self, value: Array | float, error: Array | float, aim: float) -> float:
        """By what factor the error is larger than it should be."""
        allowed = np.maximum((self._rtol or aim) * value, self._atol)
        return float(np.max(error / np.maximum(allowed, 1e-300)))

    def _require(self, nanoseconds: float, problem: str, *, known: bool = True) -> None:
        """Refuse work past the budget. More effort is advised only if `known` to do."""
        if nanoseconds > self._budget:
            problem += " to simulate within the bounded effort"
            advice = "use kind='chi2' or 'ewma' with a false_alarm_rate, which is exact"
            affordable = nanoseconds < _MORE_EFFORT / 4 * self._budget
            if known and affordable and not self._rtol:
                more = f"pass rtol=0.1 to allow more ({_WITH_RTOL} take it)"
                raise NeedsEffort(f"{problem}; {more}, or {advice}")
            raise TooSlow(f"{problem}; {advice}")

    def _checked(self, value: Array | float, error: Array | float) -> Estimate:
        estimate = Estimate(value, error, self.method)
        if self._excess(value, error, WARN_FROM) > 1:
            more = f"; rtol= allows {_MORE_EFFORT} times as much in {_WITH_RTOL}"
            warn(
                f"the simulation's bounded effort reached only {estimate}"
                + ("" if self._rtol else more)
            )
        return estimate

    def _solve(
        self,
        measure: Measure,
        low: float,
        high: float,
        target: float,
        sign: int,
        points: int = 6,
    ) -> tuple[float, Estimate]:
        """Interpolate on a grid of thresholds, moving it until it spans the target.

        `sign` is that of the slope of what is measured.
        """

        def at_target(values: Array, errors: Array) -> tuple[float, float]:
            misses = np.abs(np.log(np.maximum(values, 1e-300) / target))
            nearest = np.argsort(misses)[:2]
            if (values - errors).min() > target or (values + errors).max() < target:
                return 1, 0  # no use in going on
            return values[nearest].sum(), errors[nearest].sum()

        for _ in range(_MOST_GRIDS):
            width = max(high - low, 1e-6 * abs(high), 1e-12)
            grid = np.linspace(low, low + width, points)
            values, errors = measure(grid, at_target)
            above = np.count_nonzero(sign * values < sign * target)
            if 0 < above < len(grid):
                break
            if not above and self._statistic.resets and low <= 1e-3 * width:
                raise ValueError(
                    f"no threshold alarms that often for {self._statistic.describe()}; "
                    "lower that setting"
                )
            if above:
                low, high = high - width / 5, high + 2 * width
            else:
                high = low + width / 5
                low = max(low - 2 * width, self._statistic.lowest)
        else:
            raise ValueError(
                "the simulation found no threshold; choose a less extreme target"
            )
        logs = np.log(np.maximum(values, 1e-300))
        rises, pair = np.abs(np.diff(logs)), slice(above - 1, above + 1)
        if rises[above - 1] > _ATOM + 3 * np.median(rises):  # stay on its safe side
            return float(grid[above]), self._checked(values[above], errors[above])
        threshold = np.interp(sign * math.log(target), sign * logs[pair], grid[pair])
        error = target * errors[pair].sum() / values[pair].sum()
        return float(threshold), self._checked(target, error)
