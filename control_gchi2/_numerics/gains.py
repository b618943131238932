"""Observer gains L for the error dynamics e[k+1] = (A - LC) e[k] + noise.

    L = A P C' inv(S),   S = C P C' + R,   P = A P A' + Q - L S L'     `kalman_gain`
    eig(A - LC) = poles                                                `placed_gain`

The checks come first: whether A - LC is stable and, if it cannot be, which mode of
the plant is to blame.
"""

from __future__ import annotations

from collections import Counter
from collections.abc import Callable, Iterator, Sequence
from typing import Any, NamedTuple

import numpy as np
from scipy import linalg, signal

from .._common.base import Array, temporary_filters, warn
from .._common.checks import STABILITY_MARGIN, UNDAMPED_MODULUS
from .linalg import (
    balanced,
    balanced_schur,
    deviations,
    lyapunov,
    spectral_radius,
    square_root,
    symmetric,
)

_STABLE = 1 - STABILITY_MARGIN  # a stable pole has a modulus below this
_UNSEEN = 1e-8  # a singular value of [A - pole I; C] below this counts as zero
_TAKES_PART = 1e-6  # a state's least share of an eigenvector; well above its error
_MOST_NAMED = 6  # states that one message lists
# Variance given to noise-free outputs, relative to their size, so that R inverts.
_LEAST_NOISE = 1e-10
# Newton's steps halve the error of a poor gain, and square that of a close one.
_MAX_NEWTON_STEPS = 50
# Relative errors of the residual's variance: one that ends the search, and one that
# earns a warning, since it moves a rate of 1e-9 by a fifth of a percent.
_SOLVED, _POOR = 1e-10, 1e-4
_NEAR_CIRCLE = 1e-4  # a pole this close to the unit circle is blamed for a failure
_BETTER_STATES = (
    "build a long delay or filter from sections of low order, each made a StateSpace "
    "before they are joined"
)
_MAX_DOUBLINGS = 60  # 2^60 steps outlast any pole that differs from 1 in a float
_DOUBLING_RTOL = 1e-14  # some tens of round-offs
# Error allowed in the characteristic polynomial, relative to its largest coefficient.
_PLACEMENT_RTOL = 1e-6
# Singular values that deflation takes for round-off: of [A - pole I, -B], and of
# the state part of its null space.
_NULL_RCOND, _LEAST_EIGENVECTOR = 1e-12, 1e-11


class Mode(NamedTuple):
    """A pole, and the indices of the states that move with it."""

    pole: complex
    states: list[int]

    @classmethod
    def along(cls, pole: complex, vector: Array) -> Mode:
        """The mode of an eigenvector, which must be in balanced units."""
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


def pole_text(pole: complex) -> str:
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


def require_detectable(A: Array, C: Array, states: Sequence[str] = ()) -> None:
    """Refuse a plant that no gain can observe stably."""
    mode = hidden_mode(A, C, UNDAMPED_MODULUS)
    if mode is None:
        return
    # A state with no path to an output can be deleted without changing any output.
    read = C.any(axis=0)
    while (wider := read | A[read].any(axis=0)).sum() > read.sum():
        read = wider
    fix = "choose states that leave this motion out, as differences do a common one"
    if set(mode.states) <= set(unread := np.flatnonzero(~read).tolist()):
        fix = (
            f"leave out the {mode._replace(states=unread).where(states)}, on which no "
            f"output depends: delete the rows and columns {unread} of A, and the same "
            "of B, C and process_noise"
        )
    raise ValueError(
        f"sys is not detectable: its pole {pole_text(mode.pole)}, of the "
        f"{mode.where(states)}, does not decay and does not show in the outputs, so no "
        f"gain is stable; add a sensor that sees it, or {fix}"
    )


def stable_poles(A: Array, C: Array, L: Array, states: Sequence[str]) -> Array:
    """Give the poles of A - LC, or refuse them."""
    poles = np.linalg.eigvals(A - L @ C)
    if np.abs(poles).max(initial=0) >= _STABLE:
        require_detectable(A, C, states)
        fix = "zero needs a stable plant, so"
        if L.any():
            fix = "check the gain's sign, or"
        raise ValueError(
            "gain makes the observer unstable: A - LC has the pole "
            f"{pole_text(complex(max(poles, key=abs)))}, and all must lie inside "
            f"the unit circle; {fix} omit it to get the Kalman gain"
        )
    return poles


# The Kalman gain


