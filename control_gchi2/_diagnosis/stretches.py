"""White noise that is added to one signal, fitted by Whittle's likelihood.

With h for that signal's frequency response, a variance v gives the innovations the
spectrum I + v h h'. Twice the log likelihood ratio is then the sum over frequencies of
v |h' e|^2 / (1 + v |h|^2) - log(1 + v |h|^2).

Holes make the filter vary in time, so that it has no frequency response. The singular
vectors of its matrix then take the place of the frequencies, and the sum is exact.
"""

from __future__ import annotations

from typing import NamedTuple

import numpy as np
from scipy.fft import rfft
from scipy.special import softmax

from .._common.base import Array
from .._common.estimate import Estimate
from .._missing.start import filled_forward
from .._numerics.dynamics import LinearFilter
from .._numerics.linalg import batches
from .outliers import Misfit, odd_spreads, step_powers
from .path import Path
from .screening import Reference

_ROWS, _BATCHES = 2048, 8  # of the stretch that are looked at
_COMPLETE = 0.9  # share of values that must be there, for a frequency response
_EXACT_ROWS, _WORK = (64, 400), 2e9  # least and most rows otherwise; multiplications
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


class _Spectra(NamedTuple):
    s: Array  # (signals, frequencies), |h|^2
    c: Array  # (signals, frequencies), |h' e|^2
    power: float  # the mean of |e|^2 over the frequencies
    dof: float  # that mean in a healthy log
    terms: float  # real ones of the sum, for each frequency
    length: int  # of the rows that were transformed together


def _by_frequency(path: Path, rest: Array, seen: Array, directions: Array) -> _Spectra:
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
    return _Spectra(s, c, power, dof, 2 * number * share, length)


def _by_singular_vector(
    path: Path, rest: Array, rows: slice, directions: Array
) -> _Spectra:
    """For the first of the rows, from each signal's matrix of impulse responses."""
    (size, signals), (n, p) = directions.shape, path.steady.K.shape
    most = int(np.clip(np.sqrt(_WORK / signals) / size, *_EXACT_ROWS))
    first = rows.start + int(path.seen[rows].any(axis=1).argmax())
    rows = slice(first, min(rows.stop, first + most))
    (F, G, H, J), e = path.rowwise(directions, rows), rest[rows] * path.seen[rows]
    s, c = np.zeros((2, signals, length := len(e)))
    for j in range(signals):
        M, errors = np.zeros((length, p, length)), np.zeros((n, length))
        for k in range(length):
            M[k, :, :k], M[k, :, k] = H[k] @ errors[:, :k], J[k, :, j]
            errors[:, :k], errors[:, k] = F[k] @ errors[:, :k], G[k, :, j]
        flat = M.reshape(-1, length)
        values, vectors = np.linalg.eigh(flat.T @ flat)
        s[j] = values * (values > 1e-12 * values.max())
        c[j] = (e.ravel() @ flat @ vectors) ** 2 * (s[j] > 0)
    power, dof = np.sum(e**2) / length, path.seen[rows].sum() / length
    return _Spectra(s, c, power, dof, 1, length)


def added_noise(path: Path, rest: Array, rows: slice, directions: Array) -> AddedNoise:
    """For those rows of the (T, p) unexplained innovations."""
    seen, signals = path.seen[rows], directions.shape[1]
    shares = seen.mean(axis=0)
    s, c, power, dof, terms, length = (
        _by_frequency(path, rest[rows], seen, directions)
        if shares.min(where=shares > 0, initial=1) > _COMPLETE
        else _by_singular_vector(path, rest, rows, directions)
    )

    def falls(j: int, v: Array) -> Array:
        spectrum = 1 + v[:, None] * s[j]
        return terms * (v[:, None] * c[j] / spectrum - np.log(spectrum)).sum(axis=1)

    logs, sizes = np.full(signals, -np.inf), [Estimate(0.0, 0.0, "")] * signals
    for j in np.flatnonzero(s.any(axis=1)).tolist():
        v = _COARSE * power / s[j].mean()
        for width in 0.6, None:
            width = width or min(12 / (length * np.mean(s[j] > 0)) ** 0.5, 2)
            v = v[falls(j, v).argmax()] * np.exp(width * _FINE)
        logs[j] = (own := falls(j, v) / 2).max()
        shares = softmax(own).cumsum() - softmax(own) / 2
        low, size, high = np.interp([0.025, 0.5, 0.975], shares, v**0.5).tolist()
        sizes[j] = Estimate(
            size, max(size - low, high - size), "likelihood", (low, high)
        )
    spectrum = 1 + sizes[j := int(logs.argmax())].value ** 2 * s[j]
    along = c / np.where(s > 0, s, np.inf)
    left = np.maximum(power - along.mean(axis=1), 1e-9 * power)
    ratios = np.sort((along[j] / spectrum)[s[j] > 0])[::-1]
    is_broad = (
        ratios[: int(_STRONGEST * len(ratios)) + 1].sum() < _NARROW * ratios.sum()
    )
    is_alone = left[j] <= _LOUD * (dof - np.mean(s[j] > 0)) + _LEAKED * power
    suspects = [i for i in np.argsort(left).tolist() if left[i] < _SUSPECT * left.min()]
    is_white = bool(is_broad and is_alone and logs.max() > _EVIDENT)
    return AddedNoise(softmax(logs), sizes, is_white, spectrum.max(), suspects[:3])


