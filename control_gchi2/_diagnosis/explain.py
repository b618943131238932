"""A bias of a sensor whose controller is one of a fitted model's outputs.

A controller acts on the reading, and not on the truth. So its output goes on following
the readings just as the model expects, where the bias's signature says that it would
not. Healthy logs never part the two, so the model cannot know the rest of that
signature either. Only the jump at the onset tells of the sensor, and the lasting shift
after it tells the bias from an outlier.
"""

from __future__ import annotations

from collections import defaultdict
from collections.abc import Callable, Iterator, Sequence
from functools import partial
from itertools import islice
from typing import Any, NamedTuple

import numpy as np

from .._common.base import Array
from .._common.estimate import Estimate
from .._logs.quality import has_absurd
from .._logs.read import Log
from .._numerics import dynamics
from .candidates import BIAS, GAIN, STUCK, Candidates
from .evidence import INEXACT, Posterior, Variances, doubt
from .outliers import EXPECTED, Budget, odd_mean, powers
from .path import Path
from .scan import Scanner, Span, squared
from .screening import (
    Frozen,
    Reference,
    frozen_runs,
    may_rest,
    without_glitches,
    without_runs,
)
from .search import FaultOnset, Search
from .stretches import Stretch, restless, unexplained, weigh_alike, weights_of

_JUMP, _MOST_JUMPS = 25.0, 20  # squared deviations in one row; and rows that are tried
_MOVED = 9.0  # squared deviations of the sensor itself in that row
_ROWS, _FEWEST = 128, 16  # on either side of a jump
_SHIFT = 1.0  # squared deviations between the means of those
_CALM = 3.0  # mean square of a controller's own part, besides the model's error
_FITS = 0.2  # share of a jump that a sensor may leave
_BACK = 0.75  # share of its jump that a controlled reading may keep
_ALIKE = 0.3  # difference in the shares of their jumps that last, for two to be grouped


class ControlledBias(NamedTuple):
    """In rows of the path."""

    onset: int
    settled: int  # the row from which only its lasting shift is left
    sizes: dict[int, Estimate]  # by sensor; two if either may be the controller


def controlled_biases(path: Path) -> Iterator[ControlledBias]:
    """The largest jump first."""
    e, p = path.innovations * path.seen, path.seen.shape[1]
    z, memory, taken = (e**2).sum(axis=1), min(path.steady.memory, _ROWS), list[int]()
    rows = np.flatnonzero((z > _JUMP + 2 * p) & (z > 4 * np.roll(z, 1)) & (p > 1))
    for t in rows[np.argsort(-z[rows])][:_MOST_JUMPS].tolist():
        before, after = (
            slice(max(t - _ROWS, 0), t),
            slice(t + memory, t + memory + _ROWS),
        )
        if min(len(e[before]), len(e[after])) < _FEWEST or any(
            abs(t - k) < _ROWS for k in taken
        ):
            continue
        near = slice(t - _FEWEST, t), slice(after.start, after.start + _FEWEST)
        shifts = [
            np.median(e[b], axis=0) - np.median(e[a], axis=0)
            for a, b in (near, (before, after))
        ]
        if min(shifts[0] @ shifts[1], shifts[1] @ shifts[1]) < max(
            _SHIFT, shifts[1] @ shifts[1] / 3
        ):
            continue
        found = dict[int, tuple[float, Estimate]]()
        for i, size in _jumps(path, t, memory):
            moved = np.median(path.levels[i, after]) - np.median(path.levels[i, before])
            found[i] = abs(moved / size.value), size
        least = min((lasting for lasting, _ in found.values()), default=np.inf)
        # The loop brings a reading back, and its controller stays away.
        if least < _BACK:
            sizes = {
                i: size for i, (own, size) in found.items() if own < least + _ALIKE
            }
            taken.append(t)
            yield ControlledBias(t, t + memory, sizes)


