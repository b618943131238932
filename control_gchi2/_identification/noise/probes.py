"""Scalar filters of the residual, whose distributions the noises must explain.

A probe is a sum over lags of independent terms g' noise, so in the model its
characteristic function is a product. In the log, it is an average.
"""

from __future__ import annotations

from collections.abc import Iterator
from contextlib import suppress
from typing import NamedTuple

import numpy as np
from scipy import fft
from scipy.signal import fftconvolve
from scipy.special import softmax

from ..._core.base import Array
from ..._core.linalg import spectral_radius, square_root
from ..._data.plant import Plant
from ..._models.observer.gains import placed_gain
from .covariances import SLOWEST, Covariances, bounded_gain, noise_responses
from .recordings import MEMORY, Residuals, impulse_response

_FREQUENCIES = 16  # at which each probe's characteristic function is taken
_LAGS = 24  # distinct terms kept for each probe and noise
_MANY = 1e4  # copies of a small term that add up to a Gaussian
_BLENDS = 0.3, 0.003  # shares of a Gaussian in the weights, for a search and a finish
_BIN = 0.004  # width of a histogram's bin, in standard deviations
# Pole radius, and factor on the process noise, of the observers that are probed.
_GAINS = [(SLOWEST, 1e-4), (SLOWEST, 0.03), (SLOWEST, 1), (SLOWEST, 30), (SLOWEST, 1e4)]
_GAINS += [(radius, 1) for radius in (0.9, 0.75, 0.5, 0.2)]
_POLES = 0, 0.35, 0.6, 0.8  # of more observers, each with all its poles there


class Lags(NamedTuple):
    """How one noise, in units of its first estimate, enters each of M probes."""

    maps: Array  # (M, L, d)
    counts: Array  # (M, L), whole numbers of lags that each map stands for


class Probes(NamedTuple):
    """Each probe's characteristic function, real parts before imaginary ones."""

    frequencies: Array  # (M, F)
    values: Array  # (M, 2F)
    weights: Array  # (M, 2F, 2F), which make the sampling errors white
    final_weights: Array  # the same with more trust in the data
    freedom: Array  # (M,), the weighted squared error that sampling causes
    lags: list[Lags]  # for the sensor and the process noise


