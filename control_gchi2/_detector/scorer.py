"""A detector's statistic over one recording, whatever holes that has."""

from __future__ import annotations

import numpy as np

from .._core.base import Array, warn
from .._data.read import Log
from .._filtering.quantile_map import Equivalence
from .._filtering.tracker import Piece, between
from .._filtering.whitening import PieceWhitener
from .._statistics.statistic import Step
from .._thresholds.logs.healthy import Healthy
from .._thresholds.missing.pattern_thresholds import Rehearsals
from .._thresholds.missing.patterns import Pattern, PatternFinder, unlikeness
from .ledger import Entry
from .parts import Parts

_OFF = "the false-alarm rate may be off by more than a factor of 1.5"
_FIX = (
    "count its alarms on a long healthy log with the same holes, calibrate on one that "
    "holds twenty or more, or tune for the plant sampled at a step at which all "
    "outputs are there"
)
# An output's share of the rows may differ by this much from that in calibration, and
# by what chance gives over so many rows.
_SAME_SHARE, _ROWS = 0.25, 1000


class Scorer:
    """Holds the statistic's memory. `rehearsals` is None for a calibrated detector."""

    def __init__(
        self, parts: Parts, equivalence: Equivalence, rehearsals: Rehearsals | None
    ) -> None:
        self._parts, self._rehearsals, self.equivalence = parts, rehearsals, equivalence
        self.restart()

    def restart(self) -> None:
        """Be ready for another recording."""
        parts, whitener = self._parts, self._parts.statistic.whitener
        self._whiten = PieceWhitener(parts.expected(), whitener, self.equivalence)
        self._finder = PatternFinder(len(parts.model.plant.outputs))
        self._adjusted: dict[Pattern | None, Parts] = {None: parts}
        self._memory, self._warned = parts.initial_memory(), False

    def usual_rows(self) -> float:
        """How many more complete rows are sure to get the detector's own statistic."""
        (pattern, rows), calibration = self._finder.lasting(), self._parts.calibration
        compared = pattern is not None and pattern in self._adjusted
        if calibration and not compared and calibration.present.min() < 1 - _SAME_SHARE:
            return 0  # complete rows are unlike its own, and that warning must not wait
        return rows if pattern is None or pattern.is_complete else 0

    def stepper(self) -> Step:
        """The statistic over such rows from here on. The scorer stays where it is."""
        return self._parts.stepper(self._memory)

    def __call__(
        self, pieces: list[Piece], log: Log, skipped: Array, entry: Entry | None = None
    ) -> Array:
        """The values over the next rows, from the piece of each plant's observer."""
        rows, residuals, coverage = pieces[0][:3]
        members = [self._whiten(piece, log) for piece in pieces]
        if entry is not None:
            entry.note(pieces[0], members[0], self._memory)
        spans = self._finder.follow(residuals, skipped[rows], complete=coverage is None)
        values, usual = np.empty(len(residuals)), self._parts.threshold
        for start, stop, pattern in spans:
            parts = self._parts_for(pattern)
            own, self._memory = parts.update(
                [samples.between(start, stop) for samples in members], self._memory
            )
            # One threshold stands for all rows, so it is the values that move.
            if parts.threshold == usual:
                values[start:stop] = own
            elif parts.statistic.lowest == 0:
                values[start:stop] = own * (usual / parts.threshold)
            else:
                values[start:stop] = own + (usual - parts.threshold)
        if self._finder.is_lost:
            self._warn(f"the holes keep changing their pattern, so {_OFF}; {_FIX}")
        return values

    def after_transient(self, healthy: Healthy, index: int) -> Array:
        """The full values of one of some recordings, from the end of its transient."""
        (log, skipped, *_), first = healthy.recordings[index], healthy.transients[index]
        found = [np.empty(0)]
        for piece in healthy.recordings[index].pieces(
            self._parts.expected(), healthy.offsets, healthy.initial_state
        ):
            for early in between([piece], 0, first):
                self([early], log, skipped)
                self._memory = self._parts.initial_memory()
            for late in between([piece], first, len(skipped)):
                found.append(self([late], log, skipped))
        values = np.concatenate(found)
        return values[~np.isnan(values)][self._parts.statistic.filling :]

    def _parts_for(self, pattern: Pattern | None) -> Parts:
        if pattern is not None and pattern not in self._adjusted:
            parts = self._parts
            if self._rehearsals is None:
                self._compare_with_calibration(pattern)
            elif not pattern.is_complete:
                statistic, threshold, doubt = self._rehearsals(pattern.seen)
                parts = parts._replace(statistic=statistic, threshold=threshold)
                if doubt:
                    self._warn(
                        "the log has holes that keep coming, as with a slow sensor, "
                        f"and {doubt}, so {_OFF}; {_FIX}"
                    )
            self._adjusted[pattern] = parts
        return self._adjusted[pattern]

    def _compare_with_calibration(self, pattern: Pattern) -> None:
        assert self._parts.calibration is not None
        names, shares = self._parts.model.plant.outputs, pattern.seen.mean(axis=0)
        for name, now, then in zip(
            names, shares, self._parts.calibration.present, strict=True
        ):
            if unlikeness(now * _ROWS, then * _ROWS, _SAME_SHARE) > 1:
                self._warn(
                    f"the output {name!r} is there at {100 * now:.3g}% of the steps, "
                    f"but was at {100 * then:.3g}% in the calibration, so {_OFF}; "
                    "calibrate on logs with the same holes"
                )

    def _warn(self, message: str) -> None:
        if not self._warned:
            self._warned = True
            warn(message)
