"""A detector in operation."""

from __future__ import annotations

from typing import Any

import numpy as np

from .._base import Array, count
from .._logs.read import read_log
from .._logs.tracker import Track, Tracker
from .._observer.observer import Observer
from .response import DetectorResponse
from .statistic import Statistic

_CACHEFUL = 2**14  # rows to score at a time


class Monitor:
    """A detector that takes samples as they arrive, in constant memory.

    Made by `Detector.monitor`. This is the package's one mutable object: it holds
    the observer's estimate and the statistic's memory.
    """

    def __init__(
        self,
        observer: Observer,
        statistic: Statistic,
        threshold: float,
        offsets: Array,
        initial_state: Any,
    ) -> None:
        self._plant, self._statistic = observer._plant, statistic
        self._threshold = threshold
        self._tracker = Tracker(
            observer, *statistic.moments[:2], offsets, initial_state
        )
        self._memory = statistic.empty_memory(1)
        self._level = np.abs(offsets[: len(self._plant.outputs)])
        self._samples = self._alarms = 0

    def step(self, outputs: Any, inputs: Any = None) -> DetectorResponse:
        """Take the next sample, or the next chunk of samples.

        Parameters
        ----------
        outputs, inputs : array_like, dict, DataFrame or TimeResponseData
            One value for each signal, or a chunk as in `Detector.run`.

        Returns
        -------
        DetectorResponse
            For these samples alone.
        """
        log = read_log(self._plant, outputs, inputs)
        track = self._tracker.advance(log)
        scores, self._level = score_track(self._statistic, track, self._level)
        values, self._memory = self._statistic.accumulate(
            scores[None], self._memory, self._threshold
        )
        dated = log.stamps is not None and log.stamps.unit == "date"
        response = DetectorResponse(
            time=track.time,
            residuals=track.residuals.T,
            statistic=values[0],
            missing=track.missing,
            threshold=self._threshold,
            output_labels=self._plant.outputs,
            _index=log.index,
            _timed=dated or self._plant.period is not None,
        )
        self._samples += len(track.time)
        self._alarms += int(np.count_nonzero(response.alarms))
        return response

    def __repr__(self) -> str:
        return (
            f"Monitor: {count(self._samples, 'sample')}, {count(self._alarms, 'alarm')}"
        )


def score_track(
    statistic: Statistic, track: Track, level: Array
) -> tuple[Array, Array]:
    """Score each row; also give the outputs' largest magnitudes, from `level` on."""
    residuals, rows = track.residuals, track.doubted
    levels = np.broadcast_to(level, residuals.shape)
    if len(statistic.white.null):  # only a noise-free direction needs to know round-off
        levels = np.fmax.accumulate(np.fmax(np.abs(track.outputs), level))
    filled, scores = (
        np.nan_to_num(residuals) if len(rows) else residuals,
        np.empty(len(residuals)),
    )
    for start in range(0, len(scores), _CACHEFUL):
        part = slice(start, start + _CACHEFUL)
        scores[part] = statistic.scores(filled[part], levels[part])
    if len(rows):
        scores[rows] = statistic.partial_scores(
            residuals[rows], track.extra, levels[rows]
        )
    return scores, levels[-1].copy()
