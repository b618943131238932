"""The runs that outlast a fault's transient without an alarm, however few they are."""

from __future__ import annotations

from collections.abc import Callable

import numpy as np
from scipy.special import stdtrit

from ..._core.base import Array
from ..._core.estimate import Estimate
from .experiment import Effort, Experiment
from .importance import copies
from .population import Block, Stepper, Weighted, first_runs
from .runs import Setup
from .sampler import LEVEL, UNSEEN, Sampler

_RUNS, _FEWEST_RUNS = 2000, 100  # in a replicate
_FEWEST_REPLICATES = 8
_AIM = 0.01
_FADED = 0.01  # standard deviations from the steady shift, at which a transient is over
_SINGLE_STEPS = 30  # after which blocks grow in proportion to the time since the onset
_UNUSUAL_SHARE = 0.5  # of the runs, that go to those in a rare situation
_BLOCKS_BEFORE = 12  # the onset, in which the residual's past can become unusual
_RAREST = 1e-15  # share of the runs, below which they are split no more


class Survival(Sampler):
    """A fault that fades is nearly always caught at once, and otherwise very late.

    The rare late runs can make up most of the mean delay. So runs that have not
    alarmed are copied, and wild draws find the noise that would hide the fault.
    """

    method, nanoseconds = "splitting", 5e9

    def __init__(
        self, experiment: Experiment, threshold: float, effort: Effort
    ) -> None:
        super().__init__(Setup.of(experiment, steady=False), effort)
        statistic, scenario = experiment
        self._threshold, self._rng = threshold, np.random.default_rng(self._seed())
        self._step, self._spent = Stepper(self._setup, self._rng), 0.0
        self._healthy = Stepper(
            self._setup._replace(after=self._setup.before), self._rng
        )
        steps = (
            scenario.transient(statistic.whitener.matrix, _FADED) + self._setup.settling
        )
        steps += statistic.filling + statistic.memory_span(threshold) // 3 + 1
        each = 2 * _FEWEST_REPLICATES * steps * self._setup.cost()
        self._require(each * _FEWEST_RUNS / 2, "the fault's transient is too long")
        self._runs = int(np.clip(self._budget / each, _FEWEST_RUNS, _RUNS))
        self._shifts = scenario.shifts(steps)

    def pilot(self) -> tuple[float, float]:
        """Roughly, the mean delay within the transient and the chance to outlast it."""
        return self._replicate(self._runs)

    def mean_delay(self, wait: Callable[[float], Estimate]) -> Estimate:
        """Given the mean `wait` of a run that outlasts it, to some absolute error."""
        found = [self._replicate(self._runs) for _ in range(_FEWEST_REPLICATES)]
        early, outlasting = np.mean(found, axis=0)
        late = wait((self._rtol or _AIM) * early / max(outlasting, 1e-300) / 2)
        while True:
            delays, number = np.array(found) @ [1, late.value], len(found)
            error = (
                stdtrit(number - 1, (1 + LEVEL) / 2) * delays.std(ddof=1) / number**0.5
            )
            error += delays.mean() * UNSEEN / (number * self._runs)
            waiting = np.mean(found, axis=0)[1] * late.error
            if (
                self._spent > self._budget
                or error < waiting / 2
                or self._excess(delays.mean(), error, _AIM) <= 1
            ):
                return self._checked(delays.mean(), np.hypot(error, waiting))
            found += [self._replicate(self._runs) for _ in range(number // 4)]

    def _replicate(self, size: int) -> tuple[float, float]:
        runs, waited, step = self._at_onset(size), 0.0, 0
        while step < len(self._shifts):
            shifts = self._shifts[step : step + max(step // _SINGLE_STEPS, 1)]
            block = self._successors(self._step, runs, shifts)
            quiet = np.logical_and.accumulate(
                block.values[0] <= self._threshold, axis=1
            )
            waited += block.runs.weights @ (1 + quiet[:, :-1].sum(axis=1))
            step += len(shifts)
            block.runs.weights[~quiet[:, -1]] = 0
            if block.runs.weights.sum() < 1e-250:
                return waited, 0.0
            runs = self._selected(block.runs, size)
        return waited, float(runs.weights.sum())

    def _at_onset(self, size: int) -> Weighted:
        """Healthy runs, among them some whose past noise could cancel the fault."""
        runs = first_runs(self._setup, size, self._rng)
        blocks = min(self._setup.settling, _BLOCKS_BEFORE)
        for _ in range(blocks):
            shifts = np.zeros((self._setup.settling // blocks, self._shifts.shape[1]))
            runs = self._successors(self._healthy, runs, shifts).runs
            if not self._statistic.filling:
                runs = runs._replace(
                    memory=self._statistic.initial_memory(len(runs.weights))
                )
            runs = self._selected(runs, size)
        return runs

    def _successors(self, step: Stepper, runs: Weighted, shifts: Array) -> Block:
        """With the same total weight, which takes the chance out of that."""
        block = step(runs, len(runs.weights), shifts, np.array([np.inf]))
        block.runs.weights[:] *= runs.weights.sum() / block.runs.weights.sum()
        self._spent += step.cost(len(block.runs.weights), len(shifts))
        return block

    def _selected(self, runs: Weighted, size: int) -> Weighted:
        """About so many, with more where progress is least or the echo greatest."""
        progress, echo = self._step.coordinates(runs, self._threshold)
        total = runs.weights.sum()
        weights = runs.weights / total
        slow, loud = (_even_over_rarity(x, weights) for x in (progress, -echo))
        unusual = slow + loud
        shares = (1 - _UNUSUAL_SHARE) * weights + _UNUSUAL_SHARE * unusual / 2
        index, factors = copies(size * shares, self._rng)
        kept = runs.take(index)
        kept.weights[:] *= factors * total / (kept.weights @ factors)
        return kept


def _even_over_rarity(values: Array, weights: Array) -> Array:
    """Shares that give each decade of probability in the lower tail the same."""
    _, places = np.unique(values, return_inverse=True)
    below = np.bincount(places, weights).cumsum()[places]
    shares = weights / np.maximum(below, _RAREST)
    return shares / shares.sum()
