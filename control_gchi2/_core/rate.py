"""Theorem 1 as written: list every mode, and add their tails."""

from __future__ import annotations

import math
from collections.abc import Callable
from functools import partial, reduce
from typing import NamedTuple, Protocol

import numpy as np
from numpy.typing import ArrayLike
from scipy.special import chdtrc, chdtri

from .._arguments.noises import checked_covariance
from .._common import checks
from .._common.base import Array, warn
from .._common.estimate import Estimate
from .._common.progress import counted, takes_progress
from .._numerics.conditional import Conditional
from .._numerics.contour import Contour
from .._numerics.linalg import whitening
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
from .distribution import ResidualDistribution
from .noise import FilteredNoise, GMMNoise, flat_mixture, process_of
from .observer import Observer
from .residual import current_series, require_noise, residual_series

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


# MERGED: Choosing a rate method for the problem, and falling back when it falls short.


# Without an `rtol`, each method aims at its own, and only this much is remarked on.
_DEFAULT_ALARM = 1e-2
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


class _Answer(NamedTuple):
    threshold: float
    tail: Tail
    method: str


def checked_rtol(rtol: float | None) -> float | None:
    """Check the user's relative tolerance."""
    return None if rtol is None else checks.probability(rtol, "rtol")


class Solver:
    """Rates and thresholds of one series."""

    def __init__(self, series: Series, rtol: float | None = None) -> None:
        self._series, self._rtol = series, checked_rtol(rtol)
        self._makers = _candidates(series, self._rtol)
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
        return self._checked(Estimate(values[inverse], errors[inverse], method))

    def threshold(self, rate: float) -> tuple[float, Estimate]:
        """The least threshold whose rate is at most `rate`, and that rate."""
        x, tail, name = self._best(lambda method: method.threshold(rate))
        return x, self._checked(Estimate(tail.value, tail.error, name))

    def _rate(self, x: float) -> tuple[Tail, str]:
        if x > self._largest():
            return Tail(0.0, 0.0, 0.0), "bounded support"
        if (miss := self._chance_inside(x)) < min(self._rtol or 1, _SURE_RTOL) / 100:
            return Tail(1.0, miss, 0.0), "Chernoff bound"
        best = self._best(lambda method: (x, method.tail(max(x, LEAST_THRESHOLD))))
        return best.tail, best.method

    def _chance_inside(self, x: float) -> float:
        """A bound on P(|w|^2 <= x), which is tiny under a large fault."""
        length = math.hypot(*self._series.mean)
        if length < math.sqrt(x) + _SURE_DISTANCE:
            return 1.0
        c, toward = np.geomspace(0.01, 10, 16), -self._series.mean[None] / length
        logs = real_log_mgf(self._series, toward, c)[0][:, 0]
        return math.exp(min((logs + c * math.sqrt(x)).min(), 0))

    def _largest(self) -> float:
        """A bound on |w|^2, finite when there are only point masses."""
        series = self._series
        gaussian = np.trace(series.cov) > _BOUNDED_VARIANCE
        if gaussian or any(g.covs.any() for g in series.groups):
            return math.inf
        length = sum(group.reach.sum() for group in series.groups)
        slack = 1e-9 + 1e3 * math.sqrt(abs(np.trace(series.cov)))
        return (length + math.hypot(*series.mean) + slack) ** 2

    def _best(self, ask: Callable[[Method], tuple[float, Tail]]) -> _Answer:
        answers, queue = [], list(self._makers)
        rtol = max(self._rtol or 0, _GOOD_ENOUGH)
        for make in queue:
            try:
                if make not in self._methods:
                    self._methods[make] = make()
                method = self._methods[make]
                x, tail = ask(method)
            except Postponed:
                queue.append(make)  # to go on if the others' answer would warn
                rtol = self._rtol or _DEFAULT_ALARM
                continue
            except OutOfReach:
                if make not in self._methods:
                    self._makers.remove(make)
                continue
            answers.append(_Answer(x, tail, method.name))
            if tail.error <= rtol * tail.value + _UNDERFLOW:
                break
        if not answers:
            raise ValueError("no method reaches this rate; choose a less extreme one")
        return min(answers, key=lambda answer: answer.tail.error)

    def _checked(self, estimate: Estimate) -> Estimate:
        wanted = self._rtol or _DEFAULT_ALARM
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


def _candidates(series: Series, rtol: float | None) -> list[Callable[[], Method]]:
    """The methods that apply, the most promising first."""
    p, log_count = len(series.mean), series.log_count()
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


