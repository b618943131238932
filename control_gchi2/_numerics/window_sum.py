"""The sum of |y|^2 over a long window of a Gaussian process, without its covariance.

    x[k+1] = F x[k] + G e[k],    y[k] = H x[k] + J e[k],    MGF(s) = E exp(s sum |y|^2)

Weighted by exp(s |y|^2), a segment of this system is again Gaussian (the risk-sensitive
Kalman filter, Whittle 1981). Two segments join into one of the same form, so doubling
gives the moment generating function (MGF) of any window in a logarithmic number of
steps. It is inverted on the same hyperbola as in `quadratic.py`.
"""

from __future__ import annotations

import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from .._common.base import Array
from .dynamics import Dynamics
from .quadratic import PRECISE
from .roots import OutOfReach, Tail, find_threshold

_RTOL = 1e-7  # `PRECISE`, with a margin for a saddle that is only found on a grid
_ROUND_OFF = 1e-14  # of the log MGF, for each sample and output
_LOG_UNDERFLOW = -750  # below the logarithm of the smallest float
_POINTS = 9  # in each round of the search for the saddle
_MAX_ROUNDS = 40  # a round widens the search 65,000 times, or narrows it four times
_CURVED = 0.1  # second difference at which the grid's gap is a third of the width
_REUSE = 0.2  # widths by which the saddle may move before a new hyperbola is laid
_SAFE_TURN = 1.0  # radians between neighbouring nodes, well short of an ambiguous pi
_COMPLEX_STEP = 1e-30  # for a derivative without cancellation


class Piece(NamedTuple):
    """A number of steps of one system, whose input e is standard normal."""

    dynamics: Dynamics
    steps: int


class _JoinedSteps(NamedTuple):
    """Steps from x, with the weight exp(log + x'M x / 2) and end state N(A x, C)."""

    A: Array  # each with the values of s along its first axis
    C: Array
    M: Array
    log: Array  # infinite where a real s is too large


class _Hyperbola(NamedTuple):
    """The path of the inversion integral, s = saddle + width * nodes."""

    x: float  # whose saddle it passes through
    saddle: float
    width: float
    logs: Array  # of the MGF at its nodes


class WindowSum:
    """The distribution of sum |y|^2 over consecutive pieces, from x ~ N(mean, cov).

    `cov` covers the first states. The others must stay free of noise.
    """

    name = "Riccati"

    def __init__(self, mean: Array, cov: Array, pieces: Sequence[Piece]) -> None:
        self._start, self._cov = mean, cov
        self._pieces = [piece for piece in pieces if piece.steps]
        terms = sum(steps * len(dynamics.H) for dynamics, steps in pieces)
        self.rtol = _RTOL + _ROUND_OFF * terms
        slope = self._log_mgf(np.array([1j * _COMPLEX_STEP]))
        self._mean = float(slope.imag[0] / _COMPLEX_STEP)
        self._path: _Hyperbola | None = None

    def tail(self, x: float) -> Tail:
        """P(sum |y|^2 > x), for x > 0."""
        path = self._path
        if path is None or abs(x - path.x) * path.width > _REUSE:
            if (found := self._saddle(x)) is None:
                return Tail(float(x < self._mean), 0.0, 0.0)
            saddle, width = found
            logs = self._log_mgf(saddle + width * PRECISE.nodes[:, 0])
            path = self._path = _Hyperbola(x, saddle, width, logs)
        s = path.saddle + path.width * PRECISE.nodes[:, 0]
        terms = path.width * PRECISE.weights * np.exp(path.logs - s * x)
        value = float(np.clip((terms / s).sum().real + (path.saddle < 0), 0, 1))
        return Tail(value, self.rtol * value, max(float(terms.sum().real), 0.0))

    def threshold(self, rate: float) -> tuple[float, Tail]:
        """The x whose tail is `rate`."""
        return find_threshold(self.tail, rate, self._mean, self.rtol / 10)

    def _saddle(self, x: float) -> tuple[float, float] | None:
        """Where MGF(s) exp(-s x) / |s| is least, and its width; None if negligible."""
        sign = 1 if x > self._mean else -1
        ladder = 4.0 ** np.arange(_POINTS)
        sizes, even = 0.01 / max(x, self._mean) * ladder, False
        for _ in range(_MAX_ROUNDS):
            bounds = self._log_mgf(sign * sizes) - sign * sizes * x
            if bounds.min() < _LOG_UNDERFLOW:
                return None
            values = bounds - np.log(sizes)
            best = int(values.argmin())
            if best == _POINTS - 1 and not even:
                sizes = sizes[-2] * ladder
                continue
            best = min(max(best, 1), _POINTS - 2)
            low, middle, high = values[best - 1 : best + 2]
            if even and high < math.inf and 0 < low + high - 2 * middle < _CURVED:
                width = (sizes[1] - sizes[0]) / math.sqrt(low + high - 2 * middle)
                return float(sign * sizes[best]), float(width)
            sizes, even = np.linspace(sizes[best - 1], sizes[best + 1], _POINTS), True
        raise OutOfReach

    def _log_mgf(self, s: Array) -> Array:
        """The log MGF at real s, or along a path upwards from the real axis."""
        size, noisy = len(self._start), len(self._cov)
        zero = np.zeros((len(s), size, size), s.dtype)
        cov = np.pad(self._cov, (0, size - noisy))
        total = _JoinedSteps(zero + np.eye(size), zero + cov, zero, 0 * s)
        for dynamics, steps in self._pieces:
            power = _step(dynamics, s)
            while steps:
                if steps % 2:
                    total = _join(total, power, noisy)
                if steps := steps // 2:
                    power = _join(power, power, noisy)
        return total.log + total.M @ self._start @ self._start / 2


