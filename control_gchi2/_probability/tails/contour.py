"""One to three outputs: integrate along a `Line`, and refine it until it suffices."""

from __future__ import annotations

import math
from collections.abc import Callable

import numpy as np

from ..._core.base import Array
from ..._core.linalg import log_sum_exp
from .line import Average, Line
from .method import OutOfReach, Postponed, Tail, find_threshold
from .series import Series
from .transforms import direction_levels, directions, finest_order, real_log_mgf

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
