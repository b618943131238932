"""Recognising holes that keep coming, such as those of a slow sensor.

The verdict on a row rests on earlier rows alone, at fixed steps of the recording, so
it does not depend on how that is cut into chunks.
"""

from __future__ import annotations

from itertools import pairwise

import numpy as np

from ..._core.base import Array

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
        self._shares = _features(seen).mean(axis=0)
        twice = np.vstack([seen, seen])
        streaks = _streaks(twice)
        absent, present = ((streaks * (twice == s)).max(axis=0) for s in (False, True))
        # Samples that drop out now and then do not end a pattern.
        limits = np.array([4 * absent + 8, 2 * present])
        limits[np.array([absent, present]) > len(seen)] = _WINDOW
        self._limits = limits

    def distance(self, window: Array) -> float:
        """How unlike it a window of steps is; up to 1 is alike."""
        counts = _features(window).sum(axis=0)
        return unlikeness(counts, self._shares * len(window), _ALIKE)

    def strays(self, seen: Array) -> Array | None:
        """At which steps an output has been there, or away, for far too long."""
        if not any(
            bytes([state]) * (limit + 1) in seen[:, i].tobytes()
            for (state, i), limit in np.ndenumerate(self._limits)
            if limit < _WINDOW
        ):
            return None
        limits = np.where(seen, self._limits[1], self._limits[0])
        return np.asarray(((_streaks(seen) > limits) & (limits < _WINDOW)).any(axis=1))


class PatternFinder:
    """Follows one recording, and tells which pattern each row belongs to."""

    def __init__(self, outputs: int) -> None:
        self._complete = Pattern(np.ones((1, outputs), bool))
        self._latest, self._steps = np.ones((0, outputs), bool), 0
        self._pattern: Pattern | None = None
        self._known, self._verdicts = list[Pattern](), dict[bytes, Pattern]()
        self._misses = self._complete_steps = 0
        self.is_lost = False  # whether there were too many patterns to tell apart

    def lasting(self) -> tuple[Pattern | None, float]:
        """The latest pattern, and for how many complete rows it is sure to hold."""
        if self._complete_steps >= min(self._steps, _WINDOW):
            return self._pattern, np.inf
        looks = *_EARLY_LOOKS, (self._steps // _WINDOW + 1) * _WINDOW
        return self._pattern, min(s for s in looks if s > self._steps) - self._steps

    def follow(
        self, residuals: Array, skipped: Array, *, complete: bool
    ) -> list[tuple[int, int, Pattern | None]]:
        """Split the next rows into spans, each with its pattern if one holds there."""
        complete = complete and not np.count_nonzero(skipped)
        if complete and self._complete_steps >= 2 * _WINDOW:
            self._steps += len(residuals)
            return [(0, len(residuals), self._pattern)]
        self._complete_steps = (self._complete_steps + len(residuals)) * complete
        seen, places = _with_gaps(~np.isnan(residuals), skipped)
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
            rows = edges if places is None else np.searchsorted(places, edges).tolist()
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
        elif len(self._verdicts) < _MOST_REMEMBERED:
            self._verdicts[key] = found
        if found is not None:
            self._misses = 0
        return found

    def _recognised(self, window: Array) -> Pattern | None:
        if window.all(axis=1).mean() >= 1 - SPARSE:
            return self._complete
        for known in self._known:
            if known.distance(window) <= 1 and known.strays(window) is None:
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
            counts = np.array([q.sum(axis=0) for q in np.split(_features(window), 4)])
            if unlikeness(counts, counts.mean(axis=0), _ALIKE) > 1:
                self._misses = (self._misses + 1) * (holes.sum() >= _MANY_HOLES)
                if self._misses < _PATIENCE:
                    return None
            sample = window.copy()
        if len(self._known) < _MOST_PATTERNS:
            self._known.append(Pattern(sample))
            return self._known[-1]
        self.is_lost = True
        return min(self._known, key=lambda known: known.distance(window))


def _with_gaps(seen: Array, skipped: Array) -> tuple[Array, Array | None]:
    """With a step for each absent sample, and each row's step if any is absent."""
    if not skipped.any():
        return seen, None
    # Windows that lie wholly in a gap say nothing, so a long one loses most of them.
    gaps = np.minimum(skipped, 2 * _WINDOW + skipped % _WINDOW).astype(int)
    places = np.arange(len(seen)) + gaps.cumsum()
    padded = np.zeros((places[-1] + 1, seen.shape[1]), bool)
    padded[places] = seen
    return padded, places


def unlikeness(counts: Array, expected: Array, share: float) -> float:
    """The largest difference, over what chance and a `share` of the count allow."""
    larger = np.maximum(counts, expected)
    allowed = share * larger + 3 * np.sqrt(larger) + 1e-9
    return float((np.abs(counts - expected) / allowed).max())


def _features(seen: Array) -> Array:
    """For each step: what is there, away and back, and whether all or any is there."""
    returns = seen & ~np.roll(seen, 1, axis=0)
    return np.column_stack([seen, ~seen, returns, seen.all(axis=1), seen.any(axis=1)])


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
