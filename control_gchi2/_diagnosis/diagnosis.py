"""From an `Explanation` to findings, in the log's own rows and the signals' units."""

from __future__ import annotations

import re
import textwrap
from collections.abc import Callable, Iterator
from functools import cache
from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np
from scipy.special import softmax

from .._arguments.tables import text_of
from .._calibration.calibration import kept_of
from .._common import checks
from .._common.base import Array, Immutable, collected_warnings, summary
from .._common.canvas import TimeAxis
from .._common.estimate import Estimate
from .._logs.clock import Clock
from .._logs.read import Log
from .._logs.stamps import moment
from .._parts import Parts
from .._running.monitor import run
from .._running.runner import Runner
from .candidates import (
    BIAS,
    DRIFT,
    GAIN,
    NO_FAULT,
    NOISE,
    STUCK,
    UNEXPLAINED,
    Candidate,
    candidates_of,
)
from .evidence import INEXACT, Posterior
from .explain import Case, ControlledBias, Explanation, explain
from .path import modelled_filter, recorded_filter
from .plots import Trace, logged_trace, plot_diagnosis, traces_of
from .screening import Frozen, Reference
from .stretches import Stretch

if TYPE_CHECKING:
    import control as ct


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


# MERGED: What a diagnosis found, as the user sees it.


_REMARKED = 0.2  # deviations of an offset
_SHOWN = 0.005  # the least probability that is printed


class Finding(Immutable):
    """One fault that a `Diagnosis` found.

    Attributes
    ----------
    fault : str
        A candidate's name. Candidates that the log cannot tell apart are joined, as in
        "current or volts". It is "unexplained" if none of them fits.
    candidates : tuple of str
        Those names, one by one.
    shape : str or None
        "bias", "drift", "gain", "stuck" or "noise"; None if unexplained. Shapes that
        the log cannot tell apart are joined too, and the first is that of the size.
    onset : int
        The first row of the log on which it acts.
    onset_interval : tuple of int
        The first and last rows that may be the onset, with 95% probability.
    time : float or date
        That of the onset, from the log's own stamps if it has them.
    size : Estimate or None
        A signed multiple of the candidate, with a 95% ``interval``. By default that is
        the bias, the drift in a unit of time, the relative error of gain, the value
        that is stuck, or the added noise's standard deviation. It is None unless there
        is one candidate. A bias that ends is a second finding of opposite size.
    sizes : dict
        The size that each of `candidates` would have.
    probabilities : dict
        Of each candidate, "no fault" and "unexplained", given the other findings. The
        likeliest comes first, and they add up to one.
    remark : str
        What an unexplained finding looks like, and which signals are likeliest.

    See Also
    --------
    Diagnosis : Holds the findings.

    Examples
    --------
    >>> plant = ct.ss(0.9, 1, [[1], [2]], 0, dt=1, outputs=["left", "right"])
    >>> detector = plant.tune_detector(1e-3, sensor_noise=1, process_noise=[1])
    >>> fault = gc.SensorBias(right=8)
    >>> log = gc.simulate(detector, 500, fault=fault, onset=300, rng=0)
    >>> (finding,) = detector.diagnose(log).findings
    >>> finding
    Finding: right +8.12 ± 0.31, since sample 300 (299 to 300)
    >>> finding.fault, finding.onset_interval
    ('right', (299, 300))
    """

    fault: str
    candidates: tuple[str, ...]
    shape: str | None
    onset: int
    onset_interval: tuple[int, int]
    time: Any
    size: Estimate | None
    sizes: dict[str, Estimate]
    probabilities: dict[str, float]
    remark: str
    _text: str

    def __init__(self, **attributes: Any) -> None:
        self._set(**attributes)
        sizes = list(self.sizes.values())
        self._set(
            candidates=tuple(self.sizes),
            fault=" or ".join(self.sizes) or UNEXPLAINED,
            size=sizes[0] if len(sizes) == 1 else None,
        )

    def __repr__(self) -> str:
        return f"Finding: {self._text}"


