"""Rates, run lengths and thresholds that allow for the errors of fitted noises."""

from __future__ import annotations

import math
from typing import NamedTuple

import numpy as np
from scipy.special import gammaincinv, ndtri

from .. import _checks
from .._base import collected_warnings, count, warn
from .._estimate import Estimate
from .._noise.evidence import weakest_evidence
from .._noise.process import Process
from .._rates.method import OutOfReach
from .experiment import Effort, Experiment
from .influence import Doubt, Influence
from .rates import alarm_rates, run_length

_SIDE = 0.975  # the confidence of each limit of a 95% interval
# Factors from a rate to its upper limit: one that earns a warning, which is that of
# three counted alarms, and one that the advised number of samples brings.
_UNSUPPORTED, _SUPPORTED = 3.0, 1.85
_LEAST_RATE = 1e-100  # stands for any smaller one, whose square could underflow
_CLOSE = 0.05  # share of the wanted rate by which a confident limit may lie under it
_NEGLIGIBLE = 0.01  # share of the wanted rate, below which the model's is not pursued
_ROUGH = 0.1  # relative error of the rates in the search for a confident threshold
_MAX_STEPS, _FIRST_STEP, _LARGEST_STEP = 30, 0.15, 3.0  # in the log of the threshold


class Measure(NamedTuple):
    """False alarms as a rate, or as a run length, whose inverse is a rate too."""

    is_run_length: bool

    @property
    def name(self) -> str:
        """As an argument, and as a detector's attribute."""
        return "run_length" if self.is_run_length else "false_alarm_rate"

    def as_rate(self, value: float) -> float:
        """A rate as it is, and the inverse of a run length."""
        return max(1 / value if self.is_run_length else value, _LEAST_RATE)

    def at(self, experiment: Experiment, threshold: float, effort: Effort) -> Estimate:
        """Its value under the noise model."""
        if self.is_run_length:
            return run_length(experiment, threshold, effort)
        return alarm_rates(experiment, np.array(threshold), None, effort)


RATE, RUN_LENGTH = Measure(False), Measure(True)


def is_fitted(process: Process) -> bool:
    """Whether any of its noises was fitted."""
    return weakest_evidence(process.sources) is not None


def checked_confidence(confidence: float | None, process: Process) -> float | None:
    """Check the user's confidence, which needs a fitted noise."""
    if confidence is None:
        return None
    confidence = _checks.probability(confidence, "confidence")
    if not is_fitted(process):
        raise ValueError(
            "confidence allows for the error of a fitted noise, but none of the "
            "observer's noises came from GMMNoise.fit or identify_noise, so the rate is "
            "exact for them; leave confidence out, fit the noise, or use "
            "calibrate_detector"
        )
    return confidence


def with_fit_error(
    experiment: Experiment,
    threshold: float,
    measure: Measure,
    modelled: Estimate,
    *,
    wanted: float | None = None,
) -> Estimate:
    """Widen the model's estimate to a 95% interval, if a noise was fitted.

    If it was tuned for a `wanted` value, warn where the samples do not support that.
    """
    if (evidence := weakest_evidence(experiment.scenario.before.sources)) is None:
        return modelled
    rate = measure.as_rate(modelled.value)
    try:
        doubt = _doubt(experiment, threshold, measure, rate, _SIDE)
    except OutOfReach:
        warn(f"{_too_long(experiment)}, so the error bar holds for the fit alone")
        method = f"{modelled.method}, without the error of the fit"
        return Estimate(modelled.value, modelled.error, method, modelled.interval)
    low, high = _lower_limit(rate, doubt, _SIDE), _upper_limit(rate, doubt, _SIDE)
    if wanted is not None and high > _UNSUPPORTED * measure.as_rate(wanted):
        effect = f"run length may be as short as {1 / high:.3g}"
        if not measure.is_run_length:
            effect = f"rate may be as high as {high:.2g}"
        warn(
            f"{_beyond(measure, wanted, doubt)}, so the true {effect}; "
            f"{_advice(rate, doubt)}"
        )
    if measure.is_run_length:
        low, high = 1 / high, 1 / low if low else math.inf
    value, (least, most) = modelled.value, modelled.interval
    # The errors of the computation and of the fit are independent.
    low = max(value - math.hypot(value - low, value - least), min(low, least) / 2)
    high = value + math.hypot(high - value, most - value)
    high = high if measure.is_run_length else min(high, 1)
    method = f"{modelled.method}, fit to {count(evidence.samples, 'sample')}"
    return Estimate(value, max(value - low, high - value), method, (low, high))


