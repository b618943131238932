"""Putting a detector's log and healthy residual to a diagnosis."""

from __future__ import annotations

from typing import Any

import numpy as np

from .._core import checks
from .._core.canvas import TimeAxis
from .._data.clock import Clock
from .._data.read import Log
from .._data.stamps import moment
from .._diagnosis.candidates import candidates_of
from .._diagnosis.diagnosis import Diagnosis, diagnosis_of
from .._diagnosis.explain import Case, Reference, explain
from .._diagnosis.white_filter import modelled_filter, recorded_filter
from .parts import Parts


def reference_of(parts: Parts) -> Reference:
    """From the noise model, or from the recordings that the detector keeps."""
    parts.require_one_plant(
        "what a fault looks like",
        "diagnose with one tuned without plants where the input is quiet, or with a "
        "calibrated one, which knows the model's errors",
    )
    if (rows := parts.healthy.recorded()) is None:
        return Reference.of(modelled_filter(parts.model))
    return Reference.of(recorded_filter(parts.model, parts.statistic.whitener, rows))


def diagnose(
    parts: Parts,
    healthy: Reference,
    log: Log,
    faults: Any,
    max_faults: int,
    initial_state: Any,
) -> Diagnosis:
    """See `Detector.diagnose`."""
    plant, most = parts.model.plant, checks.integer(max_faults, "max_faults")
    candidates = candidates_of(faults, parts.model, healthy.white)
    if not np.isfinite(log.outputs).any():
        raise ValueError("all of outputs is missing, so there is nothing to diagnose")
    ticks = Clock(plant.period).advance(log.stamps, log.outputs)
    if initial_state is None and parts.healthy.start is None:
        initial_state = "estimate"
    case = Case(
        healthy, candidates, most, log, ticks.skipped, parts.offsets, initial_state
    )
    found = explain(case)
    dates, zone = (log.stamps.dates, log.stamps.zone) if log.stamps else (None, None)

    def stamp(row: int) -> Any:
        if dates is None:
            return float(ticks.time[row])
        dated_index = getattr(getattr(log.index, "dtype", None), "kind", "") == "M"
        if dated_index:
            return log.index[row]
        return dates[row] if zone is None else moment(dates[row], zone)

    if dates is None:
        timed = bool(log.stamps and log.stamps.in_seconds)
        axis = TimeAxis.of_numbers(ticks.time, plant.period, timed)
    else:
        axis = TimeAxis.of_dates(ticks.time, dates[0], zone)
    names = [candidate.name for candidate in candidates]
    return diagnosis_of(found, names, plant.outputs, ticks.time, axis, stamp)
