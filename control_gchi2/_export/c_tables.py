"""The constant tables of the exported C, under the names that its templates use.

With v for the outputs and inputs, less the operating point, the C's observer is

    r = v[outputs] - C x - D v[inputs],    x <- F x + G v,    w = WHITEN (r - MEAN)

In float it is incremental: v is their change since the last sample, x is the estimate
less its value at rest, and r gains HELD times their last level.

`Form` holds those tables. Through missing values the C runs a Kalman filter, from
`hole_tables`, or else follows one bound on its error, from `Coasting`. `Float32Trial`
repeats the C in NumPy, to measure what rounding does to the false-alarm rate.
"""

from __future__ import annotations

import math
from itertools import product
from typing import Any, NamedTuple

import numpy as np
from scipy.special import chdtri

from .._common.base import Array
from .._core.observer import ResidualModel
from .._core.run import Whitened
from .._core.statistic import Statistic
from .._missing.filter import Filter
from .._missing.innovations import TAILS, MissingData
from .._missing.start import mean_start
from .._numerics.dynamics import Dynamics
from .._numerics.linalg import (
    deviations,
    lyapunov,
    observed_powers,
    spectral_radius,
    square_root,
)
from .._numerics.roots import bisect_each
from .._running.runner import Runner

# The observer's equations, in the form that suits each precision

_UNSEEN = 1e-4  # weight of each state on its own, which keeps the coordinates regular


class Form(NamedTuple):
    """The tables of one observer. F, G, C and D are as in the module's equations."""

    F: Array
    G: Array
    C: Array
    D: Array
    HELD: Array  # (p, p + m), the steady-state gain from the signals to the residual
    REST: Array  # the steady-state gain from the signals to the model's states
    TO_PLANT: Array  # from x to the plant's states
    FROM_PLANT: Array
    PLANT_AT_REST: Array  # from constant signals to the plant's states
    START: Array  # the mean of the first x
    ENTRY: Array  # G, if the signals themselves drove these states
    FROM_MODEL: Array  # from the model's states to x


def _gramian_root(F: Array, H: Array) -> Array:
    """T with |T x|² = Σ |H F^k x|²: a root of the regularised observability Gramian."""
    view = np.abs(observed_powers(F, H, len(F) + 1)).max(axis=(0, 1))
    view = np.where(view > 0, view, view.max(initial=0) or 1)
    scaled = H / view
    weights = scaled.T @ scaled + _UNSEEN**2 * np.eye(len(F))
    values, axes = np.linalg.eigh(lyapunov((F * view[:, None] / view).T, weights))
    return (axes * np.sqrt(values.clip(_UNSEEN**2, None))).T * view


def form_of(model: ResidualModel, whiten: Array, *, incremental: bool) -> Form:
    """The observer's tables, in the model's states unless `incremental`.

    The incremental states are output-normal: scaled by their effect on the whitened
    residual, so that a rounding error in any of them does the same small harm.
    """
    (F, G, H, J), (n, p) = model.innovation_filter, model.plant.C.T.shape
    to_plant, from_plant = model.basis.matrix[:n], model.basis.inverse[:, :n]
    start = mean_start(model)
    if not len(F):  # C has no empty arrays
        F, G, H = np.zeros((1, 1)), np.zeros((1, J.shape[1])), np.zeros((p, 1))
        to_plant, from_plant = np.zeros((0, 1)), np.zeros((1, 0))
        start = np.zeros(1)
    steady = np.linalg.solve(np.eye(len(F)) - F, G)
    # Exactly zero for an output that integrates, whose size then never matters.
    dynamics = Dynamics(F, G, H, J)
    held = np.transpose([dynamics.steady_output(e) for e in np.eye(G.shape[1])])
    at_rest, entry, T = to_plant @ steady, G, np.eye(len(F))
    if incremental:
        shown = whiten @ H
        if model.lost:  # what the residual hides is still rounded with the outputs
            shown = np.vstack([shown, H / model.innovation_units[:, None]])
        T = _gramian_root(F, shown)
        inverse = np.linalg.inv(T)
        F, G, H = T @ F @ inverse, -T @ F @ steady, H @ inverse
        to_plant, from_plant, start = to_plant @ inverse, T @ from_plant, T @ start
    estimate = to_plant, from_plant, at_rest, start
    return Form(F, G, -H, -J[:, p:], held, steady, *estimate, T @ entry, T)


