"""The heavy tails of the error that a hole adds to the residual."""

from __future__ import annotations

from functools import reduce
from typing import TypeAlias

import numpy as np

from .._base import Array
from .._linalg import observed_powers, spectral_radius
from .._noise.mixture import Mixture
from .._observer.model import ResidualModel

# The weights of some Gaussian modes about zero, and their variances.
Shape: TypeAlias = tuple[Array, Array]

_GAUSSIAN: Shape = np.ones(1), np.ones(1)
_HEAVY = 1.03  # mean squared variance, from which a shape is not Gaussian
# Steps of a hole, and before it, that are told apart, and floats for them. A longer
# hole is taken as that long, which overstates its tails.
_LONGEST, _BEFORE, _FLOATS = 4096, 256, 2**20
_GROWTH = 1e6  # of an unstable mode, beyond which a longer hole has the same shape
_SHOWS = 0.1  # added variance, in residual variances, at which an output counts
# Variances within this factor share a mode: on the way, and in the end.
_FINE, _COARSE = 1.3, 2.5
_NARROWEST, _RAREST = 1e-3, 1e-14


class AddedShape:
    """Given the mode of each noise at each step, that error is about Gaussian.

    So its shape is the distribution of its variance, a sum of independent terms in
    which an early kick may weigh far more than a late one. Some rows after the hole,
    it is also made of the few sensor noises that have corrected it since.
    """

    def __init__(self, model: ResidualModel, *, averaged: bool) -> None:
        self._model, variances = model, model.output().cov.diagonal()
        self._units = np.sqrt(np.where(variances > 0, variances, np.inf))[:, None]
        self._shapes = dict[int, Shape]()
        (A, _, C, _, _), J = model.predictor, model.dynamics.J / self._units
        longest = np.log(_GROWTH) / np.log(max(spectral_radius(A), 1 + 1e-9))
        self._longest = max(int(min(longest, _LONGEST, _FLOATS / (C.size + J.size))), 1)
        # In an average, the error at the hole's end outweighs those corrections.
        shapes = [_GAUSSIAN]
        for matrix, source in [] if averaged else model.factors(J):
            for own in _mode_variances(matrix, source):
                if total := own @ source.weights:
                    shapes.append(_binned((source.weights, own / total), _COARSE))
        self._sensor = max(shapes, key=_heaviness)

    def __call__(self, age: float) -> Shape:
        """With unit variance, for a `Coverage` age."""
        if (steps := min(round(abs(age)), self._longest)) not in self._shapes:
            self._shapes[steps] = self._at_end(steps)
        shape = self._shapes[steps]
        shape = shape if age > 0 else max(shape, self._sensor, key=_heaviness)
        return shape if _heaviness(shape) > _HEAVY else _GAUSSIAN

    def _at_end(self, steps: int) -> Shape:
        """On the first row after a hole, in the output where it is heaviest."""
        model, before = self._model, min(_BEFORE, self._longest)
        (A, _, C, _, L), (F, G, _, J) = model.predictor, model.dynamics
        coasting = observed_powers(A, C / self._units, steps + 1)
        # From each earlier step's noises to that row, and the same without the hole.
        paths = np.concatenate(
            [coasting[:-1] @ (G + L @ J), observed_powers(F, coasting[-1], before) @ G]
        )
        usual = observed_powers(F, C / self._units, len(paths)) @ G
        terms, start = [], 0
        for source in model.sources:
            own = slice(start, start := start + source.means.shape[1])
            now, then = (_mode_variances(m[..., own], source) for m in (paths, usual))
            terms.append((source.weights, np.maximum(now - then, 0)))
        totals = sum((added @ weights).sum(axis=0) for weights, added in terms)
        scatter = sum(
            (added**2 @ weights - (added @ weights) ** 2).sum(axis=0)
            for weights, added in terms
        )
        if not (largest := np.max(totals)) > 0:
            return _GAUSSIAN
        shows = np.asarray(totals) >= min(_SHOWS, largest)
        output = int(np.argmax(shows * (1 + scatter / (np.square(totals) + 1e-300))))
        total = np.asarray(totals)[output]
        parts = [_over_steps(w, added[:, output] / total) for w, added in terms]
        return _binned(reduce(_sum, parts), _COARSE)


def _mode_variances(matrices: Array, source: Mixture) -> Array:
    """Of ``matrices @ source`` about its mean, with the modes along a last axis."""
    centres = source.means - source.moments()[0]
    seconds = source.covariances + centres[:, :, None] * centres[:, None, :]
    return np.stack([((matrices @ s) * matrices).sum(axis=-1) for s in seconds], -1)


def _over_steps(weights: Array, variances: Array) -> Shape:
    """The sum of (steps, modes) variances; steps that weigh alike are taken as equal."""
    means = variances @ weights
    if len(weights) == 1 or not means.any():
        return np.ones(1), means.sum(keepdims=True)
    classes = np.log(np.maximum(means / means.max(), _NARROWEST)) // np.log(_FINE)
    total = np.ones(1), np.zeros(1)
    for alike in (variances[classes == c] for c in np.unique(classes)):
        term = weights, alike.mean(axis=0)
        for bit in f"{len(alike):b}"[::-1]:
            total = _sum(total, term) if bit == "1" else total
            term = _sum(term, term)
    return total


def _sum(a: Shape, b: Shape) -> Shape:
    return _binned((np.outer(a[0], b[0]).ravel(), np.add.outer(a[1], b[1]).ravel()), _FINE)


def _binned(shape: Shape, factor: float) -> Shape:
    weights, variances = shape
    floor = _NARROWEST * (weights @ variances) + 1e-300
    bins = (np.log(np.maximum(variances / floor, 1)) / np.log(factor)).astype(int)
    totals = np.bincount(bins, weights)
    kept = totals > _RAREST
    return totals[kept], np.bincount(bins, weights * variances)[kept] / totals[kept]


def _heaviness(shape: Shape) -> float:
    """A third of its kurtosis."""
    return float(shape[0] @ shape[1] ** 2)
