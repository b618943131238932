"""How long the holes of a recording are, which shapes the error that they add."""

from __future__ import annotations

import numpy as np

from .._core.base import Array


class Ages:
    """Counts for how many steps each output has been `absent`."""

    def __init__(self, outputs: int) -> None:
        self.absent, self._latest_hole = np.zeros(outputs), 0.0

    def follow(self, seen: Array) -> Array:
        """For each row, the longest hole that it ends, or else minus the latest one."""
        rows = np.arange(1, len(seen) + 1)[:, None]
        last = np.maximum.accumulate(rows * seen)
        absent = np.vstack([self.absent, rows - last + self.absent * (last == 0)])
        ended = (absent[:-1] * seen).max(axis=1)
        last_end = np.maximum.accumulate(rows[:, 0] * (ended > 0))
        latest = np.append(self._latest_hole, ended)[last_end]
        self.absent, self._latest_hole = absent[-1], latest[-1]
        return np.where(ended > 0, ended, -latest)
