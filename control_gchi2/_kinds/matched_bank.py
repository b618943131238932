"""The tests that a matched detector runs side by side, each giving evidence in nats.

With psi the score of w (`likelihood.Score`), less its healthy mean:

    a filter, for a transient:  (sum_j taps[j]' psi[k - lags + 1 + j])^2 / 2
    a sum for a small shift:    S = max(0, S + shift' psi - drift)
    a sum for a large shift:    S = max(0, S + log-likelihood ratio of direction' w)
"""

from __future__ import annotations

import operator
from collections.abc import Sequence
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view

from .._arguments.noises import stored_mixture
from .._common import checks
from .._common.base import Array
from .._core.run import Whitened
from .._core.statistic import CCode, Step
from .._missing.innovations import Incomplete
from .._numerics.mixture import Mixture
from .._uncertain import allowance
from .cusum import cumulative_sums
from .likelihood import Score, mode_tables

_BLOCK = 16  # samples that one matrix product filters
# The sizes that a test for large faults mixes, as multiples of its least, and the
# relative spread that lets each reach to the next.
_LARGE_SIZES, _LARGE_SPREAD = np.array([1.0, 3.0, 9.0]), 0.4
_MOST_NATS = 4.0  # that such a test takes from one sample, which may be an outlier
_TABLE_STEP, _TABLE_END = 1 / 16, 6  # in multiples of the least size


class Design(NamedTuple):
    """The tests, in the coordinates of the whitened residual.

    They come in this order: filters, sums for small faults, sums for large faults.
    Each sum stands for two tests, one for either sign, the positive ones first.
    """

    density: Mixture  # of the healthy w
    centre: Array  # (dof,), the healthy mean of the score
    hole_centre: Array  # (dof,), what holes add to that, per unit of `lost_variance`
    taps: Array  # (lags, dof, filters) on the scores, oldest first
    shifts: Array  # (dof, small sums), the shift of w that each looks for
    drifts: Array  # (small sums,), half the variance of shift @ score
    directions: Array  # (dof, large sums), scaled so that the least fault gives 1
    scales: Array  # (tests,), what the evidence is divided by
    handicaps: Array  # (tests,), and then reduced by

    @property
    def scaled_taps(self) -> Array:
        """The taps that give the signed root of each filter's evidence."""
        return self.taps / np.sqrt(2 * self.scales[: self.taps.shape[2]])

    @classmethod
    def stored(cls, record: Any, dof: int) -> Design:
        """The design in a file's record, checked."""
        if isinstance(record, Design):
            return record
        arrays = {k: checks.real_array(record[k], k) for k in cls._fields[3:]}
        taps = arrays["taps"]
        filters = taps.shape[-1] if taps.size else 0
        arrays["taps"] = taps.reshape(len(taps), dof, filters)
        return cls(
            stored_mixture(record["density"]),
            checks.vector(record["centre"], "centre", dof, "directions"),
            checks.vector(record["hole_centre"], "hole_centre", dof, "directions"),
            **arrays,
        )


