"""The threshold that keeps a tuned rate under holes that keep coming.

A `QuantileMap` matches each row's distribution, roughly, and not how the rows depend
on each other. So a pattern of holes is simulated, and its alarms are counted.
"""

from __future__ import annotations

import math
from collections.abc import Callable, Iterator
from contextlib import suppress
from functools import cached_property
from itertools import islice
from typing import NamedTuple

import numpy as np

from ..._core.base import Array, collected_warnings
from ..._core.estimate import Estimate
from ..._core.progress import progress_bar
from ..._filtering.filter import Filter
from ..._filtering.quantile_map import QuantileMap
from ..._filtering.whitener import Whitened
from ..._probability.tails.method import OutOfReach
from ..._statistics.statistic import Statistic
from ..logs.baseline import Fold, statistic_values
from ..logs.calibration import least_threshold
from ..logs.counting import dependence
from ..model.whiteness import correlations, is_white
from .simulation import RepeatedHoles

# Independent alarms that pin a rate to 7%, and the fewest that vouch for a factor of
# 1.5 where their bursts differ much in length.
_AMPLE, _FEWEST = 200, 50
_MOST_BLOCKS = 128  # four million rows, for a small plant
_SMALL = 8  # states and outputs, beyond which there are fewer rows in proportion
_LEARNING_BLOCKS, _GLANCE_BLOCKS = 8, 4
_NEAR = 0.1  # of the log of the rate, within which the threshold stays as it is
_FACTOR = 1.5  # by which holes may change a rate without a warning
_MOST_KEPT = 64  # patterns

OFF = f"the false-alarm rate may be off by more than a factor of {_FACTOR}"
FIX = (
    "count its alarms on a long healthy log with the same holes, calibrate on one that "
    "holds twenty or more, or tune for the plant sampled at a step at which all "
    "outputs are there"
)


class Adjustment(NamedTuple):
    """What stands in for a detector's statistic and threshold under some holes."""

    statistic: Statistic
    threshold: float
    warning: str | None = None  # if the rate may still be off


class PatternThresholds:
    """A tuned detector's `Adjustment` to each pattern, made when first needed."""

    def __init__(
        self,
        filter: Filter,
        usual: Adjustment,
        quantiles: QuantileMap,
        rate: Estimate | Callable[[], Estimate],
    ) -> None:
        self._filter, self._usual, self._quantiles = filter, usual, quantiles
        self._find_rate = rate
        self.kept: dict[bytes, Adjustment] = {}  # by `seen`, as bytes
        size = max(sum(filter.model.gain.shape) / _SMALL, 1)
        self._most_blocks = max(int(_MOST_BLOCKS / size), _GLANCE_BLOCKS)
        # Whether `QuantileMap` maps the statistic's own value: one row's, or an EWMA's.
        averages = usual.statistic.abilities.smoothing is not None
        self._by_row = averages or not usual.statistic.memory_span(1)

    def __call__(self, seen: Array) -> Adjustment:
        """For these steps of outputs, repeated."""
        if seen.all() or self._is_exact:
            return self._usual
        if (found := self.kept.get(key := seen.tobytes())) is None:
            try:
                with progress_bar("simulating the holes"):
                    found = self._simulated(RepeatedHoles(self._filter, seen), seen)
            except OutOfReach:
                doubt = "the plant is too large or too unstable to simulate with them"
                found = self._usual._replace(warning=doubt)
            if found.warning:
                found = found._replace(
                    warning="the log has holes that keep coming, as with a slow "
                    f"sensor, and {found.warning}, so {OFF}; {FIX}"
                )
            if len(self.kept) >= _MOST_KEPT:
                self.kept = {}
            self.kept[key] = found
        return found

    @cached_property
    def _is_exact(self) -> bool:
        """Gaussian rows are matched exactly, and Kalman's are independent too."""
        model, statistic = self._filter.model, self._usual.statistic
        if not model.is_gaussian or self._by_row:
            return model.is_gaussian
        white = is_white(correlations(model, statistic.whitener.matrix))
        return white and statistic.abilities.of_z

    @cached_property
    def _rate(self) -> float:
        with collected_warnings(), suppress(ValueError):  # then it is too rare to find
            rate = self._find_rate
            return float((rate if isinstance(rate, Estimate) else rate()).value)
        return 0.0

    def _samples(self, holes: RepeatedHoles, seed: int) -> Iterator[Whitened]:
        whitener = self._usual.statistic.whitener
        return (
            whitener.of_record(each, self._quantiles) for each in holes.blocks(seed)
        )

    def _simulated(self, holes: RepeatedHoles, seen: Array) -> Adjustment:
        (statistic, threshold, _), rate = self._usual, self._rate
        if adapted := statistic.abilities.adapted:
            statistic = adapted(
                [islice(self._samples(holes, 0), _LEARNING_BLOCKS)], True
            )
        run = _Run(statistic, threshold, self._samples(holes, 1))
        run.extend(1)
        each = run.rows * rate  # alarms in a block
        if each * self._most_blocks < 1.5 * _FEWEST:
            return self._extrapolated(run, seen)
        wanted, clusters = _AMPLE / each, 0.0
        while run.blocks < self._most_blocks and clusters < 0.8 * _AMPLE:
            run.extend(min(math.ceil(wanted), self._most_blocks) - run.blocks)
            if (found := run.threshold_for(rate)) is None:
                continue
            clusters = run.clusters(found, rate)
            wanted = run.blocks * min(_AMPLE / clusters, 4)
        if found is None:
            return self._usual._replace(warning="its memory is too long to simulate")
        miss = abs(math.log(max(run.alarms(threshold).mean(), 1e-300) / rate))
        if miss < max(_NEAR, clusters**-0.5) or not statistic.lowest < found:
            found = threshold
        if clusters >= _FEWEST:
            return Adjustment(statistic, found)
        return Adjustment(statistic, found, "too few of its alarms can be simulated")

    def _extrapolated(self, run: _Run, seen: Array) -> Adjustment:
        """From what the holes do to alarms that can be counted; it is never lowered."""
        statistic, threshold, _ = self._usual
        holes = RepeatedHoles(self._filter, np.ones_like(seen[:1]))
        complete = _Run(statistic, threshold, self._samples(holes, 1))
        for each in run, complete:
            each.extend(_GLANCE_BLOCKS - each.blocks)
        rate = min(_AMPLE / max(run.rows, 1), 0.1)
        own, usual = run.threshold_for(rate), complete.threshold_for(rate)
        doubt = "its alarms are too rare to simulate"
        if own is None or usual is None:
            return Adjustment(run.statistic, threshold, doubt)
        if self._by_row and 1 / _FACTOR < run.alarms(usual).mean() / rate < _FACTOR:
            return self._usual
        if own > usual:
            in_proportion = statistic.lowest == 0 and usual > 0
            threshold += (own - usual) * (threshold / usual if in_proportion else 1)
        return Adjustment(run.statistic, threshold, doubt)


