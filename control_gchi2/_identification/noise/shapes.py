"""Mixtures whose characteristic functions match the probes', grown mode by mode."""

from __future__ import annotations

from collections.abc import Iterator
from itertools import islice
from typing import NamedTuple

import numpy as np
from scipy.linalg import cho_factor, cho_solve
from scipy.special import chdtri, softmax

from ..._core.base import Array
from ..._core.linalg import Damping, Linearised, levenberg_marquardt
from ..._core.progress import tick
from ..._probability.mixture import Mixture
from .probes import Lags, Probes

_CANDIDATES = 12  # new modes tried for each noise
_STEPS = 20  # of Levenberg and Marquardt's method for each new mode
_PRICE = 0.5  # squared error a probe that a new mode must save
_RELATIVE_PRICE = 0.02  # and the share of the cost that it must save besides
_CONVERGED = 1e-3  # share of the cost; a lightly damped step that saves less is last
_SIGNIFICANCE = 1e-3  # chance that Gaussian noise is given further modes
# New modes tried under the first and the final weights, and beyond if still poor.
_FIRST_TRIES, _FINAL_TRIES, _EXTRA_TRIES = 7, 4, 3
_GOOD_MISFIT, _POOR_MISFIT = 2, 20  # cost per degree of freedom; chance gives 1
_TRIAL_WEIGHT = 1e-5  # of a candidate mode, as the step of a finite difference
_LEAST_WEIGHT = 1e-6  # of a new mode, whose logarithm must be finite

# A noise is a table with a row for each mode: the logarithm of its weight, its
# mean, and the lower triangle of a square root of its covariance.


class _Candidate(NamedTuple):
    tables: list[Array]
    errors: Array  # (M, 2F), in standard errors
    jacobian: Array

    @property
    def cost(self) -> float:
        return float((self.errors**2).sum() / len(self.errors))


def fit_shapes(probes: Probes, rng: np.random.Generator) -> list[Mixture]:
    """Zero-mean mixtures, in the units of `probes.lags`."""
    dims = [lags.maps.shape[2] for lags in probes.lags]
    fit = _converge(probes, [_row(1, np.zeros(d), np.eye(d))[None] for d in dims])
    chance = chdtri(probes.freedom, _SIGNIFICANCE / len(probes.freedom))
    if ((fit.errors**2).sum(axis=1) > chance).any():
        fit = _grow(probes, fit, _FIRST_TRIES, rng)
        probes = probes._replace(weights=probes.final_weights)
        fit = _grow(probes, _converge(probes, fit.tables), _FINAL_TRIES, rng)
    parts = [_unpack(table, d) for table, d in zip(fit.tables, dims, strict=True)]
    return [
        Mixture(w, means, roots @ roots.swapaxes(1, 2)) for w, means, roots in parts
    ]


def _grow(
    probes: Probes, fit: _Candidate, tries: int, rng: np.random.Generator
) -> _Candidate:
    """Add modes while they pay, and a few beyond `tries` if the fit is still poor."""
    failures = 0
    for done in range(1, tries + _EXTRA_TRIES + 1):
        trial = _converge(probes, _with_new_mode(probes, fit, rng))
        tick("modes tried")
        if trial.cost < (1 - _RELATIVE_PRICE) * fit.cost - _PRICE:
            fit = trial
        else:
            failures += 1
        misfit = fit.cost / probes.freedom.mean()
        settled = failures > 1 and misfit < _GOOD_MISFIT
        if settled or (done >= tries and misfit < _POOR_MISFIT):
            break
    return fit


def _row(weight: float, mean: Array, root: Array) -> Array:
    return np.concatenate([[np.log(weight)], mean, root[np.tril_indices(len(mean))]])


def _unpack(table: Array, d: int) -> tuple[Array, Array, Array]:
    """Weights, centred means and square roots."""
    weights, means = softmax(table[:, 0]), table[:, 1 : 1 + d]
    roots = np.zeros((len(table), d, d))
    roots[:, *np.tril_indices(d)] = table[:, 1 + d :]
    return weights, means - weights @ means, roots


def _log_characteristic(
    table: Array, lags: Lags, t: Array, *, slopes: bool = False
) -> tuple[Array, Array]:
    """One noise's part (M, F) in the probes, and on request its derivatives."""
    maps, counts = lags
    weights, means, roots = _unpack(table, maps.shape[2])
    g, t = maps[:, None], t[:, None, :, None]  # probe, mode, frequency, lag
    spread = g @ roots
    centres, variances = (g * means[:, None]).sum(axis=3), (spread**2).sum(axis=3)
    exponent = np.maximum(-(t**2) / 2 * variances[:, :, None], -200)
    modes = weights[:, None, None] * np.exp(exponent + 1j * t * centres[:, :, None])
    total = modes.sum(axis=1)
    logs = np.log(np.abs(total)) @ counts[..., None]
    logs = (logs + 1j * (np.angle(total) @ counts[..., None]))[..., 0]
    if not slopes:
        return logs, np.empty(0)

    shares = modes * (counts[:, None] / total)[:, None]
    # Centring the means takes this much from each mode's share.
    excess = shares - weights[:, None, None] * counts[:, None, None]
    drift = 1j * t * (weights[:, None] * centres @ counts[..., None])[..., None]
    i, j = np.tril_indices(maps.shape[2])
    parts = [
        excess.sum(axis=3, keepdims=True) - drift,
        1j * t * (excess @ g),
        -(t**2) * (shares @ (g[..., i] * spread[..., j])),
    ]
    return logs, np.concatenate(parts, axis=3).swapaxes(1, 2).reshape(*logs.shape, -1)


