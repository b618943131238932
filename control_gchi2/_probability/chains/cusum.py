"""Page's sum of z, as a Markov chain on a lattice."""

from __future__ import annotations

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from scipy.fft import irfft, next_fast_len, rfft
from scipy.linalg import solve_toeplitz

from ..._core.base import Array
from ..tails.method import OutOfReach
from .chain import LEAST_RATE, Chain, Goal, Result, extrapolated
from .law import Law

_MOST_CELLS = 2**14  # Levinson's recursion then takes about half a second
_NO_THRESHOLD = 1e-8  # in spreads of z; the sum then never stays above zero
# Cells x steps on the finest lattice, a few seconds; a new law costs several steps.
_ONSET_WORK, _STEPS_FOR_A_LAW = 2e7, 4
_MOST_STEPS = 10_000  # whose overhead alone takes as long
_MOST_TABLES = 2000  # modes x outputs x laws that need a table; as long again
_SETTLED = 1e-12  # relative change in a step, near the round-off of the transforms


class _Moves(NamedTuple):
    """One step on a lattice of n points."""

    jumps: Array  # the chances of moving by 1 - n to n - 1 points
    alarms: Array  # from each point, the chance of passing the last
    falls: Array  # and of dropping below the first


class CusumChain(Chain):
    """S = max(0, S + z - drift), from zero and back to zero after an alarm."""

    name = "Markov chain"

    def __init__(self, law: Law, drift: float) -> None:
        self._law, self._drift, self.typical = law, drift, law.mean

    def rate(self, threshold: float, goal: Goal) -> Result:
        """See `Chain.rate`."""
        if threshold < _NO_THRESHOLD * self._law.spread:
            radius = np.sqrt([self._drift + threshold])
            return Result(self._law.tail(radius).item(), 100 * _NO_THRESHOLD)

        def solve(n: int, step: float) -> float:
            moves = self._moves(self._law, n, step)
            return float(_stationary(moves) @ moves.alarms)

        return extrapolated(solve, threshold, self._law.spread, _MOST_CELLS, goal)

    def run_length(self, threshold: float, goal: Goal) -> Result:
        """One over the rate, since each alarm starts a new run."""
        target = None if goal.target is None else 1 / goal.target
        return self.rate(threshold, goal._replace(target=target)).inverse()

    def after_onset(self, threshold: float, laws: Sequence[Law], goal: Goal) -> Result:
        """Carry the stationary distribution forward."""
        distinct = set(laws)
        tables = sum(law.mixture.means.size for law in distinct if law.is_tabulated)
        spread = min(law.spread for law in (self._law, *distinct))
        too_long = len(laws) > _MOST_STEPS or tables > _MOST_TABLES
        if too_long or threshold < _NO_THRESHOLD * spread:
            raise OutOfReach
        most = _ONSET_WORK / (len(laws) + _STEPS_FOR_A_LAW * len(distinct))
        return extrapolated(
            lambda n, step: self._carried(laws, n, step),
            threshold,
            spread,
            min(most, _MOST_CELLS),
            goal,
        )

    def _moves(self, law: Law, n: int, step: float) -> _Moves:
        reaching = law.cell_tails(self._drift + step * np.arange(-n, n + 1))
        jumps = np.maximum(-np.diff(reaching), 0)
        return _Moves(jumps, reaching[n:][::-1], np.maximum(1 - reaching[:n][::-1], 0))

    def _carried(self, laws: Sequence[Law], n: int, step: float) -> Array:
        current, moves = self._law, self._moves(self._law, n, step)
        shares, rates = _stationary(moves), np.empty(len(laws))
        # A transform's round-off would swamp the rare high sums. Under this tilt they
        # are as large as the others, and each sum takes the more accurate result.
        slope = np.log(max(shares[0] / max(shares[-1], LEAST_RATE), 1)) / n
        tilts = np.exp(np.outer([0, slope], np.arange(1 - n, n)))
        rising, size = tilts[:, n - 1 :], next_fast_len(2 * n, real=True)
        kernel = rfft(tilts * moves.jumps, size)
        changes = [k for k in range(1, len(laws)) if laws[k] is not laws[k - 1]]
        for k, law in enumerate(laws):
            if law is not current:
                current, moves = law, self._moves(law, n, step)
                kernel = rfft(tilts * moves.jumps, size)
            rates[k] = shares @ moves.alarms
            product = rfft(rising * shares, size) * kernel
            both = irfft(product, size)[:, n - 1 : 2 * n - 1] / rising
            noise = np.abs(product[:, :1]) / rising
            new = np.maximum(np.where(noise[0] < noise[1], *both), 0)
            new[0] += rates[k] + shares @ moves.falls
            held = not changes or k >= changes[-1]
            if held and (np.abs(new - shares) <= _SETTLED * shares).all():
                rates[k:] = rates[k]
                break
            shares = new
        return rates


def _stationary(moves: _Moves) -> Array:
    """The long-run distribution of the sum, from its visits between two restarts.

    A restart comes soon, however rare alarms are, so this is well conditioned (Page).
    Levinson's recursion adds terms of one sign here, which keeps tiny shares exact.
    """
    n = len(moves.alarms)
    start = np.eye(1, n)[0]
    column, row = start - moves.jumps[n - 1 :], start - moves.jumps[n - 1 :: -1]
    visits = solve_toeplitz((column, row), start, check_finite=False)
    return visits / visits.sum()
