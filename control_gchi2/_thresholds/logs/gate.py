"""What healthy rows show of another filter's own statistic, r' inv(S) r."""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from functools import partial
from typing import Any

import numpy as np
from scipy.special import chdtri

from ..._core import checks
from ..._core.base import Array, DataWarning, count, warn
from ..._core.linalg import deviations
from ..._data.read import Log
from ..._filtering.filter import Filter
from ..._filtering.gate import Gate, coloured, covariances, typical_of, whitened
from ..._filtering.quantile_map import TAILS, QuantileMap
from ..._filtering.whitener import Whitener
from ..._models.observer.model import ResidualModel
from ..._models.residual.moments import Moments
from ..._statistics.chi2 import Chi2
from ..model.fitted import Measure
from .baseline import Fold, samples_of
from .calibration import Calibrated, calibrated, recorded_shape
from .flaws import report_flaws
from .recordings import Recording, healthy_residuals

_COUNTABLE = 10  # rows on either side of a quantile, from which it is taken as counted
_WIDE = 10  # times the gate that the bulk of the rows would need, as a length
_RIGHT, _APART = 1.1, 1.25  # factors that count as none, and as the same
_SAMPLED = 50_000  # values that are enough for a median
_UNUSED = 0.01  # share of rows of zeros that no rounding explains


def learned(
    logs: list[Log], cov: Any, names: Sequence[str], transient: int | None
) -> tuple[Gate, list[Log], Array]:
    """The gate, the rescaled logs, and inv(L) r of their settled rows as (p, T)."""
    first = checks.integer(transient or 0, "transient", 0)
    covs = covariances(cov, logs, names)
    each, typical = whitened(logs, covs), typical_of(logs, covs)
    white = np.hstack([w[:, first:] for w in each])
    z, counts = _lengths(white)
    if not z.any():
        raise ValueError(
            "residuals holds nothing but zeros after any transient; check that they "
            "are the filter's innovations"
        )
    for problem in _unused_rows(z, logs):
        warn(problem, DataWarning)
    medians = chdtri(np.arange(1, len(names) + 1), 0.5)[counts - 1]
    one = all(np.array_equal(S, covs[0][..., :1]) for S in covs)
    gate = Gate(
        typical=typical,
        default=covs[0][..., 0].copy() if one else None,
        factors=np.array([np.median(z / medians), z.sum() / counts.sum()]),
    )
    return gate, coloured(logs, each, typical), white


def calibrate_own(
    model: ResidualModel,
    gate: Gate,
    white: Array,
    recordings: list[Recording],
    transient: int | None,
    measure: Measure,
    target: float,
    confidence: float | None,
) -> Calibrated:
    """As `calibrate`, for r' inv(S) r. That learns nothing, so no row is held out."""
    p, typical = len(white), np.asarray(gate.typical)
    table = _quantiles_by_count(*_lengths(white), p)
    gate = Gate(**gate.record() | {"quantiles": table})
    statistic = Chi2(Whitener(Moments(np.zeros(p), typical, deviations(typical))))
    filter = Filter(model, statistic.whitener, np.ones(p))
    offsets = np.zeros(sum(model.plant.D.shape))
    healthy = healthy_residuals(model, recordings, offsets, transient, filter)
    quantiles = QuantileMap(partial(recorded_shape, statistic, None, gate))
    samples = samples_of(healthy, statistic.whitener, filter, quantiles)
    runs = [Fold(statistic, list(run)) for run in samples]
    wanted = measure, target, confidence
    found = calibrated(statistic, runs, healthy, np.ones(p), None, gate, *wanted)
    wide = _too_wide(white, model.plant.outputs, found[1], measure.as_rate(target))
    report_flaws(healthy._replace(flaws=list(wide)), model.plant, None)
    return found


def _lengths(white: Array) -> tuple[Array, Array]:
    """The z and the number of components of each row that has any."""
    seen = np.isfinite(white)
    counts, own = seen.sum(axis=0), np.where(seen, white, 0)
    return np.einsum("at,at->t", own, own)[counts > 0], counts[counts > 0]


