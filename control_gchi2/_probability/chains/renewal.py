"""The mean time until a Markov chain stops, however rarely it does."""

from __future__ import annotations

from typing import Any

import numpy as np
from scipy import sparse
from scipy.linalg.lapack import dgetrf, dgetrs
from scipy.sparse.linalg import splu

from ..._core.base import Array
from ..tails.method import OutOfReach
from .chain import LEAST_RATE

_LONGEST_CYCLE = 1e8  # steps, about the condition number; round-off leaves 1e-8


def mean_steps(moves: Any, stops: Array, home: int) -> Array:
    """From each state, the mean number of steps up to and including the stop.

    `moves` is a dense or sparse matrix of transition probabilities, whose diagonal
    is taken to be whatever the rest leaves. I - moves is as ill conditioned as stops
    are rare, so the run is cut into cycles that end at `home`, a common state.
    """
    leaving = stops + moves.sum(axis=1)
    if sparse.issparse(moves):
        system = (sparse.diags_array(leaving) - moves).tocsc()
        returns = -system[:, [home]].toarray()[:, 0]
        system.data[system.indptr[home] : system.indptr[home + 1]] = 0
        system += sparse.coo_array(([1.0], ([home], [home])), system.shape)
    else:
        system = np.diag(leaving) - moves
        returns = -system[:, home]
        system[:, home] = 0
        system[home, home] = 1
    returns[home] = max(returns[home] + 1, 0)
    sides = np.column_stack([np.ones(len(stops)), stops, returns])
    # Pivots on the diagonal only ever add to the tiny chances of a stop.
    if sparse.issparse(moves):
        solved = splu(system, diag_pivot_thresh=0).solve(sides)
    else:
        factors, pivots, _ = dgetrf(system.T)
        solved = dgetrs(factors, pivots, sides, trans=1)[0]
    lengths, stopped, returned = solved.T
    if not (np.abs(lengths).max() < _LONGEST_CYCLE and stopped[home] > LEAST_RATE):
        raise OutOfReach
    return lengths + returned * (lengths[home] / stopped[home])
