"""Thresholds from a noise model."""

from __future__ import annotations

import math
from datetime import timedelta
from typing import Any

from .._core import checks
from .._core.base import Seed
from .._core.progress import takes_progress
from .._models.observer.observer import Observer, model_of
from .._statistics.baseline import ModelBaseline
from .._statistics.kinds import Choice
from .._thresholds.model.experiment import Effort
from .detector import Detector, tuned
from .parts import modelled_parts
from .target import checked_target


@takes_progress
def tune_detector(
    observer: Observer,
    false_alarm_rate: float | None = None,
    *,
    kind: str = "chi2",
    rtol: float | None = None,
    run_length: float | timedelta | None = None,
    window: int | None = None,
    drift: float | None = None,
    confidence: float | None = None,
    plants: Any = None,
    operating_point: Any = None,
    rng: Seed = 0,
    n_jobs: int | None = None,
    progress: bool | None = None,
    **settings: Any,
) -> Detector:
    """Find the threshold that delivers a false-alarm rate under the observer's noises.

    With ``z = (r - mean)' inv(cov) (r - mean)``, the statistics are:

    =============  ========================================================
    "chi2"         z
    "windowed"     the sum of z over the last `window` samples
    "cusum"        S = max(0, S + z - `drift`), reset to zero after an alarm
    "persistence"  the ``count``-th largest z of the last `window` samples
    "likelihood"   -2 log of the residual's density, plus a constant
    "ewma"         the same as z, for a moving average of the residual
    "matched"      the strongest evidence for any of the ``faults``
    =============  ========================================================

    The rates of "chi2" and "ewma" are exact, and most others are deterministic where
    the residuals are independent. The rest take a seeded simulation of a few seconds,
    at any rate.

    Parameters
    ----------
    observer : Observer
    false_alarm_rate : float
        The share of healthy samples that may alarm. Where point masses leave no
        threshold with this rate, the least one that stays below it is taken.
    kind : str, optional
        A name from the table above.
    rtol : float, optional
        The relative error to aim for; see `false_alarm_rate`. Simulations aim for
        3% by default, and 5% below a rate of 1e-5.
    run_length : float or timedelta, optional
        In place of a rate: the mean number of samples, or the mean time, up to the
        first false alarm. A time takes the plant's ``dt`` to be in seconds.
    window : int, optional
        Required for "windowed". For "persistence" it is ``count`` by default.
    drift : float, optional
        For "cusum"; by default 1.5 times the mean of z, the number of outputs.
    confidence : float, optional
        For a noise from `GMMNoise.fit` or `identify_noise`: raise the threshold until
        the true rate is under the wanted one, or the run length over it, with this
        probability.
    plants : list of control.StateSpace, optional
        Other models that the plant may follow, such as those at the limits of its
        parameters, with the same states. The rate then stays at or under the wanted
        one for each of them and for those between, under any input.
    operating_point : control.OperatingPoint or dict, optional
        The ``outputs`` and ``inputs`` that recordings are measured from.
    rng : int or numpy.random.Generator, optional
        Seeds a simulation. The default repeats the same threshold.
    n_jobs : int, optional
        Workers for a simulation, as in joblib. The result does not depend on it.
    progress : bool, optional
        True shows a progress bar on standard error, and False never does. By default
        one shows once the call has lasted two seconds, on a terminal or in Jupyter.
    **settings
        ``smoothing``, which "ewma" requires, is the weight s of the newest sample in
        m[k] = (1 - s) m[k-1] + s (r[k] - mean). ``count``, which "persistence"
        requires, is how many samples must pass the threshold. ``faults``, which
        "matched" requires, is a list of faults or a dict that names them. Each is
        sought in either sign, at about its size and above.

    Returns
    -------
    Detector
        If a noise was fitted, its ``false_alarm_rate.interval`` is a 95% confidence
        interval that includes the error of the fit.

    Warns
    -----
    AccuracyWarning
        If the error exceeds `rtol`, or by default 1% (10% for a simulation), or if
        the rate lies beyond what the samples of a fitted noise can support.

    See Also
    --------
    calibrate_detector : The same from healthy recordings, with no noise model.
    detection_rate : How well the detector catches a fault.

    References
    ----------
    N. Hashemi and J. Ruths, "Generalized chi-squared detector for LTI systems with
    non-Gaussian noise".

    Examples
    --------
    >>> noise = gc.GMMNoise([0.95, 0.05], [0, 0], [1, 25])
    >>> plant = ct.ss(1, 1, 1, 0, dt=1)
    >>> observer = gc.design_observer(plant, sensor_noise=noise, gain=0.1)
    >>> round(gc.tune_detector(observer, false_alarm_rate=1e-3).threshold, 2)
    58.69
    """
    model = model_of(observer)
    measure, target = checked_target(false_alarm_rate, run_length, model.plant)
    choice = Choice.of(kind, window=window, drift=drift, **settings)
    parts = modelled_parts(model, choice, math.inf, operating_point, plants)
    effort = Effort(rtol, rng, n_jobs)
    return tuned(observer, parts, measure, target, confidence, effort)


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

    See Also
    --------
    tune_detector : The threshold for the noise's own shape.

    Examples
    --------
    >>> noise = gc.GMMNoise([0.95, 0.05], [0, 0], [1, 25])
    >>> plant = ct.ss(0.9, 1, 1, 0, dt=1)
    >>> observer = plant.design_observer(sensor_noise=noise, gain=0.1)
    >>> gc.chebyshev_threshold(observer, 1e-3)
    1000.0
    >>> round(gc.tune_detector(observer, 1e-3).threshold, 1)
    60.0
    """
    dof = ModelBaseline(model_of(observer)).whitener.dof
    return dof / checks.probability(false_alarm_rate, "false_alarm_rate")
