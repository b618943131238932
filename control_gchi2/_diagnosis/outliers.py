"""Outliers, as pulses that are fitted beside the faults so that their echoes go too."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np
from scipy.ndimage import maximum_filter1d
from scipy.sparse.linalg import LinearOperator, cg

from .._core.base import Array
from .budget import Budget
from .path import Path
from .scan import Correlations, Span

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
