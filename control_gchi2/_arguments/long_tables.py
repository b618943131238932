"""Refusing a long table, which has a row for each time and tag.

Its values would pass for one signal. The tags may be words or numbers, in a column or
in any level of the index.
"""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any

import numpy as np

from .._common.base import Array
from .tables import (
    Table,
    array_of,
    clock_name,
    find,
    first_of,
    holds_time,
    is_counter_name,
    is_row,
    text_of,
    time_columns,
)

# Repeated times suggest long format in a table with more rows and fewer columns.
_LONG_ROWS, _WIDEST = 20, 9
_MOST_TAGS = 1000  # that are searched for the signals' names
# Share of a label's stretches that are one row long, from which it is a tag and not a
# phase of the recording. Tags that are logged at unrelated times give over a half.
_BRIEF = 1 / 3


def refuse_long_format(
    table: Table, names: Sequence[str], argument: str, clock: Sequence[int] = ()
) -> None:
    """Refuse a table that has its tags in a column."""
    if table.single or is_row(table):
        return
    clocks = [*clock, *time_columns(table, names)]
    moments = _moments(table, clocks) if len(table.labels) < _WIDEST else None
    for i, (label, column) in enumerate(zip(table.labels, table.columns, strict=True)):
        is_text = isinstance(first_of(column), str)
        if (names and is_text and set(names) <= set(array_of(column).flat)) or (
            moments is not None and i not in clocks and _share_times(column, moments)
        ):
            raise ValueError(
                f"{argument} names its signals in the column {text_of(label)!r}; pivot "
                "it to a column for each signal, and a row for each time, as pandas "
                f"does with table.pivot(index=..., columns={text_of(label)!r}, "
                "values=...)"
            )


def refuse_tags_in_index(
    table: Table, names: Sequence[str], argument: str, clock: Sequence[int] = ()
) -> None:
    """Refuse a table that has its tags in the index, or in a level of it."""
    levels = [(k, *level) for k, level in enumerate(_levels(table))]
    keys = [level for level in levels if not _is_clock(*level[1:])]
    if len(levels) == 1:  # numbers that are all distinct count the rows
        keys = [key for key in keys if not getattr(key[2], "is_unique", False)]
    if not keys or is_row(table):
        return
    clocks = [*clock, *time_columns(table, names)]
    moments, lone = _moments(table, clocks), len(table.labels) - len(set(clocks)) == 1
    for position, name, level in keys:
        tags, is_text = _codes(level), isinstance(first_of(level), str | bytes)
        if not tags.any() or is_counter_name(name):
            continue
        if is_text and tags.max() < _MOST_TAGS and not all(find(table.labels, names)):
            distinct = array_of(level)[np.unique(tags, return_index=True)[1]]
            is_tag = any(find(list(distinct), names))
        else:
            is_tag = False
        # Numbers beside several signals may count the rows within a time or a cycle.
        if is_text or (lone and len(levels) > 1):
            is_tag = is_tag or _take_turns(tags, moments)
        if moments is not None and (lone or is_text):
            is_tag = is_tag or _share_times(tags, moments)
        if is_tag:
            key = position if name is None else name
            place = f"level {key!r} of its index" if len(levels) > 1 else "its index"
            how = f"table.unstack({key!r})"
            if len(levels) == 1 or clocks:
                how = "table.reset_index().pivot(index=..., columns=..., values=...)"
            raise ValueError(
                f"{argument} names its signals in {place}; pivot it to a column for "
                f"each signal, and a row for each time, as pandas does with {how}. If "
                "those labels are no signals, drop them, or pass a groupby for several "
                "recordings"
            )


def _levels(table: Table) -> list[tuple[Any, Any]]:
    """The name and the values of each level of the rows' labels."""
    index = table.index
    if getattr(index, "nlevels", 1) > 1:
        return [(name, index.get_level_values(k)) for k, name in enumerate(index.names)]
    if isinstance(index, str | tuple) or not hasattr(index, "__len__"):
        return list(table.coordinates)
    if not isinstance(first_of(index), tuple):
        return [(table.index_name, index), *table.coordinates]
    parts = [(None, list(level)) for level in zip(*index, strict=False)]
    return list(table.coordinates) or parts


def _is_clock(name: Any, values: Any) -> bool:
    is_float = getattr(getattr(values, "dtype", None), "kind", "") == "f"
    return clock_name(name)[0] or holds_time(values) or (is_float and name is None)


def _moments(table: Table, clocks: Sequence[int]) -> Array | None:
    """The rank of each row's time; None if the table shows no times."""
    times = [table.columns[i] for i in clocks]
    times += [values for name, values in _levels(table) if _is_clock(name, values)]
    return _codes(times[0]) if times else None


def _share_times(column: Any, moments: Array) -> bool:
    """Whether times repeat, and the column has few values, each once at any time."""
    if len(moments) <= _LONG_ROWS or moments.max() >= 0.6 * len(moments):
        return False
    if len(tags := _codes(column)) != len(moments):
        return False
    few = 0 < tags.max() < min(3 * np.bincount(moments).max(), len(tags) / 10)
    return bool(few) and len(np.unique(moments * (tags.max() + 1) + tags)) == len(tags)


def _take_turns(tags: Array, moments: Array | None) -> bool:
    """Whether, in the order of time, labels keep coming back for a single row."""
    if moments is not None and len(moments) == len(tags):
        tags = tags[np.argsort(moments, kind="stable")]
    lengths = np.diff(np.flatnonzero(np.diff(tags, prepend=-1, append=-1)))
    return bool(len(lengths) >= 2 * (tags.max() + 1) and np.mean(lengths == 1) > _BRIEF)


def _codes(column: Any) -> Array:
    """Each value's rank among the column's distinct values."""
    values = np.asarray(array_of(column))
    values = values.astype(str) if values.dtype.kind == "O" else values
    return np.asarray(np.unique(values, return_inverse=True)[1]).ravel()
