"""The tables with which the C follows its error covariance through missing values."""

from __future__ import annotations

from itertools import product
from typing import Any

import numpy as np
from scipy.special import chdtri

from ..._core.base import Array
from ..._core.linalg import deviations, observed_powers, square_root
from ..._detector.parts import Parts
from ..._filtering.filter import Filter
from ..._filtering.innovations import MissingData
from ..._filtering.quantile_map import TAILS
from .forms import Form

MOST_UNKNOWNS = 100  # states and signals, whose covariance the stack then holds twice
# In deviations: what stands for an unknown state or disturbance, as far as the digits
# allow; the prediction that is then only a guess; and the noise of an exact output.
_UNKNOWN = {"double": 1e7, "float": 1e4}
_GUESSED = {"double": 1e4, "float": 1e2}
_RIDGE = {"double": 1e-4, "float": 1e-2}
_LOST, _FORGOTTEN = 300.0, 1e-4  # times `_UNKNOWN`; in deviations
_KNOTS = [2, 4, 6, 8, 10, 12, 14, 16, 18]  # of `TAILS`
_RUNGS = {1: 10, 2: 8, 3: 5, 4: 2, 5: 2}  # by outputs; more outputs go by their number
_FAINT, _BLURRED = 0.03, 30.0  # the range of the added variances that rungs resolve
_OUTAGE = 5.0  # steps that an outage is taken to have lasted
_VIEWED = 128  # steps over which a state's effect on the residual is followed


def hole_tables(parts: Parts, forms: list[Form], dtype: str) -> dict[str, Any]:
    """Under the names that ``holes.c.in`` explains."""
    model, cov = parts.model, parts.statistic.whitener.moments.cov
    kalman, (p, m), n = parts.filters[0].kalman, model.plant.D.shape, len(forms[0].F)
    units, is_exact = kalman.units, len(parts.statistic.whitener.null) > 0
    roots = [square_root(cov), np.diag(units * _RIDGE[dtype] * is_exact)]
    if model.projection is not None:
        scales = model.innovation_units
        scales = scales * (np.linalg.norm(deviations(cov) / scales) or 1)
        lost, _, _ = np.linalg.svd(
            (np.eye(p) - model.projection) * scales / scales[:, None]
        )
        units = np.maximum(units, scales)
        roots.append(scales[:, None] * lost[:, : model.lost] * _UNKNOWN[dtype])
    noise = np.transpose(np.linalg.qr(np.hstack(roots).T, "r"))
    each = [
        _filter_tables(*pair, units) for pair in zip(forms, parts.filters, strict=True)
    ]
    tables = each[0]
    if len(each) > 1:
        tables = {name: np.array([own[name] for own in each]) for name in tables}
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
        "MOST_DOUBT": _UNKNOWN[dtype] / _input_effects(forms[0], each[0], units),
        **_quantile_tables(parts),
    }


def _filter_tables(form: Form, filter: Filter, units: Array) -> dict[str, Array]:
    F, C, D, (L, B) = form.F, form.C, form.D, np.hsplit(form.ENTRY, [len(units)])
    view = (
        np.abs(observed_powers(F, C, max(_VIEWED, len(F)))).max(axis=0).T / units
    ).max(axis=1)
    wander = np.zeros(L.shape)
    if len(own := filter.kalman.wander):
        wander = form.FROM_MODEL @ own
    return {
        "SHOWN": np.hstack([C, np.eye(len(C)), D]),
        "NEXT": np.hstack([F + L @ C, L, B + L @ D]),
        "WANDER": wander,
        "VIEW": np.where(view > 0, view, view.max() or 1),
    }


def _input_effects(form: Form, tables: dict[str, Array], units: Array) -> Array:
    pushes = tables["NEXT"][:, len(form.F) + len(units) :] * tables["VIEW"][:, None]
    effects = np.abs(np.vstack([pushes, form.D / units[:, None]])).max(axis=0)
    return np.where(effects > 0, effects, 1.0)


def _quantile_tables(parts: Parts) -> dict[str, Any]:
    """`QuantileMap` at a few quantiles, of which one is the threshold if it is a z."""
    statistic, quantiles = parts.statistic, parts.quantiles
    shape, p = parts.healthy.shape(statistic), len(statistic.whitener.moments.mean)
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
        knots = _inverted(parts, added, targets)
    elif shape.by_count is not None:
        knots = _inverted(parts, np.tri(p) - 1, targets)
    else:  # a component less takes off what a Gaussian one would add, and no more
        own = chdtri(np.arange(1, p + 1)[:, None], tails)
        whole = chdtri(statistic.whitener.dof, tails)
        knots = np.log(np.maximum(targets * own / whole, targets + own - whole))
    rising = np.maximum.accumulate(knots, axis=1) + 1e-5 * np.arange(len(targets))
    return tables | {"KNOTS": rising}


def _inverted(parts: Parts, added: Array, targets: Array) -> Array:
    """The log z that maps to each target, for rows with -1 for a missing output."""
    cells, entries = len(added), np.arange(len(added))
    outages = np.full(cells, _OUTAGE)
    table = MissingData(added >= 0, outages, added.clip(0), None, None, {})
    logs = np.tile(np.log(targets), (cells, 1))
    low, high = logs - 30, logs + 30
    for _ in range(24):
        middle = (low + high) / 2
        mapped = parts.quantiles(
            np.exp(middle).ravel(), entries.repeat(len(targets)), table
        )
        above = mapped.reshape(cells, -1) > targets
        low, high = np.where(above, low, middle), np.where(above, middle, high)
    return np.asarray(high)


def z_at(parts: Parts, rate: float) -> float:
    """The z of a complete row that is so rare."""
    logs = np.interp(-np.log(rate), -np.log(TAILS), np.log(parts.quantiles.targets))
    return float(np.exp(logs))
