"""Fit a scalar mixture to the tail probabilities of a standardised distribution."""

from __future__ import annotations

from itertools import islice

import numpy as np
from scipy import special

from ..._core.base import Array
from ..._core.linalg import Damping, Linearised, levenberg_marquardt
from ..._probability.mixture import Mixture

# Tails are compared after both are blurred by this many standard deviations, as
# the residual's other terms blur them. No mixture can follow a sharp bound.
BLUR = 0.02
# Below this probability, errors count as absolute rather than relative.
DEPTH = 1e-9
_NARROWEST = BLUR / 5  # a narrower mode looks the same after the blur
_TOLERANCE = 0.015  # relative error of a tail at which no more modes are added
_AIM = 0.8 * _TOLERANCE  # leaves room for making the moments exact
# Moments are fitted this much harder, so that making them exact costs no accuracy.
_MOMENT_WEIGHT = 100
_SIZES = (6, 10, 15, 21, 28, 34, 40)  # numbers of modes, tried in turn
_DAMPING = Damping(first=10.0, divisor=3, multiplier=4, least=1e-7)
# A descent ends after `_MAX_STEPS`, or once `_PATIENCE` steps have left more than
# `_STALL` of the cost, when more modes are the quicker way down.
_MAX_STEPS, _PATIENCE, _STALL = 200, 20, 0.85


def match_tails(edges: Array, masses: Array) -> tuple[Mixture, float]:
    """Fit a fine histogram of zero mean and unit variance with few modes.

    Also returns the largest relative error of a tail probability.
    """
    centres = (edges[1:] + edges[:-1]) / 2
    beyond = BLUR * np.arange(0.5, 7, 0.5)
    held = np.flatnonzero(masses)
    x = np.concatenate([edges[held[0]] - beyond, edges, edges[held[-1] + 1] + beyond])
    t = (x[:, None] - centres) / BLUR
    target = _log_odds(special.ndtr(t) @ masses, special.ndtr(-t) @ masses)

    best, least = np.array([[0.0], [0.0], [np.log(1 - _NARROWEST**2) / 2]]), np.inf
    for size in (1, *_SIZES):
        theta = best if size == 1 else _descend(_start(edges, masses, size), x, target)
        theta = _standardise(theta)
        error = np.abs(_misfit(theta, x, target).errors).max()
        if error < least:
            best, least = theta, error
        if least < _TOLERANCE:
            break
    weights, means, variances = _unpack(best)
    mixture = Mixture(weights, means[:, None], variances[:, None, None])
    return mixture, float(np.expm1(least))


def _log_odds(below: Array, above: Array) -> Array:
    """A scale on which a difference is the relative error of the smaller tail."""
    return np.log((below + DEPTH) / (above + DEPTH))


def _unpack(theta: Array) -> tuple[Array, Array, Array]:
    """Weights, means and variances from (3, m) unconstrained parameters."""
    return special.softmax(theta[0]), theta[1], np.exp(2 * theta[2]) + _NARROWEST**2


def _standardise(theta: Array) -> Array:
    """Make the mean exactly 0 and the variance exactly 1."""
    weights, means, variances = _unpack(theta)
    means = means - weights @ means
    floor = _NARROWEST**2
    scale = np.sqrt((1 - floor) / (weights @ (means**2 + variances) - floor))
    return np.array([theta[0], means * scale, theta[2] + np.log(scale)])


def _start(edges: Array, masses: Array, size: int) -> Array:
    """One mode for each run of cells, with runs evenly spaced in normal scores."""
    centres, widths = (edges[1:] + edges[:-1]) / 2, np.diff(edges)
    scores = special.ndtri(np.cumsum(np.r_[0, masses]).clip(DEPTH / 3, 1 - DEPTH / 3))
    # Detail finer than the blur needs no mode, and a gap ends a run.
    lengths = np.minimum(np.diff(scores), 0.4 * widths / BLUR)
    inside = np.abs(scores[1:] + scores[:-1]) < 11
    lengths += 0.3 * np.diff(np.arcsinh(edges)) * inside
    along = (np.cumsum(lengths) - lengths / 2) / lengths.sum()
    runs = np.minimum(along * size, size - 1).astype(int)
    members = (runs == np.unique(runs[masses > 0])[:, None]) * masses
    weights = members.sum(axis=1)
    means = members @ centres / weights
    spread = (members * ((centres - means[:, None]) ** 2 + widths**2 / 12)).sum(axis=1)
    return np.array([np.log(weights), means, np.log(2.5 * spread / weights) / 2])


def _misfit(theta: Array, x: Array, target: Array) -> Linearised:
    """Errors of the log odds at `x` and of two moments, and their Jacobian."""
    weights, means, variances = _unpack(theta)
    widths, free = np.sqrt(variances + BLUR**2), variances - _NARROWEST**2
    t = ((x[:, None] - means) / widths).clip(-12, 12)
    small = special.ndtr(-np.abs(t))
    lower, upper = np.where(t < 0, small, 1 - small), np.where(t < 0, 1 - small, small)
    below, above = (lower @ weights)[:, None], (upper @ weights)[:, None]
    by_weight = (lower - below) / (below + DEPTH) - (upper - above) / (above + DEPTH)
    by_mean = np.exp(-t * t / 2) / (-np.sqrt(2 * np.pi) * widths)
    by_mean *= 1 / (below + DEPTH) + 1 / (above + DEPTH)
    squares = means**2 + variances
    moments = np.array([weights @ means, weights @ squares - 1])
    of_moments = [
        [means - moments[0], np.ones_like(means), 0 * means],
        [squares - moments[1] - 1, 2 * means, 2 * free],
    ]
    jacobian = np.vstack(
        [
            np.hstack([by_weight, by_mean, by_mean * t * (free / widths)]),
            _MOMENT_WEIGHT * np.reshape(of_moments, (2, -1)),
        ]
    )
    errors = np.r_[_log_odds(below, above)[:, 0] - target, _MOMENT_WEIGHT * moments]
    return Linearised(theta.ravel(), errors, jacobian * np.tile(weights, 3))


def _descend(theta: Array, x: Array, target: Array) -> Array:
    """Levenberg-Marquardt, with each mean stepping in units of its mode's width."""

    def linearise(flat: Array) -> Linearised:
        return _misfit(flat.reshape(3, -1), x, target)

    def units(flat: Array) -> Array:
        widths = np.sqrt(_unpack(flat.reshape(3, -1))[2] + BLUR**2)
        return np.concatenate([np.ones_like(widths), widths, np.ones_like(widths)])

    start, costs = linearise(theta), []
    steps = levenberg_marquardt(linearise, start, _DAMPING, units, max_step=1)
    for point, _ in islice(steps, _MAX_STEPS):
        costs.append(point.cost)
        stalled = len(costs) > _PATIENCE and point.cost > _STALL * costs[-1 - _PATIENCE]
        if np.abs(point.errors).max() < _AIM or stalled:
            break
    return point.parameters.reshape(3, -1)
