"""Choosing a rate method for the problem, and falling back when it falls short."""

from __future__ import annotations

import math
from collections.abc import Callable
from functools import partial

import numpy as np

from .. import _checks
from .._base import Array, warn
from .._estimate import Estimate
from .conditional import Conditional
from .contour import Contour
from .enumerated import ChiSquared, Enumerated, most_modes
from .method import Method, OutOfReach, Tail
from .series import Series
from .transforms import real_log_mgf

# Without an `rtol`, each method aims at its own, and only this much is remarked on.
_DEFAULT_ALARM = 1e-2
_GOOD_ENOUGH = 2e-3


def checked_rtol(rtol: float | None) -> float | None:
    """Check the user's relative tolerance."""
    return None if rtol is None else _checks.probability(rtol, "rtol")


class Solver:
    """Rates and thresholds of one series."""

    def __init__(self, series: Series, rtol: float | None = None) -> None:
        self._series, self._rtol = series, checked_rtol(rtol)
        self._makers = _candidates(series, self._rtol)
        self._methods: dict[Callable[[], Method], Method] = {}

    def rates(self, thresholds: Array) -> Estimate:
        """P(|w|^2 > threshold), in the shape of `thresholds`."""
        levels, inverse = np.unique(thresholds, return_inverse=True)
        found = [self._rate(float(x)) for x in levels]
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
        if (miss := self._chance_inside(x)) < min(self._rtol or 1, 1e-6) / 100:
            return Tail(1.0, miss, 0.0), "Chernoff bound"
        return self._best(lambda method: (x, method.tail(max(x, 1e-24))))[1:]

    def _chance_inside(self, x: float) -> float:
        """A bound on P(|w|^2 <= x), which is tiny under a large fault."""
        length = math.hypot(*self._series.mean)
        if length < math.sqrt(x) + 4:
            return 1.0
        c, toward = np.geomspace(0.01, 10, 16), -self._series.mean[None] / length
        logs = real_log_mgf(self._series, toward, c)[0][:, 0]
        return math.exp(min((logs + c * math.sqrt(x)).min(), 0))

    def _largest(self) -> float:
        """A bound on |w|^2, finite when there are only point masses."""
        series = self._series
        if np.trace(series.cov) > 1e-11 or any(g.covs.any() for g in series.groups):
            return math.inf
        length = sum(group.reach.sum() for group in series.groups)
        slack = 1e-9 + 1e3 * math.sqrt(abs(np.trace(series.cov)))
        return (length + math.hypot(*series.mean) + slack) ** 2

    def _best(
        self, ask: Callable[[Method], tuple[float, Tail]]
    ) -> tuple[float, Tail, str]:
        answers = []
        for make in list(self._makers):
            try:
                if make not in self._methods:
                    self._methods[make] = make()
                method = self._methods[make]
                x, tail = ask(method)
            except OutOfReach:
                if make not in self._methods:
                    self._makers.remove(make)
                continue
            answers.append((x, tail, method.name))
            if tail.error <= max(self._rtol or 0, _GOOD_ENOUGH) * tail.value + 1e-299:
                break
        if not answers:
            raise ValueError("no method reaches this rate; choose a less extreme one")
        return min(answers, key=lambda answer: answer[1].error)

    def _checked(self, estimate: Estimate) -> Estimate:
        wanted = self._rtol or _DEFAULT_ALARM
        value, error = np.ravel(estimate.value), np.ravel(estimate.error)
        short = np.flatnonzero(error > wanted * value + 1e-299)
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
    if central and np.abs(series.cov - np.eye(p)).max() < 1e-13:
        return [partial(ChiSquared, p)]
    terms = sum(len(group.reach) for group in series.groups)
    listing = partial(Enumerated, series)
    # A mixture that is one term is already listed, however large.
    if terms <= 1 or log_count <= math.log(4096 if p == 1 else 256 if p <= 3 else 2500):
        return [listing]
    methods: list[Callable[[], Method]] = [partial(Conditional, series, rtol)]
    if log_count <= math.log(most_modes(p) / (1 if p == 1 else 4)):
        methods = [listing]
    if p <= 3:
        methods.insert(0, partial(Contour, series, rtol))
    if terms <= 40 and np.trace(series.narrowest_cov()) < 1e-18:
        methods.insert(0, listing)  # atoms, which only a list resolves
    return methods
