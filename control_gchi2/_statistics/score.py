"""The score of a density: the direction in which a sample argues for a shift."""

from __future__ import annotations

from functools import cached_property
from typing import Any

import numpy as np

from .._core.base import Array
from .._core.linalg import for_rows, inverse_roots
from .._filtering.whitener import Incomplete
from .._probability.mixture import Mixture

_SAMPLES = 20_000  # that give the information to about 2%


def mode_tables(density: Mixture) -> dict[str, Any]:
    """Mode j's log density is HEIGHTS[j] - |ROOTS[j] w - CENTRES[j]|^2 / 2."""
    weights, means, covs = density
    roots = np.linalg.inv(np.linalg.cholesky(covs))
    return {
        "MODES": len(weights),
        "ROOTS": roots,
        "CENTRES": (roots @ means[:, :, None])[:, :, 0],
        "HEIGHTS": np.log(np.maximum(weights, 1e-300)) + np.linalg.slogdet(roots)[1],
    }


def mode_fits(rows: Incomplete, density: Mixture) -> tuple[Array, Array]:
    """For each mode of w: log weight times density, and minus that log's gradient.

    They are (modes, T) and (modes, T, p), at the rows' `values`.
    """
    view, index, logs, pulls = rows.view, rows.entries, [], []
    eye = np.eye(view.shape[1])
    for weight, mean, cov in zip(*density, strict=True):
        root = inverse_roots(
            eye + view @ (cov - np.eye(len(cov))) @ view.swapaxes(1, 2)
        )
        gap = rows.values - (view @ mean).take(index, axis=0)
        pulls.append(for_rows(root.swapaxes(1, 2) @ root, index, gap))
        height = np.log(weight) + np.linalg.slogdet(root)[1]
        logs.append(height.take(index) - np.einsum("ta,ta->t", gap, pulls[-1]) / 2)
    return np.array(logs), np.array(pulls)


class ModesAt:
    """A mixture's modes at a single sample, in as few NumPy calls as can be."""

    def __init__(self, density: Mixture) -> None:
        modes = mode_tables(density)
        self._whiten = np.vstack(modes["ROOTS"])
        self._centres = modes["CENTRES"].ravel()
        self._heights, dof = modes["HEIGHTS"], density.means.shape[1]
        self._halves = np.repeat(np.eye(modes["MODES"]), dof, axis=1) / 2

    def __call__(self, w: Array) -> tuple[Array, Array]:
        """The sample as each mode whitens it, in a row, and their log densities."""
        x = self._whiten.dot(w) - self._centres
        return x, self._heights - self._halves.dot(x * x)


class Score:
    """Minus the gradient of a mixture's log density, which is w for a standard normal.

    It gives an outlier little weight, since a wide mode explains that better.
    """

    def __init__(self, density: Mixture) -> None:
        self._density, modes = density, mode_tables(density)
        self._whiten = np.vstack(modes["ROOTS"])
        self._centres = modes["CENTRES"][:, :, None]
        self._heights = modes["HEIGHTS"][:, None]

    def __call__(self, w: Array) -> Array:
        """The score of (N, dof) samples."""
        x = (self._whiten @ w.T).reshape(len(self._heights), w.shape[1], len(w))
        x -= self._centres
        if len(x) > 1:
            x *= _shares(self._heights - np.einsum("jan,jan->jn", x, x) / 2)[:, None]
        return x.reshape(len(self._whiten), len(w)).T @ self._whiten

    def of_one(self, w: Array) -> Array:
        """The score of a single sample."""
        x, logs = self._modes_at(w)
        shares = np.exp(logs - np.logaddexp.reduce(logs))
        return np.asarray((x * shares.repeat(len(w))).dot(self._whiten))

    @cached_property
    def _modes_at(self) -> ModesAt:
        return ModesAt(self._density)

    def of_incomplete(self, incomplete: Incomplete) -> Array:
        """The score of what such rows show; see `mode_fits`."""
        logs, pulls = mode_fits(incomplete, self._density)
        pull = np.einsum("jt,jta->ta", _shares(logs), pulls)
        return for_rows(incomplete.view.swapaxes(1, 2), incomplete.entries, pull)

    @cached_property
    def information(self) -> Array:
        """Fisher's: the covariance of the score."""
        if len(self._heights) == 1:
            return np.linalg.inv(self._density.covariances[0])
        scores = self(self._density.sample(_SAMPLES, np.random.default_rng(0)))
        return scores.T @ scores / _SAMPLES

    def information_through(self, view: Array) -> Array:
        """What is left of it in each `Incomplete.view`, by Stam's bound."""
        eye, back = np.eye(view.shape[1]), view.swapaxes(1, 2)
        blur = np.linalg.inv(self.information) - np.eye(view.shape[2])
        return back @ np.linalg.solve(eye + view @ blur @ back, view)


def _shares(logs: Array) -> Array:
    """A softmax over the first axis, in place; SciPy's takes twice as long."""
    logs -= logs.max(axis=0)
    np.exp(logs, out=logs)
    logs /= logs.sum(axis=0)
    return logs
