"""The squared length of each signature at each onset, in one pass backwards.

Let g[t] be what a pulse at row t adds to the innovations. A signature is the sum of
s[k] g[k] over k >= t, so from onset t + 1 to t its energy gains

    s[t]^2 |g[t]|^2 + 2 s[t] G' m[t+1],    where m[t] = F' m[t+1] + s[t] pull[t].

Here pull = H' J + F' N G, and x' N x is the energy that an error x has yet to give.
All arrays have the last row first.
"""

from __future__ import annotations

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from .._core import recursions
from .._core.base import Array
from .._core.dynamics import Dynamics
from .._core.linear_filter import LinearFilter
from .candidates import BIAS, DRIFT, GAIN, STUCK, Candidate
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
        later = recursions.covariances(back, H.swapaxes(1, 2) @ H, self._N)
        pushed = later[:-1] @ G
        pull = H.swapaxes(1, 2) @ J + back @ pushed
        pulls = [pull[..., steps], pull[..., self._scaled] * levels.T[:, None]]
        m = recursions.states(back, np.concatenate(pulls, axis=2), self._m)
        ramps = recursions.states(back, m[1:, :, : len(steps)], self._ramps)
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
    m = recursions.states(back, pull @ held, tail[-1, :-1])
    added = cost @ held @ held + 2 * (entry @ held * m[:-1]).sum(axis=1)
    c, growth = tail[-1, -1] + np.append(0, added.cumsum()), max(float(added[-1]), 0)
    tail[-1] = *m[-1], c[-1]
    for values, own in zip(profile[-2::-1], tail[-2::-1], strict=True):
        added = cost @ values @ values + 2 * (entry @ values * m[:-1]).sum(axis=1)
        moved = pull @ values + np.einsum("tab,tb->ta", back, m[:-1])
        m, c = np.vstack([own[:-1], moved]), np.append(own[-1], c[:-1] + added)
        own[:] = *m[-1], c[-1]
    return c[1:], growth
