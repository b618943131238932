"""What a detector finds of a fault whose onset is step 0.

    detection rate at step k = P(z[k] > threshold)
    mean run length          = E[number of samples up to and including the first alarm]

Both come from the methods for false alarms, applied to the fault's `Scenario`.
`smallest_bias` solves the first equation for the size of a bias.
"""

from __future__ import annotations

from functools import cache
from typing import TypeVar

import numpy as np
from numpy.typing import ArrayLike
from scipy.optimize import brentq
from scipy.special import ndtri

from .._common import checks
from .._common.base import Array, Seed, collected_warnings, warn
from .._common.estimate import Estimate
from .._common.progress import takes_progress, tick
from .._core.tuning import RUN_LENGTH
from .._detector.detector import Detector, parts_of
from .._detector.rates import alarm_rates, false_alarms, run_length
from .._faults.faults import ActuatorBias, Fault, SensorBias, effect_of, scaled_bias
from .._faults.scenario import Scenario
from .._parts import Parts
from .._rates.exact import is_exact
from .._rates.experiment import Effort, Experiment

BiasType = TypeVar("BiasType", SensorBias, ActuatorBias)

ABSORBED = (
    "the observer absorbs this fault in steady state (as it does a sensor bias on an "
    "integrating plant), so it alarms no more than without it; pass steps= to see "
    "what shows just after the onset"
)
_UNSEEN = "no bias in this direction shows enough at that step; try another step"
_WITHIN_ERROR = 0.1  # a rate within this share of its error bar of the target meets it


@takes_progress
def detection_rate(
    detector: Detector,
    fault: Fault,
    steps: ArrayLike | None = None,
    *,
    rtol: float | None = None,
    rng: Seed = 0,
    n_jobs: int | None = None,
    progress: bool | None = None,
) -> Estimate:
    """Compute the probability that a sample alarms under a fault.

    For a "chi2" or "ewma" detector this uses the exact methods of
    `false_alarm_rate`. The other kinds are mostly simulated. A calibrated detector
    adds the fault's shift to its recorded residuals, and counts the alarms. Any
    detector on a `MixtureFilter` is simulated under that filter's noises.

    Parameters
    ----------
    detector : Detector
    fault : SensorBias, ActuatorBias, AdditiveFault or NoiseChange
    steps : int or array_like of int, optional
        Steps after the onset, which is step 0; ``range(50)`` gives the first fifty.
        The default is the steady state.
    rtol, rng, n_jobs : optional
        As in `tune_detector`.
    progress : bool, optional
        Show a progress bar, as in `tune_detector`.

    Returns
    -------
    Estimate
        In the shape of `steps`.

    Warns
    -----
    UserWarning
        If the steady state is asked for, and the observer absorbs the fault there.

    See Also
    --------
    mean_run_length : How long the first alarm takes.
    smallest_bias : The bias for a given detection rate.
    roc_curve : The rate at each threshold.

    Examples
    --------
    >>> plant = ct.ss(0.9, 1, 1, 0, dt=1)
    >>> detector = plant.tune_detector(0.01, sensor_noise=1, gain=0.1)
    >>> gc.detection_rate(detector, gc.SensorBias(4), steps=range(3)).value.round(2)
    array([0.91, 0.84, 0.75])
    """
    parts = parts_of(detector)
    experiment, when = under_fault(parts, fault), _checked_steps(steps)
    warn_if_absorbed(experiment.scenario, when)
    effort = Effort(rtol, rng, n_jobs)
    return alarm_rates(parts, experiment, np.array(detector.threshold), when, effort)


