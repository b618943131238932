"""Running a filter over a log, in bounded memory."""

from __future__ import annotations

from collections.abc import Iterator
from functools import partial
from itertools import pairwise
from typing import Any

import numpy as np

from .._core.base import Array
from .._core.linalg import accumulate, for_rows
from .._data.clock import SHORT_GAP, with_gaps
from .._data.read import Log, part_of
from .._models.observer.model import ResidualModel
from .filter import Filter, Uncertainty
from .innovations import Innovations, MissingData, outages
from .inputs import hold, hold_over_gap, nothing_held
from .passes import SCANNABLE, Pass, in_turn, incomplete, side_by_side
from .periodic import PeriodicFilter, period_of, repeating
from .start import GUESSED, at_rest, diffuse, read_start, recentred
from .wrapping import on_nearest_turns

# Values of a log at a time. Complete rows should stay in the cache, and rows with holes
# are filtered the faster the more there are.
_STEADY_FLOATS, _HOLED_FLOATS, _HOLED_ROWS = 2**17, 2**21, 2**17
_MATRIX_FLOATS = 2**20  # in one matrix for each row, where those are kept
_WRAPPED_ROWS, _GUESSES = 2048, 4  # rows are filtered again for each wrong turn
_FEW_ROWS = 32  # up to which stepping side by side gains nothing
_WORTH_STEADY, _WORTH_LIFTING = 4096, 256  # rows that repay a change of method
_FIRST_SAMPLES = 4  # of each output, at which an unknown state is moved to meet it


