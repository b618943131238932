"""What white and filtered noises share: sums, scaling, and the process behind them."""

from __future__ import annotations

from collections.abc import Sequence
from functools import cached_property
from typing import Any, Self, TypeVar

import numpy as np
from numpy.typing import ArrayLike

from ..._core import checks
from ..._core.base import Array, Immutable, count
from ..._data.labels import are_placeholders, find, match
from .process import Process

N = TypeVar("N", bound="Noise")


class Noise(Immutable):
    """Base of `GMMNoise` and `FilteredNoise`."""

    mean: Array
    cov: Array
    dim: int
    _process: Process
    _period: float | None = None  # the sample time that it is tied to, if any
    _labels: tuple[str, ...] = ()  # of the table that it was fitted to, if any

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
        if set(self._labels) & set(other._labels):
            other = in_order(other, self._labels, "the second noise")
        return labelled(self._plus(other), self._labels or other._labels)

    __radd__ = __add__

    def __sub__(self, other: Noise) -> Any:
        return self + (-other if isinstance(other, Noise) else other)

    def __neg__(self) -> Self:
        return self * -1

    def __mul__(self, factor: ArrayLike) -> Self:
        return labelled(self.transform(np.diag(self._factors_of(factor))), self._labels)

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
        array = checks.real_array(factor, "the factor")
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


def labels_of(noise: Noise) -> tuple[str, ...]:
    """The names of a noise's dimensions; empty if it has none."""
    return noise._labels


def labelled(noise: N, labels: Sequence[str] | None) -> N:
    """Name the dimensions of a noise that has just been made."""
    if labels and len(labels) == noise.dim > 1 and not are_placeholders(list(labels)):
        noise._set(_labels=tuple(labels))
    return noise


def in_order(noise: N, names: Sequence[str], argument: str) -> N:
    """A noise in the order of `names`, which then take the place of any labels."""
    labels = noise._labels
    if not labels or not names:
        return noise
    if not all(find(labels, names)):
        if len(labels) != len(names):
            return noise  # its size is the fault, which the caller explains
        labels = tuple(label.removeprefix("residual_") for label in labels)
    order = match(labels, range(len(labels)), names, argument)
    return noise.transform(np.eye(noise.dim)[order])


def is_zero(noise: Noise) -> bool:
    """Whether a noise is zero throughout."""
    return noise._is_zero


def describe(noise: Noise) -> str:
    """A noise in a few words."""
    return noise._describe()
