"""What a response works out on request, by filtering its rows again.

That keeps a copy of the log, where the covariances of every row would be far larger.
"""

from __future__ import annotations

import copy
from collections.abc import Iterator
from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np

from .._core.base import Array
from .._data.plant import wrapped
from .._data.read import Log
from .._filtering.innovations import Innovations
from .._filtering.inputs import filled_forward
from .._filtering.tracker import Tracker
from .._statistics.blame import shares_of_z, since, trailing_sums
from .._statistics.statistic import Attribution, Statistic
from .parts import Parts


@dataclass(eq=False)
class Chunk:
    """The rows of one response, and where the nominal filter was before them."""

    parts: Parts
    tracker: Tracker
    memory: Array  # of the statistic; empty unless its shares depend on that
    log: Log
    skipped: Array
    values: Array

    def records(
        self, *, matrices: bool, estimates: bool = False
    ) -> Iterator[Innovations]:
        """The innovations again; see `Filter.giving`."""
        tracker = copy.copy(self.tracker)
        tracker.filter = tracker.filter.giving(matrices=matrices, estimates=estimates)
        return tracker.run(self.log, self.skipped)

    def estimates(self) -> Array:
        """The plant's states before each row, as (T, n)."""
        self.parts.require_plant("an estimate of the state")
        model = self.parts.model
        return self._states() @ model.basis.matrix[: len(model.plant.A)].T

    def _states(self) -> Array:
        records = self.records(matrices=False, estimates=True)
        return np.vstack([np.asarray(record.estimates) for record in records])

    def predictions(self) -> Array:
        """The raw outputs that the rows before each one lead to, as (T, p)."""
        self.parts.require_plant("a prediction of the outputs")
        parts, (y, u, *_) = self.parts, self.log
        (_, _, C, D, _), periods = parts.model.predictor, self.tracker.filter.periods
        found = self._states() @ C.T
        found += parts.offsets[: len(C)] + parts.statistic.whitener.moments.mean
        if u is not None and D.any():
            found += self.tracker.held_inputs(u) @ D.T
        for i in np.flatnonzero(periods):  # on the turn of the latest reading
            latest = filled_forward(y[:, i], parts.offsets[i])
            found[:, i] = latest + wrapped(found[:, i] - latest, periods[i])
        return found

    @cached_property
    def shares(self) -> Array:
        """Each output's share in the rows that have a statistic, as (rows, p)."""
        statistic, memory, found = self.parts.statistic, self.memory, []
        own = attribution(statistic).shares
        for record in self.records(matrices=True):
            samples = statistic.whitener.of_record(record, self.parts.quantiles)
            found.append(
                own(samples, memory)
                if own
                else shares_of_z(samples, statistic.whitener)
            )
            if memory.size:
                _, memory = statistic.update(samples, memory[:1], self.parts.threshold)
        return np.vstack(found)[~np.isnan(self.values)]

    def departures(self) -> Array:
        """For the same rows, each output's part in leaving the subspace with noise."""
        whitener = self.parts.statistic.whitener
        records = self.records(matrices=False)
        centred = np.vstack(
            [record.centred(whitener.moments.mean) for record in records]
        )
        off = centred * (centred @ whitener.null.T @ whitener.null)
        return np.asarray(off[~np.isnan(self.values)])


class History(NamedTuple):
    """Consecutive chunks, as a stretch of a list that a monitor goes on adding to.

    A response's own comes last, after those that still count in its statistic.
    """

    chunks: list[Chunk]
    start: int = 0
    stop: int = 0
    rows: int = 0  # that have a statistic


def extended(history: History, chunk: Chunk, recall: int) -> tuple[History, History]:
    """With one more chunk; and the least of that which holds the last `recall` rows."""
    chunks, start, stop, rows = history
    if not (new := _scored(chunk)):
        return History([chunk], 0, 1), history
    chunks.append(chunk)
    whole, stop, rows = History(chunks, start, stop + 1), stop + 1, rows + new
    while start < stop and rows - _scored(chunks[start]) >= recall:
        start, rows = start + 1, rows - _scored(chunks[start])
    if 2 * start >= stop:  # a copy lets the old ones go, and is seldom made
        chunks, start, stop = chunks[start:], 0, stop - start
    return whole, History(chunks, start, stop, rows)


def _scored(chunk: Chunk) -> int:
    return int(np.count_nonzero(~np.isnan(chunk.values)))


def latest(history: History) -> Chunk:
    """The response's own chunk."""
    return history.chunks[history.stop - 1]


def attribution(statistic: Statistic) -> Attribution:
    """Refuse a kind that has none."""
    if (found := statistic.abilities.attribution) is None:
        raise ValueError(
            f"kind={statistic.kind!r} does not say how its statistic splits among the "
            "outputs, which contributions and events need; read alarms and residuals"
        )
    return found


def recall_of(statistic: Statistic, threshold: float) -> int:
    """How many earlier samples' shares can bear on a value."""
    found = statistic.abilities.attribution
    empties = found is not None and found.empties is not None
    return statistic.memory_span(threshold) if empties else statistic.filling


def lookback(history: History) -> Array:
    """How many samples, its own included, each value in all its chunks rests on."""
    parts, chunks = latest(history).parts, history.chunks[history.start : history.stop]
    values = np.concatenate([chunk.values for chunk in chunks])
    values, most = (
        values[~np.isnan(values)],
        recall_of(parts.statistic, parts.threshold),
    )
    if (empties := attribution(parts.statistic).empties) is None:
        return np.full(len(values), most + 1)
    return since(empties(values, parts.threshold), max(most, 1))


def contributions(history: History) -> Array:
    """Each output's part of the response's values, as (T, p)."""
    own, chunks = latest(history), history.chunks[history.start : history.stop]
    shares, lengths = np.vstack([chunk.shares for chunk in chunks]), lookback(history)
    if blame := attribution(own.parts.statistic).blame:
        parts = blame(shares, lengths, own.parts.threshold)
    else:
        parts = trailing_sums(shares, lengths)
    scored = ~np.isnan(own.values)
    values = own.values[scored, None]
    parts = parts[len(parts) - len(values) :]
    total = parts.sum(axis=1, keepdims=True)
    even = np.full(parts.shape, 1 / parts.shape[1])
    parts = np.divide(parts, total, out=even, where=total > 0)
    infinite = np.isinf(values[:, 0])
    parts[~infinite] *= values[~infinite]
    if infinite.any():  # all of it goes to the one output that is most to blame
        off = np.vstack([chunk.departures() for chunk in chunks])
        off = trailing_sums(off, lengths)[-len(values) :][infinite]
        top = np.where(
            off.any(axis=1), off.argmax(axis=1), parts[infinite].argmax(axis=1)
        )
        parts[infinite] = np.where(np.arange(parts.shape[1]) == top[:, None], np.inf, 0)
    found = np.full((len(scored), parts.shape[1]), np.nan)
    found[scored] = parts
    return found
