"""From the fall in squared error to probabilities."""

from __future__ import annotations

import math
from typing import NamedTuple, TypeAlias

import numpy as np
from scipy.fft import irfft, next_fast_len, rfft
from scipy.optimize import brentq
from scipy.special import ndtr, ndtri, softmax

from .._common.base import Array
from .._common.estimate import Estimate
from .candidates import STUCK, Candidate
from .path import Path
from .scan import Correlations, Scanner, squared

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


# MERGED: From the scanner's products to the fits that are worth weighing.
#
# Two shapes are no plain least squares. A stuck actuator has no size to fit. A sensor's
# gain is fitted to its own reading, whose noise n is in the innovations e too. So <e, n>
# comes off the product, and <n, n> off the energy, as with any errors in variables.
# That holds whatever the noise's level. But the gain must also suit the healthy level, by
# the likelihood 2 a <e, g> - a^2 <g, g> + 2 N log(1 - a) over its N rows.


INEXACT = 0.03  # share of a fault's energy that the model of a real plant may get wrong
# A hypothesis is weighed if its fall is at least the first, and within the second of
# its candidate's best. The others hold under a millionth of the probability each.
_LEAST_FALL, _BEHIND = 7.0, 30.0
_LEAST_SHARE = 0.05  # of a reading that is true
_CALM, _BEYOND = 2.0, 1.5  # excess energy in a row; times that share
_REFINEMENTS = 4

# A sensor's gain fault, as (sensor, onset, a), where the reading is true / (1 - a).
GainError: TypeAlias = tuple[int, int, float]


class ReadingNoise:
    """The noise in each sensor's readings, from the rest that some faults leave.

    `gains` lists the (sensor, onset, size) of those that have scaled it in the rest.
    The first of them is being weighed if `weighing`, and so is not off the target.
    """

    def __init__(
        self, path: Path, rest: Array, gains: list[GainError], *, weighing: bool = False
    ) -> None:
        self._path, self._rest, self._gains, self._weighing = (
            path,
            rest,
            gains,
            weighing,
        )
        self._units = path.steady.W / (np.linalg.norm(path.steady.W, axis=0) + 1e-300)
        self._inverse, self._sums = np.linalg.pinv(self._units), dict[int, Array]()

    def __call__(self, sensor: int) -> Array:
        """From each row on: <e, n>, <n, n> and the number of rows."""
        if sensor in self._sums:
            return self._sums[sensor]
        path, inverse, left = (
            self._path,
            self._inverse[sensor],
            np.ones(len(self._rest)),
        )
        for own, onset, size in self._gains:
            left[onset:] -= size * (own == sensor)
        n = (
            self._rest
            @ inverse
            / np.copysign(np.maximum(np.abs(left), _LEAST_SHARE), left)
        )
        e = self._rest @ self._units[:, sensor]
        if self._weighing and self._gains[0][0] == sensor:
            _, onset, size = self._gains[0]
            e[onset:] += size * n[onset:]
        rows = path.weighted(path.weighted(path.seen[:, [sensor]]))[:, 0]
        terms = np.array([e * n, n * n, rows])[:, ::-1]
        self._sums[sensor] = sums = terms.cumsum(axis=1)[:, ::-1]
        return sums

    def kept(self, sensor: int) -> float:
        """The share of its last reading that the other gains take to be true."""
        others = self._gains[self._weighing :]
        return 1 - sum(size for own, _, size in others if own == sensor)


def with_own_gain(
    path: Path, target: Array, own: Array, gains: list[GainError]
) -> ReadingNoise:
    """For a target that holds the first gain, whose signature is `own`."""
    (sensor, onset, _), others = gains[0], gains[1:]
    product, energy, shared, own_energy = (
        float(np.vdot(own, target)),
        squared(own),
        0,
        0,
    )
    for _ in range(_REFINEMENTS):
        size = (product - shared) / max(energy - own_energy, 1e-3 * energy)
        each = [(sensor, onset, size), *others]
        noise = ReadingNoise(path, target - size * own, each, weighing=True)
        shared, own_energy = noise(sensor)[:2, onset]
    return noise


