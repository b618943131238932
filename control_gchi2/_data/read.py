"""A recording in any container, matched to a plant's signals."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from typing import Any, NamedTuple

import control as ct
import numpy as np

from .._core import checks
from .._core.base import Array, DataWarning, collected_warnings, count, warn
from .containers import Table, is_row, table_of
from .labels import are_default, find, text_of
from .plant import Plant
from .responses import may_be_other_system
from .signals import read_vector, signals_of
from .sources import collected, paired
from .stamps import (
    Stamps,
    Timing,
    given_stamps,
    in_unit,
    named_column,
    report_leftover_clock,
    seconds_in,
    table_stamps,
)

_EMPTY_FROM = 100  # rows without a value, from which a signal is not just slow
_FIND_TIME = Timing()


class Log(NamedTuple):
    """One recording, with time down the rows and NaN for what is missing."""

    outputs: Array
    inputs: Array | None  # None where they are at the operating point throughout
    stamps: Stamps | None = None
    index: Any = None  # of the user's table, if pandas held it
    given: Array | None = None  # the outputs as they came, if a `Gate` rescaled them
    labels: Sequence[Any] = ()  # of the user's tables


def part_of(log: Log, rows: slice) -> Log:
    """The signals of some rows."""
    return Log(log.outputs[rows], None if log.inputs is None else log.inputs[rows])


def read_log(
    plant: Plant, outputs: Any, inputs: Any, timing: Timing = _FIND_TIME
) -> Log:
    """Check one recording."""
    if type(outputs) is not np.ndarray:
        outputs, inputs = collected(paired(outputs, inputs=inputs), plant, timing.time)
        if _is_several(plant, outputs):
            raise ValueError(
                "outputs holds several recordings; run each on its own, or if they are "
                "chunks of one, give them in turn to a monitor's step"
            )
    table = table_of(outputs, "outputs")
    y = _signals(plant, outputs, table, "outputs", timing)
    if not len(y):
        raise ValueError("outputs holds no samples; pass at least one")
    u = other = None
    if inputs is None:
        if plant.B.any() or plant.D.any():
            u = _inputs_within(plant, outputs, table, y, timing)
    elif plant.inputs:
        other = table if inputs is outputs else table_of(inputs, "inputs")
        if other is None and (np.isscalar(inputs) or getattr(inputs, "ndim", 1) == 0):
            level = checks.real_array(inputs, "inputs", missing=True)
            u = np.broadcast_to(level, (len(y), len(plant.inputs)))
        else:
            u = _signals(plant, inputs, other, "inputs", timing)
    if u is not None and len(u) == 1 < len(y) and _are_constants(plant, other or table):
        u = np.broadcast_to(u, (len(y), len(plant.inputs)))
    if u is not None and len(u) != len(y):
        raise ValueError(
            f"inputs has {count(len(u), 'sample')} but outputs has {len(y):,}; pass "
            "both for the same steps"
        )
    if table is None and other is None and timing.time is None and timing.unit is None:
        return Log(y, u)
    stamps = _stamps(plant, table, None if other is table else other, timing, len(y))
    index: Any = None if table is None else table.index
    labels = [label for own in (table, other) if own for label in own.labels]
    indexed = hasattr(index, "nlevels") and np.shape(index) == (len(y),)
    return Log(y, u, in_unit(stamps, timing), index if indexed else None, None, labels)


def read_logs(
    plant: Plant, outputs: Any, inputs: Any, timing: Timing = _FIND_TIME
) -> list[Log]:
    """Check one recording, or several."""
    *both, times = paired(outputs, inputs=inputs, time=timing.time)
    outputs, inputs = collected(both, plant, timing.time)
    if not _is_several(plant, outputs):
        return [read_log(plant, outputs, inputs, Timing(times, timing.unit))]
    each = (
        _for_each(value, name, len(outputs))
        for value, name in ((inputs, "inputs"), (times, "time"))
    )
    return [
        read_log(plant, y, u, Timing(time, timing.unit))
        for y, u, time in zip(outputs, *each, strict=True)
    ]


def _are_constants(plant: Plant, table: Table | None) -> bool:
    """Whether the table has a single number for each input."""
    return table is not None and all(
        places and np.isscalar(table.columns[places[0]])
        for places in find(table.labels, plant.inputs)
    )


def _for_each(value: Any, name: str, recordings: int) -> Any:
    if value is None or np.isscalar(value):
        return [value] * recordings
    if not isinstance(value, list | tuple) or len(value) != recordings:
        raise ValueError(
            f"outputs lists {count(recordings, 'recording')}; pass {name} as a list "
            "of the same length"
        )
    return value


def _is_several(plant: Plant, value: Any) -> bool:
    """Whether a list holds recordings, rather than the rows or signals of one."""
    if not isinstance(value, list | tuple) or hasattr(value, "_asdict") or not value:
        return False
    # A list of flat arrays is one recording's signals, if there are several of those.
    flat, labels = len(plant.outputs) == 1 and len(value) > 1, []
    for item in value:
        if (table := table_of(item, "outputs")) is None:
            shape = np.shape(item) if hasattr(item, "shape") else _list_shape(item)
            if len(shape) < 2 - flat or shape == (1,):
                return False
        elif is_row(table) or (table.single and not flat):
            return False
        elif table.single:
            labels += table.labels
    return not labels or len(find(labels, plant.outputs)[0]) != 1


def _list_shape(item: Any) -> tuple[int, ...]:
    """The shape of nested lists, without converting them."""
    if not isinstance(item, list | tuple | range):
        return np.shape(item)
    return len(item), *(_list_shape(item[0]) if item else ())


def _signals(
    plant: Plant, value: Any, table: Table | None, argument: str, timing: Timing
) -> Array:
    """The plant's outputs or inputs as (T, signals)."""
    names, others = plant.outputs, plant.inputs
    if argument == "inputs":
        names, others = others, names
    rows = signals_of(
        value, table, names, argument, others, named_column(table, timing)
    )
    if len(rows) >= _EMPTY_FROM:
        for i in np.flatnonzero(np.isnan(rows[0])):
            if np.isnan(rows[:, i]).all():
                warn(
                    f"{argument} has no value at all for {names[i]!r}; check it",
                    DataWarning,
                )
    return rows


