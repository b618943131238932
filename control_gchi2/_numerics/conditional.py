"""The rate for any number of outputs: sample the modes, and take each tail exactly.

Given a *sequence* j, which picks one mode of every term of a `Series`, w is Gaussian:
a mode of the paper's Lemma 2. So Theorem 1's sum can be sampled from a proposal q:

    P(|w|^2 > x) = sum_j pi_j P(|w|^2 > x | j) = E_q[pi_j / q_j * P(|w|^2 > x | j)].

Exact conditional tails (`quadratic.py`) leave only the modes' share of the variance,
and importance sampling on Sobol points removes most of that. Random digital shifts of
the points give independent replicates, hence the error bar.
"""

from __future__ import annotations

import math
from typing import NamedTuple

import numpy as np
from scipy.special import chdtri, softmax, stdtrit
from scipy.stats import qmc

from .._common.base import Array
from .linalg import log_sum_exp
from .quadratic import PRECISE, QUICK, Spectra
from .roots import Tail, find_threshold
from .series import LEAST_REACH, Series, tilt

_REPLICATES = 16  # independent shifts of the points, whose spread is the error bar
_CELLS = 250  # most joint modes to stratify; about the draws of one replicate
_SOBOL_DIMENSIONS = 48  # smaller terms gain little, and take plain random numbers


class Proposal(NamedTuple):
    """A distribution q of sequences: a mixture, with independent terms in each part.

    Modes are numbered through all terms, group by group.
    """

    shares: Array  # (components,)
    tables: Array  # (components, modes), summing to one within each term

    def blend(self, other: Proposal, share: float) -> Proposal:
        """Give `share` of the draws to another proposal."""
        shares = np.concatenate([self.shares * (1 - share), other.shares * share])
        return Proposal(shares, np.vstack([self.tables, other.tables]))


class Sequences(NamedTuple):
    """N mode sequences that cycle through the replicates, and their Gaussians."""

    picks: Array  # (N, modes), one where a term is in that mode
    weights: Array  # (N,), importance weights: true probability over the proposal's
    means: Array  # (N, p)
    covs: Array  # (N, p, p)


