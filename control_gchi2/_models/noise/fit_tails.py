"""Bring a fitted mixture's radial tail into line with the samples'.

A threshold depends only on the far tail, which likelihood barely weighs: it lets
mass leak past a bound, and cuts heavy tails short when modes are few.
"""

from __future__ import annotations

import numpy as np
from scipy import linalg, optimize, special
from scipy.stats import qmc

from ..._core.base import Array
from ..._core.linalg import deviations
from ..._probability.mixture import Mixture

# The residual's other terms blur a tail by about this many standard deviations.
_BLUR = 0.05
_LEVELS = (1e-2, 1e-3, 1e-4, 1e-5)  # the usual false-alarm rates
_LEAST_BEYOND = 3  # samples past a radius, for its tail to be compared
# A tail within this many standard errors of the samples' is left alone.
_SLACK = 0.5
# Ridge on the steps, so that the better-observed tails count for more.
_DAMPING = 0.003
_LARGEST_STEP = 0.4  # in log weight, deviations or log variance; about linear so far
_MAX_STEPS = 40  # lets a weight move by e^16
_CLOSE_ENOUGH = 0.2  # standard errors beyond `_SLACK`, over all levels
# A gap is beyond doubt at this many standard errors, each at most this large.
_CERTAIN_GAP, _CERTAIN_ERROR = 3, 0.3
# The quantiser's floor over a mode's variance may grow by this factor, or up to this.
_SHARPENING, _SHARPEST = 1.2, 2
_NORMAL_POINTS = 2**13  # Sobol points for each mode's tail


def inverse_root(cov: Array) -> Array:
    """The symmetric whitening, which stays closest to the sensors' own axes."""
    values, vectors = np.linalg.eigh(cov)
    return (vectors / np.sqrt(values)) @ vectors.T


def standardise(mixture: Mixture) -> Mixture:
    """Give a mixture zero mean and unit covariance."""
    mean, cov = mixture.moments()
    return mixture.shift(-mean).transform(inverse_root(cov))


def calibrate_tails(
    mixture: Mixture, x: Array, floor: Array, rng: np.random.Generator
) -> tuple[Mixture, float]:
    """Move a standardised mixture as little as gives it the tails of whitened `x`.

    Tails are compared at a few radii, each softened a little. The steps are
    Gauss-Newton, least in the Fisher metric: there are fewer tails than parameters,
    and a least-squares solver would not keep to the nearest solution. Also returns
    the samples' tail over the mixture's, where they still differ beyond doubt, or
    else 1.
    """

    def sharpness(mixture: Mixture) -> Array:
        """The quantiser's `floor` over each mode's variance, where that is largest."""
        ratios = np.linalg.eigvals(np.linalg.inv(mixture.covariances) @ floor)
        return ratios.real.max(axis=1)

    sharpest = np.maximum(_SHARPENING * sharpness(mixture), _SHARPEST)
    blur = max(_BLUR, deviations(floor).max())
    limits, levels, errors = _observe(np.linalg.norm(x, axis=1), blur)
    d = x.shape[1]
    normal, masses = _normal_points(d, rng)
    metric = np.full((d + 1, d + 1), 0.5)  # Fisher's, on a mode's block of slopes
    metric[0, 0] = 1
    best, least, ratio = mixture, np.inf, 1.0
    for _ in range(_MAX_STEPS if len(mixture.weights) > 1 else 1):
        weights, means, covariances = mixture
        roots = np.linalg.cholesky(covariances)
        slopes = _tail_sums(means, roots, limits, blur, normal, masses)
        tails = slopes[:, :, 0, 0] @ weights + 1e-3 * levels  # never zero
        gaps = np.log(levels / tails)
        gaps -= gaps.clip(-_SLACK * errors, _SLACK * errors)
        if (misfit := float(np.linalg.norm(gaps / errors))) < least:
            best, least = mixture, misfit
            certain = (np.abs(gaps) > _CERTAIN_GAP * errors) & (errors < _CERTAIN_ERROR)
            ratio = np.exp(max(gaps * certain, key=abs))
        if misfit < _CLOSE_ENOUGH:
            break

        # Further rows hold the mean and the total variance where they are.
        slopes = np.concatenate(
            [slopes / tails[:, None, None, None], _moment_sums(means, roots)]
        )
        slopes[:, :, 0, 0] -= (slopes[:, :, 0, 0] @ weights)[:, None]
        gram = np.einsum("kjab,ljab,j,ab->kl", slopes, slopes, weights, metric)
        gram += np.diag(np.pad(_DAMPING * len(x) * errors**2, (0, d + 1)))
        step = np.tensordot(np.linalg.solve(gram, np.pad(gaps, (0, d + 1))), slopes, 1)
        step *= _LARGEST_STEP / max(np.abs(step).max(), _LARGEST_STEP)
        mixture = standardise(
            Mixture(
                special.softmax(np.log(weights) + step[:, 0, 0]),
                means + (roots @ step[:, 1:, :1])[:, :, 0],
                roots @ linalg.expm(step[:, 1:, 1:]) @ roots.swapaxes(1, 2),
            )
        )
        if (sharpness(mixture) > sharpest).any():
            break
    return best, ratio


