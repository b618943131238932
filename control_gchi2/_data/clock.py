"""Placing the rows of a recording in time."""

from __future__ import annotations

from collections.abc import Callable
from functools import partial
from typing import NamedTuple

import numpy as np

from .._core.base import Array
from .audit import Audit
from .gaps import LONG, Gaps
from .motion import Motion
from .stamps import DAY, Stamps, rollovers, unwrapped

SHORT_GAP = 32  # absent samples that are filled in as missing rows
_FITS = 0.5, 8  # periods that a first step may take, with jitter or a few lost rows
_LEARNING = 128  # steps from which a plant without a dt gets its period
_PROVEN = 8  # stamps, after which a wrong dt has been reported
_WHILE_LEARNING = 1.25  # periods that are no gap, even if the period is yet to change
_LONGEST_GAP = 1e12  # periods, which a count of the samples still holds
_LATEST = 2.0**80  # periods, which even nanoseconds since 1970 stay under
_FEWEST_STEPS = 3  # of which one may be a gap


class Ticks(NamedTuple):
    """Where some rows lie in time."""

    time: Array
    skipped: Array  # how many samples are absent before each row
    error: Array | None = None  # of each step in periods, and NaN for a gap


def with_gaps(rows: Array, gaps: Array, fill: float = np.nan) -> tuple[Array, Array]:
    """With so many rows of `fill` before each row; and where the rows then are."""
    places = np.arange(len(rows))
    if not gaps.any():
        return rows, places
    places += gaps.cumsum()
    padded = np.full((places[-1] + 1, *rows.shape[1:]), fill, rows.dtype)
    padded[places] = rows
    return padded, places


