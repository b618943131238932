"""The sum of z over a moving window."""

from __future__ import annotations

from bisect import bisect_left, insort
from collections import deque
from collections.abc import Callable
from itertools import accumulate

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view
from scipy.ndimage import rank_filter

from .._common import checks
from .._common.base import Array
from .._core.run import Whitened, Whitener
from .._core.statistic import (
    Abilities,
    Attribution,
    CCode,
    SquaredLength,
    Statistic,
    Step,
)
from .._numerics.chains import PatternChain, SumChain
from .blame import trailing_sums


def over_present(
    function: Callable[[Array], Array], memory: Array, z: Array
) -> tuple[Array, Array]:
    """Apply a moving-window function to z, skipping the samples that are NaN.

    `memory` is (runs, window - 1), the samples before the (runs, T) `z`. `function`
    maps (runs, window - 1 + T) samples to the (runs, T) values of their windows.
    Gives those values, NaN where z is, and the new memory.
    """
    joined, length = np.concatenate([memory, z], axis=1), z.shape[1]
    if not (absent := np.isnan(joined)).any():
        return function(joined), joined[:, length:].copy()
    # Move the absent samples to the front, and look each present one up there.
    order = np.argsort(~absent, axis=1, kind="stable")
    packed = np.take_along_axis(np.where(absent, 0, joined), order, axis=1)
    absent = absent[:, memory.shape[1] :]
    later = (~absent)[:, ::-1].cumsum(axis=1)[:, ::-1]
    values = np.take_along_axis(
        function(packed), np.minimum(length - later, length - 1), axis=1
    )
    return np.where(absent, np.nan, values), packed[:, length:].copy()


# MERGED: The sum of z over a moving window.


_FEW_STEPS = 8  # up to which adding each window afresh is quicker
_WINDOWED_IN_C = """
/* A tree of sums over the window, in which no error builds up, as it would by
 * subtracting. */
long node = WINDOW + m->oldest;

m->oldest = m->oldest + 1 < WINDOW ? m->oldest + 1 : 0;
m->tree[node] = z;
while ((node /= 2) > 0)
    m->tree[node] = m->tree[2 * node] + m->tree[2 * node + 1];
return m->tree[1];
"""


class Windowed(Statistic):
    """The sum of z over the last `window` samples, which are its memory."""

    kind, setting_names, resets, lowest = "windowed", ("window",), False, 0.0
    window: int

    def __init__(self, whitener: Whitener, window: int | None = None) -> None:
        if window is None:
            raise ValueError("kind='windowed' needs window=, the samples to sum over")
        self._set(whitener=whitener, window=checks.integer(window, "window"))
        checks.window_size(self.window, "window")
        self._set(filling=self.window - 1)

    @property
    def abilities(self) -> Abilities:
        """It is the squared length of the window's w, stacked."""
        memory = {"tree": 2 * self.window, "oldest": None}
        return Abilities(
            of_z=True,
            in_c=lambda *_: CCode(_WINDOWED_IN_C, {"WINDOW": self.window}, memory),
            attribution=Attribution(),
            squared_length=SquaredLength(window=self.window),
            chain=lambda law, before: SumChain(law, self.window),
            stepper=self._stepper,
        )

    def describe(self) -> str:
        """The kind and its settings, in words."""
        return f"windowed over {self.window} samples"

    def initial_memory(self, runs: int) -> Array:
        """An empty window."""
        return np.zeros((runs, self.filling))

    def update(
        self, samples: Whitened, memory: Array, threshold: float
    ) -> tuple[Array, Array]:
        """The sums, in which a missing sample takes no place."""
        return over_present(self._sums, memory, samples.z)

    def _sums(self, z: Array) -> Array:
        """Sum without subtracting, so that one huge z leaves no trace."""
        if z.shape[1] - self.filling <= _FEW_STEPS:
            return np.einsum("rtj->rt", sliding_window_view(z, self.window, 1))
        if z.shape[1] - self.filling <= self.window:
            return _overlapping_sums(z, self.window)
        return _moving_sums(z, self.window)

    def _stepper(self, memory: Array, threshold: float) -> Step:
        # The window is the tail of some older samples, and all that came since.
        newer, tails, total = memory[0].tolist(), list[float](), 0.0

        def step(z: float) -> float:
            nonlocal newer, tails, total
            if not tails:
                older, newer, total = newer[len(newer) - self.filling :], [], 0.0
                tails = list(accumulate(reversed(older), initial=0.0))
            newer.append(z)
            total += z
            return tails.pop() + total

        return step

    def memory_span(self, threshold: float) -> int:
        """Until the window is full."""
        return self.filling

    def progress(self, memory: Array, threshold: float) -> Array:
        """The sum of what stays in the window."""
        return np.einsum("rj->r", memory)


def _overlapping_sums(z: Array, window: int) -> Array:
    """The sums of windows that all share a middle, which is added only once."""
    others = z.shape[1] - window
    sums = np.zeros((len(z), others + 1))
    sums[:, :-1] = z[:, others - 1 :: -1].cumsum(axis=1)[:, ::-1]
    sums[:, 1:] += z[:, window:].cumsum(axis=1)
    return sums + np.einsum("rt->r", z[:, others:window])[:, None]


def _moving_sums(z: Array, window: int) -> Array:
    """With blocks as long as a window, a sum is one's end plus the next's start."""
    runs, length = z.shape
    padding = window + -length % window
    blocks = np.pad(z, [(0, 0), (0, padding)]).reshape(runs, -1, window)
    sums = blocks[:, :-1, ::-1].cumsum(axis=2)[:, :, ::-1]
    sums[:, :, 1:] += blocks[:, 1:, :-1].cumsum(axis=2)
    return sums.reshape(runs, -1)[:, : length - window + 1]


# MERGED: Alarm only when several of the last samples are large, as in "three in a row".


_FEW_COMPARISONS = 40  # for each sample, up to which sorting by hand beats SciPy
_PERSISTENCE_IN_C = """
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
        checks.window_size(count, "count")
        checks.window_size(window, "window")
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
            in_c=lambda *_: CCode(_PERSISTENCE_IN_C, tables, memory),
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
