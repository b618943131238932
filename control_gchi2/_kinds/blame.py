"""Splitting a statistic among the outputs.

    z = |w|^2 = sum_i (Q w)_i^2,

where Q is `Whitener.nearest`, so that term i is the share of output i. A statistic with
memory adds these shares over the samples that its value depends on.
"""

from __future__ import annotations

import numpy as np

from .._common.base import Array
from .._core.run import Whitened, Whitener


def squared_shares(w: Array, whitener: Whitener) -> Array:
    """Each output's share (Q w)_i^2 of |w|^2, as (T, p), for (T, dof) rows w."""
    return np.asarray((w @ whitener.nearest.T) ** 2)


def shares_in_holes(w: Array, weighted: Array, whitener: Whitener) -> Array:
    """Each output's share (Q w)_i (Q weighted)_i of w' inv(cov) w, at least zero.

    `weighted` is inv(cov) w, where holes have raised the covariance of w to `cov`.
    """
    return np.maximum((w @ whitener.nearest.T) * (weighted @ whitener.nearest.T), 0)


def shares_of_z(samples: Whitened, whitener: Whitener) -> Array:
    """Each output's share of z over one run, as (T, p)."""
    w, z, incomplete = samples
    if incomplete is None:
        return squared_shares(w[0], whitener)
    table, index, weighted = incomplete.table, incomplete.entries, w[0]
    present = table.seen if table.kept is None else table.kept.any(axis=1)
    present = np.take(present, index, axis=0)
    # A missing output takes the value that the others suggest, and then no share.
    filled = np.where(present, incomplete.centred, weighted @ whitener.colouring.T)
    shares = shares_in_holes(filled @ whitener.matrix.T, weighted, whitener) * present
    total = shares.sum(axis=1)
    usable = (total > 0) & np.isfinite(z[0])
    factors = np.divide(z[0], total, out=np.ones(len(total)), where=usable)
    return np.asarray(shares * factors[:, None])


def trailing_sums(rows: Array, lengths: Array) -> Array:
    """For each row k, the sum of the `lengths[k]` rows that end with it.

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


def rows_since_empty(fresh: Array, most: int) -> Array:
    """For each row, the rows since a `fresh` one last emptied a sum, up to `most`."""
    rows = np.arange(len(fresh))
    starts = np.maximum.accumulate(np.append(0, (rows + 1) * fresh)[:-1])
    return np.asarray(np.minimum(rows - starts + 1, most))
