"""One to three outputs: invert the moment generating function along a line.

Project w on a direction drawn uniformly from the sphere, and let M be the MGF of
the result. For any c > 0,

    P(|w| > R) = 1 / (2 pi i) * integral of M(s) k(s) ds along Re s = c,

with k = 2 exp(-sR) / s, 2 R K1(sR) and 2 exp(-sR) (1 / s + R) for p = 1, 2, 3.
Near the saddle point nothing cancels, so the deep tail keeps its relative accuracy.
M does not depend on R, which makes the search for a threshold nearly free.
"""

from __future__ import annotations

import math
from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from scipy.special import gammaincc, kve

from .._base import Array
from .method import OutOfReach, Tail, find_threshold
from .series import Series
from .transforms import (
    cumulant_tensors,
    direction_levels,
    directions,
    line_mgf,
    real_log_mgf,
)

_BUDGET = 1.5e8  # modes x directions x nodes for one answer, about half a second
_MAX_NODES = 2**16
_MAX_TILT = 1e6


class _Line(NamedTuple):
    """Where to integrate, and which terms enter by their cumulants alone."""

    c: float
    step: float
    s: Array
    kept: Series
    tensors: tuple[Array, Array]
    slack: Array  # relative error of M at each node
    alias: tuple[float, float]  # exp(a - b R) bounds the aliasing from above R
    windows: Array | None  # where the nodes end before M has decayed


class _Average(NamedTuple):
    """M on the line under one rule for the directions, divided by exp(height)."""

    height: float
    values: Array
    moduli: Array
    cut: float  # bounds the sum of the moduli past the last node


