"""The sum of z over a window of any length, under Gaussian noise."""

from __future__ import annotations

from itertools import groupby

import numpy as np
from scipy.special import chdtri

from ..._core.base import Array
from ..._core.dynamics import Dynamics, block_diagonal
from ..._core.estimate import Estimate
from ..._core.linalg import square_root
from ..._core.linear_filter import LinearFilter
from ..._core.parallel import parallel_map
from ..._models.faults.faults import held_rows
from ..._models.faults.scenario import Scenario
from ..._models.noise.process import Process
from ..._probability.tails.method import LEAST_THRESHOLD
from ..._probability.tails.quadratic import spherical_tail
from ..._probability.tails.riccati import Piece, Riccati
from .experiment import Effort, Experiment
from .whiteness import NO_CORRELATION, correlations, is_white

_TABLE_RTOL = 1e-10  # of SciPy's noncentral chi-squared, with a margin
_SAME_SHIFT = 1e-12  # in standard deviations, within which a shift has settled


def is_standard(scenario: Scenario, white: Array) -> bool:
    """Whether whitened samples are uncorrelated, with unit covariance throughout."""
    if scenario.changes_noise:
        return False
    covs = correlations(scenario.after, white)
    unit = np.abs(covs[0] - np.eye(len(white))).max() < NO_CORRELATION
    return bool(unit and is_white(covs))


class WindowRates:
    """As `ExactRates`, at a cost that hardly grows with the window."""

    def __init__(self, experiment: Experiment, effort: Effort) -> None:
        statistic, self._scenario = experiment
        self._whitener, self._n_jobs = statistic.whitener, effort.n_jobs
        form = statistic.abilities.squared_length
        assert form is not None
        self._white, self._window = self._whitener.matrix, form.window
        self._dof = self._window * self._whitener.dof
        self._standard = is_standard(self._scenario, self._white)

    def threshold(self, rate: float) -> tuple[float, Estimate]:
        """The threshold with this long-run rate, and that rate."""
        if self._standard and not self._scenario.signal.any():
            x = float(chdtri(self._dof, rate))
            return x, self._table(np.array(x), np.zeros(()))
        method = _method(self._scenario, self._white, self._window, self._window - 1)
        x, tail = method.threshold(rate)
        return x, Estimate(tail.value, tail.error, method.name)

    def rates(self, thresholds: Array) -> Estimate:
        """The long-run share of samples that alarm, in a steady experiment."""
        return self.after_onset(thresholds, np.array(self._window - 1))

    def after_onset(self, thresholds: Array, steps: Array) -> Estimate:
        """The alarm probability at these steps, for one threshold or one step."""
        shifts = self._scenario.shifts(int(steps.max()) + 1)
        certain = self._in_window(self._whitener.outside(shifts), steps) > 0
        shifts = shifts @ self._white.T
        if self._standard:
            found = self._table(thresholds, self._in_window((shifts**2).sum(1), steps))
        else:
            # Windows that lie wholly where the shift has settled share one computation.
            moving = np.flatnonzero(np.abs(shifts - shifts[-1]).max(1) > _SAME_SHIFT)
            if not self._scenario.changes_noise:
                steps = np.minimum(steps, moving.max(initial=-1) + self._window)
            found = self._correlated(thresholds, steps)
        value, error = np.where(certain, 1, found.value), found.error * ~certain
        return Estimate(value, error, found.method)

    def _in_window(self, values: Array, steps: Array) -> Array:
        """Sums without subtracting, so that a huge early value leaves no trace."""
        ends = steps.ravel() + 1
        sums = [values[max(end - self._window, 0) : end].sum() for end in ends]
        return np.reshape(sums, steps.shape)

    def _table(self, thresholds: Array, shifts: Array) -> Estimate:
        levels = thresholds.reshape(thresholds.shape + (1,) * shifts.ndim)
        value = spherical_tail(levels, self._dof, shifts)
        return Estimate(value, _TABLE_RTOL * np.sqrt(self._dof) * value, "chi-squared")

    def _correlated(self, thresholds: Array, steps: Array) -> Estimate:
        distinct, index = np.unique(steps, return_inverse=True)
        setting = self._scenario, self._white, self._window
        jobs = [(*setting, step, thresholds) for step in distinct.tolist()]
        tails = parallel_map(_tails, jobs, self._n_jobs, "rates")
        found = np.array(tails)[index.ravel()]
        value, error = found.T.reshape(2, *thresholds.shape, *steps.shape)
        return Estimate(value, error, Riccati.name)


def _tails(
    scenario: Scenario, white: Array, window: int, step: int, thresholds: Array
) -> list[tuple[float, float]]:
    method = _method(scenario, white, window, step)
    levels = np.maximum(thresholds, LEAST_THRESHOLD).ravel().tolist()
    return [method.tail(x)[:2] for x in levels]


def _method(scenario: Scenario, white: Array, window: int, step: int) -> Riccati:
    """For the window that ends at `step`.

    The state is the residual's, then that of the fault's path, then a constant one.
    """
    before, after, path, signal = scenario
    first, cov = max(step - window + 1, 0), before.state.cov
    state = np.zeros((1, len(path.F)))
    if first:
        state = LinearFilter(path)(held_rows(signal, 0, first)[None], state)[1]
        power = np.linalg.matrix_power(after.dynamics.F, first)
        cov = power @ cov @ power.T + after.state_after(first).cov
    pieces = [
        Piece(_driven(before, path, 0 * signal[0], white), window - 1 - step + first)
    ]
    # The signal's last row holds, and only the rows before it need listing.
    listed = signal[first : step + 1].tolist()
    runs = [(row, len(list(same))) for row, same in groupby(listed)]
    for row, steps in [*runs, (signal[-1], step + 1 - first - len(listed))]:
        pieces.append(Piece(_driven(after, path, np.array(row), white), steps))
    return Riccati(np.hstack([np.zeros(len(cov)), state[0], 1]), cov, pieces)


def _driven(process: Process, path: Dynamics, signal: Array, white: Array) -> Dynamics:
    """The whitened residual under a constant signal, from standard normal inputs."""
    (F, G, H, J), root = process.dynamics, square_root(process.input.cov)
    F = block_diagonal([F, path.F, np.eye(1)])
    F[len(G) : -1, -1] = path.G @ signal
    G = np.pad(G @ root, [(0, len(F) - len(G)), (0, 0)])
    H = np.column_stack([H, path.H, path.J @ signal])
    return Dynamics(F, G, white @ H, white @ J @ root)
