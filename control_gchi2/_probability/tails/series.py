"""A random vector as a Gaussian plus independent mixture terms."""

from __future__ import annotations

import math
import operator
from collections.abc import Iterable, Iterator
from typing import NamedTuple

import numpy as np

from ..._core.base import Array
from ..._core.linalg import log_sum_exp
from ..mixture import Mixture

LEAST_REACH = 1e-11  # a term shorter than this, in deviations, is round-off


class Terms(NamedTuple):
    """T independent, zero-mean mixtures of m modes each, in p dimensions."""

    weights: Array  # (T, m), all positive
    means: Array  # (T, m, p)
    covs: Array  # (T, m, p, p)
    radii: Array  # (T, m), the root mean square length of each mode
    reach: Array  # (T,), the largest of a term's radii

    @classmethod
    def of(cls, weights: Array, means: Array, covs: Array) -> Terms:
        """Terms that share one set of weights."""
        squared = np.einsum("tja,tja->tj", means, means) + np.einsum("tjaa->tj", covs)
        radii = np.sqrt(np.abs(squared))
        weights = np.repeat(weights[None], len(means), axis=0)
        return cls(weights, means, covs, radii, radii.max(axis=1))

    def take(self, index: Array | slice) -> Terms:
        """Some of the terms."""
        return Terms(*(array[index] for array in self))

    def cov(self) -> Array:
        """Covariance of the terms' sum."""
        p = self.means.shape[2]
        weights, means = self.weights.ravel(), self.means.reshape(-1, p)
        within = weights @ self.covs.reshape(-1, p * p)
        return within.reshape(p, p) + (means.T * weights) @ means

    def moment(self, order: int) -> Array:
        """Each term's mean of radius**order, which bounds that cumulant."""
        return np.einsum("tj,tj->t", self.weights, self.radii**order)

    def project(self, directions: Array) -> tuple[Array, Array]:
        """Means and variances along (D, p) directions, each (m, T, D)."""
        T, m, p = self.means.shape
        means = self.means.swapaxes(0, 1).reshape(-1, p) @ directions.T
        variances = self.covs.swapaxes(0, 1).reshape(-1, p * p) @ squares(directions).T
        shape = m, T, len(directions)
        return means.reshape(shape), np.maximum(variances, 0).reshape(shape)


def squares(vectors: Array) -> Array:
    """Flattened outer product of each row with itself."""
    n, p = vectors.shape
    return (vectors[:, :, None] * vectors[:, None, :]).reshape(n, p * p)


def tilt(
    terms: Terms, means: Array, variances: Array, c: Array | float
) -> tuple[Array, Array]:
    """Tilt projected terms by exp(c x): their new weights, and the sum's log MGF."""
    weights = np.log(terms.weights.T)[:, :, None] + c * (means + c / 2 * variances)
    log_mgf = log_sum_exp(weights, normalise=True).sum(axis=0)
    return weights, log_mgf


class Series(NamedTuple):
    """w = N(mean, cov) + the sum of all terms. The rate methods find P(|w|^2 > x)."""

    mean: Array
    cov: Array
    groups: tuple[Terms, ...] = ()
    neglected: float = 0.0  # at most about the third moment of what cov stands in for

    def tidy(self) -> Series:
        """Group terms by their number of modes, sort them, and drop mere round-off.

        Everything below but `plus` needs a tidy series.
        """
        by_modes: dict[int, list[Terms]] = {}
        for part in self.groups:
            by_modes.setdefault(part.weights.shape[1], []).append(part)
        groups = []
        for parts in by_modes.values():
            group = Terms(*map(np.concatenate, zip(*parts, strict=True)))
            order = np.argsort(-group.reach, kind="stable")
            if size := np.count_nonzero(group.reach > LEAST_REACH):
                groups.append(group.take(order[:size]))
        return self._replace(groups=tuple(groups))

    def plus(self, other: Series) -> Series:
        """The tidy sum with an independent series."""
        return Series(*map(operator.add, self, other)).tidy()

    def fold(self, reach: float) -> tuple[Series, list[Terms]]:
        """Replace terms up to this reach by a Gaussian; also give those terms."""
        kept, folded, cov = [], [], self.cov
        for group in self.groups:
            size = np.count_nonzero(group.reach > reach)
            if size:
                kept.append(group.take(slice(size)))
            if size < len(group.reach):
                folded.append(group.take(slice(size, None)))
                cov = cov + folded[-1].cov()
        return Series(self.mean, cov, tuple(kept), self.neglected), folded

    def foldable(self, costs: Iterable[Array], budget: float) -> float:
        """The reach up to which the terms' costs, group by group, fit the budget."""
        reach = np.concatenate([group.reach for group in self.groups])
        order = np.argsort(reach)
        size = np.searchsorted(np.concatenate(list(costs))[order].cumsum(), budget)
        return np.inf if size == len(reach) else reach[order[size]] * (1 - 1e-12)

    def size(self, reach: float = 0.0) -> int:
        """How many modes the terms above this reach hold between them."""
        return sum(
            int(np.count_nonzero(g.reach > reach)) * g.weights.shape[1]
            for g in self.groups
        )

    def weights(self) -> Array:
        """Probabilities of the modes, numbered through all terms, group by group."""
        return np.concatenate([group.weights.ravel() for group in self.groups])

    def mode_counts(self) -> Array:
        """Each term's number of modes."""
        return np.concatenate([np.full(*g.weights.shape) for g in self.groups])

    def log_count(self) -> float:
        """Logarithm of the number of modes of the explicit mixture."""
        return sum(len(g.reach) * math.log(g.weights.shape[1]) for g in self.groups)

    def narrowest_cov(self) -> Array:
        """Covariance when every term is in its narrowest mode."""
        cov = self.cov
        for group in self.groups:
            modes = np.einsum("tjaa->tj", group.covs).argmin(axis=1)
            cov = cov + group.covs[np.arange(len(modes)), modes].sum(axis=0)
        return cov

    def mixtures(self) -> Iterator[Mixture]:
        """The Gaussian part, then each term by falling reach."""
        yield Mixture.gaussian(self.mean, self.cov)
        terms = [(g, t) for g in self.groups for t in range(len(g.reach))]
        for group, t in sorted(terms, key=lambda item: -item[0].reach[item[1]]):
            yield Mixture(group.weights[t], group.means[t], group.covs[t])
