"""The residuals of the user's own filter, rescaled to one covariance.

A row r with the covariance S = L L' becomes

    e = M inv(L) r,        so that e' inv(M M') e = r' inv(S) r,

where M M' is a typical covariance. Then e is the output of a plant without states,
which all the rest of the package takes as any other.
"""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from functools import cached_property
from math import isfinite
from typing import Any

import numpy as np
from scipy.linalg import lapack

from .._arguments.signals import ordered_covariance, signals_of
from .._arguments.tables import (
    Table,
    find,
    is_row,
    listed,
    table_of,
    text_of,
    time_columns,
)
from .._common import checks
from .._common.base import Array, DataWarning, Immutable, count, warn
from .._core.plant import Plant
from .._logs.read import Log, paired_by_key, read_lazy, read_log, read_logs
from .._logs.stamps import Timing

_MOST_COMPONENTS = 50  # in a list's items, from which they are taken for recordings
_ASYMMETRY = 1e-4  # of a correlation, which an update in float32 may leave
_BLOCK = 2**16  # entries of the covariances that are factored together
_SAMPLED = 5000  # rows that show what is typical


class Gate(Immutable):
    """What a detector knows of the covariances that come with the residuals."""

    typical: Array | None  # (p, p); None if they come with none
    default: Array | None  # (p, p), if one was given for all rows
    # r' inv(S) r over that of chi-squared, by its median and by its mean.
    factors: Array | None
    # (p, `TAILS`), r' inv(S) r by the number of components, if that is the statistic.
    quantiles: Array | None

    def __init__(self, **fields: Any) -> None:
        self._set(**dict.fromkeys(Gate.__annotations__) | fields)

    def record(self) -> dict[str, Any]:
        """The constructor's keywords."""
        return {name: getattr(self, name) for name in Gate.__annotations__}

    def read(self, plant: Plant, source: Any, cov: Any, timing: Timing) -> Log:
        """Read one recording of residuals, and rescale it by its `cov`."""
        residuals, cov = unpacked(source, cov, len(plant.outputs))
        log = read_log(plant, residuals, None, timing)
        report_reordering(residuals, cov, plant.outputs)
        return self._rescaled([log], cov, plant)[0]

    def read_all(
        self, plant: Plant, source: Any, cov: Any, timing: Timing
    ) -> list[Log]:
        """Read one recording or several, and rescale them by their `cov`."""
        residuals, cov = unpacked(source, cov, len(plant.outputs))
        return self._rescaled(read_logs(plant, residuals, None, timing), cov, plant)

    def _rescaled(self, logs: list[Log], cov: Any, plant: Plant) -> list[Log]:
        if self.typical is None:
            if cov is not None:
                raise ValueError(
                    "cov is given, but the gate was calibrated without one; leave it "
                    "out, or pass it to calibrate_gate too"
                )
            return logs
        if cov is None and (cov := self.default) is None:
            raise ValueError(
                "cov is missing, but the gate was calibrated with a covariance for "
                "each row; pass these rows' as cov="
            )
        white = whitened(logs, covariances(cov, logs, plant.outputs))
        return coloured(logs, white, self.typical)

    def sample(self, row: list[float], cov: Any) -> list[float] | None:
        """Rescale one live row fast; None if its `cov` needs the checks of `read`."""
        if self.typical is None:
            return row if cov is None else None
        p, cov = len(self.typical), self.default if cov is None else cov
        if not isinstance(cov, np.ndarray | list | float) or np.ma.isMA(cov):
            return None
        S, r, root = np.asarray(cov), row[:p], self._root
        if S.dtype.kind not in "fi" or S.shape not in ((p, p), (p,), ()):
            return None
        if S.ndim < 2:
            S = S * np.eye(p)
        seen = range(p) if isfinite(sum(r)) else np.flatnonzero(np.isfinite(r)).tolist()
        if len(seen) < p:
            if not seen:
                return row
            block, r = np.ix_(seen, seen), [r[i] for i in seen]
            S, root = S[block], lapack.dpotrf(self.typical[block], lower=1)[0]
        rows = S.tolist()
        for i, entries in enumerate(rows):
            for j in range(i + 1):
                gap = entries[j] - rows[j][i]
                if not gap * gap <= 1e-24 * entries[i] * rows[j][j]:
                    return None
        factor, failed = lapack.dpotrf(S, lower=1)
        if failed:
            return None
        rescaled = list(row)
        values = root.dot(lapack.dtrtrs(factor, r, lower=1)[0]).tolist()
        for i, value in zip(seen, values, strict=True):
            rescaled[i] = value
        return rescaled

    @cached_property
    def _root(self) -> Array:
        """M, the Cholesky factor of the typical covariance."""
        return np.linalg.cholesky(np.asarray(self.typical))