def _inputs_within(
    plant: Plant, outputs: Any, table: Table | None, y: Array, timing: Timing
) -> Array | None:
    """The inputs, if `outputs` holds them too."""
    labels = [] if table is None else table.labels
    found = find(labels, plant.outputs + plant.inputs)
    named = all(found[len(plant.outputs) :])
    response = isinstance(outputs, ct.TimeResponseData)
    if not named and not (
        response
        and outputs.ninputs == len(plant.inputs)
        and not any(found[: len(plant.outputs)])
    ):
        warn(
            f"inputs was not given, so {list(plant.inputs)} are taken as zero (or the "
            "operating point); pass them, or inputs=0 if that is right",
            DataWarning,
        )
        return None
    u = _signals(plant, outputs, table, "inputs", timing)
    if not response:
        return u
    if not named and any(labels):
        cause = "are not named as the plant's"
    elif are_default(plant.inputs) and may_be_other_system(plant, outputs, y, u):
        cause = "have default names and do not follow the plant's model"
    else:
        return u
    warn(
        f"the response's signals {[text_of(label) for label in labels]} {cause}, but "
        "its inputs are taken for the plant's; if it is of a closed loop, they are "
        "not, so pass the plant's own inputs",
        DataWarning,
    )
    return u


def _stamps(
    plant: Plant, table: Table | None, other: Table | None, timing: Timing, length: int
) -> Stamps | None:
    """The stamps that the user gave, or those of the outputs, or of the inputs."""
    tables, signals = [t for t in (table, other) if t], plant.outputs + plant.inputs
    seconds_in(timing.unit)
    if isinstance(timing.time, bool | np.bool_):
        if not timing.time:
            return None
    elif timing.time is not None:
        return given_stamps(tables, timing, length)
    stamps = table and table_stamps(table, signals, timing, length)
    if other is not None:
        with collected_warnings():  # its flaws are mostly those of the outputs again
            theirs = table_stamps(other, signals, timing, length)
        if stamps and theirs:
            _check_same_rows(stamps, theirs, plant.period)
        if theirs and theirs.unit != "rows" and (not stamps or stamps.unit == "rows"):
            stamps = theirs
    if stamps and stamps.unit != "rows":
        return stamps
    if timing.unit is not None or timing.time:
        raise ValueError(
            f"{'time' if timing.unit is None else 'time_unit'} is given, but the "
            "recording shows no time stamps; pass them, or their column's name, as "
            "time="
        )
    # Columns that were taken in order are not left over.
    if table and length > 1 and all(find(table.labels, plant.outputs)):
        report_leftover_clock(table, signals, plant.period)
    return stamps or None


