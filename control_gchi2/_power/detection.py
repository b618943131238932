"""The probability of an alarm under a fault."""

from __future__ import annotations

import numpy as np
from numpy.typing import ArrayLike

from .. import _checks, _limits
from .._base import Array, Seed, warn
from .._detector.detector import Detector, check_detector
from .._detector.exact import exact_series
from .._detector.lanes import Experiment
from .._detector.simulation import Simulation
from .._estimate import Estimate, stack
from .._faults import Effect, Fault, effect_of
from .._filter import LinearFilter
from .._observer.observer import Observer
from .._parallel import parallel_map
from .._rates.series import Series
from .._rates.solver import Solver
from .._residual.expansion import older_series, residual_series

ABSORBED = (
    "the observer absorbs this fault in steady state (as it does a sensor bias on an "
    "integrating plant), so it alarms no more than without it; pass steps= to see "
    "what shows just after the onset"
)


def checked_steps(steps: ArrayLike | None) -> Array | None:
    """Check steps after the onset."""
    if steps is None:
        return None
    array = _checks.real_array(steps, "steps")
    if not array.size or (array < 0).any() or (array % 1).any():
        raise ValueError("steps must hold whole numbers, with 0 for the onset itself")
    fix = "omit it for the steady state"
    _limits.check(int(array.max()), _limits.HORIZON, "step", "steps", fix)
    return array.astype(int)


def checked_step(steps: int | None) -> Array | None:
    """Check an argument that names one step after the onset."""
    return None if steps is None else checked_steps(_checks.integer(steps, "steps", 0))


def mean_shift(observer: Observer, effect: Effect, last: int | None) -> Array:
    """The change of the residual's mean at steps 0 to `last`, or one steady row."""
    F, entry, C, direct = observer._noise_filter()
    noises = zip(
        effect[1:], (observer.sensor_noise, observer.process_noise), strict=True
    )
    change = np.hstack([(new or old).mean - old.mean for new, old in noises])
    if last is None:
        signal, held = effect.signal[-1] + change, np.linalg.inv(np.eye(len(F)) - F)
        shifts = ((direct + C @ held @ entry) @ signal)[None]
        size = (direct + np.abs(C) @ np.abs(held) @ np.abs(entry)) @ np.abs(signal)
    else:
        signals, start = effect.rows(0, last + 1) + change, np.zeros((1, len(F)))
        shifts = LinearFilter(F, entry, C, direct)(signals[None], start)[0][0]
        size = np.maximum.accumulate(np.abs(shifts))
    # What is left of an absorbed fault is round-off; make it exactly nothing.
    return np.where(np.abs(shifts) > 1e-13 * size, shifts, 0)


def is_absorbed(observer: Observer, effect: Effect) -> bool:
    """Whether a fault leaves no trace in the steady residual."""
    additive = effect.signal.any() and not effect.changes_noise
    return bool(additive and not mean_shift(observer, effect, None).any())


