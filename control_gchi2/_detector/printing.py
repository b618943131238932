"""What a printed detector says: how often it alarms, on what grounds, how surely."""

from __future__ import annotations

import math
import textwrap

import numpy as np

from .._core.base import Summary, count, summary
from .._core.estimate import Estimate
from .._data.stamps import DAY
from .._thresholds.healthy import Grounds
from .parts import Parts
from .sensitivity import alarming_steps

_YEAR = 365.25 * DAY
# In seconds: from when a unit is used, and its length.
_UNITS = {"hours": (7000, 3600), "minutes": (150, 60), "s": (0.5, 1), "ms": (0, 1e-3)}
_WIDTH, _GLUE = 64, "\N{NO-BREAK SPACE}"  # of a line, and what keeps words on one
_WIDE = 1.25  # ratio of a rate's limits, from which the time's limits are shown too


def detector_summary(
    parts: Parts, known: dict[str, Estimate], grounds: Grounds
) -> Summary:
    """From the estimates that the detector holds, and those that are quick to find."""
    plant = parts.model.plant
    rate = known.get("false_alarm_rate", grounds.rate)
    rows: dict[str, object] = {
        "threshold": f"{parts.threshold:.6g}",
        "false-alarm rate": rate or "not computed yet; read .false_alarm_rate",
    }
    if rate is not None:
        rows["time between alarms"] = _spacing(rate, parts)
    if (run_length := known.get("run_length")) is not None:
        value, low = run_length.value, run_length.interval[0]
        least = "at least " * (parts.family is not None)
        time = duration(low if least and value > _WIDE * low else value, plant.period)
        rows["mean run length"] = run_length
        rows["time to first alarm"] = f"{least}{time} on average"
    if rate is not None or run_length is not None:
        rows["how sure"] = parts.healthy.certainty(known, rate)
    if steps := _steps(parts):
        rows[
            "alarms on a step of" if parts.gate is None else "alarms on a residual"
        ] = steps
    if grounds.table is not None:
        table, table_rate = grounds.table
        rows["table threshold"] = (
            f"{table:.6g}, which would give a rate of {table_rate:.3g}"
        )
        if parts.gate is not None and rate and table_rate:
            rows["table threshold"] = (
                f"{rows['table threshold']}, {table_rate / rate.value:.3g} times this"
            )
    rows |= grounds.rows
    if parts.offsets.any():
        outputs, inputs = np.split(parts.offsets, [len(plant.outputs)])
        rows |= {"operating outputs": outputs, "operating inputs": inputs}
    if parts.gate is None:
        rows["plant"] = plant.describe()
    else:
        rows["components"] = ", ".join(plant.outputs)
    if family := parts.family:
        listed = count(len(family.listed), "other plant")
        rows["allows for"] = f"{listed} and those between, under any input"
    return summary(f"Detector: {parts.statistic.describe()}", rows)


def _steps(parts: Parts) -> str | None:
    """About how large a step of each output alarms, in that output's unit."""
    if (found := alarming_steps(parts)) is None:
        return None
    (sizes, length), plant = found, parts.model.plant
    each = ", ".join(
        f"{_size(size)} in {name}".replace(" ", _GLUE)
        for name, size in zip(plant.outputs, sizes.tolist(), strict=True)
    )
    text = f"{each}, within {duration(length, plant.period).replace(' ', _GLUE)}"
    if parts.family is not None:
        text += ", while the input is quiet"
    elif not parts.healthy.expects_complete:
        text += ", where all outputs are there"
    return textwrap.fill(text, _WIDTH, break_on_hyphens=False).replace(_GLUE, " ")


def _size(size: float) -> str:
    words = {0.0: "any size", math.inf: "no size"}
    return words.get(size) or f"about {float(f'{size:.2g}'):g}"


def duration(samples: float, period: float | None) -> str:
    """So many samples as a time, with the sample time taken to be in seconds."""
    if samples == math.inf:
        return "forever"
    if period is None:
        return f"{_rounded(samples)} sample{'s' * (_rounded(samples) != '1')}"
    seconds = samples * period
    if seconds >= 2 * _YEAR:
        return f"{_rounded(seconds / _YEAR)} years"
    name = next(name for name, (least, _) in _UNITS.items() if seconds >= least)
    text = f"{_rounded(seconds / _UNITS[name][1])} {name}"
    if seconds >= 2 * DAY:
        return f"{text} ({_rounded(seconds / DAY)} days)"
    return text


def _rounded(number: float) -> str:
    """To three digits, and without an exponent up to a billion."""
    rounded = float(f"{number:.3g}")
    return f"{rounded:,.0f}" if 100 <= rounded < 1e9 else f"{rounded:.3g}"


def _spacing(rate: Estimate, parts: Parts) -> str:
    """The inverse of the rate, which is no run length where alarms cluster."""

    def time(rate: float) -> str:
        return duration(1 / rate if rate else math.inf, parts.model.plant.period)

    low, high = rate.interval
    counting = "on average, counting every sample that alarms"
    if not high:
        return "no false alarm can occur"
    if parts.family is not None or not rate.value:
        worst = high if high > _WIDE * rate.value else rate.value
        return f"at least {time(worst)} {counting}"
    text = f"{time(rate.value)} {counting}"
    if not low:
        return f"{text}\nit may be as short as {time(high)}"
    if high > _WIDE * low:
        return f"{text}\nit may be from {time(high)} to {time(low)}"
    return text
