"""The detector: an observer, a statistic and a threshold."""

from __future__ import annotations

from functools import cached_property
from typing import Any, NamedTuple, Self

import control as ct
import numpy as np
from scipy.special import chdtri

from .. import _checks
from .._base import Array, Immutable, collected_warnings, count, summary
from .._estimate import Estimate
from .._logs.read import read_operating_point
from .._observer.observer import Observer, check_observer
from .._rates.solver import Solver
from .._residual.distribution import ResidualDistribution, checked_thresholds
from .._residual.moments import require_noise, residual_moments
from .exact import autocovariances, exact_series, is_gaussian
from .healthy import LAGS, healthy_residuals
from .lanes import Experiment
from .monitor import Monitor
from .response import DetectorResponse
from .simulation import Simulation
from .statistic import Statistic, check_kind
from .system import detector_system
from .validation import Validation, validate

DENSITY_MODES = 24


class Calibration(NamedTuple):
    """What a detector keeps of the recordings that it was tuned on."""

    samples: int
    autocorrelation: Array  # (LAGS, p)
    empirical_threshold: float
    table_threshold: float | None
    table_rate: float | None


class Detector(Immutable):
    """An observer whose residual raises an alarm when a statistic passes a threshold.

    `tune_detector` and `calibrate_detector` find the threshold. Call this class to
    set it yourself.

    Parameters
    ----------
    observer : Observer
    threshold : float
    kind, window, drift, operating_point : optional
        As in `tune_detector`.

    Attributes
    ----------
    observer : Observer
    threshold : float

    Examples
    --------
    >>> observer = gc.design_observer(ct.ss(0.9, 1, 1, 0, 1), sensor_noise=0.01)
    >>> gc.Detector(observer, 9).run([0.1, -0.2, 0.5], 0).alarms
    array([False, False,  True])
    """

    observer: Observer
    threshold: float
    _statistic: Statistic
    _offsets: Array
    _calibration: Calibration | None

    def __init__(
        self,
        observer: Observer,
        threshold: float,
        *,
        kind: str = "chi2",
        window: int | None = None,
        drift: float | None = None,
        operating_point: Any = None,
    ) -> None:
        statistic = model_statistic(observer, kind, window, drift)
        threshold = _checks.scalar(threshold, "threshold")
        if kind != "likelihood":
            checked_thresholds(threshold)
        offsets = read_operating_point(observer._plant, operating_point)
        self._set(observer=observer, threshold=threshold, _statistic=statistic)
        self._set(_offsets=offsets, _calibration=None)

    @classmethod
    def _assemble(
        cls,
        observer: Observer,
        threshold: float,
        statistic: Statistic,
        offsets: Array,
        calibration: Calibration | None = None,
        **known: Estimate,
    ) -> Self:
        detector = cls.__new__(cls)
        detector._set(observer=observer, threshold=threshold, _statistic=statistic)
        detector._set(_offsets=offsets, _calibration=calibration, **known)
        return detector

    @property
    def kind(self) -> str:
        """One of "chi2", "windowed", "cusum" and "likelihood"."""
        return self._statistic.kind

    @property
    def window(self) -> int | None:
        """How many samples a windowed detector sums."""
        return self._statistic.window

    @property
    def drift(self) -> float | None:
        """What a CUSUM detector takes off at each step."""
        return self._statistic.drift

    @property
    def mean(self) -> Array:
        """The healthy residual's mean."""
        return self._statistic.moments.mean

    @property
    def cov(self) -> Array:
        """The healthy residual's covariance."""
        return self._statistic.moments.cov

    @property
    def operating_point(self) -> dict[str, Array]:
        """The ``outputs`` and ``inputs`` that are taken off every recording."""
        p = len(self.mean)
        return {"outputs": self._offsets[:p], "inputs": self._offsets[p:]}

    @cached_property
    def false_alarm_rate(self) -> Estimate:
        """The long-run share of healthy samples that alarm."""
        return self._rates(np.array(self.threshold))

    @cached_property
    def run_length(self) -> Estimate:
        """The mean number of healthy samples up to the first alarm.

        It is simulated on first use, and exceeds ``1 / false_alarm_rate`` where
        alarms come in clusters.
        """
        return Simulation(self._experiment()).run_length(self.threshold)

    def _experiment(self) -> Experiment:
        if self._calibration is not None:
            raise ValueError(
                "the detector was calibrated on recordings, so it has no noise model "
                "to compute this from; get one with identify_noise and use "
                "tune_detector"
            )
        return Experiment(self.observer, self._statistic)

    def _rates(self, thresholds: Array) -> Estimate:
        experiment = self._experiment()
        series = exact_series(self.observer, self._statistic)
        engine = Simulation(experiment) if series is None else Solver(series)
        return engine.rates(thresholds)

    def run(
        self, outputs: Any, inputs: Any = None, *, initial_state: Any = None
    ) -> DetectorResponse:
        """Run the detector over a recording.

        NaN, infinite and masked values count as missing. The observer coasts over
        them, and the statistic uses the outputs that are there.

        Parameters
        ----------
        outputs : array_like, DataFrame or control.TimeResponseData
            An array is signals x time. Columns and response signals are matched to
            the plant's by name, or else taken in order.
        inputs : array_like, DataFrame or float, optional
            Not needed if `outputs` holds them by name, or the plant has none.
        initial_state : array_like or "steady", optional
            The observer's first estimate. "steady" takes the plant to be at rest
            at the first sample. The default is zero, and "steady" for a calibrated
            detector. A wrong start alarms until the observer has settled.

        Returns
        -------
        DetectorResponse

        Warns
        -----
        DataWarning
            If the time stamps have gaps, or disagree with the plant's ``dt``.
        """
        return self.monitor(initial_state=initial_state).step(outputs, inputs)

    def monitor(self, *, initial_state: Any = None) -> Monitor:
        """Start the detector for samples that arrive one, or a chunk, at a time.

        Parameters
        ----------
        initial_state : array_like or "steady", optional
            As in `run`, whose results the monitor matches.

        Returns
        -------
        Monitor
        """
        modelled = self._calibration is None
        if initial_state is None:
            initial_state = 0 if modelled else "steady"
        return Monitor(
            self.observer,
            self._statistic,
            self.threshold,
            self._offsets,
            initial_state,
            modelled,
        )

    def validate(
        self, outputs: Any, inputs: Any = None, *, transient: int | None = None
    ) -> Validation:
        """Check whether healthy recordings bear the design out.

        Parameters
        ----------
        outputs, inputs : array_like, DataFrame or control.TimeResponseData
            As in `run`, or lists of several recordings.
        transient : int, optional
            Samples to drop at the start of each; found from the data by default.

        Returns
        -------
        Validation
        """
        moments = self._statistic.moments
        healthy = healthy_residuals(
            self.observer, outputs, inputs, self._offsets, transient, moments
        )
        if self._calibration is None:
            covs = np.einsum("jaa->ja", autocovariances(self.observer, LAGS + 1))
            correlation = covs[1:] / np.where(covs[0] > 0, covs[0], 1)
        else:
            correlation = self._calibration.autocorrelation
        labels = self.observer._plant.outputs
        return validate(
            healthy,
            self._statistic,
            self.threshold,
            self.false_alarm_rate,
            correlation,
            labels,
        )

    def system(self, *, name: str | None = None) -> ct.NonlinearIOSystem:
        """Give the detector as a system that `control.interconnect` can wire.

        Parameters
        ----------
        name : str, optional
            Name of the system.

        Returns
        -------
        control.NonlinearIOSystem
            With the inputs and outputs of `Observer.system`, and two more outputs:
            ``statistic``, and ``alarm``, which is 0 or 1.
        """
        return detector_system(
            self.observer, self._statistic, self.threshold, self._offsets, name
        )

    @cached_property
    def _table(self) -> str:
        """The table's threshold for the same rate, and the rate that it would give."""
        if (calibration := self._calibration) is not None:
            threshold, rate = calibration.table_threshold, calibration.table_rate
        elif (
            threshold := table_threshold(self._statistic, self.false_alarm_rate.value)
        ) is not None:
            rate = self._rates(np.array(threshold)).value
        if threshold is None:
            return ""
        return f"{threshold:.6g}, which would give a rate of {rate:.3g}"

    def __repr__(self) -> str:
        rows: dict[str, object] = {"threshold": f"{self.threshold:.6g}"}
        names = {"false-alarm rate": "false_alarm_rate", "table threshold": "_table"}
        if "run_length" in vars(self) or (
            self.kind != "chi2" and not self._calibration
        ):
            names["mean run length"] = "run_length"
        for label, name in names.items():
            with collected_warnings():  # the error bars say it
                try:
                    rows[label] = getattr(self, name)
                except ValueError:
                    rows[label] = "not known"
        if self._calibration is not None:
            rows["empirical quantile"] = f"{self._calibration.empirical_threshold:.6g}"
            rows["calibrated on"] = count(self._calibration.samples, "sample")
        if self._offsets.any():
            rows |= {
                f"operating {key}": value for key, value in self.operating_point.items()
            }
        rows["plant"] = self.observer._describe()
        shown = {label: value for label, value in rows.items() if str(value)}
        return summary(f"Detector: {self._statistic.describe()}", shown)


def check_detector(value: object) -> None:
    """Check an argument called `detector`."""
    _checks.instance(value, Detector, "detector", "tune_detector(observer, rate)")


def table_threshold(statistic: Statistic, rate: float) -> float | None:
    """The chi-squared table's threshold, for the kinds that have one."""
    if statistic.kind not in ("chi2", "windowed") or not 0 < rate < 1:
        return None
    return float(chdtri(statistic.dof * (statistic.window or 1), rate))


def model_statistic(
    observer: Observer, kind: str, window: int | None, drift: float | None
) -> Statistic:
    """The statistic for the residual that the observer's noises give."""
    check_observer(observer)
    check_kind(kind, window, drift)
    moments, density = residual_moments(observer), None
    if kind == "likelihood" and not is_gaussian(observer):
        density = ResidualDistribution(observer).to_mixture(DENSITY_MODES)._flat
        # A trace of width gives point masses a density.
        density = density._replace(covariances=density.covariances + 1e-8 * moments.cov)
    statistic = Statistic(kind, moments, window, drift, density)
    require_noise(observer, statistic.white)
    return statistic
