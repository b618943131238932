"""Theorem 1 as written: list every mode, and add their tails."""

from __future__ import annotations

import math
from functools import reduce

from scipy.special import chdtrc, chdtri

from .._noise.mixture import Mixture
from .method import Tail, find_threshold
from .quadratic import PRECISE, Spectra
from .series import Series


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
        mixture = reduce(Mixture.convolve, series.mixtures())
        self._weights, self._neglected = mixture.weights, series.neglected
        self._spectra = Spectra.of(mixture.means, mixture.covariances)

    def tail(self, x: float) -> Tail:
        """The tail at x."""
        tails, densities = self._spectra.tails(x, PRECISE)
        value, density = float(self._weights @ tails), float(self._weights @ densities)
        # The second part is what round-off in the modes' positions can do.
        error = PRECISE.rtol * value + 1e-14 * x * density
        return Tail(value, error + self._neglected * value * (1 + x) ** 1.5, density)

    def threshold(self, rate: float) -> tuple[float, Tail]:
        """The least x whose tail is at most `rate`."""
        guess = chdtri(len(self._spectra.variances), rate)
        return find_threshold(self.tail, rate, float(guess), 1e-10)
