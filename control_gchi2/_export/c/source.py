"""Writing C: numbers, tables, comments and templates."""

from __future__ import annotations

import json
import re
import textwrap
from collections.abc import Mapping
from importlib.resources import files
from string import Template
from typing import Any

import numpy as np

_WIDTH = 88
_FUNCTIONS = "exp", "fabs", "fmax", "fmin", "hypot", "log", "round", "sqrt"


def commented(text: str) -> str:
    """Text that cannot end a comment, start one, join lines or form a trigraph."""
    if not text.isprintable():
        text = json.dumps(text)
    spaced = re.sub(r"\*(?=/)|/(?=\*)|\?(?=\?)|[\\*/]$", r"\g<0> ", text)
    return spaced + "." * text.endswith("\\")


def literal(value: float, dtype: str) -> str:
    """The shortest that reads back the same."""
    if dtype == "double":
        return repr(float(value))
    if abs(value) > np.finfo("f4").max:
        raise ValueError(
            f"the detector needs a constant of {value:.3g}, which is too large for "
            "dtype='float'; use units in which the signals are nearer to one, or "
            "dtype='double'"
        )
    return f"{np.float32(value if abs(value) >= np.finfo('f4').tiny else 0)!s}f"


def _initialiser(values: Any, dtype: str, indent: str) -> str:
    if not np.ndim(values):
        return literal(values, dtype)
    inner = indent + "    "
    items = [_initialiser(item, dtype, inner) for item in values]
    if np.ndim(values) > 1:
        return "{\n" + "".join(f"{inner}{item},\n" for item in items) + indent + "}"
    if len(line := ", ".join(items)) < _WIDTH - len(inner):
        return f"{{{line}}}"
    lines = textwrap.fill(
        line,
        _WIDTH,
        initial_indent=inner,
        subsequent_indent=inner,
        break_on_hyphens=False,
    )
    return f"{{\n{lines}\n{indent}}}"


def declarations(tables: Mapping[str, Any], code: str, dtype: str) -> str:
    """Of the tables that the code uses. An int is a size, and any array has a row."""
    words = set(re.findall(r"\w+", re.sub(r"/\*.*?\*/", "", code, flags=re.DOTALL)))
    used = {name: value for name, value in tables.items() if name in words}
    sizes = [
        f"{name} = {value}" for name, value in used.items() if isinstance(value, int)
    ]
    lines = ["enum {\n" + ",\n".join(f"    {size}" for size in sizes) + "\n};\n"]
    for name, value in used.items():
        if not isinstance(value, int):
            if not np.size(value):  # C has no empty arrays
                value = np.zeros(np.maximum(np.shape(value), 1))
            shape = "".join(f"[{length}]" for length in np.shape(value))
            lines.append(
                f"static const real {name}{shape} = {_initialiser(value, dtype, '')};"
            )
    return "\n".join(lines)


def template(name: str) -> str:
    """One of the package's own."""
    return (files(__package__) / "templates" / f"{name}.in").read_text("utf-8")


def filled(text: str, flags: Mapping[str, Any], words: Mapping[str, Any]) -> str:
    """The lines that ``@if flag``, ``@else`` and ``@end`` select, filled in."""
    lines, taken = [], list[bool]()
    for line in text.splitlines(keepends=True):
        match line.split():
            case ["@if", flag]:
                taken.append(bool(flags[flag]))
            case ["@else"]:
                taken[-1] = not taken[-1]
            case ["@end"]:
                taken.pop()
            case _ if all(taken):
                lines.append(line)
    suffix = "f" if words["dtype"] == "float" else ""
    return Template("".join(lines)).substitute(
        {f: f + suffix for f in _FUNCTIONS} | dict(words)
    )