class _SequenceSampler:
    """Draws sequences from a proposal, on randomised Sobol points.

    The joint modes of the largest terms form cells, which the first coordinate of
    a point stratifies. The second picks a component of the proposal given the cell,
    and each further coordinate the mode of one term.
    """

    def __init__(
        self, series: Series, proposal: Proposal, rng: np.random.Generator
    ) -> None:
        self._series, self._rng, self.proposal = series, rng, proposal
        groups, p, tables = series.groups, len(series.mean), proposal.tables
        self._log_ratios = np.log(np.maximum(tables, 1e-300) / series.weights()).T
        # A row for each mode: its mean, then the upper triangle of its covariance.
        upper = np.triu_indices(p)
        moments = [np.dstack([g.means, g.covs[:, :, *upper]]) for g in groups]
        self._mode_moments = np.vstack([m.reshape(-1, m.shape[2]) for m in moments])
        self._columns = np.empty((p, p), int)  # of each covariance entry in such a row
        self._columns[upper] = self._columns[upper[::-1]] = p + np.arange(len(upper[0]))

        sizes = series.mode_counts()
        self._starts = sizes.cumsum() - sizes
        skews = np.concatenate([g.moment(3) for g in groups])
        order = np.argsort(-skews, kind="stable")
        self._stratified = order[np.log(sizes[order]).cumsum() < np.log(_CELLS)]
        joint = proposal.shares[None]
        for t in self._stratified:
            table = tables[:, self._starts[t] : self._starts[t] + sizes[t]].T
            joint = (joint[:, None] * table).reshape(-1, len(tables))
        cells = np.indices(sizes[self._stratified])
        self._cells = cells.reshape(len(self._stratified), len(joint)).T
        self._joint = joint.ravel().cumsum()
        self._bounds = np.append(0, self._joint[len(tables) - 1 :: len(tables)])
        self._coordinate = np.maximum(np.argsort(order) - len(self._stratified) + 2, 0)
        self._edges = []  # for each group, (modes, components, terms)
        for group in groups:
            table, tables = np.hsplit(tables, [group.weights.size])
            edges = table.reshape(-1, *group.weights.shape).cumsum(axis=2)
            self._edges.append(np.ascontiguousarray(edges.transpose(2, 0, 1)))

        self._dimensions = len(order) - len(self._stratified) + 2
        d = min(self._dimensions, _SOBOL_DIMENSIONS)
        self._sobol = qmc.Sobol(d, scramble=False)
        self._shifts = rng.integers(2**32, size=(_REPLICATES, d), dtype="u4")

    def _points(self, size: int) -> Array:
        """The next `size` points in the unit cube, under each replicate's shift."""
        points = (self._sobol.random(size) * 2.0**32).astype("u4")
        shifted = (points[:, None] ^ self._shifts).reshape(-1, self._sobol.d)
        extra = self._rng.random((len(shifted), self._dimensions - self._sobol.d))
        return np.hstack([(shifted + 0.5) * 2.0**-32, extra])

    def draw(self, size: int) -> Sequences:
        """The next `size` sequences of every replicate."""
        points, p = self._points(size), len(self._series.mean)
        cell = np.searchsorted(self._bounds[1:-1], points[:, 0])
        low, high = self._bounds[cell], self._bounds[cell + 1]
        component = np.searchsorted(self._joint, low + points[:, 1] * (high - low))
        component %= len(self.proposal.shares)

        modes, term = np.zeros((len(points), len(self._starts)), int), 0
        for edges in self._edges:
            terms = slice(term, term + edges.shape[2])
            term = terms.stop
            uniform = points[:, self._coordinate[terms]]
            for edge in edges[:-1]:
                modes[:, terms] += uniform >= edge.take(component, axis=0)
        modes[:, self._stratified] = self._cells[cell]
        picks = np.zeros((len(points), len(self._mode_moments)))
        np.put_along_axis(picks, modes + self._starts, 1, axis=1)

        logs = picks @ self._log_ratios
        weights = np.exp(-log_sum_exp(logs.T, self.proposal.shares))
        sums = picks @ self._mode_moments
        covs = sums.take(self._columns, axis=1) + self._series.cov
        return Sequences(picks, weights, sums[:, :p] + self._series.mean, covs)


# Proposals that favour the mode sequences that alarm.

_TILTS = 64  # directions in the first proposal, and the fewest in a later one
# Steps in log c: two to bracket the tilt, a bisection to 1%, and a last evaluation.
_TILT_STEPS = 3.5, 3, 1.5, 0.75, 0.38, 0.19, 0.1, 0.05, 0.025, 0.0125, 0
# A mode is a jump if it is this rare and this long, in deviations of the residual.
_RARE_WEIGHT, _JUMP_RADIUS = 0.02, 0.2
_UNTILTED_SHARE = 0.45  # of the first proposal's draws
_UNTILTED_SPLIT = 0.7, 0.3  # of those, between jumps and the true probabilities
_MARGINAL_SHARE, _JUMP_SHARE, _TILT_SHARE = 0.5, 0.1, 0.4  # from which EM starts
_EVIDENCE = 3  # chi-squared per degree of freedom that a marginal's change must pass
_MAX_TRUST = 0.995  # leaves every mode some probability


def _tilted_proposal(series: Series, U: Array, x: float) -> Proposal:
    """For each direction u, tilt by exp(c u.w) until |w|^2 is about x."""
    p = U.shape[1]
    U = U / np.maximum(np.linalg.norm(U, axis=1, keepdims=True), 1e-300)
    projected = [
        (g, *g.project(U), (U @ g.covs.reshape(-1, p).T).reshape(len(U), -1, p))
        for g in series.groups
    ]
    log_c = np.zeros(len(U))
    for step in _TILT_STEPS:
        c = np.exp(log_c)
        # The mean of |w|^2 under the tilt: squared mean plus variance.
        centre = series.mean + c[:, None] * U @ series.cov
        spread = np.trace(series.cov)
        tables = []
        for group, means, variances, pulls in projected:
            weights = tilt(group, means, variances, c)[0].transpose(1, 2, 0)
            tables.append(weights.swapaxes(0, 1).reshape(len(U), -1))
            each = weights @ group.means
            pull = (tables[-1][:, None] @ pulls)[:, 0]
            centre = centre + each.sum(axis=0) + c[:, None] * pull
            spread = spread + tables[-1] @ group.radii.ravel() ** 2
            spread = spread - np.einsum("tda,tda->d", each, each)
        log_c += np.where((centre**2).sum(axis=1) + spread < x, step, -step)
    return Proposal(np.full(len(U), 1 / len(U)), np.hstack(tables))


