"""What a statistic may ask about the healthy residual while it is being built."""

from __future__ import annotations

from abc import ABC, abstractmethod
from collections.abc import Callable, Iterable, Mapping, Sequence
from types import MappingProxyType
from typing import Any, ClassVar, NamedTuple, Protocol, Self, TypeAlias

import numpy as np
from scipy.special import chdtri

from .._common.base import Array, Immutable, warn
from .._numerics.chains import Chain, Law
from .._numerics.dynamics import Dynamics
from .._numerics.mixture import Mixture
from .observer import ResidualModel
from .residual import merged_mixture, require_noise, residual_moments, residual_series
from .run import Whitened, Whitener

_POINT_MASS_WIDTH = 1e-8  # of the residual's variance, which gives atoms a density
_TURN = 12  # standard deviations in a period, so that half of it is out of reach
_RECORD = 200_000  # samples, which place a 99.9% quantile within a few percent


class Baseline(Protocol):
    """The healthy residual, as a noise model or recordings show it."""

    model: ResidualModel
    whitener: Whitener

    def density(self, n_modes: int) -> Mixture | None:
        """Its density in about so many modes at most; None if that is Gaussian."""

    def filtered_cov(self, dynamics: Dynamics) -> Array:
        """The steady covariance of w after a stable filter."""

    def runs(self) -> list[Whitened]:
        """Healthy records, one run each, which are the same every time."""


class ModelBaseline:
    """The healthy residual under an observer's noises."""

    def __init__(self, model: ResidualModel) -> None:
        self.model, self.whitener = model, Whitener(residual_moments(model))
        require_noise(model, self.whitener.matrix)
        for name, period, variance in zip(
            model.plant.outputs,
            model.plant.periods,
            self.whitener.moments.cov.diagonal(),
            strict=True,
        ):
            if 0 < period < _TURN * variance**0.5:
                warn(
                    f"the residual of {name!r} is so noisy that it would often wrap, "
                    "which the rates do not allow for; check the units of its period "
                    "and its noise"
                )

    def density(self, n_modes: int) -> Mixture | None:
        """The residual's mixture, merged down to so many modes."""
        if self.model.is_gaussian:
            return None
        whitener, (mean, cov, _) = self.whitener, self.whitener.moments
        series = residual_series(self.model, whitener.matrix)
        merged = merged_mixture(series, mean, whitener.colouring, n_modes)
        return merged._replace(covariances=merged.covariances + _POINT_MASS_WIDTH * cov)

    def filtered_cov(self, dynamics: Dynamics) -> Array:
        """Exact, from the Lyapunov equation."""
        return self.model.transform(self.whitener.matrix).then(dynamics).output().cov

    def runs(self) -> list[Whitened]:
        """One simulated record."""
        process, rng = self.model.standardised(), np.random.default_rng(0)
        residuals, _ = process.run(_RECORD, process.steady_state_sample(rng), rng)
        return [self.whitener.centred(residuals[None])]


# MERGED: What every kind of statistic tells the rest of the package.


# From one complete sample's w, or its z for a kind `of_z`, to the statistic.
Step: TypeAlias = Callable[[Any], float]
# The same for a sample in or after a hole, from what `LiveFilter.correct` gives.
HoleStep: TypeAlias = Callable[[Any, Array, Array], float]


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


def table_threshold(statistic: Statistic, rate: float) -> float | None:
    """The chi-squared table's threshold, for the kinds that have one."""
    if (form := statistic.abilities.squared_length) is None or not 0 < rate < 1:
        return None
    return float(chdtri(statistic.whitener.dof * form.window, rate))


# MERGED: The chi-squared statistic: z, the squared length of the whitened residual.


_ABILITIES = Abilities(
    of_z=True,
    in_c=lambda threshold, turn, plants: CCode("return z;"),
    attribution=Attribution(),
    squared_length=SquaredLength(),
    stepper=lambda memory, threshold: float,
)


class Chi2(Statistic):
    """z = (r - mean)' inv(cov) (r - mean)."""

    kind, resets, lowest = "chi2", False, 0.0

    @property
    def abilities(self) -> Abilities:
        """It is the squared length of w, unfiltered."""
        return _ABILITIES

    def initial_memory(self, runs: int) -> Array:
        """None."""
        return np.zeros((runs, 0))

    def update(
        self, samples: Whitened, memory: Array, threshold: float
    ) -> tuple[Array, Array]:
        """Each sample's own z."""
        return samples.z, memory

    def memory_span(self, threshold: float) -> int:
        """It has no memory."""
        return 0
