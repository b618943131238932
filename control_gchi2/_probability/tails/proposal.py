"""Proposals that favour the mode sequences that alarm."""

from __future__ import annotations

import numpy as np
from scipy.special import softmax

from ..._core.base import Array
from .sequences import Proposal, Sequences
from .series import Series, tilt

_TILTS = 64  # directions in the first proposal, and the fewest in a later one
# Steps in log c: two to bracket the tilt, a bisection to 1%, and a last evaluation.
_TILT_STEPS = 3.5, 3, 1.5, 0.75, 0.38, 0.19, 0.1, 0.05, 0.025, 0.0125, 0
# A mode is a jump if it is this rare and this long, in deviations of the residual.
_RARE_WEIGHT, _JUMP_RADIUS = 0.02, 0.2
_UNTILTED_SHARE = 0.45  # of the first proposal's draws
_UNTILTED_SPLIT = 0.7, 0.3  # of those, between jumps and the true probabilities
_MARGINAL_SHARE, _JUMP_SHARE, _TILT_SHARE = 0.5, 0.1, 0.4  # from which EM starts
_EVIDENCE = 3  # chi-squared per degree of freedom that a marginal's change must pass
_MAX_TRUST = 0.995  # leaves every mode some probability


def tilted(series: Series, U: Array, x: float) -> Proposal:
    """For each direction u, tilt by exp(c u.w) until |w|^2 is about x."""
    p = U.shape[1]
    U = U / np.maximum(np.linalg.norm(U, axis=1, keepdims=True), 1e-300)
    projected = [
        (g, *g.project(U), (U @ g.covs.reshape(-1, p).T).reshape(len(U), -1, p))
        for g in series.groups
    ]
    log_c = np.zeros(len(U))
    for step in _TILT_STEPS:
        c = np.exp(log_c)
        # The mean of |w|^2 under the tilt: squared mean plus variance.
        centre, spread = series.mean + c[:, None] * U @ series.cov, np.trace(series.cov)
        tables = []
        for group, means, variances, pulls in projected:
            weights = tilt(group, means, variances, c)[0].transpose(1, 2, 0)
            tables.append(weights.swapaxes(0, 1).reshape(len(U), -1))
            each = weights @ group.means
            pull = (tables[-1][:, None] @ pulls)[:, 0]
            centre = centre + each.sum(axis=0) + c[:, None] * pull
            spread = spread + tables[-1] @ group.radii.ravel() ** 2
            spread = spread - np.einsum("tda,tda->d", each, each)
        log_c += np.where((centre**2).sum(axis=1) + spread < x, step, -step)
    return Proposal(np.full(len(U), 1 / len(U)), np.hstack(tables))


def jumps(series: Series, x: float) -> Array:
    """A table under which about one rare mode occurs, any that could matter.

    A tilt stops at the widest rare mode, and would leave the others unseen.
    """
    weights, sizes = series.weights(), series.mode_counts()
    radii = np.concatenate([group.radii.ravel() for group in series.groups])
    promise = (np.log(weights) - x / (2 + 2 * radii**2)) / 2
    rare = (weights < _RARE_WEIGHT) & (radii > _JUMP_RADIUS)
    if not rare.any():
        return weights
    table = weights + softmax(np.where(rare, promise, -np.inf))
    return table / np.repeat(np.add.reduceat(table, sizes.cumsum() - sizes), sizes)


def initial(series: Series, x: float, rng: np.random.Generator) -> Proposal:
    """A proposal that favours no way to alarm over another.

    It tilts along the longest axes of the largest terms and in random directions,
    and leaves some draws to single rare modes and to the true probabilities.
    """
    axes, reaches = [], []
    for group in series.groups:
        top = group.take(slice(_TILTS // 4))
        widest = np.arange(len(top.reach)), top.radii.argmax(axis=1)
        means = top.means[widest]
        second = top.covs[widest] + means[:, :, None] * means[:, None, :]
        axis = np.linalg.eigh(second)[1][:, :, -1]
        axes.append(np.where((axis * means).sum(axis=1)[:, None] < 0, -axis, axis))
        reaches.append(top.reach)
    U = np.vstack(axes)[np.argsort(-np.concatenate(reaches))[: _TILTS // 4]]
    random = rng.standard_normal((_TILTS - 2 * len(U), U.shape[1]))
    others = Proposal(
        np.array(_UNTILTED_SPLIT), np.array([jumps(series, x), series.weights()])
    )
    return tilted(series, np.vstack([U, -U, random]), x).blend(others, _UNTILTED_SHARE)


def improved(
    series: Series, x: float, pilot: Sequences, weights: Array, rng: np.random.Generator
) -> Proposal:
    """Fit a proposal to pilot sequences, weighted by their share of the tail.

    Tilts suit alarms that come from one direction, such as an outlier or a run of
    skewed terms. The pilot's own marginals suit alarms from many wide modes at
    once. Expectation-maximisation shares the draws between them.
    """
    picks, means, covs = pilot.picks, pilot.means, pilot.covs
    size = int(np.clip(len(picks) // 16, _TILTS, 4 * _TILTS))
    chosen = np.searchsorted(weights.cumsum(), (np.arange(size) + 0.5) / size)
    # Power iteration from a random start leans toward where each one alarms.
    U = rng.standard_normal((size, means.shape[1]))
    for _ in range(2):
        U = np.einsum("nab,nb->na", covs[chosen], U) + means[chosen] * (
            np.linalg.norm(U, axis=1, keepdims=True) * 0.5
        )
    tilts = tilted(series, U, x)

    # Keep only those departures of the marginals that the pilot can vouch for.
    prior = 0.5 * series.weights() + 0.5 * tilts.tables.mean(axis=0)
    change, effective = weights @ picks - prior, 1 / (weights @ weights)
    sizes = series.mode_counts()
    evidence = effective * np.add.reduceat(change**2 / prior, sizes.cumsum() - sizes)
    trust = np.clip(1 - _EVIDENCE * (sizes - 1) / (evidence + 1e-300), 0, _MAX_TRUST)
    marginals = prior + np.repeat(trust, sizes) * change
    tables = np.vstack([marginals, jumps(series, x), tilts.tables])

    logs = picks @ np.log(np.maximum(tables, 1e-300)).T
    likelihood = softmax(logs, axis=1)
    shares = np.concatenate(
        [[_MARGINAL_SHARE, _JUMP_SHARE], _TILT_SHARE * tilts.shares]
    )
    for _ in range(size // 16):
        shares = shares * ((weights / (likelihood @ shares)) @ likelihood)
    return Proposal(shares, tables)
