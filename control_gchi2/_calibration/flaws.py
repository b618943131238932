"""A threshold that few rows set: which signal did that, where, and why.

An error code, an undeclared wrap and a wrong dead time all look alike: a residual
whose spread or tail lies many times further out than its bulk. What those rows share
tells the cause.
"""

from __future__ import annotations

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np
from scipy.signal import correlate
from scipy.special import ndtri

from .._common.base import Array, DataWarning, count, warn
from .._core.plant import Plant
from .._logs.quality import runs_of
from .._numerics.linalg import batches
from .recordings import HealthyLogs

_BULK = 0.8  # share of the rows that the bulk's width is taken from
_FAR = 6  # widths of the bulk
# Times further out than the bulk would put it, from which a residual is reported: if a
# cause is found; and otherwise, for its standard deviation and for its tail.
_WITH_CAUSE, _SPREAD, _TAIL = 4, 4.5, 20
_MOSTLY = 0.6  # share of the far rows' energy that a cause must account for
_LAGS, _FEWEST_LEAPS = 1000, 6  # of an input that are tried, and rows that show one


class _Rows(NamedTuple):
    """All recordings, one after another."""

    signals: Array  # (T, p + m)
    residuals: Array  # (T, p), NaN in holes and transients
    starts: Array  # of each recording
    plant: Plant
    fitted: bool  # whether the model comes from these rows

    def name(self, j: int) -> str:
        p = len(self.plant.outputs)
        names = self.plant.outputs + self.plant.inputs
        return f"the {'output' if j < p else 'input'} {names[j]!r}"


def place(starts: Array, row: int) -> str:
    """In words, a row of recordings that begin at these rows of the whole."""
    number = int(np.searchsorted(starts, row, side="right")) - 1
    return f"row {row - starts[number]}" + f" of recording {number}" * (len(starts) > 1)


def deafness(healthy: HealthyLogs, plant: Plant, rate: float) -> str | None:
    """A warning, if a few rows make the detector much deafer than it need be."""
    rows, found = _joined(healthy, plant), list[tuple[float, str]]()
    for i, residual in enumerate(rows.residuals.T):
        own = residual[there := np.isfinite(residual)]
        sizes = np.abs(own - np.median(own))
        share = max(min(rate, 1 - _BULK), 1 / len(own))
        bulk, tail = np.quantile(sizes, [_BULK, 1 - share])
        rounding = _resolution(rows.signals[there, i])
        bulk = max(bulk / ndtri(0.5 + _BULK / 2), rounding)
        if not bulk > 1e-9 * healthy.level[i]:  # an output without noise has no bulk
            continue
        spread, tail = own.std() / bulk, tail / -ndtri(share / 2) / bulk
        # A far row leaves a smooth wake in the residual, which its steps are free of.
        steps = np.diff(own, prepend=np.median(own))
        noise = np.quantile(np.abs(steps), _BULK) / ndtri(0.5 + _BULK / 2) / 2**0.5
        noise = max(min(noise, bulk), rounding, 1e-3 * bulk)
        energy = np.zeros(len(residual))
        energy[there] = steps**2 * (np.abs(steps) > _FAR * noise)
        ratio = max(spread, tail, steps.std() / 2**0.5 / noise)
        cause = _wrapping(rows, i, sizes.max())
        if not cause and ratio > _WITH_CAUSE:
            cause = _one_value(rows, energy)
        if not cause and own.std() > _WITH_CAUSE * noise:
            cause, ratio = _late(rows, energy), max(ratio, own.std() / noise)
        deaf = f"which makes the detector about {ratio:,.0f} times deafer"
        if cause:
            # Frequent wraps widen the bulk too.
            deaf = deaf if ratio > _WITH_CAUSE else "which leaves the detector deaf"
            return f"{cause[0]}, {deaf}; {cause[1]}"
        if spread > _SPREAD or tail > _TAIL:
            worst = place(rows.starts, np.flatnonzero(there)[sizes.argmax()])
            words = (
                f"{rows.name(i)} is far from its prediction at "
                f"{count(int(np.sum(sizes > _FAR * bulk)), 'row')}, most of all "
                f"{worst}, {deaf}; if those are glitches or error codes, set them to "
                "NaN, and if something switches there, make that an input"
            )
            found.append((ratio, words))
    return max(found)[1] if found else None


def _joined(healthy: HealthyLogs, plant: Plant) -> _Rows:
    logs = [recording.log for recording in healthy.recordings]
    signals = np.vstack(
        [y if u is None else np.hstack([y, u]) for y, u, *_ in logs], dtype=float
    )
    signals[np.isinf(signals)] = np.nan
    starts = np.cumsum([0, *(len(log.outputs) for log in logs[:-1])])
    residuals = healthy.steadied()
    return _Rows(
        signals, residuals, starts, plant, bool(healthy.recordings[0].held_out)
    )


