"""From a data sheet's figures to mixtures and covariances."""

from __future__ import annotations

import math
from functools import cache
from typing import Any

import control as ct
import numpy as np
from scipy import stats
from scipy.linalg import expm, matrix_balance

from ..._core import checks
from ..._core.base import Array, count, read_only, warn
from ..._core.linalg import accumulate, symmetric
from ..._probability.mixture import Mixture
from .approximate import approximate_distribution


def amplitudes(value: Any, name: str) -> Array:
    """Check one size, or one for each signal."""
    array = np.atleast_1d(checks.real_array(value, name))
    if array.ndim != 1 or not array.size:
        raise ValueError(f"{name} has shape {array.shape}; pass one for each signal")
    if (array < 0).any():
        raise ValueError(f"{name} holds {array.min():g}; it cannot be negative")
    return array


@cache
def unit_rounding() -> Mixture:
    """The error of rounding to whole numbers."""
    return read_only(approximate_distribution(stats.uniform(-0.5, 1)))


def density_covariance(
    density: Any, dt: Any, bandwidth: float | None, plant: Any
) -> Array:
    """The covariance of a sensor's samples, or of what a plant's states gather."""
    power, dt = amplitudes(density, "density") ** 2, checks.positive(dt, "dt")
    if plant is None:
        nyquist = 0.5 / dt
        band = nyquist if bandwidth is None else checks.positive(bandwidth, "bandwidth")
        if band < nyquist / 2:
            warn(
                f"bandwidth {band:g} lies far below half the sampling rate, "
                f"{nyquist:g}, so successive samples are correlated, which this noise "
                "ignores; omit bandwidth, and pass the sensor's filter to .filtered"
            )
        return np.diag(power * band)
    if bandwidth is not None:
        raise ValueError("bandwidth applies to a sensor; with plant=, omit it")
    if not isinstance(plant, ct.StateSpace) or plant.dt not in (0, None):
        raise ValueError(
            "plant must be a continuous StateSpace, since the noise acts between the "
            "samples; pass the plant as it was before .sample"
        )
    if len(power) != plant.ninputs:
        raise ValueError(
            f"density has {count(len(power), 'value')} but plant has "
            f"{count(plant.ninputs, 'input')}; pass one for each, with 0 where there "
            "is no noise"
        )
    A, B = (checks.real_array(getattr(plant, x), f"plant.{x}") for x in "AB")
    # A one-sided density puts half of its power at negative frequencies.
    return _van_loan(A, B * (power / 2) @ B.T, dt)


def _van_loan(A: Array, intensity: Array, dt: float) -> Array:
    """The integral of exp(At) intensity exp(A't) over one sample (Van Loan 1978).

    His matrix holds exp(-At), which overflows on a stiff plant. So it is taken over
    a short step, and the steps are then added up by doubling.
    """
    A, (scale, _) = matrix_balance(A, permute=False, separate=True)
    n, units = len(A), np.outer(scale, scale)
    size = np.abs(intensity / units).max(initial=0) or 1.0
    steps = 2 ** math.ceil(math.log2(max(np.abs(A).sum() * dt, 1)))
    blocks = np.block([[-A, intensity / units / size], [0 * A, A.T]])
    exponential = expm(blocks * (dt / steps))
    F = exponential[n:, n:].T
    _, _, cov = accumulate(F, np.zeros(n), symmetric(F @ exponential[:n, n:]), steps)
    return cov * units * size
