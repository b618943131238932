"""The fewest faults and outliers that explain a log's innovations.

Faults are added one at a time. After each, those that resemble it are chosen afresh
given the others, and dropped if they are no longer needed.
"""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from .._core.base import Array
from .evidence import Fits, Posterior, Variances, fault_cost
from .outliers import Pulses, pulses_in, refitted
from .scan import Block, Scanner, Span, squared

# A hypothesis is weighed if its gain is at least the first, and within the second of
# the best one's. The others hold under a millionth of the probability each.
_LEAST_GAIN, _BEHIND = 7.0, 30.0
_ALIKE = 0.1  # squared cosine, from which two signatures are rivals for one fault
_RESOLVED = 1e-9  # relative difference of two gains that round-off cannot make
_BESIDE = 2  # rows from an onset, within which a pulse may be part of the fault
_MOST_CLEANINGS = 8  # in a row; each finds the outliers that larger ones had hidden
# More pulses are not worth a pass if they add under this share, and each gains less.
_FEW, _HARMLESS = 0.05, 1000.0


class FaultOnset(NamedTuple):
    """One candidate at one onset."""

    candidate: int
    onset: int
    signature: Array
    posterior: Posterior | None = None  # None until it has been weighed against rivals


class Search:
    """The state of the search over one log."""

    def __init__(self, scanner: Scanner, variances: Variances, reach: Array) -> None:
        self.scanner, self._variances, self._reach = scanner, variances, reach
        self.path, self.strikes = scanner.path, list[FaultOnset]()
        self.pulses, self.cleaned = Pulses.joined([]), self.path.innovations
        self.spared = np.zeros(len(self.path), bool)  # rows that may hold no pulse
        self._visible, self._new = scanner.visible, list[Array]()
        self.cost = fault_cost(len(self.path) * max(int(self._visible.sum()), 1))

    @property
    def span(self) -> Span:
        """Of the faults found."""
        return Span([strike.signature for strike in self.strikes])

    def rest(self) -> Array:
        """What the faults and outliers leave of the innovations."""
        return self.span.rest(self.cleaned)

    @property
    def error(self) -> float:
        """What is left unexplained, plus the cost of all that explains the rest."""
        left = squared(self.rest())
        return left + len(self.strikes) * self.cost + float(self.pulses.costs.sum())

    def run(self, most: int) -> Posterior:
        """Find up to so many faults. Gives the odds of a further one."""
        for _ in range(4 * most + 4):  # which ends any cycle of choices
            further = self._clean()
            if self._reconsider(only_new=further.is_fault and len(self.strikes) < most):
                continue
            if not further.is_fault or len(self.strikes) >= most:
                break
            best = further.best()
            self.add(int(further.fits.candidates[best]), int(further.fits.onsets[best]))
        while self._reconsider(only_new=False, may_move=False):
            pass
        return further

    def add(self, candidate: int, onset: int) -> None:
        """Take a fault in, for the time being."""
        signature = self.scanner.candidates[candidate].signature(self.path, onset)
        self._new = [signature]
        self.strikes = [strike._replace(posterior=None) for strike in self.strikes]
        self.strikes.append(FaultOnset(candidate, onset, signature))
        self._refit(self.pulses)

    def allow_pulses(self) -> None:
        """In the `spared` rows too, where pairs of faults have stood in for them."""
        self.spared[:] = False
        self.strikes = [
            strike._replace(posterior=None)
            for strike in self.strikes
            if not any(
                0 < abs(other.onset - strike.onset) <= _BESIDE for other in self.strikes
            )
        ]
        self._refit(self.pulses)

    def _refit(self, pulses: Pulses) -> None:
        self.pulses, self.cleaned = refitted(
            pulses, self.path, self.scanner.outliers, self.span
        )

    def _clean(self) -> Posterior:
        """Take outliers out until the rest are harmless, and weigh a further fault."""
        for left in reversed(range(_MOST_CLEANINGS)):
            further, new = self._sweep()
            few = len(new.rows) <= _FEW * len(self.pulses.rows)
            harmless = self.cost if further.is_fault else _HARMLESS
            if not left or (few and new.gains.max(initial=0) < harmless):
                break
            self._refit(Pulses.joined([self.pulses, new]))
            self.strikes = [strike._replace(posterior=None) for strike in self.strikes]
        return further

    def _sweep(self) -> tuple[Posterior, Pulses]:
        span, shortlist, found = self.span, _Shortlist(), []
        sensors = self.cleaned.shape[1]
        for block in self.scanner.blocks([span.rest(self.cleaned)], span):
            gains = block.products[0] ** 2 / block.energies
            rivals = gains.max(axis=1, initial=0)
            horizons = len(self.path) - block.onsets
            found.append(pulses_in(block, rivals, self._reach, sensors, self.cost))
            shortlist.take(block, gains, self._variances.at(horizons))
        pulses = Pulses.joined(found)
        return self._posterior(shortlist, None), pulses.take(~self.spared[pulses.rows])

    def _posterior(self, shortlist: _Shortlist, own: FaultOnset | None) -> Posterior:
        others = [strike.onset for strike in self.strikes if strike is not own]
        return Posterior(shortlist.fits(), self._visible, len(self.path), others)

    def _reconsider(self, *, only_new: bool, may_move: bool = True) -> bool:
        """Choose faults afresh, the latest first. Tells whether any changed."""
        changed = False
        for i in reversed(range(len(self.strikes))):
            strike = self.strikes[i]
            alike = any(_alike(strike.signature, new) for new in self._new)
            if strike.posterior is not None or (only_new and not alike):
                continue
            posterior, pulses = self._weigh(i)
            best = posterior.best() if posterior.is_fault else None
            self.strikes[i] = strike._replace(posterior=posterior)
            if best is not None:
                place = (
                    int(posterior.fits.candidates[best]),
                    int(posterior.fits.onsets[best]),
                )
                stays = posterior.is_best(strike.candidate, strike.onset)
                if not may_move or (stays and pulses is self.pulses):
                    continue
            del self.strikes[i]
            self.strikes = [s._replace(posterior=None) for s in self.strikes]
            changed = True
            if best is not None:
                signature = self.scanner.candidates[place[0]].signature(
                    self.path, place[1]
                )
                self.strikes.insert(i, FaultOnset(*place, signature, posterior))
            self._refit(pulses)
        return changed

    def _weigh(self, i: int) -> tuple[Posterior, Pulses]:
        """A fault against its rivals, and the pulses that go with the best of them."""
        strike = self.strikes[i]
        span = Span([s.signature for s in self.strikes if s is not strike])
        own, target = span.rest(strike.signature), span.rest(self.cleaned)
        posterior = self._rivals(strike, own, target, span)
        beside = np.abs(self.pulses.rows - strike.onset) <= _BESIDE
        if beside.any() and len(posterior.fits.gains):
            near = self.pulses.take(beside)
            whole = span.rest(
                self.cleaned + near.effect(self.path, self.scanner.outliers)
            )
            other = self._rivals(strike, own, whole, span)
            error = squared(target) - posterior.fits.gains.max() + near.costs.sum()
            if squared(whole) - other.fits.gains.max(initial=0) < error:
                return other, self.pulses.take(~beside)
        return posterior, self.pulses

    def _rivals(
        self, strike: FaultOnset, own: Array, target: Array, span: Span
    ) -> Posterior:
        """All are judged by the strike's own variance, so that they stay comparable."""
        horizon, shortlist = np.array([len(self.path) - strike.onset]), _Shortlist()
        variance = self._variances.at(horizon)[:, [strike.candidate]]
        variance = variance + _RESOLVED * np.vdot(own, target) ** 2 / squared(own)
        for block in self.scanner.blocks([target, own], span):
            gains, shared = block.products**2 / block.energies
            shortlist.take(block, gains * (shared > _ALIKE * squared(own)), variance)
        return self._posterior(shortlist, strike)


def _alike(one: Array, other: Array) -> bool:
    return bool(np.vdot(one, other) ** 2 > _ALIKE**2 * squared(one) * squared(other))


class _Shortlist:
    """Gathers the hypotheses that matter, a block at a time."""

    def __init__(self) -> None:
        self._parts, self._least = list[Fits](), _LEAST_GAIN

    def take(self, block: Block, gains: Array, variances: Array) -> None:
        scores = gains / variances
        if (best := scores.max(initial=0)) < self._least:
            return
        if best - _BEHIND > self._least + _BEHIND:  # all so far are out of the running
            self._parts = []
        self._least = max(self._least, best - _BEHIND)
        place = np.nonzero(scores >= self._least)
        spread = np.broadcast_to(variances, scores.shape)[place]
        self._parts.append(
            Fits(
                place[1],
                block.onsets[place[0]],
                block.products[0][place],
                block.energies[place],
                spread,
            )
        )

    def fits(self) -> Fits:
        none = np.zeros(0, int), np.zeros(0, int), *np.zeros((3, 0))
        return Fits(*map(np.concatenate, zip(none, *self._parts, strict=True)))
