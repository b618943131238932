"""The density of a series in one dimension, by Fourier inversion."""

from __future__ import annotations

import math

import numpy as np

from ..._core.base import Array
from ..._probability.tails.series import Series
from ..._probability.tails.transforms import cumulant_tensors, line_mgf, real_log_mgf

_LOG_ACCURACY = 28.0  # tails and spectrum are cut where they fall below exp(-28)
_BUDGET = 2e8  # frequencies x modes


def fourier_density(series: Series, x: Array) -> Array | None:
    """The density at x, or None where modes are too narrow for this to pay."""
    floor = series.narrowest_cov().item()
    if floor < 1e-12:
        return None
    # Chernoff's bound gives a half period beyond which there is no probability.
    c = np.geomspace(1e-4, 16, 40)
    logs = real_log_mgf(series.fold(0.02)[0], np.array([[1.0], [-1.0]]), c)[0]
    half = ((logs.max(axis=1) + _LOG_ACCURACY) / c).min()
    top, step = math.sqrt(2 * _LOG_ACCURACY / floor), math.pi / half
    n = math.ceil(top / step)
    kept, folded = series.fold(0.02 / top)
    if n * (kept.size() + 1000) > _BUDGET:
        return None
    tensors = cumulant_tensors(folded, 1)
    spectrum = line_mgf(kept, tensors, np.ones((1, 1)), 0.0, step, n)[1][:, 0]
    # The series in exp(-i step x), by Horner's rule.
    values = np.polynomial.polynomial.polyval(np.exp(-1j * step * x), spectrum)
    return np.where(np.abs(x) < half, np.maximum(values.real - 0.5, 0) / half, 0)
