"""Plots that compare designs: ROC curves, the co-design trade, attack sets."""

from __future__ import annotations

from collections.abc import Iterable, Mapping
from typing import TYPE_CHECKING, Any

import control as ct

from .._base import Array
from .._canvas import axes_for, finish, plain

if TYPE_CHECKING:
    from .codesign import Codesign
    from .roc import RocCurve


def roc_plot(
    curves: Mapping[str, RocCurve] | Iterable[RocCurve],
    *,
    ax: Any = None,
    title: str | None = None,
) -> ct.ControlPlot:
    """Plot the ROC curves of several designs on one figure.

    Parameters
    ----------
    curves : dict of RocCurve, or list
        The keys label the curves.
    ax : matplotlib.axes.Axes, optional
    title : str, optional

    Returns
    -------
    control.ControlPlot
    """
    if not isinstance(curves, Mapping):
        listed = curves if isinstance(curves, Iterable) else [curves]
        curves = {f"{i}: {curve._name}": curve for i, curve in enumerate(listed)}
    axes = axes_for(ax)
    for label, curve in curves.items():
        order = curve.false_alarm_rates.value.argsort()
        rates, power = curve.false_alarm_rates.value[order], curve.detection_rates
        (line,) = axes[0].semilogx(rates, power.value[order], label=plain(str(label)))
        low, high = (limit[order] for limit in power.interval)
        axes[0].fill_between(
            rates, low, high, color=line.get_color(), alpha=0.2, linewidth=0
        )
    axes[0].set(xlabel="false-alarm rate", ylabel="detection rate", ylim=(-0.02, 1.02))
    return finish(axes, title, "Receiver operating characteristic")


def tradeoff_plot(
    designs: Iterable[Codesign],
    *,
    label: str = "co-design",
    ax: Any = None,
    title: str | None = None,
) -> ct.ControlPlot:
    """Plot what estimation error buys in detection.

    Parameters
    ----------
    designs : list of Codesign
        Results of `codesign` for one problem and several `max_error_ratio`.
    label : str, optional
    ax : matplotlib.axes.Axes, optional
    title : str, optional

    Returns
    -------
    control.ControlPlot
    """
    listed = list(designs) if isinstance(designs, Iterable) else [designs]
    if not listed:
        raise ValueError("designs is empty; pass results of codesign")
    axes, kalman = axes_for(ax), listed[0].kalman_detection_rate.value
    points = sorted(
        [(1.0, kalman), *((d.error_ratio, d.detection_rate.value) for d in listed)]
    )
    axes[0].plot(*zip(*points, strict=True), "o-", markersize=4, label=plain(label))
    axes[0].plot(1, kalman, "ks", label="Kalman gain")
    axes[0].set(
        xlabel="trace of the error covariance / the Kalman gain's",
        ylabel="detection rate",
        ylim=(-0.02, 1.02),
    )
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
        label = plain(name)
        if len(states) == 1:
            axes[0].plot(
                points[:2, 0], [row, row], "|-", markersize=14, linewidth=3, label=label
            )
            axes[0].set(yticks=[], ylim=(-1, row + 1))
        else:
            (line,) = axes[0].plot(*points.T, label=label)
            axes[0].fill(*points.T, color=line.get_color(), alpha=0.15)
            axes[0].set_ylabel(plain(states[1]))
            axes[0].margins(y=0.18)  # room for the legend
    axes[0].set_xlabel(plain(states[0]))
    when = "without end" if steps is None else f"of {steps} steps"
    return finish(axes, title, f"Reach of a stealthy attack {when}", "upper left")
