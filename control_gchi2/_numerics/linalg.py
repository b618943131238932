"""Linear algebra whose accuracy does not depend on the signals' units.

S S' = cov,   W cov W' = I            `square_root`, `whitening`, `inverse_roots`
P = F P F' + Q                        `lyapunov`, and other sums over powers of F
(J'J + ridge I) step = -J' errors     `levenberg_marquardt`
"""

from __future__ import annotations

from collections.abc import Callable, Iterator
from typing import NamedTuple

import numpy as np
from scipy import linalg

from .._common.base import Array

RANK_TOLERANCE = 1e-13  # a direction with less relative variance is round-off
_NO_VARIANCE = RANK_TOLERANCE**2  # even the standard deviation is round-off
_UNSAFE_GROWTH = 1e3  # squaring powers that have grown this much costs three digits
_DECAYED = 1e-2  # powers that have fallen to this are past their hump
_VANISHED = 1e-30  # a power this small stays so, in any units
_MAX_SPAN = 2**30  # the highest power to look at, far past any horizon
_FEW_STATES = 20  # up to this many, a doubling is cheaper than a convergence test
_MAX_DOUBLINGS = 64  # 2^64 steps outlast any pole that differs from 1 in a float
_DOUBLING_RTOL = 1e-17  # a step that no longer changes the sum
_LOWEST = np.finfo(float).min


def symmetric(matrices: Array) -> Array:
    """Remove round-off asymmetry from a matrix or a stack of them."""
    return (matrices + matrices.swapaxes(-1, -2)) / 2


def deviations(cov: Array) -> Array:
    """Square roots of the diagonal of a covariance or a stack of them."""
    return np.sqrt(np.maximum(np.einsum("...ii->...i", cov), 0))


def square_root(cov: Array) -> Array:
    """S with S S' = cov, for singular and badly scaled stacks too."""
    scale = deviations(cov)
    safe = np.where(scale > 0, scale, 1)
    values, vectors = np.linalg.eigh(cov / (safe[..., :, None] * safe[..., None, :]))
    values = np.where(values > RANK_TOLERANCE, values, 0)
    return scale[..., :, None] * vectors * np.sqrt(values)[..., None, :]


class Whitening(NamedTuple):
    """Coordinates in which a covariance is the identity."""

    matrix: Array  # (rank, d), with matrix @ cov @ matrix.T = I
    null: Array  # (d - rank, d), directions without noise, in units of the scale
    log_volume: float  # half the log of the pseudo-determinant


def whitening(cov: Array, scale: Array | None = None) -> Whitening:
    """Split a covariance into its noisy and noise-free directions.

    `scale` is the size of what was summed to form each signal, against which
    round-off is judged. It defaults to the standard deviations.
    """
    scale = deviations(cov) if scale is None else scale
    scale = np.where(scale > 0, scale, 1)
    scaled = cov / np.outer(scale, scale)
    # An eigenvector leaks into those of nearby eigenvalues, such as the small ones of
    # nearly collinear signals. So a constant signal gets its direction exactly.
    constant = scaled.diagonal() <= _NO_VARIANCE
    if constant.any():
        varying = np.ix_(~constant, ~constant)
        values, vectors = np.zeros(len(cov)), np.eye(len(cov))
        values[~constant], vectors[varying] = np.linalg.eigh(scaled[varying])
    else:
        values, vectors = np.linalg.eigh(scaled)
    noisy = values > RANK_TOLERANCE
    rows, roots = vectors.T / scale, np.sqrt(values[noisy])
    if noisy.all():
        volume = np.log(scale).sum()
    else:
        basis = np.linalg.qr(scale[:, None] * vectors[:, noisy], mode="r")
        volume = np.log(np.abs(np.diagonal(basis))).sum()
    log_volume = float(volume + np.log(roots).sum())
    return Whitening(rows[noisy] / roots[:, None], rows[~noisy], log_volume)


def inverse_roots(covs: Array, seen: Array | None = None) -> Array:
    """W with W cov W' = I, for a covariance or a stack: its inverse Cholesky factor.

    Signals that are not `seen`, a (stack, p) mask, get rows and columns of zeros.
    """
    if covs.ndim == 2:
        root, failed = linalg.lapack.dpotrf(covs, lower=1, clean=1)
        W = linalg.lapack.dtrtri(root, lower=1)[0]
    elif len(covs) == 1:
        masked = covs[0] if seen is None else _masked(covs, seen)[0]
        return inverse_roots(masked)[None] * (1 if seen is None else seen[:, None])
    else:
        W = _stacked_inverse_roots(covs, seen)
        failed = not np.isfinite(W.sum())
    if not failed or not (np.isfinite(covs).all() and deviations(covs).all()):
        return W
    # One direction dwarfs the rest, as after a long hole, and round-off has won.
    covs = covs if seen is None else _masked(covs, seen)
    units = deviations(covs)[..., None, :] + 1e-300
    values, vectors = np.linalg.eigh(covs / units / units.swapaxes(-1, -2))
    widths = np.sqrt(np.maximum(values, covs.shape[-1] * np.finfo(float).eps))
    W = (vectors / widths[..., None, :]).swapaxes(-1, -2) / units
    return W if seen is None else W * seen[:, None]