def _weighted(probes: Probes, values: Array) -> Array:
    """Complex (M, F, k) in standard errors, as real (M, 2F, k)."""
    return probes.weights @ np.hstack([values.real, values.imag])


def _errors(probes: Probes, logs: Array) -> Array:
    model = np.exp(logs)
    difference = np.hstack([model.real, model.imag]) - probes.values
    return (probes.weights @ difference[..., None])[..., 0]


def _linearise(probes: Probes, tables: list[Array]) -> Linearised:
    parts = [
        _log_characteristic(table, lags, probes.frequencies, slopes=True)
        for table, lags in zip(tables, probes.lags, strict=True)
    ]
    logs = np.sum([part[0] for part in parts], axis=0)
    slopes = np.exp(logs)[..., None] * np.dstack([part[1] for part in parts])
    jacobian = _weighted(probes, slopes).reshape(-1, slopes.shape[2])
    flat = np.concatenate(tables, axis=None)
    return Linearised(flat, _errors(probes, logs).ravel(), jacobian)


def _converge(probes: Probes, tables: list[Array]) -> _Candidate:
    """Levenberg and Marquardt's method, which leaves alone what the probes miss."""
    count, edges = len(probes.values), np.cumsum([table.size for table in tables])[:-1]

    def split(flat: Array) -> list[Array]:
        parts = zip(np.split(flat, edges), tables, strict=True)
        return [part.reshape(table.shape) for part, table in parts]

    point = _linearise(probes, tables)
    # A ridge in proportion to the misfit keeps the first steps from a poor start short.
    first = 10 * point.errors.size**0.5 * point.cost / count
    damping, cost = Damping(first, divisor=5, multiplier=6), point.cost
    steps = levenberg_marquardt(lambda x: _linearise(probes, split(x)), point, damping)
    for point, ridge in islice(steps, _STEPS):
        saved, cost = cost - point.cost, point.cost
        if 0 < saved < _CONVERGED * cost and ridge < cost:
            break
    errors = point.errors.reshape(count, -1)
    return _Candidate(split(point.parameters), errors, point.jacobian)


def _with_new_mode(
    probes: Probes, fit: _Candidate, rng: np.random.Generator
) -> list[Array]:
    """Add the mode that promises most once the others have adjusted to it."""
    J, t, errors = fit.jacobian, probes.frequencies, fit.errors.ravel()
    ridge = len(t) * fit.cost * np.eye(J.shape[1])
    curvature = cho_factor(J.T @ J + ridge)
    logs = [
        _log_characteristic(table, lags, t)[0]
        for table, lags in zip(fit.tables, probes.lags, strict=True)
    ]
    best, grown = -np.inf, fit.tables
    for k, (table, lags) in enumerate(zip(fit.tables, probes.lags, strict=True)):
        total = np.exp(table[:, 0]).sum()
        for mean, root in _candidates(table, lags.maps.shape[2], rng):
            trial = np.vstack([table, _row(_TRIAL_WEIGHT * total, mean, root)])
            change = _log_characteristic(trial, lags, t)[0] - logs[k]
            moved = _errors(probes, sum(logs) + change).ravel()
            slope = (moved - errors) / _TRIAL_WEIGHT
            slope -= J @ cho_solve(curvature, J.T @ slope)
            # No new mode may hold more than half of the weight or the variance.
            most = 0.5 / max(1, (mean @ mean + (root**2).sum()) / len(mean))
            weight = np.clip(
                -(slope @ errors) / (slope @ slope + 1e-9), _LEAST_WEIGHT, most
            )
            saved = -weight * (2 * slope @ errors + weight * slope @ slope)
            if saved > best:
                trial[-1, 0] = np.log(weight * total)
                best, grown = saved, [*fit.tables[:k], trial, *fit.tables[k + 1 :]]
    return grown


def _candidates(
    table: Array, d: int, rng: np.random.Generator
) -> Iterator[tuple[Array, Array]]:
    """Means and square roots: wide modes in the middle, and parts of present ones."""
    roots, means = _unpack(table, d)[2], table[:, 1 : 1 + d]
    for width in 2, 4, 10:
        yield 0.1 * rng.standard_normal(d), width * rng.uniform(0.7, 1.4) * np.eye(d)
    for j in rng.integers(len(table), size=_CANDIDATES - 3):
        shift = roots[j] @ rng.standard_normal(d) * rng.choice([0.3, 1, 2])
        yield means[j] + shift, roots[j] * rng.choice([0.4, 0.7, 1.6])
