"""The residuals of healthy recordings, as they are in steady state.

The observer is run over each recording. Its start-up transient is found by fitting

    r[k] = C F^k e[0] + noise,        F = A - L C,

and is dropped. Over a hole the observer coasts, which needs the residual's mean and
covariance. With holes, the passes are therefore repeated until they find the moments
that they assumed.
"""

from __future__ import annotations

from collections.abc import Callable, Iterator, Sequence
from typing import Any, NamedTuple

import numpy as np
from scipy.sparse.linalg import LinearOperator, gmres

from .._common import checks
from .._common.base import Array, DataWarning, collected_warnings, count, warn
from .._core.observer import ResidualModel
from .._core.residual import Moments
from .._core.run import Whitener
from .._filter.model import FilterModel
from .._filter.run import FilterTracker
from .._logs.clock import SHORT_GAP, Clock
from .._logs.quality import Flaw, JoinedLogs, starts_of
from .._logs.read import Log, part_of
from .._logs.sampling import SamplingCheck
from .._missing.filter import Filter
from .._missing.innovations import Innovations, added_variance, records_between
from .._missing.tracker import Tracker
from .._numerics.dynamics import Dynamics
from .._numerics.linalg import batches, deviations, symmetric, whitening
from .._rates.counting import FEWEST_SAMPLES

_ROWS_PER_OUTPUT = 3  # the fewest whose covariance is worth shrinking
_STUCK = 1e-12  # of a signal's size: a spread below this is round-off
_BLURRED = 0.1  # share of its variance that coasting may add to a clean residual
_WORTHLESS = 1e3  # that share, from which a residual says nothing of its spread
_LEAST_CLEAN = 0.2  # share of clean rows, below which the outputs are taken one by one
_RARE = 0.1  # share of the rows, below which an output counts as rare
_FEWEST_PASSES, _MOST_PASSES = 3, 12  # over recordings with holes
_SAME_MEAN, _SAME_SPREAD = 0.005, 0.05  # standard deviations, from pass to pass
_KRYLOV = 30  # passes, at most, to solve for the mean


class HeldOut(NamedTuple):
    """Rows of a recording, and a model that was fitted without them."""

    rows: slice
    model: ResidualModel
    shift: Array  # of its residual's mean from that of the model of all rows
    lead: int  # rows before them, in which its observer settles
    start: Array | None = None  # the state at the first lead row, if that matters


class Recording(NamedTuple):
    """A log, and the samples that are absent before each of its rows."""

    log: Log
    skipped: Array  # (T,)
    step_errors: Array | None = None  # as in `Ticks`
    held_out: Sequence[HeldOut] = ()  # all of its rows, if the model was fitted to it

    @property
    def signals(self) -> Array:
        """(T, p + m), the outputs and then any inputs."""
        y, u = self.log.outputs, self.log.inputs
        return y if u is None else np.hstack([y, u])

    def innovations(
        self, filter: Filter, offsets: Array, initial_state: str
    ) -> Iterator[Innovations]:
        """The filter's innovations; in `held_out` rows, under those rows' model."""
        if not self.held_out:
            tracker = Tracker(filter, offsets, initial_state)
            yield from tracker.run(self.log, self.skipped)
        for rows, model, shift, lead, start in self.held_out:
            if rows.start == rows.stop:
                continue
            moments = filter.moments._replace(mean=filter.moments.mean + shift)
            of_fold = Filter(
                model,
                Whitener(moments),
                filter.long_run,
                filter.smoothing,
                detailed=filter.detailed,
            )
            first = rows.start - lead
            part = slice(first, rows.stop)
            known = start is not None and initial_state == "steady"
            tracker = Tracker(of_fold, offsets, start if known else initial_state)
            records = tracker.run(part_of(self.log, part), self.skipped[part])
            for record in records_between(records, lead, rows.stop - first):
                place = slice(first + record.rows.start, first + record.rows.stop)
                yield record._replace(rows=place, residuals=record.residuals - shift)


def recordings_of(
    logs: list[Log], period: float | None, *, regular: bool = True
) -> list[Recording]:
    """The logs as recordings, with the gaps that their time stamps show."""
    ticks = (Clock(period, regular).advance(log.stamps, log.outputs) for log in logs)
    return [
        Recording(log, t.skipped, t.error) for log, t in zip(logs, ticks, strict=True)
    ]


