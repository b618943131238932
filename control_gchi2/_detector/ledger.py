"""What a monitor notes as it runs, so that a response can explain itself on request.

Nothing is worked out until then, except where the result is smaller than the notes.
"""

from __future__ import annotations

from itertools import chain

import numpy as np

from .._core.base import Array
from .._filtering.estimates import Trail, estimates
from .._filtering.quantile_map import Equivalence
from .._filtering.tracker import SHORT_GAP, Piece
from .._models.residual.whitener import Coverage, Whitened
from .._statistics.blame import trailing_sums
from .parts import Parts

_BATCHES = 32  # in which old entries are dropped, so that a step copies few references


class Entry:
    """The notes on one response. Time runs down the rows."""

    def __init__(self, ledger: Ledger, residuals: Array, values: Array) -> None:
        self._parts, self._equivalence = ledger.parts, ledger.equivalence
        self._residuals, self.values = residuals, values
        self._pieces: list[tuple[slice, Coverage | None, Array, Array | None]] = []
        self._by_memory = not ledger.recall
        self.trails: list[Trail] = []
        self.skipped: Array | None = None  # None if no sample is absent

    def note(self, piece: Piece, samples: Whitened, memory: Array) -> None:
        """The next rows, and the statistic's memory before them."""
        rows, coverage, shares = piece.rows, piece.coverage, None
        memory = memory if self._by_memory else memory[:, :0].copy()
        if coverage is not None and coverage.extra_cov.size >= piece.residuals.size:
            coverage, shares = None, self._parts.statistic.shares(samples, memory)
        self._pieces.append((rows, coverage, memory, shares))

    def estimates(self) -> Array:
        """The observer's estimate before each row, as (T, states)."""
        places, statistic = np.arange(len(self.values)), self._parts.statistic
        if self.skipped is not None:
            places += (self.skipped * (self.skipped <= SHORT_GAP)).cumsum()
        mean = statistic.whitener.moments.mean
        return estimates(self._parts.model, mean, self.trails, self._residuals, places)

    def shares(self) -> Array:
        """`Statistic.shares` of the rows that have a statistic."""
        statistic, found = self._parts.statistic, np.empty(self._residuals.shape)
        whitener = statistic.whitener
        for rows, coverage, memory, shares in self._pieces:
            residuals = self._residuals[rows]
            if shares is not None:
                found[rows] = shares
            elif coverage is not None:
                samples = whitener.with_holes(
                    residuals, 0.0, coverage, self._equivalence
                )
                found[rows] = statistic.shares(samples, memory)
            else:
                found[rows] = statistic.shares(whitener(residuals[None]), memory)
        return found[~np.isnan(self.values)]

    def departures(self) -> Array:
        """For the same rows, each output's part in leaving the subspace with noise."""
        whitener = self._parts.statistic.whitener
        centred = np.nan_to_num(self._residuals - whitener.moments.mean)
        off = centred * (centred @ whitener.null.T @ whitener.null)
        return np.asarray(off[~np.isnan(self.values)])


class Account:
    """An entry, with the earlier ones that still count in its statistic."""

    def __init__(
        self, parts: Parts, entry: Entry, old: list[list[Entry]], new: list[Entry]
    ) -> None:
        self.entry = entry
        self._statistic = parts.statistic
        self._threshold = parts.threshold
        # `new` keeps growing, and a copy would take long, so its length is kept.
        self._earlier = old, new, len(new)

    def _entries(self) -> list[Entry]:
        old, new, length = self._earlier
        return [*chain(*old), *new[:length], self.entry]

    def lookback(self) -> Array:
        """`Statistic.lookback` of the rows that have a statistic, in all entries."""
        values = np.concatenate([entry.values for entry in self._entries()])
        return self._statistic.lookback(values[~np.isnan(values)], self._threshold)

    def contributions(self) -> Array:
        """Each output's part of the entry's values, as (T, outputs)."""
        shares = np.vstack([entry.shares() for entry in self._entries()])
        parts = self._statistic.blame(shares, self.lookback(), self._threshold)
        scored = ~np.isnan(self.entry.values)
        values = self.entry.values[scored, None]
        parts = parts[len(parts) - len(values) :]
        total = parts.sum(axis=1, keepdims=True)
        even = np.full(parts.shape, 1 / parts.shape[1])
        parts = np.divide(parts, total, out=even, where=total > 0)
        infinite = np.isinf(values[:, 0])
        parts[~infinite] *= values[~infinite]
        if infinite.any():  # all of it goes to the one output that is most to blame
            off = np.vstack([entry.departures() for entry in self._entries()])
            off = trailing_sums(off, self.lookback())[-len(values) :][infinite]
            top = np.where(
                off.any(axis=1), off.argmax(axis=1), parts[infinite].argmax(axis=1)
            )
            is_top = np.arange(parts.shape[1]) == top[:, None]
            parts[infinite] = np.where(is_top, np.inf, 0)
        found = np.full((len(scored), parts.shape[1]), np.nan)
        found[scored] = parts
        return found

    @property
    def patience(self) -> float:
        """For how many samples the statistic's average holds an alarm's cause."""
        return 1 / (self._statistic.averaging or 1)


class Ledger:
    """Keeps a monitor's latest entries, for a little more than `recall` rows."""

    def __init__(self, parts: Parts, equivalence: Equivalence) -> None:
        self.parts, self.equivalence = parts, equivalence
        self.recall = parts.statistic.recall(parts.threshold)
        self._old, self._new = list[list[Entry]](), list[Entry]()
        self._sizes, self._rows = list[int](), 0  # rows in each old batch, and the new

    def close(self, entry: Entry) -> Account:
        """Add an entry whose values are complete."""
        account = Account(self.parts, entry, self._old, self._new)
        # Only the rows that have a statistic count, and NaN differs from itself.
        if self.recall and (rows := np.count_nonzero(entry.values == entry.values)):
            self._new.append(entry)
            self._rows += int(rows)
            if self._rows * _BATCHES >= self.recall:
                self._end_batch()
        return account

    def _end_batch(self) -> None:
        old, sizes = [*self._old, self._new], [*self._sizes, self._rows]
        while sum(sizes[1:]) >= self.recall:
            del old[0], sizes[0]
        self._old, self._sizes, self._new, self._rows = old, sizes, [], 0
