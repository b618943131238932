"""Whether identified noises reproduce the log at several gains."""

from __future__ import annotations

import warnings
from typing import NamedTuple

import numpy as np
from scipy.signal import lfilter

from .._base import AccuracyWarning, count, warn
from .._detector.exact import autocovariances
from .._detector.healthy import batches, dependence, rate_limits
from .._detector.tuning import tune_detector
from .._noise.gmm import GMMNoise
from .._observer.observer import Observer
from .._residual.moments import residual_moments
from .covariances import SLOWEST, Covariances, bare_observer, bounded_gain
from .recordings import Recordings, Residuals

# Factor on the process noise, and pole radius; none of them was fitted as a probe.
_OTHER_GAINS = {"slower": (3e-3, SLOWEST), "faster": (10, 0.65)}
_TOLERANCE = 1.15  # factor on a variance or a rate, beyond its sampling error
_FEW_SAMPLES = 5000


class Check(NamedTuple):
    """How the model fared on the log."""

    rate: float  # that the detectors were tuned for
    observed: dict[str, float]  # at each gain
    problems: list[str]


def check_noises(
    recordings: Recordings,
    residuals: Residuals,
    estimate: Covariances,
    noises: tuple[GMMNoise, GMMNoise],
) -> Check:
    """Tune detectors on the noises, run them on the log, and warn where they fail."""
    plant, runs = residuals.observer._plant, {"Kalman": residuals}
    for name, (factor, radius) in _OTHER_GAINS.items():
        try:
            gain = bounded_gain(plant, estimate.R, factor * estimate.Q, radius)
            runs[name] = recordings.residuals(bare_observer(plant, gain))
        except ValueError:  # no such gain, or it leaves too few samples
            continue
    rate = float(f"{np.clip(100 / residuals.samples, 1e-3, 0.05):.1g}")
    observed, problems = {}, _input_problems(residuals)
    for name, run in runs.items():
        observer = Observer(plant, run.observer.gain, *noises)
        observed[name], found = _rate_problems(run, observer, rate)
        found += _covariance_problems(run, observer)
        problems += [f"at the {name} gain {problem}" for problem in found[:1]]
    if problems:
        warn(
            f"the identified noises do not reproduce the log: {'; '.join(problems)}. "
            "The plant model may be wrong, or the noise coloured or changing; correct "
            "sys, add states for coloured noise, or use calibrate_detector at each gain"
        )
    if residuals.samples < _FEW_SAMPLES:
        warn(
            f"outputs has only {count(residuals.samples, 'usable sample')}, so the "
            f"noises' tails are a guess for rates below {rate:g}; for a rate q, record "
            "about 100/q"
        )
    return Check(rate, observed, problems)


def _rate_problems(
    run: Residuals, observer: Observer, rate: float
) -> tuple[float, list[str]]:
    with warnings.catch_warnings(action="ignore", category=AccuracyWarning):
        threshold = tune_detector(observer, rate, rtol=0.03).threshold
    moments = residual_moments(observer)
    centred = run.white[run.usable] @ run.root.T + run.mean - moments.mean
    alarms = ((centred @ moments.whitening().matrix.T) ** 2).sum(axis=1) > threshold
    low, high = rate_limits(alarms.sum(), len(alarms), dependence(alarms), 0.99)
    share = float(alarms.mean())
    if low / _TOLERANCE < rate < high * _TOLERANCE:
        return share, []
    return share, [f"a detector tuned for {rate:g} alarms at {share:.2g}"]


def _covariance_problems(run: Residuals, observer: Observer) -> list[str]:
    """Compare the covariance and the first autocovariances."""
    white, lags = np.linalg.inv(run.root), 10
    model = white @ autocovariances(observer, lags) @ white.T
    sample, pairs = run.autocovariances(lags)
    parts = batches(run.white[run.usable], 20)
    for lag in np.flatnonzero(pairs > 100):
        steps = parts.shape[1] - lag
        products = parts[:, lag:].swapaxes(1, 2) @ parts[:, :steps] / steps
        chance = 4 * products.std(axis=0, ddof=1) / len(parts) ** 0.5
        error = np.abs(model[lag] - sample[lag])
        if (error > chance + (_TOLERANCE - 1) / 2).any():
            what = f"autocovariance at lag {lag}" if lag else "covariance"
            return [
                f"the residual's {what} is off by {error.max():.0%} of its variance"
            ]
    return []


def _input_problems(run: Residuals) -> list[str]:
    """Past inputs cannot predict the Kalman residual, even under feedback."""
    inputs = np.ma.masked_invalid(run.inputs)
    inputs = (inputs - inputs.mean(axis=0)).filled(0)[:, inputs.ptp(axis=0) > 0]
    if not inputs.size:
        return []
    averages = [lfilter([0, 1], [1, -a], inputs, axis=0) for a in (0, 0.5, 0.8, 0.95)]
    past, white = np.hstack(averages)[run.usable], run.white[run.usable]
    past = (past - past.mean(axis=0)) / (past.std(axis=0) + 1e-300)
    explained = (past @ np.linalg.lstsq(past, white, rcond=1e-8)[0]).var(axis=0).max()
    if explained < 0.1 + 4 * past.shape[1] / len(past):
        return []
    return [f"past inputs explain {explained:.0%} of the residual's variance"]
