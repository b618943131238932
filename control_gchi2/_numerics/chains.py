"""Rates and run lengths of statistics on independent samples, without simulation.

If the whitened samples w are independent, a statistic's memory is a Markov chain. With
P its transitions that do not alarm, the mean run lengths l from its states solve

    l = 1 + P l.

A `Law` is the distribution of one w, and of z = |w|^2. Each kind has a `Chain`:
`LevelSet` (likelihood), `SumChain` (windowed), `CusumChain`, `PatternChain`
(persistence) and `Autoregression` (EWMA).
"""

from __future__ import annotations

import math
from collections.abc import Callable, Sequence
from functools import cached_property, lru_cache, partial
from itertools import combinations_with_replacement
from typing import Any, ClassVar, NamedTuple

import numpy as np
from scipy import sparse
from scipy.fft import irfft, next_fast_len, rfft
from scipy.interpolate import CubicSpline
from scipy.linalg import solve_toeplitz
from scipy.linalg.lapack import dgetrf, dgetrs
from scipy.optimize import minimize_scalar
from scipy.optimize.elementwise import find_minimum, find_root
from scipy.sparse.linalg import splu
from scipy.special import betainc, logsumexp, ndtr, roots_legendre
from scipy.stats import ncx2

from .._common.base import Array
from .mixture import Mixture
from .quadratic import PRECISE, Spectra, spherical_tail
from .roots import OutOfReach

_ATOM_VARIANCE = 1e-10  # of a mode that is a point mass but for round-off
_SPHERE_RTOL = 1e-10  # round-off in a whitened covariance
_FEW_MODES = 16  # of one output, up to which a sum of normal tails beats a table
_TABLE_DEVIATIONS = 30  # where a table ends, at a tail of 1e-197
_TABLE_FLOOR = 1e-200  # added to its tails, so that they level off before underflow
_TABLE_RTOL = 10 * PRECISE.rtol  # clear of the noise in the tails that it is made of
_TABLE_POINTS = 65  # before any is added
_TABLE_WORK = 1e6  # points x modes x outputs, a few seconds
_NODES, _WEIGHTS = roots_legendre(4)  # for a cell no wider than a mode
_FIRST_CELLS, _FIRST_CUTS = 4, 24  # cells that are wide in |w|, and their subdivision


