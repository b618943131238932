"""The shape of a healthy residual, from a noise model or from recordings."""

from __future__ import annotations

from functools import partial

import numpy as np
from scipy.special import chdtri

from ..._core.base import Array, collected_warnings
from ..._core.dynamics import Dynamics
from ..._filtering.quantile_map import TAILS, ResidualShape
from ..._filtering.whitener import Whitener
from ..._models.noise.process import Process
from ..._models.noise.reduce import merge_to
from ..._models.observer.model import ResidualModel
from ..._models.residual.distribution import merged_mixture
from ..._models.residual.expansion import residual_series
from ..._models.residual.moments import residual_moments
from ..._probability.mixture import Mixture
from ..._probability.tails.series import Series
from ..._probability.tails.solver import Solver
from .outage import OutageError

_MODES = 32  # of a law's density
_MOST_OUTPUTS = 10  # beyond which a sum of squares is near enough to a Gaussian's
# Those of `TAILS` at which exact rates correct a merged density.
_ANCHORS = 0.015, 1e-4, 1e-6, 1e-10
_SHELLS = 1 - np.array([0.5, 0.15, 0.03, 6e-3, 1e-3, 2e-4])  # quantiles of z
_MOST_ROWS = 200_000  # that a density is taken from


def modelled_shape(model: ResidualModel, smoothing: float | None) -> ResidualShape:
    """The law of the residual under the model's noises, or of its smoothed average."""
    process: Process = model
    if smoothing is not None:
        eye = np.eye(len(model.plant.C))
        new, old = smoothing * eye, (1 - smoothing) * eye
        process = model.then(Dynamics(old, new, old, new))
    whitener = Whitener(residual_moments(process))
    cov, dof = whitener.moments.cov, whitener.dof
    if model.is_gaussian:
        return ResidualShape(cov, None, None, None)
    series = residual_series(process, whitener.matrix)
    density = merged_mixture(series, np.zeros(len(cov)), whitener.colouring, _MODES)
    return ResidualShape(
        cov,
        density,
        partial(_anchored, series) if dof <= 3 else None,
        OutageError(model, smoothing, cov),
    )


def _anchored(series: Series, rough: Array) -> Array:
    """Correct the quantiles of a nearly bounded residual, whose edge merging blurs."""
    chosen = np.isin(TAILS, _ANCHORS)
    if rough[chosen][1] > chdtri(len(series.mean), _ANCHORS[1]):
        return rough
    with collected_warnings():
        solver = Solver(series)
        exact = [solver.threshold(tail)[0] for tail in _ANCHORS]
    factors = np.interp(
        -np.log(TAILS), -np.log([0.3, *_ANCHORS]), [1, *exact / rough[chosen]]
    )
    return np.maximum.accumulate(rough * factors)


def recorded_density(rows: Array, whitener: Whitener) -> Mixture | None:
    """A quick density of centred rows, with a mode for each shell and direction."""
    if whitener.dof > _MOST_OUTPUTS:
        return None
    rows = rows[:: -(-len(rows) // _MOST_ROWS)]
    w = rows @ whitener.matrix.T
    z, axis = np.einsum("ta,ta->t", w, w), np.abs(w).argmax(axis=1)
    side = 2 * axis + (w[np.arange(len(w)), axis] > 0)
    cells = np.searchsorted(np.quantile(z, _SHELLS), z) * 2 * whitener.dof + side
    groups = np.split(
        rows[cells.argsort()], np.flatnonzero(np.diff(np.sort(cells))) + 1
    )
    means = np.array([group.mean(axis=0) for group in groups])
    # Each also spreads outward a little, since the largest rows seen are no bound.
    covs = [
        np.cov(g.T, bias=True) + 0.01 * np.outer(m, m)
        for g, m in zip(groups, means, strict=True)
    ]
    shells = Mixture(
        np.array([len(g) for g in groups]) / len(rows), means, np.array(covs)
    )
    return merge_to(shells, _MODES, whitener.matrix)
