"""The threshold that healthy recordings call for, and what a detector keeps of them.

For a rate q and N held-out values of the statistic, the threshold is their empirical
quantile, which N q of them exceed. If N q is too small, it comes from a `TailModel`.

Alarms that cluster inflate the variance of their count by a factor phi. The rate's
interval is that of Clopper and Pearson (1934), with the alarms and N divided by phi.
"""

from __future__ import annotations

import math
from functools import partial
from typing import Any, NamedTuple, TypeAlias

import numpy as np
from scipy.special import betaincinv, gammaincinv

from .._common import checks
from .._common.base import Array, count, warn
from .._common.estimate import Estimate
from .._core.observer import ResidualModel
from .._core.run import Whitened, Whitener
from .._core.statistic import Chi2, Statistic, table_threshold
from .._core.tuning import RATE, RUN_LENGTH, Measure
from .._kinds import Choice
from .._logs.quality import examine, longest_runs, warn_of
from .._missing.filter import filter_for
from .._missing.innovations import QuantileMap, ResidualShape
from .._missing.patterns import SAME_SHARE
from .._missing.shapes import recorded_density
from .._missing.start import delay_lines
from .._numerics.mixture import Mixture
from .._numerics.roots import RootSearch
from .._rates.counting import (
    HALVINGS,
    Fold,
    alarm_variance_inflation,
    autocorrelation,
    count_alarms,
    counted_rate,
    least_threshold,
    rate_limits,
    statistic_values,
    variance_inflation,
)
from .baseline import RecordedBaseline, adapted, held_out
from .recordings import HealthyLogs

_COUNTABLE = 8  # expected alarms from which counting beats a tail model
_SUPPORTED = 3  # fewer could not show the rate even if no sample alarmed
_FEWEST_CLUSTERS = 2  # of alarms, below which the interval's coverage falls
_UNSEEN = 4  # clusters; set so that simulated logs keep the interval's coverage
_WAITS = 30  # run lengths that a log must hold to show the size of its clusters
_NARROW = 1e-3  # relative width at which the search for that size ends
_COMMON = 0.05  # a rate that lies outside any tail, however short the recording
_LEVELS = (np.arange(200) + 0.5) / 200  # of the quantiles that stand for a posterior
# Kept residuals are cut to so many values, a megabyte, but not to fewer rows than pin a
# detection rate to a few percent.
_MOST_VALUES, _FEWEST_ROWS = 2**18, 5000
_STRETCHES = 4  # that they are then taken from


