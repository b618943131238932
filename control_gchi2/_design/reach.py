"""The set that a linear system reaches under inputs from the unit ball."""

from __future__ import annotations

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np
from scipy import linalg

from .._core.base import Array, warn
from .._core.limits import LASTING
from .._core.linalg import accumulate, deviations, spectral_radius, tamed

_LONGEST = 2**22  # steps that are summed for the limit


class Reach(NamedTuple):
    """The sums over j of H A^j G rho_j, for all rho_j in the unit ball."""

    A: Array
    G: Array
    H: Array
    steps: int | None
    escape: Array  # columns along which the set has no end

    @classmethod
    def of(cls, A: Array, G: Array, H: Array, steps: int | None) -> Reach:
        """In the limit, split off the poles that do not decay."""
        if steps is not None or spectral_radius(A) < LASTING:
            if (form := tamed(A)) is not None:
                A, G, H = form[0], form[2] @ G, H @ form[1]
            return cls(A, G, H, steps, H[:, :0])
        # Each state in units of how far a short attack moves it, if it does at all.
        _, _, gramian = accumulate(A / spectral_radius(A), G[:, 0], G @ G.T, len(A))
        reach = deviations(gramian)
        moved, scale = reach > 0, reach[reach > 0]
        A = A[np.ix_(moved, moved)] * scale / scale[:, None]
        G, H = G[moved] / scale[:, None], H[:, moved] * scale
        if spectral_radius(A) < LASTING:
            return cls(A, G, H, steps, H[:, :0])
        T, Z, k = linalg.schur(A, sort=lambda re, im: np.hypot(re, im) >= LASTING)
        G, H = Z.T @ G, H @ Z
        X = (
            linalg.solve_sylvester(T[:k, :k], -T[k:, k:], -T[:k, k:])
            if k < len(A)
            else T[:, :0]
        )
        pushed = [G[:k] - X @ G[k:]]
        for _ in range(k - 1):
            pushed.append(T[:k, :k] @ pushed[-1] / spectral_radius(T[:k, :k]))
        escape = H[:, :k] @ np.hstack(pushed)
        round_off = 1e-10 * np.abs(H).max(axis=1, keepdims=True) * np.abs(G).max()
        escape[np.abs(escape) <= round_off] = 0
        escape = escape[:, escape.any(axis=0)]
        return cls(T[k:, k:], G[k:], H[:, :k] @ X + H[:, k:], None, escape)

    def blocks(self) -> Iterator[Array]:
        """H A^j G for all j that matter, as (block, states, inputs)."""
        n, r = self.G.shape
        columns, power, done, largest = self.G, self.A, 0, 0.0
        while (
            columns.size < 2**14
            and len(columns) > 0
            and columns.shape[1] < r * min(self.steps or 256, 256)
        ):
            columns, power = np.hstack([columns, power @ columns]), power @ power
        size = columns.shape[1] // r
        while done < (self.steps or _LONGEST):
            block = (self.H @ columns).reshape(len(self.H), size, r).swapaxes(0, 1)
            yield block[: (self.steps or _LONGEST) - done]
            sizes = np.abs(columns).max(axis=1)
            done, largest = done + size, np.maximum(largest, sizes)
            if done >= n and (sizes <= 1e-15 * largest).all():
                return
            columns = power @ columns
        if self.steps is None:
            warn(
                f"a pole is so slow that only the first {done:,} steps are counted; "
                "pass steps="
            )

    def extremes(self, directions: Array) -> Array:
        """For each of (k, states) directions, the point that lies furthest along it."""
        points = np.zeros(directions.shape)
        for block in self.blocks():
            points += np.einsum("jsr,jkr->ks", block, unit(directions @ block))
        return points


def unit(vectors: Array) -> Array:
    """Scale the rows to length one; zero stays zero."""
    return vectors / np.maximum(np.linalg.norm(vectors, axis=-1, keepdims=True), 1e-300)
