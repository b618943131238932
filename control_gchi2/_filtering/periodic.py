"""Holes that repeat, as a slow sensor's do, and the periodic filter for them."""

from __future__ import annotations

import numpy as np

from .._core.base import Array
from .._core.dynamics import Dynamics
from .._core.linear_filter import LinearFilter
from .._models.observer.model import Predictor

_LONGEST = 512  # rows x outputs of a period, whose lifted filter is still small


def period_of(seen: Array) -> int:
    """After how many rows the first of (T, p) rows repeat their holes; else 0."""
    width = seen.shape[1]
    data = seen[: 4 * _LONGEST // width].tobytes()
    half, place = data[: len(data) // width // 2 * width], 0
    while 0 in half and 0 <= (place := data.find(half, place + 1)) <= _LONGEST:
        if not place % width:
            return place // width
    return 0


def repeating(seen: Array, period: int, doubts: Array | None) -> int:
    """How many of the rows make whole periods like the first, with all their inputs."""
    differs = np.flatnonzero(seen[period:] != seen[:-period])
    length = period + int(differs[0]) // seen.shape[1] if len(differs) else len(seen)
    if doubts is not None and len(held := np.flatnonzero(doubts)):
        length = min(length, int(held[0]) // doubts.shape[1])
    return length // period * period


class PeriodicFilter:
    """A filter with (period, n, p) gains, lifted so that each step is a whole period.

    Only r - mean gets those gains; the healthy mean keeps the steady one.
    """

    def __init__(self, predictor: Predictor, mean: Array, gains: Array) -> None:
        (A, B, C, D, L), (period, n, p) = predictor, gains.shape
        # Each step's state and residual, from the first state, the rows, and a one.
        q = p + B.shape[1]
        state, residuals = np.eye(n, n + period * q + 1), []
        for k, K in enumerate(gains):
            own = slice(n + k * q, n + (k + 1) * q)
            residuals.append(-C @ state)
            residuals[-1][:, own] += np.hstack([np.eye(p), -D])
            state = A @ state + K @ residuals[-1]
            state[:, own][:, p:] += B
            state[:, -1] += (L - K) @ mean
        self._period, self._outputs = period, p
        self._filter = LinearFilter(
            Dynamics(*np.hsplit(state, [n]), *np.hsplit(np.vstack(residuals), [n]))
        )

    def __call__(self, rows: Array, x: Array) -> tuple[Array, Array]:
        """The residuals of whole periods of (y, u) rows, and the state after them."""
        absent, period, p = np.isnan(rows), self._period, self._outputs
        signals = np.ones((len(rows) // period, period * rows.shape[1] + 1))
        signals[:, :-1] = np.where(absent, 0, rows).reshape(len(signals), -1)
        outputs, states = self._filter(signals[None], x[None])
        return np.where(absent[:, :p], np.nan, outputs.reshape(-1, p)), states[0].copy()