class Law:
    """The distribution of one sample w, a mixture without point masses, and of z."""

    def __init__(self, mixture: Mixture) -> None:
        self.mixture, self.dof = mixture, mixture.means.shape[1]
        self._variances = np.einsum("jaa->j", mixture.covariances)
        if self._variances.min() < _ATOM_VARIANCE:
            raise OutOfReach

    def shifted(self, shift: Array) -> Law:
        """The law of w + shift."""
        return Law(self.mixture.shift(shift))

    @cached_property
    def mean(self) -> float:
        """The mean of z."""
        weights, means, _ = self.mixture
        return float(weights @ (self._variances + (means**2).sum(axis=1)))

    @cached_property
    def spread(self) -> float:
        """The standard deviation of z in the mode where that is least."""
        _, means, covs = self.mixture
        shifted = np.einsum("ja,jab,jb->j", means, covs, means)
        return float(np.sqrt(2 * (covs**2).sum(axis=(1, 2)) + 4 * shifted).min())

    @cached_property
    def is_spherical(self) -> bool:
        """Whether w is Gaussian, with the same variance in every direction."""
        variance = self._variances[0] / self.dof
        gap = np.abs(self.mixture.covariances - variance * np.eye(self.dof)).max()
        return len(self._variances) == 1 and gap < _SPHERE_RTOL * variance

    @property
    def is_tabulated(self) -> bool:
        """Whether `cell_tails` first needs a table, of some milliseconds a mode."""
        few = self.dof == 1 and len(self._variances) <= _FEW_MODES
        return not (few or self.is_spherical)

    def tail(self, radii: Array) -> Array:
        """P(|w| > radius), for a vector of positive radii."""
        weights, means, covs = self.mixture
        if self.dof == 1:
            widths = np.sqrt(covs[:, 0])
            ends = ndtr((means - radii) / widths) + ndtr((-means - radii) / widths)
            return weights @ ends
        if self.is_spherical:
            variance, shift = covs[0, 0, 0], (means**2).sum()
            return spherical_tail(radii**2 / variance, self.dof, shift / variance)
        # Scaling each mode by each radius puts them all against the unit sphere.
        scaled = (part[:, :, None] / radii**2 for part in Spectra.of(means, covs))
        tails, _ = Spectra(*(a.reshape(self.dof, -1) for a in scaled)).tails(1, PRECISE)
        return weights @ tails.reshape(len(weights), -1)

    def cell_tails(self, edges: Array) -> Array:
        """The mean of P(z > x) over x in each cell between rising edges.

        That is the chance of reaching the upper edge when z is rounded at random to
        a neighbouring edge, in the way that keeps its mean.
        """
        # The tail is smooth in |w|, though not in z.
        radii = np.sqrt(np.maximum(edges, 0))
        first = min(int((radii == 0).sum()) + _FIRST_CELLS, len(radii) - 1)
        cuts = np.union1d(radii, np.linspace(radii[0], radii[first], _FIRST_CUTS))
        half = np.diff(cuts)[:, None] / 2
        nodes = cuts[:-1, None] + half * (1 + _NODES)
        tail = self._table if self.is_tabulated else self.tail
        areas = (2 * half * nodes * tail(nodes.ravel()).reshape(nodes.shape)) @ _WEIGHTS
        cells = np.searchsorted(radii, cuts[:-1], side="right") - 1
        negative = np.diff(np.minimum(edges, 0))
        sums = np.bincount(cells, areas, len(negative)) + negative
        return sums / (np.diff(radii) * (radii[1:] + radii[:-1]) + negative)

    @cached_property
    def _table(self) -> Callable[[Array], Array]:
        """A spline through the log of the tail, bisected wherever it misses."""
        weights, means, covs = self.mixture
        widest = np.sqrt(np.linalg.eigvalsh(covs)[:, -1])
        reach = _TABLE_DEVIATIONS + np.sqrt(self.dof)
        end = (np.linalg.norm(means, axis=1) + reach * widest).max()
        radii = np.linspace(0, end, _TABLE_POINTS)
        logs = np.append(0, self._log_tail(radii[1:]))
        new, gap = (radii[1:] + radii[:-1]) / 2, radii[1] / 2
        while len(new):
            if (len(radii) + len(new)) * len(weights) * self.dof > _TABLE_WORK:
                raise OutOfReach
            exact = self._log_tail(new)
            missed = new[np.abs(CubicSpline(radii, logs)(new) - exact) > _TABLE_RTOL]
            radii, order = np.unique(np.append(radii, new), return_index=True)
            logs, gap = np.append(logs, exact)[order], gap / 2
            new = np.append(missed - gap, missed + gap)
        spline = CubicSpline(radii, logs)
        return lambda r: np.exp(spline(np.minimum(r, end))) * (r < end)

    def _log_tail(self, radii: Array) -> Array:
        return np.log(self.tail(radii) + _TABLE_FLOOR)


# What every chain offers, and the solvers that they share.

LEAST_RATE = 1e-150  # far above the tails that a `Law` drops
_USELESS = 3e-2  # the relative error that tuning by sampling aims for
_FAR = 8  # error bars from a target, at which a result is clearly on one side of it
_LEVELS = 4  # give three extrapolations, and so two gaps between them
_LEAST_CELLS = 128  # on the finest of those, so that the coarsest has 16
_COARSEST = 4  # spreads in a step, which the quadrature of a cell still resolves
_LATTICE_RTOL = 1e-6  # covers the quadrature of the cells, which no gap shows
_LONGEST_CYCLE = 1e8  # steps, about the condition number; round-off leaves 1e-8


