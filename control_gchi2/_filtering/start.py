"""Where an observer starts: at a given state, at rest, or knowing nothing."""

from __future__ import annotations

from typing import Any

import numpy as np

from .._core import checks
from .._core.base import Array
from .._core.linalg import lyapunov
from .._data.plant import wrapped
from .._data.signals import read_vector
from .._models.observer.model import ResidualModel
from .kalman import BLIND, Kalman

GUESSED = 1e4  # added variance, in steady variances, of an output that is only guessed
_SLIGHT = 1.0  # energy of a transient, in variances, that is not worth a move


def read_start(model: ResidualModel, initial_state: Any) -> Array | str:
    """The first estimate in the model's coordinates, or "steady" or "estimate".

    None stands for a plant that starts at zero.
    """
    if initial_state is None:
        return mean_start(model)
    if isinstance(initial_state, str):
        if initial_state not in ("steady", "estimate"):
            raise ValueError(
                f"initial_state is {initial_state!r}; pass a state, 'steady' or "
                "'estimate'"
            )
        # A disturbance leaves no plant at rest.
        return initial_state if model.projection is None else "estimate"
    state, names = np.zeros(len(model.gain)), model.plant.states
    if np.isscalar(initial_state):
        state[: len(names)] = checks.scalar(initial_state, "initial_state")
    else:
        # The states of the noises' filters may be given too.
        if len(names) < model.estimated == np.size(initial_state):
            names += tuple(f"x[{i}]" for i in range(len(names), model.estimated))
        state[: len(names)] = read_vector(
            initial_state, names, "initial_state", "states"
        )
    x = model.basis.inverse @ state
    return x + mean_start(model) if len(names) < model.estimated else x


def mean_start(model: ResidualModel) -> Array:
    """The estimate of a plant at zero that leaves the error at its steady mean.

    Noises with a mean bias the estimate: E[x - xh] = b. A start from xh = 0 would
    alarm until that has built up, so xh = (0, the noise filters' mean states) - b.
    """
    n, (F, _, H, _) = len(model.plant.A), model.dynamics
    x = model.basis.inverse[:, n:] @ model.noisy_plant.noise.state.mean
    if not (x := x - model.state.mean).any():
        return np.zeros(len(x))
    energy = np.diag(H @ lyapunov(F, np.outer(x, x)) @ H.T)
    return x * (energy > _SLIGHT * model.output().cov.diagonal()).any()


def at_rest(model: ResidualModel, row: Array) -> Array:
    """The estimate x = F x + G (y, u) if this row had held for ever."""
    F, G, _, _ = model.residual_filter
    return np.linalg.solve(np.eye(len(F)) - F, G @ np.nan_to_num(row))


def diffuse(model: ResidualModel, view: Array, x: Array) -> tuple[Array, Array]:
    """A first guess, and an error covariance so large that the next rows overrule it.

    The states of a noise's filter are only as unknown as that noise lets them be.
    """
    n = len(model.plant.A)
    if n == model.estimated:
        return x, np.diag(
            BLIND / 10 / len(view) / np.where(view > 0, view, np.inf) ** 2
        )
    (T, inverse), (mean, cov) = model.basis, model.noisy_plant.noise.state
    plant, noise = np.hsplit(inverse, [n])
    shown = view @ np.abs(plant)
    root = plant * (BLIND / 10 / max(n, 1)) ** 0.5 / np.where(shown > 0, shown, np.inf)
    x = plant @ T[:n] @ x + noise @ (mean - T[n:] @ model.state.mean)
    return x, root @ root.T + noise @ cov @ noise.T


def recentred(kalman: Kalman, periods: Array, x: Array, E: Array, y: Array) -> Array:
    """Move x to explain those of the outputs y that it only guesses.

    A diffuse E is finite, so an output that is large enough would pass for a surprise.
    """
    C = kalman.predictor.C
    residual = wrapped(y - C @ x, periods) / kalman.units
    shown = (C / kalman.units[:, None])[used := ~np.isnan(residual)]
    variances, axes = np.linalg.eigh(shown @ E @ shown.T)
    weights = axes.T @ residual[used] / np.where(variances > GUESSED, variances, np.inf)
    return np.asarray(x + E @ shown.T @ axes @ weights)
