"""Whether an observer is stable and, if it cannot be, why."""

from __future__ import annotations

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from ..._core.base import Array
from ..._core.limits import LASTING, STABILITY_MARGIN
from ..._core.linalg import balanced

_UNSEEN = 1e-8  # a singular value of Hautus' pencil; the root of round-off
_TAKES_PART = 1e-6  # a state's share of a mode, well above the error of the mode
_MOST_NAMED = 6  # states, in one message


class Mode(NamedTuple):
    """A pole, and the positions of the states that move with it."""

    pole: complex
    states: list[int]

    @classmethod
    def along(cls, pole: complex, vector: Array) -> Mode:
        """From an eigenvector in balanced units."""
        moving = np.abs(vector) > _TAKES_PART * np.abs(vector).max()
        return cls(complex(pole), np.flatnonzero(moving).tolist())

    def where(self, names: Sequence[str]) -> str:
        """Name the states for a message. Those past `names` are a noise filter's."""
        unnamed = "{} (of a noise filter)" if names else "{}"
        labels = [
            repr(names[i]) if i < len(names) else unnamed.format(i)
            for i in self.states[:_MOST_NAMED]
        ]
        more = ", ..." if len(self.states) > _MOST_NAMED else ""
        return f"state{'s' * (len(labels) > 1)} {', '.join(labels)}{more}"


def show(pole: complex) -> str:
    """Write a pole for a message."""
    if abs(pole.imag) < 1e-9:
        return f"{pole.real:.6g}"
    return f"{pole:.6g} (modulus {abs(pole):.6g})"


def hidden_mode(A: Array, C: Array, least_modulus: float) -> Mode | None:
    """Find a pole of at least this modulus that C does not see (Hautus' test)."""
    A, units = balanced(A)
    C = C * units
    C = C / np.maximum(np.linalg.norm(C, axis=1, keepdims=True), 1e-300)
    poles = np.linalg.eigvals(A)
    for pole in sorted(poles[np.abs(poles) >= least_modulus], key=abs, reverse=True):
        pencil = np.vstack([A - pole * np.eye(len(A)), C])
        if np.linalg.svd(pencil, compute_uv=False)[-1] < _UNSEEN:
            return Mode.along(pole, np.linalg.svd(pencil)[2][-1])
    return None


def nearest_to_circle(A: Array) -> Mode:
    """The mode nearest to the unit circle, with the states whose noise drives it."""
    poles, vectors = np.linalg.eig(balanced(A)[0].T)
    nearest = np.argmin(np.abs(np.abs(poles) - 1))
    return Mode.along(poles[nearest], vectors[:, nearest])


def _unread_states(A: Array, C: Array) -> list[int]:
    """States with no path to an output, which can go without changing any."""
    read = C.any(axis=0)
    while (wider := read | A[read].any(axis=0)).sum() > read.sum():
        read = wider
    return np.flatnonzero(~read).tolist()


def require_detectable(A: Array, C: Array, states: Sequence[str] = ()) -> None:
    """Refuse a plant that no gain can observe stably."""
    mode = hidden_mode(A, C, LASTING)
    if mode is None:
        return
    fix = "choose states that leave this motion out, as differences do a common one"
    if set(mode.states) <= set(unread := _unread_states(A, C)):
        fix = (
            f"leave out the {mode._replace(states=unread).where(states)}, on which no "
            f"output depends: delete the rows and columns {unread} of A, and the same "
            "of B, C and process_noise"
        )
    raise ValueError(
        f"sys is not detectable: its pole {show(mode.pole)}, of the "
        f"{mode.where(states)}, does not decay and does not show in the outputs, so no "
        f"gain is stable; add a sensor that sees it, or {fix}"
    )


def stable_poles(A: Array, C: Array, L: Array, states: Sequence[str]) -> Array:
    """Give the poles of A - LC, or refuse them."""
    poles = np.linalg.eigvals(A - L @ C)
    if np.abs(poles).max(initial=0) >= 1 - STABILITY_MARGIN:
        require_detectable(A, C, states)
        fix = (
            "check the gain's sign, or" if L.any() else "zero needs a stable plant, so"
        )
        raise ValueError(
            "gain makes the observer unstable: A - LC has the pole "
            f"{show(complex(max(poles, key=abs)))}, and all must lie inside the unit "
            f"circle; {fix} omit it to get the Kalman gain"
        )
    return poles
