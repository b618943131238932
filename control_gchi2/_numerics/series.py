"""A random vector as a Gaussian plus independent mixture terms."""

from __future__ import annotations

import math
import operator
from collections.abc import Iterable, Iterator
from functools import cache
from typing import NamedTuple

import numpy as np
from scipy.integrate import lebedev_rule
from scipy.spatial.transform import Rotation

from .._common.base import Array
from .linalg import log_sum_exp
from .mixture import Mixture

LEAST_REACH = 1e-11  # a term shorter than this, in deviations, is round-off


class Terms(NamedTuple):
    """T independent, zero-mean mixtures of m modes each, in p dimensions."""

    weights: Array  # (T, m), all positive
    means: Array  # (T, m, p)
    covs: Array  # (T, m, p, p)
    radii: Array  # (T, m), the root mean square length of each mode
    reach: Array  # (T,), the largest of a term's radii

    @classmethod
    def of(cls, weights: Array, means: Array, covs: Array) -> Terms:
        """Terms that share one set of weights."""
        squared = np.einsum("tja,tja->tj", means, means) + np.einsum("tjaa->tj", covs)
        radii = np.sqrt(np.abs(squared))
        weights = np.repeat(weights[None], len(means), axis=0)
        return cls(weights, means, covs, radii, radii.max(axis=1))

    def take(self, index: Array | slice) -> Terms:
        """Some of the terms."""
        return Terms(*(array[index] for array in self))

    def cov(self) -> Array:
        """Covariance of the terms' sum."""
        p = self.means.shape[2]
        weights, means = self.weights.ravel(), self.means.reshape(-1, p)
        within = weights @ self.covs.reshape(-1, p * p)
        return within.reshape(p, p) + (means.T * weights) @ means

    def moment(self, order: int) -> Array:
        """Each term's mean of radius**order, which bounds that cumulant."""
        return np.einsum("tj,tj->t", self.weights, self.radii**order)

    def project(self, directions: Array) -> tuple[Array, Array]:
        """Means and variances along (D, p) directions, each (m, T, D)."""
        T, m, p = self.means.shape
        means = self.means.swapaxes(0, 1).reshape(-1, p) @ directions.T
        variances = self.covs.swapaxes(0, 1).reshape(-1, p * p) @ squares(directions).T
        shape = m, T, len(directions)
        return means.reshape(shape), np.maximum(variances, 0).reshape(shape)


def squares(vectors: Array) -> Array:
    """Flattened outer product of each row with itself."""
    n, p = vectors.shape
    return (vectors[:, :, None] * vectors[:, None, :]).reshape(n, p * p)


def tilt(
    terms: Terms, means: Array, variances: Array, c: Array | float
) -> tuple[Array, Array]:
    """Tilt projected terms by exp(c x): their new weights, and the sum's log MGF."""
    weights = np.log(terms.weights.T)[:, :, None] + c * (means + c / 2 * variances)
    log_mgf = log_sum_exp(weights, normalise=True).sum(axis=0)
    return weights, log_mgf


