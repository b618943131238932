"""From residuals to the number that a detector compares with its threshold."""

from __future__ import annotations

from itertools import accumulate

import numpy as np

from .. import _checks
from .._base import Array, Immutable
from .._linalg import Whitening
from .._noise.mixture import Mixture
from .._residual.moments import Moments

KINDS = ("chi2", "windowed", "cusum", "likelihood")


class Statistic(Immutable):
    """A score for each residual, and for two kinds a memory of past scores.

    The score is z, or for "likelihood" -2 log of `density`, a mixture in the
    outputs' units, less the constant that makes it z for Gaussian residuals.
    """

    kind: str
    moments: Moments
    white: Whitening
    window: int | None
    drift: float | None
    density: Mixture | None

    def __init__(
        self,
        kind: str,
        moments: Moments,
        window: int | None = None,
        drift: float | None = None,
        density: Mixture | None = None,
    ) -> None:
        check_kind(kind, window, drift)
        self._set(
            kind=kind, moments=moments, white=moments.whitening(), density=density
        )
        if kind == "cusum":
            drift = (
                1.5 * self.dof if drift is None else _checks.positive(drift, "drift")
            )
        self._set(window=window and _checks.integer(window, "window"), drift=drift)

    @property
    def dof(self) -> int:
        """Number of directions in which the residual has noise."""
        return len(self.white.matrix)

    def scores(self, residuals: Array, level: float | Array = 0.0) -> Array:
        """Score (..., p) residuals of outputs whose magnitude is at most `level`."""
        rows, mean = residuals.reshape(-1, residuals.shape[-1]), self.moments.mean
        matrix = self.white.matrix
        w = matrix * rows.T if matrix.size == 1 else matrix @ rows.T
        w -= (matrix @ mean)[:, None]
        if self.density is None:
            scores = np.einsum("at,at->t", w, w)
        else:
            standard = self.density.shift(-mean).transform(matrix)
            scores = -2 * standard.standard_logpdf(w.T) - self.dof * np.log(2 * np.pi)
        if len(null := self.white.null):
            # Far above both the noise that the rank test ignores and round-off.
            noisy = self.moments.scale > 0
            allowed = (2e-5 * self.moments.scale + 1e-9 * np.abs(level)) @ np.abs(
                null.T
            )
            allowed = allowed + 1e-12 * np.abs(null[:, ~noisy]).sum(axis=1)
            scores[(np.abs((rows - mean) @ null.T) > allowed).any(axis=1)] = np.inf
        return scores.reshape(residuals.shape[:-1])

    def partial_scores(self, residuals: Array, extra: Array, level: Array) -> Array:
        """Score residuals that lack channels (NaN) or have `extra` covariance.

        The marginal z never exceeds the full one, so the rate can only fall.
        """
        mean, cov, scale = self.moments
        present, eye = ~np.isnan(residuals), np.eye(len(mean))
        both = present[:, :, None] & present[:, None, :]
        ridge = (1e-6 * scale + 1e-9 * level + 1e-12 * (scale == 0)) ** 2
        if len(self.white.null):
            extra = extra + ridge[:, :, None] * eye

        def solve(centre: Array, spread: Array) -> tuple[Array, Array]:
            total = np.where(both, spread + extra, eye)
            units = np.sqrt(np.einsum("taa->ta", total))
            gap = np.where(present, residuals - centre, 0) / units
            total = total / units[:, :, None] / units[:, None, :] + 1e-15 * eye
            z = np.einsum(
                "ta,ta->t", gap, np.linalg.solve(total, gap[..., None])[..., 0]
            )
            return z, np.linalg.slogdet(total)[1] + 2 * np.log(units).sum(axis=1)

        scores, volume = solve(mean, cov)
        if self.density is not None:
            modes = zip(*self.density, strict=True)
            logs = [np.log(w) - sum(solve(mu, K)) / 2 for w, mu, K in modes]
            scores = -2 * np.logaddexp.reduce(logs) - volume
        return np.where(present.any(axis=1), scores, np.nan)

    def empty_memory(self, lanes: int) -> Array:
        """The memory before the first sample, as (lanes, size)."""
        size = self.window - 1 if self.window else int(self.drift is not None)
        return np.zeros((lanes, size))

    def accumulate(
        self, scores: Array, memory: Array, threshold: float
    ) -> tuple[Array, Array]:
        """The statistic over (lanes, T) scores, and the memory after them.

        A NaN score adds nothing. With an infinite threshold a CUSUM never resets.
        """
        if self.window is None and self.drift is None:
            return scores, memory
        absent = np.isnan(scores)
        if self.drift is None:
            values, memory = _window_sums(np.where(absent, 0, scores), memory)
        else:
            values = _cusum(np.where(absent, 0, scores - self.drift), memory, threshold)
            memory = np.where(values[:, -1] > threshold, 0, values[:, -1])[:, None]
        values[absent] = np.nan
        return values, memory

    def describe(self) -> str:
        """The kind and its setting."""
        if self.window:
            return f"windowed over {self.window} samples"
        return self.kind + ("" if self.drift is None else f" with drift {self.drift:g}")


def check_kind(kind: str, window: int | None, drift: float | None) -> None:
    """Check that a kind exists and has the settings that it takes."""
    if kind not in KINDS:
        raise ValueError(f"kind {kind!r} is unknown; choose from {list(KINDS)}")
    if kind == "windowed":
        if window is None:
            raise ValueError("kind='windowed' needs window=, the samples to sum over")
        _checks.integer(window, "window")
    elif window is not None:
        raise ValueError(f"window does not apply to {kind!r}; pass kind='windowed'")
    if drift is not None and kind != "cusum":
        raise ValueError(f"drift does not apply to {kind!r}; pass kind='cusum'")


def _window_sums(scores: Array, memory: Array) -> tuple[Array, Array]:
    """Moving sums without subtraction, so that one huge score leaves no trace."""
    (lanes, length), window = scores.shape, memory.shape[1] + 1
    padding = np.zeros((lanes, window + -(length + window - 1) % window))
    joined = np.hstack([memory, scores, padding])
    blocks = joined.reshape(lanes, -1, window)
    # A window is the end of one block and the start of the next.
    sums = blocks[:, :-1, ::-1].cumsum(axis=2)[:, :, ::-1]
    sums[:, :, 1:] += blocks[:, 1:, :-1].cumsum(axis=2)
    return sums.reshape(lanes, -1)[:, :length], joined[
        :, length : length + window - 1
    ].copy()


def _cusum(steps: Array, memory: Array, threshold: float) -> Array:
    if len(steps) == 1:

        def update(total: float, step: float) -> float:
            total = step if total > threshold else total + step
            return total if total > 0 else 0.0

        totals = accumulate(steps[0].tolist(), update, initial=memory.item())
        return np.fromiter(totals, float, steps.size + 1)[None, 1:]
    if threshold == np.inf and np.isfinite(steps).all():  # Lindley's closed form
        walk = steps.cumsum(axis=1) + memory
        return walk - np.minimum(np.minimum.accumulate(walk, axis=1), 0)
    values, total = np.ascontiguousarray(steps.T), memory[:, 0]
    for row in values:
        np.maximum(row + total, 0, out=row)
        total = np.where(row > threshold, 0, row)
    return values.T