def typical_of(logs: list[Log], covs: list[Array]) -> Array:
    """The typical covariance M M': median variances, with the mean correlations."""
    step, parts = sum(len(log.outputs) for log in logs) // _SAMPLED + 1, []
    for log, S in zip(logs, covs, strict=True):
        seen = np.isfinite(log.outputs)
        # Every component is in the sample, however seldom it comes.
        rows = np.union1d(np.arange(0, len(seen), step), seen.argmax(axis=0))
        pairs = seen[rows].T[:, None] & seen[rows].T
        parts.append(np.ma.masked_where(~pairs, S[..., rows % S.shape[2]] * pairs))
    stack = np.ma.concatenate(parts, axis=2)
    units = np.ma.sqrt(np.ma.diagonal(stack).T)
    correlation = (stack / units / units[:, None]).filled(0).mean(axis=2)
    correlation = (correlation + correlation.T) / 2
    np.fill_diagonal(correlation, 1)
    # Keep correlations short of one, so that no direction seems to be without noise.
    if np.linalg.eigvalsh(correlation)[0] < _ASYMMETRY:
        correlation += _ASYMMETRY * (np.eye(len(units)) - correlation)
    typical = np.ma.median(units, axis=1).filled(1)
    return np.asarray(correlation * np.outer(typical, typical))


def whitened(logs: list[Log], covs: list[Array]) -> list[Array]:
    """Each recording's inv(L) r as (p, T), with NaN for what is missing."""
    found = []
    for number, (log, stack) in enumerate(zip(logs, covs, strict=True)):
        w = log.outputs.T.copy()
        for rows, seen, S in _blocks(w, stack):
            roots = _cholesky(S)
            with np.errstate(all="ignore"):
                units = np.sqrt(np.einsum("aat->at", S))
                gaps = np.abs(S - S.swapaxes(0, 1)) / units / units[:, None]
            sound = (gaps <= _ASYMMETRY).all(axis=(0, 1)) & (roots[-1, -1] > 0)
            if not sound.all():
                row = int(sound.argmin())
                where = f" at row {rows.start + row}" * (stack.shape[2] > 1)
                where += f" of recording {number}" * (len(logs) > 1)
                raise ValueError(f"cov{where} {_flaw(S[..., row])}")
            x = np.where(seen, w[:, rows], 0)
            with np.errstate(over="ignore", invalid="ignore"):
                for i, root in enumerate(roots):  # forward substitution
                    x[i] = (x[i] - (root[:i] * x[:i]).sum(axis=0)) / root[i]
            w[:, rows] = np.where(seen, x, np.nan)
        found.append(w)
    return found


def coloured(logs: list[Log], white: list[Array], typical: Array) -> list[Log]:
    """The logs with e = M w for their outputs, from the (p, T) whitened rows w."""
    found = []
    for log, w in zip(logs, white, strict=True):
        e = np.empty(w.shape)
        for rows, seen, S in _blocks(w, typical[..., None]):
            product = (_cholesky(S) * np.where(seen, w[:, rows], 0)).sum(axis=1)
            e[:, rows] = np.where(seen, product, np.nan)
        found.append(log._replace(outputs=e.T, given=log.outputs.copy()))
    return found