class ChainResult(NamedTuple):
    """A rate or a run length, or an array of them, with the relative error."""

    value: Any
    rtol: Any

    def inverse(self) -> ChainResult:
        """1 / value, which turns a rate into a run length."""
        if not np.all(self.value > LEAST_RATE):
            raise OutOfReach
        return ChainResult(1 / self.value, self.rtol)


class Goal(NamedTuple):
    """The relative error to aim for, and the value that a search is after."""

    rtol: float
    target: float | None = None

    def accepts(self, result: ChainResult, *, last: bool = False) -> bool:
        """Whether a result is accurate enough; the `last` need only be of use."""
        rtol = max(self.rtol, _USELESS) if last else self.rtol
        if self.target is not None:
            rtol = max(rtol, abs(np.log(result.value / self.target)) / _FAR)
        return bool(np.all(result.rtol <= rtol))


class Chain:
    """A statistic on independent samples. What it cannot solve raises `OutOfReach`."""

    name: ClassVar[str]
    lowest = 0.0  # the statistic's least value
    typical = 1.0  # a threshold's height above `lowest`, for a search to start from

    def rate(self, threshold: float, goal: Goal) -> ChainResult:
        """The long-run share of samples that alarm."""
        raise OutOfReach

    def run_length(self, threshold: float, goal: Goal) -> ChainResult:
        """The mean number of samples up to and including the first alarm."""
        raise OutOfReach

    def after_onset(
        self, threshold: float, laws: Sequence[Law], goal: Goal
    ) -> ChainResult:
        """The alarm probability at each step, when `laws` follow a long run."""
        raise OutOfReach


def _extrapolate(
    solve: Callable[[int, float], Array | float],
    threshold: float,
    spread: float,
    most_cells: float,
    goal: Goal,
) -> ChainResult:
    """Richardson's limit of ``solve(n, step)``, whose error goes as step squared.

    The lattice has n points from zero, and the threshold lies midway to the next.
    It gets a step below `spread`, the narrowest feature, if `most_cells` allow.
    """
    n = _LEAST_CELLS
    while n * spread < threshold and 2 * n <= most_cells:
        n *= 2
    if n > most_cells or n * spread * _COARSEST < threshold:
        raise OutOfReach
    n >>= _LEVELS - 1
    logs, squares, limits = [], [], []
    while True:
        step = threshold / (n - 0.5)
        value = solve(n, step)
        if not np.all(value > LEAST_RATE):
            raise OutOfReach
        logs.append(np.log(value))
        squares.append(step**2)
        n *= 2
        if len(logs) > 1:
            correction = (logs[-1] - logs[-2]) / (squares[-2] / squares[-1] - 1)
            limits.append(logs[-1] + correction)
        if len(logs) < _LEVELS:
            continue
        # The density of z is infinite at zero for one output, which adds an erratic
        # term. So two limits can agree by chance, and the gap before counts too.
        older, newer = np.abs(np.diff(limits[-3:], axis=0))
        rtol = 2 * np.maximum(newer, older / 4) + abs(correction) / 10 + _LATTICE_RTOL
        if step > spread:  # all of the error may be erratic
            rtol = rtol + older + abs(correction)
        result = ChainResult(np.minimum(np.exp(limits[-1]), 1), rtol)
        if goal.accepts(result, last=n > most_cells):
            return result
        if n > most_cells:
            raise OutOfReach