def _quantiles_by_count(z: Array, counts: Array, p: int) -> Array:
    """The z at `TAILS` for rows of 1 to p components, as (p, tails).

    Each number of components has the commonest one's ratio to chi-squared, but for a
    difference that its own rows show beyond their sampling error.
    """
    table = chdtri(np.arange(1, p + 1)[:, None], TAILS)
    sizes, logs = np.bincount(counts - 1, minlength=p), np.zeros(table.shape)
    usual = np.zeros(len(TAILS))
    for n in np.argsort(-sizes, kind="stable"):
        counted = np.flatnonzero(sizes[n] * np.minimum(TAILS, 1 - TAILS) >= _COUNTABLE)
        logs[n] = usual
        if len(counted):
            own = np.quantile(z[counts == n + 1], 1 - TAILS[counted], method="weibull")
            apart = np.log(np.maximum(own / table[n, counted], 1e-6)) - usual[counted]
            if n != sizes.argmax():
                apart = _significant(apart, TAILS[counted], sizes[n], n + 1)
            logs[n] += np.interp(np.arange(len(TAILS)), counted, apart)
        if n == sizes.argmax():
            usual = logs[n]
    rising = np.maximum.accumulate(table * np.exp(logs), axis=1)
    return np.asarray(rising * (1 + 1e-9 * np.arange(len(TAILS))))


def _significant(apart: Array, tails: Array, rows: int, dof: int) -> Array:
    """Log ratios of quantiles, shrunk to their surest one, and that to zero.

    A difference d with the deviation s becomes d max(1 - (2 s / d)^2, 0).
    """
    error = np.sqrt(tails * (1 - tails) / rows)
    noise = np.log(chdtri(dof, tails - error) / chdtri(dof, tails + error)) ** 2

    def shrunk(d: Array) -> Array:
        return np.asarray(d * (1 - noise / np.maximum(d**2, noise)))

    scale = shrunk(apart)[noise.argmin()]
    return np.asarray(scale + shrunk(apart - scale))


def thresholds_by_count(quantiles: Array, threshold: float) -> dict[int, float]:
    """For each number of components, the z that is mapped to the threshold."""
    logs = np.log(quantiles)
    ratios = [np.interp(np.log(threshold), logs[-1], own - logs[-1]) for own in logs]
    return {n + 1: float(threshold * np.exp(ratio)) for n, ratio in enumerate(ratios)}


def gate_rows(gate: Gate, threshold: float, varies: bool) -> dict[str, object]:
    """What a printed gate says of the filter, whose number of components `varies`."""
    rows = dict[str, object]()
    if gate.quantiles is not None and varies:
        each = thresholds_by_count(gate.quantiles, threshold).items()
        rows["by components"] = ", ".join(f"{t:.6g} for {n}" for n, t in each)
    if gate.factors is not None:
        usual, mean = gate.factors.tolist()
        rows["covariances"] = _sizing(usual or mean)
        if usual and not 1 / _APART < mean / usual < _APART:
            rows["covariances"] = (
                f"{_sizing(usual)} for most rows;\n"
                f"{_sizing(mean)} on average over all rows"
            )
    return rows


def _sizing(factor: float) -> str:
    if 1 / _RIGHT < factor < _RIGHT:
        return "about right"
    words = "small" if factor > 1 else "large"
    return f"too {words} by a factor of {float(f'{max(factor, 1 / factor):.3g}'):g}"


def _too_wide(
    white: Array, names: Sequence[str], threshold: float, rate: float
) -> Iterator[str]:
    """A warning if a few rows have opened the gate to anything."""
    sizes = np.abs(white[np.isfinite(white) & (white != 0)])
    usual = np.median(sizes[:: len(sizes) // _SAMPLED + 1]) ** 2 / chdtri(1, 0.5)
    if threshold > _WIDE**2 * usual * chdtri(len(names), rate):
        squares = np.nan_to_num(white) ** 2
        z = squares.sum(axis=0)
        far = z >= min(threshold / 4, z.max())
        name = names[int(squares[:, far].sum(axis=1).argmax())]
        yield (
            "the gate is so wide that it can reject next to nothing: it passes "
            f"{np.sqrt(threshold / usual):,.0f} usual deviations, because {name!r} is "
            f"huge in {count(int(far.sum()), 'row')}, {far.mean():.2%} of all. If "
            "those are what the gate is for, ask for a rate above that share; if they "
            "are error codes, or an angle that was not wrapped, mend them"
        )


def _unused_rows(z: Array, logs: list[Log]) -> Iterator[str]:
    """A warning of rows that stand for no measurement, unless rounding makes zeros."""
    if (share := float(np.mean(z == 0))) > _UNUSED:
        values = np.vstack([log.outputs for log in logs])
        sizes = np.abs(values[np.isfinite(values) & (values != 0)])
        if np.mean(sizes < 1.01 * sizes.min()) < share / 10:
            yield (
                f"{share:.0%} of the rows of residuals are exactly zero, as some "
                "filters log a step without a measurement, and that lowers the "
                "threshold; set them to NaN"
            )