class Tracker:
    """A filter's state along one log, whose rows may come in chunks of any size.

    Its attributes are replaced and never changed in place, so a shallow copy is a
    snapshot. Signals are measured from `offsets`: the outputs', and then the inputs'.
    """

    def __init__(self, filter: Filter, offsets: Array, initial_state: Any) -> None:
        self.filter, self.offsets, model = filter, offsets, filter.model
        self.detailed, self.estimates = filter.detailed, False  # what records hold
        start, (p, m) = read_start(model, initial_state), model.plant.D.shape
        self.pending = start if isinstance(start, str) else None  # until the first row
        self.x = np.zeros(len(model.gain)) if isinstance(start, str) else start
        self.uncertainty: Uncertainty | None = None  # None in steady state
        self.unsettled = 0  # complete rows until then
        self.absent, self.outage = np.zeros(p), 0.0  # see `outages`
        self.awaited = np.zeros(p, int)  # samples that may still move the estimate
        self._held, self._level = nothing_held(m), np.zeros(p)
        self._periods = np.array(model.plant.periods)
        self._block = max(_STEADY_FLOATS // (p + m) // 1024, 2) * 1024
        self._holed_block = int(np.clip(_HOLED_FLOATS // (p + m), 1, _HOLED_ROWS))
        if self._periods.any():
            self._block = self._holed_block = _WRAPPED_ROWS

    def run(self, log: Log, skipped: Array) -> Iterator[Innovations]:
        """The records of the next rows, with so many samples absent before each."""
        edges = [0, *np.flatnonzero(skipped > SHORT_GAP).tolist(), len(skipped)]
        for start, end in pairwise(edges):
            if start < end and skipped[start] > SHORT_GAP:
                self._coast(int(skipped[start]))
            while start < end:
                for record in self._block_from(log, skipped, start, end):
                    start = record.rows.stop
                    yield self._with_levels(record, log)

    def table_for(self, seen: Array) -> MissingData:
        """Go on through (T, p) steps of holes alone, and give an entry for each."""
        self.uncertainty = self.uncertainty or self.filter.certain()
        signals = np.zeros((len(seen), len(self.offsets)))
        signals[:, : seen.shape[1]][~seen] = np.nan
        table = self._record(self._in_turn(signals, None), seen, None, 0).table
        assert table is not None
        return table

    def _block_from(
        self, log: Log, skipped: Array, start: int, end: int
    ) -> Iterator[Innovations]:
        rows = slice(start, min(start + self._block, end))
        signals, p = self._signals(log, rows), len(self._periods)
        if self.pending is not None:
            self._start_at(signals[0])
        with np.errstate(invalid="ignore"):
            complete = np.isfinite(signals.sum()) and not skipped[rows].any()
        if complete and self.uncertainty is None:
            *_, self._held = hold(self._held, signals[:, p:])
            yield self._steady(signals, start)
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
        for record in self._through_holes(signals, doubts):
            first, stop = np.searchsorted(places, [record.rows.start, record.rows.stop])
            own = places[first:stop] - record.rows.start if gaps.any() else slice(None)
            if first < stop:
                yield record.take(own, slice(start + int(first), start + int(stop)))

    def _signals(self, log: Log, rows: slice) -> Array:
        """(T, p + m) outputs and inputs. Inputs that are not given are at their offsets."""
        y, usual = log.outputs[rows], self.offsets[len(self._periods) :]
        u = np.tile(usual, (len(y), 1)) if log.inputs is None else log.inputs[rows]
        joined = np.concatenate([y, u], axis=1)
        return joined - self.offsets if self.offsets.any() else joined

    def _start_at(self, row: Array) -> None:
        model, row = self.filter.model, np.where(np.isfinite(row), row, np.nan)
        self.x = at_rest(model, row)
        if self.pending == "estimate" or np.isnan(row).any():
            self.x, E = diffuse(model, self.filter.kalman.view, self.x)
            E, unknown = self.filter.kalman.forget(E)
            self._disturb(Uncertainty(E, unknown, self.filter.covariance.start(E)))
            self.awaited = self.awaited + _FIRST_SAMPLES
        self.pending = None

    def _disturb(self, uncertainty: Uncertainty) -> None:
        self.uncertainty, self.unsettled = uncertainty, self.filter.memory

    def _coast(self, steps: int) -> None:
        """Cross a long gap in one step."""
        (A, B, _, _, L), filter = self.filter.model.predictor, self.filter
        variance, self._held = hold_over_gap(self._held, steps)
        E, unknown, excess = self.uncertainty or filter.certain()
        E, unknown, crossed = filter.kalman.coast(E, unknown, steps, variance)
        excess = filter.covariance.coast(excess, crossed, variance)
        self._disturb(Uncertainty(E, unknown, excess))
        push = B @ self._held.value + L @ filter.moments.mean
        power, pushed, _ = accumulate(A, push, 0 * A, crossed)
        self.x, self.absent = power @ self.x + pushed, self.absent + steps

    def _through_holes(
        self, signals: Array, doubts: Array | None
    ) -> Iterator[Innovations]:
        """Give each part of a block to the quickest method that can take it."""
        seen = np.ascontiguousarray(~np.isnan(signals[:, : len(self._periods)]))
        holes, start = np.flatnonzero(incomplete(seen, doubts)), 0
        # Rows for one pass. It starts low where a periodic filter may soon take over.
        reach = 2 * _FEW_ROWS if period_of(seen[len(seen) // 2 :]) else len(seen)
        while start < len(seen):
            holes = holes[np.searchsorted(holes, start) :]
            clear = int(holes[0]) if len(holes) else len(seen)
            if self.uncertainty is None and clear > start:
                end = min(clear, start + self._block)
                yield self._steady(signals[start:end], start)
                start = end
                continue
            own = None if doubts is None else doubts[start:]
            for record in self._periodic(signals[start:], seen[start:], own, start):
                start = record.rows.stop
                yield record
                if record.table and len(record.table.seen) < len(record.residuals):
                    reach = _FEW_ROWS  # the pattern may return after a flaw
            if start == len(seen):
                return
            rows = slice(
                start, self._settled(holes, start, min(start + reach, len(seen)))
            )
            own = None if doubts is None or not doubts[rows].any() else doubts[rows]
            yield (record := self._time_varying(signals[rows], seen[rows], own, start))
            if start and record.rows != rows:  # so that little is tried in vain
                reach = len(record.residuals)
            start, reach = record.rows.stop, 4 * reach

    def _settled(self, holes: Array, start: int, end: int) -> int:
        """The first row, up to `end`, from which the steady gain serves for long."""
        holes = holes[slice(*np.searchsorted(holes, [start, end]))]
        settled = np.append(start + self.unsettled, holes + 1 + self.filter.memory)
        first = np.argmax(np.append(holes, np.inf) - settled > _WORTH_STEADY)
        return min(max(int(settled[first]), start + 1), end)

    def _steady(self, signals: Array, start: int) -> Innovations:
        """The observer itself: r = y - C x - D u, and x <- A x + B u + L r."""
        x, projection = self.x, self.filter.model.projection
        found = on_nearest_turns(
            partial(self.filter.observe, x=x),
            signals,
            self._periods,
        )
        assert found is not None
        residuals, self.x = found[0], found[1].copy()
        return Innovations(
            slice(start, start + len(signals)),
            residuals if projection is None else residuals @ projection.T,
            estimates=self._steady_states(signals, x),
        )

    def _steady_states(self, signals: Array, x: Array) -> Array | None:
        if not self.estimates:
            return None
        return self.filter.steady_states(signals[None], x[None])[0][0]

    def _periodic(
        self, signals: Array, seen: Array, doubts: Array | None, start: int
    ) -> Iterator[Innovations]:
        """If the holes repeat: one period, and the others too if the gains have settled."""
        filter, before, outage = self.filter, self.uncertainty, self.outage
        if before is None or self.estimates or not (period := period_of(seen)):
            return
        if (length := repeating(seen, period, doubts)) < max(
            _WORTH_LIFTING, 3 * period
        ):
            return
        done = self._in_turn(signals[:period], None)
        first = self._record(done, seen[:period], None, start)
        yield first
        assert self.uncertainty is not None
        assert done.gains is not None
        same = filter.fingerprint(before) == filter.fingerprint(self.uncertainty)
        if not same or done.shrinks or outage != self.outage:
            return
        lifted = PeriodicFilter(filter.model.predictor, filter.moments.mean, done.gains)
        size = max(self._block // period, 1) * period
        for row in range(period, length, size):
            rows, x = signals[row : min(row + size, length)], self.x
            found = on_nearest_turns(partial(lifted, x=x), rows, self._periods)
            assert found is not None
            residuals, self.x = found[0], found[1].copy()
            self.absent = self.absent + len(rows) * ~seen[:period].any(axis=0)
            index = np.tile(np.arange(period), len(rows) // period)
            place = slice(start + row, start + row + len(rows))
            yield self._projected(Innovations(place, residuals, first.table, index))

    def _time_varying(
        self, signals: Array, seen: Array, doubts: Array | None, start: int
    ) -> Innovations:
        """The Kalman filter over these rows, or as many as one pass can take."""
        self.uncertainty = E, unknown, _ = self.uncertainty or self.filter.certain()
        kalman, length = self.filter.kalman, len(seen)
        if detailed := self.detailed or not self.filter.covariance.suffices:
            length = min(
                length, _MATRIX_FLOATS // (len(E) + 2 * seen.shape[1]) ** 2 + 1
            )
        most, size = length, kalman.size(E)
        if unknown or size > (GUESSED if self.awaited.any() else SCANNABLE):
            length = 0
        elif self.filter.model.projection is not None:  # holes make directions unknown
            length = int(np.append(seen[:length].all(axis=1), False).argmin())
        done = None
        while done is None and length > _FEW_ROWS:
            own = None if doubts is None else doubts[:length]
            done, length = self._side_by_side(
                signals[:length], seen[:length], own, detailed
            )
        if done is None:
            length = min(most, 2 * _FEW_ROWS)
            own = None if doubts is None else doubts[:length]
            done = self._in_turn(signals[:length], own)
        return self._record(done, seen[:length], own, start)

    def _side_by_side(
        self, signals: Array, seen: Array, doubts: Array | None, detailed: bool
    ) -> tuple[Pass | None, int]:
        """The pass; or None, and the rows before the covariance grew too large."""
        assert self.uncertainty is not None
        filter, E, x = self.filter, self.uncertainty.E, self.x

        def run(rows: Array) -> Pass:
            rows = np.where(np.isnan(rows), 0, rows)
            residuals, after = filter.observe(rows, x)
            residuals -= filter.moments.mean
            with np.errstate(all="ignore"):
                done = side_by_side(
                    filter.kalman,
                    E,
                    residuals,
                    seen,
                    doubts,
                    detailed=detailed,
                    estimates=self.estimates,
                )
            if done.estimates is not None:
                done.estimates[:] += self._steady_states(rows, x)
            return done._replace(x=done.x + after)

        if (done := on_nearest_turns(run, signals, self._periods, _GUESSES)) is None:
            return None, len(seen) // 8
        variances = np.einsum("taa->ta", done.S) if detailed else done.S
        lost = np.flatnonzero(~(variances < SCANNABLE * filter.kalman.units**2))
        if len(lost) or not filter.kalman.size(done.E) < 100 * SCANNABLE:
            return None, int(lost[0]) // seen.shape[1] if len(lost) else len(seen) // 2
        self.awaited = 0 * self.awaited
        return done, len(seen)

    def _in_turn(self, signals: Array, doubts: Array | None) -> Pass:
        assert self.uncertainty is not None
        (_, B, _, D, L), mean = self.filter.model.predictor, self.filter.moments.mean
        y, u = np.hsplit(signals, [len(mean)])
        return in_turn(
            self.filter.kalman,
            (self.x, *self.uncertainty[:2]),
            y - u @ D.T - mean,
            u @ B.T + L @ mean,
            doubts,
            self._periods,
            self._meet if self.awaited.any() else None,
        )

    def _meet(self, x: Array, E: Array, y: Array) -> Array:
        """Move an estimate that is still a guess to each output's first samples."""
        self.awaited = self.awaited * (self.filter.kalman.size(E) > GUESSED)
        due = ~np.isnan(y) & (self.awaited > 0)
        self.awaited = self.awaited - due
        return recentred(self.filter.kalman, self._periods, x, E, y) if due.any() else x

    def _record(
        self, done: Pass, seen: Array, doubts: Array | None, start: int
    ) -> Innovations:
        """Move on to the end of a pass."""
        assert self.uncertainty is not None
        filter, length, self.x = self.filter, len(seen), done.x
        outage, self.absent = outages(seen, self.absent, self.outage)
        table, after = filter.missing_data(
            self.uncertainty.excess, done, seen, doubts, outage
        )
        holes = np.flatnonzero(incomplete(seen, doubts))
        last = max(int(holes.max(initial=-1)) + 1, done.settled)
        self.unsettled = (last + filter.memory if last else self.unsettled) - length
        self.uncertainty = after if self.unsettled > 0 else None
        self.outage = abs(float(outage[-1]))
        record = Innovations(
            slice(start, start + length),
            np.where(seen, done.errors + filter.moments.mean, np.nan),
            table,
            np.arange(length),
            done.z if table.extra is None else None,
            estimates=done.estimates if self.estimates else None,
        )
        return self._projected(record)

    def _projected(self, record: Innovations) -> Innovations:
        """Under a disturbance, with what that leaves of each innovation."""
        if record.table is None or record.table.kept is None or record.entries is None:
            return record
        mean = self.filter.moments.mean
        left = for_rows(record.table.kept, record.entries, record.centred(mean))
        return record._replace(residuals=mean + left + 0 * record.residuals)

    def _with_levels(self, record: Innovations, log: Log) -> Innovations:
        """With the outputs' recent size, which sets round-off where there is no noise."""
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
