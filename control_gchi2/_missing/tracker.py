"""A filter's run along one log, in bounded memory.

    r[k] = y[k] - C x[k] - D u[k],    x[k+1] = A x[k] + B u[k] + K[k] r[k]

`Tracker` cuts the log into blocks, and `through_holes` gives each to the quickest
method that can take it. All give the same `Innovations`, and the `State` after them:

    _steady       complete rows, with all holes forgotten: the observer, K = L
    _periodic     holes that repeat: the same gains in every period
    _parallel     any holes: many stretches side by side
    _stateless    many outputs and no states, as a gate has: by each pattern of holes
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
from .._numerics.linalg import accumulate, alike_rows, apply_by_row, inverse_roots
from .filter import Filter, Uncertainty
from .innovations import Innovations, MissingData, outages
from .kalman import (
    Pass,
    PeriodicFilter,
    incomplete,
    parallel_kalman,
    period_of,
    periodic_length,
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
    within_ranges,
)

_SCANNABLE = 1e8  # `Kalman.size` up to which joining stretches loses no digits of note
_MATRIX_FLOATS = 2**20  # in a pass's stack of matrices, one for each row
_FEW_ROWS = 32  # up to which stepping side by side gains nothing
_WORTH_STEADY, _WORTH_LIFTING = 4096, 256  # rows that repay a change of method
_MANY_OUTPUTS = 16  # beyond which a Kalman step costs more than a call of LAPACK
_GUESSES = 4  # of the whole turns, after which `_parallel` gives up
# The size of a block. Complete rows should stay in the cache, and rows with holes are
# filtered the faster the more there are.
_STEADY_FLOATS, _HOLED_FLOATS, _HOLED_ROWS = 2**17, 9 * 2**17, 2**17
_WRAPPED_ROWS = 2048  # in a block, which is filtered again for each misjudged turn
_FIRST_SAMPLES = 4  # of each output, at which an unknown state is moved to meet it


class State(NamedTuple):
    """A filter's state between two rows."""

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
    held_input_variance: Array | None  # (T, m); None if no held input may be off
    start: int

    @classmethod
    def of(cls, signals: Array, outputs: int, variance: Array | None = None) -> Rows:
        """These signals as the steps from row zero."""
        seen = np.ascontiguousarray(~np.isnan(signals[:, :outputs]))
        return cls(signals, seen, variance, 0)

    def part(self, start: int, stop: int | None = None) -> Rows:
        """The steps from `start` to `stop`, counted from the first of these."""
        (signals, seen, variance, first), steps = self, slice(start, stop)
        variance = None if variance is None else variance[steps]
        return Rows(signals[steps], seen[steps], variance, first + start)


Filtered: TypeAlias = tuple[Innovations, State]


def steady_state(x: Array, outputs: int) -> State:
    """The state with the estimate x, and no hole behind it."""
    return State(x, None, 0, np.zeros(outputs), 0.0, np.zeros(outputs, int))


