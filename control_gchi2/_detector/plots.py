"""The plot of a detector's response."""

from __future__ import annotations

from typing import Any

import control as ct
import numpy as np
from matplotlib.ticker import MaxNLocator

from .._core.base import Array, count
from .._core.canvas import AS_TEXT, TimeAxis, axes_for, envelope, finish, name_axes

_MARKERS = 2000
_MOST_PANELS = 5  # outputs; more get a thin strip each
_PANEL, _STRIPS, _THINNEST, _STATISTIC = 1.1, 5.0, 0.2, 2.4  # heights in inches


def plot_response(
    time: Array,
    residuals: list[tuple[str, Array]],
    statistic: Array,
    threshold: float,
    axis: TimeAxis,
    ax: Any,
    title: str | None,
) -> ct.ControlPlot:
    """Residuals above, and the statistic with threshold and alarms below."""
    residuals = [] if ax is not None and np.size(ax) == 1 else residuals
    time, strips = axis.places(time), len(residuals) > _MOST_PANELS
    height = max(_STRIPS / len(residuals), _THINNEST) if strips else _PANEL
    heights = [height] * len(residuals) + [_STATISTIC]
    axes = axes_for(ax, len(heights), heights=heights)
    for panel, (name, residual) in zip(axes, residuals, strict=False):
        present = ~np.isnan(residual)  # a line through a slow sensor's samples
        panel.plot(*envelope(time[present], residual[present]), linewidth=0.7)
        if strips:
            _as_strip(panel, name, residual[present])
        else:
            name_axes(panel, y=f"residual\n{name}")
    _draw_statistic(axes[-1], time, statistic, threshold)
    axis.mark(axes)
    if not strips:
        axes[-1].figure.align_ylabels(axes)
    elif ax is None:
        axes[-1].figure.get_layout_engine().set(h_pad=0.01, hspace=0)
    default = "Detector response" + ": residuals and their ranges" * strips
    return finish(axes, title, default)


def _as_strip(panel: Any, name: str, values: Array) -> None:
    """With no room for ticks, the name goes to the left and the range to the right."""
    name_axes(panel, y=name, rotation=0, ha="right", va="center", fontsize="small")
    panel.set_yticks([])
    panel.tick_params(axis="x", length=0)
    panel.spines[:].set_color("0.8")
    if len(values):
        span = f"{values.min():.3g} to {values.max():.3g}"
        where = {"transform": panel.transAxes, "va": "center"}
        panel.text(1.01, 0.5, span, fontsize="x-small", **where, **AS_TEXT)


def _draw_statistic(
    panel: Any, time: Array, statistic: Array, threshold: float
) -> None:
    alarms = np.flatnonzero(statistic > threshold)
    finite = statistic[np.isfinite(statistic)]
    top = max(finite.max(initial=0), threshold)
    statistic = np.minimum(statistic, 1.5 * top)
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
    if top > 3 * threshold > 0:  # a transient must not flatten the rest
        _compress_above(panel, threshold, top)
        panel.set_ylim(bottom=min(finite.min(initial=0), 0))
    else:
        panel.locator_params(axis="y", nbins=8)
    name_axes(panel, y="statistic")


def _compress_above(panel: Any, threshold: float, top: float) -> None:
    """A scale that is linear up to the threshold, and logarithmic from there on."""
    span = np.log10(top / threshold)
    panel.set_yscale("symlog", linthresh=threshold, linscale=0.75 * span)
    below = MaxNLocator(4, steps=[1, 2, 2.5, 5, 10]).tick_values(0, threshold)
    # Ticks keep a tenth of the panel's height from the threshold, and from the top.
    first, last = np.log10(threshold) + span / 6, np.log10(top) - span / 6
    decades = 10 ** np.arange(np.ceil(first), last)
    ticks = [
        *(tick for tick in below if tick < 0.8 * threshold),
        threshold,
        *decades[:: len(decades) // 4 + 1],
        float(f"{top:.2g}"),
    ]
    panel.set_yticks(ticks, [f"{tick:.4g}" for tick in ticks])
