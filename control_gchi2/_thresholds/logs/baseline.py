"""What recordings tell a statistic, and what it makes of them."""

from __future__ import annotations

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from ..._core.base import Array
from ..._core.dynamics import Dynamics
from ..._core.linear_filter import LinearFilter
from ..._filtering.filter import Filter
from ..._filtering.innovations import between
from ..._filtering.quantile_map import QuantileMap
from ..._filtering.whitener import Whitened, Whitener
from ..._models.noise.fit import fit_mixture
from ..._models.noise.reduce import merge_to
from ..._models.observer.model import ResidualModel
from ..._probability.mixture import Mixture
from ..._statistics.statistic import Statistic
from ..missing.patterns import SPARSE
from .covariance import shrinkage, shrunk, thinning, with_volume_of
from .recordings import FEWEST_SAMPLES, HealthyLogs

_ROOM = 1e-6  # of each signal's spread, as noise in directions that have next to none


class RecordedBaseline:
    """The healthy residual as recordings show it; see `Baseline`."""

    def __init__(self, model: ResidualModel, healthy: HealthyLogs) -> None:
        self.model, self.healthy, moments = model, healthy, healthy.moments()
        self.shrinkage = shrinkage(healthy.pooled())
        moments = moments._replace(cov=shrunk(moments.cov, self.shrinkage))
        self.whitener = Whitener(moments)
        if not self.whitener.dof:
            raise ValueError(
                "the residual is constant, so the recordings hold no noise to tune on; "
                "check that outputs are the measured signals"
            )
        # No healthy row may score infinity for leaving a direction that seemed still.
        if self.whitener.outside(healthy.pooled() - moments.mean, healthy.level).any():
            room = np.diag((_ROOM * moments.scale) ** 2)
            self.whitener = Whitener(moments._replace(cov=moments.cov + room))

    def without(self, block: list[slice]) -> RecordedBaseline:
        """As the recordings show it without these rows of each."""
        return _Part(self, self.healthy.without(block))

    def density(self, n_modes: int) -> Mixture:
        """A mixture fitted to the rows."""
        rows, (mean, cov, _) = self.healthy.pooled(), self.whitener.moments
        fitted = fit_mixture(rows[:: thinning(rows)], None, np.random.default_rng(0))
        white = self.whitener.matrix
        # These rows may lack a signal that seldom moves, and then have no density.
        flat = np.linalg.eigvalsh(white @ fitted.moments()[1] @ white.T)[0] < _ROOM
        if flat or len(fitted.weights) == 1:
            return Mixture.gaussian(mean, cov)
        return merge_to(fitted, n_modes, self.whitener.matrix)

    def runs(self) -> list[Whitened]:
        """The rows that stand for complete recordings."""
        return [
            self.whitener(rows[None], self.healthy.level)
            for rows in self.healthy.records
        ]

    def filtered_cov(self, dynamics: Dynamics) -> Array:
        """The second moment of the filter's output over all recordings."""
        return self._second_moment(dynamics, self.healthy, self.whitener.moments.mean)

    def _second_moment(
        self, dynamics: Dynamics, rows: HealthyLogs, mean: Array
    ) -> Array:
        """That of any rows. Shrinking it would hide the ways that a plant wanders."""
        through, white = LinearFilter(dynamics).from_rest, self.whitener.matrix
        outputs = np.vstack([through((r - mean) @ white.T) for r in rows.records])
        return outputs.T @ outputs / len(outputs)


class _Part(RecordedBaseline):
    """A baseline from part of the recordings, on the scale of the whole."""

    def __init__(self, whole: RecordedBaseline, healthy: HealthyLogs) -> None:
        self.model, self.healthy, self._whole = whole.model, healthy, whole
        (mean, cov, _), known = healthy.moments(), whole.whitener.moments
        cov = with_volume_of(shrunk(cov, whole.shrinkage), known.cov)
        self.whitener = Whitener(known._replace(mean=mean, cov=cov))

    def runs(self) -> list[Whitened]:
        """The whole's, since what a statistic takes from them is a scale."""
        healthy = self._whole.healthy
        return [self.whitener(rows[None], healthy.level) for rows in healthy.records]

    def filtered_cov(self, dynamics: Dynamics) -> Array:
        """With the volume that the whole's has."""
        whole, mean = self._whole, self.whitener.moments.mean
        cov = whole._second_moment(dynamics, self.healthy, mean)
        turn = self.whitener.matrix @ whole.whitener.colouring
        return turn @ with_volume_of(cov, whole.filtered_cov(dynamics)) @ turn.T


def samples_of(
    healthy: HealthyLogs,
    whitener: Whitener,
    filter: Filter,
    quantiles: QuantileMap,
    without: list[slice] | None = None,
) -> Iterator[Iterator[Whitened]]:
    """The runs of samples after each transient, as `Detector.run` sees them.

    They leave out the rows of each recording that they are `without`.
    """
    for i, recording in enumerate(healthy.recordings):
        first, end = healthy.transients[i], len(recording.skipped)
        left_out = without[i] if without else slice(0, 0)
        for start, stop in (first, left_out.start), (max(first, left_out.stop), end):
            if start < stop:
                records = recording.innovations(
                    filter, healthy.offsets, healthy.initial_state
                )
                yield (
                    whitener.of_record(r, quantiles)
                    for r in between(records, start, stop)
                )


def adapted(
    statistic: Statistic,
    healthy: HealthyLogs,
    filter: Filter,
    quantiles: QuantileMap,
    without: list[slice] | None = None,
) -> Statistic:
    """Fitted to the recordings' holes, if there are many, `without` some rows."""
    adapt = statistic.abilities.adapted
    if adapt is None or healthy.present().min() > 1 - SPARSE:
        return statistic
    runs = samples_of(healthy, statistic.whitener, filter, quantiles, without)
    return adapt(runs, False)


class Fold(NamedTuple):
    """Consecutive samples, and the statistic that scores them: as a rule, unseen."""

    statistic: Statistic
    pieces: list[Whitened]
    lead: int = 0  # how many of the pieces only fill its memory

    @property
    def samples(self) -> int:
        """How many samples it scores."""
        return sum(int(np.sum(~np.isnan(p.z))) for p in self.pieces[self.lead :])


def statistic_values(stretches: list[Fold], threshold: float) -> Array:
    """The statistic's values, from each recording's first full one on."""
    found = []
    for statistic, pieces, lead in stretches:
        memory, parts = statistic.initial_memory(1), [np.empty(0)]
        for samples in pieces:
            values, memory = statistic.update(samples, memory, threshold)
            parts.append(values[0][~np.isnan(values[0])])
        start = max(sum(map(len, parts[: lead + 1])), statistic.filling)
        found.append(np.concatenate(parts)[start:])
    return require_values(np.concatenate([np.empty(0), *found]))


def require_values(values: Array) -> Array:
    """Refuse to judge a statistic on a handful of values."""
    if len(values) < FEWEST_SAMPLES / 2:
        raise ValueError("the recordings are too short for this window; shorten it")
    return values
