"""Densities of a residual that are quick to find, and close enough to draw."""

from __future__ import annotations

import numpy as np

from ..._core.base import Array
from ..._probability.tails.series import Series, Terms
from ..noise.gmm import GMMNoise, from_mixture
from .density import fourier_density
from .distribution import ResidualDistribution, merged_mixture

# The longest terms shape the tails. The others count as Gaussian, as do those that
# reach less far than this, in deviations.
_TERMS, _FAINT = 40, 0.1
_MODES = 64, 200  # of a sketch, at least and at most
_WORK = 25_000  # its modes x the terms' modes, about a second


def joint_sketch(distribution: ResidualDistribution) -> GMMNoise:
    """A small mixture that keeps the far tails."""
    return _merged(distribution._series, distribution.mean, distribution._colouring)


def marginal_sketch(distribution: ResidualDistribution, i: int, x: Array) -> Array:
    """The density of one output, which must have some noise."""
    mean, std = distribution.mean[i], distribution.cov[i, i] ** 0.5
    series = _along(
        distribution._series, distribution._white @ distribution.cov[i] / std
    )
    density = fourier_density(series, (x - mean) / std)
    if density is None:
        density = _merged(series, np.zeros(1), np.eye(1)).pdf((x - mean) / std)
    return density / std


def _merged(series: Series, mean: Array, colouring: Array) -> GMMNoise:
    reaches = sorted(reach for group in series.groups for reach in group.reach)
    series = series.fold(max([_FAINT, *reaches[:-_TERMS]]))[0]
    modes = int(np.clip(_WORK / max(series.size(), 1), *_MODES))
    return from_mixture(merged_mixture(series, mean, colouring, modes))


def _along(series: Series, direction: Array) -> Series:
    """A series' component along a unit vector."""
    row, groups = direction[None], []
    for group in series.groups:
        means, variances = (each[:, :, 0].T for each in group.project(row))
        radii = np.sqrt(means**2 + variances)
        moments = means[:, :, None], variances[:, :, None, None]
        groups.append(Terms(group.weights, *moments, radii, radii.max(axis=1)))
    return Series(row @ series.mean, row @ series.cov @ row.T, tuple(groups)).tidy()
