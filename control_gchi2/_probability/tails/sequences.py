"""Drawing mode sequences, a mode for each term, on randomised Sobol points."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np
from scipy.stats import qmc

from ..._core.base import Array
from ..._core.linalg import log_sum_exp
from .series import Series

REPLICATES = 16  # independent shifts of the points, whose spread is the error bar
_CELLS = 250  # most joint modes to stratify; about the draws of one replicate
_SOBOL_DIMENSIONS = 48  # smaller terms gain little, and take plain random numbers


class Proposal(NamedTuple):
    """A mixture of distributions, under each of which the terms are independent.

    Modes are numbered through all terms, group by group.
    """

    shares: Array  # (components,)
    tables: Array  # (components, modes), summing to one within each term

    def blend(self, other: Proposal, share: float) -> Proposal:
        """Give `share` of the draws to another proposal."""
        shares = np.concatenate([self.shares * (1 - share), other.shares * share])
        return Proposal(shares, np.vstack([self.tables, other.tables]))


class Sequences(NamedTuple):
    """N mode sequences that cycle through the replicates, and their Gaussians."""

    picks: Array  # (N, modes), one where a term is in that mode
    weights: Array  # (N,), true probability over the proposal's
    means: Array
    covs: Array


class Sampler:
    """A stream of sequences.

    The joint modes of the largest terms form cells, which the first coordinate of
    a point stratifies. The second picks a component of the proposal given the cell,
    and each further coordinate the mode of one term.
    """

    def __init__(
        self, series: Series, proposal: Proposal, rng: np.random.Generator
    ) -> None:
        self._series, self._rng, self.proposal = series, rng, proposal
        groups, p, tables = series.groups, len(series.mean), proposal.tables
        self._log_ratios = np.log(np.maximum(tables, 1e-300) / series.weights()).T
        upper = np.triu_indices(p)
        self._features = np.vstack(
            [
                np.dstack([g.means, g.covs[:, :, *upper]]).reshape(g.weights.size, -1)
                for g in groups
            ]
        )
        self._place = np.empty((p, p), int)
        self._place[upper] = self._place[upper[::-1]] = p + np.arange(len(upper[0]))

        sizes = series.mode_counts()
        self._starts = sizes.cumsum() - sizes
        skews = np.concatenate([g.moment(3) for g in groups])
        order = np.argsort(-skews, kind="stable")
        self._head = order[np.log(sizes[order]).cumsum() < np.log(_CELLS)]
        joint = proposal.shares[None]
        for t in self._head:
            table = tables[:, self._starts[t] : self._starts[t] + sizes[t]].T
            joint = (joint[:, None] * table).reshape(-1, len(tables))
        cells = np.indices(sizes[self._head])
        self._cells = cells.reshape(len(self._head), len(joint)).T
        self._joint = joint.ravel().cumsum()
        self._bounds = np.concatenate(
            [[0], self._joint[len(tables) - 1 :: len(tables)]]
        )
        self._coordinate = np.maximum(np.argsort(order) - len(self._head) + 2, 0)
        self._edges = []  # for each group, (modes, components, terms)
        for group in groups:
            table, tables = np.hsplit(tables, [group.weights.size])
            edges = table.reshape(-1, *group.weights.shape).cumsum(axis=2)
            self._edges.append(np.ascontiguousarray(edges.transpose(2, 0, 1)))

        self._dimensions = len(order) - len(self._head) + 2
        self._sobol = qmc.Sobol(
            min(self._dimensions, _SOBOL_DIMENSIONS), scramble=False
        )
        self._shifts = rng.integers(2**32, size=(REPLICATES, self._sobol.d), dtype="u4")

    def _points(self, size: int) -> Array:
        points = (self._sobol.random(size) * 2.0**32).astype("u4")
        shifted = (points[:, None] ^ self._shifts).reshape(-1, self._sobol.d)
        extra = self._rng.random((len(shifted), self._dimensions - self._sobol.d))
        return np.hstack([(shifted + 0.5) * 2.0**-32, extra])

    def draw(self, size: int) -> Sequences:
        """The next `size` sequences of every replicate."""
        points, p = self._points(size), len(self._series.mean)
        cell = np.searchsorted(self._bounds[1:-1], points[:, 0])
        low, high = self._bounds[cell], self._bounds[cell + 1]
        component = np.searchsorted(self._joint, low + points[:, 1] * (high - low))
        component %= len(self.proposal.shares)

        modes, term = np.zeros((len(points), len(self._starts)), int), 0
        for edges in self._edges:
            terms = slice(term, term := term + edges.shape[2])
            uniform = points[:, self._coordinate[terms]]
            for edge in edges[:-1]:
                modes[:, terms] += uniform >= edge.take(component, axis=0)
        modes[:, self._head] = self._cells[cell]
        picks = np.zeros((len(points), len(self._features)))
        np.put_along_axis(picks, modes + self._starts, 1, axis=1)

        logs = picks @ self._log_ratios
        weights = np.exp(-log_sum_exp(logs.T, self.proposal.shares))
        sums = picks @ self._features
        covs = sums.take(self._place, axis=1) + self._series.cov
        return Sequences(picks, weights, sums[:, :p] + self._series.mean, covs)
