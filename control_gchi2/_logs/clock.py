"""Time stamps: finding them in a table, and checking them against the plant."""

from __future__ import annotations

from typing import Any, NamedTuple

import numpy as np

from .._base import Array, DataWarning, count, warn

TIME_COLUMNS = ("t", "time", "timestamp", "time_s")
_GAP = 1.75  # a step of this many periods is no longer jitter


class Stamps(NamedTuple):
    """When each row was recorded."""

    values: Array
    unit: str  # "rows" for row numbers, "time", or "date" for seconds since 1970


def table_stamps(table: Any, signals: tuple[str, ...]) -> Stamps | None:
    """Take stamps from a time index, a time column, or the rows' numbers."""
    index = table.index
    numbered = index.dtype.kind in "iu" and str(index.name).lower() not in TIME_COLUMNS
    if not numbered and (stamps := _seconds(index)) is not None:
        return stamps
    for label in getattr(table, "columns", ()):
        if is_time_column(label, signals) and (stamps := _seconds(table[label])):
            return stamps
    # Rows that were dropped leave holes in the numbering.
    if numbered and len(index) > 1:
        steps = np.diff(index.to_numpy(dtype=float))
        if steps.min() > 0 and np.median(steps) == 1:
            return Stamps(index.to_numpy(dtype=float), "rows")
    return None


def is_time_column(label: Any, signals: tuple[str, ...]) -> bool:
    """Whether a column holds time stamps. A capital T is taken for a temperature."""
    name = str(label).strip()
    return name.lower() in TIME_COLUMNS and name != "T" and name not in signals


def _seconds(column: Any) -> Stamps | None:
    kind = column.dtype.kind
    if kind in "iuf":
        return Stamps(column.to_numpy(dtype=float, na_value=np.nan), "time")
    if kind == "m":
        return Stamps(column.to_numpy() / np.timedelta64(1, "s"), "time")
    if kind == "M":
        since = column.to_numpy(dtype="datetime64[us]") - np.datetime64(0, "us")
        return Stamps(since / np.timedelta64(1, "s"), "date")
    return None


def skipped_samples(stamps: Stamps, period: float | None, last: float | None) -> Array:
    """How many samples are absent before each row; reports whatever is amiss."""
    values, by_row = stamps.values, stamps.unit == "rows"
    skipped = np.zeros(len(values), int)
    if last is not None and not (by_row and values[0] <= last):
        values = np.concatenate([[last], values])
    steps = np.diff(values)
    if not (steps >= 0).all():
        row = int(np.argmin(steps >= 0)) + len(skipped) - len(steps)
        raise ValueError(
            f"the time stamps of outputs go back or are missing at row {row}; sort "
            "the rows, or if they hold several recordings pass each on its own"
        )
    if not steps.any():
        return skipped
    period = 1.0 if by_row else period
    # Stamps coarser than the period repeat, and then advance by one tick.
    coarse = np.mean(steps == 0) > 0.1
    tick = float(np.median(steps[steps > 0]))
    trusted = period is not None and (len(steps) < 4 or 0.55 < tick / period < 1.7)
    gaps = steps > _GAP * (period if period and trusted and not coarse else tick)
    usual = steps[~gaps].mean() if not gaps.all() else period or tick
    if period and abs(usual - period) > 0.01 * period + tick * (1 + gaps.sum()) / len(
        steps
    ):
        warn(
            f"the time stamps are {usual:.6g} apart but the plant's dt is {period:g}, "
            "so the model does not describe this recording; resample one of them, or "
            "give the stamps in the unit of dt",
            DataWarning,
        )
    elif not coarse and not steps.all():
        repeats = count(int((steps == 0).sum()), "row")
        warn(f"the time stamp repeats in {repeats}; drop duplicate rows", DataWarning)
    if gaps.any():
        lost = np.where(
            gaps, np.round(steps / (period if period and trusted else usual)) - 1, 0
        )
        skipped[len(skipped) - len(steps) :] = lost
        warn(
            f"the recording has {count(int(gaps.sum()), 'gap')} with "
            f"{count(int(lost.sum()), 'sample')} absent, the first before row "
            f"{np.flatnonzero(skipped)[0]}; the observer coasts across, holding the "
            "inputs",
            DataWarning,
        )
    return skipped