def _jump_table(series: Series, x: float) -> Array:
    """Mode probabilities under which about one jump occurs, any that could alarm.

    A tilt stops at the widest rare mode, and would leave the others unseen.
    """
    weights, sizes = series.weights(), series.mode_counts()
    radii = np.concatenate([group.radii.ravel() for group in series.groups])
    log_importance = (np.log(weights) - x / (2 + 2 * radii**2)) / 2
    rare = (weights < _RARE_WEIGHT) & (radii > _JUMP_RADIUS)
    if not rare.any():
        return weights
    table = weights + softmax(np.where(rare, log_importance, -np.inf))
    return table / np.repeat(np.add.reduceat(table, sizes.cumsum() - sizes), sizes)


def _initial_proposal(series: Series, x: float, rng: np.random.Generator) -> Proposal:
    """A proposal that favours no way to alarm over another.

    It tilts along the longest axes of the largest terms and in random directions,
    and leaves some draws to single rare modes and to the true probabilities.
    """
    axes, reaches = [], []
    for group in series.groups:
        top = group.take(slice(_TILTS // 4))
        widest = np.arange(len(top.reach)), top.radii.argmax(axis=1)
        means = top.means[widest]
        second = top.covs[widest] + means[:, :, None] * means[:, None, :]
        axis = np.linalg.eigh(second)[1][:, :, -1]
        axes.append(np.where((axis * means).sum(axis=1)[:, None] < 0, -axis, axis))
        reaches.append(top.reach)
    U = np.vstack(axes)[np.argsort(-np.concatenate(reaches))[: _TILTS // 4]]
    random = rng.standard_normal((_TILTS - 2 * len(U), U.shape[1]))
    untilted = np.array([_jump_table(series, x), series.weights()])
    others = Proposal(np.array(_UNTILTED_SPLIT), untilted)
    tilts = _tilted_proposal(series, np.vstack([U, -U, random]), x)
    return tilts.blend(others, _UNTILTED_SHARE)


def _fitted_proposal(
    series: Series, x: float, pilot: Sequences, weights: Array, rng: np.random.Generator
) -> Proposal:
    """Fit a proposal to pilot sequences, weighted by their share of the tail.

    Tilts suit alarms that come from one direction, such as an outlier or a run of
    skewed terms. The pilot's own marginals suit alarms from many wide modes at
    once. Expectation-maximisation shares the draws between them.
    """
    picks, _, means, covs = pilot
    size = int(np.clip(len(picks) // 16, _TILTS, 4 * _TILTS))
    chosen = np.searchsorted(weights.cumsum(), (np.arange(size) + 0.5) / size)
    # Power iteration from a random start leans toward where each one alarms.
    U = rng.standard_normal((size, means.shape[1]))
    for _ in range(2):
        half_length = np.linalg.norm(U, axis=1, keepdims=True) * 0.5
        U = np.einsum("nab,nb->na", covs[chosen], U) + means[chosen] * half_length
    tilts = _tilted_proposal(series, U, x)

    # Keep only those departures of the marginals that the pilot can vouch for.
    prior = 0.5 * series.weights() + 0.5 * tilts.tables.mean(axis=0)
    change, effective = weights @ picks - prior, 1 / (weights @ weights)
    sizes = series.mode_counts()
    evidence = effective * np.add.reduceat(change**2 / prior, sizes.cumsum() - sizes)
    trust = np.clip(1 - _EVIDENCE * (sizes - 1) / (evidence + 1e-300), 0, _MAX_TRUST)
    marginals = prior + np.repeat(trust, sizes) * change
    tables = np.vstack([marginals, _jump_table(series, x), tilts.tables])

    logs = picks @ np.log(np.maximum(tables, 1e-300)).T
    likelihood = softmax(logs, axis=1)
    shares = np.append([_MARGINAL_SHARE, _JUMP_SHARE], _TILT_SHARE * tilts.shares)
    for _ in range(size // 16):
        shares = shares * ((weights / (likelihood @ shares)) @ likelihood)
    return Proposal(shares, tables)


# The estimate.

_RTOL = 5e-3  # unless the user asks for another
_COVERAGE = float(stdtrit(_REPLICATES - 1, 0.9995))  # Student's t for 99.9%
_PILOT = 64  # points in each replicate
_BUDGET = 2e6  # about microseconds, for one answer
_EXTRA_EFFORT = 10  # times the budget, when the user names a tolerance
_MAX_MODES = 12_000  # sampled over all terms; smaller terms are taken as Gaussian
_FOLD_SHARE = 1 / 20  # of the tolerance, for the bias that doing so adds
_REUSE = 3  # factor in the tail within which a proposal serves another threshold
# A pilot this many tolerances off is repeated larger, if the budget buys this many.
_POOR_PILOT, _LONG_RUN = 6, 16 * _PILOT
# Rounds of adaptation: more while a pilot's draws x modes are below `_CHEAP_PILOT`.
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


class Conditional:
    """Rates and thresholds of a series. The seed is fixed, so answers repeat."""

    name = "conditional"

    def __init__(self, series: Series, rtol: float | None) -> None:
        self._whole, self._p = series, len(series.mean)
        self.rtol = rtol or _RTOL
        self._budget = _BUDGET * (1 if rtol is None else _EXTRA_EFFORT)
        self._rule = QUICK if self.rtol > 10 * QUICK.rtol else PRECISE
        self._rng = np.random.default_rng(0)
        # Importance weights and Gaussians, in batches that cycle through replicates.
        self._draws: list[tuple[Array, Spectra]] = []
        self._tails: list[tuple[Array, float]] = []  # with a density sum, at `_x`
        self._x = self._designed_for = math.nan  # the latter is the pilot's tail

    def tail(self, x: float) -> Tail:
        """P(|w|^2 > x), from the last proposal if that was made for a like tail."""
        if self._draws:
            tail = self._estimate(x)
            if 1 / _REUSE < tail.value / self._designed_for < _REUSE:
                return self._refine(x, None)[1]
        return self._solve(x, None)[1]

    def threshold(self, rate: float) -> tuple[float, Tail]:
        """The x for which P(|w|^2 > x) = rate, and the tail there."""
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
            third = skew.sum(axis=1) / 2 * sharpness**3
            costs.append(third + group.moment(4) / 8 * sharpness**4)
        reach = series.foldable_reach(costs, self.rtol * _FOLD_SHARE)
        reach = min(reach, LEAST_REACH if floor < 1e-12 else math.sqrt(floor) / 2)
        surplus = series.size() - _MAX_MODES
        reach = max(reach, series.foldable_reach([series.mode_counts()], surplus))
        reach = min(reach, max(group.reach[0] for group in series.groups) * (1 - 1e-12))
        self._series = series.fold(reach)[0]
        self._bias = series.neglected / 3 * sharpness**3 + self._rule.rtol
        for group, cost in zip(series.groups, costs, strict=True):
            self._bias += cost[group.reach <= reach].sum()

    def _solve(self, x: float, rate: float | None) -> tuple[float, Tail]:
        """The threshold and its tail, afresh. Given a `rate`, x is only a guess."""
        self._fold(x)
        x = self._adapt(_initial_proposal(self._series, x, self._rng), x, rate, _PILOT)
        tail = self._estimate(x)
        poor = tail.error > _POOR_PILOT * self.rtol * tail.value
        if poor and self._affordable_draws() > _LONG_RUN:
            # A long run lies ahead, so a larger pilot pays for itself.
            x = self._adapt(self._sampler.proposal, x, rate, 4 * _PILOT)
        return self._refine(x, rate)

    def _adapt(
        self, proposal: Proposal, x: float, rate: float | None, size: int
    ) -> float:
        """Improve a proposal on pilot runs; for a given rate, also the threshold."""
        guard = proposal
        guarded_at = x if size == _PILOT else math.nan
        cheap = size * self._series.size() < _CHEAP_PILOT
        for round_ in range(_CHEAP_ROUNDS if cheap else _DEAR_ROUNDS):
            self._restart(proposal)
            pilot = self._sampler.draw(size if round_ else size // 4)
            spectra = Spectra.for_rule(pilot.means, pilot.covs, self._rule)
            self._draws = [(pilot.weights, spectra)]
            if rate is not None:
                x = find_threshold(self._estimate, rate, x, _PILOT_MISS)[0]
            self._designed_for = max(self._estimate(x).value, 1e-300)
            shares = pilot.weights * self._tails[0][0]
            if not shares.sum() > 1e-290:
                break
            shares /= shares.sum()
            if not _GUARD_RANGE[0] < x / guarded_at < _GUARD_RANGE[1]:
                guard, guarded_at = _initial_proposal(self._series, x, self._rng), x
            # A defensive mixture (Hesterberg 1995), for alarms that the pilot missed.
            proposal = _fitted_proposal(self._series, x, pilot, shares, self._rng)
            proposal = proposal.blend(guard, _GUARD_SHARE)
            if round_ and 1 / (shares @ shares) > 2 * size:
                break
        self._restart(proposal)
        self._add(2 * _PILOT)
        return x

    def _affordable_draws(self) -> int:
        """How many draws for each replicate the budget buys."""
        p, components = self._p, len(self._sampler.proposal.shares)
        # Rough microseconds for one draw: its Gaussian's tail, then each mode.
        each_mode = 0.008 + (p * p / 2 + components) / 4e4
        cost = 3 + p + p * p / 20 + self._series.size() * each_mode
        return int(self._budget / cost / _REPLICATES)

    def _refine(self, x: float, rate: float | None) -> tuple[float, Tail]:
        """Add draws until the error meets the tolerance or the budget is spent."""
        limit = self._affordable_draws()
        while True:
            tail = self._estimate(x)
            size = sum(len(weights) for weights, _ in self._draws) // _REPLICATES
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
        self._sampler = _SequenceSampler(self._series, new, self._rng)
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
        self._draws.append((np.concatenate(weights), joined))

    def _estimate(self, x: float) -> Tail:
        """The importance-sampling estimate of the tail at x, from all the draws."""
        if x != self._x:
            self._x, self._tails = x, []
        for weights, spectra in self._draws[len(self._tails) :]:
            tails, densities = spectra.tails(x, self._rule)
            self._tails.append((tails, float(weights @ densities)))
        weights = np.concatenate([weights for weights, _ in self._draws])
        tails = np.concatenate([tails for tails, _ in self._tails])
        # Near one, count the sequences that do not alarm: the weights only average 1.
        flipped = weights @ tails > _NEAR_ONE * len(weights)
        terms = weights * (1 - tails if flipped else tails)
        replicates = terms.reshape(-1, _REPLICATES).mean(axis=0)
        value = float(1 - replicates.mean() if flipped else replicates.mean())
        scale = max(replicates.max(), 1e-300)
        spread = (replicates / scale).std(ddof=1)  # scaled, or its square underflows
        error = _COVERAGE * scale * spread / math.sqrt(_REPLICATES)
        # Sequences too rare to have been drawn leave no mark on the replicates.
        error = math.hypot(error, 5 * min(value, 1 - value) / len(weights))
        if not terms.any():
            error = _UNSEEN * (1 if flipped else np.median(weights)) / len(weights)
        density = sum(density for _, density in self._tails) / len(weights)
        return Tail(value, float(error + self._bias * value), float(density))