def _tail_sums(
    means: Array, roots: Array, limits: Array, blur: float, normal: Array, masses: Array
) -> Array:
    """For h the indicator of each tail, and each mode x = mean + root u, a block.

    It is E h [[1, u'], [u, u u' - I]]: the slope of E h in the mode's log weight,
    mean and log covariance, in the Fisher metric.
    """
    m, d = means.shape
    sums = np.empty((len(limits), m, d + 1, d + 1))
    for j in range(m):
        radii = np.linalg.norm(normal[:, 1:] @ roots[j].T + means[j], axis=1)
        for k, limit in enumerate(limits):
            far = radii > limit - 6 * blur
            beyond = masses[far] * special.ndtr((radii[far] - limit) / blur)
            sums[k, j] = (normal[far].T * beyond) @ normal[far]
    sums[:, :, 1:, 1:] -= sums[:, :, :1, :1] * np.eye(d)
    return sums


def _moment_sums(means: Array, roots: Array) -> Array:
    """The same blocks for h = x[0], ..., x[d - 1] and x'x."""
    m, d = means.shape
    sums = np.zeros((d + 1, m, d + 1, d + 1))
    sums[:d, :, 0, 0], sums[:d, :, 0, 1:] = means.T, roots.swapaxes(0, 1)
    sums[d, :, 0, 0] = (means**2).sum(axis=1) + (roots**2).sum(axis=(1, 2))
    sums[d, :, 0, 1:] = 2 * np.einsum("ja,jab->jb", means, roots)
    sums[d, :, 1:, 1:] = 2 * roots.swapaxes(1, 2) @ roots
    sums[:, :, 1:, 0] = sums[:, :, 0, 1:]
    return sums


def _observe(radii: Array, blur: float) -> tuple[Array, Array, Array]:
    """Radii, the share of samples beyond each, and its relative standard error."""
    n = len(radii)
    levels = np.unique(np.maximum(_LEVELS, min(_LEAST_BEYOND / n, 0.25)))
    radii = radii[radii > np.quantile(radii, 1 - 2 * levels[-1]) - 8 * blur]

    def excess(limit: float, level: float) -> float:
        return special.ndtr((radii - limit) / blur).sum() / n - level

    bracket = -9 * blur, radii.max() + 9 * blur
    limits = np.array([optimize.brentq(excess, *bracket, (level,)) for level in levels])
    squares = (special.ndtr((radii - limits[:, None]) / blur) ** 2).sum(axis=1)
    return limits, levels, np.sqrt(squares) / (n * levels)


def _normal_points(d: int, rng: np.random.Generator) -> tuple[Array, Array]:
    """Points [1, u] and masses that integrate over a normal u, far out too."""
    u = special.ndtri(qmc.Sobol(d, rng=rng).random(_NORMAL_POINTS).clip(1e-12))
    stretch = 1 + 2.5 / np.sqrt(d)
    masses = special.softmax((1 - stretch) / 2 * (u * u).sum(axis=1))
    return np.column_stack([np.ones(len(u)), np.sqrt(stretch) * u]), masses
