"""How unlikely each residual is under its healthy density."""

from __future__ import annotations

from functools import cached_property
from typing import Any, Self

import numpy as np
from scipy.special import logsumexp

from .._core.base import Array
from .._filtering.quantile_map import TAILS
from .._filtering.whitener import Incomplete, Whitened, Whitener
from .._models.noise.arguments import stored_mixture
from .._probability.chains.law import Law
from .._probability.chains.levels import LevelSet
from .._probability.mixture import Mixture
from .baseline import Baseline
from .chi2 import Chi2
from .score import ModesAt, mode_fits, mode_tables
from .statistic import Abilities, Attribution, CCode, Step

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
_IN_HOLE = """
/* The density is that of complete rows. Others are judged by how rare their z is. */
int is_sharp = 1;

for (int i = 0; i < OUTPUTS; i++)
    is_sharp &= row->added[i] >= 0 && row->added[i] < (real)0.02;
if (is_sharp && row->count >= DIRECTIONS)
    return update(m, w, z);
return ${NAME}_THRESHOLD + z - Z_AT_THRESHOLD;
"""


class Likelihood(Chi2):
    """-2 log of the density, less the constant that makes it z for a Gaussian."""

    kind = "likelihood"
    density: Mixture | None  # in the outputs' units; None for a Gaussian
    _standard: Mixture | None

    def __init__(self, whitener: Whitener, density: Any = None) -> None:
        standard = None
        if density is not None:
            density = stored_mixture(density)
            standard = density.shift(-whitener.moments.mean).transform(whitener.matrix)
        self._set(whitener=whitener, density=density, _standard=standard)
        self._set(lowest=0.0 if density is None else -np.inf)  # as under a narrow mode

    @property
    def abilities(self) -> Abilities:
        """No plants, since a small error can move a sample off a narrow mode."""
        if (standard := self._standard) is None:
            return super().abilities
        return Abilities(
            in_c=lambda _, turn, __: CCode(
                _IN_C, mode_tables(standard.transform(turn.T)), in_hole=_IN_HOLE
            ),
            attribution=Attribution(),
            chain=self._chain,
            stepper=self._stepper if self._modes else None,
            cost=len(standard.weights) * (4.0 + 2 * self.whitener.dof),
        )

    @classmethod
    def build(cls, baseline: Baseline, **settings: Any) -> Self:
        """With the baseline's density."""
        return cls(baseline.whitener, baseline.density(_MODES))

    def record(self) -> dict[str, Any]:
        """With what it has learned."""
        return {"density": self.density}

    def update(
        self, samples: Whitened, memory: Array, threshold: float
    ) -> tuple[Array, Array]:
        """-2 log p(w) - dof log(2 pi), for the density p of w."""
        if self._standard is None:
            return samples.z, memory
        (w, z, incomplete), dof = samples, self.whitener.dof
        if incomplete is None:
            values = self._of(w.reshape(-1, dof)).reshape(z.shape)
        else:
            values = self._with_holes(incomplete, z[0])[None]
        return np.where(np.isfinite(z), values, z), memory

    def _stepper(self, memory: Array, threshold: float) -> Step:
        modes = self._modes
        assert modes is not None
        return lambda w: -2 * float(np.logaddexp.reduce(modes(w)[1]))

    @cached_property
    def _modes(self) -> ModesAt | None:
        """None if a mode is flat, and so has no density of its own."""
        assert self._standard is not None
        variances = np.linalg.eigvalsh(self._standard.covariances)
        flat = variances <= _FLAT * np.maximum(variances[:, -1:], _FLAT)
        return None if flat.any() else ModesAt(self._standard)

    def _of(self, w: Array) -> Array:
        assert self._standard is not None
        return -2 * self._standard.standard_logpdf(w) - w.shape[1] * np.log(2 * np.pi)

    def _with_holes(self, incomplete: Incomplete, z: Array) -> Array:
        """Its own value where holes hardly matter, and elsewhere one as rare as z."""
        assert self._standard is not None
        targets, table = incomplete.quantiles.targets, incomplete.table
        values = np.interp(z, targets, self._quantiles) + np.fmax(z - targets[-1], 0)
        slight = table.seen & (self.whitener.blur(table) <= _SLIGHT)
        if (own := np.take(slight.all(axis=1), incomplete.entries)).any():
            logs = mode_fits(incomplete, self._standard)[0][:, own]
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

    def _chain(self, law: Law, before: Law | None) -> LevelSet | None:
        """For one output, where the alarms are a few intervals."""
        if (standard := self._standard) is None or law.dof > 1:
            return None

        def value(w: Array) -> Array:
            logs = standard.standard_logpdf(w.reshape(-1, 1)).reshape(w.shape)
            return -2 * logs - np.log(2 * np.pi)

        grid = standard.means + np.sqrt(standard.covariances[:, 0]) * _AROUND_A_MODE
        return LevelSet(law, value, np.unique(grid.round(_GRID_DECIMALS)))