def measure_probes(
    residuals: Residuals, estimate: Covariances, rng: np.random.Generator
) -> Probes:
    """Choose probes, and run the log through them."""
    responses = [
        response @ np.linalg.cholesky(cov)
        for response, cov in zip(
            noise_responses(residuals), (estimate.R, estimate.Q), strict=True
        )
    ]
    length = max(2, min(MEMORY, residuals.samples // 20, residuals.span // 3))
    filters = np.array(list(_filters(residuals, estimate, responses, length, rng)))
    filters /= np.linalg.norm(filters, axis=(1, 2), keepdims=True)

    size = fft.next_fast_len(len(residuals.white), real=True)
    spectrum = fft.rfft(residuals.white.T, size)
    usable, rows = np.pad(residuals.usable, (0, size - len(residuals.usable))), []
    holes = fft.rfft(~usable)
    for taps in filters:
        values = fft.irfft((fft.rfft(taps.T, size) * spectrum).sum(axis=0), size)
        # The residual is nearly white, so holes take their taps' share of variance.
        lost = fft.irfft(fft.rfft((taps**2).sum(axis=1), size) * holes, size)
        kept = lost <= max(0.01, np.quantile(lost, usable.mean() / 4))
        values = values[kept] / np.sqrt(np.maximum(1 - lost[kept], 0.01))
        correlation = fftconvolve(taps, taps[::-1], axes=0).sum(axis=1)
        rows.append(_characteristic(values, len(values) / (correlation @ correlation)))

    lags = [
        _group(fftconvolve(filters[..., None], h[None], axes=1).sum(axis=2))
        for h in responses
        if h.size
    ]
    frequencies, values, weights, freedom = map(np.array, zip(*rows, strict=True))
    return Probes(frequencies, values, weights[:, 0], weights[:, 1], freedom, lags)


def _gains(plant: Plant, estimate: Covariances) -> list[Array]:
    """Gains from slow to deadbeat, as far as the plant is observable enough."""
    gains = []
    for radius, factor in _GAINS:
        with suppress(ValueError):
            gains.append(bounded_gain(plant, estimate.R, factor * estimate.Q, radius))
    for pole in _POLES if plant.states else ():
        with suppress(ValueError):
            gains.append(placed_gain(plant.A, plant.C, [pole] * len(plant.A)))
    return [L for L in gains if spectral_radius(plant.A - L @ plant.C) < 1]


def _filters(
    residuals: Residuals,
    estimate: Covariances,
    responses: list[Array],
    length: int,
    rng: np.random.Generator,
) -> Iterator[Array]:
    """Taps (length, p) on the whitened residual."""
    plant, root = residuals.model.plant, residuals.root
    p, n = plant.C.shape

    def directions(d: int, number: int) -> Array:
        """Random orthonormal bases, one after another."""
        bases = np.linalg.qr(rng.standard_normal((number, d, d)))[0]
        return bases.reshape(-1, d)[: number if d > 1 else 1]

    # The residuals of other observers, which is what the noises are wanted for.
    H = np.linalg.solve(root, plant.C)
    for gain in _gains(plant, estimate):
        push = (residuals.model.gain - gain) @ root
        taps = impulse_response(plant.A - gain @ plant.C, push, H, length)
        taps[0] = np.eye(p)
        white = np.linalg.inv(np.linalg.qr(taps.swapaxes(1, 2).reshape(-1, p), "r"))
        yield from (directions(p, max(4, p)) @ white.T @ taps).swapaxes(0, 1)
    # The smoother's estimates of each noise, which tell the two apart best.
    for response in responses:
        if d := response.shape[2]:
            for direction in directions(d, 2 * d + 2):
                yield response[:length][::-1] @ direction
    # Short windows stand in for all other gains.
    for k in range(8 + 8 * min(p, 3)):
        taps, width = np.zeros((length, p)), min(2 + k % (n + 1), length)
        taps[:width] = rng.standard_normal((width, p))
        yield taps


def _characteristic(values: Array, samples: float) -> tuple[Array, Array, Array, float]:
    """One row of `Probes`, from values worth this many independent samples."""
    values = values - values.mean()
    spread, reach = values.std(), np.abs(values).max()
    core = np.clip(np.quantile(np.abs(values), 0.9) / 1.645, 0.3 * spread, spread)
    # The lowest frequency pins the variance; the others go from the tail to the core.
    t = np.append(0.1 / reach, np.geomspace(1 / reach, 5 / core, _FREQUENCIES - 1))
    bins = np.rint((values + reach) / (_BIN * spread)).astype(int)
    counts = np.bincount(bins)
    centres = np.bincount(bins, values)[counts > 0] / counts[counts > 0]
    shares = counts[counts > 0] / len(values)
    mean, cov = _wave_moments(t, centres, shares)
    # Allow for a few samples beyond those seen, or the fit would cut the tail off.
    unseen = np.diag(np.tile(np.minimum(t * reach, 1) ** 4, 2) / samples)
    # Where the data have gaps or edges, their own weights trap a search from afar.
    grid = np.linspace(-6, 6, 241)
    normal = _wave_moments(t, spread * grid, softmax(-(grid**2) / 2))[1]
    blends = [(1 - share) * cov + share * normal + unseen for share in _BLENDS]
    weights = np.linalg.inv(np.linalg.cholesky(blends))
    freedom = float(np.sum(weights[0] @ cov * weights[0]))
    return t, mean, weights * samples**0.5, freedom


def _wave_moments(t: Array, points: Array, shares: Array) -> tuple[Array, Array]:
    """Mean and covariance of the cosines and sines of t x."""
    waves = np.vstack([np.cos(np.outer(t, points)), np.sin(np.outer(t, points))])
    mean = waves @ shares
    waves -= mean[:, None]
    return mean, (waves * shares) @ waves.T


def _group(maps: Array) -> Lags:
    """Merge similar lags (M, T, d) by farthest-point clustering; keep the variance."""
    probes, norms = np.arange(len(maps)), (maps**2).sum(axis=2)
    distance, label = norms.copy(), np.full(norms.shape, -1)
    for k in range(_LAGS):
        far = distance.argmax(axis=1)
        centre = maps[probes, far, :, None]
        new = norms - 2 * (maps @ centre)[..., 0] + norms[probes, far, None]
        label[new < distance], distance = k, np.minimum(new, distance)
    members = (label[:, None] == np.arange(_LAGS)[:, None]).astype(float)
    counts = members.sum(axis=2)
    centres = members @ maps / np.maximum(counts, 1)[..., None]
    rest = maps - members.swapaxes(1, 2) @ centres
    small = square_root(rest.swapaxes(1, 2) @ rest / _MANY).swapaxes(1, 2)
    return Lags(
        np.hstack([centres, small]),
        np.hstack([counts, np.full(small.shape[:2], _MANY)]),
    )