def _gain_fits(
    products: Array, energies: Array, sums: Array, kept: float, excess: Array
) -> tuple[Array, Array, Array]:
    """A sensor gain's corrected products and energies, and its largest possible fall.

    It would explain the share a of anything large in a reading, by shrinking that. So
    it must explain more of the `excess` energy than that, or leave little of it.
    """
    shared, own, rows = sums
    # A reading that is mostly noise says nothing of a gain.
    corrected = products - shared, np.where(energies > 2 * own, energies - own, np.inf)
    a, plain = np.divide(*corrected), products**2 / energies
    left = np.maximum(np.abs(kept - a), _LEAST_SHARE)
    likelihood = a * (2 * products - a * np.where(a == 0, 0, energies))
    likelihood += 2 * rows * np.log(left / max(abs(kept), _LEAST_SHARE))
    stands = (plain > _BEYOND * a * excess) | (excess - plain < _CALM * rows)
    return *corrected, likelihood.clip(0) * (stands & (left > _LEAST_SHARE))


class Shortlist:
    """Gathers the hypotheses that matter, a block at a time."""

    def __init__(
        self, scanner: Scanner, priors: Array, noise: ReadingNoise, target: Array
    ) -> None:
        weights = scanner.path.weights
        usual = 1.5 * target.shape[1] * (1 if weights is None else weights**2)
        excess = np.einsum("ta,ta->t", target, target) - usual
        self._excess = excess[::-1].cumsum()[::-1]  # from each row on
        self._parts, self._bests = list[Fits](), np.zeros((len(priors), 1))
        self._noise, self._barred = noise, np.flatnonzero(priors == 0)
        each = list(enumerate(scanner.candidates))
        self._stuck = [j for j, c in each if c.shape == STUCK and priors[j]]
        self._sensors = {
            j: c.signal or 0
            for j, c in each
            if c.is_sensor_gain(target.shape[1]) and priors[j]
        }

    def take(
        self, block: Correlations, variances: Array, among: Array | None = None
    ) -> Array:
        """Gives what each fit takes off the squared error, as (candidates, T)."""
        products, energies = block.products[0], block.energies
        most = {}
        if self._sensors:
            products, energies = products.copy(), energies.copy()
        for j, sensor in self._sensors.items():
            if among is None or among[j].any():
                products[j], energies[j], most[j] = _gain_fits(
                    products[j],
                    energies[j],
                    self._noise(sensor)[:, block.rows][:, ::-1],
                    self._noise.kept(sensor),
                    self._excess[block.rows][::-1],
                )
        falls = products**2
        falls /= energies
        for j, own in most.items():
            np.minimum(falls[j], own, out=falls[j])
        falls[self._stuck] = (2 * products[self._stuck] - energies[self._stuck]).clip(0)
        falls[self._barred] = 0
        scores = falls / variances if among is None else falls * among / variances
        self._bests = np.maximum(self._bests, scores.max(axis=1, keepdims=True))
        best = self._bests.max(initial=0)
        least = np.maximum(self._bests - _BEHIND, _LEAST_FALL)
        least[self._bests < min((1 - INEXACT) * best, best - _BEHIND)] = np.inf
        if not len((place := np.nonzero(scores >= least))[0]):
            return falls
        self._parts = [
            part
            for part in self._parts
            if (part.falls / part.variances >= least[part.candidates, 0]).any()
        ]
        self._parts.append(
            Fits(
                place[0],
                block.onsets[place[1]],
                falls[place],
                products[place] / energies[place],
                energies[place],
                np.broadcast_to(variances, scores.shape)[place],
            )
        )
        return falls

    def fits(self) -> Fits:
        """All of them."""
        return Fits.joined(self._parts)