def _masked(covs: Array, seen: Array) -> Array:
    """Covariances in which the signals not `seen` have the identity's entries."""
    return np.where(seen[:, :, None] & seen[:, None, :], covs, np.eye(seen.shape[1]))


def _stacked_inverse_roots(covs: Array, seen: Array | None) -> Array:
    """Cholesky elimination on [cov, I] for a whole stack; it beats NumPy's loop."""
    size, p = covs.shape[:2]
    rows = np.zeros((p, 2 * p, size))
    rows[:, :p] = covs.transpose(1, 2, 0)
    np.einsum("iis->is", rows[:, p:])[:] = 1
    if seen is not None:
        np.einsum("iis->is", rows[:, :p])[~seen.T] = np.inf
    with np.errstate(all="ignore"):
        for j, row in enumerate(rows):
            band = slice(j, p + j + 1)
            if j:
                row[band] -= np.einsum("is,ics->cs", rows[:j, j], rows[:j, band])
            row[j + 1 : band.stop] *= 1 / np.sqrt(row[j])
    return np.ascontiguousarray(rows[:, p:].transpose(2, 0, 1))


# Powers of a square matrix


def spectral_radius(F: Array) -> float:
    """Largest modulus of an eigenvalue; zero for a system without states."""
    return float(np.abs(np.linalg.eigvals(F)).max(initial=0))


def balanced(F: Array) -> tuple[Array, Array]:
    """(inv(D) F D, diag(D)), for the state units D that even out F's rows and columns.

    The units are powers of two, so nothing is rounded.
    """
    if not len(F):
        return F, np.ones(0)
    # SciPy's `matrix_balance` casts them to integers, and warns past 2^63.
    F, _, _, units, _ = linalg.lapack.dgebal(F, scale=1, permute=0)
    return F, units


def balanced_schur(F: Array) -> tuple[Array, Array, Array]:
    """(S, T, inv(T)) with F = T S inv(T), for the Schur form S of F once balanced."""
    with np.errstate(invalid="ignore"):  # SciPy casts the units to integers
        F, scaling = linalg.matrix_balance(F)
    S, Z = linalg.schur(F)
    return S, scaling @ Z, Z.T @ np.linalg.inv(scaling)


def schur_if_ill_conditioned(F: Array) -> tuple[Array, Array, Array] | None:
    """`balanced_schur(F)` if repeated squaring of F would lose digits, and else None.

    The powers of a companion matrix with clustered poles grow huge and then cancel.
    A Schur form has no such trouble, but blurs exact zeros, so it is a last resort.
    """
    power, span = F, 1
    while span < _MAX_SPAN:
        # Products of opposite entries measure growth whatever the states' units.
        growth = np.abs(power * power.T).max(initial=0)
        if growth > _UNSAFE_GROWTH:
            return balanced_schur(F)
        vanished = not np.abs(power).max(initial=0) > _VANISHED
        if vanished or (growth < _DECAYED and span >= len(F)):
            break
        power, span = power @ power, 2 * span
    return None


def lyapunov(F: Array, Q: Array) -> Array:
    """Solve P = F P F' + Q, so that P = Σ F^k Q F'^k, for any stable F."""
    if (form := schur_if_ill_conditioned(F)) is None:
        return doubled_sum(F, Q)
    S, T, inverse = form
    return symmetric(T @ doubled_sum(S, inverse @ Q @ inverse.T) @ T.T)


def doubled_sum(F: Array, Q: Array) -> Array:
    """Σ F^k Q F'^k by Smith's doubling, for a stable F that is safe to square.

    Unlike a Schur or Kronecker solver, this is exact under a change of units,
    keeps zero variances zero, and returns a semidefinite matrix.
    """
    for doubling in range(_MAX_DOUBLINGS):
        step = F @ Q @ F.T
        Q = Q + step
        if (doubling % 3 == 2 or len(F) > _FEW_STATES) and (
            np.abs(step.diagonal()) <= _DOUBLING_RTOL * np.abs(Q.diagonal())
        ).all():
            break
        F = F @ F
    return symmetric(Q)


