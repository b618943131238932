"""Exact mean and covariance of the residual, and its whitening."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from .. import _checks
from .._base import Array
from .._linalg import Whitening, accumulate, deviations, lyapunov, symmetric, whitening
from .._observer.observer import Observer, check_observer


class Moments(NamedTuple):
    """What a detector measures the residual against."""

    mean: Array
    cov: Array
    scale: Array  # size of the parts of each residual, for judging round-off

    def whitening(self) -> Whitening:
        """Coordinates of the noisy and of the noise-free directions."""
        return whitening(self.cov, self.scale)


def error_moments(observer: Observer, steps: int | None) -> tuple[Array, Array]:
    """Mean and covariance of x - xh, `steps` steps after it was zero."""
    F, (mean, cov) = observer._F, observer._drive
    if steps is None:
        if mean.any():
            mean = np.linalg.solve(np.eye(len(F)) - F, mean)
        return mean, observer.error_cov
    return accumulate(F, mean, cov, steps)[1:]


def residual_moments(observer: Observer, steps: int | None = None) -> Moments:
    """Moments in steady state, or at step `steps` of an observer that starts exact."""
    observer = observer._tame
    C, eta = observer._plant.C, observer.sensor_noise
    mean, P = error_moments(observer, None if steps is None else steps - 1)
    cov = symmetric(C @ P @ C.T + eta.cov)
    if not np.isfinite(cov).all():
        raise ValueError(
            "the residual's covariance overflows; rescale sys and its noises"
        )
    # A sensor's own noise is never round-off, however much cancels in C P C'.
    parts = np.hypot(np.abs(C) @ deviations(P), deviations(eta.cov))
    own = deviations(eta.cov)
    scale = np.where(own > 0, np.minimum(parts, 30 * deviations(cov)), parts)
    return Moments(C @ mean + eta.mean, cov, scale)


def require_noise(observer: Observer, white: Whitening) -> Array:
    """Give the whitening matrix, or refuse a residual that is constant."""
    if not observer._noisy:
        raise ValueError(
            "the observer has no noise at all, so there is no rate to compute; pass "
            "sensor_noise or process_noise to design_observer, or tune on healthy "
            "recordings with calibrate_detector"
        )
    if not len(white.matrix):
        raise ValueError(
            "no noise reaches the residual, so there is no rate to compute; add "
            "sensor_noise, or process_noise on states that the outputs see"
        )
    return white.matrix


def settling_horizon(observer: Observer, tolerance: float = 1e-6) -> int:
    """Find the step k* from which the residual's distribution is steady (Lemma 3).

    Parameters
    ----------
    observer : Observer
    tolerance : float, optional
        The share of the residual's steady variance, in any direction, by which its
        second moment may still be off.

    Returns
    -------
    int
        The `steps` to pass to `residual_distribution`.

    Examples
    --------
    >>> plant = ct.ss(1, 1, 1, 0, dt=1)
    >>> observer = gc.design_observer(plant, sensor_noise=1, gain=0.5)
    >>> gc.settling_horizon(observer, 1e-3)
    5
    """
    check_observer(observer)
    observer = observer._tame
    tolerance = _checks.probability(tolerance, "tolerance")
    H = require_noise(observer, residual_moments(observer).whitening())
    H = H @ observer._plant.C
    mean, P = error_moments(observer, None)
    # Summing the mean's whole future makes the measure fall steadily.
    P = P + lyapunov(observer._F, np.outer(mean, mean))

    def unsettled(rows: Array) -> bool:
        return bool(np.linalg.eigvalsh(rows @ P @ rows.T)[-1] > tolerance)

    if not unsettled(H):
        return 1
    powers, steps = [observer._F], 2
    while unsettled(H @ powers[-1]):
        powers.append(powers[-1] @ powers[-1])
    for exponent, power in reversed(list(enumerate(powers))):
        if unsettled(H @ power):
            H, steps = H @ power, steps + 2**exponent
    return steps
