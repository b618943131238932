"""The time-varying Kalman filter that takes over from the observer in and after holes.

It is the filter of the plant in innovations form,

    x[k+1] = A x[k] + B u[k] + L e[k],    y[k] = C x[k] + D u[k] + e[k],

whose noise e is white, with the residual's steady covariance. Its error covariance E is
zero in steady state, where its gain is L. If L is the Kalman gain of the user's plant,
this is that plant's Kalman filter too, with E = P - P_steady.
"""

from __future__ import annotations

import math
from collections.abc import Callable
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np
from scipy.linalg.lapack import dgesv

from .._common.base import Array
from .._core.disturbance import Split, observable
from .._core.observer import Predictor, ResidualModel
from .._core.plant import wrapped
from .._numerics.dynamics import Dynamics, LinearFilter
from .._numerics.linalg import (
    accumulate,
    deviations,
    doubled_sum,
    first_power,
    inverse_roots,
    observed_powers,
    spectral_radius,
    square_root,
    symmetric,
)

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


# MERGED: The Kalman filter in and after holes, for a plant with an unknown input.
#
# No variance is large enough to stand for a disturbance of any size. So the directions
# of the state that it has reached unseen are kept apart as unknown, and each row first
# gives up as many outputs as it takes to find them (Durbin and Koopman's exact diffuse
# filter). What is left of the row is its residual.


_UNSEEN = 1e-10  # effect of a direction of unit length that is taken for round-off
# Share of a direction's whole effect that a row must show to find it. Less would give
# it a variance that drowns the others' in round-off. Holes may hide the rows that show
# that much, so it halves after each wait. It is least if no state is unknown.
_CLEAR, _WAIT, _HALVINGS = 0.05, 64, 9
_RELUCTANCE = 1e-3  # weight of an unknown state beside the disturbance's, in a gain


class Unknown(NamedTuple):
    """Directions of the state whose error has no variance, but may have any size."""

    basis: Array  # orthonormal, over the states that complete rows show
    waited: int = (
        0  # rows that showed one too faintly to find it, up to the last halving
    )

    def key(self) -> bytes:
        """What a row's equations depend on."""
        return self.basis.tobytes() + self.waited.to_bytes(2)


