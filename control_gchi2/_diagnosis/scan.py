"""The squared length of each signature at each onset, in one pass backwards.

Let g[t] be what a pulse at row t adds to the innovations. A signature is the sum of
s[k] g[k] over k >= t, so from onset t + 1 to t its energy gains

    s[t]^2 |g[t]|^2 + 2 s[t] G' m[t+1],    where m[t] = F' m[t+1] + s[t] pull[t].

Here pull = H' J + F' N G, and x' N x is the energy that an error x has yet to give.
All arrays have the last row first.
"""

from __future__ import annotations

from collections.abc import Iterable, Iterator, Sequence
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np
from scipy.signal import oaconvolve

from .._common.base import Array
from .._numerics import dynamics
from .._numerics.dynamics import Dynamics, LinearFilter
from .._numerics.linalg import observed_powers, whitening
from .candidates import BIAS, DRIFT, GAIN, PRIORS, STUCK, Candidate
from .path import Path, Segment

_ROUND_OFF = 1e-11  # of the terms whose difference is a stuck signal's energy


class Layout(NamedTuple):
    """The distinct directions of outliers and candidates, and who uses which."""

    directions: Array
    outliers: Array  # their columns
    columns: list[Array]  # of each candidate
    steps: Array  # the columns of the candidates without a profile
    scaled: list[tuple[int, int]]  # (column, signal) of each gain or sticking

    @classmethod
    def of(cls, candidates: list[Candidate], outliers: Array) -> Layout:
        """In the order in which they first come."""
        known: dict[bytes, tuple[int, Array]] = {}

        def places(directions: Array) -> Array:
            own = (known.setdefault(d.tobytes(), (len(known), d)) for d in directions.T)
            return np.array([place for place, _ in own], int)

        first, columns = places(outliers), [places(c.directions) for c in candidates]
        pairs = list(zip(candidates, columns, strict=True))
        return cls(
            np.transpose([direction for _, direction in known.values()]),
            first,
            columns,
            np.unique([own[0] for c, own in pairs if len(c.profile) == 1]).astype(int),
            sorted(
                {
                    (own[0], c.signal or 0)
                    for c, own in pairs
                    if c.shape in (GAIN, STUCK)
                }
            ),
        )


class Energies(NamedTuple):
    """In one segment. What has settled has a single row."""

    pulses: Array  # (columns, T or 1), |g|^2
    # For a unit step b and ramp r in each of `Layout.steps`: <b, b>, <b, r> and <r, r>
    # just after the segment; and (2, steps, T or 1), what <b, b> gains, and <g, r>.
    start: Array
    changes: Array
    others: dict[int, Array]  # by candidate, (T,)

    def of_steps(self, length: int) -> Array:
        """Those three, as (3, steps, T + 1)."""
        found = np.empty((*self.start.shape, length + 1))
        found[..., 0], (bb, br, rr) = self.start, found
        bb[:, 1:] = self.changes[0]
        bb.cumsum(axis=1, out=bb)
        br[:, 1:] = self.changes[1] + bb[:, :-1]
        br.cumsum(axis=1, out=br)
        rr[:, 1:] = 2 * br[:, :-1] + bb[:, :-1]
        rr.cumsum(axis=1, out=rr)
        return found

    def of(self, candidates: list[Candidate], layout: Layout, length: int) -> Array:
        """As (candidates, T)."""
        sums, found = self.of_steps(length), np.empty((len(candidates), length))
        for j, (each, columns) in enumerate(
            zip(candidates, layout.columns, strict=True)
        ):
            if j in self.others:
                found[j] = self.others[j]
            else:
                place = np.searchsorted(layout.steps, columns[0])
                found[j] = sums[2 * (each.shape == DRIFT), place, 1:]
        return found


