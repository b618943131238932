"""Noticing when rows that have data cannot alarm."""

from __future__ import annotations

import numpy as np

from .._core.base import Array, warn
from .._data.read import Log
from .._filtering.innovations import Innovations

_SHARE, _FEWEST = 0.1, 50  # of recent rows with data: their share, and their number
_RECENT = 1000  # rows that earlier chunks count as, at most
_BLIND = 1e3  # variance, in steady ones, at which a residual hides any plausible fault


class Unjudged:
    """Warns once if that is so of more than a tenth of the recent rows.

    The first `grace` rows do not count, since an unknown start takes them.
    """

    def __init__(self, grace: int) -> None:
        self._grace, self._blind, self._rows = grace, 0.0, 0.0
        self._reason, self._warned = "", False

    def follow(self, record: Innovations, values: Array, log: Log) -> None:
        """Take the next rows of this log, and the statistic's values for them."""
        table, early = record.table, self._grace
        self._grace, self._rows = max(early - len(values), 0), self._rows + len(values)
        if table is None:
            return
        sharp = (table.seen & (table.added < _BLIND)) @ np.ones(table.seen.shape[1]) > 0
        blind = np.flatnonzero(np.isnan(values) | ~sharp[record.entries])
        empty = np.isnan(record.residuals[blind]).all(axis=1)
        self._rows -= np.count_nonzero(empty)
        if number := np.count_nonzero(~empty & (blind >= early)):
            self._blind, self._reason = self._blind + number, _reason(record, log)

    def report(self) -> None:
        """At the end of a chunk."""
        if not self._warned and self._blind >= max(_SHARE * self._rows, _FEWEST):
            self._warned = True
            warn(
                f"{self._blind / self._rows:.0%} of the rows with data cannot be "
                f"judged, so a fault there raises no alarm: {self._reason}"
            )
        if self._rows > _RECENT:
            self._blind, self._rows = self._blind * _RECENT / self._rows, _RECENT


def _reason(record: Innovations, log: Log) -> str:
    if log.inputs is not None and not np.isfinite(log.inputs[record.rows]).all():
        return (
            "an input is missing, and may have moved enough to explain any output; log "
            "it more often, or if it is held between its samples, fill it forward"
        )
    if record.table is not None and record.table.kept is not None:
        return (
            "the disturbance can explain whatever the outputs that are there show; log "
            "more outputs in the same rows, or model it as a process noise"
        )
    return (
        "the outputs come too seldom for the observer to keep track of the state; log "
        "them more often"
    )
