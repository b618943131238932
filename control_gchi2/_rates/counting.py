"""Alarm rates and thresholds counted on recordings, whose samples are dependent.

k alarms in n samples give the rate q = k / n, with Var(q) = c q (1 - q) / n. The factor
c >= 1 comes from the clustering of alarms, and n / c is the effective sample size.
"""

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
FEWEST_SAMPLES = 50  # that healthy recordings must hold
HALVINGS = 16  # the most steps in a search for a threshold
_SMOOTH = 50  # alarms, from which their number is smooth enough to interpolate
_CLOSE = 0.2  # standard errors of the number of alarms, within which a search stops


def autocorrelation(rows: Array) -> Array:
    """The autocorrelations of (T, p) centred rows at lags 1 to `LAGS`: (LAGS, p)."""
    products = [
        np.einsum("ta,ta->a", rows[j:], rows[: len(rows) - j]) for j in range(LAGS + 1)
    ]
    return np.array(products[1:]) / np.where(products[0] > 0, products[0], 1)


def variance_inflation(events: Array) -> float:
    """The factor c by which clustering inflates a count's variance (batch means)."""
    share, factor = events.mean(), 1.0
    for number in (25, 100):  # long batches see slow changes, short ones are steadier
        if 0 < share < 1 and len(events) >= 2 * number:
            parts = batches(events, number)
            variance = parts.mean(axis=1).var(ddof=1) * parts.shape[1]
            factor = max(factor, variance / (share * (1 - share)))
    return factor


def alarm_variance_inflation(values: Array, alarms: Array) -> float:
    """The factor c of the alarms, or of the top 40 to 400 values if that is larger.

    A few alarms alone would understate their clustering.
    """
    share = min(max(40, 3 * alarms.sum()), 400) / len(values)
    level = np.quantile(values, max(1 - share, 0.9), method="higher")
    return max(variance_inflation(alarms), variance_inflation(values > level))


def rate_limits(
    alarms: float, samples: int, factor: float, level: float
) -> tuple[float, float]:
    """The interval of Clopper and Pearson (1934), for k / c alarms in n / c samples."""
    k, n, side = alarms / factor, samples / factor, (1 - level) / 2
    low = betaincinv(k, n - k + 1, side) if k else 0.0
    return float(low), float(betaincinv(k + 1, n - k, 1 - side) if k < n else 1)


def counted_rate(value: float, limits: tuple[float, float], method: str) -> Estimate:
    """An `Estimate` with these limits, whose error is the distance to the farther."""
    return Estimate(value, max(value - limits[0], limits[1] - value), method, limits)


class Fold(NamedTuple):
    """Consecutive samples, and their statistic, as a rule fitted to other samples."""

    statistic: Statistic
    pieces: list[Whitened]
    lead: int = 0  # how many leading pieces only fill the statistic's memory

    @property
    def samples(self) -> int:
        """The number of samples that are scored: not missing, and past the lead."""
        return sum(int(np.sum(~np.isnan(p.z))) for p in self.pieces[self.lead :])


def statistic_values(folds: list[Fold], threshold: float) -> Array:
    """The statistic's values on all folds, past each one's lead and first window."""
    scored = []
    for statistic, pieces, lead in folds:
        memory, parts = statistic.initial_memory(1), [np.empty(0)]
        for samples in pieces:
            values, memory = statistic.update(samples, memory, threshold)
            parts.append(values[0][~np.isnan(values[0])])
        start = max(sum(map(len, parts[: lead + 1])), statistic.filling)
        scored.append(np.concatenate(parts)[start:])
    return require_values(np.concatenate([np.empty(0), *scored]))


def require_values(values: Array) -> Array:
    """Refuse to judge a statistic on a handful of values."""
    if len(values) < FEWEST_SAMPLES / 2:
        raise ValueError("the recordings are too short for this window; shorten it")
    return values


def count_alarms(folds: list[Fold], threshold: float) -> int:
    """The number of scored samples that alarm at this threshold."""
    return int((statistic_values(folds, threshold) > threshold).sum())


def least_threshold(statistic: Statistic, folds: list[Fold], rate: float) -> float:
    """The least threshold at which the recordings alarm at no more than this rate."""
    values = statistic_values(folds, np.inf)
    allowed = min(int(len(values) * rate + 1e-9), len(values) - 1)
    high = np.partition(values, -allowed - 1)[-allowed - 1]
    if statistic.resets:  # its resets make the path depend on the threshold
        search = RootSearch.between(0.0, high, HALVINGS)
        slack = _CLOSE * math.sqrt(allowed)
        for threshold in search:
            alarms = count_alarms(folds, threshold)
            if allowed < _SMOOTH:
                search.narrow(is_below=alarms > allowed)
            elif 0 <= allowed - alarms <= slack:
                search.high = threshold
                break
            else:
                search.step(-math.log((alarms + 1) / (allowed - slack / 2 + 1)))
        high = search.high
    return float(high + 1e-9 * abs(high))  # clear of values that quantisation repeats
