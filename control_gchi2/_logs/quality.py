"""Telling uneven sampling, which the residual follows, from stamps that are late."""

from __future__ import annotations

import numpy as np

from .._common.base import Array, DataWarning, warn
from .._core.observer import ResidualModel
from .._numerics.linalg import deviations

# MERGED: Recordings that are rounded more coarsely than their noise allows for.


_FEWEST_ROWS, _LOOKED_AT = 100, 500
# Steps, in standard deviations of the residual. Rounding to the first adds a third to
# the variance of Gaussian noise. The second has more variance than the whole residual,
# so no model of the noise can have allowed for it.
_COARSE, _TOO_COARSE = 2.0, 3.8


def report_rounding(
    outputs: Array, model: ResidualModel, cov: Array, calibrated: bool
) -> None:
    """Warn if an output's values lie on a grid that the detector does not know of."""
    if len(outputs) < _FEWEST_ROWS:
        return
    known = calibrated or not model.is_gaussian
    if model.lost:  # then a residual holds only a part of its output's noise
        cov = model.innovation.output().cov * (not calibrated)
    limits = deviations(cov) * (_TOO_COARSE if known else _COARSE)
    # The last rows, where a signal that grows is rounded most.
    for name, column, limit in zip(
        model.plant.outputs, outputs[-_LOOKED_AT:].T, limits, strict=True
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


_ABSURD = 1e4  # times a signal's median size


def has_absurd(levels: Array) -> bool:
    """Whether any signal's largest value dwarfs its others."""
    sizes = np.abs(levels)
    usual = np.median(sizes[:, :: len(sizes.T) // 1000 + 1], axis=1)
    return bool(((sizes.max(axis=1) / _ABSURD > usual) & (usual > 0)).any())
