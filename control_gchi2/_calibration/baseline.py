"""A statistic built from recordings, and their scores under it as if they were new.

A row that helped to make the mean and covariance looks more ordinary to them than a new
row would. So `held_out` cuts the rows into ten consecutive folds, and scores each with
a statistic from the other nine. With few rows, the correlation matrix R is shrunk to

    (1 - a) R + a I,

with the intensity a under which held-out rows are likeliest.
"""

from __future__ import annotations

from collections.abc import Iterable, Iterator
from itertools import pairwise

import numpy as np

from .._common.base import Array, collected_warnings
from .._core.observer import ResidualModel
from .._core.run import Whitened, Whitener
from .._core.statistic import Statistic
from .._kinds import Choice
from .._missing.filter import Filter
from .._missing.innovations import QuantileMap, records_between, whiten_record
from .._missing.patterns import SPARSE
from .._numerics.dynamics import Dynamics, LinearFilter
from .._numerics.linalg import RANK_TOLERANCE, batches, deviations, symmetric, whitening
from .._numerics.mixture import Mixture, merge_to
from .._numerics.mixture_fit import fit_mixture
from .._rates.counting import Fold
from .recordings import HealthyLogs

_FEW = 30  # independent rows for each signal; then chance moves no variance twofold
_FEW_FOR_MODES, _FEWEST_KEPT = 100, 10  # the same for a mixture, and its fewest rows
_INTENSITIES = np.append(0, np.geomspace(1e-4, 1, 17))  # of shrinkage, that are tried
_BLOCKS = 5  # that are held out in turn, to choose an intensity
_LEAST_SHARE = 0.02  # of any direction's variance, that part of a log is taken to have
_SAMPLED = 50_000  # rows, which show how long a residual stays correlated
_ROOM = 1e-6  # of each signal's spread, as noise in directions that have next to none
_FOLDS = 10
# Independent rows for each entry of the mean and covariance, from which a row's pull
# on them is slight; and the same for a statistic that learns more than those.
_AMPLE, _AMPLE_TO_LEARN = 200, 2000


class RecordedBaseline:
    """The `Baseline` that a statistic is built from, as estimated from recordings."""

    def __init__(self, model: ResidualModel, healthy: HealthyLogs) -> None:
        self.model, self.healthy = model, healthy
        moments = healthy.moments()
        self.shrinkage = shrinkage(healthy.pooled())
        moments = moments._replace(cov=shrunk(moments.cov, self.shrinkage))
        self.whitener = Whitener(moments)
        if not self.whitener.dof:
            raise ValueError(
                "the residual is constant, so the recordings hold no noise to tune on; "
                "check that outputs are the measured signals"
            )
        # No healthy row may score infinity for leaving a direction that seemed still.
        if self.whitener.outside(healthy.pooled() - moments.mean, healthy.level).any():
            room = np.diag((_ROOM * moments.scale) ** 2)
            self.whitener = Whitener(moments._replace(cov=moments.cov + room))

    def density(self, n_modes: int) -> Mixture:
        """A mixture of at most so many modes, fitted to the residuals."""
        rows, (mean, cov, _) = self.healthy.pooled(), self.whitener.moments
        independent, p = independent_rows(rows), rows.shape[1]
        if independent < _FEW_FOR_MODES * p:  # lest a slow wander pass for many modes
            kept = max(2 * independent, _FEWEST_KEPT * p)
            rows = rows[:: max(int(len(rows) / kept), 1)]
        # The fit's search depends on the order of the columns, which a gate's must not.
        order = np.arange(p)
        if not len(self.model.gain):
            order = np.argsort(np.abs(rows - mean).mean(axis=0) / _units(cov))
        fitted = fit_mixture(rows[:, order], None, np.random.default_rng(0))
        fitted = fitted.transform(np.eye(p)[:, order])
        white = self.whitener.matrix
        # These rows may lack a signal that seldom moves, and then have no density.
        flat = np.linalg.eigvalsh(white @ fitted.moments()[1] @ white.T)[0] < _ROOM
        if flat or len(fitted.weights) == 1:
            return Mixture.gaussian(mean, cov)
        return merge_to(fitted, n_modes, self.whitener.matrix)

    def runs(self) -> list[Whitened]:
        """The whitened `HealthyLogs.records`, which stand for complete recordings."""
        healthy = self.healthy
        return [self.whitener(rows[None], healthy.level) for rows in healthy.records]

    def filtered_cov(self, dynamics: Dynamics) -> Array:
        """E[v v'] over all recordings, where v is the whitened residual, filtered."""
        return self._second_moment(dynamics, self.healthy, self.whitener.moments.mean)

    def _second_moment(
        self, dynamics: Dynamics, rows: HealthyLogs, mean: Array
    ) -> Array:
        """E[v v'] over any rows. Shrinking it would hide how a plant wanders."""
        through, white = LinearFilter(dynamics).from_rest, self.whitener.matrix
        outputs = np.vstack([through((r - mean) @ white.T) for r in rows.records])
        return outputs.T @ outputs / len(outputs)


