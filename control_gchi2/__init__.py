"""Fault detector thresholds for python-control plants with non-Gaussian noise.

Importing the package adds ``design_observer`` and ``tune_detector`` to
`control.StateSpace`.
"""

from ._base import AccuracyWarning, DataWarning
from ._detector.calibration import calibrate_detector
from ._detector.detector import Detector
from ._detector.monitor import Monitor
from ._detector.response import DetectorResponse
from ._detector.tuning import chebyshev_threshold, tune_detector
from ._detector.validation import Validation
from ._estimate import Estimate
from ._faults import ActuatorBias, AdditiveFault, NoiseChange, SensorBias
from ._noise.gmm import GMMNoise
from ._observer.design import design_observer, register_observer_method
from ._observer.observer import Observer
from ._plots.densities import density_plot, ellipse_plot, statistic_plot
from ._plugin import register, unregister
from ._residual.bank import DetectorBank, detector_bank, mode_probabilities
from ._residual.distribution import (
    ResidualDistribution,
    false_alarm_rate,
    residual_distribution,
)
from ._residual.moments import settling_horizon
from ._simulate import simulate
from ._storage.files import load, save

__all__ = [
    "AccuracyWarning",
    "ActuatorBias",
    "AdditiveFault",
    "DataWarning",
    "Detector",
    "DetectorBank",
    "DetectorResponse",
    "Estimate",
    "GMMNoise",
    "Monitor",
    "NoiseChange",
    "Observer",
    "ResidualDistribution",
    "SensorBias",
    "Validation",
    "calibrate_detector",
    "chebyshev_threshold",
    "density_plot",
    "design_observer",
    "detector_bank",
    "ellipse_plot",
    "false_alarm_rate",
    "load",
    "mode_probabilities",
    "register",
    "register_observer_method",
    "residual_distribution",
    "save",
    "settling_horizon",
    "simulate",
    "statistic_plot",
    "tune_detector",
    "unregister",
]
__version__ = "0.1.0"

register()
