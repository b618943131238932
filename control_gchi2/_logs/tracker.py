"""Running an observer over a recording, coasting where samples are missing."""

from __future__ import annotations

from typing import Any, NamedTuple

import numpy as np

from .. import _checks
from .._base import Array
from .._dynamics import Dynamics
from .._observer.model import ResidualModel
from .clock import Clock
from .estimator import PIECE, Estimator
from .read import Log
from .sampling import SamplingCheck

_BLOCK_FLOATS = 2**16  # of a recording at a time, to stay in the cache


class Track(NamedTuple):
    """What the observer made of a recording."""

    time: Array
    residuals: Array  # (T, p), NaN where an output is missing
    outputs: Array  # (T, p)
    missing: Array  # (T,), where any output or input is
    affected: Array  # rows that are incomplete, or follow such rows closely
    extra_cov: Array  # for each of those, the covariance that coasting adds


class Tracker:
    """An observer's state and clock between the pieces of one recording."""

    def __init__(
        self,
        model: ResidualModel,
        mean: Array,
        cov: Array,
        offsets: Array,
        initial_state: Any,
        modelled: bool = False,
        watched: Dynamics | None = None,
    ) -> None:
        self._settle = isinstance(initial_state, str)
        if self._settle and initial_state != "steady":
            raise ValueError(
                f"initial_state is {initial_state!r}; pass a state or 'steady'"
            )
        state, n = np.zeros(len(model.gain)), len(model.plant.A)
        if np.isscalar(initial_state):
            state[:n] = (
                0 if self._settle else _checks.scalar(initial_state, "initial_state")
            )
        else:
            n = model.estimated if np.size(initial_state) == model.estimated else n
            state[:n] = _checks.vector(initial_state, "initial_state", n, "states")
        self._estimator = Estimator(model, mean, cov, modelled, state, watched)
        self._plant, self._offsets = model.plant, offsets
        self._clock = Clock(model.plant.period)
        self._sampling = SamplingCheck(model.plant.outputs)

    def advance(self, log: Log) -> Track:
        """Take in the next rows."""
        (length, p), estimator = log.outputs.shape, self._estimator
        ticks = self._clock.advance(log.stamps, length)
        time, skipped = ticks.time, ticks.skipped
        y, u, missing = self._marked(log)

        def rows(start: int, stop: int) -> Array:
            joined = np.concatenate([y[start:stop], u[start:stop]], axis=1)
            return joined - self._offsets if self._offsets.any() else joined

        if self._settle:
            estimator.settle(rows(0, PIECE))
            self._settle = False
        residuals, affected, extra, start = np.empty((length, p)), [], [], 0
        block_size = max(_BLOCK_FLOATS // len(self._offsets) // 1024, 2) * 1024
        for stop in [*np.flatnonzero(missing | (skipped > 0)).tolist(), length]:
            while start < stop:
                end = min(
                    stop, start + (block_size if estimator.extra_cov is None else PIECE)
                )
                residuals[start:end], added = estimator.full_steps(rows(start, end))
                if added is not None:
                    affected.append(np.arange(start, end))
                    extra.append(added)
                start = end
            if stop < length:
                if skipped[stop]:
                    estimator.coast(int(skipped[stop]))
                residuals[stop], added = estimator.partial_step(rows(stop, stop + 1)[0])
                affected.append(np.array([stop]))
                extra.append(added[None])
                start = stop + 1
        self._sampling.follow(ticks, y, residuals)
        return Track(
            time,
            residuals,
            y,
            missing,
            np.concatenate([np.empty(0, int), *affected]),
            np.concatenate([np.empty((0, estimator.width, estimator.width)), *extra]),
        )

    def _marked(self, log: Log) -> tuple[Array, Array, Array]:
        """Outputs and inputs with NaN where they are missing, and those rows."""
        y, u = log.outputs, log.inputs
        if u is None:
            point = self._offsets[y.shape[1] :]
            u = np.broadcast_to(point, (len(y), len(point)))
        with np.errstate(invalid="ignore"):
            if np.isfinite(y.sum() + u.sum()):
                return y, u, np.zeros(len(y), bool)
        y, u = (np.where(np.isfinite(a), a, np.nan) for a in (y, u))
        return y, u, np.asarray(np.isnan(np.hstack([y, u])).any(axis=1))
