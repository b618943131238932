"""From a log's `Innovations` to a detector's statistic, whatever holes it has."""

from __future__ import annotations

from typing import Any

import numpy as np

from .._core.base import Array, warn
from .._filtering.innovations import Innovations
from .._thresholds.missing.pattern_thresholds import FIX, OFF, Adjustment
from .._thresholds.missing.patterns import Pattern, PatternFinder
from .parts import Parts, update


class Scorer:
    """Holds the statistic's memory, and watches for holes that keep coming."""

    def __init__(self, parts: Parts) -> None:
        self._parts, self.memory = parts, parts.initial_memory()
        self._finder: PatternFinder | None = None  # until the first hole
        self._complete_rows, self._warned = 0, False
        usual = Adjustment(parts.statistic, parts.threshold)
        self._adjustments: dict[Pattern | None, Adjustment] = {None: usual}

    def __call__(self, records: list[Innovations], skipped: Array) -> Array:
        """The values over the next rows, from the record of each plant's observer."""
        parts, first = self._parts, records[0]
        whitener, complete = parts.statistic.whitener, first.table is None
        quantiles = None if complete else parts.quantiles
        members = [whitener.of_record(record, quantiles) for record in records]
        if complete and self._finder is None and parts.healthy.expects_complete:
            self._complete_rows += len(first.residuals)
            values, self.memory = update(
                parts.statistic, members, self.memory, parts.threshold
            )
            return np.asarray(values[0])
        values, finder = np.empty(len(first.residuals)), self.finder()
        spans = finder.follow(first.residuals, skipped[first.rows], complete=complete)
        for start, stop, pattern in spans:
            statistic, threshold, _ = adjustment = self.adjustment(pattern)
            own = [samples.between(start, stop) for samples in members]
            found, self.memory = update(statistic, own, self.memory, threshold)
            values[start:stop] = rescaled(found, adjustment, parts.threshold)
        if finder.is_lost:
            self._warn(f"the holes keep changing their pattern, so {OFF}; {FIX}")
        return values

    def finder(self) -> PatternFinder:
        """What it has seen of the holes so far."""
        if self._finder is None:
            self._finder = PatternFinder(
                len(self._parts.model.plant.outputs), self._complete_rows
            )
        return self._finder

    def adjustment(self, pattern: Pattern | None) -> Adjustment:
        """The statistic and threshold that keep the rate while a pattern holds."""
        if pattern is not None and pattern not in self._adjustments:
            self._adjustments[pattern] = found = self._parts.under_holes(pattern.seen)
            if found.warning:
                self._warn(found.warning)
        return self._adjustments[pattern]

    def _warn(self, message: str) -> None:
        if not self._warned:
            self._warned = True
            warn(message)


def rescaled(values: Any, adjustment: Adjustment, usual: float) -> Any:
    """Map values from the adjusted threshold h' to the detector's `usual` one, h.

    Gives values * h / h' if the statistic's least value is 0, else values + h - h'.
    So a result exceeds h just where the value exceeds h', and a response needs only h.
    """
    if adjustment.threshold == usual:
        return values
    if adjustment.statistic.lowest == 0:
        return values * (usual / adjustment.threshold)
    return values + (usual - adjustment.threshold)
