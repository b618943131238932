"""Residuals in units of their healthy spread, which is what statistics take."""

from __future__ import annotations

from functools import cached_property
from typing import NamedTuple

import numpy as np

from ..._core.base import Array, Immutable
from ..._core.linalg import deviations
from ..._filtering.quantile_map import Equivalence
from ..._probability.mixture import Mixture
from .moments import Moments

# How far a residual may leave the subspace that has noise. Each is far above what
# the rank test ignores or round-off can do, and far below any fault.
_NOISE_SLACK = 2e-5  # of the signals' noise
_LEVEL_SLACK = 1e-9  # of the signals' size
_ZERO_SLACK = 1e-12  # for a signal without noise or size
_LOST = 1e4  # added variance, in its own, that marks a direction as lost to a row


class Coverage(NamedTuple):
    """How holes bear on the rows of one run. Rows that fare alike share an entry."""

    entries: Array  # (T,), each row's entry
    seen: Array  # (entries, p), which outputs are there
    ages: Array  # the length of the hole that a row ends, or minus that of the latest
    extra_cov: Array  # (entries, p, p), that holes add to the residual
    # If the statistic averages each output: the average's steady covariance as the
    # tracker takes it, and what holes add to that. Else both have no rows.
    average_cov: Array
    extra_average_cov: Array
    # Under a disturbance, (entries, p, p): the projection on what is left of each row.
    kept: Array | None = None

    def keeping(self, kept: Array, cov: Array) -> Coverage:
        """For rows that tell of every output's residual, or of none."""
        lost = np.eye(len(cov)) - kept
        extra = kept @ self.extra_cov @ kept.swapaxes(1, 2)
        extra += _LOST * lost @ cov @ lost.swapaxes(1, 2)
        any_left = np.reshape(kept.any(axis=(1, 2)), (-1, 1))
        seen = np.broadcast_to(any_left, self.seen.shape)
        return self._replace(seen=seen, extra_cov=extra, kept=kept)

    def centred(self, residuals: Array, mean: Array) -> Array:
        """What is left of (T, p) residuals less their mean, and zero for the rest."""
        centred = np.where(np.isnan(residuals), 0, residuals - mean)
        if self.kept is None:
            return centred
        return for_rows(self.kept, self.entries, centred)

    def of_rows(self, rows: slice) -> Coverage:
        """Of some rows, each with an entry of its own."""
        own = self.entries[rows]
        return Coverage(
            np.arange(len(own)),
            self.seen[own],
            self.ages[own],
            self.extra_cov[own],
            self.average_cov,
            self.extra_average_cov[own],
            None if self.kept is None else self.kept[own],
        )


class Incomplete(NamedTuple):
    """Rows of one run that lack outputs, or that holes have made less certain.

    For each, ``values = view @ w`` plus independent Gaussian noise is standard
    normal over the outputs that are there, and zero over the others.
    """

    coverage: Coverage
    centred: Array  # (T, p), the residual less its mean, with zero where it is missing
    values: Array  # (T, p)
    view: Array  # (entries, p, dof)
    equivalence: Equivalence  # for z, or for the statistic's average if it has one

    def expected_w(self) -> Array:
        """What each row tells of w, as (T, dof)."""
        return for_rows(self.view.swapaxes(1, 2), self.coverage.entries, self.values)

    def modes(self, mixture: Mixture) -> tuple[Array, Array]:
        """For each mode of w: log weight times density, and minus that log's gradient.

        They are (modes, T) and (modes, T, p).
        """
        view, index, logs, pulls = self.view, self.coverage.entries, [], []
        eye = np.eye(view.shape[1])
        for weight, mean, cov in zip(*mixture, strict=True):
            seen = eye + view @ (cov - np.eye(len(cov))) @ view.swapaxes(1, 2)
            root = _inverse_roots(seen)
            gap = self.values - (view @ mean).take(index, axis=0)
            pulls.append(for_rows(root.swapaxes(1, 2) @ root, index, gap))
            height = np.log(weight) + np.linalg.slogdet(root)[1]
            logs.append(height.take(index) - np.einsum("ta,ta->t", gap, pulls[-1]) / 2)
        return np.array(logs), np.array(pulls)


