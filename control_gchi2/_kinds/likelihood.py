"""The score of a density: the direction in which a sample argues for a shift."""

from __future__ import annotations

from functools import cached_property
from typing import Any, Self

import numpy as np
from scipy.special import logsumexp

from .._arguments.noises import stored_mixture
from .._common.base import Array
from .._core.run import Whitened, Whitener
from .._core.statistic import Abilities, Attribution, Baseline, CCode, Chi2, Step
from .._missing.innovations import TAILS, Incomplete, added_variance
from .._numerics.chains import Law, LevelSet
from .._numerics.linalg import for_rows, inverse_roots
from .._numerics.mixture import Mixture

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


# MERGED: How unlikely each residual is under its healthy density.


_MODES = 24  # of the density; the threshold is tuned on the true noise all the same
_FLAT = 1e-7  # a mode's least variance over its largest, up to which it is flat
_SLIGHT = 0.05  # share of a residual's variance that a hole may add without mattering
# The draws that give its quantiles, and what widening adds to their squared length.
_DRAWS, _EXCESS = 20_000, np.array([0, 8, 30, 90])
# Deviations at which to look for the density's turns, out to where a mode underflows.
_AROUND_A_MODE = np.linspace(-40, 40, 801)
_GRID_DECIMALS = 9  # so that round-off between twin points is not taken for a turn
_IN_C = """
real logs[MODES], highest = -INFINITY, total = 0;

for (int j = 0; j < MODES; j++) {
    logs[j] = HEIGHTS[j];
    for (int i = 0; i < DIRECTIONS; i++) {
        real x = dot(ROOTS[j][i], w, DIRECTIONS) - CENTRES[j][i];
        logs[j] -= x * x / 2;
    }
    highest = $fmax(highest, logs[j]);
}
for (int j = 0; j < MODES; j++)
    total += $exp(logs[j] - highest);
return isinf(z) ? z : -2 * (highest + $log(total));
"""
_IN_HOLE = """
/* The density is that of complete rows. Others are judged by how rare their z is. */
int is_sharp = 1;

for (int i = 0; i < OUTPUTS; i++)
    is_sharp &= row->added[i] >= 0 && row->added[i] < (real)0.02;
if (is_sharp && row->count >= DIRECTIONS)
    return update(m, w, z);
return ${NAME}_THRESHOLD + z - Z_AT_THRESHOLD;
"""


class Likelihood(Chi2):
    """-2 log of the density, less the constant that makes it z for a Gaussian."""

    kind = "likelihood"
    density: Mixture | None  # in the outputs' units; None for a Gaussian
    _standard: Mixture | None

    def __init__(self, whitener: Whitener, density: Any = None) -> None:
        standard = None
        if density is not None:
            density = stored_mixture(density)
            standard = density.shift(-whitener.moments.mean).transform(whitener.matrix)
        self._set(whitener=whitener, density=density, _standard=standard)
        self._set(lowest=0.0 if density is None else -np.inf)  # as under a narrow mode

    @property
    def abilities(self) -> Abilities:
        """No plants, since a small error can move a sample off a narrow mode."""
        if (standard := self._standard) is None:
            return super().abilities
        return Abilities(
            in_c=lambda _, turn, __: CCode(
                _IN_C, mode_tables(standard.transform(turn.T)), in_hole=_IN_HOLE
            ),
            attribution=Attribution(),
            chain=self._chain,
            stepper=self._stepper if self._modes else None,
            cost=len(standard.weights) * (4.0 + 2 * self.whitener.dof),
        )

    @classmethod
    def build(cls, baseline: Baseline, **settings: Any) -> Self:
        """With the baseline's density."""
        return cls(baseline.whitener, baseline.density(_MODES))

    def record(self) -> dict[str, Any]:
        """With what it has learned."""
        return {"density": self.density}

    def update(
        self, samples: Whitened, memory: Array, threshold: float
    ) -> tuple[Array, Array]:
        """-2 log p(w) - dof log(2 pi), for the density p of w."""
        if self._standard is None:
            return samples.z, memory
        (w, z, incomplete), dof = samples, self.whitener.dof
        if incomplete is None:
            values = self._of(w.reshape(-1, dof)).reshape(z.shape)
        else:
            values = self._with_holes(incomplete, z[0])[None]
        return np.where(np.isfinite(z), values, z), memory

    def _stepper(self, memory: Array, threshold: float) -> Step:
        modes = self._modes
        assert modes is not None
        return lambda w: -2 * float(np.logaddexp.reduce(modes(w)[1]))

    @cached_property
    def _modes(self) -> ModesAt | None:
        """None if a mode is flat, and so has no density of its own."""
        assert self._standard is not None
        variances = np.linalg.eigvalsh(self._standard.covariances)
        flat = variances <= _FLAT * np.maximum(variances[:, -1:], _FLAT)
        return None if flat.any() else ModesAt(self._standard)

    def _of(self, w: Array) -> Array:
        assert self._standard is not None
        return -2 * self._standard.standard_logpdf(w) - w.shape[1] * np.log(2 * np.pi)

    def _with_holes(self, incomplete: Incomplete, z: Array) -> Array:
        """Its own value where holes hardly matter, and elsewhere one as rare as z."""
        assert self._standard is not None
        targets, table = incomplete.quantiles.targets, incomplete.table
        values = np.interp(z, targets, self._quantiles) + np.fmax(z - targets[-1], 0)
        slight = table.seen & (added_variance(self.whitener, table) <= _SLIGHT)
        if (own := np.take(slight.all(axis=1), incomplete.entries)).any():
            logs = mode_fits(incomplete, self._standard)[0][:, own]
            values[own] = -2 * logsumexp(logs, axis=0)
        return values

    @cached_property
    def _quantiles(self) -> Array:
        """Its healthy values at `TAILS`, from weighted draws of widened modes."""
        assert self._standard is not None
        weights, means, covs = self._standard
        wider = 1 + _EXCESS / means.shape[1]
        size = len(weights) * len(wider)
        proposal = Mixture(
            np.full(size, 1 / size),
            np.tile(means, (len(wider), 1)),
            np.vstack([f * covs for f in wider]),
        )
        w = proposal.sample(_DRAWS, np.random.default_rng(0))
        values = self._of(w)
        order = np.argsort(-values)
        log_ratios = self._standard.standard_logpdf(w) - proposal.standard_logpdf(w)
        shares = np.exp(log_ratios)[order]
        return np.interp(
            np.log(TAILS),
            np.log(shares.cumsum() / shares.sum() + 1e-300),
            values[order],
        )

    def _chain(self, law: Law, before: Law | None) -> LevelSet | None:
        """For one output, where the alarms are a few intervals."""
        if (standard := self._standard) is None or law.dof > 1:
            return None

        def value(w: Array) -> Array:
            logs = standard.standard_logpdf(w.reshape(-1, 1)).reshape(w.shape)
            return -2 * logs - np.log(2 * np.pi)

        grid = standard.means + np.sqrt(standard.covariances[:, 0]) * _AROUND_A_MODE
        return LevelSet(law, value, np.unique(grid.round(_GRID_DECIMALS)))
