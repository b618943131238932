"""The false-alarm rate at a threshold, and its inverse: Lemma 1 and Theorem 1.

The detector alarms if z = |w|^2 > alpha, for the whitened residual w = W (r - mu).

**Lemma 1.** Under Gaussian noise, z is chi-squared with p degrees of freedom. With P
the regularised lower incomplete gamma function, the threshold for a rate is

    alpha = 2 inv(P)(1 - rate, p / 2)

**Theorem 1.** If the residual is a mixture whose modes j have the weights pi_j, then

    rate = 1 - sum pi_j M_j,    M_j = P(z <= alpha | r is drawn from mode j)

Within a mode, z is a quadratic form of a Gaussian. The paper finds M_j by integrating
over a sphere, in its equation (*), whose exponent lacks the factor -1/2. Here `Spectra`
inverts that form's Laplace transform, which is one integral for any number of outputs.
The sum is taken over 1 - M_j, so that a rate of 1e-12 keeps its digits.

`Solver` gives that same rate by whichever method suits the number of modes:

    ChiSquared    one standard Gaussian: Lemma 1
    Enumerated    up to a few thousand modes: Theorem 1, term by term
    Contour       more modes, up to three outputs: the same inversion, applied to the
                  product of the terms' transforms, which sums over all modes at once
    Conditional   more modes and outputs: the sum over a weighted sample of the modes

The last two are numerical methods, in `_numerics`. An observer with any memory has far
too many modes to list, so `Contour` is the usual one.
"""

from __future__ import annotations

import math
from collections.abc import Callable
from functools import partial, reduce
from typing import Protocol

import numpy as np
from numpy.typing import ArrayLike
from scipy.special import chdtrc, chdtri

from .._common import checks
from .._common.base import Array, warn
from .._common.estimate import Estimate
from .._common.progress import counted
from .._numerics.conditional import Conditional
from .._numerics.contour import Contour
from .._numerics.mixture import Mixture
from .._numerics.quadratic import PRECISE, Spectra
from .._numerics.roots import (
    LEAST_THRESHOLD,
    OutOfReach,
    Postponed,
    Tail,
    find_threshold,
)
from .._numerics.series import Series, real_log_mgf

_MAX_FLOATS = 3e6  # in the list of modes, about 24 MB
_LATTICE_SCALE = 1e12  # means that agree to twelve decimals are one point mass
_THRESHOLD_RTOL = 1e-10  # on the rate; below the error of the rule for the tails
# Without an `rtol`, each method aims at its own, and this relative error warns.
_WARN_FROM = 1e-2
_GOOD_ENOUGH = 2e-3  # relative error at which no further method is tried
_UNDERFLOW = 1e-299  # an error this small passes, whatever the rate
# Modes up to which listing comes first: for one output, for those that the contour
# method serves, and for more, where the alternative is sampling.
_LIST_SCALAR, _LIST_FEW_OUTPUTS, _LIST_MANY_OUTPUTS = 4096, 256, 2500
_CONTOUR_OUTPUTS = 3  # the most for which there are rules for the directions
_ATOM_TERMS = 40  # point masses of so many terms may coincide enough to be listed
# Total variances that are round-off: of a mode, and of the Gaussian part.
_ATOM_VARIANCE, _BOUNDED_VARIANCE = 1e-18, 1e-11
_IDENTITY_ATOL = 1e-13  # round-off in a whitened covariance
_SURE_RTOL = 1e-6  # a miss of a hundredth of this, or of `rtol`, is a sure alarm
_SURE_DISTANCE = 4  # deviations of the mean past the threshold, to try that bound


class Method(Protocol):
    """A way to the tail P(|w|^2 > x) of one series. It may keep work between calls."""

    name: str
    rtol: float

    def tail(self, x: float) -> Tail:
        """The tail at x > 0."""

    def threshold(self, rate: float) -> tuple[float, Tail]:
        """The least x whose tail is at most `rate`, and that tail."""


class ChiSquared:
    """Lemma 1: the chi-squared table, which is exact if w is a standard Gaussian."""

    name, rtol = "chi-squared", 1e-12

    def __init__(self, dof: int) -> None:
        self._dof = dof

    def tail(self, x: float) -> Tail:
        """1 - P(dof / 2, x / 2)."""
        value = float(chdtrc(self._dof, x))
        return Tail(value, self.rtol * value, math.nan)

    def threshold(self, rate: float) -> tuple[float, Tail]:
        """2 inv(P)(1 - rate, dof / 2)."""
        return float(chdtri(self._dof, rate)), Tail(rate, self.rtol * rate, math.nan)


