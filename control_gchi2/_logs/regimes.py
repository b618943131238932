"""Split a residual's rows into a quiet regime and a loud one, if it has two.

A *key*, such as the time or an input's level, sorts the rows into ordered bins. Page's
CUSUM over the bins tells whether the residual's size depends on that key. If so, the
Viterbi algorithm gives each bin one of two scales b, to minimise

    sum over rows of (log b + size / b)  +  a penalty for each switch.

Both bound what one row can add, so heavy tails alone make no regime.
"""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from typing import NamedTuple

import numpy as np
from scipy.sparse import csr_array

from .._common.base import Array

_ALLOWANCE = 0.3  # of the CUSUM, in standard deviations: half of what doubling gives
_CHANCE = 1e-3  # that any CUSUM passes its limit on one regime
_SWITCH, _MOST_EVIDENCE = 6.0, 2.0  # log likelihoods: of a switch, and of one row
_PASSES = 3  # that estimate the two scales and the bins in turn
_MOST_OUTPUTS, _MOST_KEYS = 5, 4  # that are split, which bounds the time


class Regimes(NamedTuple):
    """The two regimes of one output."""

    output: int
    key: int  # the index of the key that tells them apart best
    loud: Array  # (bins,), whether each of that key's bins is in the loud regime


def splits(sizes: Array, keys: Sequence[Array]) -> Iterator[Regimes]:
    """The outputs whose (T, p) `sizes` depend on a key, the clearest first.

    Sizes are positive, or NaN. Each key is (T,), and holds bin numbers from zero.
    """
    scores = np.ma.masked_invalid(np.log(sizes))
    scores = (scores - scores.mean(axis=0)).clip(-1.5, 2)
    scores = (scores - scores.mean(axis=0)) / (scores.std(axis=0) + 1e-6)
    scores, present = scores.filled(0), 1.0 * np.isfinite(sizes)
    rows = np.arange(len(sizes))
    members = [csr_array((np.ones(len(rows)), (key, rows))) for key in keys]
    peaks = np.array([_cusum_peak(m @ scores, m @ present) for m in members])
    # P(peak > h) is about exp(-2 allowance h) for each place where it could start.
    limit = np.log(sum(m.shape[0] for m in members) * sizes.shape[1] / _CHANCE)
    limit /= 2 * _ALLOWANCE
    for i in np.argsort(-peaks.max(axis=0))[:_MOST_OUTPUTS]:
        there = present[:, i] > 0
        found = [
            (*_two_scales(sizes[there, i], scores[there, i], keys[k], there), int(k))
            for k in np.argsort(-peaks[:, i])[:_MOST_KEYS]
            if peaks[k, i] > limit
        ]
        if found:
            cost, loud, key = min(found, key=lambda each: each[0])
            if cost < np.inf:
                yield Regimes(int(i), key, loud)


def _cusum_peak(sums: Array, counts: Array) -> Array:
    """(p,), the highest value of a two-sided CUSUM over (bins, p) sums of scores."""
    paths = np.cumsum(np.array([sums, -sums]) - _ALLOWANCE * counts, axis=1)
    lowest = np.minimum.accumulate(paths.clip(None, 0), axis=1)
    return np.asarray((paths - lowest).max(axis=(0, 1)))


def _two_scales(
    sizes: Array, scores: Array, key: Array, there: Array
) -> tuple[float, Array]:
    """The least cost of two regimes, and the loud bins; infinite if one is empty.

    `sizes` and `scores` are those of the key's rows that are `there`.
    """
    bins, key = key.max() + 1, key[there]
    # To start with, the loud bins are those that raise the CUSUM, or do not lower it.
    starts = (
        _viterbi(np.bincount(key, scores + shift, bins))
        for shift in (-_ALLOWANCE, _ALLOWANCE)
    )
    best = np.inf, np.zeros(bins, bool)
    for loud in starts:
        for _ in range(_PASSES):
            if (rows := loud[key]).all() or not rows.any():
                break
            low, high = (np.quantile(sizes[r], 0.63) for r in (~rows, rows))  # 1 - 1/e
            evidence = np.log(low / high) + sizes * (1 / low - 1 / high)
            loud = _viterbi(np.bincount(key, evidence.clip(None, _MOST_EVIDENCE), bins))
        if (rows := loud[key]).any() and not rows.all():
            # With the mean size for b, the terms size / b add up to a constant.
            cost = sum(r.sum() * np.log(sizes[r].mean()) for r in (~rows, rows))
            cost += _SWITCH * np.count_nonzero(np.diff(loud))
            best = min(best, (cost, loud), key=lambda each: each[0])
    return best


def _viterbi(evidence: Array) -> Array:
    """The likeliest loud bins, from each one's log likelihood ratio for being loud."""
    leads, lead = [], 0.0  # of the best path that ends loud over the best quiet one
    for each in evidence.tolist():
        lead = min(max(lead, -_SWITCH), _SWITCH) + each
        leads.append(lead)
    # A bin with less of a lead than a switch costs has the regime of the next one.
    decided = np.append(np.flatnonzero(np.abs(leads) > _SWITCH), len(leads) - 1)
    return np.array(leads)[decided[np.searchsorted(decided, range(len(leads)))]] > 0
