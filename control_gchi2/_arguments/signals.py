"""The numbers in a table: signals over time, samples of a noise, labelled matrices.

`names` are the plant's names for the wanted signals, in the order of the result.
`argument` is what messages call the value, such as "outputs".
"""

from __future__ import annotations

import re
from collections.abc import Mapping, Sequence
from typing import Any

import control as ct
import numpy as np

from .._common import checks
from .._common.base import Array, DataWarning, warn
from .long_tables import refuse_long_format, refuse_tags_in_index
from .tables import (
    Table,
    array_of,
    computed,
    find,
    holds_time,
    is_pandas,
    is_row,
    is_xarray,
    listed,
    match,
    names_signals,
    table_of,
    text_of,
    time_columns,
)


def read_signals(value: Any, names: Sequence[str], argument: str) -> Array:
    """Finite values of these signals, from any container, as time x signals."""
    table = table_of(value := listed(value), argument, names)
    rows = signals_of(value, table, names, argument)
    if (
        table is None
        and not is_typed(value)
        and shows_layout(value, len(names)) is False
    ):
        warn_of_square(argument)
    return checks.real_array(rows.T, argument).T


def read_vector(value: Any, names: Sequence[str], argument: str, of: str) -> Array:
    """One finite value for each of the plant's states, inputs or outputs."""
    table = table_of(value, argument)
    if table is not None and not table.single:
        value = signals_of(value, table, names, argument)
    return checks.vector(value, argument, len(names), of)


def signals_of(
    value: Any,
    table: Table | None,
    names: Sequence[str],
    argument: str,
    others: Sequence[str] = (),
    clock: Sequence[int] = (),
) -> Array:
    """The named signals as time x signals, with NaN for what is missing.

    `table` is `table_of(value)`. Neither the plant's `others` nor the columns at the
    positions `clock` are ever taken for these signals.
    """
    return labelled_signals(value, table, names, argument, others, clock)[0]


def labelled_signals(
    value: Any,
    table: Table | None,
    names: Sequence[str],
    argument: str,
    others: Sequence[str] = (),
    clock: Sequence[int] = (),
) -> tuple[Array, list[Any]]:
    """`signals_of`, and the label of the column that each was taken from, if any."""
    if table is None:
        return checks.time_rows(value, len(names), argument), []
    refuse_tags_in_index(table, names, argument, clock)
    if table.single and len(names) > 1 and not any(find(table.labels, names)):
        return checks.time_rows(array_of(table.columns[0]), len(names), argument), []
    usable = list(range(len(table.labels)))
    if isinstance(value, ct.TimeResponseData):
        p = value.noutputs
        usable = usable[p:] if argument == "inputs" else usable[:p]
    elif not all(len(places) == 1 for places in find(table.labels, names)):
        refuse_long_format(table, names, argument, clock)
        timing = {*time_columns(table, (*names, *others)), *clock}
        usable = [i for i in usable if i not in timing]
    places = match(table.labels, usable, names, argument, others, quiet=table.single)
    return _numbers(table, places, argument), [table.labels[i] for i in places]


def shows_layout(value: Any, size: int) -> bool | None:
    """Whether a plain array of `size` signals shows that it is signals x time.

    False if it is square, and would differ if read the other way. None if it says
    nothing, as a flat array does. A view shows the layout of the record that it was
    cut from, whose longest axis is the time.
    """
    array = checks.real_array(value, "a signal", missing=True)
    if array.ndim != 2 or len(array) != size:
        return None
    if array.shape[1] != size:
        return True
    record = value
    while isinstance(getattr(record, "base", None), np.ndarray):
        record = record.base
        axes = zip(record.shape, record.strides, strict=True)
        if record.ndim > 1 and (time := max(axes))[0] > size:
            if time[1] == value.strides[1]:
                return True
            break
    return None if np.array_equal(array, array.T, equal_nan=True) else False


def is_typed(value: Any) -> bool:
    """Whether this may be a matrix that was typed out, and so is as the manual says.

    That holds for a whole record only. A stream's chunks are often lists of samples.
    """
    return isinstance(value, list | tuple) and all(
        isinstance(row, list | tuple) for row in value
    )


def warn_of_square(argument: str) -> None:
    """Say how a square array was read."""
    warn(
        f"{argument} is square, and is read as signals x time, with a signal in each "
        "row; transpose it if each row is a sample, or pass a table or a dict with the "
        "signals' names, which leaves no doubt",
        DataWarning,
    )


def read_samples(
    samples: Any, names: Sequence[str] | None = None
) -> tuple[Any, list[str] | None]:
    """Samples x dimensions, in the order of any `names`, and their labels."""
    table = table_of(samples := listed(samples), "samples")
    if table is None:
        return samples, None
    refuse_tags_in_index(table, names or (), "samples", pooled=True)
    refuse_long_format(table, names or (), "samples")
    places = list(range(getattr(samples, "noutputs", len(table.labels))))
    for i in time_columns(table, names or ()):
        # A noise may be called t, but it does not rise all the way.
        values = array_of(table.columns[i])
        if holds_time(values) or (values[1:] >= values[:-1]).all():
            places = [k for k in places if k != i]
    if names is not None:
        stems = [
            label.removeprefix("residual_") if isinstance(label, str) else label
            for label in table.labels
        ]
        labels = table.labels if all(find(table.labels, names)) else stems
        places = match(labels, places, names, "samples", quiet=table.single)
    texts = [text_of(table.labels[i]) for i in places]
    rows = _numbers(table, places, "samples")
    if len(rows) == 1 < len(places):
        raise ValueError("samples holds a single row; pass many samples of the noise")
    if isinstance(samples, list) and len(samples) > len(rows):
        return rows.T, None  # each Series was one sample
    return rows, texts if all(texts) else None


