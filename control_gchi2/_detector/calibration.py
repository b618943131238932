"""Thresholds from healthy recordings."""

from __future__ import annotations

import math
from typing import Any

import numpy as np
from scipy.special import betaincinv

from .. import _checks
from .._base import Array, DataWarning, count, warn
from .._estimate import Estimate
from .._logs.read import read_operating_point
from .._noise.fit import fit_mixture
from .._observer.observer import Observer, check_observer
from .detector import Calibration, Detector, table_threshold
from .extremes import TailModel
from .healthy import (
    Healthy,
    autocorrelation,
    healthy_residuals,
    measured,
    rate_limits,
    statistic_values,
    tail_dependence,
)
from .statistic import Statistic, check_kind

_COUNTABLE = 8  # expected alarms from which counting beats a tail model
_SUPPORTED = 3  # fewer could not show the rate even if no sample alarmed


def calibrate_detector(
    observer: Observer,
    false_alarm_rate: float,
    outputs: Any,
    inputs: Any = None,
    *,
    kind: str = "chi2",
    window: int | None = None,
    drift: float | None = None,
    confidence: float | None = None,
    operating_point: Any = None,
    transient: int | None = None,
) -> Detector:
    """Tune a detector on healthy recordings, with no noise model.

    The residual's mean, covariance and threshold all come from the data, so errors
    of the plant model are allowed for. The threshold is the empirical quantile if
    the recordings hold at least 8 alarms, and comes from a fit to the tail if not.

    Parameters
    ----------
    observer : Observer
        Only its plant and gain are used.
    false_alarm_rate : float
    outputs, inputs : array_like, DataFrame or control.TimeResponseData
        As in `Detector.run`, or lists of several recordings.
    kind, window, drift : optional
        As in `tune_detector`.
    confidence : float, optional
        Raise the threshold until it keeps under the rate with this probability.
    operating_point : control.OperatingPoint or dict, optional
        The ``outputs`` and ``inputs`` around which the plant's model holds. The
        detector subtracts them from every recording.
    transient : int, optional
        Samples to drop at the start of each recording. By default, as many as the
        observer is seen to need to settle.

    Returns
    -------
    Detector
        Its ``false_alarm_rate.interval`` is a 95% confidence interval that allows
        for dependence between samples.

    Warns
    -----
    AccuracyWarning
        If the rate lies beyond what the recordings can support.
    DataWarning
        If a few glitches dominate the covariance, or the time stamps are amiss.

    Examples
    --------
    >>> observer = gc.design_observer(ct.ss(1, 0, 1, 0, dt=1), gain=0.05)
    >>> log = 20 + np.random.default_rng(0).laplace(size=50_000)
    >>> detector = gc.calibrate_detector(observer, 1e-3, log)
    >>> low, high = detector.false_alarm_rate.interval
    >>> 0.0006 < low < 0.001 < high < 0.0015
    True
    """
    check_observer(observer)
    check_kind(kind, window, drift)
    rate = _checks.probability(false_alarm_rate, "false_alarm_rate")
    if confidence is not None:
        confidence = _checks.probability(confidence, "confidence")
    offsets = read_operating_point(observer._plant, operating_point)
    healthy = healthy_residuals(observer, outputs, inputs, offsets, transient)
    statistic = _statistic(healthy, kind, window, drift)
    scores = healthy.scores(statistic)
    samples = sum(map(len, scores))
    _report_glitches(healthy, statistic)
    # A sample pulls the covariance's shape toward itself, which new ones cannot do.
    pull = (1 - 1 / statistic.dof) / samples
    scores = [z / np.maximum(1 - pull * z, 0.7) for z in scores]

    empirical = _least_threshold(statistic, scores, rate)
    values = statistic_values(statistic, scores, empirical)
    factor = tail_dependence(values, values > empirical)
    if samples * rate < _SUPPORTED:
        warn(
            f"false_alarm_rate {rate:g} lies beyond what {count(samples, 'sample')} "
            "can support, so the threshold is extrapolated from the largest values; "
            f"see the rate's interval, and record {math.ceil(10 / rate):,} samples or "
            "more"
        )
    allowed = _allowed_alarms(len(values), rate, factor, confidence)
    if allowed >= (_COUNTABLE if confidence is None else 0) or rate > 0.05:
        threshold = _least_threshold(statistic, scores, max(allowed, 0) / len(values))
        alarms = _alarms(statistic, scores, threshold)
        limits = rate_limits(alarms, len(values), factor, 0.95)
        reached = measured(max(alarms, 0.5) / len(values), limits, "empirical quantile")
    else:
        threshold, reached = _extrapolated(statistic, scores, rate, factor, confidence)
    if confidence is not None and allowed < 0 and samples * rate >= _SUPPORTED:
        warn(
            f"confidence {confidence:g} lies beyond what {count(samples, 'sample')} "
            "can support, so it rests on a fit to the largest values; record more"
        )

    table = table_threshold(statistic, rate)
    calibration = Calibration(
        samples,
        autocorrelation(healthy.pooled() - statistic.moments.mean),
        empirical,
        table,
        None if table is None else float(np.mean(values > table)),
    )
    return Detector._assemble(
        observer, threshold, statistic, offsets, calibration, false_alarm_rate=reached
    )


def _statistic(
    healthy: Healthy, kind: str, window: int | None, drift: float | None
) -> Statistic:
    moments, density = healthy.moments(), None
    if not moments.cov.any():
        raise ValueError(
            "the residual is constant, so the recordings hold no noise to tune on; "
            "check that outputs are the measured signals"
        )
    if kind == "likelihood":
        density = fit_mixture(healthy.pooled(), None, np.random.default_rng(0))
    return Statistic(kind, moments, window, drift, density)


def _report_glitches(healthy: Healthy, statistic: Statistic) -> None:
    """Warn if a few rows hold nearly all the variance in some direction."""
    w = (healthy.pooled() - statistic.moments.mean) @ statistic.white.matrix.T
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


def _alarms(statistic: Statistic, scores: list[Array], threshold: float) -> int:
    return int((statistic_values(statistic, scores, threshold) > threshold).sum())


def _least_threshold(statistic: Statistic, scores: list[Array], rate: float) -> float:
    """The least threshold at which the recordings alarm at no more than this rate."""
    values = np.sort(statistic_values(statistic, scores, np.inf))
    allowed = min(int(len(values) * rate + 1e-9), len(values) - 1)
    low, high = 0.0, values[-allowed - 1]
    if statistic.drift is not None:  # its resets make the path depend on the threshold
        for _ in range(16):
            middle = (low + high) / 2
            alarms = _alarms(statistic, scores, middle)
            low, high = (middle, high) if alarms > allowed else (low, middle)
    return float(high + 1e-9 * abs(high))  # clear of values that quantisation repeats


def _extrapolated(
    statistic: Statistic,
    scores: list[Array],
    rate: float,
    factor: float,
    confidence: float | None,
) -> tuple[float, Estimate]:
    values = statistic_values(statistic, scores, np.inf)
    if statistic.drift is not None:
        # An excursion from zero alarms about once, so only its peak counts.
        starts = np.flatnonzero(np.concatenate([[True], values[1:] == 0]))
        peaks = np.maximum.reduceat(values, starts)
        if np.count_nonzero(peaks) < 20:
            raise ValueError(
                "the recordings are too short to calibrate a CUSUM for this rate; "
                f"record {math.ceil(10 / rate):,} samples or more, or change the drift"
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
