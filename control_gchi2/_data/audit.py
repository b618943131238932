"""Telling the user what is amiss with the time stamps."""

from __future__ import annotations

import numpy as np

from .._core.base import Array, DataWarning, count, warn
from .gaps import LONG, RECENT, lateness

_RATE_TOLERANCE = 0.01  # far more than the drift of a crystal
_JITTER = 0.3  # standard deviation of steps between a half and one and a half periods
# Steps before the rate is judged. Quick ones may yet prove to be a burst.
_FEWEST_SLOW, _FEWEST_QUICK, _LONGEST_BURST = 4, 32, 256
_BLOCKS = 6  # of RECENT rows, to tell a shift of the punctual stamps from their drift
_COARSE = 0.1  # share of repeats from which the stamps are coarser than the period


class Audit:
    """Follows the steps, in periods, and the gaps found. It changes no result."""

    def __init__(self, period: float | None, by_row: bool) -> None:
        self._period, self._by_row = period, by_row
        self._count = self._short = self._repeats = 0
        self._sum = self._squares = self._longest = 0.0
        self._errors = np.empty(0)  # of the latest steps
        self._unsearched = np.empty(0)
        self._after_gap = self._told_rate = False

    def rescale(self, factor: float) -> None:
        """Note that the stamps are taken to be in another unit."""
        # Only a thousandfold error of dt, or of the stamps, is at all likely.
        if factor == 1e-3 and self._period:
            warn(
                f"the time stamps are about {self._period / factor:.6g} apart but the "
                f"plant's dt is {self._period:g}, so they are taken as milliseconds; "
                "pass time_unit='ms' if that is right",
                DataWarning,
            )

    def follow(self, steps: Array, lost: Array, row: int) -> None:
        """Take the steps to the rows from `row` on."""
        kept, errors = steps[lost == 0], steps - lost - 1
        self._count += len(kept)
        self._short += int(np.count_nonzero(kept <= LONG))
        self._repeats += int(np.count_nonzero(kept == 0))
        self._sum += float(kept.sum())
        self._squares += float((kept - 1) @ (kept - 1))
        self._longest = max(self._longest, float(kept.max(initial=0)))
        self._report_rate()
        if lost.any() and (self._short or not self._told_rate):
            warn(
                f"the recording has {count(int(np.count_nonzero(lost)), 'gap')} with "
                f"{count(int(lost.sum()), 'sample')} absent, the first before row "
                f"{row + int(np.argmax(lost > 0))}; the observer coasts across, "
                "holding the inputs",
                DataWarning,
            )
        history = np.concatenate([self._errors, errors])
        if not (self._told_rate or self._by_row):
            self._report_false_gaps(steps, lost, history, row)
            self._report_repeats(steps, history)
            self._report_hidden_losses(errors, row + len(errors))
        self._errors, self._after_gap = history[-RECENT:].copy(), bool(lost[-1])

    def _report_rate(self) -> None:
        n = self._count
        if self._told_rate or not self._period or not self._sum:
            return
        usual = self._sum / n
        fewest = _FEWEST_QUICK if usual > 0.25 else _LONGEST_BURST
        spread = min(np.sqrt(max(self._squares / n - (usual - 1) ** 2, 0)), _JITTER)
        # The first and the last stamp may each be late by the longest step.
        error = _RATE_TOLERANCE + (1 + self._longest) / n + 4 * spread / np.sqrt(n)
        if n < (_FEWEST_SLOW if usual > 1 else fewest) or abs(usual - 1) <= error:
            return
        self._told_rate = True
        warn(
            f"only one row in {usual:.3g} is there, so the model does not describe "
            "this recording; pass every row, or time=False if its dt is theirs"
            if self._by_row
            else f"the time stamps are {usual * self._period:.3g} apart but the "
            f"plant's dt is {self._period:g}, so the model does not describe this "
            "recording; resample one of them, or give the stamps' unit as "
            "time_unit=, which for a sample counter is dt",
            DataWarning,
        )

    def _report_false_gaps(
        self, steps: Array, lost: Array, history: Array, row: int
    ) -> None:
        follows = np.append(self._after_gap, lost[:-1] > 0)
        for k in np.flatnonzero(follows & (steps < 0.5)):
            earlier = history[: len(self._errors) + k - 1][-RECENT:]
            if not len(earlier) or np.median(np.abs(earlier)) < 0.5:  # no bursts
                warn(
                    f"the stamps catch up after the gap before row {row + k - 1}, so "
                    "that row was only late, and alarms just after it may be false; "
                    "pass time=False if no rows are lost",
                    DataWarning,
                )
                return

    def _report_repeats(self, steps: Array, history: Array) -> None:
        if self._repeats > _COARSE * self._count:
            return
        # A row that makes up for a delay may share its stamp with the one before.
        repeats = sum(
            lateness(history[: len(self._errors) + k][-RECENT:]) < 0.5
            for k in np.flatnonzero(steps == 0)
        )
        if repeats:
            warn(
                f"the time stamp repeats in {count(repeats, 'row')}; drop duplicate "
                "rows",
                DataWarning,
            )

    def _report_hidden_losses(self, errors: Array, end: int) -> None:
        """Look back for a lasting shift of the most punctual stamps."""
        errors = np.concatenate([self._unsearched, errors])
        size = max(RECENT, 2 * int(min(self._longest, _LONGEST_BURST)))
        blocks = len(errors) // size
        if blocks < _BLOCKS:
            self._unsearched = errors
            return
        self._unsearched = errors[(blocks - 1) * size :].copy()
        floors = errors[: blocks * size].cumsum().reshape(blocks, size).min(axis=1)
        shifts = np.diff(floors)
        shifts -= np.sort(shifts)[len(shifts) // 4]  # the drift
        whole = shifts.round()
        # Stamps coarser than the period slip by one whenever the drift adds up to it.
        least = 2 if self._repeats > _COARSE * self._count else 1
        hidden = np.where(whole >= least, whole, 0)
        if hidden.any() and np.mean(np.abs(shifts - whole) < 0.15) > 0.8:
            near = end - len(errors) + (int(np.argmax(hidden > 0)) + 1) * size
            warn(
                "the time stamps fall behind by about "
                f"{count(int(hidden.sum()), 'sample')}, first near row {near}, but are "
                "too uneven to show which rows are lost, so alarms there may be false; "
                "pass a sample counter or the sensor's own stamps as time=",
                DataWarning,
            )
