"""Co-design: choosing the observer's gain L and the detector's threshold together.

    maximise    the lowest detection rate over the faults
    subject to  the false-alarm rate, which fixes the threshold for each L
                trace P(L) <= max_error_ratio * trace P(Kalman gain)

P is the covariance of the estimation error. `GainSpace` gives coordinates for L in
which this cap is nearly the unit sphere, `Objective` scores a design, and
`_best_design` searches.
"""

from __future__ import annotations

from collections.abc import Callable, Iterable, Sequence
from functools import cache, partial
from typing import Any, NamedTuple

import control as ct
import numpy as np
from numpy.typing import ArrayLike
from scipy.linalg import orth
from scipy.optimize import brentq, minimize, minimize_scalar
from scipy.special import ndtri

from .._common import checks
from .._common.base import Array, Immutable, collected_warnings, summary, warn
from .._common.canvas import axes_for, finish, legend_label, name_axes
from .._common.estimate import Estimate
from .._common.progress import takes_progress, tick
from .._core.observer import ResidualModel, design_observer, model_of, observer_of
from .._core.plant import NoiseLike, read_operating_point
from .._core.residual import residual_moments
from .._core.statistic import ModelBaseline, Statistic
from .._core.tuning import RATE, measured_vector
from .._detector.detector import Detector, assemble, parts_of
from .._faults.faults import Effect, Fault, effect_of
from .._faults.scenario import Scenario
from .._kinds import FREE_SETTINGS, Choice
from .._numerics.linalg import lyapunov, spectral_radius, whitening
from .._numerics.roots import RootSearch
from .._parts import Parts
from .._rates.exact import is_exact
from .._rates.experiment import Effort, Experiment
from .._rates.fit_error import with_fit_error
from .._rates.methods import alarm_rates, threshold_for_rate
from .detection import ABSORBED, checked_step

_CERTAIN = 0.9999  # a detection rate that is not worth improving
_UNSATURATED = 0.8  # a detection rate that leaves a better gain room to raise it
_SETTINGS_TRIED = 10  # on a logarithmic grid, before the best is refined
_SEARCH_RTOL = 5e-3  # of rates that only rank designs, where there are several outputs
# By the number of outputs: how many exact designs a search may try, and its step for
# finite differences. Exact rates grow dearer and noisier with the outputs.
_EFFORT = {1: (700, 1e-4), 2: (400, 3e-3), 3: (120, 3e-3)}
_EFFORT_BEYOND = 20, 0.05


class Codesign(Immutable):
    """The gain and threshold that `codesign` chose.

    Attributes
    ----------
    detector : Detector
        Its ``observer.gain`` is the chosen gain.
    detection_rate : Estimate
        Of the fault, or of the worst of several.
    kalman_detection_rate : Estimate
        The detection rate at the Kalman gain, with its best smoothing if that was free.
    error_ratio : float
        The trace of the error covariance over the Kalman gain's.

    Examples
    --------
    >>> plant = ct.ss(0.9, 1, 1, 0, dt=1)
    >>> noises = {"sensor_noise": 1, "process_noise": 0.05}
    >>> best = gc.codesign(plant, gc.SensorBias(6), 0.01, **noises)
    >>> best.detector.observer.gain.round(3), round(best.error_ratio, 2)
    (array([[0.062]]), 1.1)
    """

    detector: Detector
    detection_rate: Estimate
    kalman_detection_rate: Estimate
    error_ratio: float

    def __init__(self, **attributes: object) -> None:
        self._set(**attributes)

    def __repr__(self) -> str:
        rows = {
            "detection rate": self.detection_rate,
            "with Kalman gain": self.kalman_detection_rate,
            "error ratio": f"{self.error_ratio:.4g}",
            "gain": self.detector.observer.gain,
            "statistic": parts_of(self.detector).statistic.describe(),
            "threshold": f"{self.detector.threshold:.6g}",
            "false-alarm rate": self.detector.false_alarm_rate,
        }
        return summary("Codesign", rows)


