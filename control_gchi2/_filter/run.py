"""The filter along one log, whose rows may come in chunks of any size.

Row by row, NumPy's overhead would be most of the cost. But the filter forgets its
start. So a long log is cut into stretches, which are filtered side by side as runs,
first from an unknown start, and then each from where the one before it ended. That is
repeated for any stretch whose start has changed by more than round-off, so the result
is that of filtering row by row. It is the multiple shooting of boundary value problems.
"""

from __future__ import annotations

from itertools import count
from typing import Any, NamedTuple

import numpy as np

from .._arguments.signals import read_vector
from .._common import checks
from .._common.base import Array, DataWarning, warn
from .._common.progress import tick
from .._logs.clock import Ticks
from .._logs.read import Log
from .._missing.start import hold, hold_over_gap, nothing_held
from .model import VAGUE, FilterModel
from .nonlinear_plant import ModelError
from .step import LOST_SCORE, FilterState, Row, first_state, predicted, step

_LONGEST_GAP = 2000  # absent samples that are predicted through; then it starts afresh
LARGEST = 1e100  # a value, so that its square is finite
_BLOCK_FLOATS = 2**21  # of rows with their gaps, that are filtered at a time
_STEP_FLOATS = 2**16  # in the largest array of one step, so that it stays in the cache
_FEWEST_RUNS = 3  # that repay stretches
_MISFIT, _FEW = 0.02, 10  # share and count of far values that a healthy log may have
_DIVERGED = 50  # rows in which a nonlinear filter is astray, less those in which not
_WATCH_EVERY = 7  # rows, while that count is zero
_LONGER = 16  # times, that stretches become if most of them stay wrong
_SAME = 1e-10  # deviations, to which a stretch's start agrees with the last one's end


class FilterResults(NamedTuple):
    """The filter's results for T rows, with the states of the plant alone."""

    scores: Array  # (T, p)
    predictions: Array  # (T, p), from the earlier rows
    estimates: Array  # (T, n), from the earlier rows
    # These are None unless they were asked for.
    filtered: Array | None = None  # (T, n), after the row
    filtered_cov: Array | None = None  # (T, n, n)
    log_density: Array | None = None  # (T,)
    variances: Array | None = None  # (T, p), of C z given the earlier rows

    @classmethod
    def of(cls, row: Row, n: int, *, detailed: bool) -> FilterResults:
        """The results of one step, with its runs as the rows."""
        usual = row.scores, row.predictions, row.prior.mean()[:, :n]
        if not detailed:
            return cls(*usual)
        after = row.state.belief
        variances = (row.C @ row.prior.cov() * row.C).sum(axis=2)
        cov = after.cov()[:, :n, :n]
        return cls(
            *usual,
            after.mean()[:, :n],
            (cov + cov.swapaxes(1, 2)) / 2,
            row.log_density,
            variances,
        )

    @classmethod
    def empty(cls, rows: int, p: int, n: int, *, detailed: bool) -> FilterResults:
        """Room for so many rows."""
        shapes = [(p,), (p,), (n,), (n,), (n, n), (), (p,)][: None if detailed else 3]
        return cls(*(np.empty((rows, *shape)) for shape in shapes))

    def put(self, rows: Any, other: FilterResults, taken: Any = slice(None)) -> None:
        """Write some rows of other results into these rows."""
        for mine, theirs in zip(self, other, strict=True):
            if mine is not None and theirs is not None:
                mine[rows] = theirs[taken]


class _Steps(NamedTuple):
    """Consecutive steps of a log, with a row of NaN for each absent sample."""

    y: Array  # (T, p)
    u: Array  # (T, m), held where they were not logged
    input_variances: Array | None  # (T, m)
    intervals: Array  # (T,), sample times since the step before
    places: Array  # of the log's rows among the steps