class Tracker:
    """A filter's state along one log, whose rows may come in chunks of any size.

    Its attributes are replaced and never changed in place, so a shallow copy is a
    snapshot. Signals are measured from `offsets`: the outputs', and then the inputs'.
    """

    def __init__(self, filter: Filter, offsets: Array, initial_state: Any) -> None:
        self.filter, self.offsets, model = filter, offsets, filter.model
        start, (p, m) = read_start(model, initial_state), model.plant.D.shape
        self.pending = start if isinstance(start, str) else None  # awaits the first row
        x = np.zeros(len(model.gain)) if isinstance(start, str) else start
        self.state = steady_state(x, p)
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
        """The next rows' (T, m) inputs, less their offsets, with holes filled in."""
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
        """Filter one block of the log, from row `start` and at most up to `end`."""
        rows = slice(start, min(start + self._block, end))
        signals, p = self._signals(log, rows), self._p
        if self.pending is not None:
            self._start_at(signals[0])
        with np.errstate(invalid="ignore"):
            complete = np.isfinite(signals.sum()) and not skipped[rows].any()
        if complete and self.state.uncertainty is None:
            *_, self._held = hold(self._held, signals[:, p:])
            record, self.state = _steady(self.filter, self.state, signals, start)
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
        signals[:, p:], variance, self._held = hold(self._held, signals[:, p:])
        steps = Rows.of(signals, p, variance)
        for record, state in through_holes(self.filter, self.state, steps, self._block):
            self.state = state
            first, stop = np.searchsorted(places, [record.rows.start, record.rows.stop])
            real = places[first:stop] - record.rows.start if gaps.any() else slice(None)
            if first < stop:
                yield record.take(real, slice(start + int(first), start + int(stop)))

    def _signals(self, log: Log, rows: slice) -> Array:
        """(T, p + m) outputs and inputs, less their offsets."""
        y, usual = log.outputs[rows], self.offsets[self._p :]
        u = np.tile(usual, (len(y), 1)) if log.inputs is None else log.inputs[rows]
        joined = np.concatenate([y, u], axis=1)
        return joined - self.offsets if self.offsets.any() else joined

    def _start_at(self, row: Array) -> None:
        """Start at rest under the first row; diffusely if asked, or if it has holes."""
        filter, row = self.filter, np.where(np.isfinite(row), row, np.nan)
        self.state = self.state._replace(x=at_rest(filter.model, row))
        if len(self.state.x) and (self.pending == "estimate" or np.isnan(row).any()):
            x, E = diffuse(filter.model, filter.kalman.view, self.state.x)
            if filter.ranges is not None:
                E = within_ranges(
                    filter.model, x, E, filter.ranges, persists=filter.averages
                )
            E, unknown = filter.kalman.diffuse_start(E)
            self.state = self.state._replace(
                x=x,
                uncertainty=Uncertainty(E, unknown, filter.covariance.start(E)),
                unsettled=filter.memory,
                awaited=np.full(self._p, _FIRST_SAMPLES),
            )
        self.pending = None

    def _coast(self, steps: int) -> None:
        """Cross a long gap in one step."""
        filter, state = self.filter, self.state
        A, B, _, _, L = filter.model.predictor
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


def other_plant(
    record: Innovations, other: Tracker, log: Log, skipped: Array
) -> Innovations:
    """Another plant's residuals over the same rows, with the record's covariances."""
    records = other.run(part_of(log, record.rows), skipped[record.rows])
    return record._replace(residuals=np.vstack([each.residuals for each in records]))


def level_fading(model: ResidualModel) -> float:
    """A past size fades by this factor a step, half as fast as the observer forgets."""
    return float(max(model.slowest_pole, 0.25) ** 0.5)


# The methods, and the choice among them.


