"""One progress bar for each long call, however deep the work lies.

A public function opens the bar, and a thread keeps its clock going, so it shows even
if no code reports. Loops report by `counted` or `tick`. `parallel_map` counts the jobs
of joblib's workers, and brings their warnings back.
"""

from __future__ import annotations

import sys
import threading
import time
from collections.abc import Callable, Collection, Iterator
from contextlib import contextmanager, suppress
from contextvars import ContextVar, copy_context
from functools import wraps
from typing import Any, NamedTuple, ParamSpec, TypeVar

import numpy as np
from joblib import Parallel, delayed
from tqdm import tqdm

from .base import collected_warnings, warn

P = ParamSpec("P")
T = TypeVar("T")

_QUIET_SECONDS = 2.0  # a call may last this long before its bar shows unasked
_REDRAW_SECONDS = 0.2


class _Count(NamedTuple):
    done: int = 0
    unit: str = ""
    total: int | None = None


class _TextBar(tqdm):
    """A tqdm bar in plain text, which Jupyter shows without widgets."""

    monitor_interval = 0  # no further thread, which would outlive the call


class _Bar:
    """What the work has counted, and the thread that draws it."""

    def __init__(self, name: str, delay: float) -> None:
        self.count, self.in_loop = _Count(), False
        self._name, self._delay, self._stream = name, delay, sys.stderr
        self._started = self.counting_since = time.monotonic()
        self._ended = threading.Event()
        self._thread = threading.Thread(target=self._draw, daemon=True)
        with suppress(RuntimeError):  # Python in a browser has no threads
            self._thread.start()

    def close(self) -> None:
        self._ended.set()
        if self._thread.ident is not None:
            self._thread.join()

    def _draw(self) -> None:
        if self._delay and self._ended.wait(self._delay):
            return
        # A bar that was asked for stays. A stream that fails is no reason to stop.
        stream, name, stays = self._stream, self._name, not self._delay
        with (
            suppress(OSError, ValueError),
            _TextBar(desc=name, bar_format="{desc}", file=stream, leave=stays) as line,
        ):
            while True:
                ended = self._ended.is_set()
                line.n, _, line.total = count = self.count
                line.bar_format = self._layout(count)
                line.refresh()
                if ended:
                    return
                stream.write("\r")  # so that a warning starts at the margin
                self._ended.wait(_REDRAW_SECONDS)

    def _layout(self, count: _Count) -> str:
        (done, unit, total), now = count, time.monotonic()
        clock = tqdm.format_interval(now - self._started)
        if total is None:
            return f"{{desc}}: {f'{done:,} {unit} ' if unit else ''}[{clock}]"
        if 0 < done < total:
            left = (now - self.counting_since) * (total - done) / done
            clock += f"<{tqdm.format_interval(left)}"
        return f"{{l_bar}}{{bar}}| {done:,}/{total:,} {unit} [{clock}]"


# Unset outside any call, and None inside one that shows nothing.
_bar: ContextVar[_Bar | None] = ContextVar("bar")


@contextmanager
def progress_bar(name: str, progress: bool | None = None) -> Iterator[None]:
    """Show the progress of the work inside. The outermost call decides for all."""
    if not isinstance(progress, int | np.bool_ | None):
        raise TypeError(
            f"progress is a {type(progress).__name__}; pass True, False, or None for "
            "a bar after two seconds"
        )
    if _bar in copy_context():
        yield
        return
    shown = _is_watched(sys.stderr) if progress is None else progress and sys.stderr
    bar = _Bar(name, 0 if progress else _QUIET_SECONDS) if shown else None
    token = _bar.set(bar)
    try:
        yield
    finally:
        _bar.reset(token)
        if bar:
            bar.close()


def takes_progress(function: Callable[P, T]) -> Callable[P, T]:
    """Run a public function under the bar that its ``progress`` keyword asks for."""

    @wraps(function)
    def run(*arguments: P.args, **keywords: P.kwargs) -> T:
        progress: Any = keywords.get("progress")
        with progress_bar(function.__qualname__, progress):
            return function(*arguments, **keywords)

    return run


def counted(items: Collection[T], unit: str) -> Iterator[T]:
    """Iterate, and count the items on the bar unless an outer loop counts its own."""
    bar = _bar.get(None)
    if bar is None or bar.in_loop or len(items) < 2:
        return iter(items)
    return _count_items(bar, items, unit)


def _count_items(bar: _Bar, items: Collection[T], unit: str) -> Iterator[T]:
    bar.in_loop, bar.counting_since = True, time.monotonic()
    try:
        for done, item in enumerate(items):
            bar.count = _Count(done, unit, len(items))
            yield item
        bar.count = _Count(len(items), unit, len(items))
    finally:
        bar.in_loop = False


def tick(unit: str, amount: int = 1) -> None:
    """Count work whose end is not known, unless other work is being counted."""
    if (bar := _bar.get(None)) is None or bar.in_loop:
        return
    if bar.count.total or not bar.count.unit:
        bar.count = _Count(0, unit)
    if bar.count.unit == unit:
        bar.count = _Count(bar.count.done + amount, unit)


def _is_watched(stream: Any) -> bool:
    """Whether this is a terminal or a Jupyter notebook, and not a file or a pipe."""
    if type(stream).__module__.startswith("ipykernel."):
        return True
    try:
        return bool(stream.isatty())
    except (AttributeError, ValueError):  # there is none, or it is closed
        return False


def parallel_map(
    function: Callable[..., Any],
    calls: Collection[tuple],
    n_jobs: int | None,
    unit: str,
) -> list[Any]:
    """``function(*arguments)`` for each call, in order. Each warning is given once."""
    # Counted as they are handed out, since not every backend yields results early.
    jobs = (delayed(_run_in_worker)(function, a) for a in counted(calls, unit))
    results = Parallel(n_jobs)(jobs)
    for message, category in dict.fromkeys(w for _, some in results for w in some):
        warn(message, category)
    return [result for result, _ in results]


def _run_in_worker(function: Callable[..., Any], arguments: tuple) -> tuple[Any, list]:
    """The function's result and its warnings, with no progress bar."""
    with collected_warnings() as raised, progress_bar("a worker", False):
        return function(*arguments), raised
