"""The linear map from signals that strike a plant to one log's whitened innovations.

Its transpose, run backwards in time, correlates the innovations with a fault's
signature for every onset at once. Both are exact in and after holes.
"""

from __future__ import annotations

import math
from collections.abc import Callable, Iterator, Sequence
from typing import Any, NamedTuple

import numpy as np

from .._core import recursions
from .._core.base import Array
from .._core.dynamics import Dynamics
from .._core.linalg import for_rows
from .._core.linear_filter import LinearFilter
from .._data.clock import with_gaps
from .._data.read import Log
from .._filtering.innovations import MissingData
from .._filtering.tracker import Tracker
from .white_filter import WhiteFilter

_FIRST_ROWS, _MOST_ROWS = 128, 2**14  # of a segment; the most stay in the cache
_MOST_FLOATS = 2**20  # in the matrices of a segment with holes
_LONGEST_GAP = 2000  # absent samples through which a fault's effect is followed
_GUESSED = 0.02  # of its usual weight, below which an innovation says nothing
_FADED = 1e-14


class Segment(NamedTuple):
    """Some rows, and unless they are steady, the gains and whitenings of each."""

    rows: slice
    table: MissingData | None = None
    white: Array | None = None
    entries: Array | None = None  # each row's place in those two


class Path:
    """Over one log, whose gaps it fills with missing rows.

    A signal has a row for each output, and then one for each of the model's states.
    `seen` tells which innovations should have unit variance.
    """

    def __init__(
        self,
        model: WhiteFilter,
        segments: list[Segment],
        innovations: Array,
        seen: Array,
    ) -> None:
        self.segments, self.innovations, self.seen = segments, innovations, seen
        self._model, self._white = model.model, _steady_whitening(model)
        fading = math.log(_FADED) / math.log(max(self._model.slowest_pole, 0.01))
        self.memory = math.ceil(fading) + 4 * len(self._model.gain)

    @classmethod
    def of_log(
        cls,
        model: WhiteFilter,
        log: Log,
        skipped: Array,
        offsets: Array,
        initial_state: Any,
    ) -> tuple[Path, Array]:
        """Run the observer. Also gives the place of each of the log's rows."""
        filled = np.where(skipped > 2 * _LONGEST_GAP, _LONGEST_GAP, skipped)
        outputs, places = with_gaps(log.outputs, filled)
        log = Log(
            outputs, None if log.inputs is None else with_gaps(log.inputs, filled)[0]
        )
        coasted = np.zeros(len(log.outputs), int)
        coasted[places - filled] = skipped - filled
        tracker, whitener = (
            Tracker(model.filter, offsets, initial_state),
            model.filter.whitener,
        )
        innovations, segments = np.empty(log.outputs.shape), list[Segment]()
        seen, steady = np.ones(log.outputs.shape, bool), _steady_whitening(model)
        if log.inputs is not None:  # whose doubt is overstated on purpose
            seen &= np.isfinite(log.inputs).all(axis=1, keepdims=True)
        for rows, residuals, table, index, *_ in tracker.run(log, coasted):
            centred = residuals - whitener.moments.mean
            if table is None or index is None:
                innovations[rows] = centred @ steady.T
                seen[rows] &= steady.any(axis=1)
                if segments and segments[-1].table is None:
                    rows = slice(segments.pop().rows.start, rows.stop)
                segments.append(Segment(rows))
            else:
                white = whitener.of_entries(table)
                sure = np.einsum("uaa->ua", white) > _GUESSED * steady.diagonal()
                if table.kept is not None:
                    white = _packed(white, whitener.moments.cov + table.extra)
                    white = _like(white, steady)
                    sure = np.linalg.norm(white @ whitener.colouring, axis=2) > _GUESSED
                innovations[rows] = for_rows(white, index, np.nan_to_num(centred))
                seen[rows] &= sure.take(index, axis=0)
                segments.append(Segment(rows, table, white, index))
        size = len(model.outliers)
        cut = [part for segment in segments for part in _cut(segment, size)]
        return cls(model, cut, innovations, seen), places

    @classmethod
    def steady(cls, model: WhiteFilter, residuals: Array) -> Path:
        """Over complete rows with these centred residuals."""
        segments = list(_cut(Segment(slice(0, len(residuals))), 1))
        white = _steady_whitening(model)
        seen = np.broadcast_to(white.any(axis=1), residuals.shape)
        return cls(model, segments, residuals @ white.T, seen)

    def __len__(self) -> int:
        return len(self.innovations)

    def system(self, segment: Segment, directions: Array) -> Dynamics:
        """From multiples of the directions, with a matrix for each row if they vary."""
        A, _, C, _, K = self._model.predictor
        F = self._model.dynamics.F
        white = self._white
        y, x = np.split(directions, [len(C)])
        _, table, whites, entries = segment
        if table is None or table.gains is None or whites is None or entries is None:
            return Dynamics(F, x - K @ y, white @ C, white @ y)
        F, G = A - table.gains @ C, x - table.gains @ y
        for row, shrink in table.shrinks.items():
            F[row], G[row] = shrink @ F[row], shrink @ G[row]
        return Dynamics(
            *(M.take(entries, axis=0) for M in (F, G, whites @ C, whites @ y))
        )

    def forward(
        self, directions: Array, signal: Callable[[slice], Array], start: int = 0
    ) -> Array:
        """What a signal adds to the innovations, if it is zero before `start`.

        It gives the multiples of the directions at any rows.
        """
        steady = LinearFilter(self.system(Segment(slice(0)), directions))
        added = np.zeros(self.innovations.shape)
        state = np.zeros((1, len(self._model.gain)))
        for segment in self.segments:
            if (rows := segment.rows).stop > start:
                system = (
                    steady
                    if segment.table is None
                    else self.system(segment, directions)
                )
                outputs, state = _run(system, signal(rows)[None], state)
                added[rows] = outputs[0]
        return added

    def free_responses(self) -> list[Array]:
        """What an error in each of the first states adds."""
        size = len(self._model.gain)
        state, responses = np.eye(size), np.zeros((size, *self.innovations.shape))
        for segment in self.segments:
            system = self.system(segment, np.zeros((size + responses.shape[2], 1)))
            own = LinearFilter(system) if segment.table is None else system
            nothing = np.zeros((*responses[:, segment.rows].shape[:2], 1))
            responses[:, segment.rows], state = _run(own, nothing, state)
        return list(responses)

    def backward(
        self, directions: Array, runs: Sequence[Array]
    ) -> Iterator[tuple[slice, Array]]:
        """Each run's inner product with what a pulse at each row adds, as (runs, T, d).

        It goes from the last segment to the first, and each has its last row first.
        """
        F, G, H, J = self.system(Segment(slice(0)), directions)
        steady = LinearFilter(Dynamics(F.T, H.T, G.T, J.T))
        state = np.zeros((len(runs), len(F)))
        for segment in reversed(self.segments):
            system: LinearFilter | Dynamics = steady
            if segment.table is not None:
                F, G, H, J = (
                    M[::-1].swapaxes(1, 2) for M in self.system(segment, directions)
                )
                system = Dynamics(F, H, G, J)
            values = np.array([run[segment.rows][::-1] for run in runs])
            products, state = _run(system, values, state)
            yield segment.rows, products