def detection_rates(
    experiment: Experiment,
    thresholds: Array,
    steps: Array | None,
    rtol: float | None = None,
    rng: Seed = 0,
    n_jobs: int | None = None,
) -> Estimate:
    """Alarm probabilities for one threshold and any steps, or the other way round."""
    observer, statistic, effect = experiment[:3]
    assert effect is not None
    window, white = statistic.window or 1, statistic.white.matrix
    base = exact_series(observer, statistic)
    if base is None or (
        effect.changes_noise and (window > 1 or len(statistic.white.null))
    ):
        if steps is None:
            return Simulation(experiment.settled(), rtol, rng, n_jobs).rates(thresholds)
        simulation = Simulation(experiment, rtol, rng, n_jobs)
        found = [simulation.after_onset(x, steps) for x in thresholds.ravel().tolist()]
        return stack(found, thresholds.shape + steps.shape)

    shifts = mean_shift(observer, effect, None if steps is None else int(steps.max()))
    shifts = np.vstack(
        [np.repeat(shifts[:1] * (steps is None), window - 1, axis=0), shifts]
    )
    outside = np.isinf(statistic.scores(shifts + statistic.moments.mean))
    after = effect.renoised(observer) if effect.changes_noise else None
    # Steps at which the shift has settled share one computation.
    jobs: dict[object, tuple] = {}
    keys: list[object] = []
    for step in [None] if steps is None else steps.ravel().tolist():
        rows = slice(step or 0, (step or 0) + window)
        mean = (shifts[rows] @ white.T).ravel()
        keys.append(
            None
            if outside[rows].any()
            else (mean.round(12).tobytes(), effect.changes_noise and step)
        )
        if keys[-1] is not None:
            change = None if after is None else (observer, after, white, step)
            jobs[keys[-1]] = base, change, mean, thresholds, rtol
    found_at = dict(
        zip(jobs, parallel_map(_exact_rates, jobs.values(), n_jobs), strict=True)
    )
    found_at[None] = Estimate(
        np.ones(thresholds.shape), 0 * thresholds, "noise-free direction"
    )
    return stack(
        [found_at[key] for key in keys],
        thresholds.shape if steps is None else thresholds.shape + steps.shape,
    )


def _exact_rates(
    series: Series,
    change: tuple[Observer, Observer, Array, int | None] | None,
    mean: Array,
    thresholds: Array,
    rtol: float | None,
) -> Estimate:
    if change is not None:
        before, after, white, step = change
        series = residual_series(after, white, None if step is None else step + 1)
        if step is not None:  # the older terms still come from the healthy noises
            series = series.plus(older_series(before, white, step))
    return Solver(series._replace(mean=mean), rtol).rates(thresholds)


def experiment_for(detector: Detector, fault: Fault) -> Experiment:
    """Check the arguments called `detector` and `fault`."""
    check_detector(detector)
    return detector._experiment()._replace(
        effect=effect_of(fault, detector.observer._plant)
    )


def detection_rate(
    detector: Detector,
    fault: Fault,
    steps: ArrayLike | None = None,
    *,
    rtol: float | None = None,
    rng: Seed = 0,
    n_jobs: int | None = None,
) -> Estimate:
    """Compute the probability that a sample alarms under a fault.

    For a "chi2" detector this uses the exact methods of `false_alarm_rate`. The
    other kinds are simulated.

    Parameters
    ----------
    detector : Detector
    fault : SensorBias, ActuatorBias, AdditiveFault or NoiseChange
    steps : int or array_like of int, optional
        Steps after the onset, which is step 0; ``range(50)`` gives the first fifty.
        The default is the steady state.
    rtol, rng, n_jobs : optional
        As in `tune_detector`.

    Returns
    -------
    Estimate
        In the shape of `steps`.

    Warns
    -----
    UserWarning
        If the steady state is asked for, and the observer absorbs the fault there.

    Examples
    --------
    >>> plant = ct.ss(0.9, 1, 1, 0, dt=1)
    >>> detector = plant.tune_detector(0.01, sensor_noise=1, gain=0.1)
    >>> gc.detection_rate(detector, gc.SensorBias(4), steps=range(3)).value.round(2)
    array([0.91, 0.84, 0.75])
    """
    experiment, when = experiment_for(detector, fault), checked_steps(steps)
    warn_if_absorbed(experiment, when)
    return detection_rates(
        experiment, np.array(detector.threshold), when, rtol, rng, n_jobs
    )


def warn_if_absorbed(experiment: Experiment, steps: Array | None) -> None:
    """Say so when a steady detection rate is only the false-alarm rate."""
    observer, _, effect = experiment[:3]
    if steps is None and effect is not None and is_absorbed(observer, effect):
        passing = "the fault ends at zero, so it leaves no steady trace; pass steps="
        warn(ABSORBED if effect.signal[-1].any() else passing, UserWarning)
