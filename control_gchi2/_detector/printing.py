"""What a printed detector says: how often it alarms, on what grounds, how surely.

Printing starts no simulation, so it shows only what is known or quick to find.
"""

from __future__ import annotations

import math
import textwrap
from collections.abc import Sequence
from contextlib import suppress
from typing import TypeAlias

import numpy as np
from scipy.special import chdtrc

from .._common.base import Array, Summary, collected_warnings, count, summary
from .._common.estimate import Estimate
from .._core.noise import GMMNoise, Noise, describe, is_zero, process_of
from .._core.process import is_fitted, weakest_evidence
from .._core.statistic import table_threshold
from .._core.tuning import RATE
from .._filter.simulation import rarest_checked
from .._gate.counts import table_quantile, thresholds_by_count
from .._gate.gate import Gate
from .._logs.stamps import DAY
from .._numerics.dynamics import LinearFilter
from .._numerics.linalg import deviations
from .._numerics.roots import bisect_each
from .._parts import Parts
from .._rates.exact import is_exact
from .._rates.experiment import Effort
from .._rates.fit_error import modelled_value
from .._uncertain import healthy_experiments
from .rates import false_alarms

_SHORTEST, _LONGEST = 10, 200  # samples in which the alarm must come
_MOST_VALUES = 2**20  # in the residuals that are tried at once
_RANGE, _HALVINGS = (1e-4, 1e6), 12  # of the size, in the residual's deviations
RateAndTable: TypeAlias = tuple[Estimate | None, tuple[float, float] | None]

_YEAR = 365.25 * DAY
# In seconds: from when a unit is used, and its length.
_UNITS = {"hours": (7000, 3600), "minutes": (150, 60), "s": (0.5, 1), "ms": (0, 1e-3)}
_WIDTH, _GLUE = 64, "\N{NO-BREAK SPACE}"  # of a line, and what keeps words on one
_LISTED = 4  # signals, up to which each has its standard deviation shown
_WIDE = 1.25  # ratio of a rate's limits, from which the time's limits are shown too
_MOST_SHOWN = 12  # components of a gate, or numbers of them
# Factors on a gate's covariances that count as none, as the same, and as far too large.
_RIGHT, _APART, _FAR = 1.1, 1.25, 3


def detector_summary(
    parts: Parts, known: dict[str, Estimate], quick: RateAndTable
) -> Summary:
    """The printout, from the `known` estimates by name, and from `rate_and_table`."""
    plant = parts.plant
    rate, table = quick
    rate = known.get("false_alarm_rate", rate)
    rows: dict[str, object] = {
        "threshold": f"{parts.threshold:.6g}",
        "false-alarm rate": rate or "not computed yet; read .false_alarm_rate",
    }
    if rate is not None:
        rows["time between alarms"] = _spacing_text(rate, parts)
    if (run_length := known.get("run_length")) is not None:
        value, low = run_length.value, run_length.interval[0]
        least = "at least " * (parts.family is not None)
        time = _duration(low if least and value > _WIDE * low else value, plant.period)
        rows["mean run length"] = run_length
        rows["time to first alarm"] = f"{least}{time} on average"
    if rate is not None or run_length is not None:
        rows["how sure"] = _certainty(parts, known, rate)
    if parts.filter is None and (steps := _steps_text(parts)):
        label = "alarms on a step of" if parts.gate is None else "alarms on a residual"
        rows[label] = steps
    if table is not None and not (parts.filter and not parts.calibration):
        table_level, table_rate = table
        text = f"{table_level:.6g}, which would give a rate of {table_rate:.3g}"
        if parts.gate is not None and rate and table_rate:
            text += f", {table_rate / rate.value:.3g} times this"
        rows["table threshold"] = text
    rows |= _grounds(parts)
    if parts.offsets.any():
        outputs, inputs = np.split(parts.offsets, [len(plant.outputs)])
        rows |= {"operating outputs": outputs, "operating inputs": inputs}
    if parts.gate is None:
        rows["plant"] = plant.describe()
    else:
        rows |= _component_rows(parts.gate, plant.outputs)
    if family := parts.family:
        listed = count(len(family.listed), "other plant")
        rows["allows for"] = f"{listed} and those between, under any input"
    return summary(f"Detector: {parts.description}", rows)