def _mean_steps(moves: Any, stops: Array, home: int) -> Array:
    """From each state, the mean number of steps up to and including the stop.

    `moves` is a dense or sparse matrix of transition probabilities, whose diagonal
    is taken to be whatever the rest leaves. I - moves is as ill conditioned as stops
    are rare, so the run is cut into cycles that end at `home`, a common state.
    """
    leaving = stops + moves.sum(axis=1)
    if sparse.issparse(moves):
        system = (sparse.diags_array(leaving) - moves).tocsc()
        returns = -system[:, [home]].toarray()[:, 0]
        system.data[system.indptr[home] : system.indptr[home + 1]] = 0
        system += sparse.coo_array(([1.0], ([home], [home])), system.shape)
    else:
        system = np.diag(leaving) - moves
        returns = -system[:, home]
        system[:, home] = 0
        system[home, home] = 1
    returns[home] = max(returns[home] + 1, 0)
    sides = np.column_stack([np.ones(len(stops)), stops, returns])
    # Pivots on the diagonal only ever add to the tiny chances of a stop.
    if sparse.issparse(moves):
        solved = splu(system, diag_pivot_thresh=0).solve(sides)
    else:
        factors, pivots, _ = dgetrf(system.T)
        solved = dgetrs(factors, pivots, sides, trans=1)[0]
    lengths, stopped, returned = solved.T
    if not (np.abs(lengths).max() < _LONGEST_CYCLE and stopped[home] > LEAST_RATE):
        raise OutOfReach
    return lengths + returned * (lengths[home] / stopped[home])


_LEVEL_ROUND_OFF = 1e-12  # relative; of the function, with a margin
_LEVEL_SET_RTOL = 1e-9  # covers the round-off of the law itself


class LevelSet(Chain):
    """An alarm when ``function(w)`` is above the threshold, for one output.

    The rising `grid` must resolve every turn of the function, which grows beyond it.
    """

    name = "level set"

    def __init__(
        self, law: Law, function: Callable[[Array], Array], grid: Array
    ) -> None:
        self._law, self._function = law, function
        # With the turning points on the grid, no crossing can hide between two points.
        signs = np.sign(np.diff(function(grid)))
        turns = np.flatnonzero(signs[1:] * signs[:-1] < 0) + 1
        extrema = find_minimum(
            lambda w, sign: sign * function(w),
            (grid[turns - 1], grid[turns], grid[turns + 1]),
            args=(signs[turns],),
        )
        self._grid = np.union1d(grid, extrema.x[extrema.success])
        self._values = function(self._grid)
        self.lowest = float(self._values.min())

    def rate(self, threshold: float, goal: Goal) -> ChainResult:
        """The chance of the alarming intervals; the error is that of round-off."""
        slack = _LEVEL_ROUND_OFF * (1 + abs(threshold))
        levels = threshold + slack * np.array([-1, 1])
        above = self._values > levels[:, None]
        if not above[:, [0, -1]].all():
            raise OutOfReach
        which, cells = np.nonzero(above[:, 1:] != above[:, :-1])
        roots = find_root(
            lambda w, level: self._function(w) - level,
            (self._grid[cells], self._grid[cells + 1]),
            args=(levels[which],),
        ).x
        most, least = (self._outside(roots[which == k]) for k in range(2))
        if not least > 0:
            raise OutOfReach
        return ChainResult(most, abs(most / least - 1) + _LEVEL_SET_RTOL)

    def run_length(self, threshold: float, goal: Goal) -> ChainResult:
        """One over the rate, since the samples alarm independently."""
        return self.rate(threshold, goal).inverse()

    def _outside(self, roots: Array) -> float:
        """The chance of every other interval between the roots, from the first."""
        weights, means, covs = self._law.mixture
        ends = (np.hstack([-np.inf, roots, np.inf]) - means) / np.sqrt(covs[:, 0])
        low, high = ends[:, ::2], ends[:, 1::2]
        chances = np.where(low > 0, ndtr(-low) - ndtr(-high), ndtr(high) - ndtr(low))
        return float(weights @ chances.sum(axis=1))


_MOST_SUM_CELLS = 2**19  # about a second for a window of thousands
_STEEPEST = 700  # log of the tilt over one typical sample; exp overflows past it
_LEAST_TILTED = 1e-9  # tail under the tilt, of which round-off leaves six digits


