"""A discrete-time plant as plain arrays, since a StateSpace cannot be pickled."""

from __future__ import annotations

from functools import lru_cache
from typing import Any, NamedTuple

import control as ct
import numpy as np

from .. import _checks, _limits
from .._base import Array, count
from .._noise.gmm import GMMNoise, as_noise
from .._noise.mixture import Mixture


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

    @classmethod
    def from_system(cls, sys: Any) -> Plant:
        """Check and copy the user's system."""
        if not isinstance(sys, ct.StateSpace):
            raise TypeError(
                f"sys is a {type(sys).__name__}, not a StateSpace; gains and process "
                "noise refer to states, so make one with control.ss"
            )
        if sys.dt is not None and not sys.dt:
            raise ValueError(
                "sys is continuous (dt=0), but a detector works on samples; pass "
                "sys.sample(Ts), or give control.ss a dt if the matrices are discrete"
            )
        if not sys.noutputs:
            raise ValueError("sys has no outputs; a detector needs at least one sensor")
        fix = "reduce the model first, for example with control.balred"
        _limits.check(sys.nstates, _limits.STATES, "state", "sys", fix)
        A, B, C, D = (_checks.real_array(getattr(sys, x), f"sys.{x}") for x in "ABCD")
        n, m, p = sys.nstates, sys.ninputs, sys.noutputs
        return cls(
            A,
            B.reshape(n, m),
            C.reshape(p, n),
            D.reshape(p, m),
            sys.dt if sys.dt is None or sys.dt is True else float(sys.dt),
            tuple(sys.input_labels),
            tuple(sys.output_labels),
            tuple(sys.state_labels),
        )

    def system(self) -> ct.StateSpace:
        """A fresh StateSpace with the same matrices and names."""
        return ct.StateSpace(
            *(matrix.copy() for matrix in self[:4]),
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

    def sensor_noise(self, value: Any) -> GMMNoise:
        """Check the user's sensor noise against the outputs."""
        noise = _noise_or_zero(value, "sensor_noise", len(self.outputs))
        if noise.dim != len(self.outputs):
            raise ValueError(
                f"sensor_noise has {count(noise.dim, 'dimension')} but sys has "
                f"{count(len(self.outputs), 'output')}; give each output a noise, for "
                "example with GMMNoise.independent or a full covariance matrix"
            )
        return noise

    def process_noise(self, value: Any) -> GMMNoise:
        """Check the user's process noise against the states."""
        noise = _noise_or_zero(value, "process_noise", len(self.states))
        if noise.dim != len(self.states):
            fix = "give each state a noise, or map it with noise.transform(G)"
            if noise.dim == len(self.inputs):
                fix = (
                    "it is sized for the inputs, so move it to the states with "
                    "noise.transform(sys.B), or sys.B @ Q @ sys.B.T for a covariance"
                )
            raise ValueError(
                f"process_noise has {count(noise.dim, 'dimension')} but sys has "
                f"{count(len(self.states), 'state')}; {fix}"
            )
        return noise


@lru_cache(maxsize=16)
def _no_noise(dim: int) -> GMMNoise:
    return GMMNoise._from_mixture(Mixture.gaussian(np.zeros(dim), np.zeros((dim, dim))))


def _noise_or_zero(value: Any, name: str, dim: int) -> GMMNoise:
    if value is None or (isinstance(value, int | float) and value == 0):
        return _no_noise(dim)
    noise = as_noise(value, name)
    modes = max(len(mixture.weights) for _, mixture in noise._factors)
    fix = "use reduce(n_modes), or GMMNoise.independent for independent signals"
    _limits.check(modes, _limits.MODES, "mode", name, fix)
    return noise