def _check_same_rows(ours: Stamps, theirs: Stamps, period: float | None) -> None:
    """Report two tables that place their rows differently."""
    for values, unit, *_ in ours, theirs:
        if unit == "rows" and values[0] == 0 and values[-1] == len(values) - 1:
            return  # numbered afresh
    allowed = 0 if ours.unit == "rows" else (period or 0) / 2
    if (
        ours.unit == theirs.unit
        and (np.abs(ours.values - theirs.values) > allowed).any()
    ):
        warn(
            "inputs and outputs differ in their index or time stamps, but their rows "
            "are paired in order; align them first, for example with pandas.merge_asof",
            DataWarning,
        )


def read_operating_point(plant: Plant, point: Any) -> Array:
    """The outputs, then the inputs, around which the plant's model holds."""
    signals = plant.outputs + plant.inputs
    if point is None:
        return np.zeros(len(signals))
    if isinstance(point, ct.OperatingPoint):
        point = {"outputs": _point_outputs(plant, point), "inputs": point.inputs}
    elif not isinstance(point, Mapping) or not set(point) <= {"outputs", "inputs"}:
        table = table_of(point, "operating_point")
        if table is None or not all(find(table.labels, signals)):
            raise TypeError(
                "operating_point must be a control.OperatingPoint, a dictionary such "
                "as {'outputs': y0, 'inputs': u0}, or a value by name for each of "
                f"{list(signals)}"
            )
        return _point_part(point, signals, "signals")
    return np.concatenate(
        [_point_part(point.get(k), getattr(plant, k), k) for k in ("outputs", "inputs")]
    )


def _point_part(value: Any, names: tuple[str, ...], key: str) -> Array:
    if value is None:
        return np.zeros(len(names))
    return read_vector(value, names, f"operating_point's {key}", key)


def _point_outputs(plant: Plant, point: ct.OperatingPoint) -> Any:
    """The point's outputs, or else those that the linear model gives it."""
    if point.outputs is not None:
        return point.outputs
    fix = "give it outputs=, as control.find_operating_point does"
    if point.states is None or np.size(point.states) != len(plant.states):
        raise ValueError(
            "operating_point has no outputs, and they cannot be derived without a "
            f"value for each of the plant's {count(len(plant.states), 'state')}; {fix}"
        )
    if point.inputs is None and plant.D.any():
        raise ValueError(
            f"operating_point has no outputs, nor the inputs that they depend on; {fix}"
        )
    outputs = plant.C @ _point_part(point.states, plant.states, "states")
    outputs += plant.D @ _point_part(point.inputs, plant.inputs, "inputs")
    warn(
        f"operating_point has no outputs, so they are taken as C x0 + D u0 = "
        f"{outputs}, which holds only if the plant's output map is linear; {fix}",
        DataWarning,
    )
    return outputs
