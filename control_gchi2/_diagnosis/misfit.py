"""Whether what the faults leave of the innovations looks healthy."""

from __future__ import annotations

from collections.abc import Iterator
from typing import Any, NamedTuple

import numpy as np
from scipy.special import gammainc, gammaincc, ndtr

from .._core.base import Array
from .outliers import Pulses
from .path import Path

_CHANCE = 0.005  # that a healthy log fails any of the tests
_CLIPPED = 16.0  # the most that one sample adds, as an outlier does
_SHORTEST, _GROWTH = 16, 4  # of the windows
# Factors on a variance that count. Less is a noise model that is a little off.
_LOUD, _QUIET = 2.0, 0.2
_MOST_STRETCHES = 8
# Twice the log odds: that a stretch needs to end before the log does, and after which
# it is over whatever follows.
_NO_END, _OVER = 12.0, 50.0
_MARGIN = 1.5  # by which a window must also pass all that a healthy record showed


class Misfit(NamedTuple):
    """A stretch of one output."""

    start: int
    stop: int
    output: int
    quiet: bool = False  # whether its noise is missing, rather than too large


def powers(rest: Array, pulses: Pulses, path: Path, outliers: Array) -> Array:
    """Clipped squares, with each pulse in the output where it shows most."""
    _, G, H, J = path.steady.system(outliers)
    shown, squares = (J**2 + (H @ G) ** 2).argmax(axis=0), np.minimum(rest**2, _CLIPPED)
    squares[pulses.rows, shown[pulses.directions]] = _CLIPPED
    return squares


def step_powers(values: Array) -> Array:
    """Clipped squares of the changes from row to row, which are 1 for white noise."""
    return np.minimum(np.diff(values, axis=0, prepend=0) ** 2 / 2, _CLIPPED)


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


def odd_spreads(
    squares: Array, seen: Array, healthy: Array | None, usual: Array, *, quiet: bool
) -> list[Misfit]:
    """The stretches whose `powers` are far larger than healthy ones, or too `quiet`."""
    known, found, left = _healthy(healthy, 2), list[Misfit](), seen.copy()
    for _ in range(_MOST_STRETCHES):
        if not (windows := list(_odd_windows(squares, left, known, usual, quiet))):
            break
        # A short one keeps stretches apart, and a long one takes in all that are left.
        window = windows[0 if len(found) < _MOST_STRETCHES / 2 else -1]
        start, stop, a, is_quiet = window
        for _ in range(2):  # the likeliest edges for the variances that lie between
            own, there = squares[start:stop] / usual, left[start:stop]
            ratios = (own * there).sum(axis=0) / there.sum(axis=0).clip(1)
            ratios = ratios.clip(*(0.05, 1) if is_quiet else (1, None))
            odds = (squares * left) @ ((1 - 1 / ratios) / usual) - left @ np.log(ratios)
            peak = window.start + int(odds[window.start : window.stop].argmax())
            start, stop = peak - _extent(odds[:peak][::-1]), peak + _extent(odds[peak:])
        left[min(start, window.start) : max(stop, window.stop)] = False
        found.append(Misfit(start, stop, a, is_quiet))
    joined = list[Misfit]()
    for each in sorted(found):
        last = joined[-1] if joined else None
        lengths = last and min(last.stop - last.start, each.stop - each.start)
        if last and each.start - last.stop < max((lengths or 0) / 2, 2 * _SHORTEST):
            joined[-1] = last._replace(stop=max(last.stop, each.stop))
        else:
            joined.append(each)
    return joined


def _extent(odds: Array) -> int:
    """How many rows a stretch takes in, before the evidence turns against it."""
    sums = np.append(0, odds.cumsum())
    lost = np.maximum.accumulate(sums) - sums
    if lost[-1] < _NO_END and lost.max() < _OVER:
        return len(odds)
    return int(sums[: np.append(lost > _OVER, True).argmax()].argmax())


def _odd_windows(
    squares: Array, seen: Array, known: dict[int, Any], usual: Array, quiet: bool
) -> Iterator[Misfit]:
    """Ever longer ones, each of which chance explains less than any before it."""
    least_chance = np.log(_chance_of_each(squares.size))
    for half, sums, counts in _windows(squares, seen):
        variance, least, most = known[min(half, max(known))]
        means = sums / np.maximum(counts, 1)
        odd = means > np.maximum(_LOUD * usual, _MARGIN * most)
        if quiet:
            odd |= (means < np.minimum(_QUIET * usual, least / _MARGIN**4)) & (
                counts > 0
            )
        i, a = np.nonzero(odd)
        # A sum of squares is near a gamma variable.
        shapes = counts[i, a] * (usual**2 / np.maximum(variance, usual**2))[a]
        ratios = means[i, a] / usual[a]
        tails = np.minimum(
            gammainc(shapes, shapes * ratios), gammaincc(shapes, shapes * ratios)
        )
        chances = np.log(tails + 1e-300) - 1e-6 * shapes * np.abs(np.log(ratios + 1e-3))
        if chances.min(initial=0) < least_chance:
            least_chance, k = chances.min(), chances.argmin()
            stop = min((i[k] + 2) * half, len(squares))
            yield Misfit(int(i[k] * half), int(stop), int(a[k]), bool(ratios[k] < 1))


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
