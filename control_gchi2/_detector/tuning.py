"""Thresholds from a noise model."""

from __future__ import annotations

from typing import Any

from .. import _checks
from .._base import Seed
from .._logs.read import read_operating_point
from .._observer.observer import Observer
from .._rates.solver import Solver
from .detector import Detector, model_statistic
from .exact import exact_series
from .lanes import Experiment
from .simulation import Simulation


def tune_detector(
    observer: Observer,
    false_alarm_rate: float | None = None,
    *,
    kind: str = "chi2",
    rtol: float | None = None,
    run_length: float | None = None,
    window: int | None = None,
    drift: float | None = None,
    operating_point: Any = None,
    rng: Seed = 0,
    n_jobs: int | None = None,
) -> Detector:
    """Find the threshold that delivers a false-alarm rate under the observer's noises.

    With ``z = (r - mean)' inv(cov) (r - mean)``, the statistics are:

    ============  =========================================================
    "chi2"        z
    "windowed"    the sum of z over the last `window` samples
    "cusum"       S = max(0, S + z - `drift`), reset to zero after an alarm
    "likelihood"  -2 log of the residual's density, plus a constant
    ============  =========================================================

    "chi2" is tuned to a rate by exact methods. The other kinds, and run lengths,
    need a seeded simulation of a few seconds.

    Parameters
    ----------
    observer : Observer
    false_alarm_rate : float
        The share of healthy samples that may alarm. Where point masses leave no
        threshold with this rate, the least one that stays below it is taken.
    kind : {"chi2", "windowed", "cusum", "likelihood"}, optional
    rtol : float, optional
        The relative error to aim for; see `false_alarm_rate`. Simulations aim for
        3% by default.
    run_length : float, optional
        In place of a rate: the mean number of samples up to the first false alarm.
    window : int, optional
        Required for "windowed".
    drift : float, optional
        For "cusum"; by default 1.5 times the mean of z, the number of outputs.
    operating_point : control.OperatingPoint or dict, optional
        The ``outputs`` and ``inputs`` that recordings are measured from.
    rng : int or numpy.random.Generator, optional
        Seeds a simulation. The default repeats the same threshold.
    n_jobs : int, optional
        Workers for a simulation, as in joblib. The result does not depend on it.

    Returns
    -------
    Detector

    Warns
    -----
    AccuracyWarning
        If the error exceeds `rtol`, or by default 1% (10% for a simulation).

    Examples
    --------
    >>> noise = gc.GMMNoise([0.95, 0.05], [0, 0], [1, 25])
    >>> plant = ct.ss(1, 1, 1, 0, dt=1)
    >>> observer = gc.design_observer(plant, sensor_noise=noise, gain=0.1)
    >>> round(gc.tune_detector(observer, false_alarm_rate=1e-3).threshold, 2)
    58.69
    """
    if (false_alarm_rate is None) == (run_length is None):
        raise ValueError("pass either false_alarm_rate or run_length, to tune for")
    statistic = model_statistic(observer, kind, window, drift)
    offsets = read_operating_point(observer._plant, operating_point)

    def simulation() -> Simulation:
        return Simulation(Experiment(observer, statistic), rtol, rng, n_jobs)

    if run_length is not None:
        target = _checks.scalar(run_length, "run_length")
        if target <= 1:
            raise ValueError(
                f"run_length is {target:g}; it counts samples, so exceed 1"
            )
        threshold, reached = simulation().threshold_for_run_length(target)
        return Detector._assemble(
            observer, threshold, statistic, offsets, run_length=reached
        )
    rate = _checks.probability(false_alarm_rate, "false_alarm_rate")
    series = exact_series(observer, statistic)
    engine = simulation() if series is None else Solver(series, rtol)
    threshold, reached = engine.threshold(rate)
    return Detector._assemble(
        observer, threshold, statistic, offsets, false_alarm_rate=reached
    )


def chebyshev_threshold(observer: Observer, false_alarm_rate: float) -> float:
    """Give the threshold on z that keeps to a rate for any noise of this covariance.

    Since the mean of z is the number of outputs p, Markov's inequality gives
    ``p / false_alarm_rate``. It shows what not knowing the noise's shape costs.

    Parameters
    ----------
    observer : Observer
    false_alarm_rate : float

    Returns
    -------
    float
    """
    dof = model_statistic(observer, "chi2", None, None).dof
    return dof / _checks.probability(false_alarm_rate, "false_alarm_rate")