class _Run:
    """A simulated run that can grow. It keeps only what a threshold is found from."""

    def __init__(
        self, statistic: Statistic, threshold: float, samples: Iterator[Whitened]
    ) -> None:
        self.statistic, self._samples = statistic, samples
        self._threshold, self._memory = threshold, statistic.initial_memory(1)
        self._pieces, self._values = list[Whitened](), list[Array]()
        self.blocks = self.rows = 0

    def extend(self, blocks: int) -> None:
        """Simulate so many more blocks, and one at least."""
        for samples in islice(self._samples, max(blocks, 1)):
            scored = ~np.isnan(samples.z[0])
            self.blocks, self.rows = self.blocks + 1, self.rows + int(scored.sum())
            if not self.statistic.resets:
                values, self._memory = self.statistic.update(
                    samples, self._memory, self._threshold
                )
                self._values.append(values[0, scored].astype(np.float32))
            elif not self.statistic.abilities.of_z:
                self._pieces.append(samples)
            else:
                z = samples.z[:, scored]
                self._pieces.append(Whitened(np.empty((*z.shape, 0)), z))

    def _at(self, threshold: float) -> Array:
        if self.statistic.resets:
            return statistic_values([Fold(self.statistic, self._pieces)], threshold)
        return np.concatenate(self._values)[self.statistic.filling :]

    def alarms(self, threshold: float) -> Array:
        """Where it alarms."""
        return np.asarray(self._at(threshold) > threshold)

    def threshold_for(self, rate: float) -> float | None:
        """None while the statistic's memory takes up half of the run."""
        if self.rows < 2 * self.statistic.filling + _AMPLE:
            return None
        if self.statistic.resets:
            stretch = Fold(self.statistic, self._pieces)
            return least_threshold(self.statistic, [stretch], rate)
        return float(np.quantile(self._at(np.inf), 1 - rate, method="higher"))

    def clusters(self, threshold: float, rate: float) -> float:
        """How many independent alarms it is worth at that threshold and rate."""
        alarms = self.alarms(threshold)
        return len(alarms) * rate / dependence(alarms)
