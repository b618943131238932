"""An observer whose residual is white, and the outliers that may strike it.

The detector's own gain need not be optimal, so its residuals can be correlated. Least
squares on them would then be both less sensitive and too sure of itself.
"""

from __future__ import annotations

from typing import NamedTuple

import numpy as np
from scipy.special import chdtr, chdtri

from .._core.base import Array, collected_warnings
from .._core.dynamics import Dynamics
from .._core.linalg import (
    deviations,
    spectral_radius,
    square_root,
    symmetric,
    whitening,
)
from .._core.linear_filter import LinearFilter
from .._filtering.filter import Filter
from .._filtering.whitener import Whitener
from .._models.noise.process import Process
from .._models.observer.design import optimal_gain
from .._models.observer.model import ResidualModel
from .._models.observer.noises import NoisyPlant
from .._models.residual.moments import residual_moments
from .._probability.mixture import Mixture

_RECORD = 2**15  # simulated samples, which give a spread to about 5%
_TRIMMED = 5e-4  # share of a Gaussian that lies outside the bulk
_LEAST_BULK = 0.02  # of the whole variance, so that rare kicks alone still give a gain
_HEAVY = 6.5  # deviations of the bulk, past which a noise's reach makes it heavy
_REACH = 5  # deviations of its own mode, within which an outlier is to be expected
# Variances, relative to the residual's, of the noise that is added where it has none:
# on the outputs, and on states that nothing drives.
_QUIET_OUTPUT, _QUIET_STATE = 1e-8, 1e-5
# An autoregression weighs the last two rows and averages over so many rows, as far as
# they help. A few averages describe slow errors better than hundreds of rows would.
_SPANS = 4, 16, 64, 256, 1024
_MOST_PAST, _ROWS_FOR_A_WEIGHT = 40, 20


class WhiteFilter(NamedTuple):
    """A model with a white residual, for the bulk of the noise."""

    filter: Filter
    # Where an outlier can enter, in the rows of y and of the model's own states, and
    # the largest multiple of each that a healthy plant gives; None if not known.
    outliers: Array
    reach: Array | None
    healthy: Array | None  # centred residuals, unless they are known to be Gaussian
    exact_mean: bool  # whether their mean is zero also without the outliers

    @property
    def model(self) -> ResidualModel:
        """The residual model."""
        return self.filter.model

    def entry(self, signals: Array) -> Array:
        """Columns that are added to y and x[k+1], in the model's coordinates."""
        p = len(self.model.plant.outputs)
        return np.vstack(
            [signals[:p], self.model.basis.inverse[:, : len(signals) - p] @ signals[p:]]
        )


def modelled_filter(model: ResidualModel) -> WhiteFilter:
    """The `WhiteFilter` of a noise model: the Kalman filter for its Gaussian bulk.

    The heavy tails of each source become directions in which outliers may enter.
    """
    rng, whole = np.random.default_rng(0), model.noisy_plant
    p, entries = len(whole.C), np.vstack([whole.J, whole.G])
    bulks, kicks, reach, even = [], [np.eye(len(entries), p)], [np.zeros(p)], True
    edges = np.cumsum([source.means.shape[1] for source in model.sources])[:-1]
    for source, entry in zip(model.sources, np.hsplit(entries, edges), strict=False):
        bulk, axes, far = _without_outliers(source, rng)
        bulks.append(bulk)
        even &= not far.any() or np.allclose(source.means, source.means[0])
        for column, size in zip((entry @ axes).T[far > 0], far[far > 0], strict=True):
            reach[0] = np.maximum(reach[0], size * np.abs(column[:p]))
            if column[p:].any():
                kicks.append(column[:, None])
                reach.append(size[None])
    white = _kalman_filter(model, Process(whole.noise.dynamics, bulks))
    filter, healthy = (
        Filter(white, Whitener(residual_moments(white)), detailed=True),
        None,
    )
    if not model.is_gaussian or len(Whitener(residual_moments(model)).null):
        true = model.with_gain(white.gain)
        healthy = true.run(_RECORD, true.gaussian_states(1, rng), rng)[0]
        healthy -= filter.moments.mean
    found = WhiteFilter(filter, np.hstack(kicks), np.hstack(reach), healthy, even)
    return found._replace(outliers=found.entry(found.outliers))


