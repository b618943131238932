"""The gains that an observer uses in and after holes."""

from __future__ import annotations

from functools import cached_property

import numpy as np
from scipy.linalg.lapack import dposv

from .._core.base import Array
from .._core.linalg import (
    accumulate,
    deviations,
    observed_powers,
    spectral_radius,
    square_root,
)
from .._models.observer.model import Predictor
from .inputs import doubtful

# Extra covariance, in residual variances, at which an estimate is worthless, and at
# which a hole is forgotten.
BLIND, FORGOTTEN = 1e10, 1e-13
_RIDGE = 1e-8  # of each variance, so that outputs that repeat each other have a gain
_RUN, _LONGEST_RUN = 8, 128  # complete rows in a row that are taken in one step
_MODERATE = 1e4  # extra covariance up to which that step loses no digits that matter
_MOST_PATTERNS = 1000  # of missing outputs, whose matrices are remembered
_NONE = np.zeros((0, 0))


class Gains:
    """Kalman's gains for the plant whose steady gain is L and whose residual is white.

    They are L itself until a hole, and return to it after. If L is the Kalman gain
    they are optimal, so that residuals stay uncorrelated across the hole. `extra` is
    that plant's error covariance, which is zero in steady state.

    A residual that is in truth correlated moves the estimate `long_run` times as much
    as a white one. So the state is taken to wander that much more while it is missing.
    """

    # For the rows of the latest `follow`, under a disturbance: what is kept of each
    # innovation, which rows find unknown states, and whether any takes a gain so large
    # that rows must be filtered one by one. See `BlindGains`.
    kept: Array | None = None
    finding: Array = np.zeros(1, bool)
    steep = False

    def __init__(
        self, predictor: Predictor, F: Array, cov: Array, long_run: Array
    ) -> None:
        self._predictor, self._F, spread = predictor, F, deviations(cov)
        spread = np.where(spread > 0, spread, 1e-4 * (spread.max() or 1))
        self._cov = cov + np.diag(_RIDGE * spread**2)
        self.wander = predictor.L * (spread * np.sqrt(long_run - 1))
        self._maps = observed_powers(F, predictor.C, max(_LONGEST_RUN, len(F)))
        # How much each state can come to show in a residual, in its deviations.
        self.view = (np.abs(self._maps).max(axis=0) / spread[:, None]).max(axis=0)
        self._grows = spectral_radius(predictor.A) > 1 - 1e-6
        self._patterns: dict[bytes, tuple[Array, Array, Array, int]] = {}
        self.extra = np.zeros(F.shape)

    def size(self, extra: Array) -> float:
        """An error covariance's largest effect on a residual, in its variances."""
        return float(np.abs(extra.diagonal()[: len(self.view)]) @ self.view**2)

    @property
    def unknown(self) -> Array:
        """The projection on directions whose error has no variance, but any size."""
        return _NONE

    def turned(self, rows: int) -> float:
        """How much `unknown` has changed over so many of the latest rows."""
        return 0.0

    def forget(self, extra: Array) -> Array:
        """Take the state as unknown, which `extra` stands for; give what is used."""
        self.extra = extra
        return extra

    def _step(self, k: int, seen: Array) -> tuple[Array, Array, Array, int]:
        """The `_pattern` of row k, which is the next."""
        return self._pattern(seen)

    def _pattern(self, seen: Array) -> tuple[Array, Array, Array, int]:
        """For [seen outputs; next state]: its map from the error, noise, and inputs."""
        if (key := seen.tobytes()) not in self._patterns:
            if len(self._patterns) > _MOST_PATTERNS:
                self._patterns.clear()
            (A, B, C, D, L), q = self._predictor, int(seen.sum())
            entry = np.vstack([np.eye(len(C))[seen], L])
            noise = entry @ self._cov @ entry.T
            noise[q:, q:] += self.wander[:, ~seen] @ self.wander[:, ~seen].T
            M, inputs = np.vstack([C[seen], A]), np.vstack([D[seen], B])
            self._patterns[key] = M, noise, inputs, q
        return self._patterns[key]

    def follow(
        self, seen: Array, variances: Array | None
    ) -> tuple[Array, Array, dict[int, Array]]:
        """`extra` before each row, its gain, and where the estimate is reined in.

        `variances` are those of the held inputs' errors.
        """
        length, E, shrinks = len(seen), self.extra, dict[int, Array]()
        held = doubtful(variances, length)
        plain = seen.all(axis=1) & ~held
        stops = np.append(np.flatnonzero(~plain), length)
        runs = (stops[np.searchsorted(stops, range(length))] - range(length)).tolist()
        extras, k, is_held = np.empty((length, *E.shape)), 0, held.tolist()
        while k < length:
            if runs[k] >= _RUN and self.size(E) < _MODERATE and not self.unknown.any():
                steps = min(runs[k], _LONGEST_RUN)
                ahead = self._after_complete_rows(E, steps)
                extras[k : k + steps], E, k = ahead[:-1], ahead[-1], k + steps
                continue
            extras[k], (M, noise, inputs, q) = E, self._step(k, seen[k])
            Z = M.dot(E).dot(M.T)
            Z += noise
            if is_held[k] and variances is not None:
                Z += inputs * variances[k] @ inputs.T
            E = Z[q:, q:]
            if q and len(E):
                _, gain, failed = dposv(Z[:q, :q], Z[:q, q:])
                if failed:  # round-off, beside a direction that is all but unknown
                    gain = np.linalg.lstsq(Z[:q, :q], Z[:q, q:], rcond=None)[0]
                E = E - Z[q:, :q].dot(gain)
            E = E + E.T
            E *= 0.5
            if self._grows and not runs[k] and self.size(E) > BLIND:
                shrinks[k] = self._shrink(E)
                E = shrinks[k] @ E @ shrinks[k].T
            k += 1
        self.extra = E if self.size(E) > FORGOTTEN else 0 * E
        return extras, self._gains(extras, seen, variances), shrinks

    @cached_property
    def _precision(self) -> Array:
        return np.linalg.inv(self._cov)

    @cached_property
    def _information(self) -> tuple[Array, Array]:
        """F^j, and what j complete rows tell of the error before them."""
        maps, n = self._maps[:_LONGEST_RUN], len(self._F)
        each = maps.swapaxes(1, 2) @ self._precision @ maps
        total = np.concatenate([np.zeros((1, n, n)), each.cumsum(axis=0)])
        return observed_powers(self._F, np.eye(n), _LONGEST_RUN + 1), total

    def _after_complete_rows(self, E: Array, steps: int) -> Array:
        if not E.any():
            return np.zeros((steps + 1, *E.shape))
        powers, information = (a[: steps + 1] for a in self._information)
        left = np.linalg.solve(np.eye(len(E)) + E @ information, E[None])
        return powers @ left @ powers.swapaxes(1, 2)

    def _covariances(
        self, extras: Array, variances: Array | None
    ) -> tuple[Array, Array]:
        """Of each row's innovation, with itself and with the next state."""
        A, B, C, D, L = self._predictor
        shown = C @ extras
        S, cross = self._cov + shown @ C.T, (L @ self._cov).T + shown @ A.T
        if variances is not None:
            through = D * variances[:, None]
            S, cross = S + through @ D.T, cross + through @ B.T
        return S, cross

    def _gains(self, extras: Array, seen: Array, variances: Array | None) -> Array:
        """As (T, states, outputs), with zero for the outputs that are missing."""
        S, cross = self._covariances(extras, variances)
        S = np.where(seen[:, :, None] & seen[:, None, :], S, np.eye(seen.shape[1]))
        return np.linalg.solve(S, cross * seen[:, :, None]).swapaxes(1, 2)

    def _shrink(self, E: Array) -> Array:
        """A map that keeps unstable modes finite while their sensors stay away."""
        scale, total = np.where(self.view > 0, self.view, 1e-300), np.eye(len(E))
        while self.size(total @ E @ total.T) > BLIND:
            _, modes = np.linalg.eigh(total @ E @ total.T * np.outer(scale, scale))
            mode = modes[:, -1]
            total = total - 0.9 * np.outer(mode / scale, mode * scale) @ total
        return total

    def coast(self, steps: int, variance: Array) -> int:
        """Cross a gap, or for an unstable plant as many steps of it as say anything."""
        A, B, _, _, L = self._predictor
        noise = np.hstack(
            [L @ square_root(self._cov), self.wander, B * np.sqrt(variance)]
        )
        while steps:
            with np.errstate(all="ignore"):
                power, _, added = accumulate(
                    A, np.zeros(len(A)), noise @ noise.T, steps
                )
                if self.size(extra := power @ self.extra @ power.T + added) < BLIND:
                    self.extra = extra
                    break
            steps //= 2
        return steps
