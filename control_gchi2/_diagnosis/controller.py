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

from .._core.base import Array
from .._core.estimate import Estimate
from .._core.linear_filter import LinearFilter
from .path import Path

_JUMP, _MOST_JUMPS = 25.0, 20  # squared deviations in one row; and rows that are tried
_ROWS, _FEWEST = 128, 16  # on either side of a jump
_SHIFT = 1.0  # squared deviations between the means of those
_CALM = 3.0  # mean square of a controller's own part
_FITS = 0.2  # share of a jump that a sensor may leave
_ALIKE = 0.3  # difference in the shares of their jumps that last, for two to be grouped


class ControlledBias(NamedTuple):
    """In rows of the path."""

    onset: int
    settled: int  # the row from which only its lasting shift is left
    sizes: dict[int, Estimate]  # by sensor; two if either may be the controller


def controlled_biases(path: Path, directions: Array) -> Iterator[ControlledBias]:
    """The largest jump first."""
    e, W, p = path.innovations * path.seen, path.steady.W, path.seen.shape[1]
    z, memory = (
        (e**2).sum(axis=1) * path.seen.all(axis=1),
        min(path.steady.memory, _ROWS),
    )
    rows = np.flatnonzero((z > _JUMP + 2 * p) & (z > 4 * np.roll(z, 1)))
    if p < 2 or not len(rows):
        return
    steps = np.repeat(np.eye(p)[:, None], _ROWS, axis=1)
    through = LinearFilter(path.steady.system(directions[:, :p]))
    signatures, _ = through(steps, np.zeros((p, len(path.steady.K))))
    units = W / np.linalg.norm(W, axis=0)  # each output's part beyond the others'
    parts, taken = signatures @ units, list[int]()
    echoes = np.diff(parts, axis=1, prepend=0)[:, :memory]  # of an outlier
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
        calm = ((e[t : t + _ROWS] @ units) ** 2).mean(axis=0) < _CALM
        found = dict[int, tuple[float, Estimate]]()
        for j in np.flatnonzero(calm).tolist():
            for i in set(range(p)) - {j}:
                own = W[:, i] - units[:, j] * (units[:, j] @ W[:, i])
                size, error = own @ e[t] / (own @ own), 1.96 / np.linalg.norm(own)
                fits = size**2 * (own @ own) > (1 - _FITS) * z[t] - p
                echo = size * echoes[i, :, j]
                is_absent = e[t : t + memory] @ units[:, j] @ echo < echo @ echo / 4
                if fits and is_absent and echo @ echo > _JUMP:
                    moved = np.median(path.levels[i, after]) - np.median(
                        path.levels[i, before]
                    )
                    found[i] = abs(moved / size), Estimate(size, error, "jump")
        if found:  # the loop brings a reading back, and its controller stays away
            least = min(lasting for lasting, _ in found.values())
            sizes = {
                i: size for i, (own, size) in found.items() if own < least + _ALIKE
            }
            taken.append(t)
            yield ControlledBias(t, t + memory, sizes)
