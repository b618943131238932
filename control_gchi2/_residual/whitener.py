"""Residuals in units of their healthy spread, which is what statistics take."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from .._base import Array, Immutable
from .._linalg import deviations
from .._noise.mixture import Mixture
from .moments import Moments

# How far a residual may leave the subspace that has noise. Each is far above what
# the rank test ignores or round-off can do, and far below any fault.
_NOISE_SLACK = 2e-5  # of the signals' noise
_LEVEL_SLACK = 1e-9  # of the signals' size
_ZERO_SLACK = 1e-12  # for a signal without noise or size


class Incomplete(NamedTuple):
    """The rows of one run that lack outputs, or that coasting has made less certain.

    For each, ``values = view @ w`` plus independent Gaussian noise is standard
    normal over the outputs that are there, and zero over the others.
    """

    rows: Array  # (N,)
    values: Array  # (N, p)
    view: Array  # (N, p, dof)
    filter_extra_cov: Array  # (N, q, q), that holes add to a statistic's own filter

    def modes(self, mixture: Mixture, inflation: float = 1.0) -> tuple[Array, Array]:
        """For each mode of w: log weight times density, and minus that log's gradient.

        They are (modes, N) and (modes, N, p). The noise that coasting adds counts
        `inflation` times.
        """
        view, eye, logs, pulls = self.view, np.eye(self.view.shape[1]), [], []
        added = eye - view @ view.swapaxes(1, 2)
        if inflation != 1:  # holes can also lessen the spread, which must not grow
            values, vectors = np.linalg.eigh(added)
            values = np.where(values > 0, inflation * values, values)
            added = vectors * values[:, None] @ vectors.swapaxes(1, 2)
        for weight, mean, cov in zip(*mixture, strict=True):
            seen, gap = (
                view @ cov @ view.swapaxes(1, 2) + added,
                self.values - view @ mean,
            )
            pulls.append(np.linalg.solve(seen, gap[..., None])[..., 0])
            z = np.einsum("ta,ta->t", gap, pulls[-1])
            logs.append(np.log(weight) - (z + np.linalg.slogdet(seen)[1]) / 2)
        return np.array(logs), np.array(pulls)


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

    def outside(self, centred: Array, level: float | Array = 0.0) -> Array:
        """Which of (T, p) centred residuals leave the subspace that has noise."""
        scale = self.moments.scale
        slack = _NOISE_SLACK * scale + _LEVEL_SLACK * np.abs(level)
        allowed = (slack + _ZERO_SLACK * (scale == 0)) @ np.abs(self.null.T)
        return (np.abs(centred @ self.null.T) > allowed).any(axis=1)

    def with_holes(
        self, residuals: Array, level: Array, rows: Array, extra_cov: Array
    ) -> Whitened:
        """Whiten one run of (T, p) residuals, some of which lack outputs (NaN).

        `extra_cov` is the covariance that coasting adds at `rows`, to the residual and
        then to the output of a statistic's filter. There z is taken over the outputs
        that are present. It never exceeds the full z, so the rate can only fall.
        """
        (mean, cov, scale), p = self.moments, residuals.shape[1]
        present = ~np.isnan(residuals)
        centred = np.where(present, residuals - mean, 0)
        w, z, _ = self._whiten(centred[None], 0 * mean, level)
        present, eye, total = present[rows], np.eye(p), cov + extra_cov[:, :p, :p]
        if len(self.null):
            ridge = _NOISE_SLACK / 20 * scale + _LEVEL_SLACK * level[rows]
            total += (ridge + _ZERO_SLACK * (scale == 0))[:, :, None] ** 2 * eye
        total = np.where(present[:, :, None] & present[:, None, :], total, eye)
        white = _inverse_roots(total) * present[:, None, :]
        values = np.einsum("tab,tb->ta", white, centred[rows])
        z[0, rows] = np.where(present.any(axis=1), (values**2).sum(axis=1), np.nan)
        view = white @ self.colouring
        return Whitened(w, z, Incomplete(rows, values, view, extra_cov[:, p:, p:]))


def _inverse_roots(covs: Array) -> Array:
    """W with W cov W' = I for each of a stack, whatever the signals' units."""
    units = deviations(covs)
    correlations = covs / units[:, :, None] / units[:, None, :]
    try:
        roots = np.linalg.inv(np.linalg.cholesky(correlations))
    except np.linalg.LinAlgError:  # one direction dwarfs the rest, after a long hole
        values, vectors = np.linalg.eigh(correlations)
        floor = covs.shape[1] * np.finfo(float).eps
        roots = (vectors / np.sqrt(np.maximum(values, floor))[:, None, :]).swapaxes(
            1, 2
        )
    return roots / units[:, None, :]
