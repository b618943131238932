"""What a diagnosis found, as the user sees it."""

from __future__ import annotations

import re
import textwrap
from collections.abc import Callable, Iterator
from typing import TYPE_CHECKING, Any

import numpy as np

from .._core.base import Array, Immutable, summary
from .._core.canvas import TimeAxis
from .._core.estimate import Estimate
from .._data.labels import text_of
from .candidates import BIAS, DRIFT, GAIN, NO_FAULT, NOISE, STUCK, UNEXPLAINED
from .explain import Case, Explanation
from .findings import Found, findings_of, headline, probabilities_of
from .plots import Trace, logged_trace, plot_diagnosis, traces_of

if TYPE_CHECKING:
    import control as ct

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
