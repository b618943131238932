"""A detector in operation."""

from __future__ import annotations

from typing import Any

import numpy as np

from .._base import Array, count
from .._dynamics import Dynamics
from .._logs.read import read_log
from .._logs.stamps import Timing
from .._logs.tracker import Track, Tracker
from .parts import Parts
from .response import DetectorResponse

_BLOCK_FLOATS = 2**15  # of residuals at a time, to stay in the cache


class Monitor:
    """A detector that takes samples as they arrive, in constant memory.

    Made by `Detector.monitor`. This is the package's one mutable object: it holds
    the observer's estimate and the statistic's memory.
    """

    def __init__(self, parts: Parts, initial_state: Any, timing: Timing) -> None:
        self._timing = timing
        model, statistic, self._threshold, offsets, calibration = parts
        self._plant, self._statistic, self._model = model.plant, statistic, model
        whitener, form, watched = statistic.whitener, statistic.squared_length, None
        if form is not None and form.filter is not None:
            watched = Dynamics.static(whitener.matrix).then(form.filter)
        if initial_state is None:
            initial_state = 0 if calibration is None else "steady"
        mean, cov, _ = whitener.moments
        self._tracker = Tracker(
            model, mean, cov, offsets, initial_state, calibration is None, watched
        )
        self._memory = statistic.initial_memory(1)
        self._level = np.zeros(len(mean))
        self._samples = self._alarms = 0

    def step(
        self,
        outputs: Any,
        inputs: Any = None,
        *,
        time: Any = None,
        time_unit: str | float | None = None,
    ) -> DetectorResponse:
        """Take the next sample, or the next chunk of samples.

        Parameters
        ----------
        outputs, inputs : array_like, dict, DataFrame or TimeResponseData
            One value for each signal, or a chunk as in `Detector.run`.
        time, time_unit : optional
            As in `Detector.run`; by default, those given to `Detector.monitor`.

        Returns
        -------
        DetectorResponse
            For these samples alone.
        """
        log = read_log(self._plant, outputs, inputs, self._timing.but(time, time_unit))
        track = self._tracker.advance(log)
        dated = log.stamps is not None and log.stamps.unit == "date"
        response = DetectorResponse(
            time=track.time,
            residuals=track.residuals.T,
            statistic=self._values(track),
            missing=track.missing,
            threshold=self._threshold,
            output_labels=self._plant.outputs,
            _index=log.index,
            _timed=dated or self._plant.period is not None,
        )
        self._samples += len(track.time)
        self._alarms += int(np.count_nonzero(response.alarms))
        return response

    def _values(self, track: Track) -> Array:
        """The statistic of each row."""
        statistic, residuals = self._statistic, track.residuals
        whitener, levels = statistic.whitener, self._levels(track)
        values, (length, p) = np.empty(len(residuals)), residuals.shape
        block_size = max(_BLOCK_FLOATS // p, 8 * statistic.filling, 1024)
        for start in range(0, length, block_size):
            block = slice(start, start + block_size)
            hit = slice(*np.searchsorted(track.affected, [block.start, block.stop]))
            if hit.start == hit.stop:
                samples = whitener(residuals[None, block], levels[block])
            else:
                rows, extra_cov = track.affected[hit] - start, track.extra_cov[hit]
                samples = whitener.with_holes(
                    residuals[block], levels[block], rows, extra_cov
                )
            values[block], self._memory = statistic.update(
                samples, self._memory, self._threshold
            )
        return values

    def _levels(self, track: Track) -> Array:
        """The outputs' recent size, which round-off in a residual follows."""
        if not len(self._statistic.whitener.null):
            return np.broadcast_to(0.0, track.residuals.shape)
        # It fades half as fast as the observer forgets.
        fading = np.log(max(self._model.slowest_pole, 0.25)) / 2
        age = fading * np.arange(1, len(track.outputs) + 1)[:, None]
        logs = np.log(np.fmax(np.abs(track.outputs), 1e-300)) - age
        logs = np.maximum(logs, np.log(self._level + 1e-300))
        levels = np.exp(np.maximum.accumulate(logs) + age)
        self._level = levels[-1].copy()
        return levels

    def __repr__(self) -> str:
        return (
            f"Monitor: {count(self._samples, 'sample')}, {count(self._alarms, 'alarm')}"
        )