def energies(
    path: Path, candidates: list[Candidate], layout: Layout
) -> Iterator[Energies]:
    """For each segment, from the last to the first."""
    n, steps = len(path.steady.K), layout.steps
    columns, signals = np.reshape(layout.scaled, (-1, 2)).T.astype(int)
    among = np.searchsorted(steps, columns)
    overlaps = _Overlaps(n, layout)
    start, totals = np.zeros((3, len(steps))), np.zeros((2, len(columns), 1))
    shaped = {
        j: np.zeros((len(c.profile), n + 1))
        for j, c in enumerate(candidates)
        if len(c.profile) > 1
    }
    longest = max(map(len, shaped.values()), default=0)
    last, alike, growth = None, 0, dict[int, float]()
    for segment in reversed(path.segments):
        rows, gains, entries = segment
        length, now = rows.stop - rows.start, (gains, path.weight(segment))
        alike = alike if entries is None and now == last else 0
        v, others = path.levels[signals, rows][:, ::-1], {}
        if alike and alike >= gains.memory + longest:
            own, with_step, with_ramp, with_level = overlaps.settled(v)
            for j, tail in shaped.items():
                others[j] = tail[0, -1] + growth[j] * np.arange(1, length + 1)
                tail[:, -1] += length * growth[j]
        else:
            own, with_step, with_ramp, with_level = overlaps.over(segment, now[1], v)
            for j, tail in shaped.items():
                terms = overlaps.terms(layout.columns[j])
                others[j], growth[j] = _through(terms, candidates[j].profile, tail)
        last, alike = now, alike + length
        changes = np.array([own[steps] + 2 * with_step, with_ramp])
        found = Energies(own, start, changes, others)
        bb = (sums := found.of_steps(length))[0, among, 1:]
        start, pulse = sums[..., -1].copy(), v * own[columns]
        both = [v * (pulse + 2 * with_level), pulse + v * with_step[among] + with_level]
        vv, bv = totals = totals[..., -1:] + np.cumsum(both, axis=2)
        for j, (each, column) in enumerate(
            zip(candidates, layout.columns, strict=True)
        ):
            if each.shape not in (BIAS, DRIFT):
                i = layout.scaled.index((column[0], each.signal or 0))
                others[j] = vv[i].copy()
            if each.shape == STUCK:
                held = held_before(path.levels[each.signal], rows)
                others[j] += held * (held * bb[i] - 2 * bv[i])
                others[j] *= others[j] > _ROUND_OFF * (vv[i] + held**2 * bb[i])
        yield found


def held_before(level: Array, rows: slice) -> Array:
    """The value before each row, last row first."""
    return level.take(np.arange(rows.stop - 2, rows.start - 2, -1), mode="clip")


class _Overlaps:
    """Carries N and m back. Gives |g|^2, and G' m for a step, a ramp and a level."""

    def __init__(self, n: int, layout: Layout) -> None:
        self._layout, self._N = layout, np.zeros((n, n))
        self._scaled = [column for column, _ in layout.scaled]
        self._m = np.zeros((n, len(layout.steps) + len(layout.scaled)))
        self._ramps = np.zeros((n, len(layout.steps)))

    def over(self, segment: Segment, weight: float, levels: Array) -> list[Array]:
        """Row by row, each as (columns, T)."""
        (rows, gains, entries), steps = segment, self._layout.steps
        F, G, H, J = (
            np.broadcast_to(M, (rows.stop - rows.start, *M.shape[-2:]))[::-1]
            for M in gains.system(self._layout.directions, entries)
        )
        back, H, J = F.swapaxes(1, 2), weight * H, weight * J
        later = dynamics.covariances(back, H.swapaxes(1, 2) @ H, self._N)
        pushed = later[:-1] @ G
        pull = H.swapaxes(1, 2) @ J + back @ pushed
        pulls = [pull[..., steps], pull[..., self._scaled] * levels.T[:, None]]
        m = dynamics.states(back, np.concatenate(pulls, axis=2), self._m)
        ramps = dynamics.states(back, m[1:, :, : len(steps)], self._ramps)
        self._N, self._m, self._ramps = later[-1], m[-1].copy(), ramps[-1]
        self._last, self._filters = (back, pull, G, J, pushed), list[LinearFilter]()
        with_step, with_level = np.split(
            np.einsum("tac,tac->ct", G[..., [*steps, *self._scaled]], m[:-1]),
            [len(steps)],
        )
        own = np.einsum("tac,tac->ct", J, J) + np.einsum("tac,tac->ct", G, pushed)
        found = [own, with_step, np.einsum("tac,tac->ct", G[..., steps], ramps[:-1])]
        self._settled = [each[:, -1:] for each in found]
        return [*found, with_level]

    def settled(self, levels: Array) -> list[Array]:
        """The same where all is as in the last row, but for the levels."""
        back, pull, G, *_ = (each[-1] for each in self._last)
        self._filters = self._filters or [
            LinearFilter(Dynamics(back, pull[:, [c]], G.T[[c]], np.zeros((1, 1))))
            for c in self._scaled
        ]
        found, states = np.empty(levels.shape), self._m.T[len(self._layout.steps) :]
        for i, through in enumerate(self._filters):
            outputs, after = through(levels[None, i, :, None], states[None, i])
            found[i], states[i] = outputs.ravel(), after[0]
        return [*self._settled, found]

    def terms(self, own: Array) -> Dynamics:
        """F', pull, G and <g, g> of some columns, over the last segment."""
        back, pull, G, J, pushed = self._last
        G, J = G[..., own], J[..., own]
        cost = J.swapaxes(1, 2) @ J + G.swapaxes(1, 2) @ pushed[..., own]
        return Dynamics(back, pull[..., own], G, cost)


