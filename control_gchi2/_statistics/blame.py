"""Splitting a statistic among the outputs."""

from __future__ import annotations

import numpy as np

from .._base import Array
from .._residual.whitener import Whitened, Whitener, for_rows


def shares_of_z(samples: Whitened, whitener: Whitener) -> Array:
    """Each output's r[i] (inv(cov) r)[i] over one run, as (T, p), which sum to z."""
    w, z, incomplete = samples
    if incomplete is None:
        return (w[0] @ whitener.colouring.T) * (w[0] @ whitener.matrix)
    coverage, back = incomplete.coverage, incomplete.view.swapaxes(1, 2)
    pull = for_rows(back, coverage.entries, incomplete.values) @ whitener.matrix
    there = coverage.seen if coverage.kept is None else coverage.kept.any(axis=1)
    shares = incomplete.centred * pull * np.take(there, coverage.entries, axis=0)
    total = shares.sum(axis=1)
    usable = (total > 0) & np.isfinite(z[0])
    return (
        shares * np.divide(z[0], total, out=np.ones(len(total)), where=usable)[:, None]
    )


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
