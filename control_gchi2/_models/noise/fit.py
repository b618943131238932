"""Fit a Gaussian mixture to samples, with its tails right."""

from __future__ import annotations

import threading
import warnings

import numpy as np

from ..._core.base import Array, count, warn
from ..._core.linalg import deviations, whitening
from ..._core.progress import tick
from ..._probability.mixture import Mixture
from .fit_em import Points, converge, grow, maximise
from .fit_tails import calibrate_tails, inverse_root, standardise

_MAX_MODES = 20  # unless the user asks for more; bounds the time of the search
# Modes this many quantiser steps wide gain nothing by sitting on the levels.
_LEVEL_WIDTH = 0.75
# Below this standard deviation, in steps, the levels themselves set a threshold.
_FEW_LEVELS = 0.55
_FINEST_STEP = 1e-3  # in standard deviations; a finer quantiser is ignored
# Points that stand for the samples: in the start, in the search for one signal and
# for several, and in the last steps. Each bounds the time of its stage.
_START_POINTS, _SCALAR_POINTS, _VECTOR_POINTS = 2000, 1500, 10_000
_FINAL_POINTS = 100_000
# Cycles of EM: to rank the start, to settle the best fit, and on the final points.
_START_CYCLES, _SETTLE_CYCLES, _FINAL_CYCLES = 12, 30, 2
_START_STEPS = 30  # of scikit-learn's EM
_SKLEARN_LOCK = threading.Lock()
_LEAST_SAMPLES = 0.75  # a mode that holds less has not even one sample of its own
_POOR_TAIL = 3  # factor between the samples' tail and the fit's that earns a warning


def fit_mixture(
    samples: Array, n_modes: int | None, rng: np.random.Generator
) -> Mixture:
    """Fit finite (n, d) samples; the result has their mean and covariance."""
    # Measured from one sample, so that a constant column has no variance at all.
    centred = samples - samples[0]
    offset = centred.mean(axis=0)
    centred -= offset
    mean, cov = samples[0] + offset, centred.T @ centred / len(samples)
    columns = _independent_columns(cov)
    if n_modes == 1 or (n_modes is None and not columns):
        return Mixture.gaussian(mean, cov)
    if n_modes is not None:
        _check_support(samples, n_modes, len(columns))

    scale = deviations(cov)[columns]
    standard = centred[:, columns] / scale
    whiten = inverse_root(standard.T @ standard / len(samples))
    x = standard @ whiten
    steps = np.array([_step(column) for column in standard.T])
    floor = (whiten * (_LEVEL_WIDTH * steps) ** 2) @ whiten

    mixture = standardise(_search(x, floor, n_modes, rng))
    mixture, ratio = calibrate_tails(mixture, x, floor, rng)
    # Regression on the whitened columns restores the dependent ones as well.
    mixture = mixture.transform((cov[:, columns] / scale) @ whiten)
    if n_modes is None:
        _check_tails(ratio, steps, columns)
    if len(mixture.weights) == 1:
        return Mixture.gaussian(mean, cov)
    return mixture.shift(mean)


def _independent_columns(cov: Array) -> list[int]:
    """Columns of which all the others are linear functions."""
    kept: list[int] = []
    for i in range(len(cov)):
        if not len(whitening(cov[np.ix_([*kept, i], [*kept, i])]).null):
            kept.append(i)
    return kept


