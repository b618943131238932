"""From an `Explanation` to findings, in the log's own rows and the signals' units."""

from __future__ import annotations

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np
from scipy.special import softmax

from .._core.base import Array
from .._core.estimate import Estimate
from .candidates import BIAS, NO_FAULT, NOISE, STUCK, UNEXPLAINED, Candidate
from .controller import ControlledBias
from .evidence import Posterior
from .explain import Case, Explanation
from .fitting import INEXACT
from .screening import Frozen
from .stretches import Stretch

GROUP = 1 / 3  # of the likeliest candidate's probability, from which one joins it
_ALARMING = 9.0  # squared deviations in one row
_LEFT = 0.25  # share of the energy of a stretch, that faults may leave without a word
_ECHO = 0.1  # share of its energy
_SLOPPY = 1  # row by which a stretch's start may be off, beyond what its odds say


class Found(NamedTuple):
    """A `Finding`, in rows of the path."""

    onset: int
    limits: tuple[int, int]
    shapes: list[str]  # the first is that of the sizes
    sizes: dict[str, Estimate]
    probabilities: dict[str, float]
    effect: Array  # (T,), its squared length in the innovations
    signals: list[int]  # that it names, among the outputs and inputs
    remark: str = ""
    end: int | None = None  # the row at which it is over, if it has no opposite


def findings_of(case: Case, found: Explanation) -> list[Found]:
    """In the order of their onsets."""
    stretches = list(_stretches(case, found))
    fitted = list(_fitted(case, found))
    findings = [
        *(
            _within_unexplained(f, stretches, found)
            for f in fitted
            if not (case.healthy.fitted and _is_echo(f, fitted))
        ),
        *(_frozen(case, found, run) for run in found.frozen),
        *(_controlled(case, found, each) for each in found.controlled),
        *stretches,
    ]
    if len(found.faults) >= case.most:
        limit = f"more than max_faults={case.most} faults may be needed"
        findings = [
            each if each.sizes else each._replace(remark=f"{each.remark}; {limit}")
            for each in findings
        ]
        if found.further.is_fault and all(each.sizes for each in findings):
            best = found.further.best()
            own = case.candidates.fitted[found.further.fits.candidates[best]]
            remark = f"it looks like {own.name}, but {limit}"
            onset = int(found.further.fits.onsets[best])
            findings.append(_unexplained(case, onset, np.zeros(1), [], remark))
    return sorted(findings, key=lambda each: each.onset)


def _within_unexplained(own: Found, others: list[Found], found: Explanation) -> Found:
    """A fault that begins where nothing fits may date from any row of that stretch."""
    low, high = own.limits
    for other in others:
        end = len(found.innovations) if other.end is None else other.end
        if own.sizes and not other.sizes and other.onset <= own.onset < end:
            low, high = min(low, other.onset), max(high, end - 1)
    return own._replace(limits=(low, high))


def _is_echo(small: Found, others: list[Found]) -> bool:
    """Whether it may be what a fitted model gets wrong of a larger fault."""
    return any(
        small.limits[0] <= other.onset <= small.limits[1]
        and small.effect.sum() < _ECHO * other.effect.sum()
        for other in others
    )


def headline(findings: list[Found]) -> int:
    """The first finding of the signal that alarms most, or else that shows most."""
    sizes = [(np.sum((f.effect - _ALARMING).clip(0)), f.effect.sum()) for f in findings]
    return sizes.index(max(sizes))


def probabilities_of(case: Case, posterior: Posterior) -> dict[str, float]:
    """By name, the likeliest first."""
    found = dict.fromkeys(case.candidates.names, 0.0)
    found |= {NO_FAULT: posterior.none, UNEXPLAINED: 0.0}
    for each, chance in zip(
        case.candidates.fitted, posterior.probabilities, strict=True
    ):
        found[each.name] += float(chance)
    return _ranked(found)


def _ranked(chances: dict[str, float]) -> dict[str, float]:
    return dict(sorted(chances.items(), key=lambda pair: -pair[1]))


def _certain(case: Case, chances: dict[str, float]) -> dict[str, float]:
    names = [*case.candidates.names, NO_FAULT, UNEXPLAINED]
    return _ranked(dict.fromkeys(names, 0.0) | chances)


