"""Whether the inputs of a python-control response are the plant's."""

from __future__ import annotations

import control as ct
import numpy as np

from .._core.base import Array
from .._core.linalg import observed_powers
from .plant import Plant

_STEPS = 100  # that are compared, beyond those that the initial state can explain
_MISFIT = 1e-4  # relative; above the error of an ODE solver's output


def may_be_other_system(
    plant: Plant, response: ct.TimeResponseData, y: Array, u: Array
) -> bool:
    """Whether a system made this response, and the plant from no state would have."""
    if response.sysname is None or not np.isfinite(y.sum() + u.sum()):
        return False
    start = int(np.argmax(y.any(axis=1) | u.any(axis=1)))
    n = len(plant.A)
    y, u = (a[start : start + _STEPS + n] for a in (y, u))
    state, rest = np.zeros(n), y - u @ plant.D.T
    with np.errstate(all="ignore"):
        for k in range(len(y)):
            rest[k] -= plant.C @ state
            state = plant.A @ state + plant.B @ u[k]
        free = observed_powers(plant.A, plant.C, len(y))[: len(y)].reshape(y.size, n)
        if not np.isfinite(free.sum() + rest.sum()):
            return True
    misfit = rest.ravel() - free @ np.linalg.lstsq(free, rest.ravel(), rcond=None)[0]
    return bool(np.abs(misfit).max() > _MISFIT * np.abs(y).max())
