"""Alarm only when several of the last samples are large, as in "three in a row"."""

from __future__ import annotations

from bisect import bisect_left, insort
from collections import deque

import numpy as np
from scipy.ndimage import rank_filter

from .._core import checks, limits
from .._core.base import Array
from .._filtering.whitener import Whitened, Whitener
from .._probability.chains.patterns import PatternChain
from .blame import trailing_sums
from .statistic import (
    Abilities,
    Attribution,
    CCode,
    SquaredLength,
    Statistic,
    Step,
    over_present,
)

_FEW_COMPARISONS = 40  # for each sample, up to which sorting by hand beats SciPy
_IN_C = """
/* z takes the place of the oldest value, and moves until they fall in order again. */
long i = 0;

while (i < WINDOW - 1 && m->sorted[i] != m->recent[m->oldest])
    i++;
for (; i > 0 && m->sorted[i - 1] < z; i--)
    m->sorted[i] = m->sorted[i - 1];
for (; i < WINDOW - 1 && m->sorted[i + 1] > z; i++)
    m->sorted[i] = m->sorted[i + 1];
m->sorted[i] = m->recent[m->oldest] = z;
m->oldest = m->oldest + 1 < WINDOW ? m->oldest + 1 : 0;
return m->sorted[COUNT - 1];
"""


class Persistence(Statistic):
    """The `count`-th largest z of the last `window` samples, which are its memory."""

    kind, setting_names = "persistence", ("count", "window")
    resets, lowest = False, 0.0
    count: int
    window: int

    def __init__(
        self, whitener: Whitener, count: int | None = None, window: int | None = None
    ) -> None:
        if count is None:
            raise ValueError(
                "kind='persistence' needs count=, how many samples must pass the "
                "threshold; count=3 is three in a row"
            )
        count = checks.integer(count, "count")
        window = count if window is None else checks.integer(window, "window")
        limits.check_window(count, "count")
        limits.check_window(window, "window")
        if count > window:
            raise ValueError(
                f"count is {count} but window is only {window}, so it could never "
                "alarm; it alarms when count of the last window samples are large"
            )
        self._set(whitener=whitener, count=count, window=window, filling=window - 1)

    @property
    def abilities(self) -> Abilities:
        """With a window of one sample, it is z."""
        tables = {"WINDOW": self.window, "COUNT": self.count}
        memory = {"recent": self.window, "sorted": self.window, "oldest": None}
        return Abilities(
            of_z=True,
            in_c=lambda *_: CCode(_IN_C, tables, memory),
            attribution=Attribution(blame=_capped_sums),
            squared_length=SquaredLength() if self.window == 1 else None,
            chain=lambda law, before: PatternChain(
                law, before, self.count, self.window
            ),
            stepper=self._stepper,
        )

    def describe(self) -> str:
        """The kind and its settings, in words."""
        if self.count == self.window:
            return f"persistence, {self.count} in a row"
        return f"persistence, {self.count} of {self.window}"

    def initial_memory(self, runs: int) -> Array:
        """An empty window."""
        return np.zeros((runs, self.filling))

    def update(
        self, samples: Whitened, memory: Array, threshold: float
    ) -> tuple[Array, Array]:
        """A missing sample takes no place in the window."""
        return over_present(self._ranked, memory, samples.z)

    def _ranked(self, z: Array) -> Array:
        """The statistic of each full window."""
        count, window, length = self.count, self.window, z.shape[1] - self.filling
        rank = min(count, window - count + 1)
        if rank * window > _FEW_COMPARISONS:
            ranked = rank_filter(z.ravel(), -count, window, origin=(window - 1) // 2)
            return ranked.reshape(z.shape)[:, self.filling :]
        # Keep the `rank` most extreme so far, from the nearer end of the order.
        first, second = (np.maximum, np.minimum)[:: 1 if rank == count else -1]
        kept: list[Array] = []
        for start in range(window):
            new = z[:, start : start + length]
            for i, old in enumerate(kept):
                kept[i], new = first(old, new), second(old, new)
            kept = [*kept, new][:rank]
        return kept[-1].copy()

    def _stepper(self, memory: Array, threshold: float) -> Step:
        recent = deque(memory[0].tolist())
        ranked = sorted(recent)

        def step(z: float) -> float:
            recent.append(z)
            insort(ranked, z)
            value: float = ranked[-self.count]
            del ranked[bisect_left(ranked, recent.popleft())]
            return value

        return step

    def memory_span(self, threshold: float) -> int:
        """Until the window is full."""
        return self.filling

    def progress(self, memory: Array, threshold: float) -> Array:
        """The count, less the fewest further large samples that would alarm."""
        # With k small ones among them, the last j samples leave room for window - j
        # more, so they help as long as k is at most window - count.
        large = memory[:, ::-1] > threshold
        helping = (~large).cumsum(axis=1) <= self.window - self.count
        return np.minimum(np.count_nonzero(large & helping, axis=1), self.count)


def _capped_sums(shares: Array, lookback: Array, threshold: float) -> Array:
    """No sample of the window counts for more than one that just passes."""
    z = np.maximum(shares.sum(axis=1, keepdims=True), max(threshold, 1e-300))
    return trailing_sums(shares / z, lookback)
