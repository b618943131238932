"""The fewest faults and outliers that explain a log's innovations.

Faults are added one at a time. After each, those that resemble it are chosen afresh
given the others, and dropped if they are no longer needed.
"""

from __future__ import annotations

from collections.abc import Callable, Sequence
from typing import NamedTuple

import numpy as np

from .._common.base import Array
from .candidates import BIAS
from .evidence import (
    Fits,
    GainError,
    Posterior,
    ReadingNoise,
    Shortlist,
    Variances,
    fault_cost,
    with_own_gain,
)
from .outliers import Budget, Pulses, pulses_in, refitted
from .scan import Scanner, Span, squared

_ALIKE = 0.1  # squared cosine, from which two signatures are rivals for one fault
_RESOLVED = 1e-9  # relative difference of two falls that round-off cannot make
_BESIDE = 2  # rows from an onset, within which a pulse may be part of the fault
_PAYING = 0.02  # share of the energy that is left beyond the noise
_MOST_CLEANINGS = 8  # in a row; each finds the outliers that larger ones had hidden
# More pulses are not worth a pass if they add under this share, and each fall is less.
_FEW, _HARMLESS = 0.05, 1000.0


class FaultOnset(NamedTuple):
    """One candidate at one onset."""

    candidate: int
    onset: int
    signature: Array
    size: float | None = None  # unless least squares gives it; a sensor's gain
    posterior: Posterior | None = None  # None until it has been weighed against rivals


