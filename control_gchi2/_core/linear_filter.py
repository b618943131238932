"""Running a linear system over long records with matrix products, not a loop."""

from __future__ import annotations

import numpy as np

from .base import Array
from .dynamics import Dynamics

# Runs x states^2 from which a plain loop over the blocks beats a parallel scan.
_SCAN_LIMIT = 2000
_DECAYED = 1e-32  # a power of F this small carries nothing to later blocks


class LinearFilter:
    """Runs a linear system a block of steps at a time, for many runs at once."""

    def __init__(self, dynamics: Dynamics) -> None:
        (F, G, H, J), self._basis = dynamics.balanced()
        (p, q), n = J.shape, len(F)
        # A block costs size * p * q for each step inside it, and n^2 to cross it.
        cheapest = 4 * ((n * n + 64) / max(p * q, 1)) ** 0.5
        self._size = size = int(np.clip(cheapest, 4, 32))
        seen, reached, powers = [H], [G], [np.eye(n), F]
        for _ in range(size - 1):
            seen.append(seen[-1] @ F)
            reached.append(F @ reached[-1])
            powers.append(F @ powers[-1])
        # Transposed throughout, since time runs down the rows.
        self._powers = [power.T for power in powers]
        self._observe = np.vstack(seen).T
        self._reach = np.hstack(reached[::-1]).T
        impulse = np.array([np.zeros_like(J), J, *(h @ G for h in seen[:-1])])
        lags = np.maximum(np.arange(size) - np.arange(size)[:, None] + 1, 0)
        self._convolve = impulse[lags].transpose(0, 3, 1, 2).reshape(size * q, size * p)
        self._respond, self._p = np.vstack([self._convolve, self._observe]), p

    def __call__(self, signals: Array, state: Array) -> tuple[Array, Array]:
        """Outputs (runs, T, p) and final states, from (runs, T, q) and (runs, n)."""
        if self._basis is None:
            return self._run(signals, state)
        outputs, state = self._run(signals, state @ self._basis.inverse.T)
        return outputs, state @ self._basis.matrix.T

    def from_rest(self, signals: Array) -> Array:
        """Outputs (T, p) of one run that starts at zero, from (T, q) signals."""
        return self._run(signals[None], np.zeros((1, len(self._observe))))[0][0]

    def _run(self, signals: Array, state: Array) -> tuple[Array, Array]:
        runs, length, q = signals.shape
        blocks, rest = divmod(length, self._size)
        parts = []
        if blocks:
            rows = signals[:, : length - rest].reshape(runs * blocks, self._size * q)
            starts, state = self._block_states(rows @ self._reach, state)
            outputs = np.hstack([rows, starts]) @ self._respond
            parts.append(outputs.reshape(runs, length - rest, self._p))
        if rest or not blocks:
            rows = signals[:, length - rest :].reshape(runs, rest * q)
            width = rest * self._p
            outputs = rows @ self._convolve[: rest * q, :width]
            outputs += state @ self._observe[:, :width]
            parts.append(outputs.reshape(runs, rest, self._p))
            state = (
                state @ self._powers[rest]
                + rows @ self._reach[(self._size - rest) * q :]
            )
        return (np.concatenate(parts, axis=1) if len(parts) > 1 else parts[0]), state

    def _block_states(self, pushes: Array, state: Array) -> tuple[Array, Array]:
        """The state before each block, and after the last."""
        (runs, n), power = state.shape, self._powers[-1]
        blocks = len(pushes) // runs
        states = np.empty((blocks + 1, runs, n))
        states[0], states[1:] = state, pushes.reshape(runs, blocks, n).swapaxes(0, 1)
        if runs * n * n > _SCAN_LIMIT:
            for k in range(blocks):
                states[k + 1] += states[k] @ power
        else:
            _scan(states, power)
        return states[:-1].swapaxes(0, 1).reshape(runs * blocks, n), states[-1]


def _scan(states: Array, power: Array) -> None:
    """Do ``states[k] += states[k - 1] @ power`` in order, in log2(k) array steps."""
    if len(states) < 2 or not np.abs(power).max(initial=0) > _DECAYED:
        return

    def moved(earlier: Array) -> Array:
        rows = earlier.reshape(len(earlier) * earlier.shape[1], len(power))
        return np.asarray(rows @ power).reshape(earlier.shape)

    odd = moved(states[:-1:2])
    odd += states[1::2]
    if len(odd) > 1:
        _scan(odd, power @ power)
    states[1::2] = odd
    states[2::2] += moved(odd[: (len(states) - 1) // 2])