class _FoldBaseline(RecordedBaseline):
    """The baseline without a `block` of each recording, on the scale of the whole."""

    def __init__(self, whole: RecordedBaseline, block: list[slice]) -> None:
        self.model, self._whole = whole.model, whole
        self.healthy = whole.healthy.without(block)
        (mean, cov, _), known = self.healthy.moments(), whole.whitener.moments
        cov = with_volume_of(shrunk(cov, whole.shrinkage), known.cov)
        self.whitener = Whitener(known._replace(mean=mean, cov=cov))

    def runs(self) -> list[Whitened]:
        """Held-out rows too, since a statistic takes only a scale from them."""
        healthy = self._whole.healthy
        return [self.whitener(rows[None], healthy.level) for rows in healthy.records]

    def filtered_cov(self, dynamics: Dynamics) -> Array:
        """E[v v'] without the block, with the determinant that it has over all rows."""
        whole, mean = self._whole, self.whitener.moments.mean
        cov = whole._second_moment(dynamics, self.healthy, mean)
        turn = self.whitener.matrix @ whole.whitener.colouring
        return turn @ with_volume_of(cov, whole.filtered_cov(dynamics)) @ turn.T


def samples_of(
    healthy: HealthyLogs,
    whitener: Whitener,
    filter: Filter,
    quantiles: QuantileMap,
    without: list[slice] | None = None,
) -> Iterator[Iterator[Whitened]]:
    """The runs of samples after each transient, as `Detector.run` sees them.

    `without` has a slice of rows to leave out of each recording.
    """
    for i, recording in enumerate(healthy.recordings):
        first, end = healthy.transients[i], len(recording.skipped)
        left_out = without[i] if without else slice(0, 0)
        for start, stop in (first, left_out.start), (max(first, left_out.stop), end):
            if start < stop:
                records = recording.innovations(
                    filter, healthy.offsets, healthy.initial_state
                )
                yield (
                    whiten_record(whitener, r, quantiles)
                    for r in records_between(records, start, stop)
                )


def adapted(
    statistic: Statistic,
    healthy: HealthyLogs,
    filter: Filter,
    quantiles: QuantileMap,
    without: list[slice] | None = None,
) -> Statistic:
    """The statistic fitted to the recordings' holes, if many, `without` some rows."""
    adapt = statistic.abilities.adapted
    if adapt is None or healthy.present().min() > 1 - SPARSE:
        return statistic
    runs = samples_of(healthy, statistic.whitener, filter, quantiles, without)
    return adapt(runs, False)


# Cross-validation


