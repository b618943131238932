"""The Kalman filter over many rows at once, as stretches that are stepped together.

A stretch does not know its start until the one before it has ended. So each first runs
from x = 0 and E = 0, along with the derivative F of x by its start, and the information
J that its rows give on that start. The true starts then follow in turn, and each is run
again for as long as its start mattered. That is exact for any memory, and costs
little more than one pass if the memory is short.
"""

from __future__ import annotations

import math
from collections.abc import Callable

import numpy as np
from scipy.linalg.lapack import dgesv

from .._core.base import Array
from .._core.linalg import inverse_roots, symmetric
from .kalman import FORGOTTEN, PARTS, Kalman, KalmanStep, Row, kalman_step
from .passes import Pass, gain_of, incomplete

_STRETCH_FLOATS = 180_000  # in one matrix of all stretches, to stay in the cache
_CALLS = 2500  # NumPy's overhead for a step and output, in entries of those matrices


def side_by_side(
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