def _check_support(samples: Array, n_modes: int, rank: int) -> None:
    distinct = len(np.unique(samples[: 100 * n_modes], axis=0))
    if distinct < n_modes:
        distinct = len(np.unique(samples, axis=0))
    most = min(distinct, len(samples) // (rank + 1))
    if n_modes > most:
        cause = (
            f"the samples take only {count(distinct, 'distinct value')}"
            if most == distinct
            else f"each mode needs {rank + 1} samples and there are {len(samples)}"
        )
        raise ValueError(
            f"n_modes is {n_modes}, but {cause}; pass at most {most}, or leave "
            "n_modes out to have it chosen"
        )


def _step(column: Array) -> float:
    """The usual gap between a standardised column's levels; 0 if it has none.

    A median needs no exact lattice, so levels may have been rounded since.
    """
    levels, counts = np.unique(column.round(6), return_counts=True)
    gaps = np.repeat(np.diff(levels), np.minimum(counts[1:], counts[:-1]))
    step = float(np.median(gaps))
    return step if step > _FINEST_STEP and len(levels) < len(column) else 0.0


def _thin(x: Array, floor: Array, size: int) -> Points:
    """Stand for the samples by about `size` points, most densely in the tails."""
    n, d = x.shape
    if n <= size:
        return Points.of(x, np.ones(n), np.ones(n), floor)
    key = x[:, 0] if d == 1 else -np.einsum("na,na->n", x, x)
    order = np.argsort(key)
    # Quantised samples repeat, and then counting them loses nothing.
    starts = np.flatnonzero(np.diff(x[order], axis=0, prepend=np.inf).any(axis=1))
    if len(starts) <= size:
        counts = np.diff(starts, append=n)
        return Points.of(x[order[starts]], counts, np.ones(len(starts)), floor)
    t = np.linspace(0, 1, size + 1)
    # One signal has a tail at each end of the order; several have theirs first.
    levels = t * t * (3 - 2 * t) if d == 1 else t * t
    edges = np.unique(np.rint(n * levels).astype(int))
    counts = np.diff(edges)
    middles = order[edges[:-1] + counts // 2]
    # Quantiles of one signal lose next to nothing; otherwise this is a subsample.
    noise = np.ones(len(counts)) if d == 1 else counts
    return Points.of(x[middles], counts, noise, floor)


def _search(
    x: Array, floor: Array, n_modes: int | None, rng: np.random.Generator
) -> Mixture:
    """Find the clusters, then split modes while that pays or until `n_modes`."""
    d = x.shape[1]
    most = n_modes or min(_MAX_MODES, len(x) // (d + 1))
    points = _thin(x, floor, _SCALAR_POINTS if d == 1 else _VECTOR_POINTS)
    fit = converge(points, Mixture.gaussian(np.zeros(d), np.eye(d)), 1)
    clusters = converge(points, _clusters(x, floor, most, rng), _START_CYCLES)
    best = fit = max(fit, clusters, key=lambda fit: fit.score)
    while len(fit.shares) < most:
        fit = grow(points, fit)
        tick("modes tried")
        if n_modes or fit.score > best.score:
            best = fit
        elif len(fit.shares) > len(best.shares) + 1:  # some splits only pay in pairs
            break
    mixture = converge(points, best.mixture, _SETTLE_CYCLES).mixture

    points = _thin(x, floor, _FINAL_POINTS)
    shares = converge(points, mixture, _FINAL_CYCLES).shares
    if n_modes is None:
        shares = shares[shares @ points.counts > _LEAST_SAMPLES]
    return maximise(points, shares, final=True)


def _clusters(x: Array, floor: Array, most: int, rng: np.random.Generator) -> Mixture:
    """Start from plain EM, with the number of modes that BIC prefers."""
    x = x[rng.choice(len(x), min(len(x), _START_POINTS), replace=False)]
    # Dither keeps the modes off a quantiser's levels.
    x = x + rng.multivariate_normal(np.zeros(len(floor)), floor, len(x), method="eigh")
    seed, best, least = int(rng.integers(2**32)), None, np.inf
    # scikit-learn's checks swap the process's warning filters, so two threads must not
    # be in it at once. It is imported here, since that takes a third of a second.
    with _SKLEARN_LOCK, warnings.catch_warnings():
        from sklearn.exceptions import ConvergenceWarning
        from sklearn.mixture import GaussianMixture

        warnings.simplefilter("ignore", ConvergenceWarning)  # a start need not converge
        for m in range(1, most + 1):
            model = GaussianMixture(m, max_iter=_START_STEPS, random_state=seed).fit(x)
            if (bic := model.bic(x)) < least or best is None:
                best, least = model, bic
            elif m > best.n_components + 1:
                break
    assert best is not None
    return Mixture(best.weights_, best.means_, best.covariances_)


def _check_tails(ratio: float, steps: Array, columns: list[int]) -> None:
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