class Contour:
    """The contour method, refining itself until each answer meets `rtol`."""

    name = "contour"

    def __init__(self, series: Series, rtol: float | None) -> None:
        self._series, self._p = series, len(series.mean)
        self.rtol = rtol or (1e-6 if self._p == 1 else 1e-4)
        self._budget = _BUDGET * (1 if rtol is None else 8)
        self._line: _Line | None = None
        self._averages: list[_Average] = []
        self._level = 0
        reach = max(group.reach[0] for group in series.groups)
        lowest = 0.4 / (1 + reach + math.hypot(*series.mean))
        self._c, self._K, self._floor = np.empty(0), np.empty(0), math.inf
        self._extend(lowest, 32.0 if self._p == 1 else 12.0)

    def _extend(self, low: float, high: float) -> None:
        """Tabulate K = log M on the real axis, which every bound rests on."""
        c = low * 1.26 ** np.arange(math.ceil(math.log(high / low) / math.log(1.26)))
        U, weights = directions(self._p, 0)
        series = self._series.fold(0.25 / c[-1])[0]
        logs, floors = real_log_mgf(series, U, c)
        top = logs.max(axis=1)
        K = top + np.log(np.exp(logs - top[:, None]) @ weights)
        self._c, self._K = np.concatenate([self._c, c]), np.concatenate([self._K, K])
        if self._floor == math.inf:
            least = np.linalg.eigvalsh(self._series.narrowest_cov())[0]
            self._floor = max(min(floors.min(), least), 1e-30)

    def _minimise(self, function: Callable[[], Array]) -> tuple[int, float]:
        """Minimise over the table, extending it until two tilts lie beyond."""
        while True:
            values = function()
            best = int(values.argmin())
            if best < len(values) - 3 or self._c[-1] > _MAX_TILT or values[best] < -760:
                return best, float(values[best])
            self._extend(self._c[-1] * 1.26, self._c[-1] * 16)

    def tail(self, x: float) -> Tail:
        """The tail at x."""
        self._spent = 0.0
        return self._tail(x, None)

    def threshold(self, rate: float) -> tuple[float, Tail]:
        """The x whose tail is `rate`."""
        self._spent = 0.0
        # Chernoff's bound overstates the tail, typically by about this much.
        level = math.log(
            min(rate * 3**self._p * (1 - math.log(rate)) ** 0.5 / 1.5, 0.5)
        )
        if self._p > 1:
            level = math.log(min(3 * rate, 0.5))
        radius = self._minimise(lambda: (self._K - level) / self._c)[1]
        return find_threshold(
            lambda x: self._tail(x, rate), rate, radius**2, min(1e-9, self.rtol / 100)
        )

    def _tail(self, x: float, rate: float | None) -> Tail:
        R, scale, tail = math.sqrt(x), math.inf, None
        replan = self._line is None
        for _ in range(16):
            if replan:
                best, bound = self._minimise(
                    lambda: self._K - self._c * R - np.log(self._c)
                )
                c = float(self._c[best])
                bound = math.exp(bound) * c
                if self._p == 1 and bound < (1e-300 if rate is None else 1e-6 * rate):
                    return Tail(0.0, 2 * bound, 0.0)
                scale = min(scale, bound / (1 + 3 * math.sqrt(c * R)), rate or 1)
                self._plan(R, best, max(self.rtol * scale / 20, 1e-300))
            tail, angular = self._integrate(R)
            # Far from the wanted rate, it is enough to know on which side it lies.
            wanted = max(
                self.rtol * tail.value, abs(tail.value - (rate or tail.value)) / 8
            )
            if tail.error <= wanted:
                return tail
            if self._spent > self._budget:
                break
            if replan and angular < tail.error / 2:
                if self._line.windows is not None or scale < 1e-4 * tail.value:
                    break
                scale = min(scale, max(tail.value, tail.error)) / 300
            replan = angular < tail.error / 2
            if not replan and not self._refine_directions():
                break
        if not tail.error < 0.3 * max(tail.value, rate or 0):
            raise OutOfReach
        return tail

    def _plan(self, R: float, best: int, atol: float) -> None:
        """Lay out the line through tilt number `best`, for this absolute error."""
        series, c, log_atol = self._series, float(self._c[best]), math.log(atol / 30)
        beyond, K = self._c[best + 1 :], self._K[best + 1 :]
        if not len(beyond):
            raise OutOfReach
        # The trapezoid rule adds copies of the tail, shifted by a period each way.
        periods = (K - beyond * R - log_atol) / (beyond - c)
        j = int(periods.argmin())
        period = max(periods[j], -log_atol / c)
        step = 2 * math.pi / period
        alias = K[j] - (beyond[j] - c) * period, beyond[j]

        excess = max(self._K[best] - c * R - log_atol, 2.0)
        needed = math.ceil(math.sqrt(2 * (excess - 1) / self._floor) / step) + 2
        n, rays = min(needed, _MAX_NODES), len(directions(self._p, self._level)[0])
        fifths = [group.moment(5) / 12 for group in series.groups]
        while True:
            top = math.hypot(c, n * step)
            budget = math.exp(-excess) / (c + top / 4) ** 5
            reach = min(series.foldable(fifths, 30 * budget), 1 / top)
            if 2 * series.size(reach) * rays * n <= self._budget or n < 128:
                break
            n = n * 3 // 4
        if n < needed and self._p > 1:
            raise OutOfReach
        kept, folded = series.fold(reach)
        s = c + 1j * step * np.arange(n)
        size = np.abs(s)
        slack = (
            sum(terms.moment(5).sum() for terms in folded) / 12 * size**5
            + series.neglected / 3 * size**3
            + 4e-16 * (10 + size * R + min(n, 256) ** 1.5 + kept.size())
        )
        windows = None
        if n < needed:
            # Smooth cut-offs converge wherever the density is smooth around R.
            windows = gammaincc(12, 48 * (np.arange(n) / n / [[1], [0.6], [0.35]]) ** 2)
        tensors = cumulant_tensors(folded, self._p)
        self._line = _Line(c, step, s, kept, tensors, slack, alias, windows)
        levels = {max(self._level - 1, 0), self._level}
        self._averages = [self._average(level) for level in sorted(levels)]
        if self._level == 0:
            self._refine_directions()

    def _refine_directions(self) -> bool:
        if self._level + 1 == direction_levels(self._p):
            return False
        self._level += 1
        self._averages = [self._averages[-1], self._average(self._level)]
        return True

    def _average(self, level: int) -> _Average:
        line, (U, weights) = self._line, directions(self._p, level)
        n = len(line.s)
        self._spent += (line.kept.size() + 16) * len(U) * n
        logs, ratios, floors = line_mgf(
            line.kept, line.tensors, U, line.c, line.step, n
        )
        shares = weights * np.exp(logs - logs.max())
        decay = np.maximum(floors * line.step**2, 1e-300)
        cut = shares @ (np.exp(-decay * n * n / 2) / -np.expm1(-decay * n))
        return _Average(logs.max(), ratios @ shares, np.abs(ratios) @ shares, cut)

    def _integrate(self, R: float) -> tuple[Tail, float]:
        """The tail at R^2, and the part of its error that the directions cause."""
        line, coarse, fine = self._line, self._averages[0], self._averages[-1]
        s, log_scale = line.s, fine.height - line.c * R
        if log_scale > 40:
            return Tail(0.0, math.inf, 0.0), 0.0
        wave = np.exp(log_scale - 1j * R * s.imag) * (2 * line.step / math.pi)
        wave[0] /= 2
        if self._p == 1:
            kernel, slope = wave / s, wave
        elif self._p == 2:
            kernel, slope = wave * R * kve(1, s * R), wave * s * R * kve(0, s * R)
        else:
            kernel, slope = wave * (1 / s + R), wave * s * R

        values, sizes = fine.values, np.abs(kernel)
        truncation = fine.cut * sizes[-1]
        if line.windows is not None:
            sums = line.windows @ (values * kernel)
            values = values * line.windows[0]
            truncation = 4 * abs(sums[0] - sums[1]) + abs(sums[1] - sums[2])
        value = min(max((values @ kernel).real, 0.0), 1.0)
        aliasing = math.exp(-2 * math.pi * line.c / line.step)
        aliasing += math.exp(min(line.alias[0] - line.alias[1] * R, 0))
        error = truncation + (sizes * fine.moduli) @ line.slack
        error += aliasing * (2.5 if self._p == 1 else 10)
        angular = 0.0
        if self._p > 1:
            # Two rules can agree by chance, so their gap counts tenfold, over a floor.
            rescale = math.exp(min(coarse.height - fine.height, 40))
            angular = 10 * abs((coarse.values * rescale - values) @ kernel)
            error += angular + 0.1 * self.rtol * value
        density = max((values @ slope).real / (2 * R), 0.0)
        return Tail(float(value), float(error), float(density)), angular
