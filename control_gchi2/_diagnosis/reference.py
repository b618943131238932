"""What a healthy log looks like to a diagnosis."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from .._core.base import Array
from .evidence import Variances
from .misfit import powers, step_powers
from .path import Path
from .scan import Scanner
from .search import Search
from .white_filter import WhiteFilter

_BEYOND = 1.5  # times the largest recorded outlier, up to which another is expected


class Reference(NamedTuple):
    """A white model, with what its healthy innovations look like without outliers."""

    white: WhiteFilter
    reach: Array  # (d,), the largest healthy outlier in each of the d directions
    rest: Array | None  # (T, p), healthy innovations less outliers; None if Gaussian
    powers: Array | None  # (T, p), their squares, clipped; see `misfit.powers`
    # (T + 1,), the cumulative sum of |e[k]|^2 less its degrees of freedom, for the
    # innovations e with their outliers.
    sums: Array | None = None
    step_powers: Array | None = None  # (T, p), (e[k] - e[k-1])^2 / 2, clipped
    longest_runs: Array | None = None  # of one value in each recorded output
    fitted: bool = False  # whether the model comes from recordings too

    @classmethod
    def of(cls, white: WhiteFilter) -> Reference:
        """Clean the healthy record as a log is cleaned."""
        if white.healthy is None:
            assert white.reach is not None
            return cls(white, white.reach, None, None)
        path, reach = Path.complete(white, white.healthy), white.reach
        if reach is None:
            reach = np.full(white.outliers.shape[1], np.inf)
        scanner = Scanner(path, [], white.outliers)
        search = Search(scanner, Variances.of(path, None, [], True), reach)
        search.clean()
        pulses, rest = search.pulses, search.cleaned
        if white.reach is None:
            reach = np.zeros(len(reach))
            np.maximum.at(reach, pulses.directions, _BEYOND * np.abs(pulses.sizes))
        sums = np.append(0, (path.innovations**2 - path.seen).sum(axis=1).cumsum())
        squares = powers(rest, pulses, path, white.outliers)
        return cls(white, reach, rest, squares, sums, step_powers(path.innovations))

    def loudest(self, rows: int) -> float:
        """The most excess energy in so many rows of a recording; else zero."""
        if self.sums is None or not self.recorded:
            return 0.0
        rows = int(np.clip(rows, 1, len(self.sums) // 2))
        return float((self.sums[rows:] - self.sums[:-rows]).max())

    @property
    def recorded(self) -> bool:
        """Whether it rests on recordings, whose plant need not follow its model."""
        return self.white.reach is None

    @property
    def usual(self) -> Array:
        """The mean of each output's `powers`."""
        if self.powers is None:
            return np.ones(len(self.white.filter.moments.mean))
        return np.maximum(self.powers.mean(axis=0), 1e-3)