class UnknownInput(Kalman):
    """For innovations of any size in the directions that the residual lacks."""

    def __init__(self, model: ResidualModel, cov: Array, long_run: Array) -> None:
        assert model.projection is not None
        self._projection, F = model.projection, model.dynamics.F
        # The projection is at right angles in these units, whatever their scale.
        units = model.innovation_units
        self._scales = units * (np.linalg.norm(deviations(cov) / units) or 1)
        axes = Split.of(self._projection * units / units[:, None], 0.5)
        self._lost, parity = axes.left_null, axes.left.T / self._scales
        lost = self._scales[:, None] * self._lost
        super().__init__(model, cov + lost @ lost.T, long_run)
        self.may_grow = True  # the outputs that are there may have an unstable zero
        self._residual_cov = self._projection @ self.cov @ self._projection.T
        # An error that complete rows never show is as good as a disturbance itself.
        scale = np.where(self.view > 0, self.view, 1)
        H = parity @ model.dynamics.H / scale
        seen = observable(F * scale[:, None] / scale, H, len(self._maps))
        basis, self._future = seen.right, np.diag(seen.sizes)  # its whole effect
        self._to_states, self._from_states = basis / scale[:, None], basis.T * scale
        self._nothing = Unknown(np.zeros((basis.shape[1], 0)), _WAIT * _HALVINGS)

    def forget(self, E: Array) -> tuple[Array, Unknown]:
        """Take every direction as unknown, which needs no variance."""
        return 0 * E, Unknown(np.eye(len(self._future)))

    def _new_row(self, seen: Array, unknown: Unknown | None) -> Row:
        basis, waited = unknown or self._nothing
        (_, _, C, _, L), units = self.predictor, self._scales[:, None]
        # The effect of each unknown on the innovation, and on the next state.
        errors, own = self._to_states @ basis, slice(basis.shape[1])
        shown = np.hstack([self._projection @ C @ errors, units * self._lost])
        moved = L @ shown
        moved[:, own] += self._F @ errors
        present = np.diag(1 / self._scales)[seen]
        split = Split.of(present @ shown, _UNSEEN)
        left = split.left_null.T @ present
        # A direction that has only begun to show is left to the steady gain for now.
        whole = np.eye(shown.shape[1])
        whole[own, own] = np.linalg.inv(np.linalg.qr(self._future @ basis)[1])
        clear = Split.of(
            split.sizes[:, None] * split.right.T @ whole,
            _CLEAR / 2 ** (waited // _WAIT),
        )
        faint = split.left @ clear.left_null
        fixed = (L * self._scales)[:, seen] @ faint @ faint.T @ present
        moved -= fixed @ shown
        still = moved @ np.linalg.qr(whole @ clear.right_null)[0]
        # The disturbance explains what it can, so that errors follow the plant's zeros.
        rows = (split.left @ clear.left).T @ present
        whole[:, own] *= _RELUCTANCE
        fixed += moved @ whole @ Split.of(rows @ shown @ whole, 0).inverse @ rows
        cov, used = self._residual_cov, np.pad(left, [(0, len(C) - len(left)), (0, 0)])
        waited = min((waited if unknown else 0) + bool(faint.size), _WAIT * _HALVINGS)
        return self._row_for(seen, used, fixed)._replace(
            kept=cov @ left.T @ np.linalg.solve(left @ cov @ left.T, left),
            unknown=_unknown(self._from_states @ still, waited),
        )

    def shrink(self, E: Array, unknown: Unknown | None) -> tuple[Array, Unknown | None]:
        """What is taken off the estimate may hold any amount of the disturbance."""
        shrink, _ = super().shrink(E, unknown)
        moved = self._from_states @ (np.eye(len(E)) - shrink)
        moved = _span(moved / np.where(self.view > 0, self.view, 1))
        both = np.hstack([(unknown or self._nothing).basis, moved])
        return shrink, _unknown(both, unknown.waited if unknown else 0)

    def coast(
        self, E: Array, unknown: Unknown | None, steps: int, variance: Array
    ) -> tuple[Array, Unknown | None, int]:
        """Also mark what the disturbance can reach, which n empty rows show."""
        E, _, steps = super().coast(E, unknown, steps, variance)
        for _ in range(len(self._future)):
            later = self.row(np.zeros(len(self.cov), bool), unknown).unknown
            both = [(each or self._nothing).basis for each in (unknown, later)]
            unknown = _unknown(np.hstack(both), 0)
        return E, unknown, steps


def _unknown(vectors: Array, waited: int) -> Unknown | None:
    basis = _span(vectors)
    return Unknown(basis, waited) if basis.size else None


def _span(vectors: Array) -> Array:
    """An orthonormal basis, which is the same whenever it is of the whole space."""
    basis = Split.of(vectors, _UNSEEN * max(np.abs(vectors).max(initial=0), 1)).left
    return np.eye(len(basis)) if basis.shape[1] == len(basis) else basis


# MERGED: A pass of the Kalman filter over some rows, and taking one row by row.


_CANCELS = 1e4  # variance of an innovation, in steady ones


class Pass(NamedTuple):
    """The filter's results over T rows, and its state after them."""

    errors: Array  # (T, p), y - C x
    z: Array | None  # (T,), their squared whitened length; None with the `gains`
    S: Array  # (T, p, p), their covariances; or (T, p) variances without the `gains`
    gains: Array | None  # (T, n, p)
    estimates: Array | None  # (T, n), x before each row
    x: Array
    E: Array
    unknown: Any = None
    shrinks: dict[int, Array] = {}  # noqa: RUF012, never changed
    kept: Array | None = None
    settled: int = 0  # after how many rows no direction was unknown any more


def one_step(
    row: Row, E: Array, x: Array, y: Array, push: Array, doubt: Any
) -> KalmanStep:
    """`kalman_step` on a row's equations, with the variances of held inputs' errors."""
    N = row.N if doubt is None else row.N + row.inputs * doubt @ row.inputs.T
    push = push if row.kept is None else push + row.fixed @ y
    carry, p = np.concatenate([E, x[None]]), len(y)
    step = kalman_step(carry, row.M, (N[:, :p], N[p:, p:]), row.used @ y, push)
    if (step.S.diagonal() > _CANCELS * N.diagonal()[:p]).any():
        # A E A' - K S K' would lose the small directions. Joseph's form keeps them.
        T = np.hstack([-step.V @ step.W, np.eye(len(E))])
        step.carry[: len(E)] = (closed := T @ row.M) @ E @ closed.T + T @ N @ T.T
    return step


def gain_of(step: KalmanStep, row: Row) -> Array:
    """(n, p), with zeros for the outputs that are missing."""
    return row.fixed + step.V @ step.W @ row.used


def sequential_kalman(
    kalman: Kalman,
    start: tuple[Array, Array, Any],
    y: Array,
    pushes: Array,
    doubts: Array | None,
    periods: Array,
    meet: Callable[[Array, Array, Array], Array] | None = None,
) -> Pass:
    """Filter (T, p) rows with NaN for holes, one by one, from (x, E, unknown).

    This way takes anything: unknown directions, outputs that wrap, and an estimate that
    must be shrunk, or moved to `meet` a row.
    """
    (x, E, unknown), C, (length, p) = start, kalman.predictor.C, y.shape
    seen, wraps, n = ~np.isnan(y), periods.any(), len(x)
    errors, S = np.empty(y.shape), np.empty((length, p, p))
    gains, estimates = np.empty((length, n, p)), np.empty((length, n))
    shrinks, kept, settled = {}, [], 0
    for k, (outputs, there) in enumerate(zip(np.where(seen, y, 0), seen, strict=True)):
        estimates[k] = x = x if meet is None else meet(x, E, y[k])
        errors[k] = outputs - C @ x
        if wraps:
            errors[k] = wrapped(errors[k], periods)
            outputs = errors[k] + C @ x
        row = kalman.row(there, unknown)
        doubt = None if doubts is None else doubts[k]
        step = one_step(row, E, x, outputs, pushes[k], doubt)
        S[k], gains[k] = step.S, gain_of(step, row)
        settled = k + 1 if unknown else settled
        E, x, unknown = symmetric(step.carry[:n]), step.carry[n], row.unknown
        kept.append(row.kept)
        if (
            kalman.may_grow
            and kalman.size(E) > BLIND
            and (doubt is not None or not there.all())
        ):
            shrinks[k], unknown = kalman.shrink(E, unknown)
            E, x = shrinks[k] @ E @ shrinks[k].T, shrinks[k] @ x
    stacked = None if kept[0] is None else np.array(kept)
    return Pass(
        errors, None, S, gains, estimates, x, E, unknown, shrinks, stacked, settled
    )


def incomplete(seen: Array, doubts: Array | None) -> Array:
    """Which rows lack an output, or have a held input that may be off."""
    flags = np.zeros(len(seen), bool)
    flags[np.flatnonzero(~seen) // seen.shape[1]] = True
    return flags if doubts is None else flags | doubts.any(axis=1)


# MERGED: The Kalman filter over many rows at once, as stretches that are stepped together.
#
# A stretch does not know its start until the one before it has ended. So each first runs
# from x = 0 and E = 0, along with the derivative F of x by its start, and the information
# J that its rows give on that start. The true starts then follow in turn, and each is run
# again for as long as its start mattered. That is exact for any memory, and costs
# little more than one pass if the memory is short.


_STRETCH_FLOATS = 180_000  # in one matrix of all stretches, to stay in the cache
_CALLS = 2500  # NumPy's overhead for a step and output, in entries of those matrices


def parallel_kalman(
    kalman: Kalman,
    E: Array,
    y: Array,
    seen: Array,
    doubts: Array | None,
    *,
    detailed: bool,
    estimates: bool,
) -> Pass:
    """Correct the steady observer, whose centred residuals are y, for missing outputs.

    Whatever it was given in their place, the filter's estimate is the observer's plus

        x <- A x - L y + K (y - C x),

    from x = 0. So unless it must be `detailed`, rows long after any hole are skipped.
    """
    (length, p), n, (_, _, C, _, L) = y.shape, len(E), kalman.predictor
    # Each result starts as the observer's, and has one more row for the filler.
    errors, present = np.vstack([y, y[:1]]), np.vstack([seen, np.ones(p, bool)])
    w = errors @ inverse_roots(kalman.cov).T
    z = np.einsum("ta,ta->t", w, w)
    S = np.repeat([kalman.cov if detailed else kalman.cov.diagonal()], length + 1, 0)
    gains = np.empty((length + 1, n, p)) if detailed else None
    states = np.zeros((length + 1, n)) if estimates else None

    # A large error takes longer to forget, and signals far from zero cause one.
    negligible = FORGOTTEN / float(np.fmin(z.max(initial=1), 1e300)) ** 0.5
    span = length if detailed else kalman.memory * math.log(negligible, FORGOTTEN)
    rows = _after(incomplete(seen, doubts), math.ceil(span))
    grid, row = _stretches(rows, length, kalman.memory, p, n), kalman.row(present[-1])
    noise = _noise(kalman, row, seen, doubts, grid.shape[1])
    entry = np.vstack([row.used, row.fixed - L]).T

    def advance(carry: Array, own: Array) -> KalmanStep:
        observed, there = y.take(own, axis=0, mode="clip"), present.take(own, axis=0)
        outputs, push = np.hsplit(observed @ entry, [p])
        step = kalman_step(carry, row.M, noise(own), outputs, push, there)
        errors[own] = observed - carry[n] @ C.T
        if gains is None:
            z[own] = np.einsum("sa,sa->s", step.w[:, 0], step.w[:, 0])
            S[own] = np.einsum("saa->sa", step.S)
        else:
            S[own], gains[own] = step.S, gain_of(step, row)
        if states is not None:
            states[own] = carry[n]
        return step

    end = _scanned(kalman, advance, E, grid, len(rows), negligible)
    end *= rows[-1] == length - 1
    return Pass(
        errors[:-1],
        None if detailed else z[:-1],
        S[:-1],
        None if gains is None else gains[:-1],
        None if states is None else states[:-1],
        end[n],
        symmetric(end[:n]),
        kept=None if row.kept is None else np.tile(row.kept, (length, 1, 1)),
    )


def _scanned(
    kalman: Kalman,
    advance: Callable[[Array, Array], KalmanStep],
    E: Array,
    grid: Array,
    length: int,
    negligible: float,
) -> Array:
    """`advance` through the `grid` of rows; give E and x after the first `length`."""
    n, (steps, stretches), units = len(E), grid.shape, kalman.state_units
    (final, last), end = divmod(length - 1, steps), np.empty((n + 1, n))

    def stepped(carry: Array, j: int) -> tuple[Array, Array]:
        carry, w, *_ = advance(carry, grid[j])
        if j % kalman.symmetric_steps == 0:
            carry[:n] = (carry[:n] + carry[:n].T) / 2
        if j == last:
            end[:] = carry[: n + 1, final]
        return carry, w

    carry = np.zeros((2 * n + 1, stretches, n))  # E, x and F'
    carry[:n, 0], carry[n + 1 :, 1:] = E, np.eye(n)[:, None]
    information, again = np.zeros((stretches, n + 1, n + 1)), steps
    for j in range(steps):
        carry, w = stepped(carry, j)
        if j < again:
            information += w @ w.swapaxes(1, 2).copy()
            F = np.abs(carry[n + 1 :]).max(axis=1)
            if (F * units < negligible * units[:, None]).all():
                carry, again = carry[: n + 1], j + 1
    starts = np.roll(_joined(carry.swapaxes(0, 1), information), 1, axis=0)
    starts[0, :n], starts[0, n] = E, 0
    carry = np.ascontiguousarray(starts.swapaxes(0, 1))
    for j in range(again):
        carry, _ = stepped(carry, j)
    return end


def _joined(carry: Array, information: Array) -> Array:
    """The true E and x at the end of each stretch, as (stretches, n + 1, n).

    A stretch that ran from zero ended at E1 and x1, and its rows said J x0 = h of its
    start. From E0 and x0 it would have ended, with G = inv(I + E0 J), at

        E1 + F G E0 F',    x1 + F G (x0 + E0 h).
    """
    n = carry.shape[2]
    ends, eye = carry[:, : n + 1].copy(), np.eye(n)
    for k in range(1, len(carry) * (carry.shape[1] > n + 1)):
        (E0, x0), F = np.split(ends[k - 1], [n]), carry[k, n + 1 :].T
        h, J = -information[k, 1:, 0], information[k, 1:, 1:]
        # LAPACK itself, which lets an unstable mode run away for the caller to see.
        moved = F @ dgesv(eye + E0 @ J, np.column_stack([E0, x0[0] + E0 @ h]))[2]
        ends[k, :n] += symmetric(moved[:, :n] @ F.T)
        ends[k, n] += moved[:, n]
    return ends


def _after(holes: Array, span: int) -> Array:
    """The rows at most `span` after the first row, or after one with a hole."""
    steps = np.arange(len(holes))
    return np.flatnonzero(steps - np.maximum.accumulate(steps * holes) <= span)


def _stretches(rows: Array, filler: int, memory: int, p: int, n: int) -> Array:
    """The rows as (steps, stretches).

    More stretches share NumPy's overhead, but each repeats about `memory` steps.
    """
    repeated = min(memory, math.isqrt(len(rows)))
    number = math.sqrt(len(rows) * _CALLS * p / (p + n) ** 2 / repeated)
    number = max(
        min(number, _STRETCH_FLOATS / (p + n) ** 2, 2 * math.sqrt(len(rows))), 1
    )
    number = PARTS * round(number / PARTS) or round(number)
    padded = np.pad(rows, (0, -len(rows) % number), constant_values=filler)
    return np.ascontiguousarray(padded.reshape(number, -1).T)


def _noise(
    kalman: Kalman, row: Row, seen: Array, doubts: Array | None, stretches: int
) -> Callable[[Array], tuple[Array, Array]]:
    """The noise for a row of each stretch, with what its holes add."""
    p, N = seen.shape[1], np.repeat(row.N[:, None], stretches, axis=1)
    R, Q = N[..., :p].copy(), N[p:, :, p:].copy()
    columns, variances = [], []
    if kalman.wander.any():
        columns.append(np.pad(kalman.wander, [(seen.shape[1], 0), (0, 0)]))
        variances.append(~seen)
    if doubts is not None:
        columns.append(row.inputs)
        variances.append(doubts)
    if not columns:
        return lambda rows: (R, Q)
    G, each = np.hstack(columns), np.hstack(variances, dtype=float)
    outer = np.einsum("ai,bi->aib", G, G)

    def noise(rows: Array) -> tuple[Array, Array]:
        own = each.take(rows, axis=0, mode="clip")
        return R + own @ outer[..., :p], Q + own @ outer[p:, :, p:]

    return noise


# MERGED: Holes that repeat, as a slow sensor's do, and the periodic filter for them.


_LONGEST = 512  # rows x outputs of a period, whose lifted filter is still small


def period_of(seen: Array) -> int:
    """After how many rows the first of (T, p) rows repeat their holes; else 0."""
    width = seen.shape[1]
    data = seen[: 4 * _LONGEST // width].tobytes()
    half, place = data[: len(data) // width // 2 * width], 0
    while 0 in half and 0 <= (place := data.find(half, place + 1)) <= _LONGEST:
        if not place % width:
            return place // width
    return 0


def repeating(seen: Array, period: int, doubts: Array | None) -> int:
    """How many of the rows make whole periods like the first, with all their inputs."""
    differs = np.flatnonzero(seen[period:] != seen[:-period])
    length = period + int(differs[0]) // seen.shape[1] if len(differs) else len(seen)
    if doubts is not None and len(held := np.flatnonzero(doubts)):
        length = min(length, int(held[0]) // doubts.shape[1])
    return length // period * period


class PeriodicFilter:
    """A filter with (period, n, p) gains, lifted so that each step is a whole period.

    Only r - mean gets those gains; the healthy mean keeps the steady one.
    """

    def __init__(self, predictor: Predictor, mean: Array, gains: Array) -> None:
        (A, B, C, D, L), (period, n, p) = predictor, gains.shape
        # Each step's state and residual, from the first state, the rows, and a one.
        q = p + B.shape[1]
        state, residuals = np.eye(n, n + period * q + 1), []
        for k, K in enumerate(gains):
            own = slice(n + k * q, n + (k + 1) * q)
            residuals.append(-C @ state)
            residuals[-1][:, own] += np.hstack([np.eye(p), -D])
            state = A @ state + K @ residuals[-1]
            state[:, own][:, p:] += B
            state[:, -1] += (L - K) @ mean
        self._period, self._outputs = period, p
        self._filter = LinearFilter(
            Dynamics(*np.hsplit(state, [n]), *np.hsplit(np.vstack(residuals), [n]))
        )

    def __call__(self, rows: Array, x: Array) -> tuple[Array, Array]:
        """The residuals of whole periods of (y, u) rows, and the state after them."""
        absent, period, p = np.isnan(rows), self._period, self._outputs
        signals = np.ones((len(rows) // period, period * rows.shape[1] + 1))
        signals[:, :-1] = np.where(absent, 0, rows).reshape(len(signals), -1)
        outputs, states = self._filter(signals[None], x[None])
        return np.where(absent[:, :p], np.nan, outputs.reshape(-1, p)), states[0].copy()
