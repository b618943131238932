"""The threshold that healthy recordings call for."""

from __future__ import annotations

import math
from functools import partial
from typing import NamedTuple

import numpy as np
from scipy.special import betaincinv

from .._base import Array, count, warn
from .._estimate import Estimate
from .._logs.spread import Expected
from .._noise.mixture import Mixture
from .._observer.model import ResidualModel
from .._residual.equivalence import Equivalence, Law
from .._residual.laws import recorded_density
from .._residual.whitener import Whitened
from .._statistics.statistic import Statistic
from .baseline import samples_of, statistic_values
from .counting import autocorrelation, measured, rate_limits, tail_dependence
from .extremes import TailModel
from .flaws import report_flaws
from .healthy import Healthy

_COUNTABLE = 8  # expected alarms from which counting beats a tail model
_SUPPORTED = 3  # fewer could not show the rate even if no sample alarmed
_COMMON = 0.05  # a rate that lies outside any tail, however short the recording


class Calibration(NamedTuple):
    """What a detector keeps of the recordings that it was tuned on."""

    samples: int
    autocorrelation: Array  # (LAGS, p)
    empirical_threshold: float
    table_threshold: float | None
    table_rate: float | None
    # What holes call for: `Expected.long_run`, and the centred residual's density.
    long_run: Array
    density: Mixture | None


def calibrate(
    model: ResidualModel,
    statistic: Statistic,
    healthy: Healthy,
    rate: float,
    confidence: float | None,
) -> tuple[float, Estimate, Calibration]:
    """The threshold, the rate that it gives, and what stands behind them."""
    whitener = statistic.whitener
    report_flaws(healthy, whitener, model.plant)
    centred = healthy.pooled() - whitener.moments.mean
    long_run, density = healthy.long_run(model), recorded_density(centred, whitener)
    expected = Expected(model, whitener.moments, long_run, statistic.averaging)
    equivalence = Equivalence(partial(recorded_law, statistic, density))
    runs = [
        [_as_if_new(piece, len(centred)) for piece in pieces]
        for pieces in samples_of(healthy, statistic, expected, equivalence)
    ]
    samples = sum(int(np.sum(~np.isnan(p.z))) for pieces in runs for p in pieces)

    empirical = _least_threshold(statistic, runs, rate)
    values = statistic_values(statistic, runs, empirical)
    factor = tail_dependence(values, values > empirical)
    if samples * rate < _SUPPORTED:
        warn(
            f"false_alarm_rate {rate:g} lies beyond what {count(samples, 'sample')} "
            "can support, so the threshold is extrapolated from the largest values; "
            f"see the rate's interval, and record {math.ceil(10 / rate):,} samples or "
            "more"
        )
    allowed = _allowed_alarms(len(values), rate, factor, confidence)
    if allowed >= (_COUNTABLE if confidence is None else 0) or rate > _COMMON:
        threshold = _least_threshold(statistic, runs, max(allowed, 0) / len(values))
        alarms = _alarms(statistic, runs, threshold)
        limits = rate_limits(alarms, len(values), factor, 0.95)
        reached = measured(max(alarms, 0.5) / len(values), limits, "empirical quantile")
    else:
        threshold, reached = _extrapolated(statistic, runs, rate, factor, confidence)
    if confidence is not None and allowed < 0 and samples * rate >= _SUPPORTED:
        warn(
            f"confidence {confidence:g} lies beyond what {count(samples, 'sample')} "
            "can support, so it rests on a fit to the largest values; record more"
        )

    table = statistic.table_threshold(rate)
    calibration = Calibration(
        samples,
        autocorrelation(centred),
        empirical,
        table,
        None if table is None else float(np.mean(values > table)),
        long_run,
        density,
    )
    return threshold, reached, calibration


def recorded_law(statistic: Statistic, density: Mixture | None) -> Law:
    """The `Law` that a calibrated statistic needs; an average is taken as Gaussian."""
    if statistic.averaging is not None:
        density = None
    return Law(statistic.whitener.moments.cov, density, None, None)


def _as_if_new(run: Whitened, samples: int) -> Whitened:
    """Undo a sample's pull on the covariance's shape, which new ones cannot have."""
    pull = (1 - 1 / run.w.shape[2]) / samples
    if not pull:
        return run
    shrunk = np.fmax(1 - pull * run.z, 0.7)
    return run._replace(w=run.w / np.sqrt(shrunk)[..., None], z=run.z / shrunk)


def _allowed_alarms(
    samples: int, rate: float, factor: float, confidence: float | None
) -> int:
    """The most alarms that the recordings may hold; -1 if even none is too many."""
    if confidence is None:
        return round(samples * rate)
    k, n = (
        np.arange(min(math.ceil(2 * samples * rate) + 1, samples)) / factor,
        samples / factor,
    )
    return int((betaincinv(k + 1, n - k, confidence) <= rate).sum()) - 1


def _alarms(statistic: Statistic, runs: list[list[Whitened]], threshold: float) -> int:
    return int((statistic_values(statistic, runs, threshold) > threshold).sum())


def _least_threshold(
    statistic: Statistic, runs: list[list[Whitened]], rate: float
) -> float:
    """The least threshold at which the recordings alarm at no more than this rate."""
    values = np.sort(statistic_values(statistic, runs, np.inf))
    allowed = min(int(len(values) * rate + 1e-9), len(values) - 1)
    low, high = 0.0, values[-allowed - 1]
    if statistic.resets:  # its resets make the path depend on the threshold
        for _ in range(16):
            middle = (low + high) / 2
            alarms = _alarms(statistic, runs, middle)
            low, high = (middle, high) if alarms > allowed else (low, middle)
    return float(high + 1e-9 * abs(high))  # clear of values that quantisation repeats


def _extrapolated(
    statistic: Statistic,
    runs: list[list[Whitened]],
    rate: float,
    factor: float,
    confidence: float | None,
) -> tuple[float, Estimate]:
    values = statistic_values(statistic, runs, np.inf)
    if statistic.resets:
        # An excursion from zero alarms about once, so only its peak counts.
        starts = np.flatnonzero(np.concatenate([[True], values[1:] == 0]))
        peaks = np.maximum.reduceat(values, starts)
        if np.count_nonzero(peaks) < 20:
            raise ValueError(
                f"the recordings are too short to calibrate {statistic.describe()} for "
                f"this rate; record {math.ceil(10 / rate):,} samples or more, or "
                "change that setting"
            )
        values = np.concatenate([peaks, np.zeros(len(values) - len(peaks))])
    size = max(10, round(2 * rate * len(values)))
    model = TailModel(values, size, factor, cautious=confidence is not None)
    threshold = model.threshold(rate, confidence or 0.5)
    value, low, high = (model.rate(threshold, level) for level in (0.5, 0.025, 0.975))
    # Counting assumes nothing of the tail, so its upper limit is the one to trust.
    counted = rate_limits((values > threshold).sum(), len(values), factor, 0.95)
    limits = min(low, value), max(high, counted[1], value)
    return threshold, measured(value if confidence else rate, limits, "tail fit")
