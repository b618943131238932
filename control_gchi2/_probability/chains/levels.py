"""A function of one output without memory: the chance of where it is too high."""

from __future__ import annotations

from collections.abc import Callable

import numpy as np
from scipy.optimize.elementwise import find_minimum, find_root
from scipy.special import ndtr

from ..._core.base import Array
from ..tails.method import OutOfReach
from .chain import Chain, Goal, Result
from .law import Law

_LEVEL_ROUND_OFF = 1e-12  # relative; of the function, with a margin
_LEAST_RTOL = 1e-9  # covers the round-off of the law itself


class LevelSet(Chain):
    """An alarm when ``function(w)`` is above the threshold.

    The rising `grid` must resolve every turn of the function, which grows beyond it.
    """

    name = "level set"

    def __init__(
        self, law: Law, function: Callable[[Array], Array], grid: Array
    ) -> None:
        self._law, self._function = law, function
        # With the turning points on the grid, no crossing can hide between two points.
        signs = np.sign(np.diff(function(grid)))
        turns = np.flatnonzero(signs[1:] * signs[:-1] < 0) + 1
        found = find_minimum(
            lambda w, sign: sign * function(w),
            (grid[turns - 1], grid[turns], grid[turns + 1]),
            args=(signs[turns],),
        )
        self._grid = np.union1d(grid, found.x[found.success])
        self._values = function(self._grid)
        self.lowest = float(self._values.min())

    def rate(self, threshold: float, goal: Goal) -> Result:
        """The error is what round-off in the function could change."""
        slack = _LEVEL_ROUND_OFF * (1 + abs(threshold))
        levels = threshold + slack * np.array([-1, 1])
        above = self._values > levels[:, None]
        if not above[:, [0, -1]].all():
            raise OutOfReach
        which, cells = np.nonzero(above[:, 1:] != above[:, :-1])
        roots = find_root(
            lambda w, level: self._function(w) - level,
            (self._grid[cells], self._grid[cells + 1]),
            args=(levels[which],),
        ).x
        most, least = (self._outside(roots[which == k]) for k in range(2))
        if not least > 0:
            raise OutOfReach
        return Result(most, abs(most / least - 1) + _LEAST_RTOL)

    def run_length(self, threshold: float, goal: Goal) -> Result:
        """One over the rate, since the samples alarm independently."""
        return self.rate(threshold, goal).inverse()

    def _outside(self, roots: Array) -> float:
        """The chance of every other interval between the roots, from the first."""
        weights, means, covs = self._law.mixture
        ends = (np.hstack([-np.inf, roots, np.inf]) - means) / np.sqrt(covs[:, 0])
        low, high = ends[:, ::2], ends[:, 1::2]
        chances = np.where(low > 0, ndtr(-low) - ndtr(-high), ndtr(high) - ndtr(low))
        return float(weights @ chances.sum(axis=1))
