"""What is left of a residual once the error of an uncertain plant is allowed for.

Each plant of a family has an observer, and the true plant's residual is noise alone.
It differs from the nominal one's by no more than the others do, so the triangle
inequality bounds it from below. Arrays have the plants on their first axis, the
nominal one first.
"""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np

from .._core.base import Array
from .._filtering.whitener import Whitened, Whitener
from .._models.observer.family import OVERSHOOT


def allowance(values: Array) -> Array:
    """How far each of the true plant's values may lie from the nominal plant's."""
    return OVERSHOOT * np.abs(values[1:] - values[0]).max(axis=0, initial=0)


def least_square(vectors: Array) -> Array:
    """A lower bound on the squared length of the true plant's vector.

    It takes the better of a ball and a box around the nominal one. The box keeps one
    badly known output from blinding the others.
    """
    apart = np.linalg.norm(vectors[1:] - vectors[0], axis=-1).max(axis=0)
    ball = np.linalg.norm(vectors[0], axis=-1) - OVERSHOOT * apart
    box = np.maximum(np.abs(vectors[0]) - allowance(vectors), 0)
    return np.maximum(np.maximum(ball, 0) ** 2, (box**2).sum(axis=-1))


def least_samples(members: Sequence[Whitened], whitener: Whitener) -> Whitened:
    """The nominal samples, with a z that the true plant's is not below."""
    w, z, incomplete = members[0]
    if incomplete is None:
        turn = whitener.triangular @ whitener.colouring
        return Whitened(w, least_square(np.array([m.w for m in members]) @ turn.T))
    least = least_square(
        np.array([m.incomplete.values for m in members if m.incomplete])
    )
    least = incomplete.quantiles(least, incomplete.entries, incomplete.table)
    return Whitened(w, np.where(np.isnan(z), z, least), incomplete)
