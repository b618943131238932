"""The smallest faults that a design can diagnose."""

from __future__ import annotations

from typing import Any

from .._core import checks, limits
from .._core.progress import takes_progress
from .._detector.detector import Detector, parts_of
from .._detector.diagnosing import reference_of
from .._diagnosis.candidates import BIAS, candidates_of
from .._diagnosis.isolability import Isolability, isolability_of
from .._models.faults.faults import effect_of
from .._models.faults.signatures import named_faults
from .._models.observer.observer import Observer


@takes_progress
def isolability(
    detector: Detector | Observer,
    faults: Any = None,
    *,
    samples: int = 100,
    probability: float = 0.9,
    progress: bool | None = None,
) -> Isolability:
    """Find how large each fault must be to be found, and to be told from the others.

    The sizes are those that `Detector.diagnose` needs. They depend on the plant, its
    sensors and their noise, and not on the gain or the threshold.

    Parameters
    ----------
    detector : Detector or Observer
    faults : list or dict of faults, optional
        As in `Detector.diagnose`.
    samples : int, optional
        How many samples the log holds after the onset.
    probability : float, optional
        With which the answer is to be right.
    progress : bool, optional
        Show a progress bar, as in `tune_detector`.

    Returns
    -------
    Isolability

    See Also
    --------
    smallest_bias : The size at which the detector itself alarms.

    Examples
    --------
    With one sensor on an integrator, a slow drift of the sensor is a bias of the input:

    >>> tank = ct.ss(1, 1, 1, 0, dt=1, inputs="pump", outputs="level")
    >>> observer = tank.design_observer(sensor_noise=1, process_noise=0.01)
    >>> drift = gc.AdditiveFault(sensor=np.arange(500))
    >>> faults = {"drift": drift, "pump": gc.ActuatorBias(1)}
    >>> gc.isolability(observer, faults).told_apart["pump"]
    {'drift': inf}
    """
    if isinstance(detector, Observer):
        detector = Detector(detector, 0)
    parts, samples = parts_of(detector), checks.integer(samples, "samples")
    limits.check(samples, limits.HORIZON, "sample", "samples", "ask about fewer")
    probability = checks.probability(probability, "probability")
    healthy = reference_of(parts)
    for fault in () if faults is None else named_faults(faults).values():
        effect_of(fault, parts.model.plant, parts.model.noises)
    every = candidates_of(faults, parts.model, healthy.white).fitted
    candidates = [c for c in every if faults is not None or c.shape == BIAS]
    return isolability_of(healthy, candidates, samples, probability)
