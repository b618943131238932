"""The evidence for any of some given faults."""

from __future__ import annotations

from collections.abc import Iterable, Sequence
from typing import Any, Self

import numpy as np
from numpy.typing import ArrayLike

from ..._core import checks
from ..._core.base import Array, count
from ..._filtering.whitener import Whitened, Whitener
from ..._models.faults.faults import Fault
from ..._models.faults.signatures import (
    fault_record,
    named_faults,
    signature,
    stored_fault,
)
from ..baseline import Baseline
from ..blame import trailing_sums
from ..statistic import Abilities, Attribution, CCode, Statistic, Step
from .bank import Bank, Design
from .c import bank_in_c
from .design import adapted_tests, design_tests

_MODES = 6  # of the density; more gain nothing measurable, and cost time in every step
_CEILING = 20.0  # nats above the threshold, which no healthy run reaches
_CROSSINGS = 3  # of a sum's whole range at its mean slope, to forget the start


class Matched(Statistic):
    """The strongest evidence, in nats, from a `Bank` of tests for each fault."""

    kind, setting_names = "matched", ("faults",)
    resets, lowest = False, 0.0
    _faults: dict[str, Fault]
    _basis: Array  # the whitening that the tests were designed in
    _rotation: Array | None  # to that, from the whitener's
    _bank: Bank

    def __init__(
        self, whitener: Whitener, faults: Any, basis: ArrayLike, tests: Any
    ) -> None:
        named = named_faults({name: stored_fault(f) for name, f in faults.items()})
        basis = checks.matrix(basis, "basis", whitener.matrix.shape, "like a whitening")
        # Eigenvectors may differ in sign or order from one machine to another.
        same = np.array_equal(basis, whitener.matrix)
        self._set(whitener=whitener, _faults=named, _basis=basis)
        self._set(_rotation=None if same else basis @ whitener.colouring)
        self._set(_bank=Bank(Design.stored(tests, whitener.dof)))

    @classmethod
    def build(cls, baseline: Baseline, **settings: Any) -> Self:
        """With tests for the faults' signatures, under the baseline's density."""
        if "faults" not in settings:
            raise ValueError(
                "kind='matched' needs faults=, the faults to look for at about their "
                "least size, such as [SensorBias(current=0.1)]"
            )
        faults = named_faults(settings["faults"])
        model, whitener = baseline.model, baseline.whitener
        signatures = []
        for name, fault in faults.items():
            found = signature(model, fault, whitener.matrix)
            if found.transient.any() or found.steady.any():
                signatures.append(found)
            elif not signature(model, fault, whitener.null).transient.any():
                raise ValueError(
                    f"the fault {name} leaves no trace in the residual; give it a size "
                    "other than zero, on a signal that reaches the outputs, and not "
                    "only as a disturbance would"
                )
        if not signatures:
            raise ValueError(
                "the faults show only where the residual has no noise, so any kind "
                "alarms on them at once; use kind='chi2'"
            )
        if (density := baseline.density(_MODES)) is not None:
            density = density.shift(-whitener.moments.mean).transform(whitener.matrix)
        tests = design_tests(signatures, density, baseline.runs())
        return cls(whitener, faults, whitener.matrix, tests)

    @property
    def abilities(self) -> Abilities:
        """Each test allows for as much as plants differ in what it measures."""
        design = self._bank.design
        score = len(design.density.weights) * (6.0 + 4 * self.whitener.dof)
        # A small fault shows only in the sum of the whitened residuals, so it is the
        # squares of that sum that are shared out.
        attribution = Attribution(
            lambda samples, _: samples.w[0] @ self.whitener.nearest.T,
            lambda values, _: values == 0,
            lambda shares, lookback, _: trailing_sums(shares, lookback) ** 2,
        )
        return Abilities(
            least=self._strongest,
            in_c=self._in_c,
            attribution=attribution,
            adapted=self._adapted,
            stepper=self._stepper,
            cost=score + design.taps.size / 12 + 10 * len(design.scales),
        )

    def _adapted(self, runs: Iterable[Iterable[Whitened]], known_mean: bool) -> Self:
        """With each test's healthy mean and spread measured again under these holes."""
        healthy = [[self._turned(samples) for samples in run] for run in runs]
        tests = adapted_tests(self._bank.design, healthy, known_mean=known_mean)
        return type(self)(self.whitener, self._faults, self._basis, tests)

    def _turned(self, samples: Whitened) -> Whitened:
        return samples if self._rotation is None else samples.rotated(self._rotation)

    @property
    def faults(self) -> dict[str, Fault]:
        """By name."""
        return dict(self._faults)

    def record(self) -> dict[str, Any]:
        """With what it has learned."""
        faults = {name: fault_record(fault) for name, fault in self._faults.items()}
        return {"faults": faults, "basis": self._basis, "tests": self._bank.design}

    def describe(self) -> str:
        """The kind and its settings, in words."""
        names = ", ".join(self._faults)
        several = count(len(self._faults), "fault")
        return f"matched to {names if len(names) < 60 else several}"

    def initial_memory(self, runs: int) -> Array:
        """No evidence."""
        return np.zeros((runs, self._bank.memory_size))

    def update(
        self, samples: Whitened, memory: Array, threshold: float
    ) -> tuple[Array, Array]:
        """The largest evidence less its handicap, or zero."""
        return self._strongest([samples], memory, float(threshold))

    def _strongest(
        self, members: Sequence[Whitened], memory: Array, threshold: float
    ) -> tuple[Array, Array]:
        members = [self._turned(samples) for samples in members]
        handicaps, z = self._bank.design.handicaps, members[0].z
        evidence, memory = self._bank.evidence(
            members, memory, self._ceiling(threshold)
        )
        evidence -= handicaps[:, None, None]
        return np.where(np.isfinite(z), evidence.max(axis=0, initial=0), z), memory

    def _stepper(self, memory: Array, threshold: float) -> Step:
        step = self._bank.stepper(memory[0], self._ceiling(threshold))
        if (rotation := self._rotation) is None:
            return step
        return lambda w: step(rotation.dot(w))

    def _in_c(self, threshold: float, turn: Array, plants: int) -> CCode:
        turn = turn if self._rotation is None else self._rotation @ turn
        return bank_in_c(self._bank, turn, self._ceiling(threshold), plants)

    def _ceiling(self, threshold: float) -> float:
        return float(threshold + _CEILING + self._bank.design.handicaps.max())

    def memory_span(self, threshold: float) -> int:
        """The longest filter, or the time in which the slowest sum comes down."""
        design = self._bank.design
        small = design.scales[design.taps.shape[2] :][: len(design.drifts)]
        slowest = (small / design.drifts).max(initial=1)
        return max(len(design.taps), int(_CROSSINGS * max(threshold, 1) * slowest))

    def progress(self, memory: Array, threshold: float) -> Array:
        """The evidence so far."""
        evidence = self._bank.remembered(memory) - self._bank.design.handicaps / 2
        return evidence.max(axis=1)
