"""Least squares for every candidate at every onset, in one pass over the log."""

from __future__ import annotations

from collections.abc import Iterable, Iterator, Sequence
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np
from scipy.signal import oaconvolve

from .._core.base import Array
from .._core.linalg import observed_powers, whitening
from .candidates import DRIFT, GAIN, PRIORS, STUCK, Candidate
from .energies import Layout, energies, held_before
from .path import Path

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
