"""Single samples in a few microseconds.

A monitor's bookkeeping costs as much for one row as for a thousand. So a `Lookahead`
answers for samples and keeps them. The monitor takes them in later as one chunk, which
alone changes its state.
"""

from __future__ import annotations

from collections.abc import Callable
from functools import cached_property
from math import hypot, isfinite, nan
from typing import Any

import numpy as np

from .._core.base import Array, read_only
from .._data.clock import Clock
from .._data.read import Log
from .._data.stamps import Stamps, stamps_like
from .._filtering.live import Correction, LiveFilter
from .._filtering.whitener import Whitened
from .parts import Parts, update
from .response import DetectorResponse
from .scorer import Scorer, rescaled

_HUGE = 1e100  # a smaller value can be squared, in any units, without overflow
_UNJUDGED = (
    100  # samples after one that cannot be judged, until the monitor hears of it
)
_YES, _NO = read_only((np.array([True]), np.array([False])))


class Backlog:
    """Rows that were answered for, and the response to them once they are taken in."""

    def __init__(
        self,
        parts: Parts,
        clock: Clock,
        like: Stamps | None,
        catch_up: Callable[[], None],
    ) -> None:
        self.parts, self.like, self.time_of = parts, like, clock.ahead(like)
        self.rows, self.stamps = list[list[float]](), list[Any]()
        self._catch_up: Callable[[], None] | None = catch_up

    def log(self) -> Log:
        """The rows, as if they had come together."""
        y, u = np.hsplit(np.array(self.rows, float), [len(self.parts.model.plant.C)])
        return Log(y, u, self.like and stamps_like(self.like, self.stamps))

    def settle(self, response: DetectorResponse) -> None:
        """Note what the monitor made of the rows."""
        self._response, self._catch_up, self.rows, self.stamps = response, None, [], []

    def response(self) -> DetectorResponse:
        """The response to all rows, which the monitor takes in now if it has not."""
        if self._catch_up is not None:
            self._catch_up()
        return self._response

    def __getstate__(self) -> dict[str, Any]:
        self.response()
        return self.__dict__


class Lookahead:
    """Goes on from a monitor's filter, clock and statistic, for `room` samples.

    Once it has declined a sample, it is spent.
    """

    def __init__(
        self, live: LiveFilter, clock: Clock, scorer: Scorer, backlog: Backlog
    ) -> None:
        self._live, self.backlog = live, backlog
        self._threshold, self._p = backlog.parts.threshold, len(live.complete)
        pattern, self._streaks, self.room = scorer.finder().ahead()
        self._adjustment = statistic, threshold, _ = scorer.adjustment(pattern)
        self._memory, abilities = scorer.memory, statistic.abilities
        self._is_rescaled = threshold != self._threshold
        self._of_z = abilities.of_z and bool(abilities.stepper) and live.plants == 1
        # A kind that reads more than z steps through complete rows, or through holes.
        self._in_holes = bool(live.unsettled) and not self._of_z
        stepper = abilities.hole_stepper if self._in_holes else abilities.stepper
        self._step: Callable[..., float] = self._any_step
        if stepper and live.plants == 1:
            self._step = stepper(self._memory, threshold)
        self._last, self._longest = clock.punctual(backlog.like)

    def take(self, row: list[float], stamp: Any) -> DetectorResponse | None:
        """The response to a sample, or None if the monitor must judge it."""
        live, backlog, seen, filled = self._live, self.backlog, None, row
        if not hypot(*row) < _HUGE:
            seen = tuple(map(isfinite, row[: self._p]))
            filled = [x if there else 0 for x, there in zip(row, seen, strict=False)]
            filled += row[self._p :]
            holes = live.takes_holes and (self._of_z or self._in_holes)
            if not holes or not hypot(*filled) < _HUGE:
                return None
        if stamp is not None:
            if not 0 < stamp - self._last <= self._longest:
                return None
            self._last = stamp
        if self._streaks and self._streaks.changes(seen or live.complete):
            return None
        if (result := live.observe(filled, seen)) is None:
            return None
        kept = None
        if seen is None and not live.unsettled:
            w = result[live.w]
            value = self._step(float(w.dot(w)) if self._of_z else w)
        elif (corrected := live.correct(result, seen)) is None:
            return None
        elif self._in_holes:
            kept, value = corrected[0].table.kept, self._step(*corrected)
            self.room *= bool(live.unsettled)
        else:
            correction, _, w = corrected
            kept, value = correction.table.kept, correction.rarity(float(w.dot(w)))
            value = self._step(value) if value == value else nan
        if kept is not None and value != value:  # the monitor may have to warn of it
            self.room = min(self.room, len(backlog.rows) + _UNJUDGED)
        if self._is_rescaled:
            value = rescaled(value, self._adjustment, self._threshold)
        response = object.__new__(_Sample)
        response.__dict__.update(
            alarms=_YES if value > self._threshold else _NO,
            missing=_NO if seen is None else _YES,
            _found=(
                backlog,
                len(backlog.rows),
                value,
                stamp,
                (result, live.innovations, seen, kept),
            ),
        )
        backlog.rows.append(row)
        backlog.stamps.append(stamp)
        return response

    def _any_step(self, w: Array | Correction, *more: Array) -> float:
        """A step of any kind, or family of plants, by its `update`."""
        statistic, threshold, _ = self._adjustment
        if isinstance(w, Correction):
            members = [w.whitened(statistic.whitener, *more)]
        else:
            members = list(map(Whitened.of, w.reshape(self._live.plants, 1, 1, -1)))
        values, self._memory = update(statistic, members, self._memory, threshold)
        return float(values.item())


class _Sample(DetectorResponse):
    """The response to one sample, whose arrays are made on first use."""

    _found: tuple[Backlog, int, float, Any, tuple[Any, ...]]

    def __getattr__(self, name: str) -> Any:
        if name not in DetectorResponse.__annotations__:
            raise AttributeError(f"'DetectorResponse' object has no attribute {name!r}")
        self._set(**{name: self._field(name)})
        return self.__dict__[name]

    def __dir__(self) -> list[str]:
        return sorted({*super().__dir__(), *DetectorResponse.__annotations__})

    def _field(self, name: str) -> Any:
        backlog, row, value, stamp, (result, own, seen, kept) = self._found
        parts = backlog.parts
        match name:
            case "statistic":
                return np.array([value])
            case "residuals" if given := self.__dict__.get("_given"):  # to a gate
                return np.array(given[: len(parts.model.plant.C)], float)[:, None]
            case "residuals":
                kept = parts.model.projection if kept is None else kept[0]
                centred = result[own] if kept is None else kept @ result[own]
                found = centred + parts.statistic.whitener.moments.mean
                return (found if seen is None else np.where(seen, found, nan))[:, None]
            case "time":
                return np.array([backlog.time_of(row, stamp)])
            case "threshold":
                return parts.threshold
            case "output_labels":
                return parts.model.plant.outputs
            case "state_labels":
                return parts.model.plant.states
        whole = getattr(backlog.response(), name)
        return (
            (whole[0][row : row + 1], whole[1]) if name == "_dates" and whole else whole
        )

    @cached_property
    def estimates(self) -> Array:
        backlog, row, *_ = self._found
        return backlog.response().estimates[:, row : row + 1]

    @cached_property
    def predictions(self) -> Array:
        backlog, row, *_ = self._found
        return backlog.response().predictions[:, row : row + 1]

    @cached_property
    def contributions(self) -> Array:
        backlog, row, *_ = self._found
        return backlog.response().contributions[:, row : row + 1]