# One number that bounds the error left by missing values. Python follows that error's
# covariance exactly, which takes a time in the cube of the states.

# A step multiplies the bound by the slowest pole to the power `_SLOWER`, but by no less
# than `_FASTEST`, or more if there are many states.
_SLOWER, _FASTEST = 0.7, 0.1
_MOST_OUTPUTS = 8  # up to which every set of missing ones is tried
_UNSEEN_DISTURBANCE = 1e8  # deviations that a disturbance may add in one step unseen


class Coasting(NamedTuple):
    """The recursion of a bound b on the error in w, in standard deviations.

    b <- FADING b, or else hypot(GROWTH b, ADDED); plus PUSH' (the held inputs' errors).
    """

    FADING: float  # with all outputs
    GROWTH: float  # without some
    ADDED: float  # the corrections that were missed
    PUSH: Array  # for each unit by which a held input is off
    unstable: bool  # whether the error itself can grow without bound

    @classmethod
    def of(cls, models: list[ResidualModel], whiten: Array, cov: Array) -> Coasting:
        """The bound that holds for the observers of all these plants."""
        each = [_coasting(model, whiten, cov) for model in models]
        worst = (np.max(field, axis=0) for field in zip(*each, strict=True))
        fading, growth, added, push, unstable = worst
        return cls(float(fading), float(growth), float(added), push, bool(unstable))


def _coasting(model: ResidualModel, whiten: Array, cov: Array) -> Coasting:
    """The bound for one observer, in a norm under which F shrinks by `fading`."""
    (_, B, C, D, L), F = model.predictor, model.dynamics.F
    if not len(F):
        return Coasting(0.0, 0.0, 0.0, np.zeros(D.shape[1]), False)
    fading = max(model.slowest_pole**_SLOWER, _FASTEST ** (1 / max(len(F) / 8, 1)))
    T = _gramian_root(F / fading, whiten @ C)
    inverse = np.linalg.inv(T)
    F, L, C = T @ F @ inverse, T @ L, C @ inverse
    parts = [np.outer(gain, row) for gain, row in zip(L.T, C, strict=True)]
    if len(C) <= _MOST_OUTPUTS:
        patterns = product([0, 1], repeat=len(C))
        steps = [F + np.tensordot(missing, parts, 1) for missing in patterns]
        growth = max(np.linalg.norm(step, 2) for step in steps)
        unstable = max(map(spectral_radius, steps)) > 1 + 1e-6
    else:
        growth, unstable = fading + sum(np.linalg.norm(part, 2) for part in parts), True
    added = np.linalg.norm(L * np.linalg.norm(square_root(cov), axis=1))
    added += _UNSEEN_DISTURBANCE * model.lost
    push = np.linalg.norm(T @ B, axis=0) + np.linalg.norm(L @ D, axis=0)
    return Coasting(fading, float(growth), float(added), push, unstable)


# The tables with which the C follows its error covariance through missing values

MOST_UNKNOWNS = 100  # states and signals, whose covariance the stack then holds twice
# In deviations: what stands for an unknown state or disturbance, as far as the digits
# allow; the prediction that is then only a guess; and the noise of an exact output.
_UNKNOWN = {"double": 1e7, "float": 1e4}
_GUESSED = {"double": 1e4, "float": 1e2}
_RIDGE = {"double": 1e-4, "float": 1e-2}
_LOST, _FORGOTTEN = 300.0, 1e-4  # times `_UNKNOWN`; in deviations
_KNOTS = [2, 4, 6, 8, 10, 12, 14, 16, 18]  # positions in `TAILS` that the C tabulates
# Rungs, or grid points, of the variance that holes add, by the number of outputs. With
# more outputs, the quantiles depend only on how many are present.
_RUNGS = {1: 10, 2: 8, 3: 5, 4: 2, 5: 2}
_FAINT, _BLURRED = 0.03, 30.0  # the range of the added variances that rungs resolve
_OUTAGE = 5.0  # steps that an outage is taken to have lasted
_VIEWED = 128  # steps over which a state's effect on the residual is followed


