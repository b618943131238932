"""Thresholds for the residuals of a filter that the user already has."""

from __future__ import annotations

import re
from datetime import timedelta
from typing import Any

import numpy as np

from .._core.base import count
from .._core.progress import takes_progress
from .._data.plant import Plant
from .._data.read import Log
from .._data.residuals import unpacked
from .._data.stamps import Timing
from .._data.unknown import read_unknown
from .._filtering.gate import Gate
from .._models.observer.noises import Noises
from .._models.observer.observer import Observer, model_of
from .._statistics.chi2 import Chi2
from .._statistics.kinds import Choice
from .._thresholds.from_logs import FromLogs
from .._thresholds.logs.calibration import calibrate
from .._thresholds.logs.gate import calibrate_own, learned
from .._thresholds.logs.recordings import FEWEST_SAMPLES, healthy_residuals, placed
from .detector import Detector, assemble
from .parts import Parts
from .target import checked_target


@takes_progress
def calibrate_gate(
    false_alarm_rate: float | None = None,
    residuals: Any = None,
    cov: Any = None,
    *,
    kind: str = "chi2",
    run_length: float | timedelta | None = None,
    confidence: float | None = None,
    transient: int | None = None,
    dt: float | None = None,
    time: Any = None,
    time_unit: str | float | None = None,
    progress: bool | None = None,
    **settings: Any,
) -> Detector:
    """Set the gate of a filter of your own, from a log of its healthy residuals.

    With ``kind="chi2"`` and a `cov`, the statistic is the filter's own r' inv(S) r, so
    the threshold can be pasted into its configuration. Otherwise each row is first
    scaled by its S, if any, and the mean and covariance of the result are learned.

    Parameters
    ----------
    false_alarm_rate : float
        The share of healthy rows that may be rejected.
    residuals : array_like, DataFrame, FilterPy's Saver or statsmodels' filter results
        The innovations r, with time along the longer axis and NaN for a component
        that is absent; or a list of several recordings. Include the rows that the
        filter rejected.
    cov : array_like or DataFrame, optional
        Each row's covariance S as (time, p, p) or (p, p, time), its variances in the
        shape of `residuals`, or one matrix for all. Several recordings have a list.
        A Saver and filter results bring their own.
    kind : str, optional
        As in `tune_detector`, but not "matched", which needs a plant.
    run_length : float or timedelta, optional
        In place of a rate: the mean number of rows, or the mean time, up to the first
        false alarm.
    confidence : float, optional
        Raise the threshold until it keeps under the rate with this probability.
    transient : int, optional
        Rows to drop at the start of each recording, while the filter settles.
    dt : float, optional
        The mean time between rows; by default, that of any time stamps.
    time, time_unit : optional
        As in `Detector.run`, but rows may come at any intervals.
    progress : bool, optional
        Show a progress bar, as in `tune_detector`.
    **settings
        The kind's settings, as in `tune_detector`.

    Returns
    -------
    Detector
        A calibrated one, whose `Detector.run`, `Detector.validate` and `Monitor.step`
        take residuals and ``cov=``. It refuses what needs a plant, such as a diagnosis.

    Warns
    -----
    AccuracyWarning, DataWarning
        As `calibrate_detector` does; and if the gate is too wide to reject anything.

    See Also
    --------
    calibrate_detector : The same for a plant and an observer of this package.

    Examples
    --------
    The table's gate for 0.1% is 10.83, which heavy tails pass far too often:

    >>> rng = np.random.default_rng(0)
    >>> variances = rng.uniform(1, 4, 50_000)
    >>> residuals = rng.laplace(scale=np.sqrt(variances / 2))
    >>> gate = gc.calibrate_gate(1e-3, residuals, variances)
    >>> round(gate.threshold)
    26
    >>> gate.run([4.0, 6.0], cov=[1.0, 1.0]).statistic
    array([16., 36.])
    """
    choice = Choice.of(kind, **settings)
    if "faults" in choice.statistic.setting_names:
        raise ValueError(
            f"kind={kind!r} needs a plant, to know what a fault does to the residuals, "
            "and a gate has none; use kind='ewma' to find a small bias"
        )
    plant, logs, cov = _read(residuals, cov, dt, Timing(time, time_unit))
    measure, target = checked_target(false_alarm_rate, run_length, plant)
    p, offsets = len(plant.outputs), np.zeros(sum(plant.D.shape))
    observer = Observer(plant, Noises.of(plant, None, None, None), np.zeros((0, p)))
    model, gate, white = model_of(observer), Gate(), None
    if cov is not None:
        gate, logs, white = learned(logs, cov, plant.outputs, transient)
    recordings, wanted = (
        placed(logs, None, regular=False),
        (measure, target, confidence),
    )
    if white is not None and choice.statistic is Chi2:
        found = calibrate_own(model, gate, white, recordings, transient, *wanted)
    else:
        healthy = healthy_residuals(model, recordings, offsets, transient)
        found = calibrate(model, choice, healthy, *wanted, gate)
    statistic, threshold, known, calibration = found
    parts = Parts(FromLogs(model, calibration), statistic, threshold, offsets)
    return assemble(observer, parts, **known)


def _read(
    residuals: Any, cov: Any, dt: Any, timing: Timing
) -> tuple[Plant, list[Log], Any]:
    """A plant without states whose outputs are the residuals, their logs, and `cov`."""
    if residuals is None:
        raise TypeError(
            "residuals is missing; pass the filter's healthy residuals, as residuals= "
            "if run_length= takes the place of the rate"
        )
    try:
        residuals, cov = unpacked(residuals, cov, None)
        plant, logs = read_unknown(residuals, None, dt, timing, regular=False)
    except (TypeError, ValueError) as error:  # the reader knows them as outputs
        raise type(error)(
            re.sub(r"\boutputs\b|^a recording", "residuals", str(error))
        ) from None
    there = sum(np.isfinite(log.outputs).sum(axis=0) for log in logs)
    for name, rows in zip(plant.outputs, np.atleast_1d(there).tolist(), strict=True):
        if rows < FEWEST_SAMPLES:
            raise ValueError(
                f"residuals has {count(rows, 'value')} of {name!r}; record at least "
                f"{FEWEST_SAMPLES}, and for a rate q several times 1/q"
            )
    return plant, logs, cov
