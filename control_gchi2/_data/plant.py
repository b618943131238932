"""A discrete-time plant as plain arrays, since a StateSpace cannot be pickled."""

from __future__ import annotations

from collections.abc import Mapping
from typing import Any, NamedTuple

import control as ct
import numpy as np

from .._core import checks, limits
from .._core.base import Array, count
from .containers import is_pandas
from .labels import match
from .names import labels


class Plant(NamedTuple):
    """Matrices, sample time and signal names."""

    A: Array
    B: Array
    C: Array
    D: Array
    dt: float | bool | None
    inputs: tuple[str, ...]
    outputs: tuple[str, ...]
    states: tuple[str, ...]
    periods: tuple[float, ...]  # at which each output wraps around; 0 if it does not
    disturbance: Array | None = None  # E, through which an unknown input enters

    @classmethod
    def from_system(cls, sys: Any, name: str = "sys") -> Plant:
        """Check and copy the user's system, which is the argument called `name`."""
        if not isinstance(sys, ct.StateSpace):
            raise TypeError(
                f"{name} is a {type(sys).__name__}, not a StateSpace; gains and "
                "process noise refer to states, so make one with control.ss"
            )
        if sys.dt is not None and not sys.dt:
            raise ValueError(
                f"{name} is continuous (dt=0), but a detector works on samples; pass "
                f"{name}.sample(Ts), or give control.ss a dt if the matrices are "
                "discrete"
            )
        if not sys.noutputs:
            raise ValueError(
                f"{name} has no outputs; a detector needs at least one sensor"
            )
        fix = (
            "reduce a stable model to r states with control.eigensys_realization("
            "control.impulse_response(sys, T).outputs, r, dt=sys.dt)[0], "
            "for a time T in which it settles"
        )
        limits.check(sys.nstates, limits.STATES, "state", name, fix)
        A, B, C, D = (checks.real_array(getattr(sys, x), f"{name}.{x}") for x in "ABCD")
        n, m, p = sys.nstates, sys.ninputs, sys.noutputs
        return cls(
            A,
            B.reshape(n, m),
            C.reshape(p, n),
            D.reshape(p, m),
            sys.dt if sys.dt is None or sys.dt is True else float(sys.dt),
            labels(sys.input_index, m, "u"),
            labels(sys.output_index, p, "y"),
            labels(sys.state_index, n, "x"),
            (0.0,) * p,
        )

    def wrapping(self, wrap: Any) -> Plant:
        """With the periods of the user's `wrap`, by name or for each output."""
        if wrap is None:
            return self
        given = list(wrap.values()) if isinstance(wrap, Mapping) else wrap
        items = np.array(given, object).flat
        if any(isinstance(x, bool | np.bool_) and x for x in items):
            raise TypeError(
                "wrap holds True, but needs the period at which an output wraps; pass "
                f"for example {{{self.outputs[0]!r}: 2 * np.pi}}, or 360 for degrees"
            )
        if isinstance(wrap, Mapping):
            if unknown := [name for name in wrap if name not in self.outputs]:
                raise ValueError(
                    f"wrap names {unknown}, but the outputs of sys are "
                    f"{list(self.outputs)}"
                )
            wrap = [
                checks.positive(wrap[name], f"wrap[{name!r}]") if name in wrap else 0
                for name in self.outputs
            ]
        periods = checks.vector(wrap, "wrap", len(self.outputs), "outputs")
        if (periods < 0).any():
            raise ValueError(
                "wrap holds a negative period; pass 0 for an output without one"
            )
        return self._replace(periods=tuple(periods.tolist()))

    def disturbed(self, disturbance: Any) -> Plant:
        """With the user's `disturbance`, as states x unknown inputs."""
        if disturbance is None:
            return self
        n, name = len(self.A), "disturbance"
        if is_pandas(disturbance) and len(disturbance) == n:
            rows = match(list(disturbance.index), range(n), self.states, name)
            disturbance = disturbance.iloc[rows]
        E = checks.real_array(disturbance, name)
        if E.ndim < 2 or E.shape == (1, n):  # MATLAB's vectors are 2-D
            E = E.reshape(-1, 1)
        if E.ndim > 2 or len(E) != n:
            raise ValueError(
                f"disturbance has shape {np.shape(disturbance)}, but sys has "
                f"{count(n, 'state')}; pass a column for each unknown input, with a "
                "row for each state, as sys.B has"
            )
        return self._replace(disturbance=E if E.any() else None)

    def system(self) -> ct.StateSpace:
        """A fresh StateSpace with the same matrices and names."""
        return ct.StateSpace(
            *(matrix.copy() for matrix in (self.A, self.B, self.C, self.D)),
            dt=self.dt,
            inputs=list(self.inputs),
            outputs=list(self.outputs),
            states=list(self.states),
            remove_useless_states=False,
        )

    @property
    def period(self) -> float | None:
        """The sample time, if the plant states one."""
        return None if self.dt is None or self.dt is True else self.dt

    def describe(self) -> str:
        """Its sizes and sample time."""
        return (
            f"{count(len(self.states), 'state')}, {count(len(self.inputs), 'input')}, "
            f"{count(len(self.outputs), 'output')}, dt = {self.dt}"
        )


def wrapped(values: Array, periods: Array) -> Array:
    """Within half a period of zero, along the last axis; a period of zero is none."""
    return values - periods * np.round(values / np.where(periods > 0, periods, np.inf))
