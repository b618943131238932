"""Telling the columns that hold time, by their names and their values."""

from __future__ import annotations

import datetime
import re
from collections.abc import Sequence
from functools import lru_cache
from typing import Any

import numpy as np

from .containers import Table
from .labels import find, is_date_text, split_unit, text_of

SECONDS = {
    name: seconds
    for seconds, names in {
        1e-9: "ns nsec nanos nanosec nanosecond",
        1e-6: "us µs μs usec micros microsec microsecond",
        1e-3: "ms msec millis millisec millisecond",
        1.0: "s sec second",
        60.0: "min minute",
        3600.0: "h hr hour",
        86400.0: "d day",
    }.items()
    for word in names.split()
    for name in ((word, f"{word}s") if len(word) > 1 and word[-1] != "s" else (word,))
}
_WORD = (
    "(?:(?:header|unix|epoch|elapsed|rel|relative|utc|local|gps|sys|system|host|log"
    "|sim|wall|ros|field.header)[ _.]?)?"
    "(?:date[ _/]?time|time[ _]?stamp|time|stamp|date|elapsed|uptime|utc|epoch|unix)"
    "(?:[ _](?:boot|unix|utc|local|elapsed|since[ _][a-z]+))?"
)
# A capital T is left out, as it is more often a temperature.
_NAME = re.compile(rf"_*(?:ts?(?![^ _])|tout|(?i:{_WORD}))[ _]?(?P<unit>\w*)")
_WHOLE_NAMES = {
    "%time": 1e-9,  # of `rostopic echo -p`
    "seconds": 1.0,
    "secs": 1.0,
    "millis": 1e-3,
    "micros": 1e-6,
}
# The two halves of a ROS stamp.
_WHOLE_SECONDS = re.compile(r"(.*[._/])?secs?")
_NANOSECONDS = "nanosec", "nsec", "nsecs"
_COUNTER = re.compile(
    r"(?i)[kn]|unnamed: 0|(.*[ ._/])?(sample|seq|sequence|count|counter|frame|step"
    r"|index|row)([ _]?(no|nr|num|number|id|#))?"
)
_MOMENTS = (
    datetime.date,
    datetime.time,
    datetime.timedelta,
    np.datetime64,
    np.timedelta64,
)


@lru_cache(maxsize=1024)
def clock_name(label: Any) -> tuple[bool, float | None]:
    """Whether a label means time, and the seconds in the unit that it states."""
    if isinstance(label, tuple):
        levels = [text_of(level) for level in label]
        units = (SECONDS.get(level.strip("[]()").lower()) for level in levels[1:])
        for named, unit in map(clock_name, levels):
            if named:
                return True, unit or next(filter(None, units), None)
        return False, None
    name, stated = split_unit(text_of(label))
    seconds = SECONDS.get(stated.lower())
    if name.lower() in _WHOLE_NAMES:
        return True, _WHOLE_NAMES[name.lower()]
    parts = _NAME.fullmatch(name)
    if not parts or (parts["unit"] and parts["unit"].lower() not in SECONDS):
        return False, seconds
    if name == "t" and stated and not seconds:  # t [°C]
        return False, None
    # A plural is no unit.
    plural = name.lower() in ("times", "dates", "stamps", "timestamps")
    return True, seconds or (None if plural else SECONDS.get(parts["unit"].lower()))


def is_counter_name(label: Any) -> bool:
    """Whether a label means a count of samples."""
    return bool(_COUNTER.fullmatch(text_of(label)))


@lru_cache(maxsize=64)
def split_stamp(labels: tuple[Any, ...]) -> tuple[int, ...]:
    """Positions of the seconds and nanoseconds of a stamp, if it comes as both."""
    texts = [text_of(label) for label in labels]
    for i, text in enumerate(texts):
        if parts := _WHOLE_SECONDS.fullmatch(text):
            for name in _NANOSECONDS:
                if (other := (parts[1] or "") + name) in texts:
                    return i, texts.index(other)
    return ()


def first_of(column: Any) -> Any:
    """The first value of a column, without converting the rest."""
    if isinstance(column, str | bytes):
        return column
    if hasattr(column, "dims") or isinstance(column, np.ndarray):
        return next(iter(np.asarray(column).flat), None)
    if not hasattr(column, "__len__"):
        return column
    first: Any = next(iter(column[:1] if isinstance(column, list) else column), None)
    return first.as_py() if hasattr(first, "as_py") else first


def holds_time(column: Any) -> bool:
    """Whether the values are dates, periods or durations, be it as text."""
    kind = getattr(getattr(column, "dtype", None), "kind", "O")
    if kind not in "OUST":
        return kind in "mM"
    first = first_of(column)
    return (
        isinstance(first, _MOMENTS) or hasattr(first, "freqstr") or is_date_text(first)
    )


def time_columns(table: Table, signals: Sequence[str]) -> list[int]:
    """Positions of the columns that hold time and are none of the `signals`."""
    if table.single:
        return []
    taken = {i for places in find(table.labels, signals) for i in places}
    halves = split_stamp(tuple(table.labels))
    return [
        i
        for i, (label, column) in enumerate(zip(*table[:2], strict=True))
        if i not in taken
        and (i in halves or clock_name(label)[0] or holds_time(column))
    ]
