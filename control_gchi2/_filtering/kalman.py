"""The time-varying Kalman filter that takes over from the observer in and after holes.

It is the filter of the plant in innovations form,

    x[k+1] = A x[k] + B u[k] + L e[k],    y[k] = C x[k] + D u[k] + e[k],

whose noise e is white, with the residual's steady covariance. Its error covariance E is
zero in steady state, where its gain is L. If L is the Kalman gain of the user's plant,
this is that plant's Kalman filter too, with E = P - P_steady.
"""

from __future__ import annotations

import math
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np

from .._core.base import Array
from .._core.linalg import (
    accumulate,
    deviations,
    doubled_sum,
    first_power,
    inverse_roots,
    observed_powers,
    spectral_radius,
    square_root,
)
from .._models.observer.model import ResidualModel

BLIND = 1e10  # `Kalman.size` at which an estimate is worthless
FORGOTTEN = 1e-9  # share of an error that is left after `Kalman.memory` rows
_COLLINEAR = 1e-6  # eigenvalue of the residual's correlations that calls for a ridge
_RIDGE = 1e-8  # of each variance, so that outputs that repeat each other have a gain
_VIEWED = 128  # steps over which a state's effect on the residual is followed
# In which a stack goes to BLAS. Whole, it would start threads, which gain little here
# and are ten times slower if the other cores are busy.
PARTS = 8
_MOST_ROWS = 2000  # that are remembered


class Row(NamedTuple):
    """One step's equations, for a pattern of missing outputs.

    With x the estimation error, [used @ r; next x] = M x + a noise of covariance N,
    before any correction but ``fixed @ r``.
    """

    M: Array  # (p + n, n)
    N: Array  # (p + n, p + n), with a one on the diagonal for each unused output
    used: Array  # (p, p), the combinations of outputs that count; zero rows for others
    fixed: Array  # (n, p), the gain that finds unknown directions
    inputs: Array  # (p + n, m), how the error of a held input enters
    kept: Array | None = None  # see `MissingData`
    unknown: Any = None  # after the row; None if no direction is. See `UnknownInput`


class KalmanStep(NamedTuple):
    """What `kalman_step` gives. All but `carry` have any stack as their first axis."""

    carry: Array
    w: Array  # (k, p), C x - y and each further vector's C x, whitened
    S: Array  # (p, p), the innovation's covariance
    W: Array  # (p, p), with W S W' = I over the outputs that are seen
    V: Array  # (n, p); the gain is V W


def kalman_step(
    carry: Array,
    M: Array,
    noise: tuple[Array, Array],
    y: Array,
    push: Array,
    seen: Array | None = None,
) -> KalmanStep:
    """One step of the filter, for one run or a stack of them.

    With M = [C; A] and `noise` = ([R; N], Q):

        S = C E C' + R,    K = (A E C' + N) inv(S),
        x <- A x + push + K (y - C x),    E <- A E A' + Q - K S K'.

    `carry` is (n + k, n). Its rows are those of E, then x, and then any further vectors
    that follow the same equation as x, without y and `push`. A stack is the middle axis
    of `carry` and `noise`, which makes each product with M a few calls of BLAS.
    """
    (rows, *stack, n), p = carry.shape, y.shape[-1]
    parts = math.gcd(*stack, PARTS) if stack else 1

    def sandwich(left: Array, right: Array) -> Array:
        """The rows of left E right', and then each vector times right'."""
        moved = (carry @ right.T).reshape(rows, parts, -1)
        both = np.empty((len(left) + rows - n, *moved.shape[1:]))
        np.matmul(left, moved[:n].swapaxes(0, 1), out=both[: len(left)].swapaxes(0, 1))
        both[len(left) :] = moved[n:]
        return both.reshape(len(both), *stack, len(right))

    shown, after = sandwich(M, M[:p]), sandwich(M[p:], M[p:])
    shown[: p + n] += noise[0]
    shown[p + n] -= y  # before any gain is applied, to avoid cancellation
    shown = shown.swapaxes(0, -2)
    W = inverse_roots(shown[..., :p, :], seen)
    white, gained = shown[..., p:, :] @ W.swapaxes(-1, -2), np.empty(after.shape)
    np.matmul(white, white[..., :n, :].swapaxes(-1, -2), out=gained.swapaxes(0, -2))
    after[:n] += noise[1]
    after[n] += push
    after -= gained
    return KalmanStep(after, white[..., n:, :], shown[..., :p, :], W, white[..., :n, :])


