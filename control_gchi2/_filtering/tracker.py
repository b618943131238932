"""Running a filter over a log, in bounded memory."""

from __future__ import annotations

from collections.abc import Iterator
from itertools import pairwise
from typing import Any

import numpy as np

from .._core.base import Array
from .._core.linalg import accumulate
from .._data.clock import SHORT_GAP, with_gaps
from .._data.read import Log, part_of
from .._models.observer.model import ResidualModel
from .filter import Filter, Uncertainty
from .innovations import Innovations
from .inputs import hold, hold_over_gap, nothing_held
from .methods import at, rows_of, steady, through_holes
from .start import at_rest, diffuse, read_start

# Values of a log at a time. Complete rows should stay in the cache, and rows with holes
# are filtered the faster the more there are.
_STEADY_FLOATS, _HOLED_FLOATS, _HOLED_ROWS = 2**17, 9 * 2**17, 2**17
_WRAPPED_ROWS = 2048  # which are filtered again for each turn that was guessed wrongly
_FIRST_SAMPLES = 4  # of each output, at which an unknown state is moved to meet it


class Tracker:
    """A filter's state along one log, whose rows may come in chunks of any size.

    Its attributes are replaced and never changed in place, so a shallow copy is a
    snapshot. Signals are measured from `offsets`: the outputs', and then the inputs'.
    """

    def __init__(self, filter: Filter, offsets: Array, initial_state: Any) -> None:
        self.filter, self.offsets, model = filter, offsets, filter.model
        start, (p, m) = read_start(model, initial_state), model.plant.D.shape
        self.pending = start if isinstance(start, str) else None  # until the first row
        self.state = at(
            np.zeros(len(model.gain)) if isinstance(start, str) else start, p
        )
        self.turned = 0 * self.state.x  # whole turns that the estimate is short of
        self._held, self._level, self._p = nothing_held(m), np.zeros(p), p
        self._block = max(_STEADY_FLOATS // (p + m) // 1024, 2) * 1024
        self._holed_block = int(np.clip(_HOLED_FLOATS // (p + m), 1, _HOLED_ROWS))
        if filter.periods.any():
            self._block = self._holed_block = _WRAPPED_ROWS

    def run(self, log: Log, skipped: Array) -> Iterator[Innovations]:
        """Filter the next T rows, and yield their `Innovations` block by block.

        `skipped` is (T,): how many samples the time stamps show to be absent before
        each row. Gaps up to `SHORT_GAP` are filtered as rows of NaN, and longer ones
        are crossed in one prediction step. Only the log's own rows are yielded.
        """
        edges = [0, *np.flatnonzero(skipped > SHORT_GAP).tolist(), len(skipped)]
        for start, end in pairwise(edges):
            if start < end and skipped[start] > SHORT_GAP:
                self._coast(int(skipped[start]))
            while start < end:
                for record in self._block_from(log, skipped, start, end):
                    start = record.rows.stop
                    if record.estimates is not None and self.turned.any():
                        record.estimates[:] += self.turned
                    yield self._with_levels(record, log)
                if self.filter.periods.any():
                    self._unwind()

    def held_inputs(self, inputs: Array) -> Array:
        """The next rows' inputs as it will take them, from their operating point."""
        u = np.where(np.isfinite(inputs), inputs, np.nan) - self.offsets[self._p :]
        return hold(self._held, u)[0]

    def _unwind(self) -> None:
        """Take whole turns off the state, lest it grow until it shows in the residual.

        An integrator's pole is often 1 only to ten digits.
        """
        filter, x = self.filter, self.state.x
        periods = np.where(filter.periods > 0, filter.periods, np.inf)
        turned = np.trunc(filter.model.predictor.C @ x / periods) @ filter.turns
        self.state = self.state._replace(x=x - turned)
        self.turned = self.turned + turned

    def _block_from(
        self, log: Log, skipped: Array, start: int, end: int
    ) -> Iterator[Innovations]:
        rows = slice(start, min(start + self._block, end))
        signals, p = self._signals(log, rows), self._p
        if self.pending is not None:
            self._start_at(signals[0])
        with np.errstate(invalid="ignore"):
            complete = np.isfinite(signals.sum()) and not skipped[rows].any()
        if complete and self.state.uncertainty is None:
            *_, self._held = hold(self._held, signals[:, p:])
            record, self.state = steady(self.filter, self.state, signals, start)
            yield record
            return
        # Short gaps become rows of NaN.
        gaps = skipped[start : min(start + self._holed_block, end)]
        gaps = gaps * (gaps <= SHORT_GAP)
        if not complete:
            length = np.searchsorted(np.cumsum(gaps + 1), self._holed_block) + 1
            rows = slice(start, start + min(int(length), len(gaps)))
        signals, places = with_gaps(self._signals(log, rows), gaps[: rows.stop - start])
        signals[np.isinf(signals)] = np.nan
        signals[:, p:], doubts, self._held = hold(self._held, signals[:, p:])
        steps = rows_of(signals, p, doubts)
        for record, state in through_holes(self.filter, self.state, steps, self._block):
            self.state = state
            first, stop = np.searchsorted(places, [record.rows.start, record.rows.stop])
            own = places[first:stop] - record.rows.start if gaps.any() else slice(None)
            if first < stop:
                yield record.take(own, slice(start + int(first), start + int(stop)))

    def _signals(self, log: Log, rows: slice) -> Array:
        """(T, p + m) outputs and inputs, less their offsets."""
        y, usual = log.outputs[rows], self.offsets[self._p :]
        u = np.tile(usual, (len(y), 1)) if log.inputs is None else log.inputs[rows]
        joined = np.concatenate([y, u], axis=1)
        return joined - self.offsets if self.offsets.any() else joined

    def _start_at(self, row: Array) -> None:
        filter, row = self.filter, np.where(np.isfinite(row), row, np.nan)
        self.state = self.state._replace(x=at_rest(filter.model, row))
        if len(self.state.x) and (self.pending == "estimate" or np.isnan(row).any()):
            x, E = diffuse(filter.model, filter.kalman.view, self.state.x)
            E, unknown = filter.kalman.forget(E)
            self.state = self.state._replace(
                x=x,
                uncertainty=Uncertainty(E, unknown, filter.covariance.start(E)),
                unsettled=filter.memory,
                awaited=np.full(self._p, _FIRST_SAMPLES),
            )
        self.pending = None

    def _coast(self, steps: int) -> None:
        """Cross a long gap in one step."""
        (A, B, _, _, L), filter, state = (
            self.filter.model.predictor,
            self.filter,
            self.state,
        )
        variance, self._held = hold_over_gap(self._held, steps)
        E, unknown, excess = state.uncertainty or filter.certain()
        E, unknown, crossed = filter.kalman.coast(E, unknown, steps, variance)
        excess = filter.covariance.coast(excess, crossed, variance)
        push = B @ self._held.value + L @ filter.moments.mean
        power, pushed, _ = accumulate(A, push, 0 * A, crossed)
        self.state = state._replace(
            x=power @ state.x + pushed,
            uncertainty=Uncertainty(E, unknown, excess),
            unsettled=filter.memory,
            absent=state.absent + steps,
        )

    def _with_levels(self, record: Innovations, log: Log) -> Innovations:
        """Add the (T, p) `level`, if some direction of the residual has no noise.

        level[k] = max(|y[k]|, f level[k-1]), with f from `level_fading`. It scales the
        round-off that `Whitener.outside` allows in such a direction.
        """
        if not self.filter.has_exact_outputs:
            return record
        sizes = np.abs(np.nan_to_num(log.outputs[record.rows], posinf=0, neginf=0))
        steps = np.arange(1, len(sizes) + 1)[:, None]
        age = np.log(level_fading(self.filter.model)) * steps
        logs = np.maximum(np.log(sizes + 1e-300) - age, np.log(self._level + 1e-300))
        levels = np.exp(np.maximum.accumulate(logs) + age)
        self._level = levels[-1].copy()
        return record._replace(level=levels)


def beside(
    record: Innovations, other: Tracker, log: Log, skipped: Array
) -> Innovations:
    """Another plant's residuals over the same rows, with the record's covariances."""
    records = other.run(part_of(log, record.rows), skipped[record.rows])
    return record._replace(residuals=np.vstack([each.residuals for each in records]))


def level_fading(model: ResidualModel) -> float:
    """A past size fades by this factor a step, half as fast as the observer forgets."""
    return float(max(model.slowest_pole, 0.25) ** 0.5)
