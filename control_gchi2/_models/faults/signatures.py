"""Named faults, and the trace that each leaves in the residual's mean."""

from __future__ import annotations

from collections.abc import Mapping
from typing import Any, NamedTuple

import numpy as np

from ..._core import checks
from ..._core.base import Array
from ..observer.model import ResidualModel
from .faults import (
    ActuatorBias,
    AdditiveFault,
    Bias,
    Fault,
    NoiseChange,
    SensorBias,
    effect_of,
)
from .scenario import Scenario
from .shapes import Drift

_SETTLED = 1e-2  # share of its energy that a transient may still hold when it is cut
_SHOWN = 16.0  # energy at which a signature stands out: four standard deviations
_KINDS: dict[str, Any] = {
    kind.__name__: kind for kind in (SensorBias, ActuatorBias, AdditiveFault)
}


class Signature(NamedTuple):
    """The shift of a residual's mean from a fault's onset on."""

    transient: Array  # (T, p), until it has all but settled
    steady: Array  # (p,)


def named_faults(faults: Any) -> dict[str, Fault]:
    """Check a fault, a list or a dict of faults that add a signal; name each."""
    if isinstance(faults, Fault):
        faults = [faults]
    if not isinstance(faults, Mapping | list | tuple) or not faults:
        raise ValueError(
            "faults must be a list of faults, or a dict that names them, such as "
            "[SensorBias(current=0.1)]"
        )
    pairs = (
        faults.items()
        if isinstance(faults, Mapping)
        else [(repr(f), f) for f in faults]
    )
    named: dict[str, Any] = {}
    for i, (name, fault) in enumerate(pairs):
        if not isinstance(fault, Fault) or isinstance(fault, NoiseChange):
            raise TypeError(
                f"faults holds a {type(fault).__name__}, which adds no signal and so "
                "has no signature; pass a SensorBias, Drift or AdditiveFault, say, "
                "or use kind='cusum' for a noise that grows"
            )
        named[f"{name} #{i}" if name in named else str(name)] = fault
    return named


def signature(model: ResidualModel, fault: Fault, white: Array) -> Signature:
    """A fault's signature in the residual times `white`."""
    effect = effect_of(fault, model.plant, model.noises)
    scenario = Scenario.of(model, effect)
    steady = white @ scenario.steady_shift()
    if effect.grows and len(scenario.signal) > 1:
        # A drift is looked for at the size that it has when it begins to show.
        shifts = scenario.shifts(len(scenario.signal) + len(scenario.path.F)) @ white.T
        steps = int(np.searchsorted((shifts**2).sum(axis=1).cumsum(), _SHOWN))
        return Signature(shifts[: 2 * steps + 1], shifts[min(steps, len(shifts) - 1)])
    first = scenario.shifts(len(scenario.signal) + len(scenario.path.F) + 1) @ white.T
    size = max(np.abs(first).max(initial=0), np.abs(steady).max(initial=0))
    steps = scenario.transient(white, _SETTLED**2 * size) + 1
    shifts = scenario.shifts(steps) @ white.T
    left = ((shifts - steady) ** 2).sum(axis=1)[::-1].cumsum()[::-1]
    matters = left > max(_SETTLED * left[0], _SETTLED**2 * steady @ steady)
    return Signature(shifts[: max(np.count_nonzero(matters), 1)], steady)


def fault_record(fault: Any) -> dict[str, Any]:
    """A fault that adds a signal, as plain data."""
    if isinstance(fault, Drift):
        return fault_record(fault.fault) | {"drifts": True}
    if isinstance(fault, Bias):
        arguments = {"offset": fault.offset, "signals": fault.signals}
    else:
        arguments = {
            name: getattr(fault, name) for name in ("sensor", "actuator", "state")
        }
    return {"type": type(fault).__name__, **arguments, "labels": fault._labels}


def stored_fault(record: Any) -> Fault:
    """The inverse of `fault_record`. A fault stays as it is."""
    if isinstance(record, Fault):
        return record
    checks.instance(record, dict, "a fault", "save")
    arguments = dict(record)
    kind, labels = _KINDS[arguments.pop("type")], arguments.pop("labels")
    if not issubclass(kind, Bias):
        fault = kind(**arguments)
        fault._set(_labels=tuple(map(tuple, labels)))
        return fault
    offset, signals = arguments["offset"], arguments["signals"]
    bias = kind(offset if signals is None else dict(zip(signals, offset, strict=True)))
    bias._set(_labels=tuple(labels))
    return Drift(bias) if arguments.get("drifts") else bias