class Clock:
    """Follows the time stamps of one recording, piece by piece.

    What it says of a row depends on no later row, so the pieces may be of any size.
    If the rows need not be `regular`, their stamps give times and nothing else.
    """

    def __init__(self, period: float | None, regular: bool = True) -> None:
        self._period, self._regular, self.samples, self._rows = period, regular, 0, 0
        self._unit: str | None = None  # of the stamps, once there are any

    def _start(self, unit: str) -> None:
        """Begin anew, for stamps of another kind."""
        self._unit, self._origin = unit, 0.0
        self._last: float | None = None
        self._counted = unit in ("rows", "count")
        self._tick = 1.0 if self._counted else self._period  # in the stamps' unit
        self._moved, self._latest = False, np.empty(0)
        self._early: list[float] = []
        self._first = self._rows
        self._gaps, self._audit = Gaps(), Audit(self._tick, self._counted)

    def advance(self, stamps: Stamps | None, outputs: Array) -> Ticks:
        """Place the next rows."""
        length, first = len(outputs), self.samples
        if stamps is None:
            self._last, self._rows = None, self._rows + length
            self.samples += length
            time = np.arange(first, first + length, dtype=float)
            time *= self._period or 1.0
            return Ticks(time, np.zeros(length, np.int16))  # narrow, to search quickly
        skipped, error = np.zeros(length, int), None
        if stamps.unit != self._unit:
            self._start(stamps.unit)
            self._origin = stamps.values[0] if stamps.unit == "date" else 0.0
        values, steps = self._steps(stamps)
        motion = Motion(self._latest, outputs)
        self._latest = motion.ending(length)
        if len(steps) and self._regular:
            known = length - len(steps)
            steps = np.minimum(self._in_periods(steps, stamps.rivals), _LONGEST_GAP)
            skipped[known:] = lost = self._gaps.count(steps, motion)
            self._audit.follow(steps, lost, self._rows + known)
            error = np.append(np.zeros(known), np.where(lost, np.nan, steps - 1))
        self._rows += length
        self.samples += length + int(skipped.sum())
        if not self._counted:
            return Ticks(values - self._origin, skipped, error)
        samples = np.arange(first, first + length, dtype=float)
        if skipped.any():
            samples += skipped.cumsum()
        return Ticks(samples * (self._period or 1.0), skipped)

    def punctual(self, like: Stamps | None) -> tuple[float, float]:
        """The last stamp, and the longest step from there that surely hides no gap.

        Both are as `raw_stamp` gives them. The step is zero while it cannot tell.
        """
        if like is None or like.unit != self._unit or self._last is None:
            return 0.0, 0.0
        proven = self._rows - self._first >= _PROVEN and self._moved
        if self._regular and (not proven or self._gaps.owed):
            return 0.0, 0.0
        learning = self._period is None and not self._counted
        longest = _WHILE_LEARNING if learning and len(self._early) < _LEARNING else LONG
        last = self._last / like.scale
        if like.scale == 1e-6 and like.unit == "date":
            last = round(last)
        return last, longest * (
            self._tick or 0
        ) / like.scale if self._regular else np.inf

    def ahead(self, like: Stamps | None) -> Callable[[int, float], float]:
        """From the number of a coming row and its raw stamp, to its time."""
        if like is None or like.unit != self._unit or self._counted:
            return partial(_counted_time, self.samples, self._period or 1.0)
        return partial(_stamped_time, like.scale, self._origin)

    def _steps(self, stamps: Stamps) -> tuple[Array, Array]:
        """The stamps, and the steps to them; a recording's first has none."""
        values, last = stamps.values, self._last
        if last is not None and stamps.unit == "rows" and values[0] <= last:
            last = None  # each piece is numbered on its own
        steps = np.diff(values if last is None else np.concatenate([[last], values]))
        known = len(values) - len(steps)
        if stamps.unit == "count":
            steps = unwrapped(steps, values[known:] - steps)
        if stamps.unit == "time":
            lacking = rollovers(steps, values[known:] - steps, stamps.scale)
        else:
            lacking = DAY * (steps < -DAY / 2) * (stamps.unit == "day")
        steps, latest = steps + lacking, _LATEST * (self._tick or 1e9)
        sound = np.abs(values) < latest
        sound[known:] &= steps >= 0
        if latest <= abs(absurd := values[sound.argmin()]) < np.inf:
            raise ValueError(
                f"the time stamp of outputs at row {self._rows + int(sound.argmin())} "
                f"is {absurd:.3g}; if that marks a missing one, drop the row"
            )
        if not sound.all():
            raise ValueError(
                "the time stamps of outputs go back or are missing at row "
                f"{self._rows + int(sound.argmin())}; sort the rows, drop those "
                "without a stamp and pass each recording on its own, or pass "
                "time=False to trust the order of the rows"
            )
        self._last = float(values[-1])
        if lacking.any():  # later rows are measured from an earlier origin
            self._origin -= lacking.sum()
            values = (
                values + np.append(np.zeros(known), lacking).cumsum() - lacking.sum()
            )
        return values, steps

    def _in_periods(self, steps: Array, rivals: tuple[float, ...]) -> Array:
        if self._period is None and not self._counted:
            return self._in_learned_periods(steps)
        assert self._tick is not None
        if self._moved or not steps.any():
            return steps / self._tick
        self._moved, first = True, int(np.argmax(steps > 0))
        step, (low, high) = float(steps[first]), _FITS
        if not low <= step / self._tick <= high:
            for factor in rivals:
                if low <= step * factor / self._tick <= high:
                    self._tick /= factor
                    self._audit.rescale(factor)
                    break
        periods = steps / self._tick
        if step == 1 and periods[first] > LONG:
            periods[first] = 1  # a counter, or stamps in whole seconds: no gap
        return periods

    def _in_learned_periods(self, steps: Array) -> Array:
        """Measure each step by the usual one before it."""
        periods, learning = np.ones(len(steps)), _LEARNING - len(self._early)
        for k, step in enumerate(steps[:learning].tolist()):
            if self._tick:
                periods[k] = step / self._tick
            self._early.append(step)
            if len(self._early) >= _FEWEST_STEPS:
                self._tick = _usual_step(np.array(self._early))
        if self._tick:
            self._moved = True
            periods[learning:] = steps[learning:] / self._tick
        return periods


def _counted_time(first: int, period: float, row: int, stamp: float) -> float:
    return (first + row) * period


def _stamped_time(scale: float, origin: float, row: int, stamp: float) -> float:
    return (stamp / 1e6 if scale == 1e-6 and origin else stamp * scale) - origin


def _usual_step(steps: Array) -> float | None:
    """The mean step without the gaps, or with them if they part bursts."""
    middle = np.median(steps)
    if middle > np.sort(steps)[:-1].mean() / 4 and (steps > middle / 4).mean() > 0.9:
        return float(steps[steps < LONG * middle].mean())
    ends = np.flatnonzero(steps > steps.max() / 4)
    if len(ends) < _FEWEST_STEPS:
        return None
    return float(steps[ends[0] : ends[-1]].mean())