@takes_progress
def codesign(
    sys: ct.StateSpace,
    fault: Fault | Sequence[Fault],
    false_alarm_rate: float,
    *,
    sensor_noise: NoiseLike | None = None,
    process_noise: NoiseLike | None = None,
    joint_noise: NoiseLike | None = None,
    disturbance: ArrayLike | None = None,
    kind: str = "chi2",
    max_error_ratio: float = 1.1,
    steps: int | None = None,
    progress: bool | None = None,
    **settings: Any,
) -> Codesign:
    """Choose the gain and the threshold that detect a fault best.

    The search is local, from several starts. Its result is always stable, and never
    worse than the Kalman gain. No pole is made slower than both 0.999 and ten times
    the Kalman observer's slowest.

    Parameters
    ----------
    sys : control.StateSpace
    fault : SensorBias, ActuatorBias, AdditiveFault or NoiseChange, or a list
        For several, the lowest detection rate is maximised.
    false_alarm_rate : float
    sensor_noise, process_noise, joint_noise, disturbance : optional
        As in `design_observer`.
    kind : str, optional
        A kind with exact rates, such as "chi2" or "ewma". An EWMA's smoothing is
        chosen with the gain unless you give it. In steady state a slower average
        always detects more, so the choice is the quickest one that detects 99.99% of
        the time, and at least 0.001. Pass `steps` to ask for speed as well.
    max_error_ratio : float, optional
        The trace of the error covariance may be this many times the Kalman gain's.
    steps : int, optional
        Maximise detection at this step after the onset, not in steady state.
    progress : bool, optional
        Show a progress bar, as in `tune_detector`.
    **settings
        The kind's settings, as in `tune_detector`.

    Returns
    -------
    Codesign

    See Also
    --------
    tradeoff_plot : Its results for several `max_error_ratio`.
    sweep : Designs on a grid of your own.

    Examples
    --------
    >>> plant = ct.ss(0.9, 1, 1, 0, dt=1)
    >>> noises = {"sensor_noise": 1, "process_noise": 0.05}
    >>> best = gc.codesign(plant, gc.SensorBias(6), 0.01, **noises)
    >>> print(f"{best.kalman_detection_rate:.2f} -> {best.detection_rate:.2f}")
    0.45 -> 0.80
    """
    rate = checks.probability(false_alarm_rate, "false_alarm_rate")
    ratio = checks.scalar(max_error_ratio, "max_error_ratio")
    if ratio < 1:
        raise ValueError(
            f"max_error_ratio is {ratio:g}, but no gain beats the Kalman gain; pass 1 "
            "or more"
        )
    when, choice = checked_step(steps), Choice.of(kind, **settings)
    observer = design_observer(
        sys,
        sensor_noise=sensor_noise,
        process_noise=process_noise,
        joint_noise=joint_noise,
        disturbance=disturbance,
    )
    kalman = model_of(observer)
    faults = fault if isinstance(fault, Sequence) else [fault]
    if not faults:
        raise ValueError("fault is an empty list; pass at least one")
    effects = [effect_of(each, kalman.plant, kalman.noises) for each in faults]
    objective = Objective(effects, rate, when)

    with collected_warnings():  # about designs that were only tried
        designs = [(kalman, _best_setting(kalman, choice, objective))]
    if when is None and any(Scenario.of(kalman, each).is_absorbed for each in effects):
        warn(f"no gain can help: {ABSORBED}", UserWarning)
    elif (ratio - 1) * kalman.error.cov.trace() > 0:
        with collected_warnings():
            designs.append(
                _best_design(GainSpace(kalman, ratio, steps), choice, objective)
            )
    tuned = [objective.tune(*design) for design in designs]
    baseline, best = tuned[0], max(tuned, key=TunedDesign.rank)

    offsets = read_operating_point(kalman.plant, None)
    parts = Parts(best.model, best.statistic, best.threshold, offsets)
    healthy = Experiment.without_fault(best.statistic, best.model)
    reached = with_fit_error(
        healthy, best.threshold, RATE, best.false_alarm_rate, wanted=rate
    )
    errors = [model.error.cov.trace() for model in (best.model, kalman)]
    return Codesign(
        detector=assemble(observer_of(best.model), parts, false_alarm_rate=reached),
        detection_rate=best.worst,
        kalman_detection_rate=baseline.worst,
        error_ratio=float(errors[0] / errors[1]) if errors[1] else 1.0,
    )


