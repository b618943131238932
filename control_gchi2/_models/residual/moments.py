"""Exact mean and covariance of the residual, and its whitening."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from ..._core import checks
from ..._core.base import Array
from ..._core.linalg import Whitening, deviations, doubled_sum, first_power, whitening
from ..noise.process import Gaussian, Process
from ..observer.model import ResidualModel
from ..observer.observer import Observer, model_of

# A sensor's own noise is never round-off, however much cancels in C P C'. So its
# scale is at most this many of the residual's standard deviations.
_CANCELLATION = 30


class Moments(NamedTuple):
    """What a detector measures the residual against."""

    mean: Array
    cov: Array
    scale: Array  # size of the parts of each residual, for judging round-off

    def of_signal(self, i: int) -> Moments:
        """Of one output alone."""
        return Moments(self.mean[[i]], self.cov[np.ix_([i], [i])], self.scale[[i]])

    def whitening(self) -> Whitening:
        """Coordinates of the noisy and of the noise-free directions."""
        return whitening(self.cov, self.scale)


def residual_moments(process: Process, state: Gaussian | None = None) -> Moments:
    """Moments of the output, given the state's; by default in steady state."""
    state, (_, _, H, J) = state or process.state, process.dynamics
    mean, cov = process.output(state)
    if not np.isfinite(cov).all():
        raise ValueError(
            "the residual's covariance overflows; rescale sys and its noises"
        )
    own = deviations(J @ process.input.cov @ J.T)
    parts = np.hypot(np.abs(H) @ deviations(state.cov), own)
    scale = np.where(own > 0, np.minimum(parts, _CANCELLATION * deviations(cov)), parts)
    return Moments(mean, cov, scale)


def moments_at(model: ResidualModel, step: int | None) -> Moments:
    """Moments at a step, counted from 1, of an observer that starts exact."""
    if step is None:
        return residual_moments(model)
    mean, cov = model.state_after(step - 1)
    if (left := model.left_at_start(step - 1)) is not None:
        mean = mean + left @ model.state.mean
        cov = cov + left @ model.state.cov @ left.T
    return residual_moments(model, Gaussian(mean, cov))


def require_noise(process: Process, white: Array) -> Array:
    """Give the whitening matrix back, or refuse a residual that is constant."""
    if not process.input.cov.any():
        raise ValueError(
            "the observer has no noise at all, so there is no rate to compute; pass "
            "sensor_noise or process_noise to design_observer, or tune on healthy "
            "recordings with calibrate_detector"
        )
    if not len(white):
        raise ValueError(
            "no noise reaches the residual, so there is no rate to compute; add "
            "sensor_noise, or process_noise on states that the outputs see"
        )
    return white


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
    model, tolerance = model_of(observer), checks.probability(tolerance, "tolerance")
    white = require_noise(model, residual_moments(model).whitening().matrix)
    return settling_steps(model, white, tolerance)


def settling_steps(process: Process, white: Array, tolerance: float) -> int:
    """The step from which ``white @ output`` has forgotten a start at zero."""
    F, H, (mean, P) = process.dynamics.F, white @ process.dynamics.H, process.state
    # Summing the mean's whole future makes the measure fall steadily.
    P = P + doubled_sum(F, np.outer(mean, mean))

    def is_settled(rows: Array) -> bool:
        return bool(np.linalg.eigvalsh(rows @ P @ rows.T)[-1] <= tolerance)

    return 1 if is_settled(H) else 1 + first_power(F, lambda M: is_settled(H @ M))
