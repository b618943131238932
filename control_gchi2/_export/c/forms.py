"""The observer's equations, in the form that suits each precision."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from ..._core.base import Array
from ..._core.dynamics import Dynamics
from ..._core.linalg import lyapunov, observed_powers
from ..._filtering.start import mean_start
from ..._models.observer.model import ResidualModel

_UNSEEN = 1e-4  # weight of each state on its own, which keeps the coordinates regular


class Form(NamedTuple):
    """The tables of one observer, under the names that the C source explains."""

    F: Array
    G: Array
    C: Array
    D: Array
    HELD: Array
    REST: Array
    TO_PLANT: Array
    FROM_PLANT: Array
    PLANT_AT_REST: Array
    START: Array
    ENTRY: Array  # G, if the signals themselves drove these states
    FROM_MODEL: Array


def energy_root(F: Array, H: Array) -> Array:
    """T such that |T x|^2 is the energy of the free response from x."""
    view = np.abs(observed_powers(F, H, len(F) + 1)).max(axis=(0, 1))
    view = np.where(view > 0, view, view.max(initial=0) or 1)
    scaled = H / view
    weights = scaled.T @ scaled + _UNSEEN**2 * np.eye(len(F))
    values, axes = np.linalg.eigh(lyapunov((F * view[:, None] / view).T, weights))
    return (axes * np.sqrt(values.clip(_UNSEEN**2, None))).T * view


def form_of(model: ResidualModel, whiten: Array, *, incremental: bool) -> Form:
    """In the model's own states, or else in the changes of well-conditioned ones.

    Those states are measured by their effect on the whitened residual, so that a
    rounding error in any of them does the same small harm.
    """
    (F, G, H, J), (n, p) = model.innovation_filter, model.plant.C.T.shape
    to_plant, from_plant = model.basis.matrix[:n], model.basis.inverse[:, :n]
    start = mean_start(model)
    if not len(F):  # C has no empty arrays
        F, G, H = np.zeros((1, 1)), np.zeros((1, J.shape[1])), np.zeros((p, 1))
        to_plant, from_plant = np.zeros((0, 1)), np.zeros((1, 0))
        start = np.zeros(1)
    rest = np.linalg.solve(np.eye(len(F)) - F, G)
    # Exactly zero for an output that integrates, whose size then never matters.
    held = np.transpose(
        [Dynamics(F, G, H, J).steady_output(e) for e in np.eye(G.shape[1])]
    )
    at_rest, entry, T = to_plant @ rest, G, np.eye(len(F))
    if incremental:
        shown = whiten @ H
        if model.lost:  # what the residual hides is still rounded with the outputs
            shown = np.vstack([shown, H / model.innovation_units[:, None]])
        T = energy_root(F, shown)
        inverse = np.linalg.inv(T)
        F, G, H = T @ F @ inverse, -T @ F @ rest, H @ inverse
        to_plant, from_plant, start = to_plant @ inverse, T @ from_plant, T @ start
    estimate = to_plant, from_plant, at_rest, start
    return Form(F, G, -H, -J[:, p:], held, rest, *estimate, T @ entry, T)
