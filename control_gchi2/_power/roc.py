"""Receiver operating characteristics."""

from __future__ import annotations

from typing import TYPE_CHECKING, Any

import numpy as np
from numpy.typing import ArrayLike

from .. import _checks
from .._base import Array, Immutable, Seed, count
from .._detector.detector import Detector
from .._detector.exact import exact_series
from .._detector.simulation import Simulation
from .._estimate import Estimate, stack
from .._faults import Fault
from .._observer.observer import Observer
from .._rates.solver import Solver
from .detection import checked_step, detection_rates, experiment_for, warn_if_absorbed
from .plots import roc_plot

if TYPE_CHECKING:
    import control as ct


class RocCurve(Immutable):
    """Detection rate against false-alarm rate, as the threshold varies.

    Made by `roc_curve`.

    Attributes
    ----------
    thresholds : ndarray
    false_alarm_rates, detection_rates : Estimate
        One value for each threshold.
    """

    thresholds: Array
    false_alarm_rates: Estimate
    detection_rates: Estimate
    _name: str

    def __init__(self, **attributes: Any) -> None:
        self._set(**attributes)

    def plot(
        self, *, label: str | None = None, ax: Any = None, title: str | None = None
    ) -> ct.ControlPlot:
        """Plot the curve; `roc_plot` puts several on one figure.

        Parameters
        ----------
        label : str, optional
        ax : matplotlib.axes.Axes, optional
        title : str, optional

        Returns
        -------
        control.ControlPlot
        """
        return roc_plot({label or self._name: self}, ax=ax, title=title)

    def __repr__(self) -> str:
        rows = zip(
            self.thresholds,
            self.false_alarm_rates.value,
            self.detection_rates.value,
            strict=True,
        )
        return "\n".join(
            [
                f"RocCurve: {self._name}, {count(len(self.thresholds), 'point')}",
                "   threshold  false alarms     detection",
                *(f"{x:12.5g}  {rate:12.4g}  {power:12.4g}" for x, rate, power in rows),
            ]
        )


def roc_curve(
    detector: Detector | Observer,
    fault: Fault,
    false_alarm_rates: ArrayLike | None = None,
    *,
    steps: int | None = None,
    rng: Seed = 0,
    n_jobs: int | None = None,
) -> RocCurve:
    """Compute the trade between false alarms and the detection of a fault.

    Parameters
    ----------
    detector : Detector or Observer
        Its threshold plays no part. An observer stands for a "chi2" detector.
    fault : SensorBias, ActuatorBias, AdditiveFault or NoiseChange
    false_alarm_rates : array_like, optional
        By default from 1e-6, or 1e-3 for a simulated kind, to 0.5. A simulated kind
        comes close to these rates, and reports the ones reached.
    steps : int, optional
        The step after the onset; the steady state by default.
    rng, n_jobs : optional
        As in `tune_detector`.

    Returns
    -------
    RocCurve
    """
    if isinstance(detector, Observer):
        detector = Detector(detector, 0)
    experiment = experiment_for(detector, fault)
    when = checked_step(steps)
    warn_if_absorbed(experiment, when)
    series = exact_series(experiment.observer, experiment.statistic)
    if false_alarm_rates is None:
        fine = series is not None and experiment.statistic.dof <= 3
        false_alarm_rates = np.geomspace(
            1e-3 if series is None else 1e-6, 0.5, 49 if fine else 13
        )
    rates = _checks.probabilities(false_alarm_rates, "false_alarm_rates")

    if series is None:
        simulation = Simulation(experiment._replace(effect=None), None, rng, n_jobs)
        thresholds = simulation.rough_thresholds(rates)
        reached = simulation.rates(thresholds)
    else:
        solver = Solver(series)
        levels, estimates = zip(*map(solver.threshold, rates), strict=True)
        thresholds, reached = np.array(levels), stack(estimates, rates.shape)
    return RocCurve(
        thresholds=thresholds,
        false_alarm_rates=reached,
        detection_rates=detection_rates(
            experiment, thresholds, when, None, rng, n_jobs
        ),
        _name=experiment.statistic.describe(),
    )
