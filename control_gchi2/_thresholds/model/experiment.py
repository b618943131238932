"""What is asked about, and how much work the answer may take."""

from __future__ import annotations

from typing import NamedTuple

from ..._core.base import Seed
from ..._models.faults.scenario import Scenario
from ..._statistics.statistic import Statistic


class Experiment(NamedTuple):
    """A statistic, and the residual that it runs on, with any fault from step zero."""

    statistic: Statistic
    scenario: Scenario

    def healthy(self) -> Experiment:
        """Without the fault."""
        return Experiment(self.statistic, Scenario.steady(self.scenario.before))

    def settled(self) -> Experiment:
        """Long after the onset."""
        return Experiment(self.statistic, self.scenario.settled())


class Effort(NamedTuple):
    """``rtol``, ``rng`` and ``n_jobs``, and an absolute error that will do."""

    rtol: float | None = None
    rng: Seed = 0
    n_jobs: int | None = None
    atol: float = 0.0
