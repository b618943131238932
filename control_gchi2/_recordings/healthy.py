"""The settled residuals of healthy recordings."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from .. import _checks
from .._base import Array, DataWarning, collected_warnings, count, warn
from .._dynamics import Dynamics
from .._filter import LinearFilter
from .._linalg import deviations, whitening
from .._logs.read import Log
from .._logs.tracker import Track, Tracker
from .._noise.fit import fit_mixture
from .._noise.mixture import Mixture
from .._noise.reduce import merge_to
from .._observer.model import ResidualModel
from .._residual.moments import Moments
from .._residual.whitener import Whitened, Whitener
from .._statistics.statistic import Statistic

_FEWEST_SAMPLES = 50
_STUCK = 1e-12  # of a signal's size: a spread below this is round-off
_BLURRED = 0.1  # share of its variance that coasting may add to a usable residual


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
        live = deviations(cov) > _STUCK * self.level
        cov = cov * np.outer(live, live)
        return Moments(rows.mean(axis=0), cov, deviations(cov))

    def whitened(self, whitener: Whitener) -> list[Whitened]:
        """Each recording, as a run."""
        return [whitener(rows[None], self.level) for rows in self.records]


class RecordedBaseline:
    """The healthy residual as recordings show it; see `Baseline`."""

    def __init__(self, model: ResidualModel, healthy: Healthy) -> None:
        self.model, self._healthy = model, healthy
        self.whitener = Whitener(healthy.moments())
        if not self.whitener.dof:
            raise ValueError(
                "the residual is constant, so the recordings hold no noise to tune on; "
                "check that outputs are the measured signals"
            )

    def density(self, n_modes: int) -> Mixture:
        """A mixture fitted to all rows."""
        fitted = fit_mixture(self._healthy.pooled(), None, np.random.default_rng(0))
        return merge_to(fitted, n_modes, self.whitener.matrix)

    def runs(self) -> list[Whitened]:
        """The recordings."""
        return self._healthy.whitened(self.whitener)

    def filtered_cov(self, dynamics: Dynamics) -> Array:
        """The second moment of the filter's output over all recordings."""
        through = LinearFilter(dynamics).from_rest
        outputs = np.vstack([through(run.w[0]) for run in self.runs()])
        return outputs.T @ outputs / len(outputs)


def statistic_values(
    statistic: Statistic, runs: list[Whitened], threshold: float
) -> Array:
    """The statistic over all recordings, each from its first full value on."""
    memory, start = statistic.initial_memory(1), statistic.filling
    parts = [statistic.update(run, memory, threshold)[0][0, start:] for run in runs]
    values = np.concatenate(parts)
    if len(values) < _FEWEST_SAMPLES / 2:
        raise ValueError("the recordings are too short for this window; shorten it")
    return values


def healthy_residuals(
    model: ResidualModel,
    logs: list[Log],
    offsets: Array,
    transient: int | None,
    moments: Moments | None = None,
) -> Healthy:
    """Run the observer over one recording or several. `moments` guide its coasting."""
    if transient is not None:
        transient = _checks.integer(transient, "transient", 0)
    mean, cov = _first_guess(logs) if moments is None else (moments.mean, moments.cov)
    for last in False, False, True:
        with collected_warnings() as raised:
            tracks = [
                Tracker(model, mean, cov, offsets, "steady").advance(log)
                for log in logs
            ]
            healthy = _settled(model, tracks, cov, transient)
        # Only coasting over holes needs the moments, and it needs good ones.
        if last or moments or not any(len(track.affected) for track in tracks):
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
    model: ResidualModel, tracks: list[Track], cov: Array, transient: int | None
) -> Healthy:
    records, masks, level = [], [], np.zeros(len(cov))
    for track in tracks:
        usable = ~track.missing
        blur = (
            np.einsum("taa->ta", track.extra_cov) > _BLURRED * cov.diagonal() + 1e-300
        )
        usable[track.affected[blur.any(axis=1)]] = False
        start = _transient(model, track, usable) if transient is None else transient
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


def _transient(model: ResidualModel, track: Track, usable: Array) -> int:
    """Fit the response to a wrong initial state, and see how long it stands out."""
    (F, _, C, _), length = model.dynamics, len(usable)
    late = track.residuals[length // 2 :][usable[length // 2 :]]
    if len(late) < 4 or not len(F):
        return 0
    white = whitening(np.atleast_2d(np.cov(late.T))).matrix
    maps, power = (white @ C)[None], F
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
