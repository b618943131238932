"""The mean time to an alarm, with a fault or without."""

from __future__ import annotations

from .._core import limits
from .._core.base import Seed
from .._core.estimate import Estimate
from .._core.progress import takes_progress
from .._detector.detector import Detector, measured, parts_of
from .._models.faults.faults import Fault
from .._thresholds.model.experiment import Effort
from .._thresholds.model.fitted import RUN_LENGTH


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
    calibrated detector counts on its own recorded residuals.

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
        return measured(parts, RUN_LENGTH, effort)
    experiment = parts.under(fault)
    delay = parts.healthy.run_length(experiment, parts.threshold, effort)
    if len(experiment.scenario.signal) > limits.HORIZON < 4 * delay.value:
        raise ValueError(
            f"the fault is still changing after {limits.HORIZON:,} steps, and may take "
            "that long to alarm; ask about a faster one, or sample more slowly"
        )
    return delay
