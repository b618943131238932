"""Lemma 2 without multiplying it out: the residual as a sum of independent terms.

r[k] = J s[k] + sum over j >= 0 of H F^j G s[k-1-j], for the independent sources s.
"""

from __future__ import annotations

import math
from collections.abc import Iterator

import numpy as np

from ..._core import limits
from ..._core.base import Array
from ..._core.linalg import spectral_radius, symmetric
from ..._probability.mixture import Mixture
from ..._probability.tails.series import Series, Terms
from ..noise.process import Factor, Process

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
    horizon = int(min(limits.HORIZON, limits.FLOATS / 2 / floats, _FLOPS / flops))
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
        limits.check(len(white), limits.OUTPUTS, "output", "the residual", fix)
    past = past_series(process, white @ process.dynamics.H, lags)
    return current_series(process, white).plus(past)
