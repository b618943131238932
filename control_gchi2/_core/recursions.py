"""Linear recursions whose matrices change from step to step, without a long loop."""

from __future__ import annotations

import math
from collections.abc import Callable

import numpy as np

from .base import Array

_SMALL = 12  # states, up to which composing blocks of steps beats a plain loop


def states(F: Array, pushes: Array, start: Array) -> Array:
    """x[0], ..., x[T] of x[k+1] = F[k] x[k] + pushes[k], for a vector or matrix x."""
    if start.ndim == 2:
        return _scan(F, pushes, start, np.matmul)
    return _scan(F, pushes[..., None], start[:, None], np.matmul)[..., 0]


def covariances(F: Array, Q: Array, start: Array) -> Array:
    """P[0], ..., P[T] of P[k+1] = F[k] P[k] F[k]' + Q[k]."""
    return _scan(F, Q, start, lambda F, P: F @ P @ F.swapaxes(-1, -2))


def entrywise(factors: Array, added: Array, start: Array) -> Array:
    """X[0], ..., X[T] of X[k+1] = factors[k] * X[k] + added[k], entry by entry."""
    return _scan(factors, added, start, np.multiply, np.multiply)


def roots(F: Array, G: Array, start: Array) -> Array:
    """Square roots of the `covariances` for Q = G G', which keep twice the digits."""
    found = [start]
    for step, noise in zip(F, G, strict=True):
        wide = np.hstack([step @ found[-1], noise])
        found.append(np.transpose(np.linalg.qr(wide.T, "r")))
    return np.array(found)


def _scan(
    F: Array,
    added: Array,
    start: Array,
    act: Callable[[Array, Array], Array],
    compose: Callable[[Array, Array], Array] = np.matmul,
) -> Array:
    """Run blocks side by side from zero, then carry the true start through them."""
    length, n = F.shape[:2]
    size = math.isqrt(length) if n <= _SMALL else 1
    blocks, found = length // size, np.empty((length + 1, *start.shape))
    found[0], done = start, blocks * size if size > 1 else 0
    if done:
        products, sums = (
            a[:done].reshape(blocks, size, *a.shape[1:]).swapaxes(0, 1).copy()
            for a in (F, added)
        )
        for j in range(1, size):
            sums[j] += act(products[j], sums[j - 1])
            products[j] = compose(products[j], products[j - 1])
        starts = np.empty((blocks, *start.shape))
        for i in range(blocks):
            starts[i], start = start, act(products[-1, i], start) + sums[-1, i]
        found[1 : done + 1] = (
            (act(products, starts) + sums).swapaxes(0, 1).reshape(done, *start.shape)
        )
    for k in range(done, length):
        found[k + 1] = act(F[k], found[k]) + added[k]
    return found
