"""Telling uneven sampling, which the residual follows, from stamps that are late."""

from __future__ import annotations

import numpy as np

from .._common.base import Array, DataWarning, warn
from .._missing.filter import Filter
from .._numerics.linalg import deviations

_BLOCK = 50  # rows to a correlation, so that a transient or a fault spoils only a few
_PIECE = 200 * _BLOCK  # rows at a time, to bound the memory
_PUNCTUAL = 1e-4  # error of a step, in periods, that is taken for round-off
_SURE = 6  # standard errors, as a monitor asks again with every block
# Share of the residual's change that timing must explain. At least as much is added
# to its variance, which raises a false-alarm rate of 0.001 by a fifth or more.
_MATTERS = 0.03


def report_irregular(finding: str) -> None:
    """Warn of what a `SamplingCheck` found."""
    warn(f"the sampling is too irregular for this plant: {finding}", DataWarning)


class SamplingCheck:
    """Warns, once, if the residual follows the errors of the time steps.

    A sample taken a share e of a period late is off by e times the output's change in
    a period. A stamp that is merely written late moves nothing.
    """

    def __init__(self, names: tuple[str, ...]) -> None:
        self._names = names
        self.finding: str | None = None
        self._waiting = np.empty((0, 1 + 2 * len(names)))
        self._sums, self._blocks = np.zeros(len(names)), np.zeros(len(names))

    def follow(self, errors: Array | None, outputs: Array, residuals: Array) -> None:
        """Take in the next rows, and the errors of the steps to them."""
        if errors is None or self.finding:
            return
        if len(outputs) > _BLOCK and not (np.abs(errors) > _PUNCTUAL).any():
            return
        error = errors[:, None]
        for start in range(0, len(error), _PIECE):
            new = [part[start : start + _PIECE] for part in (error, outputs, residuals)]
            rows = np.vstack([self._waiting, np.hstack(new)])
            used = (len(rows) - 1) // _BLOCK * _BLOCK
            self._waiting = rows[used:]
            if used:
                self._add(rows[: used + 1])
        blocks = np.maximum(self._blocks, 1)
        correlation = self._sums / blocks
        least = np.maximum(_MATTERS**0.5, _SURE / np.sqrt(blocks * _BLOCK))
        found = correlation > least
        if found.any():
            worst = int(np.argmax(correlation * found))
            self.finding = (
                f"the residual of {self._names[worst]!r} follows the errors of the "
                f"time steps (correlation {correlation[worst]:.2f}), which raises "
                "false alarms; interpolate the recording onto multiples of dt"
            )
            report_irregular(self.finding)

    def _add(self, rows: Array) -> None:
        p = len(self._names)
        outputs, residuals = rows[:, 1 : 1 + p], rows[:, 1 + p :]
        error = rows[1:, :1].reshape(-1, _BLOCK, 1)
        known = ~np.isnan(error)
        error = np.where(known, error, 0)
        # A steady error is a wrong dt, which is reported as that.
        counts = np.maximum(known.sum(axis=1, keepdims=True), 1)
        error = known * (error - error.sum(axis=1, keepdims=True) / counts)
        error[np.abs(error) < _PUNCTUAL] = 0
        with np.errstate(all="ignore"):
            # The predictions give the output's slope without this sample's noise.
            slopes = np.diff(outputs - residuals, axis=0).reshape(-1, _BLOCK, p)
            expected = error * slopes
            seen = np.diff(residuals, axis=0).reshape(expected.shape)
            usable = known & np.isfinite(expected + seen)
            a, b = np.where(usable, expected, 0), np.where(usable, seen, 0)
            norms = np.sqrt((a * a).sum(axis=1) * (b * b).sum(axis=1))
            each = (a * b).sum(axis=1) / norms
        # A block with holes counts for the rows that it has.
        weights = np.isfinite(each) * usable.mean(axis=1)
        self._sums += (np.where(weights > 0, each, 0) * weights).sum(axis=0)
        self._blocks += weights.sum(axis=0)


# MERGED: Recordings that are rounded more coarsely than their noise allows for.


_FEWEST_ROWS, _LOOKED_AT = 100, 500
# Steps, in standard deviations of the residual. Rounding to the first adds a third to
# the variance of Gaussian noise. The second has more variance than the whole residual,
# so no model of the noise can have allowed for it.
_COARSE, _TOO_COARSE = 2.0, 3.8


def report_rounding(outputs: Array, filter: Filter) -> None:
    """Warn if an output's values lie on a grid that the detector does not know of."""
    if len(outputs) < _FEWEST_ROWS:
        return
    known = filter.long_run is not None or not filter.model.is_gaussian
    cov = filter.moments.cov
    if filter.model.lost:  # then a residual holds only a part of its output's noise
        cov = filter.model.innovation.output().cov * (filter.long_run is None)
    limits = deviations(cov) * (_TOO_COARSE if known else _COARSE)
    # The last rows, where a signal that grows is rounded most.
    for name, column, limit in zip(
        filter.model.plant.outputs, outputs[-_LOOKED_AT:].T, limits, strict=True
    ):
        values = column[np.isfinite(column)]
        levels = np.unique(values)
        if not len(levels) or not limit:
            continue
        largest = np.abs(levels).max()
        single = largest < 1e38 and np.array_equal(levels, levels.astype(np.float32))
        if single and (step := float(np.spacing(np.float32(largest)))) > limit:
            cause = "has the precision of float32"
            fix = "record it in float64, or nearer to zero"
        elif (
            len(levels) > 2
            and (step := np.diff(levels).min()) > limit
            and _on_grid(levels, step, limit)
            and not _is_ramp(column, step)
        ):
            cause = "is rounded"
            fix = f"keep more digits, or add GMMNoise.quantiser({step:.3g}) to it"
        else:
            continue
        warn(
            f"the output {name!r} {cause}, in steps of {step:.3g}, which is coarser "
            f"than its noise, so the rate will not hold; {fix}",
            DataWarning,
        )


def _on_grid(levels: Array, step: float, noise: float) -> bool:
    """Whether the levels are whole steps apart, to far less than the noise."""
    counts = np.diff(levels) / step
    return bool(
        np.abs(counts - counts.round()).max() < 1e-3 * min(10 * noise / step, 1)
    )


def _is_ramp(column: Array, step: float) -> bool:
    """Whether it moves by the same amount in each row, so the step is its speed."""
    rows = np.flatnonzero(np.isfinite(column))
    speeds = np.diff(column[rows]) / np.diff(rows)
    return bool(np.ptp(speeds) < 1e-2 * step / np.diff(rows).max())


def runs_of(column: Array) -> tuple[Array, Array, Array]:
    """The first row, the last row and the length of each run of one finite value."""
    rows = np.flatnonzero(np.isfinite(column))
    edges = np.flatnonzero(np.diff(column[rows], prepend=np.nan, append=np.nan) != 0)
    return rows[edges[:-1]], rows[edges[1:] - 1], np.diff(edges)