def through_holes(
    filter: Filter, state: State, rows: Rows, block: int
) -> Iterator[Filtered]:
    """Filter any rows. A steady or periodic record holds at most a `block`."""
    if _is_wide_and_stateless(filter, rows):
        yield from _stateless(filter, state, rows)
        return
    holes = np.flatnonzero(incomplete(rows.seen, rows.held_input_variance))
    start, length = 0, len(rows.seen)
    # Rows to try in one pass. It starts low where a periodic filter may soon take over.
    reach = 2 * _FEW_ROWS if period_of(rows.seen[length // 2 :]) else length
    while start < length:
        holes = holes[np.searchsorted(holes, start) :]
        clear = int(holes[0]) if len(holes) else length
        if state.uncertainty is None and clear > start:
            end = min(clear, start + block)
            record, state = _steady(filter, state, rows.signals[start:end], start)
            yield record, state
            start = end
            continue
        periodic = _periodic(filter, state, rows.part(start), block)
        for lifted, (record, state) in enumerate(periodic):
            yield record, state
            start = record.rows.stop
            reach = _FEW_ROWS if lifted else reach  # a pattern may return after a flaw
        if start < length:
            end = _steady_from(filter, state, holes, start, min(start + reach, length))
            record, state = _time_varying(filter, state, rows.part(start, end))
            yield record, state
            if start and record.rows.stop < end:  # so that little is tried in vain
                reach = len(record.residuals)
            start, reach = record.rows.stop, min(4 * reach, length)


def _is_wide_and_stateless(filter: Filter, rows: Rows) -> bool:
    """Whether each row's residual is just its many outputs, whatever came before."""
    model = filter.model
    return (
        rows.seen.shape[1] > _MANY_OUTPUTS
        and not (len(model.gain) or model.plant.D.any() or filter.periods.any())
        and not (len(filter.whitener.null) or filter.smoothing or filter.gives_states)
    )


def _stateless(filter: Filter, state: State, rows: Rows) -> Iterator[Filtered]:
    """Whiten the rows that have the same outputs together, by one Cholesky factor."""
    (length, p), (mean, cov, _) = rows.seen.shape, filter.moments
    size = _MATRIX_FLOATS // p**2 + 1 if filter.detailed else length
    for first in range(0, length, size):
        signals, seen, _, start = rows.part(first, first + size)
        residuals, groups = signals[:, :p], alike_rows(seen)
        entries, z = np.empty(len(seen), int), np.zeros(len(seen))
        for entry, alike in enumerate(groups):
            entries[alike], there = entry, np.flatnonzero(seen[alike[0]])
            if len(there) and not filter.detailed:
                centred = residuals[np.ix_(alike, there)] - mean[there]
                w = centred @ inverse_roots(cov[np.ix_(there, there)]).T
                z[alike] = np.einsum("ta,ta->t", w, w)
        patterns, n = seen[[alike[0] for alike in groups]], len(groups)
        extra = np.broadcast_to(0.0, (n, p, p))
        table = MissingData(patterns, np.zeros(n), np.zeros((n, p)), extra, None, {})
        place, known = slice(start, start + len(seen)), None if filter.detailed else z
        yield Innovations(place, residuals, table, entries, known), state


def _steady_from(
    filter: Filter, state: State, holes: Array, start: int, end: int
) -> int:
    """The first row, up to `end`, that begins a long run with the steady gain."""
    holes = holes[slice(*np.searchsorted(holes, [start, end]))]
    settled = np.append(start + state.unsettled, holes + 1 + filter.memory)
    first = np.argmax(np.append(holes, np.inf) - settled > _WORTH_STEADY)
    return min(max(int(settled[first]), start + 1), end)


def _steady(filter: Filter, state: State, signals: Array, start: int) -> Filtered:
    """Run the observer over complete rows, of which the first is the log's `start`."""
    observe = partial(filter.steady.innovations, x=state.x)
    residuals, x = on_nearest_turns(observe, signals, filter.periods)
    if filter.model.projection is not None:  # only now: turns need whole innovations
        residuals = residuals @ filter.model.projection.T
    states = filter.steady.estimates(signals, state.x) if filter.gives_states else None
    place = slice(start, start + len(signals))
    return Innovations(place, residuals, estimates=states), state._replace(x=x)


def _periodic(
    filter: Filter, before: State, rows: Rows, block: int
) -> Iterator[Filtered]:
    """If the holes repeat, filter one period; then the others if the gains repeat."""
    if not before.uncertainty or filter.gives_states:
        return
    if not (period := period_of(rows.seen)):
        return
    length = periodic_length(rows.seen, period, rows.held_input_variance)
    if length < max(_WORTH_LIFTING, 3 * period):
        return
    first, state = row_by_row(filter, before, rows.part(0, period))
    yield first, state
    table, old, new = first.table, before.uncertainty, state.uncertainty
    if table is None or table.gains is None or table.shrinks or new is None:
        return
    same_gains = filter.fingerprint(old) == filter.fingerprint(new)
    if not same_gains or before.outage != state.outage:
        return
    lifted = PeriodicFilter(filter.model.predictor, filter.moments.mean, table.gains)
    size, dead = max(block // period, 1) * period, ~rows.seen[:period].any(axis=0)
    for row in range(period, length, size):
        signals, _, _, start = rows.part(row, min(row + size, length))
        run = partial(lifted, x=state.x)
        residuals, x = on_nearest_turns(run, signals, filter.periods)
        state = state._replace(x=x, absent=state.absent + len(signals) * dead)
        entries = np.tile(np.arange(period), len(signals) // period)
        place = slice(start, start + len(signals))
        yield _projected(filter, Innovations(place, residuals, table, entries)), state


def _time_varying(filter: Filter, state: State, rows: Rows) -> Filtered:
    """The Kalman filter over these rows, or as many as one pass can take."""
    E, unknown, _ = state.uncertainty or filter.certain()
    length, p = rows.seen.shape
    if detailed := filter.detailed or not filter.covariance.suffices:
        length = min(length, _MATRIX_FLOATS // (len(E) + 2 * p) ** 2 + 1)
    few = rows.part(0, min(length, 2 * _FEW_ROWS))
    largest = GUESSED if state.awaited.any() else _SCANNABLE
    if unknown or filter.kalman.size(E) > largest:
        length = 0
    elif filter.model.projection is not None:  # then a hole makes directions unknown
        length = int(np.append(rows.seen[:length].all(axis=1), False).argmin())
    while length > _FEW_ROWS:
        rows = rows.part(0, length)
        run, length = _parallel(filter, state.x, E, rows, detailed)
        if run is not None:
            state = state._replace(awaited=0 * state.awaited)
            return _record_pass(filter, state, rows, run)
    return row_by_row(filter, state, few)


def _parallel(
    filter: Filter, x: Array, E: Array, rows: Rows, detailed: bool
) -> tuple[Pass | None, int]:
    """A `parallel_kalman` pass and its length; or None, and the rows worth a retry."""
    kalman, (length, p) = filter.kalman, rows.seen.shape
    (_, seen, variance, _), states = rows, filter.gives_states

    def observe(signals: Array) -> Pass:
        signals = np.where(np.isnan(signals), 0, signals)
        y, after = filter.steady.innovations(signals, x)
        y -= filter.moments.mean
        with np.errstate(all="ignore"):
            run = parallel_kalman(
                kalman, E, y, seen, variance, detailed=detailed, estimates=states
            )
        if run.estimates is not None:
            run.estimates[:] += filter.steady.estimates(signals, x)
        return run._replace(x=run.x + after)

    try:
        run = on_nearest_turns(observe, rows.signals, filter.periods, _GUESSES)
    except TooManyTurns:
        return None, length // 8
    variances = np.einsum("taa->ta", run.S) if detailed else run.S
    if len(lost := np.flatnonzero(~(variances < _SCANNABLE * kalman.units**2))):
        return None, int(lost[0]) // p
    if kalman.size(run.E) < 100 * _SCANNABLE:
        return run, length
    return None, length // 2


def row_by_row(filter: Filter, state: State, rows: Rows) -> Filtered:
    """A `sequential_kalman` pass, whose table has every matrix."""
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
    run = sequential_kalman(
        kalman,
        (state.x, E, unknown),
        y - u @ D.T - mean,
        u @ B.T + L @ mean,
        rows.held_input_variance,
        filter.periods,
        meet if awaited.any() else None,
    )
    return _record_pass(filter, state._replace(awaited=awaited), rows, run)


def _record_pass(filter: Filter, state: State, rows: Rows, run: Pass) -> Filtered:
    """The record of a pass, and the state at its end."""
    (_, seen, variance, start), length = rows, len(rows.seen)
    outage, absent = outages(seen, state.absent, state.outage)
    excess = (state.uncertainty or filter.certain()).excess
    table, after = filter.missing_data(excess, run, seen, variance, outage)
    holes = np.flatnonzero(incomplete(seen, variance))
    last = max(int(holes.max(initial=-1)) + 1, run.settled)
    unsettled = max((last + filter.memory if last else state.unsettled) - length, 0)
    record = Innovations(
        slice(start, start + length),
        np.where(seen, run.errors + filter.moments.mean, np.nan),
        table,
        np.arange(length),
        run.z,
        estimates=run.estimates if filter.gives_states else None,
    )
    latest, uncertainty = abs(float(outage[-1])), after if unsettled else None
    state = State(run.x, uncertainty, unsettled, absent, latest, state.awaited)
    return _projected(filter, record), state


def _projected(filter: Filter, record: Innovations) -> Innovations:
    """Under a disturbance, project each residual by its `MissingData.kept`."""
    if record.table is None or record.table.kept is None or record.entries is None:
        return record
    mean = filter.moments.mean
    left = apply_by_row(record.table.kept, record.entries, record.centred(mean))
    return record._replace(residuals=mean + left + 0 * record.residuals)