def _blocks(values: Array, stack: Array) -> Iterator[tuple[slice, Array, Array]]:
    """By block: its rows, which values are there, and S with I for absent ones."""
    p, length = values.shape
    for start in range(0, length, size := _BLOCK // p**2 + 1):
        rows = slice(start, start + size)
        seen = np.isfinite(values[:, rows])
        S = stack if stack.shape[2] == 1 else np.ascontiguousarray(stack[..., rows])
        if not seen.all():
            S = np.where(seen[:, None] & seen, S, np.eye(p)[..., None])
        yield rows, seen, S


def _cholesky(S: Array) -> Array:
    """Cholesky's L of (p, p, T) covariances; its last entry is NaN if there is none."""
    L = np.zeros(S.shape)
    with np.errstate(all="ignore"):
        for j in range(len(S)):
            column = (S[j:, j] + S[j, j:]) / 2 - (L[j:, :j] * L[j, :j]).sum(axis=1)
            L[j:, j] = column / np.sqrt(column[0])
    return L


def _flaw(S: Array) -> str:
    """Words for why a matrix is no covariance."""
    if not np.isfinite(S).all():
        return (
            "holds NaN or infinity for a component that is there; if the filter did "
            "not use that row, set its residuals to NaN"
        )
    lowest = np.linalg.eigvalsh(S + S.T)[0] / 2
    if lowest > 0 or np.abs(S - S.T).max() > _ASYMMETRY * np.abs(S).max():
        return (
            "is not symmetric; pass the innovation's covariance S = H P H' + R, not a "
            "square root of it"
        )
    return (
        f"is not positive definite, with the eigenvalue {lowest:.3g} among "
        f"{count(len(S), 'component')}; pass S = H P H' + R, and if the filter made "
        "no update there, set the row's residuals to NaN"
    )


# Reading what filters log


def unpacked(source: Any, cov: Any, p: int | None) -> tuple[Any, Any]:
    """The residuals in a form that `read_log` takes, and their `cov`.

    p is the number of components, if it is known.
    """
    if hasattr(source, "forecasts_error"):  # statsmodels
        residuals = np.array(source.forecasts_error)
        residuals[:, : getattr(source, "nobs_diffuse", 0)] = np.nan
        return residuals, source.forecasts_error_cov if cov is None else cov
    if type(source).__name__ == "Saver":  # FilterPy
        residuals = _stacked(source.y, 1, p, "residuals")
        # An update without a measurement leaves a residual all the same.
        residuals[[None in np.ravel(z).tolist() for z in source.z]] = np.nan
        return residuals.T, source.S if cov is None else cov
    source, cov = paired_by_key(*read_lazy([source], None, None), cov=cov)
    if isinstance(source, list | tuple) and not hasattr(source, "_asdict") and source:
        if _are_samples(source, p):
            return _stacked(source, 1, p, "residuals").T, cov
        if not np.isscalar(source[0]) and source[0] is not None:
            pairs = [unpacked(item, None, p) for item in source]
            if cov is None and pairs[0][1] is not None:
                cov = [S for _, S in pairs]
            return [r for r, _ in pairs], cov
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


def covariances(cov: Any, logs: list[Log], names: Sequence[str]) -> list[Array]:
    """Each recording's (p, p, T) covariances, from a list of them or one for all."""
    one_each = isinstance(cov, list | tuple) and len(cov) == len(logs)
    if one_each and len(logs) == 1:  # which may also be a list of one number
        one_each = np.ndim(cov[0]) > 1 or np.size(cov[0]) > len(names)
    each = cov if one_each else [cov] * len(logs)
    return [
        read_cov(S, names, len(log.outputs)) for S, log in zip(each, logs, strict=True)
    ]


def read_cov(cov: Any, names: Sequence[str], rows: int) -> Array:
    """The covariance of each of so many rows as (p, p, rows); or (p, p, 1) for all."""
    p, cov = len(names), listed(cov)
    if isinstance(cov, list | tuple) and len(cov) == rows > p:
        # A row of one component does not show whether the others are matrices.
        shapes = (np.shape(item) for item in cov if item is not None)
        shape = next((s for s in shapes if p == 1 or max(s, default=1) > 1), (1,))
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
    """Read a labelled matrix, or a table with a column for each variance or entry."""
    p = len(names)
    if table.single:
        return np.asarray(table.columns[0], float)
    if hasattr(cov, "iloc") and cov.shape == (p, p) and all(find(cov.index, names)):
        return ordered_covariance(cov, names, "cov")
    if not all(places := find(table.labels, names)):
        timing = [] if is_row(table) else time_columns(table, ())
        columns = [i for i in range(len(table.labels)) if i not in timing]
        if len(columns) not in (p, p * p):
            raise ValueError(
                f"cov has {count(len(columns), 'column')}; pass the {p} variances, or "
                f"all {p * p} entries of the matrix, row by row"
            )
        # var_x goes with innov_x; other names can only mean the order.
        stems = _stems([text_of(table.labels[i]) for i in columns])
        if sorted(stems) == sorted(_stems(names)):
            columns = [columns[stems.index(stem)] for stem in _stems(names)]
        places = [[i] for i in columns]
    labels = [f"{table.labels[i]}" for i, *_ in places]
    picked = Table(labels, [table.columns[i] for i, *_ in places])
    values = signals_of(None, picked, labels, "cov")
    if len(places) > p:
        return values.reshape(-1, p, p)
    return values.T


def _stems(labels: Sequence[str]) -> list[str]:
    """The labels without their common prefix and suffix."""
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


# Printing

_RIGHT, _APART = 1.1, 1.25  # factors that count as none, and as the same


def thresholds_by_count(quantiles: Array, threshold: float) -> dict[int, float]:
    """For each number of components, the z that is mapped to the threshold."""
    logs = np.log(quantiles)
    ratios = [np.interp(np.log(threshold), logs[-1], row - logs[-1]) for row in logs]
    return {n + 1: float(threshold * np.exp(ratio)) for n, ratio in enumerate(ratios)}


def printed_rows(gate: Gate, threshold: float, varies: bool) -> dict[str, object]:
    """The rows of a gate's printout; `varies` is whether some rows lack components."""
    rows = dict[str, object]()
    if gate.quantiles is not None and varies:
        each = thresholds_by_count(gate.quantiles, threshold).items()
        rows["by components"] = ", ".join(f"{t:.6g} for {n}" for n, t in each)
    if gate.factors is not None:
        usual, mean = gate.factors.tolist()
        rows["covariances"] = _sizing(usual or mean)
        if usual and not 1 / _APART < mean / usual < _APART:
            rows["covariances"] = (
                f"{_sizing(usual)} for most rows;\n"
                f"{_sizing(mean)} on average over all rows"
            )
    return rows


def _sizing(factor: float) -> str:
    """Words for covariances under which z is `factor` times chi-squared."""
    if 1 / _RIGHT < factor < _RIGHT:
        return "about right"
    words = "small" if factor > 1 else "large"
    return f"too {words} by a factor of {float(f'{max(factor, 1 / factor):.3g}'):g}"
