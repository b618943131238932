"""The probability of an alarm under a fault."""

from __future__ import annotations

import numpy as np
from numpy.typing import ArrayLike

from .._core import checks, limits
from .._core.base import Array, Seed, warn
from .._core.estimate import Estimate
from .._core.progress import takes_progress
from .._detector.detector import Detector, parts_of
from .._models.faults.faults import Fault
from .._models.faults.scenario import Scenario
from .._thresholds.model.experiment import Effort

ABSORBED = (
    "the observer absorbs this fault in steady state (as it does a sensor bias on an "
    "integrating plant), so it alarms no more than without it; pass steps= to see "
    "what shows just after the onset"
)


def _checked_steps(steps: ArrayLike | None) -> Array | None:
    """Check steps after the onset."""
    if steps is None:
        return None
    fix = "omit it for the steady state"
    if isinstance(steps, range) and steps:  # which may be too long to list
        last = max(abs(steps[0]), abs(steps[-1]))
        limits.check(last, limits.HORIZON, "step", "steps", fix)
    array = checks.real_array(steps, "steps")
    if not array.size or (array < 0).any() or (array % 1).any():
        raise ValueError("steps must hold whole numbers, with 0 for the onset itself")
    limits.check(int(array.max()), limits.HORIZON, "step", "steps", fix)
    return array.astype(int)


def checked_step(steps: int | None) -> Array | None:
    """Check an argument that names one step after the onset."""
    return None if steps is None else _checked_steps(checks.integer(steps, "steps", 0))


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
    adds the fault's trace to its own recorded residuals, and counts.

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
    experiment, when = parts.under(fault), _checked_steps(steps)
    warn_if_absorbed(experiment.scenario, when)
    effort = Effort(rtol, rng, n_jobs)
    return parts.healthy.alarm_rates(
        experiment, np.array(detector.threshold), when, effort
    )


def warn_if_absorbed(scenario: Scenario, steps: Array | None) -> None:
    """Say so when a steady detection rate is only the false-alarm rate."""
    if steps is None and scenario.is_absorbed:
        passing = "the fault ends at zero, so it leaves no steady trace; pass steps="
        warn(ABSORBED if scenario.signal[-1].any() else passing, UserWarning)
