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
    for the Kalman gain, the covariance of that departure is tracked as `doubt`.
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
        self._held = offsets[len(mean) :]
        self._steps = 0
        self._first_stamp = 0.0
        self._last_stamp: float | None = None

    def advance(self, log: Log) -> Track:
        """Take in the next rows."""
        length, p = log.outputs.shape
        skipped = np.zeros(length, int)
        if log.stamps is not None:
            skipped = skipped_samples(log.stamps, self._plant.period, self._last_stamp)
        y, u, missing = self._patched(log)

        def signals(start: int, stop: int) -> Array:
            rows = np.concatenate([y[start:stop], u[start:stop]], axis=1)
            return rows - self._offsets if self._offsets.any() else rows

        if self._settle:
            self._state, self._settle = self._steady_state(signals(0, _PIECE)), False
        residuals, doubted, extra, start = np.empty((length, p)), [], [], 0
        cacheful = max(2**16 // len(self._offsets), 2048)
        for stop in [*np.flatnonzero(missing | (skipped > 0)).tolist(), length]:
            while start < stop:
                end = min(stop, start + (cacheful if self._doubt is None else _PIECE))
                if self._doubt is not None:
                    doubted.append(np.arange(start, end))
                    extra.append(self._fade(self._doubt, end - start))
                outputs, state = self._filter(
                    signals(start, end)[None], self._state[None]
                )
                residuals[start:end], self._state, start = outputs[0], state[0], end
            if stop < length:
                if skipped[stop]:
                    held = u[stop - 1] if stop else self._held
                    self._coast(held - self._offsets[p:], int(skipped[stop]))
                residuals[stop], added = self._partial_step(signals(stop, stop + 1)[0])
                doubted.append(np.array([stop]))
                extra.append(added[None])
                start = stop + 1
        self._held = u[-1].copy()
        return Track(
            self._times(log, skipped),
            residuals,
            y,
            missing,
            np.concatenate([np.empty(0, int), *doubted]),
            np.concatenate([np.empty((0, p, p)), *extra]),
        )

    def _patched(self, log: Log) -> tuple[Array, Array, Array]:
        """Outputs with NaN and inputs held where they are missing, and those rows."""
        y, u = log.outputs, log.inputs
        if u is None:
            u = np.broadcast_to(self._offsets[y.shape[1] :], (len(y), len(self._held)))
        with np.errstate(invalid="ignore"):
            if np.isfinite(y.sum() + u.sum()):
                return y, u, np.zeros(len(y), bool)
        y, u = (np.where(np.isfinite(a), a, np.nan) for a in (y, u))
        missing = np.asarray(np.isnan(np.hstack([y, u])).any(axis=1))
        return y, _fill_forward(u, self._held), missing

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

    def _partial_step(self, sample: Array) -> tuple[Array, Array]:
        (A, B, C, D), L, p = self._plant[:4], self._observer.gain, len(self._mean)
        doubt = np.zeros_like(A) if self._doubt is None else self._doubt
        residual = sample[:p] - C @ self._state - D @ sample[p:]
        absent = np.isnan(residual)
        lost, F = L * absent, A - (L * ~absent) @ C
        correction = L @ np.where(absent, self._mean, residual)
        state = A @ self._state + B @ sample[p:] + correction
        extra, doubt = C @ doubt @ C.T, F @ doubt @ F.T + lost @ self._cov @ lost.T
        # An unstable mode whose sensor stays away would overflow; rein it in.
        while absent.any() and self._size(doubt) > _BLIND:
            mode = np.linalg.eigh(doubt)[1][:, -1]
            shrink = np.eye(len(A)) - 0.9 * np.outer(mode, mode)
            state, doubt = shrink @ state, shrink @ doubt @ shrink
        self._state, self._doubt = state, doubt
        return residual, extra

    def _coast(self, inputs: Array, steps: int) -> None:
        """Cross a gap, or for an unstable plant as much of it as says anything."""
        A, L = self._plant.A, self._observer.gain
        push, noise = self._plant.B @ inputs + L @ self._mean, L @ self._cov @ L.T
        while steps:
            with np.errstate(all="ignore"):
                power, pushed, doubt = accumulate(A, push, noise, steps)
                if self._doubt is not None:
                    doubt = doubt + power @ self._doubt @ power.T
                if self._size(doubt) < _BLIND:
                    self._state, self._doubt = power @ self._state + pushed, doubt
                    return
            steps //= 2


def _fill_forward(values: Array, before: Array) -> Array:
    values = np.vstack([before, values])
    rows = np.where(np.isnan(values), 0, np.arange(len(values))[:, None])
    return np.take_along_axis(values, np.maximum.accumulate(rows), axis=0)[1:]
