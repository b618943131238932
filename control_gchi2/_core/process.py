"""A stable linear filter of independent Gaussian mixtures, and its moments.

    x[k+1] = F x[k] + G s[k]
    y[k]   = H x[k] + J s[k]

s[k] stacks one draw of each *source*. A white noise is such a process without states,
a coloured noise has its shaping filter's states, and an observer's residual has the
estimation error as its state. In steady state, the covariance P of x solves the
Lyapunov equation P = F P F' + G cov(s) G', which is the paper's (5).

Sources are kept apart, so twenty sensors of three modes each never form 3^20 modes.
"""

from __future__ import annotations

import math
from collections.abc import Iterable
from functools import cached_property
from typing import NamedTuple

import numpy as np

from .._common import checks
from .._common.base import Array, Immutable
from .._numerics.dynamics import Dynamics, LinearFilter, block_diagonal
from .._numerics.linalg import (
    accumulate,
    deviations,
    doubled_sum,
    observed_powers,
    spectral_radius,
    square_root,
    symmetric,
)
from .._numerics.mixture import Mixture

_FORGOTTEN = 1e-2  # amplitude left of a Gaussian start, so 1e-4 of the variance
_FAINT = 1e-3  # weight of the far future when one filter continues another


class Factor(NamedTuple):
    """One independent part of a noise: ``matrix @ x``, with x drawn from `mixture`."""

    matrix: Array
    mixture: Mixture


class Gaussian(NamedTuple):
    """A mean and a covariance."""

    mean: Array
    cov: Array


class Process(Immutable):
    """The output y of `dynamics` (F, G, H, J), driven by white mixture `sources`.

    The sources are independent of each other and from step to step. F must be stable,
    and well conditioned (see `balanced`), since its powers are found by squaring.
    """

    dynamics: Dynamics
    sources: tuple[Mixture, ...]
    input: Gaussian  # moments of the stacked sources

    def __init__(
        self,
        dynamics: Dynamics,
        sources: Iterable[Mixture],
        input: Gaussian | None = None,
    ) -> None:
        sources = tuple(sources)
        if input is None:
            input = _stacked([Gaussian(*source.moments()) for source in sources])
        # Not locked, since a process never reaches the user.
        self.__dict__.update(dynamics=dynamics, sources=sources, input=input)

    @staticmethod
    def total(parts: list[Process]) -> Process:
        """The sum of independent processes that have the same number of outputs."""
        used = [part for part in parts if part.sources] or parts[:1]
        if len(used) == 1:
            return used[0]
        F, G, H, J = zip(*(part.dynamics for part in used), strict=True)
        return Process(
            Dynamics(block_diagonal(F), block_diagonal(G), np.hstack(H), np.hstack(J)),
            (source for part in used for source in part.sources),
            _stacked([part.input for part in used]),
        )

    def with_dynamics(self, dynamics: Dynamics) -> Process:
        """The same sources through another filter."""
        return Process(dynamics, self.sources, self.input)

    def transform(self, matrix: Array) -> Process:
        """The process ``matrix @ y``."""
        return self.with_dynamics(self.dynamics.transform(matrix))

    def then(self, other: Dynamics) -> Process:
        """The process whose output is y after the stable filter `other`."""
        return self.with_dynamics(self.dynamics.then(other))

    def balanced(self) -> Process:
        """The same output, in state coordinates where powers of F lose no digits."""
        return self.with_dynamics(self.dynamics.balanced()[0])

    def factors(self, matrix: Array) -> list[Factor]:
        """``matrix @ s`` as a sum of independent factors, one for each source in it."""
        factors, start = [], 0
        for source in self.sources:
            columns = matrix[:, start : (start := start + source.means.shape[1])]
            if columns.any():
                factors.append(Factor(columns, source))
        return factors

    @property
    def is_gaussian(self) -> bool:
        """Whether every source has one mode."""
        return all(len(source.weights) == 1 for source in self.sources)

    @cached_property
    def _drive(self) -> Gaussian:
        """The moments of G s."""
        G = self.dynamics.G
        return Gaussian(G @ self.input.mean, symmetric(G @ self.input.cov @ G.T))

    @cached_property
    def state(self) -> Gaussian:
        """The state's steady mean inv(I - F) G mean(s), and its covariance P."""
        F, (mean, cov) = self.dynamics.F, self._drive
        if mean.any():
            mean = np.linalg.solve(np.eye(len(F)) - F, mean)
        return Gaussian(mean, doubled_sum(F, cov))

    def state_after(self, steps: int | None) -> Gaussian:
        """The state's moments so many steps after it was zero; None is steady state."""
        if steps is None:
            return self.state
        _, mean, cov = accumulate(self.dynamics.F, *self._drive, steps)
        return Gaussian(mean, cov)

    def output(self, state: Gaussian | None = None) -> Gaussian:
        """The output's moments, given the state's; by default in steady state.

        The mean is H mean(x) + J mean(s), and the covariance is H P H' + J cov(s) J'.
        """
        (_, _, H, J), (mean, P) = self.dynamics, state or self.state
        cov = symmetric(H @ P @ H.T + J @ self.input.cov @ J.T)
        return Gaussian(H @ mean + J @ self.input.mean, cov)

    def autocovariances(self, lags: int) -> Array:
        """cov(y[k + j], y[k]) in steady state for j < lags, as (lags, p, p)."""
        F, G, H, J = self.dynamics
        cross = F @ self.state.cov @ H.T + G @ self.input.cov @ J.T
        later = observed_powers(F, H, lags - 1) @ cross
        return np.concatenate([self.output().cov[None], later])

    def standardised(self) -> Process:
        """The process less its mean, in the form that is cheapest to simulate.

        All Gaussian sources become one standard Gaussian, which is the last source.
        """
        F, G, H, J = self.dynamics
        mixed, roots = [], [np.zeros((len(G) + len(J), 0))]
        for matrix, source in self.factors(np.vstack([G, J])):
            if len(source.weights) > 1:
                mixed.append(Factor(matrix, source.shift(-source.moments()[0])))
            else:
                root = square_root(source.covariances[0])
                roots.append(matrix @ root[:, root.any(axis=0)])
        size = sum(root.shape[1] for root in roots)
        entry = np.hstack([*(factor.matrix for factor in mixed), *roots])
        return Process(
            Dynamics(F, entry[: len(F)], H, entry[len(F) :]),
            [
                *(f.mixture for f in mixed),
                Mixture.gaussian(np.zeros(size), np.eye(size)),
            ],
        )

    def draw(self, size: int, rng: np.random.Generator) -> Array:
        """Draws of the stacked sources, as (size, inputs)."""
        draws = [s.sample(size, rng) for s in self.sources if s.means.shape[1]]
        return draws[0] if len(draws) == 1 else np.hstack([np.empty((size, 0)), *draws])

    def gaussian_states(self, size: int, rng: np.random.Generator) -> Array:
        """(size, n) Gaussian draws with the steady mean and covariance of x."""
        mean, cov = self.state
        return mean + rng.standard_normal((size, len(mean))) @ square_root(cov).T

    def steady_state_sample(self, rng: np.random.Generator) -> Array:
        """One (1, n) draw of the steady state: a Gaussian draw, then a burn-in."""
        F, start = self.dynamics.F, self.gaussian_states(1, rng)
        if self.is_gaussian:
            return start
        steps = math.log(_FORGOTTEN) / math.log(max(spectral_radius(F), _FORGOTTEN))
        return self.run(min(len(F) + int(steps), checks.MAX_HORIZON), start, rng)[1]

    def run(
        self, steps: int, state: Array, rng: np.random.Generator
    ) -> tuple[Array, Array]:
        """Simulate (steps, p) outputs from one state; also give the last state."""
        outputs, state = LinearFilter(self.dynamics)(self.draw(steps, rng)[None], state)
        return outputs[0], state

    def handover(self, other: Process) -> Array:
        """The matrix from this process's state to the nearest state of another.

        Nearest means that the two free responses H F^j x match in least squares, so the
        result does not depend on either realisation.
        """
        near = len(self.dynamics.F) + len(other.dynamics.F)
        size = deviations(self.output().cov + other.output().cov)
        mine, others = (_free_response(p.dynamics, near, size) for p in (self, other))
        units = np.maximum(np.linalg.norm(others, axis=0), 1e-300)
        return np.linalg.lstsq(others / units, mine, rcond=1e-12)[0] / units[:, None]


