"""Any number of outputs: sample the modes, and take each Gaussian's tail exactly.

Given the mode of every term, w is Gaussian. Averaging its exact tail over mode
sequences leaves only the modes' share of the variance, and importance sampling
with Sobol points removes most of that. Random digital shifts of the points give
independent replicates, hence the error bar.
"""

from __future__ import annotations

import math
from typing import NamedTuple

import numpy as np
from scipy.special import chdtri, stdtrit

from ..._core.base import Array
from . import proposal
from .method import Tail, find_threshold
from .quadratic import PRECISE, QUICK, Spectra
from .sequences import REPLICATES, Proposal, Sampler
from .series import LEAST_REACH, Series

_RTOL = 5e-3  # unless the user asks for another
_COVERAGE = float(stdtrit(REPLICATES - 1, 0.9995))  # Student's t for 99.9%
_PILOT = 64  # points in each replicate
_BUDGET = 2e6  # about microseconds, for one answer
_EXTRA_EFFORT = 10  # times the budget, when the user names a tolerance
_MAX_MODES = 12_000  # sampled over all terms; smaller terms are taken as Gaussian
_FOLD_SHARE = 1 / 20  # of the tolerance, for the bias that doing so adds
_REUSE = 3  # factor in the tail within which a proposal serves another threshold
# A pilot this many tolerances off is repeated larger, if the budget buys this many.
_POOR_PILOT, _LONG_RUN = 6, 16 * _PILOT
# Rounds of adaptation: the first number while draws x modes stay below the last.
_CHEAP_ROUNDS, _DEAR_ROUNDS, _CHEAP_PILOT = 6, 2, 100_000
_GUARD_SHARE = 0.06  # of the draws, kept on the initial proposal
_GUARD_RANGE = 0.7, 1.4  # of thresholds that one guard serves, relative to its own
# Relative misses of the rate that are close enough while adapting and refining.
_PILOT_MISS, _REFINED_MISS = 0.1, 0.03
_LEAST_GROWTH, _MOST_GROWTH = 1.25, 4  # of the draws, between looks at the error
_BLOCK_FLOATS = 4e4  # for each replicate at a time, so that they stay in the cache
_BATCH = 128  # draws for each replicate that are diagonalised together
_NEAR_ONE = 0.75  # tail above which its complement is estimated
_UNSEEN = 7  # -log(0.001): the 99.9% limit of a Poisson count of zero


class _Draws(NamedTuple):
    """Sequences in a multiple of `REPLICATES`, which they cycle through."""

    weights: Array
    spectra: Spectra


