"""The matched detector: the strongest evidence, in nats, for any of some given faults.

    statistic = max(0, max over the tests of (evidence / scale - handicap))

`matched_bank.py` runs the tests. This file chooses them from each fault's signature,
the shift that it gives w. Scales and handicaps share the false alarms among them.
"""

from __future__ import annotations

from collections.abc import Iterable, Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple, Self

import numpy as np
from numpy.typing import ArrayLike
from scipy.stats import median_abs_deviation

from .._common import checks
from .._common.base import Array, count
from .._core.run import Whitened, Whitener
from .._core.statistic import Abilities, Attribution, Baseline, CCode, Statistic, Step
from .._faults.faults import Fault
from .._faults.scenario import (
    Signature,
    fault_from_record,
    fault_record,
    named_faults,
    signature,
)
from .._numerics.linalg import batches
from .._numerics.mixture import Mixture
from .blame import trailing_sums
from .cusum import CROSSINGS
from .likelihood import Score
from .matched_bank import Bank, Design, bank_in_c, lost_variance

_MODES = 6  # of the density; more gain nothing measurable, and cost time in every step
_CEILING = 20.0  # nats above the threshold, which no healthy run reaches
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
_NOTABLE_LOSS = 0.01  # share of a row that a hole must take to move its score's mean


