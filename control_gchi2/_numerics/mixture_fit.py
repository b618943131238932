"""Fit a Gaussian mixture to samples, with its tails right.

    maximise  Σ_n log Σ_j w_j N(x_n; μ_j, K_j) - penalty * parameters
    then match  P(|x| > r)  to the share of the whitened samples beyond r

The first stage is EM on weighted, whitened points, and grows the mixture by splitting
modes. scikit-learn's EM gives only the start: it takes no weights and no floor on a
mode's width, and stops long before the tails have settled.

The second stage mends the far tail, which alone sets a threshold. Likelihood barely
weighs it, so mass leaks past a bound, and heavy tails are cut short if modes are few.
"""

from __future__ import annotations

from collections.abc import Iterator
from functools import cache
from typing import NamedTuple

import numpy as np
from scipy import linalg, optimize, special
from scipy.stats import qmc

from .._common.base import Array, count, temporary_filters, warn
from .._common.progress import tick
from .linalg import deviations, log_sum_exp, symmetric, whitening
from .mixture import Mixture

_MAX_MODES = 20  # unless the user asks for more; bounds the time of the search
# Modes this many quantiser steps wide gain nothing by sitting on the levels.
_LEVEL_WIDTH = 0.75
_FEW_LEVELS = 0.55  # a deviation, in steps, below which the levels set a threshold
_FINEST_STEP = 1e-3  # in standard deviations; a finer quantiser is ignored
# Points that stand for the samples: in the start, in the search for one signal and
# for several, and in the last steps. Each bounds the time of its stage.
_START_POINTS, _SCALAR_POINTS, _VECTOR_POINTS = 2000, 1500, 10_000
_FINAL_POINTS = 100_000
# Cycles of EM: to rank the start, to settle the best fit, and on the final points.
_START_CYCLES, _SETTLE_CYCLES, _FINAL_CYCLES = 12, 30, 2
_START_STEPS = 30  # iterations of scikit-learn's EM
_LEAST_SAMPLES = 0.75  # a mode that holds less is dropped: it has not even one sample
_POOR_TAIL = 3  # factor between the samples' tail and the fit's that earns a warning

# Log-likelihood penalty on a parameter. Akaike's 1 splits Gaussian data, and
# Schwarz's log(n) / 2 turns away the rare modes that make the tails.
_PENALTY = 2.0
_SPLITS_TRIED = 3  # the most promising ones, since each costs a run of EM
_SPLIT_CYCLES = 12  # enough to tell whether a split pays
_LEAST_LOG_SHARE = -80  # keeps clear of subnormal numbers, which are slow
_LEAST_GAIN = 0.02  # log-likelihood per dimension and cycle; far below `_PENALTY`
_FIRST_LEAP = 4.0  # longest extrapolation until one succeeds, in EM steps
_ROUND_OFF = 1e-12  # variance that cancellation can cost a whitened mode

# The residual's other terms blur a tail by about this many standard deviations.
_BLUR = 0.05
_LEVELS = (1e-2, 1e-3, 1e-4, 1e-5)  # the usual false-alarm rates
_LEAST_BEYOND = 3  # samples past a radius, for its tail to be compared
_SLACK = 0.5  # a tail within this many standard errors of the samples' is left alone
_DAMPING = 0.003  # ridge on the steps, so that better-observed tails count for more
_LARGEST_STEP = 0.4  # in log weight, deviations or log variance; about linear so far
_MAX_STEPS = 40  # lets a weight move by e^16
_CLOSE_ENOUGH = 0.2  # misfit to stop at: standard errors past `_SLACK`, over all levels
# A gap is beyond doubt at this many standard errors, each at most this large.
_CERTAIN_GAP, _CERTAIN_ERROR = 3, 0.3
# The quantiser's floor over a mode's variance may grow by this factor, or up to this.
_SHARPENING, _SHARPEST = 1.2, 2
_NORMAL_POINTS = 2**13  # Sobol points for each mode's tail


