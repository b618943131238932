"""What every kind of statistic tells the rest of the package."""

from __future__ import annotations

from abc import ABC, abstractmethod
from collections.abc import Callable, Iterable, Mapping, Sequence
from types import MappingProxyType
from typing import Any, ClassVar, NamedTuple, Self, TypeAlias

import numpy as np
from scipy.special import chdtri

from .._core.base import Array, Immutable
from .._core.dynamics import Dynamics
from .._filtering.filter import Filter
from .._filtering.live import Correction
from .._filtering.whitener import Whitened, Whitener
from .._models.observer.model import ResidualModel
from .._probability.chains.chain import Chain
from .._probability.chains.law import Law
from .baseline import Baseline

# From one complete sample's w, or its z for a kind `of_z`, to the statistic.
Step: TypeAlias = Callable[[Any], float]
# The same for a sample in or after a hole, from what `LiveFilter.correct` gives.
HoleStep: TypeAlias = Callable[[Correction, Array, Array], float]


class SquaredLength(NamedTuple):
    """Declares that the statistic is the sum of |v|^2 over the last `window` samples.

    v is w, or the output of `filter` (F, G, H, J) driven by w. The filter must be
    scaled so that v has the identity as its healthy covariance; nothing whitens it.
    Rates are then computed exactly. Set `Statistic.filling` to ``window - 1`` too.
    """

    filter: Dynamics | None = None
    window: int = 1


class CCode(NamedTuple):
    """A statistic for one sample in C. `_export/c/source.py` fills in its ``$`` words.

    The code has ``m``, a pointer to its memory, and z, and w for each of the ``PLANTS``
    in turn. It may call ``dot``, ``squared_length`` and ``allowance``. The memory
    starts at zero, whatever `Statistic.initial_memory` gives. Each field of reals is an
    array, so one of size 1 is ``m->name[0]``.
    """

    update: str  # the body of a function that returns the statistic
    tables: Mapping[str, Any] = MappingProxyType({})  # constants; an int is a size
    # How many reals each field of the memory holds; None for a counter.
    memory: Mapping[str, int | None] = MappingProxyType({})
    helpers: str = ""  # functions that the body calls
    # The body in and after holes, if `update` on the mean of w and the z of an equally
    # rare complete row would not do. It has the ``row`` of ``detector.c.in`` too.
    in_hole: str = ""


class Attribution(NamedTuple):
    """How each value splits among the p outputs.

    By default, in proportion to their shares of z, summed over the last
    ``Statistic.filling + 1`` samples. With ``filling == 0`` that is the newest alone.
    """

    # (samples of one run, the memory before them) -> (T, p), each output's share.
    shares: Callable[[Whitened, Array], Array] | None = None
    # (values, threshold) -> after which of them the memory is empty. Shares are then
    # summed since the last such value, and not over the window.
    empties: Callable[[Array, float], Array] | None = None
    # (shares, how many to sum for each row, threshold) -> (T, p), in proportion to the
    # outputs' parts.
    blame: Callable[[Array, Array, float], Array] | None = None


class Abilities(NamedTuple):
    """What a kind can do beyond `Statistic.update`. Every default is the safe one."""

    # True if `update` reads only `samples.z`, and no value falls when a z rises. It
    # enables `plants=`. In holes, `samples.w` may then be empty, (runs, T, 0).
    of_z: bool = False

    # Without one of these, what needs it is refused.
    # (each plant's samples, a memory for each, threshold) -> as `update` on one run,
    # but never above the true plant's values. The nominal plant comes first.
    least: Callable[[Sequence[Whitened], Array, float], tuple[Array, Array]] | None = (
        None
    )
    # (threshold, turn, number of plants) -> C code for `update`, or for `least` if
    # there are several plants. The w that `update` reads is ``turn @ w`` of the C code.
    # `turn` is (dof, dof), and the identity unless there are several plants.
    in_c: Callable[[float, Array, int], CCode] | None = None
    attribution: Attribution | None = None  # for contributions and events

    # Without these, rates are simulated.
    squared_length: SquaredLength | None = None
    # (w's distribution, that before step zero) -> its solution on independent samples.
    chain: Callable[[Law, Law | None], Chain | None] | None = None

    # For holes. The filter follows the covariance of an average with this smoothing.
    smoothing: float | None = None
    # (healthy runs with holes, in pieces; whether w is truly centred) -> the statistic,
    # with what `build` learned corrected. Its memory keeps its layout.
    adapted: Callable[[Iterable[Iterable[Whitened]], bool], Any] | None = None

    # For speed alone. A stepper takes (memory, threshold), and keeps its own memory.
    stepper: Callable[[Array, float], Step] | None = None
    hole_stepper: Callable[[Array, float], HoleStep] | None = None
    # Whether `update` takes (paths, 1) thresholds, with the paths as the first axis of
    # the memory and the values.
    paths: bool = False
    cost: float = 0.0  # about how many nanoseconds a sample takes, beyond z


