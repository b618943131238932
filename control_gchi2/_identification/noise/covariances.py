"""The noises' covariances, by autocovariance least squares.

The method is that of Odelson, Rajamani and Rawlings. It is efficient when the
residual is white, so it alternates with designing the Kalman gain.
"""

from __future__ import annotations

from typing import NamedTuple

import numpy as np
from scipy.linalg import block_diag
from scipy.signal import fftconvolve

from ..._core.base import Array
from ..._core.linalg import spectral_radius
from ..._data.plant import Plant
from ..._models.noise.gmm import GMMNoise
from ..._models.observer.gains import kalman_gain
from ..._models.observer.model import ResidualModel
from ..._models.observer.noises import Noises
from ..._models.observer.observer import Observer, model_of
from .recordings import MEMORY, Recordings, Residuals, impulse_response

SLOWEST = 0.99  # pole of any observer used here, so that MEMORY steps are enough
_BARRIER = 0.3  # log-likelihood given up for each factor e of a variance
# Estimate and gain alternate this often, or until the residual shrinks by less than
# this, in the log of its volume.
_ROUNDS, _SETTLED = 5, 0.02
_SEEN_STEPS = 256  # of the free response, from which the observable part is found


class Covariances(NamedTuple):
    """An estimate, and what it leaves open."""

    R: Array
    Q: Array
    free: int  # combinations of their entries that leave no trace in the outputs
    doubt: Array  # of each sensor's variance, as a share of its residual's


def observable_part(
    plant: Plant, scale: Array, rng: np.random.Generator
) -> tuple[Plant, Array, Array]:
    """The plant in coordinates that its outputs alone define, and maps to and fro."""
    A, B, C = plant.A, plant.B, plant.C
    decaying = A * SLOWEST / max(1, spectral_radius(A))
    seen = impulse_response(decaying, np.eye(len(A)), C / scale[:, None], _SEEN_STEPS)
    seen = seen.reshape(_SEEN_STEPS * len(C), len(A))
    units = np.linalg.norm(seen, axis=0)
    units[units == 0] = 1
    U, sizes, Vt = np.linalg.svd(seen / units, full_matrices=False)
    rank = np.count_nonzero(sizes > 1e-9)
    # The span of U is the same for all state coordinates, but its basis is not.
    turn, upper = np.linalg.qr(U[:, :rank].T @ rng.standard_normal((len(U), rank)))
    turn = turn * np.sign(upper.diagonal())
    to = turn.T @ (sizes[:rank, None] * Vt[:rank] * units)
    back = (Vt[:rank] / units / sizes[:rank, None]).T @ turn
    part = plant._replace(
        A=to @ A @ back, B=to @ B, C=C @ back, states=plant.states[:rank]
    )
    return part, to, back


def bounded_gain(plant: Plant, R: Array, Q: Array, radius: float = SLOWEST) -> Array:
    """Nearly the Kalman gain, but with all poles inside `radius`."""
    A, C = plant.A, plant.C
    if not len(A):
        return C.T
    R = R + 1e-4 * np.diag(np.diagonal(R + C @ Q @ C.T))
    return radius * kalman_gain(A / radius, C, R, Q)


def residual_model(plant: Plant, gain: Array, *noises: GMMNoise) -> ResidualModel:
    """The residual at a stable gain, with or without a noise model."""
    return model_of(Observer(plant, Noises.of(plant, *noises), gain))


def noise_responses(residuals: Residuals) -> tuple[Array, Array]:
    """The whitened residual's impulse responses to sensor and to process noise."""
    model, white = residuals.model, np.linalg.inv(residuals.root)
    F, H = model.dynamics.F, white @ model.dynamics.H
    process = impulse_response(F, model.basis.inverse, H, 2 * MEMORY)
    sensor = -process @ model.gain
    sensor[0] = white
    return sensor, process


