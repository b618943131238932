"""Rates, run lengths and thresholds of rare alarms, by splitting."""

from __future__ import annotations

import math
from collections.abc import Iterator
from functools import partial
from typing import Literal, NamedTuple, TypeAlias

import numpy as np
from scipy.special import stdtrit

from ..._core.base import Array
from ..._core.estimate import Estimate
from ..._core.progress import tick
from .experiment import Effort
from .population import GROUPS, Block, Population
from .runs import Runs, Setup
from .sampler import AIM, LEVEL, UNSEEN, WARN_FROM, Focus, Sampler, TooSlow, everywhere

_Question: TypeAlias = Literal["rate", "run length", "wait"]

_SIZE, _LEAST_SIZE = 5000, 1100  # runs; more would leave the cache
_PILOT = 200  # runs that give a first threshold
_MEMORY_FLOATS = 3e6  # of all the runs' statistics together
_BURN_IN_SHARE = 1 / 6  # of the budget, that the size of the population aims at
_BLOCKS_IN_BURN_IN = 100  # a longer burn-in takes several steps at a time
_BLOCKS_IN_CLIMB = 25  # on the way from an ordinary situation to an alarm
_CLIMBS_IN_BURN_IN = 3
_LEARNING = 36  # blocks that the importance and the tilt need, whatever the memory
_LONG = 300  # burn-ins, from which the way that a run starts does not change its length
_NEGLIGIBLE = 1 / 30  # of the alarms' probability: rarer situations are split no more
_RAREST = 1e-28
_RARE, _RARE_AIM = 1e-5, 0.05  # from this rate on, a larger relative error will do
# While the error is too large to pass in silence, each decade of the rate below this
# one buys another budget, up to so many.
_DEEP, _MOST_BUDGETS = 1e-7, 4
_BRACKET = 1.5  # factor on the target, each way, that the final grid spans
_POINTS, _PATHS = 12, 4  # of that grid; fewer where each needs a path of its own
# A round of the search for it: its blocks, and its thresholds around the last one, in
# units of that one's height above the median.
_ROUND, _STEPS = 12, np.linspace(-0.4, 0.6, 41)


class NotRare(TooSlow):
    """Alarms are common on the time scale of the statistic, so counting must do."""

    def __str__(self) -> str:
        return "the statistic's memory outlasts the time between alarms; shorten it"


class Tally(NamedTuple):
    """What one block saw, for each threshold."""

    alarms: Array  # (groups, thresholds), weighted
    exposure: Array  # samples in which they could have come
    ages: Array  # the alarms' summed ages


