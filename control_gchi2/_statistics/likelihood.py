"""How unlikely each residual is under its healthy density."""

from __future__ import annotations

from typing import Any, Self

import numpy as np
from scipy.special import logsumexp

from .._base import Array
from .._chains.law import Law
from .._chains.levels import LevelSet
from .._noise.arguments import stored_mixture
from .._noise.mixture import Mixture
from .._residual.whitener import Whitened, Whitener
from .baseline import Baseline
from .statistic import SquaredLength, Statistic

_MODES = 24  # of the density; the threshold is tuned on the true noise all the same
# Deviations at which to look for the density's turns, out to where a mode underflows.
_AROUND_A_MODE = np.linspace(-40, 40, 801)
_GRID_DECIMALS = 9  # so that round-off between twin points is not taken for a turn


class Likelihood(Statistic):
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
        logs = self._standard.standard_logpdf(w.reshape(-1, dof)).reshape(z.shape)
        values = -2 * logs - dof * np.log(2 * np.pi)
        if incomplete is not None:
            logs, _ = incomplete.modes(self._standard)
            values[0, incomplete.rows] = -2 * logsumexp(logs, axis=0)
        return np.where(np.isfinite(z), values, z), memory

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