def _fitted(case: Case, found: Explanation) -> Iterator[Found]:
    candidates, p = case.candidates.fitted, found.innovations.shape[1]
    for fault in found.faults:
        posterior = fault.posterior
        assert posterior is not None
        chances = probabilities_of(case, posterior)
        names = [name for name in case.candidates.names if name in chances]
        most = max(chances[name] for name in names)
        group = [
            _shapes(case, posterior, n) for n in names if chances[n] >= GROUP * most
        ]
        group = [own for own in group if own]
        lead = max(group, key=lambda own: chances[candidates[own[0]].name])
        onset = int(posterior.fits.onsets[posterior.best(lead[0])])
        first = candidates[lead[0]]
        effect = sum(
            (
                effect
                for other, effect in zip(found.faults, found.effects, strict=True)
                if candidates[other.candidate].name == candidates[fault.candidate].name
            ),
            np.zeros((1, p)),
        )
        effect = (effect**2).sum(axis=1)
        if not first.asked:
            remark = f"it looks like {first.name}, but keeps growing"
            yield _unexplained(case, onset, effect, [], remark)
            continue
        members = [j for own in [lead, *group] for j in own if candidates[j].asked]
        sizes = {}
        for own in group:  # in the shape of the likeliest, where they may have it
            j = next((j for j in own if candidates[j].shape == first.shape), own[0])
            sizes[candidates[j].name] = _size(candidates[j], posterior, j, found)
        yield Found(
            onset,
            posterior.onset_limits(
                [j for j, c in enumerate(candidates) if c.name in sizes]
            ),
            list(dict.fromkeys(candidates[j].shape for j in members)),
            sizes,
            chances,
            effect,
            list(
                dict.fromkeys(
                    i for j in members if (i := candidates[j].signal) is not None
                )
            ),
        )


def _shapes(case: Case, posterior: Posterior, name: str) -> list[int]:
    """The shapes of one name that the log leaves open: a bias, then the likeliest."""
    candidates, best = case.candidates.fitted, np.zeros(len(posterior.priors))
    np.maximum.at(best, posterior.fits.candidates, posterior.fits.falls)
    own = np.array([each.name == name for each in candidates])
    own &= (posterior.priors > 0) & (best > 0)
    chances = posterior.probabilities * own
    evidence = chances / np.where(own, posterior.priors, 1)
    stays = (chances >= GROUP * chances.max()) | (evidence >= GROUP * evidence.max())
    stays |= case.healthy.recorded & (best >= (1 - INEXACT) * (best * own).max())
    return sorted(
        np.flatnonzero(stays & own).tolist(),
        key=lambda j: (candidates[j].shape != BIAS, -chances[j]),
    )


def _size(
    candidate: Candidate, posterior: Posterior, j: int, found: Explanation
) -> Estimate:
    """As a multiple of the user's fault; or the value at which a signal is stuck."""
    size, signal = posterior.size(j), candidate.signal or 0
    values = np.array([size.value, *size.interval])
    if candidate.shape == STUCK:
        low, high = posterior.onset_limits([j])
        onset = posterior.fits.onsets[posterior.best(j)]
        held = found.levels[signal].take(np.arange(low - 1, high), mode="clip")
        values = np.array(
            [found.levels[signal, max(onset - 1, 0)], held.min(), held.max()]
        )
    elif candidate.is_sensor_gain(found.innovations.shape[1]):
        values = values / (1 - values)
    value, *limits = (values / candidate.unit).tolist()
    low, high = min(value, *limits), max(value, *limits)
    return Estimate(value, max(value - low, high - value), size.method, (low, high))


def _energy(found: Explanation, start: int, stop: int) -> Array:
    rest = found.innovations[start:stop] - sum(
        each[start:stop] for each in found.effects
    )
    return np.asarray(np.nansum(rest**2 - 1, axis=1))


