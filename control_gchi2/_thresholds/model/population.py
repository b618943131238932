"""Weighted runs, in which rare situations are as well represented as ordinary ones."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from ..._core.base import Array
from ..._core.linear_filter import LinearFilter
from .excitation import Excitation
from .importance import Importance, copies
from .runs import Runs, Setup, gramian, update_paths

GROUPS = 128  # of runs without a common ancestor, whose scatter gives the error
_ORDINARY_SHARE = 0.25  # of the runs, that are never split or dropped
# Wild successors for each ordinary run, whose jumps start every alarm, and for each
# other one.
_WILD = 2.0, 0.5
_RARE = 0.15  # probability of a cell, below which the ordinary runs leave it to others
_REVISION = 12  # blocks between revisions of the importance and of the tilt
# Nanoseconds to weigh, rate and copy one run, and of the NumPy calls for one block.
_RUN_COST, _BLOCK_COST = 200, 6e5


class Weighted(NamedTuple):
    """Runs side by side."""

    state: Array  # (runs, states)
    memory: Array  # (runs, size), or (paths, runs, size)
    weights: Array
    groups: Array
    peaks: Array  # the statistic's largest value so far
    ages: Array  # steps since it branched off an ordinary run
    cells: Array

    def take(self, index: Array) -> Weighted:
        """Some of the runs, or copies of them."""
        state, memory, *others = self
        return Weighted(
            state.take(index, axis=0),
            memory.take(index, axis=-2),
            *(array.take(index) for array in others),
        )


class Block(NamedTuple):
    """The successors of some runs, a few steps on."""

    runs: Weighted
    values: Array  # (paths, runs, steps) of the statistic
    earlier_peaks: Array
    untilted: int  # how many of them followed the true law


class Stepper:
    """Moves weighted runs on, under the noise that follows the onset."""

    def __init__(self, setup: Setup, rng: np.random.Generator) -> None:
        self._statistic, self._rng = setup.statistic, rng
        self._setup = setup
        self._gramian = gramian(setup.after, setup.statistic.whitener.matrix)
        self._true, self.tilted = Excitation(setup), Excitation(setup)
        self._filter = LinearFilter(setup.after.dynamics)

    def __call__(
        self, parents: Weighted, untilted: int, shifts: Array, grid: Array
    ) -> Block:
        """Give each run a successor, and some of them wild successors too.

        Weights follow Veach's power heuristic, so the two together are unbiased. The
        first `untilted` runs follow the true law, and their successors come first.
        """
        groups = np.split(np.arange(len(parents.weights)), [untilted])
        index, noises, factors = list[Array](), [], []
        for law, tame, share in zip(
            (self._true, self.tilted), groups, _WILD, strict=True
        ):
            places = np.arange(self._rng.random(), share * len(tame)) / share
            wild = tame.take(places.astype(int))
            noise, weights, ratios = law.draw(
                len(tame) + len(wild), len(shifts), len(wild), self._rng
            )
            odds = np.minimum(share * ratios, 1e150)
            weights = weights / (1 + odds**2)
            weights[len(tame) :] *= odds[len(tame) :]
            index += tame, wild
            noises.append(noise)
            factors.append(weights)
        runs, noise = parents.take(np.concatenate(index)), np.concatenate(noises)
        residuals, state = self._filter(noise, runs.state)
        if shifts.any():
            residuals += shifts
        samples = self._statistic.whitener.centred(residuals)
        threshold = grid[:, None] if runs.memory.ndim == 3 else float(grid.max())
        values, memory = update_paths(self._statistic, samples, runs.memory, threshold)
        values = values if values.ndim == 3 else values[None]

        after = runs._replace(
            state=state,
            memory=memory,
            weights=runs.weights * np.concatenate(factors),
            peaks=np.maximum(runs.peaks, values[-1].max(axis=1)),
            ages=runs.ages + len(shifts),
        )
        return Block(after, values, runs.peaks, len(factors[0]))

    def cost(self, successors: int, steps: int) -> float:
        """About how many nanoseconds it took to make and select so many."""
        return successors * _successor_cost(self._setup, steps) + _BLOCK_COST

    def coordinates(self, runs: Weighted, threshold: float) -> Array:
        """The statistic's progress, and the echo that the past has yet to give."""
        paths = runs.memory if runs.memory.ndim == 3 else runs.memory[None]
        progress = np.max(
            [self._statistic.progress(m, threshold) for m in paths], axis=0
        )
        echo = np.einsum("ra,ra->r", runs.state @ self._gramian, runs.state)
        return np.array([progress, echo])


