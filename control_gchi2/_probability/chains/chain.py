"""What a deterministic solution offers, and how its grid is refined."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from typing import Any, ClassVar, NamedTuple

import numpy as np

from ..._core.base import Array
from ..tails.method import OutOfReach
from .law import Law

LEAST_RATE = 1e-150  # far above the tails that a `Law` drops
_USELESS = 3e-2  # the relative error that tuning by sampling aims for
_FAR = 8  # errors from a target, at which the side of it is beyond doubt
_LEVELS = 4  # give three extrapolations, and so two gaps between them
_LEAST_CELLS = 128  # on the finest of those, so that the coarsest has 16
_COARSEST = 4  # spreads in a step, which the quadrature of a cell still resolves
_LATTICE_RTOL = 1e-6  # covers the quadrature of the cells, which no gap shows


class Result(NamedTuple):
    """A number or an array of them, and the relative error."""

    value: Any
    rtol: Any

    def inverse(self) -> Result:
        """One over it."""
        if not np.all(self.value > LEAST_RATE):
            raise OutOfReach
        return Result(1 / self.value, self.rtol)


class Goal(NamedTuple):
    """The relative error to aim for, and the value that a search is after."""

    rtol: float
    target: float | None = None

    def met(self, result: Result, *, last: bool = False) -> bool:
        """Whether a result will do; the `last` one need only be of use."""
        rtol = max(self.rtol, _USELESS) if last else self.rtol
        if self.target is not None:
            rtol = max(rtol, abs(np.log(result.value / self.target)) / _FAR)
        return bool(np.all(result.rtol <= rtol))


class Chain:
    """A statistic on independent samples. What it cannot answer is `OutOfReach`."""

    name: ClassVar[str]
    lowest = 0.0  # of the statistic
    typical = 1.0  # a threshold's height above that, for a search to start from

    def rate(self, threshold: float, goal: Goal) -> Result:
        """The long-run share of samples that alarm."""
        raise OutOfReach

    def run_length(self, threshold: float, goal: Goal) -> Result:
        """The mean number of samples up to and including the first alarm."""
        raise OutOfReach

    def after_onset(self, threshold: float, laws: Sequence[Law], goal: Goal) -> Result:
        """The alarm probability at each step, when `laws` follow a long run."""
        raise OutOfReach


def extrapolated(
    solve: Callable[[int, float], Array | float],
    threshold: float,
    spread: float,
    most: float,
    goal: Goal,
) -> Result:
    """Richardson's limit of ``solve(n, step)``, whose error goes as step squared.

    The lattice has n points from zero, and the threshold lies midway to the next.
    It gets a step below `spread`, the narrowest feature, if `most` points allow.
    """
    n = _LEAST_CELLS
    while n * spread < threshold and 2 * n <= most:
        n *= 2
    if n > most or n * spread * _COARSEST < threshold:
        raise OutOfReach
    n >>= _LEVELS - 1
    logs, squares, limits = [], [], []
    while True:
        step = threshold / (n - 0.5)
        value = solve(n, step)
        if not np.all(value > LEAST_RATE):
            raise OutOfReach
        logs.append(np.log(value))
        squares.append(step**2)
        n *= 2
        if len(logs) > 1:
            correction = (logs[-1] - logs[-2]) / (squares[-2] / squares[-1] - 1)
            limits.append(logs[-1] + correction)
        if len(logs) < _LEVELS:
            continue
        # The density of z is infinite at zero for one output, which adds an erratic
        # term. So two limits can agree by chance, and the gap before counts too.
        older, newer = np.abs(np.diff(limits[-3:], axis=0))
        rtol = 2 * np.maximum(newer, older / 4) + abs(correction) / 10 + _LATTICE_RTOL
        if step > spread:  # all of the error may be erratic
            rtol = rtol + older + abs(correction)
        result = Result(np.minimum(np.exp(limits[-1]), 1), rtol)
        if goal.met(result, last=n > most):
            return result
        if n > most:
            raise OutOfReach
