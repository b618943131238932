"""The sum of z over a moving window."""

from __future__ import annotations

import numpy as np

from .. import _checks
from .._base import Array
from .._chains.law import Law
from .._chains.sums import SumChain
from .._residual.whitener import Whitened, Whitener
from .statistic import SquaredLength, Statistic


class Windowed(Statistic):
    """The sum of z over the last `window` samples, which are its memory."""

    kind, setting_names = "windowed", ("window",)
    window: int

    def __init__(self, whitener: Whitener, window: int | None = None) -> None:
        if window is None:
            raise ValueError("kind='windowed' needs window=, the samples to sum over")
        self._set(whitener=whitener, window=_checks.integer(window, "window"))

    def describe(self) -> str:
        """See `Statistic.describe`."""
        return f"windowed over {self.window} samples"

    def initial_memory(self, runs: int) -> Array:
        """An empty window."""
        return np.zeros((runs, self.filling))

    def update(
        self, samples: Whitened, memory: Array, threshold: float | Array
    ) -> tuple[Array, Array]:
        """Sum without subtracting, so that one huge z leaves no trace."""
        (runs, length), window = samples.z.shape, self.window
        absent = np.isnan(samples.z)
        padding = np.zeros((runs, window + -(length + window - 1) % window))
        joined = np.hstack([memory, np.where(absent, 0, samples.z), padding])
        blocks = joined.reshape(runs, -1, window)
        # A window is the end of one block and the start of the next.
        sums = blocks[:, :-1, ::-1].cumsum(axis=2)[:, :, ::-1]
        sums[:, :, 1:] += blocks[:, 1:, :-1].cumsum(axis=2)
        values = sums.reshape(runs, -1)[:, :length]
        values[absent] = np.nan
        return values, joined[:, length : length + window - 1].copy()

    @property
    def filling(self) -> int:
        """All of the window but the newest sample."""
        return self.window - 1

    @property
    def squared_length(self) -> SquaredLength:
        """Of the window's w, stacked."""
        return SquaredLength(window=self.window)

    def chain(self, law: Law, before: Law | None) -> SumChain:
        """See `Statistic.chain`."""
        return SumChain(law, self.window)

    def progress(self, memory: Array, threshold: float) -> Array:
        """The sum of what stays in the window."""
        return memory.sum(axis=1)

    def sure_alarm(self, threshold: float) -> float:
        """The threshold."""
        return threshold
