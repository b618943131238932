"""Whether what the faults leave of the innovations looks healthy."""

from __future__ import annotations

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np
from scipy.special import gammainc, gammaincc, ndtr

from .._core.base import Array
from .outliers import Pulses

_CHANCE = 0.005  # that a healthy log fails any of the tests
_CLIPPED = 16.0  # the most that one sample adds, as an outlier does
_SHORTEST, _GROWTH = 16, 4  # of the windows
# Factors on a variance that count. Less is a noise model that is a little off.
_LOUD, _QUIET = 2.0, 0.2
_MARGIN = 1.5  # by which a window must also pass all that a healthy record showed


class Misfit(NamedTuple):
    """A stretch of one output."""

    start: int
    stop: int
    output: int
    quiet: bool = False  # whether its noise is missing, rather than too large


def powers(rest: Array, pulses: Pulses, shown: Array) -> Array:
    """Clipped squares. `shown` gives the output in which each direction shows most."""
    squares = np.minimum(rest**2, _CLIPPED)
    squares[pulses.rows, shown[pulses.directions]] = _CLIPPED
    return squares


def _windows(values: Array, seen: Array) -> Iterator[tuple[int, Array, Array]]:
    """For each half length: the sums and counts of windows that overlap by half."""
    half = _SHORTEST // 2
    edges = np.arange(0, len(values), half)
    sums = np.add.reduceat(values * seen, edges)
    counts = np.add.reduceat(seen, edges, dtype=int)
    while len(sums) > 1:
        yield half, sums[1:] + sums[:-1], counts[1:] + counts[:-1]
        edges = np.arange(0, len(sums), _GROWTH)
        half = _GROWTH * half
        sums = np.add.reduceat(sums, edges)
        counts = np.add.reduceat(counts, edges)


def _chance_of_each(size: int) -> float:
    """One window's part of `_CHANCE`, in a log of so many values."""
    return _CHANCE * _SHORTEST / (8 * size)


def _healthy(
    values: Array | None, gaussian: float
) -> dict[int, tuple[Array, Array, Array]]:
    """What the windows of a healthy record show, by their half length.

    That is the variance of a sum for each sample in it, and the least and the largest
    mean. Without a record, the variance is `gaussian`.
    """
    found = {}
    if values is not None:
        for half, sums, counts in _windows(values, np.ones(values.shape, bool)):
            if len(sums) >= _SHORTEST:
                means = sums[:-1] / counts[:-1]
                variance = np.maximum(means.var(axis=0) * 2 * half, values.var(axis=0))
                found[half] = variance, means.min(axis=0), means.max(axis=0)
    return found or {0: (np.array(gaussian), np.array(np.inf), np.array(-np.inf))}


def odd_spread(
    squares: Array, seen: Array, healthy: Array | None, moves: Array | None
) -> Misfit | None:
    """The first stretch whose `powers` are far larger or smaller than healthy ones.

    A real sensor's noise changes with its operating point. So against a recording, an
    output counts as quiet only if it is frozen: `moves` tells where its value changes.
    """
    recorded = moves is not None
    usual = (
        np.ones(seen.shape[1])
        if healthy is None
        else np.maximum(healthy.mean(axis=0), 1e-3)
    )
    known, found = _healthy(healthy, 2), []
    chance = _chance_of_each(squares.size)
    for half, sums, counts in _windows(squares, seen):
        variance, _, most = known[min(half, max(known))]
        # A rounded signal at rest is quiet too, and may rest for longer than it did.
        shorter = half // _GROWTH**2 if recorded else half
        least = known.get(min(shorter, max(known)), (0, 0))[1]
        means = sums / np.maximum(counts, 1)
        loud = means > np.maximum(_LOUD * usual, _MARGIN * most)
        quiet = (means < np.minimum(_QUIET * usual, least / _MARGIN**4)) & (counts > 0)
        for i, a in zip(*np.nonzero(loud | quiet), strict=True):
            # A sum of squares is near a gamma variable.
            shape = counts[i, a] * (usual**2 / np.maximum(variance, usual**2))[a]
            window = slice(i * half, (i + 2) * half)
            if quiet[i, a] and moves is not None and moves[window, a].any():
                continue
            tail = gammainc if quiet[i, a] else gammaincc
            if tail(shape, shape * means[i, a] / usual[a]) < chance:
                stop = min((i + 2) * half, len(squares))
                oddness = abs(np.log(means[i, a] / usual[a] + 1e-3))
                found.append((stop, -oddness, a, means[i, a]))
                if len(found) > seen.shape[1] and found[-1][0] > min(found)[0]:
                    break
    if not found:
        return None
    stop, _, a, mean = min(found)
    # The likeliest moment at which its variance became what the window shows.
    ratio = max(mean / usual[a], 0.05)
    odds = squares[:stop, a] / usual[a] * (1 - 1 / ratio) - np.log(ratio)
    odds = odds * seen[:stop, a]
    start = stop - 1 - int(odds[::-1].cumsum().argmax())
    return Misfit(start, int(stop), int(a), bool(ratio < 1))


def odd_mean(rest: Array, seen: Array, healthy: Array | None) -> Misfit | None:
    """The stretch whose mean is furthest from zero, if chance cannot explain it."""
    known, best, found = _healthy(healthy, 1), 0.0, None
    for half, sums, counts in _windows(rest, seen):
        variance, least, most = known[min(half, max(known))]
        spread = np.sqrt(np.maximum(counts, 1) * np.maximum(variance, 1e-3))
        scores = np.abs(sums) / spread
        scores *= np.abs(sums) > np.maximum(np.maximum(most, -least), 0) * counts
        i, a = np.unravel_index(scores.argmax(), scores.shape)
        if scores[i, a] > best:
            best = scores[i, a]
            stop = min((i + 2) * half, len(rest) - 1)
            found = Misfit(int(i * half), int(stop), int(a))
    return found if ndtr(-best) < _chance_of_each(rest.size) else None


def movements(outputs: Array, places: Array, length: int) -> Array:
    """At which of so many rows each output differs from its last value."""
    moves = np.zeros((length, outputs.shape[1]), bool)
    for a, column in enumerate(outputs.T):
        rows = np.flatnonzero(np.isfinite(column))
        moves[places[rows[1:]], a] = np.diff(column[rows]) != 0
    return moves


def frozen_output(outputs: Array, row: int) -> tuple[int, int] | None:
    """The first row and column that hold a value far longer than ever, past `row`.

    A frozen sensor's error shows in the other outputs too, and may be largest there.
    """
    found = []
    for a, column in enumerate(outputs.T):
        rows = np.flatnonzero(np.isfinite(column))
        changes = np.flatnonzero(np.diff(column[rows], prepend=np.nan, append=np.nan))
        lengths = np.diff(changes)
        usual = np.maximum(_GROWTH * np.maximum.accumulate(lengths[:-1]), _SHORTEST)
        frozen = (lengths[1:] >= usual) & (rows[changes[2:] - 1] > row)
        if frozen.any():
            found.append((int(rows[changes[1 + frozen.argmax()] + 1]), a))
    return min(found, default=None)
