"""The shape of a healthy residual, and of the error that holes add to it."""

from __future__ import annotations

from functools import partial

import numpy as np
from scipy.special import chdtri

from .._base import Array, collected_warnings
from .._dynamics import Dynamics
from .._linalg import observed_powers, spectral_radius, square_root
from .._noise.mixture import Mixture
from .._noise.process import Factor, Process
from .._noise.reduce import merge_to
from .._observer.model import ResidualModel
from .._rates.series import Series
from .._rates.solver import Solver
from .distribution import merged_mixture
from .equivalence import TAILS, Law
from .expansion import residual_series
from .moments import residual_moments
from .whitener import Whitener

_MODES, _ADDED_MODES = 32, 4
_MOST_OUTPUTS = 10  # beyond which a sum of squares is near enough to a Gaussian's
# Those of `TAILS` at which exact rates correct a merged density.
_ANCHORS = 0.015, 1e-4, 1e-6, 1e-10
_SHELLS = 1 - np.array([0.5, 0.15, 0.03, 6e-3, 1e-3, 2e-4])  # quantiles of z
_MOST_ROWS = 200_000  # that a density is taken from


def modelled_law(model: ResidualModel, smoothing: float | None) -> Law:
    """Of the residual under the model's noises, or of its smoothed average."""
    process: Process = model
    if smoothing is not None:
        new, old = (
            share * np.eye(len(model.plant.C)) for share in (smoothing, 1 - smoothing)
        )
        process = model.then(Dynamics(old, new, old, new))
    whitener = Whitener(residual_moments(process))
    cov, dof = whitener.moments.cov, whitener.dof
    if model.is_gaussian:
        return Law(cov, None, None, None)
    series = residual_series(process, whitener.matrix)
    density = merged_mixture(series, np.zeros(len(cov)), whitener.colouring, _MODES)
    return Law(
        cov,
        density,
        partial(_anchored, series) if dof <= 3 else None,
        _AddedShape.of(model, whitener, averaged=smoothing is not None),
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


class _AddedShape:
    """The heavy tails of the error that a hole adds.

    At the end of a hole of n steps, that error is the sum of n process noises. Later
    it is also made of the few sensor noises that have corrected it since.
    """

    def __init__(self, process: Mixture, sensor: Mixture, memory: float) -> None:
        self._sums, self._sensor, self._memory = [process], sensor, memory

    @classmethod
    def of(
        cls, model: ResidualModel, whitener: Whitener, *, averaged: bool
    ) -> _AddedShape | None:
        """None if no noise has heavy tails."""
        (A, _, C, _, L), (_, G, _, J) = model.predictor, model.innovation.dynamics
        white = (
            whitener.matrix
            if model.projection is None
            else whitener.matrix @ model.projection
        )
        reach = observed_powers(A, white @ C, len(A) + 1).reshape(
            (len(A) + 1) * whitener.dof, len(A)
        )
        process = _heaviest(model.factors(reach @ (G + L @ J)), alone=False)
        # In an average, the error at the hole's end outweighs those corrections.
        sensor = _heaviest([] if averaged else model.factors(white @ J), alone=True)
        if len(process.weights) == len(sensor.weights) == 1:
            return None
        # How many steps of noise count in the state of the plant's slowest pole.
        square = spectral_radius(A) ** 2
        return cls(process, sensor, (1 + square) / max(abs(1 - square), 1e-12))

    def __call__(self, age: float) -> tuple[Array, Array]:
        doublings = int(np.log2(min(abs(age), self._memory)))
        while len(self._sums) <= doublings:
            doubled = (
                self._sums[-1].convolve(self._sums[-1]).transform(np.eye(1) / 2**0.5)
            )
            self._sums.append(merge_to(doubled, _ADDED_MODES, np.eye(1)))
        shape = (
            self._sums[doublings]
            if age > 0
            else max(self._sums[doublings], self._sensor, key=_kurtosis)
        )
        return shape.weights, shape.means[:, 0] ** 2 + shape.covariances[:, 0, 0]


def _kurtosis(standard: Mixture) -> float:
    squares, variances = standard.means[:, 0] ** 2, standard.covariances[:, 0, 0]
    return float(
        standard.weights @ (squares**2 + 6 * squares * variances + 3 * variances**2)
    )


def _heaviest(factors: list[Factor], *, alone: bool) -> Mixture:
    """The source with the heaviest tails, in one dimension and with unit variance.

    Unless it stands `alone`, the other sources dilute it as a Gaussian would.
    """
    parts = []
    for matrix, source in factors:
        mean, cov = source.moments()
        axis = np.linalg.svd(matrix @ square_root(cov), full_matrices=False)[0][:, :1]
        parts.append(source.shift(-mean).transform(axis.T @ matrix))
    variances = [part.moments()[1].item() for part in parts]
    shapes = [Mixture.gaussian(np.zeros(1), np.eye(1))]
    for part, own in zip(parts, variances, strict=True):
        if total := own if alone else sum(variances):
            diluted = part._replace(covariances=part.covariances + total - own)
            shapes.append(diluted.transform(np.eye(1) / total**0.5))
    heaviest = max(shapes, key=_kurtosis)
    return (
        merge_to(heaviest, _ADDED_MODES, np.eye(1))
        if _kurtosis(heaviest) > 3.1
        else shapes[0]
    )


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
