"""Ridge regression of each row of outputs on the rows before it."""

from __future__ import annotations

import copy
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np
from scipy.linalg import eigh

from ..._core import limits
from ..._core.base import Array, count
from ..._data.plant import Plant
from ..._thresholds.logs.deafness import place
from ..._thresholds.logs.folds import blocks
from ..._thresholds.logs.recordings import FEWEST_SAMPLES, Recording

_ORDERS = 1, 2, 3, 4, 6, 8, 12, 16, 24, 32
_RIDGES = 10.0 ** np.arange(-10, 1.1, 0.5)  # for each row, on signals of unit variance
# Beyond so many outputs, fewer ridges are tried, and folds within folds are fewer.
_WIDE, _ROUGH_FOLDS, _FEW_RIDGES = 100, 3, 10.0 ** np.array([-9, -5, -3, -2, -1, 0, 1])
_MOST_REGRESSORS = 200  # in the search, which bounds its time and the observer's size
_HIGHEST_BRIDGED = 16  # order where holes are many, since each costs time in its cube
_WORTH_IT = 0.01  # share of the residual's variance that a higher order must remove
_EXACT = 1e-10  # share of a signal's variance below which a residual counts as none
_COMPLETE = 0.3  # share of the rows that must be complete, with those before them
_STILL = 1e-12  # of a signal's size: a spread below this is round-off
_CHUNK = 8192  # rows at a time, which bounds the memory


class Arx(NamedTuple):
    """y[k] = constant + the sum of lags[j] (y, u, v)[k - 1 - j], about the mean.

    For each of the `delays` (i, d), v holds signal i of (y, u) from d rows earlier.
    """

    lags: Array  # (order, p, p + m + delays)
    constant: Array
    delays: tuple[tuple[int, int], ...]

    @property
    def reach(self) -> int:
        """How many rows back a prediction looks."""
        return len(self.lags) + max((delay for _, delay in self.delays), default=0)

    def innovations_form(self, blank: Plant, adaptation: float) -> tuple[Plant, Array]:
        """The plant, and its Kalman gain.

        The first states predict the outputs. A shift register for each delayed signal
        follows. With an `adaptation` a, the last ones are offsets b of the outputs:
        y = C x + b + e, and b[k+1] = b[k] + a e[k].
        """
        (order, p, _), width = self.lags.shape, sum(blank.D.shape)
        lengths = {i: max(d for j, d in self.delays if j == i) for i, _ in self.delays}
        n = order * p + sum(lengths.values()) + p * bool(adaptation)
        # x[k+1] = F x + G (y, u)
        F, G, C, own = np.zeros((n, n)), np.zeros((n, width)), np.eye(p, n), order * p
        F[:own, :own] = np.eye(own, k=p)
        G[:own], taps = np.hsplit(self.lags.reshape(own, -1), [width])
        first = own
        for signal, length in lengths.items():
            register = slice(first, first + length)
            F[register, register], G[first, signal] = np.eye(length, k=-1), 1
            for tap, (i, delay) in zip(taps.T, self.delays, strict=True):
                F[:own, first + min(delay, length) - 1] += tap * (i == signal)
            first += length
        if adaptation:
            C[:, -p:], G[-p:, :p] = np.eye(p), adaptation * np.eye(p)
            F[-p:] = np.eye(n)[-p:] - adaptation * C
        (gain, B), states = np.hsplit(G, [p]), tuple(f"x[{i}]" for i in range(n))
        return blank._replace(A=F + gain @ C, B=B, C=C, states=states), gain


class CrossFit(NamedTuple):
    """The model of all rows; and each fold's rows, with the model of the others."""

    model: Arx
    folds: list[tuple[list[slice], Arx]]
    rows: int


