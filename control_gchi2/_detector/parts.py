"""What a detector is made of, for the stages that work with one."""

from __future__ import annotations

from functools import partial
from typing import NamedTuple

import numpy as np

from .._base import Array
from .._faults.faults import Fault, effect_of
from .._faults.scenario import Scenario
from .._logs.spread import Expected
from .._observer.model import ResidualModel
from .._recordings.calibration import Calibration, recorded_law
from .._residual.equivalence import Equivalence
from .._residual.laws import modelled_law
from .._statistics.statistic import Statistic
from .._tuning.experiment import Experiment


class Parts(NamedTuple):
    """A detector's residual model, statistic and threshold."""

    model: ResidualModel
    statistic: Statistic
    threshold: float
    offsets: Array  # the operating point: outputs, then inputs
    calibration: Calibration | None = None  # None if it rests on the noise model

    def expected(self) -> Expected:
        """What an observer needs to know to cross holes."""
        long_run = self.calibration and self.calibration.long_run
        statistic = self.statistic
        return Expected(
            self.model, statistic.whitener.moments, long_run, statistic.averaging
        )

    def equivalence(self) -> Equivalence:
        """How rare the rows in and after holes are. It keeps its tables, so keep it."""
        if self.calibration is None:
            return Equivalence(
                partial(modelled_law, self.model, self.statistic.averaging)
            )
        return Equivalence(
            partial(recorded_law, self.statistic, self.calibration.density)
        )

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
        scenario, periods = (
            Scenario.of(self.model, effect),
            np.array(self.model.plant.periods),
        )
        if periods.any():
            shifts = [*scenario.shifts(len(effect.signal) + 1), scenario.steady_shift()]
            if (np.abs(shifts) > np.where(periods > 0, periods / 2, np.inf)).any():
                raise ValueError(
                    "the fault moves a wrapping output by more than half its period, "
                    "which looks like a smaller fault the other way; pass that one"
                )
        return self.healthy()._replace(scenario=scenario)