@takes_progress
def mean_run_length(
    detector: Detector,
    fault: Fault | None = None,
    *,
    rtol: float | None = None,
    rng: Seed = 0,
    n_jobs: int | None = None,
    progress: bool | None = None,
) -> Estimate:
    """Compute the mean number of samples up to and including the first alarm.

    Runs start with the residual in its healthy steady state, a window full, and a
    CUSUM or an EWMA at zero. Where residuals are dependent, it is simulated. A
    calibrated detector counts the alarms in its recorded residuals.

    Parameters
    ----------
    detector : Detector
    fault : SensorBias, ActuatorBias, AdditiveFault or NoiseChange, optional
        Acts from the first sample, which makes the result the mean detection delay.
    rtol : float, optional
        The relative error to aim for, 1% by default.
    rng, n_jobs : optional
        As in `tune_detector`.
    progress : bool, optional
        Show a progress bar, as in `tune_detector`.

    Returns
    -------
    Estimate

    See Also
    --------
    detection_rate : The probability of an alarm at each step.

    Examples
    --------
    Without feedback the residual is white, so the run length is one over the rate:

    >>> plant = ct.ss(0.9, 1, 1, 0, dt=1)
    >>> detector = plant.tune_detector(0.01, sensor_noise=1, gain=0)
    >>> print(f"{gc.mean_run_length(detector):.1f}")
    100.0
    >>> print(f"{gc.mean_run_length(detector, gc.SensorBias(2)):.1f}")
    3.5
    """
    parts = parts_of(detector)
    effort = Effort(rtol, rng, n_jobs)
    if fault is None:
        return false_alarms(parts, RUN_LENGTH, effort)
    experiment = under_fault(parts, fault)
    delay = run_length(parts, experiment, effort)
    outlasts_horizon = len(experiment.scenario.signal) > checks.MAX_HORIZON
    if outlasts_horizon and 4 * delay.value > checks.MAX_HORIZON:
        raise ValueError(
            f"the fault is still changing after {checks.MAX_HORIZON:,} steps, and may "
            "take that long to alarm; ask about a faster one, or sample more slowly"
        )
    return delay


@takes_progress
def smallest_bias(
    detector: Detector,
    direction: BiasType,
    probability: float,
    steps: int | None = None,
    *,
    progress: bool | None = None,
) -> BiasType:
    """Find the smallest bias in a direction that alarms with a given probability.

    Parameters
    ----------
    detector : Detector
    direction : SensorBias or ActuatorBias
        Only the direction of its offset matters.
    probability : float
    steps : int, optional
        The step after the onset; the steady state by default.
    progress : bool, optional
        Show a progress bar, as in `tune_detector`.

    Returns
    -------
    SensorBias or ActuatorBias
        A positive multiple of `direction`.

    Raises
    ------
    ValueError
        If no bias in this direction shows in the residual.

    See Also
    --------
    detection_rate : The rate for a given bias.
    isolability : The size at which a fault can be told from others.

    Examples
    --------
    >>> detector = ct.ss(0.9, 1, 1, 0, dt=1).tune_detector(0.01, sensor_noise=1)
    >>> gc.smallest_bias(detector, gc.SensorBias(1), 0.9)
    SensorBias(offset=[3.857381])
    """
    if not isinstance(direction, SensorBias | ActuatorBias):
        raise TypeError(
            "direction must be a SensorBias or an ActuatorBias; wrap the vector in one"
        )
    wanted = checks.probability(probability, "probability")
    when = checked_step(steps)
    parts = parts_of(detector)
    experiment = under_fault(parts, direction)
    (statistic, scenario), threshold = experiment, detector.threshold
    whitener, span = statistic.whitener, statistic.memory_span(threshold)
    if when is None:
        shifts = scenario.steady_shift()[None]
    else:
        shifts = scenario.shifts(int(when) + 1)[-span - 1 :]
    # Sizes are measured by the largest shift, in standard deviations, still in memory.
    directions = np.vstack([whitener.matrix, whitener.null])
    unit = np.linalg.norm(shifts @ directions.T, axis=1).max()
    if unit == 0:
        raise ValueError(ABSORBED if when is None and scenario.is_absorbed else _UNSEEN)
    exact = not (parts.calibration or parts.filter) and is_exact(experiment)
    precise = exact and not statistic.filling and whitener.dof <= 3

    @cache
    def rate(size: float, rtol: float | None = None) -> Estimate:
        tick("sizes tried")
        trial = experiment._replace(scenario=scenario.scaled(size / unit))
        # A rate far below the wanted one needs no relative accuracy.
        effort = Effort(rtol, atol=wanted * (rtol or 0.01) / 2)
        return alarm_rates(parts, trial, np.array(threshold), when, effort)

    def excess(size: float) -> float:
        """Detection rate less the wanted one, in probits: nearly linear in size."""
        reached = rate(size)
        if precise and abs(reached.value - wanted) < _WITHIN_ERROR * reached.error:
            return 0.0
        return float(ndtri(np.clip(reached.value, 1e-300, 1 - 1e-16)) - ndtri(wanted))

    if detector.false_alarm_rate.value >= wanted:
        return scaled_bias(direction, 0)
    # A multimodal noise can alarm less for a larger bias, so walk up from zero.
    strides, growth = (16, 1.05) if precise else (4, 1.3)
    stride = np.sqrt(abs(threshold) / (statistic.filling + 1) + 1) / strides
    low, high = 0.0, stride
    with collected_warnings():
        while rate(high, 0.2).value < 0.8 * wanted or excess(high) < 0:
            if high > 1e4 * stride * strides:
                raise ValueError(_UNSEEN)
            low, high = high, max(high + stride, growth * high)
        while low and excess(low) > 0:
            low = max(low - stride, 0)
    size = brentq(excess, low, high, rtol=1e-8 if precise else 2e-3)
    return scaled_bias(direction, size / unit)


