"""Choosing the observer's gain and the detector's threshold together."""

from __future__ import annotations

from collections.abc import Iterable, Sequence
from typing import Any

import control as ct
from numpy.typing import ArrayLike

from .._core import checks
from .._core.base import Immutable, collected_warnings, summary, warn
from .._core.estimate import Estimate
from .._core.progress import takes_progress
from .._data.read import read_operating_point
from .._detector.detector import Detector, assemble, parts_of
from .._detector.parts import Parts
from .._models.faults.faults import Fault, effect_of
from .._models.faults.scenario import Scenario
from .._models.observer.design import design_observer
from .._models.observer.noises import NoiseLike
from .._models.observer.observer import model_of, observer_of
from .._statistics.kinds import Choice
from .._thresholds.from_model import FromModel
from .._thresholds.model.fitted import RATE, with_fit_error
from .design_search import Judge, best_design, best_setting
from .detection import ABSORBED, checked_step
from .gain_search import GainSpace
from .plots import plot_tradeoff


class Codesign(Immutable):
    """The gain and threshold that `codesign` chose.

    Attributes
    ----------
    detector : Detector
        Its ``observer.gain`` is the chosen gain.
    detection_rate : Estimate
        Of the fault, or of the worst of several.
    kalman_detection_rate : Estimate
        The same for the Kalman gain, with its own best smoothing if that was chosen.
    error_ratio : float
        The trace of the error covariance over the Kalman gain's.

    Examples
    --------
    >>> plant = ct.ss(0.9, 1, 1, 0, dt=1)
    >>> noises = {"sensor_noise": 1, "process_noise": 0.05}
    >>> best = gc.codesign(plant, gc.SensorBias(6), 0.01, **noises)
    >>> best.detector.observer.gain.round(3), round(best.error_ratio, 2)
    (array([[0.062]]), 1.1)
    """

    detector: Detector
    detection_rate: Estimate
    kalman_detection_rate: Estimate
    error_ratio: float

    def __init__(self, **attributes: object) -> None:
        self._set(**attributes)

    def __repr__(self) -> str:
        rows = {
            "detection rate": self.detection_rate,
            "with Kalman gain": self.kalman_detection_rate,
            "error ratio": f"{self.error_ratio:.4g}",
            "gain": self.detector.observer.gain,
            "statistic": parts_of(self.detector).statistic.describe(),
            "threshold": f"{self.detector.threshold:.6g}",
            "false-alarm rate": self.detector.false_alarm_rate,
        }
        return summary("Codesign", rows)


