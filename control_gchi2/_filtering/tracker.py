"""Running an observer over a recording, piece by piece, in bounded memory."""

from __future__ import annotations

from collections.abc import Iterable, Iterator
from itertools import pairwise
from typing import Any, NamedTuple

import numpy as np

from .._core import checks
from .._core.base import Array
from .._data.read import Log
from .._data.signals import read_vector
from .._models.residual.whitener import Coverage
from .ages import Ages
from .estimates import Trail, needs_no_outputs
from .estimator import Estimator, Run, Steps
from .inputs import InputHold, doubtful
from .spread import Expected
from .wrapping import run_wrapped

_BLOCK_FLOATS = 2**17  # of a recording at a time, to stay in the cache
_PLAN_FLOATS = 2**19  # in each matrix of a plan for rows with holes
_FIRST_PLAN, _LONGEST_PLAN = 64, 4096  # rows; doubling finds a hole's end or a cycle
_WRAPPED_BLOCK = 2048  # rows, which are filtered again for each wrong guess of a turn
SHORT_GAP = 32  # absent samples that are filled in as missing rows
_FIRST_SAMPLES = 4  # of each output, at which an unknown state is moved to meet it
_STARTS = "steady", "estimate"


class Piece(NamedTuple):
    """What the observer made of some rows of a recording."""

    rows: slice
    residuals: Array  # (T, p), NaN where an output is missing
    coverage: Coverage | None  # None if the rows are complete, and no hole is felt


def between(pieces: Iterable[Piece], start: int, stop: int) -> Iterator[Piece]:
    """The parts of pieces that lie within these rows."""
    for rows, residuals, coverage in pieces:
        if (first := max(start, rows.start)) < (end := min(stop, rows.stop)):
            own = slice(first - rows.start, end - rows.start)
            kept = coverage and coverage._replace(entries=coverage.entries[own])
            yield Piece(slice(first, end), residuals[own], kept)


