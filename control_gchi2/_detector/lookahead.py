"""Single samples at the cost of one matrix product.

A monitor's bookkeeping costs as much for one row as for a thousand. So while its
observer is steady, a `Lookahead` answers for plain, complete samples and keeps them.
The monitor takes them in later as one chunk, which alone changes its state.
"""

from __future__ import annotations

from collections.abc import Callable, Sequence
from functools import cached_property
from math import hypot
from typing import Any

import control as ct
import numpy as np
from scipy.linalg import block_diag

from .._core.base import Array, read_only
from .._models.observer.model import ResidualModel
from .._statistics.statistic import Step
from .parts import Parts
from .response import DetectorResponse

MOST_ROWS = 1024  # in a backlog; so many make the cost of taking it in negligible
_HUGE = 1e100  # a smaller value can be squared, in any units, without overflow
_NUMBERS = frozenset([float, int, np.float64, np.float32, np.int64, np.int32])
_YES, _NO = read_only((np.array([True]), np.array([False])))


class Transition:
    """From (y, u, 1, each plant's state) to the next states and all that is judged.

    Slices tell where each part lies in the result: the next `states`, each plant's
    whitened residual `w`, the nominal `residuals`, how far `off` the subspace with
    noise those are, in units of what is allowed, and the wrapping outputs' `turns`.
    """

    def __init__(self, parts: Parts) -> None:
        self.parts, plant = parts, parts.model.plant
        self.models: list[ResidualModel] = [parts.model]
        self.models += parts.family.members if parts.family else []
        self.outputs, self.inputs = len(plant.outputs), len(plant.inputs)
        F, G, H, J = zip(*(model.innovation_twin for model in self.models), strict=True)
        states = self._of_signals(np.vstack(G), F)
        innovations = self._of_signals(np.vstack(J), H)
        residuals = innovations.reshape(len(self.models), self.outputs, -1).copy()
        for own, model in zip(residuals, self.models, strict=True):
            if model.projection is not None:
                own[:] = model.projection @ own

        whitener, centred = parts.statistic.whitener, residuals.copy()
        centred[:, :, len(parts.offsets)] -= whitener.moments.mean
        allowed = np.abs(whitener.null) @ whitener.slack(0.0)
        wrapping = np.flatnonzero(plant.periods)
        self.periods = [(int(i), plant.periods[i]) for i in wrapping]
        turns = innovations.reshape(residuals.shape)[:, wrapping]
        blocks = [
            states,
            np.vstack(list(whitener.matrix @ centred)),
            residuals[0],
            whitener.null @ centred[0] / allowed[:, None],
            np.vstack(list(turns / np.array(plant.periods)[wrapping, None])),
        ]
        edges = np.cumsum([0, *map(len, blocks)]).tolist()
        self.matrix, self.has_null = np.vstack(blocks), bool(len(allowed))
        self.states, self.w, self.residuals, self.off, self.turns = map(
            slice, edges, edges[1:]
        )

    def _of_signals(self, direct: Array, of_states: Sequence[Array]) -> Array:
        """Rows of the matrix. The column for the 1 takes the operating point off."""
        offset = -direct @ self.parts.offsets
        return np.column_stack([direct, offset, block_diag(*of_states)])


class Backlog:
    """Rows that were answered for, and the response to them once they are taken in."""

    def __init__(self, parts: Parts, first: int, catch_up: Callable[[], None]) -> None:
        self.parts, self.first = parts, first  # the number of its first sample
        self.rows: list[list[float]] = []
        self._catch_up: Callable[[], None] | None = catch_up

    def settle(self, response: DetectorResponse) -> None:
        """Note what the monitor made of the rows."""
        self._response, self._catch_up, self.rows = response, None, []

    def response(self) -> DetectorResponse:
        """The response to all rows, which the monitor takes in now if it has not."""
        if self._catch_up is not None:
            self._catch_up()
        return self._response

    def __getstate__(self) -> dict[str, Any]:
        self.response()
        return self.__dict__


