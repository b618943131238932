"""Getting at tables: several of them by key, and lazy ones."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from typing import Any

import narwhals as nw

from .containers import keyed, listed
from .labels import find
from .plant import Plant
from .times import clock_name, split_stamp


def paired(recordings: Any, **others: Any) -> list[Any]:
    """Recordings and what goes with each, as lists in the same order, by any keys."""
    own = keyed(recordings)
    found = [listed(recordings) if own is None else list(own.values())]
    for name, value in others.items():
        theirs = own if value is recordings else keyed(value)
        if own and isinstance(value, Mapping) and value.keys() == own.keys():
            theirs = dict(value)
        if own is None or theirs is None:
            found.append(listed(value) if theirs is None else list(theirs.values()))
        elif odd := own.keys() ^ theirs.keys():
            raise ValueError(
                f"outputs and {name} differ in the keys of their recordings, such as "
                f"{min(odd, key=repr)!r}; pass the same recordings in both"
            )
        else:
            found.append([theirs[key] for key in own])
    return found


def collected(values: Sequence[Any], plant: Plant | None, time: Any) -> list[Any]:
    """With each lazy table read once, for a plant's signals alone if it names them."""
    done: dict[int, Any] = {}

    def eager(value: Any) -> Any:
        if type(value) is list and value and _is_lazy(value[0]):
            return list(map(eager, value))
        if _is_lazy(value) and id(value) not in done:
            done[id(value)] = _collect(value, plant, time)
        return done.get(id(value), value)

    return list(map(eager, values))


def _is_lazy(value: Any) -> bool:
    module = type(value).__module__.partition(".")[0]
    if module in ("builtins", "numpy", "pandas"):
        return False
    return isinstance(nw.from_native(value, pass_through=True), nw.LazyFrame)


def _collect(value: Any, plant: Plant | None, time: Any) -> Any:
    frame = nw.from_native(value)
    schema = frame.collect_schema()
    labels = schema.names()
    if plant and any(
        names and all(find(labels, names)) for names in (plant.outputs, plant.inputs)
    ):
        wanted = [
            *plant.outputs,
            *plant.inputs,
            *([time] if isinstance(time, str) else []),
        ]
        needed = {i for own in find(labels, wanted) for i in own} | {
            *split_stamp(tuple(labels))
        }
        kept = [
            label
            for i, label in enumerate(labels)
            if i in needed or clock_name(label)[0] or schema[label].is_temporal()
        ]
        value = value[kept] if hasattr(value, "npartitions") else frame.select(kept)
    if hasattr(value, "npartitions"):  # Dask, whose index narwhals would drop
        return value.compute()
    return nw.from_native(value).collect().to_native()
