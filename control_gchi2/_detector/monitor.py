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

_CACHEFUL = 2**12  # rows to score at a time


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
        modelled: bool,
    ) -> None:
        self._plant, self._statistic = observer._plant, statistic
        self._threshold = threshold
        self._tracker = Tracker(
            observer, *statistic.moments[:2], offsets, initial_state, modelled
        )
        self._memory = statistic.empty_memory(1)
        self._level = np.zeros(len(self._plant.outputs))
        self._fading = np.log(max(np.abs(observer.poles).max(initial=0), 0.25)) / 2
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
        scores = self._score(track)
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

    def _score(self, track: Track) -> Array:
        statistic, residuals, rows = self._statistic, track.residuals, track.doubted
        levels = np.broadcast_to(0.0, residuals.shape)
        if len(statistic.white.null):
            # Round-off follows the outputs' size, and fades as the observer forgets.
            age = self._fading * np.arange(1, len(residuals) + 1)[:, None]
            logs = np.log(np.fmax(np.abs(track.outputs), 1e-300)) - age
            logs = np.maximum(logs, np.log(self._level + 1e-300))
            levels = np.exp(np.maximum.accumulate(logs) + age)
            self._level = levels[-1].copy()
        filled = np.nan_to_num(residuals) if len(rows) else residuals
        scores = np.empty(len(residuals))
        for start in range(0, len(scores), _CACHEFUL):
            part = slice(start, start + _CACHEFUL)
            scores[part] = statistic.scores(filled[part], levels[part])
        if len(rows):
            scores[rows] = statistic.partial_scores(
                residuals[rows], track.extra, levels[rows]
            )
        return scores

    def __repr__(self) -> str:
        return (
            f"Monitor: {count(self._samples, 'sample')}, {count(self._alarms, 'alarm')}"
        )