class Series(NamedTuple):
    """w = N(mean, cov) + the sum of all terms. The rate methods find P(|w|^2 > x)."""

    mean: Array
    cov: Array
    groups: tuple[Terms, ...] = ()
    neglected: float = 0.0  # at most about the third moment of what cov stands in for

    def tidy(self) -> Series:
        """Group terms by their number of modes, sort them, and drop mere round-off.

        Everything below but `plus` needs a tidy series.
        """
        by_modes: dict[int, list[Terms]] = {}
        for part in self.groups:
            by_modes.setdefault(part.weights.shape[1], []).append(part)
        groups = []
        for parts in by_modes.values():
            group = Terms(*map(np.concatenate, zip(*parts, strict=True)))
            order = np.argsort(-group.reach, kind="stable")
            if size := np.count_nonzero(group.reach > LEAST_REACH):
                groups.append(group.take(order[:size]))
        return self._replace(groups=tuple(groups))

    def plus(self, other: Series) -> Series:
        """The tidy sum with an independent series."""
        return Series(*map(operator.add, self, other)).tidy()

    def fold(self, reach: float) -> tuple[Series, list[Terms]]:
        """Replace terms up to this reach by a Gaussian; also give those terms."""
        kept, folded, cov = [], [], self.cov
        for group in self.groups:
            size = np.count_nonzero(group.reach > reach)
            if size:
                kept.append(group.take(slice(size)))
            if size < len(group.reach):
                folded.append(group.take(slice(size, None)))
                cov = cov + folded[-1].cov()
        return Series(self.mean, cov, tuple(kept), self.neglected), folded

    def foldable(self, costs: Iterable[Array], budget: float) -> float:
        """The reach up to which the terms' costs, group by group, fit the budget."""
        reach = np.concatenate([group.reach for group in self.groups])
        order = np.argsort(reach)
        size = np.searchsorted(np.concatenate(list(costs))[order].cumsum(), budget)
        return np.inf if size == len(reach) else reach[order[size]] * (1 - 1e-12)

    def size(self, reach: float = 0.0) -> int:
        """How many modes the terms above this reach hold between them."""
        return sum(
            int(np.count_nonzero(g.reach > reach)) * g.weights.shape[1]
            for g in self.groups
        )

    def weights(self) -> Array:
        """Probabilities of the modes, numbered through all terms, group by group."""
        return np.concatenate([group.weights.ravel() for group in self.groups])

    def mode_counts(self) -> Array:
        """Each term's number of modes."""
        return np.concatenate([np.full(*g.weights.shape) for g in self.groups])

    def log_count(self) -> float:
        """Logarithm of the number of modes of the explicit mixture."""
        return sum(len(g.reach) * math.log(g.weights.shape[1]) for g in self.groups)

    def narrowest_cov(self) -> Array:
        """Covariance when every term is in its narrowest mode."""
        cov = self.cov
        for group in self.groups:
            modes = np.einsum("tjaa->tj", group.covs).argmin(axis=1)
            cov = cov + group.covs[np.arange(len(modes)), modes].sum(axis=0)
        return cov

    def mixtures(self) -> Iterator[Mixture]:
        """The Gaussian part, then each term by falling reach."""
        yield Mixture.gaussian(self.mean, self.cov)
        terms = [(g, t) for g in self.groups for t in range(len(g.reach))]
        for group, t in sorted(terms, key=lambda item: -item[0].reach[item[1]]):
            yield Mixture(group.weights[t], group.means[t], group.covs[t])


# MERGED: The moment generating function (MGF) of a series along given directions.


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


# MERGED: The density of a series in one dimension, by Fourier inversion.


_LOG_ACCURACY = 28.0  # tails and spectrum are cut where they fall below exp(-28)
_BUDGET = 2e8  # frequencies x modes


def fourier_density(series: Series, x: Array) -> Array | None:
    """The density at x, or None where modes are too narrow for this to pay."""
    floor = series.narrowest_cov().item()
    if floor < 1e-12:
        return None
    # Chernoff's bound gives a half period beyond which there is no probability.
    c = np.geomspace(1e-4, 16, 40)
    logs = real_log_mgf(series.fold(0.02)[0], np.array([[1.0], [-1.0]]), c)[0]
    half = ((logs.max(axis=1) + _LOG_ACCURACY) / c).min()
    top, step = math.sqrt(2 * _LOG_ACCURACY / floor), math.pi / half
    n = math.ceil(top / step)
    kept, folded = series.fold(0.02 / top)
    if n * (kept.size() + 1000) > _BUDGET:
        return None
    tensors = cumulant_tensors(folded, 1)
    spectrum = line_mgf(kept, tensors, np.ones((1, 1)), 0.0, step, n)[1][:, 0]
    # The series in exp(-i step x), by Horner's rule.
    values = np.polynomial.polynomial.polyval(np.exp(-1j * step * x), spectrum)
    return np.where(np.abs(x) < half, np.maximum(values.real - 0.5, 0) / half, 0)