def whitest_residuals(
    plant: Plant, recordings: Recordings, gain: Array | None
) -> tuple[Residuals, Covariances]:
    """Estimate the covariances, and give the residuals at their Kalman gain."""
    if gain is None or spectral_radius(plant.A - gain @ plant.C) > SLOWEST:
        gain = bounded_gain(plant, np.diag(recordings.scale**2), np.eye(len(plant.A)))
    residuals = recordings.residuals(residual_model(plant, gain))
    for _ in range(_ROUNDS):
        estimate, before = _least_squares(residuals), residuals.root.diagonal()
        model = residual_model(plant, bounded_gain(plant, estimate.R, estimate.Q))
        residuals = recordings.residuals(model)
        if np.log(before / residuals.root.diagonal()).sum() < _SETTLED:
            break
    return residuals, _least_squares(residuals)


def _least_squares(residuals: Residuals) -> Covariances:
    """Of all covariances that fit, the one of largest determinant."""
    responses = noise_responses(residuals)
    maps, p = np.concatenate(responses, axis=2), len(residuals.root)
    # An orthonormal basis of the symmetric matrices diag(R, Q).
    blocks = block_diag(*(np.ones((h.shape[2],) * 2) for h in responses))
    i, j = np.nonzero(np.triu(blocks))
    basis = np.zeros((len(i), *blocks.shape))
    basis[range(len(i)), i, j] = basis[range(len(i)), j, i] = 0.5 ** ((i != j) / 2)

    lags = min(MEMORY // 2, residuals.samples // 10)
    sample, pairs = residuals.autocovariances(lags)
    weights = np.sqrt(pairs / np.where(np.arange(lags), 1, 2))[:, None, None]
    # Unit responses keep the first steps well conditioned.
    units = np.linalg.norm(maps, axis=(0, 1))
    maps, last = maps / units, len(maps) - 1
    columns = []
    for a, b, entry in zip(i, j, basis.sum(axis=(1, 2)) / 2, strict=True):
        late, early = maps[:, :, None, [a, b]], maps[::-1, None, :, [b, a]]
        both = fftconvolve(late, early, axes=0)[last : last + lags].sum(axis=3)
        columns.append((entry * both * weights).ravel())
    U, sizes, Vt = np.linalg.svd(np.transpose(columns), full_matrices=False)
    root, spread = _central_path(
        sizes[:, None] * Vt, U.T @ (sample * weights).ravel(), basis
    )

    cov = root @ root.T / np.outer(units, units)
    own = np.sqrt(spread.diagonal()[(i == j) & (i < p)].clip(0)) / units[:p] ** 2
    return Covariances(
        cov[:p, :p],
        cov[p:, p:],
        len(basis) - int((sizes > 1e-10 * sizes[0]).sum()),
        own / (residuals.root**2).sum(axis=1),
    )


def _central_path(design: Array, target: Array, basis: Array) -> tuple[Array, Array]:
    """Minimise |design x - target|^2 / 2 - barrier log det X, where X = x . basis.

    Gives a square root of X, and the covariance of x.
    """
    flat, eye = basis.reshape(len(basis), -1), np.eye(basis.shape[1])
    root, identity = eye / len(eye) ** 0.5, flat @ eye.ravel()
    for barrier in np.geomspace(target @ target, _BARRIER, 12):
        for _ in range(50):
            # Newton's step in coordinates where X is the identity.
            local = flat @ (root @ basis @ root.T).reshape(flat.shape).T
            U, sizes, Vt = np.linalg.svd(design @ local)
            pull = np.zeros(len(basis))
            pull[: len(sizes)] = sizes * (U.T @ (target - design @ local @ identity))
            curvature = barrier + np.pad(sizes**2, (0, len(basis) - len(sizes)))
            step = Vt.T @ ((pull + barrier * Vt @ identity) / curvature)
            change = np.tensordot(step, basis, 1)
            size = np.linalg.norm(change, 2)
            root = root @ np.linalg.cholesky(eye + change / max(1, 1.5 * size))
            if size < 0.05:
                break
    spread = local @ Vt.T / np.sqrt(curvature)
    return root, spread @ spread.T
