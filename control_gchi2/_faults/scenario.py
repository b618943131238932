"""What a residual does before and after the onset of a fault."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from .._base import Array
from .._dynamics import ROUND_OFF, Dynamics
from .._filter import LinearFilter
from .._noise.process import Process
from .._observer.model import ResidualModel
from .._observer.noises import Noises
from .faults import Effect, held_rows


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
            return cls(model, model, model.fault_path, effect.signal)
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

    @property
    def is_absorbed(self) -> bool:
        """Whether there is a fault, but no trace of it in the steady residual."""
        additive = self.signal.any() and not self.changes_noise
        return bool(additive and not self.steady_shift().any())


def _switched(model: ResidualModel, new: Noises) -> tuple[Process, Process]:
    """The residual under the old noises and under the new, on the same states.

    A new noise with the old one's filter inherits its state. Any other filter has
    been running unseen, and the onset switches to its output.
    """
    before, after = [], []
    olds, news = model.noises.placed(), Noises.of(model.plant, *new).placed()
    for given, old, other in zip(new, olds, news, strict=True):
        if given is None or old.shares_filter(other):
            before.append(old)
            after.append(old if given is None else other)
        else:
            unseen = np.zeros((len(old.dynamics.H),) * 2)
            before += old, other.transform(unseen)
            after += old.transform(unseen), other
    path = model.fault_path
    return Process.total(before).then(path), Process.total(after).then(path)
