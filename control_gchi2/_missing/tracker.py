"""Four ways to filter some rows, and the choice of the quickest that can take them.

All give the same `Innovations`, and the `State` after them:

    steady        complete rows, with all holes forgotten: the observer itself
    _periodic     holes that repeat: the same gains in every period
    _scanned      any holes: many stretches side by side
    row_by_row    anything, unknown starts and directions included
"""

from __future__ import annotations

from collections.abc import Iterator
from functools import partial
from itertools import pairwise
from typing import Any, NamedTuple, TypeAlias

import numpy as np

from .._common.base import Array
from .._core.observer import ResidualModel
from .._logs.clock import SHORT_GAP, with_gaps
from .._logs.read import Log, part_of
from .._numerics.linalg import accumulate, for_rows
from .filter import Filter, Uncertainty
from .innovations import Innovations, outages
from .kalman import (
    Pass,
    PeriodicFilter,
    incomplete,
    parallel_kalman,
    period_of,
    repeating,
    sequential_kalman,
)
from .start import (
    GUESSED,
    TooManyTurns,
    at_rest,
    diffuse,
    hold,
    hold_over_gap,
    nothing_held,
    on_nearest_turns,
    read_start,
    recentred,
)

_SCANNABLE = 1e8  # `Kalman.size` up to which joining stretches loses no digits of note
_MATRIX_FLOATS = 2**20  # in one matrix for each row, where those are kept
_FEW_ROWS = 32  # up to which stepping side by side gains nothing
_WORTH_STEADY, _WORTH_LIFTING = 4096, 256  # rows that repay a change of method
_GUESSES = 4  # of the turns, after which a scan is given up


class State(NamedTuple):
    """Of a filter, between two rows."""

    x: Array  # the estimate for the next row
    uncertainty: Uncertainty | None  # None in steady state
    unsettled: int  # complete rows still needed to return to steady state
    absent: Array  # (p,), for how many steps each output has now been missing
    outage: float  # the length in steps of the latest outage that has ended
    awaited: Array  # (p,), samples that may still move an unknown start


class Rows(NamedTuple):
    """Consecutive steps of a log, from its row `start`."""

    signals: Array  # (T, p + m), with NaN for missing outputs and held inputs filled in
    seen: Array  # (T, p)
    doubts: Array | None  # (T, m), the variances of held inputs' errors
    start: int


Done: TypeAlias = tuple[Innovations, State]


def at(x: Array, outputs: int) -> State:
    """The steady state with this estimate."""
    return State(x, None, 0, np.zeros(outputs), 0.0, np.zeros(outputs, int))


def rows_of(signals: Array, outputs: int, doubts: Array | None = None) -> Rows:
    """These signals, from row zero."""
    return Rows(
        signals, np.ascontiguousarray(~np.isnan(signals[:, :outputs])), doubts, 0
    )


def _part(rows: Rows, start: int, stop: int | None = None) -> Rows:
    own = slice(start, stop)
    doubts = None if rows.doubts is None else rows.doubts[own]
    return Rows(rows.signals[own], rows.seen[own], doubts, rows.start + start)


