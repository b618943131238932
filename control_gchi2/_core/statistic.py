"""The number that a detector compares with its threshold.

In the paper that is z itself, which is `Chi2`. The other kinds, in `_kinds`, add a
memory. Every kind is a `Statistic`, and follows the recursion

    (values, memory) = update(samples, memory, threshold)

That is enough to tune, calibrate, run and save it. Anything more, such as an exact
rate or C code, it declares in its `Abilities`; for the paper, skip those.
"""

from __future__ import annotations

from abc import ABC, abstractmethod
from collections.abc import Callable, Iterable, Mapping, Sequence
from types import MappingProxyType
from typing import Any, ClassVar, NamedTuple, Protocol, Self, TypeAlias

import numpy as np
from scipy.special import chdtri

from .._common.base import Array, Immutable, warn
from .._numerics.budgets import best_within_ball
from .._numerics.chains import Chain, Law
from .._numerics.dynamics import Dynamics
from .._numerics.mixture import Mixture
from .observer import ResidualModel
from .residual import merged_mixture, require_noise, residual_moments, residual_series
from .run import Whitened, Whitener

_POINT_MASS_WIDTH = 1e-8  # of the residual's variance, which gives atoms a density
_LEAST_PERIOD = 12  # in standard deviations, so that a residual never wraps
_SIMULATED = 200_000  # samples, which place a 99.9% quantile to a few percent


class Statistic(Immutable, ABC):
    """Base of the kinds of detector.

    A kind's constructor takes a whitener, and then as keywords its settings and
    whatever it learned from a `Baseline`. It checks them, as they may come from a file.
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
        """Whether an alarm resets the memory, which ties values to the threshold."""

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
        """After how many healthy samples the memory no longer depends on its start.

        A simulation's burn-in is this long, so too few samples give a wrong rate.
        """

    @property
    def abilities(self) -> Abilities:
        """What the kind offers beyond `update`."""
        return Abilities()

    @classmethod
    def build(cls, baseline: Baseline, **settings: Any) -> Self:
        """Make the statistic from the user's settings, for this healthy residual."""
        return cls(baseline.whitener, **settings)

    @property
    def settings(self) -> dict[str, Any]:
        """The user's keywords for this statistic, with the defaults filled in."""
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
        """For each run, a number that is larger the nearer an alarm is.

        This is the importance function of the splitting method for rare alarms. Only
        the order of the runs matters.
        """
        return np.einsum("ra,ra->r", memory, memory)


class Chi2(Statistic):
    """The paper's statistic, z = (r - mu)' inv(Sigma) (r - mu), which has no memory."""

    kind, resets, lowest = "chi2", False, 0.0

    @property
    def abilities(self) -> Abilities:
        """As the squared length of w, it has the rate of Theorem 1."""
        return _CHI2_ABILITIES

    def initial_memory(self, runs: int) -> Array:
        """An empty (runs, 0) memory."""
        return np.zeros((runs, 0))

    def update(
        self, samples: Whitened, memory: Array, threshold: float
    ) -> tuple[Array, Array]:
        """Each sample's own z."""
        return samples.z, memory

    def memory_span(self, threshold: float) -> int:
        """Zero, since each value rests on one sample."""
        return 0


def table_threshold(statistic: Statistic, rate: float) -> float | None:
    """Lemma 1's threshold for a kind that is a squared length; None for others."""
    if (form := statistic.abilities.squared_length) is None or not 0 < rate < 1:
        return None
    return float(chdtri(statistic.whitener.dof * form.window, rate))


class Baseline(Protocol):
    """What a kind may ask about the healthy residual while it is being built."""

    model: ResidualModel
    whitener: Whitener

    def density(self, n_modes: int) -> Mixture | None:
        """The density of r, in at most about `n_modes`; None if r is Gaussian."""

    def filtered_cov(self, dynamics: Dynamics) -> Array:
        """The steady covariance of w after the stable filter `dynamics`."""

    def runs(self) -> list[Whitened]:
        """Healthy runs of w and z, which are the same at every call."""


class ModelBaseline:
    """The `Baseline` that an observer's noise model gives."""

    def __init__(self, model: ResidualModel) -> None:
        self.model, self.whitener = model, Whitener(residual_moments(model))
        require_noise(model, self.whitener.matrix)
        for name, period, variance in zip(
            model.plant.outputs,
            model.plant.periods,
            self.whitener.moments.cov.diagonal(),
            strict=True,
        ):
            if 0 < period < _LEAST_PERIOD * variance**0.5:
                warn(
                    f"the residual of {name!r} is so noisy that it would often wrap, "
                    "which the rates do not allow for; check the units of its period "
                    "and its noise"
                )

    def density(self, n_modes: int) -> Mixture | None:
        """Lemma 2's mixture in steady state, merged down to `n_modes`."""
        if self.model.is_gaussian:
            return None
        whitener, (mean, cov, _) = self.whitener, self.whitener.moments
        series = residual_series(self.model, whitener.matrix)
        merged = merged_mixture(series, mean, whitener.colouring, n_modes)
        return merged._replace(covariances=merged.covariances + _POINT_MASS_WIDTH * cov)

    def filtered_cov(self, dynamics: Dynamics) -> Array:
        """The covariance of the filtered w, from the Lyapunov equation."""
        return self.model.transform(self.whitener.matrix).then(dynamics).output().cov

    def runs(self) -> list[Whitened]:
        """One long, seeded simulation of w and z."""
        process, rng = self.model.standardised(), np.random.default_rng(0)
        residuals, _ = process.run(_SIMULATED, process.steady_state_sample(rng), rng)
        return [self.whitener.centred(residuals[None])]