class Diagnosis(Immutable):
    """Which fault a log holds, since when, and how large.

    Made by `Detector.diagnose`.

    Attributes
    ----------
    findings : tuple of Finding
        Every fault found, in the order of their onsets. It is empty for a healthy log.
    fault, shape, onset, time, size : optional
        Those of the main finding, which is the first of the fault that alarms most, or
        else shows most. All are None for a healthy log.
    probabilities : dict
        Those of the main finding, or else of any fault in the log.
    remark : str
        What else the log shows, and what the diagnosis cannot tell.

    See Also
    --------
    Finding : One of the faults.
    isolability : What could be found and told apart, before any data.

    Examples
    --------
    >>> plant = ct.ss(0.9, 1, [[1], [2]], 0, dt=1, outputs=["left", "right"])
    >>> detector = plant.tune_detector(1e-3, sensor_noise=1, process_noise=[1])
    >>> fault = gc.SensorBias(right=8)
    >>> log = gc.simulate(detector, 500, fault=fault, onset=300, rng=0)
    >>> detector.diagnose(log)
    Diagnosis: right
      found        right +8.12 ± 0.31, since sample 300 (299 to 300)
      probability  right 1.00
    """

    findings: tuple[Finding, ...]
    fault: str | None
    shape: str | None
    onset: int | None
    time: Any
    size: Estimate | None
    probabilities: dict[str, float]
    remark: str
    _tags: dict[str, str]  # the user's own labels, where a signal's name differs
    _traces: list[Trace]
    _logged: Trace | None  # of an input that it names
    _onsets: list[tuple[float, str]]
    _axis: TimeAxis

    def __init__(self, **attributes: Any) -> None:
        self._set(**attributes)

    def plot(self, *, ax: Any = None, title: str | None = None) -> ct.ControlPlot:
        """Plot the innovations with the faults fitted to them, and the probabilities.

        An innovation is the part of an output that the earlier samples did not
        predict. It is shown in standard deviations of its noise, without outliers.
        If the main finding names an input, a further panel shows its logged values.

        Parameters
        ----------
        ax : array of matplotlib.axes.Axes, optional
            One for each output, up to the four most affected, and one more.
        title : str, optional

        Returns
        -------
        control.ControlPlot

        Examples
        --------
        >>> plant = ct.ss(0.9, 1, [[1], [2]], 0, dt=1, outputs=["left", "right"])
        >>> detector = plant.tune_detector(1e-3, sensor_noise=1, process_noise=[1])
        >>> fault = gc.SensorBias(right=8)
        >>> log = gc.simulate(detector, 500, fault=fault, onset=300, rng=0)
        >>> detector.diagnose(log).plot().axes[0, 0].get_title()
        'Diagnosis: right'
        """
        tagged = {_tagged(k, self._tags): v for k, v in self.probabilities.items()}
        logged = [self._logged] if self._logged and ax is None else []
        traces, names = [*self._traces, *logged], (title, self._title())
        return plot_diagnosis(traces, self._onsets, tagged, self._axis, ax, *names)

    def _title(self) -> str:
        return f"Diagnosis: {_tagged(self.fault or NO_FAULT, self._tags)}"

    def __repr__(self) -> str:
        rows: dict[str, object] = {}
        if self.findings:
            rows["found"] = "\n".join(finding._text for finding in self.findings)
        rows["probability"] = ", ".join(
            f"{_tagged(name, self._tags)} {value:.2f}"
            for name, value in self.probabilities.items()
            if value >= _SHOWN
        )
        if self.remark:
            rows["remark"] = textwrap.fill(_tagged(self.remark, self._tags), 72)
        return summary(self._title(), rows)


