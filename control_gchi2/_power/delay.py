"""The mean time to an alarm, with a fault or without."""

from __future__ import annotations

import numpy as np

from .._base import Seed, collected_warnings
from .._detector.detector import Detector, check_detector
from .._detector.lanes import Experiment
from .._detector.simulation import Simulation
from .._detector.statistic import Statistic
from .._estimate import Estimate
from .._faults import Fault
from .detection import detection_rates, experiment_for


def mean_run_length(
    detector: Detector,
    fault: Fault | None = None,
    *,
    rtol: float | None = None,
    rng: Seed = 0,
    n_jobs: int | None = None,
) -> Estimate:
    """Simulate the mean number of samples up to and including the first alarm.

    Runs start with the residual in its healthy steady state, a window full and a
    CUSUM at zero.

    Parameters
    ----------
    detector : Detector
    fault : SensorBias, ActuatorBias, AdditiveFault or NoiseChange, optional
        Acts from the first sample, which makes the result the mean detection delay.
    rtol : float, optional
        The relative error to aim for, 1% by default.
    rng, n_jobs : optional
        As in `tune_detector`.

    Returns
    -------
    Estimate
    """
    check_detector(detector)
    experiment = (
        detector._experiment() if fault is None else experiment_for(detector, fault)
    )
    slowest = 1.0 if fault is None else _slowest_wait(detector, experiment)
    simulation = Simulation(experiment, rtol, rng, n_jobs)
    return simulation.run_length(detector.threshold, slowest)


def _slowest_wait(detector: Detector, experiment: Experiment) -> float:
    """How long a run lasts that misses the onset, if such runs can matter.

    A fault that fades is nearly always caught at once, and otherwise only after a
    very long time. Those rare runs can make up most of the mean.
    """
    threshold, statistic = np.array(detector.threshold), experiment.statistic
    with collected_warnings():
        steady = detection_rates(experiment, threshold, None, 0.5)
        wait = 1 / max(steady.value, steady.error / 7, 1e-300)
        if statistic.density is not None:
            return wait
        # Every other statistic is at least z less the drift.
        plain = experiment._replace(statistic=Statistic("chi2", statistic.moments))
        first = detection_rates(plain, threshold + (statistic.drift or 0), np.array(0))
    return wait if (1 - first.value) * wait > 1e-3 else 1.0
