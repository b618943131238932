"""What every kind of statistic tells the rest of the package."""

from __future__ import annotations

from collections.abc import Callable, Iterable, Mapping, Sequence
from types import MappingProxyType
from typing import Any, ClassVar, NamedTuple, Self, TypeAlias

import numpy as np
from scipy.special import chdtri

from .._core.base import Array, Immutable
from .._core.dynamics import Dynamics
from .._models.residual.whitener import Whitened, Whitener
from .._probability.chains.chain import Chain
from .._probability.chains.law import Law
from .allowance import least_samples
from .baseline import Baseline
from .blame import shares_of_z, trailing_sums

Step: TypeAlias = Callable[[Array], float]  # from one sample's w to the statistic


class SquaredLength(NamedTuple):
    """The sum over `window` samples of the squared length of w, after any `filter`.

    Such a statistic has exact rates. The filter's healthy output is whitened.
    """

    filter: Dynamics | None = None
    window: int = 1


class Range(NamedTuple):
    """A setting that co-design may choose, from the quickest value to the slowest."""

    name: str
    quickest: float
    slowest: float


class CCode(NamedTuple):
    """A statistic for one sample in C. `_export/source.py` fills in its ``$`` words.

    The code has ``m`` for its memory, which starts at zero, z, and w for each of the
    ``PLANTS`` in turn. It may call ``dot``, ``squared_length`` and ``allowance``.
    """

    update: str  # the body of a function that returns the statistic
    tables: Mapping[str, Any] = MappingProxyType({})  # constants; an int is a size
    # How many reals each field of the memory holds; None for a counter.
    memory: Mapping[str, int | None] = MappingProxyType({})
    helpers: str = ""  # functions that the body calls


def over_present(
    function: Callable[[Array], Array], memory: Array, z: Array
) -> tuple[Array, Array]:
    """A function of each full window, in which a sample without z takes no place.

    `memory` holds the window's earlier samples, and is given back moved on.
    """
    joined, length = np.concatenate([memory, z], axis=1), z.shape[1]
    if not (absent := np.isnan(joined)).any():
        return function(joined), joined[:, length:].copy()
    # Move the absent samples to the front, and look each present one up there.
    order = np.argsort(~absent, axis=1, kind="stable")
    packed = np.take_along_axis(np.where(absent, 0, joined), order, axis=1)
    absent = absent[:, memory.shape[1] :]
    later = (~absent)[:, ::-1].cumsum(axis=1)[:, ::-1]
    values = np.take_along_axis(
        function(packed), np.minimum(length - later, length - 1), axis=1
    )
    return np.where(absent, np.nan, values), packed[:, length:].copy()