class Lookahead:
    """Goes on from a monitor's states and statistic, for at most `room` samples."""

    def __init__(
        self,
        transition: Transition,
        states: Sequence[Array],
        statistic: Step,
        room: int,
        backlog: Backlog,
    ) -> None:
        self._transition, self._statistic = transition, statistic
        self._room, self.backlog = room, backlog
        size = transition.outputs + transition.inputs
        self._vector = np.concatenate([np.ones(size + 1), *states])
        self._signals, self.states = self._vector[:size], self._vector[size + 1 :]

    @property
    def is_full(self) -> bool:
        """Whether the monitor must catch up before the next sample."""
        return len(self.backlog.rows) >= self._room

    def take(self, row: list[float]) -> DetectorResponse | None:
        """The response to a `plain_row`, or None if the monitor must judge it."""
        transition, backlog = self._transition, self.backlog
        self._signals[:] = row
        result = transition.matrix.dot(self._vector)
        if transition.periods and (result := self._on_nearest_turns(result)) is None:
            return None
        if transition.has_null and hypot(*result[transition.off].tolist()) > 1:
            return None
        self.states[:] = result[transition.states]
        value = self._statistic(result[transition.w])
        response = object.__new__(_Sample)
        response.__dict__.update(
            alarms=_YES if value > backlog.parts.threshold else _NO,
            _found=(backlog, len(backlog.rows), value, result, transition.residuals),
        )
        backlog.rows.append(row)
        return response

    def _on_nearest_turns(self, result: Array) -> Any:
        """The result with each wrapping output on its nearest turn.

        It is None if the plants disagree on which turn that is.
        """
        transition = self._transition
        if not any(turns := list(map(round, result[transition.turns].tolist()))):
            return result
        if turns != turns[: len(transition.periods)] * len(transition.models):
            return None
        for (i, period), turn in zip(transition.periods, turns, strict=False):
            self._signals[i] -= turn * period
        return transition.matrix.dot(self._vector)


def plain_row(outputs: Any, inputs: Any, p: int, m: int) -> list[float] | None:
    """One complete sample of unlabelled numbers, or None for anything else."""
    if (y := _numbers(outputs, p)) is None or len(y) != p:
        return None
    if (u := _numbers(inputs, m) if m else []) is None or len(u) != m:
        return None
    row = y + u
    return row if hypot(*row) < _HUGE else None


def _numbers(value: Any, size: int) -> Any:
    """A plain number, or `size` of them, as a list; None for anything else."""
    if (kind := type(value)) is np.ndarray or kind is ct.NamedSignal:
        if value.dtype.kind not in "fiu" or value.size != size:
            return None
        if value.ndim == 1:
            return value.tolist()
        return value.ravel().tolist() if value.shape == (size, 1) else None
    if kind in _NUMBERS:
        return [value]
    if kind is list or kind is tuple:
        plain = len(value) == size and _NUMBERS.issuperset(map(type, value))
        return list(value) if plain else None
    return None


class _Sample(DetectorResponse):
    """The response to one sample, whose arrays are made on first use."""

    _found: tuple[Backlog, int, float, Array, slice]
    missing = _NO

    def __getattr__(self, name: str) -> Any:
        if name not in DetectorResponse.__annotations__:
            raise AttributeError(f"'DetectorResponse' object has no attribute {name!r}")
        self._set(**{name: self._field(name)})
        return self.__dict__[name]

    def __dir__(self) -> list[str]:
        return sorted({*super().__dir__(), *DetectorResponse.__annotations__})

    def _field(self, name: str) -> Any:
        backlog, row, value, result, residuals = self._found
        plant = backlog.parts.model.plant
        match name:
            case "statistic":
                return np.array([value])
            case "residuals":
                return result[residuals, None]
            case "time":
                return np.array([(backlog.first + row) * (plant.period or 1.0)])
            case "threshold":
                return backlog.parts.threshold
            case "output_labels":
                return plant.outputs
            case "state_labels":
                return plant.states
        return getattr(backlog.response(), name)

    @cached_property
    def estimates(self) -> Array:
        backlog, row, *_ = self._found
        return backlog.response().estimates[:, row : row + 1]

    @cached_property
    def contributions(self) -> Array:
        backlog, row, *_ = self._found
        return backlog.response().contributions[:, row : row + 1]