def diagnosis_of(
    case: Case,
    found: Explanation,
    time: Array,
    axis: TimeAxis,
    stamp: Callable[[int], Any],
) -> Diagnosis:
    """Put rows of the path back in the log's terms. `stamp` gives a row's own time."""
    names, p = case.candidates.signals, found.innovations.shape[1]
    labels = map(text_of, case.log.labels)
    tags = {label.replace(".", "_"): label for label in labels if "." in label}

    def row(place: int) -> int:
        return min(int(np.searchsorted(found.places, place)), len(found.places) - 1)

    def moment(place: int) -> str:
        at, number = stamp(row(place)), f"sample {row(place):,}"
        if isinstance(at, np.datetime64):
            at = at.astype("M8[us]").item()
        return number if isinstance(at, float) else f"{at}, {number}"

    def finding(each: Found) -> Finding:
        low, high = (
            row(min(each.limits[0], each.onset)),
            row(max(each.limits[1], each.onset)),
        )
        when = f"since {moment(each.onset)}" + f" ({low:,} to {high:,})" * (low < high)
        when += "" if each.end is None else f", until {moment(each.end)}"
        return Finding(
            onset=row(each.onset),
            onset_interval=(low, high),
            time=stamp(row(each.onset)),
            shape=" or ".join(each.shapes) or None,
            sizes=each.sizes,
            probabilities=each.probabilities,
            remark=each.remark,
            _text=_tagged(_describe(each, when, names[p:]), tags),
        )

    every = findings_of(case, found)
    findings = list(map(finding, every))
    main = findings[headline(every)] if every else None
    named = every[headline(every)].signals if every else []
    probabilities = (
        main.probabilities if main else probabilities_of(case, found.further)
    )
    shown = [tags.get(name, name) for name in names]
    fitted = sum(found.effects, np.zeros(found.innovations.shape))
    for _, settled, _ in sorted(found.controlled):
        left = np.ma.masked_invalid((found.innovations - fitted)[settled:])
        fitted[settled:] += np.ma.median(left, axis=0).filled(0)
    inputs = [i for i in named if i >= p][:1]
    return Diagnosis(
        findings=tuple(findings),
        **{
            name: main and getattr(main, name)
            for name in ("fault", "shape", "onset", "time", "size")
        },
        probabilities=probabilities,
        remark="; ".join(_remarks(case, found, main, probabilities)),
        _tags=tags,
        _traces=traces_of(shown, time, found.innovations, fitted, found.places, named),
        _logged=next(
            (
                logged_trace(shown[i], time, found.levels[i, found.places])
                for i in inputs
            ),
            None,
        ),
        _onsets=[(time[each.onset], _tagged(each.fault, tags)) for each in findings],
        _axis=axis,
    )


def _remarks(
    case: Case, found: Explanation, main: Finding | None, chances: dict[str, float]
) -> Iterator[str]:
    if main is None and (first := next(iter(chances))) != NO_FAULT:
        yield f"the evidence for {first} is too weak for a finding"
    if main and main.sizes and case.healthy.fitted and main.shape != STUCK:
        yield (
            f"a fitted model cannot tell a fault of {main.fault} itself from a change "
            "in the process around it, so the probabilities only say where it shows"
        )
    if found.was_cut_short:
        yield (
            "the log holds more than a bounded search could sort out, so diagnose "
            "shorter parts of it"
        )
    if abs(size := found.offsets[i := np.abs(found.offsets).argmax()]) > _REMARKED:
        yield (
            f"the residual of {case.candidates.signals[i]} is off by {size:.2g} "
            "deviations from the first row on, so the plant has moved since the "
            "calibration, or a fault began before this log"
        )