def tradeoff_plot(
    designs: Iterable[Codesign],
    *,
    label: str = "co-design",
    ax: Any = None,
    title: str | None = None,
) -> ct.ControlPlot:
    """Plot the detection rate against the estimation error that it costs.

    Parameters
    ----------
    designs : list of Codesign
        Results of `codesign` for one problem and several `max_error_ratio`.
    label : str, optional
    ax : matplotlib.axes.Axes, optional
    title : str, optional

    Returns
    -------
    control.ControlPlot

    Examples
    --------
    >>> plant = ct.ss(0.9, 1, 1, 0, dt=1)
    >>> noises = {"sensor_noise": 1, "process_noise": 0.05}
    >>> designs = [
    ...     gc.codesign(plant, gc.SensorBias(6), 0.01, max_error_ratio=r, **noises)
    ...     for r in (1, 1.1)
    ... ]
    >>> figure = gc.tradeoff_plot(designs).figure
    >>> [round(design.detection_rate.value, 2) for design in designs]
    [0.45, 0.8]
    """
    listed = list(designs) if isinstance(designs, Iterable) else [designs]
    if not listed:
        raise ValueError("designs is empty; pass results of codesign")
    points = [(d.error_ratio, d.detection_rate.value) for d in listed]
    kalman = 1.0, listed[0].kalman_detection_rate.value
    axes, points = axes_for(ax), sorted([kalman, *points])
    axes[0].plot(
        *zip(*points, strict=True), "o-", markersize=4, label=legend_label(label)
    )
    axes[0].plot(*kalman, "ks", label="Kalman gain")
    ratio = "trace of the error covariance / the Kalman gain's"
    name_axes(axes[0], ratio, "detection rate")
    axes[0].set_ylim(-0.02, 1.02)
    return finish(axes, title, "Estimation error against detection")


# The search.


class GainSpace:
    """Coordinates x for the gain, in which the cap is about |x| <= 1.

    Moving from the Kalman gain by dL adds about trace(dL' O dL S) to the error's trace.
    O sums F'^k F^k over the plant's states, with F = A - L C, and S is the residual's
    covariance. So dL = columns X rows, where `columns` whitens O and `rows` whitens S,
    and x is X flattened. The allowance is the trace that the cap lets dL add.
    """

    def __init__(
        self, kalman: ResidualModel, max_ratio: float, steps: int | None
    ) -> None:
        self.kalman, self._kalman_error = kalman, float(kalman.error.cov.trace())
        self._allowance = (max_ratio - 1) * self._kalman_error
        self._A, self._C = kalman.noisy_plant.A, kalman.noisy_plant.C
        F, C, eye = self._A - kalman.gain @ self._C, self._C, np.eye(len(self._A))
        self._rows = residual_moments(kalman).whitening().matrix
        if kalman.projection is not None:  # keep gains blind to the disturbance
            self._rows = self._rows @ kalman.projection
        weights = np.where(np.arange(len(F)) < len(kalman.plant.A), 1, 0)
        columns = whitening(lyapunov(F.T, np.diag(weights))).matrix.T
        if len(F) > max(3 * len(C), 8):
            # Too many entries to search: keep the directions that change the response
            # to a constant fault, or the first two lags of the impulse response.
            H = self._rows @ C
            response = np.linalg.solve((eye - F).T, H.T).T
            if steps is not None:
                response = response - response @ np.linalg.matrix_power(F, steps)
            seen = np.vstack([response, H, H @ F]) @ columns
            lengths = np.linalg.norm(seen, axis=1) + 1e-300
            columns = columns @ orth(seen.T / lengths, rcond=1e-8)
        self._columns = columns * np.sqrt(self._allowance)
        self.size = columns.shape[1] * len(self._rows)
        # A steady state that takes for ever to reach would detect nothing in time.
        self._slowest = 1 - min(1e-3, (1 - kalman.slowest_pole) / 10)

    def _at(self, x: Array) -> tuple[ResidualModel | None, float]:
        """The residual model at x, and the share of the allowance that it uses."""
        change = self._columns @ x.reshape(-1, len(self._rows)) @ self._rows
        gain = self.kalman.gain + change
        if spectral_radius(self._A - gain @ self._C) > self._slowest:
            return None, np.inf
        model = self.kalman.with_gain(gain)
        return model, (model.error.cov.trace() - self._kalman_error) / self._allowance

    def within_cap(self, x: Array, most: float) -> tuple[Array, ResidualModel, float]:
        """Shrink x to at most `most` of the allowance; give (x, model, share)."""
        model, share = self._at(x)
        if model is not None and share <= most:
            return x, model, share
        best = 0 * x, self.kalman, 0.0
        for fraction in (search := RootSearch.between(0.0, 1.0, steps=24)):
            model, share = self._at(fraction * x)
            if model is not None and share <= most:
                best = fraction * x, model, share
            search.narrow(is_below=model is not None and share <= most)
        return best

    def maximise(
        self,
        merits: Callable[[ResidualModel], Array],
        start: Array,
        basis: Array,
        step: float,
        iterations: int,
    ) -> Array:
        """The x = start + basis @ y under the cap whose lowest merit is highest.

        SLSQP maximises t over (t, y), subject to merits >= t. It finds slopes by finite
        differences of size `step`.
        """

        @cache
        def margins(y: tuple[float, ...]) -> tuple[Array, float]:
            """The merits, and the slack under the cap, which is negative beyond it."""
            x = start + basis @ y
            inside, model, share = self.within_cap(x, 3)
            return merits(model), 1 - share - 10 * float(np.linalg.norm(x - inside))

        def constraints(point: Array) -> Array:
            values, slack = margins(tuple(point[1:]))
            return np.append(values - point[0], slack)

        size = basis.shape[1]
        result = minimize(
            lambda point: -point[0],
            np.append(margins((0.0,) * size)[0].min(), np.zeros(size)),
            jac=lambda point: -np.eye(1, size + 1)[0],
            constraints={"type": "ineq", "fun": constraints},
            method="SLSQP",
            options={"eps": step, "maxiter": iterations, "ftol": max(step, 1e-4)},
        )
        return self.within_cap(start + basis @ np.nan_to_num(result.x[1:]), 1)[0]


