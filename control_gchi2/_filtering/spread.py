"""How far the residual's covariance is from its steady value, in and after holes."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from .._core import recursions
from .._core.base import Array
from .._core.dynamics import Dynamics, block_diagonal
from .._core.linalg import accumulate, deviations, square_root
from .._models.noise.process import Process
from .._models.observer.model import ResidualModel
from .._models.residual.moments import Moments
from .._probability.mixture import Mixture
from .gains import FORGOTTEN, Gains


class Expected(NamedTuple):
    """What a detector expects of the healthy residual of complete rows."""

    model: ResidualModel
    moments: Moments
    # For each output, the variance of a long sum of residuals over that of white ones.
    # None if the model's noises tell it, and with it the exact covariances.
    long_run: Array | None = None
    # Of an average that the statistic takes of each output.
    smoothing: float | None = None


class Spread:
    """The covariance that holes add to the estimation error, under any gains.

    It is exact if the noises are modelled. Otherwise the residual is taken as white,
    as in `Gains`. The states of a statistic's average follow the error's.
    """

    def __init__(self, expected: Expected, gains: Gains) -> None:
        model, moments, long_run, smoothing = expected
        self._predictor = model.predictor
        self._smoothing = smoothing
        self._gains = gains
        process = model.innovation
        (F, _, C, _), eye = process.dynamics, np.eye(len(moments.mean))
        self._wander = 0 * gains.wander
        if long_run is not None:
            innovation = Mixture.gaussian(0 * moments.mean, moments.cov)
            process = Process(Dynamics(F, np.zeros(C.T.shape), C, eye), [innovation])
            self._wander = gains.wander
        (_, G, _, J), root = process.dynamics, square_root(process.input.cov)
        # From standard normal noise to the outputs, and to the states before any gain.
        self._sensor, self._process = J @ root, (G + model.predictor.L @ J) @ root
        self._steady, self._units = process.state.cov, deviations(moments.cov)
        if smoothing is not None:
            average = Dynamics((1 - smoothing) * eye, smoothing * eye, eye, 0 * eye)
            self._steady = model.projected(process).then(average).state.cov
        self.extra = np.zeros(self._steady.shape)
        self._root: Array | None = None  # of the whole covariance, under steep gains

    @property
    def steady_average(self) -> Array:
        """The covariance that the average is taken to have without holes."""
        n = len(self._process)
        return self._steady[n:, n:]

    def size(self, extra: Array) -> float:
        """An extra covariance's largest effect, in variances of what it affects."""
        own, n = self.steady_average.diagonal(), len(self._process)
        averaged = np.abs(extra.diagonal()[n:]) @ (1 / np.where(own > 0, own, np.inf))
        return self._gains.size(extra) + float(averaged)

    def start_from(self, extra: Array) -> None:
        """Add this uncertainty to the first estimate."""
        self.extra[: len(extra), : len(extra)] = extra

    def follow(
        self,
        K: Array,
        seen: Array,
        variances: Array | None,
        nominal: Array,
        shrinks: dict[int, Array],
    ) -> tuple[Array, Array]:
        """Each row's extra residual covariance, and `extra` around each row.

        The gains are K, which at `nominal` rows is the steady gain.
        """
        (A, B, C, D, _), n = self._predictor, len(self._process)
        F, noise = A - K @ C, [self._process - K @ self._sensor]
        direct = [np.broadcast_to(self._sensor, (len(K), *self._sensor.shape))]
        if self._wander.any():
            noise.append(self._wander * ~seen[:, None])
            direct.append(np.zeros((len(K), len(C), len(C))))
        if variances is not None:
            noise.append((B - K @ D) * np.sqrt(variances)[:, None])
            direct.append(D * np.sqrt(variances)[:, None])
        G = np.concatenate(noise, axis=2)
        for row, shrink in shrinks.items():
            F[row], G[row] = shrink @ F[row], shrink @ G[row]
        if self._smoothing is not None:
            weights: Array = self._smoothing * seen[:, :, None]
            entry = weights * np.eye(len(C))
            if (kept := self._gains.kept) is not None:
                any_kept = np.reshape(kept.any(axis=(1, 2)), (-1, 1, 1))
                weights = self._smoothing * any_kept
                entry = weights * kept
            joint = np.zeros((len(K), *self.extra.shape))
            joint[:, :n, :n], joint[:, n:, :n] = F, entry @ C
            joint[:, n:, n:] = (1 - weights) * np.eye(len(C))
            F = joint
            G = np.concatenate([G, entry @ np.concatenate(direct, axis=2)], axis=1)
        added = (
            F @ self._steady @ F.swapaxes(1, 2) + G @ G.swapaxes(1, 2) - self._steady
        )
        added[nominal] = 0  # which is round-off, and would never be forgotten
        if self._gains.steep:
            if self._root is None:
                self._root = square_root(self._steady + self.extra)
            roots = recursions.roots(F, G, self._root)
            extras, self._root = roots @ roots.swapaxes(1, 2) - self._steady, roots[-1]
        else:
            extras, self._root = recursions.covariances(F, added, self.extra), None
        self.extra = extras[-1] * (self.size(extras[-1]) > FORGOTTEN)
        shown = C @ extras[:-1, :n, :n] @ C.T
        if variances is not None:
            shown = shown + D * variances[:, None] @ D.T
        return shown, extras

    def coast(self, steps: int, variance: Array) -> None:
        """Cross a gap, over which an average stands still."""
        (A, B, _, _, _), others = self._predictor, len(self.steady_average)
        G = np.hstack([self._process, self._wander, B * np.sqrt(variance)])
        F = block_diagonal([A, np.eye(others)])
        Q = block_diagonal([G @ G.T, np.zeros((others,) * 2)])
        power, _, added = accumulate(F, np.zeros(len(F)), Q, steps)
        self._root = None
        self.extra = (
            power @ (self._steady + self.extra) @ power.T + added - self._steady
        )
