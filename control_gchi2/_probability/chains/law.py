"""The distribution of one whitened sample w, and of its squared length z."""

from __future__ import annotations

from collections.abc import Callable
from functools import cached_property

import numpy as np
from scipy.interpolate import CubicSpline
from scipy.special import ndtr, roots_legendre

from ..._core.base import Array
from ..mixture import Mixture
from ..tails.method import OutOfReach
from ..tails.quadratic import PRECISE, Spectra, spherical_tail

_ATOM_VARIANCE = 1e-10  # of a mode that is a point mass but for round-off
_SPHERE_RTOL = 1e-10  # round-off in a whitened covariance
_FEW_MODES = 16  # of one output, up to which a sum of normal tails beats a table
_TABLE_DEVIATIONS = 30  # where a table ends, at a tail of 1e-197
_TABLE_FLOOR = 1e-200  # added to its tails, so that they level off before underflow
_TABLE_RTOL = 10 * PRECISE.rtol  # clear of the noise in the tails that it is made of
_TABLE_POINTS = 65  # before any is added
_TABLE_WORK = 1e6  # points x modes x outputs, a few seconds
_NODES, _WEIGHTS = roots_legendre(4)  # for a cell no wider than a mode
_FIRST_CELLS, _FIRST_CUTS = 4, 24  # cells that are wide in |w|, and their subdivision


class Law:
    """A mixture for w, none of whose modes is a point mass."""

    def __init__(self, mixture: Mixture) -> None:
        self.mixture, self.dof = mixture, mixture.means.shape[1]
        self._variances = np.einsum("jaa->j", mixture.covariances)
        if self._variances.min() < _ATOM_VARIANCE:
            raise OutOfReach

    def shifted(self, shift: Array) -> Law:
        """The law of w + shift."""
        return Law(self.mixture.shift(shift))

    @cached_property
    def mean(self) -> float:
        """The mean of z."""
        weights, means, _ = self.mixture
        return float(weights @ (self._variances + (means**2).sum(axis=1)))

    @cached_property
    def spread(self) -> float:
        """The standard deviation of z in the mode where that is least."""
        _, means, covs = self.mixture
        shifted = np.einsum("ja,jab,jb->j", means, covs, means)
        return float(np.sqrt(2 * (covs**2).sum(axis=(1, 2)) + 4 * shifted).min())

    @cached_property
    def is_spherical(self) -> bool:
        """Whether w is Gaussian, with the same variance in every direction."""
        variance = self._variances[0] / self.dof
        gap = np.abs(self.mixture.covariances - variance * np.eye(self.dof)).max()
        return len(self._variances) == 1 and gap < _SPHERE_RTOL * variance

    @property
    def is_tabulated(self) -> bool:
        """Whether `cell_tails` first needs a table, of some milliseconds a mode."""
        few = self.dof == 1 and len(self._variances) <= _FEW_MODES
        return not (few or self.is_spherical)

    def tail(self, radii: Array) -> Array:
        """P(|w| > radius), for a vector of positive radii."""
        weights, means, covs = self.mixture
        if self.dof == 1:
            widths = np.sqrt(covs[:, 0])
            ends = ndtr((means - radii) / widths) + ndtr((-means - radii) / widths)
            return weights @ ends
        if self.is_spherical:
            variance, shift = covs[0, 0, 0], (means**2).sum()
            return spherical_tail(radii**2 / variance, self.dof, shift / variance)
        # Scaling each mode by each radius puts them all against the unit sphere.
        scaled = (part[:, :, None] / radii**2 for part in Spectra.of(means, covs))
        tails, _ = Spectra(*(a.reshape(self.dof, -1) for a in scaled)).tails(1, PRECISE)
        return weights @ tails.reshape(len(weights), -1)

    def cell_tails(self, edges: Array) -> Array:
        """The mean of P(z > x) over x in each cell between rising edges.

        That is the chance of reaching the upper edge when z is rounded at random to
        a neighbouring edge, in the way that keeps its mean.
        """
        # The tail is smooth in |w|, though not in z.
        radii = np.sqrt(np.maximum(edges, 0))
        first = min(int((radii == 0).sum()) + _FIRST_CELLS, len(radii) - 1)
        cuts = np.union1d(radii, np.linspace(radii[0], radii[first], _FIRST_CUTS))
        half = np.diff(cuts)[:, None] / 2
        nodes = cuts[:-1, None] + half * (1 + _NODES)
        tail = self._table if self.is_tabulated else self.tail
        areas = (2 * half * nodes * tail(nodes.ravel()).reshape(nodes.shape)) @ _WEIGHTS
        cells = np.searchsorted(radii, cuts[:-1], side="right") - 1
        negative = np.diff(np.minimum(edges, 0))
        sums = np.bincount(cells, areas, len(negative)) + negative
        return sums / (np.diff(radii) * (radii[1:] + radii[:-1]) + negative)

    @cached_property
    def _table(self) -> Callable[[Array], Array]:
        """A spline through the log of the tail, bisected wherever it misses."""
        weights, means, covs = self.mixture
        widest = np.sqrt(np.linalg.eigvalsh(covs)[:, -1])
        reach = _TABLE_DEVIATIONS + np.sqrt(self.dof)
        end = (np.linalg.norm(means, axis=1) + reach * widest).max()
        radii = np.linspace(0, end, _TABLE_POINTS)
        logs = np.append(0, self._log_tail(radii[1:]))
        new, gap = (radii[1:] + radii[:-1]) / 2, radii[1] / 2
        while len(new):
            if (len(radii) + len(new)) * len(weights) * self.dof > _TABLE_WORK:
                raise OutOfReach
            found = self._log_tail(new)
            missed = new[np.abs(CubicSpline(radii, logs)(new) - found) > _TABLE_RTOL]
            radii, order = np.unique(np.append(radii, new), return_index=True)
            logs, gap = np.append(logs, found)[order], gap / 2
            new = np.append(missed - gap, missed + gap)
        spline = CubicSpline(radii, logs)
        return lambda r: np.exp(spline(np.minimum(r, end))) * (r < end)

    def _log_tail(self, radii: Array) -> Array:
        return np.log(self.tail(radii) + _TABLE_FLOOR)
