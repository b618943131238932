"""Recognising holes that keep coming, such as those of a slow sensor.

The verdict on a row rests on earlier rows alone, at fixed steps of the recording, so
it does not depend on how that is cut into chunks.
"""

from __future__ import annotations

from itertools import pairwise

import numpy as np

from ..._core.base import Array
from ..._data.clock import with_gaps
from ..._filtering.passes import incomplete

_WINDOW = 1024  # steps from one look to the next, and that each takes in
_EARLY_LOOKS = 32, 64, 128, 256, 512
_REPEATS = 3  # of a period, that make it one
_SHORTEST_IRREGULAR = 256  # steps that can stand for holes without a period
SPARSE = 0.03  # share of incomplete rows that leaves the rate as it is
# So many windows in a row, with so many holes each, make a pattern however they differ.
_PATIENCE, _MANY_HOLES = 3, 8
_MOST_PATTERNS = 12  # of one recording, since each may take a simulation
_ALIKE = 0.15  # relative difference between two counts, beyond that of chance
_MOST_REMEMBERED = 512  # windows, with the pattern that each was found to have


class Pattern:
    """Which outputs are `seen` over some steps, which are taken to repeat."""

    def __init__(self, seen: Array) -> None:
        self.seen, self.is_complete = seen, bool(seen.all())
        self._shares = _counts(seen) / len(seen)
        twice = np.vstack([seen, seen])
        streaks = _streaks(twice)
        absent, present = ((streaks * (twice == s)).max(axis=0) for s in (False, True))
        # Samples that drop out now and then do not end a pattern.
        limits = np.array([4 * absent + 8, 2 * present])
        limits[np.array([absent, present]) > len(seen)] = _WINDOW
        self.limits = limits  # (away or there, p): the most steps in a row
        self._too_long = [
            (i, bytes([state]) * (steps + 1))
            for (state, i), steps in np.ndenumerate(limits)
            if steps < _WINDOW
        ]

    def distance(self, counts: Array, steps: int) -> float:
        """How unlike it a window with these `_counts` is; up to 1 is alike."""
        return unlikeness(counts, self._shares * steps, _ALIKE)

    def strays(self, seen: Array) -> Array | None:
        """At which steps an output has been there, or away, for far too long."""
        columns = [column.tobytes() for column in seen.T]
        if not any(steps in columns[i] for i, steps in self._too_long):
            return None
        limits = np.where(seen, self.limits[1], self.limits[0])
        return np.asarray(((_streaks(seen) > limits) & (limits < _WINDOW)).any(axis=1))


class Streaks:
    """`Pattern.strays` for one step at a time, after the `latest` ones."""

    def __init__(self, pattern: Pattern, latest: Array) -> None:
        limits = np.where(pattern.limits < _WINDOW, pattern.limits, np.inf)
        self._limits, self._seen = limits.T.tolist(), tuple(latest[-1].tolist())
        # The last step, counted from now, up to which each output may stay as it is.
        own = np.where(latest[-1], limits[1], limits[0])
        self._ends = (own - _streaks(latest)[-1]).tolist()
        self._step, self._end = 0, min(self._ends)
        self.holds = self._end >= 0

    def changes(self, seen: tuple[bool, ...]) -> bool:
        """Whether the pattern starts or stops to hold at the next step."""
        if seen != self._seen:
            for i, (now, before) in enumerate(zip(seen, self._seen, strict=True)):
                if now != before:
                    self._ends[i] = self._step + self._limits[i][now]
            self._seen, self._end = seen, min(self._ends)
        self._step += 1
        return bool((self._step <= self._end) != self.holds)


