"""A filter for one sample at a time, at the cost of one or two matrix products.

It goes on from where some trackers are, and leaves them there.
"""

from __future__ import annotations

from collections.abc import Callable, Sequence
from dataclasses import dataclass, field
from math import hypot
from typing import Any

import numpy as np
from scipy.linalg import block_diag

from .._core.base import Array
from .._core.linalg import symmetric
from .filter import Filter, Uncertainty
from .innovations import MissingData
from .kalman import BLIND
from .passes import Pass, gain_of, one_step
from .quantile_map import QuantileMap
from .tracker import Tracker
from .whitener import Incomplete, Whitened, Whitener

_MOST_FLOATS = 2**20  # in one matrix of each remembered `Correction`


@dataclass(eq=False)
class Correction:
    """All that a row in or after a hole needs, which does not depend on its values."""

    table: MissingData  # with one entry
    quantiles: QuantileMap
    # From the observer's r - mean to what the next estimate gains, and then to the
    # whitened values of `Incomplete`.
    matrix: Array
    rarity: Callable[[float], float]  # from their squared length to z
    after: _Node

    def whitened(self, whitener: Whitener, centred: Array, values: Array) -> Whitened:
        """The row as any statistic takes it."""
        table, view = self.table, self.matrix[-len(values) :] @ whitener.colouring
        centred = (
            centred * table.seen if table.kept is None else centred @ table.kept[0].T
        )
        first, z = np.zeros(1, int), np.array([[self.rarity(values.dot(values))]])
        rows = Incomplete(
            table,
            first,
            centred.reshape(1, -1),
            values[None],
            view[None],
            self.quantiles,
        )
        return Whitened((values @ view)[None, None], z, rows)


@dataclass(eq=False)
class _Node:
    """An uncertainty, and the rows that have followed it, by their seen and outage."""

    uncertainty: Uncertainty
    rows: dict[tuple[tuple[bool, ...], float], Correction] = field(default_factory=dict)