@takes_progress
def false_alarm_rate(
    observer: Observer | ResidualDistribution | GMMNoise | FilteredNoise,
    threshold: ArrayLike,
    *,
    rtol: float | None = None,
    progress: bool | None = None,
) -> Estimate:
    """Compute how often a chi-squared detector alarms when there is no fault.

    This is P(z > threshold) for ``z = (r - mean)' inv(cov) (r - mean)``. Where the
    covariance is singular, z is taken in the subspace that has noise.

    Parameters
    ----------
    observer : Observer, ResidualDistribution, GMMNoise or FilteredNoise
        An observer stands for its steady residual, a noise for r itself.
    threshold : float or array_like
    rtol : float, optional
        The relative error to aim for. By default 1e-6 for one output, 1e-4 for two
        or three, and 5e-3 for more.
    progress : bool, optional
        Show a progress bar, as in `tune_detector`.

    Returns
    -------
    Estimate
        In the shape of `threshold`. It takes the noises as exact; the error of a
        fitted one is in ``Detector(observer, threshold).false_alarm_rate``.

    Warns
    -----
    AccuracyWarning
        If the error exceeds `rtol`, or 1% when `rtol` was not given.

    See Also
    --------
    tune_detector : The threshold for a rate.
    detection_rate : The rate under a fault.

    References
    ----------
    N. Hashemi and J. Ruths, "Generalized chi-squared detector for LTI systems with
    non-Gaussian noise".

    Examples
    --------
    The table's threshold for 0.1% gives far more under outliers:

    >>> noise = gc.GMMNoise([0.95, 0.05], [0, 0], [1, 25])
    >>> plant = ct.ss(1, 1, 1, 0, dt=1)
    >>> observer = gc.design_observer(plant, sensor_noise=noise, gain=0.1)
    >>> print(f"{gc.false_alarm_rate(observer, 10.83):.2%}")
    1.59%
    """
    thresholds = checked_thresholds(threshold)
    if isinstance(observer, GMMNoise):
        white = whitening(observer.cov).matrix
        if not len(white):
            raise ValueError("the mixture has no noise at all; give it a covariance")
        series = current_series(process_of(observer), white).tidy()
    elif isinstance(observer, FilteredNoise):
        process = process_of(observer)
        white = require_noise(process, whitening(observer.cov).matrix)
        series = residual_series(process, white)
    elif isinstance(observer, ResidualDistribution):
        series = observer._series
    else:
        series = ResidualDistribution(observer)._series
    return Solver(series, rtol).rates(thresholds)


def checked_thresholds(threshold: ArrayLike) -> Array:
    """Check thresholds on z."""
    thresholds = checks.real_array(threshold, "threshold")
    if (thresholds < 0).any():
        raise ValueError(
            f"threshold is {thresholds.min():g}, but z is never negative; pass a "
            "positive number"
        )
    return thresholds


def mode_rates(mixture: GMMNoise, threshold: float, mean: Array, white: Array) -> Array:
    x = checks.scalar(checked_thresholds(threshold), "threshold")
    _, means, covs = flat_mixture(mixture).shift(-mean).transform(white)
    return Spectra.of(means, covs).tails(max(x, LEAST_THRESHOLD), PRECISE)[0]


def mode_probabilities(
    mixture: GMMNoise,
    threshold: float,
    *,
    mean: ArrayLike | None = None,
    cov: ArrayLike | None = None,
) -> Array:
    """Compute each mode's probability M_j of raising no alarm (Theorem 1).

    The false-alarm rate is ``1 - mixture.weights @ M``.

    Parameters
    ----------
    mixture : GMMNoise
        The residual, for example from `ResidualDistribution.to_mixture`.
    threshold : float
    mean, cov : array_like, optional
        Centre and shape of the detector's ellipsoid; the mixture's own by default.

    Returns
    -------
    ndarray, shape (modes,)

    See Also
    --------
    false_alarm_rate : The rate, without listing the modes.

    References
    ----------
    N. Hashemi and J. Ruths, "Generalized chi-squared detector for LTI systems with
    non-Gaussian noise".

    Examples
    --------
    P(6 x1^2 + 3 x2^2 + x3^2 <= 7) for standard normal x:

    >>> mode = gc.GMMNoise.gaussian([6, 3, 1])
    >>> gc.mode_probabilities(mode, 7, cov=np.eye(3)).round(4)
    array([0.4936])
    """
    checks.instance(mixture, GMMNoise, "mixture", "residual.to_mixture()")
    d = mixture.dim
    centre = mixture.mean if mean is None else checks.vector(mean, "mean", d, "outputs")
    shape = mixture.cov if cov is None else checked_covariance(cov, "cov")
    white = whitening(checks.matrix(shape, "cov", (d, d), "like the mixture's")).matrix
    if not len(white):
        raise ValueError("the covariance is zero, so z is not defined; pass cov=")
    return 1 - mode_rates(mixture, threshold, centre, white)


class Method(Protocol):
    """A way to the tail of |w|^2 for one series. It may keep work between calls."""

    name: str
    rtol: float

    def tail(self, x: float) -> Tail:
        """The tail at x > 0."""

    def threshold(self, rate: float) -> tuple[float, Tail]:
        """The least x whose tail is at most `rate`, and that tail."""
