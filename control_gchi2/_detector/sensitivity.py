"""About how large a step of each output makes a detector alarm, without simulating."""

from __future__ import annotations

import numpy as np

from .._core.base import Array
from .._core.linalg import deviations
from .._core.linear_filter import LinearFilter
from .parts import Parts

_SHORTEST, _LONGEST = 10, 200  # samples in which the alarm must come
_MOST_VALUES = 2**20  # in the residuals that are tried at once
_RANGE, _HALVINGS = (1e-4, 1e6), 12  # of the size, in the residual's deviations


def alarming_steps(parts: Parts) -> tuple[Array, int] | None:
    """Each output's least step that alarms in either direction, and within how long.

    The statistic runs on the step's trace in the residual, with the noise at its
    typical z. A size is zero if any step alarms, and infinite if none does. The result
    is None if the statistic's window is too long to run.
    """
    statistic, threshold, (p, _) = (
        parts.statistic,
        parts.threshold,
        parts.model.plant.D.shape,
    )
    whitener, span = statistic.whitener, max(statistic.memory_span(threshold), 1)
    if 2 * p * statistic.filling > _MOST_VALUES:
        return None
    length = max(min(span, _LONGEST, _MOST_VALUES // (2 * p * p)), _SHORTEST)
    units = deviations(whitener.moments.cov)
    steps = np.diag(units := np.where(units > 0, units, units.max()))
    F, G, _, J = observer = parts.model.residual_filter
    signals = np.repeat(np.vstack([steps, -steps])[:, None], length, axis=1)
    through = LinearFilter(observer._replace(G=G[:, :p], J=J[:, :p]))
    traces, _ = through(signals, np.zeros((2 * p, len(F))))
    # The mean of z is dof, but one sample's median under a large step is dof - 1 more.
    noise = whitener.dof - 1 / span
    quiet = whitener.centred(np.zeros((1, max(statistic.filling, 1), p)))
    quiet = quiet._replace(z=quiet.z + noise)
    _, memory = statistic.update(quiet, statistic.initial_memory(1), threshold)
    memory = np.repeat(memory, 2 * p, axis=0)
    low, high = (np.full(2 * p, limit) for limit in _RANGE)
    for _ in range(_HALVINGS):
        middle = np.sqrt(low * high)
        samples = whitener.centred(traces * middle[:, None, None])
        samples = samples._replace(z=samples.z + noise)
        alarms = (statistic.update(samples, memory, threshold)[0] > threshold).any(1)
        low, high = np.where(alarms, low, middle), np.where(alarms, middle, high)
    sizes = np.where(high == _RANGE[1], np.inf, high * (low > _RANGE[0]))
    return sizes.reshape(2, p).max(axis=0) * units, length
