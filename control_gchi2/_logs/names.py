"""Finding a plant's signals among the labels of a table or a response."""

from __future__ import annotations

from collections.abc import Mapping
from typing import Any

import control as ct

from .._observer.plant import Plant


def is_pandas(value: Any) -> bool:
    """Whether this is a DataFrame or a Series, without importing pandas."""
    return hasattr(value, "iloc")


def labels_of(value: Any) -> list[str]:
    """The names that a response, table, mapping or row gives its signals."""
    if isinstance(value, ct.TimeResponseData):
        return [*(value.output_labels or ()), *(value.input_labels or ())]
    if isinstance(value, Mapping) or (is_pandas(value) and value.ndim == 2):
        return [str(label).strip() for label in value]
    if is_pandas(value) and value.index.dtype.kind in "OT":
        return [str(label).strip() for label in value.index]
    return []


def find(labels: list[str], names: tuple[str, ...]) -> list[list[int]]:
    """Where each name stands. Case counts only if a label matches with it."""
    return [
        [i for i, label in enumerate(labels) if label == name]
        or [
            i
            for i, label in enumerate(labels)
            if label.lower() == name.lower() and label not in ("t", *names)
        ]
        for name in names
    ]


def match(labels: list[str], own: list[int], plant: Plant, argument: str) -> list[int]:
    """Positions of the plant's outputs or inputs; else `own`, if no name objects."""
    names, others = plant.outputs, plant.inputs
    if argument == "inputs":
        names, others = others, names
    found = find(labels, names)
    for name, places in zip(names, found, strict=True):
        if (
            len(places) > 1
            and len(set(labels)) < len(labels)
            and not _relayed(places, own)
        ):
            raise ValueError(f"{argument} has several signals named {name!r}; keep one")
    if all(found):
        return [places[0] for places in found]
    swapped = [labels[i] for i in own if labels and labels[i] in others]
    if (
        len(own) == len(names)
        and not swapped
        and all(p in ([], [i]) for p, i in zip(found, own, strict=True))
    ):
        return own
    fix = (
        f"rename them, name the plant's {argument} after them, or pass just those "
        f"{len(names)} in order, one column a signal; a value that is absent is NaN"
    )
    if swapped and len(swapped) == len(own):
        fix = "the order of the arguments is outputs, then inputs"
    shown = labels if len(labels) <= 12 else [*labels[:12], "..."]
    lacking = [name for name, places in zip(names, found, strict=True) if not places]
    raise ValueError(
        f"{argument} has the signals {shown}, which lack the plant's {lacking}; {fix}"
    )


def _relayed(places: list[int], own: list[int]) -> bool:
    """Whether a name is just a response's input that it also gives as an output."""
    return sum(place in own for place in places) == 1
