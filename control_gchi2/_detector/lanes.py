"""Many independent runs of a detector side by side: one block of a simulation.

Each task gives, for every lane and threshold, the numerator and denominator of a
ratio. Tasks take their own seed and share nothing, so any worker can run them.
"""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from .._base import Array
from .._faults import Effect
from .._filter import LinearFilter
from .._linalg import square_root
from .._observer.observer import Observer
from .._residual.expansion import older_series
from .._residual.moments import error_moments, settling_horizon
from .exact import is_gaussian
from .statistic import Statistic

_CHUNK = 2**15  # samples at a time, to stay in the cache


class Experiment(NamedTuple):
    """A statistic on an observer's residual, and what goes wrong at step zero."""

    observer: Observer
    statistic: Statistic
    effect: Effect | None = None
    burn_in: int = 0  # steps before step zero

    def warmed(self) -> Experiment:
        """With a burn-in that fills the window and outlasts a Gaussian start."""
        steps = 0
        if not is_gaussian(self.observer):
            settled = settling_horizon(self.observer, 3e-3) - 1
            steps = min(settled, 200)
            # The start stands in for older noise, which it may if that is Gaussian.
            while steps < settled:
                older = older_series(self.observer, self.statistic.white.matrix, steps)
                if (
                    sum(
                        g.moment(3).sum() / 10 + g.moment(4).sum() for g in older.groups
                    )
                    < 3e-3
                ):
                    break
                steps = min(2 * steps, settled)
        return self._replace(burn_in=steps + (self.statistic.window or 1) - 1)

    def settled(self) -> Experiment:
        """Long after the onset, when the fault is just another noise."""
        if self.effect is None:
            return self
        return Experiment(
            self.effect.renoised(self.observer, held=True), self.statistic
        )

    def cost(self) -> float:
        """About how many nanoseconds one sample takes."""
        observer, density = self.observer, self.statistic.density
        (p, n), cost = observer._plant.C.shape, 25.0
        for noise in observer.sensor_noise, observer.process_noise:
            for _, (weights, means, _) in noise._factors if noise.cov.any() else ():
                d = means.shape[1]
                cost += d * (18 + d / 15) + 25 * (len(weights) > 1)
        scoring = 0 if density is None else len(density.weights) * (4 + 2 * p)
        return cost + scoring + (n + p) * (2 + (n + p) / 10)


