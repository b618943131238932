"""The plots of a diagnosis, and of what a design could diagnose."""

from __future__ import annotations

from typing import Any, NamedTuple

import control as ct
import numpy as np
from matplotlib.colors import LogNorm

from .._base import Array
from .._canvas import axes_for, envelope, finish, plain

_MOST_OUTPUTS, _MOST_BARS, _MOST_LABELS = 4, 6, 6
_MOST_WRITTEN = 12  # faults, up to which the cells have room for their numbers
_DARKEST = 100  # times the detectable size


class Trace(NamedTuple):
    """One output's innovations and their fit, each thinned to times and values."""

    name: str
    seen: tuple[Array, Array]
    fitted: tuple[Array, Array]


def traces_of(
    names: tuple[str, ...],
    time: Array,
    innovations: Array,
    fitted: Array,
    places: Array,
) -> list[Trace]:
    """Of the outputs that are most affected, in their own order."""
    energies = [np.nansum(column**2) for column in innovations.T]
    traces = []
    for a in np.sort(np.argsort(energies)[-_MOST_OUTPUTS:]):
        present = ~np.isnan(own := innovations[places, a])
        if present.any():
            lines = (
                envelope(time[present], v[present]) for v in (own, fitted[places, a])
            )
            traces.append(Trace(names[a], *lines))
    return traces


def plot_diagnosis(
    traces: list[Trace],
    onsets: list[tuple[float, str]],
    probabilities: dict[str, float],
    time_label: str,
    ax: Any,
    title: str | None,
    default: str,
) -> ct.ControlPlot:
    """A panel for each trace, and the likeliest verdicts below."""
    axes = axes_for(ax, len(traces) + 1, ratios=[1] * len(traces) + [0.7], sharex=False)
    for panel, (name, seen, fitted) in zip(axes, traces, strict=False):
        first = panel is axes[0]
        panel.plot(*seen, linewidth=0.6, color="0.6", label="innovation" * first)
        panel.plot(*fitted, linewidth=1.4, color="C3", label="fitted faults" * first)
        for time, _ in onsets:
            panel.axvline(time, color="k", linestyle=":", linewidth=1)
        panel.set_ylabel(f"{plain(name)}\n[deviations]")
        if not first:
            panel.sharex(axes[0])
    low, high = axes[0].get_ylim()
    axes[0].set_ylim(low, high + 0.25 * (high - low) * bool(onsets))  # for their names
    labels: dict[float, list[str]] = {}
    for time, name in onsets[:_MOST_LABELS]:
        labels.setdefault(time, []).append(plain(name))
    for time, names in labels.items():
        where = {"xycoords": ("data", "axes fraction"), "textcoords": "offset points"}
        axes[0].annotate(
            "\n".join(names), (time, 1), (3, -3), va="top", fontsize="small", **where
        )
    axes[len(traces) - 1].set_xlabel(time_label)

    likeliest = list(probabilities.items())[:_MOST_BARS][::-1]
    axes[-1].barh(
        [plain(name) for name, _ in likeliest], [value for _, value in likeliest]
    )
    axes[-1].set(xlim=(0, 1), xlabel="Probability")
    return finish(axes, title, default)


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
    own = np.where(np.isfinite(sizes.diagonal()), sizes.diagonal(), 1)
    ratios = np.clip(sizes / own[:, None], 1, _DARKEST)
    image = panel.imshow(ratios, cmap="Blues", norm=LogNorm(1, _DARKEST), aspect="auto")
    for (i, j), ratio in np.ndenumerate(ratios if len(names) <= _MOST_WRITTEN else []):
        colour, weight = "w" if ratio**2 > _DARKEST else "k", "bold" if i == j else None
        panel.text(
            j, i, cells[i][j], ha="center", va="center", color=colour, weight=weight
        )
    places, labels = range(len(names)), [plain(name) for name in names]
    panel.set_xticks(places, labels, rotation=90 * (len(names) > _MOST_BARS))
    panel.set_yticks(places, labels)
    panel.set(xlabel="told from (on the diagonal, from no fault)", ylabel="fault")
    panel.figure.colorbar(
        image, ax=panel, label="times its detectable size", format="%g"
    )
    plot = finish(axes, title, default)
    panel.grid(False)
    return plot
