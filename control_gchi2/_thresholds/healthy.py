"""What is known of the healthy residual, whether from a noise model or from logs."""

from __future__ import annotations

from abc import ABC, abstractmethod
from collections.abc import Callable
from typing import NamedTuple, Self

from .._core.base import Array
from .._core.estimate import Estimate
from .._filtering.filter import Filter
from .._filtering.gate import Gate
from .._filtering.quantile_map import QuantileMap, ResidualShape
from .._filtering.whitener import Whitener
from .._models.faults.scenario import Scenario
from .._models.observer.family import Family
from .._models.observer.model import ResidualModel
from .._statistics.statistic import Statistic
from .missing.pattern_thresholds import Adjustment
from .model.experiment import Effort, Experiment
from .model.fitted import Measure


class Grounds(NamedTuple):
    """What a printed detector says of where its threshold comes from."""

    rate: Estimate | None  # None if it would take a simulation
    table: tuple[float, float] | None  # the chi-squared table's threshold, and its rate
    rows: dict[str, object]


class Healthy(ABC):
    """Answers every question that depends on where a threshold came from.

    `FromModel` computes its answers, and `FromLogs` counts them.
    """

    model: ResidualModel
    family: Family | None = None  # None if the plant is taken to be exact
    gate: Gate | None = None  # None if the residual is that of `model`'s observer
    fitted: bool = False  # whether `fit_detector` fitted the plant
    longest_runs: Array | None = None  # see `Calibration`
    start: str | None  # the ``initial_state`` of a run that is given none
    long_run: Array | None  # see `Filter`
    # False if it was calibrated on logs that lack some output in over 25% of the rows.
    expects_complete: bool
    rarest: float | None  # the least rate that its logs can show; None for a model

    def experiment(self, statistic: Statistic) -> Experiment:
        """The statistic on the residual, with no fault."""
        return Experiment(statistic, Scenario.steady(self.model))

    @abstractmethod
    def tuned(
        self,
        statistic: Statistic,
        measure: Measure,
        target: float,
        confidence: float | None,
        effort: Effort,
    ) -> tuple[float, dict[str, Estimate], Self]:
        """Find the threshold for a `target` rate or run length.

        Gives the threshold; the estimates reached, keyed by "false_alarm_rate" or
        "run_length"; and the `Healthy` to keep. That is itself for a model, and one
        with the new calibration for logs.
        """

    @abstractmethod
    def thresholds_near(
        self, statistic: Statistic, rates: Array, effort: Effort
    ) -> tuple[Array, Estimate]:
        """Thresholds for about these false-alarm rates, and the rates reached."""

    @abstractmethod
    def measured(
        self, statistic: Statistic, threshold: float, measure: Measure, effort: Effort
    ) -> Estimate:
        """The false-alarm rate or the healthy run length, with all that is in doubt."""

    @abstractmethod
    def alarm_rates(
        self,
        experiment: Experiment,
        thresholds: Array,
        steps: Array | None,
        effort: Effort,
    ) -> Estimate:
        """Alarm probabilities at steps after the onset, or in the long run for None."""

    @abstractmethod
    def run_length(
        self, experiment: Experiment, threshold: float, effort: Effort
    ) -> Estimate:
        """The mean number of samples from step zero to the first alarm, with that."""

    @abstractmethod
    def is_exact(self, experiment: Experiment) -> bool:
        """Whether `alarm_rates` neither samples nor counts."""

    @abstractmethod
    def shape(self, statistic: Statistic) -> ResidualShape:
        """The distribution of the residual, or of the statistic's average of it."""

    @abstractmethod
    def under_holes(
        self,
        usual: Adjustment,
        filter: Filter,
        quantiles: QuantileMap,
        rate: Estimate | None,
    ) -> Callable[[Array], Adjustment]:
        """A function from a pattern of holes to the `Adjustment` that keeps the rate.

        The pattern is (steps, p), True where an output is there, and taken to repeat.
        """

    @abstractmethod
    def to_validate(
        self, statistic: Statistic, threshold: float, stated: Estimate
    ) -> tuple[Estimate, Array]:
        """The rate and (`LAGS`, p) autocorrelations that a log should show."""

    @abstractmethod
    def whitened_record(self, whitener: Whitener) -> Array:
        """A typical healthy run of w, as (T, dof)."""

    @abstractmethod
    def recorded(self) -> Array | None:
        """The (T, p) centred residuals that it has in place of a noise model."""

    @abstractmethod
    def grounds(
        self, statistic: Statistic, threshold: float, rate: Estimate | None
    ) -> Grounds:
        """All that can be said without a simulation, given any rate that is known."""

    @abstractmethod
    def certainty(self, known: dict[str, Estimate], rate: Estimate | None) -> str:
        """What the error bars cover, and what they take for granted."""
