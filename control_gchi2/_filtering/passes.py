"""Two ways to take the Kalman filter over many rows: in turn, and side by side."""

from __future__ import annotations

from scipy.linalg.lapack import dgesv
import math
from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np

from .._core.base import Array
from .._core.linalg import inverse_roots, symmetric
from .._data.plant import wrapped
from .kalman import BLIND, FORGOTTEN, Kalman, Row, Step, kalman_step

SCANNABLE = (
    1e8  # `Kalman.size` up to which joining stretches loses no digits that matter
)
_STRETCH_FLOATS = 2**17  # in one matrix of all stretches, so that it stays in the cache
_CALLS = 2500  # NumPy's overhead for a step, in entries of those matrices
_CHECKED = 4  # steps between two tests of whether the stretches' starts are forgotten


class Pass(NamedTuple):
    """The filter's results over T rows, and its state after them."""

    errors: Array  # (T, p), y - C x
    z: Array  # (T,), their squared whitened length
    S: Array  # (T, p, p), their covariances; or (T, p) variances without the `gains`
    gains: Array | None  # (T, n, p)
    estimates: Array | None  # (T, n), x before each row
    x: Array
    E: Array
    unknown: Any = None
    shrinks: dict[int, Array] = {}  # noqa: RUF012, never changed
    kept: Array | None = None
    settled: int = 0  # after how many rows no direction was unknown any more


def one_step(row: Row, E: Array, x: Array, y: Array, push: Array, doubt: Any) -> Step:
    """`kalman_step` on a row's equations, with the variances of held inputs' errors."""
    N = row.N if doubt is None else row.N + row.inputs * doubt @ row.inputs.T
    if row.kept is not None:
        push = push + row.fixed @ y
    return kalman_step(np.concatenate([E, x[None]]), row.M, N, row.used @ y, push)


def gain_of(step: Step, row: Row) -> Array:
    """(n, p), with zeros for the outputs that are missing."""
    return row.fixed + step.V.swapaxes(-1, -2) @ step.W @ row.used


