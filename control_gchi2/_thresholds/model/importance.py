"""How much a run's situation matters, which decides how many copies of it to follow."""

from __future__ import annotations

import numpy as np

from ..._core.base import Array

_BINS_PER_UNIT, _UNITS = 48, 24  # of a coordinate's scale, which ends at e^24 spreads
# Cells along each coordinate, and the logarithm of the least factor by which each is
# rarer than the last. The echo gets fewer, since it mostly serves as a hedge.
_CELLS, _LEAST_WIDTHS = (32, 12), (0.8, 2.0)
_FADING = 0.9  # of what earlier steps showed of the cells' probabilities, at each step
_FLOW_FADING = 0.8  # the same for the flows between them, at each revision
_EVEN_SHARE = 0.25  # of the runs, spread over the cells whether or not they seem useful


class Importance:
    """Sorts runs into cells, and learns how many alarms each cell leads to.

    Cells have two coordinates, each measured by the share of runs that lie further
    out. The flows between cells make a Markov chain, which predicts the alarms
    (Aristoff and Zuckerman's weighted ensemble). Only the efficiency depends on it.
    """

    def __init__(self, typical: Array) -> None:
        """Take the coordinates of ordinary runs, as (2, runs)."""
        self._centre, upper = np.quantile(typical, [0.5, 0.9], axis=1)[:, :, None]
        spread = upper - self._centre + 0.1 * typical.std(axis=1, keepdims=True)
        self._spread = np.where(spread > 0, spread, 1)
        self._tails = np.zeros((2, _BINS_PER_UNIT * _UNITS))
        size = int(np.prod(_CELLS))
        self._masses, self._alarms = np.zeros((2, size))
        self._flows, self._moves = np.zeros((size, size)), list[tuple[Array, Array]]()
        self.prospects = np.zeros(size)  # alarms to come, for a unit weight in a cell

    def cells(self, coordinates: Array, weights: Array, least: float) -> Array:
        """Each run's cell. Those rarer than `least` are not told apart."""
        beyond = np.clip(
            (coordinates - self._centre) / self._spread, 0, np.exp(_UNITS - 1)
        )
        bins, cells = (np.log1p(beyond) * _BINS_PER_UNIT).astype(int), np.zeros(1, int)
        for index, masses, size, width in zip(
            bins, self._tails, _CELLS, _LEAST_WIDTHS, strict=True
        ):
            masses *= _FADING
            masses += np.bincount(index, weights, len(masses))
            further = np.maximum(masses[::-1].cumsum()[::-1] / masses.sum(), least)
            levels = -np.log(further) / max(width, -np.log(least) / (size - 0.5))
            cells = cells * size + levels.astype(int).take(index)
        self._masses *= _FADING
        self._masses += np.bincount(cells, weights, len(self._masses))
        return cells

    @property
    def probabilities(self) -> Array:
        """Of each cell."""
        return self._masses / self._masses.sum()

    def shares(self, kept: Array, least: float) -> Array:
        """For each of the `kept` cells, the share of the runs due to a unit weight."""
        masses, shares = self.probabilities * kept, np.zeros(len(kept))
        for share, rule in (
            (_EVEN_SHARE, 1 / np.maximum(masses, least)),
            (1 - _EVEN_SHARE, self.prospects),
        ):
            shares += share * rule / max(masses @ rule, 1e-300)
        return kept * shares / max(masses @ shares, 1e-300)

    def note(self, before: Array, after: Array, weights: Array, alarms: Array) -> None:
        """Remember moves between cells, and the weighted alarms on the way."""
        size = len(self._masses)
        self._moves.append((before * size + after, weights))
        self._alarms += np.bincount(before, alarms, size)

    def revise(self, kept: Array) -> None:
        """Predict the alarms that each cell leads to while within the `kept` cells."""
        pairs, weights = map(np.concatenate, zip(*self._moves, strict=True))
        moved = np.bincount(pairs, weights, self._flows.size)
        self._flows += moved.reshape(self._flows.shape)
        arrivals = self._flows.sum(axis=0)
        used = np.flatnonzero(kept & (arrivals > 0))
        # Backward in time, where all probabilities are of the order of one.
        origins = self._flows[np.ix_(used, used)] / arrivals[used] * (1 - 1e-6)
        totals = np.linalg.solve(np.eye(len(used)) - origins, self._alarms[used])
        self.prospects = np.zeros(len(kept))
        self.prospects[used] = np.maximum(totals, 0) / arrivals[used]
        self._flows *= _FLOW_FADING
        self._alarms *= _FLOW_FADING
        self._moves = []


def copies(expected: Array, rng: np.random.Generator) -> tuple[Array, Array]:
    """Split runs and play Russian roulette, toward these numbers of copies.

    Gives the index of each copy and the factor on its weight. A run that is due
    between half a copy and two stays as it is, since every change adds variance.
    """
    mean = np.where(expected < 0.5, 2 * expected, np.maximum(np.floor(expected), 1))
    edges = (mean.cumsum() + rng.random()).astype(int)
    index = np.repeat(np.arange(len(mean)), np.diff(edges, prepend=0))
    return index, 1 / mean[index]
