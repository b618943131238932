"""Scoring healthy rows as new ones would be, by a statistic that has not seen them."""

from __future__ import annotations

from itertools import pairwise

import numpy as np

from ..._core.base import Array, collected_warnings
from ..._filtering.quantile_map import Equivalence
from ..._filtering.spread import Expected
from ..._filtering.tracker import between
from ..._filtering.whitening import PieceWhitener
from ..._models.residual.whitener import Whitened
from ..._statistics.kinds import Choice
from ..._statistics.statistic import Statistic
from .baseline import RecordedBaseline, Stretch, adapted, samples_of
from .covariance import independent_rows

_FOLDS = 10
# Independent rows for each entry of the mean and covariance, from which a row's pull
# on them is slight; and the same for a statistic that learns more than those.
_AMPLE, _AMPLE_TO_LEARN = 200, 2000


def blocks(usable: list[Array]) -> list[list[slice]]:
    """For each fold, its rows of each recording. They share the usable ones evenly."""
    places, starts = np.flatnonzero(np.concatenate(usable)), [0]
    starts += np.cumsum([len(mask) for mask in usable]).tolist()
    inner = places[np.arange(1, _FOLDS) * len(places) // _FOLDS].tolist()
    return [
        [slice(*np.clip(edges, a, b) - a) for a, b in pairwise(starts)]
        for edges in pairwise([0, *inner, starts[-1]])
    ]


def held_out(
    choice: Choice,
    statistic: Statistic,
    baseline: RecordedBaseline,
    expected: Expected,
    equivalence: Equivalence,
) -> list[Stretch]:
    """Every row after the transients, with a statistic for which it is new."""
    healthy = baseline.healthy
    total = sum(map(len, healthy.records))
    # Over how many rows the residual, or the statistic's average of it, is much alike.
    span = total / independent_rows(healthy.pooled())
    span += 2 / (statistic.averaging or 1) - 2
    if _is_ample(total / span, statistic):
        return [
            Stretch(statistic, [_left_out(piece, total) for piece in pieces])
            for pieces in samples_of(healthy, statistic, expected, equivalence)
        ]
    tracked = [
        list(recording.pieces(expected, healthy.offsets, healthy.initial_state))
        for recording in healthy.recordings
    ]
    stretches, margin = [], int(min(span - 1, total / _FOLDS / 2))
    for block in blocks(healthy.scored()):
        left_out = [_widened(rows, margin) for rows in block]
        with collected_warnings():  # the whole has raised them
            own = choice.build(baseline.without(left_out))
        own = adapted(own, healthy, expected, equivalence, left_out)
        for rows, pieces, recording, first in zip(
            block, tracked, healthy.recordings, healthy.transients, strict=True
        ):
            if (start := max(rows.start, first)) >= rows.stop:
                continue
            # The rows before a block fill the statistic's memory.
            lead = max(start - max(rows.stop - start, own.filling), first)
            whiten = PieceWhitener(expected, own.whitener, equivalence)
            before, within = (
                [whiten(piece, recording.log) for piece in between(pieces, *edges)]
                for edges in ((lead, start), (start, rows.stop))
            )
            stretches.append(Stretch(own, before + within, len(before)))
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


def _left_out(run: Whitened, rows: int) -> Whitened:
    """Undo each row's own pull on the covariance's shape: folds of one row each."""
    pull = (1 - 1 / run.w.shape[2]) / rows
    if not pull:
        return run
    shrunk = np.fmax(1 - pull * run.z, 0.7)
    return run._replace(w=run.w / np.sqrt(shrunk)[..., None], z=run.z / shrunk)