class Kept(NamedTuple):
    """Held-out healthy samples in single precision, to answer later questions from."""

    scores: Array  # (N,), the statistic's values; z instead if the statistic resets
    residuals: Array  # (T, p), less their mean

    @classmethod
    def of(cls, statistic: Statistic, runs: list[Fold], healthy: HealthyLogs) -> Kept:
        """Take them from the held-out stretches that gave the threshold."""
        whitener = statistic.whitener
        if statistic.resets:
            runs = [run._replace(statistic=Chi2(whitener)) for run in runs]
        # Rounded up, so that a threshold stays clear of values that repeat.
        scores = statistic_values(runs, np.inf).clip(None, np.finfo("f4").max / 2)
        scores = np.nextafter(scores.astype("f4"), np.float32(np.inf))
        if healthy.has_holes:
            rows = healthy.pooled() - whitener.moments.mean
        else:
            rows = np.vstack([_recoloured(run, whitener) for run in runs])
        most = max(_MOST_VALUES // rows.shape[1], _FEWEST_ROWS)
        if len(rows) > most:  # keep a few long stretches from all over the recordings
            parts = np.array_split(rows, _STRETCHES)
            rows = np.vstack([part[: most // _STRETCHES] for part in parts])
        largest = np.finfo("f4").max
        return cls(scores, rows.clip(-largest, largest).astype("f4"))

    def stretches(self, statistic: Statistic) -> list[Fold]:
        """One stretch that replays the `scores` as the statistic's values."""
        z = self.scores[None].astype(float)
        scorer = statistic if statistic.resets else Chi2(statistic.whitener)
        return [Fold(scorer, [Whitened(np.empty((*z.shape, 0)), z)])]


def _recoloured(run: Fold, whitener: Whitener) -> Array:
    """Centred residuals with the same z under `whitener` as under the fold's own."""
    left, _, right = np.linalg.svd(
        whitener.matrix @ run.statistic.whitener.colouring, full_matrices=False
    )
    w = [np.empty((0, right.shape[1])), *(p.w[0] for p in run.pieces[run.lead :])]
    return np.vstack(w) @ (whitener.colouring @ left @ right).T


class Calibration(NamedTuple):
    """What a detector keeps of the recordings that it was tuned on."""

    samples: int
    autocorrelation: Array  # (LAGS, p)
    empirical_threshold: float  # the plain quantile of the scores
    table_threshold: float | None  # for Gaussian noise, if the kind has a table
    table_rate: float | None  # the share of the scores over that
    # What holes call for: `Filter.long_run`, and the centred residual's density.
    long_run: Array
    density: Mixture | None
    present: Array  # at what share of the steps each output was there
    kept: Kept | None  # None if its file left that out
    initial_state: str = "steady"  # how a run starts, unless told otherwise
    longest_runs: Array | None = None  # of one value in each output
    ranges: list[float] | None = None  # of outputs and inputs, if there is a dead time

    @property
    def is_complete(self) -> bool:
        """Whether each output was there in at least three quarters of the rows."""
        return bool(self.present.min() >= 1 - SAME_SHARE)


# The statistic, its threshold, the rate and any run length by name, and the evidence.
Calibrated: TypeAlias = tuple[Statistic, float, dict[str, Estimate], Calibration]


def calibrate(
    model: ResidualModel,
    choice: Choice,
    healthy: HealthyLogs,
    measure: Measure,
    target: float,
    confidence: float | None,
) -> Calibrated:
    """Build the statistic from the recordings, and find its threshold on them."""
    baseline = RecordedBaseline(model, healthy)
    statistic, whitener = choice.build(baseline), baseline.whitener
    rate = measure.as_rate(target)
    warn_of(examine(healthy.joined(residuals=True), rate, healthy.flaws))
    centred = healthy.pooled() - whitener.moments.mean
    long_run, density = healthy.long_run(model), recorded_density(centred, whitener)
    filter = filter_for(statistic, model, long_run)
    quantiles = QuantileMap(partial(recorded_shape, statistic, density))
    statistic = adapted(statistic, healthy, filter, quantiles)
    runs = held_out(choice, statistic, baseline, filter, quantiles)
    wanted = measure, target, confidence
    statistic, threshold, reached, calibration = calibrated(
        statistic, runs, healthy, long_run, density, *wanted
    )
    if delay_lines(model)[0].max(initial=-1) >= 0:
        signals = healthy.joined(residuals=False).signals
        ranges = np.fmax.reduce(signals) - np.fmin.reduce(signals)
        calibration = calibration._replace(ranges=np.nan_to_num(ranges).tolist())
    return statistic, threshold, reached, calibration


def calibrated(
    statistic: Statistic,
    runs: list[Fold],
    healthy: HealthyLogs,
    long_run: Array,
    density: Mixture | None,
    measure: Measure,
    target: float,
    confidence: float | None,
) -> Calibrated:
    """Find the threshold on `runs`, which score the recordings as if they were new."""
    rows = healthy.pooled()
    wanted = measure, target, confidence
    threshold, reached, fields = _for_target(statistic, runs, *wanted)
    calibration = Calibration(
        samples=sum(run.samples for run in runs),
        autocorrelation=autocorrelation(rows - rows.mean(axis=0)),
        long_run=long_run,
        density=density,
        present=healthy.present(),
        kept=Kept.of(statistic, runs, healthy),
        longest_runs=longest_runs([each.log.outputs for each in healthy.recordings]),
        **fields,
    )
    return statistic, threshold, reached, calibration


def recalibrate(
    statistic: Statistic,
    calibration: Calibration,
    measure: Measure,
    target: float,
    confidence: float | None,
) -> tuple[float, dict[str, Estimate], Calibration]:
    """As `calibrate` for another target, from what was kept of the recordings."""
    if statistic.resets and not statistic.abilities.of_z:
        raise ValueError(
            "the detector keeps too little of its recordings to run "
            f"kind={statistic.kind!r} at another threshold; calibrate it again"
        )
    runs = kept_samples(calibration).stretches(statistic)
    wanted = measure, target, confidence
    threshold, reached, fields = _for_target(statistic, runs, *wanted)
    return threshold, reached, calibration._replace(**fields)


def kept_samples(calibration: Calibration) -> Kept:
    """The samples that a calibration kept; an error if its file left them out."""
    if calibration.kept is None:
        raise ValueError(
            "the detector comes from a file that holds no residuals to compute this "
            "from, since it was saved with recordings=False or has format version 1; "
            "load one with them, or calibrate it again"
        )
    return calibration.kept


def _for_target(
    statistic: Statistic,
    runs: list[Fold],
    measure: Measure,
    target: float,
    confidence: float | None,
) -> tuple[float, dict[str, Estimate], dict[str, Any]]:
    """As `_threshold` for a rate or a run length, with what is reached by name.

    A run length T is a rate of c / T, if alarms come in clusters of c.
    """
    if confidence is not None:
        confidence = checks.probability(confidence, "confidence")
    if not measure.is_run_length:
        threshold, rate, fields = _threshold(statistic, runs, target, confidence)
        return threshold, {RATE.name: rate}, fields
    size = _cluster_size(statistic, runs, target)
    wanted = min(size / target, 1 - 1 / (1 + target))
    threshold, rate, fields = _threshold(statistic, runs, wanted, confidence, target)
    low, high = np.divide(rate.interval, size).tolist()
    length = RUN_LENGTH.estimate(size / rate.value, low, high, rate.method)
    return threshold, {RATE.name: rate, RUN_LENGTH.name: length}, fields


def _cluster_size(statistic: Statistic, runs: list[Fold], target: float) -> float:
    """Alarms in a cluster, which is the rate times the run length.

    It is taken at the `target` run length, or the longest one that can be counted.
    Gaps within a cluster are short, and those between clusters exponential. So the run
    length is the mean excess of the gaps over a tenth of it.
    """
    values = statistic_values(runs, np.inf)
    target = max(min(target, len(values) / _WAITS), 1)
    low = min(float(np.quantile(values, 0.1)), 0 if statistic.resets else np.inf)
    high, size = float(values.max(where=values < np.inf, initial=low)), 1.0
    for middle in (search := RootSearch.between(low, high, 2 * HALVINGS)):
        scores = statistic_values(runs, middle) if statistic.resets else values
        alarms = np.flatnonzero(scores > middle)
        excess = np.diff(alarms, append=alarms[:1] + len(scores)) - int(target / 10)
        wait = excess[excess > 0].mean() if (excess > 0).any() else 0
        too_low = len(alarms) > 0 and wait < target
        if not too_low:
            size = len(alarms) * wait / len(scores) or size
        search.narrow(is_below=too_low)
        if search.high - search.low < _NARROW * abs(search.high):
            break
    return float(size)


def _threshold(
    statistic: Statistic,
    runs: list[Fold],
    rate: float,
    confidence: float | None,
    run_length: float | None = None,
) -> tuple[float, Estimate, dict[str, Any]]:
    """The threshold for a rate, the rate reached, and their fields of `Calibration`.

    Warnings speak of the `run_length` instead, if that was asked for.
    """
    samples = sum(run.samples for run in runs)
    empirical = least_threshold(statistic, runs, rate)
    values = statistic_values(runs, empirical)
    if statistic.resets:
        # Large values linger but alarms do not, so a lower threshold shows more.
        more = statistic_values(runs, empirical / 3) > empirical / 3
        factor = max(variance_inflation(values > empirical), variance_inflation(more))
    else:
        factor = alarm_variance_inflation(values, values > empirical)
    clusters = samples * rate / factor
    # A log with few clusters has most likely missed the long ones.
    factor += (factor - 1) * _UNSEEN / (clusters + _UNSEEN)
    asked, rarest = f"false_alarm_rate {rate:g}", max(10, 4 * factor) / samples
    supported = f"a rate of {min(rarest, 1):.1g}"
    if run_length is not None:
        asked = f"run_length {run_length:g}"
        supported = f"a run length of {float(f'{run_length * rate / rarest:.1g}'):,.0f}"
    if samples * rate < _SUPPORTED:
        warn(
            f"{asked} lies beyond what {count(samples, 'sample')} can support, so the "
            "threshold is extrapolated from the largest values; see the rate's "
            f"interval, and record {math.ceil(10 / rate):,} samples or more, or ask "
            f"for {supported}, which these do support"
        )
    elif clusters < _FEWEST_CLUSTERS:
        warn(
            f"the recordings are too short for {asked}: alarms come in clusters, and "
            f"{count(samples, 'sample')} hold only about {clusters:.1g} of those, so "
            "even the rate's interval may be off; record "
            f"{math.ceil(10 * samples / clusters):,} samples or more, or ask for "
            f"{supported}, which these do support"
        )
    allowed = _allowed_alarms(len(values), rate, factor, confidence)
    if allowed >= (_COUNTABLE if confidence is None else 0) or rate > _COMMON:
        threshold = empirical
        if allowed != int(len(values) * rate + 1e-9):
            threshold = least_threshold(statistic, runs, max(allowed, 0) / len(values))
        if confidence is None:  # the two differ only by how the count was rounded
            empirical = threshold
        alarms = count_alarms(runs, threshold)
        limits = rate_limits(alarms, len(values), factor, 0.95)
        share = max(alarms, 0.5) / len(values)
        reached = counted_rate(share, limits, "empirical quantile")
    else:
        threshold, reached = _extrapolated(statistic, runs, rate, factor, confidence)
    if confidence is not None and allowed < 0 and samples * rate >= _SUPPORTED:
        warn(
            f"confidence {confidence:g} lies beyond what {count(samples, 'sample')} "
            "can support, so it rests on a fit to the largest values; record more"
        )

    table = table_threshold(statistic, rate)
    fields = {
        "empirical_threshold": empirical,
        "table_threshold": table,
        "table_rate": None if table is None else float(np.mean(values > table)),
    }
    return threshold, reached, fields


def recorded_shape(
    statistic: Statistic, density: Mixture | None, quantiles: Array | None = None
) -> ResidualShape:
    """The residual's recorded distribution; an EWMA of it is taken as Gaussian."""
    if statistic.abilities.smoothing is not None:
        density = None
    cov = statistic.whitener.moments.cov
    return ResidualShape(cov, density, None, None, quantiles)


def _allowed_alarms(
    samples: int, rate: float, factor: float, confidence: float | None
) -> int:
    """The most alarms that the recordings may hold; -1 if even none is too many."""
    if confidence is None:
        return round(samples * rate)
    k = np.arange(min(math.ceil(2 * samples * rate) + 1, samples)) / factor
    n = samples / factor
    return int((betaincinv(k + 1, n - k, confidence) <= rate).sum()) - 1


def _extrapolated(
    statistic: Statistic,
    runs: list[Fold],
    rate: float,
    factor: float,
    confidence: float | None,
) -> tuple[float, Estimate]:
    """The threshold and its rate from a `TailModel`; `factor` is phi."""
    values = statistic_values(runs, np.inf)
    if statistic.resets:
        # An excursion from zero alarms about once, so only its peak counts.
        starts = np.flatnonzero(np.concatenate([[True], values[1:] == 0]))
        peaks = np.maximum.reduceat(values, starts)
        if np.count_nonzero(peaks) < 20:
            needed = max(math.ceil(10 / rate), 3 * len(values))
            raise ValueError(
                f"the recordings are too short to calibrate {statistic.describe()} for "
                f"this rate; record {needed:,} samples or more, or "
                "change that setting"
            )
        values = np.concatenate([peaks, np.zeros(len(values) - len(peaks))])
    size = max(10, round(2 * rate * len(values)))
    model = TailModel(values, size, factor, cautious=confidence is not None)
    threshold = model.threshold(rate, confidence or 0.5)
    value, low, high = (model.rate(threshold, level) for level in (0.5, 0.025, 0.975))
    # Counting assumes nothing of the tail, so its limits are the ones to trust.
    counted = rate_limits((values > threshold).sum(), len(values), factor, 0.95)
    limits = min(low, counted[0], value), max(high, counted[1], value)
    return threshold, counted_rate(value if confidence else rate, limits, "tail fit")


class TailModel:
    """Peaks over a threshold: P(value > x) = share exp(-(x - start) / scale).

    The `size` largest values are fitted, and `start` is the next one. That is the tail
    of z in any one Gaussian mode. Few values enter, since more would reach back into
    other modes. A `cautious` model takes logarithms first, which makes the tail a power
    law, as in Hill (1975). The values count as size / `dependence` independent ones.
    """

    def __init__(
        self, values: Array, size: int, dependence: float, cautious: bool
    ) -> None:
        self._origin, self._cautious = min(values.min(), 0) - 1e-12, cautious
        top = self._transformed(np.sort(values)[-size - 1 :])
        self._start = top[0]
        excess = max((top[1:] - top[0]).mean(), 1e-9 * abs(top[0]))
        # Equally likely values of each parameter, from its gamma posterior.
        k = max(size / dependence, 2)
        spread = gammaincinv(k, _LEVELS) / gammaincinv(k, 0.5)
        self._shares = spread[:, None] * (size + 0.5) / len(values)
        self._scales = excess / spread

    def _transformed(self, values: Array) -> Array:
        return np.log(values - self._origin) if self._cautious else values

    def rate(self, threshold: float, level: float) -> float:
        """The rate that the true one stays under with probability `level`."""
        excess = max(float(self._transformed(np.array(threshold)) - self._start), 0)
        return float(np.quantile(self._shares * np.exp(-excess / self._scales), level))

    def threshold(self, rate: float, level: float) -> float:
        """The threshold that keeps under `rate` with probability `level`."""
        x = np.quantile(self._start + self._scales * np.log(self._shares / rate), level)
        return float(np.exp(min(x, 700)) + self._origin if self._cautious else x)
