"""Outputs that wrap around, such as angles."""

from __future__ import annotations

import numpy as np

from .._core.base import Array
from .estimator import Run


def run_wrapped(
    run: Run, rows: Array, state: Array, periods: Array
) -> tuple[Array, Array, Array]:
    """Filter with each wrapping output on the turn that is nearest to its prediction.

    The turns are guessed from the outputs' steps, and mended at the first wrong one.
    It gives what `run` does, and the rows on those turns.
    """
    rows, columns = rows.copy(), np.flatnonzero(periods)
    for i in columns:
        _unwrap(rows[:, i], periods[i], 0.0)
    while True:
        residuals, after = run(rows, state)
        turns = np.nan_to_num(np.round(residuals[:, columns] / periods[columns]))
        if not turns.any():
            return residuals, after, rows
        first = int(turns.any(axis=1).argmax())
        for i, wrong in zip(columns, turns[first], strict=True):
            if wrong:
                rows[first, i] -= wrong * periods[i]
                known = rows[: first + 1, i][~np.isnan(rows[: first + 1, i])]
                step = np.median(np.diff(known[-4:])) if len(known) > 1 else 0.0
                _unwrap(rows[first:, i], periods[i], step)


def _unwrap(values: Array, period: float, step: float) -> None:
    """In place, so that each value is within half a period of the last plus `step`."""
    present = ~np.isnan(values)
    turns = np.round((np.diff(values[present]) - step) / period)
    values[present] -= period * np.append(0, turns.cumsum())[: present.sum()]
