"""A discrete linear system as four plain arrays."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from .base import Array
from .linalg import tamed

# A result this small beside the terms that sum to it is round-off.
ROUND_OFF = 1e-13


class Basis(NamedTuple):
    """A change of coordinates: old = matrix @ new."""

    matrix: Array
    inverse: Array


class Dynamics(NamedTuple):
    """x[k+1] = F x[k] + G s[k], y[k] = H x[k] + J s[k]."""

    F: Array
    G: Array
    H: Array
    J: Array

    @classmethod
    def static(cls, J: Array) -> Dynamics:
        """The system without states."""
        p, q = J.shape
        return cls(np.zeros((0, 0)), np.zeros((0, q)), np.zeros((p, 0)), J)

    @classmethod
    def side_by_side(cls, parts: list[Dynamics]) -> Dynamics:
        """Systems that share nothing, with their inputs and outputs stacked."""
        return cls(*(block_diagonal(blocks) for blocks in zip(*parts, strict=True)))

    def transform(self, matrix: Array) -> Dynamics:
        """The system whose output is ``matrix @ y``."""
        return self._replace(H=matrix @ self.H, J=matrix @ self.J)

    def then(self, other: Dynamics) -> Dynamics:
        """Its output fed to another, whose states come last."""
        F = block_diagonal([self.F, other.F])
        F[len(self.F) :, : len(self.F)] = other.G @ self.H
        return Dynamics(
            F,
            np.vstack([self.G, other.G @ self.J]),
            np.hstack([other.J @ self.H, other.H]),
            other.J @ self.J,
        )

    def balanced(self) -> tuple[Dynamics, Basis | None]:
        """The system in coordinates where F may be squared, and any change made."""
        if (form := tamed(self.F)) is None:
            return self, None
        F, T, inverse = form
        return Dynamics(F, inverse @ self.G, self.H @ T, self.J), Basis(T, inverse)

    def steady_output(self, signal: Array) -> Array:
        """The output under a constant input; what cancels is exactly zero."""
        held = np.linalg.inv(np.eye(len(self.F)) - self.F)
        output = self.J @ signal + self.H @ (held @ (self.G @ signal))
        F, G, H, J = map(np.abs, self._replace(F=held))
        size = J @ np.abs(signal) + H @ (F @ (G @ np.abs(signal)))
        return np.where(np.abs(output) > ROUND_OFF * size, output, 0)


def block_diagonal(blocks: list[Array] | tuple[Array, ...]) -> Array:
    """As `scipy.linalg.block_diag`, whose overhead would slow tuning by a tenth."""
    if len(blocks) == 1:
        return blocks[0]
    shape = sum(b.shape[0] for b in blocks), sum(b.shape[1] for b in blocks)
    joined, row, column = np.zeros(shape), 0, 0
    for block in blocks:
        rows, columns = block.shape
        joined[row : row + rows, column : column + columns] = block
        row, column = row + rows, column + columns
    return joined