def _jumps(path: Path, t: int, memory: int) -> Iterator[tuple[int, Estimate]]:
    """Each sensor whose step explains row t, if another output is its controller.

    Output j counts as that if the model expects an outlier of the sensor to echo in the
    part of j's innovation that the other outputs do not predict, and none comes.
    """
    rows, (n, p) = slice(t, t + _ROWS), path.steady.K.shape
    e = path.innovations[rows] * path.seen[rows]
    F, G, H, W = path.rowwise(np.eye(p + n, p), rows)
    units = W / np.linalg.norm(W, axis=1, keepdims=True).clip(1e-300)
    parts = np.einsum("ka,kaj->kj", e, units)
    errors = dynamics.states(F[1:memory], 0 * G[1:memory], G[0])
    responses = np.concatenate([W[:1], H[1:memory] @ errors[:-1]])
    echoes = np.einsum("kai,kaj->ijk", responses, units[:memory])
    allowed = _CALM + INEXACT * (e**2).sum(axis=1).mean()
    root = np.linalg.pinv(W[0])  # of the covariance of that row's residual
    sizes, spreads = root @ e[0], np.linalg.norm(root, axis=1)
    jumped = set(
        np.flatnonzero(path.seen[t] & (sizes**2 > _MOVED * spreads**2)).tolist()
    )
    for j in np.flatnonzero((parts**2).mean(axis=0) < allowed).tolist():
        for i in jumped - {j}:
            # The sensor moves, and its controller, and all that follows that at once.
            moving = np.column_stack([W[0, :, i], W[0, :, j], root[j]])
            left = e[0] - moving @ np.linalg.lstsq(moving, e[0], rcond=None)[0]
            fits = left @ left < _FITS * (e[0] @ e[0]) + p
            echo = sizes[i] * echoes[i, j]
            if fits and echo @ echo > max(_JUMP, 4 * parts[:memory, j] @ echo):
                yield i, Estimate(float(sizes[i]), 1.96 * float(spreads[i]), "jump")


# MERGED: From a log to what was found in it.
#
# Corrupt values and frozen sensors are taken out first. A `Search` then fits faults and
# outliers. Where those leave a stretch unexplained, it runs again with less weight there.


_HUGE = 100.0  # deviations of an innovation, from which a value may be corrupt
_OUTLYING = 5.0  # deviations, beyond which a row adds no more to a passing fault
_ROUNDS = 3  # of the search, under ever better weights
_SHORT = 3000  # rows; a longer log gains little from knowing its start
_SETUP = 12  # passes of the filter that a scanner takes to make
_ROUGH = 8  # biases that are fitted first, to see whether they explain a noisy stretch
_FEW, _MAIN = 3, 0.85  # see `_are_few`
# A steady start is not tried if freeing x[0] lowers the squared error by more.
_MOVING = 200.0
_AT_START = 8  # in which a fault's onset may be a wrong start instead
# In a fitted model, a fault that shows in fewer rows must exceed `Reference.loudest`.
_BRIEF = 64
# A fault may be an offset that was always there if, beside constant offsets, it lowers
# the squared error by less than this share of `Search.cost`.
_CONTRAST = 0.2


class Case(NamedTuple):
    """A log, and all that is needed to explain it."""

    healthy: Reference
    candidates: Candidates
    most: int  # ``max_faults``
    log: Log
    skipped: Array  # (rows,), samples absent before each row of the log
    offsets: Array  # (p + m,), the operating point
    initial_state: Any  # None for "steady" if the log bears that out, else "estimate"
    alarms_throughout: Callable[[], bool]  # whether the detector does
    controlled: Sequence[ControlledBias] = ()

    def path(self, initial_state: Any = None) -> tuple[Path, Array]:
        """See `Path.of_log`."""
        starts = initial_state, self.initial_state, "estimate"
        start = next(start for start in starts if start is not None)
        white = self.healthy.white
        return Path.of_log(white, self.log, self.skipped, self.offsets, start)


class Explanation(NamedTuple):
    """In rows of the path, which has one for each absent sample too."""

    faults: list[FaultOnset]
    effects: list[Array]  # what each adds to the innovations
    further: Posterior  # of one more fault
    stretches: list[Stretch]
    frozen: list[Frozen]  # in rows of the log
    controlled: Sequence[ControlledBias]
    offsets: Array  # (p,), of the innovations from the first row on, in deviations
    places: Array  # the row of each of the log's own
    innovations: Array  # NaN where missing
    levels: Array
    was_cut_short: bool  # by its `Budget`