def hole_tables(runner: Runner, forms: list[Form], dtype: str) -> dict[str, Any]:
    """The tables of the square-root Kalman filter in ``holes.c.in``."""
    parts = runner.parts
    model, cov = parts.model, parts.statistic.whitener.moments.cov
    kalman, (p, m), n = runner.filters[0].kalman, model.plant.D.shape, len(forms[0].F)
    units, is_exact = kalman.units, len(parts.statistic.whitener.null) > 0
    roots = [square_root(cov), np.diag(units * _RIDGE[dtype] * is_exact)]
    if model.projection is not None:
        scales = model.innovation_units
        scales = scales * (np.linalg.norm(deviations(cov) / scales) or 1)
        removed = (np.eye(p) - model.projection) * scales / scales[:, None]
        lost = np.linalg.svd(removed)[0]
        units = np.maximum(units, scales)
        roots.append(scales[:, None] * lost[:, : model.lost] * _UNKNOWN[dtype])
    noise = np.transpose(np.linalg.qr(np.hstack(roots).T, "r"))
    pairs = zip(forms, runner.filters, strict=True)
    each = [_filter_tables(form, filter, units) for form, filter in pairs]
    tables = each[0]
    # Each input's largest effect on a residual, through the states or directly.
    pushes = tables["NEXT"][:, n + p :] * tables["VIEW"][:, None]
    effects = np.abs(np.vstack([pushes, forms[0].D / units[:, None]])).max(axis=0)
    if len(each) > 1:
        tables = {name: np.array([plant[name] for plant in each]) for name in tables}
    return {
        **tables,
        "UNKNOWNS": n + p + m,
        "COLUMNS": n + 2 * p + m,
        "NOISE": noise,
        "VARIANCE": units**2,
        "GUESSED": units * _GUESSED[dtype],
        "UNKNOWN": _UNKNOWN[dtype],
        "LOST": _LOST * _UNKNOWN[dtype] * n,
        "FORGOTTEN": _FORGOTTEN,
        "TINY": 1e-30 if dtype == "float" else 1e-150,
        # Beyond this, a held input leaves the estimate unknown anyway.
        "MOST_DOUBT": _UNKNOWN[dtype] / np.where(effects > 0, effects, 1.0),
        **_quantile_tables(runner),
    }


def _filter_tables(form: Form, filter: Filter, units: Array) -> dict[str, Array]:
    """One observer's tables, over (state error, innovation, held inputs' errors).

    SHOWN maps those to the residual, and NEXT to the next state error. VIEW is each
    state's largest effect on a residual, in that residual's `units`.
    """
    F, C, D, (L, B) = form.F, form.C, form.D, np.hsplit(form.ENTRY, [len(units)])
    responses = np.abs(observed_powers(F, C, max(_VIEWED, len(F))))
    view = (responses.max(axis=0).T / units).max(axis=1)
    wander = np.zeros(L.shape)
    if len(filter.kalman.wander):
        wander = form.FROM_MODEL @ filter.kalman.wander
    return {
        "SHOWN": np.hstack([C, np.eye(len(C)), D]),
        "NEXT": np.hstack([F + L @ C, L, B + L @ D]),
        "WANDER": wander,
        "VIEW": np.where(view > 0, view, view.max() or 1),
    }