class _Track(NamedTuple):
    """The residuals of one recording."""

    residuals: Array  # (T, p), NaN where an output is missing
    added: Array | None  # (T, p), the share of its variance that holes add


class HealthyLogs(NamedTuple):
    """Recordings, with rows that stand for their residuals if nothing were missing.

    Those `records` are the clean rows: complete, and not blurred by a hole or by the
    start. With too few of these, as with a slow sensor, the records are put together
    from each output's own residuals.
    """

    recordings: list[Recording]
    offsets: Array  # (p + m,), the operating point
    initial_state: str  # "steady", or "estimate" if clean rows are too few
    transients: list[int]  # rows to drop at the start of each recording
    records: list[Array]  # (T, p) each
    clean: list[Array] | None  # each recording's mask of clean rows; None if too few
    channels: list[Array]  # each output's own residuals, in order
    level: Array  # largest magnitude of each output
    tracks: list[_Track]
    filter: Filter  # that made the tracks
    irregular: str | None = None  # how uneven sampling shows in the residuals
    # The recordings, under models that were fitted without some rows of each.
    refit: Callable[[list[slice]], list[Recording]] | None = None
    flaws: Sequence[Flaw] = ()  # flaws that fitting a model to them has shown

    @property
    def has_holes(self) -> bool:
        """Whether any row lacks something, or comes after a gap."""
        return any(track.added is not None for track in self.tracks)

    def present(self) -> Array:
        """At what share of the steps each output is there; long gaps do not count."""
        steps = sum(
            len(skipped) + skipped[skipped <= SHORT_GAP].sum()
            for _, skipped, *_ in self.recordings
        )
        return np.asarray(_counts(self.tracks) / steps)

    def scored(self) -> list[Array]:
        """Which rows of each recording have an output, and follow the transient."""
        return [
            ~np.isnan(residuals).all(axis=1) & (np.arange(len(residuals)) >= start)
            for (residuals, _), start in zip(self.tracks, self.transients, strict=True)
        ]

    def without(self, block: list[slice]) -> HealthyLogs:
        """A copy whose `records` owe nothing to these rows of each recording.

        If too little would be left, as of a sensor that only they have, all are kept.
        """
        if self.refit is None:
            tracks = [_Track(t.residuals.copy(), t.added) for t in self.tracks]
        else:
            how = self.filter, self.offsets, self.initial_state
            tracks = [_track(*how, recording) for recording in self.refit(block)]
        for track, rows in zip(tracks, block, strict=True):
            track.residuals[rows] = np.nan
        if self.clean is None:
            mean = self.pooled().mean(axis=0)
            scaled = _steadied(tracks, self.transients, mean)
            channels = [mean[i] + c.compressed() for i, c in enumerate(scaled.T)]
        else:
            records = [
                residuals[mask & ~np.isnan(residuals[:, 0])]
                for (residuals, _), mask in zip(tracks, self.clean, strict=True)
            ]
            channels = list(np.vstack(records).T)
        if min(map(len, channels)) < FEWEST_SAMPLES / 2:
            return self
        if self.clean is None:
            records = [mean + _completed(scaled)]
        return self._replace(records=[r for r in records if len(r)], channels=channels)

    def joined(self, *, residuals: bool) -> JoinedLogs:
        """The recordings as `examine` takes them, with or without the `residuals`."""
        each = [recording.signals for recording in self.recordings]
        signals, rows = np.vstack(each, dtype=float), None
        signals[np.isinf(signals)] = np.nan
        if residuals:
            mean = self.pooled().mean(axis=0)
            rows = _steadied(self.tracks, [0] * len(each), mean).filled(np.nan)
            rows[~np.concatenate(self.scored())] = np.nan
        plant, fitted = self.filter.model.plant, bool(self.recordings[0].held_out)
        return JoinedLogs(plant, signals, starts_of(each), rows, self.channels, fitted)

    def pooled(self) -> Array:
        """All `records` as one (T, p) array."""
        return self.records[0] if len(self.records) == 1 else np.vstack(self.records)

    def moments(self) -> Moments:
        """The sample mean and covariance of the `records`."""
        rows = self.pooled()
        cov = np.atleast_2d(np.cov(rows.T))
        # A stuck sensor leaves round-off, which must not pass for noise.
        live = deviations(cov) > _STUCK * self.level
        cov = cov * np.outer(live, live)
        return Moments(rows.mean(axis=0), cov, deviations(cov))

    def long_run(self, model: ResidualModel) -> Array:
        """(p,), each residual's long-run variance over its variance, by batch means.

        It is 1, as for white noise, unless it is significantly more.
        """
        rows = self.pooled()
        size = min(5 / (1 - model.slowest_pole), len(rows) / 20)
        parts = batches(rows, int(len(rows) / max(size, 1)))
        of_sums = parts.mean(axis=1).var(axis=0) * parts.shape[1]
        ratios = of_sums / (rows.var(axis=0) + 1e-300)
        significant = ratios > 1 + 3 * np.sqrt(2 / len(parts))
        return np.where(significant & (self.clean is not None), ratios, 1.0)


