"""Sensor and process noise from a plant and its healthy logs."""

from __future__ import annotations

from collections.abc import Iterator
from typing import Any

import control as ct
import numpy as np

from ..._core import limits
from ..._core.base import Array, Immutable, Seed, count, summary
from ..._core.linalg import deviations
from ..._core.progress import takes_progress
from ..._data.plant import Plant
from ..._data.read import read_logs
from ..._data.stamps import Timing
from ..._models.noise.algebra import describe
from ..._models.noise.evidence import Evidence, with_evidence
from ..._models.noise.gmm import GMMNoise, from_factors, from_mixture
from ..._models.noise.process import Factor
from ..._models.observer.observer import Observer, model_of
from ..._models.observer.stability import require_detectable
from ..._probability.mixture import Mixture
from .check import check_noises
from .covariances import Covariances, observable_part, whitest_residuals
from .probes import measure_probes
from .recordings import Recordings, Residuals
from .shapes import fit_shapes

_MOST_STATES = 20
_MOST_OUTPUTS = 10
_DOUBTFUL = 0.05  # the `Covariances.doubt` from which the report names a sensor


class IdentifiedNoise(Immutable):
    """Noises that explain a plant's healthy logs.

    Made by `identify_noise`. It unpacks as ``sensor, process``, and prints how the
    noises fared on the logs and what these could not separate.

    Attributes
    ----------
    sensor_noise : GMMNoise
        With a dimension for each output.
    process_noise : GMMNoise
        With a dimension for each state.

    Examples
    --------
    >>> plant = ct.ss(0.9, 0, 1, 0, dt=1)
    >>> log = gc.simulate(plant, 10_000, sensor_noise=4, process_noise=1, rng=0)
    >>> found = gc.identify_noise(plant, log)
    >>> found.sensor_noise.cov.round(1), found.process_noise.cov.round(1)
    (array([[4.]]), array([[0.9]]))
    """

    sensor_noise: GMMNoise
    process_noise: GMMNoise
    _report: tuple[tuple[str, str], ...]

    def __init__(
        self, sensor_noise: GMMNoise, process_noise: GMMNoise, report: dict[str, str]
    ) -> None:
        self._set(sensor_noise=sensor_noise, process_noise=process_noise)
        self._set(_report=tuple(report.items()))

    def __iter__(self) -> Iterator[GMMNoise]:
        return iter((self.sensor_noise, self.process_noise))

    def __repr__(self) -> str:
        rows: dict[str, object] = {}
        for name, noise in zip(("sensor", "process"), self, strict=True):
            rows[f"{name} noise"] = describe(noise)
            rows[f"{name} std"] = deviations(noise.cov)
        return summary("IdentifiedNoise", rows | dict(self._report))


