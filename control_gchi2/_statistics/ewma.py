"""The exponentially weighted moving average of the residual."""

from __future__ import annotations

import math
from functools import cached_property
from typing import Any, Self

import numpy as np
from numpy.typing import ArrayLike
from scipy.signal import lfilter

from .. import _checks
from .._base import Array
from .._chains.autoregression import Autoregression
from .._chains.law import Law
from .._dynamics import Dynamics
from .._filter import LinearFilter
from .._linalg import deviations, whitening
from .._residual.moments import Moments
from .._residual.whitener import Incomplete, Whitened, Whitener, for_rows
from .baseline import Baseline
from .statistic import Range, SquaredLength, Statistic

_FORGOTTEN = 1e-4  # share of the variance that the start may still account for
_LEAST_SMOOTHING = 1e-6  # a memory of `_limits.HORIZON` samples


class Ewma(Statistic):
    """m' inv(cov) m, for m[k] = (1 - smoothing) m[k-1] + smoothing (r[k] - mean).

    The memory is m. Each output's average stands still while that output is missing.
    """

    kind, setting_names = "ewma", ("smoothing",)
    reads_holes, free_setting = True, Range("smoothing", 1.0, 1e-3)
    smoothing: float
    cov: Array  # of m in steady state, in the outputs' units
    _white: Array  # from m to its whitened form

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
        self._set(_white=white @ whitener.matrix)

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
        return np.zeros((runs, len(self.cov)))

    @cached_property
    def _filter(self) -> LinearFilter:
        average = _average(self.smoothing, self.whitener.colouring)
        return LinearFilter(average.transform(self._white))

    def update(
        self, samples: Whitened, memory: Array, threshold: float | Array
    ) -> tuple[Array, Array]:
        """See `Statistic.update`."""
        w, z, incomplete = samples
        if incomplete is None:
            white, memory = self._filter(w, memory)
            values = np.einsum("rta,rta->rt", white, white)
        else:
            values, memory = self._with_holes(incomplete, memory[0])
        return (
            values if np.isfinite(z).all() else np.where(np.isfinite(z), values, z)
        ), memory

    def _with_holes(self, incomplete: Incomplete, start: Array) -> tuple[Array, Array]:
        index, seen, ages, _, assumed, extra = incomplete.coverage
        m, keep = np.empty(incomplete.centred.shape), 1 - self.smoothing
        for i, present in enumerate(seen.T.take(index, axis=1)):
            own, _ = lfilter(
                [self.smoothing],
                [1, -keep],
                incomplete.centred[present, i],
                zi=[keep * start[i]],
            )
            m[:, i] = np.append(start[i], own)[present.cumsum()]
        # Recordings may have shown another steady covariance than the tracker takes.
        own = Whitener(Moments(0 * start, self.cov, deviations(self.cov)))
        if not np.allclose(assumed, self.cov, 1e-6, 0):
            stretch = _nearest_stretch(assumed, self.cov)
            extra = stretch @ extra @ stretch.T
        everything = np.ones_like(seen)
        white = for_rows(own.partial(everything, extra), index, m)
        z = np.einsum("ta,ta->t", white, white)
        return incomplete.equivalence(z, index, everything, extra, ages)[None], m[
            -1:
        ].copy()

    @property
    def averaging(self) -> float:
        """Its smoothing."""
        return self.smoothing

    def progress(self, memory: Array, threshold: float) -> Array:
        """Its latest value."""
        return super().progress(memory @ self._white.T, threshold)

    def memory_span(self, threshold: float) -> int:
        """Until the variance of its start has died away."""
        keep = 1 - self.smoothing
        return math.ceil(math.log(_FORGOTTEN) / math.log(keep**2)) if keep else 0

    @property
    def squared_length(self) -> SquaredLength:
        """Of the whitened average."""
        return SquaredLength(
            _average(self.smoothing, self._white @ self.whitener.colouring)
        )

    def chain(self, law: Law, before: Law | None) -> Autoregression:
        """See `Statistic.chain`."""
        entry = self.smoothing * self._white @ self.whitener.colouring
        step = Law(law.mixture.transform(entry))
        return Autoregression(step, 1 - self.smoothing)


def _average(smoothing: float, entry: Array) -> Dynamics:
    """The filter from w to the average of ``entry @ w``, whose state is that too."""
    keep = (1 - smoothing) * np.eye(len(entry))
    return Dynamics(keep, smoothing * entry, keep, smoothing * entry)


def _nearest_stretch(cov: Array, wanted: Array) -> Array:
    """A matrix that turns one covariance into another, mixing the signals least."""
    roots = []
    for each in cov, wanted:
        units = np.where(each.diagonal() > 0, deviations(each), 1)
        values, vectors = np.linalg.eigh(each / np.outer(units, units))
        roots.append(units[:, None] * vectors * np.sqrt(values.clip(1e-12)) @ vectors.T)
    return roots[1] @ np.linalg.inv(roots[0])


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
