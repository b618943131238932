"""The directions that an unknown input takes from a residual, and the gain it fixes."""

from __future__ import annotations

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from .._common.base import Array, count
from .._common.checks import LASTING, STABILITY_MARGIN
from .._numerics.gains import hidden_mode, kalman_gain, require_detectable, show
from .._numerics.linalg import balanced, observed_powers, spectral_radius
from .plant import NoisyPlant, Plant

# Of a vector's length, in units that even out the plant: below this is round-off.
_NOTHING = 1e-11
_SWEEPS = 3  # over rows and columns, which even out units that differ by any factor


class Split(NamedTuple):
    """A matrix as ``left * sizes @ right.T``, and what it lacks on either side."""

    left: Array
    sizes: Array
    right: Array
    left_null: Array
    right_null: Array

    @classmethod
    def of(cls, matrix: Array, tolerance: float = _NOTHING) -> Split:
        """Without the singular values below an absolute tolerance."""
        left, sizes, right = np.linalg.svd(matrix)
        k = int(np.count_nonzero(sizes > tolerance))
        return cls(left[:, :k], sizes[:k], right[:k].T, left[:, k:], right[k:].T)

    @property
    def inverse(self) -> Array:
        """The pseudo-inverse."""
        return self.right / self.sizes @ self.left.T