def for_rows(matrices: Array, index: Array, vectors: Array) -> Array:
    """Each of (..., T, p) vectors times the matrix at its row's index."""
    return np.einsum("tab,...tb->...ta", matrices.take(index, axis=0), vectors)


class Whitened(NamedTuple):
    """Whitened residuals of runs side by side."""

    w: Array  # (runs, T, dof), with missing outputs at their mean
    z: Array  # (runs, T); NaN without any output, infinite off the noisy subspace
    incomplete: Incomplete | None = None

    @classmethod
    def of(cls, w: Array) -> Whitened:
        """Complete residuals that are white already."""
        return cls(w, np.einsum("rta,rta->rt", w, w))

    def rotated(self, rotation: Array) -> Whitened:
        """In the coordinates ``rotation @ w``."""
        w, z, incomplete = self
        turned = incomplete and incomplete._replace(view=incomplete.view @ rotation.T)
        return Whitened(w @ rotation.T, z, turned)

    def between(self, start: int, stop: int | None) -> Whitened:
        """Some of the samples."""
        (w, z, incomplete), rows = self, slice(start, stop)
        if incomplete is not None:
            coverage = incomplete.coverage
            incomplete = incomplete._replace(
                coverage=coverage._replace(entries=coverage.entries[rows]),
                centred=incomplete.centred[rows],
                values=incomplete.values[rows],
            )
        return Whitened(w[:, rows], z[:, rows], incomplete)

    def starting_at(self, starts: Array) -> Whitened:
        """With the samples before each run's start missing."""
        early = np.arange(self.z.shape[1]) < starts[:, None]
        return Whitened(self.w * ~early[..., None], np.where(early, np.nan, self.z))


