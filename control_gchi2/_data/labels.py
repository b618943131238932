"""Finding signals among labels."""

from __future__ import annotations

import re
from collections.abc import Sequence
from functools import lru_cache
from typing import Any

from .._core.base import DataWarning, warn

# "b [m]", "b (m)" or "b / m", but not the subscript of "y[0]".
_UNIT = re.compile(r"(.+?)\s*(?:[\[({](?!\d+[])}]$)(.*)[])}]|\s/\s(.+))")
_PLACEHOLDER = re.compile(r"|\d+|(column_|f|_|Unnamed: )\d+")
_DEFAULT_NAME = re.compile(r"[uxy]\[\d+]")
_DATE_TEXT = re.compile(r"\s*(\d{1,4}[-/.]\d\d?[-/.]\d\d|(\d+ days?,? )?\d+:\d\d)")
_SHOWN = 12  # labels in a message


def text_of(label: Any) -> str:
    """A label as text, without a byte-order mark, comment sign or spaces around it."""
    if isinstance(label, tuple):
        return ".".join(filter(None, map(text_of, label)))
    if isinstance(label, bytes):
        label = label.decode(errors="replace")
    return "" if label is None else str(label).lstrip("\ufeff# \t").strip()


def split_unit(text: str) -> tuple[str, str]:
    """A header's name, and the unit that follows it."""
    parts = _UNIT.fullmatch(text)
    return (parts[1], (parts[2] or parts[3] or "").strip()) if parts else (text, "")


def is_date_text(item: Any) -> bool:
    """Whether this is text that starts as a date or a time of day does."""
    return isinstance(item, str | bytes) and bool(_DATE_TEXT.match(text_of(item)))


def are_default(names: Sequence[str]) -> bool:
    """Whether python-control made these names up."""
    return all(map(_DEFAULT_NAME.fullmatch, names))


def find(labels: Sequence[Any], names: Sequence[str]) -> list[list[int]]:
    """Where each name stands, by the closest spelling that any label has."""
    return [list(places) for places in _find(tuple(labels), tuple(names))]


@lru_cache(maxsize=64)  # a monitor asks the same for every row
def _find(labels: tuple[Any, ...], names: tuple[str, ...]) -> list[list[int]]:
    spellings = [_spellings(label) for label in labels]
    found = []
    for name in names:
        bare = split_unit(name)[0]
        if name.endswith("[0]") and f"{name[:-3]}[1]" not in names:
            bare = name[:-3]
        # From the closest spelling to the loosest; each is looked up in its `forms`.
        wanted = name, name, name, name.lower(), bare.lower()
        ranks: dict[int, list[int]] = {}
        for i, (exact, parts, stems) in enumerate(spellings):
            # "t" is the time rather than a temperature T, and a name keeps its label.
            loose = not (stems | {exact}) & {"t", *names} - {name}
            lower = {text.lower() for text in parts | stems} if loose else set()
            if exact == name or exact not in names:
                forms = {exact}, parts, stems, lower, lower
                hits = [w in form for w, form in zip(wanted, forms, strict=True)]
                if any(hits):
                    ranks.setdefault(hits.index(True), []).append(i)
        found.append(ranks[min(ranks)] if ranks else [])
    return found


def _spellings(label: Any) -> tuple[str, set[str], set[str]]:
    """A label whole, by its levels, and by those without their units."""
    exact = text_of(label)
    parts = {exact, str(label), exact.replace(".", "_")}  # a StateSpace takes no dots
    if isinstance(label, tuple):
        levels = [text for text in map(text_of, label) if text]
        parts |= {*levels, "_".join(levels), " ".join(levels), "/".join(levels)}
    return exact, parts, {split_unit(text)[0] for text in parts}


def match(
    labels: Sequence[Any],
    own: Sequence[int],
    names: Sequence[str],
    argument: str,
    others: Sequence[str] = (),
    *,
    quiet: bool = False,
) -> list[int]:
    """Positions of `names`; else `own`, in order, if no label objects to that.

    `others` are the plant's other signals, which must not be taken for these.
    """
    both = find(labels, (*names, *others))
    found, foreign = both[: len(names)], {i for p in both[len(names) :] for i in p}
    texts = [text_of(label) for label in labels]
    for name, places in zip(names, found, strict=True):
        if len(places) > 1 and len(inside := set(places) & set(own)) == 1:
            places[:] = inside  # a response's input that it also gives as an output
        if len(places) > 1:
            raise ValueError(
                f"{argument} has several signals named {name!r}: "
                f"{_shown([texts[i] for i in places])}; keep one"
            )
    if all(found):
        for name, (place,) in zip(names, found, strict=True):
            if (text := texts[place]) != name:
                _compare_units(name, text, argument)
        return [places[0] for places in found]
    swapped = foreign.intersection(own)
    lacking = [name for name, places in zip(names, found, strict=True) if not places]
    if (
        len(own) == len(names)
        and not swapped
        and all(p in ([], [i]) for p, i in zip(found, own, strict=True))
    ):
        taken = [texts[i] for i in own]
        # Without names on both sides, the order is all that the user can mean.
        if not (quiet or are_default(names) or are_placeholders(taken)):
            warn(
                f"{argument} has the signals {_shown(taken)}, which lack the plant's "
                f"{_shown(lacking)}, so they are taken in order as {_shown(names)}; "
                "rename them, or pass a plain array if that is right",
                DataWarning,
            )
        return list(own)
    fix = (
        f"rename them, name the plant's signals after them, or pass just those "
        f"{len(names)} in order, one column a signal; a value that is absent is NaN"
    )
    if swapped and len(swapped) == len(own):
        fix = "the order of the arguments is outputs, then inputs"
    elif len(texts) == 1 and re.search("[;\t]", texts[0]):
        fix = "read the file with its own separator, such as sep=';'"
    raise ValueError(
        f"{argument} has the signals {_shown(texts)}, which lack the plant's "
        f"{lacking}; {fix}"
    )


def _compare_units(name: str, text: str, argument: str) -> None:
    own, other = (split_unit(each)[1].replace(" ", "") for each in (name, text))
    if own and other and own != other:
        warn(
            f"{argument} has {text!r} where the plant has {name!r}, and its values are "
            "taken as they are; convert them to the plant's unit, and rename them",
            DataWarning,
        )


def are_placeholders(texts: list[str]) -> bool:
    """Whether a container made these labels up."""
    return are_default(texts) or all(map(_PLACEHOLDER.fullmatch, texts))


def _shown(texts: Sequence[str]) -> list[str]:
    return [*texts[:_SHOWN], *["..."] * (len(texts) > _SHOWN)]
