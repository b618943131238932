"""A Gaussian mixture as three plain arrays: its algebra, and merging its modes.

    p(x) = Σ w_j N(x; μ_j, K_j)

A sum of independent mixtures has the product of their numbers of modes, so modes must
be merged. Every merge keeps the overall mean and covariance.
"""

from __future__ import annotations

from collections.abc import Callable, Iterable
from typing import NamedTuple

import numpy as np
from scipy.spatial import KDTree

from .._common import checks
from .._common.base import Array
from .._common.progress import counted
from .linalg import log_sum_exp, square_root, symmetric, whitening

_ON_SUBSPACE = 1e-6  # a point this many deviations from a subspace lies on it
_ON_FLAT_MODE = 1e-9  # likewise for a singular mode's support, of infinite density
_ROUND_OFF = 1e-14  # relative; some tens of units in the last place
# Floats to work on at a time, so that they stay in the cache: in densities, in merges.
_BLOCK_FLOATS, _MERGE_BLOCK_FLOATS = 2**16, 2**15
_FEW_MODES = 16  # up to this many, a pass for each mode beats a look-up for each sample

# Default distances in whitened units: those of Hashemi and Ruths' example.
_D_MU, _D_K = 0.017, 0.005
_DEFAULT_MODES = 1000  # caps what the default distances leave
_EXPLICIT_MODES = 200_000  # merging by distance visits each in a Python loop
_NEIGHBOURS = 12  # candidate partners of each mode, in place of all pairs
_SMALL_PART = 64  # modes; a larger part is reduced before it multiplies the sum's
_PRODUCTS = 100_000  # modes that a long sum forms and merges, in under two seconds
_LARGE_PARTS = 50  # the largest parts are those that hold this many modes between them
_FEWEST_MODES = 48  # the sum of the other, small parts keeps at least this many
_TAIL_POWER = 0.2  # on the weights in that sum, since its rare modes set far tails
_BOX = 1.001  # half the side of a box that holds a unit ball, round-off included
_POINT_VARIANCE = 1e-6  # whitened; gives point masses a finite log determinant
_LOG_VARIANCE_SCALE = 0.7  # about 1 / sqrt(2), as in the Fisher metric of a Gaussian


