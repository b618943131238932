"""Least squares for every candidate at every onset, in one pass over the log."""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from typing import NamedTuple

import numpy as np
from scipy.signal import oaconvolve

from .._core.base import Array
from .._core.linalg import whitening
from .candidates import Candidate, energies
from .path import Path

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
        gram = [[np.vdot(a, b) for b in signatures] for a in signatures]
        self.white = whitening(np.array(gram)).matrix if signatures else np.eye(0)

    def sizes(self, target: Array) -> Array:
        """The multiples of the signatures that come nearest to the target."""
        products = np.array([np.vdot(each, target) for each in self.signatures])
        return self.white.T @ (self.white @ products)

    def rest(self, target: Array) -> Array:
        """What they leave of it."""
        for size, each in zip(self.sizes(target), self.signatures, strict=True):
            target = target - size * each
        return target


class Block(NamedTuple):
    """The fits that start in one segment, with what the span explains taken out.

    A fit's size is product / energy, and it lowers the squared error by
    product**2 / energy.
    """

    onsets: Array  # (T,), falling
    products: Array  # (runs, T, candidates)
    energies: Array  # (T, candidates); infinite where nothing is left of a signature
    pulses: Array  # (T, outlier directions), the products of the first run
    pulse_energies: Array


class Scanner:
    """Of one log, for these candidates and directions of outliers."""

    def __init__(
        self, path: Path, candidates: list[Candidate], outliers: Array
    ) -> None:
        self.path, self.candidates, self.outliers = path, candidates, outliers
        self._energies = list(energies(path, candidates, outliers))
        self._directions = np.hstack([outliers, *(c.directions for c in candidates)])
        self._edges = np.cumsum([0, *(c.profile.shape[1] for c in candidates)])
        self._least = _UNSEEN * np.array([c.first_energy(path) for c in candidates])
        self.visible = self._least > 0  # which candidates leave any trace

    def blocks(self, targets: Sequence[Array], span: Span) -> Iterator[Block]:
        """For targets of which the span explains nothing."""
        runs = [*targets, *span.signatures]
        d = self.outliers.shape[1]
        edges = self._edges
        total = np.zeros((len(runs), 1, edges[-1]))
        # A fault is a sum of steps, so its product is a filter on theirs.
        jumps = [np.diff(c.profile, axis=0, prepend=0) for c in self.candidates]
        ahead = {
            j: np.zeros((len(runs), len(own) - 1, own.shape[1]))
            for j, own in enumerate(jumps)
            if len(own) > 1
        }
        first = np.array([own[0, 0] for own in jumps])
        for (rows, pulses), known in zip(
            self.path.backward(self._directions, runs), self._energies, strict=True
        ):
            steps = pulses[:, :, d:].cumsum(axis=1)
            steps += total
            total, length = steps[:, -1:], steps.shape[1]
            products = (steps[:, :, edges[:-1]] if ahead else steps) * first
            for j, later in ahead.items():
                joined = np.hstack([later, steps[:, :, edges[j] : edges[j + 1]]])
                filtered = oaconvolve(joined, jumps[j][None], "valid", axes=1)
                products[:, :, j] = filtered.sum(axis=2)
                ahead[j] = joined[:, length:]
            energy, least = known.of_faults(length), self._least
            if span.signatures:
                shared = np.tensordot(span.white, products[len(targets) :], 1)
                least = np.maximum(least, _EXPLAINED * energy)
                energy = energy - np.einsum("ktj,ktj->tj", shared, shared)
            yield Block(
                np.arange(rows.stop - 1, rows.start - 1, -1),
                products[: len(targets)],
                np.where(energy > least, energy, np.inf),
                pulses[0, :, :d],
                np.where(known.pulses > 0, known.pulses, np.inf),
            )
