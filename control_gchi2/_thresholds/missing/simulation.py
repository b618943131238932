"""Healthy residuals under the noise model, for holes that repeat without end."""

from __future__ import annotations

from collections.abc import Iterator

import numpy as np

from ..._core import recursions
from ..._core.base import Array
from ..._filtering.filter import Filter
from ..._filtering.innovations import Innovations, MissingData
from ..._filtering.methods import at, row_by_row, rows_of, through_holes
from ..._probability.tails.method import OutOfReach

_BLOCK = 2**15  # rows at a time
_MOST_FLOATS = 2**22  # in one matrix for each step of a period
# Rows over which the gains may settle, and the floats of their matrices in all.
_SETTLING, _SETTLING_FLOATS = 2048, 2**22


class RepeatedHoles:
    """Simulates the estimation error, which stays small even if the state grows."""

    def __init__(self, filter: Filter, seen: Array) -> None:
        model, self._mean, self._seen = filter.model, filter.moments.mean, seen
        if (floats := len(seen) * sum(model.gain.shape) ** 2) > _MOST_FLOATS:
            raise OutOfReach
        repeats = max(min(_SETTLING // len(seen), _SETTLING_FLOATS // floats), 2)
        self._table = _settled(filter, seen, repeats)
        K = self._table.gains
        self._process = model.innovation.standardised()
        (F, G, H, J), change = self._process.dynamics, model.predictor.L - K
        self._F, self._G = F + change @ H, G + change @ J
        # From the state at the start of a period to that before each step, and after.
        maps = [np.eye(len(F))]
        for step in self._F:
            maps.append(step @ maps[-1])
        self._maps = np.array(maps)

    def blocks(self, seed: int) -> Iterator[Innovations]:
        """One endless run, whose periods are simulated side by side and then joined."""
        rng, (period, p) = np.random.default_rng(seed), self._seen.shape
        (_, _, H, J), periods = self._process.dynamics, _BLOCK // period
        index = np.tile(np.arange(period), periods)
        whole = np.broadcast_to(self._maps[-1], (periods, *self._maps.shape[1:]))
        state = self._process.gaussian_states(1, rng)[0]
        while True:
            noise = self._process.draw(period * periods, rng)
            noise = noise.reshape(period, periods, -1)
            states = np.zeros((period + 1, periods, len(state)))
            states[1:] = noise @ self._G.swapaxes(1, 2)
            for k in range(1, period):
                states[k + 1] += states[k] @ self._F[k].T
            starts = recursions.states(whole, states[-1], state)
            states += starts[:-1] @ self._maps.swapaxes(1, 2)
            residuals, state = states[:-1] @ H.T + noise @ J.T, starts[-1]
            residuals += np.where(self._seen, self._mean, np.nan)[:, None]
            residuals = residuals.swapaxes(0, 1).reshape(-1, p)
            yield Innovations(slice(len(index)), residuals, self._table, index)


def _settled(filter: Filter, seen: Array, repeats: int) -> MissingData:
    """An entry for each of some steps, once they have come so many times."""
    (p, m), n = filter.model.plant.D.shape, len(filter.model.gain)
    signals = np.pad(np.where(seen, 0.0, np.nan), [(0, 0), (0, m)])
    state, earlier = at(np.zeros(n), p), np.tile(signals, (repeats - 1, 1))
    *_, (_, state) = through_holes(filter, state, rows_of(earlier, p), len(earlier))
    table = row_by_row(filter, state, rows_of(signals, p))[0].table
    assert table is not None
    if table.shrinks:
        raise OutOfReach
    return table
