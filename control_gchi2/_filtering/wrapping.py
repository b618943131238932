"""Outputs that wrap around, such as angles."""

from __future__ import annotations

from collections.abc import Callable
from typing import Any, TypeVar

import numpy as np

from .._core.base import Array
from .._core.linalg import deviations
from .._models.observer.model import ResidualModel

_Result = TypeVar("_Result", bound=tuple[Any, ...])
_UNSEEN = 0.01  # deviations by which a whole turn may move the residual


def whole_turns(model: ResidualModel, cov: Array) -> Array:
    """(p, n), the change of the estimate that each output's whole turn comes to.

    That is its state at rest under y = period. It is zero for an output that does not
    wrap, or whose turns the plant remembers, as a spring would.
    """
    (F, G, H, J), periods = model.innovation_filter, np.diag(model.plant.periods)
    turns = np.linalg.solve(np.eye(len(F)) - F, G[:, : len(cov)] @ periods)
    left = np.abs(H @ turns + J[:, : len(cov)] @ periods)
    slack = _UNSEEN * deviations(cov)[:, None] + 1e-12 * periods.max()
    return np.asarray(turns * (left <= slack).all(axis=0)).T


class TooManyTurns(Exception):
    """The turns were guessed wrongly more often than was allowed."""


def on_nearest_turns(
    run: Callable[[Array], _Result], rows: Array, periods: Array, tries: float = np.inf
) -> _Result:
    """``run(rows)``, with each wrapping output on the turn nearest to its prediction.

    The result starts with the residuals. The turns are guessed from the outputs' steps,
    and mended in place at the first wrong one, at most so many `tries`.
    """
    if not len(columns := np.flatnonzero(periods)):
        return run(rows)
    for i in columns:
        _unwrap(rows[:, i], periods[i], 0.0)
    while (tries := tries - 1) >= 0:
        result = run(rows)
        turns = np.nan_to_num(np.round(result[0][:, columns] / periods[columns]))
        turns *= ~np.isnan(rows[:, columns])
        if not turns.any():
            return result
        first = int(turns.any(axis=1).argmax())
        for i, wrong in zip(columns, turns[first], strict=True):
            if wrong:
                rows[first, i] -= wrong * periods[i]
                known = np.flatnonzero(~np.isnan(rows[: first + 1, i]))[-4:]
                speeds = np.diff(rows[known, i]) / np.diff(known)
                speed = float(np.median(speeds)) if len(speeds) else 0.0
                _unwrap(rows[first:, i], periods[i], speed)
    raise TooManyTurns


def _unwrap(values: Array, period: float, speed: float) -> None:
    """In place, so that each value is within half a period of where `speed` leads."""
    rows = np.flatnonzero(~np.isnan(values))
    turns = np.round((np.diff(values[rows]) - speed * np.diff(rows)) / period)
    values[rows[1:]] -= period * turns.cumsum()
