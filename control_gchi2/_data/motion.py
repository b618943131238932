"""Telling a late row from a lost one by how far the outputs have moved."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from .._core.base import Array

_STEPS = 16  # before a row, which give the outputs' speed
_CLEAR, _NEAR = 5, 4  # standard deviations between the two answers, and from one
# Shares of the speed: its least spread, and the spread and trend that leave it unknown.
_STEADIEST, _ROUGH, _BENT = 0.05, 0.3, 0.15


class Motion(NamedTuple):
    """Some rows of outputs, and the last few before them."""

    earlier: Array
    new: Array

    def ending(self, stop: int) -> Array:
        """The rows before `stop` that judge the last of them."""
        new = self.new[max(stop - _STEPS - 2, 0) : stop]
        earlier = self.earlier.reshape(-1, new.shape[1])
        return np.concatenate([earlier, new])[-_STEPS - 2 :]

    def shows_loss(self, row: int, lost: int, skipped: Array) -> bool | None:
        """Whether `lost` samples precede a row; None if the outputs cannot tell.

        `row` counts back from the end, and `skipped` is of the steps before its own.
        """
        rows = self.ending(len(self.new) + row + 1)
        if len(rows) < _STEPS + 2 or len(skipped) < _STEPS:
            return None
        with np.errstate(all="ignore"):
            moves = np.diff(rows, axis=0)
            past = moves[:-1] / (skipped[-_STEPS:, None] + 1)
            speed = past.mean(axis=0)
            spread = np.maximum(past.std(axis=0, ddof=1) / np.abs(speed), _STEADIEST)
            # Each output's move, in periods at its speed, weighted by its steadiness.
            periods, weights = moves[-1] / speed, spread**-2.0
            trend = np.subtract(*np.split(past, 2)).mean(axis=0) / speed
        usable = np.isfinite(periods) & (spread < _ROUGH) & (np.abs(trend) < _BENT)
        weight = weights[usable].sum()
        if lost * weight**0.5 < _CLEAR:
            return None
        extra = weights[usable] @ periods[usable] / weight - 1
        answer = bool(extra > lost / 2)
        return answer if abs(extra - lost * answer) * weight**0.5 < _NEAR else None


def runs_of(column: Array) -> tuple[Array, Array, Array]:
    """The first row, the last row and the length of each run of one finite value."""
    rows = np.flatnonzero(np.isfinite(column))
    edges = np.flatnonzero(np.diff(column[rows], prepend=np.nan, append=np.nan) != 0)
    return rows[edges[:-1]], rows[edges[1:] - 1], np.diff(edges)
