"""What a statistic may ask about the healthy residual while it is being built."""

from __future__ import annotations

from typing import Protocol

import numpy as np

from .._core.base import Array, warn
from .._core.dynamics import Dynamics
from .._filtering.whitener import Whitened, Whitener
from .._models.observer.model import ResidualModel
from .._models.residual.distribution import merged_mixture
from .._models.residual.expansion import residual_series
from .._models.residual.moments import require_noise, residual_moments
from .._probability.mixture import Mixture

_POINT_MASS_WIDTH = 1e-8  # of the residual's variance, which gives atoms a density
_TURN = 12  # standard deviations in a period, so that half of it is out of reach
_RECORD = 200_000  # samples, which place a 99.9% quantile within a few percent


class Baseline(Protocol):
    """The healthy residual, as a noise model or recordings show it."""

    model: ResidualModel
    whitener: Whitener

    def density(self, n_modes: int) -> Mixture | None:
        """Its density in about so many modes at most; None if that is Gaussian."""

    def filtered_cov(self, dynamics: Dynamics) -> Array:
        """The steady covariance of w after a stable filter."""

    def runs(self) -> list[Whitened]:
        """Healthy records, one run each, which are the same every time."""


class ModelBaseline:
    """The healthy residual under an observer's noises."""

    def __init__(self, model: ResidualModel) -> None:
        self.model, self.whitener = model, Whitener(residual_moments(model))
        require_noise(model, self.whitener.matrix)
        for name, period, variance in zip(
            model.plant.outputs,
            model.plant.periods,
            self.whitener.moments.cov.diagonal(),
            strict=True,
        ):
            if 0 < period < _TURN * variance**0.5:
                warn(
                    f"the residual of {name!r} is so noisy that it would often wrap, "
                    "which the rates do not allow for; check the units of its period "
                    "and its noise"
                )

    def density(self, n_modes: int) -> Mixture | None:
        """The residual's mixture, merged down to so many modes."""
        if self.model.is_gaussian:
            return None
        whitener, (mean, cov, _) = self.whitener, self.whitener.moments
        series = residual_series(self.model, whitener.matrix)
        merged = merged_mixture(series, mean, whitener.colouring, n_modes)
        return merged._replace(covariances=merged.covariances + _POINT_MASS_WIDTH * cov)

    def filtered_cov(self, dynamics: Dynamics) -> Array:
        """Exact, from the Lyapunov equation."""
        return self.model.transform(self.whitener.matrix).then(dynamics).output().cov

    def runs(self) -> list[Whitened]:
        """One simulated record."""
        process, rng = self.model.standardised(), np.random.default_rng(0)
        residuals, _ = process.run(_RECORD, process.steady_state_sample(rng), rng)
        return [self.whitener.centred(residuals[None])]