def in_turn(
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
    errors, z, S = np.empty(y.shape), np.empty(length), np.empty((length, p, p))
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
        z[k], S[k], gains[k] = step.w[0] @ step.w[0], step.S, gain_of(step, row)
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
        errors, z, S, gains, estimates, x, E, unknown, shrinks, stacked, settled
    )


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

    from x = 0. Rows long after any hole need no correction. The others are cut into
    stretches, which are stepped together. Each first runs from x = 0 and E = 0, along
    with the derivative F of x by its start, and the information J that its rows give on
    that start. The true starts then follow in turn (see `_joined`), and each stretch is
    run again for as long as its start mattered.
    """
    (length, p), n, row = y.shape, len(E), kalman.row(np.ones(y.shape[1], bool))
    # A large error takes longer to forget, which signals that are far from zero cause.
    size = float(np.fmin(np.abs(y / kalman.units).max(initial=1), 1e300))
    rows = np.arange(length)
    if not detailed:
        longer = 1 + math.log(size) / -math.log(FORGOTTEN)
        rows = _after_holes(
            seen, doubts, bool(E.any()), math.ceil(longer * kalman.memory)
        )
    grid = _stretches(rows, length, kalman.memory, p + n)

    # The last row of each is for the steps that fill up the last stretch.
    errors, z = np.vstack([y, y[:1]]), np.zeros(length + 1)
    S = np.empty((length + 1, p, p) if detailed else (length + 1, p))
    gains = np.empty((length + 1, n, p)) if detailed else None
    states = np.zeros((length + 1, n)) if estimates else None
    if len(rows) < length:
        w = y @ inverse_roots(kalman.cov).T
        z[:-1], S[:] = np.einsum("ta,ta->t", w, w), kalman.cov.diagonal()
    noise, ends = _noise(kalman, row, seen, doubts), np.empty((n + 1, n))
    entry = np.vstack([row.used, row.fixed - kalman.predictor.L]).T
    last = (len(rows) - 1) % len(grid)

    def advance(carry: Array, j: int) -> Step:
        own = grid[j]
        driven = y.take(own, axis=0, mode="clip") @ entry
        there = seen.take(own, axis=0, mode="clip")
        step = kalman_step(
            carry, row.M, noise(own), driven[:, :p], driven[:, p:], there
        )
        z[own] = np.einsum("sa,sa->s", step.w[:, 0], step.w[:, 0])
        if row.kept is None:
            errors[own] = step.errors[:, 0]
        else:
            errors[own] = y.take(own, axis=0, mode="clip") - carry[:, n] @ C.T
        if gains is None:
            S[own] = np.einsum("saa->sa", step.S)
        else:
            S[own], gains[own] = step.S, gain_of(step, row)
        if states is not None:
            states[own] = carry[:, n]
        if j % interval == 0:
            step.carry[:, :n] = symmetric(step.carry[:, :n])
        if j == last:
            ends[:] = step.carry[-1, : n + 1]
        return step

    A, _, C, _, _ = kalman.predictor
    units = np.where(kalman.view > 0, kalman.view, kalman.view.max() or 1)
    # Round-off that is not symmetric grows as under A alone.
    growth = float(np.linalg.norm(A * units[:, None] / units, 2))
    interval = int(np.clip(3 / math.log(max(growth, 1.1)), 1, 16))
    carry = np.zeros((grid.shape[1], 2 * n + 1, n))
    carry[0, :n], carry[1:, n + 1 :] = E, np.eye(n)
    information, again = np.zeros((len(carry), n + 1, n + 1)), len(grid)
    for j in range(len(grid)):
        carry, _, w, *_ = advance(carry, j)
        if j < again:
            information += w @ w.swapaxes(1, 2).copy()
            if (
                j % _CHECKED == 0
                and not (
                    np.abs(carry[:, n + 1 :]).max(axis=0) * units / units[:, None]
                    > FORGOTTEN / size
                ).any()
            ):
                carry, again = np.ascontiguousarray(carry[:, : n + 1]), j + 1
    if len(carry) > 1:
        finished = ends.copy()
        carry = np.concatenate([carry[:1, : n + 1], _joined(carry, information)[:-1]])
        carry[0, :n], carry[0, n] = E, 0
        for j in range(again):
            carry = advance(carry, j).carry
        ends = ends if last < again else finished
    return Pass(
        errors[:-1],
        z[:-1],
        S[:-1],
        None if gains is None else gains[:-1],
        None if states is None else states[:-1],
        ends[n] * (rows[-1] == length - 1),
        symmetric(ends[:n]) * (rows[-1] == length - 1),
        kept=None if row.kept is None else np.tile(row.kept, (length, 1, 1)),
    )


def _after_holes(
    seen: Array, doubts: Array | None, uncertain: bool, span: int
) -> Array:
    """The rows with a hole in them or in the `span` rows before them."""
    flags = incomplete(seen, doubts)
    flags[0] |= uncertain or not flags.any()
    steps = np.arange(len(seen))
    latest = np.maximum.accumulate(np.where(flags, steps, -span - 1))
    return np.flatnonzero(steps - latest <= span)


def incomplete(seen: Array, doubts: Array | None) -> Array:
    """Which rows lack an output, or have a held input that may be off."""
    flags = np.zeros(len(seen), bool)
    flags[np.flatnonzero(~seen) // seen.shape[1]] = True
    return flags if doubts is None else flags | doubts.any(axis=1)


def _stretches(rows: Array, filler: int, memory: int, width: int) -> Array:
    """The rows as (steps, stretches).

    More stretches share NumPy's overhead, but each repeats about `memory` steps.
    """
    repeated = min(memory, math.isqrt(len(rows)))
    number = math.sqrt(len(rows) * _CALLS / width**2 / repeated)
    number = max(min(number, _STRETCH_FLOATS / width**2, 2 * math.sqrt(len(rows))), 1)
    steps = math.ceil(len(rows) / number)
    padded = np.pad(rows, (0, -len(rows) % steps), constant_values=filler)
    return np.ascontiguousarray(padded.reshape(-1, steps).T)


def _noise(
    kalman: Kalman, row: Row, seen: Array, doubts: Array | None
) -> Callable[[Array], Array]:
    """N for some rows, with what their missing outputs and held inputs add."""
    columns, variances = [], []
    if kalman.wander.any():
        columns.append(np.pad(kalman.wander, [(seen.shape[1], 0), (0, 0)]))
        variances.append(~seen)
    if doubts is not None:
        columns.append(row.inputs)
        variances.append(doubts)
    if not columns:
        return lambda rows: row.N
    G, each = np.hstack(columns), np.hstack(variances, dtype=float)
    outer = np.einsum("ai,bi->iab", G, G)
    return lambda rows: row.N + np.tensordot(each.take(rows, 0, mode="clip"), outer, 1)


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
