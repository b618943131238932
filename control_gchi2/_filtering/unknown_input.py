"""The gains in and after holes, of an observer that is blind to a disturbance.

No variance is large enough to stand for a disturbance of any size. So the directions
of the state that it has reached unseen are kept apart as unknown, and each row first
gives up as many outputs as it takes to find them (Durbin and Koopman's exact diffuse
filter). What is left of the row is its residual.
"""

from __future__ import annotations

from functools import cached_property
from typing import NamedTuple

import numpy as np

from .._core.base import Array
from .._core.linalg import deviations, symmetric
from .._models.observer.disturbance import Split, observable
from .._models.observer.model import ResidualModel
from .gains import Gains

_UNSEEN = 1e-10  # effect of a direction of unit length that is taken for round-off
# Share of a direction's whole effect that a row must show to find it. Less would give
# it a variance that drowns the others' in round-off. Holes may hide the rows that show
# that much, so it halves after each wait. It is least if no state is unknown.
_CLEAR, _WAIT, _HALVINGS = 0.05, 64, 9
_RELUCTANCE = 1e-3  # weight of an unknown state beside the disturbance's, in a gain
_STEEP = 100  # gain, in view, whose products with a few more lose too many digits
_MOST_ROWS = 2000  # kinds of row that are remembered


class _Row(NamedTuple):
    """What a row's outputs go to."""

    fixed: Array  # (n, p), the gain that finds unknown directions
    left: Array  # (p, p), the combinations of outputs that remain, and rows of zeros
    kept: Array  # (p, p), from the innovation to what they tell of the steady residual
    unknown: Array  # after the row
    waits: bool  # whether it leaves a direction unknown that it shows
    step: tuple[Array, Array, Array, int]  # see `Gains._pattern`


