"""Version 1 of the file format: objects to and from plain dictionaries."""

from __future__ import annotations

from typing import Any, TypeAlias

import numpy as np

from .. import _checks
from .._base import Array
from .._detector.detector import Calibration, Detector
from .._detector.healthy import LAGS
from .._detector.statistic import Statistic
from .._estimate import Estimate
from .._logs.read import read_operating_point
from .._noise.arguments import checked_covariance, checked_mixture
from .._noise.gmm import Factor, GMMNoise
from .._noise.mixture import Mixture
from .._observer.observer import Observer
from .._observer.plant import Plant
from .._residual.moments import Moments

Record: TypeAlias = dict[str, Any]
_ESTIMATES = "false_alarm_rate", "run_length"


def _record(value: Any) -> Any:
    """A named tuple of arrays as a dictionary of lists."""
    if value is None:
        return None
    items = value._asdict().items()
    return {k: v.tolist() if isinstance(v, np.ndarray) else v for k, v in items}


def _array(record: Record, key: str, *shape: int) -> Array:
    array = _checks.real_array(record[key], key)
    if array.shape != shape and (array.size or np.prod(shape)):
        raise ValueError(f"{key} has shape {array.shape}, not {shape}")
    return array.reshape(shape)


def _mixture(record: Record) -> Mixture:
    stored = [_checks.real_array(record[key], key) for key in Mixture._fields]
    if not stored[1].size:  # the process noise of a plant without states
        return Mixture.gaussian(np.zeros(0), np.zeros((0, 0)))
    # Keep the stored bits: normalising again could change the last one.
    checked = checked_mixture(*stored)
    exact = all(
        a.shape == b.shape and np.abs(a - b).max() <= 1e-12 * np.abs(b).max()
        for a, b in zip(stored, checked, strict=True)
    )
    return Mixture(*stored) if exact else checked


def write_noise(noise: GMMNoise) -> Record:
    """Independent parts, each a mixture behind a matrix."""
    return {
        "parts": [{"matrix": G.tolist(), **_record(mix)} for G, mix in noise._factors]
    }


def read_noise(record: Record) -> GMMNoise:
    """The inverse of `write_noise`."""
    dim, factors = len(record["parts"][0]["matrix"]), []
    for part in record["parts"]:
        mixture = _mixture(part)
        factors.append(
            Factor(_array(part, "matrix", dim, mixture.means.shape[1]), mixture)
        )
    return GMMNoise._from_factors(factors)


def write_observer(observer: Observer) -> Record:
    """Plant, gain and noises."""
    return {
        "plant": _record(observer._plant),
        "gain": observer.gain.tolist(),
        "sensor_noise": write_noise(observer.sensor_noise),
        "process_noise": write_noise(observer.process_noise),
    }


def read_observer(record: Record) -> Observer:
    """The inverse of `write_observer`."""
    stored = record["plant"]
    names = [tuple(map(str, stored[key])) for key in ("inputs", "outputs", "states")]
    m, p, n = map(len, names)
    shapes = {"A": (n, n), "B": (n, m), "C": (p, n), "D": (p, m)}
    A, B, C, D = (_array(stored, key, *shape) for key, shape in shapes.items())
    plant = Plant.from_system(Plant(A, B, C, D, stored["dt"], *names).system())
    return Observer(
        plant,
        _array(record, "gain", n, p),
        plant.sensor_noise(read_noise(record["sensor_noise"])),
        plant.process_noise(read_noise(record["process_noise"])),
    )


def write_detector(detector: Detector) -> Record:
    """Everything that running needs, so that loading computes no rate."""
    statistic = detector._statistic
    known = {name: vars(detector).get(name) for name in _ESTIMATES}
    return {
        "kind": statistic.kind,
        "threshold": detector.threshold,
        "window": statistic.window,
        "drift": statistic.drift,
        **{name: value and vars(value) for name, value in known.items()},
        "residual": _record(statistic.moments),
        "density": _record(statistic.density),
        "operating_point": {k: v.tolist() for k, v in detector.operating_point.items()},
        "calibration": _record(detector._calibration),
        "observer": write_observer(detector.observer),
    }


def read_detector(record: Record) -> Detector:
    """The inverse of `write_detector`."""
    observer = read_observer(record["observer"])
    p, residual = len(observer._plant.outputs), record["residual"]
    moments = Moments(
        _array(residual, "mean", p),
        _array(residual, "cov", p, p),
        _array(residual, "scale", p),
    )
    checked_covariance(moments.cov + np.diag(1e-12 * moments.scale**2), "cov")
    density = record["density"] and _mixture(record["density"])
    if calibration := record["calibration"]:
        correlation = _array(calibration, "autocorrelation", LAGS, p)
        calibration = Calibration(**calibration | {"autocorrelation": correlation})
    threshold = _checks.scalar(record["threshold"], "threshold")
    known = {name: Estimate(**record[name]) for name in _ESTIMATES if record[name]}
    return Detector._assemble(
        observer,
        threshold,
        Statistic(record["kind"], moments, record["window"], record["drift"], density),
        read_operating_point(observer._plant, record["operating_point"]),
        calibration,
        **known,
    )


def retuned(detector: Detector) -> Detector:
    """A detector whose file was edited, with nothing kept that was derived."""
    if detector._calibration is not None:
        raise ValueError("it was edited, so its calibrated rate no longer holds")
    names = "kind", "window", "drift", "operating_point"
    options = {name: getattr(detector, name) for name in names}
    return Detector(detector.observer, detector.threshold, **options)


TYPES: dict[str, tuple[type, Any, Any]] = {
    "noise": (GMMNoise, write_noise, read_noise),
    "observer": (Observer, write_observer, read_observer),
    "detector": (Detector, write_detector, read_detector),
}
