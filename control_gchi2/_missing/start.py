"""What a log leaves open: the first estimate, whole turns, and missing inputs.

An observer starts at a given state, at rest (x = F x + G (y, u)), or from a diffuse
prior. An output that wraps is taken on the turn nearest to its prediction. A missing
input is held at its last value, and its error counts as a noise.
"""

from __future__ import annotations

from collections.abc import Callable
from typing import Any, NamedTuple, TypeVar

import numpy as np

from .._arguments.signals import read_vector
from .._common import checks
from .._common.base import Array
from .._core.observer import ResidualModel
from .._core.plant import wrapped
from .._numerics.linalg import deviations, lyapunov
from .kalman import BLIND, Kalman

GUESSED = 1e4  # added variance, in steady variances, of an output that is only guessed
_SLIGHT = 1.0  # energy of a transient, in variances, too small to shift the start


def read_start(model: ResidualModel, initial_state: Any) -> Array | str:
    """The first estimate in the model's coordinates, or "steady" or "estimate".

    None stands for a plant that starts at zero.
    """
    if initial_state is None:
        return mean_start(model)
    if isinstance(initial_state, str):
        if initial_state not in ("steady", "estimate"):
            raise ValueError(
                f"initial_state is {initial_state!r}; pass a state, 'steady' or "
                "'estimate'"
            )
        # A disturbance leaves no plant at rest.
        return initial_state if model.projection is None else "estimate"
    state, names = np.zeros(len(model.gain)), model.plant.states
    if np.isscalar(initial_state):
        state[: len(names)] = checks.scalar(initial_state, "initial_state")
    else:
        # The states of the noises' filters may be given too.
        if len(names) < model.estimated == np.size(initial_state):
            names += tuple(f"x[{i}]" for i in range(len(names), model.estimated))
        given = read_vector(initial_state, names, "initial_state", "states")
        state[: len(names)] = given
    x = model.basis.inverse @ state
    return x + mean_start(model) if len(names) < model.estimated else x


def mean_start(model: ResidualModel) -> Array:
    """The estimate of a plant at zero that leaves the error at its steady mean.

    Noises with a mean bias the estimate: E[x - xh] = b. A start from xh = 0 would
    alarm until that has built up, so xh = (0, the noise filters' mean states) - b.
    """
    n, (F, _, H, _) = len(model.plant.A), model.dynamics
    x = model.basis.inverse[:, n:] @ model.noisy_plant.noise.state.mean
    if not (x := x - model.state.mean).any():
        return np.zeros(len(x))
    energy = np.diag(H @ lyapunov(F, np.outer(x, x)) @ H.T)
    return x * (energy > _SLIGHT * model.output().cov.diagonal()).any()


def at_rest(model: ResidualModel, row: Array) -> Array:
    """The estimate x = F x + G (y, u) if this row had held for ever."""
    F, G, _, _ = model.residual_filter
    return np.linalg.solve(np.eye(len(F)) - F, G @ np.nan_to_num(row))


def diffuse(model: ResidualModel, view: Array, x: Array) -> tuple[Array, Array]:
    """A diffuse prior (x, E): E is so large that the next rows overrule x.

    The states of a noise's filter are only as unknown as that noise lets them be.
    """
    n = len(model.plant.A)
    if n == model.estimated:
        shown = np.where(view > 0, view, np.inf)
        return x, np.diag(BLIND / 10 / len(view) / shown**2)
    (T, inverse), (mean, cov) = model.basis, model.noisy_plant.noise.state
    plant, noise = np.hsplit(inverse, [n])
    shown = view @ np.abs(plant)
    root = plant * (BLIND / 10 / max(n, 1)) ** 0.5 / np.where(shown > 0, shown, np.inf)
    x = plant @ T[:n] @ x + noise @ (mean - T[n:] @ model.state.mean)
    return x, root @ root.T + noise @ cov @ noise.T


