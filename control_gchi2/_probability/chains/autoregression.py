"""How long x = keep x + w stays within a sphere, by Nystrom's method."""

from __future__ import annotations

import math
from functools import lru_cache

import numpy as np
from scipy.special import ndtr, roots_legendre
from scipy.stats import ncx2

from ..._core.base import Array
from ..mixture import Mixture
from ..tails.method import OutOfReach
from ..tails.quadratic import spherical_tail
from .chain import Chain, Goal, Result
from .law import Law
from .renewal import mean_steps

# The first rule's widest gap, in deviations of the narrowest mode. The error of
# sampling a Gaussian, 2 exp(-2 pi^2 / gap^2), is then 2e-6.
_GAP = 1.2
_SPARE_NODES = 6  # for a sphere that is small beside the noise
_GROWTH = 1.3  # of the nodes, which raises that error to the power 1.7
_MOST_NODES = 2000  # half a second
_MOST_DENSITIES = 1e8  # nodes x nodes x modes, a second
_LEAST_RTOL = 1e-7  # the round-off that `mean_steps` allows, with a margin
_NO_SHIFT = 1e-9  # in deviations; round-off in a mean

_legendre = lru_cache(maxsize=64)(roots_legendre)


class Autoregression(Chain):
    """An alarm when |x|^2 is above the threshold.

    The first x is w, or for one output a draw of `first`. Several outputs must be
    Gaussian, spherical and centred, so that |x| alone is the state.
    """

    name = "integral equation"

    def __init__(self, law: Law, keep: float, first: Mixture | None = None) -> None:
        self._law, self._keep, self._first = law, keep, first or law.mixture
        self._width = math.sqrt(law.mixture.covariances[:, 0, 0].min())
        self.typical = law.dof + 3 * math.sqrt(2 * law.dof)

    def run_length(self, threshold: float, goal: Goal) -> Result:
        """Add nodes until two rules agree; they converge geometrically."""
        law, radius = self._law, math.sqrt(threshold)
        if law.dof > 1 and (
            not law.is_spherical or np.abs(law.mixture.means).max() > _NO_SHIFT
        ):
            raise OutOfReach
        if not radius:
            return Result(1.0, 0.0)
        solve, span = (self._line, 2) if law.dof == 1 else (self._radial, 1)
        n = math.ceil(math.pi / 2 * span * radius / self._width / _GAP) + _SPARE_NODES
        most = min(_MOST_NODES, math.sqrt(_MOST_DENSITIES / len(law.mixture.weights)))
        if n * _GROWTH > most:
            raise OutOfReach
        value = solve(radius, n)
        rough = goal._replace(rtol=max(goal.rtol, 2 * _LEAST_RTOL))
        while (n := int(n * _GROWTH)) <= most:
            coarse, value = value, solve(radius, n)
            result = Result(value, abs(coarse / value - 1) + _LEAST_RTOL)
            if rough.met(result, last=int(n * _GROWTH) > most):
                return result
        raise OutOfReach

    def _line(self, radius: float, n: int) -> float:
        nodes, weights = (radius * part for part in _legendre(n))
        mixture, kept = self._law.mixture, self._keep * nodes
        moves, stops = _density(mixture, nodes - kept[:, None]) * weights, np.zeros(n)
        for weight, mean, cov in zip(*mixture, strict=True):
            ends = np.array([kept + mean - radius, -kept - mean - radius])
            stops += weight * ndtr(ends / math.sqrt(cov.item())).sum(axis=0)
        # One step from the steady mean, since the mean itself may lie between modes.
        means = mixture.means[:, 0]
        steady = mixture.weights @ means / (1 - self._keep)
        usual = self._keep * steady + means[mixture.weights.argmax()]
        steps = mean_steps(moves, stops, int(np.abs(nodes - usual).argmin()))
        return 1 + float((_density(self._first, nodes) * weights) @ steps)

    def _radial(self, radius: float, n: int) -> float:
        (nodes, weights), dof = _legendre(n), self._law.dof
        radius /= self._width
        nodes = radius * (nodes + 1) / 2
        shifts = np.append(self._keep * nodes, 0) ** 2  # the last row is the start
        moves = ncx2.pdf(nodes**2, dof, shifts[:, None]) * (radius * weights * nodes)
        stops = spherical_tail(radius**2, dof, shifts[:-1])
        usual = math.sqrt(dof / (1 - self._keep**2))
        steps = mean_steps(moves[:-1], stops, int(np.abs(nodes - usual).argmin()))
        return 1 + float(moves[-1] @ steps)


def _density(mixture: Mixture, points: Array) -> Array:
    """The density of a scalar mixture; `Mixture.logpdf` would take most of the time."""
    total = np.zeros(points.shape)
    for weight, mean, cov in zip(*mixture, strict=True):
        height = weight / math.sqrt(2 * math.pi * cov.item())
        total += height * np.exp((points - mean) ** 2 / (-2 * cov.item()))
    return total