class Whitener(Immutable):
    """w = matrix @ (r - mean), which has the identity as its healthy covariance."""

    moments: Moments
    matrix: Array  # (dof, p)
    null: Array  # (p - dof, p), the directions without noise

    def __init__(self, moments: Moments) -> None:
        white = moments.whitening()
        self._set(moments=moments, matrix=white.matrix, null=white.null)

    @property
    def dof(self) -> int:
        """Number of directions in which the residual has noise."""
        return len(self.matrix)

    @property
    def colouring(self) -> Array:
        """The matrix from w back to r - mean."""
        return self.moments.cov @ self.matrix.T

    @cached_property
    def nearest(self) -> Array:
        """The rotation of w whose entries are most like the outputs' own residuals.

        It whitens by the inverse root of their correlations (Garthwaite and Koch 2016).
        """
        units = deviations(self.moments.cov)
        standard = self.colouring / np.where(units > 0, units, np.inf)[:, None]
        left, _, right = np.linalg.svd(standard, full_matrices=False)
        return np.asarray(left @ right)

    @cached_property
    def triangular(self) -> Array:
        """The whitening of a complete row that `partial` tends to as holes fade."""
        p = len(self.moments.mean)
        return self.partial(np.ones((1, p), bool), np.zeros((1, p, p)))[0]

    def __call__(self, residuals: Array, level: float | Array = 0.0) -> Whitened:
        """Whiten (runs, T, p) residuals of outputs whose size is at most `level`."""
        return self._whiten(residuals, self.moments.mean, level)

    def centred(self, residuals: Array) -> Whitened:
        """Whiten residuals that are measured from their healthy mean."""
        return self._whiten(residuals, 0 * self.moments.mean, 0.0)

    def _whiten(self, residuals: Array, mean: Array, level: float | Array) -> Whitened:
        (runs, length, p), matrix = residuals.shape, self.matrix
        rows = residuals.reshape(-1, p)
        # Time runs along the rows here, which makes the sum of squares fast.
        w = matrix * rows.T if matrix.size == 1 else matrix @ rows.T
        if mean.any():
            w -= (matrix @ mean)[:, None]
        z = np.einsum("at,at->t", w, w)
        if len(self.null):
            z[self.outside(rows - mean, level)] = np.inf
        return Whitened(w.T.reshape(runs, length, self.dof), z.reshape(runs, length))

    def slack(self, level: float | Array) -> Array:
        """How far round-off may move each residual, for outputs of this size."""
        scale = self.moments.scale
        own = _NOISE_SLACK * scale + _ZERO_SLACK * (scale == 0)
        return own + _LEVEL_SLACK * np.abs(level)

    def outside(self, centred: Array, level: float | Array = 0.0) -> Array:
        """Which of (T, p) centred residuals leave the subspace that has noise."""
        allowed = self.slack(level) @ np.abs(self.null.T)
        return (np.abs(centred @ self.null.T) > allowed).any(axis=1)

    def with_holes(
        self,
        residuals: Array,
        level: float | Array,
        coverage: Coverage,
        equivalence: Equivalence,
    ) -> Whitened:
        """Whiten one run of (T, p) residuals, in and after holes.

        There z is that of a complete row that is just as rare.
        """
        index, seen, ages, extra_cov, average_cov, _, kept = coverage
        centred = coverage.centred(residuals, self.moments.mean)
        white = self.of_entries(
            coverage, np.max(level, axis=0) if np.ndim(level) else level
        )
        values = for_rows(white, index, centred)
        if kept is not None:
            extra_cov = kept @ extra_cov @ kept.swapaxes(1, 2)
        z = np.einsum("ta,ta->t", values, values)
        if not len(average_cov):
            z = equivalence(z, index, seen, extra_cov, ages, kept)
        z[~np.take(seen.any(axis=1), index)] = np.nan
        incomplete = Incomplete(
            coverage, centred, values, white @ self.colouring, equivalence
        )
        return Whitened((centred @ self.matrix.T)[None], z[None], incomplete)

    def of_entries(self, coverage: Coverage, level: float | Array = 0.0) -> Array:
        """For each entry, the matrix that whitens what its rows show."""
        seen, extra, kept = coverage.seen, coverage.extra_cov, coverage.kept
        if kept is None:
            return self.partial(seen, extra, level)
        # The other directions need a variance too, and any of the right size will do.
        lost, size = np.eye(seen.shape[1]) - kept, deviations(self.moments.cov + extra)
        extra = kept @ extra @ kept.swapaxes(1, 2)
        extra += lost * size[:, None] ** 2 @ lost.swapaxes(1, 2)
        return np.asarray(self.partial(seen, extra, level) @ kept)

    def partial(
        self, seen: Array, extra_cov: Array, level: float | Array = 0.0
    ) -> Array:
        """Matrices that whiten the `seen` outputs, under these extra covariances."""
        cov, eye = self.moments.cov, np.eye(seen.shape[1])
        if len(self.null):
            cov = cov + np.diag(self.slack(level) ** 2)
        total = np.where(seen[:, :, None] & seen[:, None, :], cov + extra_cov, eye)
        return _inverse_roots(total) * seen[:, None, :]


def _inverse_roots(covs: Array) -> Array:
    """W with W cov W' = I for each of a stack, whatever the signals' units."""
    units = deviations(covs) + 1e-300
    correlations = covs / units[:, :, None] / units[:, None, :]
    try:
        roots = np.linalg.inv(np.linalg.cholesky(correlations))
    except np.linalg.LinAlgError:  # one direction dwarfs the rest, after a long hole
        values, vectors = np.linalg.eigh(correlations)
        floor = covs.shape[1] * np.finfo(float).eps
        widths = np.sqrt(np.maximum(values, floor))
        roots = (vectors / widths[:, None, :]).swapaxes(1, 2)
    return roots / units[:, None, :]
