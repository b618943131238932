"""From a log to what was found in it."""

from __future__ import annotations

from typing import Any, NamedTuple

import numpy as np

from .._core.base import Array
from .._data.read import Log, part_of
from .candidates import Candidate
from .evidence import Posterior, Variances
from .misfit import frozen_output, movements, odd_mean, odd_spread, powers
from .path import Path, Segment
from .scan import Scanner, Span, squared
from .search import FaultOnset, Search
from .white_filter import WhiteFilter

_BEYOND = 1.5  # times the largest recorded outlier, up to which another is expected
_SETTLED = 64  # rows that a fault must explain before a misfit, to be no part of it
_SHORT = 4e6  # values in the responses to a wrong start; a longer log gains little
_MOVING = 200.0  # what a wrong start gains, from which a steady one is not tried
_USUAL_SPREAD = 2.0  # deviations, under which an innovation has not grown noisy
_FIRST_ROWS = 8  # in which a fault's onset may be a wrong start instead
_MOST_PASSING = 3  # tries at a fault that came and went


class Reference(NamedTuple):
    """A white model, with what its healthy innovations look like without outliers."""

    white: WhiteFilter
    reach: Array
    rest: Array | None  # None if they are Gaussian
    powers: Array | None

    @classmethod
    def of(cls, white: WhiteFilter) -> Reference:
        """Clean the healthy record as a log is cleaned."""
        if white.healthy is None:
            assert white.reach is not None
            return cls(white, white.reach, None, None)
        path, reach = Path.steady(white, white.healthy), white.reach
        if reach is None:
            reach = np.full(white.outliers.shape[1], np.inf)
        search = Search(
            Scanner(path, [], white.outliers), Variances.of(path, None, [], True), reach
        )
        search.run(0)
        if white.reach is None:
            reach = np.zeros(len(reach))
            np.maximum.at(
                reach, search.pulses.directions, _BEYOND * np.abs(search.pulses.sizes)
            )
        rest = search.cleaned
        return cls(white, reach, rest, powers(rest, search.pulses, _shown(path, white)))


def _shown(path: Path, white: WhiteFilter) -> Array:
    """The output in which each direction of an outlier shows most."""
    _, G, H, J = path.system(Segment(slice(0)), white.outliers)
    return (J**2 + (H @ G) ** 2).argmax(axis=0)


class Explanation(NamedTuple):
    """In rows of the path, which has one for each absent sample too."""

    strikes: list[FaultOnset]
    further: Posterior  # of one more fault
    unexplained: tuple[int, str] | None  # its first row, and what it looks like
    places: Array  # the row of each of the log's own
    innovations: Array  # NaN where missing
    fitted: Array


class Case(NamedTuple):
    """A log, and all that is needed to explain it."""

    healthy: Reference
    candidates: list[Candidate]
    most: int  # faults
    log: Log
    skipped: Array
    offsets: Array
    initial_state: Any  # None for "steady" if the log bears that out, else "estimate"

    def path(self, initial_state: Any) -> tuple[Path, Array]:
        """See `Path.of_log`."""
        white = self.healthy.white
        return Path.of_log(white, self.log, self.skipped, self.offsets, initial_state)

    def until(self, end: int) -> Case:
        """The same case, with only the log's rows before `end`."""
        return self._replace(
            log=part_of(self.log, slice(end)), skipped=self.skipped[:end]
        )


