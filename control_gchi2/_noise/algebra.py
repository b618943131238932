"""What white and filtered noises share: sums, scaling, and the process behind them."""

from __future__ import annotations

from functools import cached_property
from typing import Any, Self

import numpy as np
from numpy.typing import ArrayLike

from .. import _checks
from .._base import Array, Immutable, count
from .process import Process


class Noise(Immutable):
    """Base of `GMMNoise` and `FilteredNoise`."""

    mean: Array
    cov: Array
    dim: int
    _process: Process
    _period: float | None = None  # the sample time that it is tied to, if any

    __array_ufunc__ = None  # so that a NumPy number on the left leaves * to us

    def transform(self, M: ArrayLike) -> Self:
        """Give the noise ``M @ x``."""
        raise NotImplementedError

    def _plus(self, other: Noise) -> Any:
        raise NotImplementedError

    def _describe(self) -> str:
        raise NotImplementedError

    @cached_property
    def _is_zero(self) -> bool:
        return not (self.cov.any() or self.mean.any())

    def __add__(self, other: Noise) -> Any:
        if isinstance(other, int) and other == 0:  # where the built-in sum starts
            return self
        if not isinstance(other, Noise):
            raise TypeError(
                f"only a noise can be added to a noise, not a {type(other).__name__}; "
                "write a variance as GMMNoise.gaussian(variance), and an offset as "
                "GMMNoise.gaussian(0, mean=offset)"
            )
        if other.dim != self.dim:
            raise ValueError(
                f"the noises have {count(self.dim, 'dimension')} and {other.dim}, so "
                "they cannot be added; to stack them, use GMMNoise.independent"
            )
        return self._plus(other)

    __radd__ = __add__

    def __sub__(self, other: Noise) -> Any:
        return self + (-other if isinstance(other, Noise) else other)

    def __neg__(self) -> Self:
        return self * -1

    def __mul__(self, factor: ArrayLike) -> Self:
        return self.transform(np.diag(self._factors_of(factor)))

    __rmul__ = __mul__

    def __truediv__(self, divisor: ArrayLike) -> Self:
        divisors = self._factors_of(divisor)
        if not divisors.all():
            raise ZeroDivisionError("a noise cannot be divided by zero")
        return self * (1 / divisors)

    def _factors_of(self, factor: Any) -> Array:
        if isinstance(factor, Noise):
            raise TypeError(
                "a product of noises is no Gaussian mixture; scale by a number"
            )
        array = _checks.real_array(factor, "the factor")
        if array.ndim > 1 or array.size not in (1, self.dim):
            raise ValueError(
                f"the factor has shape {array.shape}; pass a number or one for each of "
                f"the noise's {count(self.dim, 'dimension')}, or use transform for a "
                "matrix"
            )
        return array * np.ones(self.dim)


def process_of(noise: Noise) -> Process:
    """The filter and the sources behind a noise."""
    return noise._process


def period_of(noise: Noise) -> float | None:
    """The sample time of a noise's filter, if it states one."""
    return noise._period


def is_zero(noise: Noise) -> bool:
    """Whether a noise is zero throughout."""
    return noise._is_zero


def describe(noise: Noise) -> str:
    """A noise in a few words."""
    return noise._describe()