class Decoupling(NamedTuple):
    """The least subspace of states in which a gain can keep a disturbance's effect.

    It is Basile and Marro's least conditioned invariant that holds E. A and C are in
    units in which every state shows in the outputs about alike. So an effect that is
    weak only because the step is short is told from one that is round-off.
    """

    plant: Plant
    A: Array
    C: Array
    state_units: Array
    output_units: Array
    shown: Array  # its directions that the outputs show, one for each that they lose
    span: Array  # an orthonormal basis of all of it

    @classmethod
    def of(cls, plant: Plant) -> Decoupling:
        """Follow each part of the disturbance until it reaches an output."""
        assert plant.disturbance is not None
        states, outputs = _units(plant.A, plant.C)
        A, C = plant.A * states / states[:, None], plant.C * states / outputs[:, None]
        new = Split.of(_unit_columns(plant.disturbance / states[:, None])).left
        shown = hidden = new[:, :0]
        while new.size:
            new = new - shown @ Split.of(C @ shown, 0).inverse @ C @ new
            seen = Split.of(C @ new)
            shown = np.hstack([shown, new @ seen.right])
            new = new @ seen.right_null
            new = _unit_columns(new @ Split.of(new - hidden @ hidden.T @ new).right)
            hidden = np.linalg.qr(np.hstack([hidden, new]))[0]
            new = A @ new
        if shown.shape[1] == len(C):
            raise ValueError(
                "sys has too few sensors for this disturbance: it moves the outputs "
                f"in {count(len(C), 'independent direction')}, which is all that they "
                "have, so no residual is blind to it; add a sensor, leave out a column "
                "of disturbance, or model it as process_noise"
            )
        span = np.linalg.qr(np.hstack([shown, hidden]))[0]
        return cls(plant, A, C, states, outputs, shown, span)

    def units(self, spread: Array) -> Array:
        """The outputs' spread, if they all have one."""
        return spread if spread.all() else self.output_units

    def projection(self, spread: Array) -> Array:
        """Removes the lost directions, at right angles in units of this spread."""
        units = self.units(spread)
        left = self._parity / self.output_units * units
        basis = np.linalg.qr((left / np.linalg.norm(left, axis=1)[:, None]).T)[0]
        basis[~left.any(axis=0)] = 0
        return units[:, None] * basis @ basis.T / units

    @property
    def _parity(self) -> Array:
        """Rows that give the combinations of outputs which are left."""
        rows = Split.of(_unit_columns(self.C @ self.shown), 0).left_null.T
        # An output that is lost as a whole must not leave round-off for a residual.
        return rows * (np.linalg.norm(rows, axis=0) > _NOTHING / 100)

    def gain(self, whole: NoisyPlant, design: Callable[[NoisyPlant], Array]) -> Array:
        """The part of a gain that decoupling fixes, and a design for what is left."""
        A, B, C, D, G, J, noise = whole
        fixed, rest = np.zeros(C.T.shape), self._parity / self.output_units
        fixed[: len(self.A)] = self._in_own_units(self._fixed_gain())
        left = A - fixed @ C, B - fixed @ D, rest @ C, rest @ D, G - fixed @ J, rest @ J
        free = design(NoisyPlant(*left, noise))
        return fixed[: len(free)] + free @ rest

    def placed_gain(self, place: Callable[[Array, Array], Array]) -> Array:
        """The same, where `place` moves the poles that are left free."""
        fixed, rest = self._fixed_gain(), self._parity
        F, H = self.A - fixed @ self.C, rest @ self.C
        free = observable(F, H, len(F)).right
        gain = free @ place(free.T @ F @ free, H @ free)
        return self._in_own_units(fixed + gain @ rest)

    def _in_own_units(self, gain: Array) -> Array:
        return self.state_units[:, None] * gain / self.output_units

    def _fixed_gain(self) -> Array:
        """It takes in at once what the outputs show of the disturbance."""
        plant, A, C, _, _, shown, span = self
        require_detectable(plant.A, plant.C, plant.states)
        size = Split.of(C @ shown, 0).inverse
        gain = A @ shown @ size
        inner = span.T @ (A - gain @ C) @ span
        if spectral_radius(inner) >= 1 - STABILITY_MARGIN:
            # Several disturbances share an output, and a part of them never shows.
            R, Q = np.eye(len(size)), np.eye(len(inner))
            gain = gain + span @ kalman_gain(inner, size @ C @ span, R, Q) @ size
        others = Split.of(span).left_null
        F, H = others.T @ (A - gain @ C) @ others, self._parity @ C @ others
        H = H * (np.abs(H) > _NOTHING)
        if (mode := hidden_mode(F, H, LASTING)) is not None:
            raise ValueError(
                f"the path from disturbance to the outputs has the zero "
                f"{show(mode.pole)}, on or outside the unit circle: a disturbance can "
                "move the states for ever without showing, so no stable observer is "
                "blind to it; add a sensor on a state that it moves, or model it as "
                "process_noise"
            )
        return gain

    def require_blind(self, gain: Array) -> None:
        """Refuse a gain that lets the disturbance out of its subspace."""
        n, span = len(self.A), self.span
        units = np.append(self.state_units, np.ones(len(gain) - n))
        L = gain / units[:, None] * self.output_units
        moved, size = -L @ self.C @ span, np.abs(L) @ np.abs(self.C @ span)
        moved[:n] += self.A @ span
        moved[:n] -= span @ span.T @ moved[:n]
        if np.abs(moved).max(initial=0) > 10 * _NOTHING * (1 + size.max(initial=0)):
            raise ValueError(
                "the gain lets the disturbance into the residual, which L C E = A E "
                "would prevent; omit the gain to get the best one that does not, or "
                "pass poles="
            )

    def hides(self, pushes: Array) -> Array:
        """Which of (T, states) additions to the state never show in the residual."""
        x = pushes / self.state_units
        outside = np.linalg.norm(x - x @ self.span @ self.span.T, axis=1)
        return np.asarray(outside <= _NOTHING * np.linalg.norm(x, axis=1))


def observable(F: Array, H: Array, steps: int) -> Split:
    """The observability matrix over so many steps, for F and H of about unit size."""
    maps = observed_powers(F, H, steps).reshape(steps * len(H), len(F))
    triangle = np.asarray(np.linalg.qr(maps, mode="r"))
    return Split.of(triangle, _NOTHING * np.abs(triangle).max(initial=1))


def _unit_columns(matrix: Array) -> Array:
    return matrix / np.maximum(np.linalg.norm(matrix, axis=0), 1e-300)


def _units(A: Array, C: Array) -> tuple[Array, Array]:
    """Units of states and outputs in which each state's largest effect is about one."""
    growth = max(spectral_radius(A), 1)
    effects = np.abs(observed_powers(A / growth, C, len(A))).max(axis=0)
    states = balanced(A)[1]
    for _ in range(_SWEEPS):
        outputs = (effects * states).max(axis=1)
        outputs = np.where(outputs > 0, outputs, 1)
        largest = (effects * states / outputs[:, None]).max(axis=0)
        states = states / np.where(largest > 0, largest, 1)
    return states, outputs
