"""What a healthy log looks like to a diagnosis."""

from __future__ import annotations

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np
from scipy.ndimage import uniform_filter1d

from .._common.base import Array
from .._logs.quality import runs_of
from .._logs.read import Log
from .._missing.start import filled_forward
from .._numerics.linalg import deviations
from .evidence import Variances
from .outliers import powers, step_powers
from .path import Path, WhiteFilter
from .scan import Scanner
from .search import Search

_BEYOND = 1.5  # times the largest recorded outlier, up to which another is expected


class Reference(NamedTuple):
    """A white model, with what its healthy innovations look like without outliers."""

    white: WhiteFilter
    reach: Array  # (d,), the largest healthy outlier in each of the d directions
    rest: Array | None  # (T, p), healthy innovations less outliers; None if Gaussian
    powers: Array | None  # (T, p), their squares, clipped; see `misfit.powers`
    # (T + 1,), the cumulative sum of |e[k]|^2 less its degrees of freedom, for the
    # innovations e with their outliers.
    sums: Array | None = None
    step_powers: Array | None = None  # (T, p), (e[k] - e[k-1])^2 / 2, clipped
    longest_runs: Array | None = None  # of one value in each recorded output
    fitted: bool = False  # whether the model comes from recordings too

    @classmethod
    def of(cls, white: WhiteFilter) -> Reference:
        """Clean the healthy record as a log is cleaned."""
        if white.healthy is None:
            assert white.reach is not None
            return cls(white, white.reach, None, None)
        path, reach = Path.complete(white, white.healthy), white.reach
        if reach is None:
            reach = np.full(white.outliers.shape[1], np.inf)
        scanner = Scanner(path, [], white.outliers)
        search = Search(scanner, Variances.of(path, None, [], True), reach)
        search.clean()
        pulses, rest = search.pulses, search.cleaned
        if white.reach is None:
            reach = np.zeros(len(reach))
            np.maximum.at(reach, pulses.directions, _BEYOND * np.abs(pulses.sizes))
        sums = np.append(0, (path.innovations**2 - path.seen).sum(axis=1).cumsum())
        squares = powers(rest, pulses, path, white.outliers)
        return cls(white, reach, rest, squares, sums, step_powers(path.innovations))

    def loudest(self, rows: int) -> float:
        """The most excess energy in so many rows of a recording; else zero."""
        if self.sums is None or not self.recorded:
            return 0.0
        rows = int(np.clip(rows, 1, len(self.sums) // 2))
        return float((self.sums[rows:] - self.sums[:-rows]).max())

    @property
    def recorded(self) -> bool:
        """Whether it rests on recordings, whose plant need not follow its model."""
        return self.white.reach is None

    @property
    def usual(self) -> Array:
        """The mean of each output's `powers`."""
        if self.powers is None:
            return np.ones(len(self.white.filter.moments.mean))
        return np.maximum(self.powers.mean(axis=0), 1e-3)


# MERGED: What the logged values show by themselves: corrupt ones, and frozen sensors.
#
# Both are taken out before any fault is fitted.


_FAR = 30  # times the usual step of a signal, from which a lone leap is corrupt
_SHORTEST, _LONGER = 16, 4  # rows of a frozen run, and times as many as any other has
_MOST_RUNS = 6  # that may stand out so
# Deviations in a step of rounding, from which a signal may rest for long, and for ever.
_COARSE, _AT_REST = 0.6, 2.5
_WHILE = 200  # rows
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
    """The rows that leap from both neighbours, far further than others do."""
    rows = np.flatnonzero(np.isfinite(column))
    if len(rows) < 6:
        return rows[:0]
    steps, few = np.diff(column[rows] / 2), len(rows) // 10 + 3
    limit = _FAR * np.partition(np.abs(steps), -few)[-few]
    leaps = np.sign(steps) * (np.abs(steps) > limit)
    leaps = np.r_[-leaps[0] * (not leaps[1]), leaps, -leaps[-1] * (not leaps[-2])]
    lone = rows[leaps[:-1] * leaps[1:] < 0]
    codes = np.flatnonzero(
        np.isin(column, column[lone])
    )  # which may also come in pairs
    return codes if len(codes) < 1.5 * len(lone) else lone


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
    for i, column in enumerate(log.outputs.T):
        firsts, lasts, lengths = runs_of(column)
        known = 1 if healthy.longest_runs is None else healthy.longest_runs[i]
        longest = np.argsort(lengths)[::-1][: _MOST_RUNS + 1]
        others = np.maximum(np.append(lengths[longest[1:]], 1), known)[: len(longest)]
        apart = lengths[longest] >= np.maximum(_LONGER * others, _SHORTEST)
        if not apart[:_MOST_RUNS].any():
            continue
        step = _rounding_step(column[firsts], i, healthy)
        if healthy.usual[i] < 0.1:  # it has no noise, so only its own past can tell
            step = np.inf if len(lengths) > _SHORTEST else np.nan
        last = np.flatnonzero(apart[:_MOST_RUNS])[-1]
        for run in longest[: last + 1].tolist():
            first, stop = int(firsts[run]), int(lasts[run]) + 1
            own = np.nan_to_num(innovations[first:stop]).clip(-4, 4) ** 2
            moved = uniform_filter1d(own, _SHORTEST, axis=0).max() > _MOVED
            is_long = lengths[run] > _LONGER**2 * others[last]
            # A real sensor may be far quieter than on average, for a while.
            is_lasting = not healthy.recorded or lengths[run] > _WHILE
            if step < (_AT_REST if is_long else _COARSE * is_lasting) or (
                moved and step >= 0
            ):
                start = first + 1 + int(np.isfinite(column[first + 1 :]).argmax())
                yield Frozen(i, start * bool(run), stop, float(column[first]))


def may_rest(log: Log, output: int, healthy: Reference) -> bool:
    """Whether its noise is largely rounding, which a steady signal does not have."""
    return _rounding_step(log.outputs[:, output], output, healthy) > _COARSE


def _rounding_step(values: Array, output: int, healthy: Reference) -> float:
    """The least difference of the values, in deviations of that output's innovation."""
    spreads = deviations(healthy.white.filter.moments.cov) * healthy.usual**0.5
    steps = np.diff(np.unique(values[np.isfinite(values)]))
    return float(steps.min() / spreads[output]) if len(steps) else 0.0


def without_runs(log: Log, runs: list[Frozen]) -> Log:
    """With those values missing."""
    outputs = log.outputs.copy()
    for output, start, stop, _ in runs:
        outputs[start:stop, output] = np.nan
    return log._replace(outputs=outputs)
