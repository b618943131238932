"""The settled residuals of healthy recordings, and rates measured on them."""

from __future__ import annotations

from typing import Any, NamedTuple

import numpy as np
from scipy.special import betaincinv

from .. import _checks
from .._base import Array, DataWarning, collected_warnings, count, warn
from .._estimate import Estimate
from .._linalg import deviations, whitening
from .._logs.read import Log, read_log, split_recordings
from .._logs.tracker import Track, Tracker
from .._observer.observer import Observer
from .._residual.moments import Moments
from .statistic import Statistic

LAGS = 5
_FEWEST_SAMPLES = 50


class Healthy(NamedTuple):
    """Residuals without start-up transients and without rows that coasting blurs."""

    records: list[Array]  # (T, p) each
    level: Array  # largest magnitude of each output
    usable: list[Array]  # for every recording, which of its rows were kept

    def pooled(self) -> Array:
        """All rows."""
        return np.vstack(self.records)

    def moments(self) -> Moments:
        """Sample mean and covariance."""
        rows = self.pooled()
        cov = np.atleast_2d(np.cov(rows.T))
        # A stuck sensor leaves round-off, which must not pass for noise.
        live = deviations(cov) > 1e-12 * self.level
        cov = cov * np.outer(live, live)
        return Moments(rows.mean(axis=0), cov, deviations(cov))

    def scores(self, statistic: Statistic) -> list[Array]:
        """Each recording's scores."""
        return [statistic.scores(rows, self.level) for rows in self.records]


def statistic_values(
    statistic: Statistic, scores: list[Array], threshold: float
) -> Array:
    """The statistic over all recordings, each from its first full window on."""
    empty, start = statistic.empty_memory(1), (statistic.window or 1) - 1
    parts = [
        statistic.accumulate(z[None], empty, threshold)[0][0, start:] for z in scores
    ]
    values = np.concatenate(parts)
    if len(values) < _FEWEST_SAMPLES / 2:
        raise ValueError("the recordings are too short for this window; shorten it")
    return values


def healthy_residuals(
    observer: Observer,
    outputs: Any,
    inputs: Any,
    offsets: Array,
    transient: int | None,
    moments: Moments | None = None,
) -> Healthy:
    """Run the observer over one recording or several. `moments` guide its coasting."""
    plant = observer._plant
    if transient is not None:
        transient = _checks.integer(transient, "transient", 0)
    logs = [read_log(plant, *pair) for pair in split_recordings(plant, outputs, inputs)]
    mean, cov = _first_guess(logs) if moments is None else moments[:2]
    for last in False, False, True:
        with collected_warnings() as raised:
            tracks = [
                Tracker(observer, mean, cov, offsets, "steady").advance(log)
                for log in logs
            ]
            healthy = _settled(observer, tracks, cov, transient)
        # Only coasting over holes needs the moments, and it needs good ones.
        if last or moments or not any(len(track.doubted) for track in tracks):
            break
        mean, cov, _ = healthy.moments()
    for warning in raised:
        warn(*warning)
    return healthy


def _first_guess(logs: list[Log]) -> tuple[Array, Array]:
    """Moments of the right order of size, from the steps of the outputs."""
    steps = np.ma.diff(
        np.ma.masked_invalid(np.vstack([log.outputs for log in logs])), axis=0
    )
    return np.zeros(steps.shape[1]), np.diag(steps.var(axis=0).filled(0))


def _settled(
    observer: Observer, tracks: list[Track], cov: Array, transient: int | None
) -> Healthy:
    records, masks, level = [], [], np.zeros(len(cov))
    for track in tracks:
        usable = ~track.missing
        blur = np.einsum("taa->ta", track.extra) > 0.1 * cov.diagonal() + 1e-300
        usable[track.doubted[blur.any(axis=1)]] = False
        start = _transient(observer, track, usable) if transient is None else transient
        usable[:start] = False
        masks.append(usable)
        if usable.any():
            records.append(track.residuals[usable])
            level = np.maximum(level, np.abs(track.outputs[usable]).max(axis=0))
    samples = sum(map(len, records))
    if samples < (fewest := max(_FEWEST_SAMPLES, 10 * len(cov))):
        incomplete = sum(int(track.missing.sum()) for track in tracks)
        raise ValueError(
            f"outputs has {count(samples, 'sample')} left without the start-up "
            f"transient, {count(incomplete, 'incomplete row')} and what follows holes; "
            f"record at least {fewest}, and for a rate q several times 1/q"
        )
    return Healthy(records, level, masks)


