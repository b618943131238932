"""From the fall in squared error to probabilities."""

from __future__ import annotations

import math
from typing import NamedTuple

import numpy as np
from scipy.fft import irfft, next_fast_len, rfft
from scipy.optimize import brentq
from scipy.special import ndtr, ndtri, softmax

from .._core.base import Array
from .._core.estimate import Estimate
from .candidates import Candidate
from .path import Path

# A fault is named once the chance of none is below this, which about one healthy log in
# a hundred reaches.
_DOUBT = 0.2
# Before the log is seen, a fault is as likely as none, all candidates and onsets are
# alike, and its size has one of these deviations, in units of its standard error.
_SIZES, _SHARES = np.array([3, 10, 30, 300, 1e4]), np.array([0.35, 0.3, 0.15, 0.1, 0.1])
_AT_ONCE = 0.5  # the chance that a further fault starts together with another
_TAIL = 1e-3  # of healthy fits, at which they must look no larger than Gaussian ones
_LEAST = 0.01  # variance, for a signature that lies where there is no noise
_STRETCHES = 24  # that a healthy record must hold, to show the spread of such a fit


def _log_factor(falls: Array) -> Array:
    """The log Bayes factor of a fit that lowers the squared error by g.

    The factor is the sum over i of share[i] / sqrt(v[i]) * exp(g (1 - 1 / v[i]) / 2),
    with v = 1 + `_SIZES`^2: the prior of the size is a mixture of Gaussians.
    """
    wider = 1 + _SIZES**2
    terms = np.log(_SHARES / wider**0.5) + falls[..., None] / 2 * (1 - 1 / wider)
    return np.logaddexp.reduce(terms, axis=-1)


def fault_cost(hypotheses: int) -> float:
    """The fall g in squared error at which one of N `hypotheses` is named a fault.

    It solves Bayes factor(g) = N (1 / `_DOUBT` - 1). It is the penalty for each fault.
    """
    needed = math.log(max(hypotheses, 1) * (1 / _DOUBT - 1))
    return float(brentq(lambda fall: _log_factor(np.array(fall)) - needed, 0, 1e3))


class Fits(NamedTuple):
    """Hypotheses, each of one candidate at one onset, that are worth weighing."""

    candidates: Array
    onsets: Array
    falls: Array  # in the squared error
    sizes: Array
    energies: Array
    variances: Array  # of size * root(energy) on a healthy log

    @classmethod
    def joined(cls, parts: list[Fits]) -> Fits:
        """All of them."""
        none = np.zeros(0, int), np.zeros(0, int), *np.zeros((4, 0))
        return cls(*map(np.concatenate, zip(none, *parts, strict=True)))


class Posterior:
    """How likely each candidate is, and none, beside any other faults."""

    def __init__(self, fits: Fits, priors: Array, rows: int, others: list[int]) -> None:
        """`priors` weigh the candidates, and `others` are the other faults' onsets."""
        self.fits, self.priors = fits, priors / (priors.sum() or 1)
        shared = _AT_ONCE if others else 0
        together = np.isin(fits.onsets, others) * shared / max(len(set(others)), 1)
        prior = ((1 - shared) / rows + together) * self.priors[fits.candidates]
        self._logs = _log_factor(fits.falls / fits.variances) + np.log(prior)
        # Those that were not listed fit about as well as chance would.
        unlisted = float(_log_factor(np.array(1.0)))
        every = np.append(self._logs, [0, unlisted if priors.any() else -np.inf])
        total = every.max() + math.log(np.exp(every - every.max()).sum())
        self._weights, self.none = np.exp(self._logs - total), math.exp(-total)
        listed = np.bincount(fits.candidates, self._weights, len(priors))
        self.probabilities = listed + self.priors * math.exp(unlisted - total)

    @property
    def is_fault(self) -> bool:
        """Whether a fault is named."""
        return self.none < _DOUBT

    def best(self, candidate: int | None = None) -> int:
        """The place in `fits` of a candidate's likeliest onset, or the likeliest's."""
        listed = np.bincount(self.fits.candidates, self._weights)
        own = self.fits.candidates == (
            listed.argmax() if candidate is None else candidate
        )
        return int(np.where(own, self._logs, -np.inf).argmax())

    def is_best(self, candidate: int, onset: int) -> bool:
        """Whether this is the `best`, but for round-off."""
        own, chances = self.fits.candidates == candidate, self.probabilities
        there = self._logs[own & (self.fits.onsets == onset)].max(initial=-np.inf)
        likeliest = chances[candidate] > 0.99 * chances.max()
        return bool(likeliest and there > self._logs[own].max(initial=-np.inf) - 0.01)

    def size(self, candidate: int) -> Estimate:
        """With a 95% interval that allows for the doubt about the onset."""
        own = self.fits.candidates == candidate
        weights = softmax(self._logs[own])
        *_, sizes, energies, variances = (field[own] for field in self.fits)
        errors = np.sqrt(variances / energies)
        ends = (sizes - 9 * errors).min(), (sizes + 9 * errors).max()

        def quantile(level: float) -> float:
            def miss(x: float) -> float:
                return float(weights @ ndtr((x - sizes) / errors)) - level

            return float(brentq(miss, *ends, xtol=1e-6 * errors.min()))

        low, value, high = map(quantile, (0.025, 0.5, 0.975))
        return Estimate(
            value, max(value - low, high - value), "least squares", (low, high)
        )

    def onset_limits(self, candidates: list[int]) -> tuple[int, int]:
        """Those that hold the onset with 95% probability, if it is one of these."""
        own = np.isin(self.fits.candidates, candidates)
        order = np.argsort(self.fits.onsets[own])
        shares = softmax(self._logs[own])[order].cumsum()
        places = np.searchsorted(shares, shares[-1] * np.array([0.025, 0.975]))
        low, high = self.fits.onsets[own][order][places]
        return int(low), int(high)


