"""A mixture filter for the exported C: the tables of ``filter.c.in``, and its float.

That template follows `_filter.gaussian_sum` and `_filter.step`, with their constants.
It turns each row into scores, which the rest of the C takes as residuals.

Float differs in three ways. An unknown start is less vague. Each update adds its own
rounding error to the variances, so that a covariance stays positive. And the estimate
leaves out an angle's whole turns, which both precisions keep out of the state.
"""

from __future__ import annotations

import math
from fractions import Fraction
from typing import Any, NamedTuple

import numpy as np

from .._common.base import Array, warn
from .._core.plant import wrapped
from .._filter.gaussian_sum import LARGEST_SCORE, POINT, TINY, UNDERFLOW
from .._filter.model import VAGUE, FilterModel
from .._filter.run import LARGEST
from .._filter.step import (
    CAP,
    CEILING,
    DRIFT,
    FAR,
    GROWTH,
    GUESSED,
    LEAST_GROWTH,
    LIMIT,
    OVERGROWN,
    REPEATED,
)
from .._numerics.linalg import lyapunov
from .._numerics.mixture import Mixture
from .._parts import Parts
from .c_tables import Float32Trial, form_of


class _Precision(NamedTuple):
    """The constants that depend on the digits and the range of a number."""

    vague: float  # as `VAGUE`; an update from it must leave two digits
    negligible: float  # weight
    least_tail: float  # that has all its digits
    largest: float  # value, so that its square is finite
    newton_steps: int  # for the inverse of the normal distribution
    size: int  # in bytes


_PRECISIONS = {
    "double": _Precision(VAGUE, TINY, 3e-308, LARGEST, 2, 8),
    "float": _Precision(1e5, 1e-30, 1e-36, 1e18, 1, 4),
}
_MOST_BYTES = 2**20  # of the filter's arrays
_FAINTEST = 1e-26  # variance of an output, next to which float's `negligible` is so
_MOST_BLUR = 0.01  # of a score's variance, that rounding the covariance may add
_MOST_TURNS = 1000  # of one angle, after which those geared to it are back in step
_EXACT = 1e-9  # relative error of an equation that is taken to hold
_JUMPED = 18  # rows at the self-test's end, enough to lose an output and find it again
_USE_DOUBLE = "use dtype='double'"


class FilterCode(NamedTuple):
    """What fills the filter's templates. The `sizes` are both words and tables."""

    sizes: dict[str, int]
    tables: dict[str, Any]
    flags: dict[str, Any]

    @classmethod
    def of(cls, model: FilterModel, dtype: str) -> FilterCode:
        """The code for a linear filter, unless it is too large or needs more digits."""
        precision, single = _PRECISIONS[dtype], dtype == "float"
        if single:
            _require_float(model)
        sizes, turns = _array_sizes(model, precision), _whole_turns(model)
        tables = {
            **_plant_tables(model),
            **_start_tables(model, precision.vague / VAGUE),
            "WHOLE_TURNS": turns,
            "ROOT_HALF": math.sqrt(0.5),
            "NORMAL_PEAK": 1 / math.sqrt(2 * math.pi),
            "NEWTON_STEPS": precision.newton_steps,
            "NEGLIGIBLE": precision.negligible,
            "LEAST_TAIL": precision.least_tail,
            "LARGEST_VALUE": precision.largest,
            "ROUNDING": _margin(model),
            "LARGEST_SCORE": LARGEST_SCORE,
            "NEAREST_DECIDES": UNDERFLOW,
            "POINT_MASS": POINT,
            "FAR_SCORE": FAR,
            "SURPRISE_CAP": CAP,
            "SURPRISE_DRIFT": DRIFT,
            "SURPRISE_LIMIT": LIMIT,
            "SURPRISE_CEILING": CEILING,
            "REPEATED": REPEATED,
            "WIDENING": GROWTH,
            "LEAST_WIDENING": LEAST_GROWTH * model.scales,
            "LEAST_VARIANCES": LEAST_GROWTH / VAGUE * model.vague,
            "OVERGROWN": OVERGROWN,
        }
        flags = {
            "inputs": len(model.plant.inputs),
            "wraps": model.wraps,
            "turns": turns.any(),
            "counts_turns": turns.any() and not single,
            "compares": sizes["PAIRS"],
        }
        return cls(sizes, sizes | tables, flags)