# MERGED: Stretches that no fitted fault explains, and their weight in the search.


_MOSTLY = 0.75  # share of a stretch's excess energy, from which the faults explain it
_NEEDED = 0.05  # share of that, which each fault there must then explain
_BASELINE_ROWS = 100  # that show how loud a real plant is on this day
_LASTING = 48  # rows; fewer may be the two ends of a fault that passes
_FEWEST = 12  # values of a slow sensor in those rows
_BEYOND = 2.5  # times the energy of the loudest such stretch of a healthy recording
_LOUDER = 3.0  # times its variance in the calibration, that it may be
_MARGIN = 3  # rows on either side of a stretch, that get its weight
_SURELY = 2.0  # times louder than a misfit, before any fault has been fitted


class Stretch(NamedTuple):
    """Rows of the path."""

    misfit: Misfit
    weight: float  # zero leaves them out
    noise: AddedNoise | None = None
    is_explained: bool = False  # mostly, by the faults

    @property
    def rows(self) -> slice:
        """All of them."""
        return slice(*self.misfit[:2])


def restless(path: Path, rest: Array, healthy: Reference) -> list[Stretch]:
    """The stretches where `rest`, (T, p), has far too large first differences.

    That marks added noise, since a bias or a drift hardly changes the differences.
    At full weight, those would pass for many faults and outliers.
    """
    known, found = healthy.step_powers, []
    usual = healthy.usual if known is None else np.maximum(known.mean(axis=0), 1e-3)
    if not path.seen.all():  # a difference is from the last value that was there
        columns = np.where(path.seen, rest, np.nan).T
        rest = np.transpose([filled_forward(column, 0) for column in columns])
    squares = step_powers(rest / np.sqrt(_SURELY))
    for odd in odd_spreads(squares, path.seen, known, usual, quiet=False):
        rows = slice(odd.start, odd.stop)
        own = squares[rows, odd.output][path.seen[rows, odd.output]]
        is_long = odd.stop - odd.start > _LASTING and len(own) > _FEWEST
        if is_long and np.median(own) > usual[odd.output] / 2:
            steps = np.diff(rest[rows], axis=0) / np.sqrt(2)
            found.append(Stretch(odd, _weight(steps, path.seen[rows][1:])))
    return found


def unexplained(
    path: Path,
    healthy: Reference,
    rest: Array,
    squares: Array,
    directions: Array,
    cost: float,
    before: list[Stretch],
    *,
    from_start: bool,
    is_tolerant: bool,
) -> list[Stretch]:
    """From the `rest` of a search under the stretches `before`, and its `powers`.

    A real sensor's noise changes from day to day. So against a recording nothing is
    too quiet, and a stretch may be compared with the log's own start. If it
    `is_tolerant`, faults that explain most of a stretch are kept.
    """
    if from_start:
        first = slice(max(min(_BASELINE_ROWS, len(path) // 4), 1))
        level = (squares * path.seen)[first].sum(axis=0) / path.seen[first].sum(
            axis=0
        ).clip(1)
        squares = squares / np.clip(level / healthy.usual, 1, _LOUDER)
    found = []
    for odd in odd_spreads(
        squares, path.seen, healthy.powers, healthy.usual, quiet=not healthy.recorded
    ):
        rows = slice(odd.start, odd.stop)
        if odd.quiet or not (seen := path.seen[rows]).any():
            found.append(Stretch(odd, 1.0))
            continue
        left, whole = (
            float(np.sum((values[rows] ** 2 - 1) * seen))
            for values in (rest, path.innovations)
        )
        if whole < _BEYOND * healthy.loudest(len(seen)):
            continue
        noise = added_noise(path, rest, rows, directions)
        is_explained, weight = is_tolerant and left < (1 - _MOSTLY) * whole, 0.0
        # Under its weight, a stretch keeps only its main faults, which leave more.
        is_explained |= any(s.is_explained and _overlap(s.misfit, odd) for s in before)
        if noise.is_white:
            weight = noise.peak**-0.5
        elif is_explained:
            weight = min(
                _weight(rest[rows], seen), np.sqrt(cost / _NEEDED / max(whole, 1))
            )
        found.append(Stretch(odd, weight, noise, is_explained))
    return found


def _overlap(one: Misfit, other: Misfit) -> bool:
    return one.start < other.stop and other.start < one.stop


def _weight(values: Array, seen: Array) -> float:
    """One over the deviation of the loudest output, and at most one."""
    variances = (values**2 * seen).sum(axis=0) / seen.sum(axis=0).clip(1)
    return float(max(variances.max(), 1) ** -0.5)


def weights_of(stretches: list[Stretch], length: int) -> Array | None:
    """For each row; None if all are one."""
    weights = np.ones(length)
    for stretch in stretches:
        start, stop, *_ = stretch.misfit
        weights[max(start - _MARGIN, 0) : stop + _MARGIN] = stretch.weight
    return weights if (weights < 1).any() else None


def weigh_alike(one: list[Stretch], other: list[Stretch], length: int) -> bool:
    """Whether the second would not change what a search finds under the first."""
    old, new = (weights_of(each, length) for each in (one, other))
    if old is None or new is None:
        return old is new
    differ = (old > 2 * new) | (new > 2 * old)
    return bool(differ.sum() <= 0.02 * np.sum(new < 1) and not (old > 10 * new).any())