def healthy_residuals(
    model: ResidualModel,
    recordings: list[Recording],
    offsets: Array,
    transient: int | None,
    known: Filter | None = None,
    *,
    rare_outputs: bool = False,
) -> HealthyLogs:
    """Run the observer over recordings, and drop so many rows of `transient` from each.

    By default the transients are measured. A `known` filter has the moments for
    bridging holes, which are otherwise found from the recordings. With `rare_outputs`,
    nothing is learned from the rows, so an output may have few samples or none.
    """
    if transient is not None:
        transient = checks.integer(transient, "transient", 0)
    logs = [recording.log for recording in recordings]
    p = len(model.plant.outputs)
    filter = known or Filter(model, Whitener(_first_guess(model, logs)), np.ones(p))
    sizes = (np.abs(np.ma.masked_invalid(log.outputs)) for log in logs)
    level = np.max([size.max(axis=0).filled(0) for size in sizes], axis=0)
    initial_state, raised = "steady", list[Any]()
    fewest = max(FEWEST_SAMPLES, _ROWS_PER_OUTPUT * p)

    def run_pass(filter: Filter) -> HealthyLogs:
        """One pass. Only the last pass's warnings are raised."""
        nonlocal initial_state, raised
        tracks = [_track(filter, offsets, initial_state, each) for each in recordings]
        clean = [_clean(track) for track in tracks]
        scored = sum((~np.isnan(t.residuals)).any(axis=1).sum() for t in tracks)
        complete = sum(map(np.count_nonzero, clean))
        is_sparse = complete < _LEAST_CLEAN * scored
        is_sparse |= rare_outputs and complete < fewest and scored >= FEWEST_SAMPLES
        if initial_state == "steady" and is_sparse:
            # No transient can be fitted to such rows, so the observer finds the state.
            initial_state = "estimate"
            return run_pass(filter)
        starts, raised = [transient or 0] * len(tracks), []
        if initial_state == "steady":
            records = []
            with collected_warnings() as raised:
                for i, (track, mask) in enumerate(zip(tracks, clean, strict=True)):
                    if transient is None:
                        starts[i] = _transient(model, track.residuals, mask)
                    mask[: starts[i]] = False
                    if mask.any():
                        records.append(track.residuals[mask])
            _require_samples(sum(map(len, records)), fewest, "outputs")
            channels = list(np.vstack(records).T)
        else:
            mean, names = filter.moments.mean, model.plant.outputs
            required = () if rare_outputs else names
            records, channels = _assembled_rows(tracks, starts, mean, required)
            if rare_outputs:  # too few to show a drift or a bias, or to move the rate
                least = max(_RARE * scored, FEWEST_SAMPLES)
                channels = [c if len(c) >= least else c[:0] for c in channels]
            if model.projection is not None:
                records = [rows @ model.projection.T for rows in records]
        return HealthyLogs(
            recordings,
            offsets,
            initial_state,
            starts,
            records,
            clean if initial_state == "steady" else None,
            channels,
            level,
            tracks,
            filter,
        )

    healthy = run_pass(filter)
    if not known and healthy.has_holes:
        healthy = _self_consistent(healthy, run_pass)
    for warning in raised:
        warn(*warning)
    sampling = SamplingCheck(model.plant.outputs)
    for (log, _, errors, _), track in zip(recordings, healthy.tracks, strict=True):
        sampling.follow(errors, log.outputs, track.residuals)
    return healthy._replace(irregular=sampling.finding)