def _quantile_tables(runner: Runner) -> dict[str, Any]:
    """The map from a partial row's z to a complete row's of equal tail probability.

    KNOTS holds a few log quantiles for each class of partial row, and TARGETS those of
    a complete row. One target is the threshold, if that applies to z itself.
    """
    parts = runner.parts
    statistic, quantiles = parts.statistic, runner.quantiles
    shape, p = quantiles.shape, len(statistic.whitener.moments.mean)
    if parts.filter is not None:
        # Holes add no variance to a score, so there is room for the whole of the map.
        added = np.tri(p) - 1
        if p in _RUNGS:
            added = np.array(list(product([-1.0, 0.0], repeat=p)))[:, ::-1]
            added[0] = 0  # a row without any output is not judged
        return {
            "by_pattern": p in _RUNGS,
            "QUANTILES": len(TAILS),
            "TARGETS": np.log(quantiles.targets),
            "KNOTS": _log_quantiles(runner, added, quantiles.targets),
        }
    targets, tails = quantiles.targets[_KNOTS], TAILS[_KNOTS]
    form = statistic.abilities.squared_length
    if form and form.window == 1 and targets[0] < parts.threshold:
        nearest = np.abs(np.log(targets / parts.threshold)).argmin()
        at, logs = np.log(parts.threshold), np.log(quantiles.targets)
        targets[nearest] = parts.threshold
        tails[nearest] = np.exp(np.interp(at, logs, np.log(TAILS)))
    tables: dict[str, Any] = {"QUANTILES": len(targets), "TARGETS": np.log(targets)}
    is_shaped = shape.density is not None and statistic.abilities.smoothing is None
    if is_shaped and p in _RUNGS and not parts.model.lost:
        rung = np.log1p(_BLURRED / _FAINT) / (_RUNGS[p] - 1)
        levels = [-1, *(_FAINT * np.expm1(rung * np.arange(_RUNGS[p])))]
        added = np.array(list(product(levels, repeat=p)))[:, ::-1]
        added[0] = 0  # a row without any output is not judged
        tables |= {"RUNGS": _RUNGS[p], "RUNG": float(rung), "FAINT": _FAINT}
        knots = _log_quantiles(runner, added, targets)
    elif shape.by_count is not None:
        knots = _log_quantiles(runner, np.tri(p) - 1, targets)
    else:  # a component less takes off what a Gaussian one would add, and no more
        partial = chdtri(np.arange(1, p + 1)[:, None], tails)
        whole = chdtri(statistic.whitener.dof, tails)
        knots = np.log(np.maximum(targets * partial / whole, targets + partial - whole))
    rising = np.maximum.accumulate(knots, axis=1) + 1e-5 * np.arange(len(targets))
    return tables | {"KNOTS": rising}


def _log_quantiles(runner: Runner, added: Array, targets: Array) -> Array:
    """(rows, targets), the log z that maps to each target, by bisection.

    `added` is (rows, p): the variance that holes add, or -1 for a missing output.
    """
    cells, entries = len(added), np.arange(len(added))
    outages = np.full(cells, _OUTAGE)
    table = MissingData(added >= 0, outages, added.clip(0), None, None, {})
    logs = np.tile(np.log(targets), (cells, 1))

    def is_above(log_z: Array) -> Array:
        rows = entries.repeat(len(targets))
        mapped = runner.quantiles(np.exp(log_z).ravel(), rows, table)
        return np.asarray(mapped.reshape(cells, -1) > targets)

    return bisect_each(is_above, logs - 30, logs + 30, steps=24)[1]


def z_at(runner: Runner, rate: float) -> float:
    """The z that a complete row exceeds with probability `rate`."""
    logs = np.interp(-np.log(rate), -np.log(TAILS), np.log(runner.quantiles.targets))
    return float(np.exp(logs))


# What single precision does to the false-alarm rate

MOST_CHANGE = 0.1  # of the rate
_RUNS, _STEPS = 16, 1500  # of the simulation
_SWEEP = 400  # samples in which a test signal goes through its range and back
_LARGE = 1e5  # times its noise, at which a signal's rounding is measured
_TOP = 0.02  # share of the samples that stand for those near an alarm
_HALVINGS = 12  # most times that the ranges are narrowed


class Rounding(NamedTuple):
    """What rounding to float32 does to a detector's false-alarm rate."""

    change: float  # of the rate, relative, with the signals at the operating point
    ranges: Array  # of each signal, within which the change stays under `MOST_CHANGE`