def _through(terms: Dynamics, profile: Array, tail: Array) -> tuple[Array, float]:
    """Carry m and the energy back in place, for each step of a fault's profile.

    Gives its energy for each onset there, and how fast that grew at the earliest.
    """
    back, pull, entry, cost = terms
    held = profile[-1]
    m = dynamics.states(back, pull @ held, tail[-1, :-1])
    added = cost @ held @ held + 2 * (entry @ held * m[:-1]).sum(axis=1)
    c, growth = tail[-1, -1] + np.append(0, added.cumsum()), max(float(added[-1]), 0)
    tail[-1] = *m[-1], c[-1]
    for values, own in zip(profile[-2::-1], tail[-2::-1], strict=True):
        added = cost @ values @ values + 2 * (entry @ values * m[:-1]).sum(axis=1)
        moved = pull @ values + np.einsum("tab,tb->ta", back, m[:-1])
        m, c = np.vstack([own[:-1], moved]), np.append(own[-1], c[:-1] + added)
        own[:] = *m[-1], c[-1]
    return c[1:], growth


# MERGED: Least squares for every candidate at every onset, in one pass over the log.


_KEPT_FLOATS, _KEPT_RUNS = 2**20, 16  # in the products of one run; how many are kept
_ROWS = 8192  # of the signatures that are multiplied at a time
# A signature with less than this share of its energy left is taken to be absent: after
# an unknown start has explained it, and after other faults have.
_UNSEEN, _EXPLAINED = 1e-6, 1e-9


def squared(values: Array) -> float:
    """The sum of all squares."""
    return float(np.vdot(values, values))


class Span:
    """The space that some signatures span."""

    def __init__(self, signatures: Sequence[Array]) -> None:
        self.signatures = signatures
        gram = np.zeros((len(signatures),) * 2)
        for first in range(0, len(signatures[0]) if signatures else 0, _ROWS):
            part = np.array(
                [each[first : first + _ROWS].ravel() for each in signatures]
            )
            gram += part @ part.T
        # W with W gram W' = I, so that W'W inverts the signatures' Gram matrix.
        self.white = whitening(gram).matrix if signatures else gram

    def sizes(self, target: Array) -> Array:
        """The multiples of the signatures that come nearest to the target."""
        products = np.array([np.vdot(each, target) for each in self.signatures])
        return self.white.T @ (self.white @ products)

    def rest(self, target: Array) -> Array:
        """The least-squares residual: target - sum of sizes[i] * signatures[i]."""
        for size, each in zip(self.sizes(target), self.signatures, strict=True):
            target = target - size * each
        return target


class Correlations(NamedTuple):
    """The fits that start in one segment, with what the span explains taken out.

    For innovations e and a (T, p) signature g, product = <e, g> and energy = <g, g>.
    The least-squares size is product / energy. It lowers the squared error by
    product**2 / energy. That *fall* is twice the log likelihood ratio.
    """

    rows: slice
    products: Array  # (runs, candidates, T), with the last row first
    energies: Array  # (candidates, T); infinite where nothing is left of a signature
    pulses: Array  # (outlier directions, T), the products of the first run
    pulse_energies: Array

    @property
    def onsets(self) -> Array:
        """(T,), falling."""
        return np.arange(self.rows.stop - 1, self.rows.start - 1, -1)


