"""Rates, run lengths and thresholds by simulation, where no exact method exists."""

from __future__ import annotations

import math
from collections.abc import Callable
from functools import partial
from typing import TypeAlias

import numpy as np
from joblib import Parallel, delayed

from .._base import Array, warn
from .._estimate import Estimate
from .._rates.solver import checked_rtol
from .experiment import Effort, Experiment
from .runs import Runs, Setup, onset_task, rate_task, run_length_task, warm_up_steps

Task: TypeAlias = Callable[[np.random.SeedSequence], tuple[Array, Array]]

_COVERAGE = 3.3  # standard errors, for 99.9%
_UNSEEN = 7  # events that could have failed to show, at 99.9%: -log(0.001)
_BUDGET = 3e9  # about nanoseconds, for one answer
_BLOCK = 1_000_000  # samples in one task
_AIM = 0.03
_DEFAULT_ALARM = 0.1
_FEWEST_ALARMS = 30


class Simulation:
    """Seeded blocks of an experiment, added until the error is small enough.

    Which blocks run depends on their results alone, never on the number of workers.
    """

    def __init__(
        self, experiment: Experiment, effort: Effort, *, steady: bool = True
    ) -> None:
        self._setup = Setup.of(experiment, steady=steady)
        self._statistic, cost = experiment.statistic, self._setup.cost()
        self._rtol, self._n_jobs = checked_rtol(effort.rtol), effort.n_jobs
        entropy = np.random.default_rng(effort.rng).integers(2**63)
        self._seeds = np.random.SeedSequence(entropy)
        self._samples = _BUDGET * (1 if effort.rtol is None else 20) / cost
        self._block = min(_BLOCK, int(_BUDGET / 4 / cost))
        self._burn_in = self._setup.burn_in + self._statistic.filling
        self._require(300 * self._burn_in, "the observer or the window is too slow")

    def rates(self, thresholds: Array) -> Estimate:
        """The long-run share of samples that alarm, in an experiment without fault."""
        grid = thresholds.ravel()
        values, errors = self._rates(grid, lambda v, e: (v, e))
        return self._checked(*(a.reshape(thresholds.shape) for a in (values, errors)))

    def run_length(self, threshold: float, slowest: float = 1.0) -> Estimate:
        """The mean number of samples up to and including the first alarm.

        `slowest` is the length of runs that may be too rare to be seen.
        """
        grid, most = np.array([threshold]), int(self._samples / 300)
        self._samples *= 2  # for the finer aim
        waited, alarmed = run_length_task(self._setup, grid, 100, most, self._seed())
        if alarmed.sum() < 90:
            raise ValueError(
                f"alarms are too rare to simulate: {100 - alarmed.sum()} of 100 runs "
                f"had none in {most:,} samples; lower the threshold"
                + ("" if self._rtol else ", or pass rtol= to allow more effort")
            )
        if slowest > most:
            raise ValueError(
                f"a run that misses the fault's onset lasts some {slowest:.1g} "
                "samples, too long to simulate, and such runs decide the mean; use "
                "detection_rate with steps="
            )
        guess = waited.sum() / alarmed.sum()
        value, error = self._run_lengths(
            grid, guess, lambda v, e: (v, e), 0.01, slowest
        )
        return self._checked(value.item(), error.item())

    def after_onset(self, threshold: float, steps: Array) -> Estimate:
        """The alarm probability at these steps after the onset."""
        warm_up = warm_up_steps(self._statistic, threshold)
        length = self._burn_in + warm_up + int(steps.max()) + 1
        runs = int(np.clip(self._block // length, 20, 2e6 // steps.size + 20))
        task = partial(onset_task, self._setup, threshold, steps.ravel(), runs)
        # Steps on which the fault hardly shows yet need no relative accuracy.
        values, errors = self._pool(
            task, runs * length, lambda v, e: (v.max(), e.max())
        )
        self._checked(values.max(), errors.max())
        return Estimate(
            values.reshape(steps.shape), errors.reshape(steps.shape), "simulation"
        )

    def threshold(self, rate: float) -> tuple[float, Estimate]:
        """The threshold that gives this rate."""
        around = np.minimum(rate * np.array([1.5, 1 / 1.5]), (1 + rate) / 2)
        low, high = self.rough_thresholds(around)
        return self._solve(self._rates, low, high, rate, -1)

    def rough_thresholds(self, rates: Array) -> Array:
        """Thresholds for about these rates, from one pilot run."""
        statistic, least = self._statistic, rates.min()
        self._require(2 * _FEWEST_ALARMS / least, "false_alarm_rate is too low")
        size = min(max(400 / least, 1e5), self._samples / 4, 1e7)
        runs, seed = 250, self._seed()
        batch, steps = Runs(self._setup, runs, seed), int(size / runs)
        batch.warm_up(np.zeros(1))
        levels = np.quantile(batch.values(steps, np.inf), 1 - rates, method="higher")
        if not statistic.resets:
            return levels
        # Resets lower the rate, so count the alarms at thresholds below those levels.
        grid = np.append(0, max(levels.max(), 1e-9) * np.geomspace(1e-3, 1, 18))
        batch = Runs(self._setup, runs, seed)
        batch.warm_up(0 * grid)
        seen = batch.alarm_counts(steps, grid).sum(axis=0) + 0.1
        return np.interp(
            -np.log(rates * size), -np.log(np.minimum.accumulate(seen)), grid
        )

    def threshold_for_run_length(self, target: float) -> tuple[float, Estimate]:
        """The threshold that gives this mean run length."""
        self._require(
            _FEWEST_ALARMS * 10 * target, f"run_length {target:g} is too long"
        )
        runs = int(min(1000, self._samples / 5 / target))
        batch, peaks = Runs(self._setup, runs, self._seed()), []
        for start in range(0, round(target), 1000):
            steps = min(1000, round(target) - start)
            peaks.append(batch.values(steps, np.inf).max(axis=1))
        # A geometric run outlasts its mean with probability 1/e.
        low, high = np.quantile(np.max(peaks, axis=0), [0.29, 0.45])
        return self._solve(
            lambda grid, judge: self._run_lengths(grid, target, judge),
            low,
            high,
            target,
            1,
        )

    def _solve(
        self,
        measure: Callable[..., tuple[Array, Array]],
        low: float,
        high: float,
        target: float,
        sign: int,
    ) -> tuple[float, Estimate]:
        """Interpolate on a grid of thresholds, moving it until it spans the target."""

        def at_target(values: Array, errors: Array) -> tuple[float, float]:
            if not values.min() <= target <= values.max():
                return 1, 0  # no use in going on
            nearest = np.abs(values - target).argmin()
            return values[nearest], errors[nearest]

        for _ in range(8):
            width = max(high - low, 1e-6 * abs(high), 1e-12)
            grid = np.linspace(low, low + width, 6)
            values, errors = measure(grid, at_target)
            above = np.count_nonzero(sign * values < sign * target)
            if 0 < above < len(grid):
                break
            if not above and self._statistic.resets and low <= 1e-3 * width:
                raise ValueError(
                    f"no threshold alarms that often for {self._statistic.describe()}; "
                    "lower that setting"
                )
            low, high = (
                (high - width / 5, high + 2 * width)
                if above
                else (low - 2 * width, low + width / 5)
            )
            low = max(low, self._statistic.lowest)
        else:
            raise ValueError(
                "the simulation found no threshold; choose a less extreme target"
            )
        logs = np.log(np.maximum(values, 1e-300))
        rises = np.abs(np.diff(logs))
        pair = slice(above - 1, above + 1)
        if rises[above - 1] > 0.05 + 3 * np.median(
            rises
        ):  # an atom: stay on its safe side
            return float(grid[above]), self._checked(values[above], errors[above])
        threshold = np.interp(sign * math.log(target), sign * logs[pair], grid[pair])
        return float(threshold), self._checked(
            target, target * errors[pair].sum() / values[pair].sum()
        )

    def _rates(
        self, grid: Array, judge: Callable[..., tuple[Array, Array]]
    ) -> tuple[Array, Array]:
        skip = warm_up_steps(self._statistic, grid.max())
        steps = max(2000, 4 * (skip + self._burn_in))
        runs = max(self._block // steps, 20)
        task = partial(rate_task, self._setup, grid, runs, steps)
        return self._pool(task, runs * (steps + skip + self._burn_in), judge)

    def _run_lengths(
        self,
        grid: Array,
        guess: float,
        judge: Callable[..., tuple[Array, Array]],
        aim: float = _AIM,
        slowest: float = 1.0,
    ) -> tuple[Array, Array]:
        each = 1.3 * guess + self._burn_in + 8
        runs = int(np.clip(3 * self._block / each, 30, 30_000))
        most = int(100 * max(guess, slowest))
        task = partial(run_length_task, self._setup, grid, runs, most)
        return self._pool(task, runs * each, judge, aim, slowest)

    def _pool(
        self,
        task: Task,
        size: float,
        judge: Callable[..., tuple[Array, Array]],
        aim: float = _AIM,
        unseen: float = 1.0,
    ) -> tuple[Array, Array]:
        """The tasks' pooled ratios and errors. `judge` picks what must meet `aim`."""
        done, more = 0, 1
        sums = np.zeros(1)
        with Parallel(self._n_jobs) as parallel:
            while more > 0:
                seeds = self._seeds.spawn(more)
                sums = sums + np.sum(
                    parallel(delayed(_sums)(task, s) for s in seeds), axis=0
                )
                top, bottom, top2, cross, bottom2 = sums
                bottom = np.maximum(bottom, 1)
                values = top / bottom
                scatter = np.maximum(top2 - 2 * values * cross + values**2 * bottom2, 0)
                # The last term covers runs too rare to have been seen yet.
                errors = (_COVERAGE * np.sqrt(scatter) + _UNSEEN * unseen) / bottom
                value, error = judge(values, errors)
                excess = np.max(error / np.maximum(value, 1e-12)) / (self._rtol or aim)
                done += more
                wanted = (
                    math.ceil(done * min(1.05 * excess**2, 8)) if excess > 1 else done
                )
                limit = int(self._samples / max(size, top.max() / done))
                more = min(wanted, limit) - done
        return values, errors

    def _seed(self) -> np.random.SeedSequence:
        return self._seeds.spawn(1)[0]

    def _require(self, samples: float, problem: str) -> None:
        if samples > self._samples:
            more = (
                "" if self._rtol else "pass rtol= to allow twenty times the effort, or "
            )
            raise ValueError(
                f"{problem} to simulate within {self._samples:.0e} samples; "
                f"{more}use kind='chi2' with a false_alarm_rate, which is exact at any "
                "rate"
            )

    def _checked(self, value: Array | float, error: Array | float) -> Estimate:
        estimate = Estimate(value, error, "simulation")
        if np.any(error > (self._rtol or _DEFAULT_ALARM) * value):
            more = (
                "" if self._rtol else "; passing rtol= allows twenty times the effort"
            )
            warn(f"the simulation's bounded effort reached only {estimate}{more}")
        return estimate


def _sums(task: Task, seed: np.random.SeedSequence) -> Array:
    top, bottom = (part.astype(float) for part in task(seed))
    return np.sum([top, bottom, top * top, top * bottom, bottom * bottom], axis=1)