class Tracker:
    """An observer's state between the parts of one recording."""

    def __init__(self, expected: Expected, offsets: Array, initial_state: Any) -> None:
        model, self._offsets = expected.model, offsets
        self._estimator = Estimator(expected)
        self._hold = InputHold(len(model.plant.inputs))
        self._start = initial_state if isinstance(initial_state, str) else None
        if self._start not in (None, *_STARTS):
            raise ValueError(
                f"initial_state is {initial_state!r}; pass a state, 'steady' or "
                "'estimate'"
            )
        if self._start and model.projection is not None:
            self._start = "estimate"  # a disturbance leaves no plant at rest
        state, n = np.zeros(len(model.gain)), len(model.plant.A)
        if self._start is None and np.isscalar(initial_state):
            state[:n] = checks.scalar(initial_state, "initial_state")
        elif self._start is None:
            names = model.plant.states
            # The states of the noises' filters may be given too.
            if n < model.estimated == np.size(initial_state):
                names += tuple(f"x[{i}]" for i in range(n, model.estimated))
            state[: len(names)] = read_vector(
                initial_state, names, "initial_state", "states"
            )
        self.state = model.basis.inverse @ state
        self._periods = np.array(model.plant.periods)
        p = len(self._periods)
        self._ages, self._awaited = Ages(p), np.zeros(p, int)
        self.steps: Steps | None = None  # of the latest piece that has a coverage
        self.trails: list[Trail] | None = None  # a list, if they are wanted
        self._model = model
        self._lean = 0, False  # the latest number of rows, and its `needs_no_outputs`
        self._block = max(_BLOCK_FLOATS // len(offsets) // 1024, 2) * 1024
        if self._periods.any():
            self._block = _WRAPPED_BLOCK
        self._longest = int(
            np.clip(_PLAN_FLOATS // (len(state) + p) ** 2, 1, _LONGEST_PLAN)
        )

    @property
    def has_started(self) -> bool:
        """Whether `state` is known, which some starts take from the first row."""
        return self._start is None

    @property
    def is_steady(self) -> bool:
        """Whether the start and all holes so far are forgotten."""
        return self.has_started and self._estimator.is_steady

    def pieces(self, log: Log, skipped: Array) -> Iterator[Piece]:
        """Take in the next rows, with so many samples absent before each."""
        edges = [0, *np.flatnonzero(skipped > SHORT_GAP).tolist(), len(skipped)]
        # For `_inputs`. No absent row is steady, so there is room for all that are.
        self._room = np.empty((len(skipped), len(self._hold.value)))
        for first, end in pairwise(edges):
            if first < end and (steps := int(skipped[first])) > SHORT_GAP:
                variance = self._hold.skip(steps)
                self._ages.absent += steps
                self.state = self._estimator.coast(
                    steps, self.state, self._hold.value, variance
                )
            for start in range(first, end, self._block):
                rows = slice(start, min(start + self._block, end))
                if np.count_nonzero(gaps := skipped[rows]):
                    gaps = gaps * (gaps <= SHORT_GAP)
                yield from self._of_block(self._signals(log, rows), gaps, start)
        del self._room

    def _signals(self, log: Log, rows: slice) -> Array:
        """Outputs and inputs from the operating point, with NaN for what is missing."""
        y = log.outputs[rows]
        if log.inputs is None:
            u = np.broadcast_to(
                self._offsets[y.shape[1] :], (len(y), len(self._hold.value))
            )
        else:
            u = log.inputs[rows]
        joined = np.concatenate([y, u], axis=1)
        return joined - self._offsets if self._offsets.any() else joined

    def _of_block(self, rows: Array, gaps: Array, start: int) -> Iterator[Piece]:
        with np.errstate(invalid="ignore"):
            complete = bool(np.isfinite(rows.sum()))
        if not complete:
            rows[np.isinf(rows)] = np.nan
        if self._start is not None:
            self.state = self._estimator.at_rest(rows[:1])
            if self._start == "estimate" or np.isnan(rows[0]).any():
                self.state = self._estimator.forget_state(self.state)
                self._awaited += _FIRST_SAMPLES
            self._start = None
        if not np.count_nonzero(gaps):
            for part, residuals, coverage in self._filtered(rows, complete):
                place = slice(start + part.start, start + part.stop)
                yield Piece(place, residuals, coverage)
            return
        places = np.arange(len(rows)) + gaps.cumsum()
        padded = np.full((places[-1] + 1, rows.shape[1]), np.nan)
        padded[places] = rows
        for part, residuals, coverage in self._filtered(padded, False):
            first, end = np.searchsorted(places, [part.start, part.stop])
            if len(own := places[first:end] - part.start):
                kept = coverage and coverage._replace(entries=coverage.entries[own])
                yield Piece(slice(start + first, start + end), residuals[own], kept)

    def _filtered(self, rows: Array, complete: bool) -> Iterator[Piece]:
        """Split rows into steady stretches, cycles, and those with their own gains."""
        estimator, p = self._estimator, len(self._periods)
        inputs, variances = self._hold.fill(rows[:, p:])
        if complete and estimator.is_steady:
            yield self._run(estimator.steady, rows, slice(0, len(rows)), None)
            return
        rows[:, p:] = inputs
        seen = ~np.isnan(rows[:, :p])
        held = doubtful(variances, len(rows))
        start, size = 0, _FIRST_PLAN
        run: Run
        while start < len(rows):
            cycle, coverage, end = estimator.cycle, None, len(rows)
            if self._awaited.any():
                end = start + self._meet(rows[start], seen[start:])
            ahead = slice(start, end)
            if estimator.is_steady and (length := _until(~seen[ahead], held[ahead])):
                run, size = estimator.steady, _FIRST_PLAN
                self._ages.absent[:] = 0
            elif cycle and (length := _repeats(cycle.seen, seen[ahead], held[ahead])):
                self.steps = cycle.steps
                index = np.tile(cycle.coverage.entries, length // len(cycle.seen))
                run = cycle.run
                coverage = cycle.coverage._replace(entries=index)
                size = _FIRST_PLAN
            else:
                length = min(size, self._longest, end - start)
                part, size = slice(start, start + length), 2 * size
                doubts = None
                if variances is not None and held[part].any():
                    doubts = variances[part]
                run, coverage = estimator.plan(
                    seen[part], doubts, self._ages.follow(seen[part])
                )
                self.steps = estimator.steps
            yield self._run(run, rows, slice(start, start + length), coverage)
            start += length

    def _run(
        self, run: Run, rows: Array, part: slice, coverage: Coverage | None
    ) -> Piece:
        # A state may be a view, which would keep all of a block's states alive.
        rows, start, cycle = rows[part], self.state.copy(), self._estimator.cycle
        if self._periods.any():
            residuals, self.state, rows = run_wrapped(run, rows, start, self._periods)
        else:
            residuals, self.state = run(rows, start)
        if self.trails is not None:
            if coverage is None:
                if len(rows) != self._lean[0]:
                    self._lean = len(rows), needs_no_outputs(self._model, len(rows))
                signals = self._inputs(rows) if self._lean[1] else rows.copy()
                trail = Trail(len(rows), start, signals)
            elif cycle and run is cycle.run:
                trail = Trail(len(rows), start, rows, cycle.steps.gains)
            else:
                trail = Trail(len(rows), self._estimator.states)
            self.trails.append(trail)
        return Piece(part, self._estimator.projected(residuals, coverage), coverage)

    def _inputs(self, rows: Array) -> Array:
        """Copy the rows' inputs into `_room`; one large array is quicker than many."""
        kept, self._room = self._room[: len(rows)], self._room[len(rows) :]
        kept[:] = rows[:, len(self._periods) :]
        return kept

    def _meet(self, row: Array, seen: Array) -> int:
        """Move an unknown state to the first row, if that has an awaited output.

        It gives how many of the rows may be filtered before that is due again.
        """
        if not self._estimator.is_lost:
            self._awaited[:] = 0
        due = np.asarray(seen[:, self._awaited > 0].any(axis=1))
        if due[0]:
            self.state = self._estimator.recentred(row, self.state)
            self._awaited -= seen[0] & (self._awaited > 0)
        return max(int(due.argmax()), 1) if due.any() else len(seen)


def _until(missing: Array, held: Array) -> int:
    """How many rows come before the first with a missing output or a doubtful input."""
    flat = missing.ravel()
    first = int(flat.argmax()) // missing.shape[1] if flat.any() else len(missing)
    return min(first, int(held.argmax())) if held.any() else first


def _repeats(cycle: Array, seen: Array, held: Array) -> int:
    """How many rows go on with whole periods of a cycle."""
    length = len(seen) // len(cycle) * len(cycle)
    differs = seen[:length].reshape(-1, cycle.size) != cycle.ravel()
    alike = _until(differs.reshape(length, cycle.shape[1]), held)
    return alike // len(cycle) * len(cycle)
