"""Standing in for inputs that a recording lacks."""

from __future__ import annotations

import numpy as np

from .._base import Array


class InputHold:
    """Holds each input at its last value, and judges how wrong that may be.

    After k steps an input may have moved by k of its largest steps so far, but not
    beyond its range so far. That error persists rather than averaging out, so as a
    white noise it counts k times.
    """

    def __init__(self, first: Array) -> None:
        self.value = first
        self._age = np.zeros(len(first))
        self._latest = np.full(len(first), np.nan)
        # The least negated, the greatest and the largest step: all running maxima.
        self._peaks = np.full((3, len(first)), np.nan)

    def follow(self, u: Array) -> None:
        """Take in rows that are all there."""
        steps = np.abs(np.diff(u, axis=0, prepend=self._latest[None]))
        peaks = -u.min(axis=0), u.max(axis=0), np.fmax.reduce(steps)
        self._peaks = np.fmax(self._peaks, peaks)
        self.value = self._latest = u[-1].copy()
        self._age = np.zeros(len(self.value))

    def step(self, u: Array) -> tuple[Array, Array]:
        """Take one row with NaN; give it filled, and the variance of its error."""
        known = ~np.isnan(u)
        self._peaks = np.fmax(self._peaks, [-u, u, np.abs(u - self._latest)])
        self._latest, self.value = u.copy(), np.where(known, u, self.value)
        self._age = np.where(known, 0, self._age + 1)
        return self.value, self._variance()

    def skip(self, steps: int) -> Array:
        """Cross a gap; give the typical variance of the error in it."""
        self._latest, self._age = self._latest * np.nan, self._age + steps
        return self._variance() / 2

    def _variance(self) -> Array:
        below, above, step = np.nan_to_num(self._peaks)
        return self._age * np.minimum(self._age * step, below + above) ** 2
