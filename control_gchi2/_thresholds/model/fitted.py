"""Rates, run lengths and thresholds that allow for the errors of fitted noises."""

from __future__ import annotations

import math
from collections.abc import Callable
from functools import partial
from typing import NamedTuple

import numpy as np
from scipy.special import gammaincinv

from ..._core import checks
from ..._core.base import collected_warnings, count, warn
from ..._core.estimate import Estimate
from ..._models.noise.evidence import weakest_evidence
from ..._models.noise.process import Process
from ..._probability.tails.method import OutOfReach
from .experiment import Effort, Experiment
from .influence import Doubt, Influence
from .rates import alarm_rates, run_length

_SIDE = 0.975  # the confidence of each limit of a 95% interval
# Factors from a rate to its upper limit: one that earns a warning, which is that of
# three counted alarms, and one that the advised number of samples brings.
_UNSUPPORTED, _SUPPORTED = 3.0, 1.85
_STEEP = 1.0  # the log of a fall in the rate, at an edge that may well be a bound
_LEAST_RATE = 1e-100  # stands for any smaller one, whose square could underflow
# Shares of the wanted rate in the search for a confident threshold: by which it aims
# under that, and at which the model's own rate no longer matters.
_CLOSE, _NEGLIGIBLE = 0.025, 0.05
_MAX_STEPS, _FIRST_STEP, _GROWTH = 30, 0.15, 2.0  # in the log of the threshold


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

    def estimate(self, value: float, low: float, high: float, method: str) -> Estimate:
        """A value of it, between limits that are given as rates."""
        if self.is_run_length:
            low, high = 1 / high, 1 / low if low else math.inf
        low, high = min(low, value), max(high, value)
        error = math.inf if high == math.inf else max(value - low, high - value)
        return Estimate(value, error, method, (low, high))


RATE, RUN_LENGTH = Measure(False), Measure(True)


def is_fitted(process: Process) -> bool:
    """Whether any of its noises was fitted."""
    return weakest_evidence(process.sources) is not None


