"""How far the sampling error of fitted noises moves a detector's alarms.

Let g(x) be the number of alarms that one noise sample of value x adds, on average.
A rate that rests on n samples has the variance E[g^2] / n. Everything here is
measured on one seeded healthy record, so nothing is fitted again.
"""

from __future__ import annotations

import math
from collections.abc import Callable
from functools import partial
from typing import NamedTuple

import numpy as np
from scipy.special import ndtri, softmax
from scipy.stats import qmc

from ..._core.base import Array
from ..._core.linalg import observed_powers, square_root
from ..._core.linear_filter import LinearFilter
from ..._filtering.whitener import Whitened
from ..._models.noise.evidence import Evidence, evidence_of
from ..._models.noise.process import Process
from ..._probability.mixture import Mixture
from ..._probability.tails.method import OutOfReach
from .experiment import Experiment

# A span is the time for which one noise sample bears on the statistic.
_SHORTEST_ECHO, _LONGEST_ECHO = 8, 2**13  # steps of it that the residual accounts for
_FADED = 0.01  # share of the residual's variance that may come from before those
_SPANS_IN_A_RUN, _FEWEST_RUNS, _RUNS = 6, 8, 128
_STEPS = 200_000  # of the record, unless its runs need more
_FLOATS, _MOST_FLOATS = 4_000_000, 50_000_000  # of the record: as a rule, and at most
# The record counts a rate of this many alarms, or of this many spans, in its length.
_ALARMS, _SPANS, _COMMON = 500, 10, 0.05
_SIZE_CLASSES = 0.5, 0.8, 0.95, 0.99, 0.998  # quantiles at which samples are split
# The squared relative error grows as the rate to the power -1/c if an alarm takes c
# large samples. Trials find c = 1 and 2, so this covers the rest.
_RARITY_POWER = 1 / 3
_TRIALS, _FEWEST_TRIALS, _REPEATS = 2048, 128, 3  # values tried, and places for each
_WIDENINGS = np.array([0, 1, 3, 9, 24])  # variance added to a mode, to reach its tail
# Past the largest sample, a tail may fall as slowly as a finite variance allows.
_TAIL_INDEX, _OCTAVES = 2.0, 30
# A mixture errs more than a count of its samples would, by these factors on the
# variance: in its body, in its tail, and if it was inferred from a plant's log. They
# come from the coverage benchmark.
_BODY_MISFIT, _TAIL_MISFIT, _LOG_MISFIT = 3.0, 1.25, 3.0
# However many samples there are, a few modes follow a sharp edge only so well. So this
# outer share of a mixture is taken to be off in size by this standard deviation.
_OUTER, _SHAPE_ERROR = 0.2, 0.015
_AXES = 3  # of the error of the residual's mean, that are tried one by one


class Doubt(NamedTuple):
    """What the samples leave open about a rate."""

    variance: float  # from the spread of the samples
    unseen: Array  # for each fit, the rate that values past all its samples may add
    # The logs of the factors by which the rate may fall and rise, from errors of:
    means: Array
    edges: Array  # which more samples do not mend
    samples: int  # of the fit that leaves most open


class _Use(NamedTuple):
    """One place where a fit drives the residual."""

    columns: slice  # among the stacked sources
    response: Array  # (span, dof, d), of w to an impulse

    @property
    def energy(self) -> Array:
        """M, such that a centred sample x adds x' M x to the sum of z."""
        return np.einsum("tai,taj->ij", self.response, self.response)

    def sizes(self, x: Array) -> Array:
        """What each centred sample adds to the sum of z."""
        return np.einsum("...i,...i->...", x @ self.energy, x)