class LiveFilter:
    """Steps the observer of each plant, the nominal one first, by one `matrix`.

    That leads from (y, u, 1, the states) to parts that the slices name: the next
    `states`, each plant's whitened residual `w`, the nominal `innovations` less their
    mean, how far `off` the subspace with noise they are, in units of what is allowed,
    and the wrapping outputs' `turns`.

    Holes add a `Correction`. One that keeps coming, as under a slow or dead sensor,
    is computed only once.
    """

    def __init__(
        self, filters: Sequence[Filter], offsets: Array, quantiles: QuantileMap
    ) -> None:
        self._filter, self._quantiles = filters[0], quantiles
        whitener, plant = self._filter.whitener, self._filter.model.plant
        F, G, H, J = zip(
            *(each.model.innovation_filter for each in filters), strict=True
        )

        def rows(direct: Array, of_states: Sequence[Array]) -> Array:
            return np.column_stack([direct, -direct @ offsets, block_diag(*of_states)])

        innovations = rows(np.vstack(J), H).reshape(
            len(filters), len(plant.outputs), -1
        )
        centred = innovations.copy()
        centred[:, :, len(offsets)] -= whitener.moments.mean
        projection = self._filter.model.projection
        residuals = centred if projection is None else projection @ centred
        allowed = np.abs(whitener.null) @ whitener.slack(0.0)
        wrapping = np.flatnonzero(plant.periods)
        self._periods = [(int(i), plant.periods[i]) for i in wrapping]
        blocks = [
            rows(np.vstack(G), F),
            np.vstack(list(whitener.matrix @ residuals)),
            centred[0],
            whitener.null @ residuals[0] / allowed[:, None],
            np.vstack(
                list(innovations[:, wrapping] / np.array(plant.periods)[wrapping, None])
            ),
        ]
        edges = np.cumsum([0, *map(len, blocks)]).tolist()
        self._matrix = np.vstack(blocks)
        self._states, self.w, self.innovations, self._off, self._turns = map(
            slice, edges, edges[1:]
        )
        self._vector = np.ones(self._matrix.shape[1])
        self._signals = self._vector[: len(offsets)]
        self.x = self._vector[len(offsets) + 1 :]
        self.complete = (True,) * len(plant.outputs)
        self._nodes: dict[bytes, _Node] = {}
        self.plants = len(filters)
        self.takes_holes = self.plants == 1 and not self._filter.has_exact_outputs

    def resume(self, trackers: Sequence[Tracker]) -> bool:
        """Go on from these trackers, if it can take the next rows."""
        first, states = trackers[0].state, [each.state for each in trackers]
        declines = any(each.uncertainty for each in states) and not self.takes_holes
        if trackers[0].pending or first.awaited.any() or declines:
            return False
        self.x[:] = np.concatenate([each.x for each in states])
        self.unsettled, self._outage = first.unsettled, first.outage
        self._absent = first.absent.tolist()
        self._node = first.uncertainty and self._node_for(first.uncertainty)
        return True

    def observe(self, row: list[float], seen: tuple[bool, ...] | None) -> Any:
        """The matrix times a row, with zeros for its holes; None to decline."""
        self._signals[:] = row
        result = self._matrix.dot(self._vector)
        if self._periods and any(
            turns := list(map(round, result[self._turns].tolist()))
        ):
            if turns != turns[: len(self._periods)] * self.plants:
                return None
            for (i, period), turn in zip(self._periods, turns, strict=False):
                self._signals[i] -= turn * period
            result = self._matrix.dot(self._vector)
        if self._filter.has_exact_outputs and hypot(*result[self._off].tolist()) > 1:
            return None
        if seen is None and not self.unsettled:
            self.x[:] = result[self._states]
        return result

    def correct(self, result: Array, seen: tuple[bool, ...] | None) -> Any:
        """Finish such a row while `unsettled`, or if not all outputs are `seen`.

        It gives the `Correction`, r - mean and its whitened values; or None to decline.
        """
        there, node = seen or self.complete, self._node
        if node is None:
            node = self._node_for(self._filter.certain())
        ended = max(
            [steps * now for steps, now in zip(self._absent, there, strict=True)]
        )
        key = there, ended or -self._outage
        if (correction := node.rows.get(key)) is None:
            if (correction := self._correction(node.uncertainty, *key)) is None:
                return None
            node.rows[key] = correction
        absent = zip(self._absent, there, strict=True)
        self._absent = [0 if now else steps + 1 for steps, now in absent]
        self._outage = ended or self._outage
        disturbed = seen is not None or node.uncertainty.unknown is not None
        self.unsettled = self._filter.memory if disturbed else self.unsettled - 1
        self._node = correction.after if self.unsettled else None
        centred = result[self.innovations]
        both = correction.matrix.dot(centred)
        np.add(result[self._states], both[: len(self.x)], out=self.x)
        return correction, centred, both[len(self.x) :]

    def _correction(
        self, uncertainty: Uncertainty, there: tuple[bool, ...], outage: float
    ) -> Correction | None:
        (E, unknown, excess), filter = uncertainty, self._filter
        kalman, seen, nothing = filter.kalman, np.array(there), np.zeros(len(E))
        row = kalman.row(seen, unknown)
        step = one_step(row, E, nothing, 0.0 * seen, nothing, None)
        E, K = symmetric(step.carry[:-1]), gain_of(step, row)
        if kalman.may_grow and kalman.size(E) > BLIND:
            return None
        lean = filter.covariance.suffices and not filter.detailed
        S, gains = (step.S.diagonal()[None], None) if lean else (step.S[None], K[None])
        kept = None if row.kept is None else row.kept[None]
        done = Pass(nothing, None, S, gains, None, nothing, E, row.unknown, {}, kept)
        table, after = filter.missing_data(
            excess, done, seen[None], None, np.array([outage])
        )
        if filter.covariance.suffices:
            white = step.W * seen
        else:
            white = filter.whitener.of_entries(table)[0]
        return Correction(
            table,
            self._quantiles,
            np.concatenate([K - kalman.predictor.L, white]),
            _unjudged
            if not table.seen.any()
            else float
            if table.average
            else self._quantiles.of_entry(table),
            self._node_for(after),
        )

    def _node_for(self, uncertainty: Uncertainty) -> _Node:
        if len(self._nodes) * (len(self._matrix) ** 2 + 200) > _MOST_FLOATS:
            self._nodes = {}
        key = self._filter.fingerprint(uncertainty)
        return self._nodes.get(key) or self._nodes.setdefault(key, _Node(uncertainty))


def _unjudged(z: float) -> float:
    return np.nan