def _self_consistent(
    healthy: HealthyLogs, run_pass: Callable[[Filter], HealthyLogs]
) -> HealthyLogs:
    """Repeat the pass until it finds the moments with which it bridged the holes."""
    model = healthy.filter.model
    for passes in range(1, _MOST_PASSES):
        used, found = healthy.filter.moments, healthy.moments()
        if passes >= _FEWEST_PASSES:
            units = np.where(found.scale > 0, found.scale, np.inf)
            moved = np.abs(found.mean - used.mean) / units > _SAME_MEAN
            widened = np.abs(found.scale - used.scale) / units > _SAME_SPREAD
            if not (moved | widened).any():
                return healthy
            found = found._replace(mean=_fixed_mean(healthy, run_pass))
        healthy = run_pass(Filter(model, Whitener(found), healthy.long_run(model)))
    warn(
        "the residual's mean and spread do not settle under the recordings' holes, so "
        "the detector may be deaf; pass the sensors' offsets in operating_point, or "
        "calibrate on rows at which all outputs are there",
        DataWarning,
    )
    return healthy


def _fixed_mean(
    healthy: HealthyLogs, run_pass: Callable[[Filter], HealthyLogs]
) -> Array:
    """Solve m = g(m), where g is the mean that a pass finds if it assumes m.

    g is affine, and with a slow sensor its slope is so near 1 that repeating it would
    take hundreds of passes. GMRES needs about one for each output.
    """
    filter, (found, _, units) = healthy.filter, healthy.moments()
    units = np.where(units > 0, units, 1)

    def change(step: Array) -> Array:
        """(I - slope of g) step, in standard deviations."""
        if not step.any():
            return step
        moments = filter.moments._replace(mean=filter.moments.mean + step * units)
        moved = run_pass(Filter(filter.model, Whitener(moments), filter.long_run))
        return np.asarray(step - (moved.pooled().mean(axis=0) - found) / units)

    slope = LinearOperator((len(units),) * 2, change, dtype=float)
    gap = (found - filter.moments.mean) / units
    step, _ = gmres(slope, gap, atol=_SAME_MEAN / 50, restart=_KRYLOV, maxiter=1)
    return np.asarray(filter.moments.mean + step * units)


def _first_guess(model: ResidualModel, logs: list[Log]) -> Moments:
    """Moments of the right order of size, from the first steps of each output."""
    columns = np.vstack([log.outputs[:10_000] for log in logs]).T
    steps = (np.diff(column[np.isfinite(column)]) for column in columns)
    spread = np.array([step.std() if len(step) else 0 for step in steps])
    root = model.projected(Dynamics.static(np.diag(spread))).J
    return Moments(np.zeros(len(spread)), root @ root.T, np.linalg.norm(root, axis=1))


def _track(
    filter: Filter, offsets: Array, initial_state: str, recording: Recording
) -> _Track:
    """Run the filter over one recording."""
    residuals, added = np.empty(recording.log.outputs.shape), None
    for record in recording.innovations(filter, offsets, initial_state):
        residuals[record.rows] = record.residuals
        if record.table is not None:
            added = np.zeros(residuals.shape) if added is None else added
            shares = added_variance(filter.whitener, record.table)
            added[record.rows] = shares[record.entries]
    return _Track(residuals, added)


def _counts(tracks: list[_Track]) -> Array:
    """At how many rows each output is there."""
    each = [(~np.isnan(track.residuals)).sum(axis=0) for track in tracks]
    return np.asarray(np.sum(each, axis=0))


def _clean(track: _Track) -> Array:
    """Which rows are complete, and hardly blurred by an earlier hole."""
    if track.added is None:
        return np.ones(len(track.residuals), bool)
    sharp = ~np.isnan(track.residuals) & (track.added <= _BLURRED)
    return np.asarray(sharp.all(axis=1))


def _assembled_rows(
    tracks: list[_Track], starts: list[int], mean: Array, names: tuple[str, ...]
) -> tuple[list[Array], list[Array]]:
    """The `records` and `channels` from each output's residuals, taken by itself.

    The outputs with these `names`, all or none, must have enough samples.
    """
    scaled = _steadied(tracks, starts, mean)
    channels = [m + c.compressed() for m, c in zip(mean, scaled.T, strict=True)]
    for name, channel, there in zip(names, channels, _counts(tracks), strict=False):
        if len(channel) < FEWEST_SAMPLES <= there / 4:
            raise ValueError(
                f"the observer loses track between the samples of the output {name!r}, "
                "so its residuals say nothing; use a smaller gain, such as Kalman's, "
                "or the plant sampled at a step at which all outputs are there"
            )
        _require_samples(len(channel), FEWEST_SAMPLES, f"the output {name!r}")
    _require_samples(max(map(len, channels)), FEWEST_SAMPLES, "outputs")
    return [mean + _completed(scaled)], channels


