"""Choosing a matched detector's tests, and sharing the false alarms among them."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np
from scipy.stats import median_abs_deviation

from ..._core.base import Array
from ..._core.linalg import batches
from ..._filtering.whitener import Whitened
from ..._models.faults.signatures import Signature
from ..._probability.mixture import Mixture
from ..score import Score
from .bank import Bank, Design, lost

# Shifts are measured in the noise's own unit, one over the root of its Fisher
# information. That is the standard deviation of a Gaussian, and under outliers about
# that of the ordinary samples.
_SMALL = 2.0  # the largest shift for which the score stands for the likelihood ratio
_LARGE = 3.0  # the least that a test for large faults looks for
_RATIO = 3.0  # between the sizes of successive sums, which loses a third at most
_ENOUGH = 16.0  # energy of a signature at which it shows: four standard deviations
_LONGEST = 512  # taps of a filter
_TYPICAL = 0.7  # of its peak, the size of a slow transient while it matters
_GROWTH = 1.6  # between the lengths of successive filters
_SAME_DIRECTION = 0.9  # cosine
_FAINT = 1e-3  # of a signature's peak: a steady shift below this counts as absorbed
_BLUR = 0.15  # of the typical spread, so that point masses have a score
# A test that is n times quicker than its fault needs has n times the chances of a
# false alarm. A power above one leaves most of them to the fault's own size.
_HANDICAP = 1.3
# Tests are scaled so that this quantile of healthy evidence is at most its value for
# white Gaussian noise.
_QUANTILE, _FILTER_QUANTILE, _SUM_QUANTILE = 0.999, 5.4, 6.4
_BATCH = 100  # samples, over which a sum of scores shows its correlation
_CHUNK = 8192  # samples of a healthy run at a time, which bounds the memory
_FELT = 0.01  # share of a row that a hole must take to move its score's mean


def design_tests(
    signatures: list[Signature],
    density: Mixture | None,
    healthy: list[Whitened],
) -> Design:
    """Tests for these whitened signatures, balanced on healthy runs."""
    w = np.vstack([run.w[0] for run in healthy])
    dof, mixed = w.shape[1], density is not None and len(density.weights) > 1
    centre, information = np.zeros(dof), np.eye(dof)
    if density is None or not mixed:
        density, scores = Mixture.gaussian(centre, information), w
    else:
        spread = np.maximum(median_abs_deviation(w, scale="normal"), 0.01).min()
        density = density._replace(
            covariances=density.covariances + (_BLUR * spread) ** 2 * information
        )
        scores = Score(density)(w)
        information = np.atleast_2d(np.cov(scores.T))
        # The mean of w is known to be zero, which takes most of the chance out.
        centre = scores.mean(axis=0) - scores.T @ w @ w.mean(axis=0) / len(w)

    # Correlated scores hide a fault for longer, which the first round finds out.
    hidden, scores = np.ones(len(signatures)), scores - centre
    for _ in range(2):
        planners = [_Planner(information, mixed, factor) for factor in hidden]
        plans = [each.tests(s) for each, s in zip(planners, signatures, strict=True)]
        filters, small, large = (
            [test for plan in plans for test in plan if test.group == group]
            for group in ("filter", "small", "large")
        )
        order = [*filters, *small, *small, *large, *large]
        shifts = np.reshape([test.vector for test in small], (-1, dof)).T
        design = Design(
            density,
            centre,
            0 * centre,
            _aligned([test.vector for test in filters], dof),
            shifts,
            np.einsum("ac,ab,bc->c", shifts, information, shifts) / 2,
            np.reshape([test.vector for test in large], (-1, dof)).T,
            np.ones(len(order)),
            _HANDICAP * np.maximum([test.quickness for test in order], 0),
        )
        scales = _scales(design, [[run] for run in healthy], scores)
        own = [min(plan, key=lambda test: abs(test.quickness)) for plan in plans]
        hidden = scales[[[*map(id, order)].index(id(test)) for test in own]]
    return design._replace(scales=scales)


def adapted_tests(
    design: Design, healthy: list[list[Whitened]], *, known_mean: bool
) -> Design:
    """The same tests, for healthy runs in pieces that have many holes.

    The score of an incomplete row rests on a rough density, so its mean is not quite
    zero. Left so, that would outweigh the slight drift of a sum for a small fault.
    """
    bank, parts = Bank(design), []
    for samples in (samples for run in healthy for samples in run):
        shares = np.zeros(samples.z.shape[1])
        if incomplete := samples.incomplete:
            shares = lost(incomplete.view)[incomplete.entries]
        scored = ~np.isnan(samples.z[0])
        parts.append([a[scored] for a in (*bank.scored(samples)[:2], shares)])
    w, scores, shares = map(np.concatenate, zip(*parts, strict=True))
    if np.count_nonzero(felt := shares > _FELT) < _BATCH:
        return design
    total = scores[felt].sum(axis=0)
    if known_mean:  # which takes most of the chance out
        total -= w[felt].sum(axis=0) @ np.linalg.lstsq(w[felt], scores[felt], None)[0]
    shift = total / shares[felt].sum()
    design = design._replace(hole_centre=design.hole_centre + shift)
    unscaled = design._replace(scales=np.ones(len(design.scales)))
    scales = _scales(unscaled, healthy, scores - shares[:, None] * shift)
    # A test that sees little now must not make much of the rare rows that it does see.
    return design._replace(scales=np.maximum(scales, design.scales))


def _aligned(filters: list[Array], dof: int) -> Array:
    """Filters of any lengths as (lags, dof, filters), all ending at the newest lag."""
    lags = max(map(len, filters), default=0)
    taps = np.zeros((lags, dof, len(filters)))
    for i, own in enumerate(filters):
        taps[lags - len(own) :, :, i] = own
    return taps


class _Test(NamedTuple):
    group: str  # "filter", "small" or "large"
    vector: Array  # its taps, shift or direction
    quickness: float  # log of the samples that its fault needs over those it takes


class _Planner(NamedTuple):
    """Chooses the tests for one fault."""

    information: Array  # Fisher's, of the healthy density
    mixed: bool  # whether that has several modes
    hidden: float  # factor by which correlation lessens the fault's evidence

    def tests(self, signature: Signature) -> list[_Test]:
        """Filters for its transient, and sums for what lasts."""
        (transient, steady), enough = signature, _ENOUGH * self.hidden
        sizes = self._size(transient)
        peak, energy = transient[sizes.argmax()], np.cumsum(sizes**2)
        lasts = bool(self._size(steady) > _FAINT * sizes.max())
        needed = min(np.searchsorted(energy, enough) + 1.0, len(energy))
        if lasts and energy[-1] < enough:
            needed += (enough - energy[-1]) / self._size(steady) ** 2

        longest = int(min(len(energy), _RATIO * needed, _LONGEST))
        lengths = longest / _GROWTH ** np.arange(np.log(longest) / np.log(_GROWTH) + 1)
        tests = [
            _Test("filter", transient[:n] / np.sqrt(energy[n - 1]), np.log(needed / n))
            for n in np.unique(lengths.round().clip(1).astype(int))
            if energy[n - 1] > _FAINT * energy[longest - 1]
        ]
        lasting = [(steady, np.inf)] if lasts else []
        if len(energy) > _LONGEST:  # what outlasts the filters is as good as steady
            lasting.append((_TYPICAL * peak, len(energy)))
        for shift, duration in lasting:
            own = float(self._size(shift))
            size = min(max(own, np.sqrt(enough / duration)), _SMALL)
            while size <= _SMALL:
                quickness = np.log(needed * size**2 / enough)
                tests.append(_Test("small", shift * size / own, quickness))
                size *= _RATIO
        if self.mixed:
            enough_overlap = _SAME_DIRECTION * self._size(peak) * self._size(steady)
            parallel = abs(peak @ self.information @ steady) >= enough_overlap
            for shift in [steady] * lasts + [peak] * (not (lasts and parallel)):
                own = float(self._size(shift))
                direction = self.information @ shift / (own * max(own / 2, _LARGE))
                tests.append(_Test("large", direction, np.log(needed / 2)))
        return tests

    def _size(self, shifts: Array) -> Array:
        return np.sqrt(np.einsum("...a,ab,...b->...", shifts, self.information, shifts))


def _scales(design: Design, healthy: list[list[Whitened]], scores: Array) -> Array:
    """What each test's evidence must be divided by, since scores are correlated."""
    bank, filters = Bank(design), design.taps.shape[2]
    evidence = np.hstack([_evidence(bank, run) for run in healthy])
    nominal = np.where(
        np.arange(len(evidence)) < filters, _FILTER_QUANTILE, _SUM_QUANTILE
    )
    seen = np.quantile(evidence, _QUANTILE, axis=1) / nominal
    # A quantile cannot vouch for a test that seldom rises; the variance has to.
    along = scores @ design.shifts
    batch = min(_BATCH, len(along) // 10)
    parts = batches(along, len(along) // batch)
    small = np.minimum(
        parts.sum(axis=1).var(axis=0) / parts.shape[1] / (2 * design.drifts), 1
    )
    large = np.ones(2 * design.directions.shape[1])
    least = np.concatenate([2 * evidence[:filters].mean(axis=1), small, small, large])
    scales = np.maximum(seen, least)
    # The two signs share a scale, which halves the chance in it.
    for pair in np.split(scales[filters:], [2 * len(small)]):
        pair[:] = np.tile(pair.reshape(2, -1).mean(axis=0), 2)
    return scales


def _evidence(bank: Bank, run: list[Whitened]) -> Array:
    """Each test's evidence over one run's samples that have any, as (tests, T)."""
    memory = np.zeros((1, bank.memory_size))
    blocks = [np.empty((len(bank.design.scales), 0), np.float32)]
    for samples in run:
        for start in range(0, samples.z.shape[1], _CHUNK):
            part = samples.between(start, start + _CHUNK)
            evidence, memory = bank.evidence([part], memory, np.inf)
            blocks.append(evidence[:, 0, ~np.isnan(part.z[0])].astype(np.float32))
    return np.hstack(blocks)