class PatternFinder:
    """Follows one recording, and tells which pattern each row belongs to."""

    def __init__(self, outputs: int, steps: int) -> None:
        """After so many complete steps."""
        self._complete = Pattern(np.ones((1, outputs), bool))
        self._latest, self._steps = np.ones((min(steps, _WINDOW), outputs), bool), steps
        self._pattern = self._complete if steps >= _EARLY_LOOKS[0] else None
        self._known, self._verdicts = list[Pattern](), dict[bytes, Pattern]()
        self._misses, self._complete_steps = 0, steps
        self.is_lost = False  # whether there were too many patterns to tell apart

    def ahead(self) -> tuple[Pattern | None, Streaks | None, int]:
        """The pattern that holds, what may end that, and the steps to a look."""
        looks = *_EARLY_LOOKS, (self._steps // _WINDOW + 1) * _WINDOW
        steps = min(s for s in looks if s > self._steps) - self._steps
        if self._pattern is None or self._pattern.is_complete:
            return self._pattern, None, steps
        streaks = Streaks(self._pattern, self._latest)
        return self._pattern if streaks.holds else None, streaks, steps

    def follow(
        self, residuals: Array, skipped: Array, *, complete: bool
    ) -> list[tuple[int, int, Pattern | None]]:
        """Split the next rows into spans, each with its pattern if one holds there."""
        complete = complete and not np.count_nonzero(skipped)
        if complete and self._complete_steps >= 2 * _WINDOW:
            self._steps += len(residuals)
            return [(0, len(residuals), self._pattern)]
        self._complete_steps = (self._complete_steps + len(residuals)) * complete
        # Windows that lie wholly in a gap say nothing, so most of those are left out.
        gaps = skipped.any() and np.minimum(skipped, 2 * _WINDOW + skipped % _WINDOW)
        seen, places = with_gaps(~np.isnan(residuals), np.asarray(gaps, int), False)
        joined, past = np.concatenate([self._latest, seen]), len(self._latest)
        first, end = self._steps, self._steps + len(seen)
        looks = [step for step in _EARLY_LOOKS if first < step <= end]
        looks += range((first // _WINDOW + 1) * _WINDOW, end + 1, _WINDOW)
        changes = [(0, self._pattern)]
        for step in looks:
            stop = past + step - first
            found = self._look(joined[max(stop - _WINDOW, 0) : stop])
            if found is not None and found is not self._pattern:
                self._pattern = found
                changes.append((step - first, found))
        self._latest, self._steps = joined[-_WINDOW:].copy(), end

        spans = []
        for (start, pattern), (stop, _) in pairwise([*changes, (len(seen), None)]):
            edges, strays = [start, stop], None
            if pattern is not None and not pattern.is_complete and start < stop:
                lead = min(past + start, _WINDOW)
                strays = pattern.strays(joined[past + start - lead : past + stop])
            if strays is not None:
                strays = strays[lead:]
                edges[1:1] = (start + 1 + np.flatnonzero(np.diff(strays))).tolist()
            rows = np.searchsorted(places, edges).tolist()
            for step, (a, b) in zip(edges, pairwise(rows), strict=False):
                if a < b:
                    holds = strays is None or not strays[step - start]
                    spans.append((a, b, pattern if holds else None))
        return spans

    def _look(self, window: Array) -> Pattern | None:
        """The pattern of the latest steps; None leaves it as it was."""
        found = self._verdicts.get(key := window.tobytes()) or self._recognised(window)
        if found is None:
            found = self._new(window)
        elif len(self._verdicts) < _MOST_REMEMBERED and not found.is_complete:
            self._verdicts[key] = found
        if found is not None:
            self._misses = 0
        return found

    def _recognised(self, window: Array) -> Pattern | None:
        if np.count_nonzero(incomplete(window, None)) <= SPARSE * len(window):
            return self._complete
        counts = _counts(window)
        for known in self._known:
            if (
                known.distance(counts, len(window)) <= 1
                and known.strays(window) is None
            ):
                return known
        return None

    def _new(self, window: Array) -> Pattern | None:
        holes = (window[1:] & ~window[:-1]).sum(axis=0)
        # Early on, an output that has hardly been seen may just be starting late.
        late = len(window) < _WINDOW and not (window.all(axis=0) | (holes > 1)).all()
        if late or not window.any():
            return None
        if (sample := _one_period(window)) is None:
            if len(window) < _SHORTEST_IRREGULAR:
                return None
            counts = np.array(list(map(_counts, np.split(window, 4))))
            if unlikeness(counts, counts.mean(axis=0), _ALIKE) > 1:
                self._misses = (self._misses + 1) * (holes.sum() >= _MANY_HOLES)
                if self._misses < _PATIENCE:
                    return None
            sample = window.copy()
        if len(self._known) < _MOST_PATTERNS:
            self._known.append(Pattern(sample))
            return self._known[-1]
        self.is_lost = True
        return min(self._known, key=lambda p: p.distance(_counts(window), len(window)))


def unlikeness(counts: Array, expected: Array, share: float) -> float:
    """The largest difference, over what chance and a `share` of the count allow."""
    larger = np.maximum(counts, expected)
    allowed = share * larger + 3 * np.sqrt(larger) + 1e-9
    return float((np.abs(counts - expected) / allowed).max())


def _counts(seen: Array) -> Array:
    """At how many steps each output is there, away and back; then all, and any."""
    columns = np.ascontiguousarray(seen.T)
    there = columns.sum(axis=1)
    back = (columns > np.roll(columns, 1, axis=1)).sum(axis=1)
    either = columns.all(axis=0).sum(), columns.any(axis=0).sum()
    return np.concatenate([there, len(seen) - there, back, either])


def _streaks(seen: Array) -> Array:
    """For how many steps each output has been as it is, there or away."""
    steps = np.arange(len(seen))[:, None]
    changed = np.diff(seen, axis=0, prepend=seen[:1])
    return steps + 1 - np.maximum.accumulate(steps * changed)


def _one_period(window: Array) -> Array | None:
    """The steps that repeat, if any do, in an order that ignores where they began."""
    data, width = window.tobytes(), window.shape[1]
    for size in range(width, len(data) // _REPEATS + 1, width):
        if data[size:] == data[:-size]:
            first = min(range(0, size, width), key=lambda i: data[i : i + size])
            return window[first // width :][: size // width].copy()
    return None