@takes_progress
def identify_noise(
    sys: ct.StateSpace | Observer,
    outputs: Any,
    inputs: Any = None,
    *,
    operating_point: Any = None,
    transient: int | None = None,
    time: Any = None,
    time_unit: str | float | None = None,
    rng: Seed = 0,
    progress: bool | None = None,
) -> IdentifiedNoise:
    """Estimate the sensor and process noise from healthy recordings.

    With these noises, a detector at a new gain can be tuned without a new
    experiment. The recordings may come from a closed loop.

    Parameters
    ----------
    sys : control.StateSpace or Observer
        Discrete-time, with at most 20 states and 10 outputs. An observer's gain is
        a starting point and is checked as well; its noises are not used.
    outputs, inputs : array_like, DataFrame or control.TimeResponseData
        As in `Detector.run`, or lists of several recordings. A rate q needs about
        100/q samples.
    operating_point : control.OperatingPoint or dict, optional
        The ``outputs`` and ``inputs`` around which the plant's model holds. Give
        the same one to `tune_detector`.
    transient : int, optional
        Samples to drop at the start of each recording. By default, as many as an
        observer is seen to need to settle.
    time, time_unit : optional
        As in `Detector.run`. Stamps of several recordings come as a list.
    rng : int or numpy.random.Generator, optional
        Seeds the search. The default repeats the same result.
    progress : bool, optional
        Show a progress bar, as in `tune_detector`.

    Returns
    -------
    IdentifiedNoise

    Warns
    -----
    AccuracyWarning
        If the noises do not reproduce the recordings' covariance or false-alarm
        rate at three gains, as with a wrong plant model or with coloured or changing
        noise, or if there are fewer than 5,000 samples.

    See Also
    --------
    GMMNoise.fit : For samples of the noise itself.
    calibrate_detector : A threshold for one gain, with no noise model.

    Notes
    -----
    Covariances come from autocovariance least squares. Modes are then added while
    that improves the match to the characteristic functions of many filtered
    residuals. Observers with poles beyond 0.99 are an extrapolation.

    The result is one of many pairs of noises that give the same outputs, and so
    the same residual at every gain. No recording can separate:

    - process noises that differ in how they are spread over the states, when
      there are more states than outputs. The widest is taken, so
      `Observer.error_cov` need not be the true one;
    - sensor noise from process noise that the plant forgets within a step;
    - a sensor's offset from a constant disturbance. The mean goes to the sensor,
      except for the drift of an integrator;
    - noise on unobservable states from none.

    A small error of the plant model is taken for noise, and then the result holds
    only for inputs like the recorded ones.

    Examples
    --------
    >>> plant = ct.ss(0.9, 0, 1, 0, dt=1)
    >>> outliers = gc.GMMNoise([0.95, 0.05], [0, 0], [1, 25])
    >>> log = gc.simulate(plant, 50_000, sensor_noise=outliers, process_noise=1, rng=0)
    >>> sensor, process = gc.identify_noise(plant, log)
    >>> sensor.cov.round(1), process.cov.round(1)
    (array([[2.2]]), array([[1.]]))
    >>> observer = plant.design_observer(
    ...     sensor_noise=sensor, process_noise=process, gain=0.2
    ... )
    >>> detector = gc.tune_detector(observer, 1e-3)
    """
    plant = model_of(sys).plant if isinstance(sys, Observer) else Plant.from_system(sys)
    if plant.disturbance is not None:
        raise ValueError(
            "the observer is blind to a disturbance, which would be taken for process "
            "noise; use calibrate_detector, or pass its plant and logs without one"
        )
    fix = "reduce the model, or use calibrate_detector at each gain"
    limits.check(len(plant.states), _MOST_STATES, "state", "sys", fix)
    limits.check(len(plant.outputs), _MOST_OUTPUTS, "output", "sys", fix)
    if plant.states:
        require_detectable(plant.A, plant.C, plant.states)
    generator = np.random.default_rng(rng)
    logs = read_logs(plant, outputs, inputs, Timing(time, time_unit))
    recordings = Recordings(plant, logs, operating_point, transient)

    part, to, back = observable_part(plant, recordings.scale, generator)
    # A gain that also serves noise filters need not be stable without them.
    own = isinstance(sys, Observer) and len(sys.gain) == len(plant.A)
    gain = to @ sys.gain if own else None
    residuals, estimate = whitest_residuals(part, recordings, gain)
    shapes = fit_shapes(measure_probes(residuals, estimate, generator), generator)
    mixtures = [
        shape.transform(np.linalg.cholesky(cov)).shift(mean)
        for shape, cov, mean in zip(
            shapes, (estimate.R, estimate.Q), _means(residuals), strict=False
        )
    ]
    if not part.states:
        mixtures.append(Mixture.gaussian(np.zeros(0), np.zeros((0, 0))))
    sensor, process = map(from_mixture, mixtures)

    check = check_noises(recordings, residuals, estimate, (sensor, process), gain)
    rates = (f"{rate:.2g} ({name} gain)" for name, rate in check.observed.items())
    report = {
        "samples": f"{residuals.samples:,}, enough for rates down to {check.rate:g}",
        f"tuned for {check.rate:g}": f"the log alarms at {', '.join(rates)}",
        "misfit": "\n".join(check.problems) or "none found",
        "not separated": "\n".join(_ambiguities(plant, estimate)),
    }
    evidence = Evidence(residuals.samples, direct=False)
    sensor = from_mixture(with_evidence(mixtures[0], evidence))
    process = from_factors([Factor(back, with_evidence(mixtures[1], evidence))])
    return IdentifiedNoise(sensor, process, report)


def _means(residuals: Residuals) -> list[Array]:
    """Means of the two noises that give the residual's, mostly the sensor's."""
    path, root = residuals.model.fault_path, residuals.root
    white = np.linalg.inv(root)
    held = np.linalg.solve(np.eye(len(path.F)) - path.F, path.G)
    sensor, process = np.hsplit(white @ (path.J + path.H @ held), [len(root)])
    sensor = sensor @ root
    cheap = 1e-3 / (np.linalg.norm(process) or 1)
    both = np.hstack([sensor, cheap * process])
    means = np.linalg.lstsq(both, white @ residuals.mean, rcond=1e-10)[0]
    return [root @ means[: len(root)], cheap * means[len(root) :]]


def _ambiguities(plant: Plant, estimate: Covariances) -> Iterator[str]:
    """What other noises would explain these recordings as well."""
    if estimate.free:
        yield f"{count(estimate.free, 'combination')} of the covariances' entries"
    doubts = zip(plant.outputs, estimate.doubt, strict=True)
    if names := [name for name, doubt in doubts if doubt > _DOUBTFUL]:
        yield f"sensor noise from process noise on {', '.join(names)}"
    if hidden := len(plant.states) - len(estimate.Q):
        yield f"noise on {count(hidden, 'unobservable state')} from none"
    yield "a sensor's offset from a constant disturbance"
