"""How unlikely a sample is under the healthy density f of w, and the score of f.

    statistic = -2 log f(w) - dof log(2 pi),    score = -grad log f(w)

For a standard normal f, these are z and w. The matched detector is built on the score.
"""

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
from .._numerics.linalg import apply_by_row, inverse_roots
from .._numerics.mixture import Mixture

_MODES = 24  # of the density; the threshold is tuned on the true noise all the same
_FLAT = 1e-7  # a mode's least variance over its largest, up to which it is flat
_SCORE_SAMPLES = 20_000  # that give the Fisher information to about 2%
_SLIGHT = 0.05  # share of a residual's variance that a hole may add without mattering
# The draws for the healthy quantiles, and what widening adds to their squared length.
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
    _standard: Mixture | None  # the density of w

    def __init__(self, whitener: Whitener, density: Any = None) -> None:
        standard = None
        if density is not None:
            density = stored_mixture(density)
            standard = density.shift(-whitener.moments.mean).transform(whitener.matrix)
        self._set(whitener=whitener, density=density, _standard=standard)
        self._set(lowest=0.0 if density is None else -np.inf)  # as under a narrow mode

    @property
    def abilities(self) -> Abilities:
        """Without `plants=`: a small error can move a sample off a narrow mode."""
        if (standard := self._standard) is None:
            return super().abilities
        return Abilities(
            in_c=lambda _, turn, __: CCode(
                _IN_C, mode_tables(standard.transform(turn.T)), in_hole=_IN_HOLE
            ),
            attribution=Attribution(),
            chain=self._chain,
            stepper=self._stepper if self._score else None,
            cost=len(standard.weights) * (4.0 + 2 * self.whitener.dof),
        )

    @classmethod
    def build(cls, baseline: Baseline, **settings: Any) -> Self:
        """The statistic for the baseline's density."""
        return cls(baseline.whitener, baseline.density(_MODES))

    def record(self) -> dict[str, Any]:
        """The learned density."""
        return {"density": self.density}

    def update(
        self, samples: Whitened, memory: Array, threshold: float
    ) -> tuple[Array, Array]:
        """The statistic of each sample, which needs no memory."""
        if self._standard is None:
            return samples.z, memory
        w, z, incomplete = samples
        if incomplete is None:
            values = self._values(w.reshape(-1, self.whitener.dof)).reshape(z.shape)
        else:
            values = self._with_holes(incomplete, z[0])[None]
        return np.where(np.isfinite(z), values, z), memory

    def _stepper(self, memory: Array, threshold: float) -> Step:
        assert self._score is not None
        modes_at = self._score.modes_at
        return lambda w: -2 * float(np.logaddexp.reduce(modes_at(w)[1]))

    @cached_property
    def _score(self) -> Score | None:
        """The modes, for a stepper; None if one is flat and so has no density."""
        assert self._standard is not None
        variances = np.linalg.eigvalsh(self._standard.covariances)
        flat = variances <= _FLAT * np.maximum(variances[:, -1:], _FLAT)
        return None if flat.any() else Score(self._standard)

    def _values(self, w: Array) -> Array:
        """-2 log f(w) - dof log(2 pi), for (N, dof) samples."""
        assert self._standard is not None
        return -2 * self._standard.standard_logpdf(w) - w.shape[1] * np.log(2 * np.pi)

    def _with_holes(self, incomplete: Incomplete, z: Array) -> Array:
        """The statistic if holes hardly matter, else its quantile at z's tail."""
        assert self._standard is not None
        targets, table = incomplete.quantiles.targets, incomplete.table
        values = np.interp(z, targets, self._quantiles) + np.fmax(z - targets[-1], 0)
        slight = table.seen & (added_variance(self.whitener, table) <= _SLIGHT)
        nearly_complete = np.take(slight.all(axis=1), incomplete.entries)
        if nearly_complete.any():
            logs = _partial_modes(incomplete, self._standard)[0][:, nearly_complete]
            values[nearly_complete] = -2 * logsumexp(logs, axis=0)
        return values

    @cached_property
    def _quantiles(self) -> Array:
        """The healthy quantiles at `TAILS`, by importance sampling of wider modes."""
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
        values = self._values(w)
        order = np.argsort(-values)
        log_ratios = self._standard.standard_logpdf(w) - proposal.standard_logpdf(w)
        ratios = np.exp(log_ratios)[order]
        log_tails = np.log(ratios.cumsum() / ratios.sum() + 1e-300)
        return np.interp(np.log(TAILS), log_tails, values[order])

    def _chain(self, law: Law, before: Law | None) -> LevelSet | None:
        """Exact rates for one output, where the alarms are a few intervals of w."""
        if (standard := self._standard) is None or law.dof > 1:
            return None

        def value(w: Array) -> Array:
            return self._values(w.reshape(-1, 1)).reshape(w.shape)

        grid = standard.means + np.sqrt(standard.covariances[:, 0]) * _AROUND_A_MODE
        return LevelSet(law, value, np.unique(grid.round(_GRID_DECIMALS)))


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


