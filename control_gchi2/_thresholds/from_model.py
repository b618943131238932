"""The healthy residual as a noise model gives it.

Over a family of plants, the worst one decides. A fitted noise widens every result.
"""

from __future__ import annotations

import math
from collections.abc import Callable
from contextlib import suppress
from functools import partial
from typing import Self

import numpy as np

from .._core.base import Array, collected_warnings, count
from .._core.estimate import Estimate
from .._core.linalg import deviations
from .._filtering.filter import Filter
from .._filtering.quantile_map import QuantileMap, ResidualShape
from .._filtering.whitener import Whitener
from .._models.faults.scenario import Scenario
from .._models.noise.algebra import Noise, describe, is_zero, process_of
from .._models.noise.evidence import weakest_evidence
from .._models.noise.gmm import GMMNoise
from .._models.observer.family import Family
from .._models.observer.model import ResidualModel
from .._statistics.baseline import ModelBaseline
from .._statistics.statistic import Statistic, table_threshold
from .healthy import Grounds, Healthy
from .logs.counting import LAGS
from .missing.pattern_thresholds import Adjustment, PatternThresholds
from .missing.shapes import modelled_shape
from .model import exact, rates
from .model.experiment import Effort, Experiment
from .model.fitted import (
    RATE,
    Measure,
    checked_confidence,
    confident_threshold,
    is_fitted,
    with_fit_error,
)

_ROUGH = 0.2  # relative error of a rate that only has to be kept through holes
_LISTED = 4  # signals, up to which each has its standard deviation shown


class FromModel(Healthy):
    """See `Healthy`."""

    start, long_run, expects_complete, rarest = None, None, True, None
    alarm_rates = staticmethod(rates.alarm_rates)
    run_length = staticmethod(rates.run_length)
    is_exact = staticmethod(exact.is_exact)

    def __init__(self, model: ResidualModel, family: Family | None = None) -> None:
        self.model, self.family = model, family

    def tuned(
        self,
        statistic: Statistic,
        measure: Measure,
        target: float,
        confidence: float | None,
        effort: Effort,
    ) -> tuple[float, dict[str, Estimate], Self]:
        confidence, solve = (
            checked_confidence(confidence, self.model),
            rates.threshold_for_rate,
        )
        if measure.is_run_length:
            solve = rates.threshold_for_run_length  # type: ignore[assignment]
        found = [
            (*solve(each, target, effort), each) for each in self._plants(statistic)
        ]
        threshold, reached, worst = max(found, key=lambda each: each[0])
        if confidence is None:
            reached = with_fit_error(worst, threshold, measure, reached, wanted=target)
        else:
            threshold, reached = confident_threshold(
                worst, threshold, measure, target, confidence, effort
            )
        return threshold, {measure.name: self._as_bound(reached, measure)}, self

    def thresholds_near(
        self, statistic: Statistic, wanted: Array, effort: Effort
    ) -> tuple[Array, Estimate]:
        return rates.thresholds_near(self.experiment(statistic), wanted, effort)

    def measured(
        self, statistic: Statistic, threshold: float, measure: Measure, effort: Effort
    ) -> Estimate:
        found = [(measure.at(e, threshold, effort), e) for e in self._plants(statistic)]
        reached, worst = max(found, key=lambda each: measure.as_rate(each[0].value))
        return self._as_bound(
            with_fit_error(worst, threshold, measure, reached), measure
        )

    def _plants(self, statistic: Statistic) -> list[Experiment]:
        """The healthy experiment for each plant whose residual bounds the statistic."""
        nominal = self.experiment(statistic)
        if self.family is None:
            return [nominal]
        mean, white = statistic.whitener.moments.mean, statistic.whitener.matrix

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

    def _as_bound(self, estimate: Estimate, measure: Measure) -> Estimate:
        """The allowance for a family can only take alarms away."""
        if self.family is None:
            return estimate
        low, high = estimate.interval
        limits = (low, math.inf) if measure.is_run_length else (0.0, high)
        method = f"{estimate.method}, for the worst plant"
        return Estimate(estimate.value, estimate.error, method, limits)

    def _own_rate(
        self, statistic: Statistic, threshold: float, rtol: float | None = None
    ) -> Estimate:
        """For the nominal plant, and without the error of any fit."""
        return RATE.at(self.experiment(statistic), threshold, Effort(rtol))

    def shape(self, statistic: Statistic) -> ResidualShape:
        return modelled_shape(self.model, statistic.abilities.smoothing)

    def under_holes(
        self,
        usual: Adjustment,
        filter: Filter,
        quantiles: QuantileMap,
        rate: Estimate | None,
    ) -> Callable[[Array], Adjustment]:
        own = partial(self._own_rate, usual.statistic, usual.threshold, _ROUGH)
        return PatternThresholds(
            filter, usual, quantiles, own if rate is None or self.family else rate
        )

    def to_validate(
        self, statistic: Statistic, threshold: float, stated: Estimate
    ) -> tuple[Estimate, Array]:
        covs = np.einsum("jaa->ja", self.model.autocovariances(LAGS + 1))
        if is_fitted(self.model):  # a fit's error is to be found too
            stated = self._own_rate(statistic, threshold)
        return stated, covs[1:] / np.where(covs[0] > 0, covs[0], 1)

    def whitened_record(self, whitener: Whitener) -> Array:
        return ModelBaseline(self.model).runs()[0].w[0]

    def recorded(self) -> None:
        return None

    def grounds(
        self, statistic: Statistic, threshold: float, rate: Estimate | None
    ) -> Grounds:
        rows: dict[str, object] = {
            f"{name} noise": _described(noise)
            for name, noise in self.model.noises._asdict().items()
            if name != "joint" or not is_zero(noise)
        }
        if (self.family and rate) or not all(
            map(self.is_exact, self._plants(statistic))
        ):
            return Grounds(rate, None, rows)
        with collected_warnings(), suppress(ValueError):  # the error bars say it
            if self.family is None:
                rate = rate or self._own_rate(statistic, threshold)
                if table := table_threshold(statistic, rate.value):
                    return Grounds(
                        rate, (table, self._own_rate(statistic, table).value), rows
                    )
            elif not is_fitted(self.model):  # the error of a fit is simulated
                rate = self.measured(statistic, threshold, RATE, Effort())
        return Grounds(rate, None, rows)

    def certainty(self, known: dict[str, Estimate], rate: Estimate | None) -> str:
        if not is_fitted(self.model):
            if self.family is not None:
                return "a bound for the worst plant, if the noises are as stated"
            return "within its error bar, if plant and noises are as stated"
        if rate is not None and "false_alarm_rate" not in known:
            return (
                "the rate leaves out the fit's error; read .false_alarm_rate to add it"
            )
        if any(
            "without the error of the fit" in each.method for each in known.values()
        ):
            return "unknown, since the fit's error could not be found"
        return "95% interval that allows for the fit, if the plant is as stated"


def _described(noise: Noise) -> str:
    """A noise's shape, size and origin."""
    if is_zero(noise):
        return describe(noise)
    mixed = isinstance(noise, GMMNoise) and noise.n_modes > 1
    spread = deviations(noise.cov)
    std = ", ".join(f"{value:.3g}" for value in spread)
    if len(spread) > _LISTED:
        std = " to ".join(dict.fromkeys(f"{f(spread):.3g}" for f in (min, max)))
    text = f"{'mixture of ' * mixed}{describe(noise)}; std {std}"
    if evidence := weakest_evidence(process_of(noise).sources):
        text += f"; fitted to {count(evidence.samples, 'sample')}"
    return text
