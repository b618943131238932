"""Choosing a rate method for the problem, and falling back when it falls short."""

from __future__ import annotations

import math
from collections.abc import Callable
from functools import partial
from typing import NamedTuple

import numpy as np

from ..._core import checks
from ..._core.base import Array, warn
from ..._core.estimate import Estimate
from ..._core.progress import counted
from .conditional import Conditional
from .contour import Contour
from .enumerated import ChiSquared, Enumerated, most_modes
from .method import LEAST_THRESHOLD, Method, OutOfReach, Postponed, Tail
from .series import Series
from .transforms import real_log_mgf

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
