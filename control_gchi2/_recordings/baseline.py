"""What recordings tell a statistic, and what it makes of them."""

from __future__ import annotations

import numpy as np

from .._base import Array
from .._dynamics import Dynamics
from .._filter import LinearFilter
from .._logs.spread import Expected
from .._logs.tracker import Tracker
from .._logs.whitening import PieceWhitener
from .._noise.fit import fit_mixture
from .._noise.mixture import Mixture
from .._noise.reduce import merge_to
from .._observer.model import ResidualModel
from .._residual.equivalence import Equivalence
from .._residual.whitener import Whitened, Whitener
from .._statistics.statistic import Statistic
from .healthy import FEWEST_SAMPLES, Healthy

_ROOM = 1e-6  # of each signal's spread, as noise in directions that have next to none


class RecordedBaseline:
    """The healthy residual as recordings show it; see `Baseline`."""

    def __init__(self, model: ResidualModel, healthy: Healthy) -> None:
        self.model, self._healthy, moments = model, healthy, healthy.moments()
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

    def density(self, n_modes: int) -> Mixture:
        """A mixture fitted to all rows."""
        fitted = fit_mixture(self._healthy.pooled(), None, np.random.default_rng(0))
        return merge_to(fitted, n_modes, self.whitener.matrix)

    def runs(self) -> list[Whitened]:
        """The rows that stand for complete recordings."""
        return [
            self.whitener(rows[None], self._healthy.level)
            for rows in self._healthy.records
        ]

    def filtered_cov(self, dynamics: Dynamics) -> Array:
        """The second moment of the filter's output over all recordings."""
        through = LinearFilter(dynamics).from_rest
        outputs = np.vstack([through(run.w[0]) for run in self.runs()])
        return outputs.T @ outputs / len(outputs)


def samples_of(
    healthy: Healthy, statistic: Statistic, expected: Expected, equivalence: Equivalence
) -> list[list[Whitened]]:
    """Each recording's samples after its transient, as `Detector.run` sees them."""
    if not healthy.has_holes:
        return [
            [statistic.whitener(rows[None], healthy.level)] for rows in healthy.records
        ]
    found = []
    for recording, start in zip(healthy.recordings, healthy.transients, strict=True):
        whiten, own = PieceWhitener(expected, statistic.whitener, equivalence), []
        for piece in Tracker(expected, healthy.offsets, healthy.initial_state).pieces(
            recording.log, recording.skipped
        ):
            samples = whiten(piece, recording.log)
            if piece.rows.stop > start:
                samples = samples.after(max(start - piece.rows.start, 0))
                own.append(
                    samples
                    if statistic.reads_holes
                    else samples._replace(incomplete=None)
                )
        found.append(own)
    return found


def statistic_values(
    statistic: Statistic, recordings: list[list[Whitened]], threshold: float
) -> Array:
    """The statistic's values, from each recording's first full one on."""
    found = []
    for pieces in recordings:
        memory, parts = statistic.initial_memory(1), [np.empty(0)]
        for samples in pieces:
            values, memory = statistic.update(samples, memory, threshold)
            parts.append(values[0][~np.isnan(values[0])])
        found.append(np.concatenate(parts)[statistic.filling :])
    if sum(map(len, found)) < FEWEST_SAMPLES / 2:
        raise ValueError("the recordings are too short for this window; shorten it")
    return np.concatenate(found)