class Kalman:
    """The matrices of that filter, for an observer and its residual's covariance.

    A residual that is in truth correlated moves the estimate `long_run` times as much
    as a white one. So the state is taken to `wander` that much more in a hole.
    """

    def __init__(self, model: ResidualModel, cov: Array, long_run: Array) -> None:
        self.predictor, self._F = model.predictor, model.dynamics.F
        A, _, C, _, L = self.predictor
        units = deviations(cov)
        self.units = units = np.where(units > 0, units, 1e-4 * (units.max() or 1))
        least = np.linalg.eigvalsh(cov / np.outer(units, units))[0]
        self.has_ridge = least < _COLLINEAR or model.projection is not None
        self.cov = cov + np.diag(_RIDGE * self.has_ridge * units**2)
        self.wander = L * (units * np.sqrt(long_run - 1))
        self._maps = observed_powers(self._F, C, max(_VIEWED, len(A)))
        # How much a unit of each state can come to move a residual, in its deviations.
        self.view = (np.abs(self._maps).max(axis=0) / units[:, None]).max(axis=0)
        self.may_grow = spectral_radius(A) > 1 - 1e-6
        self._rows: dict[bytes, Row] = {}

    @cached_property
    def memory(self) -> int:
        """After how many complete rows any error of the estimate is `FORGOTTEN`."""
        F, H = self._F, self.predictor.C / self.units[:, None]
        energy = doubled_sum(F.T, H.T @ H)
        left = FORGOTTEN**2 * energy.diagonal()
        shown = first_power(F, lambda P: bool(((energy @ P * P).sum(0) <= left).all()))
        # A state that no output shows still has an estimate.
        hidden = math.log(FORGOTTEN) / math.log(max(spectral_radius(F), FORGOTTEN))
        return max(shown, math.ceil(hidden))

    @cached_property
    def state_units(self) -> Array:
        """The `view`, with some size for the states that no output shows."""
        return np.where(self.view > 0, self.view, self.view.max(initial=0) or 1)

    @cached_property
    def symmetric_steps(self) -> int:
        """For how many steps E stays symmetric, since A amplifies its round-off."""
        A = self.predictor.A * self.state_units[:, None] / self.state_units
        with np.errstate(all="ignore"):
            sizes = np.linalg.norm(observed_powers(A, np.eye(len(A)), 16), axis=(1, 2))
        return max(int(np.cumprod(sizes < 30).sum()), 1)

    def size(self, E: Array) -> float:
        """An error covariance's largest effect on a residual, in its variances."""
        return float(np.abs(E.diagonal()) @ self.view**2)

    def row(self, seen: Array, unknown: Any = None) -> Row:
        """The equations for the outputs that are `seen`."""
        key = seen.tobytes() + (b"" if unknown is None else unknown.key())
        if (row := self._rows.get(key)) is None:
            if len(self._rows) > _MOST_ROWS:
                self._rows = {}
            row = self._rows[key] = self._new_row(seen, unknown)
        return row

    def _new_row(self, seen: Array, unknown: Any) -> Row:
        return self._row_for(seen, np.diag(1.0 * seen), np.zeros(self.wander.shape))

    def _row_for(self, seen: Array, used: Array, fixed: Array) -> Row:
        (A, B, C, D, L), p = self.predictor, len(seen)
        entry, wander = np.vstack([used, L - fixed]), self.wander[:, ~seen]
        N = entry @ self.cov @ entry.T
        N[:p, :p] += np.diag(~used.any(axis=1))
        N[p:, p:] += wander @ wander.T
        M, inputs = (np.vstack([used @ Y, X - fixed @ Y]) for Y, X in ((C, A), (D, B)))
        return Row(np.asfortranarray(M), N, used, fixed, inputs)

    def forget(self, E: Array) -> tuple[Array, Any]:
        """E and the unknown directions for an unknown start, given a diffuse E."""
        return E, None

    def shrink(self, E: Array, unknown: Any) -> tuple[Array, Any]:
        """A map of the estimate that keeps unstable modes finite during an outage."""
        scale, total = np.where(self.view > 0, self.view, 1e-300), np.eye(len(E))
        while self.size(total @ E @ total.T) > BLIND:
            _, modes = np.linalg.eigh(total @ E @ total.T * np.outer(scale, scale))
            mode = modes[:, -1]
            total = total - 0.9 * np.outer(mode / scale, mode * scale) @ total
        return total, unknown

    def coast(
        self, E: Array, unknown: Any, steps: int, variance: Array
    ) -> tuple[Array, Any, int]:
        """Cross a gap, in which the held inputs' errors have this variance.

        An unstable plant crosses only as many steps as leave it short of `BLIND`.
        Their number comes last.
        """
        A, B, _, _, L = self.predictor
        G = np.hstack([L @ square_root(self.cov), self.wander, B * np.sqrt(variance)])
        while steps:
            with np.errstate(all="ignore"):
                power, _, added = accumulate(A, np.zeros(len(A)), G @ G.T, steps)
                if self.size(after := power @ E @ power.T + added) < BLIND:
                    return after, unknown, steps
            steps //= 2
        return E, unknown, 0
