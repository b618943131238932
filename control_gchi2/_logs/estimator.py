"""An observer's estimate over complete rows, incomplete rows and gaps."""

from __future__ import annotations

from functools import cached_property
from typing import NamedTuple

import numpy as np

from .._base import Array
from .._dynamics import Dynamics, block_diagonal
from .._filter import LinearFilter
from .._linalg import accumulate, deviations, observed_powers
from .._noise.mixture import Mixture
from .._noise.process import Process
from .._observer.model import ResidualModel
from .inputs import InputHold

PIECE = 256  # steps over which the extra covariance after a hole is followed at once
# Extra covariance, in residual variances, at which an estimate is worthless, and at
# which a hole is forgotten.
_BLIND, _FORGOTTEN = 1e12, 1e-13


class Spread(NamedTuple):
    """Covariances of the error's steady state, and of the noises that drive it."""

    steady: Array
    process: Array
    sensor: Array
    cross: Array
    steady_output: Array


class Estimator:
    """The estimate, and `extra_cov`: the error covariance that holes have added.

    Signals are measured from the operating point. If the noises are `modelled`, the
    extra covariance is exact. Otherwise residuals are taken as white, with covariance
    `cov`, which is exact for the Kalman gain.

    A statistic may pass the centred residual through a `watched` filter, with zero
    for a missing output. Its states then join the error, and its outputs the residual.
    """

    def __init__(
        self,
        model: ResidualModel,
        mean: Array,
        cov: Array,
        modelled: bool,
        state: Array,
        watched: Dynamics | None = None,
    ) -> None:
        self.state = model.basis.inverse @ state
        self.extra_cov: Array | None = None
        self._model, self._mean, self._cov, self._modelled = model, mean, cov, modelled
        self._watched = watched or Dynamics.static(np.zeros((0, len(mean))))
        self._filter = LinearFilter(model.twin)
        self._hold = InputHold(np.zeros(len(model.plant.inputs)))

    @property
    def width(self) -> int:
        """How many outputs the extra covariance is given for."""
        return len(self._mean) + len(self._watched.H)

    @cached_property
    def _joint(self) -> Process:
        """The residual, and under it the watched filter's output."""
        process: Process = self._model
        (F, _, C, _), eye = process.dynamics, np.eye(len(self._mean))
        if not self._modelled:
            innovation = Mixture.gaussian(0 * self._mean, self._cov)
            process = Process(Dynamics(F, np.zeros(C.T.shape), C, eye), [innovation])
        F, G, H, J = self._watched
        both = np.pad(H, [(len(eye), 0), (0, 0)]), np.vstack([eye, J])
        return process.then(Dynamics(F, G, *both))

    @cached_property
    def _spread(self) -> Spread:
        joint, n, p = self._joint, len(self.state), len(self._mean)
        (_, G, _, J), W = joint.dynamics, joint.input.cov
        # Without the observer's correction, and with no noise of the filter's own.
        J, V = J[:p], np.zeros(G.shape)
        V[:n] = G[:n] + self._model.predictor.L @ J
        noises = V @ W @ V.T, J @ W @ J.T, V @ W @ J.T
        return Spread(joint.state.cov, *noises, joint.output().cov)

    @cached_property
    def _maps(self) -> Array:
        """H F^j for the steps of one piece."""
        F, _, H, _ = self._joint.dynamics
        return observed_powers(F, H, PIECE)

    @cached_property
    def _view(self) -> Array:
        """How much each state can come to show in each output, in its deviations."""
        spread = np.append(deviations(self._cov), np.ones(len(self._watched.H)))
        units = np.where(spread > 0, spread, np.inf)
        return np.abs(self._maps).max(axis=0) / units[:, None]

    def _size(self, extra_cov: Array) -> float:
        return float((self._view @ np.sqrt(np.abs(extra_cov.diagonal()))).max() ** 2)

    def _padded(self, matrix: Array) -> Array:
        """With zero rows for the watched filter's states."""
        return np.vstack([matrix, np.zeros((len(self._watched.F), matrix.shape[1]))])

    def settle(self, rows: Array) -> None:
        """Go to where the observer would rest if the first values had always held."""
        F, G, _, _ = self._model.twin
        first = rows[np.isfinite(rows).argmax(axis=0), np.arange(rows.shape[1])]
        self.state = np.linalg.solve(np.eye(len(F)) - F, G @ np.nan_to_num(first))

    def full_steps(self, rows: Array) -> tuple[Array, Array | None]:
        """Residuals of complete rows, and the covariance that earlier holes add."""
        residuals, (self.state,) = self._filter(rows[None], self.state[None])
        self._hold.follow(rows[:, len(self._mean) :])
        if self.extra_cov is None:
            return residuals[0], None
        maps = self._maps[: len(rows)]
        added = maps @ self.extra_cov @ maps.swapaxes(1, 2)
        power = np.linalg.matrix_power(self._joint.dynamics.F, len(rows))
        extra_cov = power @ self.extra_cov @ power.T
        self.extra_cov = extra_cov if self._size(extra_cov) > _FORGOTTEN else None
        return residuals[0], added

    def partial_step(self, row: Array) -> tuple[Array, Array]:
        """The same for one row that may hold NaN."""
        (A, B, C, D, L), watched = self._model.predictor, self._watched
        (p, n), (steady, Q, R, N, steady_output) = C.shape, self._spread
        u, variance = self._hold.step(row[p:])
        P = steady if self.extra_cov is None else steady + self.extra_cov
        if variance.any():
            entry = self._padded(B)
            Q, N = Q + entry * variance @ entry.T, N + entry * variance @ D.T
            R = R + D * variance @ D.T
        residual = row[:p] - C @ self.state - D @ u
        seen, K = ~np.isnan(residual), L
        J = np.vstack([np.eye(p), watched.J * seen])
        H = np.hstack([J @ C, self._joint.dynamics.H[:, n:]])
        added = H @ P @ H.T + J @ R @ J.T - steady_output
        if not seen.all():
            # What is left of L need not be stable, so the rest get Kalman's gain.
            K = np.zeros_like(L)
            if seen.any():
                S = (self._cov + added[:p, :p])[np.ix_(seen, seen)]
                scale = np.where(S.diagonal() > 0, deviations(S), np.inf)
                inverse = np.linalg.pinv(
                    S / np.outer(scale, scale), 1e-12, hermitian=True
                )
                cross = A @ P[:n, :n] @ C.T + N[:n]
                K[:, seen] = cross[:, seen] / scale @ inverse / scale
        surprise = np.where(seen, residual - self._mean, 0)
        state = A @ self.state + B @ u + L @ self._mean + K @ surprise
        F = block_diagonal([A, watched.F if seen.any() else np.eye(len(watched.F))])
        K = np.vstack([K, -watched.G * seen])
        F[:, :n] -= K @ C
        extra_cov = F @ P @ F.T + Q + K @ R @ K.T - K @ N.T - N @ K.T - steady
        # An unstable mode whose sensor stays away would overflow; rein it in.
        while not seen.all() and self._size(extra_cov) > _BLIND:
            values, vectors = np.linalg.eigh(extra_cov)
            mode = vectors[:, np.abs(values).argmax()]
            shrink = np.eye(len(F)) - 0.9 * np.outer(mode, mode)
            state, extra_cov = shrink[:n, :n] @ state, shrink @ extra_cov @ shrink
        self.state, self.extra_cov = state, extra_cov
        return residual, added

    def coast(self, steps: int) -> None:
        """Cross a gap, or for an unstable plant as much of it as says anything."""
        (A, B, _, _, L), steady = self._model.predictor, self._spread.steady
        n, entry = len(A), self._padded(B)
        push = entry @ self._hold.value + self._padded(L) @ self._mean
        Q = self._spread.process + entry * self._hold.skip(steps) @ entry.T
        P = steady if self.extra_cov is None else steady + self.extra_cov
        F = block_diagonal([A, np.eye(len(self._watched.F))])
        while steps:
            with np.errstate(all="ignore"):
                power, pushed, added = accumulate(F, push, Q, steps)
                extra_cov = power @ P @ power.T + added - steady
                if self._size(extra_cov) < _BLIND:
                    self.state = power[:n, :n] @ self.state + pushed[:n]
                    self.extra_cov = extra_cov
                    return
            steps //= 2
