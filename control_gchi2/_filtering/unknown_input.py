"""The Kalman filter in and after holes, for a plant with an unknown input.

No variance is large enough to stand for a disturbance of any size. So the directions
of the state that it has reached unseen are kept apart as unknown, and each row first
gives up as many outputs as it takes to find them (Durbin and Koopman's exact diffuse
filter). What is left of the row is its residual.
"""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from .._core.base import Array
from .._core.linalg import deviations
from .._models.observer.disturbance import Split, observable
from .._models.observer.model import ResidualModel
from .kalman import Kalman, Row

_UNSEEN = 1e-10  # effect of a direction of unit length that is taken for round-off
# Share of a direction's whole effect that a row must show to find it. Less would give
# it a variance that drowns the others' in round-off. Holes may hide the rows that show
# that much, so it halves after each wait. It is least if no state is unknown.
_CLEAR, _WAIT, _HALVINGS = 0.05, 64, 9
_RELUCTANCE = 1e-3  # weight of an unknown state beside the disturbance's, in a gain


class Unknown(NamedTuple):
    """Directions of the state whose error has no variance, but may have any size."""

    basis: Array  # orthonormal, over the states that complete rows show
    waited: int = (
        0  # rows that showed one too faintly to find it, up to the last halving
    )

    def key(self) -> bytes:
        """What a row's equations depend on."""
        return self.basis.tobytes() + self.waited.to_bytes(2)


class UnknownInput(Kalman):
    """For innovations of any size in the directions that the residual lacks."""

    def __init__(self, model: ResidualModel, cov: Array, long_run: Array) -> None:
        assert model.projection is not None
        self._projection, F = model.projection, model.dynamics.F
        # The projection is at right angles in these units, whatever their scale.
        units = model.innovation_units
        self._scales = units * (np.linalg.norm(deviations(cov) / units) or 1)
        axes = Split.of(self._projection * units / units[:, None], 0.5)
        self._lost, parity = axes.left_null, axes.left.T / self._scales
        lost = self._scales[:, None] * self._lost
        super().__init__(model, cov + lost @ lost.T, long_run)
        self.may_grow = True  # the outputs that are there may have an unstable zero
        self._residual_cov = self._projection @ self.cov @ self._projection.T
        # An error that complete rows never show is as good as a disturbance itself.
        scale = np.where(self.view > 0, self.view, 1)
        H = parity @ model.dynamics.H / scale
        seen = observable(F * scale[:, None] / scale, H, len(self._maps))
        basis, self._future = seen.right, np.diag(seen.sizes)  # its whole effect
        self._to_states, self._from_states = basis / scale[:, None], basis.T * scale
        self._nothing = Unknown(np.zeros((basis.shape[1], 0)), _WAIT * _HALVINGS)

    def forget(self, E: Array) -> tuple[Array, Unknown]:
        """Take every direction as unknown, which needs no variance."""
        return 0 * E, Unknown(np.eye(len(self._future)))

    def _new_row(self, seen: Array, unknown: Unknown | None) -> Row:
        basis, waited = unknown or self._nothing
        (_, _, C, _, L), units = self.predictor, self._scales[:, None]
        # The effect of each unknown on the innovation, and on the next state.
        errors, own = self._to_states @ basis, slice(basis.shape[1])
        shown = np.hstack([self._projection @ C @ errors, units * self._lost])
        moved = L @ shown
        moved[:, own] += self._F @ errors
        present = np.diag(1 / self._scales)[seen]
        split = Split.of(present @ shown, _UNSEEN)
        left = split.left_null.T @ present
        # A direction that has only begun to show is left to the steady gain for now.
        whole = np.eye(shown.shape[1])
        whole[own, own] = np.linalg.inv(np.linalg.qr(self._future @ basis)[1])
        clear = Split.of(
            split.sizes[:, None] * split.right.T @ whole,
            _CLEAR / 2 ** (waited // _WAIT),
        )
        faint = split.left @ clear.left_null
        fixed = (L * self._scales)[:, seen] @ faint @ faint.T @ present
        moved -= fixed @ shown
        still = moved @ np.linalg.qr(whole @ clear.right_null)[0]
        # The disturbance explains what it can, so that errors follow the plant's zeros.
        rows = (split.left @ clear.left).T @ present
        whole[:, own] *= _RELUCTANCE
        fixed += moved @ whole @ Split.of(rows @ shown @ whole, 0).inverse @ rows
        cov, used = self._residual_cov, np.pad(left, [(0, len(C) - len(left)), (0, 0)])
        waited = min((waited if unknown else 0) + bool(faint.size), _WAIT * _HALVINGS)
        return self._row_for(seen, used, fixed)._replace(
            kept=cov @ left.T @ np.linalg.solve(left @ cov @ left.T, left),
            unknown=_unknown(self._from_states @ still, waited),
        )

    def shrink(self, E: Array, unknown: Unknown | None) -> tuple[Array, Unknown | None]:
        """What is taken off the estimate may hold any amount of the disturbance."""
        shrink, _ = super().shrink(E, unknown)
        moved = self._from_states @ (np.eye(len(E)) - shrink)
        moved = _span(moved / np.where(self.view > 0, self.view, 1))
        both = np.hstack([(unknown or self._nothing).basis, moved])
        return shrink, _unknown(both, unknown.waited if unknown else 0)

    def coast(
        self, E: Array, unknown: Unknown | None, steps: int, variance: Array
    ) -> tuple[Array, Unknown | None, int]:
        """Also mark what the disturbance can reach, which n empty rows show."""
        E, _, steps = super().coast(E, unknown, steps, variance)
        for _ in range(len(self._future)):
            later = self.row(np.zeros(len(self.cov), bool), unknown).unknown
            both = [(each or self._nothing).basis for each in (unknown, later)]
            unknown = _unknown(np.hstack(both), 0)
        return E, unknown, steps


def _unknown(vectors: Array, waited: int) -> Unknown | None:
    basis = _span(vectors)
    return Unknown(basis, waited) if basis.size else None


def _span(vectors: Array) -> Array:
    """An orthonormal basis, which is the same whenever it is of the whole space."""
    basis = Split.of(vectors, _UNSEEN * max(np.abs(vectors).max(initial=0), 1)).left
    return np.eye(len(basis)) if basis.shape[1] == len(basis) else basis