class TunedDesign(NamedTuple):
    """A tuned design, and how well it detects each fault."""

    model: ResidualModel
    statistic: Statistic
    threshold: float
    false_alarm_rate: Estimate
    detection_rates: list[Estimate]

    @property
    def worst(self) -> Estimate:
        """The lowest detection rate."""
        return min(self.detection_rates, key=float)

    def rank(self) -> tuple[float, float, float]:
        """Sort key: more detection wins, and once that is certain, a shorter memory."""
        rate, span = self.worst.value, self.statistic.memory_span(self.threshold)
        return min(rate, 1 - 2 * (1 - _CERTAIN)), -span, rate


class Objective:
    """Scores designs by how well they detect faults, at one false-alarm rate."""

    def __init__(self, effects: list[Effect], rate: float, steps: Array | None) -> None:
        self._effects, self._rate, self._steps = effects, rate, steps

    def _experiments(self, model: ResidualModel, choice: Choice) -> list[Experiment]:
        """The chosen statistic on this residual, under each fault."""
        tick("gains tried")
        statistic = choice.build(ModelBaseline(model))
        faulty = [Experiment(statistic, Scenario.of(model, e)) for e in self._effects]
        if not is_exact(faulty[0].healthy()):
            raise ValueError(
                f"codesign tries hundreds of gains, so it needs exact rates, which "
                f"{statistic.describe()} lacks here; use kind='ewma' or 'chi2', and "
                "tune the kind that you want on the observer that it finds"
            )
        return faulty

    def log_means(self, model: ResidualModel, choice: Choice) -> Array:
        """A cheap score for each fault: about log E[z], which needs no threshold."""
        means, step = [], self._steps
        for statistic, raw in self._experiments(model, choice):
            scenario, white = measured_vector(raw, statistic)
            if step is None:
                shift = scenario.steady_shift()
            else:
                shift = scenario.shifts(int(step) + 1)[-1]
            means.append(np.sum((white @ shift) ** 2) + 1e-6)
            if scenario.changes_noise:
                means[-1] += np.vdot(white @ scenario.after.output().cov, white)
        return np.log(means)

    def tune(
        self, model: ResidualModel, choice: Choice, rtol: float | None = None
    ) -> TunedDesign:
        """Find the threshold, and each fault's exact detection rate."""
        experiments, effort = self._experiments(model, choice), Effort(rtol)
        healthy = experiments[0].healthy()
        threshold, reached = threshold_for_rate(healthy, self._rate, effort)
        level = np.array(threshold)
        rates = [alarm_rates(each, level, self._steps, effort) for each in experiments]
        return TunedDesign(model, healthy.statistic, threshold, reached, rates)

    def probits(self, model: ResidualModel, choice: Choice) -> Array:
        """The detection rates as normal quantiles, which keep a slope near 0 and 1."""
        rtol = _SEARCH_RTOL if len(model.plant.C) > 1 else None
        rates = [rate.value for rate in self.tune(model, choice, rtol).detection_rates]
        return ndtri(np.clip(rates, 1e-300, 1 - (1 - _CERTAIN) / 10))


