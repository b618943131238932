"""An observer's estimate over complete rows, incomplete rows and gaps."""

from __future__ import annotations

from functools import cached_property

import numpy as np

from .._base import Array
from .._filter import LinearFilter
from .._linalg import accumulate, deviations, observed_powers
from .._observer.observer import Observer
from .inputs import InputHold

PIECE = 256  # steps over which the doubt after a hole is followed at once
_BLIND = 1e12  # doubt, in residual variances, at which an estimate is worthless


class Estimator:
    """The estimate, and its `doubt`: the error covariance that holes have added.

    Signals are measured from the operating point. If the noises are `modelled`, the
    doubt is exact. Otherwise residuals are taken as white, with covariance `cov`,
    which is exact for the Kalman gain.
    """

    def __init__(
        self, observer: Observer, mean: Array, cov: Array, modelled: bool, state: Array
    ) -> None:
        self.state = observer._taming @ state
        self.doubt: Array | None = None
        self._observer = observer = observer._tame
        self._mean, self._cov, self._modelled = mean, cov, modelled
        self._filter = LinearFilter(*observer._residual_filter())
        self._hold = InputHold(np.zeros(len(observer._plant.inputs)))

    @cached_property
    def _model(self) -> tuple[Array, Array, Array, Array]:
        """The steady error covariance; process, sensor and cross covariances."""
        observer, L = self._observer, self._observer.gain
        if self._modelled:
            noises = observer.process_noise.cov, observer.sensor_noise.cov
            return observer.error_cov, *noises, 0 * L
        return 0 * observer._F, L @ self._cov @ L.T, self._cov, L @ self._cov

    @cached_property
    def _maps(self) -> Array:
        """C F^j for the steps of one piece."""
        return observed_powers(self._observer._F, self._observer._plant.C, PIECE)

    @cached_property
    def _view(self) -> Array:
        """How much each state can come to show in each residual, in its deviations."""
        spread = deviations(self._cov)
        return (
            np.abs(self._maps).max(axis=0)
            / np.where(spread > 0, spread, np.inf)[:, None]
        )

    def _size(self, doubt: Array) -> float:
        return float((self._view @ np.sqrt(np.abs(doubt.diagonal()))).max() ** 2)

    def settle(self, rows: Array) -> None:
        """Go to where the observer would rest if the first values had always held."""
        F, G, _, _ = self._observer._residual_filter()
        first = rows[np.isfinite(rows).argmax(axis=0), np.arange(rows.shape[1])]
        self.state = np.linalg.solve(np.eye(len(F)) - F, G @ np.nan_to_num(first))

    def full_steps(self, rows: Array) -> tuple[Array, Array | None]:
        """Residuals of complete rows, and the covariance that any doubt adds."""
        residuals, (self.state,) = self._filter(rows[None], self.state[None])
        self._hold.follow(rows[:, len(self._mean) :])
        if self.doubt is None:
            return residuals[0], None
        maps = self._maps[: len(rows)]
        extra = maps @ self.doubt @ maps.swapaxes(1, 2)
        power = np.linalg.matrix_power(self._observer._F, len(rows))
        doubt = power @ self.doubt @ power.T
        self.doubt = doubt if self._size(doubt) > 1e-13 else None
        return residuals[0], extra

    def partial_step(self, row: Array) -> tuple[Array, Array]:
        """The same for one row that may hold NaN."""
        (A, B, C, D), L = self._observer._plant[:4], self._observer.gain
        u, variance = self._hold.step(row[len(C) :])
        steady, Q, R, N = self._model
        doubt = 0 * A if self.doubt is None else self.doubt
        extra = C @ doubt @ C.T + D * variance @ D.T
        P, Q, R, N = (
            steady + doubt,
            Q + B * variance @ B.T,
            R + D * variance @ D.T,
            N + B * variance @ D.T,
        )
        residual = row[: len(C)] - C @ self.state - D @ u
        seen, K = ~np.isnan(residual), L
        if not seen.all():
            # What is left of L need not be stable, so the rest get Kalman's gain.
            K = np.zeros_like(L)
            if seen.any():
                S = (self._cov + extra)[np.ix_(seen, seen)]
                scale = np.where(S.diagonal() > 0, deviations(S), np.inf)
                inverse = np.linalg.pinv(
                    S / np.outer(scale, scale), 1e-12, hermitian=True
                )
                K[:, seen] = (A @ P @ C.T + N)[:, seen] / scale @ inverse / scale
        surprise = np.where(seen, residual - self._mean, 0)
        state = A @ self.state + B @ u + L @ self._mean + K @ surprise
        F = A - K @ C
        doubt = F @ P @ F.T + Q + K @ R @ K.T - K @ N.T - N @ K.T - steady
        # An unstable mode whose sensor stays away would overflow; rein it in.
        while not seen.all() and self._size(doubt) > _BLIND:
            values, vectors = np.linalg.eigh(doubt)
            mode = vectors[:, np.abs(values).argmax()]
            shrink = np.eye(len(A)) - 0.9 * np.outer(mode, mode)
            state, doubt = shrink @ state, shrink @ doubt @ shrink
        self.state, self.doubt = state, doubt
        return residual, extra

    def coast(self, steps: int) -> None:
        """Cross a gap, or for an unstable plant as much of it as says anything."""
        (A, B, _, _), (steady, Q, _, _) = self._observer._plant[:4], self._model
        push = B @ self._hold.value + self._observer.gain @ self._mean
        Q = Q + B * self._hold.skip(steps) @ B.T
        P = steady if self.doubt is None else steady + self.doubt
        while steps:
            with np.errstate(all="ignore"):
                power, pushed, added = accumulate(A, push, Q, steps)
                doubt = power @ P @ power.T + added - steady
                if self._size(doubt) < _BLIND:
                    self.state, self.doubt = power @ self.state + pushed, doubt
                    return
            steps //= 2
