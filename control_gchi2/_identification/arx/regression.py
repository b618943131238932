"""Ridge regression of each row of outputs on the rows before it."""

from __future__ import annotations

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np
from scipy.linalg import eigh

from ..._core import limits
from ..._core.base import Array, count
from ..._data.plant import Plant
from ..._thresholds.logs.folds import blocks
from ..._thresholds.logs.recordings import FEWEST_SAMPLES, Recording

_ORDERS = 1, 2, 3, 4, 6, 8, 12, 16, 24, 32
_RIDGES = 10.0 ** np.arange(-10, 1.1, 0.5)  # for each row, on signals of unit variance
_MOST_REGRESSORS = 200  # in the search, which bounds its time and the observer's size
_HIGHEST_BRIDGED = 16  # order where holes are many, since each costs time in its cube
_WORTH_IT = 0.01  # share of the residual's variance that a higher order must remove
_EXACT = 1e-10  # share of a signal's variance below which a residual counts as none
_COMPLETE = 0.3  # share of the rows that must be complete, with those before them
_STILL = 1e-12  # of a signal's size: a spread below this is round-off
_CHUNK = 8192  # rows at a time, which bounds the memory


class Arx(NamedTuple):
    """y[k] = constant + the sum of lags[j] (y, u)[k - 1 - j], about the mean."""

    lags: Array  # (order, p, p + m)
    constant: Array

    def innovations_form(self, blank: Plant) -> tuple[Plant, Array]:
        """The plant, and its Kalman gain. Its first states predict the outputs."""
        order, p, _ = self.lags.shape
        gain, B = np.hsplit(self.lags.reshape(order * p, -1), [p])
        C, states = np.eye(p, order * p), tuple(f"x[{i}]" for i in range(order * p))
        A = gain @ C + np.eye(order * p, k=p)
        return blank._replace(A=A, B=B, C=C, states=states), gain


class CrossFit(NamedTuple):
    """The model of all rows; and each fold's rows, with the model of the others."""

    model: Arx
    folds: list[tuple[list[slice], Arx]]
    rows: int