def rate_and_table(parts: Parts, rate: Estimate | None) -> RateAndTable:
    """The rate, and the chi-squared table's threshold with the rate that it would give.

    Either is None if it is not known yet and would take a simulation.
    """
    if (calibration := parts.calibration) is not None:
        if not calibration.table_threshold:
            return rate, None
        if parts.gate is not None and parts.gate.each_axis:
            if calibration.kept is None:
                return rate, None
            p = parts.statistic.whitener.dof
            asked = chdtrc(p, calibration.table_threshold)
            level = float(table_quantile(p, asked, each_axis=True))
            return rate, (level, float(np.mean(calibration.kept.scores > level)))
        return rate, (calibration.table_threshold, calibration.table_rate or 0.0)

    plants = healthy_experiments(parts.model, parts.family, parts.statistic)
    if (parts.family and rate) or not all(map(is_exact, plants)):
        return rate, None
    with collected_warnings(), suppress(ValueError):  # the error bars say it
        if parts.family is None:
            rate = rate or modelled_value(RATE, plants[0], parts.threshold, Effort())
            if table := table_threshold(parts.statistic, rate.value):
                at_table = modelled_value(RATE, plants[0], table, Effort())
                return rate, (table, at_table.value)
        elif not is_fitted(parts.model):  # the error of a fit is simulated
            rate = false_alarms(parts, RATE, Effort())
    return rate, None


def _grounds(parts: Parts) -> dict[str, object]:
    """The rows that say what the threshold rests on: noises, or recordings."""
    rows: dict[str, object] = {}
    if parts.filter is not None:
        rows["estimator"] = (
            f"a mixture filter of {count(parts.filter.n_modes, 'Gaussian')}"
        )
    if (calibration := parts.calibration) is None:
        return rows | {
            f"{name} noise": _noise_text(noise)
            for name, noise in (parts.filter or parts.model).noises._asdict().items()
            if name != "joint" or not is_zero(noise)
        }
    samples = count(calibration.samples, "sample")
    rows |= {
        "empirical quantile": f"{calibration.empirical_threshold:.6g}",
        "calibrated on": f"{samples}, in place of a noise model",
    }
    if parts.gate is None:
        return rows
    varies = len(calibration.present) > 1 and calibration.present.min() < 1
    return _gate_rows(parts.gate, parts.threshold, varies) | rows


def _gate_rows(gate: Gate, threshold: float, varies: bool) -> dict[str, object]:
    """A gate's thresholds, if the number of components `varies`, and the size of S."""
    rows = dict[str, object]()
    if gate.quantiles is not None and varies:
        each = thresholds_by_count(gate.quantiles, threshold).items()
        rows["by components"] = _listing([f"{t:.6g} for {n}" for n, t in each])
    if gate.factors is not None:
        usual, mean = gate.factors.tolist()
        text = _sizing(usual or mean)
        if usual and not 1 / _APART < mean / usual < _APART:
            text += f" for most rows;\n{_sizing(mean)} on average over all rows"
        rows["covariances"] = text
        if (usual or mean) < 1 / _FAR:
            rows["possible causes"] = (
                "a cautious filter, or residuals taken after the update;\n"
                "a gate needs those from before it"
            )
    return rows


def _sizing(factor: float) -> str:
    """Words for covariances under which z is `factor` times chi-squared."""
    if 1 / _RIGHT < factor < _RIGHT:
        return "about right"
    words = "small" if factor > 1 else "large"
    return f"too {words} by a factor of {float(f'{max(factor, 1 / factor):.3g}'):g}"


def _component_rows(gate: Gate, names: Sequence[str]) -> dict[str, object]:
    """A gate's components, and the columns that were taken for their covariance."""
    rows: dict[str, object] = {"components": _listing(names)}
    if unused := [name for name in gate.layout.columns or () if name not in names]:
        rows["unused columns"] = _listing(unused)
    if gate.layout.cov_labels:
        rows["columns of cov"] = _listing(gate.layout.cov_labels)
    return rows


def _listing(items: Sequence[str]) -> str:
    """The items with commas; of very many, the first few and the last."""
    if len(items) > _MOST_SHOWN:
        items = [*items[:3], "...", items[-1]]
    return ", ".join(items)


def _certainty(parts: Parts, known: dict[str, Estimate], rate: Estimate | None) -> str:
    """What the error bars cover, and what they take for granted."""
    if parts.calibration is not None:
        what = "plant" if parts.gate is None else "filter"
        return f"95% interval, if the {what} stays as it was recorded"
    if parts.filter is not None and not parts.filter.is_linear:
        return "the rate rests on the linearisation; check it with validate"
    if parts.filter is not None and not parts.filter.is_gaussian:
        if not known:
            return "the rate is an exact filter's; read .false_alarm_rate to check it"
        fitted = ", and takes the fit as exact" * is_fitted(parts.filter.noisy.noise)
        rarest = rarest_checked(parts.filter)
        return f"checked by simulation down to a rate of {rarest:g}{fitted}"
    if not is_fitted(parts.model):
        if parts.family is not None:
            return "a bound for the worst plant, if the noises are as stated"
        return "within its error bar, if plant and noises are as stated"
    if rate is not None and "false_alarm_rate" not in known:
        return "the rate leaves out the fit's error; read .false_alarm_rate to add it"
    if any("without the error of the fit" in each.method for each in known.values()):
        return "unknown, since the fit's error could not be found"
    return "95% interval that allows for the fit, if the plant is as stated"


