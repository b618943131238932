"""Signs that recordings do not show one steady, healthy state."""

from __future__ import annotations

from collections.abc import Iterator

import numpy as np

from ..._core.base import Array, DataWarning, warn
from ..._core.linalg import batches
from ..._data.motion import runs_of
from ..._data.plant import Plant
from .deafness import deafness, place
from .recordings import HealthyLogs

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
