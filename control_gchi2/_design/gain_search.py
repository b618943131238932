"""Searching the gains whose estimation error stays under a cap."""

from __future__ import annotations

from collections.abc import Callable
from functools import cache

import numpy as np
from scipy.linalg import orth
from scipy.optimize import minimize

from .._core.base import Array
from .._core.linalg import lyapunov, spectral_radius, whitening
from .._models.observer.model import ResidualModel
from .._models.residual.moments import residual_moments


class GainSpace:
    """Coordinates around the Kalman gain in which the cap is about the unit sphere.

    Moving the gain by dL adds trace(dL' O dL S) to the error, where O sums
    F'^k F^k as seen in the plant's states, and S is the residual's covariance.
    """

    def __init__(
        self, kalman: ResidualModel, max_ratio: float, steps: int | None
    ) -> None:
        self.kalman, self._least = kalman, float(kalman.error.cov.trace())
        self._allowed = (max_ratio - 1) * self._least
        self._A, self._C = kalman.noisy_plant.A, kalman.noisy_plant.C
        F, C, eye = self._A - kalman.gain @ self._C, self._C, np.eye(len(self._A))
        self._rows = residual_moments(kalman).whitening().matrix
        if kalman.projection is not None:  # so that every gain stays blind
            self._rows = self._rows @ kalman.projection
        weights = np.where(np.arange(len(F)) < len(kalman.plant.A), 1, 0)
        columns = whitening(lyapunov(F.T, np.diag(weights))).matrix.T
        if len(F) > max(3 * len(C), 8):
            # Keep what moves a constant fault's effect, and the first two lags.
            H = self._rows @ C
            held = np.linalg.solve((eye - F).T, H.T).T
            if steps is not None:
                held = held - held @ np.linalg.matrix_power(F, steps)
            seen = np.vstack([held, H, H @ F]) @ columns
            lengths = np.linalg.norm(seen, axis=1) + 1e-300
            columns = columns @ orth(seen.T / lengths, rcond=1e-8)
        self._columns = columns * np.sqrt(self._allowed)
        self.size = columns.shape[1] * len(self._rows)
        # A steady state that takes for ever to reach would detect nothing in time.
        self._slowest = 1 - min(1e-3, (1 - kalman.slowest_pole) / 10)

    def _at(self, x: Array) -> tuple[ResidualModel | None, float]:
        """The residual model at x, and the share of the allowance that it uses."""
        change = self._columns @ x.reshape(-1, len(self._rows)) @ self._rows
        gain = self.kalman.gain + change
        if spectral_radius(self._A - gain @ self._C) > self._slowest:
            return None, np.inf
        model = self.kalman.with_gain(gain)
        return model, (model.error.cov.trace() - self._least) / self._allowed

    def pulled_in(self, x: Array, most: float) -> tuple[Array, ResidualModel, float]:
        """The point toward x that uses at most this share, its model and share."""
        model, share = self._at(x)
        if model is not None and share <= most:
            return x, model, share
        low, high, best = 0.0, 1.0, (0 * x, self.kalman, 0.0)
        for _ in range(24):
            middle = (low + high) / 2
            model, share = self._at(middle * x)
            if model is not None and share <= most:
                low, best = middle, (middle * x, model, share)
            else:
                high = middle
        return best

    def climb(
        self,
        merits: Callable[[ResidualModel], Array],
        start: Array,
        basis: Array,
        step: float,
        iterations: int,
    ) -> Array:
        """Maximise the least merit over ``start + basis @ y``, under the cap."""

        @cache
        def margins(y: tuple[float, ...]) -> tuple[Array, float]:
            x = start + basis @ y
            inside, model, share = self.pulled_in(x, 3)
            return merits(model), 1 - share - 10 * float(np.linalg.norm(x - inside))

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
