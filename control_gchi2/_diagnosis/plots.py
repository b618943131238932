"""The plots of a diagnosis, and of what a design could diagnose."""

from __future__ import annotations

from typing import Any, NamedTuple

import control as ct
import numpy as np
from matplotlib.colors import LogNorm

from .._common.base import Array
from .._common.canvas import (
    AS_TEXT,
    TimeAxis,
    axes_for,
    envelope,
    finish,
    name_axes,
    plain,
)

_MOST_OUTPUTS, _MOST_BARS, _MOST_LABELS = 4, 6, 6
_MOST_WRITTEN = 12  # faults, up to which the cells have room for their numbers
_LETTERS = 45  # that fit side by side under the table
_DARKEST = 100  # times the detectable size


class Trace(NamedTuple):
    """One output's innovations and their fit, each thinned to times and values."""

    name: str
    seen: tuple[Array, Array]
    fitted: tuple[Array, Array] | None  # None for an input's logged values


def traces_of(
    names: list[str],
    time: Array,
    innovations: Array,
    fitted: Array,
    places: Array,
    named: list[int],
) -> list[Trace]:
    """The traces of the outputs that are `named` or most affected, in their order."""
    energies = [
        np.inf if a in named[:_MOST_OUTPUTS] else np.nansum(column**2)
        for a, column in enumerate(innovations.T)
    ]
    traces = []
    for a in np.sort(np.argsort(energies)[-_MOST_OUTPUTS:]):
        present = ~np.isnan(values := innovations[places, a])
        if present.any():
            seen = envelope(time[present], values[present])
            fit = envelope(time[present], fitted[places, a][present])
            traces.append(Trace(names[a], seen, fit))
    return traces


def plot_diagnosis(
    traces: list[Trace],
    onsets: list[tuple[float, str]],
    probabilities: dict[str, float],
    axis: TimeAxis,
    ax: Any,
    title: str | None,
    default: str,
) -> ct.ControlPlot:
    """A panel for each trace, and the likeliest verdicts below."""
    likeliest = list(probabilities.items())[:_MOST_BARS]
    heights = [1.4] * len(traces) + [0.3 + 0.2 * len(likeliest)]
    heights[0] += 0.4 + 0.15 * len(onsets[:_MOST_LABELS])  # for the legend and names
    axes = axes_for(ax, len(heights), heights=heights, sharex=False)
    onsets = [(axis.places(time), name) for time, name in onsets]
    for panel, (name, seen, fitted) in zip(axes, traces, strict=False):
        first = panel is axes[0]
        for line, label, style in (
            (seen, "innovation", {"linewidth": 0.6, "color": "0.6"}),
            (fitted, "fitted faults", {"linewidth": 1.4, "color": "C3"}),
        ):
            if line is not None:
                shown = label if first else ""
                panel.plot(axis.places(line[0]), line[1], label=shown, **style)
        for time, _ in onsets:
            panel.axvline(time, color="k", linestyle=":", linewidth=1)
        name_axes(panel, y=f"{name}\n[{'std' if fitted else 'logged'}]")
        if not first and not panel.get_shared_x_axes().joined(panel, axes[0]):
            panel.sharex(axes[0])
    for panel in axes[:-2] if ax is None else []:
        panel.xaxis.set_tick_params(labelbottom=False)
        panel.xaxis.offsetText.set_visible(False)
    axis.mark(axes[:-1])
    axes[0].figure.align_ylabels(axes[:-1])
    _name_onsets(axes[0], onsets[:_MOST_LABELS])

    names, chances = zip(*likeliest[::-1], strict=True)
    bars = axes[-1].barh(range(len(names)), chances)
    axes[-1].bar_label(bars, fmt="%.2f", padding=3, fontsize="small", **AS_TEXT)
    axes[-1].set_yticks(range(len(names)), list(map(plain, names)), **AS_TEXT)
    axes[-1].set(xlim=(0, 1.1), xticks=np.linspace(0, 1, 6))
    name_axes(axes[-1], "probability")
    return finish(axes, title, default, "lower left")


def _name_onsets(panel: Any, onsets: list[tuple[float, str]]) -> None:
    """Label each onset on a line of its own, on the side of the panel's middle."""
    (low, high), middle = panel.get_ylim(), np.mean(panel.get_xlim())
    room = 0.25 * (high - low)  # for the legend below, and for a name above
    panel.set_ylim(low - 1.5 * room, high + room * len(onsets))
    for line, (time, name) in enumerate(onsets):
        side = 1 if time < middle else -1
        panel.annotate(
            plain(name),
            (time, 1),
            (3 * side, -3 - 10 * line),
            xycoords=("data", "axes fraction"),
            textcoords="offset points",
            ha="left" if side > 0 else "right",
            va="top",
            fontsize="small",
            **AS_TEXT,
        )


def plot_isolability(
    names: tuple[str, ...],
    cells: list[list[str]],
    sizes: Array,
    ax: Any,
    title: str | None,
    default: str,
) -> ct.ControlPlot:
    """The sizes as a table, coloured by how far each lies above the diagonal's."""
    (panel,) = axes = axes_for(ax)
    if ax is None and len(names) > _MOST_BARS:
        side = 4 + 0.15 * max(len(names), _MOST_WRITTEN + 2)
        panel.figure.set_size_inches(side + 2, side)
    detectable = np.where(np.isfinite(sizes.diagonal()), sizes.diagonal(), 1)
    ratios = np.clip(sizes / detectable[:, None], 1, _DARKEST)
    image = panel.imshow(ratios, cmap="Blues", norm=LogNorm(1, _DARKEST), aspect="auto")
    written, places = len(names) <= _MOST_WRITTEN, np.arange(len(names))
    text = {"size": "medium" if len(names) <= _MOST_BARS else "small", **AS_TEXT}
    for (i, j), ratio in np.ndenumerate(ratios if written else []):
        colour, weight = "w" if ratio**2 > _DARKEST else "k", "bold" if i == j else None
        style = {"color": colour, "weight": weight, **text}
        panel.text(j, i, cells[i][j], ha="center", va="center", **style)
    labels = [plain(name) for name in names]
    crowded = len(names) * max(map(len, names)) > _LETTERS
    panel.set_xticks(places, labels, rotation=90 if crowded else 0, **text)
    if not written:
        labels = [f"{label} ({cells[i][i]})" for i, label in enumerate(labels)]
    panel.set_yticks(places, labels, **text)
    rows = "fault" if written else "fault (its detectable size)"
    name_axes(panel, "told from (on the diagonal, from no fault)", rows)
    for draw in panel.hlines, panel.vlines:
        draw(places[1:] - 0.5, -0.5, len(names) - 0.5, color="0.8", linewidth=0.5)
    bar = panel.figure.colorbar(image, ax=panel, format="%g")
    name_axes(bar.ax, y="times its detectable size")
    plot = finish(axes, title, default)
    panel.grid(False)
    return plot
