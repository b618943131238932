"""Another filter's residuals and their covariances, in the forms that filters log."""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any

import numpy as np

from .._core import checks
from .._core.base import Array, DataWarning, count, warn
from .containers import Table, is_row, listed, table_of
from .labels import find, text_of
from .signals import ordered_covariance, signals_of
from .sources import collected, paired
from .times import time_columns

_MOST_COMPONENTS = 50  # in a list's items, from which they are taken for recordings


def unpacked(source: Any, cov: Any, p: int | None) -> tuple[Any, Any]:
    """Residuals as any log may hold them, and their `cov`; p counts the components."""
    if hasattr(source, "forecasts_error"):  # statsmodels
        residuals = np.array(source.forecasts_error)
        residuals[:, : getattr(source, "nobs_diffuse", 0)] = np.nan
        return residuals, source.forecasts_error_cov if cov is None else cov
    if type(source).__name__ == "Saver":  # FilterPy
        residuals = _stacked(source.y, 1, p, "residuals")
        # An update without a measurement leaves a residual all the same.
        residuals[[None in np.ravel(z).tolist() for z in source.z]] = np.nan
        return residuals.T, source.S if cov is None else cov
    source, cov = paired(*collected([source], None, None), cov=cov)
    if isinstance(source, list | tuple) and not hasattr(source, "_asdict") and source:
        if _are_samples(source, p):
            return _stacked(source, 1, p, "residuals").T, cov
        if not np.isscalar(source[0]) and source[0] is not None:
            pairs = [unpacked(item, None, p) for item in source]
            own = [each for _, each in pairs]
            return [r for r, _ in pairs], own if cov is None and own[
                0
            ] is not None else cov
    if isinstance(source, np.ndarray) and source.ndim > 1:
        source = source[..., 0] if source.shape[2:] == (1,) else source
        rows, columns = source.shape[:2]
        if source.ndim == 2 and (rows > columns if p is None else rows != p == columns):
            source = source.T
    return source, cov


def _are_samples(items: Sequence[Any], p: int | None) -> bool:
    """Whether a list holds one vector for each sample."""
    shapes = {
        item.shape if type(item) is np.ndarray else (len(item),)
        for item in items
        if type(item) in (np.ndarray, list, tuple)
    }
    size = max((shape[0] for shape in shapes if shape), default=0)
    if not size or any(shape[1:] not in ((), (1,)) for shape in shapes):
        return False
    if p is None:
        return size < min(len(items), _MOST_COMPONENTS)
    return size <= p and (len(items) != p or (p, 1) in shapes)


def _stacked(items: Sequence[Any], axes: int, p: int | None, argument: str) -> Array:
    """Vectors or matrices as one array. Short ones lack their last components."""
    arrays = [
        checks.real_array(np.nan if item is None else item, argument, missing=True)
        for item in items
    ]
    sizes = [round(array.size ** (1 / axes)) for array in arrays]
    stack = np.full((len(items), *[max(*sizes, p or 1)] * axes), np.nan)
    for row, array, size in zip(stack, arrays, sizes, strict=True):
        row[(slice(size),) * axes] = array.reshape([size] * axes)
    return stack


def read_cov(cov: Any, names: Sequence[str], rows: int) -> Array:
    """The covariance of each of so many rows as (p, p, rows); or (p, p, 1) for all."""
    p, cov = len(names), listed(cov)
    if isinstance(cov, list | tuple) and len(cov) == rows > p:
        # A row of one component does not show whether the others are matrices.
        known = (np.shape(item) for item in cov if item is not None)
        shape = next((own for own in known if p == 1 or max(own, default=1) > 1), (1,))
        if axes := min(len(shape) - (shape[1:] == (1,)), 2):
            cov = _stacked(cov, axes, p, "cov")
    if (table := table_of(cov, "cov")) is not None:
        cov = _from_table(cov, table, names)
    array = checks.real_array(cov, "cov", missing=True)
    shape = array.shape
    if shape == (p, p) and (rows != p or np.allclose(array, array.T, 1e-4, 0)):
        return array[..., None]
    if shape in ((rows, p, p), (1, p, p)):
        return array.transpose(1, 2, 0)
    if shape in ((p, p, rows), (p, p, 1)):
        return array
    if shape in ((p, rows), (p, 1), (p,), (), (1,)):
        variances = np.broadcast_to(array.T, (*shape[1:], p)).reshape(-1, p).T
    elif shape in ((rows, p), (rows, p, 1)) or (p, shape) == (1, (rows,)):
        variances = array.reshape(rows, p).T
    else:
        raise ValueError(
            f"cov has shape {shape}, but there are {count(rows, 'row')} of "
            f"{count(p, 'component')}; pass a matrix for each row as {(rows, p, p)}, "
            f"variances as {(rows, p)}, or one {(p, p)} matrix for all"
        )
    matrices = np.zeros((p, *variances.shape))
    np.einsum("aat->at", matrices)[:] = variances
    return matrices


def _from_table(cov: Any, table: Table, names: Sequence[str]) -> Any:
    """One labelled matrix, a column for each variance, or one for each entry."""
    p = len(names)
    if table.single:
        return np.asarray(table.columns[0], float)
    if hasattr(cov, "iloc") and cov.shape == (p, p) and all(find(cov.index, names)):
        return ordered_covariance(cov, names, "cov")
    if not all(places := find(table.labels, names)):
        timing = [] if is_row(table) else time_columns(table, ())
        own = [i for i in range(len(table.labels)) if i not in timing]
        if len(own) not in (p, p * p):
            raise ValueError(
                f"cov has {count(len(own), 'column')}; pass the {p} variances, or all "
                f"{p * p} entries of the matrix, row by row"
            )
        # var_x goes with innov_x; other names can only mean the order.
        stems = _stems([text_of(table.labels[i]) for i in own])
        if sorted(stems) == sorted(_stems(names)):
            own = [own[stems.index(stem)] for stem in _stems(names)]
        places = [[i] for i in own]
    picked = Table(
        [f"{table.labels[i]}" for i, *_ in places],
        [table.columns[i] for i, *_ in places],
    )
    values = signals_of(None, picked, picked.labels, "cov")
    if len(places) > p:
        return values.reshape(-1, p, p)
    return values.T


def _stems(labels: Sequence[str]) -> list[str]:
    """Without the start and the end that all share."""
    for _ in "forwards", "backwards":
        while all(labels) and len({label[0] for label in labels}) == 1:
            labels = [label[1:] for label in labels]
        labels = [label[::-1] for label in labels]
    return list(labels)


def report_reordering(residuals: Any, cov: Any, names: Sequence[str]) -> None:
    """Warn if columns were put in order by name, which a plain `cov` cannot follow."""
    is_plain = table_of(cov, "cov") is None
    if len(names) > 1 and is_plain and (isinstance(cov, list | tuple) or np.ndim(cov)):
        table = table_of(residuals, "residuals")
        places = [] if table is None else find(table.labels, names)
        if all(places) and places != sorted(places):
            warn(
                f"the residuals' columns are not in the order {list(names)}, but cov "
                "has no labels and is taken in that order; put both in it",
                DataWarning,
            )
