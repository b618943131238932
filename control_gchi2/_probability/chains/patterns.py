"""So many large samples out of the last few, as a chain on their pattern."""

from __future__ import annotations

import math
from functools import cached_property
from itertools import combinations_with_replacement

import numpy as np
from scipy import sparse
from scipy.special import betainc

from ..._core.base import Array
from ..tails.method import OutOfReach
from ..tails.quadratic import PRECISE
from .chain import Chain, Goal, Result
from .law import Law
from .renewal import mean_steps

_MOST_STATES = 20_000  # whose sparse factors take some tenths of a second
_MOST_ENTRIES = 2e7  # states x window, to list them and to fill the window as quickly
_SOLVE_RTOL = 1e-8  # the round-off that `mean_steps` allows


class PatternChain(Chain):
    """An alarm whenever z is above the threshold in `count` of `window` samples.

    A run starts with samples of the law `before` in its window.
    """

    name = "pattern chain"

    def __init__(self, law: Law, before: Law | None, count: int, window: int) -> None:
        self._law, self._before, self.typical = law, before, law.mean
        self._count, self._window = count, window

    def rate(self, threshold: float, goal: Goal) -> Result:
        """A binomial tail."""
        large, spare = _large(self._law, threshold), self._window - self._count
        rate = betainc(self._count, spare + 1, large)
        return Result(float(rate), self._count * PRECISE.rtol)

    def run_length(self, threshold: float, goal: Goal) -> Result:
        """See `Chain.run_length`."""
        if self._before is None:
            raise OutOfReach
        moves, stops = self._moves(_large(self._before, threshold))
        # A window that already holds enough large samples alarms at once.
        shares, at_once, forward = np.eye(1, len(stops))[0], 0.0, moves.T
        for _ in range(self._window - 1):
            shares, at_once = forward @ shares, at_once + shares @ stops
        steps = mean_steps(*self._moves(_large(self._law, threshold)), home=0)
        rtol = self._count * PRECISE.rtol + _SOLVE_RTOL
        return Result(float(at_once + shares @ steps), rtol)

    def _moves(self, large: float) -> tuple[sparse.csr_array, Array]:
        on_small, on_large, full = self._steps
        return (1 - large) * on_small + large * on_large, large * full

    @cached_property
    def _steps(self) -> tuple[sparse.csr_array, sparse.csr_array, Array]:
        """Where a small and a large sample lead, and the states one short of an alarm.

        A state lists, for each large sample that may still count, how many small
        ones have come since.
        """
        count, spare = self._count, self._window - self._count
        size = math.comb(self._window, count - 1)
        if size > _MOST_STATES or size * self._window > _MOST_ENTRIES:
            raise OutOfReach
        states = [
            state
            for length in range(count)
            for state in combinations_with_replacement(range(spare + 1), length)
        ]
        index = {state: i for i, state in enumerate(states)}
        small = [index[tuple(k + 1 for k in state if k < spare)] for state in states]
        large = [index.get((0, *state), 0) for state in states]
        full = np.array([len(state) == count - 1 for state in states], float)
        rows, shape = np.arange(size), (size, size)
        return (
            sparse.csr_array((np.ones(size), (rows, small)), shape),
            sparse.csr_array((1 - full, (rows, large)), shape),
            full,
        )


def _large(law: Law, threshold: float) -> float:
    """The chance that one sample's z is above the threshold."""
    return min(law.tail(np.sqrt([threshold])).item(), 1.0) if threshold else 1.0
