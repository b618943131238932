"""Statistics that are a squared length, which the exact rate methods take."""

from __future__ import annotations

import numpy as np

from ..._core.base import Array
from ..._core.dynamics import Dynamics
from ..._core.estimate import Estimate, stack
from ..._core.parallel import parallel_map
from ..._models.faults.scenario import Scenario
from ..._models.noise.process import Process
from ..._models.residual.expansion import past_series, residual_series
from ..._probability.tails.series import Series
from ..._probability.tails.solver import Solver, checked_rtol
from .experiment import Effort, Experiment
from .whiteness import leaks
from .windows import WindowRates, is_standard

# Outputs x samples up to which a window's eigenvalues beat the Riccati recursion.
_SHORT_WINDOW, _ROWS_FOR_A_STATE = 200, 20
_LARGEST_STACK = 1000  # outputs x samples, whose eigenvalues take a tenth of a second
_MOST_STATES = 50  # of a correlated residual, whose rate then takes about a second
_SAME_SHIFT = 12  # decimals, in standard deviations, to which two steps agree


def is_exact(experiment: Experiment) -> bool:
    """Whether `exact_rates` applies."""
    return _method(experiment) is not None


def exact_rates(experiment: Experiment, effort: Effort) -> ExactRates | WindowRates:
    """Rates and thresholds of an experiment for which `is_exact` holds."""
    method = _method(experiment)
    assert method is not None
    checked_rtol(effort.rtol)
    return method(experiment, effort)


def _method(experiment: Experiment) -> type[ExactRates | WindowRates] | None:
    statistic, scenario = experiment
    form, whitener = statistic.abilities.squared_length, statistic.whitener
    # New noise in a noise-free direction is not in the length.
    if form is None or leaks(whitener, scenario.after):
        return None
    if form.window == 1:
        return ExactRates
    if not (scenario.before.is_gaussian and scenario.after.is_gaussian):
        return None
    size = np.inf if scenario.changes_noise else form.window * whitener.dof
    states = len(scenario.after.dynamics.F)
    if size <= min(_SHORT_WINDOW + _ROWS_FOR_A_STATE * states, _LARGEST_STACK):
        return ExactRates
    if states <= _MOST_STATES or is_standard(scenario, whitener.matrix):
        return WindowRates
    return None


def measured_vector(experiment: Experiment) -> tuple[Scenario, Array]:
    """The scenario, and the matrix M for which the statistic sums |M output|^2.

    Without a filter, the output is the centred residual and M whitens it. With one,
    the output is the filter's response to w, and M is the identity.
    """
    statistic, scenario = experiment
    form, white = statistic.abilities.squared_length, statistic.whitener.matrix
    if form is None or form.filter is None:
        return scenario, white
    filtered = scenario.then(Dynamics.static(white).then(form.filter))
    return filtered, np.eye(len(form.filter.H))


class ExactRates:
    """Rates and thresholds of one sample, or of a short window stacked."""

    def __init__(self, experiment: Experiment, effort: Effort) -> None:
        statistic, self._raw = experiment
        form, self._whitener = statistic.abilities.squared_length, statistic.whitener
        assert form is not None
        self._window, self._effort = form.window, effort
        self._scenario, self._white = measured_vector(experiment)
        self._series = _window_series(self._scenario.after, self._white, self._window)
        self._solver: Solver | None = None

    def threshold(self, rate: float) -> tuple[float, Estimate]:
        """The least threshold whose long-run rate is at most `rate`, and that rate."""
        if self._solver is None:
            series = self._series
            if self._scenario.signal.any():
                series = series._replace(mean=self._steady_mean())
            self._solver = Solver(series, self._effort.rtol)
        return self._solver.threshold(rate)

    def rates(self, thresholds: Array) -> Estimate:
        """The long-run share of samples that alarm."""
        if self._whitener.outside(self._raw.steady_shift()[None]).any():
            return _certain(thresholds)
        mean = self._steady_mean()
        return _shifted_rates(self._series, mean, thresholds, self._effort.rtol)

    def _steady_mean(self) -> Array:
        return np.tile(self._white @ self._scenario.steady_shift(), self._window)

    def after_onset(self, thresholds: Array, steps: Array) -> Estimate:
        """The alarm probability at these steps, for one threshold or one step."""
        length, window = int(steps.max()) + 1, self._window
        outside = self._whitener.outside(self._raw.shifts(length))
        shifts = self._scenario.shifts(length) @ self._white.T
        shifts = np.pad(shifts, [(window - 1, 0), (0, 0)])
        # Steps at which the shift has settled share one computation.
        jobs: dict[object, tuple] = {}
        keys: list[object] = []
        for step in steps.ravel().tolist():
            if outside[max(step - window + 1, 0) : step + 1].any():
                keys.append(None)
                continue
            mean = shifts[step : step + window].ravel()
            mixed = self._scenario.changes_noise
            keys.append((mean.round(_SAME_SHIFT).tobytes(), mixed and step))
            series = (self._scenario, self._white, step) if mixed else self._series
            jobs[keys[-1]] = series, mean, thresholds, self._effort.rtol
        rates = parallel_map(
            _shifted_rates, jobs.values(), self._effort.n_jobs, "steps"
        )
        found = dict(zip(jobs, rates, strict=True)) | {None: _certain(thresholds)}
        return stack([found[key] for key in keys], thresholds.shape + steps.shape)


def _certain(thresholds: Array) -> Estimate:
    return Estimate(np.ones(thresholds.shape), 0 * thresholds, "noise-free direction")


def _shifted_rates(
    series: Series | tuple[Scenario, Array, int],
    mean: Array,
    thresholds: Array,
    rtol: float | None,
) -> Estimate:
    if not isinstance(series, Series):  # built here, by the worker, as it is large
        series = _switched_series(*series)
    return Solver(series._replace(mean=mean), rtol).rates(thresholds)


def _switched_series(scenario: Scenario, white: Array, step: int) -> Series:
    """New noise since the onset, on top of the state that the old noise left."""
    F, _, H, _ = scenario.after.dynamics
    older = past_series(scenario.before, white @ H @ np.linalg.matrix_power(F, step))
    return residual_series(scenario.after, white, step).plus(older)


def _window_series(process: Process, white: Array, window: int) -> Series:
    """The whitened outputs of a window, stacked; several must be Gaussian."""
    if window == 1:
        return residual_series(process, white)
    covs, steps = white @ process.autocovariances(window) @ white.T, np.arange(window)
    both_ways = np.concatenate([covs[:0:-1].swapaxes(1, 2), covs])
    blocks = both_ways[steps[:, None] - steps + window - 1]
    stacked = blocks.swapaxes(1, 2).reshape(window * len(white), -1)
    return Series(np.zeros(len(stacked)), stacked)
