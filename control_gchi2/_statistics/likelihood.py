"""How unlikely each residual is under its healthy density."""

from __future__ import annotations

from functools import cached_property
from typing import Any, Self

import numpy as np
from scipy.special import logsumexp

from .._core.base import Array
from .._filtering.quantile_map import TAILS
from .._models.noise.arguments import stored_mixture
from .._models.residual.whitener import Incomplete, Whitened, Whitener
from .._probability.chains.law import Law
from .._probability.chains.levels import LevelSet
from .._probability.mixture import Mixture
from .baseline import Baseline
from .score import ModesAt, mode_tables
from .statistic import CCode, SquaredLength, Statistic, Step

_MODES = 24  # of the density; the threshold is tuned on the true noise all the same
_FLAT = 1e-7  # a mode's least variance over its largest, up to which it is flat
_SLIGHT = 0.05  # share of a residual's variance that a hole may add without mattering
# The draws that give its quantiles, and what widening adds to their squared length.
_DRAWS, _EXCESS = 20_000, np.array([0, 8, 30, 90])
# Deviations at which to look for the density's turns, out to where a mode underflows.
_AROUND_A_MODE = np.linspace(-40, 40, 801)
_GRID_DECIMALS = 9  # so that round-off between twin points is not taken for a turn
_IN_C = """
real logs[MODES], highest = -INFINITY, total = 0;

for (int j = 0; j < MODES; j++) {
    logs[j] = HEIGHTS[j];
    for (int i = 0; i < DIRECTIONS; i++) {
        real x = dot(ROOTS[j][i], w, DIRECTIONS) - CENTRES[j][i];
        logs[j] -= x * x / 2;
    }
    highest = $fmax(highest, logs[j]);
}
for (int j = 0; j < MODES; j++)
    total += $exp(logs[j] - highest);
return isinf(z) ? z : -2 * (highest + $log(total));
"""


class Likelihood(Statistic):
    """-2 log of the density, less the constant that makes it z for a Gaussian."""

    kind, reads_holes = "likelihood", True
    density: Mixture | None  # in the outputs' units; None for a Gaussian
    _standard: Mixture | None

    def __init__(self, whitener: Whitener, density: Any = None) -> None:
        standard = None
        if density is not None:
            density = stored_mixture(density)
            standard = density.shift(-whitener.moments.mean).transform(whitener.matrix)
        self._set(whitener=whitener, density=density, _standard=standard)

    @classmethod
    def build(cls, baseline: Baseline, **settings: Any) -> Self:
        """With the baseline's density."""
        return cls(baseline.whitener, baseline.density(_MODES))

    def record(self) -> dict[str, Any]:
        """See `Statistic.record`."""
        return {"density": self.density}

    def update(
        self, samples: Whitened, memory: Array, threshold: float | Array
    ) -> tuple[Array, Array]:
        """See `Statistic.update`."""
        if self._standard is None:
            return samples.z, memory
        (w, z, incomplete), dof = samples, self.whitener.dof
        if incomplete is None:
            values = self._of(w.reshape(-1, dof)).reshape(z.shape)
        else:
            values = self._with_holes(incomplete, z[0])[None]
        return np.where(np.isfinite(z), values, z), memory

    def family_memory(self, plants: int) -> Array:
        """A small error can move a sample from a narrow mode into a gap."""
        if self.density is not None:
            raise ValueError(
                "kind='likelihood' cannot take plants, since a shorter residual need "
                "not be a likelier one; use kind='chi2'"
            )
        return super().family_memory(plants)

    def stepper(self, memory: Array, threshold: float) -> Step:
        """See `Statistic.stepper`."""
        if self._standard is None:
            return lambda w: float(w.dot(w))
        if self._modes is None:
            return super().stepper(memory, threshold)
        modes = self._modes

        def step(w: Array) -> float:
            return -2 * float(np.logaddexp.reduce(modes(w)[1]))

        return step

    @cached_property
    def _modes(self) -> ModesAt | None:
        """None if a mode is flat, and so has no density of its own."""
        assert self._standard is not None
        variances = np.linalg.eigvalsh(self._standard.covariances)
        flat = variances <= _FLAT * np.maximum(variances[:, -1:], _FLAT)
        return None if flat.any() else ModesAt(self._standard)

    def in_c(self, threshold: float, turn: Array, plants: int) -> CCode:
        """See `Statistic.in_c`."""
        if self._standard is None:
            return CCode("return z;")
        return CCode(_IN_C, mode_tables(self._standard.transform(turn.T)))

    def _of(self, w: Array) -> Array:
        assert self._standard is not None
        return -2 * self._standard.standard_logpdf(w) - w.shape[1] * np.log(2 * np.pi)

    def _with_holes(self, incomplete: Incomplete, z: Array) -> Array:
        """Its own value where holes hardly matter, and elsewhere one as rare as z."""
        assert self._standard is not None
        targets = incomplete.equivalence.targets
        index, seen, _, extra_cov, *_ = incomplete.coverage
        values = np.interp(z, targets, self._quantiles) + np.fmax(z - targets[-1], 0)
        added = np.einsum("uaa->ua", extra_cov)
        slight = added <= _SLIGHT * self.whitener.moments.cov.diagonal()
        if (own := (seen & slight).all(axis=1)[index]).any():
            logs = incomplete.modes(self._standard)[0][:, own]
            values[own] = -2 * logsumexp(logs, axis=0)
        return values

    @cached_property
    def _quantiles(self) -> Array:
        """Its healthy values at `TAILS`, from weighted draws of widened modes."""
        assert self._standard is not None
        weights, means, covs = self._standard
        wider = 1 + _EXCESS / means.shape[1]
        size = len(weights) * len(wider)
        proposal = Mixture(
            np.full(size, 1 / size),
            np.tile(means, (len(wider), 1)),
            np.vstack([f * covs for f in wider]),
        )
        w = proposal.sample(_DRAWS, np.random.default_rng(0))
        values = self._of(w)
        order = np.argsort(-values)
        log_ratios = self._standard.standard_logpdf(w) - proposal.standard_logpdf(w)
        shares = np.exp(log_ratios)[order]
        return np.interp(
            np.log(TAILS),
            np.log(shares.cumsum() / shares.sum() + 1e-300),
            values[order],
        )

    @property
    def lowest(self) -> float:
        """A narrow mode makes it negative."""
        return 0.0 if self.density is None else -np.inf

    @property
    def cost(self) -> float:
        """Of evaluating every mode."""
        modes = 0 if self.density is None else len(self.density.weights)
        return modes * (4.0 + 2 * self.whitener.dof)

    @property
    def squared_length(self) -> SquaredLength | None:
        """Of w, if the density is Gaussian."""
        return SquaredLength() if self.density is None else None

    def chain(self, law: Law, before: Law | None) -> LevelSet | None:
        """For one output, where the alarms are a few intervals."""
        if (standard := self._standard) is None or law.dof > 1:
            return None

        def value(w: Array) -> Array:
            logs = standard.standard_logpdf(w.reshape(-1, 1)).reshape(w.shape)
            return -2 * logs - np.log(2 * np.pi)

        grid = standard.means + np.sqrt(standard.covariances[:, 0]) * _AROUND_A_MODE
        return LevelSet(law, value, np.unique(grid.round(_GRID_DECIMALS)))
