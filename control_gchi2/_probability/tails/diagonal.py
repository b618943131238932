"""Diagonalising thousands of small covariances side by side, in single precision.

LAPACK takes one matrix at a time, and forms eigenvectors that a tail does not need.
Here each step of the same algorithm is one array operation over all the matrices.
"""

from __future__ import annotations

import numpy as np

from ..._core.base import Array

_DEFLATED = 2e-6  # an off-diagonal entry that counts as zero, relative to the trace
_STRAGGLERS = 0.005  # share of the matrices that does not earn another sweep
_MAX_SWEEPS = 6  # for one eigenvalue; convergence is cubic
_TINY = 1e-15  # keeps zero from being divided by zero; its square is still a float32


def diagonalise(means: Array, covs: Array) -> tuple[Array, Array, Array]:
    """The (p, N) eigenvalues of (N, p, p) covariances, and the means along their axes.

    The third result says which have converged, to about 1e-6 of the trace.
    """
    scale = np.einsum("naa->n", covs) + 1e-300
    matrices = np.empty(covs.shape[::-1], np.float32)
    np.divide(covs.T, scale, out=matrices, casting="same_kind")
    along = np.array(means.T, np.float32, order="C")
    diagonal, beside = _tridiagonal(matrices, along)
    stragglers = _STRAGGLERS * len(means)
    for first in range(len(beside)):
        for _ in range(_MAX_SWEEPS):
            if np.count_nonzero(np.abs(beside[first]) > _DEFLATED) <= stragglers:
                break
            _sweep(diagonal[first:], beside[first:], along[first:])
    converged = np.abs(beside).max(axis=0) <= _DEFLATED
    return diagonal * scale, along.astype(float), converged


def _tridiagonal(matrices: Array, vectors: Array) -> tuple[Array, Array]:
    """Householder's reduction of (p, p, N) matrices, which also turns the vectors."""
    p = len(matrices)
    beside = np.empty_like(vectors[1:])
    for k in range(p - 2):
        v = matrices[k, k + 1 :]
        rest = matrices[k + 1 :, k + 1 :]
        turned = vectors[k + 1 :]
        v[0] += np.copysign(_TINY, v[0])
        length = np.copysign(np.sqrt(np.einsum("an,an->n", v, v)), v[0])
        beside[k] = -length
        v[0] += length
        v /= np.sqrt(length * v[0])  # so that the reflection is I - v v'
        w = np.einsum("abn,bn->an", rest, v)
        w -= np.einsum("an,an->n", w, v) / 2 * v
        for row, v_a, w_a in zip(rest, v, w, strict=True):
            row -= v_a * w + w_a * v
        turned -= np.einsum("an,an->n", turned, v) * v
    beside[-1] = matrices[-2, -1]
    return np.einsum("aan->an", matrices).copy(), beside


def _sweep(d: Array, e: Array, z: Array) -> None:
    """One QL step in place, with Wilkinson's shift, which drives e[0] to zero.

    The shift is explicit, so that it survives zeros further down the off-diagonal.
    """
    e += np.copysign(_TINY, e)
    squares, half = e * e, (d[1] - d[0]) / 2
    root = np.copysign(np.sqrt(half**2 + squares[0]), half)
    shift = d[0] - squares[0] / (half + root)
    d -= shift
    pivot, carried, cos, sin = d[-1], z[-1], np.float32(1), np.float32(0)
    for i in reversed(range(len(e))):
        g, h = cos * e[i], cos * pivot
        r = np.sqrt(pivot * pivot + squares[i])
        if i + 1 < len(e):
            np.multiply(sin, r, out=e[i + 1])
        cos, sin = pivot / r, e[i] / r
        pivot = cos * d[i] - sin * g
        np.add(h, d[i] - pivot * cos, out=d[i + 1])
        carried, z[i + 1] = cos * z[i] - sin * carried, sin * z[i] + cos * carried
    d[0], e[0], z[0] = cos * pivot, sin * pivot, carried
    d += shift
