"""What all plots share: finding axes, thinning long records, and the return value."""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any

import control as ct
import matplotlib.pyplot as plt
import numpy as np

from ._base import Array

_COLUMNS = 1500


def axes_for(
    ax: Any,
    rows: int = 1,
    *,
    ratios: Sequence[float] | None = None,
    sharex: bool = True,
) -> Array:
    """The user's axes as a flat array, or a new column of them."""
    if ax is None:
        height = 4.4 if rows == 1 else min(2.6 + 1.1 * rows, 24)
        _, ax = plt.subplots(
            rows,
            figsize=(7, height),
            sharex=sharex,
            height_ratios=ratios,
            layout="constrained",
        )
    axes = np.ravel(ax)
    if len(axes) != rows:
        raise ValueError(f"ax holds {len(axes)} axes, but this plot needs {rows}")
    return axes


def finish(
    axes: Array, title: str | None, default: str, legend: str = "best"
) -> ct.ControlPlot:
    """Add title, grid and legends, and wrap the result as python-control does."""
    lines = np.empty((len(axes), 1), object)
    for index, ax in enumerate(axes):
        ax.grid(True, alpha=0.3)
        lines[index, 0] = list(ax.lines)
        if ax.get_legend_handles_labels()[0]:
            ax.legend(fontsize="small", loc=legend)
    if title is not None or not axes[0].get_title():
        axes[0].set_title(plain(default) if title is None else title)
    return ct.ControlPlot(
        lines, axes[:, None], axes[0].figure, legend=axes[-1].get_legend()
    )


def plain(label: str) -> str:
    """Keep Matplotlib from reading a signal's name as mathematics."""
    return label.replace("$", r"\$")


def envelope(time: Array, values: Array) -> tuple[Array, Array]:
    """Thin a record to its extremes in each column of pixels, and break it at gaps."""
    steps = np.diff(time)
    pixel = (time[-1] - time[0]) / _COLUMNS
    usual = np.median(steps) if len(steps) else 0
    gaps = np.flatnonzero(steps > max(3 * usual, pixel)) + 1
    if len(time) > 4 * _COLUMNS:
        starts = np.linspace(0, len(time), _COLUMNS, endpoint=False).astype(int)
        starts = np.union1d(starts, gaps)
        extremes = np.fmin.reduceat(values, starts), np.fmax.reduceat(values, starts)
        time, values = np.repeat(time[starts], 2), np.column_stack(extremes).ravel()
        gaps = 2 * np.searchsorted(starts, gaps)
    return np.insert(time, gaps, np.nan), np.insert(values, gaps, np.nan)
