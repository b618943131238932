"""The distribution of the healthy residual: Lemmas 2 and 3.

An observer that starts at the true state has, at step k, the residual

    r[k] = sum(i = 1..k) A_i eta[k+1-i] + sum(i = 1..k-1) B_i v[k-i]
    A_1 = I,    A_i = -C (A - L C)^(i-2) L,    B_i = C (A - L C)^(i-1)

**Lemma 2.** These terms are independent mixtures, so their sum is a mixture too. It has
a mode j for each choice of one mode from every term. If term t is in a mode of weight
p_t, mean mu_t and covariance K_t, and M_t is its A_i or B_i, then

    tau_j = prod p_t,    beta_j = sum M_t mu_t,    Theta_j = sum M_t K_t M_t'

(The paper prints beta_j with M_t transposed, though its proof has it as here.)

That makes m1^k m2^(k-1) modes, which `residual_modes` lists. Tuning does not multiply
them out. `residual_series` keeps the terms apart, as the paper's proof does with its
product of characteristic functions, and then the work grows only linearly with k.

**Lemma 3.** A - L C is stable, so A_i and B_i fade, and the distribution settles.
`settling_horizon` gives the step k* from which it is steady.

The code writes the same sum for any `Process`, whose sources s hold eta and v:

    r[k] = J s[k] + sum(j >= 0) H F^j G s[k-1-j]
"""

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
    observed_powers,
    spectral_radius,
    steps_to_decay,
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
_FLOPS = 1.5e11  # floating-point operations that may be spent on past terms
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
_MERGED_TERMS = 150  # in a merged mixture; any smaller ones are taken as Gaussian
_MERGED_REACH = 1e-3  # in standard deviations; smaller terms would merge again at once


# Mean and covariance.


class Moments(NamedTuple):
    """The healthy residual's mean mu and covariance Sigma, which define z."""

    mean: Array  # (p,)
    cov: Array  # (p, p)
    scale: Array  # (p,), the size of the terms in each residual, to judge round-off by

    def of_signal(self, i: int) -> Moments:
        """The moments of output i alone."""
        return Moments(self.mean[[i]], self.cov[np.ix_([i], [i])], self.scale[[i]])

    def whitening(self) -> Whitening:
        """The W with W Sigma W' = I, and the directions in which there is no noise."""
        return whitening(self.cov, self.scale)


def residual_moments(process: Process, state: Gaussian | None = None) -> Moments:
    """The mean mu and Sigma = C P C' + R, for an error that is steady by default."""
    state, (_, _, H, J) = state or process.state, process.dynamics
    mean, cov = process.output(state)
    if not np.isfinite(cov).all():
        raise ValueError(
            "the residual's covariance overflows; rescale sys and its noises"
        )
    direct = deviations(J @ process.input.cov @ J.T)
    parts = np.hypot(np.abs(H) @ deviations(state.cov), direct)
    capped = np.minimum(parts, _CANCELLATION * deviations(cov))
    return Moments(mean, cov, np.where(direct > 0, capped, parts))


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
    """Refuse a residual that is constant; otherwise give `white` back."""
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


# Lemma 2.


def residual_modes(model: ResidualModel, k: int) -> Mixture:
    """Lemma 2 as written: the tau_j, beta_j and Theta_j of all modes at step k.

    Each convolution multiplies the weights, and adds the means and the covariances.
    """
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


def residual_series(process: Process, white: Array, lags: int | None = None) -> Series:
    """Lemma 2, not multiplied out: w = W (r - mu) as a sum of independent terms.

    `white` is W, (dof, p). `lags` is how many steps of the past count, which is k - 1
    at step k. None gives the steady state.
    """
    if not process.is_gaussian:
        fix = "Gaussian noise has none; or give groups of sensors a detector each"
        checks.within_limit(
            len(white), checks.MAX_OUTPUTS, "output", "the residual", fix
        )
    past = past_series(process, white @ process.dynamics.H, lags)
    return current_series(process, white).plus(past)


def current_series(process: Process, white: Array) -> Series:
    """W J s[k] less its mean: what the newest noise adds to w."""
    cov, others = _split_factors(process.factors(process.dynamics.J), white.shape[1])
    terms = [_mapped_terms(white[None], factor) for factor in others]
    return Series(np.zeros(len(white)), white @ cov @ white.T, tuple(terms))