class Statistic(Immutable):
    """Base of the kinds. The defaults describe a statistic without memory.

    A kind's constructor takes a whitener, then its settings and what it has learned
    from a baseline as keywords. It checks them, since they may come from a file.
    """

    kind: ClassVar[str]
    setting_names: ClassVar[tuple[str, ...]] = ()  # keywords, and attributes
    resets: ClassVar[bool] = False  # whether an alarm changes its later values
    reads_holes: ClassVar[bool] = False  # whether holes matter to it beyond their z
    free_setting: ClassVar[Range | None] = None

    whitener: Whitener

    def __init__(self, whitener: Whitener) -> None:
        self._set(whitener=whitener)

    @classmethod
    def build(cls, baseline: Baseline, **settings: Any) -> Self:
        """Make it from the user's settings, for this healthy residual."""
        return cls(baseline.whitener, **settings)

    def adapted(self, runs: Iterable[Iterable[Whitened]], *, known_mean: bool) -> Self:
        """With what `build` learned corrected on healthy runs, in pieces, with holes.

        Its memory keeps its layout. With `known_mean`, w is truly centred.
        """
        return self

    @property
    def settings(self) -> dict[str, Any]:
        """The keywords that make it again, with the defaults filled in."""
        return {name: getattr(self, name) for name in self.setting_names}

    def record(self) -> dict[str, Any]:
        """The constructor's keywords as plain data, in the outputs' own units."""
        return self.settings

    def describe(self) -> str:
        """The kind and its settings, in words."""
        return self.kind

    def initial_memory(self, runs: int) -> Array:
        """The memory before the first sample, as (runs, size)."""
        return np.zeros((runs, 0))

    def update(
        self, samples: Whitened, memory: Array, threshold: float | Array
    ) -> tuple[Array, Array]:
        """Its (runs, T) values, and the memory after them. No argument is changed.

        A sample whose z is NaN gives NaN, and adds nothing to the memory. An infinite
        threshold never resets. A kind that resets also takes (paths, 1) thresholds,
        and then memory and values have the paths as their first axis.
        """
        raise NotImplementedError

    def stepper(self, memory: Array, threshold: float) -> Step:
        """`update` for one run's complete samples in turn, keeping its own memory.

        A kind overrides it only to be quicker.
        """

        def step(w: Array) -> float:
            nonlocal memory
            values, memory = self.update(Whitened.of(w[None, None]), memory, threshold)
            return float(values.item())

        return step

    def family_memory(self, plants: int) -> Array:
        """The memory that `least` starts from. A kind without such a bound refuses."""
        return self.initial_memory(1)

    def least(
        self, members: Sequence[Whitened], memory: Array, threshold: float
    ) -> tuple[Array, Array]:
        """As `update` on one run, but never above the true plant's values.

        `members` are the residuals of a family of plants, the nominal one first. The
        default is right for a statistic that uses z alone, and grows with it.
        """
        return self.update(least_samples(members, self.whitener), memory, threshold)

    def in_c(self, threshold: float, turn: Array, plants: int) -> CCode:
        """`update`, or `least` for several plants, where its own w is ``turn @ w``."""
        raise ValueError(f"a detector of kind {self.kind!r} cannot be exported to C")

    @property
    def filling(self) -> int:
        """How many samples it takes in before its first full value."""
        return 0

    def memory_span(self, threshold: float) -> int:
        """After how many healthy samples it has forgotten how it started."""
        return self.filling

    def shares(self, samples: Whitened, memory: Array) -> Array:
        """What each sample of one run holds against each output, as (T, p).

        `memory` is that before the samples, but empty for a kind with any `recall`.
        """
        return shares_of_z(samples, self.whitener)

    def recall(self, threshold: float) -> int:
        """How many earlier samples' `shares` can bear on a value."""
        return self.filling

    def lookback(self, values: Array, threshold: float) -> Array:
        """How many samples, its own included, each of a run's values rests on."""
        return np.full(len(values), self.filling + 1)

    def blame(self, shares: Array, lookback: Array, threshold: float) -> Array:
        """Numbers in proportion to each output's part of each value, as (T, p)."""
        return trailing_sums(shares, lookback)

    @property
    def averaging(self) -> float | None:
        """The smoothing of an average that it takes of each output, if it does."""
        return None

    @property
    def lowest(self) -> float:
        """The least value that it can take."""
        return 0.0

    @property
    def squared_length(self) -> SquaredLength | None:
        """Its exact form, if it has one."""
        return None

    def chain(self, law: Law, before: Law | None) -> Chain | None:
        """Its deterministic solution, if any, on independent samples of w from `law`.

        The samples before step zero follow `before`; None if they are dependent.
        """
        return None

    @property
    def cost(self) -> float:
        """About how many nanoseconds a sample takes, beyond what z does."""
        return 0.0

    def table_threshold(self, rate: float) -> float | None:
        """The chi-squared table's threshold, for the kinds that have one."""
        if (form := self.squared_length) is None or not 0 < rate < 1:
            return None
        return float(chdtri(self.whitener.dof * form.window, rate))

    def progress(self, memory: Array, threshold: float) -> Array:
        """For each run, any number that is larger the nearer an alarm has come.

        It steers the search for rare alarms, and only its order matters.
        """
        return np.einsum("ra,ra->r", memory, memory)