class SumChain(Chain):
    """The sum of z over `window` samples, by convolution on a lattice."""

    name = "convolution"

    def __init__(self, law: Law, window: int) -> None:
        self._law, self._window = law, window
        self.typical = window * law.mean

    def rate(self, threshold: float, goal: Goal) -> ChainResult:
        """P(sum > threshold), extrapolated from ever finer lattices."""
        if threshold == 0:
            return ChainResult(1.0, 0.0)
        spread = self._law.spread
        return _extrapolate(self._tail, threshold, spread, _MOST_SUM_CELLS, goal)

    def _tail(self, n: int, step: float) -> float:
        """The chance that the sum reaches point n, by repeated doubling."""
        tails = self._law.cell_tails(step * np.arange(n + 1))
        # All of z beyond the lattice alarms alike, so it is lumped at point n.
        masses = np.maximum(-np.diff(tails, prepend=1, append=0), 0)
        with np.errstate(divide="ignore"):
            logs = np.log([masses[:n], tails])
        # Tilting makes the alarming sums the typical ones, clear of round-off.
        slope, log_mgf = self._tilt(masses)
        one = total = np.exp(logs + slope * np.arange(n) - log_mgf)
        size, count = next_fast_len(2 * n, real=True), 1

        def add(first: Array, second: Array, terms: int) -> Array:
            """Masses and tails of a sum, whose second part has so many terms."""
            both = irfft(rfft(first[0], size) * rfft(second, size), size)[:, :n]
            both[1] += first[1] * np.exp(-terms * log_mgf)
            return both

        for bit in f"{self._window:b}"[1:]:
            total, count = add(total, total, count), 2 * count
            if bit == "1":
                total, count = add(total, one, 1), count + 1
        if total[1, -1] < _LEAST_TILTED:
            raise OutOfReach
        return float(total[1, -1] * np.exp(count * log_mgf - slope * (n - 1)))

    def _tilt(self, masses: Array) -> tuple[float, float]:
        """The slope that gives Chernoff's bound, and the log MGF of one term there."""
        points, share = np.flatnonzero(masses), (len(masses) - 1) / self._window
        logs = np.log(masses[points])
        if masses[points] @ points >= share:
            return 0.0, 0.0
        best = minimize_scalar(
            lambda t: logsumexp(logs + np.exp(t) * (points / share - 1)),
            bounds=(-np.log(_STEEPEST * self._window), np.log(_STEEPEST)),
            options={"xatol": 0.01 / np.sqrt(self._window)},
        )
        return np.exp(best.x) / share, best.fun + np.exp(best.x)


_MOST_CUSUM_CELLS = 2**14  # Levinson's recursion then takes about half a second
_NO_THRESHOLD = 1e-8  # in spreads of z; the sum then never stays above zero
# Cells x steps on the finest lattice, a few seconds; a new law costs several steps.
_ONSET_WORK, _STEPS_FOR_A_LAW = 2e7, 4
_MOST_STEPS = 10_000  # whose overhead alone takes as long
_MOST_TABLES = 2000  # modes x outputs x laws that need a table; as long again
_SETTLED = 1e-12  # relative change in a step, near the round-off of the transforms


class _Moves(NamedTuple):
    """A CUSUM's transition probabilities, on a lattice of n points."""

    jumps: Array  # the chances of moving by 1 - n to n - 1 points
    alarms: Array  # (n,), from each point, the chance of passing the last
    falls: Array  # (n,), and of dropping below the first


