"""Scoring healthy rows as new ones would be, by a statistic that has not seen them."""

from __future__ import annotations

from collections.abc import Iterable
from itertools import pairwise

import numpy as np

from ..._core.base import Array, collected_warnings
from ..._filtering.filter import Filter
from ..._filtering.innovations import between
from ..._filtering.quantile_map import QuantileMap
from ..._filtering.whitener import Whitened
from ..._statistics.kinds import Choice
from ..._statistics.statistic import Statistic
from .baseline import Fold, RecordedBaseline, adapted, samples_of
from .covariance import independent_rows

_FOLDS = 10
# Independent rows for each entry of the mean and covariance, from which a row's pull
# on them is slight; and the same for a statistic that learns more than those.
_AMPLE, _AMPLE_TO_LEARN = 200, 2000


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
    """Every row after the transients, with a statistic for which it is new."""
    healthy = baseline.healthy
    total = sum(map(len, healthy.records))
    # Over how many rows the residual, or the statistic's average of it, is much alike.
    span = total / independent_rows(healthy.pooled())
    span += 2 / (statistic.abilities.smoothing or 1) - 2
    if _is_ample(total / span, statistic):
        runs: Iterable[Iterable[Whitened]] = [[run] for run in baseline.runs()]
        if healthy.has_holes:
            runs = samples_of(healthy, statistic.whitener, filter, quantiles)
        return [
            Fold(statistic, [_left_out(piece, total, statistic) for piece in run])
            for run in runs
        ]
    # Each fold whitens the rows by a covariance of its own.
    filter = filter.giving(matrices=True)
    tracked = [
        list(recording.innovations(filter, healthy.offsets, healthy.initial_state))
        for recording in healthy.recordings
    ]
    stretches, margin = [], int(min(span - 1, total / _FOLDS / 2))
    for block in blocks(healthy.scored()):
        left_out = [_widened(rows, margin) for rows in block]
        with collected_warnings():  # the whole has raised them
            own = choice.build(baseline.without(left_out))
        own = adapted(own, healthy, filter, quantiles, left_out)
        for rows, records, first in zip(
            block, tracked, healthy.transients, strict=True
        ):
            if (start := max(rows.start, first)) >= rows.stop:
                continue
            # The rows before a block fill the statistic's memory.
            lead = max(start - max(rows.stop - start, own.filling), first)
            before, within = (
                [own.whitener.of_record(r, quantiles) for r in between(records, *edges)]
                for edges in ((lead, start), (start, rows.stop))
            )
            stretches.append(Fold(own, before + within, len(before)))
    return stretches


def _widened(rows: slice, margin: int) -> slice:
    """With the neighbours that would give a block away."""
    if rows.start == rows.stop:
        return rows
    return slice(max(rows.start - margin, 0), rows.stop + margin)


def _is_ample(independent: float, statistic: Statistic) -> bool:
    """Whether the recordings are so long that folds would change next to nothing."""
    dof = statistic.whitener.dof
    learns = statistic.record().keys() != statistic.settings.keys()
    return independent >= (_AMPLE_TO_LEARN if learns else _AMPLE) * dof * (dof + 3) / 2


def _left_out(run: Whitened, rows: int, statistic: Statistic) -> Whitened:
    """Undo each row's own pull on the covariance's shape: folds of one row each."""
    if statistic.abilities.of_z:  # which spares keeping every row's matrices
        run = run._replace(incomplete=None)
    pull = (1 - 1 / statistic.whitener.dof) / rows
    if not pull:
        return run
    shrunk = np.fmax(1 - pull * run.z, 0.7)
    return run._replace(w=run.w / np.sqrt(shrunk)[..., None], z=run.z / shrunk)
