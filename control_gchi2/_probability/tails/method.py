"""What every rate method offers, and the search for a threshold that they share."""

from __future__ import annotations

import math
from collections.abc import Callable
from typing import NamedTuple, Protocol

from .quadratic import ATOM_SLACK

LEAST_THRESHOLD = 1e-24  # a squared length that is only round-off
_MAX_STEPS = 200  # enough to bracket any threshold and bisect down to `ATOM_SLACK`
_RATE_ROUND_OFF = 1e-13  # a tail this close to the rate, relatively, meets it
_ATOM_CLEARANCE = 1e-9  # relative; more than the round-off of a running detector


class Tail(NamedTuple):
    """P(|w|^2 > x), its absolute error, and the density of |w|^2 at x."""

    value: float
    error: float
    density: float


class OutOfReach(Exception):
    """The method cannot give a useful answer within its budget."""


class Postponed(Exception):
    """Another method is likely to do better. Asked the same again, this one goes on."""


class Method(Protocol):
    """A way to the tail of |w|^2 for one series. It may keep work between calls."""

    name: str
    rtol: float

    def tail(self, x: float) -> Tail:
        """The tail at x > 0."""

    def threshold(self, rate: float) -> tuple[float, Tail]:
        """The least x whose tail is at most `rate`, and that tail."""


def find_threshold(
    tail_at: Callable[[float], Tail], rate: float, x: float, rtol: float
) -> tuple[float, Tail]:
    """Newton's method on the log of the tail, from x, guarded by bisection.

    Where the tail jumps over `rate`, the result lies just above the jump.
    """
    low, high, last_step = 0.0, math.inf, math.inf
    for _ in range(_MAX_STEPS):
        tail = tail_at(x)
        close = abs(tail.value - rate) <= rtol * min(rate, 1 - rate)
        if close and tail.density > 0:
            return x, tail
        if tail.value > rate * (1 + _RATE_ROUND_OFF):
            low = x
        else:
            high = x
        if high <= low * (1 + ATOM_SLACK) or high < LEAST_THRESHOLD:
            high *= 1 + _ATOM_CLEARANCE
            return high, tail_at(high)
        new = math.nan
        if tail.value > 0 and tail.density > 0:
            new = x + math.log(tail.value / rate) * tail.value / tail.density
        inside = max(low, x / 16) < new < min(high, 4 * x)
        stalling = low and high < math.inf and abs(new - x) > last_step / 2
        if not inside or stalling:
            new = 2 * x if high == math.inf else (low + high) / 2 if low else x / 4
        x, last_step = new, abs(new - x)
    raise OutOfReach