def _array_sizes(model: FilterModel, precision: _Precision) -> dict[str, int]:
    """The sizes of the C's arrays, from the most Gaussians that a row can bring."""
    (p, n), kept = model.C.shape, model.n_modes
    apart = kept * len(model.row_noise.weights)
    modes = max(len(noise.weights) for noise in model.sensors)
    first = len(model.first_noise.weights)
    most = max(apart * modes, first)
    # Merges come before each output and after the row. One down to 1 needs no costs.
    compares = (most if p > 1 else first) > apart > 1 or most > kept > 1
    pairs = most * (most - 1) // 2 * compares
    each = 4 + n + n * n + (2 * (n + p) + 1) * compares
    if (needed := (most * each + pairs) * precision.size) > _MOST_BYTES:
        raise ValueError(
            f"this filter cannot be exported to C, since a row needs {needed:,} bytes "
            f"for {most} Gaussians over {n} states: n_modes={kept}, times "
            f"{apart // kept} modes of the process noise, times {modes} of a sensor's; "
            "design it with a smaller n_modes or noises of fewer modes, or export a "
            "detector on an observer"
        )
    return {
        "SIZE": max(n, 1),  # C has no empty arrays
        "FEATURES": max(n, 1) + p,
        "KEPT_GAUSSIANS": kept,
        "MOST_SENSOR_MODES": modes,
        "MOST_GAUSSIANS": most,
        "PAIRS": pairs,
    }


def _plant_tables(model: FilterModel) -> dict[str, Any]:
    """The plant and its noises. Each sensor's modes are padded to the same number."""
    counts = [len(noise.weights) for noise in model.sensors]
    sensors = np.zeros((3, len(counts), max(counts)))
    for i, noise in enumerate(model.sensors):
        sensors[:, i, : counts[i]] = [array.ravel() for array in noise]
    return {
        "A": model.A,
        "B": model.B,
        "C": model.C,
        "D": model.D,
        "C_CARRIED": model.C * model.carried,
        "SEES": model.sees.astype(float),
        "PERIOD": model.periods,
        **_noise_tables("FIRST", model.first_noise),
        **_noise_tables("ROW", model.row_noise),
        "SENSOR_MODES": np.array(counts, float),
        "SENSOR_WEIGHTS": sensors[0],
        "SENSOR_MEANS": sensors[1],
        "SENSOR_VARIANCES": sensors[2],
        "SENSOR_BIASES": model.sensor_means,
    }


def _noise_tables(name: str, noise: Mixture) -> dict[str, Any]:
    return {
        f"{name}_MODES": len(noise.weights),
        f"{name}_WEIGHTS": noise.weights,
        f"{name}_MEANS": noise.means,
        f"{name}_COVS": noise.covariances,
    }


def _start_tables(model: FilterModel, shrink: float) -> dict[str, Any]:
    """The default, given and fresh priors, with the vague variances times `shrink`."""
    n, (mean, cov) = len(model.plant.A), model.start
    fresh_mean, fresh_cov = model.prior(None, np.diag(shrink * model.vague[:n]))
    is_unknown = mean is None and cov is None
    start = (fresh_mean, fresh_cov) if is_unknown else model.prior(mean, cov)
    return {
        "START_MEAN": start[0],
        "START_COV": start[1],
        "START_GUESSES": n * is_unknown,
        "GIVEN_COV": model.prior(np.zeros(n), cov)[1],
        "FRESH_MEAN": fresh_mean,
        "FRESH_COV": fresh_cov + model.row_noise.moments()[1],
        "VAGUE_PRECISIONS": model.precisions / shrink,
        "ONLY_A_GUESS": GUESSED * math.sqrt(shrink) * model.scales,
    }


def _whole_turns(model: FilterModel) -> Array:
    """(p, size), for each angle a change t of the state that no output can tell.

    So A t = t, and C t is whole turns: of that angle alone if it can be, or else of all
    that are geared to it. It is zero if the plant remembers turns, as a spring would.
    """
    n, periods = len(model.plant.A), model.periods
    turns, angles = np.zeros(model.C.shape), periods > 0
    states = np.sqrt(np.where(model.vague > 0, model.vague / VAGUE, 1))[:n]
    units = np.where(angles, periods, np.sqrt(model.scales))
    drift = model.plant.A * states / states[:, None] - np.eye(n)
    shown = model.plant.C * states / units[:, None]

    def at_rest(outputs: Array, wanted: Array) -> Array | None:
        """A state that stays, at which these outputs have the `wanted` turns."""
        sizes = np.abs(shown[outputs]).max(axis=1, initial=TINY)
        rows = np.vstack([drift, shown[outputs] / sizes[:, None]])
        sides = np.concatenate([np.zeros(n), wanted[outputs] / sizes])
        t = np.linalg.lstsq(rows, sides, rcond=_EXACT)[0]
        holds = np.abs(rows @ t - sides).max() <= _EXACT * np.abs(sides).max()
        return t if holds else None

    for i in np.flatnonzero(angles & shown.any(axis=1)):
        own, every = np.arange(len(periods)) == i, shown.any(axis=1)
        t = at_rest(every, own)
        if t is None and (t := at_rest(every & (own | ~angles), own)) is not None:
            ratios = [Fraction(r).limit_denominator(_MOST_TURNS) for r in shown @ t]
            common = math.lcm(*(ratio.denominator for ratio in ratios))
            t = at_rest(every, np.array([float(ratio * common) for ratio in ratios]))
        if t is not None:
            turns[i, :n] = t * states * (np.abs(t) > _EXACT * np.abs(t).max())
    return turns


