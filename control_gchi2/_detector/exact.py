"""Which statistics are a squared length that the exact rate methods can take."""

from __future__ import annotations

import numpy as np

from .._base import Array
from .._observer.observer import Observer
from .._rates.series import Series
from .._residual.expansion import residual_series
from .statistic import Statistic

_LARGEST_WINDOW = 1000  # outputs x samples


def is_gaussian(observer: Observer) -> bool:
    """Whether both noises have one mode."""
    return observer.sensor_noise.n_modes == observer.process_noise.n_modes == 1


def autocovariances(observer: Observer, lags: int) -> Array:
    """cov(r[k + j], r[k]) in steady state for j < lags, as (lags, p, p)."""
    observer = observer._tame
    F, L, C = observer._F, observer.gain, observer._plant.C
    P, R = observer.error_cov, observer.sensor_noise.cov
    covs, cross = [C @ P @ C.T + R], F @ P @ C.T - L @ R
    for _ in range(lags - 1):
        covs.append(C @ cross)
        cross = F @ cross
    return np.array(covs)


def exact_series(observer: Observer, statistic: Statistic) -> Series | None:
    """A vector whose squared length is the statistic, if one is known."""
    white, window = statistic.white.matrix, statistic.window or 1
    if statistic.drift is not None or statistic.density is not None:
        return None
    if window == 1:
        return residual_series(observer, white)
    if not is_gaussian(observer) or window * len(white) > _LARGEST_WINDOW:
        return None
    covs = white @ autocovariances(observer, window) @ white.T
    steps = range(window)
    stacked = np.block(
        [[covs[i - j] if i >= j else covs[j - i].T for j in steps] for i in steps]
    )
    return Series(np.zeros(len(stacked)), stacked)