class Statistic(Immutable, ABC):
    """Base of the kinds.

    A kind's constructor takes a whitener, then its settings and what it has learned
    from a baseline as keywords. It checks them, since they may come from a file.
    """

    kind: ClassVar[str]
    setting_names: ClassVar[tuple[str, ...]] = ()  # keywords, and attributes

    whitener: Whitener
    # window - 1 for a moving window, else 0. Calibration drops so many first values,
    # and contributions are summed over filling + 1 samples.
    filling: int = 0
    # The least possible value. If it is 0, negative thresholds are refused, and values
    # under holes are corrected by a factor and not by an offset; see `rescaled`.
    lowest: float = -np.inf

    def __init__(self, whitener: Whitener) -> None:
        self._set(whitener=whitener)

    @property
    @abstractmethod
    def resets(self) -> bool:
        """Whether the threshold changes its later values, as an alarm's reset does."""

    @abstractmethod
    def initial_memory(self, runs: int) -> Array:
        """The memory before the first sample, as (runs, size)."""

    @abstractmethod
    def update(
        self, samples: Whitened, memory: Array, threshold: float
    ) -> tuple[Array, Array]:
        """Give the (runs, T) values, and the (runs, size) memory after the last one.

        `samples.w` is (runs, T, dof), and `samples.z` is (runs, T). No argument may be
        changed. A sample whose z is NaN must give NaN, and leave the memory as it was.
        A z is infinite if the residual has moved in a direction without noise, which w
        does not show. Unless the kind is `of_z`, such a sample is then made to alarm.
        An infinite threshold never resets.
        """

    @abstractmethod
    def memory_span(self, threshold: float) -> int:
        """After how many healthy samples it has forgotten how it started.

        A simulation waits so long before it counts, so too few give a wrong rate.
        """

    @property
    def abilities(self) -> Abilities:
        """What else it can do."""
        return Abilities()

    @classmethod
    def build(cls, baseline: Baseline, **settings: Any) -> Self:
        """Make it from the user's settings, for this healthy residual."""
        return cls(baseline.whitener, **settings)

    @property
    def settings(self) -> dict[str, Any]:
        """The keywords that make it again, with the defaults filled in."""
        return {name: getattr(self, name) for name in self.setting_names}

    def record(self) -> dict[str, Any]:
        """The constructor's keywords as plain data, in the outputs' own units."""
        return self.settings

    def describe(self) -> str:
        """The kind and its settings, in words."""
        words = " and ".join(
            f"{name} {value:g}" for name, value in self.settings.items()
        )
        return f"{self.kind} with {words}" if words else self.kind

    def progress(self, memory: Array, threshold: float) -> Array:
        """For each run, any number that is larger the nearer an alarm has come.

        It steers the search for rare alarms, and only its order matters.
        """
        return np.einsum("ra,ra->r", memory, memory)


def filter_for(
    statistic: Statistic,
    model: ResidualModel,
    long_run: Array | None,
    detailed: bool = False,
) -> Filter:
    """The filter whose records hold what this statistic reads, or all matrices."""
    abilities = statistic.abilities
    detailed = detailed or not abilities.of_z
    return Filter(
        model, statistic.whitener, long_run, abilities.smoothing, detailed=detailed
    )


def table_threshold(statistic: Statistic, rate: float) -> float | None:
    """The chi-squared table's threshold, for the kinds that have one."""
    if (form := statistic.abilities.squared_length) is None or not 0 < rate < 1:
        return None
    return float(chdtri(statistic.whitener.dof * form.window, rate))


def over_present(
    function: Callable[[Array], Array], memory: Array, z: Array
) -> tuple[Array, Array]:
    """Apply a moving-window function to z, skipping the samples that are NaN.

    `memory` is (runs, window - 1), the samples before the (runs, T) `z`. `function`
    maps (runs, window - 1 + T) samples to the (runs, T) values of their windows.
    Gives those values, NaN where z is, and the new memory.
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