def _successor_cost(setup: Setup, steps: int) -> float:
    floats = setup.statistic.initial_memory(1).size
    return 1.3 * steps * setup.cost() + _RUN_COST + 10 * floats


def first_runs(setup: Setup, number: int, rng: np.random.Generator) -> Weighted:
    """Equally weighted runs at step zero."""
    start = Runs(setup, number, np.random.SeedSequence(rng.integers(2**63)))
    return Weighted(
        start.state,
        start.memory,
        np.full(number, 1 / number),
        np.arange(number) % GROUPS,
        np.full(number, -np.inf),
        np.zeros(number),
        np.zeros(number, int),
    )


class Population:
    """Ordinary runs, which stand for the common situations, and their rare offshoots.

    A successor that reaches a rare situation is split by its `Importance`, and is
    dropped when it returns to a common one. An ordinary run has no weight while it is
    in a rare one. Any sum over the weights is then unbiased.
    """

    def __init__(self, setup: Setup, size: int, rng: np.random.Generator) -> None:
        self._step, self._rng = Stepper(setup, rng), rng
        self.ordinary = round(_ORDINARY_SHARE * size / GROUPS) * GROUPS
        self._rare, self._shift = size - self.ordinary, setup.signal[-1]
        self.runs = first_runs(setup, self.ordinary, rng)
        self._importance: Importance | None = None
        self._blocks = self.elapsed = 0
        self.spent = 0.0  # nanoseconds, on the last block

    @staticmethod
    def cost(setup: Setup, steps: int) -> float:
        """About how many nanoseconds a block takes, for each run."""
        wild = _ORDINARY_SHARE * _WILD[0] + (1 - _ORDINARY_SHARE) * _WILD[1]
        return (1 + wild) * _successor_cost(setup, steps)

    def advance(self, steps: int, grid: Array) -> Block:
        """The successors of all runs. `select` must follow."""
        shifts = np.tile(self._shift, (steps, 1))
        block = self._step(self.runs, self.ordinary, shifts, grid)
        self.spent = self._step.cost(len(block.earlier_peaks), steps)
        self.elapsed += steps
        return block

    def select(
        self, block: Block, alarms: Array, threshold: float, least: float
    ) -> None:
        """Learn from the successors and their weighted alarms, and keep what matters.

        Situations rarer than `least` are not split further.
        """
        runs, ordinary = block.runs, self.ordinary
        coordinates = self._step.coordinates(runs, threshold)
        if self._importance is None:
            self._importance = Importance(coordinates[:, :ordinary])
        importance = self._importance
        cells = importance.cells(coordinates, runs.weights, least)
        rare = importance.probabilities < _RARE
        importance.note(runs.cells, cells, runs.weights, alarms)
        merits = alarms + runs.weights * importance.prospects.take(cells)
        self._step.tilted.note(merits[block.untilted :])
        self._blocks += 1
        if not self._blocks % _REVISION:
            importance.revise(rare)
            self._step.tilted.retilt()

        expected = runs.weights * importance.shares(rare, least).take(cells)
        expected *= self._rare / max(expected.sum(), 1)
        index, factors = copies(expected, self._rng)
        self.runs = runs._replace(cells=cells).take(
            np.concatenate([np.arange(ordinary), index])
        )
        self.runs.weights[:ordinary] = ~rare.take(cells[:ordinary]) / ordinary
        self.runs.weights[ordinary:] *= factors
        self.runs.ages[:ordinary] = 0

    def branch(self, grid: Array, start: Array) -> None:
        """Give a statistic that resets a path for each threshold.

        It has had none so far, so a path whose threshold was passed is back at `start`.
        """
        passed = (self.runs.peaks > grid[:, None])[..., None]
        self.runs = self.runs._replace(memory=np.where(passed, start, self.runs.memory))

    def drop_alarmed(self, threshold: float) -> None:
        """Condition on no alarm so far: ordinary runs that had one copy others."""
        alarmed, ordinary = self.runs.peaks > threshold, self.ordinary
        index = np.flatnonzero(~alarmed | (np.arange(len(alarmed)) < ordinary))
        lost = np.flatnonzero(alarmed[:ordinary])
        alive = np.flatnonzero(~alarmed[:ordinary])
        if len(alive):
            index[lost] = self._rng.choice(alive, len(lost))
        groups, self.runs = self.runs.groups[:ordinary], self.runs.take(index)
        self.runs.groups[:ordinary] = groups
        self.runs.weights[ordinary:] *= ordinary / max(len(alive), 1)
