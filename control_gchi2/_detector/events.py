"""A response's alarms, grouped into events."""

from __future__ import annotations

import datetime as dt
from typing import TYPE_CHECKING, NamedTuple

import numpy as np

from .._core.base import Array, Summary, count, tabulated
from .._data.clock import SHORT_GAP
from .history import History, latest, lookback

if TYPE_CHECKING:
    import pandas as pd

_CLOSE = 10  # samples; a fault that alarms half of the time is rarely quiet for longer
_SHOWN = 20  # events in a printout


class Event(NamedTuple):
    """Alarms that are close together. See `DetectorResponse.events`."""

    start: float | dt.datetime
    end: float | dt.datetime
    peak: float
    signal: str
    alarms: int


class Events(tuple[Event, ...]):
    """A tuple of events that prints as a table."""

    def to_pandas(self) -> pd.DataFrame:
        """Give a table with a row for each event.

        Examples
        --------
        >>> observer = gc.design_observer(ct.ss(0, 0, 1, 0, dt=1), sensor_noise=1)
        >>> response = gc.Detector(observer, 9).run([0, 4, 0, 5, 1])
        >>> response.events.to_pandas()
           start  end  peak signal  alarms
        0    1.0  3.0  25.0   y[0]       2
        """
        import pandas as pd

        return pd.DataFrame(list(self), columns=list(Event._fields))

    def _table(self) -> Summary:
        half = _SHOWN // 2
        shown = self if len(self) <= _SHOWN else self[:half] + self[-half:]
        rows = [
            [*map(moment_text, e[:2]), f"{e.peak:.4g}", e.signal, f"{e.alarms:,}"]
            for e in shown
        ]
        if len(self) > _SHOWN:
            rows.insert(half, ["..."] * len(Event._fields))
        return tabulated(count(len(self), "event"), Event._fields, rows)

    def __repr__(self) -> str:
        return self._table() if self else "no events"

    def _repr_html_(self) -> str | None:
        return self._table().html() if self else None


def moment_text(moment: float | dt.datetime) -> str:
    """A date, or a number with all its digits but those of round-off."""
    return f"{moment:.15g}" if isinstance(moment, float) else str(moment)


def first_alarms(alarms: Array, history: History) -> Array:
    """Which of the alarms, at these rows, are the first of an event."""
    chunk = latest(history)
    scored, smoothing = (
        ~np.isnan(chunk.values),
        chunk.parts.statistic.abilities.smoothing,
    )
    places = scored.cumsum()[alarms] - 1
    # An alarm also joins the last one if its statistic has built up ever since, or its
    # average still holds the cause.
    reach = lookback(history)[-np.count_nonzero(scored) :][places[1:]]
    apart = np.diff(places) > np.maximum(reach, max(_CLOSE, 1 / (smoothing or 1)))
    apart |= np.diff((chunk.skipped > SHORT_GAP).cumsum()[alarms]) > 0
    return np.flatnonzero(np.append(True, apart))
