"""What is asked about, and how much work the answer may take."""

from __future__ import annotations

from functools import reduce
from typing import NamedTuple

import numpy as np

from .._common.base import Array, Seed
from .._core.process import Process
from .._core.run import Whitener
from .._core.statistic import Statistic
from .._faults.scenario import Scenario
from .._numerics.linalg import observed_powers
from .._numerics.mixture import Mixture


class Experiment(NamedTuple):
    """A statistic, and the residual that it runs on, with any fault from step zero."""

    statistic: Statistic
    scenario: Scenario

    @classmethod
    def without_fault(cls, statistic: Statistic, residual: Process) -> Experiment:
        """The statistic on a healthy residual in steady state."""
        return cls(statistic, Scenario.steady(residual))

    def healthy(self) -> Experiment:
        """Without the fault."""
        return Experiment.without_fault(self.statistic, self.scenario.before)

    def settled(self) -> Experiment:
        """Long after the onset."""
        return Experiment(self.statistic, self.scenario.settled())


class Effort(NamedTuple):
    """``rtol``, ``rng`` and ``n_jobs``, and an absolute error that will do."""

    rtol: float | None = None
    rng: Seed = 0
    n_jobs: int | None = None
    atol: float = 0.0


# MERGED: How a whitened residual depends on its past: not at all, or on the last sample.


# Round-off, in units of the whitened residual, with a margin for a Riccati solution.
NO_CORRELATION, _NO_VARIANCE, _NO_SHIFT = 1e-9, 1e-14, 1e-9
# As many lags as states decide in theory, but a slow response starts below round-off.
_SPARE_LAGS = 32


class Trace(NamedTuple):
    """How a source shows in the output."""

    source: Mixture  # without its mean and its impossible modes
    maps: Array  # (lags, p, d), at lags 0, 1, ...
    lags: Array  # those at which it shows


def correlations(process: Process, white: Array) -> Array:
    """The whitened output's autocovariances, at enough lags to stand for all."""
    return process.transform(white).autocovariances(_lags(process))


def is_white(covs: Array) -> bool:
    """Whether these autocovariances vanish after the first."""
    return bool(np.abs(covs[1:]).max() <= NO_CORRELATION * np.abs(covs[0]).max())


def independent_parts(process: Process, white: Array) -> list[Mixture] | None:
    """Independent terms that sum to one centred sample, if samples are independent.

    They are if the output is white and each non-Gaussian source shows at one lag.
    """
    covs = correlations(process, white)
    if not is_white(covs):
        return None
    parts, rest = [], covs[0]
    for source, maps, lags in [] if process.is_gaussian else _traces(process, white):
        if len(source.weights) > 1 and len(lags):
            if len(lags) > 1:
                return None
            parts.append(source.transform(maps[lags[0]]))
            rest = rest - parts[-1].moments()[1]
    return [Mixture.gaussian(np.zeros(len(white)), rest), *parts]


def multiplied_out(parts: list[Mixture]) -> Mixture:
    """The distribution of their sum."""
    return reduce(Mixture.convolve, parts)


def constant_shift(scenario: Scenario, whitener: Whitener) -> Array | None:
    """The whitened mean, if the residual is in its new steady state from step zero."""
    before, after, path, signal = scenario
    if scenario.changes_noise:
        # The state that the old noise left must look as if the new one had left it.
        white, (F, _, H, _) = whitener.matrix, after.dynamics
        left = before.with_dynamics(before.dynamics._replace(F=F, H=H))
        old, new = (
            [t for t in _traces(p, white) if t.lags.any()] for p in (left, after)
        )
        if len(old) != len(new) or not all(map(_same_past, old, new)):
            return None
    if not signal.any():
        return np.zeros(whitener.dof)
    steady = scenario.steady_shift()
    shifts = scenario.shifts(len(signal) + len(path.F) + _SPARE_LAGS)
    shift, moved = whitener.matrix @ steady, (shifts - steady) @ whitener.matrix.T
    varies = np.abs(moved).max() > _NO_SHIFT * (1 + np.abs(shift).max())
    return None if varies or whitener.outside(shifts).any() else shift


def _lags(process: Process) -> int:
    return len(process.dynamics.F) + _SPARE_LAGS


def _traces(process: Process, white: Array) -> list[Trace]:
    F, G, H, J = process.dynamics.transform(white)
    maps = np.concatenate([J[None], observed_powers(F, H, _lags(process)) @ G])
    traces, start = [], 0
    for source in process.sources:
        own = maps[:, :, start : (start := start + source.means.shape[1])]
        mean, cov = source.moments()
        centred = Mixture(*(part[source.weights > 0] for part in source.shift(-mean)))
        variances = np.einsum("tad,tad->t", own @ cov, own)
        traces.append(Trace(centred, own, np.flatnonzero(variances > _NO_VARIANCE)))
    return traces


def _same_past(old: Trace, new: Trace) -> bool:
    pairs = zip((*old.source, old.maps), (*new.source, new.maps), strict=True)
    return all(
        a.shape == b.shape and np.allclose(a, b, NO_CORRELATION, 0) for a, b in pairs
    )