class Matched(Statistic):
    """The strongest evidence, in nats, from a `Bank` of tests for each fault."""

    kind, setting_names = "matched", ("faults",)
    resets, lowest = False, 0.0
    _faults: dict[str, Fault]
    _basis: Array  # the whitening that the tests were designed in
    _rotation: Array | None  # from the whitener's w to that basis, if they differ
    _bank: Bank

    def __init__(
        self, whitener: Whitener, faults: Any, basis: ArrayLike, tests: Any
    ) -> None:
        named = named_faults({name: fault_from_record(f) for name, f in faults.items()})
        basis = checks.matrix(basis, "basis", whitener.matrix.shape, "like a whitening")
        # Eigenvectors may differ in sign or order from one machine to another.
        same = np.array_equal(basis, whitener.matrix)
        self._set(whitener=whitener, _faults=named, _basis=basis)
        self._set(_rotation=None if same else basis @ whitener.colouring)
        self._set(_bank=Bank(Design.stored(tests, whitener.dof)))

    @classmethod
    def build(cls, baseline: Baseline, **settings: Any) -> Self:
        """Design tests for the faults' signatures, under the baseline's density."""
        if "faults" not in settings:
            raise ValueError(
                "kind='matched' needs faults=, the faults to look for at about their "
                "least size, such as [SensorBias(current=0.1)]"
            )
        faults = named_faults(settings["faults"])
        model, whitener = baseline.model, baseline.whitener
        signatures = []
        for name, fault in faults.items():
            trace = signature(model, fault, whitener.matrix)
            if trace.transient.any() or trace.steady.any():
                signatures.append(trace)
            elif not signature(model, fault, whitener.null).transient.any():
                raise ValueError(
                    f"the fault {name} leaves no trace in the residual; give it a size "
                    "other than zero, on a signal that reaches the outputs, and not "
                    "only as a disturbance would"
                )
        if not signatures:
            raise ValueError(
                "the faults show only where the residual has no noise, so any kind "
                "alarms on them at once; use kind='chi2'"
            )
        if (density := baseline.density(_MODES)) is not None:
            density = density.shift(-whitener.moments.mean).transform(whitener.matrix)
        tests = _design_tests(signatures, density, baseline.runs())
        return cls(whitener, faults, whitener.matrix, tests)

    @property
    def abilities(self) -> Abilities:
        """With `plants=`, each test allows for the plants' spread in its input."""
        design = self._bank.design
        score = len(design.density.weights) * (6.0 + 4 * self.whitener.dof)
        # A small fault shows only in the sum of the whitened residuals, so it is the
        # squares of that sum that are shared out.
        attribution = Attribution(
            lambda samples, _: samples.w[0] @ self.whitener.nearest.T,
            lambda values, _: values == 0,
            lambda shares, lookback, _: trailing_sums(shares, lookback) ** 2,
        )
        return Abilities(
            least=self._strongest,
            in_c=self._in_c,
            attribution=attribution,
            adapted=self._adapted,
            stepper=self._stepper,
            cost=score + design.taps.size / 12 + 10 * len(design.scales),
        )

    def _adapted(self, runs: Iterable[Iterable[Whitened]], known_mean: bool) -> Self:
        """The statistic with each test's mean and scale measured under holes."""
        healthy = [[self._in_basis(samples) for samples in run] for run in runs]
        tests = _adapted_tests(self._bank.design, healthy, known_mean=known_mean)
        return type(self)(self.whitener, self._faults, self._basis, tests)

    def _in_basis(self, samples: Whitened) -> Whitened:
        return samples if self._rotation is None else samples.rotated(self._rotation)

    @property
    def faults(self) -> dict[str, Fault]:
        """The faults that it looks for, by name."""
        return dict(self._faults)

    def record(self) -> dict[str, Any]:
        """The faults, and the designed tests with their basis."""
        faults = {name: fault_record(fault) for name, fault in self._faults.items()}
        return {"faults": faults, "basis": self._basis, "tests": self._bank.design}

    def describe(self) -> str:
        """The kind and its settings, in words."""
        names = ", ".join(self._faults)
        several = count(len(self._faults), "fault")
        return f"matched to {names if len(names) < 60 else several}"

    def initial_memory(self, runs: int) -> Array:
        """Scores and sums of zero."""
        return np.zeros((runs, self._bank.memory_size))

    def update(
        self, samples: Whitened, memory: Array, threshold: float
    ) -> tuple[Array, Array]:
        """The largest evidence less its handicap, or zero."""
        return self._strongest([samples], memory, float(threshold))

    def _strongest(
        self, members: Sequence[Whitened], memory: Array, threshold: float
    ) -> tuple[Array, Array]:
        """`update` for the samples of one plant, or of each of a family."""
        members = [self._in_basis(samples) for samples in members]
        handicaps, z = self._bank.design.handicaps, members[0].z
        ceiling = self._ceiling(threshold)
        evidence, memory = self._bank.evidence(members, memory, ceiling)
        evidence -= handicaps[:, None, None]
        return np.where(np.isfinite(z), evidence.max(axis=0, initial=0), z), memory

    def _stepper(self, memory: Array, threshold: float) -> Step:
        step = self._bank.stepper(memory[0], self._ceiling(threshold))
        if (rotation := self._rotation) is None:
            return step
        return lambda w: step(rotation.dot(w))

    def _in_c(self, threshold: float, turn: Array, plants: int) -> CCode:
        turn = turn if self._rotation is None else self._rotation @ turn
        return bank_in_c(self._bank, turn, self._ceiling(threshold), plants)

    def _ceiling(self, threshold: float) -> float:
        """The level at which the sums stop, so that an alarm ends after its fault."""
        return float(threshold + _CEILING + self._bank.design.handicaps.max())

    def memory_span(self, threshold: float) -> int:
        """The longest filter, or the time in which the slowest sum comes down."""
        design = self._bank.design
        small = design.scales[design.taps.shape[2] :][: len(design.drifts)]
        slowest = (small / design.drifts).max(initial=1)
        return max(len(design.taps), int(CROSSINGS * max(threshold, 1) * slowest))

    def progress(self, memory: Array, threshold: float) -> Array:
        """Each run's largest evidence so far, less half its handicap."""
        evidence = self._bank.latest_evidence(memory) - self._bank.design.handicaps / 2
        return evidence.max(axis=1)


def _design_tests(
    signatures: list[Signature], density: Mixture | None, healthy: list[Whitened]
) -> Design:
    """Tests for these whitened signatures, balanced on healthy runs."""
    w = np.vstack([run.w[0] for run in healthy])
    dof = w.shape[1]
    mixed = density is not None and len(density.weights) > 1
    centre, information = np.zeros(dof), np.eye(dof)
    if density is None or not mixed:
        density, scores = Mixture.gaussian(centre, information), w
    else:
        spread = np.maximum(median_abs_deviation(w, scale="normal"), 0.01).min()
        blur = (_BLUR * spread) ** 2 * np.eye(dof)
        density = density._replace(covariances=density.covariances + blur)
        scores = Score(density)(w)
        information = np.atleast_2d(np.cov(scores.T))
        # The mean of w is known to be zero, so w serves as a control variate.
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
        best_fits = [min(plan, key=lambda test: abs(test.quickness)) for plan in plans]
        hidden = scales[[order.index(test) for test in best_fits]]
    return design._replace(scales=scales)