def _frozen(case: Case, found: Explanation, run: Frozen) -> Found:
    onset, last = found.places[[run.start, run.stop - 1]].tolist()
    effect, name = (
        _energy(found, onset, last + 1),
        case.candidates.frozen.get(run.output),
    )
    is_over = np.isfinite(case.log.outputs[run.stop :, run.output]).any()
    remark = f"{case.candidates.signals[run.output]} is frozen"
    own = _unexplained(case, onset, effect, [run.output], remark)
    # The value that it keeps may date from any row after the one that was seen before.
    before = np.flatnonzero(np.isfinite(case.log.outputs[: run.start, run.output]))
    earliest = int(found.places[before[-2]]) + 2 if len(before) > 1 else onset
    own = own._replace(
        limits=(min(earliest, onset), onset),
        effect=effect + _ALARMING * 0.99,  # it is certain, however little it shows
        end=last + 1 if is_over else None,
    )
    if name is None:
        return own
    sizes = {name: Estimate(run.value, 0.0, "logged")}
    return own._replace(
        shapes=[STUCK], sizes=sizes, probabilities=_certain(case, {name: 1.0})
    )


def _controlled(case: Case, found: Explanation, bias: ControlledBias) -> Found:
    sizes = {case.candidates.signals[i]: size for i, size in bias.sizes.items()}
    chances = _certain(case, dict.fromkeys(sizes, 1 / len(sizes)))
    effect, limits = (
        _energy(found, bias.onset, len(found.innovations)),
        (bias.onset,) * 2,
    )
    remark = "a controller among the outputs follows it"
    return Found(
        bias.onset, limits, [BIAS], sizes, chances, effect, [*bias.sizes], remark
    )


def _stretches(case: Case, found: Explanation) -> Iterator[Found]:
    names, length = case.candidates.signals, len(found.innovations)
    for stretch in found.stretches:
        left = _energy(found, *stretch.misfit[:2])
        whole = np.nansum(found.innovations[stretch.rows] ** 2 - 1)
        if stretch.is_explained and found.faults:
            if left.sum() < _LEFT * whole:
                continue  # no model of a real plant gets a large fault quite right
            left = np.zeros(1)  # the faults there lead
        (start, stop, output, _), noise = stretch.misfit, stretch.noise
        signals = noise.suspects if noise else [output]
        remark = _looks(found, stretch, " or ".join(names[i] for i in signals), names)
        own = _unexplained(case, start, left, signals, remark)
        own = own._replace(end=stop if stop < length else None)
        if noise and noise.is_white and case.candidates.noisy:
            chances = noise.probabilities
            group = np.flatnonzero(chances >= GROUP * chances.max()).tolist()
            own = own._replace(
                limits=_start_limits(found, stretch),
                shapes=[NOISE],
                signals=group,
                sizes={names[i]: noise.sizes[i] for i in group},
                probabilities=_certain(
                    case, dict(zip(names, chances.tolist(), strict=True))
                ),
                remark="",
            )
        yield own


def _start_limits(found: Explanation, stretch: Stretch) -> tuple[int, int]:
    """The rows that hold the start of a louder variance with 95% probability."""
    start, stop, *_ = stretch.misfit
    squares = (
        np.nan_to_num(found.innovations[:stop] - sum(e[:stop] for e in found.effects))
        ** 2
    )
    seen = ~np.isnan(found.innovations[:stop])
    ratios = np.maximum(
        squares[start:].sum(axis=0) / seen[start:].sum(axis=0).clip(1), 1
    )
    odds = ((squares.clip(0, 16) * (1 - 1 / ratios) - np.log(ratios)) * seen).sum(
        axis=1
    )
    shares = softmax(odds[::-1].cumsum()[::-1] / 2).cumsum()
    low, high = np.searchsorted(shares, [0.025, 0.975]).tolist()
    return max(low - _SLOPPY, 0), high


def _looks(
    found: Explanation, stretch: Stretch, suspects: str, names: list[str]
) -> str:
    if stretch.misfit.quiet:
        return f"{suspects} has lost its noise"
    values = np.ma.masked_invalid(found.innovations[stretch.rows][:256])
    steady = (values.std(axis=0) < 2) & (
        np.abs(values.mean(axis=0)) > values.std(axis=0)
    )
    if len(shifted := np.flatnonzero(steady.filled(False))):
        listed = " and ".join(names[a] for a in shifted)
        return f"the residual of {listed} has shifted, most likely through {suspects}"
    return f"{suspects} varies far more than it should"


def _unexplained(
    case: Case, onset: int, effect: Array, signals: list[int], remark: str
) -> Found:
    chances = _certain(case, {UNEXPLAINED: 1.0})
    return Found(onset, (onset, onset), [], {}, chances, effect, signals, remark)
