"""What the sampling methods share: a budget, a search, and honest warnings."""

from __future__ import annotations

import math
from collections.abc import Callable
from functools import cached_property, partial
from typing import ClassVar, TypeAlias

import numpy as np
from joblib import Parallel, delayed
from scipy.special import stdtrit

from .._common.base import Array, warn
from .._common.estimate import Estimate
from .._common.progress import tick
from .._core.rate import checked_rtol
from .experiment import Effort
from .runs import (
    Runs,
    Setup,
    mode_energies,
    onset_task,
    rate_task,
    run_length_task,
    warm_up_steps,
)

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


# MERGED: Rates, run lengths and thresholds of common alarms, by counting them.


Task: TypeAlias = Callable[[np.random.SeedSequence], tuple[Array, Array]]

_TASK_SAMPLES = 1_000_000
_FEWEST_RUNS = 20  # in a task, for a scatter to estimate
_FEWEST_ALARMS = 30  # or draws of a rare mode, from which their scatter can be trusted
_FEWEST_BURSTS, _BURST = 5, 0.1  # and the share of a window that one lasts
_SHORT_WINDOW = 500  # samples, which counting or splitting takes at any rate
_PILOT_SAMPLES, _PILOT_RUNS, _PILOT_ALARMS = 200_000, 64, 400
_DELAY_AIM = 0.01  # relative error of a run length at a given threshold
_SHOWS = 36  # one over the variance at which an echo can alarm: half a deviation, at 3