class CusumChain(Chain):
    """S = max(0, S + z - drift), as a chain on a lattice (Brook and Evans 1972).

    S starts from zero, and goes back to zero after an alarm.
    """

    name = "Markov chain"

    def __init__(self, law: Law, drift: float) -> None:
        self._law, self._drift, self.typical = law, drift, law.mean

    def rate(self, threshold: float, goal: Goal) -> ChainResult:
        """The chance of an alarm in one step from the stationary distribution."""
        if threshold < _NO_THRESHOLD * self._law.spread:
            radius = np.sqrt([self._drift + threshold])
            return ChainResult(self._law.tail(radius).item(), 100 * _NO_THRESHOLD)

        def solve(n: int, step: float) -> float:
            moves = self._moves(self._law, n, step)
            return float(_stationary(moves) @ moves.alarms)

        return _extrapolate(solve, threshold, self._law.spread, _MOST_CUSUM_CELLS, goal)

    def run_length(self, threshold: float, goal: Goal) -> ChainResult:
        """One over the rate, since each alarm starts a new run."""
        target = None if goal.target is None else 1 / goal.target
        return self.rate(threshold, goal._replace(target=target)).inverse()

    def after_onset(
        self, threshold: float, laws: Sequence[Law], goal: Goal
    ) -> ChainResult:
        """Each step's alarm probability, from the healthy stationary distribution."""
        distinct = set(laws)
        tables = sum(law.mixture.means.size for law in distinct if law.is_tabulated)
        spread = min(law.spread for law in (self._law, *distinct))
        too_long = len(laws) > _MOST_STEPS or tables > _MOST_TABLES
        if too_long or threshold < _NO_THRESHOLD * spread:
            raise OutOfReach
        most = _ONSET_WORK / (len(laws) + _STEPS_FOR_A_LAW * len(distinct))
        cells = min(most, _MOST_CUSUM_CELLS)
        solve = partial(self._rates_after, laws)
        return _extrapolate(solve, threshold, spread, cells, goal)

    def _moves(self, law: Law, n: int, step: float) -> _Moves:
        reaching = law.cell_tails(self._drift + step * np.arange(-n, n + 1))
        jumps = np.maximum(-np.diff(reaching), 0)
        return _Moves(jumps, reaching[n:][::-1], np.maximum(1 - reaching[:n][::-1], 0))

    def _rates_after(self, laws: Sequence[Law], n: int, step: float) -> Array:
        """`after_onset` on one lattice, where each step is a convolution."""
        current, moves = self._law, self._moves(self._law, n, step)
        shares, rates = _stationary(moves), np.empty(len(laws))
        # A transform's round-off would swamp the rare high sums. Under this tilt they
        # are as large as the others, and each sum takes the more accurate result.
        slope = np.log(max(shares[0] / max(shares[-1], LEAST_RATE), 1)) / n
        tilts = np.exp(np.outer([0, slope], np.arange(1 - n, n)))
        rising, size = tilts[:, n - 1 :], next_fast_len(2 * n, real=True)
        kernel = rfft(tilts * moves.jumps, size)
        changes = [k for k in range(1, len(laws)) if laws[k] is not laws[k - 1]]
        for k, law in enumerate(laws):
            if law is not current:
                current, moves = law, self._moves(law, n, step)
                kernel = rfft(tilts * moves.jumps, size)
            rates[k] = shares @ moves.alarms
            product = rfft(rising * shares, size) * kernel
            both = irfft(product, size)[:, n - 1 : 2 * n - 1] / rising
            noise = np.abs(product[:, :1]) / rising
            new = np.maximum(np.where(noise[0] < noise[1], *both), 0)
            new[0] += rates[k] + shares @ moves.falls
            held = not changes or k >= changes[-1]
            if held and (np.abs(new - shares) <= _SETTLED * shares).all():
                rates[k:] = rates[k]
                break
            shares = new
        return rates


def _stationary(moves: _Moves) -> Array:
    """The long-run distribution of the sum, from its visits between two restarts.

    A restart comes soon, however rare alarms are, so this is well conditioned (Page).
    Levinson's recursion adds terms of one sign here, which keeps tiny shares exact.
    """
    n = len(moves.alarms)
    start = np.eye(1, n)[0]
    column, row = start - moves.jumps[n - 1 :], start - moves.jumps[n - 1 :: -1]
    visits = solve_toeplitz((column, row), start, check_finite=False)
    return visits / visits.sum()


_MOST_STATES = 20_000  # whose sparse factors take some tenths of a second
_MOST_ENTRIES = 2e7  # states x window, to list them and to fill the window as quickly
_SOLVE_RTOL = 1e-8  # the round-off that `_mean_steps` allows


