"""Stretches that no fitted fault explains, and their weight in the search."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from .._core.base import Array
from .._filtering.inputs import filled_forward
from .added_noise import AddedNoise, added_noise
from .misfit import Misfit, odd_spreads, step_powers
from .path import Path
from .reference import Reference

_MOSTLY = 0.75  # share of a stretch's excess energy, from which the faults explain it
_NEEDED = 0.05  # share of that, which each fault there must then explain
_BASELINE_ROWS = 100  # that show how loud a real plant is on this day
_LASTING = 48  # rows; fewer may be the two ends of a fault that passes
_FEWEST = 12  # values of a slow sensor in those rows
_BEYOND = 2.5  # times the energy of the loudest such stretch of a healthy recording
_LOUDER = 3.0  # times its variance in the calibration, that it may be
_MARGIN = 3  # rows on either side of a stretch, that get its weight
_SURELY = 2.0  # times louder than a misfit, before any fault has been fitted


class Stretch(NamedTuple):
    """Rows of the path."""

    misfit: Misfit
    weight: float  # zero leaves them out
    noise: AddedNoise | None = None
    is_explained: bool = False  # mostly, by the faults

    @property
    def rows(self) -> slice:
        """All of them."""
        return slice(*self.misfit[:2])


def restless(path: Path, rest: Array, healthy: Reference) -> list[Stretch]:
    """The stretches where `rest`, (T, p), has far too large first differences.

    That marks added noise, since a bias or a drift hardly changes the differences.
    At full weight, those would pass for many faults and outliers.
    """
    known, found = healthy.step_powers, []
    usual = healthy.usual if known is None else np.maximum(known.mean(axis=0), 1e-3)
    if not path.seen.all():  # a difference is from the last value that was there
        columns = np.where(path.seen, rest, np.nan).T
        rest = np.transpose([filled_forward(column, 0) for column in columns])
    squares = step_powers(rest / np.sqrt(_SURELY))
    for odd in odd_spreads(squares, path.seen, known, usual, quiet=False):
        rows = slice(odd.start, odd.stop)
        own = squares[rows, odd.output][path.seen[rows, odd.output]]
        is_long = odd.stop - odd.start > _LASTING and len(own) > _FEWEST
        if is_long and np.median(own) > usual[odd.output] / 2:
            steps = np.diff(rest[rows], axis=0) / np.sqrt(2)
            found.append(Stretch(odd, _weight(steps, path.seen[rows][1:])))
    return found


def unexplained(
    path: Path,
    healthy: Reference,
    rest: Array,
    squares: Array,
    directions: Array,
    cost: float,
    before: list[Stretch],
    *,
    from_start: bool,
    is_tolerant: bool,
) -> list[Stretch]:
    """From the `rest` of a search under the stretches `before`, and its `powers`.

    A real sensor's noise changes from day to day. So against a recording nothing is
    too quiet, and a stretch may be compared with the log's own start. If it
    `is_tolerant`, faults that explain most of a stretch are kept.
    """
    if from_start:
        first = slice(max(min(_BASELINE_ROWS, len(path) // 4), 1))
        level = (squares * path.seen)[first].sum(axis=0) / path.seen[first].sum(
            axis=0
        ).clip(1)
        squares = squares / np.clip(level / healthy.usual, 1, _LOUDER)
    found = []
    for odd in odd_spreads(
        squares, path.seen, healthy.powers, healthy.usual, quiet=not healthy.recorded
    ):
        rows = slice(odd.start, odd.stop)
        if odd.quiet or not (seen := path.seen[rows]).any():
            found.append(Stretch(odd, 1.0))
            continue
        left, whole = (
            float(np.sum((values[rows] ** 2 - 1) * seen))
            for values in (rest, path.innovations)
        )
        if whole < _BEYOND * healthy.loudest(len(seen)):
            continue
        noise = added_noise(path, rest, rows, directions)
        is_explained, weight = is_tolerant and left < (1 - _MOSTLY) * whole, 0.0
        # Under its weight, a stretch keeps only its main faults, which leave more.
        is_explained |= any(s.is_explained and _overlap(s.misfit, odd) for s in before)
        if noise.is_white:
            weight = noise.peak**-0.5
        elif is_explained:
            weight = min(
                _weight(rest[rows], seen), np.sqrt(cost / _NEEDED / max(whole, 1))
            )
        found.append(Stretch(odd, weight, noise, is_explained))
    return found


def _overlap(one: Misfit, other: Misfit) -> bool:
    return one.start < other.stop and other.start < one.stop


def _weight(values: Array, seen: Array) -> float:
    """One over the deviation of the loudest output, and at most one."""
    variances = (values**2 * seen).sum(axis=0) / seen.sum(axis=0).clip(1)
    return float(max(variances.max(), 1) ** -0.5)


def weights_of(stretches: list[Stretch], length: int) -> Array | None:
    """For each row; None if all are one."""
    weights = np.ones(length)
    for stretch in stretches:
        start, stop, *_ = stretch.misfit
        weights[max(start - _MARGIN, 0) : stop + _MARGIN] = stretch.weight
    return weights if (weights < 1).any() else None


def weigh_alike(one: list[Stretch], other: list[Stretch], length: int) -> bool:
    """Whether the second would not change what a search finds under the first."""
    old, new = (weights_of(each, length) for each in (one, other))
    if old is None or new is None:
        return old is new
    differ = (old > 2 * new) | (new > 2 * old)
    return bool(differ.sum() <= 0.02 * np.sum(new < 1) and not (old > 10 * new).any())
