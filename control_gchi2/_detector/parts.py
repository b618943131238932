"""What a detector is made of, for the stages that work with one."""

from __future__ import annotations

from typing import NamedTuple

from .._base import Array
from .._faults.faults import Fault, effect_of
from .._faults.scenario import Scenario
from .._observer.model import ResidualModel
from .._recordings.calibration import Calibration
from .._statistics.statistic import Statistic
from .._tuning.experiment import Experiment


class Parts(NamedTuple):
    """A detector's residual model, statistic and threshold."""

    model: ResidualModel
    statistic: Statistic
    threshold: float
    offsets: Array  # the operating point: outputs, then inputs
    calibration: Calibration | None = None  # None if it rests on the noise model

    def healthy(self) -> Experiment:
        """The statistic on the residual that the noise model gives."""
        if self.calibration is not None:
            raise ValueError(
                "the detector was calibrated on recordings, so it has no noise model "
                "to compute this from; get one with identify_noise and use "
                "tune_detector"
            )
        return Experiment(self.statistic, Scenario.steady(self.model))

    def under(self, fault: Fault) -> Experiment:
        """The same, with a fault from step zero on."""
        effect = effect_of(fault, self.model.plant, self.model.noises)
        return self.healthy()._replace(scenario=Scenario.of(self.model, effect))
