"""A smooth tail for samples too few to count the rate on."""

from __future__ import annotations

import numpy as np

from .._base import Array

# The prior on the shape spans bounded noise (-0.5) to Student's t(2) (0.5).
_SHAPES = np.linspace(-0.9, 1.2, 70)[:, None]
_PRIOR_MEAN, _PRIOR_WIDTH = 0.0, 0.3
_PEAKS = 2.0


class TailModel:
    """Posterior of a generalised Pareto law for the largest values' square roots.

    `dependence` is the factor by which clustering thins the evidence.
    """

    def __init__(self, values: Array, dependence: float) -> None:
        self._origin = min(values.min(), 0)
        roots = np.sort(np.sqrt(values - self._origin))
        size = int(min(_PEAKS * np.sqrt(len(roots)), len(roots) / 4))
        self._start, self._share = roots[-size - 1], (size + 0.5) / len(roots)
        excess = roots[-size:] - self._start
        typical = max(np.median(excess), excess.mean() / 10, 1e-9 * roots[-1], 1e-300)
        self._scales = typical * np.geomspace(0.3, 8, 80)
        inside = 1 + _SHAPES[..., None] * excess / self._scales[:, None]
        logs = -(1 + 1 / _SHAPES) * np.log(np.maximum(inside, 1e-300)).sum(axis=2)
        logs = (logs - size * np.log(self._scales)) / dependence
        logs = logs - ((_SHAPES - _PRIOR_MEAN) / _PRIOR_WIDTH) ** 2 / 2
        logs[inside.min(axis=2) <= 0] = -np.inf
        weights = np.exp(logs - logs.max()).ravel()
        self._weights = weights / weights.sum()

    def rate(self, threshold: float, level: float) -> float:
        """The rate that the true one stays under with probability `level`."""
        excess = max(np.sqrt(threshold - self._origin) - self._start, 0)
        inside = np.maximum(1 + _SHAPES * excess / self._scales, 0)
        return self._quantile(self._share * inside ** (-1 / _SHAPES), level)

    def threshold(self, rate: float, level: float) -> float:
        """The threshold that keeps under `rate` with probability `level`."""
        excess = self._scales * ((rate / self._share) ** -_SHAPES - 1) / _SHAPES
        return float((self._start + self._quantile(excess, level)) ** 2 + self._origin)

    def _quantile(self, values: Array, level: float) -> float:
        order = np.argsort(values.ravel())
        return float(
            np.interp(level, self._weights[order].cumsum(), values.ravel()[order])
        )