def _steady_whitening(model: WhiteFilter) -> Array:
    """From a complete row's innovation, with a zero row for each lost direction."""
    moments, projection = model.filter.moments, model.model.projection
    white = model.filter.whitener.triangular
    if projection is None:
        return white
    return _packed((white @ projection)[None], moments.cov)[0]


def _packed(white: Array, cov: Array) -> Array:
    """Whitenings that lack directions, turned so that each row has variance 1 or 0."""
    left, p = white @ cov @ white.swapaxes(1, 2), white.shape[1]
    turn = np.zeros(left.shape)
    for i in range(p):
        # What is left is a projection, so some diagonal entry is at least 1 / p.
        pivot = left[:, i, i, None]
        turn[:, i] = left[:, i] / np.sqrt(np.where(pivot > 0.5 / p, pivot, np.inf))
        left = left - turn[:, i, :, None] * turn[:, i, None, :]
    return np.asarray(turn @ white)


def _like(white: Array, steady: Array) -> Array:
    """With a row where the steady whitening has none moved to a place that is free."""
    own, usual = np.any(white != 0, axis=2), np.any(steady != 0, axis=1)
    moved = white.copy()
    for entry, row in zip(*np.nonzero(own & ~usual), strict=True):
        if len(free := np.flatnonzero(usual & ~moved[entry].any(axis=1))):
            moved[entry, [free[0], row]] = moved[entry, [row, free[0]]]
    return moved


def _run(
    system: LinearFilter | Dynamics, signals: Array, state: Array
) -> tuple[Array, Array]:
    if isinstance(system, LinearFilter):
        return system(signals, state)
    F, G, H, J = system
    columns = signals.transpose(1, 2, 0)
    states = recursions.states(F, G @ columns, state.T)
    return (H @ states[:-1] + J @ columns).transpose(2, 0, 1), states[-1].T


def _cut(segment: Segment, size: int) -> Iterator[Segment]:
    """Steady rows are cut finely at their end, before a backward pass settles."""
    (start, stop), edges = (segment.rows.start, segment.rows.stop), [segment.rows.stop]
    most = max(min(_MOST_ROWS, _MOST_FLOATS // size**2), 1)
    while edges[-1] > start:
        steady = np.clip(stop - edges[-1], _FIRST_ROWS, _MOST_ROWS)
        edges.append(max(edges[-1] - int(most if segment.table else steady), start))
    for first, end in zip(edges[:0:-1], edges[-2::-1], strict=True):
        own = segment.entries
        yield segment._replace(
            rows=slice(first, end),
            entries=None if own is None else own[first - start : end - start],
        )
