"""What a diagnosis found, as the user sees it."""

from __future__ import annotations

from collections.abc import Callable
from typing import TYPE_CHECKING, Any

import numpy as np

from .._core.base import Array, Immutable, summary
from .._core.canvas import TimeAxis
from .._core.estimate import Estimate
from .candidates import NO_FAULT, UNEXPLAINED
from .evidence import Posterior
from .explain import Explanation
from .plots import Trace, plot_diagnosis, traces_of

if TYPE_CHECKING:
    import control as ct

GROUP = 1 / 3  # of the likeliest candidate's probability, from which one joins it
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
    onset : int
        The first row of the log on which it acts.
    onset_interval : tuple of int
        The first and last rows that may be the onset, with 95% probability.
    time : float or date
        That of the onset, from the log's own stamps if it has them.
    size : Estimate or None
        A signed multiple of the candidate, with a 95% ``interval``. It is None unless
        there is one candidate. A fault that ends is a second finding of opposite size.
    sizes : dict
        The size that each of `candidates` would have.
    probabilities : dict
        Of each candidate, "no fault" and "unexplained", given the other findings. The
        likeliest comes first, and they add up to one.
    remark : str
        What an unexplained finding looks like.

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
    onset: int
    onset_interval: tuple[int, int]
    time: Any
    size: Estimate | None
    sizes: dict[str, Estimate]
    probabilities: dict[str, float]
    remark: str

    def __init__(self, **attributes: Any) -> None:
        self._set(**attributes)
        sizes = list(self.sizes.values())
        self._set(
            candidates=tuple(self.sizes),
            fault=" or ".join(self.sizes) or UNEXPLAINED,
            size=sizes[0] if len(sizes) == 1 else None,
        )

    def __repr__(self) -> str:
        return f"Finding: {_describe(self)}"


def _describe(finding: Finding) -> str:
    low, high = finding.onset_interval
    since = f"since sample {finding.onset:,}" + f" ({low:,} to {high:,})" * (low < high)
    if not finding.sizes:
        return f"{UNEXPLAINED} {since}: {finding.remark}"
    sizes = (f"{name} {_plain(size)}" for name, size in finding.sizes.items())
    return f"{', or '.join(sizes)}, {since}"


def _plain(size: Estimate) -> str:
    """With as many digits as its error bears."""
    digits = int(np.clip(np.ceil(np.log10(abs(size.value) / size.error + 1)) + 1, 2, 9))
    return f"{size.value:+#.{digits}g} ± {size.error:.2g}"


class Diagnosis(Immutable):
    """Which fault a log holds, since when, and how large.

    Made by `Detector.diagnose`.

    Attributes
    ----------
    findings : tuple of Finding
        Every fault found, in the order of their onsets. It is empty for a healthy log.
    fault, onset, time, size : optional
        Those of the main finding, which is the first of the most evident fault. All
        are None for a healthy log.
    probabilities : dict
        Those of the main finding, or else of any fault in the log.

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
    onset: int | None
    time: Any
    size: Estimate | None
    probabilities: dict[str, float]
    _traces: list[Trace]
    _onsets: list[tuple[float, str]]
    _axis: TimeAxis

    def __init__(self, **attributes: Any) -> None:
        self._set(**attributes)

    def plot(self, *, ax: Any = None, title: str | None = None) -> ct.ControlPlot:
        """Plot the innovations with the faults fitted to them, and the probabilities.

        An innovation is the part of an output that the earlier samples did not
        predict. It is shown in standard deviations of its noise, without outliers.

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
        default = f"Diagnosis: {self.fault or NO_FAULT}"
        return plot_diagnosis(
            self._traces,
            self._onsets,
            self.probabilities,
            self._axis,
            ax,
            title,
            default,
        )

    def __repr__(self) -> str:
        rows: dict[str, object] = {}
        if self.findings:
            rows["found"] = "\n".join(map(_describe, self.findings))
        rows["probability"] = ", ".join(
            f"{name} {value:.2f}"
            for name, value in self.probabilities.items()
            if value >= _SHOWN
        )
        if not self.findings and (first := next(iter(self.probabilities))) != NO_FAULT:
            rows["remark"] = f"the evidence for {first} is too weak for a finding"
        return summary(f"Diagnosis: {self.fault or NO_FAULT}", rows)


def diagnosis_of(
    found: Explanation,
    names: list[str],
    outputs: tuple[str, ...],
    time: Array,
    axis: TimeAxis,
    stamp: Callable[[int], Any],
) -> Diagnosis:
    """Put rows of the path back in the log's terms. `stamp` gives a row's own time."""

    def row(place: int) -> int:
        return min(int(np.searchsorted(found.places, place)), len(found.places) - 1)

    def finding(onset: int, limits: tuple[int, int], **attributes: Any) -> Finding:
        interval = row(min(limits[0], onset)), row(max(limits[1], onset))
        return Finding(
            onset=row(onset),
            onset_interval=interval,
            time=stamp(row(onset)),
            **attributes,
        )

    findings, gains = [], []
    for strike in found.strikes:
        posterior = strike.posterior
        assert posterior is not None
        chances = posterior.probabilities
        group = np.flatnonzero(chances >= GROUP * chances.max()).tolist()
        best = posterior.best(int(chances.argmax()))
        findings.append(
            finding(
                int(posterior.fits.onsets[best]),
                posterior.onset_limits(group),
                sizes={names[j]: posterior.size(j) for j in group},
                probabilities=_probabilities(names, posterior),
                remark="",
            )
        )
        gains.append(posterior.fits.gains[best] / posterior.fits.variances[best])
    main = None
    if findings:
        evident = findings[int(np.argmax(gains))].fault
        main = next(each for each in findings if each.fault == evident)
    if found.unexplained is not None:
        onset, remark = found.unexplained
        certain = {UNEXPLAINED: 1.0} | dict.fromkeys([*names, NO_FAULT], 0.0)
        findings.append(
            finding(
                onset, (onset, onset), sizes={}, probabilities=certain, remark=remark
            )
        )
        main = main or findings[-1]
    findings.sort(key=lambda each: each.onset)
    probabilities = main.probabilities if main else _probabilities(names, found.further)
    return Diagnosis(
        findings=tuple(findings),
        **{
            name: main and getattr(main, name)
            for name in ("fault", "onset", "time", "size")
        },
        probabilities=probabilities,
        _traces=traces_of(outputs, time, found.innovations, found.fitted, found.places),
        _onsets=[(time[each.onset], each.fault) for each in findings],
        _axis=axis,
    )


def _probabilities(names: list[str], posterior: Posterior) -> dict[str, float]:
    pairs = [
        *zip(names, posterior.probabilities.tolist(), strict=True),
        (NO_FAULT, posterior.none),
        (UNEXPLAINED, 0.0),
    ]
    return dict(sorted(pairs, key=lambda pair: -pair[1]))
