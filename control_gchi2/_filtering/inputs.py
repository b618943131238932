"""Standing in for inputs that a recording lacks."""

from __future__ import annotations

import numpy as np

from .._core.base import Array


class InputHold:
    """Holds each input at its last value, and judges how wrong that may be.

    After k steps an input may have moved by k of its largest steps so far, but not
    beyond its range so far. That error persists rather than averaging out, so as a
    white noise it counts k times.
    """

    def __init__(self, size: int) -> None:
        self.value, self._age = np.zeros((2, size))
        self._latest = np.full(size, np.nan)
        # Running maxima of each input: of its negative, of itself and of its steps.
        self._peaks = np.full((3, size), np.nan)

    def fill(self, u: Array) -> tuple[Array, Array | None]:
        """Fill rows that may hold NaN; give them and their errors' variances."""
        u = np.asfortranarray(u)  # all that follows goes down the columns
        first, self._latest = np.abs(u[0] - self._latest), u[-1].copy()
        steps, least = np.abs(u[1:] - u[:-1]), u.min(axis=0)
        if not np.isnan(least).any():
            largest = np.fmax(first, steps.max(axis=0)) if len(steps) else first
            self._peaks = np.fmax(self._peaks, [-least, u.max(axis=0), largest])
            self.value, self._age = self._latest, np.zeros(u.shape[1])
            return u, None
        steps, known = np.vstack([first, steps]), ~np.isnan(u)
        running = np.fmax(
            np.fmax.accumulate([-u, u, steps], axis=1), self._peaks[:, None]
        )
        rows = np.arange(1, len(u) + 1)[:, None]
        last = np.maximum.accumulate(rows * known)
        filled = np.take_along_axis(np.vstack([self.value, u]), last, axis=0)
        ages = rows - last + self._age * (last == 0)
        self.value = filled[-1].copy()
        self._age = ages[-1]
        self._peaks = running[:, -1].copy()
        variances = _variance(ages, running)
        return filled, variances if variances.any() else None

    def skip(self, steps: int) -> Array:
        """Cross a gap; give the typical variance of the error in it."""
        self._latest, self._age = self._latest * np.nan, self._age + steps
        return _variance(self._age, self._peaks) / 2


def doubtful(variances: Array | None, length: int) -> Array:
    """At which of so many rows a held input may be off."""
    if variances is None:
        return np.zeros(length, bool)
    return np.asarray(variances.any(axis=1))


def _variance(age: Array, peaks: Array) -> Array:
    below, above, step = np.nan_to_num(peaks)
    return age * np.minimum(age * step, below + above) ** 2
