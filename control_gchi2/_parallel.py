"""Mapping a function over joblib's workers without losing its warnings."""

from __future__ import annotations

from collections.abc import Callable, Iterable
from typing import Any

from joblib import Parallel, delayed

from ._base import collected_warnings, warn


def parallel_map(
    function: Callable[..., Any], calls: Iterable[tuple], n_jobs: int | None
) -> list[Any]:
    """``function(*arguments)`` for each call, in order. Each warning is given once."""
    done = Parallel(n_jobs)(delayed(_call)(function, arguments) for arguments in calls)
    for message, category in dict.fromkeys(w for _, raised in done for w in raised):
        warn(message, category)
    return [result for result, _ in done]


def _call(function: Callable[..., Any], arguments: tuple) -> tuple[Any, list]:
    with collected_warnings() as raised:
        return function(*arguments), raised
