"""The chi-squared statistic: z, the squared length of the whitened residual."""

from __future__ import annotations

import numpy as np

from .._core.base import Array
from .._filtering.whitener import Whitened
from .statistic import Abilities, Attribution, CCode, SquaredLength, Statistic

_ABILITIES = Abilities(
    of_z=True,
    in_c=lambda threshold, turn, plants: CCode("return z;"),
    attribution=Attribution(),
    squared_length=SquaredLength(),
    stepper=lambda memory, threshold: float,
)


class Chi2(Statistic):
    """z = (r - mean)' inv(cov) (r - mean)."""

    kind, resets, lowest = "chi2", False, 0.0

    @property
    def abilities(self) -> Abilities:
        """It is the squared length of w, unfiltered."""
        return _ABILITIES

    def initial_memory(self, runs: int) -> Array:
        """None."""
        return np.zeros((runs, 0))

    def update(
        self, samples: Whitened, memory: Array, threshold: float
    ) -> tuple[Array, Array]:
        """Each sample's own z."""
        return samples.z, memory

    def memory_span(self, threshold: float) -> int:
        """It has no memory."""
        return 0
