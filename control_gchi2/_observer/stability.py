"""Whether an observer is stable and, if it cannot be, why."""

from __future__ import annotations

import numpy as np
from scipy.linalg import matrix_balance

from .._base import Array
from .._limits import STABILITY_MARGIN


def show(pole: complex) -> str:
    """Write a pole for a message."""
    if abs(pole.imag) < 1e-9:
        return f"{pole.real:.6g}"
    return f"{pole:.6g} (modulus {abs(pole):.6g})"


def hidden_pole(A: Array, C: Array, least_modulus: float) -> complex | None:
    """Find a pole of at least this modulus that C does not see (Hautus' test)."""
    A, (scale, _) = matrix_balance(A, permute=False, separate=True)
    C = C * scale
    C = C / np.maximum(np.linalg.norm(C, axis=1, keepdims=True), 1e-300)
    poles = np.linalg.eigvals(A)
    for pole in sorted(poles[np.abs(poles) >= least_modulus], key=abs, reverse=True):
        pencil = np.vstack([A - pole * np.eye(len(A)), C])
        if np.linalg.svd(pencil, compute_uv=False)[-1] < 1e-8:
            return complex(pole)
    return None


def require_detectable(A: Array, C: Array) -> None:
    """Refuse a plant that no gain can observe stably."""
    pole = hidden_pole(A, C, 1 - 1e-7)
    if pole is not None:
        raise ValueError(
            f"sys is not detectable: its pole {show(pole)} does not decay and does "
            "not show in the outputs, so no gain is stable; add a sensor that sees "
            "it, or remove that state"
        )


def stable_poles(A: Array, C: Array, L: Array) -> Array:
    """Give the poles of A - LC, or refuse them."""
    poles = np.linalg.eigvals(A - L @ C)
    if np.abs(poles).max(initial=0) >= 1 - STABILITY_MARGIN:
        require_detectable(A, C)
        raise ValueError(
            "gain makes the observer unstable: A - LC has the pole "
            f"{show(complex(max(poles, key=abs)))}, and all must lie inside the unit "
            "circle; check the gain's sign, or omit it to get the Kalman gain"
        )
    return poles