def _without_outliers(
    source: Mixture, rng: np.random.Generator
) -> tuple[Mixture, Array, Array]:
    """A Gaussian for its bulk, the bulk's axes, and how far outliers go on each."""
    mean, cov = source.moments()
    white = whitening(cov).matrix
    if len(source.weights) == 1 or not len(white):
        return Mixture.gaussian(mean, cov), cov, 0 * mean
    standard, back = source.shift(-mean).transform(white), cov @ white.T
    centre, inner = _bulk(standard.sample(_RECORD // 2, rng))
    axes = square_root(inner)
    _, means, covs = standard.shift(-centre).transform(np.linalg.inv(axes))
    far = (np.abs(means) + _REACH * deviations(covs)).max(axis=0)
    if far.max() < _HEAVY:
        return Mixture.gaussian(mean, cov), cov, 0 * mean
    if not np.allclose(source.means, mean):
        mean = mean + back @ centre
    return Mixture.gaussian(mean, symmetric(back @ inner @ back.T)), back @ axes, far


def _bulk(w: Array) -> tuple[Array, Array]:
    """Mean and covariance of standardised rows, once those far out are trimmed."""
    dof = w.shape[1]
    limit, eye = chdtri(dof, _TRIMMED), np.eye(dof)
    mean, cov = np.zeros(dof), eye
    for _ in range(8):
        inside = (np.linalg.solve(cov, (w - mean).T).T * (w - mean)).sum(axis=1) < limit
        mean, cov = w[inside].mean(axis=0), np.atleast_2d(np.cov(w[inside].T))
        values, vectors = np.linalg.eigh(cov / chdtr(dof + 2, limit))
        cov = vectors * values.clip(_LEAST_BULK, None) @ vectors.T
    return mean, cov


def _kalman_filter(model: ResidualModel, noise: Process) -> ResidualModel:
    """For another noise, with a trace more where that leaves no filter or no spread."""
    plant, moments = model.plant, residual_moments(model)
    with collected_warnings():  # a gain a little off the optimum does no harm here
        if len(Whitener(moments).null) <= model.lost:
            try:
                whole = NoisyPlant.around(plant, noise)
                return ResidualModel(
                    plant, model.noises, whole, optimal_gain(plant, whole)
                )
            except ValueError:
                pass
        (p, n), spread = plant.C.shape, _never_zero(moments.scale)
        entry = np.zeros((p + n, 2 * p))
        entry[:p, :p] = np.diag(spread * _QUIET_OUTPUT**0.5)
        entry[p:, p:] = model.gain[:n] * spread * _QUIET_STATE**0.5
        trace = Process(
            Dynamics.static(entry), [Mixture.gaussian(np.zeros(2 * p), np.eye(2 * p))]
        )
        whole = NoisyPlant.around(plant, Process.total([noise, trace]))
        return ResidualModel(plant, model.noises, whole, optimal_gain(plant, whole))


def _never_zero(spread: Array) -> Array:
    return np.where(spread > 0, spread, spread.max())


def recorded_filter(
    model: ResidualModel, whitener: Whitener, rows: Array
) -> WhiteFilter:
    """The observer, and then an autoregression of its centred recorded residuals."""
    (A, B, C, *_), L, p = model.noisy_plant, model.gain, rows.shape[1]
    w, back = rows @ whitener.matrix.T, whitener.colouring
    (F, G, weights, _), errors = _autoregression(w)
    dof, size = weights.shape
    # New rows are further from the fit than its own, the more weights it has.
    errors *= np.sqrt((len(errors) + size) / (len(errors) - size))
    root = square_root(np.atleast_2d(np.cov(errors.T)))
    # Outliers to one side move the mean, and are taken out before faults are fitted.
    centre, inner = _bulk(np.linalg.lstsq(root, errors.T, rcond=None)[0].T)
    centre, inner = root @ centre, root @ inner @ root.T
    quiet = np.diag(_never_zero(whitener.moments.scale) * _QUIET_OUTPUT**0.5)

    # The residual enters the outputs, and through the gain the states.
    F, entry = F + G @ weights, np.vstack([np.eye(p), L])
    sources = [
        Mixture.gaussian(centre, symmetric(inner)),
        Mixture.gaussian(whitener.moments.mean, quiet**2),
    ]
    G, J = np.hstack([G, np.zeros((size, p))]), np.hstack([back, np.eye(p)])
    noise = Process(Dynamics(F, G, entry @ back @ weights, entry @ J), sources)
    plant, white_of = model.plant._replace(A=A, B=B, C=C), whitener.matrix
    if (E := plant.disturbance) is not None:
        plant = plant._replace(disturbance=np.pad(E, [(0, len(A) - len(E)), (0, 0)]))
        white_of = white_of @ model.projection
    gain = np.vstack([L, G[:, :dof] @ white_of])
    white = ResidualModel(plant, model.noises, NoisyPlant.around(plant, noise), gain)
    filter = Filter(white, Whitener(residual_moments(white)), detailed=True)
    kicks = np.hstack([np.eye(p + len(gain), p), np.vstack([np.eye(p), gain])])
    found = WhiteFilter(filter, kicks, None, (errors - centre) @ back.T, False)
    return found._replace(outliers=found.entry(kicks))


def _autoregression(w: Array) -> tuple[Dynamics, Array]:
    """A filter that predicts each row from those before, and what it gets wrong.

    Its order is the best by Schwarz's criterion, among those that are stable.
    """
    length, dof = w.shape
    spans = [s for s in _SPANS if s * _ROWS_FOR_A_WEIGHT < len(w)]
    keep = np.diag([0, 0, *(1 - 1 / np.array(spans))])
    take = [1, 0, *(1 / np.array(spans))]
    keep[1, 0] = 1
    most = min(min(_MOST_PAST, length // _ROWS_FOR_A_WEIGHT) // dof, len(keep))
    F, G = (np.kron(M, np.eye(dof)) for M in (keep[:most, :most], np.c_[take][:most]))
    past = LinearFilter(Dynamics(F, G, np.eye(len(F)), 0 * G)).from_rest(w)
    fits = []
    for size in range(0, len(F) + 1, dof):
        weights = np.linalg.lstsq(past[:, :size], w, rcond=None)[0].T
        predictor = Dynamics(F[:size, :size], G[:size], weights, np.zeros((dof, dof)))
        if spectral_radius(predictor.F + predictor.G @ weights) < 1 - 1 / length:
            errors = w - past[:, :size] @ weights.T
            left = length * np.linalg.slogdet(errors.T @ errors)[1]
            fits.append((left + np.log(length) * weights.size, predictor, errors))
    return min(fits, key=lambda fit: fit[0])[1:]
