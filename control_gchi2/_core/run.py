"""Residuals in units of their healthy spread, which is what statistics take."""

from __future__ import annotations

from functools import cached_property
from typing import Any, NamedTuple

import numpy as np

from .._common.base import Array, Immutable
from .._numerics.linalg import deviations, inverse_roots
from .process import Process
from .residual import Moments

# How far a residual may leave the subspace that has noise. Each is far above what
# the rank test ignores or round-off can do, and far below any fault.
_NOISE_SLACK = 2e-5  # of the signals' noise
_LEVEL_SLACK = 1e-9  # of the signals' size
_LEAK = 1e-6  # deviation in a noise-free direction, of the signals' own
_ZERO_SLACK = 1e-12  # for a signal without noise or size


class Whitened(NamedTuple):
    """What a statistic takes: the whitened residuals w of runs side by side."""

    w: Array  # (runs, T, dof); in and after holes, its mean given the row
    # (runs, T), w'w. In and after holes, that of a complete row that is just as rare.
    # NaN without any output, and infinite off the subspace that has noise.
    z: Array
    incomplete: Any = None  # None for complete rows; see `_missing.innovations`

    @classmethod
    def of(cls, w: Array) -> Whitened:
        """Complete residuals that are white already."""
        return cls(w, np.einsum("rta,rta->rt", w, w))

    def rotated(self, rotation: Array) -> Whitened:
        """In the coordinates ``rotation @ w``."""
        w, z, incomplete = self
        return Whitened(w @ rotation.T, z, incomplete and incomplete.rotated(rotation))

    def between(self, start: int, stop: int | None) -> Whitened:
        """Some of the samples."""
        (w, z, incomplete), rows = self, slice(start, stop)
        return Whitened(w[:, rows], z[:, rows], incomplete and incomplete.take(rows))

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

    def partial(
        self, seen: Array, extra_cov: Array, level: float | Array = 0.0
    ) -> Array:
        """Matrices that whiten the `seen` outputs, under these extra covariances."""
        cov = self.moments.cov
        if len(self.null):
            cov = cov + np.diag(self.slack(level) ** 2)
        return inverse_roots(cov + extra_cov, seen)


def leaks(whitener: Whitener, process: Process) -> bool:
    """Whether there is noise in a direction that the whitener takes to have none."""
    null = whitener.null
    return bool(
        len(null) and (deviations(null @ process.output().cov @ null.T) > _LEAK).any()
    )
