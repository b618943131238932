"""The cumulative sum S[k] = max(0, S[k-1] + z[k] - drift) of Page (1954)."""

from __future__ import annotations

from functools import partial
from typing import Any

import numpy as np

from .._common import checks
from .._common.base import Array
from .._core.run import Whitened, Whitener
from .._core.statistic import Abilities, Attribution, CCode, Statistic, Step
from .._numerics.budgets import best_within_cusum
from .._numerics.chains import CusumChain

_DRIFT = 1.5  # times the mean of z; about the best for a variance that doubles
_LONG_RUN = 128  # steps, from which a closed form is worth trying
_BLOCK = 2**14  # steps of one walk, which keeps it small
_PRECISE = 1e6  # the size of a walk that loses no digits that matter
_FEW_RUNS = 32  # up to which Python's floats beat one NumPy call for each step
_HUGE = 1e300  # stands for an infinite increment, since 0 * inf is NaN
_SHORTEST_SPAN = 100  # samples; covers the single large z that a diffusion omits
CROSSINGS = 3  # of a sum's whole range at its mean slope, to forget the start
_IN_C = """
real sum = m->sum[0] + z - DRIFT;

sum = sum > 0 ? sum : 0;
m->sum[0] = sum > ${NAME}_THRESHOLD ? 0 : sum;
return sum;
"""


class Cusum(Statistic):
    """S = max(0, S + z - drift), which is reset to zero after an alarm."""

    kind, setting_names, resets, lowest = "cusum", ("drift",), True, 0.0
    drift: float

    def __init__(self, whitener: Whitener, drift: float | None = None) -> None:
        drift = _DRIFT * whitener.dof if drift is None else drift
        self._set(whitener=whitener, drift=checks.positive(drift, "drift"))

    @property
    def abilities(self) -> Abilities:
        """A function of z, whose rates on independent samples a Markov chain gives."""
        return Abilities(
            of_z=True,
            in_c=lambda *_: CCode(_IN_C, {"DRIFT": self.drift}, {"sum": 1}),
            attribution=Attribution(empties=lambda S, top: (S == 0) | (top < S)),
            worst_attack=partial(best_within_cusum, drift=self.drift),
            chain=lambda law, before: CusumChain(law, self.drift),
            stepper=self._stepper,
            paths=True,
        )

    def initial_memory(self, runs: int) -> Array:
        """A sum of zero."""
        return np.zeros((runs, 1))

    def update(
        self, samples: Whitened, memory: Array, threshold: float | Array
    ) -> tuple[Array, Array]:
        """S at each sample. A missing sample gives NaN, and leaves the sum as it is."""
        increments, absent = samples.z - self.drift, np.isnan(samples.z)
        increments[absent] = 0
        values = cumulative_sums(increments, memory[..., 0], threshold)
        after = np.where(values[..., -1] > threshold, 0, values[..., -1])
        if absent.any():
            values[..., absent] = np.nan
        return values, after[..., None]

    def _stepper(self, memory: Array, threshold: float) -> Step:
        total = float(memory.item())

        def step(z: float) -> float:
            nonlocal total
            value = max(total + (z - self.drift), 0.0)
            total = 0.0 if value > threshold else value
            return value

        return step

    def memory_span(self, threshold: float) -> int:
        """The time for S to cross from 0 to the threshold, by drift or diffusion."""
        dof = self.whitener.dof
        slope, diffusion = abs(dof - self.drift), threshold**2 / (2 * dof)
        crossing = CROSSINGS * threshold / slope if slope else np.inf
        return _SHORTEST_SPAN + int(min(crossing, diffusion))


def cumulative_sums(
    increments: Array, start: Array, threshold: float | Array, *, saturate: bool = False
) -> Array:
    """S = max(0, S + increment) for (runs, T) increments, from `start`.

    After an alarm S goes on from zero, or from the threshold if it is to `saturate`.
    """
    restart = threshold if saturate and threshold < np.inf else None
    runs = len(increments)
    if infinite := increments.max() > _HUGE:
        increments = np.minimum(increments, _HUGE)
    if start.ndim == 1 and runs <= _FEW_RUNS:
        each = zip(increments, start.tolist(), strict=True)
        sums = np.array([_one_run(*run, threshold, restart) for run in each])
    else:
        rows = _in_bulk(np.ascontiguousarray(increments.T), start, threshold, restart)
        sums = np.moveaxis(rows, 0, -1)
    return np.where(sums < _HUGE, sums, np.inf) if infinite else sums


def _one_run(increments: Array, total: float, threshold: Any, restart: Any) -> Array:
    """The sums of one run from `total`, a block at a time."""
    parts = []
    for start in range(0, len(increments), _BLOCK):
        block = increments[start : start + _BLOCK]
        parts.append(_by_walk(block, total, threshold, restart))
        last = float(parts[-1][-1])
        total = last if last <= threshold else restart or 0.0
    return parts[0] if len(parts) == 1 else np.concatenate(parts)


def _by_walk(increments: Array, total: float, threshold: Any, restart: Any) -> Array:
    """One block's sums in closed form, but for the excursions that alarm."""
    if len(increments) < _LONG_RUN:
        return _stepwise(increments, total, threshold, restart)
    # Without an alarm, the sum is how far a walk is above its lowest point.
    walk = increments.cumsum()
    sums = walk - np.minimum(np.minimum.accumulate(walk), -total)
    peak = sums.max()
    if not (peak <= _PRECISE and walk.min() > -_PRECISE):
        return _stepwise(increments, total, threshold, restart)
    if peak > threshold:
        # An alarm only lowers the sum, so its effect ends with that excursion.
        starts = np.flatnonzero(np.append(True, sums[:-1] == 0))
        alarming = np.maximum.reduceat(sums, starts) > threshold
        redo = np.repeat(alarming, np.diff(starts, append=len(sums)))
        start = total if redo[0] else 0.0
        sums[redo] = _stepwise(increments[redo], start, threshold, restart)
    return sums


def _stepwise(increments: Array, total: float, threshold: Any, restart: Any) -> Array:
    """The sums of one run, step by step on Python's floats."""
    sums, threshold, restart = [], float(threshold), float(restart or 0)
    for increment in increments.tolist():
        total = 0.0 if total < -increment else total + increment
        sums.append(total)
        if total > threshold:
            total = restart
    return np.array(sums)


def _in_bulk(increments: Array, total: Array, threshold: Any, restart: Any) -> Array:
    """The sums of many runs at once, with the steps on the first axis."""
    sums, zeros = np.empty((len(increments), *total.shape)), np.zeros(total.shape)
    for increment, row in zip(increments, sums, strict=True):
        np.maximum(np.add(total, increment, out=row), zeros, out=row)
        below = row <= threshold
        total = row * below if restart is None else (row - restart) * below + restart
    return sums
