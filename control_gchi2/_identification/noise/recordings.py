"""Healthy recordings, ready to be filtered at any gain."""

from __future__ import annotations

from typing import Any, NamedTuple

import numpy as np
from scipy.signal import fftconvolve

from ..._core.base import Array, collected_warnings, count
from ..._core.linalg import observed_powers, whitening
from ..._data.clock import Clock
from ..._data.plant import Plant
from ..._data.read import Log, read_operating_point
from ..._data.sampling import report_irregular
from ..._models.observer.model import ResidualModel
from ..._thresholds.logs.recordings import Recording, healthy_residuals

MEMORY = 512  # steps over which residuals are related to each other
_LONG_GAP = 50  # steps from which a gap starts a new recording
_FEWEST_SAMPLES = 200


class Residuals(NamedTuple):
    """One observer's residuals on an even time grid, recordings far apart."""

    model: ResidualModel
    white: Array  # (T, p), centred and whitened; zero where not usable
    usable: Array  # (T,)
    inputs: Array  # (T, m), NaN where unknown
    mean: Array
    root: Array  # Cholesky factor of the covariance
    span: int  # length of the recording that a typical sample is in

    @property
    def samples(self) -> int:
        """Number of usable rows."""
        return int(self.usable.sum())

    def autocovariances(self, lags: int) -> tuple[Array, Array]:
        """Whitened cov(r[k + j], r[k]) for j < lags, and the pairs behind each."""
        x, seen, last = self.white, self.usable.astype(float), len(self.white) - 1
        sums = fftconvolve(x[:, :, None], x[::-1, None], axes=0)[last : last + lags]
        pairs = fftconvolve(seen, seen[::-1])[last : last + lags].round()
        return sums / np.maximum(pairs, 1)[:, None, None], pairs


class Recordings:
    """The user's logs, read once, with a row of NaN for each absent sample."""

    def __init__(
        self, plant: Plant, logs: list[Log], point: Any, transient: int | None
    ) -> None:
        self._offsets, self._transient = read_operating_point(plant, point), transient
        self._outputs: list[Array] = []
        self._inputs: list[Array] = []
        self._recordings: list[Recording] = []
        self._irregular, p = False, len(plant.outputs)
        for log in logs:
            rows = np.tile(self._offsets, (len(log.outputs), 1))
            rows[:, :p] = log.outputs
            if log.inputs is not None and (plant.B.any() or plant.D.any()):
                rows[:, p:] = log.inputs
            _, skipped, errors = Clock(plant.period).advance(log.stamps, log.outputs)
            long = skipped >= _LONG_GAP
            steps = np.arange(len(rows)) + np.where(long, 0, skipped).cumsum()
            grid = np.full((steps[-1] + 1, rows.shape[1] + 1), np.nan)
            grid[steps, :-1] = np.where(np.isfinite(rows), rows, np.nan)
            grid[steps, -1] = 0 if errors is None else errors
            for part in np.split(grid, steps[long]):
                y, u = part[:, :p], part[:, p:-1]
                self._outputs.append(y)
                self._inputs.append(u)
                self._recordings.append(
                    Recording(Log(y, u), np.zeros(len(y), int), part[:, -1])
                )

        _require_samples(np.isfinite(np.vstack(self._outputs)).all(axis=1).sum())
        self.scale = _typical_step(self._outputs)
        if not self.scale.all():
            raise ValueError(
                f"outputs holds {plant.outputs[self.scale.argmin()]!r} constant, so it "
                "shows no noise; check that sensor, or remove its output from sys"
            )

    def residuals(self, model: ResidualModel) -> Residuals:
        """Run an observer over all recordings."""
        # The user did not choose this observer, so how it settles is no news.
        with collected_warnings():
            healthy = healthy_residuals(
                model, self._recordings, self._offsets, self._transient
            )
        if healthy.irregular and not self._irregular:
            self._irregular = True
            report_irregular(healthy.irregular)
        if healthy.clean is None:
            _require_samples(0)
        usable, inputs = _join(healthy.clean or [], False), _join(self._inputs, np.nan)
        rows = np.zeros((len(usable), len(self.scale)))
        rows[usable] = healthy.pooled()
        _require_samples(usable.sum())
        mean, cov = rows[usable].mean(axis=0), np.atleast_2d(np.cov(rows[usable].T))
        if len(whitening(cov, np.sqrt(cov.diagonal()) + 1e-6 * healthy.level).null):
            raise ValueError(
                "outputs, or a combination of them, follow sys without any noise; pass "
                "measured signals, and remove outputs that repeat others"
            )
        root = np.linalg.cholesky(cov)
        white = (rows - mean) @ np.linalg.inv(root).T * usable[:, None]
        lengths = np.array([len(rows) for rows in healthy.records])
        span = int(lengths @ lengths / lengths.sum())
        return Residuals(model, white, usable, inputs, mean, root, span)


def impulse_response(F: Array, G: Array, H: Array, steps: int) -> Array:
    """Zero, then H F^j G for j = 0, 1, ...: (steps, outputs, inputs)."""
    maps = observed_powers(F, H, steps)
    return np.concatenate([np.zeros_like(maps[:1]), maps[: steps - 1]]) @ G


def _join(parts: list[Array], fill: float) -> Array:
    pad = np.full((MEMORY, *parts[0].shape[1:]), fill)
    return np.concatenate([piece for part in parts for piece in (part, pad)])


def _typical_step(parts: list[Array]) -> Array:
    """Root mean square of each signal's change between known values."""
    columns = np.vstack(parts).T
    changes = [np.diff(column[~np.isnan(column)]) for column in columns]
    return np.sqrt([change @ change / max(len(change), 1) for change in changes])


def _require_samples(samples: int) -> None:
    if samples < _FEWEST_SAMPLES:
        raise ValueError(
            f"outputs has {count(samples, 'usable sample')}, not counting those at or "
            f"just after missing values; record at least {_FEWEST_SAMPLES} in a row, "
            "and for a rate q about 100/q"
        )
