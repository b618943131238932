"""The sum of z over a moving window."""

from __future__ import annotations

from itertools import accumulate

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view

from .._core import checks, limits
from .._core.base import Array
from .._filtering.whitener import Whitened, Whitener
from .._probability.chains.sums import SumChain
from .statistic import (
    Abilities,
    Attribution,
    CCode,
    SquaredLength,
    Statistic,
    Step,
    over_present,
)

_FEW_STEPS = 8  # up to which adding each window afresh is quicker
_IN_C = """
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
        limits.check_window(self.window, "window")
        self._set(filling=self.window - 1)

    @property
    def abilities(self) -> Abilities:
        """It is the squared length of the window's w, stacked."""
        memory = {"tree": 2 * self.window, "oldest": None}
        return Abilities(
            of_z=True,
            in_c=lambda *_: CCode(_IN_C, {"WINDOW": self.window}, memory),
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
