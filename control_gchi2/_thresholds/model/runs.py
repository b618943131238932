"""Many independent runs of a detector side by side: one block of a simulation.

Each task gives, for every run and threshold, the numerator and denominator of a
ratio. Tasks take their own seed and share nothing, so any worker can run them.
"""

from __future__ import annotations

from collections.abc import Iterator
from functools import partial
from typing import Any, NamedTuple

import numpy as np

from ..._core.base import Array
from ..._core.linalg import doubled_sum
from ..._core.linear_filter import LinearFilter
from ..._filtering.whitener import Whitened
from ..._models.faults.faults import held_rows
from ..._models.noise.process import Process
from ..._models.residual.expansion import older_series
from ..._models.residual.moments import settling_steps
from ..._statistics.statistic import Statistic
from .experiment import Experiment

_BLOCK_SIZE = 2**15  # samples at a time, to stay in the cache
_FEWEST_STEPS = 8  # in a block, below which NumPy's overhead shows
_START_ERROR = 3e-3  # share of the variance or the shape that a start may get wrong
_FIRST_BURN_IN = 200  # steps that cost less to run than to reason about


class Setup(NamedTuple):
    """An experiment made ready to simulate."""

    statistic: Statistic
    before: Process  # both standardised
    after: Process
    path: LinearFilter | None  # None where the mean stays at zero
    path_states: int
    signal: Array
    settling: int  # steps after which the residual has forgotten its past
    burn_in: int  # steps that outlast a Gaussian start
    shifted_throughout: bool  # whether the signal acts before step zero too

    @classmethod
    def of(cls, experiment: Experiment, *, steady: bool) -> Setup:
        """For a fault that strikes at step zero, or for a `steady` scenario."""
        statistic, scenario = experiment
        before, white = scenario.before.standardised(), statistic.whitener.matrix
        after = scenario.after.standardised() if scenario.changes_noise else before
        settling = _settling(after, white)
        settled = _settling(before, white) if scenario.changes_noise else settling
        return cls(
            statistic,
            before,
            after,
            LinearFilter(scenario.path) if scenario.signal.any() else None,
            len(scenario.path.F),
            scenario.signal,
            settling,
            _burn_in(before, white, settled),
            steady,
        )

    def cost(self) -> float:
        """About how many nanoseconds one sample takes, as measured on a laptop core."""
        (p, n), cost = self.after.dynamics.H.shape, 25.0
        for source in self.after.sources:
            m, d = source.means.shape
            cost += d * (18 + d / 15) + 25 * (m > 1)
        return cost + self.statistic.abilities.cost + (n + p) * (2 + (n + p) / 10)


def gramian(process: Process, white: Array) -> Array:
    """The matrix of the whitened energy that a state has yet to give."""
    F, _, H, _ = process.dynamics
    return doubled_sum(F.T, H.T @ white.T @ white @ H)


def mode_energies(process: Process, white: Array) -> list[Array]:
    """For each source, the whitened energy that one draw of each mode gives."""
    (_, G, _, J), found, start = process.dynamics, [], 0
    energy = G.T @ gramian(process, white) @ G + J.T @ white.T @ white @ J
    for _, means, covs in process.sources:
        own = slice(start, start := start + means.shape[1])
        second = covs + means[:, :, None] * means[:, None, :]
        found.append(np.abs(np.einsum("jab,ab->j", second, energy[own, own])))
    return found


def _settling(process: Process, white: Array) -> int:
    """Steps until the past is forgotten, even the largest mode at twice its size."""
    steps = settling_steps(process, white, _START_ERROR) - 1
    decays = -np.log(_START_ERROR)
    largest = np.concatenate(mode_energies(process, white)).max()
    peak = 4 * largest * min(decays / max(steps, 1), 1)
    return int(steps * max(np.log1p(peak) / decays, 1))


def _burn_in(process: Process, white: Array, settled: int) -> int:
    """Steps after which the noise that a Gaussian start stands for is Gaussian."""
    if process.is_gaussian:
        return 0
    steps = min(settled, _FIRST_BURN_IN)
    while steps < settled:
        groups = older_series(process, white, steps).groups
        shape = sum(g.moment(3).sum() / 10 + g.moment(4).sum() for g in groups)
        if shape < _START_ERROR:
            break
        steps = min(2 * steps, settled)
    return steps


