"""White noise that is added to one signal, fitted by Whittle's likelihood.

With h for that signal's frequency response, a variance v gives the innovations the
spectrum I + v h h'. Twice the log likelihood ratio is then the sum over frequencies of
v |h' e|^2 / (1 + v |h|^2) - log(1 + v |h|^2).
"""

from __future__ import annotations

from typing import NamedTuple

import numpy as np
from scipy.fft import rfft
from scipy.special import softmax

from .._core.base import Array
from .._core.estimate import Estimate
from .._core.linalg import batches
from .._core.linear_filter import LinearFilter
from .path import Path

_ROWS, _BATCHES = 2048, 8  # of the stretch that are looked at
_COARSE, _FINE = np.geomspace(1e-4, 1e2, 25), np.linspace(-1, 1, 61)
# White noise has a fifth of its power in its strongest twentieth of the frequencies.
_STRONGEST, _NARROW = 0.05, 0.5
_LEAKED = 0.05  # share of the excess power that may show in other directions
_SUSPECT = 1.3  # times what the likeliest signal leaves
_EVIDENT = 12.0  # log likelihood ratio
_LOUD = 2.0  # the variance that may be left there besides


class AddedNoise(NamedTuple):
    """How a stretch of innovations fares as noise on each signal."""

    probabilities: Array  # (signals,)
    sizes: list[Estimate]  # standard deviations, in each signal's unit
    is_white: bool  # whether that on the likeliest signal explains the stretch
    peak: float  # of its spectrum
    suspects: list[int]  # the signals that could explain it with any other spectrum


def added_noise(path: Path, rest: Array, seen: Array, directions: Array) -> AddedNoise:
    """For a stretch's (T, p) unexplained innovations, of which these were `seen`."""
    number = min(len(rest) // _ROWS + 1, _BATCHES)
    parts = batches((rest * seen)[: _ROWS * _BATCHES], number)
    length, signals, dof = parts.shape[1], directions.shape[1], seen.any(axis=0).sum()
    share = seen.sum() / len(seen) / dof
    e = rfft(parts, axis=1) / np.sqrt(length * share)
    pulses = np.zeros((signals, length, signals))
    pulses[:, 0] = np.eye(signals)
    through = LinearFilter(path.steady.system(directions))
    h = rfft(through(pulses, np.zeros((signals, len(path.steady.K))))[0], axis=1)
    h *= seen.any(axis=0)
    s = (np.abs(h) ** 2).sum(axis=2)
    c = (np.abs(np.einsum("jfa,bfa->jbf", h.conj(), e)) ** 2).mean(axis=1)
    power = float((np.abs(e) ** 2).sum(axis=2).mean())
    count = 2 * number * share  # of real terms for each frequency

    def falls(j: int, v: Array) -> Array:
        spectrum = 1 + v[:, None] * s[j]
        return count * (v[:, None] * c[j] / spectrum - np.log(spectrum)).sum(axis=1)

    logs, sizes = np.full(signals, -np.inf), [Estimate(0.0, 0.0, "")] * signals
    for j in np.flatnonzero(s.any(axis=1)).tolist():
        v = _COARSE * power / s[j].mean()
        for width in 0.6, None:
            width = width or min(12 / length**0.5, 2)
            v = v[falls(j, v).argmax()] * np.exp(width * _FINE)
        logs[j] = (own := falls(j, v) / 2).max()
        shares = softmax(own).cumsum() - softmax(own) / 2
        low, size, high = np.interp([0.025, 0.5, 0.975], shares, v**0.5).tolist()
        sizes[j] = Estimate(size, max(size - low, high - size), "Whittle", (low, high))
    spectrum = 1 + sizes[j := int(logs.argmax())].value ** 2 * s[j]
    along = c / np.where(s > 0, s, np.inf)
    left = np.maximum(power - along.mean(axis=1), 1e-9 * power)
    ratios = np.sort(along[j] / spectrum)[::-1]
    is_broad = (
        ratios[: int(_STRONGEST * len(ratios)) + 1].sum() < _NARROW * ratios.sum()
    )
    is_alone = left[j] <= _LOUD * (dof - 1) + _LEAKED * power
    suspects = [i for i in np.argsort(left).tolist() if left[i] < _SUSPECT * left.min()]
    is_white = bool(is_broad and is_alone and logs.max() > _EVIDENT)
    return AddedNoise(softmax(logs), sizes, is_white, spectrum.max(), suspects[:3])
