"""The chi-squared statistic: z, the squared length of the whitened residual."""

from __future__ import annotations

from .._core.base import Array
from .._models.residual.whitener import Whitened
from .statistic import CCode, SquaredLength, Statistic, Step


class Chi2(Statistic):
    """z itself."""

    kind = "chi2"

    def update(
        self, samples: Whitened, memory: Array, threshold: float | Array
    ) -> tuple[Array, Array]:
        """See `Statistic.update`."""
        return samples.z, memory

    def stepper(self, memory: Array, threshold: float) -> Step:
        """See `Statistic.stepper`."""
        return lambda w: float(w.dot(w))

    def in_c(self, threshold: float, turn: Array, plants: int) -> CCode:
        """See `Statistic.in_c`."""
        return CCode("return z;")

    @property
    def squared_length(self) -> SquaredLength:
        """Of w."""
        return SquaredLength()