def delay_lines(model: ResidualModel) -> tuple[Array, Array]:
    """For each state, which signal of (y, u) it only repeats, and its line's length.

    Such states make up a dead time. The others have -1 as their signal.
    """
    (A, B, C, *_), L = model.noisy_plant, model.gain
    rows, n = np.hstack([A - L @ C, L, B]), len(A)
    is_copy = (np.count_nonzero(rows, axis=1) == 1) & (rows.sum(axis=1) == 1)
    # Follow each copy back, with -1 for a state that is none. A signal leads to itself.
    source = np.r_[np.where(is_copy, rows.argmax(axis=1), -1), n : rows.shape[1], -1]
    for _ in range(n.bit_length()):
        source = source[source]
    signals = np.maximum(source[:n] - n, -1)
    return signals, np.bincount(signals + 1)[signals + 1]


def within_ranges(
    model: ResidualModel, x: Array, E: Array, ranges: Array, *, persists: bool
) -> Array:
    """A diffuse E, narrowed for the states that hold past values of the signals.

    Such a value is off by no more than that signal's range in the healthy recordings,
    plus the estimate x's distance from the operating point. To a statistic that
    averages, the error `persists`, so it counts once for each step of the dead time.
    """
    signals, lengths = delay_lines(model)
    states, (T, inverse) = np.flatnonzero(signals >= 0), model.basis
    bounds = (ranges[signals] + np.abs(T @ x)) ** 2 * (lengths if persists else 1)
    scales, variances = np.ones(len(x)), np.einsum("ab,ab->a", T @ E, T)[states]
    scales[states] = np.sqrt(np.fmin(bounds[states] / (variances + 1e-300), 1))
    narrow = inverse * scales @ T
    return np.asarray(narrow @ E @ narrow.T)


def recentred(kalman: Kalman, periods: Array, x: Array, E: Array, y: Array) -> Array:
    """Move x to explain the outputs y whose predicted variance exceeds `GUESSED`.

    A diffuse E is finite, so an output that is large enough would pass for a surprise.
    """
    C = kalman.predictor.C
    residual = wrapped(y - C @ x, periods) / kalman.units
    shown = (C / kalman.units[:, None])[used := ~np.isnan(residual)]
    variances, axes = np.linalg.eigh(shown @ E @ shown.T)
    weights = axes.T @ residual[used] / np.where(variances > GUESSED, variances, np.inf)
    return np.asarray(x + E @ shown.T @ axes @ weights)


# Outputs that wrap around, such as angles.

_Result = TypeVar("_Result", bound=tuple[Any, ...])
_UNSEEN = 0.01  # deviations by which a whole turn may move the residual


def whole_turns(model: ResidualModel, cov: Array) -> Array:
    """(p, n), the change of the estimate for a whole turn of each output.

    That is the state at rest under y = period. It is zero for an output that does not
    wrap, or whose turns the plant remembers, as a spring would.
    """
    (F, G, H, J), periods = model.innovation_filter, np.diag(model.plant.periods)
    turns = np.linalg.solve(np.eye(len(F)) - F, G[:, : len(cov)] @ periods)
    left = np.abs(H @ turns + J[:, : len(cov)] @ periods)
    slack = _UNSEEN * deviations(cov)[:, None] + 1e-12 * periods.max()
    return np.asarray(turns * (left <= slack).all(axis=0)).T


class TooManyTurns(Exception):
    """The turns were guessed wrongly more often than was allowed."""


def on_nearest_turns(
    run: Callable[[Array], _Result], rows: Array, periods: Array, tries: float = np.inf
) -> _Result:
    """``run(rows)``, with each wrapping output on the turn nearest to its prediction.

    The result starts with the residuals. The turns are guessed from the outputs' steps,
    and mended in place at the first wrong one, at most so many `tries`.
    """
    if not len(columns := np.flatnonzero(periods)):
        return run(rows)
    for i in columns:
        _unwrap(rows[:, i], periods[i], 0.0)
    while (tries := tries - 1) >= 0:
        result = run(rows)
        turns = np.nan_to_num(np.round(result[0][:, columns] / periods[columns]))
        turns *= ~np.isnan(rows[:, columns])
        if not turns.any():
            return result
        first = int(turns.any(axis=1).argmax())
        for i, wrong in zip(columns, turns[first], strict=True):
            if wrong:
                rows[first, i] -= wrong * periods[i]
                known = np.flatnonzero(~np.isnan(rows[: first + 1, i]))[-4:]
                speeds = np.diff(rows[known, i]) / np.diff(known)
                speed = float(np.median(speeds)) if len(speeds) else 0.0
                _unwrap(rows[first:, i], periods[i], speed)
    raise TooManyTurns