def checked_confidence(confidence: float | None, process: Process) -> float | None:
    """Check the user's confidence, which needs a fitted noise."""
    if confidence is None:
        return None
    confidence = checks.probability(confidence, "confidence")
    if not is_fitted(process):
        raise ValueError(
            "confidence allows for the error of a fitted noise, but none of the "
            "observer's noises came from GMMNoise.fit or identify_noise, so the rate "
            "is exact for them; leave confidence out, fit the noise, or use "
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
    if not is_fitted(experiment.scenario.before):
        return modelled
    rate = measure.as_rate(modelled.value)
    try:
        influence = Influence(experiment, threshold)
    except OutOfReach:
        warn(f"{_too_long(experiment)}, so the error bar holds for the fit alone")
        method = f"{modelled.method}, without the error of the fit"
        return Estimate(modelled.value, modelled.error, method, modelled.interval)
    doubt = influence.doubt(threshold, rate, _SIDE, first=measure.is_run_length)
    curable = _upper_limit(rate, doubt._replace(edges=np.zeros(2)), _SIDE)
    if wanted is not None and curable > _UNSUPPORTED * measure.as_rate(wanted):
        high = _upper_limit(rate, doubt, _SIDE)
        effect = f"run length may be as short as {1 / high:.3g}"
        if not measure.is_run_length:
            effect = f"rate may be as high as {high:.2g}"
        warn(
            f"{_beyond(measure, wanted, doubt)}, so the true {effect}; "
            f"{_advice(measure.as_rate(wanted), doubt)}"
        )
    return _widened(modelled, measure, doubt)


def _widened(modelled: Estimate, measure: Measure, doubt: Doubt) -> Estimate:
    rate = measure.as_rate(modelled.value)
    low, high = _lower_limit(rate, doubt, _SIDE), _upper_limit(rate, doubt, _SIDE)
    method = f"{modelled.method}, 95% for a fit to {count(doubt.samples, 'sample')}"
    # The errors of the computation and of the fit are independent.
    own = (
        min(modelled.error / modelled.value, 1) if 0 < modelled.value < math.inf else 0
    )
    low = low and rate / math.exp(math.hypot(math.log(rate / low), own))
    high = min(rate + math.hypot(high - rate, own * rate), 1)
    return measure.estimate(modelled.value, low, high, method)


def confident_threshold(
    experiment: Experiment,
    threshold: float,
    measure: Measure,
    wanted: float,
    confidence: float,
    effort: Effort,
) -> tuple[float, Estimate]:
    """Raise the model's threshold until it does as `wanted` with this probability."""
    try:
        influence = Influence(experiment, threshold)
    except OutOfReach:
        raise ValueError(f"{_too_long(experiment)}; leave confidence out") from None
    doubt_at = partial(influence.doubt, first=measure.is_run_length)
    target, unit = measure.as_rate(wanted), max(abs(threshold), 1)
    rough = effort._replace(atol=0 if measure.is_run_length else _CLOSE * target)
    rates = {threshold: target}  # the model's, at the thresholds that were tried
    spent = math.inf  # the threshold from which the model's rate no longer matters

    def miss(x: float) -> float:
        nonlocal spent
        raised = threshold + unit * math.expm1(x)
        if (known := min(raised, spent)) not in rates:
            with collected_warnings():
                rates[known] = measure.as_rate(
                    measure.at(experiment, raised, rough).value
                )
        doubt = doubt_at(raised, rates[known], confidence)
        if _modelled_limits(rates[known], doubt, confidence)[1] < _NEGLIGIBLE * target:
            spent = known
        return math.log(_upper_limit(rates[known], doubt, confidence) / target)

    doubt = doubt_at(threshold, target, _SIDE)
    beyond, advice = _beyond(measure, wanted, doubt), _advice(target, doubt)
    if (x := _just_below_zero(miss)) == math.inf:
        raise ValueError(f"with confidence {confidence:g}, {beyond}; {advice}")
    if -math.log1p(-confidence) * doubt.unseen.sum() > target:
        warn(
            f"with confidence {confidence:g}, {beyond}, so the threshold allows for a "
            f"very heavy tail past the largest of them; {advice}"
        )
    raised = threshold + unit * math.expm1(x)
    if raised <= spent:
        modelled = measure.at(experiment, raised, effort)
        doubt = doubt_at(raised, measure.as_rate(modelled.value), _SIDE)
        return raised, _widened(modelled, measure, doubt)
    # The fit says nothing so far out, so the value is the median under that tail.
    doubt = doubt_at(raised, rates[spent], _SIDE)
    median, high = (_upper_limit(rates[spent], doubt, side) for side in (0.5, _SIDE))
    method = f"heavy tail past {count(doubt.samples, 'sample')}"
    return raised, measure.estimate(measure.as_rate(median), 0, high, method)


def _just_below_zero(falling: Callable[[float], float]) -> float:
    """About the least x >= 0 where a noisy function is negative; infinite if none.

    It is the secant method, kept inside a bracket once there is one.
    """
    low, high, x, last = 0.0, math.inf, _FIRST_STEP, (0.0, falling(0.0) + _CLOSE)
    if last[1] <= _CLOSE:
        return 0.0
    for _ in range(_MAX_STEPS):
        if abs(value := falling(x) + _CLOSE) <= _CLOSE:
            return x
        low, high = (x, high) if value > 0 else (low, x)
        if high - low < _CLOSE * min(low, 1):
            break
        slope = (value - last[1]) / (x - last[0])
        last, x = (x, value), x - value / slope if slope < 0 else math.inf
        if high == math.inf:
            x = min(x, _GROWTH * low, low + _GROWTH)
        elif not low < x < high:
            x = (low + high) / 2
    return high


def _gamma_quantile(mean: float, variance: float, level: float) -> float:
    if not variance > (1e-9 * mean) ** 2:
        return mean
    return float(gammaincinv(mean**2 / variance, level) * variance / mean)


def _lower_limit(rate: float, doubt: Doubt, side: float) -> float:
    """That of a Poisson count of this variance; zero for less than one event."""
    if doubt.variance > rate**2 or doubt.edges[0] > _STEEP:
        return 0.0
    limit = _gamma_quantile(rate, doubt.variance, 1 - side)
    return rate * math.exp(
        -math.hypot(math.log(limit / rate), doubt.means[0], doubt.edges[0])
    )


def _modelled_limits(rate: float, doubt: Doubt, side: float) -> tuple[float, float]:
    """The upper limit of such a count; and that with errors of means and edges."""
    event = doubt.variance / rate
    counted = max(_gamma_quantile(rate + event, doubt.variance + event**2, side), rate)
    rise = math.hypot(math.log(counted / rate), doubt.means[1], doubt.edges[1])
    return counted, math.exp(min(math.log(rate) + rise, 0))


def _upper_limit(rate: float, doubt: Doubt, side: float) -> float:
    """The same, with an unseen value for each fit as the count's next events."""
    counted, moved = _modelled_limits(rate, doubt, side)
    mean, variance = rate + doubt.unseen.sum(), doubt.variance + np.sum(doubt.unseen**2)
    return min(moved + max(_gamma_quantile(mean, variance, side) - counted, 0), 1)


def _beyond(measure: Measure, wanted: float, doubt: Doubt) -> str:
    return (
        f"{measure.name} {wanted:g} lies beyond what a noise fitted to "
        f"{count(doubt.samples, 'sample')} can support"
    )


def _advice(rate: float, doubt: Doubt) -> str:
    """How many samples would bring the upper limit near the rate."""
    variance, unseen, means, _, samples = doubt
    for factor in np.geomspace(1, 1e30, 1000):
        less = Doubt(
            variance / factor, unseen / factor, means / factor, 0 * means, samples
        )
        if _upper_limit(rate, less, _SIDE) <= _SUPPORTED * rate:
            break
    needed = int(float(f"{factor * samples:.2g}"))
    return f"fit {count(needed, 'sample')} or more, or allow more false alarms"


def _too_long(experiment: Experiment) -> str:
    return (
        f"{experiment.statistic.describe()} remembers too long for the error of the "
        "fitted noise to be found"
    )
