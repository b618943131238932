"""What the logged values show by themselves: corrupt ones, and frozen sensors.

Both are taken out before any fault is fitted.
"""

from __future__ import annotations

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np
from scipy.ndimage import uniform_filter1d

from .._core.base import Array
from .._core.linalg import deviations
from .._data.motion import runs_of
from .._data.read import Log
from .._filtering.inputs import filled_forward
from .reference import Reference

_FAR = (
    30  # times the range of its signal's other values, at which a lone one is corrupt
)
_SHORTEST, _LONGER = 16, 4  # rows of a frozen run, and times as many as any other has
_MOST_RUNS = 6  # that may stand out so
_COARSE = 2.5  # deviations in a step of rounding, from which a signal may seem to rest
_MOVED = 8.0  # mean of clipped squared innovations that shows that it did not


def without_glitches(log: Log) -> Log:
    """With each lone wild output missing, and each such input as it was before."""
    y, u = (None if own is None else own.copy() for own in log[:2])
    assert y is not None
    for column in y.T:
        column[_wild(column)] = np.nan
    for column in () if u is None else u.T:
        if len(rows := _wild(column)):
            column[rows] = np.nan
            column[rows] = filled_forward(column, column[np.isfinite(column)][0])[rows]
    return log._replace(outputs=y, inputs=u)


def _wild(column: Array) -> Array:
    """The rows that lie far from all but a few values, and from both neighbours."""
    rows = np.flatnonzero(np.isfinite(column))
    if len(values := column[rows]) < 4:
        return rows[:0]
    few = len(values) // 100 + 1
    low, high = np.partition(values, [few, -few - 1])[[few, -few - 1]]
    far = np.pad(np.abs(values / 2 - (low + high) / 4) > _FAR / 2 * (high - low), 1)
    return rows[far[1:-1] & ~far[:-2] & ~far[2:]]


class Frozen(NamedTuple):
    """Rows of the log in which an output repeats the value before them."""

    output: int
    start: int
    stop: int
    value: float


def frozen_runs(log: Log, innovations: Array, healthy: Reference) -> Iterator[Frozen]:
    """Runs of one value that are far longer than all others, healthy ones included.

    A coarsely rounded signal at rest has those too. So for such a signal, the
    `innovations` of the log's rows must also show that it should have moved.
    """
    spreads = deviations(healthy.white.filter.moments.cov) * healthy.usual**0.5
    for i, column in enumerate(log.outputs.T):
        firsts, lasts, lengths = runs_of(column)
        known = 1 if healthy.longest_runs is None else healthy.longest_runs[i]
        longest = np.argsort(lengths)[::-1][: _MOST_RUNS + 1]
        others = np.maximum(np.append(lengths[longest[1:]], 1), known)[: len(longest)]
        apart = lengths[longest] >= np.maximum(_LONGER * others, _SHORTEST)
        if not apart[:_MOST_RUNS].any():
            continue
        steps = np.diff(np.unique(column[firsts]))
        is_coarse = len(steps) and steps.min() > _COARSE * spreads[i]
        for run in longest[: np.flatnonzero(apart[:_MOST_RUNS])[-1] + 1].tolist():
            first, stop = int(firsts[run]), int(lasts[run]) + 1
            own = np.nan_to_num(innovations[first:stop]).clip(-4, 4) ** 2
            moved = uniform_filter1d(own, _SHORTEST, axis=0).max() > _MOVED
            if moved or not (is_coarse or healthy.usual[i] < 0.1):
                start = first + 1 + int(np.isfinite(column[first + 1 :]).argmax())
                yield Frozen(i, start * bool(run), stop, float(column[first]))


def without_runs(log: Log, runs: list[Frozen]) -> Log:
    """With those values missing."""
    outputs = log.outputs.copy()
    for output, start, stop, _ in runs:
        outputs[start:stop, output] = np.nan
    return log._replace(outputs=outputs)
