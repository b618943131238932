"""Arrays, DataFrames and time responses, matched to a plant's signals."""

from __future__ import annotations

from collections.abc import Mapping
from typing import Any, NamedTuple

import control as ct
import numpy as np

from .. import _checks
from .._base import Array, DataWarning, count, warn
from .._observer.plant import Plant
from .clock import Stamps, is_time_column, table_stamps


class Log(NamedTuple):
    """One recording, with time down the rows and NaN for what is missing."""

    outputs: Array
    inputs: Array | None  # None where they are at the operating point throughout
    stamps: Stamps | None
    index: Any  # of the user's table, if it was one


def read_log(plant: Plant, outputs: Any, inputs: Any) -> Log:
    """Check one recording."""
    stamps = index = None
    if isinstance(outputs, ct.TimeResponseData):
        stamps = Stamps(np.array(outputs.time, dtype=float), "time")
    elif _is_pandas(outputs) and not _is_row(outputs, plant.outputs):
        stamps, index = (
            table_stamps(outputs, plant.outputs + plant.inputs),
            outputs.index,
        )
    y = _signals(outputs, plant.outputs, "outputs")
    if not len(y):
        raise ValueError("outputs holds no samples; pass at least one")
    driven = plant.B.any() or plant.D.any()
    if inputs is None and driven:
        if set(plant.inputs) <= set(_labels(outputs)) or _is_own_response(
            outputs, plant
        ):
            inputs = outputs
        else:
            warn(
                f"inputs was not given, so {list(plant.inputs)} are taken as zero (or "
                "the operating point); pass them, or inputs=0 if that is right",
                DataWarning,
            )
    if inputs is None or not plant.inputs:
        return Log(y, None, stamps, index)
    if np.isscalar(inputs) or getattr(inputs, "ndim", None) == 0:
        level = _checks.real_array(inputs, "inputs", missing=True)
        return Log(y, np.full((len(y), len(plant.inputs)), level), stamps, index)
    u = _signals(inputs, plant.inputs, "inputs")
    if len(u) != len(y):
        raise ValueError(
            f"inputs has {count(len(u), 'sample')} but outputs has {len(y):,}; pass "
            "both for the same steps"
        )
    if index is not None and _is_pandas(inputs) and not inputs.index.equals(index):
        kinds = {inputs.index.dtype.kind, index.dtype.kind}
        if kinds in ({"M"}, {"m"}):
            warn(
                "inputs and outputs differ in their time index; rows are paired in "
                "order",
                DataWarning,
            )
    return Log(y, u, stamps, index)


def split_recordings(plant: Plant, outputs: Any, inputs: Any) -> list[tuple[Any, Any]]:
    """Pair up the outputs and inputs of one recording, or of a list of them."""
    several = isinstance(outputs, list | tuple | ct.TimeResponseList) and all(
        isinstance(item, ct.TimeResponseData | Mapping)
        or np.ndim(item) >= (1 if len(plant.outputs) == 1 else 2)
        for item in outputs
    )
    if not several or not outputs:
        return [(outputs, inputs)]
    if inputs is None or np.isscalar(inputs):
        return [(item, inputs) for item in outputs]
    if not isinstance(inputs, list | tuple) or len(inputs) != len(outputs):
        raise ValueError(
            f"outputs lists {count(len(outputs), 'recording')}; pass inputs as a list "
            "of the same length"
        )
    return list(zip(outputs, inputs, strict=True))


def _is_pandas(value: Any) -> bool:
    return hasattr(value, "iloc")


def _is_row(value: Any, names: tuple[str, ...]) -> bool:
    """Whether this is a Series that holds one sample by signal name."""
    return (
        value.ndim == 1 and value.index.dtype.kind in "OT" and names[0] in value.index
    )


