"""Searching the gains whose estimation error stays under a cap."""

from __future__ import annotations

from collections.abc import Callable
from functools import cache

import numpy as np
from scipy.linalg import orth
from scipy.optimize import minimize

from .._base import Array
from .._linalg import lyapunov, whitening
from .._observer.observer import Observer
from .._residual.moments import residual_moments


class GainSpace:
    """Coordinates around the Kalman gain in which the cap is about the unit sphere.

    Moving the gain by dL adds trace(dL' O dL S) to the error, where O sums
    F'^k F^k and S is the residual's covariance.
    """

    def __init__(self, kalman: Observer, max_ratio: float, steps: int | None) -> None:
        self.kalman, self._least = kalman, float(kalman.error_cov.trace())
        self._allowed = (max_ratio - 1) * self._least
        F, C, eye = kalman._F, kalman._plant.C, np.eye(len(kalman._F))
        self._rows = residual_moments(kalman).whitening().matrix
        columns = whitening(lyapunov(F.T, eye)).matrix.T
        if len(F) > max(3 * len(C), 8):
            # Keep what moves a constant fault's effect, and the first two lags.
            H = self._rows @ C
            held = np.linalg.solve((eye - F).T, H.T).T
            if steps is not None:
                held = held - held @ np.linalg.matrix_power(F, steps)
            seen = np.vstack([held, H, H @ F]) @ columns
            columns = columns @ orth(
                seen.T / (np.linalg.norm(seen, axis=1) + 1e-300), 1e-8
            )
        self._columns = columns * np.sqrt(self._allowed)
        self.size = columns.shape[1] * len(self._rows)
        # A steady state that takes for ever to reach would detect nothing in time.
        self._slowest = 1 - min(1e-3, (1 - np.abs(kalman.poles).max()) / 10)

    def _at(self, x: Array) -> tuple[Observer | None, float]:
        """The observer at x, and the share of the allowance that it uses."""
        base = self.kalman
        gain = base.gain + self._columns @ x.reshape(-1, len(self._rows)) @ self._rows
        if (
            np.abs(np.linalg.eigvals(base._plant.A - gain @ base._plant.C)).max()
            > self._slowest
        ):
            return None, np.inf
        observer = Observer(base._plant, gain, base.sensor_noise, base.process_noise)
        return observer, (observer.error_cov.trace() - self._least) / self._allowed

    def pulled_in(self, x: Array, most: float) -> tuple[Array, Observer, float]:
        """The point toward x that uses at most this share, its observer and share."""
        observer, share = self._at(x)
        if observer is not None and share <= most:
            return x, observer, share
        low, high, best = 0.0, 1.0, (0 * x, self.kalman, 0.0)
        for _ in range(24):
            middle = (low + high) / 2
            observer, share = self._at(middle * x)
            if observer is not None and share <= most:
                low, best = middle, (middle * x, observer, share)
            else:
                high = middle
        return best

    def climb(
        self,
        merits: Callable[[Observer], Array],
        start: Array,
        basis: Array,
        step: float,
        iterations: int,
    ) -> Array:
        """Maximise the least merit over ``start + basis @ y``, under the cap."""

        @cache
        def margins(y: tuple[float, ...]) -> tuple[Array, float]:
            x = start + basis @ y
            inside, observer, share = self.pulled_in(x, 3)
            return merits(observer), 1 - share - 10 * float(np.linalg.norm(x - inside))

        def constraints(point: Array) -> Array:
            values, slack = margins(tuple(point[1:]))
            return np.append(values - point[0], slack)

        size = basis.shape[1]
        result = minimize(
            lambda point: -point[0],
            np.append(margins((0.0,) * size)[0].min(), np.zeros(size)),
            jac=lambda point: -np.eye(1, size + 1)[0],
            constraints={"type": "ineq", "fun": constraints},
            method="SLSQP",
            options={"eps": step, "maxiter": iterations, "ftol": max(step, 1e-4)},
        )
        return self.pulled_in(start + basis @ np.nan_to_num(result.x[1:]), 1)[0]
