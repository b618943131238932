"""Plain Monte Carlo for common alarms, and the budget that all sampling methods share.

Independent runs give the ratio R = sum(a) / sum(b), such as alarms over samples, whose
standard error is sqrt(sum((a - R b)^2)) / sum(b). Runs are added until the error is
small or the budget is spent. Work is counted, never timed, so a seed gives the same
answer however fast the machine is. `Setup.cost` gives the work units of one sample.
"""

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

# (values, errors) on a grid of thresholds -> those of them that must be accurate.
Focus: TypeAlias = Callable[[Array, Array], tuple[Array | float, Array | float]]
# (thresholds, focus) -> the values and errors at those thresholds.
GridEstimator: TypeAlias = Callable[[Array, Focus], tuple[Array, Array]]
Task: TypeAlias = Callable[[np.random.SeedSequence], tuple[Array, Array]]  # see runs.py

AIM = 0.03  # the relative error to aim for, in a rate or a tuned run length
LEVEL = 0.999  # the confidence of the error bars
UNSEEN = -math.log(1 - LEVEL)  # the upper limit on a Poisson mean, after no event
WARN_FROM = 0.1  # the relative error that earns a warning, unless the user gave an rtol
_MORE_EFFORT = 20  # times the budget, when the user gives an rtol
_CHEAP = 150  # work units a sample; a dearer statistic gets a larger budget
_ATOM = 0.05  # jump in the log of a rate, beyond three usual ones, that marks an atom
_MOST_GRIDS = 8  # of thresholds, that a search tries
_WITH_RTOL = "tune_detector, detection_rate and mean_run_length"

_TASK_SAMPLES = 1_000_000
_FEWEST_RUNS = 20  # in a task, for a scatter to estimate
_FEWEST_ALARMS = 30  # or draws of a rare mode, from which their scatter can be trusted
_FEWEST_BURSTS = 5  # of alarms from a window, that must be counted
_BURST = 0.1  # the share of a window that such a burst lasts
_SHORT_WINDOW = 500  # samples, which counting or splitting takes at any rate
_PILOT_SAMPLES, _PILOT_RUNS, _PILOT_ALARMS = 200_000, 64, 400
DELAY_AIM = 0.01  # relative error of a run length at a given threshold
_REACH = 36  # 1 / the variance at which an echo adds half a deviation, at 3 sigma


class TooSlow(ValueError):
    """The method cannot give an answer within its budget."""


class NeedsEffort(TooSlow):
    """The method could answer within the larger budget that an rtol gives."""


def everywhere(values: Array, errors: Array) -> tuple[Array, Array]:
    """The `Focus` on the whole grid."""
    return values, errors


