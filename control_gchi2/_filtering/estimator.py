"""An observer's estimate over complete rows, incomplete rows and gaps."""

from __future__ import annotations

from collections.abc import Callable
from functools import cached_property
from typing import NamedTuple, TypeAlias

import numpy as np

from .._core import recursions
from .._core.base import Array
from .._core.dynamics import Dynamics
from .._core.linalg import accumulate
from .._core.linear_filter import LinearFilter
from .._data.plant import wrapped
from .._models.residual.whitener import Coverage
from .._probability.tails.method import OutOfReach
from .estimates import stepping
from .gains import BLIND, Gains
from .inputs import doubtful
from .spread import Expected, Spread
from .unknown_input import BlindGains

_REPEATS = 1e-11  # relative change over a period, at which a cycle has settled
_LONGEST_CYCLE = 512  # rows x outputs, whose lifted filter is still small
_UNKNOWN = 1e4  # added variance, in residual variances, of an output that is a guess

# From rows of outputs and inputs and a state, the innovations and the next state.
Run: TypeAlias = Callable[[Array, Array], tuple[Array, Array]]


class Steps(NamedTuple):
    """The observer's gains in and after holes, for each entry of a `Coverage`."""

    gains: Array  # (entries, states, outputs)
    shrinks: dict[int, Array]  # see `Gains.follow`


class Cycle(NamedTuple):
    """A pattern of missing outputs that repeats, with the gains that it settles to."""

    seen: Array  # (period, p)
    run: Run  # over whole periods
    coverage: Coverage  # of one period
    steps: Steps


class Estimator:
    """Plans how to filter each stretch of rows, which does not depend on their values.

    Signals are measured from the operating point.
    """

    def __init__(self, expected: Expected) -> None:
        self._expected, self._model = expected, expected.model
        self._filter = LinearFilter(self._model.innovation_twin)
        self._disturbed = False
        self.cycle: Cycle | None = None
        self.steps: Steps | None = None  # of the latest plan
        self.states = np.empty(0)  # before each row, when a plan was last run

    @cached_property
    def _gains(self) -> Gains:
        model, moments, long_run, _ = self._expected
        (F, G, H, J), variances = model.dynamics, moments.cov.diagonal()
        if long_run is None:
            held = J + H @ np.linalg.solve(np.eye(len(F)) - F, G)
            sums = np.einsum("ab,bc,ac->a", held, model.input.cov, held)
            long_run = np.maximum(
                (sums / np.where(variances > 0, variances, 1)).round(6), 1
            )
        if model.projection is not None:
            return BlindGains(model, moments.cov, long_run)
        return Gains(model.predictor, F, moments.cov, long_run)

    @cached_property
    def _spread(self) -> Spread:
        return Spread(self._expected, self._gains)

    @property
    def is_steady(self) -> bool:
        """Whether all holes so far are forgotten."""
        return not self._disturbed or not (
            self._gains.extra.any()
            or self._spread.extra.any()
            or self._gains.unknown.any()
        )

    def forget_state(self, state: Array) -> Array:
        """Take the state as unknown, so that the next rows find it; give a first guess.

        The states of a noise's filter are only as unknown as that noise lets them be.
        """
        model, view, n = self._model, self._gains.view, len(self._model.plant.A)
        extra = np.diag(BLIND / 10 / len(view) / np.where(view > 0, view, np.inf) ** 2)
        if n < model.estimated:
            (T, inverse), (mean, cov) = model.basis, model.noisy_plant.noise.state
            plant, noise = np.hsplit(inverse, [n])
            seen = view @ np.abs(plant)
            spread = (BLIND / 10 / max(n, 1)) ** 0.5
            blind = plant * spread / np.where(seen > 0, seen, np.inf)
            extra = blind @ blind.T + noise @ cov @ noise.T
            state = plant @ T[:n] @ state
            state = state + noise @ (mean - T[n:] @ model.state.mean)
        self._disturbed = True
        self._spread.start_from(self._gains.forget(extra))
        return state

    @property
    def is_lost(self) -> bool:
        """Whether some state is still all but unknown."""
        return self._gains.size(self._gains.extra) > _UNKNOWN

    def recentred(self, row: Array, state: Array) -> Array:
        """Move the state to explain those outputs of a row that it only guesses.

        An unknown state has a finite variance, so an output that is large enough
        would otherwise pass for a surprise.
        """
        (_, _, C, D, _), (mean, cov, _) = self._model.predictor, self._expected.moments
        residual = row[: len(C)] - C @ state - D @ row[len(C) :] - mean
        residual = wrapped(residual, np.array(self._model.plant.periods))
        used = ~np.isnan(residual) & (cov.diagonal() > 0)
        units, extra = np.sqrt(cov.diagonal()[used]), self._gains.extra
        shown = C[used] / units[:, None]
        variances, axes = np.linalg.eigh(shown @ extra @ shown.T)
        weights = axes.T @ (residual[used] / units)
        weights /= np.where(variances > _UNKNOWN, variances, np.inf)
        return np.asarray(state + extra @ shown.T @ axes @ weights)

    def at_rest(self, rows: Array) -> Array:
        """The state at which the observer would rest if the first values had held."""
        F, G, _, _ = self._model.twin
        first = rows[np.isfinite(rows).argmax(axis=0), np.arange(rows.shape[1])]
        return np.linalg.solve(np.eye(len(F)) - F, G @ np.nan_to_num(first))

    def steady(self, rows: Array, state: Array) -> tuple[Array, Array]:
        """The `Run` for complete rows while `is_steady`."""
        residuals, states = self._filter(rows[None], state[None])
        return residuals[0], states[0]

    def projected(self, innovations: Array, coverage: Coverage | None) -> Array:
        """The residuals, from what a `Run` gives."""
        if (projection := self._model.projection) is None:
            return innovations
        if coverage is None:
            return innovations @ projection.T
        mean = self._expected.moments.mean
        return mean + coverage.centred(innovations, mean) + 0 * innovations

    def plan(
        self, seen: Array, variances: Array | None, ages: Array
    ) -> tuple[Run, Coverage]:
        """For any rows. `variances` are those of the held inputs' errors."""
        A, B, C, D, L = self._model.predictor
        mean = self._expected.moments.mean
        gains = self._gains
        self._disturbed, (p, n) = True, C.shape
        own, K, shrinks = gains.follow(seen, variances)
        nominal = seen.all(axis=1) & (np.abs(own).max(axis=(1, 2), initial=0) == 0)
        nominal &= ~doubtful(variances, len(seen)) & ~gains.finding
        extra_cov, extras = self._spread.follow(K, seen, variances, nominal, shrinks)
        F, G, push = stepping(self._model, mean, K)
        for row, shrink in shrinks.items():
            F[row] = shrink @ F[row]
            G[row] = shrink @ G[row]
            push[row] = shrink @ push[row]

        def run(rows: Array, state: Array) -> tuple[Array, Array]:
            pushes = np.einsum("tab,tb->ta", G, np.nan_to_num(rows)) + push
            states = recursions.states(F, pushes, state)
            self.states = states[:-1]
            return rows[:, :p] - states[:-1] @ C.T - rows[:, p:] @ D.T, states[-1]

        def run_by_row(rows: Array, state: Array) -> tuple[Array, Array]:
            """A large gain must meet the innovation, and not the far larger outputs."""
            innovations, pushes = rows[:, :p] - rows[:, p:] @ D.T, rows[:, p:] @ B.T
            self.states = np.empty((len(rows), n))
            for k, innovation in enumerate(innovations):
                self.states[k] = state
                innovation -= C @ state
                surprise = np.where(seen[k], innovation - mean, 0)
                state = A @ state + pushes[k] + L @ mean + K[k] @ surprise
                state = shrinks[k] @ state if k in shrinks else state
            return innovations, state

        average = self._spread.steady_average
        coverage = Coverage(
            np.arange(len(K)), seen, ages, extra_cov, average, extras[1:, n:, n:]
        )
        if gains.kept is not None:
            coverage = coverage.keeping(gains.kept, self._expected.moments.cov)
        self.cycle, self.steps = None, Steps(K, shrinks)
        if variances is None and not shrinks and (period := _period(seen)):
            changes = (
                gains.size(gains.extra - own[-period]),
                self._spread.size(extras[-1] - extras[-1 - period]),
                gains.turned(period),
            )
            if max(changes) <= _REPEATS * (1 + gains.size(gains.extra)):
                last = slice(-period, None)
                lifted = _Lifted(F[last], G[last], push[last], C, D)
                self.cycle = Cycle(
                    seen[last], lifted, coverage.of_rows(last), Steps(K[last], {})
                )
        return run_by_row if gains.steep else run, coverage

    def settled(self, seen: Array, ages: Array, repeats: int) -> tuple[Array, Coverage]:
        """The gains and coverage of some rows, once they have come so many times."""
        self.plan(np.tile(seen, (repeats - 1, 1)), None, np.tile(ages, repeats - 1))
        _, coverage = self.plan(seen, None, ages)
        if self.steps is None or self.steps.shrinks:
            raise OutOfReach
        return self.steps.gains, coverage

    def coast(self, steps: int, state: Array, held: Array, variance: Array) -> Array:
        """The state after a gap, in which the inputs are `held` with this error."""
        self._disturbed, self.cycle = True, None
        A, B, _, _, L = self._model.predictor
        steps = self._gains.coast(steps, variance)
        self._spread.coast(steps, variance)
        push = B @ held + L @ self._expected.moments.mean
        power, pushed, _ = accumulate(A, push, 0 * A, steps)
        return power @ state + pushed