def _free_response(dynamics: Dynamics, near: int, size: Array) -> Array:
    """The rows H F^j / `size` for j < `near`, and then for j = 2, 4, 8, ...

    The later ones have little weight, and are there to tell slow poles apart.
    """
    F, H = dynamics.F, dynamics.H / np.where(size > 0, size, 1)[:, None]
    rows = [*observed_powers(F, H, near)]
    for _ in range(checks.MAX_HORIZON.bit_length()):
        F = F @ F
        rows.append(_FAINT * H @ F)
    return np.vstack(rows)


def _stacked(parts: list[Gaussian]) -> Gaussian:
    """The moments of independent vectors, stacked into one."""
    means = np.concatenate([np.zeros(0), *(part.mean for part in parts)])
    return Gaussian(means, block_diagonal([part.cov for part in parts]))


# Sources that were fitted to data. The paper takes every noise as known.


class Evidence(NamedTuple):
    """The data behind a fitted source, from which the error of the fit is found."""

    samples: int
    direct: bool  # whether they were of the noise itself, or of a plant's outputs


class _Fitted(Mixture):
    """A source that carries `Evidence`. Filters pass their sources on untouched."""

    evidence: Evidence


def with_evidence(mixture: Mixture, evidence: Evidence | None) -> Mixture:
    """The mixture, marked as fitted unless `evidence` is None."""
    if evidence is None:
        return mixture
    fitted = _Fitted(*mixture)
    fitted.evidence = evidence
    return fitted


def evidence_of(source: Mixture) -> Evidence | None:
    """The data behind a source; None if it was not fitted."""
    return getattr(source, "evidence", None)


def weakest_evidence(sources: Iterable[Mixture]) -> Evidence | None:
    """The fewest samples behind any fitted source; None if none was fitted."""
    found = [evidence for evidence in map(evidence_of, sources) if evidence]
    if not found:
        return None
    return Evidence(min(e.samples for e in found), all(e.direct for e in found))


def is_fitted(process: Process) -> bool:
    """Whether any of the process's sources was fitted to data."""
    return weakest_evidence(process.sources) is not None