def under_fault(parts: Parts, fault: Fault) -> Experiment:
    """The detector's statistic on its residual, with a fault from step zero on."""
    parts.require_one_plant(
        "what it detects",
        "run it on simulate(detector, steps, inputs, fault=fault), or ask one "
        "tuned without plants, which it nears while the input is quiet",
    )
    model, to_residual = parts.model.for_faults()
    effect = effect_of(fault, model.plant, model.noises)
    if effect.new_noises is not None and parts.calibration and not parts.filter:
        raise ValueError(
            "the detector was calibrated on recordings, so it has no noise model "
            "for a NoiseChange to alter; get one with identify_noise and use "
            "tune_detector"
        )
    scenario = Scenario.of(model, effect)
    periods = np.array(model.plant.periods)
    if periods.any():
        shifts = [*scenario.shifts(len(effect.signal) + 1), scenario.steady_shift()]
        if (np.abs(shifts) > np.where(periods > 0, periods / 2, np.inf)).any():
            raise ValueError(
                "the fault moves a wrapping output by more than half its period, "
                "which looks like a smaller fault the other way; pass that one"
            )
    if (
        parts.filter is not None
    ):  # the linear shift only guides; the filter is simulated
        path = scenario.path.transform(to_residual)
        scenario = Scenario(parts.model, parts.model, path, scenario.signal, effect)
    return Experiment(parts.statistic, scenario)


def warn_if_absorbed(scenario: Scenario, steps: Array | None) -> None:
    """Warn if the steady detection rate asked for is only the false-alarm rate."""
    if steps is None and scenario.is_absorbed:
        passing = "the fault ends at zero, so it leaves no steady trace; pass steps="
        warn(ABSORBED if scenario.signal[-1].any() else passing, UserWarning)


def _checked_steps(steps: ArrayLike | None) -> Array | None:
    """Check the argument `steps`: steps after the onset, or None for steady state."""
    if steps is None:
        return None
    fix = "omit it for the steady state"
    if isinstance(steps, range) and steps:  # which may be too long to list
        last = max(abs(steps[0]), abs(steps[-1]))
        checks.within_limit(last, checks.MAX_HORIZON, "step", "steps", fix)
    array = checks.real_array(steps, "steps")
    if not array.size or (array < 0).any() or (array % 1).any():
        raise ValueError("steps must hold whole numbers, with 0 for the onset itself")
    checks.within_limit(int(array.max()), checks.MAX_HORIZON, "step", "steps", fix)
    return array.astype(int)


def checked_step(steps: int | None) -> Array | None:
    """Check an argument that names one step after the onset."""
    return None if steps is None else _checked_steps(checks.integer(steps, "steps", 0))