class Bank:
    """Runs a design's tests. The memory holds the last scores, and then the sums."""

    def __init__(self, design: Design) -> None:
        self.design, self._score = design, Score(design.density)
        self._lags, self._dof, self._filters = design.taps.shape
        self._history = self._lags * self._dof
        self._all_kept = np.ones(((len(design.scales) - self._filters) // 2, 1))
        self.memory_size = self._history + len(design.scales) - self._filters

    def evidence(
        self, members: Sequence[Whitened], memory: Array, ceiling: float
    ) -> tuple[Array, Array]:
        """Each test's (tests, runs, T) evidence, and the memory after it.

        There is one member with any number of runs, or one run for each plant of a
        family. A sum stops at `ceiling`, so that an alarm ends soon after its fault.
        """
        design = self.design
        runs, length, dof = members[0].w.shape
        w, scores, kept = zip(*map(self.scored, members), strict=True)
        small = design.shifts.shape[1]
        along = _either_sign([design.shifts.T @ each.T for each in scores])
        sizes = _either_sign([design.directions.T @ each.T for each in w])
        along -= design.drifts[:, None] * kept[0][:small]
        increments = np.vstack([*along, *(self._look_up(sizes) * kept[0][small:])])
        if (absent := np.isnan(members[0].z).ravel()).any():
            for rows in increments.T, *scores:
                rows[absent] = 0
        increments /= design.scales[self._filters :, None]

        sums = np.zeros((0, runs, length))
        if len(increments):
            start = memory[:runs, self._history :].T.ravel()
            sums = cumulative_sums(
                increments.reshape(-1, length), start, ceiling, saturate=True
            ).reshape(-1, runs, length)
        latest = np.vstack([each.reshape(runs, -1) for each in scores])
        joined = np.hstack([memory[:, : self._history], latest])
        filtered = self._filtered(joined, length)
        if len(members) > 1:
            margin = allowance(filtered.swapaxes(0, 1))[:, None]
            filtered = np.maximum(np.abs(filtered[:, :1]) - margin, 0)
        totals = np.tile(np.minimum(sums[:, :, -1].T, ceiling), (len(members), 1))
        after = np.hstack([joined[:, length * dof :], totals])
        return np.concatenate([filtered**2, sums]), after

    def stepper(self, memory: Array, ceiling: float) -> Step:
        """The largest `evidence` less its handicap, one complete sample at a time."""
        design, dof, filters = self.design, self._dof, self._filters
        scores, sums = memory[: self._history].copy(), memory[self._history :].tolist()
        taps = design.scaled_taps.reshape(self._history, filters).T
        shifts = np.hstack([design.shifts, -design.shifts]).T
        drifts, scales = np.tile(design.drifts, 2), design.scales[filters:].tolist()
        directions = np.hstack([design.directions, -design.directions]).T
        tables = self.tables.reshape(len(directions), self.tables.shape[2]).tolist()
        handicaps = design.handicaps.tolist()

        def step(w: Array) -> float:
            nonlocal sums
            score = self._score.of_one(w) - design.centre
            if len(scores):
                scores[:-dof], scores[-dof:] = scores[dof:], score
            increments = (shifts.dot(score) - drifts).tolist()
            increments += map(_look_up_one, tables, directions.dot(w).tolist())
            sums = [
                max(min(total, ceiling) + gain / scale, 0.0)
                for total, gain, scale in zip(sums, increments, scales, strict=True)
            ]
            evidence = [root * root for root in taps.dot(scores).tolist()] + sums
            return float(max(0.0, *map(operator.sub, evidence, handicaps)))

        return step

    def scored(self, samples: Whitened) -> tuple[Array, Array, Array]:
        """The (runs T, dof) w and scores, and the information that each sum keeps."""
        if samples.incomplete is not None:
            return samples.w[0], *self._with_holes(samples.incomplete)
        w = np.ascontiguousarray(samples.w).reshape(-1, self._dof)
        return w, self._score(w) - self.design.centre, self._all_kept

    def latest_evidence(self, memory: Array) -> Array:
        """Each test's latest evidence, as (runs, tests)."""
        taps = self.design.taps.reshape(self._history, self._filters)
        scales = self.design.scales[: self._filters]
        filtered = (memory[:, : self._history] @ taps) ** 2 / (2 * scales)
        return np.hstack([filtered, memory[:, self._history :]])

    def _with_holes(self, incomplete: Incomplete) -> tuple[Array, Array]:
        """The (T, dof) score, and the (sums, T) share of the information kept."""
        view, index = incomplete.view, incomplete.entries
        axes = np.hstack([self.design.shifts, self.design.directions])
        left, whole = self._score.information_through(view), self._score.information
        kept = (axes * (left @ axes)).sum(axis=1) / (axes * (whole @ axes)).sum(axis=0)
        centres = view.swapaxes(1, 2) @ view @ self.design.centre
        centres += lost_variance(view)[:, None] * self.design.hole_centre
        scores = self._score.of_incomplete(incomplete) - centres.take(index, axis=0)
        return scores, kept.T.take(index, axis=1)

    @cached_property
    def _band(self) -> Array:
        """The Toeplitz matrix from a block of scores and its past to the outputs."""
        taps = self.design.scaled_taps
        band = np.zeros((self._filters, _BLOCK, self._lags + _BLOCK, self._dof))
        for step in range(_BLOCK):
            band[:, step, step + 1 : step + 1 + self._lags] = taps.transpose(2, 0, 1)
        return band.reshape(self._filters, _BLOCK, (self._lags + _BLOCK) * self._dof)

    def _filtered(self, joined: Array, length: int) -> Array:
        """The signed root of each filter's evidence, as (filters, runs, length)."""
        runs, block = len(joined), min(length, _BLOCK)
        width, blocks = (self._lags + block) * self._dof, -(-length // block)
        if length % block:
            joined = np.pad(joined, [(0, 0), (0, -length % block * self._dof)])
        windows = sliding_window_view(joined, width, axis=1)[:, :: block * self._dof]
        band = self._band[:, :block, :width].reshape(-1, width)
        outputs = windows.reshape(-1, width) @ band.T
        outputs = outputs.reshape(runs, blocks, self._filters, block)
        outputs = outputs.transpose(2, 0, 1, 3)
        return outputs.reshape(self._filters, runs, blocks * block)[:, :, :length]

    @cached_property
    def tables(self) -> Array:
        """The log-likelihood ratios of a large fault, as (2, directions, points)."""
        x = np.arange(-_TABLE_END, _TABLE_END + _TABLE_STEP, _TABLE_STEP)[:, None]
        sizes = Mixture(
            np.full(len(_LARGE_SIZES), 1 / len(_LARGE_SIZES)),
            _LARGE_SIZES[:, None],
            (_LARGE_SPREAD * _LARGE_SIZES[:, None, None]) ** 2,
        )
        tables = []
        for direction in np.hstack([self.design.directions, -self.design.directions]).T:
            healthy = self.design.density.transform(direction[None])
            ratios = healthy.convolve(sizes).logpdf(x) - healthy.logpdf(x)
            # More of a fault is never less evidence, though an outlier explains it too.
            below, above = np.split(ratios.clip(-_MOST_NATS, _MOST_NATS), [len(x) // 2])
            above = np.maximum.accumulate(above)
            tables.append(np.append(np.minimum(below, above[0]), above))
        return np.reshape(tables, (2, self.design.directions.shape[1], len(x)))

    def _look_up(self, x: Array) -> Array:
        """Interpolate `tables` at (2, directions, N) points, for either sign."""
        size = self.tables.shape[2]
        places = (x.clip(-_TABLE_END, _TABLE_END - 1e-9) + _TABLE_END) / _TABLE_STEP
        index = places.astype(np.intp)
        places -= index
        index += size * np.arange(2 * x.shape[1]).reshape(2, -1, 1)
        low = self.tables.take(index)
        return low + places * (self.tables.take(index + 1) - low)


def _look_up_one(table: list[float], x: float) -> float:
    """Interpolate one table at x, on Python's floats."""
    place = (min(max(x, -_TABLE_END), _TABLE_END - 1e-9) + _TABLE_END) / _TABLE_STEP
    index = int(place)
    low, high = table[index], table[index + 1]
    return low + (place - index) * (high - low)


def lost_variance(view: Array) -> Array:
    """The share of w's variance that each `Incomplete.view` does not show."""
    return np.abs(1 - np.einsum("uab,uab->u", view, view) / view.shape[2])


def _either_sign(members: list[Array]) -> Array:
    """The nominal plant's values and their negatives, each less any allowance."""
    both = np.array([members[0], -members[0]])
    return both - allowance(np.array(members)) if len(members) > 1 else both


# The same tests in C.

_HELPERS = """
/* Minus the gradient of the log density, less its mean. Outliers count little. */
static void find_score(const real *w, real *score)
{
    real x[MODES][DIRECTIONS], logs[MODES], highest = -INFINITY, total = 0;

    for (int j = 0; j < MODES; j++) {
        for (int i = 0; i < DIRECTIONS; i++)
            x[j][i] = dot(ROOTS[j][i], w, DIRECTIONS) - CENTRES[j][i];
        logs[j] = HEIGHTS[j] - dot(x[j], x[j], DIRECTIONS) / 2;
        highest = $fmax(highest, logs[j]);
    }
    for (int j = 0; j < MODES; j++)
        total += logs[j] = $exp(logs[j] - highest);
    for (int a = 0; a < DIRECTIONS; a++) {
        score[a] = -CENTRE[a];
        for (int j = 0; j < MODES; j++)
            for (int i = 0; i < DIRECTIONS; i++)
                score[a] += logs[j] / total * x[j][i] * ROOTS[j][i][a];
    }
}

/* The log likelihood ratio of a large fault, from its table. */
static real look_up(const real *table, real x)
{
    real place = ($fmin($fmax(x, -TABLE_END), TABLE_END) + TABLE_END) / TABLE_STEP;
    int below = place < TABLE_SIZE - 1 ? (int)place : TABLE_SIZE - 2;

    return table[below] + (place - (real)below) * (table[below + 1] - table[below]);
}

/* Add to one of Page's sums, and give its evidence. */
static real add(${name}_memory *m, int sum, real increment)
{
    real total = $fmax(m->sums[sum] + increment / SCALES[FILTERS + sum], 0);

    m->sums[sum] = $fmin(total, CEILING);
    return total - HANDICAPS[FILTERS + sum];
}
"""

_UPDATE = """
real *scores[PLANTS], x[PLANTS], best = 0;

m->newest = (m->newest + 1) % LAGS;
for (int k = 0; k < PLANTS; k++) {
    scores[k] = m->scores + (k * LAGS + m->newest) * DIRECTIONS;
@if in_hole
    real own[DIRECTIONS] = {0}, shown[OUTPUTS]; /* the score of what the row shows */
    for (int i = 0; i < row->count; i++)
        for (int a = 0; a < DIRECTIONS; a++)
            own[a] += row->values[k][i] * row->view[i][a];
    find_score(own, scores[k]);
    for (int i = 0; i < row->count; i++)
        shown[i] = dot(row->view[i], scores[k], DIRECTIONS) * $sqrt(row->sharpness[i]);
    for (int a = 0; a < DIRECTIONS; a++) {
        scores[k][a] = 0;
        for (int i = 0; i < row->count; i++)
            scores[k][a] += shown[i] * row->view[i][a];
    }
@else
    find_score(w + k * DIRECTIONS, scores[k]);
@end
}
for (int f = 0; f < FILTERS; f++) { /* for what a fault does at its onset */
    for (int k = 0; k < PLANTS; k++) {
        x[k] = 0;
        for (long age = 0; age < (long)LENGTHS[f]; age++) {
            long past = k * LAGS + (age > m->newest ? LAGS : 0) + m->newest - age;
            const real *tap = TAPS[(long)STARTS[f] + age];
            x[k] += dot(tap, m->scores + past * DIRECTIONS, DIRECTIONS);
        }
    }
    real root = $fmax($fabs(x[0]) - allowance(x, 1), 0);
    best = $fmax(best, root * root - HANDICAPS[f]);
}
for (int j = 0; j < SMALL; j++) { /* for a small fault that lasts, in either sign */
    for (int k = 0; k < PLANTS; k++)
        x[k] = dot(SHIFTS[j], scores[k], DIRECTIONS);
@if in_hole
    real share = 0;
    for (int i = 0; i < row->count; i++) {
        real part = dot(row->view[i], SHIFTS[j], DIRECTIONS);
        share += row->sharpness[i] * part * part;
    }
    share /= dot(SHIFTS[j], SHIFTS[j], DIRECTIONS);
    real less = allowance(x, 1) + share * DRIFTS[j];
@else
    real less = allowance(x, 1) + DRIFTS[j];
@end
    best = $fmax(best, add(m, j, x[0] - less));
    best = $fmax(best, add(m, SMALL + j, -x[0] - less));
}
for (int j = 0; j < LARGE; j++) { /* for a large one */
    for (int k = 0; k < PLANTS; k++)
        x[k] = dot(AXES[j], w + k * DIRECTIONS, DIRECTIONS);
    real less = allowance(x, 1);
    int sum = 2 * SMALL + j;
    best = $fmax(best, add(m, sum, look_up(RATIOS[0][j], x[0] - less)));
    best = $fmax(best, add(m, sum + LARGE, look_up(RATIOS[1][j], -x[0] - less)));
}
return isinf(z) ? z : best;
"""


def bank_in_c(bank: Bank, turn: Array, ceiling: float, plants: int) -> CCode:
    """The C code of a bank. `turn` takes the C code's w to the design's coordinates."""
    design = bank.design
    lags, dof, filters = design.taps.shape
    # Each filter's own taps, newest first, without the zeros that align them.
    taps = design.scaled_taps[::-1].transpose(2, 0, 1) @ turn
    last = [np.flatnonzero(each.any(axis=1)).max(initial=0) for each in taps]
    lengths = np.array(last) + 1
    trimmed = [each[:n] for each, n in zip(taps, lengths, strict=True)]
    tables = {
        **mode_tables(design.density.transform(turn.T)),
        "LAGS": max(lags, 1),
        "FILTERS": filters,
        "SMALL": len(design.drifts),
        "LARGE": design.directions.shape[1],
        "TABLE_SIZE": bank.tables.shape[2],
        "TABLE_END": float(_TABLE_END),
        "TABLE_STEP": _TABLE_STEP,
        "CEILING": ceiling,
        "CENTRE": design.centre @ turn,
        "LENGTHS": lengths,
        "STARTS": lengths.cumsum() - lengths,
        "TAPS": np.vstack([np.zeros((0, dof)), *trimmed]),
        "SHIFTS": design.shifts.T @ turn,
        "DRIFTS": design.drifts,
        "AXES": design.directions.T @ turn,
        "RATIOS": bank.tables,
        "SCALES": design.scales,
        "HANDICAPS": design.handicaps,
    }
    memory = {
        "scores": plants * max(lags, 1) * dof,
        "sums": len(design.scales) - filters,
        "newest": None,
    }
    return CCode(_UPDATE, tables, memory, _HELPERS, _UPDATE)