def explain(case: Case) -> Explanation:
    """Find the faults, and anything that they leave unexplained."""
    path, places = case.path(
        "estimate" if case.initial_state is None else case.initial_state
    )
    search, further = _searched(case, path)
    odd = _first_misfit(case, search, places)
    if case.initial_state is None and not odd and (other := _from_rest(case, search)):
        search, further = other
    path, rest = search.path, search.rest()
    strikes = sorted(search.strikes, key=lambda strike: strike.onset)
    innovations = np.where(path.seen, path.innovations, np.nan)
    fitted = search.cleaned - rest
    if odd:
        # What follows a misfit spoils the fit of all before it, so that is done again.
        strikes, end = [], int(np.searchsorted(places, odd[0]))
        if _SETTLED < end < len(places):
            before = explain(case.until(end))
            strikes, odd = before.strikes, before.unexplained or odd
        while strikes and strikes[-1].onset > odd[0] - _SETTLED:
            odd = min(odd[0], strikes.pop().onset), odd[1]
        fitted[odd[0] :] = 0
    elif further.is_fault:
        onset = int(further.fits.onsets[further.best()])
        odd = onset, f"more than max_faults={case.most} faults would be needed"
    return Explanation(strikes, further, odd, places, innovations, fitted)


def _searched(case: Case, path: Path) -> tuple[Search, Posterior]:
    healthy, white, candidates = case.healthy, case.healthy.white, case.candidates
    variances = Variances.of(path, healthy.rest, candidates, white.exact_mean)
    scanner = Scanner(path, candidates, white.outliers)
    search = Search(scanner, variances, healthy.reach)
    further = _with_passing(case, search)
    if (streaks := search.pulses.streaks(path.seen)).any():
        # A large fault that ends passes for outliers, one in each of its rows.
        other, rows = Search(scanner, variances, healthy.reach), search.pulses.rows
        other.spared |= streaks
        edges = np.flatnonzero(np.diff(streaks, prepend=False, append=False))
        for start, stop in edges.reshape(-1, 2)[: case.most // 2]:
            own = rows[(start <= rows) & (rows < stop)]
            _try_passing(other, own[0], min(own[-1] + 1, len(path) - 1))
        other.run(case.most)
        other.allow_pulses()
        again = _with_passing(case, other)
        if other.error < search.error:
            return other, again
    return search, further


def _with_passing(case: Case, search: Search) -> Posterior:
    """Run a search, and try small faults that come and go too."""
    healthy, path, further = case.healthy, search.path, search.run(case.most)
    for _ in range(_MOST_PASSING):
        if (known := len(search.strikes)) + 2 > case.most:
            break
        if not (passing := odd_mean(search.rest(), path.seen, healthy.rest)):
            break
        _try_passing(search, passing.start, passing.stop)
        further = search.run(case.most)
        if len(search.strikes) <= known:
            break
    return further


def _from_rest(case: Case, unknown: Search) -> tuple[Search, Posterior] | None:
    """The search from a steady start, unless an unknown one explains the log better.

    A slow fault looks much like a wrong start, so knowing the start helps a short log.
    """
    states = len(case.healthy.white.model.gain)
    if unknown.path.innovations.size * states > _SHORT:
        return None
    path, _ = case.path("steady")
    own = [
        case.candidates[s.candidate].signature(path, s.onset) for s in unknown.strikes
    ]
    free = Span([*own, *path.free_responses()])
    left_from_rest = squared(Span(own).rest(path.innovations))
    if left_from_rest - squared(free.rest(path.innovations)) > _MOVING:
        return None
    search, further = _searched(case, path)
    if len(search.strikes) > len(own) and any(map(_may_be_start, search.strikes)):
        return None
    steady = squared(search.rest()) + len(search.strikes) * search.cost
    # A wrong start costs half as much as a fault, besides what it gains by chance.
    left = squared(free.rest(search.cleaned))
    moving = left + (len(own) + 0.5) * search.cost + states
    return (search, further) if steady < moving else None


def _may_be_start(strike: FaultOnset) -> bool:
    """Whether it may date from the log's first rows, as a wrong start would."""
    posterior = strike.posterior
    if posterior is None or strike.candidate not in posterior.fits.candidates:
        return strike.onset < _FIRST_ROWS
    return posterior.onset_limits([strike.candidate])[0] < _FIRST_ROWS


def _first_misfit(case: Case, search: Search, places: Array) -> tuple[int, str] | None:
    """The first row of the path that the faults do not explain, and how it looks."""
    path, white, rest = search.path, case.healthy.white, search.rest()
    names, found = white.model.plant.outputs, []
    squares = powers(rest, search.pulses, _shown(path, white))
    recorded = white.reach is None
    moves = movements(case.log.outputs, places, len(path)) if recorded else None
    if misfit := odd_spread(squares, path.seen, case.healthy.powers, moves):
        row = int(np.searchsorted(places, misfit.start))
        if frozen := frozen_output(case.log.outputs, row):
            return int(places[frozen[0]]), f"{names[frozen[1]]} is frozen"
        how = "has lost its noise" if misfit.quiet else "varies far more than it should"
        looks = f"{names[misfit.output]} {how}"
        after = slice(misfit.start, misfit.start + _SETTLED * 4)
        if not misfit.quiet and (shifted := _shifted(path, after)):
            listed = " and ".join(names[a] for a in shifted)
            looks = f"the residual of {listed} has shifted"
        if len(search.strikes) >= case.most:
            looks += f", even after max_faults={case.most} faults"
        found.append((int(misfit.start), looks))
    for strike in search.strikes:  # no fault keeps an output exactly where it was
        row = int(np.searchsorted(places, strike.onset))
        frozen = frozen_output(case.log.outputs, row + _SETTLED)
        shown = (strike.signature**2).sum(axis=0)
        if frozen and frozen[0] <= row and shown[frozen[1]] > shown.sum() / 2:
            found.append((int(places[frozen[0]]), f"{names[frozen[1]]} is frozen"))
    if drift := _drift(search, rest):
        name = case.candidates[drift[1]].name
        found.append((drift[0], f"it looks like {name}, but keeps growing"))
    return min(found, default=None)


def _shifted(path: Path, rows: slice) -> list[int]:
    """The outputs whose innovations lie to one side there, and vary as usual."""
    values = np.ma.masked_array(path.innovations[rows], ~path.seen[rows])
    spread = values.std(axis=0)
    steady = (spread < _USUAL_SPREAD) & (np.abs(values.mean(axis=0)) > spread)
    enough = values.count(axis=0) >= _SETTLED // 4
    return list(np.flatnonzero(steady.filled(False) & enough))


def _try_passing(search: Search, start: int, stop: int) -> None:
    """Add the onset and the end of the candidate that best fits a stretch.

    Neither need stand out alone in a long log.
    """
    rest, gains = search.rest(), []
    for candidate in search.scanner.candidates:
        span = Span([candidate.signature(search.path, k) for k in (start, stop)])
        gains.append(np.vdot(rest, rest - span.rest(rest)))
    for onset in start, stop:
        search.add(int(np.argmax(gains)), onset)


def _drift(search: Search, rest: Array) -> tuple[int, int] | None:
    """The onset and candidate of any steps that a ramp fits better."""
    strikes, sizes = search.strikes, search.span.sizes(search.cleaned)
    for j, candidate in enumerate(search.scanner.candidates):
        for sign in -1, 1:
            own = [
                s.candidate == j and sign * size > 0
                for s, size in zip(strikes, sizes, strict=True)
            ]
            onsets = sorted(
                s.onset for s, mine in zip(strikes, own, strict=True) if mine
            )
            if len(onsets) < 2 or len(candidate.profile) > 1:
                continue
            first = max(onsets[0] - (onsets[1] - onsets[0]) // 2, 0)
            steps = np.arange(len(search.path) - first, dtype=float)
            ramp = steps[:, None] * candidate.profile
            shapes = [candidate._replace(profile=ramp), candidate]
            span = Span(
                [s.signature for s, mine in zip(strikes, own, strict=True) if not mine]
                + [shape.signature(search.path, first) for shape in shapes]
            )
            left = span.rest(search.cleaned)
            if squared(left) < squared(rest) + (len(onsets) - 1) * search.cost / 2:
                return first, j
    return None