def past_series(process: Process, H: Array, lags: int | None = None) -> Series:
    """The sum of H F^j G s[k-1-j] over j < `lags`, less its mean, for any (p, n) H.

    Each non-Gaussian source gives a term for each lag, and the Gaussian ones add up to
    one covariance. As in Lemma 3, the terms stop once the older ones no longer matter.
    But those are not dropped: they enter as a Gaussian of their exact covariance, and
    `Series.neglected` estimates the third moment that this leaves out.
    """
    F, (p, n) = process.dynamics.F, H.shape
    Q, factors = _split_factors(process.factors(process.dynamics.G), n)
    if not factors or lags == 0 or not n:
        return Series(np.zeros(p), symmetric(H @ process.state_after(lags).cov @ H.T))
    # How many lags fit in the memory and the time, and how many in one block.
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

    cov, terms, taken = np.zeros((p, p)), list[Terms](), 0
    atoms = not all(f.mixture.covariances.any(axis=(1, 2)).all() for f in factors)
    negligible = _NEGLIGIBLE_BESIDE_ATOMS if atoms else _NEGLIGIBLE
    allowed = _GAUSSIAN_REST if p <= 3 else _GAUSSIAN_REST_SAMPLED
    for block in _lagged_maps(F, H, process.state.cov, size, negligible):
        maps = block[: None if lags is None else lags - taken]
        taken += len(maps)
        new = [_mapped_terms(maps, factor) for factor in factors]
        terms += new
        if Q.any():
            spread = (maps.reshape(-1, n) @ Q).reshape(maps.shape)
            cov += np.tensordot(spread, maps, axes=([0, 2], [0, 2]))
        # The covariance of all the lags that are still to come.
        following = maps[-1] @ F
        P = process.state_after(None if lags is None else lags - taken).cov
        rest = following @ P @ following.T
        variance = abs(np.trace(rest))
        neglected = _third_moment(new, variance, taken, n)
        if neglected < allowed or taken >= horizon:
            break
    if neglected > _INTOLERABLE_REST:
        raise ValueError(
            f"the residual forgets too slowly: after the limit of {taken:,} steps its "
            f"pole {spectral_radius(F):.10g} still holds {variance / p:.2%} "
            "of the residual's variance; use a faster observer, a larger smoothing or "
            "a longer sample time, or make the noise that drives this pole Gaussian"
        )
    if variance > _ROUND_OFF:
        return Series(np.zeros(p), symmetric(cov + rest), tuple(terms), neglected)
    return Series(np.zeros(p), symmetric(cov), tuple(terms))


def older_series(process: Process, white: Array, lags: int) -> Series:
    """What the noise from before the last `lags` steps adds to w."""
    F, _, H, _ = process.dynamics
    return past_series(process, white @ H @ np.linalg.matrix_power(F, lags))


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
    """The summed covariance of the Gaussian factors; and the others, centred."""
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
    """The T terms ``maps[t] @ factor``, for (T, p, n) maps and a zero-mean factor."""
    (T, p, n), (weights, means, covs) = maps.shape, factor.mixture
    m, d = means.shape
    rows = maps.reshape(T * p, n) @ factor.matrix
    left = (rows @ covs).reshape(m, T, p, d)
    if p == 1 or d == 1:  # a batched product of such tiny matrices is slow
        mapped = np.einsum("jtad,tbd->tjab", left, rows.reshape(T, p, d))
    else:
        mapped = (left @ rows.reshape(T, p, d).swapaxes(1, 2)).swapaxes(0, 1)
    return Terms.of(weights, (rows @ means.T).reshape(T, p, m).swapaxes(1, 2), mapped)


def _third_moment(latest: list[Terms], variance: float, lags: int, n: int) -> float:
    """Estimate the summed third moment of all the terms after the first `lags`.

    They hold this `variance`. A term's third moment is at most its variance times its
    largest mode's size, which is extrapolated from the `latest` terms.
    """
    ratio, reach = 1.0, 0.0
    for terms in latest:
        reach = max(reach, terms.reach[len(terms.reach) // 2 :].max())
        spread = terms.moment(2).max()
        ratio = max(ratio, terms.reach.max() ** 2 / spread if spread > 1e-200 else 1)
    # A delay can hide a large term for as many steps as there are states.
    share = 1 if lags < 2 * n else 1 / lags
    return max(reach * (lags >= 2 * n), math.sqrt(ratio * variance * share)) * variance


# Lemma 3.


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
    """The least k for which |W H F^(k-1) x|^2 has a mean of at most `tolerance`.

    x is the steady state, so that is the part of the whitened output's second moment
    which a start at zero still lacks at step k. It is taken in the worst direction.
    """
    F, H, (mean, P) = process.dynamics.F, white @ process.dynamics.H, process.state
    # Summing the mean's whole future makes the measure fall steadily.
    P = P + doubled_sum(F, np.outer(mean, mean))

    def is_settled(rows: Array) -> bool:
        return bool(np.linalg.eigvalsh(rows @ P @ rows.T)[-1] <= tolerance)

    return 1 if is_settled(H) else 1 + steps_to_decay(F, lambda M: is_settled(H @ M))


# Merging modes.


def merged_mixture(
    series: Series,
    mean: Array,
    colouring: Array,
    n_modes: int | None,
    d_mu: float | None = None,
    d_K: float | None = None,
) -> Mixture:
    """``mean + colouring @ series`` as one explicit mixture of few modes.

    This is the paper's Section V: after each convolution, modes merge if their means
    are within `d_mu` and their covariances within `d_K`, or until `n_modes` remain.
    """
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


def independent_parts(series: Series, mean: Array, colouring: Array) -> list[Mixture]:
    """The independent mixtures whose sum is ``mean + colouring @ series``."""
    gaussian, *terms = (part.transform(colouring) for part in series.mixtures())
    return [gaussian.shift(mean), *terms]
