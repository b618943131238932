"""Exact mean and covariance of the residual, and its whitening."""

from __future__ import annotations

import math
from collections.abc import Iterator
from functools import reduce
from typing import NamedTuple

import numpy as np

from .._common import checks
from .._common.base import Array, count
from .._numerics.linalg import (
    Whitening,
    deviations,
    doubled_sum,
    first_power,
    observed_powers,
    spectral_radius,
    symmetric,
    whitening,
)
from .._numerics.mixture import Mixture, reduced_sum, reducer, smallest_first
from .._numerics.series import Series, Terms
from .noise import GMMNoise, flat_mixture, is_zero
from .observer import Observer, ResidualModel, model_of
from .process import Factor, Gaussian, Process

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


# MERGED: Lemma 2 without multiplying it out: the residual as a sum of independent terms.
#
# r[k] = J s[k] + sum over j >= 0 of H F^j G s[k-1-j], for the independent sources s.


_FLOPS = 1.5e11  # spent on the past at most, a few seconds
_BLOCK_FLOATS = 2**20  # of terms that are built at a time
_BLOCK_LAGS = 8192
# Whitened variance at which the first block of lags ends. Point masses smooth
# nothing, so beside them far smaller terms show.
_NEGLIGIBLE, _NEGLIGIBLE_BESIDE_ATOMS = 1e-13, 1e-23
_ROUND_OFF = 1e-22  # a whitened variance that is no longer told from zero
# Third moment of the lags that may be taken as Gaussian: four orders of magnitude
# under the default tolerance of the contour (up to three outputs), and of sampling.
_GAUSSIAN_REST, _GAUSSIAN_REST_SAMPLED = 1e-10, 1e-7
_INTOLERABLE_REST = 1e-3


