"""The record behind a `Detector`, which the features work from."""

from __future__ import annotations

from dataclasses import dataclass
from typing import Any

from ._calibration.calibration import Calibration
from ._calibration.recordings import Recording, as_scores, recordings_of
from ._common.base import Array
from ._common.estimate import Estimate
from ._core.observer import ResidualModel
from ._core.plant import Plant
from ._core.statistic import Statistic
from ._filter.model import FilterModel, ScoreModel
from ._gate.gate import Gate
from ._logs.read import Log, read_log, read_logs
from ._logs.stamps import Timing
from ._uncertain import Family


@dataclass(frozen=True, eq=False)
class Parts:
    """An observer's residual, a statistic of it, and the threshold on that.

    A *tuned* detector has no `calibration`, and its rates are computed from the noises
    in `model`. A *calibrated* one counts them on what it kept of its recordings.
    """

    model: ResidualModel
    statistic: Statistic
    threshold: float
    offsets: Array  # (p + m,), the operating point: outputs, then inputs
    family: Family | None = None  # the other plants that it allows for
    calibration: Calibration | None = None
    gate: Gate | None = None  # if it takes the residuals of the user's own filter
    rate: Estimate | None = None  # of false alarms, if it came with the threshold

    @property
    def filter(self) -> FilterModel | None:
        """The mixture filter, if the residuals are its scores."""
        return self.model.filter if isinstance(self.model, ScoreModel) else None

    @property
    def plant(self) -> Plant:
        """The plant whose signals a log holds."""
        return (self.filter or self.model).plant

    @property
    def observer_model(self) -> ResidualModel:
        """The detector's own linear observer, or the Kalman one beside its filter."""
        return self.model if self.filter is None else self.filter.require_kalman()

    @property
    def observer_offsets(self) -> Array:
        """The operating point of `model`'s signals, which is zero for scores."""
        return self.offsets if self.filter is None else 0 * self.offsets

    @property
    def default_start(self) -> str | None:
        """The ``initial_state`` of a run that is given none; None starts at zero."""
        if self.calibration is None or self.filter is not None:
            return None
        # A disturbance leaves no plant at rest.
        return "estimate" if self.model.lost else self.calibration.initial_state

    @property
    def description(self) -> str:
        """The statistic, in words."""
        if self.gate is not None and self.gate.each_axis:
            return "chi2 on each axis, the largest r_i^2 / S_ii"
        return self.statistic.describe()

    @property
    def expects_complete(self) -> bool:
        """Whether its threshold is for rows that have all their outputs."""
        return self.calibration is None or self.calibration.is_complete

    def read(self, outputs: Any, inputs: Any, cov: Any, timing: Timing) -> Log:
        """One recording in any container, as arrays."""
        if gate := self._gate_for(inputs, cov):
            return gate.read(self.model.plant, outputs, cov, timing, several=False)[0]
        return read_log(self.plant, outputs, inputs, timing)

    def recordings(
        self, outputs: Any, inputs: Any, cov: Any, timing: Timing
    ) -> list[Recording]:
        """One recording or several, each with the gaps that its stamps show."""
        plant = self.plant
        if gate := self._gate_for(inputs, cov):
            logs = gate.read(plant, outputs, cov, timing, several=True)
        else:
            logs = read_logs(plant, outputs, inputs, timing)
        if self.filter is not None:
            return as_scores(self.filter, logs, self.offsets)
        return recordings_of(logs, plant.period, regular=gate is None)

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

    def require_plant(self, what: str) -> None:
        """Refuse a question about `what`, if the detector is a gate."""
        if self.gate is not None:
            raise ValueError(
                f"the detector is a gate on another filter's residuals, and {what} "
                "needs a plant; put the case to that filter and run the gate on its "
                "residuals, or use calibrate_detector with a model"
            )

    def require_one_plant(self, what: str, fix: str) -> None:
        """Refuse a question about `what`, for a gate or for several plants."""
        self.require_plant(what)
        if self.family is not None:
            raise ValueError(
                f"the detector allows for several plants, so {what} depends on the "
                f"input; {fix}"
            )