def example_log(parts: Parts, model: FilterModel, rows: int, farthest: float) -> Array:
    """(T, p + m) signals for the self-test, from a plant that starts at zero.

    The second half has ever larger outliers, and then a jump. The log ends early if an
    unstable plant's output passes `farthest` deviations.
    """
    rng, steps = np.random.default_rng(0), np.arange(rows)[:, None]
    A, B, C, D = model.A, model.B, model.C, model.D
    spreads = np.sqrt(model.scales)
    responses = np.abs(np.array([D, C @ B, C @ A @ B]) / spreads[:, None])
    effects = responses.max(axis=(0, 1)) * 10
    u = np.sin(steps / (3 + np.arange(B.shape[1]))) / np.where(effects > 0, effects, 1)
    y = np.hstack([noise.sample(rows, rng) for noise in model.sensors]) + u @ D.T
    widest = np.sqrt([noise.covariances.max() for noise in model.sensors])
    outliers = (2 * steps / rows - 1).clip(0) * (-1.0) ** steps * (steps % 7 == 0)
    faults = np.where(steps < rows - _JUMPED, outliers, 1)
    y += faults * 2 * FAR * np.maximum(widest, spreads)
    if len(A):
        z = model.prior(np.zeros(len(model.plant.A)), None)[0]
        z = z + model.first_noise.sample(1, rng)[0]
        for k, noise in enumerate(model.row_noise.sample(rows, rng)):
            if k and (np.abs(C @ z) > farthest * spreads).any():
                y, u = y[:k], u[:k]
                break
            y[k] += C @ z
            z = A @ z + B @ u[k] + noise
    signals, p = np.hstack([y, u]) + parts.offsets, len(C)
    signals[:, :p] = wrapped(signals[:, :p], model.periods)
    return np.asarray(signals)


# Single precision


def _margin(model: FilterModel) -> float:
    """The share of each variance that an update in float adds for its rounding."""
    return len(model.A) * float(np.finfo("f4").eps)


def _require_float(model: FilterModel) -> None:
    """Refuse a filter whose variances a float cannot hold."""
    n, cov = len(model.plant.A), model.start[1]
    most = _PRECISIONS["float"].vague / VAGUE
    if cov is not None and (cov.diagonal() * model.precisions[:n] > most).any():
        raise ValueError(
            "initial_cov is too large for dtype='float', whose first updates would "
            "lose all their digits; for an unknown start, design the filter without "
            f"initial_state and initial_cov, or {_USE_DOUBLE}"
        )
    if model.scales.min() < _FAINTEST:
        raise ValueError(
            f"an output has a variance of {model.scales.min():.3g}, which is too small "
            "for dtype='float'; use units in which the signals are nearer to one, or "
            f"{_USE_DOUBLE}"
        )
    if model.linearised is None:
        raise ValueError(
            "what dtype='float' does to this filter cannot be checked, since its plant "
            "has no stable Kalman observer; design_observer on its noises says why, or "
            f"{_USE_DOUBLE}"
        )


class FilterTrial(Float32Trial):
    """Measures a filter's rounding on the linear observer that is most like it."""

    def __init__(self, parts: Parts, model: FilterModel, healthy: Array) -> None:
        linear, to_scores = parts.model.for_faults()
        if len(to_scores) < len(model.C):
            raise ValueError(
                "some combination of the outputs has no noise, so in dtype='float' its "
                f"score would be all rounding; give it a sensor_noise, or {_USE_DOUBLE}"
            )
        whiten = parts.statistic.whitener.matrix @ to_scores
        form = form_of(linear, whiten, incremental=False)
        mean, turn = np.zeros(len(model.C)), np.eye(len(whiten))
        super().__init__(form, parts.offsets, mean, whiten, turn, healthy)

        margins = _margin(model) * linear.error.cov.diagonal()
        added = lyapunov(form.F, form.FROM_PLANT * margins @ form.FROM_PLANT.T)
        shown = to_scores @ form.C
        if (blur := (shown @ added @ shown.T).diagonal().max()) > _MOST_BLUR:
            warn(
                "in dtype='float', the filter's covariance lacks digits, and rounding "
                f"adds about {blur:.0%} to the variance of a prediction, which hides "
                "faults and may fail the self-test; choose states that are less alike, "
                "as by sampling a continuous state-space model rather than a transfer "
                f"function, or {_USE_DOUBLE}"
            )

    def _whitened(self, signals: Array, origin: Array, dtype: str) -> Array:
        """The whitened scores, with states that are as large as the signals."""
        F, G, C, D, _, rest, *_ = self._form
        L, driven = np.hsplit(G, [p := len(C)])
        tables = F + L @ C, driven + L @ D, C, D, L, rest
        A, B, C, D, L, rest = (table.T.astype(dtype) for table in tables)
        v = signals.astype(dtype) - origin.astype(dtype)
        x, pushes, residuals = v[0] @ rest, v[..., p:] @ B, v[..., :p] - v[..., p:] @ D
        for residual, push in zip(residuals, pushes, strict=True):
            residual -= x @ C
            x = x @ A + push + residual @ L
        return np.asarray(residuals @ self._whiten.T.astype(dtype), float)
