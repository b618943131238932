"""One number that bounds the error left by missing values, in place of a covariance.

Python follows that covariance exactly, which takes a time in the cube of the states.
"""

from __future__ import annotations

from itertools import product
from typing import NamedTuple

import numpy as np

from ..._core.base import Array
from ..._core.linalg import spectral_radius, square_root
from ..._models.observer.model import ResidualModel
from .forms import energy_root

# A step multiplies the bound by the slowest pole to the power `_SLOWER`, but by no less
# than `_FASTEST`, or more if there are many states.
_SLOWER, _FASTEST = 0.7, 0.1
_MOST_OUTPUTS = 8  # up to which every set of missing ones is tried
_UNKNOWN = 1e8  # deviations that a disturbance may add in one step unseen


class Coasting(NamedTuple):
    """A step multiplies the bound by one of the first two, and adds the others."""

    FADING: float  # with all outputs
    GROWTH: float  # without some
    ADDED: float  # the corrections that were missed
    PUSH: Array  # for each unit by which a held input is off
    unstable: bool  # whether the error itself can grow without bound

    @classmethod
    def of(cls, models: list[ResidualModel], whiten: Array, cov: Array) -> Coasting:
        """The bound that holds for the observers of all these plants."""
        each = [_coasting(model, whiten, cov) for model in models]
        fading, growth, added, push, unstable = (
            np.max(own, axis=0) for own in zip(*each, strict=True)
        )
        return cls(float(fading), float(growth), float(added), push, bool(unstable))


def _coasting(model: ResidualModel, whiten: Array, cov: Array) -> Coasting:
    (_, B, C, D, L), F = model.predictor, model.dynamics.F
    if not len(F):
        return Coasting(0.0, 0.0, 0.0, np.zeros(D.shape[1]), False)
    fading = max(model.slowest_pole**_SLOWER, _FASTEST ** (1 / max(len(F) / 8, 1)))
    T = energy_root(F / fading, whiten @ C)
    inverse = np.linalg.inv(T)
    F, L, C = T @ F @ inverse, T @ L, C @ inverse
    parts = [np.outer(gain, row) for gain, row in zip(L.T, C, strict=True)]
    if len(C) <= _MOST_OUTPUTS:
        steps = [
            F + np.tensordot(missing, parts, 1)
            for missing in product([0, 1], repeat=len(C))
        ]
        growth = max(np.linalg.norm(step, 2) for step in steps)
        unstable = max(map(spectral_radius, steps)) > 1 + 1e-6
    else:
        growth, unstable = fading + sum(np.linalg.norm(part, 2) for part in parts), True
    added = (
        np.linalg.norm(L * np.linalg.norm(square_root(cov), axis=1))
        + _UNKNOWN * model.lost
    )
    push = np.linalg.norm(T @ B, axis=0) + np.linalg.norm(L @ D, axis=0)
    return Coasting(fading, float(growth), float(added), push, unstable)
