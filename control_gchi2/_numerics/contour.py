"""The inversion integral on one vertical line: its layout, its value, its error.

Project w on a direction drawn uniformly from the sphere, and let M be the moment
generating function of the result. For any c > 0,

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

from .._common.base import Array
from .linalg import log_sum_exp
from .roots import OutOfReach, Postponed, Tail, find_threshold
from .series import (
    Series,
    cumulant_tensors,
    direction_levels,
    directions,
    finest_order,
    line_mgf,
    real_log_mgf,
)

_MAX_NODES = 2**16  # a megabyte for each direction
_FEW_NODES = 256  # a line is not shortened further to save work
_SMALL_LINE = 6000  # modes x nodes, below which sorting terms out costs more
_CUT_OFF_RESERVE = 12  # a cut-off line will need finer directions too
_MAX_OVERRUN = 40  # times the affordable work, past which sampling is left to try
_MAX_LOG_SCALE = 40  # an integrand of e^40 leaves no digit of a probability
# Log of the cancellation that a tilt past the saddle may add.
_SCALAR_CANCELLATION, _CANCELLATION = 2, 5
_LEAST_BAND = 30.0  # of frequencies, for a cut-off line to be worth trying
_UNEVEN_WORK = 2e6  # modes x nodes x directions, from which directions may end early
_SPANS = np.array([0.02, 0.1, 0.2, 0.3, 0.45, 0.67, 1])  # of the line, where they end
_SPAN_MARGIN = 1  # in the log of M; the kernel may be larger there than at the end


class Average(NamedTuple):
    """M on the line under one rule for the directions, divided by exp(height)."""

    height: float
    values: Array
    moduli: Array
    omitted: Array  # bounds the moduli of the directions that end before a node
    beyond: float  # log M at the tilt that bounds the aliasing
    cut: float  # bounds the sum of the moduli past the last node


class Line:
    """A trapezoid rule for an absolute error of exp(log_atol) near radius R.

    `tilts` are real values of s from the saddle point on, and `K` is log M there.
    The modes have a variance of at least `floor` in every direction, and `work` is
    how many modes x nodes are affordable.
    """

    def __init__(
        self,
        series: Series,
        tilts: Array,
        K: Array,
        R: float,
        log_atol: float,
        floor: float,
        work: float,
    ) -> None:
        self._p = len(series.mean)
        excess = self._excess = self._space(tilts, K, R, log_atol)
        needed = math.ceil(math.sqrt(2 * (excess - 1) / floor) / self._step) + 2
        n, reach = self._truncate(series, needed, excess, work)
        if n < needed and self._p > 1:
            # Many small terms together can end M long before any bound says so.
            U = directions(self._p, 0)[0]
            logs, ratios, _ = line_mgf(
                series.fold(reach)[0], None, U, self._c, self._step, n
            )
            alive = np.abs(ratios) @ np.exp(logs - logs.max()) > math.exp(-excess)
            enough = 2 * int(np.flatnonzero(alive).max()) + 8
            if enough < n:
                n, reach = self._truncate(series, enough, excess, work)
        self._kept, folded = series.fold(reach)
        self._tensors = cumulant_tensors(folded, self._p) if folded else None
        self._s = self._c + 1j * self._step * np.arange(n)
        self.band = self._step * n
        self.work = (self._kept.size() + 16) * n

        # The relative error of M: cumulants left out, the far past, and round-off.
        size, fifth = np.abs(self._s), sum(t.moment(5).sum() for t in folded) / 12
        self._slack = (fifth * size * size + series.neglected / 3) * size**3
        self._slack += 4e-16 * (size * R + (10 + min(n, 256) ** 1.5 + self.work / n))
        # Smooth cut-offs converge wherever the density is smooth around R.
        self.cut_off = n < needed
        if self.cut_off:
            bands = np.arange(n) / n / [[1], [0.6], [0.35]]
            self._windows = gammaincc(12, 48 * bands**2)

    def _space(self, tilts: Array, K: Array, R: float, log_atol: float) -> float:
        """Choose c and the step; give the log of the integrand over the tolerance.

        The rule adds copies of the tail, shifted by a period each way, which
        Chernoff's bound limits. A tilt past the saddle shortens the period that
        this asks for, at some cost in cancellation.
        """
        bounds = K - tilts * R - log_atol
        allowed = _CANCELLATION if self._p > 1 else _SCALAR_CANCELLATION
        usable = np.count_nonzero(bounds[:-1] < bounds[0] + allowed)
        if not usable:
            raise OutOfReach
        gaps = np.maximum(tilts - tilts[:usable, None], 1e-30)
        above = np.maximum(bounds, 1e-9) / gaps
        periods = np.maximum(above.min(axis=1), -log_atol / tilts[:usable])
        i = periods.argmin()
        j = above[i].argmin()
        self._c, self._step = float(tilts[i]), float(2 * math.pi / periods[i])
        self._far, self._far_log = float(tilts[j]), float(K[j])
        return max(float(bounds[i]), 2.0)

    def _truncate(
        self, series: Series, needed: int, excess: float, work: float
    ) -> tuple[int, float]:
        """The number of nodes, and the reach up to which terms enter by cumulants."""
        n, several = min(needed, _MAX_NODES), self._p > 1
        if n == needed and not several and series.size() * n < _SMALL_LINE:
            return n, 0.0
        if needed > n and several:
            work /= _CUT_OFF_RESERVE
        fifths = [group.moment(5) / 12 for group in series.groups]
        while True:
            top = math.hypot(self._c, n * self._step)
            allowed = 30 * math.exp(-excess) / (self._c + top / 4) ** 5
            reach = min(series.foldable(fifths, allowed), 1 / top)
            if n < needed and several:
                reach = max(reach, 0.4 / top)
            if series.size(reach) * n <= work or n < _FEW_NODES:
                break
            n = n * 3 // 4
        narrow = n < needed and n * self._step < _LEAST_BAND
        if several and (narrow or series.size(reach) * n > _MAX_OVERRUN * work):
            raise OutOfReach
        return n, reach

    def average(self, level: int) -> Average:
        """Evaluate M with this rule for the directions."""
        (U, weights), n = directions(self._p, level), len(self._s)
        beyond, omitted, spans = self._far_log, np.zeros(n), np.full(len(U), n)
        if self._p > 1:  # the table's directions may have missed a peak
            tilts = np.array([self._c, self._far])
            (near, far), floors = real_log_mgf(self._kept, U, tilts)
            beyond = max(beyond, float(log_sum_exp(far, np.abs(weights))))
            if self.work * len(U) > _UNEVEN_WORK:
                mean = log_sum_exp(near.copy(), np.abs(weights))
                spans = self._spans(near - mean, floors)

        logs, floors = np.empty((2, len(U)))
        ratios = np.zeros((n, len(U)), complex)
        lengths = sorted(set(spans.tolist()))
        for span in lengths:
            own = spans == span if len(lengths) > 1 else slice(None)
            logs[own], ratios[:span, own], floors[own] = line_mgf(
                self._kept, self._tensors, U[own], self._c, self._step, span
            )
        height = float(logs.max())
        shares = weights * np.exp(logs - height)
        for span in lengths[: len(lengths) - (n in lengths)]:
            own, band = spans == span, self._s.imag[span:, None]
            omitted[span:] += np.exp(-(band**2) / 2 * floors[own]) @ np.abs(shares[own])
        decay = np.maximum(floors * (self._step**2 * n), 1e-300)
        cut = shares @ (np.exp(-n / 2 * decay) / -np.expm1(-decay))
        moduli = np.abs(ratios) @ shares
        return Average(height, ratios @ shares, moduli, omitted, beyond, float(cut))

    def _spans(self, logs: Array, floors: Array) -> Array:
        """How many nodes each direction needs, given the log of its M over the mean.

        M ends sooner where the noise is wide, and starts lower away from the alarms.
        """
        n, excess = len(self._s), np.maximum(logs + self._excess + _SPAN_MARGIN, 0)
        needed = np.sqrt(2 * excess / np.maximum(floors, 1e-30)) / self._step + 1
        lengths = np.ceil(n * _SPANS).astype(int)
        return lengths[np.searchsorted(lengths[:-1], needed)]

    def integrate(self, R: float, coarse: Average, fine: Average) -> tuple[Tail, float]:
        """The tail at R^2 by the fine rule, and how far the coarse one is from it."""
        s, log_scale = self._s, fine.height - self._c * R
        if log_scale > _MAX_LOG_SCALE:
            return Tail(0.0, math.inf, 0.0), 0.0
        wave = np.exp(log_scale + math.log(2 * self._step / math.pi) - 1j * R * s.imag)
        wave[0] /= 2
        if self._p == 1:
            kernel, slope = wave / s, wave
        elif self._p == 2:
            kernel, slope = wave * R * kve(1, s * R), wave * s * R * kve(0, s * R)
        else:
            kernel, slope = wave * (1 / s + R), wave * s * R

        values, sizes = fine.values, np.abs(kernel)
        error = fine.cut * sizes[-1]
        omitted = sizes @ fine.omitted
        sizes *= fine.moduli
        window: Array | float = 1.0
        if self.cut_off:
            error = 10 * sizes[len(s) * 2 // 3 :].sum()
            gaps = np.abs(np.diff(self._windows @ (values * kernel))) @ [4, 1]
            if gaps < error:
                window, error = self._windows[0], gaps
                values = values * window
        period = 2 * math.pi / self._step
        above = fine.beyond - self._far * (R + period) + self._c * period
        aliasing = math.exp(-self._c * period) + math.exp(min(above, 0))
        aliasing *= 2.5 if self._p == 1 else 10
        error += omitted + sizes @ self._slack + aliasing

        total, gap = complex(values @ kernel), 0.0
        if coarse is not fine:
            rescale = math.exp(min(coarse.height - fine.height, _MAX_LOG_SCALE))
            gap = abs(complex((coarse.values * window) @ kernel) * rescale - total)
        density = max(float((values @ slope).real) / (2 * R), 0.0)
        return Tail(min(max(total.real, 0.0), 1.0), float(error), density), gap


# MERGED: One to three outputs: integrate along a `Line`, and refine it until it suffices.


_BUDGET = 1.5e8  # modes x directions x nodes for one answer, about half a second
_EXTRA_EFFORT = 8  # times the budget, when the user names a tolerance
_POOR, _POOR_EFFORT = 2e-3, 6  # a relative error that earns so many budgets more
_TOO_SHARP = 4  # harmonics over the finest rule's, from which rules converge slowly
_USELESS = 0.3  # relative error at which another method must take over
_SCALAR_RTOL, _RTOL = 1e-6, 1e-4  # by default; several outputs also need directions
_MAX_REFINEMENTS = 16  # room for every rule for the directions, and a few new lines
_GAP_FACTOR = 10  # two rules can agree by chance, so their gap counts tenfold
_LINE_MARGIN = 600  # by which a line aims below the tolerance, as its bounds are loose
_REPLAN_MARGIN = 300  # by which a line that fell short lowers its aim
_SCALAR_TILT, _TILT = 32.0, 12.0  # where the first table ends; it grows on demand
_MAX_TILT = 1e6  # resolves a bound on the noise to a millionth of a deviation
_LOG_UNDERFLOW = -760  # below the logarithm of the smallest float
_SMALL_TABLE = 300  # modes x directions, up to which folding terms saves nothing
_RATIO = 1.26  # between neighbouring tilts


class Contour:
    """The contour method. It keeps its line for as long as that meets `rtol`."""

    name = "contour"
    _line: Line

    def __init__(self, series: Series, rtol: float | None) -> None:
        self._series, self._p = series, len(series.mean)
        self.rtol = rtol or (_SCALAR_RTOL if self._p == 1 else _RTOL)
        self._budget = _BUDGET * (1 if rtol is None else _EXTRA_EFFORT)
        self._spent = 0.0
        self._averages: list[Average] = []  # under the last two rules for directions
        self._level = min(self._p - 1, 1)
        self._table_level = 0
        self._postponed: set[float] = set()  # thresholds and rates
        reach = max(group.reach[0] for group in series.groups)
        size = 1 + reach + math.hypot(*series.mean) + abs(series.cov.trace()) ** 0.5
        lowest = 0.4 / size
        highest = _SCALAR_TILT if self._p == 1 else _TILT
        self._c, self._K, floor = self._tabulate(lowest, highest)
        narrowest = series.narrowest_cov()
        least = narrowest.item() if self._p == 1 else np.linalg.eigvalsh(narrowest)[0]
        self._floor = max(min(floor, least), 1e-30)

    def _tabulate(self, low: float, high: float) -> tuple[Array, Array, float]:
        """Real tilts, log M there, and the least variance in any direction."""
        c = low * _RATIO ** np.arange(math.ceil(math.log(high / low, _RATIO)))
        (U, weights), series = directions(self._p, self._table_level), self._series
        if series.size() * len(U) > _SMALL_TABLE:
            series = series.fold(0.25 / c[-1])[0]
        logs, floors = real_log_mgf(series, U, c)
        return c, log_sum_exp(logs.T, weights), floors.min()

    def _minimise(self, function: Callable[[], Array]) -> tuple[int, float]:
        """Minimise over the table, extending it until some tilts lie beyond."""
        while True:
            values = function()
            best = int(values.argmin())
            inside = best < len(values) - 3
            if inside or self._c[-1] > _MAX_TILT or values[best] < _LOG_UNDERFLOW:
                return best, float(values[best])
            c, K, _ = self._tabulate(self._c[-1] * _RATIO, self._c[-1] * 16)
            self._c, self._K = np.append(self._c, c), np.append(self._K, K)

    def tail(self, x: float) -> Tail:
        """The tail at x."""
        self._spent = 0.0
        return self._tail(x, None)

    def threshold(self, rate: float) -> tuple[float, Tail]:
        """The x whose tail is `rate`."""
        self._spent = 0.0
        # Start from Chernoff's bound, which overstates the tail by about this factor.
        factor = 2 * math.sqrt(1 - math.log(rate)) if self._p == 1 else 3
        level = math.log(min(factor * rate, 0.5))
        radius = self._minimise(lambda: (self._K - level) / self._c)[1]
        closeness = min(1e-9, self.rtol / 100)
        return find_threshold(lambda x: self._tail(x, rate), rate, radius**2, closeness)

    def _tail(self, x: float, rate: float | None) -> Tail:
        R, scale, replan = math.sqrt(x), rate or 1.0, not self._averages
        for _ in range(_MAX_REFINEMENTS):
            if replan:
                best, log_bound = self._minimise(
                    lambda: self._K - self._c * R - np.log(self._c)
                )
                bound = math.exp(log_bound) * float(self._c[best])
                if self._p == 1 and bound < (1e-300 if rate is None else 1e-6 * rate):
                    return Tail(0.0, 2 * bound, 0.0)
                scale = min(scale, bound / (1 + 3 * math.sqrt(self._c[best] * R)))
                self._plan(R, best, scale)
            tail, gap = self._line.integrate(R, self._averages[0], self._averages[-1])
            if self._p > 1:
                margin = _GAP_FACTOR * gap + 0.1 * self.rtol * tail.value
                tail = tail._replace(error=tail.error + margin)
            # Far from the wanted rate, it is enough to know on which side it lies.
            distance = 0 if rate is None else abs(tail.value - rate)
            if tail.error <= max(self.rtol * tail.value, distance / 8):
                return tail
            # Giving up on a poor answer would only hand it to a dearer method.
            effort = _POOR_EFFORT if tail.error > _POOR * tail.value else 1
            if effort > 1 and self._is_too_sharp(R):
                self._postpone(rate or x)
            if self._spent > self._budget * effort:
                break
            radial = _GAP_FACTOR * gap < tail.error / 2
            if radial and replan:
                if self._line.cut_off or scale < 1e-4 * tail.value:
                    break
                scale = min(scale, max(tail.value, tail.error)) / _REPLAN_MARGIN
            if radial and self._p > 1 and self._table_level < self._level:
                # Nearly bounded noise peaks between the coarsest rule's directions.
                self._table_level = self._level
                self._c, self._K, _ = self._tabulate(self._c[0], self._c[-1] * 1.1)
            if not (replan := radial):
                if self._level + 1 == direction_levels(self._p):
                    break
                self._level += 1
                self._averages = [self._averages[-1], self._average(self._level)]
        if not tail.error < _USELESS * max(tail.value, rate or 0):
            raise OutOfReach
        return tail

    def _is_too_sharp(self, R: float) -> bool:
        """Whether M has more detail than any rule resolves, as near point masses."""
        return self._p > 1 and self._line.band * R > _TOO_SHARP * finest_order(self._p)

    def _postpone(self, question: float) -> None:
        """Past the first budget let sampling go first, which sharp modes suit."""
        spent = self._postponed or self._spent > self._budget
        if spent and question not in self._postponed:
            self._postponed.add(question)
            raise Postponed

    def _plan(self, R: float, saddle: int, scale: float) -> None:
        """Lay a new line for a tail of about `scale`."""
        log_atol = math.log(max(self.rtol * scale / _LINE_MARGIN, 1e-302))
        work = self._budget / len(directions(self._p, self._level)[0]) / 1.4
        tilts, K = self._c[saddle:], self._K[saddle:]
        self._line = Line(self._series, tilts, K, R, log_atol, self._floor, work)
        levels = range(max(self._level - 1, 0), self._level + 1)
        self._averages = [self._average(level) for level in levels]

    def _average(self, level: int) -> Average:
        self._spent += self._line.work * len(directions(self._p, level)[0])
        return self._line.average(level)