class PatternChain(Chain):
    """An alarm whenever z is above the threshold in `count` of `window` samples.

    The state is the pattern of the large samples. A run starts with samples of the law
    `before` in its window.
    """

    name = "pattern chain"

    def __init__(self, law: Law, before: Law | None, count: int, window: int) -> None:
        self._law, self._before, self.typical = law, before, law.mean
        self._count, self._window = count, window

    def rate(self, threshold: float, goal: Goal) -> ChainResult:
        """The binomial tail P(at least `count` of `window` samples are large)."""
        large = _chance_of_large(self._law, threshold)
        rate = betainc(self._count, self._window - self._count + 1, large)
        return ChainResult(float(rate), self._count * PRECISE.rtol)

    def run_length(self, threshold: float, goal: Goal) -> ChainResult:
        """The mean time to an alarm, over the patterns that `before` leaves."""
        if self._before is None:
            raise OutOfReach
        moves, stops = self._moves(_chance_of_large(self._before, threshold))
        # A window that already holds enough large samples alarms at once.
        shares, at_once, forward = np.eye(1, len(stops))[0], 0.0, moves.T
        for _ in range(self._window - 1):
            shares, at_once = forward @ shares, at_once + shares @ stops
        large = _chance_of_large(self._law, threshold)
        steps = _mean_steps(*self._moves(large), home=0)
        rtol = self._count * PRECISE.rtol + _SOLVE_RTOL
        return ChainResult(float(at_once + shares @ steps), rtol)

    def _moves(self, large: float) -> tuple[sparse.csr_array, Array]:
        """Transition and alarm probabilities, if a sample is `large` so often."""
        on_small, on_large, full = self._transitions
        return (1 - large) * on_small + large * on_large, large * full

    @cached_property
    def _transitions(self) -> tuple[sparse.csr_array, sparse.csr_array, Array]:
        """Where a small and a large sample lead, and the states one short of an alarm.

        A state lists, for each large sample that may still count, how many small
        ones have come since.
        """
        count, spare = self._count, self._window - self._count
        size = math.comb(self._window, count - 1)
        if size > _MOST_STATES or size * self._window > _MOST_ENTRIES:
            raise OutOfReach
        states = [
            state
            for length in range(count)
            for state in combinations_with_replacement(range(spare + 1), length)
        ]
        index = {state: i for i, state in enumerate(states)}
        small = [index[tuple(k + 1 for k in state if k < spare)] for state in states]
        large = [index.get((0, *state), 0) for state in states]
        full = np.array([len(state) == count - 1 for state in states], float)
        rows, shape = np.arange(size), (size, size)
        return (
            sparse.csr_array((np.ones(size), (rows, small)), shape),
            sparse.csr_array((1 - full, (rows, large)), shape),
            full,
        )


def _chance_of_large(law: Law, threshold: float) -> float:
    """The chance that one sample's z is above the threshold."""
    return min(law.tail(np.sqrt([threshold])).item(), 1.0) if threshold else 1.0


# The first rule's widest gap, in deviations of the narrowest mode. The error of
# sampling a Gaussian, 2 exp(-2 pi^2 / gap^2), is then 2e-6.
_GAP = 1.2
_SPARE_NODES = 6  # for a sphere that is small beside the noise
_GROWTH = 1.3  # of the nodes, which raises that error to the power 1.7
_MOST_NODES = 2000  # half a second
_MOST_DENSITIES = 1e8  # nodes x nodes x modes, a second
_AUTOREGRESSION_RTOL = 1e-7  # the round-off that `_mean_steps` allows, with a margin
_NO_SHIFT = 1e-9  # in deviations; round-off in a mean

_legendre = lru_cache(maxsize=64)(roots_legendre)