def fit_mixture(
    samples: Array, n_modes: int | None, rng: np.random.Generator
) -> Mixture:
    """Fit finite (n, d) samples; the result has their mean and covariance."""
    # Measured from one sample, so that a constant column has no variance at all.
    centred = samples - samples[0]
    offset = centred.mean(axis=0)
    centred -= offset
    mean, cov = samples[0] + offset, centred.T @ centred / len(samples)
    columns: list[int] = []  # those of which all the others are linear functions
    for i in range(len(cov)):
        if not len(whitening(cov[np.ix_([*columns, i], [*columns, i])]).null):
            columns.append(i)
    if n_modes == 1 or (n_modes is None and not columns):
        return Mixture.gaussian(mean, cov)
    if n_modes is not None:
        _check_support(samples, n_modes, len(columns))

    scale = deviations(cov)[columns]
    standard = centred[:, columns] / scale
    whiten = _symmetric_whitening(standard.T @ standard / len(samples))
    x = standard @ whiten
    steps = np.array([_quantiser_step(column) for column in standard.T])
    floor = (whiten * (_LEVEL_WIDTH * steps) ** 2) @ whiten

    mixture = _standardise(_search(x, floor, n_modes, rng))
    mixture, ratio = _match_tails(mixture, x, floor, rng)
    # Regression on the whitened columns restores the dependent ones as well.
    mixture = mixture.transform((cov[:, columns] / scale) @ whiten)
    if n_modes is None:
        _warn_of_tails(ratio, steps, columns)
    if len(mixture.weights) == 1:
        return Mixture.gaussian(mean, cov)
    return mixture.shift(mean)


