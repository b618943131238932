"""Theorem 1 as written: list every mode, and add their tails."""

from __future__ import annotations

import math
from functools import reduce

import numpy as np
from scipy.special import chdtrc, chdtri

from ..mixture import Mixture
from .method import OutOfReach, Tail, find_threshold
from .quadratic import PRECISE, Spectra
from .series import Series

_MAX_FLOATS = 3e6  # in the list of modes, about 24 MB
_LATTICE_SCALE = 1e12  # means that agree to twelve decimals are one point mass
_THRESHOLD_RTOL = 1e-10  # on the rate; below the error of the rule for the tails


def _convolve(total: Mixture, term: Mixture) -> Mixture:
    """Add a term. Point masses on a lattice coincide, which keeps them few."""
    if len(total.weights) == 1:
        return total.convolve(term)
    if len(total.weights) * len(term.weights) > most_modes(term.means.shape[1]):
        raise OutOfReach
    total = total.convolve(term)
    weights, means, covs = total
    if np.ptp(covs, axis=0).any():
        return total
    keys = np.round(means * _LATTICE_SCALE)
    order = np.lexsort(keys.T)
    starts = np.flatnonzero(np.diff(keys[order], axis=0, prepend=np.inf).any(axis=1))
    first = order[starts]
    return Mixture(np.add.reduceat(weights[order], starts), means[first], covs[first])


def most_modes(p: int) -> float:
    """How many modes may be listed."""
    return _MAX_FLOATS / (2 + p) ** 2


class ChiSquared:
    """The table, which is exact for a standard Gaussian vector (Lemma 1)."""

    name, rtol = "chi-squared", 1e-12

    def __init__(self, dof: int) -> None:
        self._dof = dof

    def tail(self, x: float) -> Tail:
        """The tail at x."""
        value = float(chdtrc(self._dof, x))
        return Tail(value, self.rtol * value, math.nan)

    def threshold(self, rate: float) -> tuple[float, Tail]:
        """The table's threshold."""
        return float(chdtri(self._dof, rate)), Tail(rate, self.rtol * rate, math.nan)


class Enumerated:
    """Exact at any rate and for point masses, where the modes are few."""

    name, rtol = "enumerated", 1e-6

    def __init__(self, series: Series) -> None:
        mixture = reduce(_convolve, series.mixtures())
        self._weights, self._neglected = mixture.weights, series.neglected
        self._spectra = Spectra.of(mixture.means, mixture.covariances)
        self._sharpness = max(self._spectra.variances.min(), 1e-30) ** -0.5

    def tail(self, x: float) -> Tail:
        """The tail at x."""
        tails, densities = self._spectra.tails(x, PRECISE)
        value, density = float(self._weights @ tails), float(self._weights @ densities)
        # The second part is what round-off in the modes' positions can do.
        error = PRECISE.rtol * value + 1e-14 * x * density
        error += value * min(self._neglected * (self._sharpness + x**0.5) ** 3, 1)
        return Tail(value, error, density)

    def threshold(self, rate: float) -> tuple[float, Tail]:
        """The least x whose tail is at most `rate`."""
        guess = chdtri(len(self._spectra.variances), rate)
        return find_threshold(self.tail, rate, float(guess), _THRESHOLD_RTOL)