class Splitting(Sampler):
    """Follows a `Population` of runs of a steady experiment.

    A run length is found from the rate of first alarms among the runs without one.
    """

    method, nanoseconds = "splitting", 3.5e9

    def __init__(self, setup: Setup, effort: Effort) -> None:
        super().__init__(setup, effort)
        self._rng = np.random.Generator(np.random.SFC64(self._seed()))
        self._floats = self._statistic.initial_memory(1).size
        self._climb = 0.0  # steps that an alarm takes to build up, once that is known
        self._least, self._spent = _RAREST, 0.0
        self._searched: Population | None = None  # what `_bracket` left, to go on with

    def rate(self, threshold: float) -> Estimate:
        """The long-run share of samples that alarm."""
        return self._at(threshold, "rate")

    def run_length(self, threshold: float) -> Estimate:
        """The mean number of samples up to and including the first alarm."""
        return self._at(threshold, "run length")

    def wait(self, threshold: float) -> Estimate:
        """The same, for a run that has long been without an alarm."""
        return self._at(threshold, "wait")

    def threshold(self, rate: float) -> tuple[float, Estimate]:
        """The threshold that gives this rate."""
        low, high = self._bracket(rate, self._statistic.resets)
        points = _PATHS if self._statistic.resets else _POINTS
        if rate < _DEEP and not self._statistic.resets:
            # The search is rough there, and no budget would be left for a second grid.
            low, high = max(2 * low - high, self._statistic.lowest), 2 * high - low
        return self._solve(
            partial(self._measure, what="rate"), low, high, rate, -1, points
        )

    def rough_threshold(self, rate: float) -> float:
        """A threshold for about this rate."""
        return float(np.mean(self._bracket(rate, self._statistic.resets)))

    def threshold_for_run_length(self, target: float) -> tuple[float, Estimate]:
        """The threshold that gives this mean run length."""
        low, high = self._bracket(1 / target, True)
        if target < _LONG * self._burn_in(high):
            self._searched = None
        return self._solve(
            partial(self._measure, what="run length"), low, high, target, 1, _POINTS
        )

    def _at(self, threshold: float, what: _Question) -> Estimate:
        value, error = self._measure(np.array([threshold]), everywhere, what)
        return self._checked(value.item(), error.item())

    def _burn_in(self, threshold: float) -> int:
        """Steps after which all ways to an alarm have had time to show."""
        statistic = self._statistic
        # Half a crossing of its range shows a slow climb, whose age then asks for more.
        known = (
            self._setup.settling
            + statistic.filling
            + statistic.memory_span(threshold) // 6
        )
        return max(known, math.ceil(_CLIMBS_IN_BURN_IN * self._climb), _LEARNING)

    def _block_length(self, threshold: float, elapsed: int) -> int:
        """Long blocks for most of the burn-in, and then short enough for the climb."""
        # Copying a long memory must not cost more than filling it.
        fine = max(int(self._climb / _BLOCKS_IN_CLIMB), self._floats // 30, 1)
        burn_in = self._burn_in(threshold)
        left = burn_in - _LEARNING * fine - elapsed
        return max(min(burn_in // _BLOCKS_IN_BURN_IN, left), fine)

    def _population(self, threshold: float) -> Population:
        length = self._block_length(threshold, 0)
        each = Population.cost(self._setup, length) * self._burn_in(threshold) / length
        self._require(
            each * _LEAST_SIZE / 2, "the observer or the statistic is too slow"
        )
        size = min(
            _BURN_IN_SHARE * self._budget / each, _MEMORY_FLOATS / (self._floats + 1)
        )
        return Population(
            self._setup, int(np.clip(size, _LEAST_SIZE, _SIZE)), self._rng
        )

    def _advance(
        self, population: Population, grid: Array, focus: int, first_only: bool
    ) -> tuple[Tally, int]:
        """One block and its steps, steered toward the alarms at ``grid[focus]``."""
        steps = self._block_length(grid[focus], population.elapsed)
        block = population.advance(steps, np.array([np.inf]) if first_only else grid)
        self._spent += population.spent
        tick("blocks simulated")
        rows, alarms, exposure = _alarms(block, grid, population.ordinary, first_only)
        sums, own = np.zeros((GROUPS, len(grid))), np.zeros(len(block.earlier_peaks))
        np.add.at(sums, block.runs.groups[rows], alarms)
        own[rows] = alarms[:, focus]
        # Progress counts from a lower threshold, so that its alarms are sought too.
        population.select(block, own, grid[2 * focus // 3], max(self._least, _RAREST))
        return Tally(sums, exposure, block.runs.ages[rows] @ alarms), steps

    def _tallies(
        self, grid: Array, first_only: bool
    ) -> Iterator[tuple[Tally, int, bool]]:
        """Block after block, its steps, and whether the burn-in was over before it."""
        population, self._searched = self._searched or self._population(grid[-1]), None
        if self._statistic.resets and not first_only:
            population.branch(grid, self._statistic.initial_memory(1))
        focus, elapsed, recent, settled = (len(grid) - 1) // 2, 0, np.zeros(3), False
        while True:
            tally, steps = self._advance(population, grid, focus, first_only)
            if first_only:
                population.drop_alarmed(grid[-1])
            yield tally, steps, settled
            # Recent blocks count most, since early ones lack the slow ways to alarm.
            elapsed += steps
            recent *= max(1 - 3 * steps / elapsed, 0)
            recent += steps, tally.alarms[:, focus].sum(), tally.ages[focus]
            if recent[1] and elapsed > self._climb:
                self._least = _NEGLIGIBLE * recent[1] / recent[0]
                self._climb = recent[2] / recent[1]
            settled = settled or population.elapsed >= self._burn_in(grid[focus])

    def _measure(
        self, grid: Array, focus: Focus, what: _Question
    ) -> tuple[Array, Array]:
        """Values and errors on a rising grid of thresholds."""
        sums, exposure = np.zeros((GROUPS, len(grid))), np.full(len(grid), 1e-9)
        survival, waited, blocks = np.ones(len(grid)), np.zeros(len(grid)), 0
        for tally, steps, settled in self._tallies(grid, what != "rate"):
            if not settled:
                # A dear burn-in earns a measurement at least as long.
                end = max(self._budget, 2 * self._spent)
                self._require(
                    self._spent / _MOST_BUDGETS,
                    "alarms build up too slowly",
                    known=False,
                )
                if what == "run length":
                    hazard = tally.alarms.sum(axis=0) / np.maximum(tally.exposure, 1e-9)
                    waited += survival * (
                        steps - (steps - 1) * np.minimum(hazard * steps, 1) / 2
                    )
                    survival *= np.maximum(1 - hazard * steps, 0)
                continue
            sums = sums + tally.alarms
            exposure = exposure + tally.exposure
            blocks = blocks + 1
            if blocks % _ROUND or (blocks < _LEARNING and self._spent < end):
                continue
            values, errors = _rates_and_errors(sums, exposure)
            aim = AIM if values.min() > _RARE else _RARE_AIM
            decades = math.log10(_DEEP / max(values.mean(), _RAREST))
            if what != "rate":
                tail = survival / np.maximum(values, _RAREST)
                errors = tail * errors / np.maximum(values, _RAREST)
                values = waited + tail
            if self._spent > end:
                aim = max(aim, 0.8 * WARN_FROM)
            more = np.clip(decades, 0, _MOST_BUDGETS - 1) * self.nanoseconds
            if (
                self._spent > end + more
                or self._excess(*focus(values, errors), aim) <= 1
            ):
                break
        return values, errors

    def _bracket(self, rate: float, first_only: bool) -> tuple[float, float]:
        """Thresholds on either side of a rate, from a population that climbs to it."""
        if rate * self._statistic.filling > 1:
            raise NotRare
        self._require(
            _PILOT * self._statistic.filling * self._setup.cost(),
            "the window is too long",
        )
        pilot = Runs(self._setup, _PILOT, self._seed())
        pilot.warm_up(np.zeros(1))
        usual, threshold = np.quantile(pilot.values(200, np.inf), [0.5, 0.999])
        threshold = max(threshold, usual + 1e-3)
        population, self._least = self._population(threshold), _NEGLIGIBLE * rate
        targets = -np.log(rate * np.array([_BRACKET, 1, 1 / _BRACKET]))
        while True:
            grid = threshold + (threshold - usual) * _STEPS
            focus = int(np.abs(_STEPS).argmin())
            tallies = [
                self._advance(population, grid, focus, first_only)[0]
                for _ in range(_ROUND)
            ]
            sums, exposure, ages = (
                np.sum(part, axis=0) for part in zip(*tallies, strict=True)
            )
            alarms = sums.sum(axis=0)
            rates = alarms / np.maximum(exposure, 1e-9)
            rates = np.maximum.accumulate(rates[::-1])[::-1]  # so that they never rise
            low, found, high = np.interp(targets, -np.log(rates + 1e-300), grid)
            self._climb = ages[focus] / alarms[focus] if alarms[focus] else 0.0
            agrees = (
                2 * low - found <= threshold <= 2 * high - found
                and grid[0] < low
                and high < grid[-1]
            )
            if rate * self._statistic.memory_span(found) > 1:
                raise NotRare
            if population.elapsed >= self._burn_in(found) and (
                agrees or self._spent > self._budget / 2
            ):
                self._searched = population
                return float(low), float(high)
            self._require(
                self._spent / _MOST_BUDGETS, "alarms build up too slowly", known=False
            )
            threshold = found


def _alarms(
    block: Block, grid: Array, ordinary: int, first_only: bool
) -> tuple[Array, Array, Array]:
    """The runs that alarm, their weighted alarms, and the samples that could have."""
    runs, steps = block.runs, block.values.shape[2]
    if first_only:
        rows = np.flatnonzero(
            (runs.peaks > grid[0]) & (runs.peaks > block.earlier_peaks)
        )
        earlier, peaks = block.earlier_peaks[rows, None], runs.peaks[rows, None]
        counts = (earlier <= grid) & (grid < peaks)
        waiting = np.searchsorted(
            np.sort(block.earlier_peaks[:ordinary]), grid, "right"
        )
        exposure = steps * waiting / ordinary
    else:
        rows = np.flatnonzero((block.values > grid[0]).any(axis=(0, 2)))
        counts = np.count_nonzero(block.values[:, rows] > grid[:, None, None], axis=2).T
        exposure = np.full(len(grid), float(steps))
    return rows, counts * runs.weights[rows, None], exposure


def _rates_and_errors(sums: Array, exposure: Array) -> tuple[Array, Array]:
    """From the groups' sums. A few large ones mean few degrees of freedom."""
    totals = sums.sum(axis=0)
    squares = (sums / np.maximum(totals, 1e-300) - 1 / GROUPS) ** 2
    variance = squares.sum(axis=0)
    freedom = np.clip(2 * variance**2 / (squares**2).sum(axis=0), 3, GROUPS - 1)
    relative = stdtrit(freedom, (1 + LEVEL) / 2) * np.sqrt(variance)
    # Where not one run alarmed, only counting's own bound is sure.
    unseen = UNSEEN / (GROUPS * exposure)
    return totals / exposure, np.where(totals > 0, totals / exposure * relative, unseen)
