"""Rates counted on dependent samples, and how sure they are."""

from __future__ import annotations

import numpy as np
from scipy.special import betaincinv

from ..._core.base import Array
from ..._core.estimate import Estimate
from ..._core.linalg import batches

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


def measured(value: float, limits: tuple[float, float], method: str) -> Estimate:
    """A rate with unequal limits."""
    return Estimate(value, max(value - limits[0], limits[1] - value), method, limits)