class SamplingMethod:
    """A seeded method that works until its error is small or its budget is spent."""

    method: ClassVar[str]
    base_budget: ClassVar[float]  # work units for one answer, by default

    def __init__(self, setup: Setup, effort: Effort) -> None:
        self._setup, self._statistic = setup, setup.statistic
        self._rtol, self._atol = checked_rtol(effort.rtol), effort.atol
        self._n_jobs = effort.n_jobs
        entropy = np.random.default_rng(effort.rng).integers(2**63)
        self._seeds = np.random.SeedSequence(entropy)
        usual = effort.rtol is None or effort.rough
        self._budget = self.base_budget * (1 if usual else _MORE_EFFORT)
        self._budget *= np.clip(setup.statistic.abilities.cost / _CHEAP, 1, 3)

    def _seed(self) -> np.random.SeedSequence:
        return self._seeds.spawn(1)[0]

    def _error_ratio(
        self, value: Array | float, error: Array | float, aim: float
    ) -> float:
        """By what factor the error is larger than it should be."""
        allowed = np.maximum((self._rtol or aim) * value, self._atol)
        return float(np.max(error / np.maximum(allowed, 1e-300)))

    def _require_budget(self, work: float, problem: str, *, known: bool = True) -> None:
        """Refuse work past the budget. Advise an rtol only if the work is `known`."""
        if work > self._budget:
            problem += " to simulate within the bounded effort"
            advice = "use kind='chi2' or 'ewma' with a false_alarm_rate, which is exact"
            affordable = work < _MORE_EFFORT / 4 * self._budget
            if known and affordable and not self._rtol:
                more = f"pass rtol=0.1 to allow more ({_WITH_RTOL} take it)"
                raise NeedsEffort(f"{problem}; {more}, or {advice}")
            raise TooSlow(f"{problem}; {advice}")

    def _checked(self, value: Array | float, error: Array | float) -> Estimate:
        """The `Estimate`, with a warning if its error is too large."""
        estimate = Estimate(value, error, self.method)
        if self._error_ratio(value, error, WARN_FROM) > 1:
            more = f"; rtol= allows {_MORE_EFFORT} times as much in {_WITH_RTOL}"
            warn(
                f"the simulation's bounded effort reached only {estimate}"
                + ("" if self._rtol else more)
            )
        return estimate

    def _search_grid(
        self,
        estimate: GridEstimator,
        low: float,
        high: float,
        target: float,
        sign: int,
        points: int = 6,
    ) -> tuple[float, Estimate]:
        """Interpolate on a grid of thresholds, moving it until it spans the target.

        `sign` is that of the estimate's slope. `RootSearch` would need a noisy new
        simulation for each point; here one serves a grid, on common random numbers.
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
            values, errors = estimate(grid, at_target)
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


class Simulation(SamplingMethod):
    """Seeded blocks of plain runs, added until the error is small enough.

    Which blocks run depends on their results alone, never on the number of workers.
    """

    method, base_budget = "simulation", 3e9

    def __init__(self, setup: Setup, effort: Effort) -> None:
        super().__init__(setup, effort)
        self._cost = setup.cost()
        self._max_samples = self._budget / self._cost
        self._task_samples = min(_TASK_SAMPLES, int(self.base_budget / 4 / self._cost))
        self._burn_in = setup.burn_in + self._statistic.filling

    def rates(self, thresholds: Array) -> Estimate:
        """The long-run share of samples that alarm, in a steady experiment."""
        values, errors = self._rates(thresholds.ravel(), everywhere)
        return self._checked(*(a.reshape(thresholds.shape) for a in (values, errors)))

    def can_count(self, thresholds: Array) -> Array:
        """At which thresholds a pilot run promises an accurate rate."""
        skip = warm_up_steps(self._statistic, thresholds.max()) + self._burn_in
        steps = max(_PILOT_SAMPLES // _PILOT_RUNS, 2 * skip)
        if _PILOT_RUNS * steps > self._max_samples / 4:
            return np.zeros(len(thresholds), bool)
        counts, _ = rate_task(self._setup, thresholds, _PILOT_RUNS, steps, self._seed())
        rates, spread = counts.mean(axis=0) / steps, counts.std(axis=0) / steps**0.5
        errors = 3.3 * spread / self._max_samples**0.5
        errors += 3 * self._hidden_rate(self._max_samples)
        enough = errors <= np.maximum((self._rtol or AIM) * rates, self._atol)
        return enough & ((counts.sum(axis=0) >= _FEWEST_ALARMS) | (self._atol > 0))

    def sees_every_mode(self, rate: float) -> bool:
        """Whether no mode is too rare to be counted and yet matters at this rate."""
        return 3 * self._hidden_rate(self._max_samples) < AIM * rate

    def typical_run_length(self, threshold: float, longest: float) -> float:
        """A pilot's mean run length; infinite if that is more than about `longest`."""
        steps = int(min(3 * longest, self._max_samples / 4 / _PILOT_RUNS))
        waited, alarmed = run_length_task(
            self._setup, np.array([threshold]), _PILOT_RUNS, steps, self._seed()
        )
        return waited.sum() / alarmed.sum() if alarmed.mean() > 0.9 else math.inf

    def run_length(self, threshold: float, typical: float, slowest: float) -> Estimate:
        """The mean number of samples up to and including the first alarm.

        `slowest` is the length of runs that may be too rare to be seen.
        """
        self._max_samples *= 2  # for the finer aim
        grid = np.array([threshold])
        value, error = self._run_lengths(grid, everywhere, typical, DELAY_AIM, slowest)
        return self._checked(value.item(), error.item())

    def after_onset(self, threshold: float, steps: Array) -> Estimate:
        """The alarm probability at these steps after the onset."""
        warm_up = warm_up_steps(self._statistic, threshold)
        start, horizon = self._burn_in + warm_up, int(steps.max()) + 1
        self._require_runs(start + horizon)
        # A long warm-up serves several onsets, spread over as long again.
        floats = self._statistic.initial_memory(1).size + steps.size
        onsets = int(np.clip(warm_up / (2 * horizon + 20), 1, 1e4 / floats + 1))
        length = start + (warm_up if onsets > 1 else 0) + onsets * horizon
        runs = min(self._task_samples // length, int(2e6 / floats / onsets))
        runs += _FEWEST_RUNS
        task = partial(onset_task, self._setup, threshold, steps.ravel(), runs, onsets)
        # Steps on which the fault hardly shows yet need no relative accuracy.
        values, errors = self._pool(task, runs, length, lambda v, e: (v.max(), e.max()))
        self._checked(values.max(), errors.max())
        values, errors = values.reshape(steps.shape), errors.reshape(steps.shape)
        return Estimate(values, errors, self.method)

    def threshold(self, rate: float) -> tuple[float, Estimate]:
        """The threshold that gives this rate."""
        # The pilot's two levels must lie several of a long window's bursts apart.
        bursts = _FEWEST_BURSTS * _BURST * self._statistic.filling / _PILOT_ALARMS
        around = rate * np.array([1.5 + bursts, 1 / 1.5])
        around = np.minimum(around, (1 + rate) / 2)
        low, high = self.rough_thresholds(around)
        return self._search_grid(self._rates, low, high, rate, -1)

    def require_short_window(self, rate: float) -> None:
        """Refuse a window whose bursts of alarms would be too few to count."""
        longest = self._max_samples * rate / _FEWEST_BURSTS / _BURST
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
        work = 2 * _FEWEST_ALARMS / rates.min() * self._cost
        self._require_budget(work, "alarms are too rare")
        size = min(max(_PILOT_ALARMS / rates.min(), 1e5), self._max_samples / 4, 1e7)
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
        counts = batch.alarm_counts(steps, grid).sum(axis=0) + 0.1
        falling = np.minimum.accumulate(counts)
        return np.interp(-np.log(rates * size), -np.log(falling), grid)

    def threshold_for_run_length(self, target: float) -> tuple[float, Estimate]:
        """The threshold that gives this mean run length."""
        self._require_runs(target + self._burn_in)
        runs = int(min(1000, self._max_samples / 5 / target))
        batch, peaks = Runs(self._setup, runs, self._seed()), []
        for start in range(0, round(target), 1000):
            steps = min(1000, round(target) - start)
            peaks.append(batch.values(steps, np.inf).max(axis=1))
        # A geometric run outlasts its mean with probability 1/e.
        low, high = np.quantile(np.max(peaks, axis=0), [0.29, 0.45])
        estimate = partial(self._run_lengths, typical=target)
        return self._search_grid(estimate, low, high, target, 1)

    def _require_runs(self, steps: float) -> None:
        """Refuse runs so long that the budget buys too few of them."""
        problem = "the observer or the statistic is too slow"
        self._require_budget(10 * _FEWEST_ALARMS * steps * self._cost, problem)

    @cached_property
    def _bursts(self) -> tuple[Array, Array]:
        """Each mode's probability, and for how long one draw of it can alarm."""
        setup, statistic = self._setup, self._statistic
        weights = np.concatenate([source.weights for source in setup.after.sources])
        energies = mode_energies(setup.after, statistic.whitener.matrix)
        echo = np.minimum(_REACH * np.concatenate(energies), 1 + 2 * setup.settling)
        return weights, echo + (0 if statistic.resets else statistic.memory_span(0))

    def _hidden_rate(self, samples: float) -> float:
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
        return self._pool(task, runs, steps + skip, focus, AIM, self._hidden_rate)

    def _run_lengths(
        self,
        grid: Array,
        focus: Focus,
        typical: float,
        aim: float = AIM,
        slowest: float = 1.0,
    ) -> tuple[Array, Array]:
        steps = 1.3 * typical + self._burn_in + 8
        self._require_runs(steps)
        runs = int(np.clip(3 * self._task_samples / steps, 30, 30_000))
        max_steps = int(100 * max(typical, slowest))
        task = partial(run_length_task, self._setup, grid, runs, max_steps)
        return self._pool(task, runs, steps, focus, aim, lambda n: UNSEEN * slowest / n)

    def _pool(
        self,
        task: Task,
        runs: int,
        length: float,
        focus: Focus,
        aim: float = AIM,
        hidden: Callable[[float], float] = lambda total: 0.0,
    ) -> tuple[Array, Array]:
        """The ratios R and their errors, from tasks of so many runs of this length.

        `hidden` gives what R may lack, as a function of sum(b).
        """
        tasks, more, sums = 0, 1, np.zeros(1)
        with Parallel(self._n_jobs) as parallel:
            while more > 0:
                jobs = (delayed(_sums)(task, s) for s in self._seeds.spawn(more))
                sums = sums + np.sum(parallel(jobs), axis=0)
                tasks += more
                tick("blocks simulated", more)
                a, b, aa, ab, bb = sums
                b = np.maximum(b, 1)
                values = a / b
                scatter = np.maximum(aa - 2 * values * ab + values**2 * bb, 0)
                coverage = stdtrit(tasks * runs - 1, (1 + LEVEL) / 2)
                errors = (coverage * np.sqrt(scatter) + UNSEEN) / b
                errors += hidden(b.min())
                excess = self._error_ratio(*focus(values, errors), aim)
                growth = min(1.05 * min(excess, 3) ** 2, 8) if excess > 1 else 1
                limit = int(self._max_samples / max(runs * length, a.max() / tasks))
                more = min(math.ceil(tasks * growth), limit) - tasks
        return values, errors


def _sums(task: Task, seed: np.random.SeedSequence) -> Array:
    """Run a task, and sum a, b, a^2, ab and b^2 over its runs."""
    a, b = (part.astype(float) for part in task(seed))
    return np.sum([a, b, a * a, a * b, b * b], axis=1)