def _transient(observer: Observer, track: Track, usable: Array) -> int:
    """Fit the response to a wrong initial state, and see how long it stands out."""
    observer = observer._tame
    F, length = observer._F, len(usable)
    late = track.residuals[length // 2 :][usable[length // 2 :]]
    if len(late) < 4 or not len(F):
        return 0
    white = whitening(np.atleast_2d(np.cov(late.T))).matrix
    maps, power = (white @ observer._plant.C)[None], F
    while len(maps) < length and maps.size < 2e6 and np.abs(power).max() > 1e-12:
        maps, power = np.concatenate([maps, maps @ power]), power @ power
    steps = np.flatnonzero(usable[: len(maps)])
    if not len(steps) or not len(white):
        return 0
    basis = maps[steps].reshape(-1, len(F))
    basis = basis / np.maximum(np.linalg.norm(basis, axis=0), 1e-300)
    seen = (track.residuals[steps] - late.mean(axis=0)) @ white.T
    fit, _, rank, _ = np.linalg.lstsq(basis, seen.ravel(), rcond=1e-10)
    energy = ((basis @ fit).reshape(seen.shape) ** 2).sum(axis=1)
    end = int(steps[energy > max(0.5, 5 * rank / length)].max(initial=0)) + 1
    if end > length // 2:
        warn(
            f"the observer has not settled by the middle of a recording of {length:,} "
            "samples, so its first half is dropped; record longer, or pass transient=",
            DataWarning,
        )
    return min(end, length // 2)


def autocorrelation(rows: Array) -> Array:
    """Of each column of centred rows, at lags 1 to `LAGS`."""
    products = [
        np.einsum("ta,ta->a", rows[j:], rows[: len(rows) - j]) for j in range(LAGS + 1)
    ]
    return np.array(products[1:]) / np.where(products[0] > 0, products[0], 1)


def batches(values: Array, number: int) -> Array:
    """Split along the first axis into equal batches, dropping what is left over."""
    size = len(values) // number
    return values[: size * number].reshape(number, size, *values.shape[1:])


def dependence(events: Array) -> float:
    """By what factor clustering inflates the variance of a count (batch means)."""
    share, factor = events.mean(), 1.0
    for number in (25, 100):  # long batches see slow changes, short ones are steadier
        if 0 < share < 1 and len(events) >= 2 * number:
            parts = batches(events, number)
            variance = parts.mean(axis=1).var(ddof=1) * parts.shape[1]
            factor = max(factor, variance / (share * (1 - share)))
    return factor


def tail_dependence(values: Array, alarms: Array) -> float:
    """`dependence` of the alarms. Few alarms understate it, so more values join in."""
    more = min(max(40, 3 * alarms.sum()), 400) / len(values)
    level = np.quantile(values, max(1 - more, 0.9), method="higher")
    return max(dependence(alarms), dependence(values > level))


def rate_limits(
    alarms: float, samples: int, factor: float, level: float
) -> tuple[float, float]:
    """Clopper and Pearson's limits, with samples thinned by `factor`."""
    k, n, side = alarms / factor, samples / factor, (1 - level) / 2
    low = betaincinv(k, n - k + 1, side) if k else 0.0
    return float(low), float(betaincinv(k + 1, n - k, 1 - side) if k < n else 1)


def measured(value: float, limits: tuple[float, float], method: str) -> Estimate:
    """A rate with unequal limits."""
    return Estimate(value, max(value - limits[0], limits[1] - value), method, limits)
