"""From a log to what was found in it."""

from __future__ import annotations

from typing import Any, NamedTuple

import numpy as np

from .._base import Array
from .._logs.read import Log
from .candidates import Candidate
from .evidence import Posterior, Variances
from .innovations import Innovations
from .misfit import Misfit, frozen_output, odd_mean, odd_spread, powers
from .path import Path, Segment
from .scan import Scanner, Span
from .search import Search, Strike

_BEYOND = 1.5  # times the largest recorded outlier, up to which another is expected
_SETTLED = 64  # rows that a fault must explain before a misfit, to be no part of it
_MOST_PASSING = 3  # tries at a fault that came and went


class Healthy(NamedTuple):
    """A white model, with what its healthy innovations look like without outliers."""

    white: Innovations
    reach: Array
    rest: Array | None  # None if they are Gaussian
    powers: Array | None

    @classmethod
    def of(cls, white: Innovations) -> Healthy:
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


def _shown(path: Path, white: Innovations) -> Array:
    """The output in which each direction of an outlier shows most."""
    _, G, H, J = path.system(Segment(slice(0)), white.outliers)
    return (J**2 + (H @ G) ** 2).argmax(axis=0)


class Explanation(NamedTuple):
    """In rows of the path, which has one for each absent sample too."""

    strikes: list[Strike]
    further: Posterior  # of one more fault
    unexplained: tuple[int, str] | None  # its first row, and what it looks like
    places: Array  # the row of each of the log's own
    innovations: Array  # NaN where missing
    fitted: Array


def explain(
    healthy: Healthy,
    candidates: list[Candidate],
    log: Log,
    skipped: Array,
    start: tuple[Array, Any],
    most: int,
) -> Explanation:
    """Find up to so many faults. `start` is the operating point and the first state."""
    white, names = healthy.white, healthy.white.model.plant.outputs
    path, places = Path.of_log(white, log, skipped, *start)
    variances = Variances.of(path, healthy.rest, candidates, white.exact_mean)
    search = Search(Scanner(path, candidates, white.outliers), variances, healthy.reach)
    further = search.run(most)
    for _ in range(_MOST_PASSING):
        passing = odd_mean(search.span.rest(search.cleaned), path.seen, healthy.rest)
        if passing is None or (known := len(search.strikes)) + 2 > most:
            break
        _try_passing(search, passing)
        further = search.run(most)
        if len(search.strikes) <= known:
            break

    rest, strikes = search.span.rest(search.cleaned), search.strikes
    odd = []
    if misfit := odd_spread(
        powers(rest, search.pulses, _shown(path, white)), path.seen, healthy.powers
    ):
        rows = np.searchsorted(places, [misfit.start, misfit.stop]).tolist()
        looks = (
            "has lost its noise" if misfit.quiet else "varies far more than it should"
        )
        if frozen := frozen_output(log.outputs, *rows):
            misfit, looks = (
                frozen._replace(start=int(places[frozen.start])),
                "is frozen",
            )
        odd.append((misfit.start, f"{names[misfit.output]} {looks}"))
    if drift := _drift(search, rest):
        odd.append(
            (drift[0], f"it looks like {candidates[drift[1]].name}, but keeps growing")
        )
    found = Explanation(
        sorted(strikes, key=lambda strike: strike.onset),
        further,
        None,
        places,
        np.where(path.seen, path.innovations, np.nan),
        search.cleaned - rest,
    )
    if not odd:
        if not further.is_fault:
            return found
        onset = int(further.fits.onsets[further.best()])
        return found._replace(
            unexplained=(onset, f"more than max_faults={most} faults would be needed")
        )

    # What follows a misfit spoils the fit of all before it, so that is done again.
    first, looks = min(odd)
    earlier, end = list[Strike](), int(np.searchsorted(places, first))
    if end > _SETTLED and any(strike.onset < first for strike in strikes):
        head = Log(log.outputs[:end], None if log.inputs is None else log.inputs[:end])
        before = explain(healthy, candidates, head, skipped[:end], start, most)
        earlier, (first, looks) = before.strikes, before.unexplained or (first, looks)
    while earlier and earlier[-1].onset > first - _SETTLED:
        first = min(first, earlier.pop().onset)
    return found._replace(
        strikes=earlier,
        unexplained=(first, looks),
        fitted=found.fitted * (np.arange(len(path)) < first)[:, None],
    )


def _try_passing(search: Search, stretch: Misfit) -> None:
    """Add the onset and the end of the candidate that best fits a stretch.

    Neither need stand out alone in a long log.
    """
    rest, gains = search.span.rest(search.cleaned), []
    for candidate in search.scanner.candidates:
        span = Span(
            [candidate.signature(search.path, k) for k in (stretch.start, stretch.stop)]
        )
        gains.append(np.vdot(rest, rest - span.rest(rest)))
    for onset in stretch.start, stretch.stop:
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
            ramp = (
                np.arange(len(search.path) - first + 0.0)[:, None] * candidate.profile
            )
            shapes = [candidate._replace(profile=ramp), candidate]
            span = Span(
                [s.signature for s, mine in zip(strikes, own, strict=True) if not mine]
                + [shape.signature(search.path, first) for shape in shapes]
            )
            left = span.rest(search.cleaned)
            if (
                np.vdot(left, left)
                < np.vdot(rest, rest) + (len(onsets) - 1) * search.cost / 2
            ):
                return first, j
    return None
