"""The state estimates over a recording, from the least that must be kept for them."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from .._core import recursions
from .._core.base import Array
from .._core.dynamics import Dynamics
from .._core.linear_filter import LinearFilter
from .._models.observer.model import ResidualModel

_SHORT = 256  # rows, whose outputs cost less to keep than to do without
_GROWTH = 1e3  # of a residual's round-off along a trail, which then stays negligible
_MOST_FLOATS = 2**19  # in the matrices of one stretch of a cycle


class Trail(NamedTuple):
    """Enough to find the estimates over some rows, absent ones included."""

    length: int
    start: Array  # the first estimate; or all of them, if there are no `signals`
    signals: Array | None = None  # outputs and inputs, or the inputs alone
    gains: Array | None = None  # of each row of a cycle; None for the steady gain


def needs_no_outputs(model: ResidualModel, rows: int) -> bool:
    """Whether over so many steady rows the residuals can safely stand in for them."""
    if rows <= _SHORT or model.projection is not None:
        return False
    A, _, C, _, L = model.predictor
    with np.errstate(all="ignore"):
        echo = (C @ np.linalg.matrix_power(A, rows) @ L).diagonal()
    return bool((np.abs(echo) < _GROWTH).all())


def estimates(
    model: ResidualModel,
    mean: Array,
    trails: list[Trail],
    residuals: Array,
    places: Array,
) -> Array:
    """The plant's states, as (T, n), at rows that have these places on the trails."""
    (A, B, _, _, L), (F, G, _, _) = model.predictor, model.innovation_twin
    own = model.basis.matrix[: len(model.plant.A)]
    none = np.zeros((len(own), G.shape[1]))
    from_outputs = LinearFilter(Dynamics(F, G, own, none))
    found, start = np.empty((len(places), len(own))), 0
    for length, first, signals, gains in trails:
        rows = slice(*np.searchsorted(places, [start, start + length]))
        if signals is None:
            states = first @ own.T
        elif gains is not None:
            states = _over_cycles(model, mean, first, signals, gains) @ own.T
        elif signals.shape[1] == G.shape[1]:
            states = from_outputs(signals[None], first[None])[0][0]
        else:
            through = LinearFilter(Dynamics(A, np.hstack([L, B]), own, none))
            driving = np.hstack([residuals[rows], signals])
            states = through(driving[None], first[None])[0][0]
        found[rows], start = states[places[rows] - start], start + length
    return found


def stepping(model: ResidualModel, mean: Array, K: Array) -> tuple[Array, Array, Array]:
    """F, G and push of xh[k+1] = F xh + G (y, u) + push, for each of some gains.

    Only the surprise gets the new gain; the healthy mean keeps the steady one.
    """
    A, B, C, D, L = model.predictor
    return A - K @ C, np.concatenate([K, B - K @ D], axis=2), (L - K) @ mean


def _over_cycles(
    model: ResidualModel, mean: Array, state: Array, signals: Array, gains: Array
) -> Array:
    (F, G, push), found = stepping(model, mean, gains), []
    size = max(_MOST_FLOATS // (F[0].size + G[0].size + 1), 1)
    for start in range(0, len(signals), size):
        rows = np.nan_to_num(signals[start : start + size])
        phase = np.arange(start, start + len(rows)) % len(gains)
        pushes = np.einsum("tab,tb->ta", G[phase], rows) + push[phase]
        states = recursions.states(F[phase], pushes, state)
        found.append(states[:-1])
        state = states[-1]
    return np.vstack(found)
