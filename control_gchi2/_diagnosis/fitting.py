"""From the scanner's products to the fits that are worth weighing.

Two shapes are no plain least squares. A stuck actuator has no size to fit. A sensor's
gain is fitted to its own reading, whose noise is in the innovations too: the sum Q of
that noise's squares comes off both the product and the energy (errors in variables).
"""

from __future__ import annotations

from collections.abc import Callable
from functools import cache
from typing import TypeAlias

import numpy as np

from .._core.base import Array
from .candidates import STUCK
from .evidence import Fits
from .path import Path
from .scan import Block, Scanner, squared

# A hypothesis is weighed if its gain is at least the first, and within the second of
# the best one's. The others hold under a millionth of the probability each.
_LEAST_GAIN, _BEHIND = 7.0, 30.0
_LOUDEST = 9.0  # times its usual variance, beyond which a residual is no sensor's noise
_REFINEMENTS = 4

# From a sensor, to Q for each onset.
Noise: TypeAlias = Callable[[int], Array]


def own_noise(path: Path, rest: Array) -> Noise:
    """Q as the rest shows it: the sum of r[i] (inv(S) r)[i] from each row on.

    A fault that is still in the rest must not count. Its steps are mostly free of it.
    """
    W = path.steady.W
    inverse = np.linalg.pinv(W / (units := np.linalg.norm(W, axis=0) + 1e-300))

    @cache
    def of(sensor: int) -> Array:
        one, other = (rest @ np.c_[inverse[sensor], W[:, sensor] / units[sensor]]).T
        steps = np.diff(one, prepend=0) * np.diff(other, prepend=0)
        each = one * other, steps, _LOUDEST * path.seen[:, sensor]
        return np.min([values[::-1].cumsum()[::-1] for values in each], axis=0)

    return of


def sensor_gain(
    path: Path, target: Array, own: Array, sensor: int, onset: int
) -> Noise:
    """Q for a target that holds the gain whose signature is `own`."""
    product, energy, Q = float(np.vdot(own, target)), squared(own), 0.0
    for _ in range(_REFINEMENTS):
        size = (product - Q) / max(energy - Q, 1e-3 * energy)
        rest = target - size * own
        rest[onset:] /= np.copysign(max(abs(1 - size), 1e-3), 1 - size)
        noise = own_noise(path, rest)
        Q = float(noise(sensor)[onset])
    return noise


class Shortlist:
    """Gathers the hypotheses that matter, a block at a time."""

    def __init__(self, scanner: Scanner, priors: Array, noise: Noise | None) -> None:
        self._parts, self._least = list[Fits](), _LEAST_GAIN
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
        if self._sensors and self._noise:
            products, energies = products.copy(), energies.copy()
            for j, sensor in self._sensors.items():
                Q = self._noise(sensor)[block.rows][::-1]
                products[j] -= Q
                # A reading that is mostly noise says nothing of a gain.
                energies[j] = np.where(
                    energies[j] > 2 * np.abs(Q), energies[j] - Q, np.inf
                )
        gains = products**2
        gains /= energies
        gains[self._stuck] = (2 * products[self._stuck] - energies[self._stuck]).clip(0)
        gains[self._barred] = 0
        scores = gains / variances if among is None else gains * among / variances
        if (best := scores.max(initial=0)) < self._least:
            return gains
        if best - _BEHIND > self._least + _BEHIND:  # all so far are out of the running
            self._parts = []
        self._least = max(self._least, best - _BEHIND)
        place = np.nonzero(scores >= self._least)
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
