"""Signals that spoil a fitted model without standing out in its residual."""

from __future__ import annotations

from collections.abc import Iterator

import numpy as np

from ..._core.base import count
from ..._data.plant import Plant
from .regression import Regression

_ONE_WAY, _FEWEST_STEPS = 0.995, 50  # of a total's steps: their share, and their number
_STRAIGHT = 0.995  # correlation with time of a total whose noise hides its steps
_UNIT_ROOT = 14.1  # T (1 - pole) at Dickey and Fuller's 5% level
_FAR = 3  # times the range of the middle 90% of a signal
_WORTH_WARNING = 1.2  # factor by which a residual's variance shrinks without such rows


def running_totals(regression: Regression) -> Iterator[str]:
    """Signals that only rise, or only fall, which a model pulls back to their mean."""
    for j, name in enumerate(regression.names):
        values = max((s[np.isfinite(s[:, j]), j] for s in regression.signals), key=len)
        steps = (steps := np.diff(values))[steps != 0]
        if len(steps) < _FEWEST_STEPS:
            continue
        trend = np.corrcoef(values, np.arange(len(values)))[0, 1]
        if abs(trend) > _STRAIGHT or np.mean(steps * trend > 0) > _ONE_WAY:
            yield (
                f"the signal {name!r} keeps {'rising' if trend > 0 else 'falling'}, as "
                "a running total does, so later logs will leave the model's range and "
                "alarm; pass its change from row to row, or leave it out"
            )


def wandering(regression: Regression, plant: Plant, *, averages: bool) -> Iterator[str]:
    """An output that the fitted plant cannot tell from an integrator's.

    The model pulls it back to its recorded mean, so the residual gains an offset as it
    wanders off. That of one integrator is small, and only a statistic that `averages`
    feels it. Any statistic feels that of two.
    """
    poles, vectors = np.linalg.eig(plant.A)
    slow = regression.rows * np.abs(1 - poles) < _UNIT_ROOT
    if np.count_nonzero(slow) >= (1 if averages else 2):
        shares = np.abs(plant.C @ vectors[:, slow]).T / regression.spreads
        name = plant.outputs[shares.argmax() % len(plant.outputs)]
        yield (
            f"the signal {name!r} wanders in these logs, like a position, and does "
            "not settle. If it goes far outside their range, the detector may "
            "alarm many times too often; pass adapt=, such as 200, or record longer"
        )


def wild_inputs(regression: Regression, order: int | None) -> Iterator[str]:
    """Far values that nothing responds to, so that the model ignores their input."""
    for j in range(regression.outputs, len(regression.names)):
        values = np.concatenate([signals[:, j] for signals in regression.signals])
        low, middle, high = np.nanquantile(values, [0.05, 0.5, 0.95])
        squares = np.nan_to_num(values - middle) ** 2
        far = squares > (_FAR * (high - low)) ** 2
        if high == low or 2 * squares[far].sum() <= squares.sum():
            continue
        if regression.gain_without(j, far, order) > _WORTH_WARNING:
            worst = int(squares.argmax())
            yield (
                f"the input {regression.names[j]!r} is far off at "
                f"{count(int(far.sum()), 'row')}, such as "
                f"{regression.describe(j, worst)}, and the outputs do not respond. The "
                "model then ignores that input, which leaves the detector deaf; if "
                "those are error codes, set them to NaN"
            )
