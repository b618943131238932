"""What the values in a filter's log mean, where that would mislead its gate."""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from typing import NamedTuple

import numpy as np
from scipy.special import chdtri

from .._common.base import Array, count
from .._logs.quality import Flaw

_WIDE = 10  # times the gate that the bulk of the rows would need, as a length
_SAMPLED = 50_000  # values that are enough for a median
_UNUSED = 0.01  # share of rows of zeros that no rounding explains


class FilterLog(NamedTuple):
    """A filter's recordings as they were given, and the gate that is asked of them."""

    residuals: list[Array]  # each recording's r as (T, p), with NaN for what is absent
    variances: list[Array] | None  # each one's diagonal of S, as (T, p) or (1, p)
    white: Array | None  # (p, T), inv(L) r of all recordings, less their transients
    names: Sequence[str]
    rate: float
    kind: str
    transient: int | None

    def flaws(self, threshold: float | None = None) -> list[Flaw]:
        """The log's flaws. A `threshold` is given if it is on the filter's own z."""
        if self.white is None:
            return []
        seen = np.isfinite(self.white).any(axis=0)
        found = list(_unused_rows(np.nansum(self.white**2, 0)[seen], self.residuals))
        if threshold is not None:
            found += _too_wide(self.white, self.names, threshold, self.rate)
        return found


def _too_wide(
    white: Array, names: Sequence[str], threshold: float, rate: float
) -> Iterator[Flaw]:
    """A component of the (p, T) whitened rows whose few huge values open the gate."""
    sizes = np.abs(white[np.isfinite(white) & (white != 0)])
    usual = np.median(sizes[:: len(sizes) // _SAMPLED + 1]) ** 2 / chdtri(1, 0.5)
    if threshold > _WIDE**2 * usual * chdtri(len(names), rate):
        squares = np.nan_to_num(white) ** 2
        z = squares.sum(axis=0)
        far = z >= min(threshold / 4, z.max())
        name = names[int(squares[:, far].sum(axis=1).argmax())]
        message = (
            "the gate is so wide that it can reject next to nothing: it passes "
            f"{np.sqrt(threshold / usual):,.0f} usual deviations, because {name!r} is "
            f"huge in {count(int(far.sum()), 'row')}, {far.mean():.2%} of all. If "
            "those are what the gate is for, ask for a rate above that share; if they "
            "are error codes, or an angle that was not wrapped, mend them"
        )
        yield Flaw("wide gate", name, None, message)


def _unused_rows(z: Array, residuals: list[Array]) -> Iterator[Flaw]:
    """Rows of zeros that stand for no measurement, unless rounding explains them."""
    if (share := float(np.mean(z == 0))) > _UNUSED:
        values = np.vstack(residuals)
        sizes = np.abs(values[np.isfinite(values) & (values != 0)])
        if np.mean(sizes < 1.01 * sizes.min()) < share / 10:
            message = (
                f"{share:.0%} of the rows of residuals are exactly zero, as some "
                "filters log a step without a measurement, and that lowers the "
                "threshold; set them to NaN"
            )
            yield Flaw("zero rows", None, None, message)