class Regression:
    """The signals of some recordings, standardised, and the models that fit them."""

    signals: list[Array]  # (T, p + m + delays) for each recording
    _scale: Array  # each column's standard deviation
    _moves: Array  # whether it has any
    _ridges: dict[int, Array]  # by order
    _fits: dict[int, CrossFit]

    def __init__(self, plant: Plant, recordings: list[Recording]) -> None:
        self.outputs, self.names = len(plant.outputs), plant.outputs + plant.inputs
        self.delays: tuple[tuple[int, int], ...] = ()  # as in `Arx`
        fix = "fit a detector for each group of signals that belong together"
        limits.check(len(self.names), limits.FITTED_SIGNALS, "signal", "outputs", fix)
        logs = [
            log.outputs if log.inputs is None else np.hstack([log.outputs, log.inputs])
            for log, *_ in recordings
        ]
        rows = np.ma.masked_invalid(np.vstack(logs))
        for name, number in zip(self.names, rows.count(axis=0), strict=True):
            if number < FEWEST_SAMPLES:
                raise ValueError(
                    f"the signal {name!r} has {count(int(number), 'sample')}; record "
                    f"at least {FEWEST_SAMPLES}, and for a rate q several times 1/q"
                )
        self.mean, spread = rows.mean(axis=0).data, rows.std(axis=0).data
        self._moves = spread > _STILL * np.abs(self.mean)
        self._scale = np.where(self._moves, spread, 1)
        standard = ((rows - self.mean) / self._scale).filled(np.nan) * self._moves
        self.signals = np.split(standard, np.cumsum(list(map(len, logs)))[:-1])
        self._skipped = [recording.skipped for recording in recordings]
        self._present = [
            ~np.isnan(s[:, : self.outputs]).all(axis=1) for s in self.signals
        ]
        self._highest, self._ridges = _ORDERS[-1], dict[int, Array]()
        self._fits = dict[int, CrossFit]()
        # Slow sensors, or many sensors with holes, leave too few complete rows.
        for i in np.argsort(rows.count(axis=0), kind="stable"):
            if self._usable_rows(2) >= self._enough:
                break
            self._highest = _HIGHEST_BRIDGED
            for signals, present in zip(self.signals, self._present, strict=True):
                signals[present, i] = _bridged(signals[:, i])[present]

    def delayed(self, signal: int, delay: int) -> Regression:
        """With one more column: this signal so many steps earlier; -1 for later."""
        other = self._copy()
        other.delays = (*self.delays, (signal, delay))
        other._scale = np.append(self._scale, self._scale[signal])
        other._moves = np.append(self._moves, True)
        other.signals = []
        for signals, skipped in zip(self.signals, self._skipped, strict=True):
            steps = np.cumsum(skipped + 1)
            rows = np.searchsorted(steps, steps - delay).clip(None, len(steps) - 1)
            late = np.where(steps[rows] == steps - delay, signals[rows, signal], np.nan)
            other.signals.append(np.column_stack([signals, late]))
        return other

    def _with(self, signal: int, values: Array) -> Regression:
        """With these values of one column, for all recordings in a row."""
        other, rows = self._copy(), np.vstack(self.signals)
        rows[:, signal] = values
        other.signals = np.split(rows, self._starts[1:])
        return other

    def _copy(self) -> Regression:
        other = copy.copy(self)
        other._ridges, other._fits = {}, {}
        return other

    def gain_of_last(self, order: int | None) -> tuple[float, float]:
        """By what factor the last column shrinks the residual's generalised variance.

        Also gives the least share of its variance that is left in any direction.
        """
        if self._usable_rows(order or 1) < max(self._enough, FEWEST_SAMPLES):
            return 1.0, 1.0
        blank = self._with(-1, 0 * np.concatenate([s[:, -1] for s in self.signals]))
        left = self._best(order)[1]
        return float(np.prod(blank._best(order)[1] / left)), float(left.min())

    def gain_without(self, signal: int, rows: Array, order: int | None) -> float:
        """The same factor, for taking these rows of a signal as missing."""
        values = np.where(rows, np.nan, np.vstack(self.signals)[:, signal])
        other = self._with(signal, (values - np.nanmean(values)) / np.nanstd(values))
        if other._usable_rows(order or 1) < FEWEST_SAMPLES:
            return 1.0
        return float(np.prod(self._best(order)[1] / other._best(order)[1]))

    def describe(self, signal: int, row: int) -> str:
        """A signal's value at a row of all recordings, and where that is."""
        value = self.mean[signal] + self._scale[signal] * np.vstack(self.signals)[row]
        rounded = round(value[signal] / self._scale[signal], 9) * self._scale[signal]
        return f"{rounded:g} at {place(self._starts, row)}"

    def centred(self, recording: int, rows: slice) -> Array:
        """(T, p + m) signals less their mean, with holes bridged."""
        signals = (self.signals[recording][rows] * self._scale)[:, : len(self.mean)]
        return np.nan_to_num(np.column_stack([_bridged(each) for each in signals.T]))

    @property
    def rows(self) -> int:
        """How many the recordings have in all."""
        return sum(map(len, self.signals))

    @property
    def spreads(self) -> Array:
        """Each output's standard deviation, or one if it is constant."""
        return self._scale[: self.outputs]

    @property
    def _starts(self) -> Array:
        return np.cumsum([0, *map(len, self.signals[:-1])])

    @property
    def _enough(self) -> float:
        return _COMPLETE * sum(map(np.count_nonzero, self._present))

    def _usable(self, order: int) -> list[Array]:
        """Which rows of each recording end a complete window without a gap."""
        masks = []
        for signals, skipped in zip(self.signals, self._skipped, strict=True):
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
        size = order * len(self._scale)
        size += sum(delay for _, delay in self.delays)
        limits.check(size, limits.STATES, "past value", "each prediction", fix)

    def _products(
        self, order: int, usable: list[Array], *, rough: bool = False
    ) -> tuple[list[list[slice]], Array]:
        """The folds, and each one's sum of the outer products of (1, y, the past)."""
        size = 1 + self.outputs + order * len(self._scale)
        folds = blocks(usable, _ROUGH_FOLDS) if rough else blocks(usable)
        products = np.zeros((len(folds), size, size))
        for total, block in zip(products, folds, strict=True):
            for signals, mask, own in zip(self.signals, usable, block, strict=True):
                places = own.start + np.flatnonzero(mask[own])
                for k in np.split(places, range(_CHUNK, len(places), _CHUNK)):
                    past = [signals[k - j] for j in range(1, order + 1)]
                    x = np.column_stack(
                        [np.ones(len(k)), signals[k, : self.outputs], *past]
                    )
                    total += x.T @ x
        return folds, products

    def _solutions(self, products: Array, ridges: Array) -> Iterator[Array]:
        """For each ridge, the matrix from (1, y, the past) to the residual."""
        p, rows, mean = self.outputs, products[0, 0], products[0, 1:] / products[0, 0]
        cov = products[1:, 1:] / rows - np.outer(mean, mean)
        values, vectors = eigh(cov[p:, p:])
        cross = cov[:p, p:] @ vectors
        for ridge in ridges:
            slopes = np.hstack(
                [np.eye(p), -cross / (values.clip(0) + ridge) @ vectors.T]
            )
            yield np.column_stack([-slopes @ mean, slopes])

    def _best_ridge(self, products: Array) -> tuple[Array, Array]:
        """The ridge, and the least variances of the held-out residual's axes."""
        whole = products.sum(axis=0)
        ridges = _RIDGES if self.outputs <= _WIDE else _FEW_RIDGES
        scatter = np.zeros((len(ridges), self.outputs, self.outputs))
        for own in products:
            scatter += [M @ own @ M.T for M in self._solutions(whole - own, ridges)]
        variances = np.linalg.eigvalsh(scatter / whole[0, 0]).clip(_EXACT)
        best = np.log(variances).mean(axis=1).argmin()
        return ridges[[best]], variances[best]

    def best_order(self) -> int:
        """The lowest order that predicts held-out rows about as well as any."""
        self.require_rows(1)
        return self._best(None)[0]

    def _best(self, order: int | None) -> tuple[int, Array]:
        """That order unless one is given, and its variances as in `_best_ridge`."""
        width = len(self._scale)
        orders = [order or 1] + [
            each
            for each in (() if order else _ORDERS[1:])
            if each <= self._highest
            and each * width <= _MOST_REGRESSORS
            and self._usable_rows(each)
            >= max(self._enough, each * width, FEWEST_SAMPLES)
        ]
        _, products = self._products(orders[-1], self._usable(orders[-1]))
        sizes = (1 + self.outputs + each * width for each in orders)
        variances = [self._best_ridge(products[:, :n, :n])[1] for n in sizes]
        losses = np.log(variances).mean(axis=1)
        best = np.argmax(losses <= losses.min() + _WORTH_IT)
        return orders[best], variances[best]

    def residuals(self, order: int) -> tuple[Array, Array]:
        """The model's residuals, NaN where it lacks rows, and the standard signals."""
        (lags, constant, _), p = self.fit(order).model, self.outputs
        signals, usable = np.vstack(self.signals), np.concatenate(self._usable(order))
        filled = np.nan_to_num(signals) * self._scale
        residuals = filled[:, :p] - constant
        for j, slopes in enumerate(lags, 1):
            residuals[j:] -= filled[:-j] @ slopes.T
        return np.where(usable[:, None], residuals, np.nan), signals

    def fit(self, order: int, unseen: list[slice] | None = None) -> CrossFit:
        """The models of this order, without the `unseen` rows of each recording."""
        if unseen is None and order in self._fits:
            return self._fits[order]
        usable = self._usable(order)
        for mask, rows in zip(usable, unseen or (), strict=False):
            mask[rows] = False
        # Without some rows, only the shape of the residual's covariance is wanted.
        rough = unseen is not None and self.outputs > _WIDE
        folds, products = self._products(order, usable, rough=rough)
        whole = products.sum(axis=0)
        if order not in self._ridges:
            self._ridges[order] = self._best_ridge(products)[0]

        def model(products: Array) -> Arx:
            (solution,), p = (
                self._solutions(products, self._ridges[order]),
                self.outputs,
            )
            solution = -solution * (self._scale * self._moves)[:p, None]
            lags = solution[:, 1 + p :].reshape(p, order, -1)
            lags = lags.swapaxes(0, 1) * self._moves / self._scale
            return Arx(lags, solution[:, 0], self.delays)

        others = [model(whole - own) for own in products]
        found = CrossFit(
            model(whole), list(zip(folds, others, strict=True)), int(whole[0, 0])
        )
        return self._fits.setdefault(order, found) if unseen is None else found


def _bridged(column: Array) -> Array:
    """With each hole filled by the value before it."""
    rows = np.arange(len(column))
    return column[np.maximum.accumulate(rows * ~np.isnan(column))]