class Enumerated:
    """Theorem 1 as written: list every mode, and add up their weighted tails.

    It is exact at any rate, and for point masses too.
    """

    name, rtol = "enumerated", 1e-6

    def __init__(self, series: Series) -> None:
        mixture = reduce(_convolve, series.mixtures())
        self._weights, self._neglected = mixture.weights, series.neglected
        self._spectra = Spectra.of(mixture.means, mixture.covariances)
        self._sharpness = max(self._spectra.variances.min(), 1e-30) ** -0.5

    def tail(self, x: float) -> Tail:
        """The sum of pi_j (1 - M_j) at the threshold x."""
        tails, densities = self._spectra.tails(x, PRECISE)
        value, density = float(self._weights @ tails), float(self._weights @ densities)
        # The second term is what round-off in the modes' positions can do.
        error = PRECISE.rtol * value + 1e-14 * x * density
        # What the terms that were taken as Gaussian can do; see `past_series`.
        error += value * min(self._neglected * (self._sharpness + x**0.5) ** 3, 1)
        return Tail(value, error, density)

    def threshold(self, rate: float) -> tuple[float, Tail]:
        """The least x whose tail is at most `rate`, sought from Lemma 1's threshold."""
        guess = chdtri(len(self._spectra.variances), rate)
        return find_threshold(self.tail, rate, float(guess), _THRESHOLD_RTOL)


def mode_rates(modes: Mixture, threshold: float, mean: Array, white: Array) -> Array:
    """1 - M_j for each mode j: its probability that |W (r - mean)|^2 > `threshold`."""
    x = checks.scalar(checked_thresholds(threshold), "threshold")
    _, means, covs = modes.shift(-mean).transform(white)
    return Spectra.of(means, covs).tails(max(x, LEAST_THRESHOLD), PRECISE)[0]


def _convolve(total: Mixture, term: Mixture) -> Mixture:
    """The modes of ``total + term``, with those that coincide on a lattice joined."""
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
    """How many modes of p outputs may be listed within `_MAX_FLOATS`."""
    return _MAX_FLOATS / (2 + p) ** 2


# Choosing a method.


def _candidates(series: Series, rtol: float | None) -> list[Callable[[], Method]]:
    """Constructors of the methods that apply to a series, the most promising first."""
    p, log_count = len(series.mean), series.log_mode_count()
    central = not series.groups and not series.mean.any()
    if central and np.abs(series.cov - np.eye(p)).max() < _IDENTITY_ATOL:
        return [partial(ChiSquared, p)]
    terms = sum(len(group.reach) for group in series.groups)
    listing = partial(Enumerated, series)
    few_outputs = p <= _CONTOUR_OUTPUTS
    most = _LIST_FEW_OUTPUTS if few_outputs else _LIST_MANY_OUTPUTS
    # A mixture that is one term is already listed, however large.
    if terms <= 1 or log_count <= math.log(_LIST_SCALAR if p == 1 else most):
        return [listing]
    methods: list[Callable[[], Method]] = [partial(Conditional, series, rtol)]
    if log_count <= math.log(most_modes(p) / (1 if p == 1 else 4)):
        methods = [listing]
    if few_outputs:
        methods.insert(0, partial(Contour, series, rtol))
    if terms <= _ATOM_TERMS and np.trace(series.narrowest_cov()) < _ATOM_VARIANCE:
        methods.insert(0, listing)  # atoms, which only a list resolves
    return methods


