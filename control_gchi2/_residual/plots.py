"""Densities and tails of noises and residuals, against samples."""

from __future__ import annotations

from typing import Any

import control as ct
import numpy as np
from numpy.typing import ArrayLike
from scipy import stats

from .. import _checks
from .._base import Array
from .._canvas import axes_for, finish, plain
from .._linalg import square_root, whitening
from .._noise.arguments import checked_samples
from .._noise.filtered import FilteredNoise
from .._noise.gmm import GMMNoise
from .._observer.observer import model_of
from .._tables.signals import read_samples
from .distribution import ResidualDistribution, as_mixture, false_alarm_rate


def _inputs(
    distribution: Any, samples: ArrayLike | None
) -> tuple[Any, list[str], Array | None]:
    """What to draw, the signals' names, and the checked samples."""
    if isinstance(distribution, FilteredNoise):
        distribution = as_mixture(distribution)
    if isinstance(distribution, ResidualDistribution):
        outputs = model_of(distribution.observer).plant.outputs
        names = [f"residual {plain(y)}" for y in outputs]
        samples, _ = read_samples(samples, outputs)
    else:
        source = "GMMNoise(...) or residual_distribution(observer)"
        _checks.instance(distribution, GMMNoise, "distribution", source)
        samples, labels = read_samples(samples)
        given = labels or [f"noise[{i}]" for i in range(distribution.dim)]
        names = [plain(str(name)) for name in given]
    data = None if samples is None else checked_samples(samples)
    if data is not None and data.shape[1] != len(distribution.mean):
        raise ValueError(
            f"samples has {data.shape[1]} dimensions but the distribution has "
            f"{len(distribution.mean)}; pass samples x dimensions"
        )
    return distribution, names, data


def density_plot(
    distribution: Any,
    samples: ArrayLike | None = None,
    *,
    log: bool = False,
    ax: Any = None,
    title: str | None = None,
) -> ct.ControlPlot:
    """Plot each signal's density against samples and the Gaussian of equal variance.

    Parameters
    ----------
    distribution : GMMNoise, FilteredNoise or ResidualDistribution
    samples : array_like or DataFrame, optional
        Samples x dimensions, shown as a histogram.
    log : bool, optional
        Use a logarithmic axis, which shows whether a fit has the tails right.
    ax : matplotlib.axes.Axes or array of them, optional
        One for each dimension.
    title : str, optional

    Returns
    -------
    control.ControlPlot
    """
    distribution, names, data = _inputs(distribution, samples)
    axes = axes_for(ax, len(names), sharex=False)
    if len(names) > 1 and isinstance(distribution, ResidualDistribution):
        distribution = distribution._density
    for i, panel in enumerate(axes):
        marginal = distribution
        if isinstance(marginal, GMMNoise):
            marginal = marginal.transform(np.eye(len(names))[[i]])
            if marginal.n_modes > 1000:
                marginal = marginal.reduce()
        mean, std = marginal.mean.item(), marginal.cov.item() ** 0.5 or 1.0
        low, high = mean + std * (7 if log else 4) * np.array([-1, 1])
        floor = 1e-6 / std
        if data is not None:
            if log:
                low, high = data[:, i].min() - std / 2, data[:, i].max() + std / 2
            edges = _bins(data[:, i], low, high)
            heights = np.histogram(data[:, i], edges)[0] / len(data) / np.diff(edges)
            panel.stairs(heights, edges, fill=True, color="0.8", label="samples")
            floor = 0.3 / len(data) / (edges[1] - edges[0])
        x = np.linspace(low, high, 801)
        density = marginal.pdf(x)
        panel.plot(x, density, label="mixture")
        if isinstance(marginal, GMMNoise):
            atoms = marginal.means[marginal.covariances.ravel() == 0, 0]
            if len(atoms):
                panel.vlines(
                    atoms, 0, 1, transform=panel.get_xaxis_transform(), linewidth=1
                )
        gaussian = stats.norm.pdf(x, mean, std)
        panel.plot(x, gaussian, "--", color="C1", linewidth=1, label="Gaussian")
        panel.set(xlabel=names[i], ylabel="density", xlim=(low, high))
        if log:
            peak = max(density[np.isfinite(density)].max(), gaussian.max())
            panel.set(yscale="log", ylim=(floor, 2 * peak))
    return finish(axes, title, "Density")


def _bins(values: Array, low: float, high: float) -> Array:
    """About a hundred bins, each holding a whole number of a quantiser's levels."""
    levels = np.unique(values)
    width = (high - low) / min(100, 2 * len(values) ** 0.5)
    if 1 < len(levels) < len(values) / 10:
        step = np.median(np.diff(levels))
        width = step * max(round(width / step), 1)
        low = levels[0] - step / 2 - width * np.ceil((levels[0] - low) / width)
    return np.arange(low, high + width, width)