def _resolution(values: Array) -> float:
    """The standard deviation of a signal's rounding, which no bulk is taken under."""
    levels = np.unique(values[:10_000])
    return float(np.diff(levels).min()) / 12**0.5 if len(levels) > 2 else 0.0


def _one_value(rows: _Rows, energy: Array) -> tuple[str, str] | None:
    """A signal that leaps to one rare value wherever the residual is far."""
    if not energy.any():
        return None
    best, peak = (float(_FAR), -1, 0.0), int(energy.argmax())
    most = _MOSTLY * energy.sum()
    for j, signal in enumerate(rows.signals.T):
        near = signal[max(peak - 2, 0) : peak + 1]
        if np.isnan(near).all():
            continue
        value = near[np.nanargmax(np.abs(near - np.nanmedian(signal)))]
        steps = np.abs(np.diff(signal[np.isfinite(signal) & (signal != value)]))
        if len(steps := steps[steps > 0]) < 3:
            continue
        edges = np.diff(signal == value, prepend=False)
        shown = np.convolve(edges, [1, 1])[:-1] > 0  # an input shows a row later
        leap = (np.nanmax(near) - np.nanmin(near)) / np.quantile(steps, 0.25)
        if np.mean(signal == value) < 1 - _BULK and energy[shown].sum() > most:
            best = max(best, (leap, j, value))
    if (j := best[1]) < 0:
        return None
    where = np.flatnonzero(rows.signals[:, j] == best[2])
    first = place(rows.starts, where[0])
    if len(where) > 1:
        first = f"{len(where):,} rows, first at {first}"
    return (
        f"{rows.name(j)} leaps to {best[2]:g} at {first}",
        "if that is an error code or a glitch, set it to NaN",
    )


def _late(rows: _Rows, energy: Array) -> tuple[str, str] | None:
    """An input that stepped a fixed number of rows before the residual is far."""
    p, far = len(rows.plant.outputs), 1.0 * (energy > 0)
    for j in range(p, rows.signals.shape[1]):
        steps = np.nan_to_num(np.diff(rows.signals[:, j], prepend=np.nan)) != 0
        # A controller's output moves all the time, and leaps with any outlier.
        if not steps.any() or steps.mean() > 1 - _BULK:
            continue
        hits = correlate(far, 1.0 * steps)[len(far) - 1 :][: _LAGS + 1]
        lag = int(np.argmax(hits > 0.7 * hits.max()))
        fewest = max(_FEWEST_LEAPS, steps.sum() * max(4 * far.mean(), 0.3))
        shown = energy[lag:] @ steps[: len(far) - lag]
        if hits[lag] < fewest or shown < energy.sum() / 20:
            continue
        when = f"{count(lag, 'sample')} after" if lag else "in the same sample as"
        fix = "give the plant the right dead time and gain"
        if rows.fitted:
            fix = "pass a higher order, or add what sets the size of that response"
        if not lag:
            fix = "give the plant a direct term D"
            fix = "shift that input one row earlier" if rows.fitted else fix
        return f"the residual leaps {when} each step of {rows.name(j)}", fix
    return None


def _wrapping(rows: _Rows, i: int, largest: float) -> tuple[str, str] | None:
    """An output that leaps across its whole range, and moves smoothly on a circle."""
    if rows.plant.periods[i]:
        return None
    places = np.flatnonzero(np.isfinite(rows.signals[:, i]))
    span, steps = np.ptp(values := rows.signals[places, i]), np.diff(values)
    steps[np.isin(places[1:], rows.starts)] = 0
    leaps = np.abs(steps) > span / 2
    if largest <= span / 2 or not 0 < leaps.mean() < 0.5 or len(np.unique(values)) < 10:
        return None
    # Around the circle, the leaps are steps like the others, and the speed is steady.
    # Noise, glitches and switched signals are not like that.
    around = (steps + span / 2) % span - span / 2
    changes = np.abs(np.diff(around, prepend=around[0]))
    if (
        np.median(np.abs(around[leaps])) > 2 * np.quantile(np.abs(around[~leaps]), 0.99)
        or max(np.quantile(changes, 0.9), np.median(changes[leaps])) > span / 10
        or _is_code(values)
    ):
        return None
    name = rows.plant.outputs[i]
    fix = "pass its sine and cosine in its place, or a counter's change from row to row"
    if not rows.fitted:
        fix = (
            f"pass its period to design_observer, as in wrap={{{name!r}: {span:.3g}}} "
            "with the exact value"
        )
    first = place(rows.starts, places[1 + leaps.argmax()])
    return f"the output {name!r} seems to wrap around, first at {first}", fix


def _is_code(values: Array) -> bool:
    """Whether all that lies across the leaps is one value, as of an error code."""
    upper = values > (values.min() + values.max()) / 2
    return bool(min(np.ptp(values[upper]), np.ptp(values[~upper])) == 0)


# MERGED: Signs that recordings do not show one steady, healthy state.


