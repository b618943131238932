"""From the z of a row with holes to the z of a complete row that is just as rare.

A threshold holds for complete rows. A row that lacks outputs has fewer degrees of
freedom, and one after a hole has another shape, since the observer's added error is
not shaped like the sensors' noise.
"""

from __future__ import annotations

from collections.abc import Callable
from functools import cached_property
from typing import NamedTuple

import numpy as np
from scipy.special import chdtrc

from .._core.base import Array
from .._core.linalg import deviations, whitening
from .._probability.mixture import Mixture

# The tail probabilities at which two laws are matched.
TAILS = np.concatenate(
    [
        [0.999, 0.97, 0.85, 0.65, 0.45, 0.3, 0.18, 0.1, 0.04, 0.015],
        [5e-3, 1.5e-3, 4e-4, 1e-4, 1e-5, 1e-6, 1e-8, 1e-10, 1e-13, 1e-20],
    ]
)
_FIRST_GUESSES = np.geomspace(1e-7, 1e5, 19)
_REFINEMENTS = 3
# An added variance e, in residual variances, falls in the class round(_rung(e)). That
# resolves it to 4% of the total, and below _FAINT to a third of itself.
_FAINT, _OVERWHELMING = 1e-3, 1e3
_FEW_OUTPUTS = 3  # beyond which all outputs share one class, to keep the tables few
_MOST_TABLES = 20_000
_BATCH = 256  # tables that are made together
_LOST_STEPS = 256  # to which the entries of a projection are rounded, for its class
_SPAN = 200.0  # of the logarithms of z that one table covers


class Law(NamedTuple):
    """The centred healthy residual of complete rows, as far as its shape is known."""

    cov: Array
    density: Mixture | None  # None for a Gaussian
    # Corrects the z at `TAILS`, where the density is too coarse.
    exact: Callable[[Array], Array] | None
    # Weights and variances of the added error's modes, given a `Coverage` age.
    added: Callable[[float], tuple[Array, Array]] | None


def _rung(added: Array) -> Array:
    return np.log1p(added) / 0.04 + np.log1p(added / _FAINT) / 0.3


_ADDED = np.append(0, np.geomspace(_FAINT / 10, _OVERWHELMING, 400))