class Lanes:
    """Runs that start in the healthy steady state, with a CUSUM at zero."""

    def __init__(
        self, experiment: Experiment, lanes: int, seed: np.random.SeedSequence
    ) -> None:
        observer, self._statistic, effect, steps = experiment
        self._rng = np.random.Generator(np.random.SFC64(seed))
        F, entry, C, direct = observer._noise_filter()
        self._full = LinearFilter(F, entry, C, direct)
        self._sensor_only = LinearFilter(F, entry[:, : len(C)], C, np.eye(len(C)))
        self._noises = observer.sensor_noise, observer.process_noise
        self._effect: Effect | None = None
        self._step = 0

        mean, P = error_moments(observer._tame, None)
        self._state = (
            mean + self._rng.standard_normal((lanes, len(F))) @ square_root(P).T
        )
        self._memory = self._statistic.empty_memory(lanes)
        if steps:
            scores = self.scores(steps)
            if self._statistic.window:
                self._memory = scores[:, steps - self._memory.shape[1] :]
        if effect is not None:
            self.strike(effect)

    def strike(self, effect: Effect) -> None:
        """Let a fault act from the next step on."""
        eta, v = self._noises
        self._noises = effect.sensor_noise or eta, effect.process_noise or v
        self._effect, self._step = effect, 0

    def keep(self, lanes: Array) -> None:
        """Drop the other lanes."""
        self._state, self._memory = self._state[lanes], self._memory[lanes]

    def scores(self, steps: int) -> Array:
        """The next scores, as (lanes, steps)."""
        lanes, (eta, v) = len(self._state), self._noises
        scores, chunk = np.empty((lanes, steps)), max(_CHUNK // lanes, 8)
        quiet = not (v.cov.any() or v.mean.any()) and self._effect is None
        for start in range(0, steps, chunk):
            length = min(chunk, steps - start)
            draws = [
                noise.sample(lanes * length, rng=self._rng)
                if noise.cov.any()
                else np.broadcast_to(noise.mean, (lanes * length, noise.dim))
                for noise in ((eta,) if quiet else (eta, v))
            ]
            signals = (draws[0] if quiet else np.hstack(draws)).reshape(
                lanes, length, -1
            )
            if self._effect is not None:
                signals += self._effect.rows(self._step, length)
            dynamics = self._sensor_only if quiet else self._full
            residuals, self._state = dynamics(signals, self._state)
            scores[:, start : start + length] = self._statistic.scores(residuals)
            self._step += length
        return scores

    def statistics(self, steps: int, threshold: float) -> Array:
        """The next values of the statistic, as (lanes, steps)."""
        values, self._memory = self._statistic.accumulate(
            self.scores(steps), self._memory, threshold
        )
        return values


def alarm_counts(statistic: Statistic, scores: Array, grid: Array, skip: int) -> Array:
    """Alarms after the first `skip` of (lanes, T) scores, as (lanes, thresholds)."""
    lanes = len(scores)
    if statistic.drift is None:
        values = statistic.accumulate(scores, statistic.empty_memory(lanes), np.inf)[0]
        return np.transpose(
            [np.count_nonzero(values[:, skip:] > x, axis=1) for x in grid]
        )
    # A CUSUM resets on alarms, so each threshold has a path of its own.
    totals, counts = np.zeros((len(grid), lanes)), np.zeros((len(grid), lanes), int)
    for step, row in enumerate(np.ascontiguousarray(scores.T) - statistic.drift):
        totals += row
        np.maximum(totals, 0, out=totals)
        alarms = totals > grid[:, None]
        totals[alarms] = 0
        if step >= skip:
            counts += alarms
    return counts.T


def rate_task(
    experiment: Experiment,
    grid: Array,
    lanes: int,
    steps: int,
    skip: int,
    seed: np.random.SeedSequence,
) -> tuple[Array, Array]:
    """Alarms over samples, in `steps` steps after `skip`."""
    scores = Lanes(experiment, lanes, seed).scores(skip + steps)
    counts = alarm_counts(experiment.statistic, scores, grid, skip)
    return counts, np.full(counts.shape, steps)


def run_length_task(
    experiment: Experiment,
    grid: Array,
    lanes: int,
    most: int,
    seed: np.random.SeedSequence,
) -> tuple[Array, Array]:
    """Samples up to and including the first alarm, over whether one came by `most`."""
    runs, active = Lanes(experiment, lanes, seed), np.arange(lanes)
    waited, alarmed = np.zeros((lanes, len(grid))), np.zeros((lanes, len(grid)), bool)
    elapsed = 0
    while len(active) and elapsed < most:
        steps = int(np.clip(elapsed // 6, 8, 4 * _CHUNK // len(active) + 8))
        values = runs.statistics(steps, np.inf)
        waiting, peaks = ~alarmed[active], values.max(axis=1)
        waited[active] += steps * waiting
        rows, columns = np.nonzero(waiting & (peaks[:, None] > grid))
        first = (values[rows] > grid[columns, None]).argmax(axis=1)
        waited[active[rows], columns] -= steps - 1 - first
        alarmed[active[rows], columns] = True
        going = ~alarmed[active, -1]
        runs.keep(going)
        active, elapsed = active[going], elapsed + steps
    return waited, alarmed


def onset_task(
    experiment: Experiment,
    threshold: float,
    steps: Array,
    lanes: int,
    warm_up: int,
    seed: np.random.SeedSequence,
) -> tuple[Array, Array]:
    """Alarms at these steps after a fault strikes a detector long in operation."""
    runs = Lanes(experiment._replace(effect=None), lanes, seed)
    if warm_up:
        runs.statistics(warm_up, threshold)
    if experiment.effect is not None:
        runs.strike(experiment.effect)
    alarms = runs.statistics(int(steps.max()) + 1, threshold)[:, steps] > threshold
    return alarms, np.ones(alarms.shape, bool)
