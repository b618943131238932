"""An observer whose residual is blind to an unknown input. This goes beyond the paper.

    x[k+1] = A x[k] + B u[k] + E d[k]

The gain is chosen so that the error which d causes stays in a subspace S, with
(A - L C) S within S. The residual is then projected off C S, and loses one direction
for each unknown input. In the usual case that C E has full rank, S is the range of E,
and the condition is L C E = A E. It fixes a part of L, and any design gives the rest.
"""

from __future__ import annotations

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from .._common.base import Array, count
from .._common.checks import STABILITY_MARGIN, UNDAMPED_MODULUS
from .._numerics.gains import hidden_mode, kalman_gain, pole_text, require_detectable
from .._numerics.linalg import balanced, observed_powers, spectral_radius
from .plant import NoisyPlant, Plant

# Of a vector's length, in units that even out the plant: below this is round-off.
_NOTHING = 1e-11
_SWEEPS = 3  # over rows and columns, which even out units that differ by any factor


class Split(NamedTuple):
    """A rank-revealing SVD, ``left * sizes @ right.T``, with both null spaces."""

    left: Array
    sizes: Array
    right: Array
    left_null: Array
    right_null: Array

    @classmethod
    def of(cls, matrix: Array, tolerance: float = _NOTHING) -> Split:
        """Decompose a matrix, taking singular values up to `tolerance` as zero."""
        left, sizes, right = np.linalg.svd(matrix)
        k = int(np.count_nonzero(sizes > tolerance))
        return cls(left[:, :k], sizes[:k], right[:k].T, left[:, k:], right[k:].T)

    @property
    def inverse(self) -> Array:
        """The pseudo-inverse."""
        return self.right / self.sizes @ self.left.T


class Decoupling(NamedTuple):
    """The least subspace S of the states in which a gain can keep the effect of d.

    It is Basile and Marro's least conditioned invariant that holds the range of E. `A`
    and `C` are scaled so that every state shows in the outputs about alike. That tells
    an effect which is weak only because the sample time is short from round-off.
    """

    plant: Plant
    A: Array
    C: Array
    state_units: Array
    output_units: Array
    shown: Array  # (n, lost), the directions of S that the outputs show
    span: Array  # (n, dim S), an orthonormal basis of S

    @classmethod
    def of(cls, plant: Plant) -> Decoupling:
        """Grow S from the range of E, by applying A to what no output shows yet."""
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
        """The outputs' units: their standard deviations, unless one is zero."""
        return spread if spread.all() else self.output_units

    def projection(self, spread: Array) -> Array:
        """The (p, p) projection off C S, orthogonal in units of `spread`."""
        units = self.units(spread)
        left = self._parity / self.output_units * units
        basis = np.linalg.qr((left / np.linalg.norm(left, axis=1)[:, None]).T)[0]
        basis[~left.any(axis=0)] = 0
        return units[:, None] * basis @ basis.T / units

    @property
    def _parity(self) -> Array:
        """The parity relations: rows N with N C S = 0, as (p - lost, p)."""
        rows = Split.of(_unit_columns(self.C @ self.shown), 0).left_null.T
        # An output that is lost as a whole must not leave round-off for a residual.
        return rows * (np.linalg.norm(rows, axis=0) > _NOTHING / 100)

    def gain(self, noisy: NoisyPlant, design: Callable[[NoisyPlant], Array]) -> Array:
        """The gain L = L0 + K N, for the parity rows N and the part L0 that is fixed.

        `design` chooses K, for a plant with the dynamics A - L0 C and outputs N y.
        """
        A, B, C, D, G, J, noise = noisy
        fixed, parity = np.zeros(C.T.shape), self._parity / self.output_units
        fixed[: len(self.A)] = self._unscaled(self._fixed_gain())
        A, B, G = A - fixed @ C, B - fixed @ D, G - fixed @ J
        free = design(NoisyPlant(A, B, parity @ C, parity @ D, G, parity @ J, noise))
        return fixed[: len(free)] + free @ parity

    def placed_gain(self, place: Callable[[Array, Array], Array]) -> Array:
        """As `gain`, where ``place(F, H)`` chooses K for the poles that can move."""
        fixed, parity = self._fixed_gain(), self._parity
        F, H = self.A - fixed @ self.C, parity @ self.C
        free = observable(F, H, len(F)).right
        gain = free @ place(free.T @ F @ free, H @ free)
        return self._unscaled(fixed + gain @ parity)

    def _unscaled(self, gain: Array) -> Array:
        """A gain for the scaled A and C, in the plant's units."""
        return self.state_units[:, None] * gain / self.output_units

    def _fixed_gain(self) -> Array:
        """L0 = A V pinv(C V), for the directions V of S that the outputs show."""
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
        if (mode := hidden_mode(F, H, UNDAMPED_MODULUS)) is not None:
            raise ValueError(
                f"the path from disturbance to the outputs has the zero "
                f"{pole_text(mode.pole)}, on or outside the unit circle: a disturbance "
                "can move the states for ever without showing, so no stable observer "
                "is blind to it; add a sensor on a state that it moves, or model it as "
                "process_noise"
            )
        return gain

    def require_blind(self, gain: Array) -> None:
        """Refuse a gain for which (A - L C) S leaves S."""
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
        """Which of (T, n) additions to the state lie in S, and so leave no trace."""
        x = pushes / self.state_units
        outside = np.linalg.norm(x - x @ self.span @ self.span.T, axis=1)
        return np.asarray(outside <= _NOTHING * np.linalg.norm(x, axis=1))


def observable(F: Array, H: Array, steps: int) -> Split:
    """The SVD of the observability matrix over `steps`, for F and H of unit size."""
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
