"""A bound on the work of one diagnosis, which a garbled log would otherwise prolong.

Work is counted, and never timed, so that a result does not depend on the machine. Its
unit is about a nanosecond.
"""

from __future__ import annotations

from collections.abc import Iterator
from typing import Any, NamedTuple

import numpy as np
from scipy.ndimage import maximum_filter1d
from scipy.sparse.linalg import LinearOperator, cg
from scipy.special import gammainc, gammaincc, ndtr

from .._common.base import Array
from .path import Path
from .scan import Correlations, Span

_USUAL = 1.1e9  # that any log gets
_PASSES = 12  # scans that a long log gets
_AGAIN = 0.2  # share of that, which each further search has at least


class Budget:
    """True while some is left."""

    def __init__(self, path: Path, candidates: int) -> None:
        (n, p), rows = path.steady.K.shape, len(path)
        varying = sum(len(s.entries) for s in path.segments if s.entries is not None)
        self._pass = 2e4 * len(path.segments) + rows * (n + p) * (8 + p)
        self._pass += varying * (2000 + 2 * n * n)
        self._run = 5.0 * rows * candidates
        self._left = self._whole = max(_USUAL, _PASSES * (self._pass + 12 * self._run))

    def renew(self) -> None:
        """For another search of the same log."""
        self._left = max(self._left, _AGAIN * self._whole)

    @property
    def is_overdrawn(self) -> bool:
        """Whether even adding faults must stop, which goes on after refining has."""
        return self._left < -_AGAIN * self._whole

    def scan(self, runs: int) -> None:
        """Charge one scan of all candidates, beside `runs` fitted signatures."""
        self._left -= 2e6 + self._pass + (runs + 10) * self._run

    def filter(self, passes: int) -> None:
        """Spend that of so many passes of the filter."""
        self._left -= passes * self._pass

    def __bool__(self) -> bool:
        return self._left > 0


# MERGED: Outliers, as pulses that are fitted beside the faults so that their echoes go too.


# What a pulse must take off the squared error if the noise can give it: 3.5 deviations.
EXPECTED = 12.25
_NEAR = 7  # rows, over which a pulse competes with the onsets of faults
_RIVAL = 0.5  # of the strongest pulse nearby, that one in another direction must reach
_STREAK, _STREAK_ROWS = 6, 8  # of one sign; 5% outliers do that once in 1e8 rows
_TIE = 1e-6  # relative; a pulse that fits no better than a fault yields to it
_SOLVED, _MOST_STEPS = 0.15, 20  # deviations by which the sizes may be off; iterations


class Pulses(NamedTuple):
    """Outliers, in the order of their rows."""

    rows: Array
    directions: Array
    sizes: Array
    energies: Array
    costs: Array  # what each must take off the squared error to be believed

    @classmethod
    def joined(cls, parts: list[Pulses]) -> Pulses:
        """All of them, with the first of any two in one place."""
        none = np.zeros(0, int), np.zeros(0, int), *np.zeros((3, 0))
        every = cls(*map(np.concatenate, zip(none, *parts, strict=True)))
        places = every.rows * (every.directions.max(initial=0) + 1) + every.directions
        return every.take(np.unique(places, return_index=True)[1])

    def take(self, index: Array) -> Pulses:
        """Some of them."""
        return Pulses(*(field[index] for field in self))

    @property
    def falls(self) -> Array:
        """About how much each takes off the squared error."""
        return self.sizes**2 * self.energies

    def streaks(self, seen: Array) -> Array:
        """At which rows they follow so closely that they may be a fault that ends."""
        edges, steps = np.zeros(len(seen) + 1, int), np.arange(len(seen))
        for direction in np.unique(self.directions).tolist():
            # A slow sensor's samples count as neighbours.
            places = seen[:, direction].cumsum() if direction < seen.shape[1] else steps
            for sign in -1, 1:
                own = (self.directions == direction) & (sign * self.sizes > 0)
                rows = self.rows[own]
                firsts, lasts = rows[: 1 - _STREAK], rows[_STREAK - 1 :]
                close = places[lasts] - places[firsts] < _STREAK_ROWS
                np.add.at(edges, (firsts[close] - _NEAR).clip(0), 1)
                np.add.at(edges, (lasts[close] + _NEAR).clip(None, len(seen)), -1)
        return np.asarray(edges.cumsum()[:-1] > 0)

    def make_glitches(self, path: Path) -> Array:
        """Which are of an input whose logged value was nearer to its neighbours'."""
        is_input = (path.seen.shape[1] <= self.directions) & (
            self.directions < len(path.levels)
        )
        _, signals, sizes, *_ = own = self.take(is_input)
        last = len(path) - 1  # a row at either end has one neighbour, twice
        before, logged, after = (
            path.levels[signals, (last - np.abs(last - np.abs(own.rows + k))).clip(0)]
            for k in (-1, 0, 1)
        )
        leap = logged - (before + after) / 2
        is_input[is_input] = np.abs(leap + sizes) > np.abs(leap)
        return is_input

    def effect(self, path: Path, outliers: Array) -> Array:
        """What they add to the innovations."""

        def signal(rows: slice) -> Array:
            own = slice(*np.searchsorted(self.rows, [rows.start, rows.stop]))
            values = np.zeros((rows.stop - rows.start, outliers.shape[1]))
            values[self.rows[own] - rows.start, self.directions[own]] = self.sizes[own]
            return values

        return path.forward(outliers, signal, self.rows.min(initial=len(path)))


