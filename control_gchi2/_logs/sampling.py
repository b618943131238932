"""Uneven sampling, told apart from time stamps that are merely written late.

A sample that is taken a share e of a period late is off by e times the output's change
in a period. So if e[k] is the error of the time step to row k, in periods,

    r[k] - r[k-1] = e[k] (yh[k] - yh[k-1]) + noise

for the residual r and the prediction yh. A stamp that is written late moves nothing.
"""

from __future__ import annotations

import numpy as np

from .._common.base import Array, DataWarning, warn

_BLOCK = 50  # rows to a correlation, so that a transient or a fault spoils only a few
_PIECE = 200 * _BLOCK  # rows at a time, to bound the memory
_PUNCTUAL = 1e-4  # error of a step, in periods, that is taken for round-off
_SIGMAS = 6  # standard errors, as a monitor asks again with every block
# Share of the residual's change that timing must explain. At least as much is added
# to its variance, which raises a false-alarm rate of 0.001 by a fifth or more.
_MATTERS = 0.03


def report_irregular(finding: str) -> None:
    """Warn of what a `SamplingCheck` found."""
    warn(f"the sampling is too irregular for this plant: {finding}", DataWarning)


class SamplingCheck:
    """Warns, once, if the residual follows the errors of the time steps.

    It averages, over blocks of rows, the correlation of the two sides of the equation
    above. `finding` is None until that is significant, and then says so in words.
    """

    def __init__(self, names: tuple[str, ...]) -> None:
        self._names = names
        self.finding: str | None = None
        self._waiting = np.empty((0, 1 + 2 * len(names)))
        self._sums, self._blocks = np.zeros(len(names)), np.zeros(len(names))

    def follow(self, errors: Array | None, outputs: Array, residuals: Array) -> None:
        """Take in the next (T, p) rows, and the (T,) errors of the steps to them."""
        if errors is None or self.finding:
            return
        if len(outputs) > _BLOCK and not (np.abs(errors) > _PUNCTUAL).any():
            return
        columns = errors[:, None], outputs, residuals
        for start in range(0, len(errors), _PIECE):
            new = [part[start : start + _PIECE] for part in columns]
            rows = np.vstack([self._waiting, np.hstack(new)])
            used = (len(rows) - 1) // _BLOCK * _BLOCK
            self._waiting = rows[used:]
            if used:
                self._add(rows[: used + 1])
        blocks = np.maximum(self._blocks, 1)
        correlation = self._sums / blocks
        least = np.maximum(_MATTERS**0.5, _SIGMAS / np.sqrt(blocks * _BLOCK))
        significant = correlation > least
        if significant.any():
            worst = int(np.argmax(correlation * significant))
            self.finding = (
                f"the residual of {self._names[worst]!r} follows the errors of the "
                f"time steps (correlation {correlation[worst]:.2f}), which raises "
                "false alarms; interpolate the recording onto multiples of dt"
            )
            report_irregular(self.finding)

    def _add(self, rows: Array) -> None:
        """Add the correlations of whole blocks of (e, y, r) rows, after one more."""
        p = len(self._names)
        outputs, residuals = rows[:, 1 : 1 + p], rows[:, 1 + p :]
        error = rows[1:, :1].reshape(-1, _BLOCK, 1)
        known = ~np.isnan(error)
        error = np.where(known, error, 0)
        # A steady error is a wrong dt, which is reported as that.
        counts = np.maximum(known.sum(axis=1, keepdims=True), 1)
        error = known * (error - error.sum(axis=1, keepdims=True) / counts)
        error[np.abs(error) < _PUNCTUAL] = 0
        with np.errstate(all="ignore"):
            # The predictions give the output's slope without this sample's noise.
            slopes = np.diff(outputs - residuals, axis=0).reshape(-1, _BLOCK, p)
            expected = error * slopes
            seen = np.diff(residuals, axis=0).reshape(expected.shape)
            usable = known & np.isfinite(expected + seen)
            a, b = np.where(usable, expected, 0), np.where(usable, seen, 0)
            norms = np.sqrt((a * a).sum(axis=1) * (b * b).sum(axis=1))
            correlations = (a * b).sum(axis=1) / norms
        # A block with holes counts for the rows that it has.
        weights = np.isfinite(correlations) * usable.mean(axis=1)
        self._sums += (np.where(weights > 0, correlations, 0) * weights).sum(axis=0)
        self._blocks += weights.sum(axis=0)
