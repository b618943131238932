"""The guarded root finder behind every search for a threshold.

SciPy's solvers need a bracket in advance and a function that is exact. Here one end is
often unknown, and each value is costly and has an error that tells when to stop.
"""

from __future__ import annotations

import math
from collections.abc import Callable, Iterator
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from .._common.base import Array

LEAST_THRESHOLD = 1e-24  # a squared length that is only round-off
_MAX_STEPS = 200  # enough to bracket any threshold and bisect down to `ATOM_SLACK`
_RATE_ROUND_OFF = 1e-13  # a tail this close to the rate, relatively, meets it
_ATOM_CLEARANCE = 1e-9  # relative; more than the round-off of a running detector
# An atom of |w|^2 this close to x, relatively, lies on it and does not alarm.
ATOM_SLACK = 1e-11


@dataclass
class RootSearch:
    """The secant method or Newton's for a rising function f, guarded by bisection.

    The caller evaluates f and decides when to stop::

        for x in (search := RootSearch(start, steps=50)):
            if abs(value := f(x)) < tolerance:
                break
            search.step(value)

    Every value narrows the bracket ``low < root <= high``, and a step that would leave
    it is replaced by bisection, as in Dekker's method.
    """

    x: float  # the next point to try
    steps: int  # the most points to try
    low: float = 0.0
    high: float = math.inf
    # While `high` is infinite, x grows by the factor `growth` if there is no guess.
    # With one or without, it grows by at most `max_growth`, and by at most `max_step`.
    growth: float = 2.0
    max_growth: float = math.inf
    max_step: float = math.inf
    shrink: float = 2.0  # while `low` is zero, bisection divides `high` by this
    last: tuple[float, float] = (math.nan, math.nan)  # x, and f(x)

    @classmethod
    def between(cls, low: float, high: float, steps: int) -> RootSearch:
        """A search that starts in the middle of a known bracket."""
        return cls((low + high) / 2, steps, low, high)

    def __iter__(self) -> Iterator[float]:
        return (self.x for _ in range(self.steps))

    def secant(self, value: float) -> float:
        """Where the line through the last point and (x, value) meets zero, or NaN."""
        before, earlier = self.last
        if value == earlier:
            return math.nan
        return self.x - value * (self.x - before) / (value - earlier)

    def step(self, value: float) -> None:
        """Take f(x) = value, and move x by the secant method."""
        guess, self.last = self.secant(value), (self.x, value)
        self.narrow(is_below=value < 0, guess=guess)

    def narrow(self, *, is_below: bool, guess: float = math.nan) -> None:
        """Take x to lie below the root or not, and move it to `guess` if that is safe.

        Without a guess this is plain bisection.
        """
        x = self.x
        low, high = self.low, self.high = (x, self.high) if is_below else (self.low, x)
        if high == math.inf:
            guess = guess if guess > x else self.growth * x
            self.x = min(guess, self.max_growth * x, x + self.max_step)
        elif low < guess < high:
            self.x = guess
        else:
            self.x = (low + high) / 2 if low else high / self.shrink


def bisect_each(
    is_above: Callable[[Array], Array], low: Array, high: Array, steps: int
) -> tuple[Array, Array]:
    """Halve many brackets at once; `is_above` tells the points past their roots."""
    for _ in range(steps):
        above = is_above(middle := (low + high) / 2)
        low, high = np.where(above, low, middle), np.where(above, middle, high)
    return low, high


class OutOfReach(Exception):
    """A method cannot give a useful answer within its budget."""


class Tail(NamedTuple):
    """P(|w|^2 > x), its absolute error, and the density of |w|^2 at x."""

    value: float
    error: float
    density: float


def find_threshold(
    tail_at: Callable[[float], Tail], rate: float, start: float, rtol: float
) -> tuple[float, Tail]:
    """Solve tail(x) = rate to within `rtol`, by Newton's method on log tail(x).

    Where a point mass makes the tail jump over `rate`, x lies just above the jump.
    """
    search, last_step = RootSearch(start, _MAX_STEPS, shrink=4), math.inf
    for x in search:
        tail = tail_at(x)
        close = abs(tail.value - rate) <= rtol * min(rate, 1 - rate)
        if close and tail.density > 0:
            return x, tail
        is_below = tail.value > rate * (1 + _RATE_ROUND_OFF)
        low, high = (x, search.high) if is_below else (search.low, x)
        if high <= low * (1 + ATOM_SLACK) or high < LEAST_THRESHOLD:
            high *= 1 + _ATOM_CLEARANCE
            return high, tail_at(high)

        newton = math.nan
        if tail.value > 0 and tail.density > 0:
            newton = x + math.log(tail.value / rate) * tail.value / tail.density
        stalling = low and high < math.inf and abs(newton - x) > last_step / 2
        trusted = x / 16 < newton < 4 * x and not stalling
        search.narrow(is_below=is_below, guess=newton if trusted else math.nan)
        last_step = abs(search.x - x)
    raise OutOfReach


class Postponed(Exception):
    """Another method is likely to do better. Asked the same again, this one goes on."""
