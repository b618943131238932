"""The true covariance of the residual in and after holes, under any gains.

The Kalman filter's own is right only if the steady residual is white.
"""

from __future__ import annotations

import copy
import math
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np

from .._common.base import Array
from .._core.observer import ResidualModel
from .._core.process import Process
from .._core.run import Whitener
from .._core.statistic import Statistic
from .._numerics import dynamics
from .._numerics.dynamics import Dynamics, LinearFilter, block_diagonal
from .._numerics.linalg import accumulate, square_root
from .._numerics.mixture import Mixture
from .innovations import Average, MissingData
from .kalman import FORGOTTEN, Kalman, Pass, UnknownInput
from .start import GUESSED, whole_turns

_WHITE = 1e-8  # correlation of a residual with the next error that counts as none
_BLURRIEST = 10  # variance, in steady ones, up to which a row has its full weight
_STEEP = 100  # gain, in deviations, whose products with a few more lose too many digits


class Excess(NamedTuple):
    """What holes have added to the covariance of the error, and of any average."""

    cov: Array
    root: Array | None = None  # of the whole covariance, kept under steep gains


class ErrorCovariance:
    """Follows P[k+1] = F P F' + G G', with F = A - K C, less its steady value.

    It is exact if the noises are `modelled`. Otherwise the residual is taken as white.
    If the statistic averages each output with this `smoothing`, the average's states
    follow the error's. If the filter's own covariance `suffices`, only those are left.
    """

    def __init__(
        self,
        model: ResidualModel,
        kalman: Kalman,
        cov: Array,
        smoothing: float | None,
        *,
        modelled: bool,
    ) -> None:
        self._kalman, self._smoothing, process = kalman, smoothing, model.innovation
        (F, _, C, _), eye = process.dynamics, np.eye(len(cov))
        self._wander = kalman.wander * (not modelled)
        if not modelled:
            innovation = Mixture.gaussian(np.zeros(len(cov)), cov)
            process = Process(Dynamics(F, np.zeros(C.T.shape), C, eye), [innovation])
        (_, G, _, J), root = process.dynamics, square_root(process.input.cov)
        # From standard normal noise to the outputs, and to the states before any gain.
        self._sensor, self._process = J @ root, (G + model.predictor.L @ J) @ root
        self._steady = process.state.cov
        cross = F @ self._steady @ C.T + G @ process.input.cov @ J.T
        correlations = np.abs(cross) * kalman.view[:, None] / kalman.units
        self.suffices = correlations.max(initial=0) < _WHITE and not kalman.has_ridge
        if smoothing is not None:
            average = Dynamics((1 - smoothing) * eye, smoothing * eye, eye, 0 * eye)
            self._steady = model.projected(process).then(average).state.cov
        self._states = 0 if self.suffices else len(F)
        own = slice(len(F) - self._states, None)
        self._steady = self._steady[own, own]

    def start(self, E: Array) -> Excess:
        """For an estimate whose error has this much more than its steady covariance."""
        cov, own = np.zeros(self._steady.shape), slice(self._states)
        cov[own, own] = E[own, own]
        return Excess(cov)

    def follow(
        self, excess: Excess, done: Pass, seen: Array, doubts: Array | None
    ) -> tuple[Array, Average | None, Excess]:
        """What holes add to each row's (p, p) covariance, and to the average's."""
        n, (_, _, C, D, _) = self._states, self._kalman.predictor
        decay, weights = self._averaging(done, seen)
        if self.suffices:
            both = seen[:, :, None] & seen[:, None, :]
            extra, covs = (done.S - self._kalman.cov) * both, excess.cov[None]
            if self._smoothing is not None:  # which is independent of the new residual
                kept, new = (a[:, :, None] * a[:, None, :] for a in (decay, weights))
                added = (kept - 1) * self._steady + new * done.S
                covs = dynamics.entrywise(kept, added, excess.cov)
            excess = Excess(covs[-1].copy())
        else:
            F, G = self._equations(done, seen, doubts, decay, weights)
            covs, excess = self._covariances(excess, F, G, self._is_steep(done))
            extra = C @ covs[:-1, :n, :n] @ C.T
            if doubts is not None:
                extra += D * doubts[:, None] @ D.T
        if self._smoothing is None:
            return extra, None, excess
        return (
            extra,
            Average(decay, weights, covs[1:, n:, n:], self._steady[n:, n:]),
            excess,
        )

    def _averaging(self, done: Pass, seen: Array) -> tuple[Array, Array]:
        """The decay and weights of `Average`, as (T, p).

        An output's average stands still while that is missing. A residual whose
        variance is v times the steady one is scaled by min(1, sqrt(10 / v)), and left
        out if its prediction was a guess. Otherwise the first row after an unknown
        start would swamp the average for ages.
        """
        weights = (self._smoothing or 0) * judged(seen, done.kept)
        if self._smoothing is None:
            return 1 - weights, weights
        S, steady = done.S, self._kalman.cov.diagonal()
        if done.kept is not None:
            S = done.kept @ S @ done.kept.swapaxes(1, 2)
        blur = np.einsum("taa->ta", S) / np.where(steady > 0, steady, np.inf)
        if done.kept is not None:  # one scale, which keeps the row in its subspace
            blur = blur.max(axis=1, keepdims=True)
        scales = (blur < GUESSED) / np.sqrt(np.fmax(blur / _BLURRIEST, 1))
        return 1 - weights, weights * scales

    def _equations(
        self,
        done: Pass,
        seen: Array,
        doubts: Array | None,
        decay: Array,
        weights: Array,
    ) -> tuple[Array, Array]:
        """Each row's F and G, where G takes standard normal noise."""
        (A, B, C, D, _), K, n = self._kalman.predictor, done.gains, self._states
        assert K is not None
        F, noise = A - K @ C, [self._process - K @ self._sensor]
        direct = [np.broadcast_to(self._sensor, (len(K), *self._sensor.shape))]
        if self._wander.any():
            noise.append(self._wander * ~seen[:, None])
            direct.append(np.zeros((len(K), len(C), len(C))))
        if doubts is not None:
            noise.append((B - K @ D) * np.sqrt(doubts)[:, None])
            direct.append(D * np.sqrt(doubts)[:, None])
        G = np.concatenate(noise, axis=2)
        for row, shrink in done.shrinks.items():
            F[row], G[row] = shrink @ F[row], shrink @ G[row]
        if self._smoothing is None:
            return F, G
        eye, joint = np.eye(len(C)), np.zeros((len(K), *self._steady.shape))
        entry = weights[:, :, None] * (eye if done.kept is None else done.kept)
        joint[:, :n, :n], joint[:, n:, :n] = F, entry @ C
        joint[:, n:, n:] = decay[:, :, None] * eye
        return joint, np.concatenate(
            [G, entry @ np.concatenate(direct, axis=2)], axis=1
        )

    def _is_steep(self, done: Pass) -> bool:
        """Finding a direction that hardly shows takes a very large gain."""
        if done.kept is None or done.gains is None:
            return False
        kalman = self._kalman
        sizes = np.abs(done.gains - kalman.predictor.L) * kalman.view[:, None]
        return bool((sizes * kalman.units).max(initial=0) > _STEEP)

    def _covariances(
        self, excess: Excess, F: Array, G: Array, steep: bool
    ) -> tuple[Array, Excess]:
        """The excess before each row and after the last; by square roots if `steep`."""
        P = self._steady
        if not steep:
            added = F @ P @ F.swapaxes(1, 2) + G @ G.swapaxes(1, 2) - P
            covs = dynamics.covariances(F, added, excess.cov)
            return covs, Excess(covs[-1].copy())
        first = square_root(P + excess.cov) if excess.root is None else excess.root
        roots = dynamics.roots(F, G, first)
        covs = roots @ roots.swapaxes(1, 2) - P
        return covs, Excess(covs[-1].copy(), roots[-1].copy())

    def coast(self, excess: Excess, steps: int, variance: Array) -> Excess:
        """Cross a gap, over which an average stands still."""
        if self.suffices:
            return excess
        (A, B, *_), P = self._kalman.predictor, self._steady
        G = np.hstack([self._process, self._wander, B * np.sqrt(variance)])
        eye = np.eye(len(P) - len(A))
        F, Q = block_diagonal([A, eye]), block_diagonal([G @ G.T, 0 * eye])
        power, _, added = accumulate(F, np.zeros(len(F)), Q, steps)
        return Excess(power @ (P + excess.cov) @ power.T + added - P)

    def sizes(self) -> Array:
        """What a unit of each of its states moves, in deviations."""
        average = np.sqrt(self._steady.diagonal()[self._states :])
        own = 1 / np.where(average > 0, average, np.inf)
        return np.append(self._kalman.view[: self._states], own)


def judged(seen: Array, kept: Array | None) -> Array:
    """Which residuals each row tells of. Under a disturbance that is all, or none."""
    if kept is None:
        return seen
    return np.broadcast_to(np.reshape(kept.any(axis=(1, 2)), (-1, 1)), seen.shape)


# MERGED: A detector's filter: all that stays the same from log to log.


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


def filter_for(
    statistic: Statistic,
    model: ResidualModel,
    long_run: Array | None,
    detailed: bool = False,
) -> Filter:
    """The filter whose records hold what this statistic reads, or all matrices."""
    abilities = statistic.abilities
    detailed = detailed or not abilities.of_z
    return Filter(
        model, statistic.whitener, long_run, abilities.smoothing, detailed=detailed
    )