def through_holes(
    filter: Filter, state: State, rows: Rows, block: int
) -> Iterator[Done]:
    """Filter any rows. A steady or periodic record holds at most a `block`."""
    holes, start, length = np.flatnonzero(incomplete(*rows[1:3])), 0, len(rows.seen)
    # Rows to try in one pass. It starts low where a periodic filter may soon take over.
    reach = 2 * _FEW_ROWS if period_of(rows.seen[length // 2 :]) else length
    while start < length:
        holes = holes[np.searchsorted(holes, start) :]
        clear = int(holes[0]) if len(holes) else length
        if state.uncertainty is None and clear > start:
            end = min(clear, start + block)
            record, state = steady(filter, state, rows.signals[start:end], start)
            yield record, state
            start = end
            continue
        for lifted, done in enumerate(
            _periodic(filter, state, _part(rows, start), block)
        ):
            yield done
            start, state = done[0].rows.stop, done[1]
            reach = _FEW_ROWS if lifted else reach  # a pattern may return after a flaw
        if start < length:
            end = _settled(filter, state, holes, start, min(start + reach, length))
            record, state = _time_varying(filter, state, _part(rows, start, end))
            yield record, state
            if start and record.rows.stop < end:  # so that little is tried in vain
                reach = len(record.residuals)
            start, reach = record.rows.stop, min(4 * reach, length)


def _settled(filter: Filter, state: State, holes: Array, start: int, end: int) -> int:
    """The first row, up to `end`, from which the steady gain serves for long."""
    holes = holes[slice(*np.searchsorted(holes, [start, end]))]
    settled = np.append(start + state.unsettled, holes + 1 + filter.memory)
    first = np.argmax(np.append(holes, np.inf) - settled > _WORTH_STEADY)
    return min(max(int(settled[first]), start + 1), end)


def steady(filter: Filter, state: State, signals: Array, start: int) -> Done:
    """The observer itself: r = y - C x - D u, and x <- A x + B u + L r."""
    observe, projection = partial(filter.observe, x=state.x), filter.model.projection
    residuals, x = on_nearest_turns(observe, signals, filter.periods)
    record = Innovations(
        slice(start, start + len(signals)),
        residuals if projection is None else residuals @ projection.T,
        estimates=filter.observed_states(signals, state.x),
    )
    return record, state._replace(x=x)


def _periodic(filter: Filter, before: State, rows: Rows, block: int) -> Iterator[Done]:
    """If the holes repeat: one period, and then all if that left the gains the same."""
    if (
        not before.uncertainty
        or filter.estimates
        or not (period := period_of(rows.seen))
    ):
        return
    length = repeating(rows.seen, period, rows.doubts)
    if length < max(_WORTH_LIFTING, 3 * period):
        return
    first, state = row_by_row(filter, before, _part(rows, 0, period))
    yield first, state
    table, old, new = first.table, before.uncertainty, state.uncertainty
    if table is None or table.gains is None or table.shrinks or new is None:
        return
    if (
        filter.fingerprint(old) != filter.fingerprint(new)
        or before.outage != state.outage
    ):
        return
    lifted = PeriodicFilter(filter.model.predictor, filter.moments.mean, table.gains)
    size, dead = max(block // period, 1) * period, ~rows.seen[:period].any(axis=0)
    for row in range(period, length, size):
        signals, _, _, start = _part(rows, row, min(row + size, length))
        residuals, x = on_nearest_turns(
            partial(lifted, x=state.x), signals, filter.periods
        )
        state = state._replace(x=x, absent=state.absent + len(signals) * dead)
        entries = np.tile(np.arange(period), len(signals) // period)
        place = slice(start, start + len(signals))
        yield _projected(filter, Innovations(place, residuals, table, entries)), state


def _time_varying(filter: Filter, state: State, rows: Rows) -> Done:
    """The Kalman filter over these rows, or as many as one pass can take."""
    (E, unknown, _), (length, p) = (
        state.uncertainty or filter.certain(),
        rows.seen.shape,
    )
    if detailed := filter.detailed or not filter.covariance.suffices:
        length = min(length, _MATRIX_FLOATS // (len(E) + 2 * p) ** 2 + 1)
    few = _part(rows, 0, min(length, 2 * _FEW_ROWS))
    if unknown or filter.kalman.size(E) > (
        GUESSED if state.awaited.any() else _SCANNABLE
    ):
        length = 0
    elif filter.model.projection is not None:  # then a hole makes directions unknown
        length = int(np.append(rows.seen[:length].all(axis=1), False).argmin())
    while length > _FEW_ROWS:
        rows = _part(rows, 0, length)
        done, length = _scanned(filter, state.x, E, rows, detailed)
        if done is not None:
            return _recorded(
                filter, state._replace(awaited=0 * state.awaited), rows, done
            )
    return row_by_row(filter, state, few)


def _scanned(
    filter: Filter, x: Array, E: Array, rows: Rows, detailed: bool
) -> tuple[Pass | None, int]:
    """The pass; or None, and how many of the rows are worth another try."""
    kalman, (length, p) = filter.kalman, rows.seen.shape

    def run(signals: Array) -> Pass:
        signals = np.where(np.isnan(signals), 0, signals)
        y, after = filter.observe(signals, x)
        y -= filter.moments.mean
        with np.errstate(all="ignore"):
            done = parallel_kalman(
                kalman, E, y, *rows[1:3], detailed=detailed, estimates=filter.estimates
            )
        if done.estimates is not None:
            done.estimates[:] += filter.observed_states(signals, x)
        return done._replace(x=done.x + after)

    try:
        done = on_nearest_turns(run, rows.signals, filter.periods, _GUESSES)
    except TooManyTurns:
        return None, length // 8
    variances = np.einsum("taa->ta", done.S) if detailed else done.S
    if len(lost := np.flatnonzero(~(variances < _SCANNABLE * kalman.units**2))):
        return None, int(lost[0]) // p
    return (
        (done, length)
        if kalman.size(done.E) < 100 * _SCANNABLE
        else (None, length // 2)
    )


def row_by_row(filter: Filter, state: State, rows: Rows) -> Done:
    """The Kalman filter as the textbook has it. Its table has every matrix."""
    kalman, awaited, mean = filter.kalman, state.awaited, filter.moments.mean
    (_, B, _, D, L), (y, u) = kalman.predictor, np.hsplit(rows.signals, [len(mean)])

    def meet(x: Array, E: Array, y: Array) -> Array:
        """Move an estimate that is still a guess to each output's first samples."""
        nonlocal awaited
        awaited = awaited * (kalman.size(E) > GUESSED)
        due = ~np.isnan(y) & (awaited > 0)
        awaited = awaited - due
        return recentred(kalman, filter.periods, x, E, y) if due.any() else x

    E, unknown, _ = state.uncertainty or filter.certain()
    done = sequential_kalman(
        kalman,
        (state.x, E, unknown),
        y - u @ D.T - mean,
        u @ B.T + L @ mean,
        rows.doubts,
        filter.periods,
        meet if awaited.any() else None,
    )
    return _recorded(filter, state._replace(awaited=awaited), rows, done)


def _recorded(filter: Filter, state: State, rows: Rows, done: Pass) -> Done:
    """The record of a pass, and the state at its end."""
    (_, seen, doubts, start), length = rows, len(rows.seen)
    outage, absent = outages(seen, state.absent, state.outage)
    excess = (state.uncertainty or filter.certain()).excess
    table, after = filter.missing_data(excess, done, seen, doubts, outage)
    holes = np.flatnonzero(incomplete(seen, doubts))
    last = max(int(holes.max(initial=-1)) + 1, done.settled)
    unsettled = max((last + filter.memory if last else state.unsettled) - length, 0)
    record = Innovations(
        slice(start, start + length),
        np.where(seen, done.errors + filter.moments.mean, np.nan),
        table,
        np.arange(length),
        done.z,
        estimates=done.estimates if filter.estimates else None,
    )
    latest, uncertainty = abs(float(outage[-1])), after if unsettled else None
    state = State(done.x, uncertainty, unsettled, absent, latest, state.awaited)
    return _projected(filter, record), state


def _projected(filter: Filter, record: Innovations) -> Innovations:
    """Under a disturbance, with what that leaves of each innovation."""
    if record.table is None or record.table.kept is None or record.entries is None:
        return record
    mean = filter.moments.mean
    left = for_rows(record.table.kept, record.entries, record.centred(mean))
    return record._replace(residuals=mean + left + 0 * record.residuals)


# MERGED: Running a filter over a log, in bounded memory.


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
