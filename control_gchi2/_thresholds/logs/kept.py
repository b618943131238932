"""What a calibrated detector keeps of its recordings, to answer later questions."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from ..._core.base import Array
from ..._filtering.whitener import Whitened, Whitener
from ..._statistics.chi2 import Chi2
from ..._statistics.statistic import Statistic
from .baseline import Fold, statistic_values
from .recordings import HealthyLogs

# Residuals are cut to so many values, a megabyte, but not to fewer rows than pin a
# detection rate to a few percent.
_MOST_VALUES, _FEWEST_ROWS = 2**18, 5000
_STRETCHES = 4  # that they are then taken from


class Kept(NamedTuple):
    """Healthy samples as new ones would come, in single precision."""

    scores: Array  # (N,), the statistic's values; z instead if the statistic resets
    residuals: Array  # (T, p), less their mean

    @classmethod
    def of(cls, statistic: Statistic, runs: list[Fold], healthy: HealthyLogs) -> Kept:
        """From the held-out stretches that gave the threshold."""
        whitener = statistic.whitener
        if statistic.resets:
            runs = [run._replace(statistic=Chi2(whitener)) for run in runs]
        # Rounded up, so that a threshold stays clear of values that repeat.
        scores = statistic_values(runs, np.inf).clip(None, np.finfo("f4").max / 2)
        scores = np.nextafter(scores.astype("f4"), np.float32(np.inf))
        if healthy.has_holes:
            rows = healthy.pooled() - whitener.moments.mean
        else:
            rows = np.vstack([_recoloured(run, whitener) for run in runs])
        most = max(_MOST_VALUES // rows.shape[1], _FEWEST_ROWS)
        return cls(scores, _spread_over(rows, most).astype("f4"))

    def stretches(self, statistic: Statistic) -> list[Fold]:
        """Stretches with the values that the recordings gave."""
        z = self.scores[None].astype(float)
        own = statistic if statistic.resets else Chi2(statistic.whitener)
        return [Fold(own, [Whitened(np.empty((*z.shape, 0)), z)])]


def _recoloured(run: Fold, whitener: Whitener) -> Array:
    """Rows that are as large to `whitener` as they were to the stretch's own."""
    left, _, right = np.linalg.svd(
        whitener.matrix @ run.statistic.whitener.colouring, full_matrices=False
    )
    w = [np.empty((0, right.shape[1])), *(p.w[0] for p in run.pieces[run.lead :])]
    return np.vstack(w) @ (whitener.colouring @ left @ right).T


def _spread_over(rows: Array, most: int) -> Array:
    """So many rows at most, in a few long stretches from all over the recordings."""
    if len(rows) <= most:
        return rows
    length = most // _STRETCHES
    return np.vstack([part[:length] for part in np.array_split(rows, _STRETCHES)])
