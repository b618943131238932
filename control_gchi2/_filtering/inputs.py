"""Standing in for inputs that a log lacks."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from .._core.base import Array


class Held(NamedTuple):
    """What is known of each input from the rows so far."""

    value: Array  # the latest that was logged
    age: Array  # steps since then
    latest: Array  # in the last row, which may be NaN
    peaks: Array  # (3, m): the largest -u, u and |u[k] - u[k-1]|


def nothing_held(size: int) -> Held:
    """Before the first row, the inputs are taken to be at the operating point."""
    unknown = np.full((3, size), np.nan)
    return Held(np.zeros(size), np.zeros(size), unknown[0], unknown)


def hold(held: Held, u: Array) -> tuple[Array, Array | None, Held]:
    """Fill (T, m) inputs with their last values. Also gives their errors' variances."""
    u = np.asfortranarray(u)  # all that follows goes down the columns
    first, steps = np.abs(u[0] - held.latest), np.abs(u[1:] - u[:-1])
    least, latest = u.min(axis=0), u[-1].copy()
    if not np.isnan(least).any():
        largest = np.fmax(first, steps.max(axis=0)) if len(steps) else first
        peaks = np.fmax(held.peaks, [-least, u.max(axis=0), largest])
        return u, None, Held(latest, 0 * held.age, latest, peaks)
    peaks = np.fmax.accumulate([-u, u, np.vstack([first, steps])], axis=1)
    peaks = np.fmax(peaks, held.peaks[:, None])
    rows = np.arange(1, len(u) + 1)[:, None]
    last = np.maximum.accumulate(rows * ~np.isnan(u))
    filled = np.take_along_axis(np.vstack([held.value, u]), last, axis=0)
    ages = rows - last + held.age * (last == 0)
    variances = _variance(ages, peaks)
    held = Held(filled[-1].copy(), ages[-1].copy(), latest, peaks[:, -1].copy())
    return filled, variances if variances.any() else None, held


def hold_over_gap(held: Held, steps: int) -> tuple[Array, Held]:
    """The typical variance of the error over so many absent samples."""
    held = held._replace(latest=held.latest * np.nan, age=held.age + steps)
    return _variance(held.age, held.peaks) / 2, held


def _variance(age: Array, peaks: Array) -> Array:
    """For an input that has been held for k steps, k min(k step, range)^2.

    It may have moved by k of its largest steps so far, but not beyond its range. That
    error persists rather than averaging out, so as a white noise it counts k times.
    """
    below, above, step = np.nan_to_num(peaks)
    return age * np.minimum(age * step, below + above) ** 2
