"""A run on complete rows: from recorded outputs and inputs to the paper's (4).

    r[k] = y[k] - C xh[k] - D u[k]        SteadyFilter
    w[k] = W (r[k] - mu)                  Whitener, with W Sigma W' = I
    z[k] = w[k]' w[k]                     which is (r - mu)' inv(Sigma) (r - mu)

A `Statistic` then takes w and z, and an alarm is a value above the threshold. That is
all that `Detector.run` computes, unless the log has holes:

>>> plant = ct.ss(1, 1, 1, 0, dt=1)
>>> observer = gc.design_observer(plant, sensor_noise=3, gain=0.5)
>>> y, u = np.array([2.0, 5, 3]), np.zeros(3)
>>> from control_gchi2._core.observer import model_of
>>> from control_gchi2._core.residual import residual_moments
>>> model = model_of(observer)
>>> r, _ = SteadyFilter(model).innovations(np.column_stack([y, u]), np.zeros(1))
>>> Whitener(residual_moments(model))(r[None]).z
array([[1., 4., 0.]])
>>> gc.Detector(observer, 9).run(y, u).statistic
array([1., 4., 0.])
"""

from __future__ import annotations

from functools import cached_property
from typing import Any, NamedTuple

import numpy as np

from .._common.base import Array, Immutable
from .._numerics.dynamics import LinearFilter
from .._numerics.linalg import deviations, inverse_roots
from .observer import ResidualModel
from .process import Process
from .residual import Moments

# How far a residual may leave the subspace that has noise. Each is far above what
# the rank test ignores or round-off can do, and far below any fault.
_NOISE_SLACK = 2e-5  # of the signals' noise
_LEVEL_SLACK = 1e-9  # of the signals' size
_LEAK = 1e-6  # deviation in a noise-free direction, of the signals' own
_ZERO_SLACK = 1e-12  # for a signal without noise or size


class SteadyFilter:
    """The observer as a filter of recorded rows, run in blocks of matrix products.

    `signals` is (T, p + m), the outputs and then the inputs, measured from any
    operating point. `x` is (n,), the estimate before the first row, in the model's
    balanced coordinates.
    """

    def __init__(self, model: ResidualModel) -> None:
        self._dynamics = model.innovation_filter
        self._filter = LinearFilter(self._dynamics)

    def innovations(self, signals: Array, x: Array) -> tuple[Array, Array]:
        """The (T, p) innovations y - C xh - D u, and xh after the last row."""
        innovations, states = self._filter(signals[None], x[None])
        return innovations[0], states[0].copy()

    def estimates(self, signals: Array, x: Array) -> Array:
        """The (T, n) estimates xh before each row."""
        F, G, _, _ = self._dynamics
        states = LinearFilter(self._dynamics._replace(H=np.eye(len(F)), J=0 * G))
        return states(signals[None], x[None])[0][0]


class Whitened(NamedTuple):
    """The whitened residuals w and their squared lengths z, for a batch of runs."""

    w: Array  # (runs, T, dof)
    z: Array  # (runs, T); NaN if no output is there, and infinite as `Whitener` says
    # None for complete rows. In and after holes, `_missing` puts here what each row
    # shows. w is then its conditional mean, and z is the value that has the same tail
    # probability when all outputs are present.
    incomplete: Any = None

    @classmethod
    def of(cls, w: Array) -> Whitened:
        """From complete (runs, T, dof) residuals that are white already."""
        return cls(w, np.einsum("rta,rta->rt", w, w))

    def rotated(self, rotation: Array) -> Whitened:
        """The same samples in the coordinates ``rotation @ w``."""
        w, z, incomplete = self
        return Whitened(w @ rotation.T, z, incomplete and incomplete.rotated(rotation))

    def between(self, start: int, stop: int | None) -> Whitened:
        """The samples from `start` up to `stop`."""
        (w, z, incomplete), rows = self, slice(start, stop)
        return Whitened(w[:, rows], z[:, rows], incomplete and incomplete.take(rows))

    def starting_at(self, starts: Array) -> Whitened:
        """With the samples before each run's entry in `starts` marked as missing."""
        early = np.arange(self.z.shape[1]) < starts[:, None]
        return Whitened(self.w * ~early[..., None], np.where(early, np.nan, self.z))


class Whitener(Immutable):
    """w = W (r - mu), which has the identity as its healthy covariance.

    If Sigma is singular, w has fewer entries than r. A residual that then moves in a
    direction without noise is surely a fault, and has an infinite z.
    """

    moments: Moments
    matrix: Array  # W, (dof, p)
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
        """The (p, dof) matrix Sigma W', which takes w back to r - mu."""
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
        """The inverse of Sigma's Cholesky factor: `partial` for a complete row."""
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
        """The (p,) round-off in the residuals of outputs whose size is `level`."""
        scale = self.moments.scale
        of_noise = _NOISE_SLACK * scale + _ZERO_SLACK * (scale == 0)
        return of_noise + _LEVEL_SLACK * np.abs(level)

    def outside(self, centred: Array, level: float | Array = 0.0) -> Array:
        """Which of (T, p) centred residuals leave the subspace that has noise."""
        allowed = self.slack(level) @ np.abs(self.null.T)
        return (np.abs(centred @ self.null.T) > allowed).any(axis=1)

    def partial(
        self, seen: Array, extra_cov: Array, level: float | Array = 0.0
    ) -> Array:
        """For each row, the (p, p) matrix that whitens the outputs which are `seen`.

        `seen` is (rows, p), and the covariance is Sigma + `extra_cov`, (rows, p, p).
        """
        cov = self.moments.cov
        if len(self.null):
            cov = cov + np.diag(self.slack(level) ** 2)
        return inverse_roots(cov + extra_cov, seen)


def leaks(whitener: Whitener, process: Process) -> bool:
    """Whether a process has noise in a direction where the whitener expects none."""
    null = whitener.null
    return bool(
        len(null) and (deviations(null @ process.output().cov @ null.T) > _LEAK).any()
    )
