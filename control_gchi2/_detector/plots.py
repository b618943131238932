"""The plot of a detector's response."""

from __future__ import annotations

from typing import Any

import control as ct
import numpy as np

from .._base import Array, count
from .._canvas import axes_for, envelope, finish, plain

_MARKERS = 2000


def plot_response(
    time: Array,
    residuals: dict[str, Array],
    statistic: Array,
    threshold: float,
    time_label: str,
    ax: Any,
    title: str | None,
) -> ct.ControlPlot:
    """Residuals above, and the statistic with threshold and alarms below."""
    residuals = {} if ax is not None and np.size(ax) == 1 else residuals
    axes = axes_for(ax, len(residuals) + 1, ratios=[1] * len(residuals) + [2.2])
    for panel, (label, residual) in zip(axes, residuals.items(), strict=False):
        panel.plot(*envelope(time, residual), linewidth=0.7)
        panel.set_ylabel(f"residual\n{plain(label)}")

    alarms = np.flatnonzero(statistic > threshold)
    finite = statistic[np.isfinite(statistic)]
    top = max(finite.max(initial=0), threshold)
    statistic, panel = np.minimum(statistic, 1.5 * top), axes[-1]
    panel.plot(*envelope(time, statistic), linewidth=0.7)
    panel.axhline(threshold, color="k", linestyle="--", linewidth=1, label="threshold")
    total = count(len(alarms), "alarm")
    if len(alarms) > _MARKERS:  # the highest in each stretch of time
        stretch = alarms * _MARKERS // len(time)
        order = np.lexsort((-statistic[alarms], stretch))
        alarms = alarms[order[np.unique(stretch[order], return_index=True)[1]]]
    panel.plot(
        time[alarms], statistic[alarms], ".", color="C3", markersize=4, label=total
    )
    if top > 10 * threshold > 0:  # a transient must not flatten the rest
        panel.set_yscale(
            "symlog", linthresh=threshold, linscale=np.log10(top / threshold) / 2
        )
        decades = 10 ** np.arange(np.ceil(np.log10(2 * threshold)), np.log10(top))
        ticks = [0, threshold, *decades[:: len(decades) // 5 + 1]]
        panel.set_yticks(ticks, [f"{tick:.4g}" for tick in ticks])
        panel.set_ylim(bottom=min(finite.min(initial=0), 0))
    panel.set_ylabel("statistic")
    panel.set_xlabel(time_label)
    panel.figure.align_ylabels(axes)
    return finish(axes, title, "Detector response")
