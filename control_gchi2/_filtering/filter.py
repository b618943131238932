"""A detector's filter: all that stays the same from log to log."""

from __future__ import annotations

import copy
import math
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np

from .._core.base import Array
from .._core.linear_filter import LinearFilter
from .._models.observer.model import ResidualModel
from .covariance import ErrorCovariance, Excess, judged
from .innovations import MissingData
from .kalman import FORGOTTEN, Kalman
from .passes import Pass
from .unknown_input import UnknownInput
from .whitener import Whitener
from .wrapping import whole_turns

_DECIMALS = 11  # to which two covariances must agree to count as the same


class Uncertainty(NamedTuple):
    """What holes have left. It depends on where they were, and not on any output."""

    E: Array  # see `Kalman`
    unknown: Any  # see `UnknownInput`
    excess: Excess


class Filter:
    """The observer while rows are complete, and a `Kalman` filter in and after holes.

    `whitener` has the healthy residual's moments in complete rows. `long_run` is (p,):
    each residual's spectral density at zero frequency over its variance, which is 1 if
    it is white. None means that it is computed from the model. `smoothing` is the
    weight s of an EWMA statistic, whose covariance is then followed through holes.
    Unless `detailed` is set, rows in holes may carry only z, and no (p, p) covariance.
    """

    def __init__(
        self,
        model: ResidualModel,
        whitener: Whitener,
        long_run: Array | None = None,
        smoothing: float | None = None,
        *,
        detailed: bool = False,
    ) -> None:
        self.model, self.whitener, self.long_run = model, whitener, long_run
        self.moments = whitener.moments
        self.smoothing, self.detailed = smoothing, detailed or smoothing is not None
        self.estimates = False  # whether records hold them
        self.periods = np.array(model.plant.periods)
        self.has_exact_outputs = len(whitener.null) > model.lost
        self._steady = LinearFilter(model.innovation_filter)

    def giving(self, *, matrices: bool, estimates: bool = False) -> Filter:
        """The same filter, whose records hold more or less."""
        other = copy.copy(self)
        other.detailed, other.estimates = (
            matrices or self.smoothing is not None,
            estimates,
        )
        return other

    def observe(self, rows: Array, x: Array) -> tuple[Array, Array]:
        """The observer's innovations over complete (y, u) rows, and x after them."""
        innovations, states = self._steady(rows[None], x[None])
        return innovations[0], states[0].copy()

    def observed_states(self, rows: Array, x: Array) -> Array | None:
        """Its (T, n) estimates before those rows, if records are to hold them."""
        if not self.estimates:
            return None
        F, G, _, _ = observer = self.model.innovation_filter
        states = LinearFilter(observer._replace(H=np.eye(len(F)), J=0 * G))
        return states(rows[None], x[None])[0][0]

    @cached_property
    def turns(self) -> Array:
        """See `whole_turns`."""
        return whole_turns(self.model, self.moments.cov)

    @cached_property
    def kalman(self) -> Kalman:
        """The filter for holes, which is made when the first one comes."""
        model, cov, long_run = self.model, self.moments.cov, self.long_run
        if long_run is None:
            (F, G, H, J), variances = model.dynamics, cov.diagonal()
            held = J + H @ np.linalg.solve(np.eye(len(F)) - F, G)
            sums = np.einsum("ab,bc,ac->a", held, model.input.cov, held)
            ratios = sums / np.where(variances > 0, variances, 1)
            long_run = np.maximum(ratios.round(6), 1)
        return (Kalman if model.projection is None else UnknownInput)(
            model, cov, long_run
        )

    @cached_property
    def covariance(self) -> ErrorCovariance:
        """The true covariances under that filter's gains."""
        modelled, cov = self.long_run is None, self.moments.cov
        return ErrorCovariance(
            self.model, self.kalman, cov, self.smoothing, modelled=modelled
        )

    @cached_property
    def memory(self) -> int:
        """After how many complete rows a hole is forgotten, by any average too."""
        if self.smoothing in (None, 1):
            return self.kalman.memory
        fading = math.log(FORGOTTEN) / math.log1p(-(self.smoothing or 0))
        return max(self.kalman.memory, math.ceil(fading))

    def certain(self) -> Uncertainty:
        """The `Uncertainty` of the steady state: E = 0, and no direction is unknown."""
        E = np.zeros(self.model.dynamics.F.shape)
        return Uncertainty(E, None, self.covariance.start(E))

    def fingerprint(self, uncertainty: Uncertainty) -> bytes:
        """Equal for uncertainties that differ by little more than round-off."""
        E, unknown, excess = uncertainty
        parts = [(E * self._scales[0]).ravel(), (excess.cov * self._scales[1]).ravel()]
        if unknown is not None:
            parts += [(unknown.basis @ unknown.basis.T).ravel(), np.r_[unknown.waited]]
        rounded = np.rint(np.arcsinh(np.concatenate(parts)) * 10**_DECIMALS)
        return rounded.astype(np.int64).tobytes()

    @cached_property
    def _scales(self) -> list[Array]:
        return [np.outer(a, a) for a in (self.kalman.view, self.covariance.sizes())]

    def missing_data(
        self,
        excess: Excess,
        done: Pass,
        seen: Array,
        doubts: Array | None,
        outage: Array,
    ) -> tuple[MissingData, Uncertainty]:
        """The table for a pass, with an entry for each row; and what it leaves."""
        extra = average = None
        if done.gains is None:
            added = done.S - self.kalman.cov.diagonal()
        else:
            extra, average, excess = self.covariance.follow(excess, done, seen, doubts)
            if done.kept is not None:
                extra = done.kept @ extra @ done.kept.swapaxes(1, 2)
            added = np.einsum("taa->ta", extra)
        table = MissingData(
            judged(seen, done.kept),
            outage,
            added * self._precisions,
            extra,
            done.gains,
            done.shrinks,
            done.kept,
            average,
        )
        return table, Uncertainty(done.E, done.unknown, excess)

    @cached_property
    def _precisions(self) -> Array:
        variances = self.moments.cov.diagonal()
        return 1 / np.where(variances > 0, variances, np.inf)
