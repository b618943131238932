"""Standing in for inputs that a log lacks."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from .._core.base import Array


class Held(NamedTuple):
    """What is known of each input from the rows so far."""

    value: Array  # the latest that was logged
    age: Array  # steps since then
    # (5, m), the largest of: -u; u; a change between consecutive rows; a change across
    # a hole, for each step; and what consecutive changes leave unexplained of that.
    peaks: Array


def nothing_held(size: int) -> Held:
    """Before the first row, the inputs are taken to be at the operating point."""
    return Held(np.zeros(size), np.zeros(size), np.full((5, size), np.nan))


def hold(held: Held, u: Array) -> tuple[Array, Array | None, Held]:
    """Fill (T, m) inputs with their last values. Also gives their errors' variances."""
    u = np.asfortranarray(u)  # all that follows goes down the columns
    least, before = u.min(axis=0), held.value + 0 * held.peaks[0]  # NaN before any
    if not np.isnan(least).any() and not held.age.any():
        step = np.abs(u[1:] - u[:-1]).max(axis=0, initial=0)
        step = np.fmax(step, np.abs(u[0] - before))
        peaks = np.fmax(held.peaks, [-least, u.max(axis=0), step, 0 * step, 0 * step])
        return u, None, Held(u[-1].copy(), held.age, peaks)
    rows = np.arange(1, len(u) + 1)[:, None]
    last = np.maximum.accumulate(rows * ~np.isnan(u))
    filled = np.take_along_axis(np.vstack([before, u]), last, axis=0)
    ages = rows - last + held.age * (last == 0)
    changes = np.abs(u - np.vstack([before, filled[:-1]]))
    spans = 1 + np.vstack([held.age, ages[:-1]])
    steps = np.fmax(np.fmax.accumulate(changes * (spans == 1)), held.peaks[2])
    peaks = np.stack([-u, u, steps, changes / spans, changes - spans * steps])
    peaks = np.fmax(np.fmax.accumulate(peaks, axis=1), held.peaks[:, None])
    filled, variances = np.nan_to_num(filled), _variance(ages, peaks)
    held = Held(filled[-1].copy(), ages[-1].copy(), peaks[:, -1].copy())
    return filled, variances if variances.any() else None, held


def filled_forward(values: Array, first: float) -> Array:
    """Each value, or the last finite one before it; `first` until there is any."""
    if (finite := np.isfinite(values)).all():
        return values
    return np.append(first, values[finite])[finite.cumsum()]


def hold_over_gap(held: Held, steps: int) -> tuple[Array, Held]:
    """The typical variance of the error over so many absent samples."""
    held = held._replace(age=held.age + steps)
    return _variance(held.age, held.peaks) / 2, held


def _variance(age: Array, peaks: Array) -> Array:
    """For an input that has been held for k steps, k min(k speed, range)^2.

    It may have moved at its largest speed so far, but not beyond its range. That error
    persists rather than averaging out, so as a white noise it counts k times. An input
    that is seldom logged may also have made its change in one jump, at any step.
    """
    below, above, step, slope, jump = np.nan_to_num(peaks)
    moved = np.minimum(age * np.maximum(step, slope), below + above)
    return np.maximum(age * moved**2, (age > 0) * (jump.clip(0) / 2) ** 2)