def blocks(usable: list[Array], folds: int = _FOLDS) -> list[list[slice]]:
    """For each fold, its rows of each recording. They share the usable ones evenly."""
    places, starts = np.flatnonzero(np.concatenate(usable)), [0]
    starts += np.cumsum([len(mask) for mask in usable]).tolist()
    inner = places[np.arange(1, folds) * len(places) // folds].tolist()
    return [
        [slice(*np.clip(edges, a, b) - a) for a, b in pairwise(starts)]
        for edges in pairwise([0, *inner, starts[-1]])
    ]


def held_out(
    choice: Choice,
    statistic: Statistic,
    baseline: RecordedBaseline,
    filter: Filter,
    quantiles: QuantileMap,
) -> list[Fold]:
    """Every row after the transients, each with a statistic that has not seen it."""
    healthy = baseline.healthy
    total = sum(map(len, healthy.records))
    # Over how many rows the residual, or the statistic's average of it, is much alike.
    span = total / independent_rows(healthy.pooled())
    span += 2 / (statistic.abilities.smoothing or 1) - 2
    dof = statistic.whitener.dof
    learns = statistic.record().keys() != statistic.settings.keys()
    if total / span >= (_AMPLE_TO_LEARN if learns else _AMPLE) * dof * (dof + 3) / 2:
        # The recordings are so long that folds would change next to nothing.
        runs: Iterable[Iterable[Whitened]] = [[run] for run in baseline.runs()]
        if healthy.has_holes:
            runs = samples_of(healthy, statistic.whitener, filter, quantiles)
        return [
            Fold(statistic, [_leave_one_out(piece, total, statistic) for piece in run])
            for run in runs
        ]
    # Each fold whitens the rows by a covariance of its own.
    filter = filter.with_outputs(covariances=True)
    tracked = [
        list(recording.innovations(filter, healthy.offsets, healthy.initial_state))
        for recording in healthy.recordings
    ]
    stretches, margin = [], int(min(span - 1, total / _FOLDS / 2))
    for block in blocks(healthy.scored()):
        left_out = [_widened(rows, margin) for rows in block]
        with collected_warnings():  # building from all rows has raised them
            blind = choice.build(_FoldBaseline(baseline, left_out))
        blind = adapted(blind, healthy, filter, quantiles, left_out)
        for rows, records, first in zip(
            block, tracked, healthy.transients, strict=True
        ):
            if (start := max(rows.start, first)) >= rows.stop:
                continue
            # The rows before a block fill the statistic's memory.
            lead = max(start - max(rows.stop - start, blind.filling), first)
            before = list(records_between(records, lead, start))
            pieces = before + list(records_between(records, start, rows.stop))
            whitened = [whiten_record(blind.whitener, r, quantiles) for r in pieces]
            stretches.append(Fold(blind, whitened, len(before)))
    return stretches


def _widened(rows: slice, margin: int) -> slice:
    """A block with the neighbouring rows that are correlated with it."""
    if rows.start == rows.stop:
        return rows
    return slice(max(rows.start - margin, 0), rows.stop + margin)


def _leave_one_out(run: Whitened, rows: int, statistic: Statistic) -> Whitened:
    """Undo each row's pull on the covariance's shape: z / (1 - (1 - 1 / p) z / rows).

    That is the Sherman-Morrison formula, less the row's pull on the determinant.
    """
    if statistic.abilities.of_z:  # which spares keeping every row's matrices
        run = run._replace(incomplete=None)
    pull = (1 - 1 / statistic.whitener.dof) / rows
    if not pull:
        return run
    factor = np.fmax(1 - pull * run.z, 0.7)
    return run._replace(w=run.w / np.sqrt(factor)[..., None], z=run.z / factor)


# Covariances of rows that are few for their width


def independent_rows(rows: Array) -> float:
    """The effective sample size of (T, p) rows for their mean, by batch means."""
    white = whitening(np.atleast_2d(np.cov(rows[:_SAMPLED].T))).matrix
    w = (rows[:_SAMPLED] - rows[:_SAMPLED].mean(axis=0)) @ white.T
    if not w.size:
        return len(rows)
    parts = batches(w, min(25, len(w) // 2))
    return len(rows) / max(float(np.mean(parts.mean(axis=1) ** 2)) * parts.shape[1], 1)


def shrinkage(rows: Array) -> float:
    """The intensity for `shrunk` under which held-out blocks of rows are likeliest.

    It is zero unless the rows are few. Ledoit and Wolf's formula would take them as
    independent, and blur the tight relations between signals that show faults best.
    """
    if rows.shape[1] == 1 or independent_rows(rows) >= _FEW * rows.shape[1]:
        return 0.0
    cov = np.cov(rows.T)
    x = rows / _units(cov) @ _axes(cov)[1]
    cost = np.zeros(len(_INTENSITIES))
    for block in np.array_split(np.arange(len(x)), _BLOCKS):
        others = np.delete(x, block, axis=0)
        values, vectors = np.linalg.eigh(np.atleast_2d(np.cov(others.T)))
        seen = np.mean(((x[block] - others.mean(axis=0)) @ vectors) ** 2, axis=0)
        tried = _toward_one(values.clip(RANK_TOLERANCE), _INTENSITIES[:, None])
        # Only the shape counts, since a threshold makes up for any scale.
        cost += np.log(np.mean(seen / tried, axis=1) + 1e-300)
        cost += np.log(tried).mean(axis=1)
    return float(_INTENSITIES[cost.argmin()])


def shrunk(cov: Array, intensity: float) -> Array:
    """The covariance with its correlations shrunk. Directions without noise stay so."""
    if not intensity:
        return cov
    values, vectors = _axes(cov)
    root = deviations(cov)[:, None] * vectors * np.sqrt(_toward_one(values, intensity))
    return symmetric(root @ root.T)


def with_volume_of(cov: Array, whole: Array) -> Array:
    """The covariance of part of a log, with the rank and determinant of the whole's.

    A threshold makes up for any error of scale, so a part must differ in shape alone.
    """
    white = whitening(whole).matrix
    values, vectors = np.linalg.eigh(white @ cov @ white.T)
    values = values.clip(_LEAST_SHARE)
    root = whole @ white.T @ vectors * np.sqrt(values / np.exp(np.log(values).mean()))
    return symmetric(root @ root.T)


def _units(cov: Array) -> Array:
    """Standard deviations to divide by; infinite for a signal without noise."""
    return np.where(cov.diagonal() > 0, deviations(cov), np.inf)


def _axes(cov: Array) -> tuple[Array, Array]:
    """The correlation matrix's eigenvalues and vectors, where it has noise."""
    values, vectors = np.linalg.eigh(cov / np.outer(_units(cov), _units(cov)))
    return values[values > RANK_TOLERANCE], vectors[:, values > RANK_TOLERANCE]


def _toward_one(values: Array, intensity: float | Array) -> Array:
    return (1 - intensity) * values + intensity