class Runs:
    """Runs with the residual in steady state and the statistic at its start.

    A window is full. The fault waits for `start_fault`, unless it is steady.
    """

    def __init__(self, setup: Setup, runs: int, seed: np.random.SeedSequence) -> None:
        self._setup, self._statistic = setup, setup.statistic
        self._rng = np.random.Generator(np.random.SFC64(seed))
        self._process = setup.before
        self._filter = LinearFilter(setup.before.dynamics)
        self.state = setup.before.gaussian_states(runs, self._rng)
        self.memory = self._statistic.initial_memory(runs)
        self._path_state = np.zeros((1, setup.path_states))
        self._since_onset = 0 if setup.shifted_throughout else None
        for _ in self._samples(setup.burn_in):
            pass
        self.values(self._statistic.filling, np.inf)

    def start_fault(self) -> None:
        """Let the fault act from the next step on."""
        if self._setup.after is not self._process:
            self._process = self._setup.after
            self._filter = LinearFilter(self._process.dynamics)
        self._since_onset = self._since_onset or 0

    def keep(self, runs: Array) -> None:
        """Drop the other runs."""
        self.state, self.memory = self.state[runs], self.memory[runs]

    def _samples(self, steps: int) -> Iterator[Whitened]:
        runs, path = len(self.state), self._setup.path
        block = max(_BLOCK_SIZE // runs, _FEWEST_STEPS, self._statistic.filling)
        for start in range(0, steps, block):
            length = min(block, steps - start)
            draws = self._process.draw(runs * length, self._rng)
            residuals, self.state = self._filter(
                draws.reshape(runs, length, -1), self.state
            )
            if path is not None and self._since_onset is not None:
                signal = held_rows(self._setup.signal, self._since_onset, length)
                shift, self._path_state = path(signal[None], self._path_state)
                residuals += shift
                self._since_onset += length
            yield self._statistic.whitener.centred(residuals)

    def _values(
        self, steps: int, grid: Array, starts: Array | None = None
    ) -> Iterator[Array]:
        """Blocks of the statistic as (paths, runs, T), from each run's start on.

        A statistic that resets has a path for each threshold, and any other just one.
        """
        threshold: float | Array = float(grid.max())
        if self._statistic.resets and len(grid) > 1:
            threshold, shape = grid[:, None], self.memory.shape[-2:]
            self.memory = np.broadcast_to(self.memory, (len(grid), *shape))
        for samples in self._samples(steps):
            length = samples.z.shape[1]
            if starts is not None:
                samples, starts = samples.starting_at(starts), starts - length
            values, self.memory = update_paths(
                self._statistic, samples, self.memory, threshold
            )
            yield values if values.ndim == 3 else values[None]

    def values(self, steps: int, threshold: float) -> Array:
        """The next values of the statistic, as (runs, steps)."""
        blocks = [block[0] for block in self._values(steps, np.array([threshold]))]
        return np.hstack([np.empty((len(self.state), 0)), *blocks])

    def warm_up(self, grid: Array) -> None:
        """Run until the statistic has forgotten its start, at all these thresholds."""
        steps, starts = warm_up_steps(self._statistic, grid.max()), None
        if self._statistic.resets:
            # Runs that start together would keep alarming together, cycle after cycle.
            starts = self._rng.integers(2 * steps // 3 or 1, size=len(self.state))
        for _ in self._values(steps, grid, starts):
            pass

    def alarm_counts(self, steps: int, grid: Array) -> Array:
        """The alarms in the next steps, as (runs, thresholds)."""
        counts = np.zeros((len(grid), len(self.state)), int)
        for values in self._values(steps, grid):
            counts += np.count_nonzero(values > grid[:, None, None], axis=2)
        return counts.T


def update_paths(
    statistic: Statistic, samples: Whitened, memory: Array, threshold: Any
) -> tuple[Array, Array]:
    """`Statistic.update`, also for (paths, 1) thresholds and a memory for each path."""
    if not np.ndim(threshold) or statistic.abilities.paths:
        return statistic.update(samples, memory, threshold)
    each = map(partial(statistic.update, samples), memory, threshold[:, 0])
    values, memories = map(np.array, zip(*each, strict=True))
    return values, memories


def warm_up_steps(statistic: Statistic, threshold: float) -> int:
    """How long `Runs.warm_up` takes."""
    span = statistic.memory_span(threshold) - statistic.filling
    return 3 * span // 2 if statistic.resets else span


def rate_task(
    setup: Setup, grid: Array, runs: int, steps: int, seed: np.random.SeedSequence
) -> tuple[Array, Array]:
    """Alarms over samples."""
    batch = Runs(setup, runs, seed)
    batch.warm_up(grid)
    counts = batch.alarm_counts(steps, grid)
    return counts, np.full(counts.shape, steps)


def run_length_task(
    setup: Setup, grid: Array, runs: int, most: int, seed: np.random.SeedSequence
) -> tuple[Array, Array]:
    """Samples up to and including the first alarm, over whether one came by `most`."""
    batch, active = Runs(setup, runs, seed), np.arange(runs)
    batch.start_fault()
    waited, alarmed = np.zeros((runs, len(grid))), np.zeros((runs, len(grid)), bool)
    elapsed = 0
    while len(active) and elapsed < most:
        # A run that has ended is simulated on for at most a sixth of its length.
        steps = min(elapsed // 6, 4 * _BLOCK_SIZE // len(active)) + _FEWEST_STEPS
        values = batch.values(steps, np.inf)
        waiting, peaks = ~alarmed[active], values.max(axis=1)
        waited[active] += steps * waiting
        rows, columns = np.nonzero(waiting & (peaks[:, None] > grid))
        first = (values[rows] > grid[columns, None]).argmax(axis=1)
        waited[active[rows], columns] -= steps - 1 - first
        alarmed[active[rows], columns] = True
        going = ~alarmed[active, -1]
        batch.keep(going)
        active, elapsed = active[going], elapsed + steps
    return waited, alarmed


def onset_task(
    setup: Setup,
    threshold: float,
    steps: Array,
    runs: int,
    onsets: int,
    seed: np.random.SeedSequence,
) -> tuple[Array, Array]:
    """Alarms at these steps after a fault strikes a detector long in operation.

    Each run is copied at so many onsets, which are spread over another warm-up.
    """
    batch = Runs(setup, runs, seed)
    batch.warm_up(np.array([threshold]))
    gap, copies = warm_up_steps(setup.statistic, threshold) // onsets, []
    for later in range(onsets):
        batch.values(gap if later else 0, threshold)
        copies.append((batch.state, batch.memory))
    batch.state, batch.memory = map(np.vstack, zip(*copies, strict=True))
    batch.start_fault()
    alarms = batch.values(int(steps.max()) + 1, threshold)[:, steps] > threshold
    return alarms.reshape(onsets, runs, -1).mean(axis=0), np.ones((runs, len(steps)))