def _labels(value: Any) -> list[str]:
    if isinstance(value, ct.TimeResponseData):
        return [*(value.output_labels or ()), *(value.input_labels or ())]
    if isinstance(value, Mapping) or (_is_pandas(value) and value.ndim == 2):
        return [str(label).strip() for label in value]
    if _is_pandas(value) and value.index.dtype.kind in "OT":
        return [str(label) for label in value.index]
    return []


def _is_own_response(value: Any, plant: Plant) -> bool:
    """Whether a response with other names is evidently of the plant itself."""
    return (
        isinstance(value, ct.TimeResponseData)
        and (value.noutputs, value.ninputs) == (len(plant.outputs), len(plant.inputs))
        and not set(plant.outputs) & set(_labels(value))
    )


def _signals(value: Any, names: tuple[str, ...], argument: str) -> Array:
    """The named signals as (T, len(names))."""
    labels = _labels(value)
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
        value = rows[_match(labels, own, names, argument)]
    elif _is_pandas(value) and value.ndim == 2:
        own = [i for i, label in enumerate(labels) if not is_time_column(label, names)]
        if len(labels) == 1 and len(names) > 1 and any(c in labels[0] for c in ";\t"):
            raise ValueError(
                f"{argument} has the single column {labels[0]!r}; read the file with "
                "its own separator, such as sep=';'"
            )
        table = value.iloc[:, _match(labels, own, names, argument)]
        return _checks.columns(table, argument)
    elif isinstance(value, Mapping) or (_is_pandas(value) and _is_row(value, names)):
        items = [item for _, item in value.items()]
        value = [items[i] for i in _match(labels, [], names, argument)]
    elif _is_pandas(value) and len(names) == 1:
        return _checks.columns(value.to_frame(), argument)
    return time_rows(value, len(names), argument)


def _match(
    labels: list[str], own: list[int], names: tuple[str, ...], argument: str
) -> list[int]:
    """Positions of `names` among `labels`, or `own` if it fits and no name objects."""
    if set(names) <= set(labels):
        return [labels.index(name) for name in names]
    if len(own) == len(names) and all(
        labels[i] == name or name not in labels
        for i, name in zip(own, names, strict=True)
        if labels
    ):
        return own
    shown = labels if len(labels) <= 12 else [*labels[:12], "..."]
    raise ValueError(
        f"{argument} has the signals {shown}, which lack the plant's "
        f"{[name for name in names if name not in labels]}; rename them, name the "
        f"plant's {argument} after them, or pass just those {len(names)} in order, one "
        "column a signal"
    )


def time_rows(value: Any, size: int, argument: str, *, missing: bool = True) -> Array:
    """Check a signals x time array, and give it as time x signals.

    A flat array is a record of one signal, or one sample of several.
    """
    array = _checks.real_array(value, argument, missing=missing)
    if array.ndim < 2 and (size == 1 or array.size == size):
        return array.reshape(-1, size)
    if array.ndim != 2 or len(array) != size:
        fix = "; transpose it" if array.ndim == 2 and array.shape[1] == size else ""
        raise ValueError(
            f"{argument} has shape {array.shape} but must be signals x time, with "
            f"{count(size, 'row')}{fix}"
        )
    return array.T


def read_operating_point(plant: Plant, point: Any) -> Array:
    """The outputs, then the inputs, around which the plant's model holds."""
    if isinstance(point, ct.OperatingPoint):
        point = {"outputs": point.outputs, "inputs": point.inputs}
    point = {} if point is None else point
    if not isinstance(point, Mapping) or not set(point) <= {"outputs", "inputs"}:
        raise TypeError(
            "operating_point must be a control.OperatingPoint or a dictionary such as "
            "{'outputs': y0, 'inputs': u0}"
        )
    return np.concatenate(
        [
            np.zeros(len(names))
            if point.get(key) is None
            else _checks.vector(point[key], f"operating_point's {key}", len(names), key)
            for key, names in (("outputs", plant.outputs), ("inputs", plant.inputs))
        ]
    )
