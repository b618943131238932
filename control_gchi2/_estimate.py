"""A computed number together with its accuracy."""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from ._base import Array, Immutable, read_only


class Estimate(Immutable):
    """A rate or run length, with an error bar and the method that gave it.

    ``float(estimate)``, ``numpy.asarray(estimate)`` and format specifications
    use the value.

    Parameters
    ----------
    value, error : array_like
        The number or numbers, and their absolute errors.
    method : str
        How the value was obtained.
    interval : pair of array_like, optional
        Lower and upper limits, where they are not ``value -/+ error``.

    Attributes
    ----------
    value, error : float or ndarray
        The error is a bound for deterministic methods, a 99.9% limit for
        sampled ones, and a 95% limit for a rate measured on recordings.
    method : str
    interval : tuple
        Lower and upper limits of the true value.

    Examples
    --------
    >>> gc.Estimate(0.0010002, 3e-7, "conditional")
    0.0010002 ± 3e-07 (conditional)
    """

    value: Any
    error: Any
    method: str
    interval: tuple[Any, Any]

    def __init__(
        self,
        value: ArrayLike,
        error: ArrayLike,
        method: str,
        interval: tuple[ArrayLike, ArrayLike] | None = None,
    ) -> None:
        centre, width = _own(value), _own(error)
        if interval is None:
            interval = np.maximum(centre - width, 0), centre + width
        self._set(
            value=centre,
            error=width,
            method=method,
            interval=(_own(interval[0]), _own(interval[1])),
        )

    def __float__(self) -> float:
        if np.size(self.value) != 1:
            raise TypeError("this Estimate holds several values; use .value")
        return np.asarray(self.value).item()

    def __array__(self, dtype: Any = None, copy: bool | None = None) -> Array:
        return np.array(self.value, dtype=dtype)

    def __format__(self, spec: str) -> str:
        return format(float(self), spec) if spec else repr(self)

    def __repr__(self) -> str:
        if np.ndim(self.value):
            values = np.array2string(self.value, precision=5, threshold=12)
            worst = np.max(self.error, initial=0)
            return f"{values} ± {worst:.2g} at most ({self.method})"
        low, high = self.interval
        if (
            min(self.value - low, high - self.value)
            < 0.8 * self.error
            < self.value * 1e6
        ):
            return f"{self.value:.3g} in [{low:.3g}, {high:.3g}] ({self.method})"
        ratio = self.value / self.error if 0 < self.error < np.inf else 1e7
        digits = int(np.clip(np.log10(max(ratio, 1)) + 2, 2, 7))
        return f"{self.value:.{digits}g} ± {self.error:.2g} ({self.method})"


def stack(estimates: Sequence[Estimate], shape: tuple[int, ...]) -> Estimate:
    """Join the values and errors of several estimates into one of this shape."""
    values, errors = np.array([[e.value, e.error] for e in estimates]).swapaxes(0, 1)
    return Estimate(values.reshape(shape), errors.reshape(shape), _methods(estimates))


def _methods(estimates: Sequence[Estimate]) -> str:
    """The methods behind these estimates, each named once."""
    names = (name for e in estimates for name in e.method.split(", "))
    return ", ".join(dict.fromkeys(names))


def _own(value: ArrayLike) -> Any:
    array = np.array(value, dtype=float)
    return read_only(array) if array.ndim else float(array)