class Solver:
    """Rates and thresholds of z = |w|^2, for a `Series` w.

    It tries the `_candidates` in turn, until one has a small enough error.
    """

    def __init__(self, series: Series, rtol: float | None = None) -> None:
        self._series, self._rtol = series, checked_rtol(rtol)
        self._constructors = _candidates(series, self._rtol)
        self._methods: dict[Callable[[], Method], Method] = {}

    def rates(self, thresholds: Array) -> Estimate:
        """P(|w|^2 > threshold), in the shape of `thresholds`."""
        levels, inverse = np.unique(thresholds, return_inverse=True)
        found = [self._rate(float(x)) for x in counted(levels, "rates")]
        values = np.array([tail.value for tail, _ in found])
        errors = np.array([tail.error for tail, _ in found])
        # Errors aside the tail never rises, so a lower neighbour is as good.
        for i in range(1, len(values)):
            if values[i] > values[i - 1] > 0:
                values[i], errors[i] = values[i - 1], max(errors[i - 1 : i + 1])
        method = ", ".join(dict.fromkeys(name for _, name in found))
        inverse = inverse.reshape(thresholds.shape)
        return self._warn_if_inexact(Estimate(values[inverse], errors[inverse], method))

    def threshold(self, rate: float) -> tuple[float, Estimate]:
        """The least threshold whose rate is at most `rate`, and that rate."""
        x, tail, name = self._best(lambda method: method.threshold(rate))
        return x, self._warn_if_inexact(Estimate(tail.value, tail.error, name))

    def _rate(self, x: float) -> tuple[Tail, str]:
        """P(z > x) and the method's name. Bounds settle the rates 0 and 1 at once."""
        if x > self._support_bound():
            return Tail(0.0, 0.0, 0.0), "bounded support"
        if (miss := self._no_alarm_bound(x)) < min(self._rtol or 1, _SURE_RTOL) / 100:
            return Tail(1.0, miss, 0.0), "Chernoff bound"
        return self._best(lambda method: (x, method.tail(max(x, LEAST_THRESHOLD))))[1:]

    def _no_alarm_bound(self, x: float) -> float:
        """Chernoff's bound on P(z <= x), which is tiny under a large fault."""
        length = math.hypot(*self._series.mean)
        if length < math.sqrt(x) + _SURE_DISTANCE:
            return 1.0
        c, toward = np.geomspace(0.01, 10, 16), -self._series.mean[None] / length
        logs = real_log_mgf(self._series, toward, c)[0][:, 0]
        return math.exp(min((logs + c * math.sqrt(x)).min(), 0))

    def _support_bound(self) -> float:
        """A bound on z itself, which is finite if there are only point masses."""
        series = self._series
        gaussian = np.trace(series.cov) > _BOUNDED_VARIANCE
        if gaussian or any(g.covs.any() for g in series.groups):
            return math.inf
        length = sum(group.reach.sum() for group in series.groups)
        slack = 1e-9 + 1e3 * math.sqrt(abs(np.trace(series.cov)))
        return (length + math.hypot(*series.mean) + slack) ** 2

    def _best(
        self, ask: Callable[[Method], tuple[float, Tail]]
    ) -> tuple[float, Tail, str]:
        """Put a question to each method in turn; give the best x, tail and name."""
        answers, queue = [], list(self._constructors)
        rtol = max(self._rtol or 0, _GOOD_ENOUGH)
        for make in queue:
            try:
                if make not in self._methods:
                    self._methods[make] = make()
                method = self._methods[make]
                x, tail = ask(method)
            except Postponed:
                queue.append(make)  # to go on if the others' answer would warn
                rtol = self._rtol or _WARN_FROM
                continue
            except OutOfReach:
                if make not in self._methods:
                    self._constructors.remove(make)
                continue
            answers.append((x, tail, method.name))
            if tail.error <= rtol * tail.value + _UNDERFLOW:
                break
        if not answers:
            raise ValueError("no method reaches this rate; choose a less extreme one")
        return min(answers, key=lambda answer: answer[1].error)

    def _warn_if_inexact(self, estimate: Estimate) -> Estimate:
        wanted = self._rtol or _WARN_FROM
        value, error = np.ravel(estimate.value), np.ravel(estimate.error)
        short = np.flatnonzero(error > wanted * value + _UNDERFLOW)
        if len(short):
            worst = short[np.argmin(value[short] / error[short])]
            more = "" if self._rtol else "; passing rtol= allows ten times the effort"
            warn(
                f"a relative error of {wanted:g} was not reached within the bounded "
                f"effort: the rate is {value[worst]:.4g} ± {error[worst]:.2g}{more}"
            )
        return estimate


def checked_rtol(rtol: float | None) -> float | None:
    """Check the user's relative tolerance."""
    return None if rtol is None else checks.probability(rtol, "rtol")


def checked_thresholds(threshold: ArrayLike) -> Array:
    """Check the argument `threshold`, which holds one or more thresholds on z."""
    thresholds = checks.real_array(threshold, "threshold")
    if (thresholds < 0).any():
        raise ValueError(
            f"threshold is {thresholds.min():g}, but z is never negative; pass a "
            "positive number"
        )
    return thresholds
