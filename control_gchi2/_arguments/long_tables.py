"""Refusing a long table, which has a row for each time and tag.

Its values would pass for one signal. The tags may be words or numbers, in a column or
in any level of the index.
"""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any

import numpy as np

from .._common.base import Array, DataWarning, warn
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
    table: Table,
    names: Sequence[str],
    argument: str,
    clock: Sequence[int] = (),
    *,
    pooled: bool = False,
) -> None:
    """Refuse a table that has its tags in the index, or in a level of it.

    Samples of a noise may be `pooled` on purpose. They only warn, unless they are a log
    in which the tags take turns.
    """
    levels = _levels(table)
    timed = _clock_levels(levels)
    keys = [k for k in range(len(levels)) if k not in timed]
    if len(levels) == 1 and keys and getattr(levels[0][1], "is_unique", False):
        return  # it counts or names the rows
    if not keys or is_row(table):
        return
    clocks = [*clock, *time_columns(table, names)]
    moments, lone = _moments(table, clocks), len(table.labels) - len(set(clocks)) == 1
    wanted = () if all(find(table.labels, names)) else names
    for k in keys:
        name, level = levels[k]
        if is_counter_name(name) or not (tags := _codes(level)).any():
            continue
        is_text, in_turn = isinstance(first_of(level), str | bytes), _take_turns(tags)
        # Beside several signals, blocks are recordings and numbers may count a cycle.
        is_tag = in_turn and (is_text or (lone and len(levels) > 1))
        if moments is not None and len(moments) == len(tags) and (lone or in_turn):
            in_time = tags[np.argsort(moments, kind="stable")]
            is_tag |= _share_times(tags, moments) or (is_text and _take_turns(in_time))
        if wanted and is_text and tags.max() < _MOST_TAGS:
            distinct = array_of(level)[np.unique(tags, return_index=True)[1]]
            is_tag |= any(find(list(distinct), wanted))
        if not is_tag:
            continue
        key = k if name is None else name
        place = f"level {key!r} of its index" if len(levels) > 1 else "its index"
        how = f"table.unstack({key!r})"
        if len(levels) == 1 or clocks:
            how = "table.reset_index().pivot(index=..., columns=..., values=...)"
        fix = (
            "pivot it to a column for each signal, and a row for each time, as pandas "
            f"does with {how}. If those labels are no signals, drop them"
        )
        if not pooled or (in_turn and moments is not None):
            raise ValueError(
                f"{argument} names its signals in {place}; {fix}, or pass a groupby "
                "for several recordings"
            )
        warn(
            f"{argument} has tags in {place}, and their values are pooled; to keep "
            f"them apart, {fix}",
            DataWarning,
        )
        return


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


def _clock_levels(levels: list[tuple[Any, Any]]) -> list[int]:
    """Positions of the levels that hold time; else of the first nameless float one."""
    stated = [k for k, (n, v) in enumerate(levels) if clock_name(n)[0] or holds_time(v)]
    floats = [
        k
        for k, (name, values) in enumerate(levels)
        if name is None and isinstance(first_of(values), float)
    ]
    return stated or floats[:1]


def _moments(table: Table, clocks: Sequence[int]) -> Array | None:
    """The rank of each row's time; None if the table shows no times."""
    levels, times = _levels(table), [table.columns[i] for i in clocks]
    times += [levels[k][1] for k in _clock_levels(levels)]
    return _codes(times[0]) if times else None


def _share_times(column: Any, moments: Array) -> bool:
    """Whether times repeat, and the column has few values, each once at any time."""
    if len(moments) <= _LONG_ROWS or moments.max() >= 0.6 * len(moments):
        return False
    if len(tags := _codes(column)) != len(moments):
        return False
    few = 0 < tags.max() < min(3 * np.bincount(moments).max(), len(tags) / 10)
    return bool(few) and len(np.unique(moments * (tags.max() + 1) + tags)) == len(tags)


def _take_turns(tags: Array) -> bool:
    """Whether the labels keep coming back for a single row."""
    lengths = np.diff(np.flatnonzero(np.diff(tags, prepend=-1, append=-1)))
    return bool(len(lengths) >= 2 * (tags.max() + 1) and np.mean(lengths == 1) > _BRIEF)


def _codes(column: Any) -> Array:
    """Each value's rank among the column's distinct values."""
    if hasattr(column, "nlevels"):  # pandas ranks text far sooner
        return np.asarray(column.factorize(sort=True, use_na_sentinel=False)[0])
    values = np.asarray(array_of(column))
    values = values.astype(str) if values.dtype.kind == "O" else values
    return np.asarray(np.unique(values, return_inverse=True)[1]).ravel()