class Autoregression(Chain):
    """An alarm when |x|^2 is above the threshold, for x[k] = keep x[k-1] + w[k].

    The run length solves an integral equation (Crowder 1987), by Nystrom's method. The
    first x is w, or for one output a draw of `first`. Several outputs must be
    Gaussian, spherical and centred, so that |x| alone is the state.
    """

    name = "integral equation"

    def __init__(self, law: Law, keep: float, first: Mixture | None = None) -> None:
        self._law, self._keep, self._first = law, keep, first or law.mixture
        self._width = math.sqrt(law.mixture.covariances[:, 0, 0].min())
        self.typical = law.dof + 3 * math.sqrt(2 * law.dof)

    def run_length(self, threshold: float, goal: Goal) -> ChainResult:
        """Add nodes until two rules agree; they converge geometrically."""
        law, radius = self._law, math.sqrt(threshold)
        shifted = np.abs(law.mixture.means).max() > _NO_SHIFT
        if law.dof > 1 and (shifted or not law.is_spherical):
            raise OutOfReach
        if not radius:
            return ChainResult(1.0, 0.0)
        solve = self._scalar_length if law.dof == 1 else self._radial_length
        span = 2 if law.dof == 1 else 1  # in radii
        n = math.ceil(math.pi / 2 * span * radius / self._width / _GAP) + _SPARE_NODES
        most = min(_MOST_NODES, math.sqrt(_MOST_DENSITIES / len(law.mixture.weights)))
        if n * _GROWTH > most:
            raise OutOfReach
        value = solve(radius, n)
        rough = goal._replace(rtol=max(goal.rtol, 2 * _AUTOREGRESSION_RTOL))
        while (n := int(n * _GROWTH)) <= most:
            coarse, value = value, solve(radius, n)
            result = ChainResult(value, abs(coarse / value - 1) + _AUTOREGRESSION_RTOL)
            if rough.accepts(result, last=int(n * _GROWTH) > most):
                return result
        raise OutOfReach

    def _scalar_length(self, radius: float, n: int) -> float:
        """The run length for one output, on n Gauss-Legendre nodes in x."""
        nodes, weights = (radius * part for part in _legendre(n))
        mixture, kept = self._law.mixture, self._keep * nodes
        moves, stops = _density(mixture, nodes - kept[:, None]) * weights, np.zeros(n)
        for weight, mean, cov in zip(*mixture, strict=True):
            ends = np.array([kept + mean - radius, -kept - mean - radius])
            stops += weight * ndtr(ends / math.sqrt(cov.item())).sum(axis=0)
        # One step from the steady mean, since the mean itself may lie between modes.
        means = mixture.means[:, 0]
        steady = mixture.weights @ means / (1 - self._keep)
        usual = self._keep * steady + means[mixture.weights.argmax()]
        steps = _mean_steps(moves, stops, int(np.abs(nodes - usual).argmin()))
        return 1 + float((_density(self._first, nodes) * weights) @ steps)

    def _radial_length(self, radius: float, n: int) -> float:
        """The run length for several outputs, on n nodes in |x|."""
        (nodes, weights), dof = _legendre(n), self._law.dof
        radius /= self._width
        nodes = radius * (nodes + 1) / 2
        shifts = np.append(self._keep * nodes, 0) ** 2  # the last row is the start
        moves = ncx2.pdf(nodes**2, dof, shifts[:, None]) * (radius * weights * nodes)
        stops = spherical_tail(radius**2, dof, shifts[:-1])
        usual = math.sqrt(dof / (1 - self._keep**2))
        steps = _mean_steps(moves[:-1], stops, int(np.abs(nodes - usual).argmin()))
        return 1 + float(moves[-1] @ steps)


def _density(mixture: Mixture, points: Array) -> Array:
    """The density of a scalar mixture; `Mixture.logpdf` would take most of the time."""
    total = np.zeros(points.shape)
    for weight, mean, cov in zip(*mixture, strict=True):
        height = weight / math.sqrt(2 * math.pi * cov.item())
        total += height * np.exp((points - mean) ** 2 / (-2 * cov.item()))
    return total