class Simulation(Sampler):
    """Seeded blocks of plain runs, added until the error is small enough.

    Which blocks run depends on their results alone, never on the number of workers.
    """

    method, nanoseconds = "simulation", 3e9

    def __init__(self, setup: Setup, effort: Effort) -> None:
        super().__init__(setup, effort)
        self._cost = setup.cost()
        self._samples = self._budget / self._cost
        self._task_samples = min(_TASK_SAMPLES, int(self.nanoseconds / 4 / self._cost))
        self._burn_in = setup.burn_in + self._statistic.filling

    def rates(self, thresholds: Array) -> Estimate:
        """The long-run share of samples that alarm, in a steady experiment."""
        values, errors = self._rates(thresholds.ravel(), everywhere)
        return self._checked(*(a.reshape(thresholds.shape) for a in (values, errors)))

    def can_count(self, thresholds: Array) -> Array:
        """At which thresholds a pilot run promises an accurate rate."""
        skip = warm_up_steps(self._statistic, thresholds.max()) + self._burn_in
        steps = max(_PILOT_SAMPLES // _PILOT_RUNS, 2 * skip)
        if _PILOT_RUNS * steps > self._samples / 4:
            return np.zeros(len(thresholds), bool)
        counts, _ = rate_task(self._setup, thresholds, _PILOT_RUNS, steps, self._seed())
        rates, spread = counts.mean(axis=0) / steps, counts.std(axis=0) / steps**0.5
        errors = 3.3 * spread / self._samples**0.5 + 3 * self._unseen(self._samples)
        enough = errors <= np.maximum((self._rtol or AIM) * rates, self._atol)
        return enough & ((counts.sum(axis=0) >= _FEWEST_ALARMS) | (self._atol > 0))

    def sees_every_mode(self, rate: float) -> bool:
        """Whether no mode is too rare to be counted and yet matters at this rate."""
        return 3 * self._unseen(self._samples) < AIM * rate

    def typical_run_length(self, threshold: float, longest: float) -> float:
        """A pilot's mean run length; infinite if that is more than about `longest`."""
        most = int(min(3 * longest, self._samples / 4 / _PILOT_RUNS))
        waited, alarmed = run_length_task(
            self._setup, np.array([threshold]), _PILOT_RUNS, most, self._seed()
        )
        return waited.sum() / alarmed.sum() if alarmed.mean() > 0.9 else math.inf

    def run_length(self, threshold: float, typical: float, slowest: float) -> Estimate:
        """The mean number of samples up to and including the first alarm.

        `slowest` is the length of runs that may be too rare to be seen.
        """
        self._samples *= 2  # for the finer aim
        grid = np.array([threshold])
        value, error = self._run_lengths(grid, everywhere, typical, _DELAY_AIM, slowest)
        return self._checked(value.item(), error.item())

    def after_onset(self, threshold: float, steps: Array) -> Estimate:
        """The alarm probability at these steps after the onset."""
        warm_up = warm_up_steps(self._statistic, threshold)
        start, horizon = self._burn_in + warm_up, int(steps.max()) + 1
        self._require_runs(start + horizon)
        # A long warm-up serves several onsets, spread over as long again.
        floats = self._statistic.initial_memory(1).size + steps.size
        onsets = int(np.clip(warm_up / (2 * horizon + 20), 1, 1e4 / floats + 1))
        length = start + warm_up * (onsets > 1) + onsets * horizon
        runs = (
            min(self._task_samples // length, int(2e6 / floats / onsets)) + _FEWEST_RUNS
        )
        task = partial(onset_task, self._setup, threshold, steps.ravel(), runs, onsets)
        # Steps on which the fault hardly shows yet need no relative accuracy.
        values, errors = self._pool(task, runs, length, lambda v, e: (v.max(), e.max()))
        self._checked(values.max(), errors.max())
        return Estimate(
            values.reshape(steps.shape), errors.reshape(steps.shape), self.method
        )

    def threshold(self, rate: float) -> tuple[float, Estimate]:
        """The threshold that gives this rate."""
        # The pilot's two levels must lie several of a long window's bursts apart.
        bursts = _FEWEST_BURSTS * _BURST * self._statistic.filling / _PILOT_ALARMS
        around = rate * np.array([1.5 + bursts, 1 / 1.5])
        around = np.minimum(around, (1 + rate) / 2)
        low, high = self.rough_thresholds(around)
        return self._solve(self._rates, low, high, rate, -1)

    def require_short_window(self, rate: float) -> None:
        """A window alarms in bursts, and it is those that must be counted."""
        longest = self._samples * rate / _FEWEST_BURSTS / _BURST
        if self._statistic.filling > max(longest, 1 / rate):
            raise TooSlow(
                "the window is too long for this rate: its alarms come in long bursts, "
                f"too few of which can be simulated; pass window={_SHORT_WINDOW} or "
                "less, or use kind='ewma', which is exact at any span"
            )

    def rough_thresholds(self, rates: Array) -> Array:
        """Thresholds for about these rates, from one pilot run."""
        self.require_short_window(rates.min())
        self._require_runs(self._burn_in)
        self._require(
            2 * _FEWEST_ALARMS / rates.min() * self._cost, "alarms are too rare"
        )
        size = min(max(_PILOT_ALARMS / rates.min(), 1e5), self._samples / 4, 1e7)
        runs, seed = 250, self._seed()
        batch, steps = Runs(self._setup, runs, seed), int(size / runs)
        batch.warm_up(np.zeros(1))
        levels = np.quantile(batch.values(steps, np.inf), 1 - rates, method="higher")
        if not self._statistic.resets:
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
        self._require_runs(target + self._burn_in)
        runs = int(min(1000, self._samples / 5 / target))
        batch, peaks = Runs(self._setup, runs, self._seed()), []
        for start in range(0, round(target), 1000):
            steps = min(1000, round(target) - start)
            peaks.append(batch.values(steps, np.inf).max(axis=1))
        # A geometric run outlasts its mean with probability 1/e.
        low, high = np.quantile(np.max(peaks, axis=0), [0.29, 0.45])
        measure = partial(self._run_lengths, typical=target)
        return self._solve(measure, low, high, target, 1)

    def _require_runs(self, steps: float) -> None:
        """Refuse runs so long that the budget buys too few of them."""
        problem = "the observer or the statistic is too slow"
        self._require(10 * _FEWEST_ALARMS * steps * self._cost, problem)

    @cached_property
    def _bursts(self) -> tuple[Array, Array]:
        """Each mode's probability, and for how long one draw of it can alarm."""
        setup, statistic = self._setup, self._statistic
        weights = np.concatenate([source.weights for source in setup.after.sources])
        energies = mode_energies(setup.after, statistic.whitener.matrix)
        echo = np.minimum(_SHOWS * np.concatenate(energies), 1 + 2 * setup.settling)
        return weights, echo + (0 if statistic.resets else statistic.memory_span(0))

    def _unseen(self, samples: float) -> float:
        """The rate that modes too rare for so many samples may hide."""
        weights, durations = self._bursts
        rare = weights * samples < _FEWEST_ALARMS
        return float(np.minimum(weights, UNSEEN / samples) @ (durations * rare))

    def _rates(self, grid: Array, focus: Focus) -> tuple[Array, Array]:
        skip = warm_up_steps(self._statistic, grid.max()) + self._burn_in
        self._require_runs(skip)
        steps = max(2000, 4 * skip)
        runs = max(self._task_samples // steps, _FEWEST_RUNS)
        task = partial(rate_task, self._setup, grid, runs, steps)
        return self._pool(task, runs, steps + skip, focus, AIM, self._unseen)

    def _run_lengths(
        self,
        grid: Array,
        focus: Focus,
        typical: float,
        aim: float = AIM,
        slowest: float = 1.0,
    ) -> tuple[Array, Array]:
        each = 1.3 * typical + self._burn_in + 8
        self._require_runs(each)
        runs = int(np.clip(3 * self._task_samples / each, 30, 30_000))
        most = int(100 * max(typical, slowest))
        task = partial(run_length_task, self._setup, grid, runs, most)
        return self._pool(task, runs, each, focus, aim, lambda n: UNSEEN * slowest / n)

    def _pool(
        self,
        task: Task,
        runs: int,
        length: float,
        focus: Focus,
        aim: float = AIM,
        hidden: Callable[[float], float] = lambda total: 0.0,
    ) -> tuple[Array, Array]:
        """The pooled ratios and errors of tasks of so many runs of about this length.

        `hidden` gives what the ratios may lack, from the sum of their denominators.
        """
        done, more, sums = 0, 1, np.zeros(1)
        with Parallel(self._n_jobs) as parallel:
            while more > 0:
                seeds, done = self._seeds.spawn(more), done + more
                sums = sums + np.sum(
                    parallel(delayed(_sums)(task, s) for s in seeds), axis=0
                )
                tick("blocks simulated", more)
                top, bottom, top2, cross, bottom2 = sums
                bottom = np.maximum(bottom, 1)
                values = top / bottom
                scatter = np.maximum(top2 - 2 * values * cross + values**2 * bottom2, 0)
                coverage = stdtrit(done * runs - 1, (1 + LEVEL) / 2)
                errors = (coverage * np.sqrt(scatter) + UNSEEN) / bottom
                errors += hidden(bottom.min())
                excess = self._excess(*focus(values, errors), aim)
                growth = min(1.05 * min(excess, 3) ** 2, 8) if excess > 1 else 1
                limit = int(self._samples / max(runs * length, top.max() / done))
                more = min(math.ceil(done * growth), limit) - done
        return values, errors


def _sums(task: Task, seed: np.random.SeedSequence) -> Array:
    top, bottom = (part.astype(float) for part in task(seed))
    return np.sum([top, bottom, top * top, top * bottom, bottom * bottom], axis=1)