class Variances(NamedTuple):
    """How large each candidate's fit is by chance, by the samples since its onset.

    It is one if the innovations are white and Gaussian. A model's errors look like
    some faults and unlike others, so on real logs it differs widely.
    """

    horizons: Array
    table: Array  # (candidates, horizons)

    @classmethod
    def of(
        cls,
        path: Path,
        healthy: Array | None,
        candidates: list[Candidate],
        exact_mean: bool,
    ) -> Variances:
        """From healthy innovations without their outliers, for a log's path."""
        if healthy is None:
            return cls(np.ones(1), np.ones((len(candidates), 1)))
        total, longest = len(healthy), max(len(healthy) // _STRETCHES, 1)
        measured = np.unique(
            np.geomspace(1, longest, 2 + int(math.log(longest, 6))).astype(int)
        )
        horizons = np.unique(np.geomspace(1, max(len(path), 2), 60).round().astype(int))
        size = next_fast_len(total, real=True)
        spectrum, columns = rfft(healthy.T.astype("f4"), size), {}
        # Other shapes are taken to fare as a bias in their direction does.
        keys = [c.directions.tobytes() + c.profile.tobytes() for c in candidates]
        for key, candidate in dict(zip(keys, candidates, strict=True)).items():
            signature = candidate.steady_signature(
                path, max(longest, min(len(path), total))
            )
            energy = (signature**2).sum(axis=1).cumsum() + 1e-300
            found = []
            for steps in measured.tolist():
                unit = signature[:steps] / energy[steps - 1] ** 0.5
                own = rfft(unit.T.astype("f4"), size)
                products = irfft((spectrum * own.conj()).sum(axis=0), size)
                fits = products[: total - steps + 1]
                found.append(_variance(fits, steps) if own.any() else np.nan)
            known = np.isfinite(found)
            column = (
                np.interp(
                    np.log(horizons), np.log(measured[known]), np.array(found)[known]
                )
                if known.any()
                else np.ones(len(horizons))
            )
            if not exact_mean:  # whose error adds up over a long signature
                sums = (signature.cumsum(axis=0) ** 2).sum(axis=1) / energy
                steps = np.minimum(horizons, len(energy))
                column *= 1 + sums[steps - 1] * horizons / steps / total
            columns[key] = column
        return cls(
            horizons, np.reshape([columns[k] for k in keys], (-1, len(horizons)))
        )

    def at(self, horizons: Array) -> Array:
        """As (candidates, horizons or 1)."""
        places = np.searchsorted(self.horizons, horizons).clip(
            0, len(self.horizons) - 1
        )
        return self.table[:, places[:1] if places[0] == places[-1] else places]


def _variance(fits: Array, steps: int) -> float:
    """That of a Gaussian that covers their bulk and tail, plus its own error."""
    tail = max(_TAIL, steps / len(fits))
    wide = np.quantile(np.abs(fits), 1 - tail) / ndtri(1 - tail / 2)
    return float(
        max(np.mean(fits**2), wide**2, _LEAST) * (1 + math.sqrt(steps / len(fits)))
    )


def doubt(signature: Array, record: Array) -> float:
    """The variance of a Gaussian that covers all fits of a signature to a record.

    The (T, p) signature slides over the record, which is taken as a ring.
    """
    energy = (signature**2).sum(axis=1)
    length = min(len(signature), len(record) // 2)
    sums = np.append(0, energy.cumsum())
    first = int((sums[length:] - sums[: len(sums) - length]).argmax())
    part = signature[first : first + length]
    if not part.any():
        return 0.0
    own = rfft(part / np.linalg.norm(part), len(record), axis=0)
    fits = irfft((rfft(record, axis=0) * own.conj()).sum(axis=1), len(record))
    variance, steps = np.mean(fits**2), np.mean(np.diff(fits) ** 2)
    # Gaussian fits would pass this level once, by Rice's formula for their crossings.
    crossings = len(fits) * np.sqrt(steps / (variance + 1e-300)) / np.pi
    return float(max(variance, np.abs(fits).max() ** 2 / (2 * np.log(crossings + 3))))
