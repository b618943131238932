"""EM on weighted, whitened points, which grows a mixture by splitting modes.

scikit-learn's EM takes no weights and no floor on a mode's width, and stops long
before the tails have settled, since they hold little of the likelihood. So it gives
only the start.
"""

from __future__ import annotations

from collections.abc import Iterator
from functools import cache
from typing import NamedTuple

import numpy as np

from ..._core.base import Array
from ..._core.linalg import log_sum_exp, symmetric
from ..._probability.mixture import Mixture

# Log-likelihood that a parameter must earn. Akaike's 1 splits Gaussian data, and
# Schwarz's log(n) / 2 turns away the rare modes that make the tails.
_PRICE = 2.0
_SPLITS_TRIED = 3  # the most promising ones, since each costs a run of EM
_SPLIT_CYCLES = 12  # enough to tell whether a split pays
_LEAST_LOG_SHARE = -80  # keeps clear of subnormal numbers, which are slow
_LEAST_GAIN = 0.02  # log-likelihood per dimension and cycle; far below `_PRICE`
_FIRST_LEAP = 4.0  # longest extrapolation until one succeeds, in EM steps
_ROUND_OFF = 1e-12  # variance that cancellation can cost a whitened mode


class Points(NamedTuple):
    """Whitened points that each stand for one or more samples."""

    x: Array  # (d, n)
    counts: Array  # (n)
    noise: Array  # (n), by how much thinning inflates a chance gain in likelihood
    floor: Array  # (d, d), the least covariance of a mode
    products: Array  # (n, pairs), the upper triangle of [1, x] [1, x]'

    @classmethod
    def of(cls, x: Array, counts: Array, noise: Array, floor: Array) -> Points:
        """Prepare (n, d) points, so that each half of EM is one matrix product."""
        padded = np.column_stack([np.ones(len(x)), x])
        i, j = np.triu_indices(padded.shape[1])
        return cls(x.T.copy(), counts, noise, floor, padded[:, i] * padded[:, j])


class EmState(NamedTuple):
    """A mixture, each mode's (m, n) share of each point, and its merit."""

    mixture: Mixture
    shares: Array
    score: float  # log-likelihood less the price of the parameters


def _log_densities(points: Points, mixture: Mixture) -> Array:
    """Log of each mode's weighted density at each point, (m, n), less a constant."""
    weights, means, covariances = mixture
    m, d = means.shape
    precisions = np.linalg.inv(covariances)
    pull = np.einsum("jab,jb->ja", precisions, means)
    form = np.empty((m, d + 1, d + 1))
    form[:, 0, 0] = np.linalg.slogdet(covariances)[1] + (pull * means).sum(axis=1)
    form[:, 0, 0] -= 2 * np.log(weights)
    form[:, 0, 1:], form[:, 1:, 1:] = -pull, precisions
    i, j = _pairs(d)
    return (form[:, i, j] * np.where(i == j, -0.5, -1)) @ points.products.T


def expect(points: Points, mixture: Mixture) -> EmState:
    """The E step."""
    d, shares = len(points.x), _log_densities(points, mixture)
    likelihoods = log_sum_exp(shares, normalise=True, floor=_LEAST_LOG_SHARE)
    sizes = shares.sum(axis=1)
    parameters = 2 + d + (d * (d + 1) / 2 - 1) * _own_shape(sizes, d)
    price = _PRICE * parameters @ (shares @ points.noise / sizes)
    return EmState(mixture, shares, points.counts @ likelihoods - price)


def maximise(points: Points, shares: Array, *, final: bool = False) -> Mixture:
    """The M step, with covariances that few points cannot make degenerate.

    Floors on the widths only steer the search, so the `final` step lowers them.
    """
    m, d = len(shares), len(points.x)
    i, j = _pairs(d)
    sums = np.empty((m, d + 1, d + 1))
    sums[:, i, j] = sums[:, j, i] = (shares * points.counts) @ points.products
    weights = np.maximum(sums[:, 0, 0], 0.5)  # a starved mode may yet recover
    weights /= weights.sum()
    sums /= sums[:, :1, :1].copy()
    means = sums[:, 0, 1:]
    covariances = sums[:, 1:, 1:] - means[:, :, None] * means[:, None]

    # No mode is narrower than its points can resolve.
    sizes = np.maximum(shares.sum(axis=1), 1)[:, None, None]
    round_off = _ROUND_OFF * (1 + (means**2).sum(axis=1))[:, None, None]
    covariances += np.eye(d) * (sizes ** (-4 if final else -2) + round_off)
    if d > 1:  # a small mode keeps its size but borrows the others' shape
        pooled = np.einsum("j,jab->ab", weights, covariances)
        scales = np.einsum("ab,jab->j", np.linalg.inv(pooled), covariances) / d
        own = _own_shape(sizes, d)
        covariances = own * covariances + (1 - own) * scales[:, None, None] * pooled
    if points.floor.any() and not final:
        roots = np.linalg.cholesky(covariances)
        inverse = np.linalg.inv(roots)
        ratios, axes = np.linalg.eigh(inverse @ points.floor @ inverse.swapaxes(1, 2))
        roots = roots @ axes * np.sqrt(np.maximum(ratios, 1))[:, None]
        covariances = roots @ roots.swapaxes(1, 2)
    return Mixture(weights, means, symmetric(covariances))


