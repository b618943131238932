"""What a detector is made of, for the stages that work with one."""

from __future__ import annotations

from collections.abc import Sequence
from functools import partial
from typing import Any, NamedTuple

import numpy as np

from .._core.base import Array
from .._data.read import read_operating_point
from .._filtering.quantile_map import Equivalence
from .._filtering.spread import Expected
from .._models.faults.faults import Fault, effect_of
from .._models.faults.scenario import Scenario
from .._models.observer.family import Family, family_of
from .._models.observer.model import ResidualModel
from .._models.residual.whitener import Whitened
from .._statistics.baseline import ModelBaseline
from .._statistics.kinds import Choice
from .._statistics.statistic import Statistic, Step
from .._thresholds.logs.calibration import Calibration, recorded_law
from .._thresholds.missing.shapes import modelled_law
from .._thresholds.model.experiment import Experiment


class Parts(NamedTuple):
    """A detector's residual model, statistic and threshold."""

    model: ResidualModel
    statistic: Statistic
    threshold: float
    offsets: Array  # the operating point: outputs, then inputs
    calibration: Calibration | None = None  # None if it rests on the noise model
    family: Family | None = None  # None if the plant is taken to be exact

    @property
    def default_start(self) -> int | str:
        """The ``initial_state`` of a run that is given none."""
        if self.calibration is None:
            return 0
        start = self.calibration.initial_state
        return "estimate" if start == "steady" and self.model.lost else start

    def initial_memory(self) -> Array:
        """The statistic's memory before the first sample, as `update` takes it."""
        if self.family is None:
            return self.statistic.initial_memory(1)
        return self.statistic.family_memory(1 + len(self.family.members))

    def update(self, members: Sequence[Whitened], memory: Array) -> tuple[Array, Array]:
        """The statistic over one run, from the residual of each plant's observer."""
        if self.family is None:
            return self.statistic.update(members[0], memory, self.threshold)
        return self.statistic.least(members, memory, self.threshold)

    def stepper(self, memory: Array) -> Step:
        """As `Statistic.stepper`, where w holds that of each plant in turn."""
        if self.family is None:
            return self.statistic.stepper(memory, self.threshold)
        shape = 1 + len(self.family.members), 1, 1, self.statistic.whitener.dof

        def step(w: Array) -> float:
            nonlocal memory
            members = [Whitened.of(own) for own in w.reshape(shape)]
            values, memory = self.update(members, memory)
            return float(values.item())

        return step

    def require_one_plant(self, what: str, fix: str) -> None:
        """Refuse what a family of plants has no answer to."""
        if self.family is not None:
            raise ValueError(
                f"the detector allows for several plants, so {what} depends on the "
                f"input; {fix}"
            )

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
        """The statistic on the residual, with no fault."""
        return Experiment(self.statistic, Scenario.steady(self.model))

    def of_each_plant(self) -> list[Experiment]:
        """The same for each plant whose residual bounds the statistic."""
        nominal = self.healthy()
        if self.family is None:
            return [nominal]
        mean, _, _ = self.statistic.whitener.moments
        white = self.statistic.whitener.matrix

        def mean_z(model: ResidualModel) -> float:
            own = model.transform(white).output()
            return float(np.trace(own.cov) + np.sum((own.mean - white @ mean) ** 2))

        # A plant between the listed ones counts where it is noisier than all of them.
        models = [self.model, *self.family.listed]
        noisiest = max(self.family.between, key=mean_z)
        if mean_z(noisiest) > max(map(mean_z, models)):
            models.append(noisiest)
        scenarios = (Scenario.steady(m, m.output().mean - mean) for m in models[1:])
        return [nominal, *(nominal._replace(scenario=own) for own in scenarios)]

    def under(self, fault: Fault) -> Experiment:
        """The healthy experiment, with a fault from step zero on."""
        self.require_one_plant(
            "what it detects",
            "run it on simulate(detector, steps, inputs, fault=fault), or ask one "
            "tuned without plants, which it nears while the input is quiet",
        )
        effect = effect_of(fault, self.model.plant, self.model.noises)
        if effect.new_noises is not None and self.calibration is not None:
            raise ValueError(
                "the detector was calibrated on recordings, so it has no noise model "
                "for a NoiseChange to alter; get one with identify_noise and use "
                "tune_detector"
            )
        scenario = Scenario.of(self.model, effect)
        periods = np.array(self.model.plant.periods)
        if periods.any():
            shifts = [*scenario.shifts(len(effect.signal) + 1), scenario.steady_shift()]
            if (np.abs(shifts) > np.where(periods > 0, periods / 2, np.inf)).any():
                raise ValueError(
                    "the fault moves a wrapping output by more than half its period, "
                    "which looks like a smaller fault the other way; pass that one"
                )
        return self.healthy()._replace(scenario=scenario)


def modelled_parts(
    model: ResidualModel,
    choice: Choice,
    threshold: float,
    operating_point: Any,
    plants: Any,
) -> Parts:
    """The parts of a detector that rests on a noise model, from its arguments."""
    offsets = read_operating_point(model.plant, operating_point)
    family = family_of(model, plants)
    parts = Parts(
        model, choice.build(ModelBaseline(model)), threshold, offsets, None, family
    )
    if family is not None:
        if len(parts.statistic.whitener.null):
            raise ValueError(
                "plants cannot be used where the residual has a direction without "
                "noise, since the least error would alarm there; give every output "
                "some sensor_noise"
            )
        parts.initial_memory()  # which a kind refuses if it cannot take them
    return parts
