"""Rates counted on dependent samples, and how sure they are."""

from __future__ import annotations

import math
from typing import NamedTuple

import numpy as np
from scipy.special import betaincinv

from .._common.base import Array
from .._common.estimate import Estimate
from .._core.run import Whitened
from .._core.statistic import Statistic
from .._numerics.linalg import batches
from .._numerics.roots import RootSearch

LAGS = 5  # of the autocorrelation that a calibrated detector keeps


def autocorrelation(rows: Array) -> Array:
    """Of each column of centred rows, at lags 1 to `LAGS`."""
    products = [
        np.einsum("ta,ta->a", rows[j:], rows[: len(rows) - j]) for j in range(LAGS + 1)
    ]
    return np.array(products[1:]) / np.where(products[0] > 0, products[0], 1)


def dependence(events: Array) -> float:
    """By what factor clustering inflates the variance of a count (batch means)."""
    share, factor = events.mean(), 1.0
    for number in (25, 100):  # long batches see slow changes, short ones are steadier
        if 0 < share < 1 and len(events) >= 2 * number:
            parts = batches(events, number)
            variance = parts.mean(axis=1).var(ddof=1) * parts.shape[1]
            factor = max(factor, variance / (share * (1 - share)))
    return factor


def tail_dependence(values: Array, alarms: Array) -> float:
    """`dependence` of the alarms. Few alarms understate it, so more values join in."""
    more = min(max(40, 3 * alarms.sum()), 400) / len(values)
    level = np.quantile(values, max(1 - more, 0.9), method="higher")
    return max(dependence(alarms), dependence(values > level))


def rate_limits(
    alarms: float, samples: int, factor: float, level: float
) -> tuple[float, float]:
    """Clopper and Pearson's limits, with samples thinned by `factor`."""
    k, n, side = alarms / factor, samples / factor, (1 - level) / 2
    low = betaincinv(k, n - k + 1, side) if k else 0.0
    return float(low), float(betaincinv(k + 1, n - k, 1 - side) if k < n else 1)


def counted_rate(value: float, limits: tuple[float, float], method: str) -> Estimate:
    """A rate with unequal limits."""
    return Estimate(value, max(value - limits[0], limits[1] - value), method, limits)


FEWEST_SAMPLES = 50


class Fold(NamedTuple):
    """Consecutive samples, and the statistic that scores them: as a rule, unseen."""

    statistic: Statistic
    pieces: list[Whitened]
    lead: int = 0  # how many of the pieces only fill its memory

    @property
    def samples(self) -> int:
        """How many samples it scores."""
        return sum(int(np.sum(~np.isnan(p.z))) for p in self.pieces[self.lead :])


def statistic_values(stretches: list[Fold], threshold: float) -> Array:
    """The statistic's values, from each recording's first full one on."""
    found = []
    for statistic, pieces, lead in stretches:
        memory, parts = statistic.initial_memory(1), [np.empty(0)]
        for samples in pieces:
            values, memory = statistic.update(samples, memory, threshold)
            parts.append(values[0][~np.isnan(values[0])])
        start = max(sum(map(len, parts[: lead + 1])), statistic.filling)
        found.append(np.concatenate(parts)[start:])
    return require_values(np.concatenate([np.empty(0), *found]))


def require_values(values: Array) -> Array:
    """Refuse to judge a statistic on a handful of values."""
    if len(values) < FEWEST_SAMPLES / 2:
        raise ValueError("the recordings are too short for this window; shorten it")
    return values


HALVINGS = 16  # of the range of a threshold that must be searched for
_SMOOTH = 50  # alarms, from which their number is smooth enough to interpolate
_CLOSE = 0.2  # standard errors of that number, within which the search may stop


def count_alarms(runs: list[Fold], threshold: float) -> int:
    return int((statistic_values(runs, threshold) > threshold).sum())


def least_threshold(statistic: Statistic, runs: list[Fold], rate: float) -> float:
    """The least threshold at which the recordings alarm at no more than this rate."""
    values = statistic_values(runs, np.inf)
    allowed = min(int(len(values) * rate + 1e-9), len(values) - 1)
    high = np.partition(values, -allowed - 1)[-allowed - 1]
    if statistic.resets:  # its resets make the path depend on the threshold
        high = _search(runs, allowed, high)
    return float(high + 1e-9 * abs(high))  # clear of values that quantisation repeats


def _search(runs: list[Fold], allowed: int, high: float) -> float:
    """The least threshold under `high` that gives no more alarms than `allowed`."""
    search, slack = RootSearch.between(0.0, high, HALVINGS), _CLOSE * math.sqrt(allowed)
    for threshold in search:
        alarms = count_alarms(runs, threshold)
        if allowed < _SMOOTH:
            search.narrow(is_below=alarms > allowed)
        elif 0 <= allowed - alarms <= slack:
            return threshold
        else:
            search.step(-math.log((alarms + 1) / (allowed - slack / 2 + 1)))
    return search.high