def read_labelled(value: Any, argument: str) -> tuple[Array, tuple[str, ...]]:
    """Finite signals x time, and any labels, for a plant that is not known yet."""
    table = table_of(value := computed(value), argument)
    if table is not None:
        refuse_tags_in_index(table, (), argument)
        refuse_long_format(table, (), argument)
    if table is None or table.single:
        values = checks.real_array(value, argument)
        is_matrix = values.ndim == 2 and not is_typed(value)
        if is_matrix and shows_layout(value, len(values)) is False:
            warn_of_square(argument)
        return values, ()
    timing = time_columns(table, ()) if not is_row(table) else []
    places = [i for i in range(len(table.labels)) if i not in timing]
    values = checks.real_array(_numbers(table, places, argument).T, argument)
    return values, tuple(text_of(table.labels[i]) for i in places)


def in_order_of(
    names: Sequence[str], values: Array, labels: Sequence[str], argument: str
) -> Array:
    """Signals x time from `read_labelled`, with the rows in the order of `names`."""
    if not labels:
        return values
    return values[match(labels, range(len(labels)), names, argument)]


def ordered_matrix(
    value: Any, rows: Sequence[str], columns: Sequence[str], argument: str
) -> Any:
    """A DataFrame of the right shape, with its labels in this order; else `value`."""
    if not is_pandas(value := computed(value)) or value.shape != (
        len(rows),
        len(columns),
    ):
        return value
    return value.iloc[
        match(list(value.index), range(len(rows)), rows, argument),
        match(list(value.columns), range(len(columns)), columns, argument),
    ]


def ordered_covariance(value: Any, names: Sequence[str], argument: str) -> Any:
    """A labelled covariance, or variances, in the order of `names`; else `value`."""
    if isinstance(value, np.ndarray):
        return value
    if is_pandas(value := computed(value)):
        axes = list(value.axes)
    elif is_xarray(value) and hasattr(value, "ndim"):
        axes = [value[dim].values for dim in value.dims]
    elif isinstance(value, Mapping | list | str) or not (
        table := table_of(value, argument)
    ):
        return value
    else:
        texts = [i for i, c in enumerate(table.columns) if names_signals(array_of(c))]
        places = [i for i in range(len(table.labels)) if i not in texts]
        value, axes = (
            _numbers(table, places, argument),
            [[table.labels[i] for i in places]],
        )
        if len(value) == 1:
            value = value[0]
        else:
            axes.insert(0, array_of(table.columns[texts[0]]) if texts else axes[0])
    labelled = [list(axis) for axis in axes if len(axis) and names_signals(axis)]
    array = np.asarray(value)
    if not labelled or array.shape != array.shape[:1] * array.ndim:
        return array
    if len(array) != len(names) and not any(find(labelled[0], names)):
        return array  # it has the wrong size, which the caller explains
    # An axis without labels follows the other.
    orders = [
        match(axis, range(len(axis)), names, argument, quiet=k > 0)
        for k, axis in enumerate(labelled)
    ]
    return array[np.ix_(*(orders * array.ndim)[: array.ndim])]


def _numbers(table: Table, places: Sequence[int], argument: str) -> Array:
    """The columns at `places`, as floats of shape (rows, len(places))."""
    rows, index = np.empty((0, 0)), None
    for k, i in enumerate(places):
        column, label = table.columns[i], text_of(table.labels[i])
        name = f"column {label or i!r} of {argument}"
        values = array_of(column)
        if values.dtype.kind in "OUT" and (
            texts := [str(item) for item in values.flat if isinstance(item, str)]
        ):
            raise TypeError(f"{name} {_text_problem(texts)}")
        if values.ndim > 1:
            raise ValueError(
                f"{name} has shape {values.shape}; give each signal a flat column"
            )
        if not k:
            rows = np.empty((len(values), len(places)))
        if len(values) != len(rows):
            raise ValueError(
                f"{name} has {len(values):,} values but the first has {len(rows):,}; "
                "put them on the same rows, with NaN where one is absent, for example "
                "with pandas.concat(columns, axis=1)"
            )
        rows[:, k] = checks.real_array(values, name, missing=True)
        if is_pandas(column):
            if index is not None and not index.equals(column.index):
                warn(
                    f"{name} differs from the one before in its index, but their rows "
                    "are paired in order; align them with pandas.concat",
                    DataWarning,
                )
            index = column.index
    return rows


def _text_problem(texts: list[str]) -> str:
    """What is wrong with a column that holds text, and the likeliest remedy."""
    for text in texts:
        try:
            float(text)
        except ValueError:
            if ";" in text:
                fix = "the file seems to use semicolons: read it with sep=';'"
            elif re.fullmatch(r"\s*[-+]?[\d.]*,\d+([eE][-+]?\d+)?\s*", text):
                fix = "the file seems to use a decimal comma: read it with decimal=','"
            else:
                fix = (
                    "map states to numbers, as in .map({'OFF': 0, 'ON': 1}), name "
                    "marks for missing values in read_csv's na_values=, or drop the "
                    "column"
                )
            return f"holds text such as {text!r}, not numbers; {fix}"
    return f"holds numbers as text, such as {texts[0]!r}; convert it with astype(float)"
