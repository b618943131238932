"""A bias of a sensor whose controller is one of a fitted model's outputs.

A controller acts on the reading, and not on the truth. So its output goes on following
the readings just as the model expects, where the bias's signature says that it would
not. Healthy logs never part the two, so the model cannot know the rest of that
signature either. Only the jump at the onset tells of the sensor, and the lasting shift
after it tells the bias from an outlier.
"""

from __future__ import annotations

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from .._core import recursions
from .._core.estimate import Estimate
from .fitting import INEXACT
from .path import Path

_JUMP, _MOST_JUMPS = 25.0, 20  # squared deviations in one row; and rows that are tried
_MOVED = 9.0  # squared deviations of the sensor itself in that row
_ROWS, _FEWEST = 128, 16  # on either side of a jump
_SHIFT = 1.0  # squared deviations between the means of those
_CALM = 3.0  # mean square of a controller's own part, besides the model's error
_FITS = 0.2  # share of a jump that a sensor may leave
_BACK = 0.75  # share of its jump that a controlled reading may keep
_ALIKE = 0.3  # difference in the shares of their jumps that last, for two to be grouped


class ControlledBias(NamedTuple):
    """In rows of the path."""

    onset: int
    settled: int  # the row from which only its lasting shift is left
    sizes: dict[int, Estimate]  # by sensor; two if either may be the controller


def controlled_biases(path: Path) -> Iterator[ControlledBias]:
    """The largest jump first."""
    e, p = path.innovations * path.seen, path.seen.shape[1]
    z, memory, taken = (e**2).sum(axis=1), min(path.steady.memory, _ROWS), list[int]()
    rows = np.flatnonzero((z > _JUMP + 2 * p) & (z > 4 * np.roll(z, 1)) & (p > 1))
    for t in rows[np.argsort(-z[rows])][:_MOST_JUMPS].tolist():
        before, after = (
            slice(max(t - _ROWS, 0), t),
            slice(t + memory, t + memory + _ROWS),
        )
        if min(len(e[before]), len(e[after])) < _FEWEST or any(
            abs(t - k) < _ROWS for k in taken
        ):
            continue
        near = slice(t - _FEWEST, t), slice(after.start, after.start + _FEWEST)
        shifts = [
            np.median(e[b], axis=0) - np.median(e[a], axis=0)
            for a, b in (near, (before, after))
        ]
        if min(shifts[0] @ shifts[1], shifts[1] @ shifts[1]) < max(
            _SHIFT, shifts[1] @ shifts[1] / 3
        ):
            continue
        found = dict[int, tuple[float, Estimate]]()
        for i, size in _jumps(path, t, memory):
            moved = np.median(path.levels[i, after]) - np.median(path.levels[i, before])
            found[i] = abs(moved / size.value), size
        least = min((lasting for lasting, _ in found.values()), default=np.inf)
        # The loop brings a reading back, and its controller stays away.
        if least < _BACK:
            sizes = {
                i: size for i, (own, size) in found.items() if own < least + _ALIKE
            }
            taken.append(t)
            yield ControlledBias(t, t + memory, sizes)


def _jumps(path: Path, t: int, memory: int) -> Iterator[tuple[int, Estimate]]:
    """Each sensor whose step explains row t, if another output is its controller.

    Output j counts as that if the model expects an outlier of the sensor to echo in the
    part of j's innovation that the other outputs do not predict, and none comes.
    """
    rows, (n, p) = slice(t, t + _ROWS), path.steady.K.shape
    e = path.innovations[rows] * path.seen[rows]
    F, G, H, W = path.rowwise(np.eye(p + n, p), rows)
    units = W / np.linalg.norm(W, axis=1, keepdims=True).clip(1e-300)
    parts = np.einsum("ka,kaj->kj", e, units)
    errors = recursions.states(F[1:memory], 0 * G[1:memory], G[0])
    responses = np.concatenate([W[:1], H[1:memory] @ errors[:-1]])
    echoes = np.einsum("kai,kaj->ijk", responses, units[:memory])
    allowed = _CALM + INEXACT * (e**2).sum(axis=1).mean()
    root = np.linalg.pinv(W[0])  # of the covariance of that row's residual
    sizes, spreads = root @ e[0], np.linalg.norm(root, axis=1)
    jumped = set(
        np.flatnonzero(path.seen[t] & (sizes**2 > _MOVED * spreads**2)).tolist()
    )
    for j in np.flatnonzero((parts**2).mean(axis=0) < allowed).tolist():
        for i in jumped - {j}:
            # The sensor moves, and its controller, and all that follows that at once.
            moving = np.column_stack([W[0, :, i], W[0, :, j], root[j]])
            left = e[0] - moving @ np.linalg.lstsq(moving, e[0], rcond=None)[0]
            fits = left @ left < _FITS * (e[0] @ e[0]) + p
            echo = sizes[i] * echoes[i, j]
            if fits and echo @ echo > max(_JUMP, 4 * parts[:memory, j] @ echo):
                yield i, Estimate(float(sizes[i]), 1.96 * float(spreads[i]), "jump")
