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
from typing import NamedTuple

import numpy as np
from scipy.special import gammaincc, kve

from ..._core.base import Array
from ..._core.linalg import log_sum_exp
from .method import OutOfReach, Tail
from .series import Series
from .transforms import cumulant_tensors, directions, line_mgf, real_log_mgf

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
