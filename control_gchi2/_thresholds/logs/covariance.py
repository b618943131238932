"""Covariances of rows that may be few for their width."""

from __future__ import annotations

import numpy as np

from ..._core.base import Array
from ..._core.linalg import RANK_TOLERANCE, batches, deviations, symmetric, whitening

_FEW = 30  # independent rows for each signal; then chance moves no variance twofold
_FEW_FOR_MODES, _FEWEST_KEPT = 100, 10  # the same for a mixture, and rows that it needs
_INTENSITIES = np.append(0, np.geomspace(1e-4, 1, 17))
_BLOCKS = 5  # that are held out in turn, to choose among those
_LEAST_SHARE = 0.02  # of any direction's variance, that part of a log is taken to have
_SAMPLED = 50_000  # rows, which show how long a residual stays correlated


def independent_rows(rows: Array) -> float:
    """About how many independent rows would tell as much of the mean as these."""
    white = whitening(np.atleast_2d(np.cov(rows[:_SAMPLED].T))).matrix
    w = (rows[:_SAMPLED] - rows[:_SAMPLED].mean(axis=0)) @ white.T
    if not w.size:
        return len(rows)
    parts = batches(w, min(25, len(w) // 2))
    return len(rows) / max(float(np.mean(parts.mean(axis=1) ** 2)) * parts.shape[1], 1)


def thinning(rows: Array) -> int:
    """Every how many of few rows to keep, lest a slow wander pass for many modes."""
    independent = independent_rows(rows)
    if independent >= _FEW_FOR_MODES * rows.shape[1]:
        return 1
    return max(int(len(rows) / max(2 * independent, _FEWEST_KEPT * rows.shape[1])), 1)


def shrinkage(rows: Array) -> float:
    """The intensity for `shrunk` under which held-out blocks of rows are likeliest.

    It is zero unless the rows are few. Ledoit and Wolf's formula would take them as
    independent, and blur the tight relations between signals that show faults best.
    """
    if rows.shape[1] == 1 or independent_rows(rows) >= _FEW * rows.shape[1]:
        return 0.0
    cov = np.cov(rows.T)
    x = rows / _units(cov) @ _axes(cov)[1]
    cost = np.zeros(len(_INTENSITIES))
    for block in np.array_split(np.arange(len(x)), _BLOCKS):
        rest = np.delete(x, block, axis=0)
        values, vectors = np.linalg.eigh(np.atleast_2d(np.cov(rest.T)))
        seen = np.mean(((x[block] - rest.mean(axis=0)) @ vectors) ** 2, axis=0)
        tried = _toward_one(values.clip(RANK_TOLERANCE), _INTENSITIES[:, None])
        # Only the shape counts, since a threshold makes up for any scale.
        cost += np.log(np.mean(seen / tried, axis=1) + 1e-300)
        cost += np.log(tried).mean(axis=1)
    return float(_INTENSITIES[cost.argmin()])


def shrunk(cov: Array, intensity: float) -> Array:
    """With weaker correlations. Directions without noise stay so."""
    if not intensity:
        return cov
    values, vectors = _axes(cov)
    root = deviations(cov)[:, None] * vectors * np.sqrt(_toward_one(values, intensity))
    return symmetric(root @ root.T)


def with_volume_of(cov: Array, whole: Array) -> Array:
    """The covariance of part of a log, with the rank and determinant of the whole's.

    A threshold makes up for any error of scale, so a part must differ in shape alone.
    """
    white = whitening(whole).matrix
    values, vectors = np.linalg.eigh(white @ cov @ white.T)
    values = values.clip(_LEAST_SHARE)
    root = whole @ white.T @ vectors * np.sqrt(values / np.exp(np.log(values).mean()))
    return symmetric(root @ root.T)


def _units(cov: Array) -> Array:
    return np.where(cov.diagonal() > 0, deviations(cov), np.inf)


def _axes(cov: Array) -> tuple[Array, Array]:
    """The correlation matrix's eigenvalues and vectors, where it has noise."""
    values, vectors = np.linalg.eigh(cov / np.outer(_units(cov), _units(cov)))
    return values[values > RANK_TOLERANCE], vectors[:, values > RANK_TOLERANCE]


def _toward_one(values: Array, intensity: float | Array) -> Array:
    return (1 - intensity) * values + intensity
