"""Fault detector thresholds for python-control plants with non-Gaussian noise.

Importing the package adds ``design_observer`` and ``tune_detector`` to
`control.StateSpace`.
"""

from ._core.base import AccuracyWarning, DataWarning
from ._core.estimate import Estimate
from ._design.attack import AttackImpact, attack_impact
from ._design.bias import smallest_bias
from ._design.codesign import Codesign, codesign, tradeoff_plot
from ._design.delay import mean_run_length
from ._design.detection import detection_rate
from ._design.isolability import isolability
from ._design.roc import RocCurve, roc_curve, roc_plot
from ._design.sweep import Sweep, sweep
from ._detector.calibration import calibrate_detector
from ._detector.detector import Detector
from ._detector.gate import calibrate_gate
from ._detector.monitor import Monitor
from ._detector.response import DetectorResponse
from ._detector.tuning import chebyshev_threshold, tune_detector
from ._diagnosis.diagnosis import Diagnosis, Finding
from ._diagnosis.isolability import Isolability
from ._export.c.export import export_c
from ._export.json.files import load, save
from ._identification.arx.detector import fit_detector
from ._identification.noise.identify import IdentifiedNoise, identify_noise
from ._models.faults.faults import ActuatorBias, AdditiveFault, NoiseChange, SensorBias
from ._models.faults.shapes import ActuatorGain, Drift, SensorGain, Stuck
from ._models.faults.simulate import simulate
from ._models.noise.filtered import FilteredNoise
from ._models.noise.gmm import GMMNoise
from ._models.observer.design import design_observer, register_observer_method
from ._models.observer.observer import Observer
from ._models.residual.bank import DetectorBank, detector_bank, mode_probabilities
from ._models.residual.distribution import (
    ResidualDistribution,
    false_alarm_rate,
    residual_distribution,
)
from ._models.residual.moments import settling_horizon
from ._models.residual.plots import density_plot, ellipse_plot, statistic_plot
from ._plugin import register, unregister
from ._thresholds.logs.validation import Validation

__all__ = [
    "AccuracyWarning",
    "ActuatorBias",
    "ActuatorGain",
    "AdditiveFault",
    "AttackImpact",
    "Codesign",
    "DataWarning",
    "Detector",
    "DetectorBank",
    "DetectorResponse",
    "Diagnosis",
    "Drift",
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
    "SensorGain",
    "Stuck",
    "Sweep",
    "Validation",
    "attack_impact",
    "calibrate_detector",
    "calibrate_gate",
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
__version__ = "0.3.0"

register()
