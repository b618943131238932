"""Arrays, DataFrames and time responses, matched to a plant's signals."""

from __future__ import annotations

from collections.abc import Iterator, Mapping
from typing import Any, NamedTuple

import control as ct
import numpy as np

from .. import _checks
from .._base import Array, DataWarning, count, warn
from .._observer.plant import Plant
from .clock import Stamps, check_same_rows, table_stamps, time_columns
from .names import find, is_pandas, labels_of, match


class Log(NamedTuple):
    """One recording, with time down the rows and NaN for what is missing."""

    outputs: Array
    inputs: Array | None  # None where they are at the operating point throughout
    stamps: Stamps | None
    index: Any  # of the user's table, if it was one


def read_log(plant: Plant, outputs: Any, inputs: Any) -> Log:
    """Check one recording."""
    if hasattr(outputs, "_asdict"):  # a row from itertuples
        outputs = outputs._asdict()
    if _is_several(plant, outputs):
        raise ValueError("outputs holds several recordings; run each on its own")
    stamps = index = None
    if isinstance(outputs, ct.TimeResponseData):
        stamps = Stamps(np.array(outputs.time, dtype=float), "time")
    elif is_pandas(outputs) and not _is_row(outputs, plant.outputs):
        stamps = table_stamps(outputs, plant.outputs + plant.inputs)
        index = outputs.index
    y = _signals(outputs, plant, "outputs")
    if not len(y):
        raise ValueError("outputs holds no samples; pass at least one")
    if inputs is None and (plant.B.any() or plant.D.any()):
        inputs = _inputs_within(outputs, plant)
    if inputs is None or not plant.inputs:
        return Log(y, None, stamps, index)
    if np.isscalar(inputs) or getattr(inputs, "ndim", None) == 0:
        level = _checks.real_array(inputs, "inputs", missing=True)
        return Log(
            y, np.broadcast_to(level, (len(y), len(plant.inputs))), stamps, index
        )
    u = _signals(inputs, plant, "inputs")
    if len(u) != len(y):
        raise ValueError(
            f"inputs has {count(len(u), 'sample')} but outputs has {len(y):,}; pass "
            "both for the same steps"
        )
    if index is not None and is_pandas(inputs):
        check_same_rows(index, inputs.index)
    return Log(y, u, stamps, index)


def split_recordings(plant: Plant, outputs: Any, inputs: Any) -> list[tuple[Any, Any]]:
    """Pair up the outputs and inputs of one recording, or of several."""
    outputs, inputs = _listed(outputs), _listed(inputs)
    if not _is_several(plant, outputs):
        return [(outputs, inputs)]
    if inputs is None or np.isscalar(inputs):
        return [(item, inputs) for item in outputs]
    if not isinstance(inputs, list | tuple) or len(inputs) != len(outputs):
        raise ValueError(
            f"outputs lists {count(len(outputs), 'recording')}; pass inputs as a list "
            "of the same length"
        )
    return list(zip(outputs, inputs, strict=True))


def _listed(value: Any) -> Any:
    """The groups of a pandas groupby, or the items of a generator, as a list."""
    if hasattr(type(value), "ngroups"):
        return [group for _, group in value]
    return list(value) if isinstance(value, Iterator) else value


def _is_several(plant: Plant, value: Any) -> bool:
    if not isinstance(value, list | tuple) or not value:
        return False
    # A list of flat arrays is one recording's signals, if there are several of those.
    flat = len(plant.outputs) == 1 and len(value) > 1
    return all(
        isinstance(item, ct.TimeResponseData | Mapping) or np.ndim(item) >= 2 - flat
        for item in value
    )


def _is_row(value: Any, names: tuple[str, ...]) -> bool:
    """Whether this is a Series that holds one sample by signal name."""
    return value.ndim == 1 and any(find(labels_of(value), names))


def _inputs_within(outputs: Any, plant: Plant) -> Any:
    """`outputs` again if it holds the inputs too, or else None."""
    labels = labels_of(outputs)
    if all(find(labels, plant.inputs)):
        return outputs
    if (
        isinstance(outputs, ct.TimeResponseData)
        and outputs.ninputs == len(plant.inputs)
        and not any(find(labels, plant.outputs))
    ):
        if labels:
            warn(
                f"the response's signals {labels} are not named as the plant's, so its "
                "inputs are taken for the plant's; if it is of a closed loop, they are "
                "not, so pass the plant's own inputs",
                DataWarning,
            )
        return outputs
    warn(
        f"inputs was not given, so {list(plant.inputs)} are taken as zero (or the "
        "operating point); pass them, or inputs=0 if that is right",
        DataWarning,
    )
    return None


def _signals(value: Any, plant: Plant, argument: str) -> Array:
    """The plant's outputs or inputs as (T, signals)."""
    labels, names = labels_of(value), getattr(plant, argument)
    if isinstance(value, ct.TimeResponseData):
        if value.ntraces > 1:
            raise ValueError(
                f"{argument} holds {value.ntraces} traces; pass one of them"
            )
        plain = value(squeeze=False, transpose=False)
        parts = [np.asarray(a) for a in (plain.outputs, plain.inputs) if a is not None]
        rows = np.vstack([a.reshape(-1, len(value.time)) for a in parts])
        own = list(range(len(rows)))
        own = own[: value.noutputs] if argument == "outputs" else own[value.noutputs :]
        value = rows[match(labels, own, plant, argument)]
    elif isinstance(value, Mapping) or (is_pandas(value) and _is_row(value, names)):
        items = [item for _, item in value.items()]
        value = [items[i] for i in match(labels, [], plant, argument)]
    elif is_pandas(value) and (value.ndim == 2 or len(names) == 1):
        table = value if value.ndim == 2 else value.to_frame()
        labels = labels_of(table)
        if len(labels) == 1 < len(names) and any(c in labels[0] for c in ";\t"):
            raise ValueError(
                f"{argument} has the single column {labels[0]!r}; read the file with "
                "its own separator, such as sep=';'"
            )
        timing = time_columns(table, plant.outputs + plant.inputs)
        own = [i for i in range(len(labels)) if i not in timing]
        value = _checks.columns(
            table.iloc[:, match(labels, own, plant, argument)], argument
        ).T
    rows = _checks.time_rows(value, len(names), argument)
    if len(rows) >= 100:
        for i in np.flatnonzero(np.isnan(rows[0])):
            if np.isnan(rows[:, i]).all():
                warn(
                    f"{argument} has no value at all for {names[i]!r}; check it",
                    DataWarning,
                )
    return rows


def read_operating_point(plant: Plant, point: Any) -> Array:
    """The outputs, then the inputs, around which the plant's model holds."""
    if point is None:
        return np.zeros(len(plant.outputs) + len(plant.inputs))
    if isinstance(point, ct.OperatingPoint):
        point = {"outputs": point.outputs, "inputs": point.inputs}
    if not isinstance(point, Mapping) or not set(point) <= {"outputs", "inputs"}:
        raise TypeError(
            "operating_point must be a control.OperatingPoint or a dictionary such as "
            "{'outputs': y0, 'inputs': u0}"
        )
    parts = []
    for key, names in ("outputs", plant.outputs), ("inputs", plant.inputs):
        value = np.zeros(len(names)) if point.get(key) is None else point[key]
        if any(find(labels_of(value), names)):
            value = _signals(value, plant, key)
        parts.append(_checks.vector(value, f"operating_point's {key}", len(names), key))
    return np.concatenate(parts)