def _steadied(tracks: list[_Track], starts: list[int], mean: Array) -> Any:
    """(r - mean) / sqrt(1 + added) after the `starts`, joined, as a masked array."""
    parts = []
    for (residuals, added), start in zip(tracks, starts, strict=True):
        added = np.zeros(residuals.shape) if added is None else added.clip(-0.9, None)
        steadied = (residuals - mean) / np.sqrt(1 + added)
        parts.append(np.where(added < _WORTHLESS, steadied, np.nan)[start:])
    return np.ma.masked_invalid(np.vstack(parts))


def _completed(scaled: Any) -> Array:
    """Complete rows with the moments of a masked array, by repeating its columns."""
    channels = [c.compressed() if c.count() else np.zeros(1) for c in scaled.T]
    centres, spreads = (np.array([f(c) for c in channels]) for f in (np.mean, np.std))
    length = max(map(len, channels))
    rows = np.column_stack([np.resize(c, length) for c in channels])
    rows = (rows - centres) / (spreads + 1e-300)
    # Give them the correlation that they show where they come together, if they do.
    standard = ((scaled - centres) / (spreads + 1e-300)).filled(0)
    present = 1.0 * ~np.ma.getmaskarray(scaled)
    wanted = standard.T @ standard / np.maximum(present.T @ present, FEWEST_SAMPLES)
    rows = rows @ _power(rows.T @ rows / length, -0.5) @ _power(wanted, 0.5)
    return centres + rows * spreads


def _power(correlation: Array, exponent: float) -> Array:
    """A matrix power, with the eigenvalues kept away from zero."""
    values, vectors = np.linalg.eigh(symmetric(correlation))
    return vectors * np.maximum(values, 1e-3) ** exponent @ vectors.T


def _require_samples(samples: int, fewest: int, owner: str) -> None:
    if samples < fewest:
        raise ValueError(
            f"{owner} has {count(samples, 'sample')} left without the start-up "
            f"transient and what is missing; record at least {fewest}, and for a rate "
            "q several times 1/q"
        )


def _transient(model: ResidualModel, residuals: Array, usable: Array) -> int:
    """For how many rows the fitted response to a wrong initial state stands out."""
    (F, _, C, _), length = model.dynamics, len(usable)
    late = residuals[length // 2 :][usable[length // 2 :]]
    if len(late) < 4 or not len(F):
        return 0
    white = whitening(np.atleast_2d(np.cov(late.T))).matrix
    maps, power = (white @ C)[None], F
    while len(maps) < length and maps.size < 2e6 and np.abs(power).max() > 1e-12:
        maps, power = np.concatenate([maps, maps @ power]), power @ power
    steps = np.flatnonzero(usable[: len(maps)])
    if not len(steps) or not len(white):
        return 0
    basis = maps[steps].reshape(-1, len(F))
    basis = basis / np.maximum(np.linalg.norm(basis, axis=0), 1e-300)
    seen = (residuals[steps] - late.mean(axis=0)) @ white.T
    fit, _, rank, _ = np.linalg.lstsq(basis, seen.ravel(), rcond=1e-10)
    energy = ((basis @ fit).reshape(seen.shape) ** 2).sum(axis=1)
    end = int(steps[energy > max(0.5, 5 * rank / length)].max(initial=0)) + 1
    if end > length // 2:
        warn(
            f"the observer has not settled by the middle of a recording of {length:,} "
            "samples, so its first half is dropped; record longer, or pass transient=",
            DataWarning,
        )
    return min(end, length // 2)


def as_scores(model: FilterModel, logs: list[Log], offsets: Array) -> list[Recording]:
    """The logs as recordings, with a filter's scores in place of the signals."""
    scored = []
    for log in logs:
        ticks = model.clock().advance(log.stamps, log.outputs)
        scores = FilterTracker(model, offsets, None).run(log, ticks).scores
        scored.append(Recording(Log(scores, None, log.stamps), ticks.skipped))
    return scored
