"""Simulating a plant under its mixture noises."""

from __future__ import annotations

from typing import Any

import control as ct
import numpy as np
from numpy.typing import ArrayLike

from .._arguments.signals import read_signals, read_vector
from .._common import checks
from .._common.base import Array, Seed, warn
from .._common.progress import takes_progress
from .._core.noise import is_zero, process_of
from .._core.observer import Observer, model_of
from .._core.plant import NoiseLike, Noises, Plant, wrapped
from .._numerics.dynamics import Dynamics, LinearFilter
from .faults import Effect, Fault, distorted, effect_of

_OUTGROWN = 1e11  # outputs this far above the noise keep only five digits of it


@takes_progress
def simulate(
    sys: ct.StateSpace | Observer,
    steps: int,
    inputs: ArrayLike | None = None,
    *,
    sensor_noise: NoiseLike | None = None,
    process_noise: NoiseLike | None = None,
    joint_noise: NoiseLike | None = None,
    initial_state: ArrayLike | None = None,
    fault: Fault | None = None,
    onset: int = 0,
    rng: Seed = None,
    progress: bool | None = None,
) -> ct.TimeResponseData:
    """Simulate a plant in open loop under mixture noise, with or without a fault.

    Parameters
    ----------
    sys : control.StateSpace, Observer or Detector
        The last two stand for their plant, and their noises are then the default.
        Outputs that wrap come within half a period of zero. With a detector, outputs
        and inputs are raw values, around its operating point.
    steps : int
    inputs : array_like or DataFrame, optional
        Inputs x time, one constant for each input, or a table that has them by name.
        By default zero, or the operating point.
    sensor_noise, process_noise, joint_noise : optional
        As in `design_observer`. A filtered noise starts in its steady state.
    initial_state : array_like, optional
        Zero by default.
    fault : optional
        A `SensorBias`, `ActuatorBias`, `Drift`, `SensorGain`, `ActuatorGain`, `Stuck`,
        `AdditiveFault` or `NoiseChange`. The response's inputs are those commanded.
    onset : int, optional
        The first step on which the fault acts.
    rng : int or numpy.random.Generator, optional
        The same seed gives the same record.
    progress : bool, optional
        Show a progress bar, as in `tune_detector`.

    Returns
    -------
    control.TimeResponseData
        Ready for `Detector.run`.

    See Also
    --------
    Detector.run : Runs a detector over the result.

    Examples
    --------
    >>> plant = ct.ss(0.9, 1, 1, 0, dt=0.1)
    >>> gc.simulate(plant, 100, sensor_noise=0.01, rng=0).outputs.shape
    (100,)
    """
    point, sys = getattr(sys, "operating_point", {}), getattr(sys, "observer", sys)
    given = [sensor_noise, process_noise, joint_noise]
    if isinstance(sys, Observer):
        plant, own = model_of(sys).plant, model_of(sys).noises
        given = [b if a is None else a for a, b in zip(given, own, strict=True)]
        if not (
            plant.A.size
            or plant.D.any()
            or any(not is_zero(n) for n in Noises.of(plant, *given))
        ):
            raise ValueError(
                "sys has no states and no noise, as a gate on another filter's "
                "residuals has none; simulating needs a plant, so pass that"
            )
    else:
        plant = Plant.from_system(sys)
    A, B, C, D, (p, n) = plant.A, plant.B, plant.C, plant.D, plant.C.shape
    steps, generator = checks.integer(steps, "steps"), np.random.default_rng(rng)
    checks.record_size(steps, n + p + len(plant.inputs), "steps")
    u0 = point.get("inputs", np.zeros(len(plant.inputs)))
    u = u0[None]
    if inputs is not None:
        u = read_signals(inputs, plant.inputs, "inputs")
    if len(u) not in (1, steps):
        raise ValueError(
            f"inputs has {len(u):,} samples but steps is {steps:,}; match them"
        )
    u = np.repeat(u, steps // len(u), axis=0)
    x0 = np.zeros(n)
    if initial_state is not None:
        x0 = read_vector(initial_state, plant.states, "initial_state", "states")

    noises = Noises.of(plant, *given)
    draws = Noises(
        noises.sensor.sample(steps, rng=generator),
        noises.process.sample(steps, rng=generator),
        np.zeros((steps, n + p))
        if is_zero(noises.joint)
        else noises.joint.sample(steps, rng=generator),
    )
    effect = Effect(np.zeros((1, p + n)))
    if fault is not None:
        effect = effect_of(fault, plant, noises, on_a_log=True)
        onset = checks.integer(onset, "onset", 0)
        if onset >= steps:
            raise ValueError(f"onset is {onset:,}, past the {steps:,} steps; lower it")
        changes = zip(draws, noises, effect.new_noises or (), strict=False)
        for samples, old, new in changes:
            if new is not None:
                _replace(samples, old, new, onset, generator)
        added = effect.added(steps - onset)
        draws.sensor[onset:] += added[:, :p]
        draws.process[onset:] += added[:, p:]
    eta, v = draws.sensor + draws.joint[:, n:], draws.process + draws.joint[:, :n]

    with np.errstate(all="ignore"):
        states = LinearFilter(Dynamics(A, np.eye(n), np.eye(n), np.zeros((n, n))))
        acting = distorted(effect, u, p, onset) - u0
        x = states((acting @ B.T + v)[None], x0[None])[0][0]
        y = x @ C.T + acting @ D.T + eta
    size = np.abs(np.hstack([eta, v @ C.T, u @ (C @ B).T])).max() + np.abs(x0).sum()
    if not np.abs(y).max() <= _OUTGROWN * (size + np.abs(v).max(initial=0)):
        warn(
            "the plant is unstable and its outputs have outgrown the precision of the "
            "noise; simulate fewer steps, or close the loop first"
        )
    read = distorted(effect, y + point.get("outputs", 0), 0, onset)
    return ct.TimeResponseData(
        np.arange(steps) * (plant.period or 1.0),
        wrapped(read, np.array(plant.periods)).T,
        x.T if n else None,
        u.T if plant.inputs else None,
        issiso=p == 1 and len(plant.inputs) <= 1,
        output_labels=list(plant.outputs),
        state_labels=list(plant.states) or None,
        input_labels=list(plant.inputs) or None,
        title="Simulation under mixture noise",
    )


def _replace(
    samples: Array, old: Any, new: Any, onset: int, rng: np.random.Generator
) -> None:
    """Draw the samples from the onset on from a new noise; see `NoiseChange`."""
    before, after = process_of(old), process_of(new)
    if not len(after.dynamics.F):
        samples[onset:] = new.sample(len(samples) - onset, rng=rng)
        return
    samples[:onset], state = before.run(onset, before.steady_state_sample(rng), rng)
    state = state @ before.handover(after).T
    samples[onset:] = after.run(len(samples) - onset, state, rng)[0]
