"""From the scanner's products to the fits that are worth weighing.

Two shapes are no plain least squares. A stuck actuator has no size to fit. A sensor's
gain is fitted to its own reading, whose noise n is in the innovations e too. So <e, n>
comes off the product, and <n, n> off the energy, as with any errors in variables.
That holds whatever the noise's level. But the gain must also suit the healthy level, by
the likelihood 2 a <e, g> - a^2 <g, g> + 2 N log(1 - a) over its N rows.
"""

from __future__ import annotations

from typing import TypeAlias

import numpy as np

from .._core.base import Array
from .candidates import STUCK
from .evidence import Fits
from .path import Path
from .scan import Correlations, Scanner, squared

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
