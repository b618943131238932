"""Time stamps: finding them in a table, and checking them against the plant."""

from __future__ import annotations

import re
from typing import Any, NamedTuple

import numpy as np

from .._base import Array, DataWarning, count, warn

# A capital T is left out, as it is more often a temperature.
_TIME_NAME = re.compile(r"t|(?i:time|timestamp|date|datetime|time_s|time ?[\[(]s[])])")
_GAP = 1.75  # a step of this many periods is no longer jitter


class Stamps(NamedTuple):
    """When each row was recorded."""

    values: Array
    unit: str  # "rows" for row numbers, "time", or "date" for seconds since 1970


class Ticks(NamedTuple):
    """Where some rows lie in time."""

    time: Array
    skipped: Array  # how many samples are absent before each row


class Clock:
    """Follows the time stamps of one recording, piece by piece."""

    def __init__(self, period: float | None) -> None:
        self._period, self._steps, self._first_stamp = period, 0, 0.0
        self._last_stamp: float | None = None

    def advance(self, stamps: Stamps | None, length: int) -> Ticks:
        """Place the next rows."""
        skipped, first = np.zeros(length, int), self._steps
        if stamps is not None:
            skipped = skipped_samples(stamps, self._period, self._last_stamp)
        self._steps += length + int(skipped.sum())
        if stamps is not None:
            if self._last_stamp is None and stamps.unit == "date":
                self._first_stamp = stamps.values[0]
            self._last_stamp = stamps.values[-1]
            if stamps.unit != "rows":
                return Ticks(stamps.values - self._first_stamp, skipped)
        steps = np.arange(first, first + length, dtype=float)
        if skipped.any():
            steps += skipped.cumsum()
        return Ticks(steps * (self._period or 1.0), skipped)


def table_stamps(table: Any, signals: tuple[str, ...]) -> Stamps | None:
    """Take stamps from a time index, a time column, or the rows' numbers."""
    index = table.index.get_level_values(-1)
    named = _TIME_NAME.fullmatch(str(index.name))
    if named or index.dtype.kind in "fmM":
        return _seconds(index)
    if columns := time_columns(table, signals):
        return _seconds(table.iloc[:, columns[0]])
    if index.dtype.kind not in "iu":
        return None
    # Rows that were dropped leave holes in the numbering.
    if index.is_monotonic_increasing and index.is_unique:
        return Stamps(index.to_numpy(dtype=float), "rows")
    warn(
        "the rows' numbers are out of order, as after shuffling or joining recordings; "
        "pass one recording in the order of time, after reset_index(drop=True)",
        DataWarning,
    )
    return None


def time_columns(table: Any, signals: tuple[str, ...]) -> list[int]:
    """Positions of the columns that hold time stamps."""
    return [
        i
        for i, (label, kind) in enumerate(
            table.dtypes.items() if table.ndim == 2 else ()
        )
        if (name := str(label).strip()) not in signals
        and (_TIME_NAME.fullmatch(name) or kind.kind in "mM")
    ]


def check_same_rows(outputs: Any, inputs: Any) -> None:
    """Report the indexes of two tables if they place their rows differently."""
    counting = (
        i.dtype.kind in "iu" and i[0] == 0 and i[-1] == len(i) - 1
        for i in (outputs, inputs)
    )
    if not outputs.equals(inputs) and not any(counting):
        warn(
            "inputs and outputs differ in their index, but their rows are paired in "
            "order; align them first, for example with pandas.merge_asof",
            DataWarning,
        )


def _seconds(column: Any) -> Stamps | None:
    if column.dtype.kind not in "iufmM":
        import pandas as pd

        try:
            column = pd.to_datetime(column, format="ISO8601", utc=True)
        except (TypeError, ValueError):
            warn(
                f"the time stamps in {column.name!r} are text, so gaps cannot be seen; "
                "convert them with pandas.to_datetime",
                DataWarning,
            )
            return None
    kind = column.dtype.kind
    if kind in "iuf":
        return Stamps(column.to_numpy(dtype=float, na_value=np.nan), "time")
    if kind == "m":
        return Stamps(column.to_numpy() / np.timedelta64(1, "s"), "time")
    since = column.to_numpy(dtype="datetime64[us]") - np.datetime64(0, "us")
    return Stamps(since / np.timedelta64(1, "s"), "date")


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
            "the rows, drop those without a stamp, and pass each recording on its own"
        )
    if not steps.any():
        return skipped
    period = 1.0 if by_row else period
    # Stamps coarser than the period repeat, and then advance by one tick.
    coarse = np.mean(steps == 0) > 0.1
    tick = float(np.median(steps[steps > 0]))
    # However many samples are lost, some neighbours are still one period apart.
    single = (
        len(steps) < 4 or np.mean((steps > 0) & (steps < _GAP * (period or 0))) > 0.05
    )
    if period and single and not coarse and tick > 0.55 * period:
        tick = period
    gaps = steps > _GAP * tick
    usual = tick if gaps.all() else steps[~gaps].mean()
    agrees = period and abs(usual - period) <= 0.01 * period + tick * (
        1 + gaps.sum()
    ) / len(steps)
    if period and not agrees:
        warn(
            f"only one row in {usual:.3g} is there, so the model does not describe "
            "this recording; pass every row, or reset_index(drop=True) if its dt is "
            "theirs"
            if by_row
            else f"the time stamps are {usual:.6g} apart but the plant's dt is "
            f"{period:g}, so the model does not describe this recording; resample one "
            "of them, or give the stamps in the unit of dt",
            DataWarning,
        )
    elif not coarse and not steps.all():
        repeats = count(int((steps == 0).sum()), "row")
        warn(f"the time stamp repeats in {repeats}; drop duplicate rows", DataWarning)
    if gaps.any():
        lost = np.where(
            gaps, np.round(steps / (period if period and agrees else usual)) - 1, 0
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
