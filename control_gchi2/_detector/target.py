"""What the user wants a threshold for: a rate, or a run length."""

from __future__ import annotations

from datetime import timedelta
from typing import Any

import numpy as np

from .._core import checks
from .._data.plant import Plant
from .._thresholds.model.fitted import RATE, RUN_LENGTH, Measure


def checked_target(
    false_alarm_rate: Any, run_length: Any, plant: Plant
) -> tuple[Measure, float]:
    """What the user wants to tune for, with a run length in samples."""
    if (false_alarm_rate is None) == (run_length is None):
        raise ValueError("pass either false_alarm_rate or run_length, to tune for")
    if run_length is None:
        return RATE, checks.probability(false_alarm_rate, "false_alarm_rate")
    return RUN_LENGTH, in_samples(run_length, "run_length", plant)


def in_samples(span: Any, argument: str, plant: Plant) -> float:
    """A number of samples over 1, from that or from a time."""
    if isinstance(span, np.timedelta64):
        span = timedelta(seconds=span / np.timedelta64(1, "s"))
    if isinstance(span, timedelta):
        if plant.period is None:
            raise ValueError(
                f"{argument} is a time, but the plant has dt={plant.dt}; give it a "
                "sample time in seconds, or pass a number of samples"
            )
        span = span.total_seconds() / plant.period
    samples = checks.scalar(span, argument)
    if samples <= 1:
        raise ValueError(f"{argument} is {samples:g} samples; it must exceed 1")
    return samples