def _partial_modes(rows: Incomplete, density: Mixture) -> tuple[Array, Array]:
    """Each mode's log(weight * density) and score, at incomplete rows' `values`.

    They are (modes, T) and (modes, T, p).
    """
    view, index = rows.view, rows.entries
    logs, scores = [], []
    eye = np.eye(view.shape[1])
    for weight, mean, cov in zip(*density, strict=True):
        excess = view @ (cov - np.eye(len(cov))) @ view.swapaxes(1, 2)
        root = inverse_roots(eye + excess)
        gap = rows.values - (view @ mean).take(index, axis=0)
        scores.append(apply_by_row(root.swapaxes(1, 2) @ root, index, gap))
        height = np.log(weight) + np.linalg.slogdet(root)[1]
        logs.append(height.take(index) - np.einsum("ta,ta->t", gap, scores[-1]) / 2)
    return np.array(logs), np.array(scores)


class Score:
    """Minus the gradient of a mixture's log density, which is w for a standard normal.

    It gives an outlier little weight, since a wide mode explains that better.
    """

    def __init__(self, density: Mixture) -> None:
        self._density, modes = density, mode_tables(density)
        self._whiten = np.vstack(modes["ROOTS"])
        self._centres, self._heights = modes["CENTRES"].ravel(), modes["HEIGHTS"]
        dof = density.means.shape[1]
        self._halves = np.repeat(np.eye(modes["MODES"]), dof, axis=1) / 2

    def __call__(self, w: Array) -> Array:
        """The score of (N, dof) samples."""
        x = self._whiten @ w.T
        x -= self._centres[:, None]
        x = x.reshape(len(self._heights), w.shape[1], len(w))
        if len(x) > 1:
            logs = self._heights[:, None] - np.einsum("jan,jan->jn", x, x) / 2
            x *= _softmax(logs)[:, None]
        return x.reshape(len(self._whiten), len(w)).T @ self._whiten

    def modes_at(self, w: Array) -> tuple[Array, Array]:
        """One sample whitened by each mode, in a row, and the modes' log densities."""
        x = self._whiten.dot(w) - self._centres
        return x, self._heights - self._halves.dot(x * x)

    def of_one(self, w: Array) -> Array:
        """The score of a single (dof,) sample, in few NumPy calls."""
        x, logs = self.modes_at(w)
        shares = np.exp(logs - np.logaddexp.reduce(logs))
        return np.asarray((x * shares.repeat(len(w))).dot(self._whiten))

    def of_incomplete(self, incomplete: Incomplete) -> Array:
        """The (T, dof) score of the part of w that incomplete rows show."""
        logs, scores = _partial_modes(incomplete, self._density)
        score = np.einsum("jt,jta->ta", _softmax(logs), scores)
        return apply_by_row(incomplete.view.swapaxes(1, 2), incomplete.entries, score)

    @cached_property
    def information(self) -> Array:
        """The (dof, dof) Fisher information, which is the covariance of the score."""
        if len(self._heights) == 1:
            return np.linalg.inv(self._density.covariances[0])
        scores = self(self._density.sample(_SCORE_SAMPLES, np.random.default_rng(0)))
        return scores.T @ scores / _SCORE_SAMPLES

    def information_through(self, view: Array) -> Array:
        """The information left in each `Incomplete.view`, by Stam's (1959) bound."""
        eye, back = np.eye(view.shape[1]), view.swapaxes(1, 2)
        blur = np.linalg.inv(self.information) - np.eye(view.shape[2])
        return back @ np.linalg.solve(eye + view @ blur @ back, view)


def _softmax(logs: Array) -> Array:
    """A softmax over the first axis, in place; SciPy's takes twice as long."""
    logs -= logs.max(axis=0)
    np.exp(logs, out=logs)
    logs /= logs.sum(axis=0)
    return logs