class FilterTracker:
    """A filter's state along one log.

    Its attributes are replaced and never changed in place, so a shallow copy is a
    snapshot. Signals are measured from the (p + m,) `offsets`.
    """

    def __init__(self, model: FilterModel, offsets: Array, initial_state: Any) -> None:
        self.model, self._p = model, len(model.C)
        self._offsets = offsets[: self._p], offsets[self._p :]
        self.state = first_state(model, *_read_start(model, initial_state))
        self.rows, self._held = 0, nothing_held(len(model.plant.inputs))
        self._taken, self._time = 0, 0.0  # rows of the log so far, and the last's time
        self._astray = 0.0  # a count of late rows, which is -inf once it is reported

    def estimate(self) -> Array:
        """The (n,) estimate of the plant's states at the next sample."""
        interval = float(self.rows > 0)
        with np.errstate(all="ignore"):
            prior, _ = predicted(
                self.model, self.state, interval, None, self._later(interval)
            )
        return prior.mean()[0, : len(self.model.plant.A)]

    def run(self, log: Log, ticks: Ticks, *, detailed: bool = False) -> FilterResults:
        """Filter the next T rows, which `model.clock` has placed."""
        model, (length, p) = self.model, log.outputs.shape
        n, m = len(model.plant.A), len(model.plant.inputs)
        found = FilterResults.empty(length, p, n, detailed=detailed)
        skipped, intervals = ticks.skipped, ticks.intervals
        gaps = steps_between(ticks)
        if intervals is not None:
            intervals = intervals / (gaps + 1)
        if not self._taken:
            self._time = float(ticks.time[0])
        ends, block = (
            np.cumsum(gaps + 1),
            _BLOCK_FLOATS // (p + m + n * n * detailed + n),
        )
        breaks = np.append(np.flatnonzero(skipped > _LONGEST_GAP), length)
        start = 0
        while start < length:
            if skipped[start] > _LONGEST_GAP:
                self._start_afresh(int(skipped[start]))
            stop = int(np.searchsorted(ends, ends[start] + block))
            rows = slice(
                start, min(stop, breaks[np.searchsorted(breaks, start, "right")])
            )
            places = np.cumsum(gaps[rows] + 1) - 1
            steps = self._steps(log, rows, places, intervals)
            results = FilterResults.empty(len(steps.y), p, n, detailed=detailed)
            with np.errstate(all="ignore"):
                self._filter(steps, results)
            self._taken += len(places)
            found.put(
                rows, results, places if len(places) < len(steps.y) else slice(None)
            )
            start = rows.stop
        found.predictions[:] += self._offsets[0]
        return found

    def sample(self, row: list[float]) -> FilterResults:
        """Filter one row of outputs and inputs that follows the last without a gap."""
        signals = np.array([row])
        if not np.abs(signals).max() < LARGEST:
            signals = _tamed(signals)
        y, u = (
            signals[:, : self._p] - self._offsets[0],
            signals[:, self._p :] - self._offsets[1],
        )
        variances = None
        if u.size:
            u, variances, self._held = hold(self._held, u)
        with np.errstate(all="ignore"):
            done = self._step(y, u, variances, float(self.rows > 0), self._taken)
        self._taken += 1
        found = FilterResults.of(done, len(self.model.plant.A), detailed=False)
        return found._replace(predictions=found.predictions + self._offsets[0])

    def _later(self, interval: float) -> float:
        """The time, so many sample times after the last step."""
        return self._time + interval * (self.model.plant.period or 1.0)

    def _step(
        self, y: Array, u: Array, variances: Array | None, interval: float, row: int
    ) -> Row:
        """Take one step, which leads to this row of the log."""
        time = self._later(interval)
        try:
            done = step(self.model, self.state, y, u, variances, interval, None, time)
        except ModelError as error:
            raise error.at(row) from error.__cause__
        self.state, self.rows, self._time = done.state, self.rows + 1, time
        if not self.model.is_linear:
            self._watch(done, row)
        return done

    def _watch(self, done: Row, row: int) -> None:
        """Warn, once, if the filter keeps losing its outputs or cannot see them."""
        if self._astray < 0 or (not self._astray and self.rows % _WATCH_EVERY):
            return
        if not (seen := ~np.isnan(done.scores[0])).any():
            return
        variances = (done.C @ done.prior.covs[0, 0] * done.C).sum(axis=1)
        is_blind = (variances > VAGUE * self.model.scales)[seen].all()
        is_astray = is_blind or done.state.is_astray(seen)
        self._astray = max(self._astray + (1 if is_astray else -1), 0)
        if self._astray >= _DIVERGED:
            self._astray = -np.inf
            warn(
                "the filter has diverged, or a large fault is acting: up to row "
                f"{row:,} it could not predict the outputs for {_DIVERGED} rows, so do "
                "not trust its estimates there; if the log is healthy, check the "
                "model, its noises and the initial_state",
                DataWarning,
            )

    def _start_afresh(self, steps: int) -> None:
        """Forget the state after a gap of so many steps, but for its last estimate."""
        _, self._held = hold_over_gap(self._held, steps)
        fresh = first_state(self.model, None, None)
        self.state = fresh._replace(
            means=self.state.belief.mean()[:, None] * self.model.carried
        )
        self.rows, self._time = 0, self._later(steps + 1)

    def _steps(
        self, log: Log, rows: slice, places: Array, exact: Array | None
    ) -> _Steps:
        """The log's `rows` less the operating point, at these places in the steps.

        `exact` is the length of the steps before each of the log's rows, if known.
        """
        length, (y0, u0) = places[-1] + 1, self._offsets
        y, u = np.full((length, len(y0)), np.nan), np.zeros((length, len(u0)))
        y[places], variances = _tamed(log.outputs[rows]) - y0, None
        if log.inputs is not None and u.size and exact is None:
            u[:] = np.nan
            u[places] = _tamed(log.inputs[rows]) - u0
            u, variances, self._held = hold(self._held, u)
        elif log.inputs is not None and u.size:  # known to be held from row to row
            u, variances, self._held = hold(self._held, _tamed(log.inputs[rows]) - u0)
            latest = np.searchsorted(places, np.arange(length), "right")
            u = np.vstack([self.state.inputs, u])[latest]
            if variances is not None:
                variances = np.vstack([self.state.input_variances, variances])[latest]
        intervals = np.ones(length)
        if exact is not None:
            intervals = np.repeat(exact[rows], np.diff(places, prepend=-1))
        intervals[0] *= self.rows > 0
        return _Steps(y, u, variances, intervals, places)

    def _filter(self, steps: _Steps, results: FilterResults) -> None:
        """Take all the steps, in stretches wherever that pays."""
        model, start, total = self.model, 0, len(steps.y)
        length, most = model.memory, most_runs(model)
        n, detailed = len(model.plant.A), results.filtered is not None
        while start < total:
            runs = min((total - start) // length, most)
            # Runs side by side must have the same number of Gaussians.
            is_full = self.state.weights.shape[1] == model.n_modes and self.rows > 0
            if runs >= _FEWEST_RUNS and is_full and model.is_linear:
                firsts = start + length * np.arange(runs)
                taken = length * self._stretches(steps, firsts, length, results)
                self.rows += taken
                if taken < runs * length:  # it remembers longer, as it does whole turns
                    length *= _LONGER
            else:
                k, taken = slice(start, start + 1), 1
                row = self._taken + int(steps.places.searchsorted(start))
                variances = (
                    None if steps.input_variances is None else steps.input_variances[k]
                )
                done = self._step(
                    steps.y[k], steps.u[k], variances, steps.intervals[start], row
                )
                results.put(k, FilterResults.of(done, n, detailed=detailed))
            start += taken
            tick("rows", taken)

    def _stretches(
        self, steps: _Steps, firsts: Array, length: int, results: FilterResults
    ) -> int:
        """Filter consecutive stretches of this length, from their `firsts` steps on.

        Gives how many are right, which is all of them unless the passes stall.
        """
        model, state, runs = self.model, self.state, len(firsts)
        unknown = first_state(model, None, None)
        unknown = unknown._replace(weights=state.weights, inputs=state.inputs)
        starts = FilterState(
            *(
                np.concatenate([a, np.broadcast_to(b, (runs - 1, *a.shape[1:]))])
                for a, b in zip(state, unknown, strict=True)
            )
        )
        ends, wrong = FilterState(*map(np.empty_like, starts)), np.arange(runs)
        for passes in count(1):  # each puts at least one more stretch right
            done = _advance(
                model, starts.take(wrong), steps, firsts[wrong], length, results
            )
            for end, new in zip(ends, done, strict=True):
                end[wrong] = new
            wrong = 1 + np.flatnonzero(
                ~_agree(starts.take(slice(1, None)), ends.take(slice(-1)))
            )
            for first, end in zip(starts, ends, strict=True):
                first[wrong] = end[wrong - 1]
            if not len(wrong) or (
                passes > 2 and 2 * passes + 3 * len(wrong) > 2 * runs
            ):
                break
        right = int(wrong[0]) if len(wrong) else runs
        self.state = ends.take([right - 1])
        return right


def steps_between(ticks: Ticks) -> Array:
    """How many steps without outputs the filter takes before each of T rows."""
    if ticks.intervals is None:
        return np.asarray(ticks.skipped * (ticks.skipped <= _LONGEST_GAP))
    # A long step is cut up, so that its noise spreads.
    return np.asarray(np.rint(ticks.intervals).clip(1, _LONGEST_GAP).astype(int) - 1)


def warn_of_misfit(names: tuple[str, ...], recordings: list[Array]) -> None:
    """Warn of each output whose (T, p) healthy scores are often beyond all modes."""
    scores = np.vstack(recordings)
    counts = (np.abs(scores) >= LOST_SCORE).sum(axis=0)
    shares = counts / np.maximum((~np.isnan(scores)).sum(axis=0), 1)
    for i in np.flatnonzero((shares > _MISFIT) & (counts > _FEW)).tolist():
        warn(
            f"{shares[i]:.0%} of the values of {names[i]!r} lie beyond every mode of "
            "its noise, so the filter does not follow the plant and a fault may not "
            "show; pass any offset of the signals as operating_point, or learn the "
            "noise with identify_noise(filter, outputs, inputs)",
            DataWarning,
        )


def most_runs(model: FilterModel) -> int:
    """How many runs one step takes best."""
    modes = max(len(noise.weights) for noise in model.sensors)
    count = model.n_modes * len(model.row_noise.weights) * modes
    return int(np.clip(_STEP_FLOATS // (count * max(len(model.A), 2) ** 2), 16, 1000))


def _advance(
    model: FilterModel,
    state: FilterState,
    steps: _Steps,
    firsts: Array,
    length: int,
    results: FilterResults,
) -> FilterState:
    """Take `length` steps in each run, from its entry in `firsts` on."""
    (y, u, variances, intervals, _), n = steps, len(model.plant.A)
    for k in range(length):
        rows = firsts + k
        uncertain = None if variances is None else variances[rows]
        row = step(model, state, y[rows], u[rows], uncertain, intervals[rows[0]])
        results.put(
            rows, FilterResults.of(row, n, detailed=results.filtered is not None)
        )
        state = row.state
    return state


def _agree(first: FilterState, second: FilterState) -> Array:
    """In which runs two states are the same but for round-off."""
    means, covs = zip(
        *((s.belief.mean(), s.belief.cov()) for s in (first, second)), strict=True
    )
    units = np.sqrt(np.abs(covs[1].diagonal(0, 1, 2))) + 1e-150
    # A state that is far from zero has fewer digits left for its error.
    slack = _SAME + 1e-13 * np.abs(means[1] / units).max(axis=1, initial=0).clip(
        0, 1e10
    )
    gaps = [
        np.abs(means[0] - means[1]) / units,
        (np.abs(covs[0] - covs[1]) / units[:, None] / units[..., None]).reshape(
            len(units), -1
        ),
        np.abs(np.sort(first.weights) - np.sort(second.weights)),
        np.abs(first.surprise - second.surprise)
        * (first.surprise + second.surprise > 20)
        / 1e3,
    ]
    return np.asarray(~(np.hstack(gaps).max(axis=1) > slack))


def _tamed(values: Array) -> Array:
    """The values with NaN for infinity, and cut down to `LARGEST`."""
    return np.where(np.isinf(values), np.nan, values.clip(-LARGEST, LARGEST))


def _read_start(
    model: FilterModel, initial_state: Any
) -> tuple[Array | None, Array | None]:
    """Check the argument `initial_state` of a run; give a start as in `FilterModel`."""
    if initial_state is None:
        return model.start
    if isinstance(initial_state, str):
        if initial_state not in ("steady", "estimate"):
            raise ValueError(
                f"initial_state is {initial_state!r}; pass a state, or 'estimate'"
            )
        return None, None
    return read_state(model.plant, initial_state), model.start[1]


def read_state(plant: Any, initial_state: Any) -> Array:
    """Check a first state: one number for all, or a value for each of the states."""
    if np.isscalar(initial_state):
        return np.full(len(plant.states), checks.scalar(initial_state, "initial_state"))
    return read_vector(initial_state, plant.states, "initial_state", "states")