class Conditional:
    """The conditional method. Its seed is fixed, so answers repeat."""

    name = "conditional"

    def __init__(self, series: Series, rtol: float | None) -> None:
        self._whole, self._p = series, len(series.mean)
        self.rtol = rtol or _RTOL
        self._budget = _BUDGET * (1 if rtol is None else _EXTRA_EFFORT)
        self._rule = QUICK if self.rtol > 10 * QUICK.rtol else PRECISE
        self._rng = np.random.default_rng(0)
        self._draws: list[_Draws] = []
        self._tails: list[tuple[Array, float]] = []
        self._x = self._designed_for = math.nan

    def tail(self, x: float) -> Tail:
        """The tail at x."""
        if self._draws:
            tail = self._estimate(x)
            if 1 / _REUSE < tail.value / self._designed_for < _REUSE:
                return self._refine(x, None)[1]
        return self._solve(x, None)[1]

    def threshold(self, rate: float) -> tuple[float, Tail]:
        """The x whose tail is `rate`."""
        guess = 2 * float(chdtri(self._p, rate)) + self._whole.mean @ self._whole.mean
        return self._solve(guess, rate)

    def _fold(self, x: float) -> None:
        """Take the smallest terms as Gaussian, within a share of the tolerance."""
        series = self._whole
        floor = np.linalg.eigvalsh(series.narrowest_cov())[0]
        # How sharply the tail can respond to a small term, in 1 / length.
        sharpness = max(1.5 / math.sqrt(max(floor, 1e-3)), min(math.sqrt(x), 7))
        costs = []
        for group in series.groups:
            skew = np.linalg.norm(group.means, axis=2) * group.radii**2 * group.weights
            costs.append(
                skew.sum(axis=1) / 2 * sharpness**3 + group.moment(4) / 8 * sharpness**4
            )
        reach = series.foldable(costs, self.rtol * _FOLD_SHARE)
        reach = min(reach, LEAST_REACH if floor < 1e-12 else math.sqrt(floor) / 2)
        counts = [np.full(*group.weights.shape) for group in series.groups]
        reach = max(reach, series.foldable(counts, series.size() - _MAX_MODES))
        reach = min(reach, max(group.reach[0] for group in series.groups) * (1 - 1e-12))
        self._series = series.fold(reach)[0]
        self._bias = series.neglected / 3 * sharpness**3 + self._rule.rtol
        for group, cost in zip(series.groups, costs, strict=True):
            self._bias += cost[group.reach <= reach].sum()

    def _solve(self, x: float, rate: float | None) -> tuple[float, Tail]:
        self._fold(x)
        x = self._adapt(proposal.initial(self._series, x, self._rng), x, rate, _PILOT)
        tail = self._estimate(x)
        poor = tail.error > _POOR_PILOT * self.rtol * tail.value
        if poor and self._limit() > _LONG_RUN:
            # A long run lies ahead, so a larger pilot pays for itself.
            x = self._adapt(self._sampler.proposal, x, rate, 4 * _PILOT)
        return self._refine(x, rate)

    def _adapt(
        self, current: Proposal, x: float, rate: float | None, size: int
    ) -> float:
        """Improve a proposal on pilot runs; for a given rate, also the threshold."""
        guard, guarded_at = current, x if size == _PILOT else math.nan
        cheap = size * self._series.size() < _CHEAP_PILOT
        for round_ in range(_CHEAP_ROUNDS if cheap else _DEAR_ROUNDS):
            self._restart(current)
            pilot = self._sampler.draw(size if round_ else size // 4)
            spectra = Spectra.for_rule(pilot.means, pilot.covs, self._rule)
            self._draws = [_Draws(pilot.weights, spectra)]
            if rate is not None:
                x = find_threshold(self._estimate, rate, x, _PILOT_MISS)[0]
            self._designed_for = max(self._estimate(x).value, 1e-300)
            shares = pilot.weights * self._tails[0][0]
            if not shares.sum() > 1e-290:
                break
            shares /= shares.sum()
            if not _GUARD_RANGE[0] < x / guarded_at < _GUARD_RANGE[1]:
                guard, guarded_at = proposal.initial(self._series, x, self._rng), x
            # The guard keeps ways to alarm that the pilot missed within sight.
            current = proposal.improved(self._series, x, pilot, shares, self._rng)
            current = current.blend(guard, _GUARD_SHARE)
            if round_ and 1 / (shares @ shares) > 2 * size:
                break
        self._restart(current)
        self._add(2 * _PILOT)
        return x

    def _limit(self) -> int:
        """How many draws for each replicate the budget buys."""
        p, components = self._p, len(self._sampler.proposal.shares)
        # Rough microseconds for one draw: its Gaussian's tail, then each mode.
        each_mode = 0.008 + (p * p / 2 + components) / 4e4
        cost = 3 + p + p * p / 20 + self._series.size() * each_mode
        return int(self._budget / cost / REPLICATES)

    def _refine(self, x: float, rate: float | None) -> tuple[float, Tail]:
        """Add draws until the error meets the tolerance or the budget is spent."""
        limit = self._limit()
        while True:
            tail = self._estimate(x)
            size = sum(len(draws.weights) for draws in self._draws) // REPLICATES
            if rate is not None and abs(tail.value / rate - 1) > _PILOT_MISS:
                x, tail = find_threshold(self._estimate, rate, x, _REFINED_MISS)
            allowed = (self.rtol - min(self._bias, self.rtol / 2)) * tail.value
            noise = tail.error - self._bias * tail.value
            if noise <= 0.98 * allowed or size >= limit or not tail.value:
                break
            growth = min(max((noise / allowed) ** 1.5, _LEAST_GROWTH), _MOST_GROWTH)
            self._add(math.ceil((min(size * growth, limit) - size) / _PILOT) * _PILOT)
        if rate is not None:
            x, tail = find_threshold(self._estimate, rate, x, self.rtol / 200)
        return x, tail

    def _restart(self, new: Proposal) -> None:
        self._sampler = Sampler(self._series, new, self._rng)
        self._draws, self._tails = [], []

    def _add(self, size: int) -> None:
        """Draw `size` more sequences for each replicate, a block at a time."""
        floats = self._series.size() + self._p**2 + 200  # that one draw takes
        block_size = 2 ** int(math.log2(1 + _BLOCK_FLOATS / floats))
        batch = max(block_size, min(_BATCH, int(2 * _BLOCK_FLOATS / self._p**2)))
        weights, spectra = [], []
        for start in range(0, size, batch):
            end = min(start + batch, size)
            drawn = (
                self._sampler.draw(min(block_size, end - at))[1:]
                for at in range(start, end, block_size)
            )
            ratios, means, covs = map(np.concatenate, zip(*drawn, strict=True))
            weights.append(ratios)
            spectra.append(Spectra.for_rule(means, covs, self._rule))
        joined = Spectra(*map(np.hstack, zip(*spectra, strict=True)))
        self._draws.append(_Draws(np.concatenate(weights), joined))

    def _estimate(self, x: float) -> Tail:
        if x != self._x:
            self._x, self._tails = x, []
        for weights, spectra in self._draws[len(self._tails) :]:
            tails, densities = spectra.tails(x, self._rule)
            self._tails.append((tails, float(weights @ densities)))
        weights = np.concatenate([draws.weights for draws in self._draws])
        tails = np.concatenate([tails for tails, _ in self._tails])
        # Near one, count the sequences that do not alarm: the weights only average 1.
        flipped = weights @ tails > _NEAR_ONE * len(weights)
        terms = weights * (1 - tails if flipped else tails)
        replicates = terms.reshape(-1, REPLICATES).mean(axis=0)
        value = float(1 - replicates.mean() if flipped else replicates.mean())
        scale = max(replicates.max(), 1e-300)
        spread = (replicates / scale).std(ddof=1)  # scaled, or its square underflows
        error = _COVERAGE * scale * spread / math.sqrt(REPLICATES)
        # Sequences too rare to have been drawn leave no mark on the replicates.
        error = math.hypot(error, 5 * min(value, 1 - value) / len(weights))
        if not terms.any():
            error = _UNSEEN * (1 if flipped else np.median(weights)) / len(weights)
        density = sum(density for _, density in self._tails) / len(weights)
        return Tail(value, float(error + self._bias * value), float(density))