def _unwrap(values: Array, period: float, speed: float) -> None:
    """Add whole periods in place, so each step is within half a period of `speed`."""
    rows = np.flatnonzero(~np.isnan(values))
    turns = np.round((np.diff(values[rows]) - speed * np.diff(rows)) / period)
    values[rows[1:]] -= period * turns.cumsum()


# Standing in for inputs that a log lacks.


class Held(NamedTuple):
    """What is known of each input from the rows so far."""

    value: Array  # (m,), the latest logged value
    age: Array  # (m,), steps since then
    # (5, m), the largest of: -u; u; a change between consecutive rows; a change across
    # a hole, for each step; and what consecutive changes leave unexplained of that.
    peaks: Array


def nothing_held(size: int) -> Held:
    """Before the first row, the inputs are taken to be at the operating point."""
    return Held(np.zeros(size), np.zeros(size), np.full((5, size), np.nan))


def hold(held: Held, u: Array) -> tuple[Array, Array | None, Held]:
    """Fill (T, m) inputs with their last values.

    Returns the inputs, their errors' (T, m) variances or None if zero, and the new
    `Held`.
    """
    u = np.asfortranarray(u)  # all that follows goes down the columns
    least, before = u.min(axis=0), held.value + 0 * held.peaks[0]  # NaN before any
    if not np.isnan(least).any() and not held.age.any():
        step = np.abs(u[1:] - u[:-1]).max(axis=0, initial=0)
        step = np.fmax(step, np.abs(u[0] - before))
        peaks = np.fmax(held.peaks, [-least, u.max(axis=0), step, 0 * step, 0 * step])
        return u, None, Held(u[-1].copy(), held.age, peaks)
    rows = np.arange(1, len(u) + 1)[:, None]
    last = np.maximum.accumulate(rows * ~np.isnan(u))
    filled = np.take_along_axis(np.vstack([before, u]), last, axis=0)
    ages = rows - last + held.age * (last == 0)
    changes = np.abs(u - np.vstack([before, filled[:-1]]))
    spans = 1 + np.vstack([held.age, ages[:-1]])
    steps = np.fmax(np.fmax.accumulate(changes * (spans == 1)), held.peaks[2])
    peaks = np.stack([-u, u, steps, changes / spans, changes - spans * steps])
    peaks = np.fmax(np.fmax.accumulate(peaks, axis=1), held.peaks[:, None])
    filled, variances = np.nan_to_num(filled), _held_variance(ages, peaks)
    held = Held(filled[-1].copy(), ages[-1].copy(), peaks[:, -1].copy())
    return filled, variances if variances.any() else None, held


def filled_forward(values: Array, first: float) -> Array:
    """Each value, or the last finite one before it; `first` until there is any."""
    if (finite := np.isfinite(values)).all():
        return values
    return np.append(first, values[finite])[finite.cumsum()]


def hold_over_gap(held: Held, steps: int) -> tuple[Array, Held]:
    """The (m,) typical variance of the held inputs over a gap, and the new `Held`."""
    held = held._replace(age=held.age + steps)
    return _held_variance(held.age, held.peaks) / 2, held


def _held_variance(age: Array, peaks: Array) -> Array:
    """The error variance of an input held for k steps: k min(k speed, range)^2.

    It may have moved at its largest speed so far, but not beyond its range. That error
    persists rather than averaging out, so as a white noise it counts k times. An input
    that is seldom logged may also have made its change in one jump, at any step.
    """
    below, above, step, slope, jump = np.nan_to_num(peaks)
    moved = np.minimum(age * np.maximum(step, slope), below + above)
    return np.maximum(age * moved**2, (age > 0) * (jump.clip(0) / 2) ** 2)
