"""Reading single samples in a microsecond or two, once one like them has been read."""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any, NamedTuple

import control as ct
import numpy as np

from .._core.base import Array
from .containers import is_pandas, table_of
from .labels import find
from .plant import Plant
from .read import Log
from .stamps import Stamps, Timing, named_column, raw_stamp, stamps_like
from .times import time_columns

_NUMBERS = frozenset([float, int, np.float64, np.float32, np.int64, np.int32])
_MOST_LAYOUTS = 64
_OUTPUTS, _INPUTS, _GIVEN = range(3)  # the arguments of a step

# An argument's labels, if it has any, and its values. A Series' name is one more value.
_Fields = tuple[tuple[Any, ...] | None, Sequence[Any]]


class _Layout(NamedTuple):
    """Where the signals and the stamp stand, each as (argument, position)."""

    signals: list[tuple[int, int]]
    clock: tuple[int, int] | None
    stamps: Stamps | None  # like those that the full reader made of it


class SampleReader:
    """Gives a sample as a list of its outputs and inputs, or None for `read_log`.

    It takes plain numbers at once. Labels and stamps it must `learn` from a sample that
    `read_log` has checked, and then it takes others of the same form.
    """

    def __init__(self, plant: Plant, usual_inputs: Array, timing: Timing) -> None:
        self._plant, self._timing = plant, timing
        self._p, self._m = plant.D.shape
        self._unstamped = not timing.time and timing.unit is None
        # Inputs that move nothing may be left out.
        self._idle = None if plant.B.any() or plant.D.any() else usual_inputs.tolist()
        self._layouts: dict[tuple[Any, ...], _Layout | None] = {}
        self._index: tuple[Any, tuple[Any, ...]] = None, ()  # of the latest Series

    def __call__(self, outputs: Any, inputs: Any, time: Any, unit: Any) -> Any:
        """The row, its `raw_stamp`, and the `Stamps` that this is like."""
        y, u = _numbers(outputs, self._p), _numbers(inputs, self._m)
        if y and u and time is None and unit is None and self._unstamped:
            return y + u, None, None
        key, values = self._arguments(outputs, y, inputs, u, time, unit)
        layout = self._layouts.get(key)
        return layout and _read(layout, values)

    def _arguments(
        self, outputs: Any, y: Any, inputs: Any, u: Any, time: Any, unit: Any
    ) -> tuple[tuple[Any, ...], list[Sequence[Any]]]:
        """What tells one form of call from another, and each argument's values."""
        y_labels, y = (None, y) if y else self._fields(outputs)
        if u or inputs is None:
            u_labels, u = None, u or self._idle or ()
        elif type(inputs) in _NUMBERS:
            u_labels, u = None, [inputs] * self._m
        else:
            u_labels, u = self._fields(inputs)
        form = (
            time
            if type(time) is bool
            or (y_labels and type(time) is str and time in y_labels)
            else type(time)
        )
        return (y_labels, u_labels, inputs is None, form, unit), [y, u, [time]]

    def _fields(self, value: Any) -> _Fields:
        if (kind := type(value)) is dict:
            return tuple(value), list(value.values())
        if hasattr(kind, "_fields"):
            return kind._fields, value
        if kind.__name__ == "Series" and is_pandas(value):
            if value.index is not self._index[0]:
                self._index = value.index, (*value.index.tolist(), None)
            return self._index[1], [*value.tolist(), value.name]
        return (), ()

    def learn(self, outputs: Any, inputs: Any, time: Any, unit: Any, log: Log) -> None:
        """Note the form of a call, if it reads as `read_log` has read it."""
        if len(log.outputs) > 1 or len(self._layouts) >= _MOST_LAYOUTS:
            return
        y, u = _numbers(outputs, self._p), _numbers(inputs, self._m)
        key, values = self._arguments(outputs, y, inputs, u, time, unit)
        if key in self._layouts or not values[_OUTPUTS] or () in key[:2]:
            return
        names = self._plant.outputs + self._plant.inputs
        places = _places(key[0], names, _OUTPUTS, self._p)
        if inputs is not None or self._idle is not None:
            places[self._p :] = _places(key[1], names[self._p :], _INPUTS, self._m)
        clocks = self._clocks(outputs, key, time) if log.stamps else [None]
        self._layouts[key] = None
        if len(places) == len(names) and None not in places and len(clocks) == 1:
            layout = _Layout(places, clocks[0], log.stamps)
            if (found := _read(layout, values)) and _agrees(log, *found[:2]):
                self._layouts[key] = layout

    def _clocks(self, outputs: Any, key: tuple[Any, ...], time: Any) -> list[Any]:
        """Every place from which the stamp may have come."""
        if time is not None and isinstance(key[3], type):
            return [(_GIVEN, 0)]
        if key[0] is None or (table := table_of(outputs, "outputs")) is None:
            return []
        signals = self._plant.outputs + self._plant.inputs
        timing = Timing(self._timing.time if time is None else time)
        columns = named_column(table, timing) or time_columns(table, signals)
        labels = [table.labels[i] for i in columns] or [None, "Index"]
        return [(_OUTPUTS, key[0].index(x)) for x in labels if x in key[0]]


def _places(labels: Any, names: Sequence[str], argument: int, size: int) -> list[Any]:
    """Where the names stand among the labels; or so many places in order."""
    if labels is None:
        return [(argument, i) for i in range(size)]
    return [(argument, at[0]) if len(at) == 1 else None for at in find(labels, names)]


def _read(layout: _Layout, values: list[Sequence[Any]]) -> Any:
    row = [values[argument][i] for argument, i in layout.signals]
    if not _NUMBERS.issuperset(map(type, row)):
        row = [np.nan if x is None else x for x in row]
        if not _NUMBERS.issuperset(map(type, row)):
            return None
    if layout.clock is None or layout.stamps is None:
        return row, None, None
    stamp = raw_stamp(values[layout.clock[0]][layout.clock[1]], layout.stamps)
    return None if stamp is None else (row, stamp, layout.stamps)


def _agrees(log: Log, row: list[float], stamp: float | None) -> bool:
    outputs = log.outputs if log.given is None else log.given
    read = np.append(outputs, [] if log.inputs is None else log.inputs)
    if log.stamps and stamp is not None:
        own = stamps_like(log.stamps, [stamp]).values
        if not np.allclose(own, log.stamps.values, rtol=1e-15, atol=0):
            return False
    return np.array_equal(read, row[: len(read)], equal_nan=True)


def _numbers(value: Any, size: int) -> Any:
    """`size` unlabelled numbers as a list; None for anything else."""
    if (kind := type(value)) is np.ndarray or kind is ct.NamedSignal:
        if value.dtype.kind not in "fiu" or value.size != size:
            return None
        if value.ndim == 1:
            return value.tolist()
        return value.ravel().tolist() if value.shape == (size, 1) else None
    if kind in _NUMBERS:
        return [value] if size == 1 else None
    if kind is list or kind is tuple:
        plain = len(value) == size and _NUMBERS.issuperset(map(type, value))
        return list(value) if plain else None
    return None
