"""The healthy residual as a calibration on logs gives it."""

from __future__ import annotations

from collections.abc import Callable
from functools import partial
from typing import Self

import numpy as np

from .._core.base import Array, count
from .._core.estimate import Estimate, stack
from .._filtering.filter import Filter
from .._filtering.quantile_map import QuantileMap, ResidualShape
from .._filtering.whitener import Whitener
from .._models.observer.model import ResidualModel
from .._statistics.statistic import Statistic
from .healthy import Grounds, Healthy
from .logs.calibration import Calibration, kept_of, recalibrate, recorded_shape
from .logs.gate import gate_rows
from .logs.replay import Replay
from .missing.pattern_thresholds import OFF, Adjustment
from .missing.patterns import unlikeness
from .model.experiment import Effort, Experiment
from .model.fitted import RATE, Measure

# An output's share of the rows may differ by this much from that in the calibration,
# and by what chance gives over so many rows.
_SAME_SHARE, _ROWS = 0.25, 1000
_COUNTABLE = 10  # alarms
_TYPICAL_ROWS = 20_000


class FromLogs(Healthy):
    """See `Healthy`."""

    def __init__(self, model: ResidualModel, calibration: Calibration) -> None:
        self.model, self.calibration, self.gate = model, calibration, calibration.gate
        self.fitted = calibration.initial_state == "estimate"
        self.longest_runs = calibration.longest_runs
        # A disturbance leaves no plant at rest.
        self.start = "estimate" if model.lost else calibration.initial_state
        self.long_run, self.rarest = (
            calibration.long_run,
            _COUNTABLE / calibration.samples,
        )
        self.expects_complete = bool(calibration.present.min() >= 1 - _SAME_SHARE)

    def tuned(
        self,
        statistic: Statistic,
        measure: Measure,
        target: float,
        confidence: float | None,
        effort: Effort,
    ) -> tuple[float, dict[str, Estimate], Self]:
        threshold, reached, calibration = recalibrate(
            statistic, self.calibration, measure, target, confidence
        )
        return threshold, reached, type(self)(self.model, calibration)

    def thresholds_near(
        self, statistic: Statistic, rates: Array, effort: Effort
    ) -> tuple[Array, Estimate]:
        found = [self.tuned(statistic, RATE, r, None, effort) for r in rates.tolist()]
        thresholds, reached, _ = zip(*found, strict=True)
        return np.array(thresholds), stack([r[RATE.name] for r in reached], rates.shape)

    def measured(
        self, statistic: Statistic, threshold: float, measure: Measure, effort: Effort
    ) -> Estimate:
        experiment = self.experiment(statistic)
        if measure.is_run_length:
            return self.run_length(experiment, threshold, effort)
        return self.alarm_rates(experiment, np.array(threshold), None, effort)

    def alarm_rates(
        self,
        experiment: Experiment,
        thresholds: Array,
        steps: Array | None,
        effort: Effort,
    ) -> Estimate:
        return self._replay(experiment).rates(thresholds, steps)

    def run_length(
        self, experiment: Experiment, threshold: float, effort: Effort
    ) -> Estimate:
        return self._replay(experiment).run_length(threshold)

    def _replay(self, experiment: Experiment) -> Replay:
        residuals = self.recorded()
        if not self.expects_complete:
            raise ValueError(
                f"an output was there at only {self.calibration.present.min():.0%} of "
                "the calibration's steps, and the detector keeps too little of such "
                "logs to answer this; add the fault to a healthy log, and run the "
                "detector on that"
            )
        return Replay(experiment, residuals)

    def is_exact(self, experiment: Experiment) -> bool:
        return False

    def shape(self, statistic: Statistic) -> ResidualShape:
        return recorded_shape(statistic, self.calibration.density, self.gate)

    def under_holes(
        self,
        usual: Adjustment,
        filter: Filter,
        quantiles: QuantileMap,
        rate: Estimate | None,
    ) -> Callable[[Array], Adjustment]:
        return partial(self._compared, usual)

    def _compared(self, usual: Adjustment, seen: Array) -> Adjustment:
        """The threshold suits the calibration's own holes, and no others."""
        shares = zip(seen.mean(axis=0), self.calibration.present, strict=True)
        for name, (now, then) in zip(self.model.plant.outputs, shares, strict=True):
            if unlikeness(now * _ROWS, then * _ROWS, _SAME_SHARE) > 1:
                return usual._replace(
                    warning=f"the output {name!r} is there at {100 * now:.3g}% of the "
                    f"steps, but was at {100 * then:.3g}% in the calibration, so "
                    f"{OFF}; calibrate on logs with the same holes"
                )
        return usual

    def to_validate(
        self, statistic: Statistic, threshold: float, stated: Estimate
    ) -> tuple[Estimate, Array]:
        return stated, self.calibration.autocorrelation

    def whitened_record(self, whitener: Whitener) -> Array:
        # Never the recordings' own rows, which an export would give away.
        rng, density = np.random.default_rng(0), self.calibration.density
        if density is None:
            return rng.normal(size=(_TYPICAL_ROWS, whitener.dof))
        return density.sample(_TYPICAL_ROWS, rng) @ whitener.matrix.T

    def recorded(self) -> Array:
        return kept_of(self.calibration).residuals.astype(float)

    def grounds(
        self, statistic: Statistic, threshold: float, rate: Estimate | None
    ) -> Grounds:
        own, samples = self.calibration, count(self.calibration.samples, "sample")
        table = own.table_threshold and (own.table_threshold, own.table_rate or 0.0)
        rows: dict[str, object] = {
            "empirical quantile": f"{own.empirical_threshold:.6g}",
            "calibrated on": f"{samples}, in place of a noise model",
        }
        if self.gate is not None:
            varies = len(own.present) > 1 and own.present.min() < 1
            rows = gate_rows(self.gate, threshold, varies) | rows
        return Grounds(rate, table or None, rows)

    def certainty(self, known: dict[str, Estimate], rate: Estimate | None) -> str:
        what = "plant" if self.gate is None else "filter"
        return f"95% interval, if the {what} stays as it was recorded"
