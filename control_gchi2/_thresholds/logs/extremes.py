"""A smooth tail for samples too few to count the rate on."""

from __future__ import annotations

import numpy as np
from scipy.special import gammaincinv

from ..._core.base import Array

_LEVELS = (np.arange(200) + 0.5) / 200


class TailModel:
    """An exponential law for the excess of the largest values over the next one.

    That is the tail of z in any one Gaussian mode. Few values enter, since more
    would reach back into other modes. A `cautious` model takes logarithms first,
    which makes the tail a power law. `dependence` thins the evidence.
    """

    def __init__(
        self, values: Array, size: int, dependence: float, cautious: bool
    ) -> None:
        self._origin, self._cautious = min(values.min(), 0) - 1e-12, cautious
        top = self._forward(np.sort(values)[-size - 1 :])
        self._start, excess = top[0], max((top[1:] - top[0]).mean(), 1e-9 * abs(top[0]))
        # Equally likely values of each parameter, from its gamma posterior.
        k = max(size / dependence, 2)
        spread = gammaincinv(k, _LEVELS) / gammaincinv(k, 0.5)
        self._shares = spread[:, None] * (size + 0.5) / len(values)
        self._scales = excess / spread

    def _forward(self, values: Array) -> Array:
        return np.log(values - self._origin) if self._cautious else values

    def rate(self, threshold: float, level: float) -> float:
        """The rate that the true one stays under with probability `level`."""
        excess = max(float(self._forward(np.array(threshold)) - self._start), 0)
        return float(np.quantile(self._shares * np.exp(-excess / self._scales), level))

    def threshold(self, rate: float, level: float) -> float:
        """The threshold that keeps under `rate` with probability `level`."""
        x = np.quantile(self._start + self._scales * np.log(self._shares / rate), level)
        return float(np.exp(min(x, 700)) + self._origin if self._cautious else x)
