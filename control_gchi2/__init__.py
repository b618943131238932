"""Fault detector thresholds for python-control plants with non-Gaussian noise.

Importing the package adds ``design_observer`` and ``tune_detector`` to
`control.StateSpace`.
"""

from ._base import AccuracyWarning, DataWarning
from ._blackbox.detector import fit_detector
from ._detector.calibration import calibrate_detector
from ._detector.detector import Detector
from ._detector.monitor import Monitor
from ._detector.response import DetectorResponse
from ._detector.tuning import chebyshev_threshold, tune_detector
from ._diagnosis.diagnosis import Diagnosis, Finding
from ._diagnosis.isolability import Isolability
from ._estimate import Estimate
from ._export.export import export_c
from ._faults.faults import ActuatorBias, AdditiveFault, NoiseChange, SensorBias
from ._faults.simulate import simulate
from ._identify.identify import IdentifiedNoise, identify_noise
from ._noise.filtered import FilteredNoise
from ._noise.gmm import GMMNoise
from ._observer.design import design_observer, register_observer_method
from ._observer.observer import Observer
from ._plugin import register, unregister
from ._power.attack import AttackImpact, attack_impact
from ._power.bias import smallest_bias
from ._power.codesign import Codesign, codesign, tradeoff_plot
from ._power.delay import mean_run_length
from ._power.detection import detection_rate
from ._power.isolability import isolability
from ._power.roc import RocCurve, roc_curve, roc_plot
from ._power.sweep import Sweep, sweep
from ._recordings.validation import Validation
from ._residual.bank import DetectorBank, detector_bank, mode_probabilities
from ._residual.distribution import (
    ResidualDistribution,
    false_alarm_rate,
    residual_distribution,
)
from ._residual.moments import settling_horizon
from ._residual.plots import density_plot, ellipse_plot, statistic_plot
from ._storage.files import load, save

__all__ = [
    "AccuracyWarning",
    "ActuatorBias",
    "AdditiveFault",
    "AttackImpact",
    "Codesign",
    "DataWarning",
    "Detector",
    "DetectorBank",
    "DetectorResponse",
    "Diagnosis",
    "Estimate",
    "FilteredNoise",
    "Finding",
    "GMMNoise",
    "IdentifiedNoise",
    "Isolability",
    "Monitor",
    "NoiseChange",
    "Observer",
    "ResidualDistribution",
    "RocCurve",
    "SensorBias",
    "Sweep",
    "Validation",
    "attack_impact",
    "calibrate_detector",
    "chebyshev_threshold",
    "codesign",
    "density_plot",
    "design_observer",
    "detection_rate",
    "detector_bank",
    "ellipse_plot",
    "export_c",
    "false_alarm_rate",
    "fit_detector",
    "identify_noise",
    "isolability",
    "load",
    "mean_run_length",
    "mode_probabilities",
    "register",
    "register_observer_method",
    "residual_distribution",
    "roc_curve",
    "roc_plot",
    "save",
    "settling_horizon",
    "simulate",
    "smallest_bias",
    "statistic_plot",
    "sweep",
    "tradeoff_plot",
    "tune_detector",
    "unregister",
]
__version__ = "0.2.0"

register()