def kalman_gain(
    A: Array, C: Array, R: Array, Q: Array, states: Sequence[str] = ()
) -> Array:
    """The predictor gain A P C' inv(C P C' + R) that minimises the error."""
    if not R.any() and not Q.any():
        raise ValueError(
            "there is no noise to design a Kalman gain for; pass sensor_noise or "
            "process_noise, or choose the observer with gain= or poles="
        )
    if not Q.any() and spectral_radius(A) < _STABLE:
        return np.zeros(C.T.shape)
    # Outputs in units of their noise, with a trace of it on noise-free directions.
    scale = np.ones(len(C))
    driven, spread = np.zeros(len(C)), deviations(Q)
    for _ in range(len(A)):  # the noise may take some steps to reach an output
        driven = np.where(driven > 0, driven, np.abs(C) @ spread)
        spread = np.abs(A) @ spread
        if (driven + R.diagonal() > 0).all():
            break
    for size in np.linalg.norm(C, axis=1), driven, deviations(R):
        scale = np.where(size > 0, size, scale)
    C, R = C / scale[:, None], R / np.outer(scale, scale)
    if np.linalg.eigvalsh(R)[0] < _LEAST_NOISE:
        R = R + _LEAST_NOISE * np.diag(1 + (driven / scale) ** 2)
    best, least = None, np.inf
    with np.errstate(all="ignore"):
        for L, error in _Riccati(A, C, R, Q).solutions():
            if error < least and spectral_radius(A - L @ C) < _STABLE:
                best, least = L, error
            if least < _SOLVED:
                break
    if best is None:
        raise _why_no_gain(A, C, states)
    if least > _POOR:
        warn(
            "the Kalman gain may not be optimal: its Riccati equation holds only to "
            f"{least:.1g} of the residual's variance, because sys is ill-conditioned; "
            f"{_BETTER_STATES}"
        )
    return best / scale


def _why_no_gain(A: Array, C: Array, states: Sequence[str]) -> ValueError:
    """The error to raise when no solver has found a stable Kalman gain."""
    require_detectable(A, C, states)
    mode = nearest_to_circle(A)
    if abs(abs(mode.pole) - 1) > _NEAR_CIRCLE:
        return ValueError(
            "the Riccati equation of the Kalman gain is too ill-conditioned to solve "
            f"(the largest pole of sys has the modulus {spectral_radius(A):.6g}); "
            f"{_BETTER_STATES}, give every output some sensor noise, or pass gain="
        )
    return ValueError(
        f"no stable Kalman gain exists: the plant's pole {pole_text(mode.pole)} lies "
        "on the unit circle and process_noise does not drive it enough to be seen; "
        f"add process noise on the {mode.where(states)}, or pass gain= or poles="
    )


class _Riccati(NamedTuple):
    """P = A P A' + Q - L S L', with S = C P C' + R and L = A P C' inv(S)."""

    A: Array
    C: Array
    R: Array
    Q: Array

    def solutions(self) -> Iterator[tuple[Array, float]]:
        """Candidate gains L, each with its relative error in S; cheapest first."""
        for solve in _doubling, _schur:
            for equation, T in self._equivalents():
                try:
                    L, error = equation._refined(solve)
                except ValueError:  # includes LinAlgError
                    continue
                yield T @ L, error

    def _equivalents(self) -> Iterator[tuple[_Riccati, Array]]:
        """The equation in other states z, each with the T of x = T z."""
        A, C, R, Q = self
        F, units = balanced(A)
        yield _Riccati(F, C * units, R, Q / np.outer(units, units)), np.diag(units)
        # No units help a companion form with clustered poles. A rotation does, but
        # it blurs exact zeros, and its round-off would drive a pole that has no noise.
        off_circle = abs(abs(nearest_to_circle(A).pole) - 1) > STABILITY_MARGIN
        if off_circle or hidden_mode(A.T, square_root(Q).T, _STABLE) is None:
            F, T, inverse = balanced_schur(A)
            yield _Riccati(F, C @ T, R, symmetric(inverse @ Q @ inverse.T)), T
        yield self, np.eye(len(A))  # balancing can hurt where A is triangular

    def _gain(self, P: Array) -> tuple[Array, Array]:
        """L, and the diagonal of S."""
        CP = self.C @ P
        S = CP @ self.C.T + self.R
        return np.linalg.solve(S, CP @ self.A.T).T, S.diagonal()

    def _refined(self, solve: Callable[..., Array]) -> tuple[Array, float]:
        """A solver's gain after Newton's steps (Hewer 1971), and its error.

        A step changes P by the equation's residual, summed along A - LC. The error is
        what that does to S: unlike the residual's norm, it has no units.
        """
        A, C, R, Q = self
        L, S = self._gain(solve(A, C, R, Q))
        error = np.inf
        for step in range(_MAX_NEWTON_STEPS):
            F, before = A - L @ C, S
            if spectral_radius(F) >= _STABLE:
                raise ValueError("the gain is not stable")
            L, S = self._gain(lyapunov(F, Q + L @ R @ L.T))
            last, error = error, float(np.abs(before / S - 1).max())
            if not np.isfinite(error):
                raise ValueError("the steps diverge")
            if error < _SOLVED:
                break
            # From the second step on, S can only fall. If it rises, that is round-off.
            if step and (S - before).max() >= (before - S).max():
                return L, max(error, last if step > 1 else 0)
        return L, error