@cache
def _pairs(d: int) -> tuple[Array, ...]:
    return np.triu_indices(d + 1)


def _own_shape(sizes: Array, d: int) -> Array:
    """How far modes of this many points are trusted with a shape of their own."""
    return sizes**2 / (sizes**2 + (3 * d) ** 2)


def converge(points: Points, mixture: Mixture, cycles: int) -> EmState:
    """Run EM, extrapolating pairs of steps (Varadhan and Roland's SQUAREM)."""
    fit, limit = expect(points, mixture), _FIRST_LEAP
    for _ in range(cycles):
        first = expect(points, maximise(points, fit.shares))
        second = maximise(points, first.shares)
        a, b, c = map(_flatten, (fit.mixture, first.mixture, second))
        step, bend = b - a, c - 2 * b + a
        length = np.sqrt((step**2).sum() / ((bend**2).sum() + 1e-300))
        length = min(max(length, 1), limit)
        leap = expect(points, _unflatten(a + 2 * length * step + length**2 * bend))
        leap = expect(points, maximise(points, leap.shares))
        if leap.score >= first.score:
            limit = max(limit, 2 * length)
        else:
            leap, limit = expect(points, second), max(length / 4, 2)
        fit, gain = leap, leap.score - fit.score
        if abs(gain) < _LEAST_GAIN * len(points.x) * points.noise.mean():
            break
    return fit


def _flatten(mixture: Mixture) -> Array:
    """Coordinates (m, d + 2, d) in which every point is a valid mixture."""
    weights, means, covariances = mixture
    flat = np.zeros((len(weights), means.shape[1] + 2, means.shape[1]))
    flat[:, 0, 0], flat[:, 1] = np.log(weights), means
    flat[:, 2:] = np.linalg.cholesky(covariances)
    return flat


def _unflatten(flat: Array) -> Mixture:
    weights = np.exp(np.maximum(flat[:, 0, 0] - flat[:, 0, 0].max(), _LEAST_LOG_SHARE))
    roots = flat[:, 2:]
    covariances = roots @ roots.swapaxes(1, 2) + _ROUND_OFF * np.eye(flat.shape[2])
    return Mixture(weights / weights.sum(), flat[:, 1], covariances)


def grow(points: Points, fit: EmState) -> EmState:
    """Add a mode by the first promising split that pays, or else by the best."""
    splits = [
        (evidence, j, part)
        for j in range(len(fit.shares))
        for evidence, part in _splits(points, fit, j)
    ]
    splits.sort(key=lambda split: -split[0])
    trials = []
    for _, j, part in splits[:_SPLITS_TRIED]:
        moved = fit.shares[j] * np.where(part, 0.98, 0.02 * part.mean() + 1e-9)
        shares = np.vstack([fit.shares, moved])
        shares[j] -= moved
        trials.append(converge(points, maximise(points, shares), _SPLIT_CYCLES))
        if trials[-1].score > fit.score:
            break
    return max(trials, key=lambda trial: trial.score)


def _splits(points: Points, fit: EmState, j: int) -> Iterator[tuple[float, Array]]:
    """Ways to cut mode j's points in two, each with its Jarque-Bera evidence."""
    d = len(points.x)
    mass = fit.shares[j] * points.counts
    size, share = mass.sum() ** 2 / (mass @ points.noise), mass / mass.sum()
    values, vectors = np.linalg.eigh(fit.mixture.covariances[j])
    u = (vectors / np.sqrt(values)) @ vectors.T
    u = u @ (points.x - fit.mixture.means[j, :, None])
    if d > 1:
        radii = (u * u).sum(axis=0)
        excess = share @ (radii * (radii - 2 * (d + 2))) + d * (d + 2)
        evidence = size * max(excess, 0) ** 2 / (8 * d * (d + 2))
        yield evidence, radii > d + np.sqrt(2 * d)
        # Beside the sensors' own axes, look along those of extreme kurtosis.
        axes = np.linalg.eigh((u * (share * radii)) @ u.T)[1]
        u = np.vstack([u, axes[:, [0, -1]].T @ u])
    squares = u * u
    skew, excess = (u * (squares - 3)) @ share, (squares * (squares - 6)) @ share + 3
    k = np.argmax(np.abs(skew))
    yield size * skew[k] ** 2 / 6, u[k] * np.sign(skew[k]) > 1
    k = np.argmax(np.abs(excess))
    yield size * excess[k] ** 2 / 24, squares[k] > 3 if excess[k] > 0 else u[k] > 0