def explain(case: Case) -> Explanation:
    """Find the faults, and anything that they leave unexplained."""
    with np.errstate(all="ignore"):
        path, places = case.path()
    if not np.abs(path.innovations).max() < _HUGE or has_absurd(path.levels):
        case = case._replace(log=without_glitches(case.log))
        path, places = case.path()
    innovations = np.where(path.seen, path.innovations, np.nan)
    if frozen := list(frozen_runs(case.log, innovations[places], case.healthy)):
        case = case._replace(log=without_runs(case.log, frozen))
        path, _ = case.path()
    if case.healthy.fitted and case.candidates.noisy:
        case = case._replace(
            controlled=list(islice(controlled_biases(path), case.most))
        )
        path = path.without(
            [slice(each.onset, each.settled) for each in case.controlled]
        )
    budget, has_moved = Budget(path, len(case.candidates.fitted)), False
    known = case.healthy.rest, case.candidates.fitted, case.healthy.white.exact_mean
    variances = Variances.of(path, *known)
    found = _settled(case, path, _Shared(variances, budget, from_start=False))
    if case.healthy.recorded and _has_moved(found) and not case.alarms_throughout():
        has_moved = True
        found = _settled(case, path, _Shared(variances, budget, from_start=True))
    search, further, stretches, effects = found
    stretches = [
        each
        for each in stretches
        if not (
            each.misfit.quiet and may_rest(case.log, each.misfit.output, case.healthy)
        )
    ]
    first = np.ma.masked_invalid(innovations[: max(len(path) // 4, 1)])
    offsets = np.ma.median(first, axis=0).filled(0) * has_moved
    return Explanation(
        search.faults,
        effects,
        further,
        stretches,
        frozen,
        case.controlled,
        offsets,
        places,
        innovations,
        path.levels,
        search.was_cut_short,
    )


class _Shared(NamedTuple):
    """The resources that all searches of one log share."""

    variances: Variances
    budget: Budget
    from_start: (
        bool  # whether its first rows are healthy, whatever their mean and spread
    )


class _Found(NamedTuple):
    search: Search
    further: Posterior
    stretches: list[Stretch]
    effects: list[Array]


def _settled(case: Case, path: Path, shared: _Shared) -> _Found:
    """Alternate between searching for faults and reweighting the rows.

    Stretches that the faults leave unexplained get less weight in the next search. It
    stops when the weights hardly change, or after `_ROUNDS` searches.
    """
    healthy, budget = case.healthy, shared.budget
    if stretches := restless(path, path.innovations, healthy):
        rough = _search(case, path, shared).rough_rest(min(case.most, _ROUGH))
        stretches = restless(path, rough, healthy)
    for _ in range(_ROUNDS):
        budget.renew()
        weighted = path.changed(weights=weights_of(stretches, len(path)))
        search, further = _searched(case, weighted, shared)
        (effects, rest), before = _unweighted(search, path), stretches
        stretches = unexplained(
            path,
            healthy,
            rest,
            powers(rest, search.pulses, path, search.scanner.outliers),
            case.candidates.directions,
            search.cost,
            before,
            from_start=shared.from_start,
            is_tolerant=healthy.recorded and _are_few(search, effects),
        )
        if weigh_alike(before, stretches, len(path)):
            break
    may_be_steady = case.initial_state is None and not (
        healthy.fitted or shared.from_start
    )
    if may_be_steady and budget and not stretches:
        search, further = _from_rest(case, search, shared) or (search, further)
    if healthy.recorded:
        further = search.prune(partial(_doubt, healthy, search)) or further
    return _Found(search, further, stretches, _unweighted(search, path)[0])


def _search(case: Case, path: Path, shared: _Shared) -> Search:
    """A new `Search` on this path, which has not been run yet.

    Any logged value may be a glitch, so an outlier may enter at each input too.
    """
    healthy, candidates, p = case.healthy, case.candidates, path.seen.shape[1]
    outliers = np.hstack([candidates.directions, healthy.white.outliers[:, p:]])
    reach = np.insert(healthy.reach, p, np.zeros(len(candidates.signals) - p))
    starts = [0] * shared.from_start + [each.onset for each in case.controlled]
    offsets = [own for start in starts for own in _offsets(path, start)]
    scanner = Scanner(path, candidates.fitted, outliers)
    shared.budget.filter(_SETUP)
    return Search(scanner, shared.variances, reach, offsets, shared.budget)


def _searched(case: Case, path: Path, shared: _Shared) -> tuple[Search, Posterior]:
    """Run the search, and give it with the posterior of one more fault.

    Glitches are first taken off `Path.levels`, from which the signatures of gain and
    stuck faults are made. Up to three searches compete, and the least `Search.error`
    wins: the plain one, one that reads streaks of outliers as a temporary bias, and
    one that starts with biases alone.
    """
    search, candidates = (
        _search(case, path, shared),
        case.candidates,
    )
    p, signals, outliers = path.seen.shape[1], len(path.levels), search.scanner.outliers
    further, pulses = search.clean(), search.pulses
    scaled = any(each.shape in (GAIN, STUCK) for each in candidates.fitted)
    if scaled and len((own := pulses.take(pulses.directions < signals)).rows):
        levels = path.levels.copy()
        levels[own.directions, own.rows] += own.sizes * np.where(
            own.directions < p, -1, 1
        )
        search.rescan(Scanner(path.changed(levels=levels), candidates.fitted, outliers))
    elif not (further.is_fault or len(pulses.rows)) and not _passing(case, search):
        return search, further
    found = [(search, _with_passing(case, search))]
    if (streaks := search.pulses.streaks(path.seen)).any() and search.budget:
        found.append(_without_streaks(case, search, streaks))
    shapes = [candidates.fitted[fault.candidate].shape for fault in search.faults]
    if len(shapes) > 1 and set(shapes) != {BIAS} and search.budget:
        # One drift or gain fits two steps better than either does, and then misleads.
        other = search.anew()
        other.admit_biases()
        _with_passing(case, other)
        other.admit_all()
        found.append((other, other.run(case.most)))
    return min(found, key=lambda pair: pair[0].error)


def _offsets(path: Path, start: int = 0) -> list[Array]:
    """A step in each innovation."""
    after = path.seen & (np.arange(len(path)) >= start)[:, None]
    return [path.weighted(after * unit) for unit in np.eye(after.shape[1])]


def _without_streaks(
    case: Case, search: Search, streaks: Array
) -> tuple[Search, Posterior]:
    """A large fault that ends passes for outliers, one in each of its rows."""
    other, rows = search.anew(), search.pulses.rows
    other.spared |= streaks
    edges = np.flatnonzero(np.diff(streaks, prepend=False, append=False))
    for start, stop in edges.reshape(-1, 2)[: case.most // 2]:
        own = rows[(start <= rows) & (rows < stop)]
        _try_passing(other, own[0], min(own[-1] + 1, len(streaks) - 1))
    other.run(case.most)
    other.spared[:] = False
    other.drop_pulses()
    return other, _with_passing(case, other)


def _passing(case: Case, search: Search) -> tuple[int, int] | None:
    rest = search.rest().clip(-_OUTLYING, _OUTLYING)
    found = odd_mean(rest, search.path.seen, case.healthy.rest)
    return found and (found.start, found.stop)


def _with_passing(case: Case, search: Search) -> Posterior:
    """Run a search, and try temporary biases too, each as two steps."""
    further = search.run(case.most)
    while (known := len(search.faults)) + 2 <= case.most and search.budget:
        if not (rows := _passing(case, search)) or not _try_passing(search, *rows):
            break
        further = search.run(case.most)
        if search.drop_pulses():
            return search.run(case.most)
        if len(search.faults) <= known:
            break
    return further


def _try_passing(search: Search, start: int, stop: int) -> bool:
    """Add the onset and the end of the bias that best fits a stretch, if that pays.

    Neither need stand out alone in a long log.
    """
    rest, falls = search.rest(), np.zeros(len(search.priors))
    for j, candidate in enumerate(search.scanner.candidates):
        if candidate.shape == BIAS:
            span = Span([candidate.signature(search.path, k) for k in (start, stop)])
            falls[j] = np.vdot(rest, rest - span.rest(rest))
    if pays := search.pays(falls.max(initial=0)):
        for onset in start, stop:
            search.add(int(falls.argmax()), onset)
    return pays


def _unweighted(search: Search, path: Path) -> tuple[list[Array], Array]:
    """What each fault adds to the innovations, and what is left."""
    offsets, sizes = search.sizes()
    signatures, rest = [fault.signature for fault in search.faults], search.rest()
    if search.path.weights is None:
        return [a * b for a, b in zip(sizes, signatures, strict=True)], rest
    path, candidates = (
        path.changed(levels=search.path.levels),
        search.scanner.candidates,
    )
    effects = [
        size * candidates[fault.candidate].signature(path, fault.onset)
        for size, fault in zip(sizes, search.faults, strict=True)
    ]
    rest = path.innovations - search.pulses.effect(path, search.scanner.outliers)
    for size, own in zip(offsets, search.offsets, strict=True):
        rest -= (
            size * path.seen * own.any(axis=0) * (own.any(axis=1).cumsum() > 0)[:, None]
        )
    return effects, rest - sum(effects)


def _are_few(search: Search, effects: list[Array]) -> bool:
    """Whether the `_FEW` largest candidates hold `_MAIN` of the fitted energy.

    Faults of one name count together. Steps in every signal would fit any misfit.
    """
    by_name = defaultdict[str, Any](float)
    for fault, effect in zip(search.faults, effects, strict=True):
        by_name[search.scanner.candidates[fault.candidate].name] += effect
    energies = sorted(map(squared, by_name.values()))
    return sum(energies[-_FEW:]) >= _MAIN * sum(energies)


def _doubt(
    healthy: Reference, search: Search, fault: FaultOnset, own: Array, rest: Array
) -> float:
    """A lower limit on the variance by which `Search.prune` divides a fault's fall.

    It allows for the errors of a real plant's model. `own` is the (T, p) signature less
    its projection on the other faults, and `rest` is what all faults leave. The limit
    is the largest of: the variance of such fits to the healthy record; the same beyond
    an outlier at the onset; and for a fitted model, `INEXACT` of the other faults'
    energy in the same rows, and `Reference.loudest`, both over `Search.cost`.
    """
    assert healthy.rest is not None
    found = doubt(own, healthy.rest)
    if (lasting := search.beyond_outliers(fault, own)) is not own:
        # An outlier of a size that has been seen is the cheaper explanation.
        share, price = (
            squared(lasting) / squared(own) + 1e-9,
            1 - EXPECTED / search.cost,
        )
        found = max(found, price * doubt(lasting, healthy.rest) / share)
    if healthy.fitted:
        others = search.cleaned - rest
        others -= own * np.vdot(own, others) / (squared(own) + 1e-300)
        near = (own**2).sum(axis=1)
        near = np.minimum(near / (squared(near) / near.sum() + 1e-300), 1)
        found = max(found, INEXACT * near @ (others**2).sum(axis=1) / search.cost)
        if (
            rows := int(near.sum()) + 1
        ) < _BRIEF:  # as a model errs when an input leaps
            found = max(found, healthy.loudest(rows) / search.cost)
    return found


def _has_moved(found: _Found) -> bool:
    """Whether something may have been there from the first row on."""
    search = found.search
    if any(stretch.misfit.start < _AT_START for stretch in found.stretches):
        return True
    offsets = _offsets(search.path) if search.faults else []
    for fault, size in zip(search.faults, search.sizes()[1], strict=True):
        span = Span([*offsets, *search.span(fault).signatures])
        variance = (
            fault.posterior.fits.variances.max(initial=1) if fault.posterior else 1
        )
        if (
            size**2 * squared(span.rest(fault.signature))
            < _CONTRAST * search.cost * variance
        ):
            return True
    return False


def _from_rest(
    case: Case, unknown: Search, shared: _Shared
) -> tuple[Search, Posterior] | None:
    """The search from a steady start, unless an unknown one explains the log better.

    A slow fault looks much like a wrong start, so knowing the start helps a short log.
    """
    states = len(unknown.path.steady.K)
    if len(unknown.path) > _SHORT:
        return None
    path, _ = case.path("steady")
    candidates = case.candidates.fitted
    own = [candidates[f.candidate].signature(path, f.onset) for f in unknown.faults]
    free = Span([*own, *path.free_responses()])
    left_from_rest = squared(Span(own).rest(path.innovations))
    if left_from_rest - squared(free.rest(path.innovations)) > _MOVING:
        return None
    search, further = _searched(case, path, shared)
    if len(search.faults) > len(own) and any(map(_may_be_start, search.faults)):
        return None
    steady = squared(search.rest()) + len(search.faults) * search.cost
    # A wrong start costs half as much as a fault, besides what it gains by chance.
    left = squared(free.rest(search.cleaned))
    moving = left + (len(own) + 0.5) * search.cost + states
    return (search, further) if steady < moving else None


def _may_be_start(fault: FaultOnset) -> bool:
    """Whether it may date from the log's first rows, as a wrong start would."""
    posterior = fault.posterior
    if posterior is None or fault.candidate not in posterior.fits.candidates:
        return fault.onset < _AT_START
    return posterior.onset_limits([fault.candidate])[0] < _AT_START
