"""The residuals of the user's own filter, rescaled to one covariance.

A row r with the covariance S = L L' becomes e = M inv(L) r, where M M' is a typical
covariance. Then e' inv(M M') e = r' inv(S) r, and e is the output of a plant without
states, which all the rest of the package takes as any other.
"""

from __future__ import annotations

from collections.abc import Sequence
from functools import cached_property
from math import isfinite
from typing import Any

import numpy as np
from scipy.linalg import lapack

from .._core.base import Array, Immutable, count
from .._data.plant import Plant
from .._data.read import Log, read_log, read_logs
from .._data.residuals import read_cov, report_reordering, unpacked
from .._data.stamps import Timing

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
        """One recording, rescaled."""
        residuals, cov = unpacked(source, cov, len(plant.outputs))
        log = read_log(plant, residuals, None, timing)
        report_reordering(residuals, cov, plant.outputs)
        return self._rescaled([log], cov, plant)[0]

    def read_all(
        self, plant: Plant, source: Any, cov: Any, timing: Timing
    ) -> list[Log]:
        """One recording or several, rescaled."""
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
        """One row rescaled, if its `cov` is plain and sound. Else None, for `read`."""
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
            own, r = np.ix_(seen, seen), [r[i] for i in seen]
            S, root = S[own], lapack.dpotrf(self.typical[own], lower=1)[0]
        rows = S.tolist()
        for i, own_row in enumerate(rows):
            for j in range(i + 1):
                gap = own_row[j] - rows[j][i]
                if not gap * gap <= 1e-24 * own_row[i] * rows[j][j]:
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
        return np.linalg.cholesky(np.asarray(self.typical))


def covariances(cov: Any, logs: list[Log], names: Sequence[str]) -> list[Array]:
    """For each recording, as `read_cov` gives them."""
    own = isinstance(cov, list | tuple) and len(cov) == len(logs)
    if own and len(logs) == 1:  # which may also be a list of one number
        own = np.ndim(cov[0]) > 1 or np.size(cov[0]) > len(names)
    each = cov if own else [cov] * len(logs)
    return [
        read_cov(S, names, len(log.outputs)) for S, log in zip(each, logs, strict=True)
    ]


def typical_of(logs: list[Log], covs: list[Array]) -> Array:
    """Median variances, with the mean of the correlations."""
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
    # Short of one, so that no direction seems to be without noise.
    correlation = (correlation + correlation.T) / 2
    np.fill_diagonal(correlation, 1)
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
            roots = _roots(S)
            with np.errstate(all="ignore"):
                units = np.sqrt(np.einsum("aat->at", S))
                gaps = np.abs(S - S.swapaxes(0, 1)) / units / units[:, None]
            sound = (gaps <= _ASYMMETRY).all(axis=(0, 1)) & (roots[-1, -1] > 0)
            if not sound.all():
                row = int(sound.argmin())
                where = f" at row {rows.start + row}" * (stack.shape[2] > 1)
                where += f" of recording {number}" * (len(logs) > 1)
                raise ValueError(f"cov{where} {_flaw(S[..., row])}")
            own = np.where(seen, w[:, rows], 0)
            with np.errstate(over="ignore", invalid="ignore"):
                for i, root in enumerate(roots):
                    own[i] = (own[i] - (root[:i] * own[:i]).sum(axis=0)) / root[i]
            w[:, rows] = np.where(seen, own, np.nan)
        found.append(w)
    return found


def coloured(logs: list[Log], white: list[Array], typical: Array) -> list[Log]:
    """The logs with M w for their outputs."""
    found = []
    for log, w in zip(logs, white, strict=True):
        e = np.empty(w.shape)
        for rows, seen, S in _blocks(w, typical[..., None]):
            own = (_roots(S) * np.where(seen, w[:, rows], 0)).sum(axis=1)
            e[:, rows] = np.where(seen, own, np.nan)
        found.append(log._replace(outputs=e.T, given=log.outputs.copy()))
    return found


def _blocks(values: Array, stack: Array) -> Any:
    """Rows, which values are there, and covariances with the identity for the rest."""
    p, length = values.shape
    for start in range(0, length, size := _BLOCK // p**2 + 1):
        rows = slice(start, start + size)
        seen = np.isfinite(values[:, rows])
        S = stack if stack.shape[2] == 1 else np.ascontiguousarray(stack[..., rows])
        if not seen.all():
            S = np.where(seen[:, None] & seen, S, np.eye(p)[..., None])
        yield rows, seen, S


def _roots(S: Array) -> Array:
    """Cholesky's L of (p, p, T) covariances; its last entry is NaN if there is none."""
    L = np.zeros(S.shape)
    with np.errstate(all="ignore"):
        for j in range(len(S)):
            column = (S[j:, j] + S[j, j:]) / 2 - (L[j:, :j] * L[j, :j]).sum(axis=1)
            L[j:, j] = column / np.sqrt(column[0])
    return L


def _flaw(S: Array) -> str:
    if not np.isfinite(S).all():
        return (
            "holds NaN or infinity for a component that is there; if the filter did "
            "not use that row, set its residuals to NaN"
        )
    if (lowest := np.linalg.eigvalsh(S + S.T)[0] / 2) > 0 or np.abs(
        S - S.T
    ).max() > _ASYMMETRY * np.abs(S).max():
        return (
            "is not symmetric; pass the innovation's covariance S = H P H' + R, not a "
            "square root of it"
        )
    return (
        f"is not positive definite, with the eigenvalue {lowest:.3g} among "
        f"{count(len(S), 'component')}; pass S = H P H' + R, and if the filter made "
        "no update there, set the row's residuals to NaN"
    )