class Scanner:
    """Of one log, for these candidates and directions of outliers."""

    def __init__(
        self, path: Path, candidates: list[Candidate], outliers: Array
    ) -> None:
        self.path, self.candidates, self.outliers = path, candidates, outliers
        self._layout = Layout.of(candidates, outliers)
        self._energies = list(energies(path, candidates, self._layout))
        self._least = _UNSEEN * np.array([_first_energy(c, path) for c in candidates])
        # Those that leave no trace in this log have none.
        self.priors = np.array([PRIORS[c.shape] for c in candidates]) * (
            self._least > 0
        )
        self._keeps = len(path) * (len(candidates) + outliers.shape[1]) <= _KEPT_FLOATS
        self._kept: dict[int, tuple[Array, Array]] = {}

    def blocks(self, targets: Sequence[Array], span: Span) -> Iterator[Correlations]:
        """For what the span leaves of each target."""
        count, runs = len(self.candidates), [*targets, *span.signatures]
        sizes = [span.sizes(target) for target in targets if span.signatures]
        for rows, products, energy, pulses in self._parts(runs):
            own, others = products[: len(targets)], products[len(targets) :]
            least = self._least[:, None]
            if span.signatures:
                own = own - np.tensordot(sizes, others, 1)
                shared = np.tensordot(span.white, others, 1)[:, :count]
                least = np.maximum(least, _EXPLAINED * energy)
                energy = energy - np.einsum("kjt,kjt->jt", shared, shared)
            energy = np.where(energy > least, energy, np.inf)
            yield Correlations(rows, own[:, :count], energy, own[0, count:], pulses)

    def _parts(self, runs: list[Array]) -> Iterable[tuple[slice, Array, Array, Array]]:
        """Rows, `_scanned` products, and energies of candidates and of pulses.

        A short log comes whole, and its products are kept, since most runs come again.
        """
        if not self._keeps:
            rows = (segment.rows for segment in reversed(self.path.segments))
            each = zip(
                rows, self._scanned(runs), self._energies_by_segment(), strict=True
            )
            return ((rows, products, *own) for rows, products, own in each)
        kept = {id(r): self._kept.pop(id(r)) for r in runs if id(r) in self._kept}
        if new := [run for run in runs if id(run) not in kept]:
            found = np.concatenate(list(self._scanned(new)), axis=2)
            kept |= {id(run): (run, own) for run, own in zip(new, found, strict=True)}
        self._kept = dict(list(self._kept.items())[-_KEPT_RUNS:]) | kept
        products = np.array([kept[id(run)][1] for run in runs])
        return [(slice(0, len(self.path)), products, *self._all_energies)]

    def _energies_by_segment(self) -> Iterator[tuple[Array, Array]]:
        for segment, known in zip(
            self.path.segments[::-1], self._energies, strict=True
        ):
            length = segment.rows.stop - segment.rows.start
            pulses = known.pulses[self._layout.outliers]
            pulses = np.where(pulses > 0, pulses, np.inf)
            yield (
                known.of(self.candidates, self._layout, length),
                np.broadcast_to(pulses, (len(pulses), length)),
            )

    @cached_property
    def _all_energies(self) -> tuple[Array, Array]:
        candidates, pulses = zip(*self._energies_by_segment(), strict=True)
        return np.hstack(candidates), np.hstack(pulses)

    def _scanned(self, runs: list[Array]) -> Iterator[Array]:
        """For each segment, (runs, candidates + outlier directions, T) products."""
        layout, levels = self._layout, self.path.levels
        steps = np.zeros((len(runs), layout.directions.shape[1], 1))
        sums = dict[Any, Array]()  # over all later rows, by what is summed

        def summed(key: Any, values: Array) -> Array:
            total = values.cumsum(axis=1)
            total += sums.get(key, 0)
            sums[key] = total[:, -1:].copy()
            return total

        for rows, pulses in self.path.backward(layout.directions, runs):
            pulses, later = np.ascontiguousarray(pulses.swapaxes(1, 2)), steps[..., -1:]
            steps, length = pulses.cumsum(axis=2), pulses.shape[2]
            steps += later
            scaled = {
                pair: summed(pair, pulses[:, pair[0]] * levels[pair[1], rows][::-1])
                for pair in layout.scaled
            }
            found = np.empty(
                (len(runs), len(layout.columns) + len(layout.outliers), length)
            )
            found[:, len(layout.columns) :] = pulses[:, layout.outliers]
            for j, each in enumerate(self.candidates):
                own = steps[:, (columns := layout.columns[j])[0]]
                if each.shape == DRIFT:  # a sum of all later steps
                    own = summed(j, own) - own
                elif each.shape == GAIN:
                    own = scaled[columns[0], each.signal or 0]
                elif each.shape == STUCK:
                    held = held_before(levels[each.signal], rows)
                    own = held * own - scaled[columns[0], each.signal or 0]
                elif len(each.profile) > 1:  # a sum of steps, so a filter on theirs
                    jumps = np.diff(each.profile, axis=0, prepend=0).T[None]
                    none = np.zeros((len(runs), len(columns), len(each.profile) - 1))
                    joined = np.concatenate([sums.get(j, none), steps[:, columns]], 2)
                    own = oaconvolve(joined, jumps, "valid", axes=2).sum(axis=1)
                    sums[j] = joined[..., length:]
                found[:, j] = own
            yield found


def _first_energy(candidate: Candidate, path: Path) -> float:
    """Its energy over the steps in which it must show, if it ever does."""
    F, G, H, J = path.steady.system(candidate.directions)
    if len(candidate.profile) > 1:
        return squared(
            candidate.steady_signature(path, len(candidate.profile) + len(F))
        )
    responses = np.vstack([J.T, observed_powers(F.T, G.T, len(F) + 1)[:, 0] @ H.T])
    size = 1.0
    if candidate.shape in (GAIN, STUCK):
        level = path.levels[candidate.signal]
        size = np.ptp(level) if candidate.shape == STUCK else np.abs(level).mean()
    return squared(size * responses.cumsum(axis=0))
