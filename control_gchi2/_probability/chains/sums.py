"""The sum of z over a window, by convolution on a lattice."""

from __future__ import annotations

import numpy as np
from scipy.fft import irfft, next_fast_len, rfft
from scipy.optimize import minimize_scalar
from scipy.special import logsumexp

from ..._core.base import Array
from ..tails.method import OutOfReach
from .chain import Chain, Goal, Result, extrapolated
from .law import Law

_MOST_CELLS = 2**19  # about a second for a window of thousands
_STEEPEST = 700  # log of the tilt over one typical sample; exp overflows past it
_LEAST_TILTED = 1e-9  # tail under the tilt, of which round-off leaves six digits


class SumChain(Chain):
    """The sum of `window` values of z."""

    name = "convolution"

    def __init__(self, law: Law, window: int) -> None:
        self._law, self._window, self.typical = law, window, window * law.mean

    def rate(self, threshold: float, goal: Goal) -> Result:
        """See `Chain.rate`."""
        if threshold == 0:
            return Result(1.0, 0.0)
        return extrapolated(self._tail, threshold, self._law.spread, _MOST_CELLS, goal)

    def _tail(self, n: int, step: float) -> float:
        """The chance that the sum reaches point n, by repeated doubling."""
        tails = self._law.cell_tails(step * np.arange(n + 1))
        # All of z beyond the lattice alarms alike, so it is lumped at point n.
        masses = np.maximum(-np.diff(tails, prepend=1, append=0), 0)
        with np.errstate(divide="ignore"):
            logs = np.log([masses[:n], tails])
        # Tilting makes the alarming sums the typical ones, clear of round-off.
        slope, log_mgf = self._tilt(masses)
        one = total = np.exp(logs + slope * np.arange(n) - log_mgf)
        size, count = next_fast_len(2 * n, real=True), 1

        def add(first: Array, second: Array, terms: int) -> Array:
            """Masses and tails of a sum, whose second part has so many terms."""
            both = irfft(rfft(first[0], size) * rfft(second, size), size)[:, :n]
            both[1] += first[1] * np.exp(-terms * log_mgf)
            return both

        for bit in f"{self._window:b}"[1:]:
            total, count = add(total, total, count), 2 * count
            if bit == "1":
                total, count = add(total, one, 1), count + 1
        if total[1, -1] < _LEAST_TILTED:
            raise OutOfReach
        return float(total[1, -1] * np.exp(count * log_mgf - slope * (n - 1)))

    def _tilt(self, masses: Array) -> tuple[float, float]:
        """The slope that gives Chernoff's bound, and the log MGF of one term there."""
        points, share = np.flatnonzero(masses), (len(masses) - 1) / self._window
        logs = np.log(masses[points])
        if masses[points] @ points >= share:
            return 0.0, 0.0
        best = minimize_scalar(
            lambda t: logsumexp(logs + np.exp(t) * (points / share - 1)),
            bounds=(-np.log(_STEEPEST * self._window), np.log(_STEEPEST)),
            options={"xatol": 0.01 / np.sqrt(self._window)},
        )
        return np.exp(best.x) / share, best.fun + np.exp(best.x)