def _step(dynamics: Dynamics, s: Array) -> _JoinedSteps:
    """The segment of a single step, for each s."""
    F, G, H, J = dynamics
    variances, axes = np.linalg.eigh(J @ J.T)
    H, cross = axes.T @ H, G @ J.T @ axes
    pivots = 1 - 2 * s[:, None] * variances
    valid = np.iscomplexobj(s) | (pivots.real > 0).all(axis=1)
    pivots[~valid] = 1
    gains = (2 * (s * valid)[:, None] / pivots)[:, None]
    log = np.where(valid, -np.log(pivots).sum(axis=1) / 2, np.inf)
    weighted = cross * gains
    A, C = F + weighted @ H, G @ G.T + weighted @ cross.T
    return _JoinedSteps(A, C, H.T * gains @ H, log)


def _join(first: _JoinedSteps, second: _JoinedSteps, noisy: int) -> _JoinedSteps:
    """Two segments in turn, as one. Only the first `noisy` states have noise."""
    size = first.A.shape[1]
    coupling = np.eye(size) - first.C @ second.M
    log_det = _log_det(coupling[:, :noisy, :noisy])
    if np.iscomplexobj(log_det):
        diverged = np.zeros(len(log_det), bool)
    else:
        diverged = np.isinf(first.log) | np.isinf(second.log) | np.isinf(log_det)
    log = np.where(diverged, np.inf, first.log + second.log - log_det / 2)
    coupling[diverged] = np.eye(size)
    solved = np.linalg.solve(coupling, np.concatenate([first.A, first.C], axis=2))
    solved[diverged] = 0  # or they would overflow
    A, C = solved[:, :, :size], solved[:, :, size:]
    return _JoinedSteps(
        second.A @ A,
        second.A @ C @ second.A.swapaxes(1, 2) + second.C,
        first.M + first.A.swapaxes(1, 2) @ second.M @ A,
        log,
    )


def _log_det(matrices: Array) -> Array:
    """The log determinant, continuous from s = 0; -inf past a real singularity."""
    if np.iscomplexobj(matrices):
        signs, logs = np.linalg.slogdet(matrices)
        angles = np.unwrap(np.angle(signs))
        if np.abs(np.diff(angles, prepend=0)).max() < _SAFE_TURN:
            return logs + 1j * angles
        # Slower, but off the real axis no eigenvalue crosses the negative one.
        return np.log(np.linalg.eigvals(matrices)).sum(axis=1)
    values = np.linalg.eigvals(matrices)
    valid = values.real.min(axis=1, initial=1) > 0
    logs = np.log(np.abs(np.where(valid[:, None], values, 1))).sum(axis=1)
    return np.where(valid, logs, -np.inf)