def confident_threshold(
    experiment: Experiment,
    threshold: float,
    measure: Measure,
    wanted: float,
    confidence: float,
    effort: Effort,
) -> tuple[float, Estimate]:
    """Raise the model's threshold until it does as `wanted` with this probability.

    Also gives the model's estimate there.
    """
    target = rate = measure.as_rate(wanted)
    try:
        doubt = _doubt(experiment, threshold, measure, rate, confidence)
    except OutOfReach:
        raise ValueError(f"{_too_long(experiment)}; leave confidence out") from None
    if doubt.unseen.sum() * -math.log1p(-confidence) > target:
        warn(
            f"with confidence {confidence:g}, {_beyond(measure, wanted, doubt)}, so "
            "the threshold allows for a very heavy tail past the largest of them; "
            f"{_advice(rate, doubt)}"
        )

    def miss(rate: float, doubt: Doubt) -> float:
        limit = _upper_limit(rate, doubt, confidence)
        return math.log(limit / target) + _CLOSE / 2

    # The secant method on logarithms, kept inside a bracket once there is one.
    unit, rough = max(abs(threshold), 1), effort._replace(rtol=_ROUGH)
    low, high, rate_at_low = 0.0, math.inf, rate
    last, x = (0.0, miss(rate, doubt)), _FIRST_STEP
    if last[1] <= _CLOSE / 2:
        return threshold, measure.at(experiment, threshold, effort)
    for _ in range(_MAX_STEPS):
        raised, rate = threshold + unit * math.expm1(x), rate_at_low
        if rate > _NEGLIGIBLE * target:
            with collected_warnings():  # about thresholds that were only tried
                rate = measure.as_rate(measure.at(experiment, raised, rough).value)
        found = miss(rate, _doubt(experiment, raised, measure, rate, confidence))
        if abs(found) <= _CLOSE / 2:
            high = x
            break
        if found > 0:
            low, rate_at_low = x, rate
        else:
            high = x
        if high - low < _CLOSE * low:
            break
        slope = (found - last[1]) / (x - last[0])
        last, x = (x, found), x - found / slope if slope < 0 else math.inf
        if high == math.inf:
            x = min(x, _LARGEST_STEP * low)
        elif not low < x < high:
            x = (low + high) / 2
    raised = threshold + unit * math.expm1(high)
    return raised, measure.at(experiment, raised, effort)


def _doubt(
    experiment: Experiment, threshold: float, measure: Measure, rate: float, side: float
) -> Doubt:
    # A mean that is off in either direction raises the rate.
    deviations = float(ndtri((1 + side) / 2))
    influence = Influence(experiment, threshold)
    return influence.doubt(rate, deviations, first=measure.is_run_length)


def _gamma_quantile(mean: float, variance: float, level: float) -> float:
    if not variance > (1e-9 * mean) ** 2:
        return mean
    return float(gammaincinv(mean**2 / variance, level) * variance / mean)


def _lower_limit(rate: float, doubt: Doubt, side: float) -> float:
    """That of a Poisson count of this variance; zero for less than one event."""
    if doubt.variance > rate**2:
        return 0.0
    limit = _gamma_quantile(rate, doubt.variance, 1 - side)
    return rate * math.exp(-math.hypot(math.log(limit / rate), doubt.fall))


def _upper_limit(rate: float, doubt: Doubt, side: float) -> float:
    """As for a weighted Poisson count, with one more event for each fit."""
    unseen, usual = doubt.unseen, doubt.variance / rate
    if unseen.sum() < usual:
        unseen = np.array([usual])
    mean, variance = rate + unseen.sum(), doubt.variance + unseen @ unseen
    limit = max(_gamma_quantile(mean, variance, side), rate)
    return math.exp(
        min(math.log(rate) + math.hypot(math.log(limit / rate), doubt.rise), 0)
    )


def _beyond(measure: Measure, wanted: float, doubt: Doubt) -> str:
    return (
        f"{measure.name} {wanted:g} lies beyond what a noise fitted to "
        f"{count(doubt.samples, 'sample')} can support"
    )


def _advice(rate: float, doubt: Doubt) -> str:
    """How many samples would bring the upper limit near the rate."""
    variance, unseen, _, rise, samples = doubt
    for factor in np.geomspace(1, 1e30, 1000):
        less = Doubt(variance / factor, unseen / factor, 0, rise / factor, samples)
        if _upper_limit(rate, less, _SIDE) <= _SUPPORTED * rate:
            break
    needed = int(float(f"{factor * samples:.2g}"))
    return f"fit {count(needed, 'sample')} or more, or allow more false alarms"


def _too_long(experiment: Experiment) -> str:
    return (
        f"{experiment.statistic.describe()} remembers too long for the error of the "
        "fitted noise to be found"
    )