class Influence:
    """A healthy record of an experiment, which keeps the noise that drove it.

    It serves thresholds from the given one up.
    """

    def __init__(self, experiment: Experiment, threshold: float) -> None:
        statistic, process = experiment.statistic, experiment.scenario.before
        process = process.transform(statistic.whitener.matrix)
        self._statistic, self._process = statistic, process
        self._span = span = _echo(process) + statistic.memory_span(threshold)
        length, width = _SPANS_IN_A_RUN * span, sum(process.dynamics.J.shape)
        runs = min(max(_STEPS // length, _RUNS), _FLOATS // (length * width))
        runs = max(runs, _FEWEST_RUNS)
        (n, q), p = process.dynamics.G.shape, statistic.whitener.dof
        tried = span * p * max(_FEWEST_TRIALS * _REPEATS, n, q)
        if max(runs * length * width, tried) > _MOST_FLOATS:
            raise OutOfReach

        rng, (mean, _) = np.random.default_rng(0), process.output()
        draws = process.draw(runs * length, rng).reshape(runs, length, -1)
        start = process.gaussian_states(runs, rng)
        self._w = LinearFilter(process.dynamics)(draws, start)[0] - mean
        self._draws = draws[:, span:] - process.input.mean
        self._fits = _fits(process, span)
        floats = sum(use.response.size for _, _, uses in self._fits for use in uses)
        trials = np.clip(_FLOATS / (_REPEATS * floats or 1), _FEWEST_TRIALS, _TRIALS)
        self._errors = self._edge_errors(draws), self._mean_errors()
        self._trials = 1 << int(math.log2(trials))  # as Sobol points need

    def doubt(
        self, threshold: float, rate: float, confidence: float, *, first: bool
    ) -> Doubt:
        """The doubt about the rate of alarms, or of the `first` ones of clusters."""
        span, (counted, alarms) = self._span, self._countable(threshold)
        share = np.clip(alarms.mean(), 1 / alarms.size, 1 - 1 / alarms.size)
        rarity = 1 if counted == threshold else max(share / rate, 1)
        # The excess of alarms in the span that starts at each step, at the given rate.
        sums = np.pad(alarms - share, [(0, 0), (1, 0)]).cumsum(axis=1)
        excess = (sums[:, span:] - sums[:, :-span]) * (rate / share)

        variances, unseen, sizes = [], [], []
        for source, (samples, _), uses in self._fits:
            shares, effects = zip(*(self._usual(u, excess) for u in uses), strict=True)
            usual = shares[0] @ sum(effects) ** 2 * rarity**_RARITY_POWER
            added = [partial(self._added, use, threshold, first) for use in uses]
            rare, beyond = np.sum(
                [
                    _tried(g, source, use, samples, rate, self._trials)
                    for g, use in zip(added, uses, strict=True)
                ],
                axis=0,
            )
            variance = max(_BODY_MISFIT * usual, _TAIL_MISFIT * rare**2)
            variances.append(variance / samples)
            unseen.append(beyond / samples)
            sizes.append(samples)
        variance = sum(variances)
        worst = sizes[np.argmax(np.add(variances, np.square(unseen)))]
        # Noises that were inferred from a log are known no better than a count on it.
        if logs := [e.samples for _, e, _ in self._fits if not e.direct]:
            counting = rate if first else np.mean(excess**2) / span * rarity
            # Where the log holds no alarm, only unseen values can add any.
            most = max(rate**2, _LOG_MISFIT * rate * sum(unseen))
            if (counting := min(_LOG_MISFIT * counting / min(logs), most)) > variance:
                variance, worst = counting, min(logs)
        # A shift is taken to change the logarithm of every rate in one proportion.
        power = math.log(min(share / rarity, _COMMON)) / math.log(min(share, _COMMON))
        spread = max(ndtri(confidence), 0), ndtri((1 + confidence) / 2)
        # Either sign of a mean's error can raise the rate.
        edges, means = (
            power * self._moved(counted, alarms.sum(), deviations, errors)
            for deviations, errors in zip(spread, self._errors, strict=True)
        )
        return Doubt(variance, np.array(unseen), means, edges, worst)

    def _values(self, w: Array, threshold: float) -> Array:
        """The statistic on runs of w, without the span in which it starts up."""
        memory = self._statistic.initial_memory(len(w))
        values, _ = self._statistic.update(Whitened.of(w), memory, threshold)
        return values[:, self._span :]

    def _countable(self, threshold: float) -> tuple[float, Array]:
        """The threshold, lowered until its alarms can be counted; and those alarms."""
        values = self._values(self._w, threshold)
        wanted = min(max(_ALARMS, _SPANS * self._span) / values.size, _COMMON)
        if np.mean(values > threshold) >= wanted:
            return threshold, values > threshold
        level = wanted
        while True:  # more than once only where an alarm resets the statistic
            threshold = float(np.quantile(values, 1 - level))
            alarms = self._values(self._w, threshold) > threshold
            if alarms.mean() >= wanted / 2 or (level := 3 * level) >= 1:
                return threshold, alarms

    def _usual(self, use: _Use, excess: Array) -> tuple[Array, Array]:
        """For each size class of the record's own samples, its share and its g."""
        x = self._draws[:, : excess.shape[1], use.columns]
        sizes = use.sizes(x).ravel()
        classes = np.searchsorted(np.quantile(sizes, _SIZE_CLASSES), sizes)
        counts = np.bincount(classes, minlength=len(_SIZE_CLASSES) + 1)
        totals = np.bincount(classes, excess.ravel() - excess.mean(), len(counts))
        return counts / len(sizes), totals / np.maximum(counts, 1)

    def _added(self, use: _Use, threshold: float, first: bool, x: Array) -> Array:
        """The alarms that each centred value adds, put in place of a run's own."""
        statistic, span = self._statistic, self._span
        runs = np.random.default_rng(0).integers(len(self._w), size=len(x))
        before, w = np.split(self._w[:, : 2 * span], 2, axis=1)
        start = statistic.initial_memory(len(w))
        _, memory = statistic.update(Whitened.of(before), start, threshold)

        def alarms(w: Array, memory: Array) -> Array:
            found = statistic.update(Whitened.of(w), memory, threshold)[0] > threshold
            return np.minimum(found.sum(axis=1), 1 if first else span)

        change = x - self._draws[runs, 0, use.columns]
        changed = w[runs] + np.tensordot(change, use.response, (1, 2))
        return alarms(changed, memory[runs]) - alarms(w, memory)[runs]

    def _moved(
        self, threshold: float, alarms: int, deviations: float, errors: list[Array]
    ) -> Array:
        """The logs of the factors by which errors of w lower and raise the alarms."""
        counts = [
            np.sum(self._values(self._w + size * error, threshold) > threshold)
            for error in errors
            for size in (deviations, -deviations)
        ]
        logs = np.log((np.reshape(counts, (-1, 2)) + 1) / (alarms + 1))
        extremes = logs.min(axis=1, initial=0), logs.max(axis=1, initial=0)
        return np.linalg.norm(extremes, axis=1)

    def _edge_errors(self, draws: Array) -> list[Array]:
        """The change of w if the mixtures' edges move out, at the same variance."""
        changes = np.zeros(draws.shape)
        for source, _, uses in self._fits:
            for use in uses if len(source.weights) > 1 else ():
                x = draws[..., use.columns] - self._process.input.mean[use.columns]
                sizes = use.sizes(x)
                outer = sizes > np.quantile(sizes, 1 - _OUTER)
                stretch = outer - sizes[outer].sum() / (sizes.sum() or 1)
                change = _SHAPE_ERROR * stretch[..., None] * x
                changes[..., use.columns] = change - change.mean(axis=(0, 1))
        if not changes.any():
            return []
        dynamics = self._process.dynamics
        rest = np.zeros((len(draws), len(dynamics.F)))
        return [LinearFilter(dynamics)(changes, rest)[0]]

    def _mean_errors(self) -> list[Array]:
        """Independent shifts of w by the means' errors, which slow filters magnify."""
        F, G, H, J = self._process.dynamics
        steady = J + H @ np.linalg.solve(np.eye(len(F)) - F, G)
        cov = np.zeros((len(H), len(H)))
        for source, (samples, _), uses in self._fits:
            gain = np.sum([steady[:, use.columns] for use in uses], axis=0)
            cov += gain @ source.moments()[1] @ gain.T / samples
        variances, vectors = np.linalg.eigh(cov)
        axes = (vectors * np.sqrt(variances.clip(0))).T[::-1]
        return list(np.add.reduceat(axes, np.arange(min(_AXES, len(axes)))))


def _echo(process: Process) -> int:
    """Steps after which a whitened process has all but forgotten its state."""
    F, _, H, _ = process.dynamics
    steps, power = _SHORTEST_ECHO, np.linalg.matrix_power(F, _SHORTEST_ECHO)
    while steps < _LONGEST_ECHO:
        seen = H @ power
        if np.vdot(seen @ process.state.cov, seen) < _FADED:
            break
        steps, power = 2 * steps, power @ power
    return steps


def _fits(process: Process, span: int) -> list[tuple[Mixture, Evidence, list[_Use]]]:
    """Each fit once, since all the uses of one share its errors."""
    F, G, H, J = process.dynamics
    later, start = observed_powers(F, H, span)[: span - 1], 0
    fits: dict[object, tuple[Mixture, Evidence, list[_Use]]] = {}
    for source in process.sources:
        columns = slice(start, start := start + source.means.shape[1])
        if evidence := evidence_of(source):
            response = np.concatenate([J[None, :, columns], later @ G[:, columns]])
            key = evidence, *(array.tobytes() for array in source)
            fit = fits.setdefault(key, (source, evidence, []))
            fit[2].append(_Use(columns, response))
    return list(fits.values())


def _tried(
    added: Callable[[Array], Array],
    source: Mixture,
    use: _Use,
    samples: int,
    rate: float,
    trials: int,
) -> tuple[float, float]:
    """The root of E[g^2] from trials, and the mean of g past all the samples."""
    rng = np.random.default_rng(0)
    x, weights = _tail_draws(source, use.energy, trials, rng)
    g = added(np.repeat(x, _REPEATS, axis=0)).reshape(trials, _REPEATS)
    # Products of separate trials of one value, whose mean is g^2 without bias.
    products = (g.sum(axis=1) ** 2 - (g**2).sum(axis=1)) / (_REPEATS * (_REPEATS - 1))
    # E[g] is the rate times the large samples that an alarm takes, here one or two.
    square = np.clip(weights @ products, 0, 2 * rate * np.abs(g).max())

    sizes = use.sizes(x)
    order = np.argsort(-sizes)
    past = order[: np.searchsorted(weights[order].cumsum(), 1 / samples) + 1]
    if not (largest := sizes[past[-1]]) > 0:  # it does not reach the residual
        return 0.0, 0.0
    picks = rng.choice(past, trials, p=weights[past] / weights[past].sum())
    grid = (np.arange(trials) + 0.5) / trials
    factors = 2 ** (_OCTAVES * grid**2)  # closest where they are likeliest
    outliers = x[picks] * (factors * np.sqrt(largest / sizes[picks]))[:, None]
    chances = softmax(np.log(grid) - _TAIL_INDEX * np.log(factors))
    return math.sqrt(square), max(chances @ added(outliers), 0)


def _tail_draws(
    source: Mixture, energy: Array, size: int, rng: np.random.Generator
) -> tuple[Array, Array]:
    """Centred draws with weights, widened in the directions that reach the residual."""
    weights, means, covs = source.shift(-source.moments()[0])
    roots = square_root(covs)
    reach, axes = np.linalg.eigh(roots.swapaxes(1, 2) @ energy @ roots)
    reach = reach.clip(0) / np.maximum(reach[:, -1:], 1e-300)
    uniform = qmc.Sobol(means.shape[1] + 2, rng=rng).random(size).clip(1e-12)
    modes = (uniform[:, 0] * len(weights)).astype(int)
    chosen = (uniform[:, 1] * len(_WIDENINGS)).astype(int)
    variances = 1 + _WIDENINGS[:, None, None] * reach[modes]
    u = ndtri(uniform[:, 2:]) * np.sqrt(variances[chosen, np.arange(size)])
    # Each widened density over the mode's own.
    logs = ((1 - 1 / variances) * u**2 - np.log(variances)).sum(axis=2) / 2
    shares = weights[modes] / np.exp(logs.clip(max=700)).sum(axis=0)
    x = means[modes] + np.einsum("nab,nb->na", (roots @ axes)[modes], u)
    return x, shares / shares.sum()
