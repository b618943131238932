"""Signals that act long after a model's order reaches, or within the same sample."""

from __future__ import annotations

import math

import numpy as np
from scipy import fft
from scipy.linalg import solve_toeplitz
from scipy.signal import lfilter

from ..._core.base import Array
from .regression import Regression

LONGEST = 200  # dead time that is promised, in samples; each takes a state
_SLACK = 24  # by which a dead time may be found too long
_SEARCHED = 1000  # samples, up to which one is named
_SPAN = 16  # lags over which a response is summed
_SHOWS = 0.1  # share of a residual's variance that those must explain
_WHITENING = 8  # order of the autoregression that whitens a signal
_MOST_VALUES, _FEWEST_ROWS, _MOST_SOURCES = 2**24, 2**13, 50  # which bound the time
# Factors by which a residual's variance must shrink, for a delay to be added, to be
# warned of, and for the same sample to be warned of.
_WORTH_ADDING, _WORTH_WARNING, _DIRECT = 1.35, 4, 10
_CONTROLLER = 1e-9  # share of its variance that is left of an exact control law


def with_dead_times(
    regression: Regression, order: int | None
) -> tuple[Regression, int, list[str]]:
    """The regression with the delayed signals that it needs, its order, and warnings.

    A residual that correlates with a whitened signal many rows earlier shows a dead
    time. It is taken in if held-out rows bear it out, and if no `order` is imposed.
    """
    names, problems = regression.names, list[str]()
    while True:
        own = order or regression.best_order()
        regression.require_rows(own)
        shares = _explained(regression, own)
        if (found := _dead_time(shares, own, regression.rows)) is None:
            break
        signal, lag = found
        delay = max(lag - 1 - (own > 1), 1)
        longer = regression.delayed(signal, delay)
        gain, _ = longer.gain_of_last(order)
        if gain > _WORTH_ADDING and order is None and lag <= LONGEST + _SLACK:
            regression = longer
            continue
        if gain > _WORTH_WARNING:
            fix = "leave out order=, so that dead times are found"
            if lag > LONGEST + _SLACK:
                fix = (
                    f"dead times over {LONGEST} samples are not fitted, so shift that "
                    f"column {lag - 1} rows later, or log less often"
                )
            problems.append(
                f"the signal {names[signal]!r} acts about {lag} samples later, beyond "
                f"the model's reach, which leaves the detector deaf; {fix}"
            )
        break
    p, at_once = regression.outputs, shares[:, :, 0]
    if at_once[:, p:].max(initial=0) > 0.5:
        output, j = np.unravel_index(at_once[:, p:].argmax(), at_once[:, p:].shape)
        gain, left = regression.delayed(p + int(j), -1).gain_of_last(order)
        if gain > _DIRECT and left > _CONTROLLER:
            problems.append(
                f"the input {names[p + j]!r} moves {names[output]!r} within the same "
                "sample, but a model's inputs act from the next one, which leaves the "
                "detector deaf; shift that input one row earlier, or if a controller "
                "sets it from the outputs, make it an output"
            )
    return regression, own, problems


def _explained(regression: Regression, order: int) -> Array:
    """(p, signals, lags), each residual's squared correlation with each white signal.

    It is zero for an output's own past, and among many signals for all but inputs.
    """
    residuals, signals = regression.residuals(order)
    (rows, p), width = residuals.shape, len(regression.names)
    sources = np.arange(p * (width > _MOST_SOURCES), width)
    rows = min(rows, max(_MOST_VALUES // (p * len(sources) + 1), _FEWEST_ROWS))
    lags = min(_SEARCHED, rows // 4) if len(sources) else 1
    size = fft.next_fast_len(rows + lags, real=True)
    of_residuals = fft.rfft(_unit(residuals[:rows].T), size)
    shares = np.zeros((p, width, lags), "f4")
    for j in sources:
        source = fft.rfft(_unit(_whitened(signals[:rows, j])), size).conj()
        shares[:, j] = fft.irfft(of_residuals * source, size)[:, :lags] ** 2
    shares[range(p), range(p)] = 0
    return shares


def _unit(series: Array) -> Array:
    """Scaled to unit length along the last axis, with zero for what is missing."""
    series = np.nan_to_num(series)
    return (series / (np.linalg.norm(series, axis=-1)[..., None] + 1e-300)).astype("f4")


def _whitened(signal: Array) -> Array:
    """What an autoregression leaves unpredicted of a signal's steps."""
    steps = np.nan_to_num(np.diff(signal, prepend=np.nan))
    cov = np.array([steps[j:] @ steps[: len(steps) - j] for j in range(_WHITENING + 1)])
    if not cov[0]:
        return steps
    slopes = solve_toeplitz(np.append(cov[0] * (1 + 1e-9), cov[1:-1]), cov[1:])
    return np.asarray(lfilter(np.append(1, -slopes), 1, steps))


def _dead_time(shares: Array, order: int, rows: int) -> tuple[int, int] | None:
    """The signal and the first lag of the strongest response beyond the order."""
    late = shares[:, :, order + 1 :]
    if late.shape[2] <= _SPAN:
        return None
    sums = late.cumsum(axis=2)
    sums[:, :, _SPAN:] = sums[:, :, _SPAN:] - sums[:, :, :-_SPAN]
    if sums.max() < _SHOWS + 4 * _SPAN / rows:
        return None
    output, signal, _ = np.unravel_index(sums.argmax(), sums.shape)
    # A signal that repeats shows again after each period, so take the earliest.
    own, sums = late[output, signal], sums[output, signal]
    end = int(np.argmax(sums > 0.7 * sums.max()))
    start = max(end - _SPAN, 0)
    near = own[start : end + _SPAN]
    level = max(near.max() / 10, min(math.log(rows) / rows, near.max() / 2))
    return int(signal), order + 1 + start + int(np.argmax(near > level))