def _best_design(
    space: GainSpace, choice: Choice, objective: Objective
) -> tuple[ResidualModel, Choice]:
    """Improve the gain and any free setting in turn."""
    model, fixed = space.kalman, None
    for _ in range(2):
        last, fixed = fixed, _best_setting(model, choice, objective, _UNSATURATED)
        if fixed != last:
            model = _best_gain(space, fixed, objective)
    return model, _best_setting(model, choice, objective)


def _best_setting(
    model: ResidualModel, choice: Choice, objective: Objective, enough: float = _CERTAIN
) -> Choice:
    """Fix a free setting: the quickest that detects `enough`, or else the best."""
    omitted = set(choice.statistic.setting_names) - set(choice.settings)
    if (name := min(omitted & set(FREE_SETTINGS), default=None)) is None:
        return choice

    def at(x: float) -> Choice:
        return choice._replace(settings=choice.settings | {name: float(np.exp(x))})

    @cache
    def shortfall(x: float) -> float:
        return ndtri(enough) - objective.probits(model, at(x)).min()

    grid = np.log(np.geomspace(*FREE_SETTINGS[name], _SETTINGS_TRIED)).tolist()
    for i, x in enumerate(grid):
        if shortfall(x) <= 0:
            return at(brentq(shortfall, grid[i - 1], x, xtol=1e-3) if i else x)
    i = int(np.argmin([shortfall(x) for x in grid]))
    around = sorted([grid[max(i - 1, 0)], grid[min(i + 1, len(grid) - 1)]])
    refined = minimize_scalar(shortfall, bounds=around, options={"xatol": 0.02}).x
    return at(min(grid[i], refined, key=shortfall))


def _best_gain(space: GainSpace, choice: Choice, objective: Objective) -> ResidualModel:
    """Climb the cheap score from several starts, then the exact one from the best."""
    log_means = partial(objective.log_means, choice=choice)
    probits = partial(objective.probits, choice=choice)

    def model_at(x: Array) -> ResidualModel:
        return space.within_cap(x, 1)[1]

    @cache
    def merit(x: tuple[float, ...]) -> float:
        return probits(model_at(np.array(x))).min()

    def ranked(points: list[Array]) -> list[Array]:
        return sorted(points, key=lambda x: -merit(tuple(x)))

    size, eye = space.size, np.eye(space.size)
    directions = np.random.default_rng(0).standard_normal((4, size))
    directions = np.vstack([directions, -directions])
    edge = [space.within_cap(2 * u / np.linalg.norm(u), 1)[0] for u in directions]
    peaks: list[Array] = []
    for start in [np.zeros(size), *edge[: 8 if size <= 24 else 1]]:
        peak = space.maximise(log_means, start, eye, 1e-6, 40)
        if all(np.linalg.norm(peak - other) > 0.1 for other in peaks):
            peaks.append(peak)

    outputs = len(space.kalman.gain.T)
    budget, step = _EFFORT.get(outputs, _EFFORT_BEYOND)
    starts = ranked([np.zeros(size), *peaks, *(edge if outputs <= 3 else [])])
    if merit(tuple(starts[0])) >= ndtri(_CERTAIN):
        return model_at(starts[0])
    basis = eye if 5 * size < budget else orth(np.transpose([*peaks[:3], edge[0]]))
    chosen = starts[: 2 if 20 * size < budget else 1]
    iterations = min(budget // (len(chosen) * (basis.shape[1] + 2)), 40)
    ends = [space.maximise(probits, x, basis, step, iterations) for x in chosen]
    return model_at(ranked([starts[0], *ends])[0])
