"""Choosing the observer's gain and the detector's threshold together."""

from __future__ import annotations

import sys as system
import time
from collections.abc import Sequence
from functools import cache

import control as ct
import numpy as np
from numpy.typing import ArrayLike
from scipy.linalg import orth
from scipy.special import ndtri

from .. import _checks
from .._base import Array, Immutable, collected_warnings, summary, warn
from .._detector.detector import Detector
from .._detector.tuning import tune_detector
from .._estimate import Estimate
from .._faults import Effect, Fault, effect_of
from .._noise.gmm import GMMNoise
from .._observer.design import design_observer
from .._observer.observer import Observer
from .._residual.moments import residual_moments
from .detection import (
    ABSORBED,
    checked_step,
    detection_rates,
    is_absorbed,
    mean_shift,
)
from .gain_search import GainSpace

_QUIET_SECONDS = 3.0
_CERTAIN = 0.9999  # a detection rate that is not worth improving


class Codesign(Immutable):
    """The gain and threshold that `codesign` chose.

    Attributes
    ----------
    detector : Detector
        Its ``observer.gain`` is the chosen gain.
    detection_rate : Estimate
        Of the fault, or of the worst of several.
    kalman_detection_rate : Estimate
        The same for the Kalman gain.
    error_ratio : float
        The trace of the error covariance over the Kalman gain's.
    """

    detector: Detector
    detection_rate: Estimate
    kalman_detection_rate: Estimate
    error_ratio: float

    def __init__(self, **attributes: object) -> None:
        self._set(**attributes)

    def __repr__(self) -> str:
        rows = {
            "detection rate": self.detection_rate,
            "with Kalman gain": self.kalman_detection_rate,
            "error ratio": f"{self.error_ratio:.4g}",
            "gain": self.detector.observer.gain,
            "threshold": f"{self.detector.threshold:.6g}",
            "false-alarm rate": self.detector.false_alarm_rate,
        }
        return summary("Codesign", rows)


class _Judge:
    """Scores observers, roughly or exactly, and reports progress."""

    def __init__(
        self,
        effects: list[Effect],
        rate: float,
        steps: Array | None,
        progress: bool | None,
    ) -> None:
        self._effects, self._rate, self._steps = effects, rate, steps
        self._tried, self._shown = 0, False
        self._due = (
            time.monotonic() + {None: _QUIET_SECONDS, True: 0, False: np.inf}[progress]
        )

    def rough(self, observer: Observer) -> Array:
        """For each fault, about the log of the mean of z, which takes no rate."""
        self._tick()
        white, last = residual_moments(observer).whitening().matrix, self._steps
        means = []
        for effect in self._effects:
            shift = (
                white
                @ mean_shift(observer, effect, None if last is None else int(last))[-1]
            )
            means.append(shift @ shift + 1e-6)
            if effect.changes_noise:
                means[-1] += np.vdot(
                    white @ residual_moments(effect.renoised(observer)).cov, white
                )
        return np.log(means)

    def exact(
        self, observer: Observer, rtol: float | None = None
    ) -> tuple[Detector, list[Estimate]]:
        """The tuned detector and each fault's detection rate."""
        self._tick()
        detector = tune_detector(observer, self._rate, rtol=rtol)
        base, threshold = detector._experiment(), np.array(detector.threshold)
        return detector, [
            detection_rates(base._replace(effect=effect), threshold, self._steps, rtol)
            for effect in self._effects
        ]

    def probits(self, observer: Observer) -> Array:
        """Detection rates on a scale that keeps a slope near 0 and near 1."""
        estimates = self.exact(observer, 5e-3 if len(observer.gain.T) > 1 else None)[1]
        return ndtri(np.clip([e.value for e in estimates], 1e-300, _CERTAIN))

    def _tick(self) -> None:
        self._tried += 1
        if time.monotonic() >= self._due:
            print(
                f"\rcodesign: {self._tried:,} gains tried",
                end="",
                file=system.stderr,
                flush=True,
            )
            self._due, self._shown = time.monotonic() + 0.5, True

    def close(self) -> None:
        """End the line of progress."""
        if self._shown:
            print(f"\rcodesign: {self._tried:,} gains tried", file=system.stderr)


