"""What a printed detector says: how often it alarms, on what grounds, how surely."""

from __future__ import annotations

import math
from collections.abc import Mapping
from contextlib import suppress
from typing import NamedTuple

import numpy as np

from .._core.base import Summary, collected_warnings, count, summary
from .._core.estimate import Estimate
from .._core.linalg import deviations
from .._data.stamps import DAY
from .._models.noise.algebra import Noise, describe, is_zero, process_of
from .._models.noise.evidence import weakest_evidence
from .._models.noise.gmm import GMMNoise
from .._thresholds.model.exact import is_exact
from .._thresholds.model.experiment import Effort
from .._thresholds.model.fitted import RATE, is_fitted
from .._thresholds.model.rates import alarm_rates
from .parts import Parts
from .questions import when_healthy

_YEAR = 365.25 * DAY
# In seconds: from when a unit is used, and its length.
_UNITS = {"hours": (7000, 3600), "minutes": (150, 60), "s": (0.5, 1), "ms": (0, 1e-3)}
_WIDE = 1.25  # ratio of a rate's limits, from which the time's limits are shown too
_LISTED = 4  # signals, up to which each has its standard deviation shown


class Quick(NamedTuple):
    """The rates that need no simulation; None for those that would."""

    rate: Estimate | None  # without the error of any fit
    table: tuple[float, float] | None  # the chi-squared table's threshold, and its rate


def quick_rates(parts: Parts, rate: Estimate | None) -> Quick:
    """Complete what is known, which may include the false-alarm rate."""
    if (calibration := parts.calibration) is not None:
        table, table_rate = calibration.table_threshold, calibration.table_rate
        return Quick(rate, (table, table_rate or 0.0) if table else None)
    if (parts.family and rate) or not all(map(is_exact, parts.of_each_plant())):
        return Quick(rate, None)

    def rate_at(threshold: float) -> Estimate:
        return alarm_rates(parts.healthy(), np.array(threshold), None, Effort())

    with collected_warnings(), suppress(ValueError):  # the error bars say it
        if parts.family is None:
            rate = rate or rate_at(parts.threshold)
            if table := parts.statistic.table_threshold(rate.value):
                return Quick(rate, (table, rate_at(table).value))
        elif not is_fitted(parts.model):  # the error of a fit is simulated
            rate = when_healthy(parts, RATE, Effort())
    return Quick(rate, None)


def detector_summary(
    parts: Parts, known: Mapping[str, Estimate], quick: Quick
) -> Summary:
    """From the estimates that the detector holds, and those that are quick to find."""
    plant, calibration = parts.model.plant, parts.calibration
    rate = known.get("false_alarm_rate", quick.rate)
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
        rows["how sure"] = _certainty(parts, known, rate)
    if quick.table is not None:
        table, table_rate = quick.table
        rows["table threshold"] = (
            f"{table:.6g}, which would give a rate of {table_rate:.3g}"
        )
    if calibration is None:
        for name, noise in parts.model.noises._asdict().items():
            if name != "joint" or not is_zero(noise):
                rows[f"{name} noise"] = _assumed(noise)
    else:
        samples = count(calibration.samples, "sample")
        rows["empirical quantile"] = f"{calibration.empirical_threshold:.6g}"
        rows["calibrated on"] = f"{samples}, in place of a noise model"
    if parts.offsets.any():
        outputs, inputs = np.split(parts.offsets, [len(plant.outputs)])
        rows |= {"operating outputs": outputs, "operating inputs": inputs}
    rows["plant"] = plant.describe()
    if family := parts.family:
        listed = count(len(family.listed), "other plant")
        rows["allows for"] = f"{listed} and those between, under any input"
    return summary(f"Detector: {parts.statistic.describe()}", rows)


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


def _certainty(
    parts: Parts, known: Mapping[str, Estimate], rate: Estimate | None
) -> str:
    """What the error bars cover, and what they take for granted."""
    if parts.calibration is not None:
        return "95% interval, if the plant stays as it was recorded"
    if not is_fitted(parts.model):
        if parts.family is not None:
            return "a bound for the worst plant, if the noises are as stated"
        return "within its error bar, if plant and noises are as stated"
    if rate is not None and "false_alarm_rate" not in known:
        return "the rate leaves out the fit's error; read .false_alarm_rate to add it"
    if any("without the error of the fit" in each.method for each in known.values()):
        return "unknown, since the fit's error could not be found"
    return "95% interval that allows for the fit, if the plant is as stated"


def _assumed(noise: Noise) -> str:
    """A noise's shape, size and origin."""
    if is_zero(noise):
        return describe(noise)
    mixed = isinstance(noise, GMMNoise) and noise.n_modes > 1
    spread = deviations(noise.cov)
    std = ", ".join(f"{value:.3g}" for value in spread)
    if len(spread) > _LISTED:
        std = " to ".join(dict.fromkeys(f"{f(spread):.3g}" for f in (min, max)))
    text = f"{'mixture of ' * mixed}{describe(noise)}; std {std}"
    if evidence := weakest_evidence(process_of(noise).sources):
        text += f"; fitted to {count(evidence.samples, 'sample')}"
    return text
