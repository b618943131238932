"""A detector in operation."""

from __future__ import annotations

from typing import Any

import numpy as np

from .._base import Array, count
from .._logs.clock import Clock
from .._logs.members import FamilyTracker
from .._logs.read import Log, read_log
from .._logs.resolution import report_rounding
from .._logs.sampling import SamplingCheck
from .._logs.stamps import Timing
from .ledger import Entry, Ledger
from .parts import Parts
from .response import DetectorResponse
from .scorer import Scorer


class Monitor:
    """A detector that takes samples as they arrive, in constant memory.

    Made by `Detector.monitor`. This is the package's one mutable object: it holds
    the observer's estimate and the statistic's memory.
    """

    def __init__(
        self, parts: Parts, scorer: Scorer, initial_state: Any, timing: Timing
    ) -> None:
        self._parts, self._plant = parts, parts.model.plant
        self._expected = parts.expected()
        self._timing, self._sampling = timing, SamplingCheck(self._plant.outputs)
        if initial_state is None:
            initial_state = parts.default_start
        self._clock = Clock(self._plant.period)
        self._tracker = FamilyTracker(
            self._expected, parts.family, parts.offsets, initial_state
        )
        self._score, self._ledger = scorer, Ledger(parts, scorer.equivalence)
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
        ticks = self._clock.advance(log.stamps, log.outputs)
        report_rounding(log.outputs, self._expected)
        residuals, values = np.empty(log.outputs.shape), np.empty(len(log.outputs))
        entry = Entry(self._ledger, residuals, values)
        self._tracker.nominal.trails = entry.trails
        if np.count_nonzero(ticks.skipped):
            entry.skipped = ticks.skipped
        for pieces in self._tracker.pieces(log, ticks.skipped):
            residuals[pieces[0].rows] = pieces[0].residuals
            values[pieces[0].rows] = self._score(pieces, log, ticks.skipped, entry)
        self._sampling.follow(ticks.error, log.outputs, residuals)
        dated = log.stamps is not None and log.stamps.unit == "date"
        response = DetectorResponse(
            time=ticks.time,
            residuals=residuals.T,
            statistic=values,
            missing=_missing(log),
            threshold=self._parts.threshold,
            output_labels=self._plant.outputs,
            state_labels=self._plant.states,
            _account=self._ledger.close(entry),
            _dates=(log.stamps.dates, log.stamps.zone)
            if log.stamps and dated
            else None,
            _index=log.index,
            _timed=dated or self._plant.period is not None,
        )
        self._samples += len(values)
        self._alarms += int(np.count_nonzero(response.alarms))
        return response

    def __repr__(self) -> str:
        return (
            f"Monitor: {count(self._samples, 'sample')}, {count(self._alarms, 'alarm')}"
        )


def _missing(log: Log) -> Array:
    """Where any output or input is."""
    missing = np.zeros(len(log.outputs), bool)
    for signals in log.outputs, log.inputs:
        with np.errstate(invalid="ignore"):
            if signals is not None and not np.isfinite(signals.sum()):
                for column in signals.T:
                    missing |= ~np.isfinite(column)
    return missing