def _check_support(samples: Array, n_modes: int, rank: int) -> None:
    """Refuse more modes than there are distinct values, or samples to fit them."""
    distinct = len(np.unique(samples[: 100 * n_modes], axis=0))
    if distinct < n_modes:
        distinct = len(np.unique(samples, axis=0))
    most = min(distinct, len(samples) // (rank + 1))
    if n_modes > most:
        if most == distinct:
            cause = f"the samples take only {count(distinct, 'distinct value')}"
        else:
            cause = f"each mode needs {rank + 1} samples and there are {len(samples)}"
        raise ValueError(
            f"n_modes is {n_modes}, but {cause}; pass at most {most}, or leave "
            "n_modes out to have it chosen"
        )


def _warn_of_tails(ratio: float, steps: Array, columns: list[int]) -> None:
    """Warn where a smooth mixture cannot give the samples' tails, or has not."""
    if steps.max() > 1 / _FEW_LEVELS:
        warn(
            f"column {columns[steps.argmax()]} of the samples keeps to two or three "
            "levels, which a smooth fit cannot follow, so the false-alarm rate may be "
            "far off; pass GMMNoise one point mass for each level"
        )
    elif not 1 / _POOR_TAIL < ratio < _POOR_TAIL:
        effect = "often" if ratio > 1 else "seldom"
        warn(
            f"the samples' tail holds {ratio:.2g} times the probability that the fit "
            f"gives it, so a detector will alarm too {effect}; fit more samples, join "
            "fits of single signals with GMMNoise.independent, or give a signal "
            "with few levels one point mass for each"
        )


def _quantiser_step(column: Array) -> float:
    """The usual gap between a standardised column's levels; 0 if it has none.

    A median needs no exact lattice, so levels may have been rounded since.
    """
    levels, counts = np.unique(column.round(6), return_counts=True)
    gaps = np.repeat(np.diff(levels), np.minimum(counts[1:], counts[:-1]))
    step = float(np.median(gaps))
    return step if step > _FINEST_STEP and len(levels) < len(column) else 0.0


def _symmetric_whitening(cov: Array) -> Array:
    """cov^(-1/2), the whitening that stays closest to the sensors' own axes."""
    values, vectors = np.linalg.eigh(cov)
    return (vectors / np.sqrt(values)) @ vectors.T


def _standardise(mixture: Mixture) -> Mixture:
    """Give a mixture zero mean and unit covariance."""
    mean, cov = mixture.moments()
    return mixture.shift(-mean).transform(_symmetric_whitening(cov))


# Maximum likelihood


class _Points(NamedTuple):
    """Whitened points that each stand for one or more samples."""

    x: Array  # (d, n)
    counts: Array  # (n), the samples that each point stands for
    inflation: Array  # (n), how much thinning inflates chance gains in likelihood
    floor: Array  # (d, d), the least covariance of a mode
    products: Array  # (n, pairs), the upper triangle of [1, x] [1, x]'

    @classmethod
    def of(cls, x: Array, counts: Array, inflation: Array, floor: Array) -> _Points:
        """Prepare (n, d) points, so that each half of EM is one matrix product."""
        padded = np.column_stack([np.ones(len(x)), x])
        i, j = _upper_triangle(x.shape[1])
        return cls(x.T.copy(), counts, inflation, floor, padded[:, i] * padded[:, j])


class _EmState(NamedTuple):
    """A mixture, its (m, n) responsibilities for the points, and its score."""

    mixture: Mixture
    shares: Array
    score: float  # log-likelihood less `_PENALTY` for each parameter


def _search(
    x: Array, floor: Array, n_modes: int | None, rng: np.random.Generator
) -> Mixture:
    """Find the clusters, then split modes while the score rises, or to `n_modes`."""
    d = x.shape[1]
    most = n_modes or min(_MAX_MODES, len(x) // (d + 1))
    points = _thin(x, floor, _SCALAR_POINTS if d == 1 else _VECTOR_POINTS)
    fit = _run_em(points, Mixture.gaussian(np.zeros(d), np.eye(d)), 1)
    clusters = _run_em(points, _clusters(x, floor, most, rng), _START_CYCLES)
    best = fit = max(fit, clusters, key=lambda fit: fit.score)
    while len(fit.shares) < most:
        fit = _grow(points, fit)
        tick("modes tried")
        if n_modes or fit.score > best.score:
            best = fit
        elif len(fit.shares) > len(best.shares) + 1:  # some splits only pay in pairs
            break
    mixture = _run_em(points, best.mixture, _SETTLE_CYCLES).mixture

    points = _thin(x, floor, _FINAL_POINTS)
    shares = _run_em(points, mixture, _FINAL_CYCLES).shares
    if n_modes is None:
        shares = shares[shares @ points.counts > _LEAST_SAMPLES]
    return _m_step(points, shares, final=True)


def _clusters(x: Array, floor: Array, most: int, rng: np.random.Generator) -> Mixture:
    """Start from plain EM, with the number of modes that BIC prefers."""
    x = x[rng.choice(len(x), min(len(x), _START_POINTS), replace=False)]
    # Dither keeps the modes off a quantiser's levels.
    x = x + rng.multivariate_normal(np.zeros(len(floor)), floor, len(x), method="eigh")
    seed = int(rng.integers(2**32))
    best, least = None, np.inf
    # scikit-learn's checks swap the process's warning filters, so two threads must not
    # be in it at once. It is imported here, since that takes a third of a second.
    with temporary_filters() as ignore:
        from sklearn.exceptions import ConvergenceWarning
        from sklearn.mixture import GaussianMixture

        ignore(category=ConvergenceWarning)  # a start need not converge
        for m in range(1, most + 1):
            model = GaussianMixture(m, max_iter=_START_STEPS, random_state=seed).fit(x)
            if (bic := model.bic(x)) < least or best is None:
                best, least = model, bic
            elif m > best.n_components + 1:
                break
    assert best is not None
    return Mixture(best.weights_, best.means_, best.covariances_)


def _thin(x: Array, floor: Array, size: int) -> _Points:
    """Represent the samples by about `size` weighted points, densest in the tails."""
    n, d = x.shape
    if n <= size:
        return _Points.of(x, np.ones(n), np.ones(n), floor)
    key = x[:, 0] if d == 1 else -np.einsum("na,na->n", x, x)
    order = np.argsort(key)
    # Quantised samples repeat, and then counting them loses nothing.
    starts = np.flatnonzero(np.diff(x[order], axis=0, prepend=np.inf).any(axis=1))
    if len(starts) <= size:
        counts = np.diff(starts, append=n)
        return _Points.of(x[order[starts]], counts, np.ones(len(starts)), floor)
    t = np.linspace(0, 1, size + 1)
    # One signal has a tail at each end of the order; several have theirs first.
    levels = t * t * (3 - 2 * t) if d == 1 else t * t
    edges = np.unique(np.rint(n * levels).astype(int))
    counts = np.diff(edges)
    middles = order[edges[:-1] + counts // 2]
    # Quantiles of one signal lose next to nothing; otherwise this is a subsample.
    inflation = np.ones(len(counts)) if d == 1 else counts
    return _Points.of(x[middles], counts, inflation, floor)


def _e_step(points: _Points, mixture: Mixture) -> _EmState:
    """The E step: the responsibilities, and the penalised log-likelihood."""
    weights, means, covariances = mixture
    m, d = means.shape
    # Each mode's log w N(x), less a constant, is a quadratic form in [1, x].
    precisions = np.linalg.inv(covariances)
    linear = np.einsum("jab,jb->ja", precisions, means)
    form = np.empty((m, d + 1, d + 1))
    form[:, 0, 0] = np.linalg.slogdet(covariances)[1] + (linear * means).sum(axis=1)
    form[:, 0, 0] -= 2 * np.log(weights)
    form[:, 0, 1:], form[:, 1:, 1:] = -linear, precisions
    i, j = _upper_triangle(d)
    shares = (form[:, i, j] * np.where(i == j, -0.5, -1)) @ points.products.T
    likelihoods = log_sum_exp(shares, normalise=True, floor=_LEAST_LOG_SHARE)
    sizes = shares.sum(axis=1)
    parameters = 2 + d + (d * (d + 1) / 2 - 1) * _shape_trust(sizes, d)
    penalty = _PENALTY * parameters @ (shares @ points.inflation / sizes)
    return _EmState(mixture, shares, points.counts @ likelihoods - penalty)


def _m_step(points: _Points, shares: Array, *, final: bool = False) -> Mixture:
    """The M step, with covariances that few points cannot make degenerate.

    Floors on the widths only steer the search, so the `final` step lowers them.
    """
    m, d = len(shares), len(points.x)
    i, j = _upper_triangle(d)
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
        trust = _shape_trust(sizes, d)
        covariances = trust * covariances + (1 - trust) * scales[:, None, None] * pooled
    if points.floor.any() and not final:
        roots = np.linalg.cholesky(covariances)
        inverse = np.linalg.inv(roots)
        ratios, axes = np.linalg.eigh(inverse @ points.floor @ inverse.swapaxes(1, 2))
        roots = roots @ axes * np.sqrt(np.maximum(ratios, 1))[:, None]
        covariances = roots @ roots.swapaxes(1, 2)
    return Mixture(weights, means, symmetric(covariances))


@cache
def _upper_triangle(d: int) -> tuple[Array, ...]:
    """Indices of the upper triangle of [1, x] [1, x]', for x in d dimensions."""
    return np.triu_indices(d + 1)


def _shape_trust(sizes: Array, d: int) -> Array:
    """Weight, 0 to 1, of a mode's own covariance shape against the pooled shape."""
    return sizes**2 / (sizes**2 + (3 * d) ** 2)


def _run_em(points: _Points, mixture: Mixture, cycles: int) -> _EmState:
    """Run EM, extrapolating pairs of steps (Varadhan and Roland's SQUAREM)."""
    fit, limit = _e_step(points, mixture), _FIRST_LEAP
    for _ in range(cycles):
        first = _e_step(points, _m_step(points, fit.shares))
        second = _m_step(points, first.shares)
        a, b, c = map(_flatten, (fit.mixture, first.mixture, second))
        step, bend = b - a, c - 2 * b + a
        length = np.sqrt((step**2).sum() / ((bend**2).sum() + 1e-300))
        length = min(max(length, 1), limit)
        leap = _e_step(points, _unflatten(a + 2 * length * step + length**2 * bend))
        leap = _e_step(points, _m_step(points, leap.shares))
        if leap.score >= first.score:
            limit = max(limit, 2 * length)
        else:
            leap, limit = _e_step(points, second), max(length / 4, 2)
        fit, gain = leap, leap.score - fit.score
        if abs(gain) < _LEAST_GAIN * len(points.x) * points.inflation.mean():
            break
    return fit


def _flatten(mixture: Mixture) -> Array:
    """Log weights, means and Cholesky factors, (m, d + 2, d): free of constraints."""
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


def _grow(points: _Points, fit: _EmState) -> _EmState:
    """Add a mode: by the first promising split that raises the score, or the best."""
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
        trials.append(_run_em(points, _m_step(points, shares), _SPLIT_CYCLES))
        if trials[-1].score > fit.score:
            break
    return max(trials, key=lambda trial: trial.score)


def _splits(points: _Points, fit: _EmState, j: int) -> Iterator[tuple[float, Array]]:
    """Ways to split mode j: a Jarque-Bera statistic, and a mask of points to move."""
    d = len(points.x)
    mass = fit.shares[j] * points.counts
    size, share = mass.sum() ** 2 / (mass @ points.inflation), mass / mass.sum()
    _, means, covariances = fit.mixture
    u = _symmetric_whitening(covariances[j]) @ (points.x - means[j, :, None])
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


# Matching the tails


def _match_tails(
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
    limits, levels, errors = _sample_tails(np.linalg.norm(x, axis=1), blur)
    d = x.shape[1]
    normal, masses = _normal_points(d, rng)
    metric = np.full((d + 1, d + 1), 0.5)  # Fisher's, on a mode's block of slopes
    metric[0, 0] = 1
    best, least, ratio = mixture, np.inf, 1.0
    for _ in range(_MAX_STEPS if len(mixture.weights) > 1 else 1):
        weights, means, covariances = mixture
        roots = np.linalg.cholesky(covariances)
        slopes = _tail_slopes(means, roots, limits, blur, normal, masses)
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
            [slopes / tails[:, None, None, None], _moment_slopes(means, roots)]
        )
        slopes[:, :, 0, 0] -= (slopes[:, :, 0, 0] @ weights)[:, None]
        gram = np.einsum("kjab,ljab,j,ab->kl", slopes, slopes, weights, metric)
        gram += np.diag(np.pad(_DAMPING * len(x) * errors**2, (0, d + 1)))
        step = np.tensordot(np.linalg.solve(gram, np.pad(gaps, (0, d + 1))), slopes, 1)
        step *= _LARGEST_STEP / max(np.abs(step).max(), _LARGEST_STEP)
        weights = special.softmax(np.log(weights) + step[:, 0, 0])
        means = means + (roots @ step[:, 1:, :1])[:, :, 0]
        covariances = roots @ linalg.expm(step[:, 1:, 1:]) @ roots.swapaxes(1, 2)
        mixture = _standardise(Mixture(weights, means, covariances))
        if (sharpness(mixture) > sharpest).any():
            break
    return best, ratio


def _tail_slopes(
    means: Array, roots: Array, limits: Array, blur: float, normal: Array, masses: Array
) -> Array:
    """Slopes of E h, for h the blurred indicator of |x| > limit, by limit and mode.

    For a mode x = mean + root u, the block E h [[1, u'], [u, u u' - I]] is the slope
    in its log weight, mean and log covariance, in the Fisher metric.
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


def _moment_slopes(means: Array, roots: Array) -> Array:
    """The blocks of `_tail_slopes` for h = x[0], ..., x[d - 1] and x'x."""
    m, d = means.shape
    sums = np.zeros((d + 1, m, d + 1, d + 1))
    sums[:d, :, 0, 0], sums[:d, :, 0, 1:] = means.T, roots.swapaxes(0, 1)
    sums[d, :, 0, 0] = (means**2).sum(axis=1) + (roots**2).sum(axis=(1, 2))
    sums[d, :, 0, 1:] = 2 * np.einsum("ja,jab->jb", means, roots)
    sums[d, :, 1:, 1:] = 2 * roots.swapaxes(1, 2) @ roots
    sums[:, :, 1:, 0] = sums[:, :, 0, 1:]
    return sums


def _sample_tails(radii: Array, blur: float) -> tuple[Array, Array, Array]:
    """Test radii, the share of samples beyond each, and that share's relative error."""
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
    """Sobol points [1, u] and importance weights for a normal u, wide for its tail."""
    u = special.ndtri(qmc.Sobol(d, rng=rng).random(_NORMAL_POINTS).clip(1e-12))
    stretch = 1 + 2.5 / np.sqrt(d)
    masses = special.softmax((1 - stretch) / 2 * (u * u).sum(axis=1))
    return np.column_stack([np.ones(len(u)), np.sqrt(stretch) * u]), masses
