"""Drawing a process's sources so that alarms come sooner, and weighing the draws."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from ..._core.base import Array
from ..._core.linalg import square_root
from ..._probability.mixture import Mixture
from .runs import Setup, mode_energies

# What a wild draw adds to the mean squared length of a mode's standard normal vector.
# With their spread, these reach from an ordinary draw to one in 1e20.
_EXCESS = np.array([0.0, 5.0, 16.0, 48.0])
_FLATTENING = 0.2  # power of a mode's weight in its wild one: 1e-7 becomes 4%
_ALL_AT_ONCE = 0.1  # share of the wild draws in which every source is wild
_EVEN_SHARE = 0.3  # of the rest, that is spread over the sources whatever their effect
_TRUE_SHARE = 0.3  # of a mode's true weight that a tilt leaves it, to bound the weights
_PRIOR_DRAWS = 30  # for each mode, that are taken to have followed the true law


class _Draws(NamedTuple):
    samples: Array
    modes: Array
    squares: Array  # squared lengths of the standard normal vectors, under the true law
    log_weights: Array | float  # of the true density over the tilted one
    wild_ratios: Array  # of the wild density over the tilted one


class _Source:
    """One source, with a tilted law that it learns and a wild one that is fixed."""

    def __init__(self, mixture: Mixture) -> None:
        self.mixture, self._roots = mixture, square_root(mixture.covariances)
        weights, means, covs = mixture
        self.dim = means.shape[1]
        sizes = np.sqrt((means**2).sum(axis=1) + np.einsum("jaa->j", covs))
        wild = weights**_FLATTENING * (sizes + sizes.mean())
        self._wild = mixture._replace(weights=wild / wild.sum())
        self._widenings = 1 + _EXCESS / self.dim
        self._tilted, self._variances = mixture, np.ones(len(weights))
        self._counts, self._squares = np.zeros((2, len(weights)))

    def draw(self, size: int, wild: Array, rng: np.random.Generator) -> _Draws:
        """Samples of the tilted law, and at those indices of the wild one."""
        normal = rng.standard_normal((size, self.dim))
        modes = self._tilted.pick(size, rng)
        modes[wild] = self._wild.pick(len(wild), rng)
        modes = modes.astype(np.intp)
        normal[wild] *= np.sqrt(rng.choice(self._widenings, len(wild)))[:, None]
        squares = np.einsum("na,na->n", normal, normal)
        ratios = np.ones(size)
        for wider in self._widenings[1:]:
            ratios += np.exp(
                squares * ((1 - 1 / wider) / 2) - np.log(wider) * self.dim / 2
            )
        tilted = np.maximum(self._tilted.weights, 1e-300)
        ratios *= (self._wild.weights / tilted / len(self._widenings)).take(modes)
        log_weights: Array | float = 0.0
        if self._tilted is not self.mixture:
            heights = np.log(np.maximum(self.mixture.weights, 1e-300) / tilted)
            heights += np.log(self._variances) * self.dim / 2
            variances = self._variances.take(modes)
            log_weights = heights.take(modes) + squares * (1 - variances) / 2
            normal *= np.sqrt(variances)[:, None]
            squares *= variances
        samples = self.mixture.place(modes, normal, self._roots)
        return _Draws(samples, modes, squares, log_weights, ratios)

    def note(self, draws: _Draws, merits: Array) -> None:
        """Remember which modes and sizes led toward an alarm."""
        self._counts += np.bincount(draws.modes, merits, len(self._counts))
        self._squares += np.bincount(
            draws.modes, merits * draws.squares, len(self._counts)
        )

    def retilt(self, effective_draws: float) -> None:
        """Move to the law of what was noted: the cross-entropy method."""
        true, scale = self.mixture.weights, effective_draws / self._counts.sum()
        seen = self._counts / self._counts.sum()
        weights = np.maximum((seen + self._tilted.weights) / 2, _TRUE_SHARE * true)
        self._tilted = self.mixture._replace(weights=weights / weights.sum())
        counts = scale * self._counts + _PRIOR_DRAWS
        variances = (scale * self._squares / self.dim + _PRIOR_DRAWS) / counts
        # A narrower law than the true one would leave the weights without bound.
        self._variances = (np.maximum(variances, 1) + self._variances) / 2
        self._counts, self._squares = np.zeros((2, len(true)))


class Excitation:
    """Blocks of noise from a tilted law, in which one step may be wild.

    The tilt starts as the true law, and can learn what leads to alarms. A wild draw
    takes rare modes often and widens them, so that any jump that could cause an alarm
    is tried, whatever has been learned.
    """

    def __init__(self, setup: Setup) -> None:
        energies = mode_energies(setup.after, setup.statistic.whitener.matrix)
        pairs = zip(setup.after.sources, energies, strict=True)
        used = [(source, energy) for source, energy in pairs if source.means.shape[1]]
        self._sources = [_Source(source) for source, _ in used]
        effects = [energy.max() ** 0.5 for _, energy in used]
        shares = (1 - _EVEN_SHARE) * np.divide(effects, sum(effects))
        shares += _EVEN_SHARE / len(shares)
        self._shares = np.append((1 - _ALL_AT_ONCE) * shares, _ALL_AT_ONCE)
        self._latest: list[_Draws] = []
        self._merit = self._squared_merit = 0.0

    def draw(
        self, runs: int, steps: int, wild: int, rng: np.random.Generator
    ) -> tuple[Array, Array | float, Array]:
        """Noise as (runs, steps, inputs), with a wild step in the last `wild` runs.

        Also gives each run's true density, and its density if it had a wild step,
        both over its tilted one.
        """
        places = np.arange(runs - wild, runs) * steps + rng.integers(steps, size=wild)
        chosen = np.searchsorted(self._shares[:-1].cumsum(), rng.random(wild))
        self._latest = []
        logs = np.zeros(1)
        total = np.zeros(1)
        product = self._shares[-1:]
        with np.errstate(over="ignore"):
            for i, source in enumerate(self._sources):
                hit = places[(chosen == i) | (chosen == len(self._sources))]
                self._latest.append(draws := source.draw(runs * steps, hit, rng))
                logs = logs + draws.log_weights
                total = total + self._shares[i] * draws.wild_ratios
                product = product * draws.wild_ratios
        noise = np.hstack([draws.samples for draws in self._latest])
        ones = np.ones(steps)
        return (
            noise.reshape(runs, steps, noise.shape[1]),
            np.exp(np.reshape(logs, (runs, steps)) @ ones) if logs.size > 1 else 1.0,
            (total + product).reshape(runs, steps) @ ones / steps,
        )

    def note(self, merits: Array) -> None:
        """Take each of the latest runs' share in the alarms to come."""
        if not merits.any():
            return
        steps = len(self._latest[0].modes) // len(merits)
        each_step = np.repeat(merits, steps)
        for source, draws in zip(self._sources, self._latest, strict=True):
            source.note(draws, each_step)
        self._merit += steps * merits.sum()
        self._squared_merit += steps * merits @ merits

    def retilt(self) -> None:
        """Learn from what was noted."""
        if self._squared_merit > 0:
            for source in self._sources:
                source.retilt(self._merit**2 / self._squared_merit)
        self._merit = self._squared_merit = 0.0