def _describe(found: Found, when: str, inputs: list[str]) -> str:
    if not found.sizes:
        return f"{UNEXPLAINED} {when}: {found.remark}"
    shape, *others = found.shapes
    parts = []
    for name, size in found.sizes.items():
        words = {
            BIAS: _plain(size),
            DRIFT: f"drifts by {_plain(size)} in each unit of time",
            GAIN: f"has a gain error of {_plain(size)}",
            STUCK: f"is {'stuck' if name in inputs else 'frozen'} at {size.value:.6g}",
            NOISE: f"has added noise of {_plain(size)[1:]}",
        }[shape]
        if name in inputs and shape in (BIAS, DRIFT, GAIN):
            words += f" (it acts {'more' if size.value > 0 else 'less'} than logged)"
        parts.append(f"{name} {words}")
    also = f"; or its shape is {' or '.join(others)}" if others else ""
    return f"{', or '.join(parts)}, {when}{also}"


def _plain(size: Estimate) -> str:
    """With as many digits as its error bears."""
    ratio = abs(size.value) / (size.error or 1e-300)
    digits = int(np.clip(np.ceil(np.log10(ratio + 1)) + 1, 2, 9))
    return f"{size.value:+#.{digits}g} ± {size.error:.2g}"


def _tagged(text: str, tags: dict[str, str]) -> str:
    """With the user's own labels, whose dots a plant's names cannot hold."""
    for name, tag in tags.items():
        text = re.sub(
            rf"(?<!\w){re.escape(name)}(?!\w)", tag.replace("\\", r"\\"), text
        )
    return text


# MERGED: Putting a detector's log and healthy residual to a diagnosis.


def reference_of(parts: Parts) -> Reference:
    """From the noise model, or from the recordings that the detector keeps."""
    parts.require_one_plant(
        "what a fault looks like",
        "diagnose with one tuned without plants where the input is quiet, or with a "
        "calibrated one, which knows the model's errors",
    )
    if (calibration := parts.calibration) is None:
        return Reference.of(modelled_filter(parts.model))
    rows = kept_of(calibration).residuals.astype(float)
    found = Reference.of(recorded_filter(parts.model, parts.statistic.whitener, rows))
    fitted = calibration.initial_state == "estimate"  # as only `fit_detector` sets it
    return found._replace(longest_runs=calibration.longest_runs, fitted=fitted)


def diagnose(
    runner: Runner,
    healthy: Reference,
    log: Log,
    faults: Any,
    max_faults: int,
    initial_state: Any,
) -> Diagnosis:
    """See `Detector.diagnose`."""
    parts = runner.parts
    plant, most = parts.model.plant, checks.integer(max_faults, "max_faults")
    candidates = candidates_of(faults, parts.model, healthy.white)
    if not np.isfinite(log.outputs).any():
        raise ValueError("all of outputs is missing, so there is nothing to diagnose")
    ticks = Clock(plant.period).advance(log.stamps, log.outputs)
    if initial_state is None and parts.default_start is None:
        initial_state = "estimate"

    @cache
    def alarms_throughout() -> bool:
        with collected_warnings(), np.errstate(all="ignore"):
            alarms = run(runner, log, initial_state).alarms
        return all(part.mean() > 0.5 for part in np.array_split(alarms, 4) if len(part))

    known = ticks.skipped, parts.offsets, initial_state, alarms_throughout
    case = Case(healthy, candidates, most, log, *known)
    found = explain(case)
    # A drift that is no candidate would come out as a staircase of biases.
    more = candidates.with_drifts([fault.candidate for fault in found.faults])
    if more is not candidates:
        found = explain(case := case._replace(candidates=more))
    dates, zone = (log.stamps.dates, log.stamps.zone) if log.stamps else (None, None)

    def stamp(row: int) -> Any:
        if dates is None:
            return float(ticks.time[row])
        dated_index = getattr(getattr(log.index, "dtype", None), "kind", "") == "M"
        if dated_index:
            return log.index[row]
        return dates[row] if zone is None else moment(dates[row], zone)

    if dates is None:
        timed = bool(log.stamps and log.stamps.in_seconds)
        axis = TimeAxis.of_numbers(ticks.time, plant.period, timed)
    else:
        axis = TimeAxis.of_dates(ticks.time, dates[0], zone)
    return diagnosis_of(case, found, ticks.time, axis, stamp)