def _lagged_maps(
    F: Array, H: Array, P: Array, size: int, negligible: float
) -> Iterator[Array]:
    """Yield H F^j for j = 0, 1, ... in blocks of at most about `size`.

    The first block stops short where the variance that remains, for a state of
    covariance P, is `negligible`.
    """
    p, n = H.shape
    rows = H
    while len(rows) < size * p:
        following = rows @ F
        head = following[:p]
        if np.vdot(head @ P, head) < negligible and len(rows) >= min(n, 8) * p:
            break
        rows, F = np.concatenate([rows, following]), F @ F
    while True:
        yield rows.reshape(len(rows) // p, p, n)
        rows = rows @ F


def _split_factors(factors: list[Factor], dim: int) -> tuple[Array, list[Factor]]:
    """Covariance of the Gaussian factors, and the others with zero mean."""
    cov, others = np.zeros((dim, dim)), []
    for matrix, (weights, means, covs) in factors:
        if not weights.all():
            weights, means, covs = (a[weights > 0] for a in (weights, means, covs))
        if len(weights) == 1:
            cov = cov + matrix @ covs[0] @ matrix.T
        else:
            others.append(
                Factor(matrix, Mixture(weights, means - weights @ means, covs))
            )
    return cov, others


def _mapped_terms(maps: Array, factor: Factor) -> Terms:
    """A term for each of the (T, p, n) maps of a zero-mean factor."""
    (T, p, n), (weights, means, covs) = maps.shape, factor.mixture
    m, d = means.shape
    rows = maps.reshape(T * p, n) @ factor.matrix
    left = (rows @ covs).reshape(m, T, p, d)
    if p == 1 or d == 1:  # a batched product of such tiny matrices is slow
        mapped = np.einsum("jtad,tbd->tjab", left, rows.reshape(T, p, d))
    else:
        mapped = (left @ rows.reshape(T, p, d).swapaxes(1, 2)).swapaxes(0, 1)
    return Terms.of(weights, (rows @ means.T).reshape(T, p, m).swapaxes(1, 2), mapped)


def current_series(process: Process, white: Array) -> Series:
    """What this step's own noise adds to the centred, whitened output."""
    cov, others = _split_factors(process.factors(process.dynamics.J), white.shape[1])
    terms = [_mapped_terms(white[None], factor) for factor in others]
    return Series(np.zeros(len(white)), white @ cov @ white.T, tuple(terms))


def past_series(process: Process, H: Array, lags: int | None = None) -> Series:
    """H times the centred state that `lags` steps of noise build up.

    Once what remains is Gaussian to all purposes, it enters by its covariance.
    """
    F, (p, n) = process.dynamics.F, H.shape
    Q, factors = _split_factors(process.factors(process.dynamics.G), n)
    if not factors or lags == 0 or not n:
        return Series(np.zeros(p), symmetric(H @ process.state_after(lags).cov @ H.T))
    shapes = [factor.mixture.means.shape for factor in factors]
    floats = sum(m * (p * p + p + 2) for m, _ in shapes)
    flops = 2 * p * (2 * n * n + sum(d * (n + m * (d + p)) for m, d in shapes))
    horizon = int(
        min(checks.MAX_HORIZON, checks.MAX_FLOATS / 2 / floats, _FLOPS / flops)
    )
    widest = max(floats, p * max(n, *(m * d for m, d in shapes)))
    size = max(
        1, min(_BLOCK_LAGS, _BLOCK_FLOATS // widest, horizon // 2, lags or horizon)
    )

    cov, terms, done = np.zeros((p, p)), list[Terms](), 0
    atoms = not all(f.mixture.covariances.any(axis=(1, 2)).all() for f in factors)
    negligible = _NEGLIGIBLE_BESIDE_ATOMS if atoms else _NEGLIGIBLE
    allowed = _GAUSSIAN_REST if p <= 3 else _GAUSSIAN_REST_SAMPLED
    for block in _lagged_maps(F, H, process.state.cov, size, negligible):
        maps = block[: None if lags is None else lags - done]
        done += len(maps)
        new = [_mapped_terms(maps, factor) for factor in factors]
        terms += new
        if Q.any():
            spread = (maps.reshape(-1, n) @ Q).reshape(maps.shape)
            cov += np.tensordot(spread, maps, axes=([0, 2], [0, 2]))
        following = maps[-1] @ F
        P = process.state_after(None if lags is None else lags - done).cov
        rest = following @ P @ following.T
        variance = abs(np.trace(rest))
        neglected = _third_moment(new, variance, done, n)
        if neglected < allowed or done >= horizon:
            break
    if neglected > _INTOLERABLE_REST:
        raise ValueError(
            f"the residual forgets too slowly: after the limit of {done:,} steps its "
            f"pole {spectral_radius(F):.10g} still holds {variance / p:.2%} "
            "of the residual's variance; use a faster observer, a larger smoothing or "
            "a longer sample time, or make the noise that drives this pole Gaussian"
        )
    if variance > _ROUND_OFF:
        return Series(np.zeros(p), symmetric(cov + rest), tuple(terms), neglected)
    return Series(np.zeros(p), symmetric(cov), tuple(terms))


def older_series(process: Process, white: Array, lags: int) -> Series:
    """What noise from before the last `lags` steps adds to the whitened output."""
    F, _, H, _ = process.dynamics
    return past_series(process, white @ H @ np.linalg.matrix_power(F, lags))


def _third_moment(latest: list[Terms], variance: float, done: int, n: int) -> float:
    """Extrapolate the third moment of the terms to come, which hold `variance`."""
    ratio, reach = 1.0, 0.0
    for terms in latest:
        reach = max(reach, terms.reach[len(terms.reach) // 2 :].max())
        spread = terms.moment(2).max()
        ratio = max(ratio, terms.reach.max() ** 2 / spread if spread > 1e-200 else 1)
    # A delay can hide a large term for as many steps as there are states.
    share = 1 if done < 2 * n else 1 / done
    return max(reach * (done >= 2 * n), math.sqrt(ratio * variance * share)) * variance


def residual_series(process: Process, white: Array, lags: int | None = None) -> Series:
    """The centred, whitened output: steady, or with `lags` steps of the past."""
    if not process.is_gaussian:
        fix = "Gaussian noise has none; or give groups of sensors a detector each"
        checks.within_limit(
            len(white), checks.MAX_OUTPUTS, "output", "the residual", fix
        )
    past = past_series(process, white @ process.dynamics.H, lags)
    return current_series(process, white).plus(past)


_MERGED_TERMS = 150  # that a reduced mixture takes in one by one
_MERGED_REACH = 1e-3  # in standard deviations; smaller terms would merge again at once


def residual_modes(model: ResidualModel, k: int) -> Mixture:
    (eta, v, joint), C = model.noises, model.plant.C
    if not (is_zero(joint) and isinstance(eta, GMMNoise) and isinstance(v, GMMNoise)):
        raise ValueError(
            "exact=True lists the modes of Lemma 2, which takes the sensor and process "
            "noise as white and independent of each other; with joint or filtered "
            "noise, drop exact=True"
        )
    limit = checks.modes_that_fit(len(C))
    digits = k * math.log10(eta.n_modes) + (k - 1) * math.log10(v.n_modes)
    if digits > math.log10(limit):
        total = f"about 1e{digits:.0f} modes"
        if digits < 300:
            total = count(eta.n_modes**k * v.n_modes ** (k - 1), "mode")
        raise ValueError(
            f"the exact mixture at step {k} has {total} ({eta.n_modes}^{k} x "
            f"{v.n_modes}^{k - 1}), past the limit of {limit:,}; use fewer steps, or "
            "drop exact=True so that modes merge"
        )
    if not digits:
        moments = moments_at(model, k)
        return Mixture.gaussian(moments.mean, moments.cov)
    B = observed_powers(model.dynamics.F, model.dynamics.H, k - 1) @ model.basis.inverse
    A = [model.fault_path.J[:, : len(C)], *(-B @ model.gain)]
    parts = map(flat_mixture, [*map(eta.transform, A), *map(v.transform, B)])
    return reduce(Mixture.convolve, parts)


def independent_parts(series: Series, mean: Array, colouring: Array) -> list[Mixture]:
    """The independent parts of a whitened series, in the outputs' units."""
    gaussian, *terms = (part.transform(colouring) for part in series.mixtures())
    return [gaussian.shift(mean), *terms]


def merged_mixture(
    series: Series,
    mean: Array,
    colouring: Array,
    n_modes: int | None,
    d_mu: float | None = None,
    d_K: float | None = None,
) -> Mixture:
    """``mean + colouring @ series`` as an explicit mixture, merged while it grows."""
    cov = colouring @ colouring.T
    merge = reducer(cov, n_modes, d_mu, d_K)
    if series.groups:
        reaches = np.sort(np.concatenate([g.reach for g in series.groups]))
        least = reaches[-_MERGED_TERMS] if len(reaches) > _MERGED_TERMS else 0
        series = series.fold(max(least, 0 if d_mu is not None else _MERGED_REACH))[0]
    parts = independent_parts(series, mean, colouring)
    if d_mu is None and d_K is None:  # the user's distances apply to every merge
        parts = smallest_first(parts, cov, n_modes)
    return reduced_sum(parts, merge)