class Float32Trial:
    """Adds the rounding errors that test signals cause to healthy whitened residuals.

    The observer is linear, so its rounding depends on the sizes of its signals alone.
    They need not be a response of the plant, which may be unstable. `turn` rotates the
    C's w into the statistic's, and `origin` is the operating point.
    """

    def __init__(
        self,
        form: Form,
        origin: Array,
        mean: Array,
        whiten: Array,
        turn: Array,
        healthy: Array,
    ) -> None:
        self._form, self._origin, self._mean = form, origin, mean
        self._whiten, self._turn = whiten, turn
        self._healthy = np.resize(healthy, (_RUNS, _STEPS, healthy.shape[1]))
        rng, (p, q) = np.random.default_rng(0), form.HELD.shape
        # What each signal must move by to move w by one.
        direct = whiten @ np.hstack([np.eye(p), -form.D])
        seen = lyapunov(form.F.T, (whiten @ form.C).T @ whiten @ form.C)
        effects = np.linalg.norm(direct, axis=0) + deviations(form.G.T @ seen @ form.G)
        self._units = 1 / np.where(effects > 0, effects, 1e-30)
        is_noisy = (np.arange(q) < p) & (effects > 0)
        self._jitter = rng.normal(size=(_STEPS, _RUNS, q)) * self._units * is_noisy
        # Half of the runs sweep the range, and half stand near its end.
        phases = rng.uniform(0, 2 * np.pi, (_RUNS, q))
        swept = np.sin(phases + 2 * np.pi / _SWEEP * np.arange(_STEPS)[:, None, None])
        standing = np.sign(np.sin(phases)) * rng.uniform(0.7, 1, (_RUNS, q))
        self._shapes = np.where(np.arange(_RUNS)[:, None] % 2, swept, standing)

    def float32_rate_error(
        self, statistic: Statistic, threshold: float, rate: float
    ) -> Rounding:
        """The change of the false-alarm `rate`, and the ranges that keep it small."""

        def values(w: Array) -> Array:
            memory = statistic.initial_memory(len(w))
            return statistic.update(Whitened.of(w), memory, np.inf)[0].ravel()

        usual = values(self._healthy)

        def change(signals: Array) -> float:
            errors = self._errors(signals + self._jitter, self._origin) @ self._turn.T
            return _rate_change(usual, values(self._healthy + errors), threshold, rate)

        # Each signal gets an equal share of the error, and then all shrink together.
        large = _LARGE * np.diag(self._units)[:, None, None] * self._shapes[:_SWEEP]
        one_by_one = np.hstack([*(large + self._jitter[:_SWEEP])])
        errors = self._errors(one_by_one, 0 * self._origin)
        sizes = np.sqrt((errors**2).reshape(len(large), -1).mean(axis=1) * len(large))
        ranges = np.minimum(_LARGE * self._units / np.maximum(sizes, 1e-20) / 4, 1e30)
        for _ in range(_HALVINGS):
            if (moved := change(ranges * self._shapes)) < MOST_CHANGE / 2:
                break
            ranges *= np.clip(0.8 * math.sqrt(MOST_CHANGE / 2 / moved), 0.1, 0.6)
        decades = 10 ** np.floor(np.log10(ranges))
        return Rounding(change(self._origin), np.floor(ranges / decades) * decades)

    def _errors(self, signals: Array, origin: Array) -> Array:
        """Rounding errors of w, as (runs, steps, dof), from (steps, runs, signals)."""
        single = self._whitened(signals, origin, "f4")
        return (single - self._whitened(signals, origin, "f8")).swapaxes(0, 1)

    def _whitened(self, signals: Array, origin: Array, dtype: str) -> Array:
        """The whitened residual, as the C's incremental observer computes it."""
        F, G, C, D, held, *_ = (table.T.astype(dtype) for table in self._form)
        signals, p = signals.astype(dtype), len(self._mean)
        changes = np.diff(signals, axis=0)
        pushes = changes @ G
        states = np.zeros((len(changes), signals.shape[1], len(F)), dtype)
        for k in range(1, len(changes)):
            states[k] = states[k - 1] @ F + pushes[k - 1]
        predicted = self._mean.astype(dtype) + states @ C + changes[..., p:] @ D
        predicted -= (signals[:-1] - origin.astype(dtype)) @ held
        w = (changes[..., :p] - predicted) @ self._whiten.T.astype(dtype)
        return np.concatenate([w[:1], w]).astype(float)


def _rate_change(usual: Array, rounded: Array, threshold: float, rate: float) -> float:
    """Relative change of the alarm rate, from the statistic before and after rounding.

    If the tail falls as exp(-s x), and rounding moves the largest values by a mean μ
    with a variance v, the change is exp(s |μ| + s² v / 2) - 1.
    """
    share = max(_TOP, min(2 * rate, 0.5))
    middle, level = np.quantile(usual, [0.5, 1 - share]).tolist()
    if threshold <= level:  # so that alarms can simply be counted
        before, after = (int(np.sum(v > threshold)) for v in (usual, rounded))
        return float(abs(after - before) / max(before, 1))
    moves = (rounded - usual)[usual >= level]
    typical = float(usual[usual >= level].mean())
    slope = max(math.log(share / max(rate, 1e-300)), 1) / (threshold - level)
    # An error in w moves a squared length in proportion to its root.
    spread = float(moves.var()) * (threshold - middle) / max(typical - middle, 1e-9)
    return math.expm1(min(slope * abs(float(moves.mean())) + slope**2 * spread / 2, 50))