class Regression:
    """The signals of some recordings, standardised, and the models that fit them."""

    def __init__(self, plant: Plant, recordings: list[Recording]) -> None:
        self._p, names = len(plant.outputs), plant.outputs + plant.inputs
        logs = [
            log.outputs if log.inputs is None else np.hstack([log.outputs, log.inputs])
            for log, *_ in recordings
        ]
        rows = np.ma.masked_invalid(np.vstack(logs))
        for name, number in zip(names, rows.count(axis=0), strict=True):
            if number < FEWEST_SAMPLES:
                raise ValueError(
                    f"the signal {name!r} has {count(int(number), 'sample')}; record "
                    f"at least {FEWEST_SAMPLES}, and for a rate q several times 1/q"
                )
        self.mean, spread = rows.mean(axis=0).data, rows.std(axis=0).data
        self._moves = spread > _STILL * np.abs(self.mean)
        self._scale = np.where(self._moves, spread, 1)
        standard = ((rows - self.mean) / self._scale).filled(np.nan) * self._moves
        self._signals = np.split(standard, np.cumsum(list(map(len, logs)))[:-1])
        self._skipped = [recording.skipped for recording in recordings]
        self._present = [~np.isnan(s[:, : self._p]).all(axis=1) for s in self._signals]
        self._highest, self._ridges = _ORDERS[-1], dict[int, Array]()
        # Slow sensors, or many sensors with holes, leave too few complete rows.
        for i in np.argsort(rows.count(axis=0), kind="stable"):
            if self._usable_rows(2) >= self._enough:
                break
            self._highest = _HIGHEST_BRIDGED
            for signals, present in zip(self._signals, self._present, strict=True):
                signals[present, i] = _bridged(signals[:, i])[present]

    @property
    def _enough(self) -> float:
        return _COMPLETE * sum(map(np.count_nonzero, self._present))

    def _usable(self, order: int) -> list[Array]:
        """Which rows of each recording end a complete window without a gap."""
        masks = []
        for signals, skipped in zip(self._signals, self._skipped, strict=True):
            rows = np.arange(len(signals))
            starts = np.where(
                np.isnan(signals).any(axis=1), rows + 1, rows * (skipped > 0)
            )
            masks.append(rows - np.maximum.accumulate(starts) >= order)
        return masks

    def _usable_rows(self, order: int) -> int:
        return sum(map(np.count_nonzero, self._usable(order)))

    def require_rows(self, order: int) -> None:
        """Refuse an order that the recordings cannot support."""
        if (rows := self._usable_rows(order)) < FEWEST_SAMPLES:
            lower = ", or lower order" if order > 1 else ""
            raise ValueError(
                f"the recordings have {count(rows, 'row')} with {order} before them "
                f"and no hole, and a model needs {FEWEST_SAMPLES}; record longer{lower}"
            )
        fix = "lower order, or pass fewer signals"
        size = order * len(self.mean)
        limits.check(size, limits.STATES, "past value", "each prediction", fix)

    def _products(
        self, order: int, usable: list[Array]
    ) -> tuple[list[list[slice]], Array]:
        """The folds, and each one's sum of the outer products of (1, y, the past)."""
        size = 1 + self._p + order * len(self.mean)
        folds = blocks(usable)
        products = np.zeros((len(folds), size, size))
        for total, block in zip(products, folds, strict=True):
            for signals, mask, own in zip(self._signals, usable, block, strict=True):
                places = own.start + np.flatnonzero(mask[own])
                for k in np.split(places, range(_CHUNK, len(places), _CHUNK)):
                    past = [signals[k - j] for j in range(1, order + 1)]
                    x = np.column_stack([np.ones(len(k)), signals[k, : self._p], *past])
                    total += x.T @ x
        return folds, products

    def _solutions(self, products: Array, ridges: Array) -> Iterator[Array]:
        """For each ridge, the matrix from (1, y, the past) to the residual."""
        p, rows, mean = self._p, products[0, 0], products[0, 1:] / products[0, 0]
        cov = products[1:, 1:] / rows - np.outer(mean, mean)
        values, vectors = eigh(cov[p:, p:])
        cross = cov[:p, p:] @ vectors
        for ridge in ridges:
            slopes = np.hstack(
                [np.eye(p), -cross / (values.clip(0) + ridge) @ vectors.T]
            )
            yield np.column_stack([-slopes @ mean, slopes])

    def _losses(self, products: Array) -> Array:
        """For each ridge, the mean log variance of the held-out residual's axes."""
        whole = products.sum(axis=0)
        scatter = np.zeros((len(_RIDGES), self._p, self._p))
        for own in products:
            scatter += [M @ own @ M.T for M in self._solutions(whole - own, _RIDGES)]
        variances = np.linalg.eigvalsh(scatter / whole[0, 0])
        return np.log(variances.clip(_EXACT)).mean(axis=1)

    def best_order(self) -> int:
        """The lowest order that predicts held-out rows about as well as any."""
        self.require_rows(1)
        width = len(self.mean)
        orders = [1] + [
            order
            for order in _ORDERS[1:]
            if order <= self._highest
            and order * width <= _MOST_REGRESSORS
            and self._usable_rows(order)
            >= max(self._enough, order * width, FEWEST_SAMPLES)
        ]
        _, products = self._products(orders[-1], self._usable(orders[-1]))
        sizes = (1 + self._p + order * width for order in orders)
        losses = np.array([self._losses(products[:, :n, :n]).min() for n in sizes])
        return orders[np.argmax(losses <= losses.min() + _WORTH_IT)]

    def fit(self, order: int, unseen: list[slice] | None = None) -> CrossFit:
        """The models of this order, without the `unseen` rows of each recording."""
        usable = self._usable(order)
        for mask, rows in zip(usable, unseen or (), strict=False):
            mask[rows] = False
        folds, products = self._products(order, usable)
        whole = products.sum(axis=0)
        if order not in self._ridges:
            self._ridges[order] = _RIDGES[[self._losses(products).argmin()]]

        def model(products: Array) -> Arx:
            (solution,), p = self._solutions(products, self._ridges[order]), self._p
            solution = -solution * (self._scale * self._moves)[:p, None]
            lags = solution[:, 1 + p :].reshape(p, order, -1)
            return Arx(lags.swapaxes(0, 1) * self._moves / self._scale, solution[:, 0])

        others = [model(whole - own) for own in products]
        return CrossFit(
            model(whole), list(zip(folds, others, strict=True)), int(whole[0, 0])
        )


def _bridged(column: Array) -> Array:
    """With each hole filled by the value before it."""
    rows = np.arange(len(column))
    return column[np.maximum.accumulate(rows * ~np.isnan(column))]
