"""From the scanner's products to the fits that are worth weighing.

Two shapes are no plain least squares. A stuck actuator has no size to fit. A sensor's
gain is fitted to its own reading, whose noise n is in the innovations e too. So <e, n>
comes off the product, and <n, n> off the energy, as with any errors in variables.
"""

from __future__ import annotations

from typing import TypeAlias

import numpy as np

from .._core.base import Array
from .candidates import STUCK
from .evidence import Fits
from .path import Path
from .scan import Block, Scanner, squared

INEXACT = 0.03  # share of a fault's energy that the model of a real plant may get wrong
# A hypothesis is weighed if its gain is at least the first, and within the second of
# its candidate's best. The others hold under a millionth of the probability each.
_LEAST_GAIN, _BEHIND = 7.0, 30.0
_LOUDEST = 9.0  # times its usual variance, beyond which a residual is no sensor's noise
_OFF = 0.7  # log of the factor by which a healthy variance may be off
_SLIGHT, _LEAST_SHARE = 0.05, 0.08  # an error of gain; the truth's share of a reading
_REFINEMENTS = 4

Gain: TypeAlias = tuple[int, int, float]


class ReadingNoise:
    """The noise in each sensor's readings, from the rest that some faults leave.

    `gains` lists the (sensor, onset, size) of those that have scaled it in the rest. The
    first of them is being weighed if `weighing`, and so is not off the target.
    """

    def __init__(
        self, path: Path, rest: Array, gains: list[Gain], *, weighing: bool = False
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
        """From each row on: <e, n>, <n, n>, a healthy <n, n>, and the number of rows."""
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
        terms = [
            e * n,
            n * n,
            rows * squared(inverse),
            rows,
            np.diff(n, prepend=0) ** 2,
        ]
        sums = np.array(terms)[:, ::-1].cumsum(axis=1)[:, ::-1]
        # A fault that is still in the rest must not count, and its steps hold less of it.
        most = np.minimum(sums[4], _LOUDEST * sums[2])
        sums[:2] *= np.minimum(most / (sums[1] + 1e-300), 1)
        self._sums[sensor] = sums[:4]
        return sums[:4]

    def kept(self, sensor: int) -> float:
        """The share of its last reading that the other gains take to be true."""
        others = self._gains[self._weighing :]
        return 1 - sum(size for own, _, size in others if own == sensor)


def with_own_gain(
    path: Path, target: Array, own: Array, gains: list[Gain]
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


def _rescaling(sizes: Array, kept: float, sums: Array) -> Array | float:
    """The cost of gains that would leave the sensor far from its healthy noise."""
    if np.abs(sizes).max() < _SLIGHT:
        return 0.0
    _, energy, usual, rows = sums
    old, new = (
        np.maximum(
            np.abs(np.log(energy * share**2 / (usual + 1e-300) + 1e-300)) - _OFF, 0
        )
        for share in (kept, kept - sizes)
    )
    is_absurd = np.abs(kept - sizes) < _LEAST_SHARE
    return np.where(is_absurd, np.inf, rows / 2 * np.maximum(new**2 - old**2, 0))


class Shortlist:
    """Gathers the hypotheses that matter, a block at a time."""

    def __init__(
        self, scanner: Scanner, priors: Array, noise: ReadingNoise | None
    ) -> None:
        self._parts, self._bests = list[Fits](), np.zeros((len(priors), 1))
        self._noise, self._barred = noise, np.flatnonzero(priors == 0)
        each = list(enumerate(scanner.candidates))
        self._stuck = [j for j, c in each if c.shape == STUCK and priors[j]]
        self._sensors = {
            j: c.signal or 0
            for j, c in each
            if c.is_sensor_gain(scanner.path.seen.shape[1])
        }

    def take(self, block: Block, variances: Array, among: Array | None = None) -> Array:
        """Gives what each fit takes off the squared error, as (candidates, T)."""
        products, energies = block.products[0], block.energies
        unlikely = {}
        if self._sensors and self._noise:
            products, energies = products.copy(), energies.copy()
            for j, sensor in self._sensors.items():
                sums = self._noise(sensor)[:, block.rows][:, ::-1]
                products[j] -= sums[0]
                # A reading that is mostly noise says nothing of a gain.
                energies[j] = np.where(
                    energies[j] > 2 * sums[1], energies[j] - sums[1], np.inf
                )
                sizes = products[j] / energies[j]
                unlikely[j] = _rescaling(sizes, self._noise.kept(sensor), sums)
        gains = products**2
        gains /= energies
        for j, cost in unlikely.items():
            gains[j] = np.maximum(gains[j] - cost, 0)
        gains[self._stuck] = (2 * products[self._stuck] - energies[self._stuck]).clip(0)
        gains[self._barred] = 0
        scores = gains / variances if among is None else gains * among / variances
        self._bests = np.maximum(self._bests, scores.max(axis=1, keepdims=True))
        best = self._bests.max(initial=0)
        least = np.maximum(self._bests - _BEHIND, _LEAST_GAIN)
        least[self._bests < min((1 - INEXACT) * best, best - _BEHIND)] = np.inf
        if not len((place := np.nonzero(scores >= least))[0]):
            return gains
        self._parts = [
            part
            for part in self._parts
            if (part.gains / part.variances >= least[part.candidates, 0]).any()
        ]
        self._parts.append(
            Fits(
                place[0],
                block.onsets[place[1]],
                gains[place],
                products[place] / energies[place],
                energies[place],
                np.broadcast_to(variances, scores.shape)[place],
            )
        )
        return gains

    def fits(self) -> Fits:
        """All of them."""
        none = np.zeros(0, int), np.zeros(0, int), *np.zeros((4, 0))
        return Fits(*map(np.concatenate, zip(none, *self._parts, strict=True)))