def _period(seen: Array) -> int:
    """After how many rows the pattern repeats, in its latter half; 0 if it does not."""
    if seen[len(seen) // 2 :].all():
        return 0
    width, latest_first = seen.shape[1], seen[::-1].tobytes()
    half, place = latest_first[: len(seen) // 2 * width], 0
    while 0 <= (place := latest_first.find(half, place + 1)) <= _LONGEST_CYCLE:
        if not place % width:
            return place // width
    return 0


class _Lifted:
    """A periodic filter as a constant one, each of whose steps is a whole period."""

    def __init__(self, F: Array, G: Array, push: Array, C: Array, D: Array) -> None:
        (period, n, q), p = G.shape, len(C)
        # Each step's state and residual, from the first state, the rows, and a one.
        state, residuals = np.eye(n, n + period * q + 1), []
        for k in range(period):
            own = slice(n + k * q, n + (k + 1) * q)
            residuals.append(-C @ state)
            residuals[-1][:, own] += np.hstack([np.eye(p), -D])
            state = F[k] @ state
            state[:, own] += G[k]
            state[:, -1] += push[k]
        self._period, self._outputs = period, p
        self._filter = LinearFilter(
            Dynamics(*np.hsplit(state, [n]), *np.hsplit(np.vstack(residuals), [n]))
        )

    def __call__(self, rows: Array, start: Array) -> tuple[Array, Array]:
        absent, period, p = np.isnan(rows), self._period, self._outputs
        signals = np.ones((len(rows) // period, period * rows.shape[1] + 1))
        signals[:, :-1] = np.where(absent, 0, rows).reshape(len(signals), -1)
        outputs, states = self._filter(signals[None], start[None])
        return np.where(absent[:, :p], np.nan, outputs.reshape(-1, p)), states[0]