def statistic_plot(
    distribution: Any,
    samples: ArrayLike | None = None,
    *,
    threshold: float | None = None,
    log: bool = True,
    ax: Any = None,
    title: str | None = None,
) -> ct.ControlPlot:
    """Plot the distribution of z against the chi-squared table and samples.

    Parameters
    ----------
    distribution : ResidualDistribution, GMMNoise or FilteredNoise
        The residual.
    samples : array_like or DataFrame, optional
        Residuals, samples x outputs.
    threshold : float, optional
        Marked by a line.
    log : bool, optional
        Show the false-alarm rate P(z > threshold) on a logarithmic axis. If false,
        show the cumulative distribution.
    ax : matplotlib.axes.Axes, optional
    title : str, optional

    Returns
    -------
    control.ControlPlot
    """
    (distribution, _, data), axes = _inputs(distribution, samples), axes_for(ax)
    white, panel = whitening(distribution.cov).matrix, axes[0]
    least = 0.005 if not log else 1e-5 if data is None else max(5 / len(data), 1e-6)
    end = max(stats.chi2.isf(least, len(white)), 1.2 * (threshold or 0))
    while false_alarm_rate(distribution, end).value > 2 * least:
        end *= 1.4
    x = end * np.linspace(0, 1, 150 if len(white) <= 3 else 30)[1:] ** 2
    curves: dict[str, tuple[Array, dict[str, Any]]] = {}
    if data is not None:
        z = np.sort((((data - distribution.mean) @ white.T) ** 2).sum(axis=1))
        counted = 1 - np.searchsorted(z, x, side="right") / len(z)
        curves["samples"] = counted, {"color": "0.75", "linewidth": 5}
    curves["mixture"] = false_alarm_rate(distribution, x).value, {"color": "C0"}
    curves["chi-squared table"] = (
        stats.chi2.sf(x, len(white)),
        {"color": "C1", "linestyle": "--"},
    )
    for label, (tail, style) in curves.items():
        panel.plot(
            x,
            np.where(tail > 0, tail, np.nan) if log else 1 - tail,
            label=label,
            **style,
        )
    if threshold is not None:
        panel.axvline(
            threshold, color="k", linestyle=":", linewidth=1, label="threshold"
        )
    panel.set(xlabel="threshold on z", ylabel="P(z ≤ threshold)", xlim=(0, end))
    if log:
        panel.set(yscale="log", ylim=(least, 1), ylabel="false-alarm rate")
    return finish(axes, title, "Distribution of z")


def ellipse_plot(
    distribution: Any,
    threshold: float,
    samples: ArrayLike | None = None,
    *,
    ax: Any = None,
    title: str | None = None,
) -> ct.ControlPlot:
    """Plot the density of a two-output residual with the detector's ellipse.

    Parameters
    ----------
    distribution : ResidualDistribution, GMMNoise or FilteredNoise
        In two dimensions.
    threshold : float
        Residuals outside the ellipse z = `threshold` alarm.
    samples : array_like or DataFrame, optional
        Residuals, samples x 2. Those that alarm are marked.
    ax : matplotlib.axes.Axes, optional
    title : str, optional

    Returns
    -------
    control.ControlPlot
    """
    distribution, names, data = _inputs(distribution, samples)
    mean, cov = distribution.mean, distribution.cov
    white, radius = (
        whitening(cov).matrix,
        _checks.positive(threshold, "threshold") ** 0.5,
    )
    if white.shape != (2, 2):
        raise ValueError(
            f"distribution has noise in {len(white)} of {len(names)} dimensions, but "
            "an ellipse needs two; use density_plot"
        )
    axes, span = axes_for(ax), np.sqrt(cov.diagonal()) * max(1.35 * radius, 3)
    panel, (x, y) = axes[0], np.linspace(mean - span, mean + span, 160).T
    density = distribution.pdf(np.dstack(np.meshgrid(x, y)))
    logs = np.log10(np.clip(density, 1e-300, 1e300))
    levels = np.ceil(2 * logs.max()) / 2 + np.linspace(-4, 0, 9)
    filled = panel.contourf(x, y, logs, levels, cmap="Blues")
    panel.figure.colorbar(filled, ax=panel, label="log10 density")
    angles = np.linspace(0, 2 * np.pi, 200)
    ellipse = mean[:, None] + radius * square_root(cov) @ [
        np.cos(angles),
        np.sin(angles),
    ]
    panel.plot(*ellipse, color="C3", label=f"z = {threshold:.4g}")
    if data is not None:
        outside = data[np.linalg.norm((data - mean) @ white.T, axis=1) > radius]
        panel.plot(*outside[:2000].T, "k.", markersize=2, label="samples that alarm")
    panel.set(xlabel=names[0], ylabel=names[1], xlim=x[[0, -1]], ylim=y[[0, -1]])
    return finish(axes, title, "Residual density and the detector's ellipse")
