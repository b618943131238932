"""A pass of the Kalman filter over some rows, and taking one row by row."""

from __future__ import annotations

from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np

from .._core.base import Array
from .._core.linalg import symmetric
from .._data.plant import wrapped
from .kalman import BLIND, Kalman, KalmanStep, Row, kalman_step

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
