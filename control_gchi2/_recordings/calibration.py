"""The threshold that healthy recordings call for."""

from __future__ import annotations

import math
from typing import NamedTuple

import numpy as np
from scipy.special import betaincinv

from .._base import Array, DataWarning, count, warn
from .._estimate import Estimate
from .._residual.whitener import Whitened, Whitener
from .._statistics.statistic import Statistic
from .counting import autocorrelation, measured, rate_limits, tail_dependence
from .extremes import TailModel
from .healthy import Healthy, statistic_values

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


def calibrate(
    statistic: Statistic, healthy: Healthy, rate: float, confidence: float | None
) -> tuple[float, Estimate, Calibration]:
    """The threshold, the rate that it gives, and what stands behind them."""
    whitener = statistic.whitener
    samples = sum(map(len, healthy.records))
    _report_glitches(healthy, whitener)
    runs = [_as_if_new(run, samples) for run in healthy.whitened(whitener)]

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
        autocorrelation(healthy.pooled() - whitener.moments.mean),
        empirical,
        table,
        None if table is None else float(np.mean(values > table)),
    )
    return threshold, reached, calibration


def _as_if_new(run: Whitened, samples: int) -> Whitened:
    """Undo a sample's pull on the covariance's shape, which new ones cannot have."""
    pull = (1 - 1 / run.w.shape[2]) / samples
    if not pull:
        return run
    shrunk = np.maximum(1 - pull * run.z, 0.7)
    return Whitened(run.w / np.sqrt(shrunk)[..., None], run.z / shrunk)


def _report_glitches(healthy: Healthy, whitener: Whitener) -> None:
    """Warn if a few rows hold nearly all the variance in some direction."""
    w = (healthy.pooled() - whitener.moments.mean) @ whitener.matrix.T
    z = np.einsum("ta,ta->t", w, w)
    if np.ptp(z) <= 100:
        return
    rest = np.atleast_2d(np.cov(w[z < np.quantile(z, 0.995)].T))
    if np.linalg.eigvalsh(rest)[0] < 0.05:
        kept = [np.flatnonzero(mask) for mask in healthy.usable]
        row = np.concatenate(kept)[z.argmax()]
        recording = np.repeat(range(len(kept)), list(map(len, kept)))[z.argmax()]
        where = f" of recording {recording}" if len(healthy.usable) > 1 else ""
        warn(
            "a few rows hold nearly all of the residual's variance, most of all row "
            f"{row}{where}, which leaves the detector deaf in their direction; if "
            "they are glitches or error codes, set them to NaN",
            DataWarning,
        )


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


def _alarms(statistic: Statistic, runs: list[Whitened], threshold: float) -> int:
    return int((statistic_values(statistic, runs, threshold) > threshold).sum())


def _least_threshold(statistic: Statistic, runs: list[Whitened], rate: float) -> float:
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
    runs: list[Whitened],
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
