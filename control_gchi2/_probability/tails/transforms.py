"""The moment generating function (MGF) of a series along given directions."""

from __future__ import annotations

from functools import cache

import numpy as np
from scipy.integrate import lebedev_rule
from scipy.spatial.transform import Rotation

from ..._core.base import Array
from ..._core.linalg import log_sum_exp
from .series import Series, Terms, squares, tilt

# Points on the circle, growing by half, and orders of Lebedev's rules on the sphere.
_CIRCLE = (24, 36, 54, 82, 124, 186, 280, 420, 630, 946, 1420, 2130)
_SPHERE = (17, 23, 31, 41, 53, 71, 95, 131)
_BLOCK_SIZE = 12_000  # complex numbers to work on at a time
_REAL_BLOCK_SIZE = 100_000  # the same for real tilts, which take one pass
_LONGEST_RUN = 256  # steps of a recurrence, before its round-off calls for a restart


def direction_levels(p: int) -> int:
    """How many rules `directions` has for this dimension."""
    return (1, len(_CIRCLE), len(_SPHERE))[p - 1]


def finest_order(p: int) -> int:
    """The highest harmonic that any rule of `directions` averages exactly."""
    return (0, _CIRCLE[-1], _SPHERE[-1])[p - 1]


@cache
def directions(p: int, level: int) -> tuple[Array, Array]:
    """Points and weights that average over the unit sphere; finer with the level.

    Each rule is turned its own way, so that no two share a symmetry with the noise.
    """
    if p == 1:
        return np.array([[1.0], [-1.0]]), np.full(2, 0.5)
    if p == 2:
        n = _CIRCLE[level]
        angles = 2 * np.pi * np.arange(n) / n + 0.7 * (level + 1)
        return np.column_stack([np.cos(angles), np.sin(angles)]), np.full(n, 1 / n)
    points, weights = lebedev_rule(_SPHERE[level])
    turn = Rotation.from_rotvec(np.sin(np.array([1.0, 2.3, 3.7]) * (level + 1)))
    return turn.apply(points.T), weights / weights.sum()


def real_log_mgf(series: Series, U: Array, c: Array) -> tuple[Array, Array]:
    """Log E exp(c u.w) as (len(c), len(U)), and each direction's least variance."""
    floor = np.maximum(((U @ series.cov) * U).sum(axis=1), 0)
    logs = c[:, None] * (U @ series.mean + c[:, None] / 2 * floor)
    for group in series.groups:
        step = max(1, _REAL_BLOCK_SIZE // (group.weights.shape[1] * logs.size))
        for start in range(0, len(group.reach), step):
            terms = group.take(slice(start, start + step))
            means, variances = terms.project(U)
            floor = floor + variances.min(axis=0).sum(axis=0)
            shape = *means.shape[:2], -1
            exponent = means[:, :, None] + c[:, None] / 2 * variances[:, :, None]
            exponent = (exponent * c[:, None]).reshape(shape)
            exponent += np.log(terms.weights.T)[:, :, None]
            logs += log_sum_exp(exponent).sum(axis=0).reshape(logs.shape)
    return logs, floor


def cumulant_tensors(folded: list[Terms], p: int) -> tuple[Array, Array]:
    """Third (p^2, p) and fourth (p^2, p^2) cumulants of a sum of terms."""
    third, fourth = np.zeros((p * p, p)), np.zeros((p * p, p * p))
    for terms in folded:
        T, m = terms.weights.shape
        weights, means = terms.weights.reshape(-1, 1), terms.means.reshape(-1, p)
        outer = squares(means)
        second = outer.reshape(T, m, -1) + terms.covs.reshape(T, m, -1)
        excess = (second - terms.weights[:, None] @ second).reshape(T * m, -1)
        third += (3 * excess - 2 * outer).T @ (weights * means)
        fourth += 3 * excess.T @ (weights * excess) - 2 * outer.T @ (weights * outer)
    return third, fourth


def line_mgf(
    series: Series,
    tensors: tuple[Array, Array] | None,
    U: Array,
    c: float,
    h: float,
    n: int,
) -> tuple[Array, Array, Array]:
    """The MGF at s = c + i k h, for k < n, along each direction.

    `tensors` adds third and fourth cumulants. The result is the log MGF at c, the
    (n, D) ratios to it, and the least variance, which bounds how they decay.
    """
    UU, s = squares(U), c + 1j * h * np.arange(n)[:, None]
    k1, k2 = U @ series.mean, np.maximum(UU @ series.cov.ravel(), 0)
    higher = k2 / 2
    if tensors is not None:
        k3, k4 = ((UU @ tensors[0]) * U).sum(1), ((UU @ tensors[1]) * UU).sum(1)
        higher = higher + s * (k3 / 6 + s * (k4 / 24))
    logs = s * (k1 + s * higher)
    heights, floor = logs[0].real.copy(), k2
    ratios = np.exp(logs - heights)
    for group in series.groups:
        step = max(1, _BLOCK_SIZE // group.weights.size)
        for start in range(0, len(U), step):
            part = slice(start, start + step)
            means, variances = group.project(U[part])
            weights, height = tilt(group, means, variances, c)
            ratios[:, part] *= _product(weights, means + c * variances, variances, h, n)
            heights[part] += height
            floor[part] += variances.min(axis=0).sum(axis=0)
    return heights, ratios, floor


def _product(weights: Array, means: Array, variances: Array, h: float, n: int) -> Array:
    """Product over terms of (m, T, D) mixtures' characteristic functions, as (n, D).

    On an even grid, exp(i w mean - w^2 variance / 2) takes two products a step.
    Small problems start several runs side by side, to keep the loop short.
    """
    runs = max(
        min(_BLOCK_SIZE // weights.size, int((300 * n / weights.size) ** 0.5)), 1
    )
    runs = min(max(runs, n // _LONGEST_RUN), n)
    length = -(-n // runs)
    out = np.empty((length, runs, weights.shape[2]), complex)
    weights, means, variances = (a[:, :, None] for a in (weights, means, variances))
    second = np.exp(-h * h * variances).astype(complex)
    first = np.exp(1j * h * means)
    at_once = max(1, _BLOCK_SIZE // weights.size)
    for start in range(0, runs, at_once):
        omega = h * length * np.arange(start, min(start + at_once, runs))[:, None]
        if runs == 1:
            values = weights.astype(complex)
        else:
            values = weights * np.exp(omega * (1j * means - omega / 2 * variances))
        factors = first * np.exp(-h * (omega + h / 2) * variances)
        decay = np.ascontiguousarray(np.broadcast_to(second, factors.shape))
        for k in range(length):
            sums = np.add.reduce(values, axis=0)
            np.multiply.reduce(sums, axis=0, out=out[k, start : start + at_once])
            values *= factors
            factors *= decay
    return out.swapaxes(0, 1).reshape(runs * length, -1)[:n]
