"""The exponentially weighted moving average of the residual."""

from __future__ import annotations

import math
from functools import cached_property
from typing import Any, Self

import numpy as np
from numpy.typing import ArrayLike

from .. import _checks
from .._base import Array
from .._chains.autoregression import Autoregression
from .._chains.law import Law
from .._dynamics import Dynamics
from .._filter import LinearFilter
from .._linalg import whitening
from .._residual.whitener import Whitened, Whitener
from .baseline import Baseline
from .statistic import Range, SquaredLength, Statistic

_FORGOTTEN = 1e-4  # share of the variance that the start may still account for
_LEAST_SMOOTHING = 1e-6  # a memory of `_limits.HORIZON` samples


class Ewma(Statistic):
    """m' inv(cov) m, for m[k] = (1 - smoothing) m[k-1] + smoothing (r[k] - mean).

    The memory is m, in the coordinates that whiten it.
    """

    kind, setting_names = "ewma", ("smoothing",)
    free_setting = Range("smoothing", 1.0, 1e-3)
    smoothing: float
    cov: Array  # of m in steady state, in the outputs' units
    _average: Dynamics

    def __init__(self, whitener: Whitener, smoothing: float, cov: ArrayLike) -> None:
        smoothing, p = _checked_smoothing(smoothing), len(whitener.moments.mean)
        cov = _checks.matrix(cov, "the average's cov", (p, p), "outputs x outputs")
        white = whitening(whitener.matrix @ cov @ whitener.matrix.T).matrix
        if len(white) < whitener.dof:
            raise ValueError(
                f"with smoothing {smoothing:g} the average has no noise left in some "
                "direction; pass a larger smoothing"
            )
        self._set(whitener=whitener, smoothing=smoothing, cov=cov)
        self._set(_average=_average(smoothing, white))

    @classmethod
    def build(cls, baseline: Baseline, **settings: Any) -> Self:
        """With the covariance that the average has in the baseline."""
        smoothing = _checked_smoothing(settings.get("smoothing"))
        whitener = baseline.whitener
        cov = baseline.filtered_cov(_average(smoothing, np.eye(whitener.dof)))
        return cls(whitener, smoothing, whitener.colouring @ cov @ whitener.colouring.T)

    def record(self) -> dict[str, Any]:
        """See `Statistic.record`."""
        return {"smoothing": self.smoothing, "cov": self.cov}

    def describe(self) -> str:
        """See `Statistic.describe`."""
        return f"ewma with smoothing {self.smoothing:g}"

    def initial_memory(self, runs: int) -> Array:
        """An average of zero."""
        return np.zeros((runs, self.whitener.dof))

    @cached_property
    def _filter(self) -> LinearFilter:
        return LinearFilter(self._average)

    def update(
        self, samples: Whitened, memory: Array, threshold: float | Array
    ) -> tuple[Array, Array]:
        """The average stands still over samples that lack every output."""
        w, z, incomplete = samples
        if complete := np.isfinite(z).all():
            m, memory = self._filter(w, memory)
        else:
            m, memory = self._skipping(w, np.isnan(z), memory)
        values = np.einsum("rta,rta->rt", m, m)
        if incomplete is not None:
            # Holes can shrink the average's spread too; ignoring that is the safe side.
            added, axes = np.linalg.eigh(incomplete.filter_extra_cov)
            along = np.einsum("tab,ta->tb", axes, m[0, incomplete.rows])
            values[0, incomplete.rows] = (along**2 / (1 + added.clip(0))).sum(axis=1)
        return (values if complete else np.where(np.isfinite(z), values, z)), memory

    def _skipping(self, w: Array, absent: Array, memory: Array) -> tuple[Array, Array]:
        """Filter each run's present samples as if they followed each other."""
        order = np.argsort(absent, axis=1, kind="stable")[..., None]
        packed, _ = self._filter(np.take_along_axis(w, order, axis=1), memory)
        history = np.concatenate([memory[:, None], packed], axis=1)
        m = np.take_along_axis(history, (~absent).cumsum(axis=1)[..., None], axis=1)
        return m, m[:, -1].copy()

    def memory_span(self, threshold: float) -> int:
        """Until the variance of its start has died away."""
        keep = 1 - self.smoothing
        return math.ceil(math.log(_FORGOTTEN) / math.log(keep**2)) if keep else 0

    @property
    def squared_length(self) -> SquaredLength:
        """Of the whitened average."""
        return SquaredLength(self._average)

    def chain(self, law: Law, before: Law | None) -> Autoregression:
        """See `Statistic.chain`."""
        step = Law(law.mixture.transform(self._average.G))
        return Autoregression(step, 1 - self.smoothing)


def _average(smoothing: float, white: Array) -> Dynamics:
    """The filter from w to ``white @ m``, whose state is its last output."""
    keep = (1 - smoothing) * np.eye(len(white))
    return Dynamics(keep, smoothing * white, keep, smoothing * white)


def _checked_smoothing(smoothing: Any) -> float:
    if smoothing is None:
        raise ValueError(
            "kind='ewma' needs smoothing=, the weight of the newest sample; 0.05 "
            "averages over about 40 samples"
        )
    value = _checks.scalar(smoothing, "smoothing")
    if not _LEAST_SMOOTHING <= value <= 1:
        raise ValueError(
            f"smoothing is {value:g}; it is the weight of the newest sample, so pass a "
            f"number from {_LEAST_SMOOTHING:g} to 1, such as 2 / n to average n samples"
        )
    return value
