"""Residuals in units of their healthy spread, which is what statistics take."""

from __future__ import annotations

from functools import cached_property
from typing import NamedTuple

import numpy as np

from .._core.base import Array, Immutable
from .._core.linalg import deviations, for_rows, inverse_roots
from .._models.residual.moments import Moments
from .innovations import Innovations, MissingData
from .quantile_map import QuantileMap

# How far a residual may leave the subspace that has noise. Each is far above what
# the rank test ignores or round-off can do, and far below any fault.
_NOISE_SLACK = 2e-5  # of the signals' noise
_LEVEL_SLACK = 1e-9  # of the signals' size
_ZERO_SLACK = 1e-12  # for a signal without noise or size
_LOST = 1e4  # added variance, in its own, that marks a direction as lost to a row


class Incomplete(NamedTuple):
    """What rows in and after holes show of the w that complete rows would have had.

    For each, ``values = view @ w`` plus independent Gaussian noise is standard
    normal over the outputs that are there, and zero over the others.
    """

    table: MissingData
    entries: Array  # (T,), each row's entry in the table
    centred: Array  # (T, p), r - mean, with zero where it is missing
    values: Array  # (T, p)
    view: Array  # (entries, p, dof)
    quantiles: QuantileMap  # for z, or for the statistic's average if it takes one


class Whitened(NamedTuple):
    """What a statistic takes: the whitened residuals w of runs side by side."""

    w: Array  # (runs, T, dof); in and after holes, its mean given the row
    # (runs, T), w'w. In and after holes, that of a complete row that is just as rare.
    # NaN without any output, and infinite off the subspace that has noise.
    z: Array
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
            incomplete = incomplete._replace(
                entries=incomplete.entries[rows],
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
        """The (p, dof) matrix Q for which entry i of Q w belongs most to output i.

        Q w = R^(-1/2) D^(-1) (r - mean), with D the diagonal of standard deviations and
        R the correlation matrix (Garthwaite and Koch 2016). Also, |Q w|^2 = z.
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

    def of_record(self, record: Innovations, quantiles: QuantileMap | None) -> Whitened:
        """Whiten one run's `Innovations`. Only those with a table need `quantiles`."""
        _, residuals, table, index, z, level, _ = record
        if table is None or index is None or quantiles is None:
            return self(residuals[None], 0.0 if level is None else level)
        w, incomplete = np.empty((len(residuals), 0)), None
        if z is None:
            white = self.of_entries(table, 0.0 if level is None else level.max(axis=0))
            centred, view = record.centred(self.moments.mean), white @ self.colouring
            if table.kept is not None:
                centred = for_rows(table.kept, index, centred)
            values = for_rows(white, index, centred)
            w = for_rows(view.swapaxes(1, 2), index, values)
            z = np.einsum("ta,ta->t", values, values)
            incomplete = Incomplete(table, index, centred, values, view, quantiles)
        z = z.copy() if table.average else quantiles(z, index, table)
        z[(table.seen @ np.ones(residuals.shape[1]) == 0)[index]] = np.nan
        return Whitened(w[None], z[None], incomplete)

    def blur(self, table: MissingData) -> Array:
        """(entries, p), the variance that holes add to each residual, over its own.

        Under a disturbance, it adds `_LOST` times the share of that variance which the
        projection `MissingData.kept` removes.
        """
        if table.kept is None:
            return table.added
        cov, lost = self.moments.cov, np.eye(table.seen.shape[1]) - table.kept
        shares = np.einsum("uab,bc,uac->ua", lost, cov, lost) / (
            cov.diagonal() + 1e-300
        )
        return np.asarray(table.added + _LOST * shares)

    def of_entries(self, table: MissingData, level: float | Array = 0.0) -> Array:
        """For each entry, the (p, p) matrix that whitens what its rows show."""
        seen, extra, kept = table.seen, table.extra, table.kept
        assert extra is not None
        if kept is None:
            return self.partial(seen, extra, level)
        # The other directions need a variance too, and any of the right size will do.
        lost = np.eye(seen.shape[1]) - kept
        sizes = self.moments.cov.diagonal() * (1 + self.blur(table))
        extra = extra + lost * sizes[:, None] @ lost.swapaxes(1, 2)
        return np.asarray(self.partial(seen, extra, level) @ kept)

    def partial(
        self, seen: Array, extra_cov: Array, level: float | Array = 0.0
    ) -> Array:
        """Matrices that whiten the `seen` outputs, under these extra covariances."""
        cov = self.moments.cov
        if len(self.null):
            cov = cov + np.diag(self.slack(level) ** 2)
        return inverse_roots(cov + extra_cov, seen)
