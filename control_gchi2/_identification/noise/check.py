"""Whether identified noises reproduce the log at several gains."""

from __future__ import annotations

from contextlib import suppress
from typing import NamedTuple

import numpy as np
from scipy.signal import lfilter
from scipy.stats import f_oneway

from ..._core.base import Array, collected_warnings, count, warn
from ..._core.linalg import batches
from ..._detector.tuning import tune_detector
from ..._models.noise.gmm import GMMNoise
from ..._models.observer.model import ResidualModel
from ..._models.observer.observer import observer_of
from ..._models.residual.moments import residual_moments
from ..._thresholds.logs.counting import dependence, rate_limits
from .covariances import SLOWEST, Covariances, bounded_gain, residual_model
from .recordings import Recordings, Residuals

# Factor on the process noise, and pole radius; none of them was fitted as a probe.
_OTHER_GAINS = {"slower": (3e-3, SLOWEST), "faster": (10, 0.65)}
_TOLERANCE = 1.15  # factor on a variance or a rate, beyond its sampling error
_INPUT_SHARE = 0.1  # of the residual's variance, that past inputs may explain
_FEW_SAMPLES = 5000  # below which the tails earn a warning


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
    own_gain: Array | None,
) -> Check:
    """Tune detectors on the noises, run them on the log, and warn where they fail."""
    plant, runs = residuals.model.plant, {"Kalman": residuals}
    for name, (factor, radius) in _OTHER_GAINS.items():
        with suppress(ValueError):  # no such gain, or it leaves too few samples
            gain = bounded_gain(plant, estimate.R, factor * estimate.Q, radius)
            runs[name] = recordings.residuals(residual_model(plant, gain))
    if own_gain is not None:
        with suppress(ValueError):
            runs["observer's"] = recordings.residuals(residual_model(plant, own_gain))
    rate = float(f"{np.clip(100 / residuals.samples, 1e-3, 0.05):.1g}")
    observed, problems = {}, _level_problems(residuals)
    for name, run in runs.items():
        model = residual_model(plant, run.model.gain, *noises)
        observed[name], found = _rate_problems(run, model, rate)
        found += _covariance_problems(run, model)
        problems += [f"at the {name} gain {problem}" for problem in found[:1]]
    share, closed = _input_effect(residuals)
    effect = f"past inputs explain {share:.0%} of the residual's variance"
    if share > _INPUT_SHARE and not closed:
        problems.append(effect)
    if problems:
        warn(
            f"the identified noises do not reproduce the log: {'; '.join(problems)}. "
            "The plant model may be wrong, or the noise coloured, changing or sharply "
            "bounded; correct sys, add states for coloured noise, set glitches to NaN, "
            "or use calibrate_detector at each gain"
        )
    if share > _INPUT_SHARE and closed:
        problems.append(f"{effect}, so sys is wrong or the controller has more sensors")
    if residuals.samples < _FEW_SAMPLES:
        warn(
            f"outputs has only {count(residuals.samples, 'usable sample')}, so the "
            f"noises' tails are a guess for rates below {rate:g}; for a rate q, record "
            "about 100/q"
        )
    return Check(rate, observed, problems)


def _rate_problems(
    run: Residuals, model: ResidualModel, rate: float
) -> tuple[float, list[str]]:
    with collected_warnings():
        threshold = tune_detector(observer_of(model), rate, rtol=0.03).threshold
    moments = residual_moments(model)
    centred = run.white[run.usable] @ run.root.T + run.mean - moments.mean
    alarms = ((centred @ moments.whitening().matrix.T) ** 2).sum(axis=1) > threshold
    low, high = rate_limits(alarms.sum(), len(alarms), dependence(alarms), 0.99)
    share = float(alarms.mean())
    if low / _TOLERANCE < rate < high * _TOLERANCE:
        return share, []
    return share, [f"a detector tuned for {rate:g} alarms at {share:.2g}"]


def _covariance_problems(run: Residuals, model: ResidualModel) -> list[str]:
    """Compare the covariance and the first autocovariances."""
    white, lags = np.linalg.inv(run.root), 10
    expected = white @ model.autocovariances(lags) @ white.T
    sample, pairs = run.autocovariances(lags)
    parts = batches(run.white[run.usable], 20)
    for lag in np.flatnonzero(pairs > 100):
        steps = parts.shape[1] - lag
        products = parts[:, lag:].swapaxes(1, 2) @ parts[:, :steps] / steps
        chance = 4 * products.std(axis=0, ddof=1) / len(parts) ** 0.5
        error = np.abs(expected[lag] - sample[lag])
        if (error > chance + (_TOLERANCE - 1) / 2).any():
            what = f"autocovariance at lag {lag}" if lag else "covariance"
            return [
                f"the residual's {what} is off by {error.max():.0%} of its variance"
            ]
    return []


def _level_problems(run: Residuals) -> list[str]:
    """A level that changes passes for a heavy tail, but does not average out."""
    sizes = np.linalg.norm(run.white[run.usable], axis=1)
    tenths = batches(batches(sizes, 100).mean(axis=1), 10)
    ratio = tenths.mean(axis=1).max() / tenths.mean(axis=1).min()
    if ratio < 1.5 or f_oneway(*tenths).pvalue > 1e-6:
        return []
    return [f"the noise level changes by a factor of {ratio:.2g} along the log"]


def _input_effect(run: Residuals) -> tuple[float, bool]:
    """The share of the residual that past inputs explain, and if the loop is closed.

    In open loop a share shows a wrong plant. In closed loop it may instead show a
    controller with sensors of its own, which does no harm.
    """
    known = np.ma.masked_invalid(run.inputs)
    inputs = (known - known.mean(axis=0)).filled(0)[:, known.ptp(axis=0).filled(0) > 0]
    if not inputs.size:
        return 0.0, False
    past, white = _history(inputs)[run.usable], run.white[run.usable]
    chance = 5 * (past.shape[1] + 5 * white.shape[1]) / len(past)
    share = 1 - _unexplained(white, past).min() - chance
    now, both = inputs[run.usable], [past, white, _history(run.white)[run.usable]]
    alone = _unexplained(now, past)
    closed = _unexplained(now, np.hstack(both)) < (0.99 - chance) * alone
    return share, bool(closed.any())


def _history(signals: Array) -> Array:
    """Averages of the past over several time scales."""
    poles = 0, 0.5, 0.8, 0.95
    return np.hstack([lfilter([0, 1], [1, -a], signals, axis=0) for a in poles])


def _unexplained(signals: Array, causes: Array) -> Array:
    """The share of each signal's variance that a regression leaves."""
    causes = (causes - causes.mean(axis=0)) / (causes.std(axis=0) + 1e-300)
    left = signals - causes @ np.linalg.lstsq(causes, signals, rcond=1e-8)[0]
    return left.var(axis=0) / (signals.var(axis=0) + 1e-300)
