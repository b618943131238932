"""Plots that compare designs: ROC curves, the co-design trade, attack sets."""

from __future__ import annotations

from typing import Any

import control as ct

from .._common.base import Array
from .._common.canvas import axes_for, entry, finish, name_axes
from .._common.estimate import Estimate


def plot_roc(
    curves: dict[str, tuple[Estimate, Estimate]], ax: Any, title: str | None
) -> ct.ControlPlot:
    """Detection rates against false-alarm rates, with a band for their errors."""
    axes = axes_for(ax)
    for label, (false_alarms, power) in curves.items():
        order = false_alarms.value.argsort()
        rates = false_alarms.value[order]
        (line,) = axes[0].semilogx(rates, power.value[order], label=entry(label))
        low, high = (limit[order] for limit in power.interval)
        axes[0].fill_between(
            rates, low, high, color=line.get_color(), alpha=0.2, linewidth=0
        )
    name_axes(axes[0], "false-alarm rate", "detection rate")
    axes[0].set_ylim(-0.02, 1.02)
    return finish(axes, title, "Receiver operating characteristic")


def plot_tradeoff(
    points: list[tuple[float, float]],
    kalman: float,
    label: str,
    ax: Any,
    title: str | None,
) -> ct.ControlPlot:
    """Detection rates against error ratios, from the Kalman gain's rate on."""
    axes, points = axes_for(ax), sorted([(1.0, kalman), *points])
    axes[0].plot(*zip(*points, strict=True), "o-", markersize=4, label=entry(label))
    axes[0].plot(1, kalman, "ks", label="Kalman gain")
    ratio = "trace of the error covariance / the Kalman gain's"
    name_axes(axes[0], ratio, "detection rate")
    axes[0].set_ylim(-0.02, 1.02)
    return finish(axes, title, "Estimation error against detection")


def plot_attack(
    outlines: dict[str, Array],
    states: list[str],
    steps: int | None,
    ax: Any,
    title: str | None,
) -> ct.ControlPlot:
    """Closed outlines in two states, or intervals in one."""
    axes = axes_for(ax)
    for row, (name, points) in enumerate(outlines.items(), len(axes[0].lines)):
        label = entry(name)
        if len(states) == 1:
            axes[0].plot(
                points[:2, 0], [row, row], "|-", markersize=14, linewidth=3, label=label
            )
            axes[0].set(yticks=[], ylim=(-1, row + 1))
        else:
            (line,) = axes[0].plot(*points.T, label=label)
            axes[0].fill(*points.T, color=line.get_color(), alpha=0.15)
            name_axes(axes[0], y=states[1])
            axes[0].margins(y=0.18)  # room for the legend
    name_axes(axes[0], states[0])
    when = "without end" if steps is None else f"of {steps} steps"
    return finish(axes, title, f"Reach of a stealthy attack {when}", "upper left")
