"""A detector from healthy recordings alone."""

from __future__ import annotations

from typing import Any

import numpy as np

from ..._core import checks
from ..._core.progress import takes_progress
from ..._data.plant import Plant
from ..._data.stamps import Timing
from ..._detector.detector import Detector, assemble
from ..._detector.parts import Parts
from ..._models.noise.gmm import GMMNoise
from ..._models.observer.noises import Noises
from ..._models.observer.observer import Observer, model_of
from ..._models.residual.moments import Moments
from ..._statistics.kinds import Choice
from ..._thresholds.from_logs import FromLogs
from ..._thresholds.logs.calibration import calibrate
from ..._thresholds.logs.recordings import HeldOut, Recording, healthy_residuals
from .regression import Arx, Regression
from .signals import read_unknown

_SLIGHT_LEAK = 5e-4  # coefficients over rows squared: about the share that z loses


@takes_progress
def fit_detector(
    false_alarm_rate: float,
    outputs: Any,
    inputs: Any = None,
    *,
    dt: float | None = None,
    order: int | None = None,
    kind: str = "chi2",
    confidence: float | None = None,
    time: Any = None,
    time_unit: str | float | None = None,
    progress: bool | None = None,
    **settings: Any,
) -> Detector:
    """Make a detector from healthy recordings, with no model of the plant.

    A linear model is fitted that predicts each row of outputs from the rows before
    it. The threshold comes from the residuals of each tenth of the recordings under
    a model of the other nine, so it holds on rows that the model has not seen.

    Parameters
    ----------
    false_alarm_rate : float
    outputs : array_like, DataFrame or control.TimeResponseData
        As in `Detector.run`, or a list of several recordings. Every column is an
        output, except the inputs and those that hold the time, count the rows or
        tell the recordings apart.
    inputs : array_like, DataFrame or list of str, optional
        The inputs, or the names of their columns in `outputs`. They act from the
        next sample on. A response's own inputs are taken by default.
    dt : float, optional
        The sample time. By default it is the usual step of any time stamps, in
        seconds if their unit is known.
    order : int, optional
        How many past rows a prediction uses. By default, the fewest that predict
        held-out rows about as well as any number up to 32.
    kind : str, optional
        As in `tune_detector`.
    confidence : float, optional
        Raise the threshold until it keeps under the rate with this probability.
    time, time_unit : optional
        As in `Detector.run`. Stamps of several recordings come as a list.
    progress : bool, optional
        Show a progress bar, as in `tune_detector`.
    **settings
        The kind's settings, as in `tune_detector`.

    Returns
    -------
    Detector
        A calibrated one, whose operating point is the recordings' mean. Its
        ``observer.plant`` is the model, with `order` states for each output.

    Warns
    -----
    AccuracyWarning, DataWarning
        As `calibrate_detector` does.

    See Also
    --------
    calibrate_detector : The same for a plant whose model is known.

    Examples
    --------
    >>> plant, u = ct.ss(0.9, 1, 1, 0, dt=1), np.sin(np.arange(10_000) / 9)
    >>> log = gc.simulate(plant, 10_000, u, process_noise=0.01, rng=0)
    >>> detector = gc.fit_detector(0.01, log)
    >>> detector.observer.plant.A.round(2)
    array([[0.9]])
    """
    choice = Choice.of(kind, **settings)
    rate = checks.probability(false_alarm_rate, "false_alarm_rate")
    if confidence is not None:
        confidence = checks.probability(confidence, "confidence")
    blank, recordings = read_unknown(outputs, inputs, dt, Timing(time, time_unit))
    regression = Regression(blank, recordings)
    order = regression.best_order() if order is None else checks.integer(order, "order")
    regression.require_rows(order)

    arx, folds, rows = regression.fit(order)
    model, offsets = model_of(_observer(blank, arx)), regression.mean
    healthy = healthy_residuals(
        model, _held_out(blank, recordings, arx, folds), offsets, transient=order
    )
    # Through the other folds' models, a fold's noise gets into the covariance that
    # scores it. Where that would matter, those models are fitted again without it.
    if arx.lags.size > _SLIGHT_LEAK * rows**2:
        healthy = healthy._replace(
            refit=lambda block: _held_out(
                blank, recordings, arx, regression.fit(order, block).folds
            )
        )
    statistic, threshold, reached, calibration = calibrate(
        model, choice, healthy, rate, confidence
    )
    # A log need not start at rest, and its first `order` rows give the state exactly.
    calibration = calibration._replace(initial_state="estimate")
    observer = _observer(blank, arx, statistic.whitener.moments)
    parts = Parts(
        FromLogs(model_of(observer), calibration), statistic, threshold, offsets
    )
    return assemble(observer, parts, false_alarm_rate=reached)


def _held_out(
    blank: Plant,
    recordings: list[Recording],
    whole: Arx,
    folds: list[tuple[list[slice], Arx]],
) -> list[Recording]:
    """The recordings, with each fold's rows given to the model of the others."""
    models = [
        (block, model_of(_observer(blank, arx)), arx.constant - whole.constant)
        for block, arx in folds
    ]
    return [
        recording._replace(
            held_out=[HeldOut(block[i], model, shift) for block, model, shift in models]
        )
        for i, recording in enumerate(recordings)
    ]


def _observer(blank: Plant, arx: Arx, innovation: Moments | None = None) -> Observer:
    """The model's predictor, with Gaussian innovations of any given moments."""
    (plant, gain), joint = arx.innovations_form(blank), None
    if innovation is not None:
        entry = np.vstack([gain, np.eye(len(plant.outputs))])
        joint = GMMNoise([1], [innovation.mean], [innovation.cov]).transform(entry)
    return Observer(plant, Noises.of(plant, None, None, joint), gain)
