"""Simulating a plant under its mixture noises."""

from __future__ import annotations

import control as ct
import numpy as np
from numpy.typing import ArrayLike

from . import _checks
from ._base import Seed, warn
from ._faults import Fault, effect_of
from ._filter import LinearFilter
from ._logs.read import time_rows
from ._noise.gmm import GMMNoise
from ._observer.observer import Observer
from ._observer.plant import Plant


def simulate(
    sys: ct.StateSpace | Observer,
    steps: int,
    inputs: ArrayLike | None = None,
    *,
    sensor_noise: GMMNoise | ArrayLike | None = None,
    process_noise: GMMNoise | ArrayLike | None = None,
    initial_state: ArrayLike | None = None,
    fault: Fault | None = None,
    onset: int = 0,
    rng: Seed = None,
) -> ct.TimeResponseData:
    """Simulate a plant in open loop under mixture noise, with or without a fault.

    Parameters
    ----------
    sys : control.StateSpace, Observer or Detector
        The last two stand for their plant, and their noises are then the default.
    steps : int
    inputs : array_like, optional
        Inputs x time, or one constant for each input. Zero by default.
    sensor_noise, process_noise : GMMNoise or array_like, optional
    initial_state : array_like, optional
        Zero by default.
    fault : SensorBias, ActuatorBias, AdditiveFault or NoiseChange, optional
    onset : int, optional
        The first step on which the fault acts.
    rng : int or numpy.random.Generator, optional
        The same seed gives the same record.

    Returns
    -------
    control.TimeResponseData
        Ready for `Detector.run`.

    Examples
    --------
    >>> plant = ct.ss(0.9, 1, 1, 0, dt=0.1)
    >>> gc.simulate(plant, 100, sensor_noise=0.01, rng=0).outputs.shape
    (100,)
    """
    sys = getattr(sys, "observer", sys)
    if isinstance(sys, Observer):
        sensor_noise = sys.sensor_noise if sensor_noise is None else sensor_noise
        process_noise = sys.process_noise if process_noise is None else process_noise
    plant = sys._plant if isinstance(sys, Observer) else Plant.from_system(sys)
    (A, B, C, D), (p, n) = plant[:4], plant.C.shape
    steps, generator = _checks.integer(steps, "steps"), np.random.default_rng(rng)
    u = np.zeros((1, len(plant.inputs)))
    if inputs is not None:
        u = time_rows(inputs, len(plant.inputs), "inputs", missing=False)
    if len(u) not in (1, steps):
        raise ValueError(
            f"inputs has {len(u):,} samples but steps is {steps:,}; match them"
        )
    u = np.repeat(u, steps // len(u), axis=0)
    x0 = np.zeros(n)
    if initial_state is not None:
        x0 = _checks.vector(initial_state, "initial_state", n, "states")

    eta = plant.sensor_noise(sensor_noise).sample(steps, rng=generator)
    v = plant.process_noise(process_noise).sample(steps, rng=generator)
    if fault is not None:
        effect, onset = effect_of(fault, plant), _checks.integer(onset, "onset", 0)
        if onset >= steps:
            raise ValueError(f"onset is {onset:,}, past the {steps:,} steps; lower it")
        added = np.hsplit(effect.rows(0, steps - onset), [p])
        for noise, changed, signal in zip((eta, v), effect[1:], added, strict=True):
            if changed is not None:
                noise[onset:] = changed.sample(steps - onset, rng=generator)
            noise[onset:] += signal

    with np.errstate(all="ignore"):
        dynamics = LinearFilter(A, np.eye(n), np.eye(n), np.zeros((n, n)))
        x = dynamics((u @ B.T + v)[None], x0[None])[0][0]
        y = x @ C.T + u @ D.T + eta
    size = np.abs(np.hstack([eta, v @ C.T, u @ (C @ B).T])).max() + np.abs(x0).sum()
    if not np.abs(y).max() <= 1e11 * (size + np.abs(v).max(initial=0)):
        warn(
            "the plant is unstable and its outputs have outgrown the precision of the "
            "noise; simulate fewer steps, or close the loop first"
        )
    return ct.TimeResponseData(
        np.arange(steps) * (plant.period or 1.0),
        y.T,
        x.T if n else None,
        u.T if plant.inputs else None,
        issiso=p == 1 and len(plant.inputs) <= 1,
        output_labels=list(plant.outputs),
        state_labels=list(plant.states) or None,
        input_labels=list(plant.inputs) or None,
        title="Simulation under mixture noise",
    )