class Search:
    """The state of the search over one log.

    A *pulse* is an outlier: an impulse in one direction at one row. `reach` is (d,),
    the largest healthy pulse in each direction. `offsets` are (T, p) nuisance
    regressors, such as a step in one innovation, that are fitted beside the faults.
    `cleaned` is the (T, p) innovations less the pulses' effects, and `cost` is the
    penalty for each fault; see `fault_cost`.
    """

    def __init__(
        self,
        scanner: Scanner,
        variances: Variances,
        reach: Array,
        offsets: Sequence[Array] = (),
        budget: Budget | None = None,
    ) -> None:
        self.budget = (
            Budget(scanner.path, len(scanner.candidates)) if budget is None else budget
        )
        self.scanner, self._variances, self._reach = scanner, variances, reach
        self.path, self.faults, self.offsets = scanner.path, list[FaultOnset](), offsets
        self.pulses, self.cleaned = Pulses.joined([]), self.path.innovations
        self.spared = np.zeros(len(self.path), bool)  # rows that may hold no pulse
        self.was_cut_short = False
        self._further: Posterior | None = None  # while nothing changes
        self.priors, self._new = scanner.priors, list[Array]()
        choices = self.priors.sum() / self.priors.max() if self.priors.any() else 1
        self.cost = fault_cost(int(len(self.path) * choices))

    def anew(self) -> Search:
        """A search of the same log that has found nothing yet."""
        return Search(
            self.scanner, self._variances, self._reach, self.offsets, self.budget
        )

    def rescan(self, scanner: Scanner) -> None:
        """Go on with another scanner, before any fault has been found."""
        self.scanner, self.path, self.priors = scanner, scanner.path, scanner.priors
        self._unweighed()

    def admit_biases(self) -> None:
        """Bar all other shapes."""
        biases = [each.shape == BIAS for each in self.scanner.candidates]
        self.priors = self.scanner.priors * biases
        self._unweighed()

    def admit_all(self) -> None:
        """Let every candidate take part again."""
        self.priors = self.scanner.priors
        self._unweighed()

    def span(self, without: FaultOnset | None = None) -> Span:
        """Of the offsets, and of the faults whose sizes are free."""
        free = [f for f in self.faults if f is not without and f.size is None]
        return Span([*self.offsets, *(fault.signature for fault in free)])

    def _target(self, without: FaultOnset | None = None) -> Array:
        """What the span is fitted to."""
        target = self.cleaned
        for fault in self.faults:
            if fault is not without and fault.size is not None:
                target = target - fault.size * fault.signature
        return target

    def _gains(self, first: FaultOnset | None = None) -> list[GainError]:
        return [
            (
                self.scanner.candidates[fault.candidate].signal or 0,
                fault.onset,
                fault.size,
            )
            for fault in sorted(self.faults, key=lambda fault: fault is not first)
            if fault.size is not None
        ]

    def rest(self) -> Array:
        """What the faults and outliers leave of the innovations."""
        return self.span().rest(self._target())

    def sizes(self) -> tuple[Array, list[float]]:
        """The multiple of each offset, and of each fault's signature."""
        offsets, rest = np.split(self.span().sizes(self._target()), [len(self.offsets)])
        free = iter(rest.tolist())
        return offsets, [next(free) if f.size is None else f.size for f in self.faults]

    def pays(self, fall: float) -> bool:
        """Whether a fall in squared error is large enough to go on searching.

        It must be positive, and exceed `_PAYING` * (|rest|^2 - 2 T p). A healthy rest
        has |rest|^2 near T p, so this only stops small fits in a badly explained log.
        """
        return fall > max(_PAYING * (squared(self.rest()) - 2 * self.cleaned.size), 0)

    @property
    def error(self) -> float:
        """What is left unexplained, plus the cost of all that explains the rest."""
        left, kept = (
            squared(self.rest()),
            np.ones(self.cleaned.shape if self._gains() else 0),
        )
        for sensor, onset, size in self._gains():
            kept[onset:, sensor] -= size
        if kept.size:  # a gain shrinks the noise too, which must not count for it
            logs = self.path.seen * np.log(kept**2 + 1e-300)
            left -= float(self.path.weighted(self.path.weighted(logs)).sum())
        return left + len(self.faults) * self.cost + float(self.pulses.costs.sum())

    def run(self, most: int) -> Posterior:
        """Find up to so many faults. Gives the odds of a further one."""
        visited = []
        for _ in range(2 * most + 4):
            further = self.clean()
            goes_on = further.is_fault and len(self.faults) < most
            goes_on = goes_on and self.pays(further.fits.falls.max())
            visited.append(sorted(fault[:2] for fault in self.faults))
            again = visited.count(visited[-1])  # as when choices go round in a circle
            if again < 3 and self.budget and self._reconsider(only_new=goes_on):
                continue
            if not goes_on or again > 3:
                break
            if self.budget.is_overdrawn:
                self.was_cut_short = True
                break
            self._insert(len(self.faults), further.fits, further.best())
            self._new = [self.faults[-1].signature]
            self._refit(self.pulses)
        while self._reconsider(only_new=False, may_move=False):
            pass
        return further

    def rough_rest(self, most: int) -> Array:
        """What so many biases leave, without pulses or second choices."""
        self.admit_biases()
        for i in range(most):
            further, _ = self._sweep()
            if not further.is_fault or not self.pays(further.fits.falls.max()):
                break
            self._insert(i, further.fits, further.best())
        return self.rest()

    def add(self, candidate: int, onset: int) -> None:
        """Take a fault of free size in, for the time being."""
        self._new = [self.scanner.candidates[candidate].signature(self.path, onset)]
        self._unweighed()
        self.faults.append(FaultOnset(candidate, onset, self._new[0]))
        self._refit(self.pulses)

    def _insert(self, i: int, fits: Fits, best: int) -> None:
        j, onset = int(fits.candidates[best]), int(fits.onsets[best])
        candidate = self.scanner.candidates[j]
        size = (
            float(fits.sizes[best])
            if candidate.is_sensor_gain(self.cleaned.shape[1])
            else None
        )
        self._unweighed()
        signature = candidate.signature(self.path, onset)
        self.faults.insert(i, FaultOnset(j, onset, signature, size))

    def _unweighed(self) -> None:
        self._further = None
        self.faults = [fault._replace(posterior=None) for fault in self.faults]

    def drop_pulses(self) -> bool:
        """Drop the pairs of faults that stand in for a pulse. Tells whether any did."""
        onsets = np.array([fault.onset for fault in self.faults])
        apart = np.abs(onsets - onsets[:, None])
        close = ((apart > 0) & (apart <= _BESIDE)).any(axis=1)
        self.faults = [
            f for f, near in zip(self.faults, close, strict=True) if not near
        ]
        self._further = None
        if close.any():
            self._unweighed()
            self._refit(self.pulses)
        return bool(close.any())

    def _refit(self, pulses: Pulses) -> None:
        known = self.cleaned - self._target() if len(pulses.rows) else 0.0
        self.pulses, self.cleaned = refitted(
            pulses, self.path, self.scanner.outliers, self.span(), known, self.budget
        )

    def clean(self) -> Posterior:
        """Take outliers out until the rest are harmless, and weigh a further fault."""
        if self._further is not None:
            return self._further
        for left in reversed(range(_MOST_CLEANINGS)):
            further, new = self._sweep()
            few = len(new.rows) <= _FEW * len(self.pulses.rows)
            harmless = self.cost if further.is_fault else _HARMLESS
            if (
                not left
                or self.budget.is_overdrawn
                or (few and new.falls.max(initial=0) < harmless)
            ):
                break
            self._refit(Pulses.joined([self.pulses, new]))
            self._unweighed()
        self._further = further
        return further

    def _sweep(self) -> tuple[Posterior, Pulses]:
        span, target, found = self.span(), self._target(), []
        noise = ReadingNoise(self.path, rest := span.rest(target), self._gains())
        shortlist = Shortlist(self.scanner, self.priors, noise, rest)
        self.budget.scan(len(span.signatures))
        signals = len(self.path.levels) or target.shape[1]
        for block in self.scanner.blocks([target], span):
            variances = self._variances.at(len(self.path) - block.onsets)
            rivals = shortlist.take(block, variances).max(axis=0, initial=0)
            found.append(pulses_in(block, rivals, self._reach, signals, self.cost))
        pulses = Pulses.joined(found)
        allowed = ~self.spared[pulses.rows] & ~pulses.make_glitches(self.path)
        return self._posterior(shortlist.fits(), None), pulses.take(allowed)

    def _posterior(self, fits: Fits, own: FaultOnset | None) -> Posterior:
        others = [fault.onset for fault in self.faults if fault is not own]
        return Posterior(fits, self.priors, len(self.path), others)

    def _reconsider(self, *, only_new: bool, may_move: bool = True) -> bool:
        """Choose faults afresh, the latest first. Tells whether any changed."""
        changed = False
        for i in reversed(range(len(self.faults))):
            fault = self.faults[i]
            if fault.posterior is not None or (
                only_new and not any(_alike(fault.signature, new) for new in self._new)
            ):
                continue
            posterior, pulses = self._weigh(fault)
            self.faults[i] = fault._replace(posterior=posterior)
            if posterior.is_fault and not may_move:
                continue
            if (
                posterior.is_fault
                and pulses is self.pulses
                and _stays(fault, posterior)
            ):
                continue
            del self.faults[i]
            self._unweighed()
            if posterior.is_fault:
                self._insert(i, posterior.fits, posterior.best())
                if self.faults[i].size is None is fault.size:
                    self.faults[i] = self.faults[i]._replace(posterior=posterior)
            self._refit(pulses)
            changed = True
        return changed

    def prune(
        self, doubt: Callable[[FaultOnset, Array, Array], float]
    ) -> Posterior | None:
        """Drop the faults that a further `doubt` leaves unproven, the weakest first.

        That is a variance, from a fault's signature and from the rest. Gives the odds
        of the last one that was dropped.
        """
        dropped = None
        while self.faults:
            rest, weighed = self.rest(), []
            for fault in self.faults:
                least = doubt(fault, self.span(fault).rest(fault.signature), rest)
                posterior = self._rivals(fault, self._target(fault), least)
                weighed.append(fault._replace(posterior=posterior))
            self.faults = weighed
            odds = [fault.posterior.none for fault in weighed if fault.posterior]
            weakest = self.faults[i := int(np.argmax(odds))].posterior
            if weakest is None or weakest.is_fault:
                break
            del self.faults[i]
            dropped, self.was_cut_short = weakest, False  # it got as far as noise
            if not self.budget:
                self.faults = [
                    f for f in self.faults if f.posterior and f.posterior.is_fault
                ]
        return dropped

    def beyond_outliers(self, fault: FaultOnset, own: Array) -> Array:
        """What the likeliest outlier at its onset leaves of a fault's signature."""
        size = abs(self.sizes()[1][[f is fault for f in self.faults].index(True)])
        left, rows = own, np.array([fault.onset])
        for direction in np.flatnonzero(self._reach).tolist():
            pulse = Pulses(rows, np.array([direction]), *np.ones((3, 1)))
            effect = pulse.effect(self.path, self.scanner.outliers)
            share = float(np.vdot(effect, own)) / (squared(effect) + 1e-300)
            if size * abs(share) <= self._reach[direction]:
                left = min(left, own - share * effect, key=squared)
        return left

    def _weigh(self, fault: FaultOnset) -> tuple[Posterior, Pulses]:
        """A fault against its rivals, and the pulses that go with the best of them."""
        span, target = self.span(fault), self._target(fault)
        posterior = self._rivals(fault, target)
        beside = np.abs(self.pulses.rows - fault.onset) <= _BESIDE
        if beside.any() and len(posterior.fits.falls):
            near = self.pulses.take(beside)
            whole = target + near.effect(self.path, self.scanner.outliers)
            other = self._rivals(fault, whole)
            error = squared(span.rest(target)) - posterior.fits.falls.max()
            fall = other.fits.falls.max(initial=0)
            if squared(span.rest(whole)) - fall < error + near.costs.sum():
                return other, self.pulses.take(~beside)
        return posterior, self.pulses

    def _rivals(self, fault: FaultOnset, target: Array, least: float = 0) -> Posterior:
        """All are judged by the fault's own variance, so that they stay comparable."""
        span, horizon = self.span(fault), np.array([len(self.path) - fault.onset])
        own, left = span.rest(fault.signature), span.rest(target)
        if not (energy := squared(own)) > _RESOLVED**2 * squared(fault.signature):
            return self._posterior(Fits.joined([]), fault)
        size = float(np.vdot(own, left)) / energy
        variance = self._variances.at(horizon)[[fault.candidate]].clip(least)
        variance = variance + _RESOLVED * size**2 * energy
        if fault.size is None:
            noise = ReadingNoise(self.path, left - size * own, self._gains())
        else:
            noise = with_own_gain(self.path, left, own, self._gains(first=fault))
        shortlist = Shortlist(self.scanner, self.priors, noise, left)
        self.budget.scan(len(span.signatures))
        for block in self.scanner.blocks([target, fault.signature], span):
            alike = block.products[1] ** 2 > _ALIKE * energy * block.energies
            shortlist.take(block, variance, alike)
        return self._posterior(shortlist.fits(), fault)


def _stays(fault: FaultOnset, posterior: Posterior) -> bool:
    """Whether it is the best as it is, with any fixed size well within its error."""
    if not posterior.is_best(fault.candidate, fault.onset):
        return False
    fits, best = posterior.fits, posterior.best(fault.candidate)
    moved = 0 if fault.size is None else fits.sizes[best] - fault.size
    return bool(moved**2 * fits.energies[best] < fits.variances[best])


def _alike(one: Array, other: Array) -> bool:
    return bool(np.vdot(one, other) ** 2 > _ALIKE**2 * squared(one) * squared(other))
