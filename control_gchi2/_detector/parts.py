"""What a detector is made of, for the packages that work with one."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import cached_property, partial
from typing import Any

import numpy as np

from .._core.base import Array
from .._core.estimate import Estimate
from .._data.read import Log, read_log, read_logs, read_operating_point
from .._data.stamps import Timing
from .._filtering.filter import Filter
from .._filtering.gate import Gate
from .._filtering.quantile_map import QuantileMap
from .._filtering.whitener import Whitened, Whitener
from .._models.faults.faults import Fault, effect_of
from .._models.faults.scenario import Scenario
from .._models.observer.family import Family, family_of
from .._models.observer.model import ResidualModel
from .._models.residual.moments import residual_moments
from .._statistics.allowance import least_samples
from .._statistics.baseline import ModelBaseline
from .._statistics.kinds import Choice
from .._statistics.statistic import Statistic, filter_for
from .._thresholds.from_model import FromModel
from .._thresholds.healthy import Healthy
from .._thresholds.logs.recordings import Recording, placed
from .._thresholds.missing.pattern_thresholds import Adjustment
from .._thresholds.model.experiment import Experiment


@dataclass(frozen=True, eq=False)
class Parts:
    """A statistic, its threshold, and what is known of the healthy residual."""

    healthy: Healthy
    statistic: Statistic
    threshold: float
    offsets: Array  # the operating point: outputs, then inputs
    rate: Estimate | None = None  # of false alarms, if it came with the threshold

    @property
    def model(self) -> ResidualModel:
        """The observer's residual."""
        return self.healthy.model

    @property
    def family(self) -> Family | None:
        """The other plants that it allows for, if any."""
        return self.healthy.family

    @property
    def gate(self) -> Gate | None:
        """None unless it takes the residuals of the user's own filter."""
        return self.healthy.gate

    def read(self, outputs: Any, inputs: Any, cov: Any, timing: Timing) -> Log:
        """One recording, as its filters take it."""
        if gate := self._gate_for(inputs, cov):
            return gate.read(self.model.plant, outputs, cov, timing)
        return read_log(self.model.plant, outputs, inputs, timing)

    def recordings(
        self, outputs: Any, inputs: Any, cov: Any, timing: Timing
    ) -> list[Recording]:
        """The same for one recording or several."""
        plant = self.model.plant
        if gate := self._gate_for(inputs, cov):
            logs = gate.read_all(plant, outputs, cov, timing)
        else:
            logs = read_logs(plant, outputs, inputs, timing)
        return placed(logs, plant.period, regular=gate is None)

    def _gate_for(self, inputs: Any, cov: Any) -> Gate | None:
        if self.gate is None and cov is not None:
            raise ValueError(
                "cov is for a gate, which takes another filter's residuals; this "
                "detector finds its own from the outputs, so leave cov out"
            )
        if self.gate is not None and inputs is not None:
            raise ValueError(
                "inputs is given, but a gate takes residuals alone; if these are their "
                "covariances, pass them as cov="
            )
        return self.gate

    @cached_property
    def filters(self) -> list[Filter]:
        """One for each plant, the nominal one first."""
        others = self.family.members if self.family else ()
        return [
            filter_for(self.statistic, self.model, self.healthy.long_run, bool(others)),
            *(Filter(model, Whitener(residual_moments(model))) for model in others),
        ]

    @cached_property
    def quantiles(self) -> QuantileMap:
        """Puts rows in and after holes on the scale of complete ones."""
        return QuantileMap(partial(self.healthy.shape, self.statistic))

    @cached_property
    def under_holes(self) -> Callable[[Array], Adjustment]:
        """See `Healthy.under_holes`."""
        usual = Adjustment(self.statistic, self.threshold)
        return self.healthy.under_holes(
            usual, self.filters[0], self.quantiles, self.rate
        )

    def initial_memory(self) -> Array:
        """The memory that `update` starts from."""
        separate = self.family is not None and not self.statistic.abilities.of_z
        return self.statistic.initial_memory(len(self.filters) if separate else 1)

    def under(self, fault: Fault) -> Experiment:
        """The healthy experiment, with a fault from step zero on."""
        self.require_one_plant(
            "what it detects",
            "run it on simulate(detector, steps, inputs, fault=fault), or ask one "
            "tuned without plants, which it nears while the input is quiet",
        )
        effect = effect_of(fault, self.model.plant, self.model.noises)
        if effect.new_noises is not None and self.healthy.recorded() is not None:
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
        return Experiment(self.statistic, scenario)

    def require_plant(self, what: str) -> None:
        """Refuse what a gate has no answer to."""
        if self.gate is not None:
            raise ValueError(
                f"the detector is a gate on another filter's residuals, and {what} "
                "needs a plant; put the case to that filter and run the gate on its "
                "residuals, or use calibrate_detector with a model"
            )

    def require_one_plant(self, what: str, fix: str) -> None:
        """Refuse what a family of plants has no answer to, or a gate without any."""
        self.require_plant(what)
        if self.family is not None:
            raise ValueError(
                f"the detector allows for several plants, so {what} depends on the "
                f"input; {fix}"
            )


def update(
    statistic: Statistic, members: Sequence[Whitened], memory: Array, threshold: float
) -> tuple[Array, Array]:
    """`Statistic.update` on one run, given the whitened residuals of each plant.

    With one plant that is all. With several, the nominal one first, the (1, T) values
    are a lower bound on those that the true plant's own residual would give.
    """
    if len(members) == 1:
        values, memory = statistic.update(members[0], memory, threshold)
        if (outside := np.isinf(members[0].z)).any() and not statistic.abilities.of_z:
            values = np.where(outside, np.inf, values)  # w does not show these
        return values, memory
    if least := statistic.abilities.least:
        return least(members, memory, threshold)
    return statistic.update(
        least_samples(members, statistic.whitener), memory, threshold
    )


def modelled_parts(
    model: ResidualModel,
    choice: Choice,
    threshold: float,
    operating_point: Any,
    plants: Any,
) -> Parts:
    """The parts of a detector that rests on a noise model, from its arguments."""
    offsets = read_operating_point(model.plant, operating_point)
    family, statistic = family_of(model, plants), choice.build(ModelBaseline(model))
    if family and len(statistic.whitener.null):
        raise ValueError(
            "plants cannot be used where the residual has a direction without "
            "noise, since the least error would alarm there; give every output "
            "some sensor_noise"
        )
    if family and not (statistic.abilities.of_z or statistic.abilities.least):
        raise ValueError(
            f"kind={statistic.kind!r} cannot take plants, since a shorter residual "
            "need not lower its statistic; use kind='chi2'"
        )
    return Parts(FromModel(model, family), statistic, threshold, offsets)
