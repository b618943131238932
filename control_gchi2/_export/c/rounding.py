"""What single precision does to the false-alarm rate, by repeating the C in NumPy."""

from __future__ import annotations

import math
from typing import NamedTuple

import numpy as np

from ..._core.base import Array
from ..._core.linalg import deviations, lyapunov
from ..._filtering.whitener import Whitened
from ..._statistics.statistic import Statistic
from .forms import Form

MOST_CHANGE = 0.1  # of the rate
_RUNS, _STEPS = 16, 1500
_SWEEP = 400  # samples in which a test signal goes through its range and back
_LARGE = 1e5  # times its noise, at which a signal's rounding is measured
_TOP = 0.02  # share of the samples that stand for those near an alarm
_HALVINGS = 12


class Rounding(NamedTuple):
    """Of a detector in single precision."""

    change: float  # of the rate, relative, with the signals at the operating point
    ranges: Array  # of each signal, within which the change stays under `MOST_CHANGE`


class Trial:
    """Adds the errors that test signals cause to a healthy whitened record.

    The observer is linear, so its rounding depends on the sizes of its signals alone.
    They need not be a response of the plant, which may be unstable.
    """

    def __init__(
        self,
        form: Form,
        origin: Array,
        mean: Array,
        whiten: Array,
        turn: Array,
        healthy: Array,
    ) -> None:
        self._form, self._origin, self._mean = form, origin, mean
        self._whiten, self._turn = whiten, turn
        self._healthy = np.resize(healthy, (_RUNS, _STEPS, healthy.shape[1]))
        rng, (p, q) = np.random.default_rng(0), form.HELD.shape
        # What each signal must move by to move w by one.
        direct = whiten @ np.hstack([np.eye(p), -form.D])
        seen = lyapunov(form.F.T, (whiten @ form.C).T @ whiten @ form.C)
        effects = np.linalg.norm(direct, axis=0) + deviations(form.G.T @ seen @ form.G)
        self._units = 1 / np.where(effects > 0, effects, 1e-30)
        self._jitter = (
            rng.normal(size=(_STEPS, _RUNS, q))
            * self._units
            * (np.arange(q) < p)
            * (effects > 0)
        )
        # Half of the runs sweep the range, and half stand near its end.
        phases = rng.uniform(0, 2 * np.pi, (_RUNS, q))
        swept = np.sin(phases + 2 * np.pi / _SWEEP * np.arange(_STEPS)[:, None, None])
        standing = np.sign(np.sin(phases)) * rng.uniform(0.7, 1, (_RUNS, q))
        self._shapes = np.where(np.arange(_RUNS)[:, None] % 2, swept, standing)

    def rounding(self, statistic: Statistic, threshold: float, rate: float) -> Rounding:
        """For this statistic, whose alarms are so rare."""
        usual = _values(statistic, self._healthy)

        def change(signals: Array) -> float:
            errors = self._errors(signals + self._jitter) @ self._turn.T
            return _change(
                usual, _values(statistic, self._healthy + errors), threshold, rate
            )

        # Each signal gets an equal share of the error, and then all shrink together.
        large = _LARGE * np.diag(self._units)[:, None, None] * self._shapes[:_SWEEP]
        errors = self._errors(
            np.hstack([*(large + self._jitter[:_SWEEP])]), 0 * self._origin
        )
        sizes = np.sqrt((errors**2).reshape(len(large), -1).mean(axis=1) * len(large))
        ranges = np.minimum(_LARGE * self._units / np.maximum(sizes, 1e-20) / 4, 1e30)
        for _ in range(_HALVINGS):
            if (moved := change(ranges * self._shapes)) < MOST_CHANGE / 2:
                break
            ranges *= np.clip(0.8 * math.sqrt(MOST_CHANGE / 2 / moved), 0.1, 0.6)
        decades = 10 ** np.floor(np.log10(ranges))
        return Rounding(change(self._origin), np.floor(ranges / decades) * decades)

    def _errors(self, signals: Array, origin: Array | None = None) -> Array:
        """Of w, as (runs, steps, directions), from (steps, runs, signals)."""
        origin = self._origin if origin is None else origin
        single, double = (
            self._whitened(signals, origin, dtype) for dtype in ("f4", "f8")
        )
        return (single - double).swapaxes(0, 1)

    def _whitened(self, signals: Array, origin: Array, dtype: str) -> Array:
        F, G, C, D, held, *_ = (table.T.astype(dtype) for table in self._form)
        signals, p = signals.astype(dtype), len(self._mean)
        changes = np.diff(signals, axis=0)
        pushes = changes @ G
        states = np.zeros((len(changes), signals.shape[1], len(F)), dtype)
        for k in range(1, len(changes)):
            states[k] = states[k - 1] @ F + pushes[k - 1]
        predicted = self._mean.astype(dtype) + states @ C + changes[..., p:] @ D
        predicted -= (signals[:-1] - origin.astype(dtype)) @ held
        w = (changes[..., :p] - predicted) @ self._whiten.T.astype(dtype)
        return np.concatenate([w[:1], w]).astype(float)


def _values(statistic: Statistic, w: Array) -> Array:
    memory = statistic.initial_memory(len(w))
    return statistic.update(Whitened.of(w), memory, np.inf)[0].ravel()


def _change(usual: Array, rounded: Array, threshold: float, rate: float) -> float:
    """From how far the largest values move, and how steeply the tail falls."""
    share = max(_TOP, min(2 * rate, 0.5))
    middle, level = np.quantile(usual, [0.5, 1 - share]).tolist()
    if threshold <= level:  # so that alarms can simply be counted
        before, after = (int(np.sum(v > threshold)) for v in (usual, rounded))
        return float(abs(after - before) / max(before, 1))
    moves = (rounded - usual)[usual >= level]
    typical = float(usual[usual >= level].mean())
    slope = max(math.log(share / max(rate, 1e-300)), 1) / (threshold - level)
    # An error in w moves a squared length in proportion to its root.
    spread = float(moves.var()) * (threshold - middle) / max(typical - middle, 1e-9)
    return math.expm1(min(slope * abs(float(moves.mean())) + slope**2 * spread / 2, 50))
