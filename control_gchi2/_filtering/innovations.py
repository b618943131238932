"""The one record that a filter makes, and that everything after it reads."""

from __future__ import annotations

from collections.abc import Iterable, Iterator, Mapping
from typing import NamedTuple

import numpy as np

from .._core.base import Array


class Average(NamedTuple):
    """How holes bear on m[k] = decay m[k-1] + weights (r[k] - mean), output by output.

    `steady` is the (p, p) covariance of m that `extra` is added to.
    """

    decay: Array  # (entries, p)
    weights: Array  # (entries, p)
    extra: Array  # (entries, p, p)
    steady: Array


class MissingData(NamedTuple):
    """A table of covariances. Rows with the same holes behind them share an entry.

    The matrices are None where the filter was spared them.
    """

    seen: Array  # (entries, p), which outputs are there
    # (entries,), +n if an output returns at this row after n missing steps; otherwise
    # minus the length of the latest outage, which is 0 before any.
    outage: Array
    added: Array  # (entries, p), variance that holes add, in steady variances
    extra: Array | None  # (entries, p, p), covariance that holes add
    gains: Array | None  # (entries, n, p), the observer's gain
    shrinks: Mapping[int, Array]  # by entry; see `Kalman.shrink`
    # Under a disturbance, (entries, p, p): the projection on what it leaves of a row.
    kept: Array | None = None
    average: Average | None = None  # if the statistic takes one


class Innovations(NamedTuple):
    """The residuals r = y - C x - D u of consecutive rows, with their covariances."""

    rows: slice  # of the log
    residuals: Array  # (T, p), NaN where an output is missing
    table: MissingData | None = None  # None: complete rows, with the steady covariance
    entries: Array | None = None  # (T,), each row's entry in the table
    # (T,), (r - mean)' inv(cov) (r - mean), which stands in for the table's matrices.
    z: Array | None = None
    level: Array | None = None  # (T, p), the outputs' size, if some have no noise
    estimates: Array | None = None  # (T, n), x before each row, on request

    def take(self, own: slice | Array, rows: slice) -> Innovations:
        """Some of its rows, which are these `rows` of the log."""
        residuals, table, *each = self[1:]
        taken = (None if array is None else array[own] for array in each)
        return Innovations(rows, residuals[own], table, *taken)

    def centred(self, mean: Array) -> Array:
        """(T, p) r - mean, with zero for what is missing."""
        return np.where(np.isnan(self.residuals), 0, self.residuals - mean)


def between(
    records: Iterable[Innovations], start: int, stop: int
) -> Iterator[Innovations]:
    """The parts of the records that lie within these rows of the log."""
    for record in records:
        rows = record.rows
        if (first := max(start, rows.start)) < (end := min(stop, rows.stop)):
            own = slice(first - rows.start, end - rows.start)
            yield record.take(own, slice(first, end))


def outages(seen: Array, absent: Array, last: float) -> tuple[Array, Array]:
    """`MissingData.outage` of (T, p) rows, and each output's steps `absent` after them.

    `last` is the length of the latest outage before the rows.
    """
    ended, after = np.zeros(len(seen)), np.empty(len(absent))
    for i, column in enumerate(seen.T):
        present = np.append(-1 - absent[i], rows := np.flatnonzero(column))
        lengths = np.diff(present) - 1
        rows, lengths = rows[lengths > 0], lengths[lengths > 0]
        ended[rows] = np.maximum(ended[rows], lengths)
        after[i] = len(seen) - 1 - present[-1]
    latest = np.append(last, ended[ends := ended > 0])[ends.cumsum()]
    return np.where(ends, ended, -latest), after
