"""What a residual does before and after the onset of a fault."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from ..._core import limits
from ..._core.base import Array
from ..._core.dynamics import ROUND_OFF, Dynamics
from ..._core.linalg import deviations
from ..._core.linear_filter import LinearFilter
from ..noise.process import Process
from ..observer.model import ResidualModel
from ..observer.noises import Noises
from .faults import Effect, held_rows

_OVERWHELMING = 1e3  # deviations of the residual


class Scenario(NamedTuple):
    """A residual, measured from its healthy mean, with a fault from step zero on.

    Its random part follows `before` and then `after`, which share their states and
    whose means are ignored. Its mean is the response of `path` to `signal`.
    """

    before: Process
    after: Process
    path: Dynamics
    signal: Array  # (T, inputs of path); the last row holds

    @classmethod
    def steady(cls, process: Process, shift: Array | None = None) -> Scenario:
        """Nothing happens at step zero; the mean is shifted by a constant, or not."""
        p = len(process.dynamics.H)
        signal = np.zeros((1, p)) if shift is None else shift[None]
        return cls(process, process, Dynamics.static(np.eye(p)), signal)

    @classmethod
    def of(cls, model: ResidualModel, effect: Effect) -> Scenario:
        """A fault that strikes a healthy plant."""
        if effect.new_noises is None:
            signal, p = effect.signal.copy(), len(model.plant.C)
            if model.decoupling is not None:  # or round-off would pass for a trace
                signal[model.decoupling.hides(signal[:, p:]), p:] = 0
            if effect.grows:
                return cls(model, model, *_ramp(model, signal[0]))
            return cls(model, model, model.fault_path, signal)
        before, after = _switched(model, effect.new_noises)
        # The mean moves from its healthy value as if pushed by a constant.
        (F, G, H, J), start = after.dynamics, before.state.mean
        push = F @ start + G @ after.input.mean - start
        jump = H @ start + J @ after.input.mean - before.output().mean
        path = Dynamics(F, push[:, None], H, jump[:, None])
        return cls(before, after, path, np.ones((1, 1)))

    @property
    def changes_noise(self) -> bool:
        """Whether the random part changes."""
        return self.after is not self.before

    @property
    def is_steady(self) -> bool:
        """Whether the residual is stationary from step zero on, as its form shows."""
        constant = len(self.signal) == 1 and not len(self.path.F)
        return not self.changes_noise and (constant or not self.signal.any())

    def settled(self) -> Scenario:
        """Long after the onset."""
        return Scenario.steady(self.after, self.steady_shift())

    def scaled(self, factor: float) -> Scenario:
        """With a multiple of the signal."""
        return self._replace(signal=factor * self.signal)

    def then(self, other: Dynamics) -> Scenario:
        """The same for the residual after a further filter."""
        before = self.before.then(other)
        after = self.after.then(other) if self.changes_noise else before
        return Scenario(before, after, self.path.then(other), self.signal)

    def steady_shift(self) -> Array:
        """Where the mean ends up."""
        return self.path.steady_output(self.signal[-1])

    def shifts(self, steps: int) -> Array:
        """The mean at the first so many steps, as (steps, p)."""
        shifts = LinearFilter(self.path).from_rest(held_rows(self.signal, 0, steps))
        # What is left of an absorbed fault is round-off; make it exactly nothing.
        largest = np.maximum.accumulate(np.abs(shifts))
        return np.where(np.abs(shifts) > ROUND_OFF * largest, shifts, 0)

    def transient(self, white: Array, tolerance: float) -> int:
        """Steps after which ``white @ mean`` stays within `tolerance` of its end."""
        steady = self.steady_shift()
        steps = 2 * (len(self.signal) + len(self.path.F) + 16)
        while True:
            gaps = np.linalg.norm((self.shifts(steps) - steady) @ white.T, axis=1)
            last = int(np.flatnonzero(gaps > tolerance).max(initial=-1)) + 1
            if last <= steps // 2 or steps > limits.HORIZON:
                return last
            steps *= 4

    @property
    def is_absorbed(self) -> bool:
        """Whether there is a fault, but no trace of it in the steady residual."""
        additive = self.signal.any() and not self.changes_noise
        return bool(additive and not self.steady_shift().any())


def _ramp(model: ResidualModel, step: Array) -> tuple[Dynamics, Array]:
    """The path and signal of a fault that adds k times the step at step k.

    The residual's mean is then k times its steady response to the step, less a lag that
    settles. It is held once no threshold could miss it, which gives it a steady state.
    """
    F, G, H, _ = model.fault_path
    slope, lag = (
        model.fault_path.steady_output(step),
        np.linalg.solve(np.eye(len(F)) - F, G @ step),
    )
    path = Dynamics(F, np.c_[lag, 0 * lag], -H, np.c_[0 * slope, slope])
    units = deviations(model.output().cov)
    speed = np.abs(slope / np.where(units > 0, units, units.max() or 1)).max()
    end = np.ceil(_OVERWHELMING / speed) if speed else 0
    steps = np.append(np.arange(min(end, limits.HORIZON)), end)
    return path, np.c_[np.ones(len(steps)), steps]


def _switched(model: ResidualModel, new: Noises) -> tuple[Process, Process]:
    """The residual under the old noises and under the new, on the same states."""
    pairs = []
    olds, news = model.noises.placed(), Noises.of(model.plant, *new).placed()
    for given, old, other in zip(new, olds, news, strict=True):
        pairs.append((old, old) if given is None else _handed_over(old, other))
    before, after = (Process.total([*parts]) for parts in zip(*pairs, strict=True))
    return before.then(model.fault_path), after.then(model.fault_path)


def _handed_over(old: Process, new: Process) -> tuple[Process, Process]:
    """Both on the states of both: until the onset, the new filter shadows the old."""
    n, m = len(old.dynamics.F), len(new.dynamics.F)
    own, other = np.hsplit(np.eye(n + m), [n])
    shadowed = own + other @ old.handover(new)

    def lifted(process: Process, enter: Array, leave: Array) -> Process:
        F, G, H, J = process.dynamics
        return process.with_dynamics(
            Dynamics(enter @ F @ leave, enter @ G, H @ leave, J)
        )

    return lifted(old, shadowed, own.T), lifted(new, other, other.T)
