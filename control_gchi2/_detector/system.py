"""A detector as a block for `control.interconnect`."""

from __future__ import annotations

from typing import Any

import control as ct
import numpy as np

from .._base import Array
from .._observer.names import signal_names
from .._observer.plant import wrapped
from .parts import Parts


def detector_system(
    linear: ct.StateSpace, parts: Parts, name: str | None
) -> ct.NonlinearIOSystem:
    """The observer's system with the statistic's memory, statistic and alarm added."""
    statistic, threshold, offsets = parts.statistic, parts.threshold, parts.offsets
    F, G, H, J = linear.A, linear.B, linear.C, linear.D
    n, p = len(F), len(parts.model.plant.outputs)
    # The block's own state starts at zero, so it holds the change since the start.
    start = statistic.initial_memory(1)
    memory = [f"memory[{i}]" for i in range(start.size)]

    periods = np.array(parts.model.plant.periods)

    def measured(x: Array, u: Array) -> Array:
        """Outputs and inputs from the operating point, on the predicted turn."""
        signals = u - offsets
        if periods.any():
            residual = H[-p:] @ x[:n] + J[-p:] @ signals
            signals[:p] += wrapped(residual, periods) - residual
        return signals

    def evaluate(x: Array, u: Array) -> tuple[Array, Array, Array]:
        signals = H @ x[:n] + J @ measured(x, u)
        level = np.abs(u[:p]) + np.abs(H[-p:]) @ np.abs(x[:n])
        sample = statistic.whitener(signals[None, None, -p:], level)
        value, after = statistic.update(sample, start + x[n:], threshold)
        return signals, value[0], (after - start)[0]

    def update(t: float, x: Array, u: Array, params: Any) -> Array:
        after = evaluate(x, u)[2] if memory else x[n:]
        return np.concatenate([F @ x[:n] + G @ measured(x, u), after])

    def output(t: float, x: Array, u: Array, params: Any) -> Array:
        signals, value, _ = evaluate(x, u)
        return np.concatenate([signals, value, value > threshold])

    return ct.NonlinearIOSystem(
        update,
        output,
        inputs=linear.input_labels,
        outputs=[
            *linear.output_labels,
            *signal_names(["statistic", "alarm"], taken=linear.input_labels),
        ],
        states=[*linear.state_labels, *memory],
        dt=True if linear.dt is None else linear.dt,
        name=name,
    )
