"""A flat Gaussian mixture as three plain arrays, and its algebra."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from .._core.base import Array
from .._core.linalg import log_sum_exp, square_root, symmetric, whitening

# A point this close to a subspace, in standard deviations, lies on it.
_ON_SUBSPACE = 1e-6
_ON_FLAT_MODE = 1e-9  # the same for one mode's support, where the density is infinite
_ROUND_OFF = 1e-14  # relative; some tens of units in the last place
_BLOCK_FLOATS = 2**16  # to work on at a time, so that they stay in the cache
_FEW_MODES = 16  # up to which a pass for each mode beats a look-up for each sample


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
        """Distribution of the independent sum; own modes vary fastest."""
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
        """Draw modes."""
        if len(self.weights) == 1:
            return np.zeros(size, np.uint8)
        edges, uniform = np.cumsum(self.weights)[:-1], rng.random(size)
        if len(self.weights) > _FEW_MODES:
            return np.searchsorted(edges, uniform, side="right")
        return (uniform >= edges[:, None]).sum(axis=0, dtype=np.uint8)

    def place(self, modes: Array, normal: Array, roots: Array) -> Array:
        """Turn standard normal draws into draws of these modes, given their roots."""
        m, d = self.means.shape
        if m == 1:
            return normal @ roots[0].T + self.means[0]
        if d == 1:
            return normal * roots[:, 0].take(modes, 0) + self.means.take(modes, 0)
        if m > _FEW_MODES * d:
            return np.einsum("nab,nb->na", roots[modes], normal) + self.means[modes]
        usual = np.argmax(self.weights)
        samples = normal @ roots[usual].T
        for j in np.flatnonzero(np.arange(m) != usual):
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