_SIGMAS = 4.0  # that a finding must stand out by
PARTS = 8  # of a recording, whose means and spreads are compared
# Drift that calibration remarks on: of the mean, in standard deviations, and of the
# spread, as a logarithm. Each would change a rate of 0.1% several times over.
_DRIFTS = {"mean": 1.0, "spread": 0.7}
_FROZEN_RUN = 20  # times the usual length of a run of equal values, and as many rows


def report_flaws(healthy: HealthyLogs, plant: Plant, rate: float | None) -> None:
    """Warn of whatever would make a calibration on these recordings mislead.

    `rate` is None if their covariance is not learned, so that no row can widen it.
    """
    problems = list(healthy.flaws)
    if not problems and rate and (found := deafness(healthy, plant, rate)):
        problems.append(found)
    problems += _frozen(healthy, plant)
    for name, channel in zip(plant.outputs, healthy.channels, strict=True):
        if not problems and (found := drift(channel[:, None], (name,), _DRIFTS)):
            problems.append(
                f"the recordings drift: {found}, so the rate will not hold beyond "
                "them; record after the plant has warmed up, or add the slow state to "
                "its model"
            )
    for problem in problems:
        warn(problem, DataWarning)


def drift(rows: Array, labels: tuple[str, ...], least: dict[str, float]) -> str | None:
    """Words for a mean or a spread that moves over time by more than the `least`."""
    units = np.where(rows.std(axis=0) > 0, rows.std(axis=0), np.inf)
    pieces = in_parts((rows - rows.mean(axis=0)) / units)
    levels = pieces.mean(axis=2)
    log_spreads = np.log(
        (pieces - levels.mean(axis=1)[:, None, None]).std(axis=2) + 1e-12
    )
    for what, values in ("mean", levels), ("spread", log_spreads):
        size, noise = wander(values)
        if (found := stands_out(size, 2 * noise, least[what])) is not None:
            amount = f"{size[found]:.2g} standard deviations"
            if what == "spread":
                amount = f"a factor of {np.exp(size[found]):.2g}"
            return f"the {what} of residual {labels[found]} moves by {amount} over time"
    return None


def in_parts(rows: Array) -> Array:
    """As (parts, pieces, rows, p); the pieces show how far a part moves by chance."""
    pieces = batches(rows, PARTS * min(8, len(rows) // (3 * PARTS)))
    return pieces.reshape(PARTS, -1, *pieces.shape[1:])


def wander(values: Array) -> tuple[Array, Array]:
    """Range of the parts' means of (parts, pieces, p) values, and one part's error."""
    error = np.sqrt(values.var(axis=1, ddof=1).mean(axis=0) / values.shape[1])
    return np.ptp(values.mean(axis=1), axis=0), error


def stands_out(size: Array, noise: Array, least: float) -> int | None:
    """The index of the largest departure that counts, if any does."""
    counts = np.where(
        np.abs(size) > np.maximum(_SIGMAS * noise, least), np.abs(size), 0
    )
    return int(counts.argmax()) if counts.any() else None


def _runs(healthy: HealthyLogs, i: int) -> tuple[Array, Array]:
    """The first row, among all recordings', and the length of each run of output i."""
    firsts, lengths, start = [], [], 0
    for recording in healthy.recordings:
        first, _, length = runs_of(recording.log.outputs[:, i])
        firsts.append(start + first)
        lengths.append(length)
        start += len(recording.skipped)
    return np.concatenate(firsts), np.concatenate(lengths)


def longest_runs(healthy: HealthyLogs) -> Array:
    """For how many samples each output has kept one value."""
    outputs = range(len(healthy.channels))
    return np.array([_runs(healthy, i)[1].max(initial=1) for i in outputs])


def _frozen(healthy: HealthyLogs, plant: Plant) -> Iterator[str]:
    """Outputs that never move, or stand still for far longer than usual."""
    starts = np.cumsum([0, *(len(each.skipped) for each in healthy.recordings[:-1])])
    for i, name in enumerate(plant.outputs):
        firsts, lengths = _runs(healthy, i)
        if len(
            np.unique(np.searchsorted(starts, firsts[: len(starts) + 1], "right"))
        ) == len(firsts):
            yield (
                f"the output {name!r} is frozen throughout, so any change of it will "
                "alarm; check that sensor, or remove its output from the plant"
            )
            continue
        # Were runs to end by chance, the longest would be the mean times log(number).
        others = np.sort(lengths)[: max(len(lengths) * 99 // 100, 1)]
        usual = max(others.mean() * np.log(len(lengths)), others[-1], 1)
        if lengths.max() > _FROZEN_RUN * usual:
            yield (
                f"the output {name!r} is frozen for {lengths.max():,} samples from "
                f"{place(starts, firsts[lengths.argmax()])}, which makes its noise "
                "look too small; set those to NaN, or cut them out"
            )