def _adapted_tests(
    design: Design, healthy: list[list[Whitened]], *, known_mean: bool
) -> Design:
    """The design, recentred and rescaled on healthy runs with holes, in pieces.

    The score of an incomplete row rests on a rough density, so its mean is not quite
    zero. Left so, that would outweigh the slight drift of a sum for a small fault.
    """
    bank, parts = Bank(design), []
    for samples in (samples for run in healthy for samples in run):
        shares = np.zeros(samples.z.shape[1])
        if incomplete := samples.incomplete:
            shares = lost_variance(incomplete.view)[incomplete.entries]
        scored = ~np.isnan(samples.z[0])
        parts.append([a[scored] for a in (*bank.scored(samples)[:2], shares)])
    w, scores, shares = map(np.concatenate, zip(*parts, strict=True))
    if np.count_nonzero(affected := shares > _NOTABLE_LOSS) < _BATCH:
        return design
    total = scores[affected].sum(axis=0)
    if known_mean:  # then w serves as a control variate
        slopes = np.linalg.lstsq(w[affected], scores[affected], None)[0]
        total -= w[affected].sum(axis=0) @ slopes
    shift = total / shares[affected].sum()
    design = design._replace(hole_centre=design.hole_centre + shift)
    unscaled = design._replace(scales=np.ones(len(design.scales)))
    scales = _scales(unscaled, healthy, scores - shares[:, None] * shift)
    # A test that sees little now must not make much of the rare rows that it does see.
    return design._replace(scales=np.maximum(scales, design.scales))


def _aligned(filters: list[Array], dof: int) -> Array:
    """Filters of any lengths as (lags, dof, filters), all ending at the newest lag."""
    lags = max(map(len, filters), default=0)
    taps = np.zeros((lags, dof, len(filters)))
    for i, each in enumerate(filters):
        taps[lags - len(each) :, :, i] = each
    return taps


@dataclass(eq=False)
class _Test:
    group: str  # "filter", "small" or "large"
    vector: Array  # its taps, shift or direction
    quickness: float  # log of the samples that its fault needs over those it takes


class _Planner(NamedTuple):
    """Chooses the tests for one fault."""

    information: Array  # the Fisher information of the healthy density
    mixed: bool  # whether that density has several modes
    hidden: float  # factor by which correlation lessens the fault's evidence

    def tests(self, signature: Signature) -> list[_Test]:
        """Filters for the fault's transient, and sums for the shift that lasts."""
        transient, steady = signature
        enough = _ENOUGH * self.hidden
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
            given = float(self._size(shift))
            size = min(max(given, np.sqrt(enough / duration)), _SMALL)
            while size <= _SMALL:
                quickness = np.log(needed * size**2 / enough)
                tests.append(_Test("small", shift * size / given, quickness))
                size *= _RATIO
        if self.mixed:
            enough_overlap = _SAME_DIRECTION * self._size(peak) * self._size(steady)
            parallel = abs(peak @ self.information @ steady) >= enough_overlap
            shifts = [steady] if lasts else []
            if not (lasts and parallel):
                shifts.append(peak)
            for shift in shifts:
                given = float(self._size(shift))
                direction = self.information @ shift / (given * max(given / 2, _LARGE))
                tests.append(_Test("large", direction, np.log(needed / 2)))
        return tests

    def _size(self, shifts: Array) -> Array:
        """sqrt(shift' information shift): a shift in the noise's own unit."""
        return np.sqrt(np.einsum("...a,ab,...b->...", shifts, self.information, shifts))


def _scales(design: Design, healthy: list[list[Whitened]], scores: Array) -> Array:
    """What each test's evidence must be divided by, since scores are correlated."""
    bank, filters = Bank(design), design.taps.shape[2]
    evidence = np.hstack([_evidence(bank, run) for run in healthy])
    is_filter = np.arange(len(evidence)) < filters
    nominal = np.where(is_filter, _FILTER_QUANTILE, _SUM_QUANTILE)
    measured = np.quantile(evidence, _QUANTILE, axis=1) / nominal
    # A quantile cannot vouch for a test that seldom rises; the variance has to.
    along = scores @ design.shifts
    batch = min(_BATCH, len(along) // 10)
    parts = batches(along, len(along) // batch)
    long_run_variances = parts.sum(axis=1).var(axis=0) / parts.shape[1]
    small = np.minimum(long_run_variances / (2 * design.drifts), 1)
    large = np.ones(2 * design.directions.shape[1])
    least = np.concatenate([2 * evidence[:filters].mean(axis=1), small, small, large])
    scales = np.maximum(measured, least)
    # The two signs share a scale, which halves its sampling variance.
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
