"""A detector as a block for `control.interconnect`."""

from __future__ import annotations

from typing import Any

import control as ct
import numpy as np

from .._base import Array
from .._observer.observer import Observer
from .statistic import Statistic


def detector_system(
    observer: Observer,
    statistic: Statistic,
    threshold: float,
    offsets: Array,
    name: str | None,
) -> ct.NonlinearIOSystem:
    """The observer's system with the statistic's memory, statistic and alarm added."""
    linear, (F, G, H, J) = observer.system(), observer._residual_filter()
    n, p = len(F), len(H)
    memory = [f"memory[{i}]" for i in range(statistic.empty_memory(1).size)]

    def evaluate(x: Array, u: Array) -> tuple[Array, Array, Array]:
        residual = H @ x[:n] + J @ (u - offsets)
        level = np.abs(u[:p]) + np.abs(H) @ np.abs(x[:n])
        score = statistic.scores(residual[None, None], level)
        value, after = statistic.accumulate(score, x[None, n:], threshold)
        return residual, value[0], after[0]

    def update(t: float, x: Array, u: Array, params: Any) -> Array:
        after = evaluate(x, u)[2] if memory else x[n:]
        return np.concatenate([F @ x[:n] + G @ (u - offsets), after])

    def output(t: float, x: Array, u: Array, params: Any) -> Array:
        residual, value, _ = evaluate(x, u)
        return np.concatenate([x[:n], residual, value, value > threshold])

    return ct.NonlinearIOSystem(
        update,
        output,
        inputs=linear.input_labels,
        outputs=[*linear.output_labels, "statistic", "alarm"],
        states=[*linear.state_labels, *memory],
        dt=True if linear.dt is None else linear.dt,
        name=name,
    )
