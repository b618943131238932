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
from typing import NamedTuple, TypeAlias

import numpy as np

from .._core.base import Array
from .._core.linalg import for_rows
from .filter import Filter, Uncertainty
from .innovations import Innovations, outages
from .passes import Pass, in_turn, incomplete
from .periodic import PeriodicFilter, period_of, repeating
from .scan import side_by_side
from .start import GUESSED, recentred
from .wrapping import TooManyTurns, on_nearest_turns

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
            done = side_by_side(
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
    done = in_turn(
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