def _doubling(A: Array, C: Array, R: Array, Q: Array) -> Array:
    """P by structure-preserving doubling, which needs noise on every unstable pole."""
    F, G, P, eye = A.T, C.T @ np.linalg.solve(R, C), Q, np.eye(len(A))
    for _ in range(_MAX_DOUBLINGS):
        X, Y = np.hsplit(np.linalg.solve(eye + G @ P, np.hstack([F, G])), 2)
        step = symmetric(F.T @ P @ X)
        F, G, P = F @ X, symmetric(G + F @ Y @ F.T), P + step
        if not (np.abs(step.diagonal()) > _DOUBLING_RTOL * P.diagonal()).any():
            break
    return P


def _schur(A: Array, C: Array, R: Array, Q: Array) -> Array:
    """P by SciPy's generalised Schur method, which needs no noise on unstable poles."""
    return linalg.solve_discrete_are(A.T, C.T, Q, R)


# Pole placement


def placed_gain(A: Array, C: Array, poles: Any, states: Sequence[str] = ()) -> Array:
    """A gain that gives A - LC these poles, repeated ones included."""
    wanted = _checked_poles(poles, len(A))
    scale = np.maximum(np.linalg.norm(C, axis=1), 1e-300)
    rows = C / scale[:, None]
    for place in _robust_placement, _deflation:
        try:
            with np.errstate(all="ignore"):
                L = place(A.T, rows.T, wanted).T
                # Repeated poles are too sensitive to compare one by one.
                reached, target = np.poly(A - L @ rows), np.poly(wanted)
        except ValueError:
            continue
        if np.abs(reached - target).max() < _PLACEMENT_RTOL * np.abs(target).max():
            return L / scale
    require_detectable(A, C, states)
    if (mode := hidden_mode(A, C, 0)) is not None:
        raise ValueError(
            f"poles cannot be placed: the plant's pole {pole_text(mode.pole)} is "
            f"unobservable and cannot move; it belongs to the {mode.where(states)}, so "
            "measure that, include the pole in poles, or use the Kalman gain"
        )
    raise ValueError(
        "poles cannot be placed accurately: the plant is too weakly observable; "
        "move them closer to the plant's own, or use the Kalman gain"
    )


def _checked_poles(poles: Any, n: int) -> Array:
    """The n wanted poles as a complex array: stable, and in conjugate pairs."""
    wanted = np.atleast_1d(np.squeeze(np.asarray(poles)))  # MATLAB's are 2-D
    if wanted.dtype.kind not in "iufc" or not np.isfinite(wanted).all():
        raise ValueError("poles holds text or NaN; pass finite numbers")
    if wanted.shape != (n,):
        raise ValueError(
            f"poles has shape {wanted.shape}; pass one for each of the {n} states"
        )
    wanted = wanted.astype(complex)
    if not np.allclose(np.sort(wanted.round(9)), np.sort(wanted.conj().round(9))):
        raise ValueError("poles holds a complex pole without its conjugate; add it")
    if np.abs(wanted).max(initial=0) >= _STABLE:
        raise ValueError(
            f"poles holds {pole_text(max(wanted, key=abs))}, which is unstable in "
            "discrete time; all must lie inside the unit circle (a continuous pole s "
            "becomes exp(s * dt))"
        )
    return wanted


def _robust_placement(A: Array, B: Array, poles: Array) -> Array:
    """K that gives A - BK the poles, with well-conditioned eigenvectors."""
    with temporary_filters() as ignore:
        # The poles are placed all the same; only their conditioning could improve.
        ignore(message="Convergence was not reached")
        return signal.place_poles(A, B, np.real_if_close(poles)).gain_matrix


def _deflation(A: Array, B: Array, poles: Array) -> Array:
    """Assign eigenvectors of A - BK and project them out, one pole at a time.

    A repeated pole takes as many eigenvectors at once as exist, so a deadbeat
    observer settles in the fewest steps (Van Dooren 1984).
    """
    K, basis = np.zeros(B.T.shape), np.eye(len(A))
    for pole, left in Counter(poles[poles.imag >= 0].tolist()).items():
        while left:
            n = basis.shape[1]
            shift = pole if pole.imag else pole.real
            shifted = basis.T @ A @ basis - shift * np.eye(n)
            pencil = np.hstack([shifted, -basis.T @ B])
            null = linalg.null_space(pencil, rcond=_NULL_RCOND)
            _, sizes, directions = np.linalg.svd(null[:n], full_matrices=False)
            usable = int((sizes > _LEAST_EIGENVECTOR).sum())
            if not usable:
                raise ValueError("the remaining poles cannot move")
            if pole.imag:
                # A generic combination, whose real and imaginary parts differ.
                pair = null @ directions[:usable].conj().T @ 1j ** np.arange(usable)
                vectors, left = np.column_stack([pair.real, pair.imag]), left - 1
            else:
                vectors = null @ directions[: min(left, usable)].T
                left -= vectors.shape[1]
            K += vectors[n:] @ np.linalg.pinv(vectors[:n]) @ basis.T
            orthogonal = np.linalg.qr(vectors[:n], "complete")[0]
            basis = basis @ orthogonal[:, vectors.shape[1] :]
    return K