def pulses_in(
    block: Correlations, rivals: Array, reach: Array, signals: int, fault_cost: float
) -> Pulses:
    """Those that explain a row better than a fault does, whose falls are `rivals`.

    Beyond the noise's `reach`, a pulse is a glitch, and as unlikely as a fault. Only
    the first directions, which are the logged `signals`, have those.
    """
    products, energies = block.pulses.T, block.pulse_energies.T
    falls = products**2 / energies
    rows, directions = np.nonzero(falls > EXPECTED)
    if not len(rows):
        return Pulses.joined([])
    own, last = falls[rows, directions], len(falls) - 1
    peak = own >= np.maximum(
        falls[np.maximum(rows - 1, 0), directions],
        falls[np.minimum(rows + 1, last), directions],
    )
    strongest = np.zeros(len(falls))
    np.maximum.at(strongest, rows, own)
    peak &= own >= _RIVAL * maximum_filter1d(strongest, _NEAR)[rows]
    peak &= strongest[rows] >= maximum_filter1d(strongest, 3)[rows]
    energy = np.broadcast_to(energies, falls.shape)[rows, directions]
    sizes = products[rows, directions] / energy
    glitch = np.where(directions < signals, fault_cost + 1, np.inf)
    costs = np.where(np.abs(sizes) <= reach[directions], EXPECTED, glitch)
    rival = (1 + _TIE) * maximum_filter1d(rivals, _NEAR)[rows] - fault_cost
    found = Pulses(block.onsets[rows], directions, sizes, energy, costs)
    return found.take(peak & (own - costs > np.maximum(rival, 0)))


def refitted(
    pulses: Pulses,
    path: Path,
    outliers: Array,
    span: Span,
    known: Array | float,
    budget: Budget,
) -> tuple[Pulses, Array]:
    """Fit their sizes with the span's. Also gives the innovations less them.

    What is `known` of the innovations is not fitted, and stays in the result.
    """
    if not (size := len(pulses.rows)):
        return pulses, path.innovations
    cleaned = path.innovations - pulses.effect(path, outliers)
    units = pulses.energies**-0.5

    def products(target: Array) -> Array:
        found = np.empty(size)
        budget.filter(3)
        for rows, values in path.backward(outliers, [span.rest(target)]):
            own = slice(*np.searchsorted(pulses.rows, [rows.start, rows.stop]))
            from_end = rows.stop - 1 - pulses.rows[own]
            found[own] = values[0, from_end, pulses.directions[own]]
        return found * units

    def of_sizes(scaled: Array) -> Array:
        return products(pulses._replace(sizes=scaled * units).effect(path, outliers))

    normal = LinearOperator((size, size), of_sizes, dtype=float)
    change = cg(
        normal,
        products(cleaned - known),
        rtol=0,
        atol=_SOLVED * size**0.5,
        maxiter=_MOST_STEPS if budget else 2,
    )[0]
    pulses = pulses._replace(sizes=pulses.sizes + change * units)
    if (weak := pulses.falls < pulses.costs / 2).any():
        pulses = pulses.take(~weak)
    elif not change.any():
        return pulses, cleaned
    return pulses, path.innovations - pulses.effect(path, outliers)


# MERGED: Whether what the faults leave of the innovations looks healthy.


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