class Equivalence:
    """Tables of that map, made when first needed. Rows in one class share a table."""

    def __init__(self, law: Callable[[], Law]) -> None:
        self._find_law, self._tables = law, dict[bytes, Array]()

    @cached_property
    def _law(self) -> Law:
        return self._find_law()

    @cached_property
    def targets(self) -> Array:
        """The z of a complete row at each of `TAILS`."""
        complete = np.ones((1, len(self._law.cov)), bool)
        found = self._quantiles(complete, 0.0 * complete, 0)[0]
        return found if self._law.exact is None else self._law.exact(found)

    def __call__(
        self,
        z: Array,
        index: Array,
        seen: Array,
        extra_cov: Array,
        ages: Array,
        kept: Array | None = None,
    ) -> Array:
        """Map each row's z, which fares as the `Coverage` entry at its index."""
        variances, p = self._law.cov.diagonal(), seen.shape[1]
        variances = np.where(variances > 0, variances, np.inf)
        added = np.einsum("uaa->ua", extra_cov) / variances
        added = added.clip(0, _OVERWHELMING) * seen * (self._law.density is not None)
        if p > _FEW_OUTPUTS:
            average = added.sum(axis=1) / np.maximum(seen.sum(axis=1), 1)
            added = seen * average[:, None]
        rungs = _rung(added).round()
        # Holes are classed by their length, in half octaves.
        half_octaves = (2 * np.log2(np.maximum(np.abs(ages), 1))).round()
        lengths = np.sign(ages) * (1 + half_octaves)
        lengths *= rungs.any(axis=1) & (self._law.added is not None)
        lost = self._lost(kept, len(seen))
        keys = np.column_stack([seen, rungs, lost, lengths]).astype(np.int16, order="C")
        keys, classes = np.unique(
            keys.view(f"V{2 * keys.shape[1]}").ravel(), return_inverse=True
        )
        knots = np.log(self._tables_for(keys, p))
        # One long table, in which each class has a stretch of its own. Beyond its
        # knots, the two are in proportion.
        ends = _SPAN / 2 * np.array([-1, 1])
        offsets, targets = 2 * _SPAN * np.arange(len(keys)), np.log(self.targets)
        x = np.insert(knots, [0, len(TAILS)], knots[:, [0, -1]] + ends, axis=1)
        y = np.insert(targets, [0, len(TAILS)], targets[[0, -1]] + ends)
        x, y = (x + offsets[:, None]).ravel(), np.tile(y, len(keys))
        own, bound = classes[index], np.exp(_SPAN / 3)
        mapped = np.exp(
            np.interp(np.log(z.clip(1 / bound, bound)) + offsets[own], x, y)
        )
        same = seen.all(axis=1) & ~rungs.any(axis=1) & ~lost.any(axis=1)
        return np.where(np.take(same, index) | (z > bound), z, mapped)

    @cached_property
    def _white(self) -> Array:
        return whitening(self._law.cov).matrix

    def _lost(self, kept: Array | None, entries: int) -> Array:
        """What a disturbance takes from each entry, as a rounded projection of w."""
        if kept is None:
            return np.zeros((entries, 0))
        white, eye = self._white, np.eye(len(self._white))
        lost = eye - white @ kept @ self._law.cov @ white.T
        if self._law.density is None:  # for a Gaussian, only how much counts
            ranks = np.einsum("uaa->u", lost)[:, None, None]
            lost = eye * (np.arange(len(eye)) + 0.5 < ranks)
        return (_LOST_STEPS * lost).round().reshape(entries, -1)

    def _views(self, lost: Array) -> Array:
        """The `kept` of each class."""
        white, dof = self._white, len(self._white)
        values, vectors = np.linalg.eigh(lost.reshape(-1, dof, dof) / _LOST_STEPS)
        left = vectors * (values < 0.5)[:, None] @ vectors.swapaxes(1, 2)
        return self._law.cov @ white.T @ left @ white

    def _tables_for(self, keys: Array, p: int) -> Array:
        if len(self._tables) > _MOST_TABLES:
            self._tables = {}
        tables, names = self._tables, [key.tobytes() for key in keys]
        new = np.array([name not in tables for name in names])
        rows = keys[new].view(np.int16).reshape(-1, keys.itemsize // 2)
        for length in np.unique(rows[:, -1]):
            alike = rows[rows[:, -1] == length]
            for start in range(0, len(alike), _BATCH):
                part = alike[start : start + _BATCH]
                added = np.interp(part[:, p : 2 * p], _rung(_ADDED), _ADDED)
                lost = part[:, 2 * p : -1]
                kept = self._views(lost) if lost.size else None
                found = self._quantiles(part[:, :p] > 0, added, int(length), kept)
                tables.update(zip((row.tobytes() for row in part), found, strict=True))
        return np.array([tables[name] for name in names])

    def _quantiles(
        self, seen: Array, added: Array, length: int, kept: Array | None = None
    ) -> Array:
        """Each class's z at `TAILS`, as (classes, tails)."""
        cov, density, _, shapes = self._law
        units = np.where(cov.diagonal() > 0, deviations(cov), 1)
        density = density or Mixture.gaussian(np.zeros(len(cov)), cov)
        weights, means, covs = density.transform(np.diag(1 / units))
        correlation = cov / np.outer(units, units)
        extra = correlation * np.sqrt(added[:, :, None] * added[:, None, :])
        view = np.eye(len(cov)) if kept is None else kept * units / units[:, None]
        view = seen[:, :, None] * view
        total = view @ (correlation + extra) @ view.swapaxes(1, 2)
        values, vectors = np.linalg.eigh(total)
        widths = np.sqrt(np.where(values > 1e-12, values, np.inf))
        white = ((vectors / widths[:, None]).swapaxes(1, 2) @ view)[:, None]
        shares, scales = (
            (np.ones(1), np.ones(1))
            if shapes is None or not length
            else shapes(np.sign(length) * 2.0 ** ((abs(length) - 1) / 2))
        )
        covs = covs[:, None] + scales[:, None, None] * extra[:, None, None]
        covs = covs.reshape(len(seen), -1, *cov.shape)
        means = white @ np.repeat(means, len(scales), axis=0)[:, :, None]
        return _pearson_quantiles(
            np.outer(weights, shares).ravel(),
            means,
            white @ covs @ white.swapaxes(2, 3),
        )


def _pearson_quantiles(weights: Array, means: Array, covs: Array) -> Array:
    """|w|^2 at `TAILS`, for mixtures with (classes, modes, p, 1 or p) means and covs.

    Each mode is taken as the chi-squared with its first three cumulants (Pearson).
    """
    cumulants, power, pulled = [], covs, means
    for order in 1, 2, 3:
        cumulants.append(
            np.einsum("kjaa->kj", power) + order * (means * pulled).sum(axis=(2, 3))
        )
        power, pulled = power @ covs, covs @ pulled
    first, second, third = (np.maximum(c, 1e-60)[:, None] for c in cumulants)
    freedom = np.clip(second**3 / third**2, 0.5, 1e6)

    def depths(x: Array) -> Array:
        matched = (x[..., None] - first) * np.sqrt(freedom / second) + freedom
        return _depth(chdtrc(freedom, np.maximum(matched, 0)) @ weights)

    x = np.tile(_FIRST_GUESSES, (len(means), 1))
    known, wanted = depths(x), _depth(TAILS)
    for remaining in range(_REFINEMENTS, -1, -1):
        found = np.exp(
            [np.interp(wanted, a, b) for a, b in zip(known, np.log(x), strict=True)]
        )
        if remaining:
            x, known = np.hstack([x, found]), np.hstack([known, depths(found)])
            places = x.argsort(axis=1)
            x, known = (np.take_along_axis(a, places, axis=1) for a in (x, known))
    # They must rise, even at atoms.
    return found * (1 + 1e-9 * np.arange(len(TAILS)))


def _depth(tails: Array) -> Array:
    """A scale for tail probabilities on which log z is about linear."""
    return np.log(-np.log(tails.clip(1e-300, 1 - 1e-15)))
