"""A detector in operation."""

from __future__ import annotations

import copy
from functools import cached_property
from typing import Any

import numpy as np

from .._core.base import Array, count
from .._data.clock import Clock
from .._data.read import Log, read_log
from .._data.sampling import SamplingCheck
from .._data.stamps import Timing
from .._filtering.members import FamilyTracker
from .ledger import Entry, Ledger
from .lookahead import MOST_ROWS, Backlog, Lookahead, Transition, plain_row
from .parts import Parts
from .resolution import report_rounding
from .response import DetectorResponse
from .scorer import Scorer


class Monitor:
    """A detector that takes samples as they arrive, in constant memory.

    Made by `Detector.monitor`. This is the package's one mutable object: it holds
    the observer's estimate and the statistic's memory. It can be pickled or copied,
    and then goes on from where it was.

    See Also
    --------
    export_c : The same for a microcontroller.

    Examples
    --------
    >>> detector = ct.ss(0.9, 1, 1, 0, 1).tune_detector(0.001, sensor_noise=0.01)
    >>> monitor = detector.monitor()
    >>> [monitor.step(y, 0).alarms.item() for y in (0.1, -0.2, 0.5)]
    [False, False, True]
    >>> monitor
    Monitor: 3 samples, 1 alarm
    """

    def __init__(
        self, parts: Parts, scorer: Scorer, initial_state: Any, timing: Timing
    ) -> None:
        self._parts, self._plant = parts, parts.model.plant
        self._expected, self._timing, self._score = parts.expected(), timing, scorer
        self._sizes = len(self._plant.outputs), len(self._plant.inputs)
        self._unstamped = not timing.time and timing.unit is None
        self._ahead: Lookahead | None = None
        if initial_state is None:
            initial_state = parts.default_start
        self._start(initial_state)
        self._initial_state = copy.deepcopy(initial_state)

    def _start(self, initial_state: Any) -> None:
        parts = self._parts
        tracker = FamilyTracker(
            self._expected, parts.family, parts.offsets, initial_state
        )
        self._catch_up()
        self._tracker, self._clock = tracker, Clock(self._plant.period)
        self._sampling = SamplingCheck(self._plant.outputs)
        self._ledger = Ledger(parts, self._score.equivalence)
        self._samples = self._alarms = 0

    def reset(self, initial_state: Any = None) -> None:
        """Forget all samples so far, and start again.

        Parameters
        ----------
        initial_state : array_like, "steady" or "estimate", optional
            As in `Detector.run`; by default, that given to `Detector.monitor`.

        Examples
        --------
        >>> detector = ct.ss(0.9, 1, 1, 0, 1).tune_detector(0.001, sensor_noise=0.01)
        >>> monitor = detector.monitor()
        >>> monitor.reset([2.0])
        >>> monitor.estimate
        array([2.])
        """
        self._start(self._initial_state if initial_state is None else initial_state)
        self._score.restart()

    @property
    def estimate(self) -> Array:
        """The observer's estimate of the plant's states at the next sample.

        It is measured from any operating point. After a start that is "steady" or
        "estimate", it is NaN until the first sample.
        """
        model, tracker = self._parts.model, self._tracker.nominal
        state = tracker.state if self._ahead is None else self._ahead.states
        found = model.basis.matrix[: len(self._plant.A)] @ state[: len(model.gain)]
        return np.asarray(found if tracker.has_started else found * np.nan)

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

        Notes
        -----
        A complete sample of plain numbers, without a stamp, takes a few microseconds.
        Any other call takes a few hundred.

        Examples
        --------
        >>> detector = ct.ss(0.9, 1, 1, 0, dt=1).tune_detector(1e-3, sensor_noise=0.01)
        >>> monitor = detector.monitor()
        >>> monitor.step(0.1, 0).statistic
        array([1.])
        >>> monitor.step([0.2, 0.3], 0).time
        array([1., 2.])
        """
        if (
            time is None
            and time_unit is None
            and self._unstamped
            and (row := plain_row(outputs, inputs, *self._sizes))
        ):
            if (ahead := self._ahead) is None or ahead.is_full:
                ahead = self._look_ahead()
            if ahead is not None and (response := ahead.take(row)) is not None:
                return response
        log = read_log(self._plant, outputs, inputs, self._timing.but(time, time_unit))
        self._catch_up()
        report_rounding(log.outputs, self._expected)
        return self._take(log)

    @cached_property
    def _transition(self) -> Transition:
        return Transition(self._parts)

    def _look_ahead(self) -> Lookahead | None:
        """Catch up, and start a new lookahead if the next rows need nothing special."""
        self._catch_up()
        states = self._tracker.steady_states()
        if states is not None and (room := self._score.usual_rows()):
            self._ahead = Lookahead(
                self._transition,
                states,
                self._score.stepper(),
                int(min(room, MOST_ROWS)),
                Backlog(self._parts, self._clock.samples, self._catch_up),
            )
        return self._ahead

    def _catch_up(self) -> None:
        """Take in the samples that were answered for in advance."""
        ahead, self._ahead = self._ahead, None
        if ahead is not None and ahead.backlog.rows:
            y, u = np.hsplit(np.array(ahead.backlog.rows, float), self._sizes[:1])
            ahead.backlog.settle(self._take(Log(y, u)))

    def _take(self, log: Log) -> DetectorResponse:
        ticks = self._clock.advance(log.stamps, log.outputs)
        residuals, values = np.empty(log.outputs.shape), np.empty(len(log.outputs))
        entry = Entry(self._ledger, residuals, values)
        self._tracker.nominal.trails = entry.trails
        if np.count_nonzero(ticks.skipped):
            entry.skipped = ticks.skipped
        for pieces in self._tracker.pieces(log, ticks.skipped):
            residuals[pieces[0].rows] = pieces[0].residuals
            values[pieces[0].rows] = self._score(pieces, log, ticks.skipped, entry)
        self._sampling.follow(ticks.error, log.outputs, residuals)
        stamps = log.stamps
        dates = (
            (stamps.dates, stamps.zone) if stamps and stamps.unit == "date" else None
        )
        response = DetectorResponse(
            time=ticks.time,
            residuals=residuals.T,
            statistic=values,
            missing=_missing(log),
            threshold=self._parts.threshold,
            output_labels=self._plant.outputs,
            state_labels=self._plant.states,
            _account=self._ledger.close(entry),
            _dates=dates,
            _index=log.index,
            _period=self._plant.period,
            _in_seconds=bool(stamps and stamps.in_seconds),
        )
        self._samples += len(values)
        self._alarms += int(np.count_nonzero(response.alarms))
        return response

    def __getstate__(self) -> dict[str, Any]:
        self._catch_up()
        return self.__dict__

    def __copy__(self) -> Monitor:
        return copy.deepcopy(self)  # a shallow copy would share the estimate

    def __repr__(self) -> str:
        self._catch_up()
        return (
            f"Monitor: {count(self._samples, 'sample')}, {count(self._alarms, 'alarm')}"
        )


def _missing(log: Log) -> Array:
    """At which rows any output or input is missing."""
    missing = np.zeros(len(log.outputs), bool)
    for signals in log.outputs, log.inputs:
        with np.errstate(invalid="ignore"):
            if signals is not None and not np.isfinite(signals.sum()):
                for column in signals.T:
                    missing |= ~np.isfinite(column)
    return missing
