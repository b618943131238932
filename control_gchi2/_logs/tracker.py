"""Running an observer over a recording, coasting where samples are missing."""

from __future__ import annotations

from typing import Any, NamedTuple

import numpy as np

from .. import _checks
from .._base import Array
from .._filter import LinearFilter
from .._linalg import accumulate, deviations
from .._observer.observer import Observer
from .clock import skipped_samples
from .inputs import InputHold
from .read import Log

_PIECE = 256  # steps over which the doubt after a missing sample is followed at once
_BLIND = 1e12  # doubt, in residual variances, at which an estimate is worthless


class Track(NamedTuple):
    """What the observer made of a recording."""

    time: Array
    residuals: Array  # (T, p), NaN where an output is missing
    outputs: Array  # (T, p)
    missing: Array  # (T,), where any output or input is
    doubted: Array  # rows that are incomplete, or follow such rows closely
    extra: Array  # (len(doubted), p, p), the covariance that coasting adds there


class Tracker:
    """An observer's state between the pieces of one recording.

    A missing residual is replaced by its mean. The estimate then departs from the
    one that a full record would give. Taking residuals as white, which is exact
    for the Kalman gain, the covariance of that departure is tracked as `doubt`. So is
    what a missing input may add to it.
    """

    def __init__(
        self,
        observer: Observer,
        mean: Array,
        cov: Array,
        offsets: Array,
        initial_state: Any,
    ) -> None:
        self._observer, self._plant = observer, observer._plant
        self._mean, self._cov, self._offsets = mean, cov, offsets
        self._filter = LinearFilter(*observer._residual_filter())
        n = len(observer._F)
        self._state, self._settle = np.zeros(n), isinstance(initial_state, str)
        if self._settle:
            if initial_state != "steady":
                raise ValueError(
                    f"initial_state is {initial_state!r}; pass a state or 'steady'"
                )
        elif np.isscalar(initial_state):
            self._state = np.full(n, _checks.scalar(initial_state, "initial_state"))
        else:
            self._state = _checks.vector(initial_state, "initial_state", n, "states")
        self._doubt: Array | None = None
        self._maps: Array | None = None
        self._units = np.where(cov.diagonal() > 0, cov.diagonal(), np.inf)
        self._hold = InputHold(offsets[len(mean) :])
        self._steps = 0
        self._first_stamp = 0.0
        self._last_stamp: float | None = None

    def advance(self, log: Log) -> Track:
        """Take in the next rows."""
        length, p = log.outputs.shape
        skipped = np.zeros(length, int)
        if log.stamps is not None:
            skipped = skipped_samples(log.stamps, self._plant.period, self._last_stamp)
        y, u, missing = self._marked(log)
        if self._settle:
            first = np.hstack([y[:_PIECE], u[:_PIECE]]) - self._offsets
            self._state, self._settle = self._steady_state(first), False
        residuals, doubted, extra, start = np.empty((length, p)), [], [], 0
        cacheful = max(2**16 // len(self._offsets), 2048)
        for stop in [*np.flatnonzero(missing | (skipped > 0)).tolist(), length]:
            while start < stop:
                end = min(stop, start + (cacheful if self._doubt is None else _PIECE))
                if self._doubt is not None:
                    doubted.append(np.arange(start, end))
                    extra.append(self._fade(self._doubt, end - start))
                residuals[start:end] = self._full_steps(y[start:end], u[start:end])
                start = end
            if stop < length:
                self._coast(int(skipped[stop]))
                residuals[stop], added = self._partial_step(y[stop], u[stop])
                doubted.append(np.array([stop]))
                extra.append(added[None])
                start = stop + 1
        return Track(
            self._times(log, skipped),
            residuals,
            y,
            missing,
            np.concatenate([np.empty(0, int), *doubted]),
            np.concatenate([np.empty((0, p, p)), *extra]),
        )

    def _marked(self, log: Log) -> tuple[Array, Array, Array]:
        """Outputs and inputs with NaN where they are missing, and those rows."""
        y, u = log.outputs, log.inputs
        if u is None:
            point = self._offsets[y.shape[1] :]
            u = np.broadcast_to(point, (len(y), len(point)))
        with np.errstate(invalid="ignore"):
            if np.isfinite(y.sum() + u.sum()):
                return y, u, np.zeros(len(y), bool)
        y, u = (np.where(np.isfinite(a), a, np.nan) for a in (y, u))
        return y, u, np.asarray(np.isnan(np.hstack([y, u])).any(axis=1))

    def _times(self, log: Log, skipped: Array) -> Array:
        stamps, first = log.stamps, self._steps
        self._steps += len(skipped) + int(skipped.sum())
        if stamps is not None:
            if self._last_stamp is None and stamps.unit == "date":
                self._first_stamp = stamps.values[0]
            self._last_stamp = stamps.values[-1]
            if stamps.unit != "rows":
                return stamps.values - self._first_stamp
        steps = np.arange(first, first + len(skipped), dtype=float)
        if skipped.any():
            steps += skipped.cumsum()
        return steps * (self._plant.period or 1.0)

    def _steady_state(self, signals: Array) -> Array:
        """Where the observer would rest if the first sample had always held."""
        F, G, _, _ = self._observer._residual_filter()
        first = signals[np.isfinite(signals).argmax(axis=0), np.arange(len(signals.T))]
        return np.linalg.solve(np.eye(len(F)) - F, G @ np.nan_to_num(first))

    def _fade(self, doubt: Array, steps: int) -> Array:
        """The covariance that the doubt adds to the next complete samples."""
        F = self._observer._F
        if self._maps is None:
            maps = [self._plant.C]
            for _ in range(_PIECE - 1):
                maps.append(maps[-1] @ F)
            self._maps = np.array(maps)
        extra = self._maps[:steps] @ doubt @ self._maps[:steps].swapaxes(1, 2)
        power = np.linalg.matrix_power(F, steps)
        self._doubt = power @ doubt @ power.T
        if self._size(self._doubt) < 1e-13:
            self._doubt = None
        return extra

    def _size(self, doubt: Array) -> float:
        """A bound on the doubt in residual variances, now or one step on."""
        C, spread = np.abs(self._plant.C), deviations(doubt)
        seen = C @ (spread + np.abs(self._observer._F) @ spread)
        return float((seen**2 / self._units).max())

    def _full_steps(self, y: Array, u: Array) -> Array:
        rows = np.concatenate([y, u], axis=1)
        if self._offsets.any():
            rows -= self._offsets
        residuals, (self._state,) = self._filter(rows[None], self._state[None])
        self._hold.follow(u)
        return residuals[0]

    def _partial_step(self, y: Array, u: Array) -> tuple[Array, Array]:
        """The residual of an incomplete row, and the covariance that is added to it."""
        (A, B, C, D), L = self._plant[:4], self._observer.gain
        doubt = np.zeros_like(A) if self._doubt is None else self._doubt
        u, variance = self._hold.step(u)
        y, u = y - self._offsets[: len(y)], u - self._offsets[len(y) :]
        residual = y - C @ self._state - D @ u
        absent = np.isnan(residual)
        state = A @ self._state + B @ u + L @ np.where(absent, self._mean, residual)
        extra = C @ doubt @ C.T + D * variance @ D.T
        lost, F, G = L * absent, A - (L * ~absent) @ C, B - (L * ~absent) @ D
        doubt = F @ doubt @ F.T + lost @ self._cov @ lost.T + G * variance @ G.T
        # An unstable mode whose sensor stays away would overflow; rein it in.
        while absent.any() and self._size(doubt) > _BLIND:
            mode = np.linalg.eigh(doubt)[1][:, -1]
            shrink = np.eye(len(A)) - 0.9 * np.outer(mode, mode)
            state, doubt = shrink @ state, shrink @ doubt @ shrink
        self._state, self._doubt = state, doubt
        return residual, extra

    def _coast(self, steps: int) -> None:
        """Cross a gap, or for an unstable plant as much of it as says anything."""
        if not steps:
            return
        (A, B, C, _), L = self._plant[:4], self._observer.gain
        push = B @ (self._hold.value - self._offsets[len(C) :]) + L @ self._mean
        noise = L @ self._cov @ L.T + B * self._hold.skip(steps) @ B.T
        while steps:
            with np.errstate(all="ignore"):
                power, pushed, doubt = accumulate(A, push, noise, steps)
                if self._doubt is not None:
                    doubt = doubt + power @ self._doubt @ power.T
                if self._size(doubt) < _BLIND:
                    self._state, self._doubt = power @ self._state + pushed, doubt
                    return
            steps //= 2
