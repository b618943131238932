"""Putting a detector's log and healthy residual to a diagnosis."""

from __future__ import annotations

from functools import cache
from typing import Any

import numpy as np

from .._core import checks
from .._core.base import collected_warnings
from .._core.canvas import TimeAxis
from .._data.clock import Clock
from .._data.read import Log
from .._data.stamps import moment
from .._diagnosis.candidates import candidates_of
from .._diagnosis.diagnosis import Diagnosis, diagnosis_of
from .._diagnosis.explain import Case, explain
from .._diagnosis.reference import Reference
from .._diagnosis.white_filter import modelled_filter, recorded_filter
from .monitor import run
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
    found = Reference.of(recorded_filter(parts.model, parts.statistic.whitener, rows))
    known = parts.healthy
    return found._replace(longest_runs=known.longest_runs, fitted=known.fitted)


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

    @cache
    def alarms_throughout() -> bool:
        with collected_warnings(), np.errstate(all="ignore"):
            alarms = run(parts, log, initial_state).alarms
        return all(part.mean() > 0.5 for part in np.array_split(alarms, 4) if len(part))

    known = ticks.skipped, parts.offsets, initial_state, alarms_throughout
    case = Case(healthy, candidates, most, log, *known)
    found = explain(case)
    # A drift that is no candidate would come out as a staircase of biases.
    more = candidates.with_drifts([fault.candidate for fault in found.faults])
    if more is not candidates:
        found = explain(case := case._replace(candidates=more))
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
    return diagnosis_of(case, found, ticks.time, axis, stamp)