class Mixture(NamedTuple):
    """Weights (m), means (m, d) and covariances (m, d, d), taken as valid."""

    weights: Array
    means: Array
    covariances: Array

    @classmethod
    def gaussian(cls, mean: Array, cov: Array) -> Mixture:
        """The mixture with one mode."""
        return cls(np.ones(1), mean[None], cov[None])

    def moments(self) -> tuple[Array, Array]:
        """Overall mean and covariance."""
        weights, means, covariances = self
        # Measured from one mode, so that a constant signal has no variance at all.
        mean = means[0] + weights @ (means - means[0])
        spread = means - mean
        within = np.einsum("j,jab->ab", weights, covariances)
        return mean, symmetric(within + (spread.T * weights) @ spread)

    def transform(self, matrix: Array) -> Mixture:
        """Distribution of ``matrix @ x``."""
        covariances = symmetric(matrix @ self.covariances @ matrix.T)
        return Mixture(self.weights, self.means @ matrix.T, covariances)

    def shift(self, offset: Array) -> Mixture:
        """Distribution of ``x + offset``."""
        return self._replace(means=self.means + offset)

    def convolve(self, other: Mixture) -> Mixture:
        """Distribution of the independent sum; the modes of `self` vary fastest."""
        size, d = len(self.weights) * len(other.weights), self.means.shape[1]
        return Mixture(
            np.outer(other.weights, self.weights).ravel(),
            (other.means[:, None] + self.means).reshape(size, d),
            (other.covariances[:, None] + self.covariances).reshape(size, d, d),
        )

    def sample(self, size: int, rng: np.random.Generator) -> Array:
        """Draw (size, d) samples."""
        normal = rng.standard_normal((size, self.means.shape[1]))
        return self.place(self.pick(size, rng), normal, square_root(self.covariances))

    def pick(self, size: int, rng: np.random.Generator) -> Array:
        """Draw `size` indices of modes, with the weights as probabilities."""
        if len(self.weights) == 1:
            return np.zeros(size, np.uint8)
        edges, uniform = np.cumsum(self.weights)[:-1], rng.random(size)
        if len(self.weights) > _FEW_MODES:
            return np.searchsorted(edges, uniform, side="right")
        return (uniform >= edges[:, None]).sum(axis=0, dtype=np.uint8)

    def place(self, modes: Array, normal: Array, roots: Array) -> Array:
        """Samples μ_j + roots[j] u, for (n) mode indices j and (n, d) normals u."""
        m, d = self.means.shape
        if m == 1:
            return normal @ roots[0].T + self.means[0]
        if d == 1:
            return normal * roots[:, 0].take(modes, 0) + self.means.take(modes, 0)
        if m > _FEW_MODES * d:
            return np.einsum("nab,nb->na", roots[modes], normal) + self.means[modes]
        heaviest = np.argmax(self.weights)
        samples = normal @ roots[heaviest].T
        for j in np.flatnonzero(np.arange(m) != heaviest):
            rows = np.flatnonzero(modes == j)
            samples[rows] = normal.take(rows, 0) @ roots[j].T
        samples += self.means.take(modes, 0)
        return samples

    def logpdf(self, points: Array) -> Array:
        """Log density at (n, d) points, on the subspace that the mixture spans."""
        mean, cov = self.moments()
        white = whitening(cov)
        centred = points - mean
        slack = _ON_SUBSPACE + _ROUND_OFF * np.abs(points) @ np.abs(white.null.T)
        off = (np.abs(centred @ white.null.T) > slack).any(axis=1)
        standard = self.shift(-mean).transform(white.matrix)
        values = standard.standard_logpdf(centred @ white.matrix.T)
        return np.where(off, -np.inf, values - white.log_volume)

    def standard_logpdf(self, points: Array) -> Array:
        """Log density of a mixture whose overall covariance is the identity."""
        m, d = self.means.shape
        if d == 0:
            return np.full(len(points), np.inf)
        variances, vectors = np.linalg.eigh(self.covariances)
        # A flat mode has an infinite density on its support and none elsewhere.
        flat = variances <= _ROUND_OFF * variances[:, -1:] + _ROUND_OFF**2
        widths = np.sqrt(np.where(flat, 1, variances))
        inverse = vectors.swapaxes(1, 2) / widths[:, :, None]
        centres = inverse @ self.means[:, :, None]
        with np.errstate(divide="ignore"):
            heights = np.log(self.weights) - np.log(widths).sum(axis=1)
        singular = flat.any(axis=1) & (self.weights > 0)

        values = np.empty(len(points))
        block_size = max(1, _BLOCK_FLOATS // (m * d))
        for start in range(0, len(points), block_size):
            chunk = points[start : start + block_size].T
            x = (inverse.reshape(m * d, d) @ chunk).reshape(m, d, -1) - centres
            logs = heights[:, None] - np.einsum("jan,jan->jn", x, x) / 2
            logs[singular] = -np.inf
            with np.errstate(divide="ignore"):
                total = log_sum_exp(logs)
            if singular.any():
                away = np.abs(x[singular]) * flat[singular, :, None]
                total[(away.max(axis=1) < _ON_FLAT_MODE).any(axis=0)] = np.inf
            values[start : start + block_size] = total
        return values - d / 2 * np.log(2 * np.pi)


# Merging modes


def reducer(
    cov: Array, n_modes: int | None, d_mu: float | None, d_K: float | None
) -> Callable[[Mixture], Mixture]:
    """Check the user's options; return the function that merges modes by them.

    `cov` is the covariance of the whole sum, which sets the scale of distances.
    """
    white = whitening(cov).matrix
    if d_mu is None and d_K is None:
        if n_modes is not None:
            size = checks.integer(n_modes, "n_modes")
            return lambda mixture: merge_to(mixture, size, white)

        def by_default(mixture: Mixture) -> Mixture:
            labels = _close_groups(mixture.transform(white), _D_MU, _D_K)
            return merge_to(_merge(mixture, labels), _DEFAULT_MODES, white)

        return by_default
    if n_modes is not None:
        raise ValueError("pass either n_modes or the distances d_mu and d_K, not both")
    spread = float(np.trace(cov))
    near_mean = _distance(d_mu, "d_mu", _D_MU * spread**0.5)
    near_cov = _distance(d_K, "d_K", _D_K * spread)

    def by_distance(mixture: Mixture) -> Mixture:
        size, fix = len(mixture.weights), "raise d_mu and d_K, or pass n_modes"
        checks.within_limit(size, _EXPLICIT_MODES, "mode", "the mixture", fix)
        return _merge(mixture, _close_groups(mixture, near_mean, near_cov))

    return by_distance


def _distance(value: float | None, name: str, default: float) -> float:
    distance = default if value is None else checks.scalar(value, name)
    if distance < 0:
        raise ValueError(f"{name} is {distance:g}; a distance cannot be negative")
    return distance


def reduced_sum(
    parts: Iterable[Mixture], reduce: Callable[[Mixture], Mixture]
) -> Mixture:
    """Sum independent mixtures, reducing after each so that it never grows large."""
    first, *others = parts
    total = reduce(first)
    for part in counted(others, "terms"):
        small = len(part.weights) <= _SMALL_PART
        total = reduce(total.convolve(part if small else reduce(part)))
    return total


def smallest_first(
    parts: list[Mixture], cov: Array, n_modes: int | None
) -> list[Mixture]:
    """The same sum in fewer parts, given a Gaussian and then parts of falling size.

    Only the largest parts need the full number of modes. The many others are summed
    with fewer, from the smallest up, while little of the variance is at stake.
    """
    gaussian, *terms = parts
    sizes = np.cumsum([len(part.weights) for part in terms])
    if not terms or sizes[-1] * (n_modes or _DEFAULT_MODES) <= _PRODUCTS:
        return parts
    few = max(_PRODUCTS // int(sizes[-1]) // len(cov), _FEWEST_MODES)
    if n_modes is not None and n_modes <= 2 * few:
        return parts
    large, white = np.searchsorted(sizes, _LARGE_PARTS) + 1, whitening(cov).matrix
    small = [gaussian, *reversed(terms[large:])]
    summed = reduced_sum(small, lambda m: merge_to(m, few, white, _TAIL_POWER))
    return [summed, *reversed(terms[:large])]


def _merge(mixture: Mixture, labels: Array) -> Mixture:
    """Replace the modes that share a label by one with their first two moments."""
    weights, means, covariances = mixture
    _, first, labels = np.unique(labels, return_index=True, return_inverse=True)

    def add(values: Array) -> Array:
        sums = np.zeros((len(first), *values.shape[1:]))
        np.add.at(sums, labels, values)
        return sums

    weights = np.maximum(weights, 1e-300)
    total = add(weights)
    share = weights / total[labels]
    centres = means[first] + add(share[:, None] * (means - means[first][labels]))
    spread = means - centres[labels]
    second = covariances + spread[:, :, None] * spread[:, None, :]
    return Mixture(total, centres, add(share[:, None, None] * second))


def _close_groups(mixture: Mixture, d_mu: float, d_K: float) -> Array:
    """Label groups by Hashemi and Ruths' rule: heavy modes absorb their neighbours.

    Neighbours have |μ_i - μ_j| ≤ d_mu and, in the Frobenius norm, |K_i - K_j| ≤ d_K.
    """
    weights, means, covariances = mixture
    labels = np.full(len(weights), -1)
    if not means.shape[1]:
        return labels
    flat = covariances.reshape(len(weights), -1)
    # Heavy tails give modes of one mean, so the tree must hold the variances too.
    variances = np.einsum("jaa->ja", covariances)
    boxed = np.hstack([_in_units(means, d_mu), _in_units(variances, d_K)])
    tree = KDTree(boxed, balanced_tree=False)
    second = tree.query(boxed, [2], p=np.inf, distance_upper_bound=_BOX)[0]
    alone = np.isinf(second[:, 0])
    labels[alone] = np.flatnonzero(alone)
    for j in np.argsort(-weights, kind="stable").tolist():
        if labels[j] < 0:
            near = np.array(tree.query_ball_point(boxed[j], _BOX, p=np.inf))
            near = near[labels[near] < 0]
            if len(near) > 1:
                near = near[((means[near] - means[j]) ** 2).sum(axis=1) <= d_mu**2]
                near = near[((flat[near] - flat[j]) ** 2).sum(axis=1) <= d_K**2]
            labels[near] = j
    return labels


def _in_units(values: Array, distance: float) -> Array:
    """Values divided by a distance, which is kept well above their round-off."""
    return values / max(distance, 1e-12 * np.abs(values).max(), 1e-300)


def merge_to(
    mixture: Mixture, n_modes: int, white: Array, power: float = 0.5
) -> Mixture:
    """Merge the cheapest pairs, many a round, to `n_modes`; `white` whitens x."""
    if n_modes == 1 or not len(white):
        return _merge(mixture, np.zeros(len(mixture.weights), int))
    while (size := len(mixture.weights)) > n_modes:
        partner, cost = _cheapest_partners(mixture.transform(white), power)
        # Only the cheapest few, so that no costly merge overtakes a later cheap one.
        wanted = min(-(-(size - n_modes) * 2 // 3), max(1, size // 4))
        labels, free = np.arange(size), [True] * size
        order = np.argsort(cost)[: 2 * wanted]
        for i, j in zip(order.tolist(), partner[order].tolist(), strict=True):
            if free[i] and free[j]:
                free[i] = free[j] = False
                labels[j] = i
                if not (wanted := wanted - 1):
                    break
        mixture = _merge(mixture, labels)
    return mixture


def _cheapest_partners(mixture: Mixture, power: float) -> tuple[Array, Array]:
    """Each mode's cheapest neighbour to merge with, and the cost (Runnalls 2007).

        cost = (w_i + w_j) log det K_ij - w_i log det K_i - w_j log det K_j

    bounds twice the divergence that merging into K_ij adds. Here w is a weight to a
    `power` below one, or else the rare modes that set a threshold would merge for free.
    """
    size, d = mixture.means.shape
    weights, means = np.maximum(mixture.weights, 1e-300) ** power, mixture.means
    covariances = mixture.covariances + _POINT_VARIANCE * np.eye(d)
    log_dets = _log_dets(covariances)
    variances = np.einsum("jaa->ja", covariances)
    width = np.sqrt(np.median(variances))
    features = np.hstack([means / width, np.log(variances) * _LOG_VARIANCE_SCALE])
    if d > 1:
        upper = np.triu_indices(d, 1)
        scale = np.sqrt(variances[:, upper[0]] * variances[:, upper[1]])
        features = np.hstack([features, covariances[:, *upper] / scale])
    near = KDTree(features).query(features, min(size, _NEIGHBOURS + 1), eps=0.5)[1]

    costs = np.empty(near.shape)
    at_once = max(1, _MERGE_BLOCK_FLOATS // covariances.size)
    for start in range(0, near.shape[1], at_once):
        j = near.T[start : start + at_once]
        total = weights + weights[j]
        a, gap = (weights / total)[..., None, None], means - means.take(j, 0)
        merged = a * covariances + (1 - a) * (
            covariances.take(j, 0) + a * gap[..., None] * gap[..., None, :]
        )
        added = total * _log_dets(merged) - weights * log_dets
        costs.T[start : start + at_once] = added - weights[j] * log_dets[j]
    rows = np.arange(size)
    costs[near == rows[:, None]] = np.inf
    best = costs.argmin(axis=1)
    return near[rows, best], costs[rows, best]


def _log_dets(covariances: Array) -> Array:
    """Log determinants; LAPACK is slow on the smallest matrices."""
    if covariances.shape[-1] > 2:
        return np.linalg.slogdet(covariances)[1]
    dets = covariances[..., 0, 0]
    if covariances.shape[-1] == 2:
        dets = dets * covariances[..., 1, 1] - covariances[..., 0, 1] ** 2
    return np.log(np.maximum(dets, _POINT_VARIANCE**2))