def _noise_text(noise: Noise) -> str:
    """A noise's shape, standard deviations and origin, in words."""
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


def _spacing_text(rate: Estimate, parts: Parts) -> str:
    """The mean time between alarming samples, 1 / rate, in words."""

    def time(rate: float) -> str:
        return _duration(1 / rate if rate else math.inf, parts.model.plant.period)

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


def _duration(samples: float, period: float | None) -> str:
    """A number of samples as a time, with the sample time taken to be in seconds."""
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
    """A number to three digits, without an exponent up to a billion."""
    rounded = float(f"{number:.3g}")
    return f"{rounded:,.0f}" if 100 <= rounded < 1e9 else f"{rounded:.3g}"


def _steps_text(parts: Parts) -> str | None:
    """About how large a step of each output alarms, in that output's unit."""
    if (found := _alarming_steps(parts)) is None:
        return None
    (sizes, length), plant = found, parts.model.plant
    items = [
        f"{_size_text(size)} in {name}".replace(" ", _GLUE)
        for name, size in zip(plant.outputs, sizes.tolist(), strict=True)
    ]
    each = ", ".join(items) if parts.gate is None else _listing(items)
    text = f"{each}, within {_duration(length, plant.period).replace(' ', _GLUE)}"
    if parts.family is not None:
        text += ", while the input is quiet"
    elif not parts.expects_complete:
        text += ", where all outputs are there"
    return textwrap.fill(text, _WIDTH, break_on_hyphens=False).replace(_GLUE, " ")


def _size_text(size: float) -> str:
    words = {0.0: "any size", math.inf: "no size"}
    return words.get(size) or f"about {float(f'{size:.2g}'):g}"


def _alarming_steps(parts: Parts) -> tuple[Array, int] | None:
    """Each output's least step that alarms in either direction, and within how long.

    The statistic runs on the step's trace in the residual, with the noise at its
    typical z. A size is zero if any step alarms, and infinite if none does. The result
    is None if the statistic's window is too long to run.
    """
    statistic, threshold, p = parts.statistic, parts.threshold, len(parts.model.plant.C)
    whitener, span = statistic.whitener, max(statistic.memory_span(threshold), 1)
    if 2 * p * statistic.filling > _MOST_VALUES:
        return None
    length = max(min(span, _LONGEST, _MOST_VALUES // (2 * p * p)), _SHORTEST)
    # A filter's own statistic is as far from chi-squared as its covariances are off.
    gate, scale = parts.gate or Gate(), 1.0
    if gate.quantiles is not None and gate.factors is not None:
        scale = gate.factors[0] or gate.factors[1]
    units = deviations(whitener.moments.cov * scale)
    steps = np.diag(units := np.where(units > 0, units, units.max()))
    F, G, _, J = observer = parts.model.residual_filter
    signals = np.repeat(np.vstack([steps, -steps])[:, None], length, axis=1)
    through = LinearFilter(observer._replace(G=G[:, :p], J=J[:, :p]))
    traces, _ = through(signals, np.zeros((2 * p, len(F))))
    # The mean of z is dof, but one sample's median under a large step is dof - 1 more.
    noise = 0 if gate.each_axis else (whitener.dof - 1 / span) * scale
    quiet = whitener.centred(np.zeros((1, max(statistic.filling, 1), p)))
    quiet = quiet._replace(z=quiet.z + noise)
    _, memory = statistic.update(quiet, statistic.initial_memory(1), threshold)
    memory = np.repeat(memory, 2 * p, axis=0)

    def alarms(log_sizes: Array) -> Array:
        samples = whitener.centred(traces * np.exp(log_sizes)[:, None, None])
        samples = samples._replace(z=samples.z + noise)
        values, _ = statistic.update(samples, memory, threshold)
        return np.asarray((values > threshold).any(axis=1))

    least, most = (np.full(2 * p, math.log(limit)) for limit in _RANGE)
    low, high = bisect_each(alarms, least, most, _HALVINGS)
    sizes = np.where(high == most, np.inf, np.exp(high) * (low > least))
    return sizes.reshape(2, p).max(axis=0) * units, length