class BlindGains(Gains):
    """`Gains` for innovations of any size in the directions that the residual lacks."""

    def __init__(self, model: ResidualModel, cov: Array, long_run: Array) -> None:
        assert model.projection is not None
        self._projection, F = model.projection, model.dynamics.F
        # The projection is at right angles in these units, whatever their scale.
        units = model.innovation_units
        self._units = units * (np.linalg.norm(deviations(cov) / units) or 1)
        axes = Split.of(self._projection * units / units[:, None], 0.5)
        self._lost, self._parity = axes.left_null, axes.left.T / self._units
        lost = self._units[:, None] * self._lost
        super().__init__(model.predictor, F, cov + lost @ lost.T, long_run)
        self._grows = True  # the outputs that are there may have an unstable zero
        self._residual_cov = self._projection @ self._cov @ self._projection.T
        # An error that complete rows never show is as good as a disturbance itself.
        scale = np.where(self.view > 0, self.view, 1)
        H = self._parity @ model.dynamics.H / scale
        seen = observable(F * scale[:, None] / scale, H, len(self._maps))
        basis, self._future = seen.right, np.diag(seen.sizes)  # its whole effect
        self._to_states, self._from_states = basis / scale[:, None], basis.T * scale
        self._unknown = np.zeros((basis.shape[1], 0))  # orthonormal, in that basis
        self._waited = 0  # rows with `_Row.waits`, since nothing was unknown
        self._known_rows: dict[bytes, _Row] = {}
        # The rows that are not plain, of this `follow` and of the last.
        self._rows: dict[int, _Row] = {}
        self._latest: dict[int, _Row] = {}
        self._complete = self._row(np.ones(len(cov), bool))

    @property
    def unknown(self) -> Array:
        """The projection on the directions that are unknown now."""
        return self._unknown @ self._unknown.T

    def turned(self, rows: int) -> float:
        """See `Gains.turned`."""
        if self._waited and self._halvings < _HALVINGS:
            return 1.0
        before = self._latest.get(len(self.finding) - 1 - rows, self._complete).unknown
        return float(np.abs(self.unknown - before @ before.T).max(initial=0))

    def forget(self, extra: Array) -> Array:
        """Take every direction as unknown, which needs no variance."""
        self._unknown, self._waited = np.eye(len(self._unknown)), 0
        return 0 * extra

    def _step(self, k: int, seen: Array) -> tuple[Array, Array, Array, int]:
        row = self._row(seen)
        if row is not self._complete:
            self._rows[k], self._unknown = row, row.unknown
            self._waited = (self._waited + row.waits) * bool(row.unknown.size)
        return row.step

    @property
    def _halvings(self) -> int:
        if not self._unknown.size:
            return _HALVINGS
        return min(self._waited // _WAIT, _HALVINGS)

    def _row(self, seen: Array) -> _Row:
        key = seen.tobytes() + self._unknown.tobytes() + bytes([self._halvings])
        if key not in self._known_rows:
            if len(self._known_rows) > _MOST_ROWS:
                self._known_rows = dict([next(iter(self._known_rows.items()))])
            self._known_rows[key] = self._new_row(seen)
        return self._known_rows[key]

    def _new_row(self, seen: Array) -> _Row:
        (_, _, C, _, L), units = self._predictor, self._units[:, None]
        # The effect of each unknown on the innovation, and on the next state.
        errors, own = self._to_states @ self._unknown, slice(self._unknown.shape[1])
        shown = np.hstack([self._projection @ C @ errors, units * self._lost])
        moved = L @ shown
        moved[:, own] += self._F @ errors
        present = np.diag(1 / self._units)[seen]
        split = Split.of(present @ shown, _UNSEEN)
        left = split.left_null.T @ present
        # A direction that has only begun to show is left to the steady gain for now.
        whole = np.eye(shown.shape[1])
        whole[own, own] = np.linalg.inv(np.linalg.qr(self._future @ self._unknown)[1])
        clear = Split.of(
            split.sizes[:, None] * split.right.T @ whole, _CLEAR / 2**self._halvings
        )
        faint = split.left @ clear.left_null
        fixed = (L * self._units)[:, seen] @ faint @ faint.T @ present
        moved -= fixed @ shown
        still = moved @ np.linalg.qr(whole @ clear.right_null)[0]
        # The disturbance explains what it can, so that errors follow the plant's zeros.
        rows = (split.left @ clear.left).T @ present
        whole[:, own] *= _RELUCTANCE
        fixed += moved @ whole @ Split.of(rows @ shown @ whole, 0).inverse @ rows
        cov, q = self._residual_cov, len(left)
        kept = cov @ left.T @ np.linalg.solve(left @ cov @ left.T, left)
        M, noise, inputs, _ = self._pattern(seen)
        T = np.block(
            [[left[:, seen], np.zeros((q, len(L)))], [-fixed[:, seen], np.eye(len(L))]]
        )
        return _Row(
            fixed,
            np.pad(left, [(0, len(C) - q), (0, 0)]),
            kept,
            _span(self._from_states @ still),
            bool(faint.size),
            (T @ M, symmetric(T @ noise @ T.T), T @ inputs, q),
        )

    @cached_property
    def _precision(self) -> Array:
        rows = self._parity
        return rows.T @ np.linalg.solve(rows @ self._cov @ rows.T, rows)

    def _gains(self, extras: Array, seen: Array, variances: Array | None) -> Array:
        self._latest, self._rows = self._rows, {}
        fixed, left, self.kept = (
            np.tile(usual, (len(seen), 1, 1)) for usual in self._complete[:3]
        )
        self.finding = np.zeros(len(seen), bool)
        for k, row in self._latest.items():
            (fixed[k], left[k], self.kept[k]), self.finding[k] = row[:3], True
        S, cross = self._covariances(extras, variances)
        cross = left @ (cross - S @ fixed.swapaxes(1, 2))
        unused = np.all(left == 0, axis=2, keepdims=True)
        S = left @ S @ left.swapaxes(1, 2) + np.eye(left.shape[1]) * unused
        K = fixed + np.linalg.solve(S, cross).swapaxes(1, 2) @ left
        sizes = np.abs(K - self._predictor.L) * self.view[:, None] * self._units
        self.steep = bool(sizes.max(initial=0) > _STEEP)
        return K

    def _shrink(self, E: Array) -> Array:
        """What is taken off the estimate may hold any amount of the disturbance."""
        shrink = super()._shrink(E)
        moved = self._from_states @ (np.eye(len(E)) - shrink)
        moved = _span(moved / np.where(self.view > 0, self.view, 1))
        self._unknown = _span(np.hstack([self._unknown, moved]))
        return shrink

    def coast(self, steps: int, variance: Array) -> int:
        """See `Gains.coast`."""
        nothing = np.zeros(len(self._units), bool)
        crossed = super().coast(steps, variance)
        # Wherever an unknown direction can turn in the gap, it does in so many steps.
        for _ in range(len(self._unknown)):
            self._unknown = _span(
                np.hstack([self._unknown, self._row(nothing).unknown])
            )
        self._waited = 0
        return crossed


def _span(vectors: Array) -> Array:
    """An orthonormal basis, which is the same whenever it is of the whole space."""
    basis = Split.of(vectors, _UNSEEN * max(np.abs(vectors).max(initial=0), 1)).left
    return np.eye(len(basis)) if basis.shape[1] == len(basis) else basis
