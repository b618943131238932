"""Mapping a function over joblib's workers without losing its warnings."""

from __future__ import annotations

from collections.abc import Callable, Collection
from typing import Any

from joblib import Parallel, delayed

from .base import collected_warnings, warn
from .progress import counted, progress_bar


def parallel_map(
    function: Callable[..., Any],
    calls: Collection[tuple],
    n_jobs: int | None,
    unit: str,
) -> list[Any]:
    """``function(*arguments)`` for each call, in order. Each warning is given once."""
    # Counted as they are handed out, since not every backend yields results early.
    done = Parallel(n_jobs)(delayed(_call)(function, a) for a in counted(calls, unit))
    for message, category in dict.fromkeys(w for _, raised in done for w in raised):
        warn(message, category)
    return [result for result, _ in done]


def _call(function: Callable[..., Any], arguments: tuple) -> tuple[Any, list]:
    with collected_warnings() as raised, progress_bar("a worker", False):
        return function(*arguments), raised