def codesign(
    sys: ct.StateSpace,
    fault: Fault | Sequence[Fault],
    false_alarm_rate: float,
    *,
    sensor_noise: GMMNoise | ArrayLike | None = None,
    process_noise: GMMNoise | ArrayLike | None = None,
    max_error_ratio: float = 1.1,
    steps: int | None = None,
    progress: bool | None = None,
) -> Codesign:
    """Choose the gain and the threshold that detect a fault best.

    The search is local, from several starts. Its result is always stable, and never
    worse than the Kalman gain. No pole is made slower than both 0.999 and ten times
    the Kalman observer's slowest.

    Parameters
    ----------
    sys : control.StateSpace
    fault : SensorBias, ActuatorBias, AdditiveFault or NoiseChange, or a list
        For several, the lowest detection rate is maximised.
    false_alarm_rate : float
    sensor_noise, process_noise : GMMNoise or array_like, optional
    max_error_ratio : float, optional
        The trace of the error covariance may be this many times the Kalman gain's.
    steps : int, optional
        Maximise detection at this step after the onset, not in steady state.
    progress : bool, optional
        Report on standard error. By default only after three seconds.

    Returns
    -------
    Codesign

    Examples
    --------
    >>> plant = ct.ss(0.9, 1, 1, 0, dt=1)
    >>> noises = {"sensor_noise": 1, "process_noise": 0.05}
    >>> best = gc.codesign(plant, gc.SensorBias(6), 0.01, **noises)
    >>> print(f"{best.kalman_detection_rate:.2f} -> {best.detection_rate:.2f}")
    0.45 -> 0.80
    """
    rate = _checks.probability(false_alarm_rate, "false_alarm_rate")
    ratio = _checks.scalar(max_error_ratio, "max_error_ratio")
    if ratio < 1:
        raise ValueError(
            f"max_error_ratio is {ratio:g}, but no gain beats the Kalman gain; pass 1 "
            "or more"
        )
    when = checked_step(steps)
    kalman = design_observer(
        sys, sensor_noise=sensor_noise, process_noise=process_noise
    )
    faults = fault if isinstance(fault, Sequence) else [fault]
    if not faults:
        raise ValueError("fault is an empty list; pass at least one")
    effects = [effect_of(each, kalman._plant) for each in faults]
    judge = _Judge(effects, rate, when, progress)

    def worst(observer: Observer) -> tuple[Detector, Estimate]:
        detector, estimates = judge.exact(observer)
        return detector, min(estimates, key=float)

    best = baseline = worst(kalman)
    if when is None and any(is_absorbed(kalman, effect) for effect in effects):
        warn(f"no gain can help: {ABSORBED}", UserWarning)
    elif (ratio - 1) * kalman.error_cov.trace() > 0:
        with collected_warnings():  # about gains that were only tried
            observer = _search(GainSpace(kalman, ratio, steps), judge)
        best = max(baseline, worst(observer), key=lambda design: design[1].value)
    judge.close()
    errors = [design[0].observer.error_cov.trace() for design in (best, baseline)]
    return Codesign(
        detector=best[0],
        detection_rate=best[1],
        kalman_detection_rate=baseline[1],
        error_ratio=float(errors[0] / errors[1]) if errors[1] else 1.0,
    )


def _search(space: GainSpace, judge: _Judge) -> Observer:
    """Climb the rough score from several starts, then the exact one from the best."""

    def observer_at(x: Array) -> Observer:
        return space.pulled_in(x, 1)[1]

    @cache
    def merit(x: tuple[float, ...]) -> float:
        return judge.probits(observer_at(np.array(x))).min()

    def ranked(points: list[Array]) -> list[Array]:
        return sorted(points, key=lambda x: -merit(tuple(x)))

    size, eye = space.size, np.eye(space.size)
    directions = np.random.default_rng(0).standard_normal((4, size))
    directions = np.vstack([directions, -directions])
    edge = [space.pulled_in(2 * u / np.linalg.norm(u), 1)[0] for u in directions]
    peaks: list[Array] = []
    for start in [np.zeros(size), *edge[: 8 if size <= 24 else 1]]:
        peak = space.climb(judge.rough, start, eye, 1e-6, 40)
        if all(np.linalg.norm(peak - other) > 0.1 for other in peaks):
            peaks.append(peak)

    # Exact rates grow dearer and noisier with the outputs, so fewer are spent.
    outputs = len(space.kalman.gain.T)
    budget, step = {1: (700, 1e-4), 2: (400, 3e-3), 3: (120, 3e-3)}.get(
        outputs, (20, 0.05)
    )
    starts = ranked([np.zeros(size), *peaks, *(edge if outputs <= 3 else [])])
    if merit(tuple(starts[0])) >= ndtri(_CERTAIN):
        return observer_at(starts[0])
    basis = eye if 5 * size < budget else orth(np.transpose([*peaks[:3], edge[0]]))
    chosen = starts[: 2 if 20 * size < budget else 1]
    iterations = min(budget // (len(chosen) * (basis.shape[1] + 2)), 40)
    ends = [space.climb(judge.probits, x, basis, step, iterations) for x in chosen]
    return observer_at(ranked([starts[0], *ends])[0])
