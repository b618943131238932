"""The signals and sample time of a plant that is known only by its logs."""

from __future__ import annotations

from typing import Any

import control as ct
import numpy as np

from .._core import checks
from .containers import Table, array_of, is_row, table_of
from .labels import are_placeholders, find, text_of
from .names import signal_names
from .plant import Plant
from .read import Log, read_logs
from .signals import refuse_long_format
from .sources import collected, paired
from .stamps import Timing, named_column
from .times import is_counter_name, time_columns

_GAP, _PAUSE = 1.75, 100  # median steps that break regular rows, and irregular ones
_STRAY = 0.01  # share of repeated stamps, under which they are rows logged twice


def read_unknown(
    outputs: Any, inputs: Any, dt: Any, timing: Timing, *, regular: bool = True
) -> tuple[Plant, list[Log]]:
    """A plant without states that has the logs' signals, and the logs."""
    if dt is not None and dt is not True:
        dt = checks.positive(dt, "dt")
    *both, times = paired(outputs, inputs=inputs, time=timing.time)
    outputs, inputs = collected(both, None, times)
    timing = timing._replace(time=times)
    each = _recordings(outputs)
    u, inputs = _inputs(each, outputs, inputs, timing)
    y = [name for name in _names(each, "outputs", timing) if name not in u]
    if not y:
        raise ValueError(
            "outputs holds no signal besides the time and the inputs; pass the "
            "measured signals"
        )
    if len(y) == 1 and not u:  # python-control has no such StateSpace
        u, inputs = ["u[0]"], 0
    names, p, m = tuple(signal_names([*y, *u])), len(y), len(u)
    A, B, C, D = (np.zeros(shape) for shape in ((0, 0), (0, m), (p, 0), (p, m)))
    plant = Plant(A, B, C, D, dt or True, names[p:], names[:p], (), (0.0,) * p)
    logs = read_logs(plant, outputs, inputs if m else None, timing)
    return plant._replace(dt=dt or _sample_time(logs, regular)), logs


def _inputs(
    each: list[Any], outputs: Any, inputs: Any, timing: Timing
) -> tuple[list[str], Any]:
    """The inputs' names, and what holds their values."""
    if inputs is None and isinstance(each[0], ct.TimeResponseData):
        return _names(each, "inputs", timing), outputs
    inputs = [inputs] if isinstance(inputs, str) else inputs
    if inputs is None or np.isscalar(inputs):
        return [], None
    listing = isinstance(inputs, list | tuple)
    if not (listing and all(isinstance(name, str) for name in inputs)):
        own = inputs if listing and len(each) > 1 else _recordings(inputs)
        return _names(own, "inputs", timing), inputs
    table = table_of(each[0], "outputs")
    labels = [] if table is None else list(map(text_of, table.labels))
    if not all(places := find(labels, inputs)):
        raise ValueError(
            f"inputs names {list(inputs)}, but outputs has the columns {labels}; name "
            "some of those, or pass the inputs' values"
        )
    return [labels[own[0]] for own in places], outputs


def _recordings(value: Any) -> list[Any]:
    """The items of a list if they are recordings, rather than rows or signals."""
    if not isinstance(value, list | tuple) or hasattr(value, "_asdict") or not value:
        return [value]
    table = table_of(value[0], "a recording")
    if table is not None and not table.single:
        return [value] if is_row(table) else list(value)
    if np.ndim(value[0]) != 1:
        return list(value) if np.ndim(value[0]) else [value]
    # Flat arrays are one signal's recordings if they differ in length or share a name.
    names = {getattr(item, "name", None) for item in value}
    one = len(set(map(np.size, value))) > 1 or (len(names) == 1 and None not in names)
    return list(value) if one else [value]


def _names(items: list[Any], argument: str, timing: Timing) -> list[str]:
    """The recordings' labels for the outputs or inputs, or else default names."""
    if isinstance(items[0], ct.TimeResponseData):
        return list(getattr(items[0], f"{argument[:-1]}_labels") or ())
    if (table := table_of(items[0], argument)) is None:
        shape = checks.real_array(items[0], argument, missing=True).shape
        if len(shape) == 2 and shape[0] > shape[1] > 1:
            raise ValueError(
                f"{argument} has shape {shape} but must be signals x time; transpose it"
            )
        labels = [""] * (shape[0] if len(shape) > 1 and shape[1] > 1 else 1)
    else:
        refuse_long_format(table, (), argument, named_column(table, timing))
        others = [table_of(item, argument) for item in items[1:]]
        clocks = {*time_columns(table, ()), *named_column(table, timing)}
        labels = [
            text_of(label)
            for i, label in enumerate(table.labels)
            if table.single or not (i in clocks or _only_counts(table, i, others))
        ]
    if are_placeholders(labels):
        return [
            f"{'y' if argument == 'outputs' else 'u'}[{i}]" for i in range(len(labels))
        ]
    return labels


def _only_counts(table: Table, i: int, others: list[Table | None]) -> bool:
    """Whether a column numbers the rows, or tells the recordings apart."""
    label, column = table.labels[i], array_of(table.columns[i])
    if is_counter_name(label) and column.dtype.kind in "iu":
        return bool(np.mean(column[1:] > column[:-1]) > 0.9)
    columns = [column] + [
        array_of(other.columns[other.labels.index(label)])
        for other in others
        if other is not None and label in other.labels
    ]
    levels = [own[0] for own in columns if len(own) and (own == own[0]).all()]
    return len(levels) == len(columns) and len(set(levels)) > 1


def _sample_time(logs: list[Log], regular: bool) -> float | bool:
    """The usual step of the time stamps; True if there are none."""
    stamps = [log.stamps for log in logs if log.stamps is not None]
    timed = [np.diff(s.values) for s in stamps if s.unit not in ("rows", "count")]
    steps = np.concatenate([np.empty(0), *timed])
    if not (steps > 0).any():
        return True
    # Gaps do not count, but the repeats of stamps coarser than the period do.
    if np.mean(steps == 0) < _STRAY:
        steps = steps[steps != 0]
    gap = np.median(steps[steps > 0]) * (_GAP if regular else _PAUSE)
    usual = steps[(steps >= 0) & (steps < gap)].mean()
    return float(f"{usual:.6g}")