# What a kind may declare for the features.


# From one complete sample's w, or its z for a kind `of_z`, to the statistic.
Step: TypeAlias = Callable[[Any], float]
# From a sample in or after a hole, as (its `Correction`, r - mu, its whitened values).
HoleStep: TypeAlias = Callable[[Any, Array, Array], float]


LowerBound: TypeAlias = Callable[
    [Sequence[Whitened], Array, float], tuple[Array, Array]
]


class Abilities(NamedTuple):
    """What a kind can do beyond `Statistic.update`. Every default is the safe one."""

    # True if `update` reads only `samples.z`, and no value falls when a z rises. It
    # enables `plants=`. In holes, `samples.w` may then be empty, (runs, T, 0).
    of_z: bool = False

    # A feature that needs one of the next four refuses a kind without it.
    # For `plants=`. (each plant's samples with the nominal one first, a memory for
    # each, threshold) -> as `update` on one run, but never above the true plant's.
    least: LowerBound | None = None
    # For `export_c`. (threshold, rotation, number of plants) -> C code for `update`, or
    # for `least` if there are several plants. `update` reads ``rotation @ w`` where the
    # C has w. That (dof, dof) matrix is the identity unless there are several plants.
    in_c: Callable[[float, Array, int], CCode] | None = None
    attribution: Attribution | None = None  # for contributions and events
    # For `attack_impact`. (maps g, threshold) -> the w with the largest sum of
    # g[k]' w[k] that raises no alarm from the initial memory. Both are (runs, T, dof).
    worst_attack: Callable[[Array, float], Array] | None = None
    no_attack_bound: str = ""  # or else why any one sample may be of any size

    # Without these, rates are simulated.
    squared_length: SquaredLength | None = None
    # (w's distribution, and that before a fault) -> the Markov chain that the memory
    # follows if the samples are independent.
    chain: Callable[[Law, Law | None], Chain | None] | None = None

    # For holes. The weight of the newest sample, if the statistic is of an exponential
    # average of r. The filter then follows that average's covariance.
    smoothing: float | None = None
    # (healthy runs with holes, in pieces; whether w is truly centred) -> the statistic,
    # with what `build` learned corrected. Its memory keeps its layout.
    adapted: Callable[[Iterable[Iterable[Whitened]], bool], Any] | None = None

    # For speed alone. (memory, threshold) -> a function that takes one sample at a
    # time, and keeps the memory itself.
    stepper: Callable[[Array, float], Step] | None = None
    hole_stepper: Callable[[Array, float], HoleStep] | None = None
    # Whether `update` takes (paths, 1) thresholds, with the paths as the first axis of
    # the memory and the values.
    paths: bool = False
    cost: float = 0.0  # of a sample beyond z, in work units of about a nanosecond


class SquaredLength(NamedTuple):
    """Declares that the statistic is the sum of |v|^2 over the last `window` samples.

    v is w, or the output of `filter` (F, G, H, J) driven by w. The filter must be
    scaled so that v has the identity as its healthy covariance; nothing whitens it.
    Rates are then computed exactly. Set `Statistic.filling` to ``window - 1`` too.
    """

    filter: Dynamics | None = None
    window: int = 1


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


class CCode(NamedTuple):
    """A statistic's update for one sample, as C; the export fills in its ``$`` words.

    The code sees ``m``, a pointer to its memory; ``z``; and ``w``, for each of the
    ``PLANTS`` in turn. It may call ``dot``, ``squared_length`` and ``allowance``. The
    memory starts at zero, whatever `Statistic.initial_memory` gives. Each field of
    reals is an array, so one of size 1 is ``m->name[0]``.
    """

    update: str  # the body of a function that returns the statistic
    tables: Mapping[str, Any] = MappingProxyType({})  # constants; an int is a size
    # How many reals each field of the memory holds; None for a counter.
    memory: Mapping[str, int | None] = MappingProxyType({})
    helpers: str = ""  # functions that the body calls
    # The body in and after holes, if `update` would not do on the w and z that
    # `Whitened` describes there. It also sees the ``row`` of ``detector.c.in``.
    in_hole: str = ""


_CHI2_ABILITIES = Abilities(
    of_z=True,
    in_c=lambda threshold, rotation, plants: CCode("return z;"),
    attribution=Attribution(),
    worst_attack=best_within_ball,
    squared_length=SquaredLength(),
    stepper=lambda memory, threshold: float,
)
