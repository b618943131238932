"""From the pieces of a recording to the samples that a statistic takes."""

from __future__ import annotations

import numpy as np

from .._core.base import Array
from .._data.read import Log
from .._models.observer.model import ResidualModel
from .._models.residual.whitener import Whitened, Whitener
from .quantile_map import Equivalence
from .spread import Expected
from .tracker import Piece


class PieceWhitener:
    """Whitens one recording's pieces in order."""

    def __init__(
        self, expected: Expected, whitener: Whitener, equivalence: Equivalence
    ) -> None:
        self._whitener, self._equivalence = whitener, equivalence
        self._model, self._level = expected.model, np.zeros(len(expected.moments.mean))

    def __call__(self, piece: Piece, log: Log) -> Whitened:
        levels = self._levels(log.outputs[piece.rows])
        if piece.coverage is None:
            return self._whitener(piece.residuals[None], levels)
        return self._whitener.with_holes(
            piece.residuals, levels, piece.coverage, self._equivalence
        )

    def _levels(self, outputs: Array) -> Array | float:
        """The outputs' recent size, which sets round-off where there is no noise."""
        if len(self._whitener.null) <= self._model.lost:
            return 0.0
        steps = np.arange(1, len(outputs) + 1)[:, None]
        age = np.log(level_fading(self._model)) * steps
        sizes = np.abs(np.nan_to_num(outputs, posinf=0, neginf=0))
        logs = np.maximum(np.log(sizes + 1e-300) - age, np.log(self._level + 1e-300))
        levels = np.exp(np.maximum.accumulate(logs) + age)
        self._level = levels[-1].copy()
        return levels


def level_fading(model: ResidualModel) -> float:
    """A past size fades by this factor a step, half as fast as the observer forgets."""
    return float(max(model.slowest_pole, 0.25) ** 0.5)
