"""Splitting a statistic among the outputs."""

from __future__ import annotations

import numpy as np

from .._common.base import Array
from .._core.run import Whitened, Whitener


def squares(w: Array, whitener: Whitener) -> Array:
    """Each output's part of the squared length of (T, dof) whitened rows."""
    return np.asarray((w @ whitener.nearest.T) ** 2)


def blurred_squares(w: Array, weighted: Array, whitener: Whitener) -> Array:
    """The same for the length ``w @ weighted``, where holes have added covariance."""
    return np.maximum((w @ whitener.nearest.T) * (weighted @ whitener.nearest.T), 0)


def shares_of_z(samples: Whitened, whitener: Whitener) -> Array:
    """Each output's part of z over one run, as (T, p)."""
    w, z, incomplete = samples
    if incomplete is None:
        return squares(w[0], whitener)
    (table, index, *_), weighted = incomplete, w[0]
    there = table.seen if table.kept is None else table.kept.any(axis=1)
    there = np.take(there, index, axis=0)
    # A missing output takes the value that the others suggest, and then no share.
    filled = np.where(there, incomplete.centred, weighted @ whitener.colouring.T)
    shares = blurred_squares(filled @ whitener.matrix.T, weighted, whitener) * there
    total = shares.sum(axis=1)
    usable = (total > 0) & np.isfinite(z[0])
    factors = np.divide(z[0], total, out=np.ones(len(total)), where=usable)
    return np.asarray(shares * factors[:, None])


def trailing_sums(rows: Array, lengths: Array) -> Array:
    """For each row, the sum of so many that end with it.

    It adds blocks of doubling size and never subtracts, so a huge row leaves no trace.
    """
    ends, size = np.arange(len(rows)), 1
    lengths = np.minimum(lengths, ends + 1)
    sums, blocks = np.zeros(rows.shape), rows.copy()
    while size <= lengths.max(initial=0):
        taken = np.flatnonzero(lengths & size)
        sums[taken] += blocks[ends[taken]]
        ends[taken] -= size
        blocks[size:] += blocks[:-size].copy()
        size *= 2
    return sums


def since(fresh: Array, most: int) -> Array:
    """How many rows have come since the last one after which a sum was empty."""
    rows = np.arange(len(fresh))
    starts = np.maximum.accumulate(np.append(0, (rows + 1) * fresh)[:-1])
    return np.asarray(np.minimum(rows - starts + 1, most))