@takes_progress
def codesign(
    sys: ct.StateSpace,
    fault: Fault | Sequence[Fault],
    false_alarm_rate: float,
    *,
    sensor_noise: NoiseLike | None = None,
    process_noise: NoiseLike | None = None,
    joint_noise: NoiseLike | None = None,
    disturbance: ArrayLike | None = None,
    kind: str = "chi2",
    max_error_ratio: float = 1.1,
    steps: int | None = None,
    progress: bool | None = None,
    **settings: Any,
) -> Codesign:
    """Choose the gain and the threshold that detect a fault best.

    The search is local, from several starts. Its result is always stable, and never
    worse than the Kalman gain. No pole is made slower than both 0.999 and ten times
    the Kalman observer's slowest.

    Parameters
    ----------
    sys : control.StateSpace
    fault : SensorBias, ActuatorBias, AdditiveFault or NoiseChange, or a list
        For several, the lowest detection rate is maximised.
    false_alarm_rate : float
    sensor_noise, process_noise, joint_noise, disturbance : optional
        As in `design_observer`.
    kind : str, optional
        A kind with exact rates, such as "chi2" or "ewma". An EWMA's smoothing is
        chosen with the gain unless you give it. In steady state a slower average
        always detects more, so the choice is the quickest one that detects 99.99% of
        the time, and at least 0.001. Pass `steps` to ask for speed as well.
    max_error_ratio : float, optional
        The trace of the error covariance may be this many times the Kalman gain's.
    steps : int, optional
        Maximise detection at this step after the onset, not in steady state.
    progress : bool, optional
        Show a progress bar, as in `tune_detector`.
    **settings
        The kind's settings, as in `tune_detector`.

    Returns
    -------
    Codesign

    See Also
    --------
    tradeoff_plot : Its results for several `max_error_ratio`.
    sweep : Designs on a grid of your own.

    Examples
    --------
    >>> plant = ct.ss(0.9, 1, 1, 0, dt=1)
    >>> noises = {"sensor_noise": 1, "process_noise": 0.05}
    >>> best = gc.codesign(plant, gc.SensorBias(6), 0.01, **noises)
    >>> print(f"{best.kalman_detection_rate:.2f} -> {best.detection_rate:.2f}")
    0.45 -> 0.80
    """
    rate = checks.probability(false_alarm_rate, "false_alarm_rate")
    ratio = checks.scalar(max_error_ratio, "max_error_ratio")
    if ratio < 1:
        raise ValueError(
            f"max_error_ratio is {ratio:g}, but no gain beats the Kalman gain; pass 1 "
            "or more"
        )
    when, choice = checked_step(steps), Choice.of(kind, **settings)
    kalman = model_of(
        design_observer(
            sys,
            sensor_noise=sensor_noise,
            process_noise=process_noise,
            joint_noise=joint_noise,
            disturbance=disturbance,
        )
    )
    faults = fault if isinstance(fault, Sequence) else [fault]
    if not faults:
        raise ValueError("fault is an empty list; pass at least one")
    effects = [effect_of(each, kalman.plant, kalman.noises) for each in faults]
    judge = Judge(effects, rate, when)

    with collected_warnings():  # about designs that were only tried
        designs = [(kalman, best_setting(kalman, choice, judge))]
    if when is None and any(Scenario.of(kalman, each).is_absorbed for each in effects):
        warn(f"no gain can help: {ABSORBED}", UserWarning)
    elif (ratio - 1) * kalman.error.cov.trace() > 0:
        with collected_warnings():
            designs.append(best_design(GainSpace(kalman, ratio, steps), choice, judge))
    verdicts = [judge.exact(*design) for design in designs]
    baseline, best = verdicts[0], max(verdicts, key=judge.rank)

    offsets = read_operating_point(kalman.plant, None)
    parts = Parts(FromModel(best.model), best.statistic, best.threshold, offsets)
    reached = with_fit_error(
        parts.healthy.experiment(best.statistic),
        best.threshold,
        RATE,
        best.false_alarm_rate,
        wanted=rate,
    )
    errors = [model.error.cov.trace() for model in (best.model, kalman)]
    return Codesign(
        detector=assemble(observer_of(best.model), parts, false_alarm_rate=reached),
        detection_rate=best.worst,
        kalman_detection_rate=baseline.worst,
        error_ratio=float(errors[0] / errors[1]) if errors[1] else 1.0,
    )


def tradeoff_plot(
    designs: Iterable[Codesign],
    *,
    label: str = "co-design",
    ax: Any = None,
    title: str | None = None,
) -> ct.ControlPlot:
    """Plot what estimation error buys in detection.

    Parameters
    ----------
    designs : list of Codesign
        Results of `codesign` for one problem and several `max_error_ratio`.
    label : str, optional
    ax : matplotlib.axes.Axes, optional
    title : str, optional

    Returns
    -------
    control.ControlPlot

    Examples
    --------
    >>> plant = ct.ss(0.9, 1, 1, 0, dt=1)
    >>> noises = {"sensor_noise": 1, "process_noise": 0.05}
    >>> designs = [
    ...     gc.codesign(plant, gc.SensorBias(6), 0.01, max_error_ratio=r, **noises)
    ...     for r in (1, 1.1)
    ... ]
    >>> figure = gc.tradeoff_plot(designs).figure
    >>> [round(design.detection_rate.value, 2) for design in designs]
    [0.45, 0.8]
    """
    listed = list(designs) if isinstance(designs, Iterable) else [designs]
    if not listed:
        raise ValueError("designs is empty; pass results of codesign")
    points = [(d.error_ratio, d.detection_rate.value) for d in listed]
    return plot_tradeoff(
        points, listed[0].kalman_detection_rate.value, label, ax, title
    )
