"""The faults that a diagnosis chooses from, and the energy of their signatures."""

from __future__ import annotations

from collections.abc import Iterator
from typing import Any, NamedTuple

import numpy as np

from .._core import recursions
from .._core.base import Array
from .._core.dynamics import Dynamics
from .._core.linalg import observed_powers
from .._core.linear_filter import LinearFilter
from .._data.names import signal_names
from .._models.faults.faults import ActuatorBias, SensorBias, effect_of, held_rows
from .._models.faults.signatures import named_faults
from .._models.observer.model import ResidualModel
from .path import Path, Segment
from .white_filter import WhiteFilter

NO_FAULT, UNEXPLAINED = "no fault", "unexplained"
_HIDDEN = 1e-10  # of a fault's effect on the outputs, what a disturbance's leaves
_RANK = 1e-12  # of a signal's largest part, below which another is round-off


class Candidate(NamedTuple):
    """A fault whose signal is ``directions @ profile[k]``, k steps after its onset."""

    name: str
    directions: Array  # (signal rows, r)
    profile: Array  # (L, r); the last row holds

    def signature(self, path: Path, onset: int) -> Array:
        """What it adds to the innovations."""

        def signal(rows: slice) -> Array:
            steps = np.arange(rows.start, rows.stop) - onset
            return held_rows(self.profile, steps[0], len(steps)) * (steps >= 0)[:, None]

        return path.forward(self.directions, signal, onset)

    def steady_signature(self, path: Path, steps: int) -> Array:
        """Its first so many rows, where there are no holes."""
        through = LinearFilter(path.system(Segment(slice(0)), self.directions))
        return through.from_rest(held_rows(self.profile, 0, steps))

    def first_energy(self, path: Path) -> float:
        """Its energy over the steps in which it must show, if it ever does."""
        steps = len(self.profile) + len(self.directions)
        return float(np.sum(self.steady_signature(path, steps) ** 2))


def candidates_of(
    faults: Any, model: ResidualModel, white: WhiteFilter
) -> list[Candidate]:
    """Check the user's faults. By default, a unit bias on each output and input."""
    plant = model.plant
    if faults is None:
        biases = [
            *map(SensorBias, np.eye(len(plant.outputs))),
            *map(ActuatorBias, np.eye(len(plant.inputs))),
        ]
        faults = dict(
            zip(_distinct([*plant.outputs, *plant.inputs]), biases, strict=True)
        )
    found = []
    for name, fault in named_faults(faults).items():
        if name in (NO_FAULT, UNEXPLAINED):
            raise ValueError(
                f"faults names one {name!r}, which is also a verdict; rename it"
            )
        signal = effect_of(fault, plant, model.noises).signal
        units = np.maximum(np.abs(signal).max(axis=0), 1e-300)
        left, sizes, right = np.linalg.svd(signal / units, full_matrices=False)
        rank = max(np.count_nonzero(sizes > _RANK * sizes[0]), 1)
        columns = (right[:rank] * units).T
        directions = white.entry(columns * ~_is_disturbance(model, columns))
        found.append(Candidate(name, directions, left[:, :rank] * sizes[:rank]))
    return found


def _is_disturbance(model: ResidualModel, columns: Array) -> Array:
    """Which signals, added to y and x[k+1], leave only round-off in the residual."""
    if not model.lost:
        return np.zeros(columns.shape[1], bool)
    (F, G, H, J), C = model.fault_path, model.plant.C
    units = model.innovation_units[:, None]
    responses = np.array([J, *(observed_powers(F, H, len(F) + 1) @ G)]) @ columns
    direct = np.hstack([np.eye(len(C)), np.abs(C)]) @ np.abs(columns) / units
    shown = np.abs(responses / units).max(axis=(0, 1))
    return np.asarray(shown < _HIDDEN * direct.max(axis=0))


def _distinct(names: list[str]) -> list[str]:
    return names if len(set(names)) == len(names) else signal_names(names)


class Energies(NamedTuple):
    """Squared lengths of signatures that start in one segment, last row first."""

    pulses: Array  # (rows or 1, outlier directions)
    faults: Array  # (rows or 1, candidates)
    growth: Array | None  # for each row further back, once they have settled

    def of_faults(self, length: int) -> Array:
        """As (length, candidates)."""
        if self.growth is None:
            return self.faults
        return self.faults + np.arange(1.0, length + 1)[:, None] * self.growth


def energies(
    path: Path, candidates: list[Candidate], outliers: Array
) -> Iterator[Energies]:
    """For each segment from the last to the first.

    With the error x at a row, the energy from there on is x' N x + 2 m' x + c. A fault
    has its own m and c for each step of its profile, and N is shared.
    """
    directions = np.hstack([outliers, *(each.directions for each in candidates)])
    edges = np.cumsum([outliers.shape[1], *(c.profile.shape[1] for c in candidates)])
    n = len(directions) - path.innovations.shape[1]
    N, tails = np.zeros((n, n)), [np.zeros((len(c.profile), n + 1)) for c in candidates]
    settling = path.memory + max((len(c.profile) for c in candidates), default=0)
    steady, pulses, growth = 0, np.zeros((1, 0)), np.zeros(len(candidates))
    for segment in reversed(path.segments):
        length = segment.rows.stop - segment.rows.start
        if segment.table is None and steady > settling:
            yield Energies(
                pulses[-1:], np.array([[tail[0, -1] for tail in tails]]), growth.copy()
            )
            for tail, slope in zip(tails, growth, strict=True):
                tail[:, -1] += length * slope
            continue
        steady = steady + length if segment.table is None else 0
        F, G, H, J = (
            np.broadcast_to(M, (length, *M.shape[-2:]))[::-1]
            for M in path.system(segment, directions)
        )
        back = F.swapaxes(1, 2)
        later = recursions.covariances(back, H.swapaxes(1, 2) @ H, N)
        N, pushed = later[-1], later[:-1] @ G
        pulses = ((J * J).sum(axis=1) + (G * pushed).sum(axis=1))[:, : edges[0]]
        pull = H.swapaxes(1, 2) @ J + back @ pushed
        faults = np.empty((length, len(tails)))
        for j, own in enumerate(map(slice, edges, edges[1:])):
            cost = (
                J[..., own].swapaxes(1, 2) @ J[..., own]
                + G[..., own].swapaxes(1, 2) @ pushed[..., own]
            )
            terms = Dynamics(back, pull[..., own], G[..., own], cost)
            faults[:, j], growth[j] = _through(terms, candidates[j].profile, tails[j])
        yield Energies(pulses, faults, None)


def _through(terms: Dynamics, profile: Array, tail: Array) -> tuple[Array, float]:
    """Carry a fault's m and c back through a segment, in place.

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
