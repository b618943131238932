"""Running the observers of a family of plants beside the nominal one."""

from __future__ import annotations

from collections.abc import Iterator
from typing import Any

import numpy as np

from .._core.base import Array
from .._data.read import Log
from .._models.observer.family import Family
from .._models.residual.moments import residual_moments
from .spread import Expected
from .tracker import Piece, Tracker


class FamilyTracker:
    """A `Tracker` for each plant, whose pieces are cut as the nominal one's are."""

    def __init__(
        self,
        expected: Expected,
        family: Family | None,
        offsets: Array,
        initial_state: Any,
    ) -> None:
        self.nominal = Tracker(expected, offsets, initial_state)
        self._others = [
            Tracker(Expected(model, residual_moments(model)), offsets, initial_state)
            for model in (family.members if family else ())
        ]

    def steady_states(self) -> list[Array] | None:
        """Each observer's state, if a complete row would get the steady gains."""
        trackers = [self.nominal, *self._others]
        steady = all(tracker.is_steady for tracker in trackers)
        return [tracker.state for tracker in trackers] if steady else None

    def pieces(self, log: Log, skipped: Array) -> Iterator[list[Piece]]:
        """As `Tracker.pieces`, for the nominal plant and then the others."""
        streams = [tracker.pieces(log, skipped) for tracker in self._others]
        ahead = [log.outputs[:0]] * len(streams)
        for piece in self.nominal.pieces(log, skipped):
            pieces, length = [piece], len(piece.residuals)
            for i, stream in enumerate(streams):
                while len(ahead[i]) < length:
                    ahead[i] = np.vstack([ahead[i], next(stream).residuals])
                pieces.append(piece._replace(residuals=ahead[i][:length]))
                ahead[i] = ahead[i][length:]
            yield pieces
        for stream in streams:  # what is left holds no rows, but may move the state
            for _ in stream:
                pass