def accumulate(
    F: Array, mean: Array, cov: Array, steps: int
) -> tuple[Array, Array, Array]:
    """F^steps, Σ F^k mean and Σ F^k cov F'^k, summed over k < steps by doubling."""
    power = np.eye(len(F))
    total_mean = np.zeros_like(mean)
    total_cov = np.zeros_like(cov)
    while steps:
        if steps % 2:
            total_mean, total_cov = mean + F @ total_mean, cov + F @ total_cov @ F.T
            power = F @ power
        if steps := steps // 2:
            mean, cov, F = mean + F @ mean, cov + F @ cov @ F.T, F @ F
    return power, total_mean, symmetric(total_cov)


def observed_powers(F: Array, H: Array, steps: int) -> Array:
    """H F^j for j < steps, as (steps, outputs, states)."""
    maps = H[None]
    while len(maps) < steps:
        maps, F = np.concatenate([maps, maps @ F]), F @ F
    return maps[:steps]


def steps_to_decay(F: Array, is_small: Callable[[Array], bool]) -> int:
    """The least k > 0 for which F^k `is_small`; all higher powers must be small too."""
    squares = [F]
    while not is_small(squares[-1]) and len(squares) < _MAX_DOUBLINGS:
        squares.append(squares[-1] @ squares[-1])
    power, steps = np.eye(len(F)), 1
    for exponent, square in reversed(list(enumerate(squares[:-1]))):
        if not is_small(trial := power @ square):
            power, steps = trial, steps + 2**exponent
    return steps


# Kernels on arrays, and least squares


def apply_by_row(matrices: Array, index: Array, vectors: Array) -> Array:
    """``matrices[index[t]] @ vectors[..., t, :]`` for each row t of (..., T, p)."""
    return np.einsum("tab,...tb->...ta", matrices.take(index, axis=0), vectors)


def alike_rows(mask: Array) -> list[Array]:
    """For each distinct row of a (T, p) mask, the positions at which it comes."""
    packed = np.ascontiguousarray(np.packbits(mask, axis=1))
    kinds = np.unique(packed.view(f"V{packed.shape[1]}")[:, 0], return_inverse=True)[1]
    return np.split(np.argsort(kinds, kind="stable"), np.bincount(kinds).cumsum()[:-1])


def batches(values: Array, number: int) -> Array:
    """Split along the first axis into equal batches, dropping what is left over."""
    size = len(values) // number
    return values[: size * number].reshape(number, size, *values.shape[1:])


def log_sum_exp(
    logs: Array,
    weights: Array | None = None,
    *,
    normalise: bool = False,
    floor: float | None = None,
) -> Array:
    """Log of the weighted sum of exp(logs) over the first axis. Overwrites `logs`.

    `normalise` leaves their softmax there. Terms further below the largest than
    `floor` are raised to it.

    SciPy's `logsumexp` made tuning one output 1.4 times slower, and fitting 1.9 times.
    """
    top = logs.max(axis=0, initial=_LOWEST)  # finite even if every term is -inf
    logs -= top
    if floor is not None:
        np.maximum(logs, floor, out=logs)
    np.exp(logs, out=logs)
    total = logs.sum(axis=0) if weights is None else weights @ logs
    if normalise:
        logs /= total
    return top + np.log(total)


class Linearised(NamedTuple):
    """A least-squares iterate: parameters (k), errors (n), Jacobian (n, k)."""

    parameters: Array
    errors: Array
    jacobian: Array

    @property
    def cost(self) -> float:
        """The sum of squared errors."""
        return float(self.errors @ self.errors)


class Damping(NamedTuple):
    """The ridge of Levenberg and Marquardt's method, and how it changes."""

    first: float  # the ridge to start with
    divisor: float  # after a step that lowers the cost
    multiplier: float  # after any other
    least: float = 0.0


def levenberg_marquardt(
    linearise: Callable[[Array], Linearised],
    point: Linearised,
    damping: Damping,
    units: Callable[[Array], Array] = np.ones_like,
    max_step: float = np.inf,
) -> Iterator[tuple[Linearised, float]]:
    """The best point and the ridge after each trial step, until the caller stops.

    Steps are damped, and cut to `max_step`, in the `units` of the parameters.

    SciPy's `least_squares` took 7 times as long to match tails; identifying noises
    took it 1.4 times as long, and failed with its steps scaled by the Jacobian.
    """
    ridge = damping.first
    while True:
        scale = units(point.parameters)
        J = point.jacobian * scale
        step = np.linalg.solve(J.T @ J + ridge * np.eye(len(scale)), -point.errors @ J)
        excess = max(1, np.abs(step).max() / max_step)
        trial = linearise(point.parameters + scale * step / excess)
        if trial.cost < point.cost:
            point, ridge = trial, max(ridge / damping.divisor, damping.least)
        else:
            ridge *= damping.multiplier
        yield point, ridge
