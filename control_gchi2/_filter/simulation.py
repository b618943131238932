"""A filter's scores under its own noise model, healthy or with a fault.

An exact filter's scores are standard normals, but merging makes this one approximate.
So a seeded simulation picks the number of Gaussians, and checks each detector's rate.
It also gives what a detector finds of a fault, since the scores are not linear in that.

The simulation follows the estimate's error, with the true state kept at zero. That
serves any input, and an unstable plant too.
"""

from __future__ import annotations

import math
from collections.abc import Callable, Iterator
from weakref import WeakKeyDictionary

import numpy as np
from scipy.signal import lfilter
from scipy.special import chdtri

from .._common import checks
from .._common.base import Array, count, warn
from .._common.estimate import Estimate
from .._common.progress import tick
from .._core.plant import Noises
from .._core.process import Process
from .._core.run import Whitened
from .._core.statistic import Statistic
from .._core.tuning import Measure
from .._faults.faults import Effect, held_rows
from .._numerics.dynamics import LinearFilter
from .._numerics.linalg import square_root
from .._rates.counting import rate_limits, variance_inflation
from .._rates.experiment import Effort
from .model import FilterModel
from .run import most_runs
from .step import first_state, step

# Work is counted in units of about a microsecond.
_BUDGET, _ROWS = 6e6, (20_000, 1_200_000)  # for one answer; and its range of rows
_MOST_FLOATS, _PARTS = 2**23, 5  # of scores that are kept, in so many independent parts
_COUNTABLE = 40  # alarms, from which a simulation says something of a rate
_FACTOR, _LEVEL = 1.5, 0.999  # a rate's error that warns; and the interval's confidence
_CHOICES = 1, 2, 4, 8  # numbers of Gaussians that are tried in turn
# A number of Gaussians holds the rate unless these rates are exceeded by more than this
# factor and so many standard errors, for chi2 or an EWMA of this smoothing.
_RATES, _EXCESS, _SURE, _SMOOTHING = np.array([1e-2, 1e-3, 1e-4]), 1.2, 2.5, 0.1
_RTOL, _WARN_FROM = 0.03, 0.1  # relative errors of a rate or delay under a fault

# Each model's healthy scores so far. They are held here, since a filter never changes.
_SCORES: WeakKeyDictionary[FilterModel, list[Array]] = WeakKeyDictionary()


class _ErrorRuns:
    """Independent runs of a plant and its filter, which start in steady state."""

    def __init__(self, model: FilterModel, runs: int, rng: np.random.Generator) -> None:
        self._model, self._rng, n = model, rng, len(model.plant.A)
        self._noise = model.noisy.noise
        self._noise_state = self._noise.gaussian_states(runs, rng)
        self._state = first_state(model, np.zeros(n), None).take(np.zeros(runs, int))
        root = square_root(self._state.covs[0, 0, :n, :n])
        self._state.means[:, 0, :n] = rng.standard_normal((runs, n)) @ root.T
        self._push, self._interval = np.zeros((runs, len(model.A))), 0.0
        self._effect: Effect | None = None
        self.advance(_settling(model))

    def strike(self, effect: Effect) -> None:
        """Let a fault act from the next step on."""
        self._effect, self._age = effect, 0
        if effect.new_noises is not None:
            pairs = zip(effect.new_noises, self._model.noises, strict=True)
            noises = Noises(*(old if new is None else new for new, old in pairs))
            noise = Process.total(noises.placed())
            self._noise_state = self._noise_state @ self._noise.handover(noise).T
            self._noise = noise

    def advance(self, steps: int) -> Array:
        """The (runs, steps, p) scores of the next steps."""
        model, runs = self._model, len(self._push)
        (p, m), n = model.D.shape, len(model.plant.A)
        draws = self._noise.draw(runs * steps, self._rng).reshape(runs, steps, -1)
        noise, self._noise_state = LinearFilter(self._noise.dynamics)(
            draws, self._noise_state
        )
        if (effect := self._effect) is not None:
            ages = self._age + np.arange(steps)[:, None]
            noise = noise + held_rows(effect.signal, self._age, steps) * (
                ages if effect.grows else 1
            )
            self._age += steps
        scores, u = np.empty((runs, steps, p)), np.zeros((runs, m))
        for k in range(steps):
            row = step(
                model, self._state, noise[:, k, :p], u, None, self._interval, self._push
            )
            self._state, scores[:, k], self._interval = row.state, row.scores, 1.0
            self._push[:, :n] = -noise[:, k, p:]
        tick("simulated rows", runs * steps)
        return scores


def _settling(model: FilterModel) -> int:
    """Steps after which a start from the Kalman filter's steady error is forgotten."""
    return min(model.memory // 5 + 10, 300)


def affordable_rows(model: FilterModel) -> int:
    """How many rows a simulation takes for one answer."""
    (p, size), kept, work = model.C.shape, model.n_modes, 0.0
    for i, noise in enumerate(model.sensors):
        gaussians = kept * len(model.row_noise.weights) * len(noise.weights)
        left = kept if i == p - 1 else kept * len(model.row_noise.weights)
        work += 0.3 + gaussians * (size**2 + size**3 / 30 + 4) / 40
        work += gaussians**2 * (size + p) / 70 * (1 < left < gaussians)
    return int(np.clip(min(_BUDGET / work, _MOST_FLOATS / p), *_ROWS))


def _healthy_scores(model: FilterModel) -> Iterator[Array]:
    """The simulated (rows, p) healthy scores, which grow to `affordable_rows`.

    The runs are put end to end, which independent scores allow.
    """
    parts, rows = _SCORES.setdefault(model, []), affordable_rows(model) // _PARTS
    runs = int(np.clip(rows // (6 * _settling(model)), 16, most_runs(model)))
    for i in range(_PARTS):
        if i == len(parts):
            scores = _ErrorRuns(model, runs, np.random.default_rng(i)).advance(
                -(-rows // runs)
            )
            parts[i : i + 1] = [scores.reshape(-1, scores.shape[2]).astype(np.float32)]
        yield parts[i]


def with_fewest_modes(model: FilterModel) -> FilterModel:
    """The model that keeps the fewest Gaussians with which the rates hold."""
    for n_modes in _CHOICES:
        model = model.with_modes(n_modes)
        if model.is_gaussian or n_modes == _CHOICES[-1] or _holds_rates(model):
            break
    return model


def _holds_rates(model: FilterModel) -> bool:
    """Whether chi2 and an EWMA alarm no more than chance explains, at `_RATES`."""
    s, levels = _SMOOTHING, chdtri(len(model.C), _RATES)
    alarms, rows = np.zeros((2, len(_RATES))), 0
    inflation = np.array(
        [[1.0], [5.0]]
    )  # of a count's variance; an EWMA's alarms cluster
    for scores in _healthy_scores(model):
        averages = lfilter([math.sqrt(s * (2 - s))], [1, s - 1], scores, axis=0)
        z = np.array([(w * w).sum(axis=1) for w in (scores, averages)])
        alarms, rows = alarms + (z[..., None] > levels).sum(axis=1), rows + len(scores)
        expected = rows * _RATES
        # An early look must be surer, since there are several.
        sure = _SURE if rows >= 0.99 * affordable_rows(model) else 2 * _SURE
        allowed = np.maximum(
            _EXCESS * expected, expected + sure * np.sqrt(inflation * expected)
        )
        if (alarms > allowed).any():
            return False
    return True


def rarest_checked(model: FilterModel) -> float:
    """The least false-alarm rate that the simulation can count."""
    return float(f"{_COUNTABLE / affordable_rows(model):.1g}")


def checked_by_simulation(
    model: FilterModel,
    statistic: Statistic,
    threshold: float,
    measure: Measure,
    exact: Estimate,
) -> Estimate:
    """Widen an `exact` filter's rate or run length to cover this one's simulation.

    A rate that is too rare to count gets the limit that follows from few or no alarms.
    """
    if model.is_gaussian or not model.is_linear:
        return exact
    memory, found = statistic.initial_memory(1), []
    for scores in _healthy_scores(model):
        values, memory = statistic.update(
            statistic.whitener(scores[None].astype(float)), memory, threshold
        )
        found.append(values[0] > threshold)
    alarms, rate = np.concatenate(found), measure.as_rate(exact.value)
    span = statistic.memory_span(threshold)
    if measure.is_run_length and not statistic.resets:  # count each cluster once
        rows = np.flatnonzero(alarms)
        alarms[rows[1:][np.diff(rows) <= min(span, exact.value / 20)]] = False
    number, factor = int(alarms.sum()), variance_inflation(alarms)
    if number < _COUNTABLE:  # too few to show how they cluster
        factor = max(factor, 1 + math.sqrt(span) * (not measure.is_run_length))
    low, high = rate_limits(number, len(alarms), factor, _LEVEL)
    if low > _FACTOR * rate and (not measure.is_run_length or exact.value > 20 * span):
        warn(
            f"in a simulation the filter alarms {number / len(alarms) / rate:.2g} "
            f"times too often, since it keeps {count(model.n_modes, 'Gaussian')}; "
            "pass a larger n_modes to design_filter, or use calibrate_detector on "
            "simulate(filter, steps), or an observer, whose rates are exact"
        )
    limits = sorted(map(measure.as_rate, exact.interval))
    method = f"{exact.method}, checked on {count(len(alarms), 'simulated row')}"
    return measure.estimate(
        exact.value, min(low, limits[0]), max(high, limits[1]), method
    )


# Under a fault.


def faulty_rates(
    model: FilterModel,
    statistic: Statistic,
    effect: Effect,
    thresholds: Array,
    steps: Array | None,
    effort: Effort,
) -> Estimate:
    """Alarm probabilities at steps after the onset, or in the long run for None."""
    span = statistic.memory_span(float(thresholds.max()))
    if steps is not None:
        first, length = 0, int(steps.max()) + 1
    elif effect.grows:
        raise ValueError("a drift has no steady state on a filter; pass steps=")
    else:
        first = len(effect.signal) + span + min(model.memory, 1000)
        length = 3 * first
    size = _batch_size(model, span + length)

    def batch(rng: np.random.Generator) -> tuple[Array, Array, int]:
        runs = _ErrorRuns(model, size, rng)
        before = runs.advance(span + 1)
        runs.strike(effect)
        samples = _samples(statistic, np.hstack([before, runs.advance(length)]))
        levels = thresholds.ravel().tolist()
        paths = [
            statistic.update(samples, statistic.initial_memory(size), level)[0]
            for level in (levels if statistic.resets or len(levels) == 1 else [np.inf])
        ]
        alarms = (np.array(paths) > np.array(levels)[:, None, None])[
            ..., span + 1 + first :
        ]
        shares = alarms.mean(axis=2) if steps is None else alarms[..., steps.ravel()]
        shape = thresholds.shape + (() if steps is None else steps.shape)
        return (
            shares.swapaxes(0, 1).reshape(size, *shape),
            np.ones(size),
            size * (span + length),
        )

    return _ratio(model, batch, effort, most=1.0)


def faulty_run_length(
    model: FilterModel,
    statistic: Statistic,
    effect: Effect,
    threshold: float,
    effort: Effort,
) -> Estimate:
    """The mean number of samples from a fault's onset up to and with the first alarm.

    It is the time that all runs have taken over the number that have alarmed, which
    also allows for the runs that the budget cuts short.
    """
    size = min(most_runs(model), 200)

    def batch(rng: np.random.Generator) -> tuple[Array, Array, int]:
        runs, memory = _ErrorRuns(model, size, rng), statistic.initial_memory(size)
        if statistic.filling:
            _, memory = statistic.update(
                _samples(statistic, runs.advance(statistic.filling)), memory, threshold
            )
        runs.strike(effect)
        waits, alarmed, taken = np.zeros(size), np.zeros(size, bool), 0
        while not alarmed.all() and taken * size < affordable_rows(model):
            length = taken // 4 + 8
            values, memory = statistic.update(
                _samples(statistic, runs.advance(length)), memory, threshold
            )
            alarms = values > threshold
            waits += ~alarmed * np.where(
                alarms.any(axis=1), alarms.argmax(axis=1) + 1, length
            )
            alarmed, taken = alarmed | alarms.any(axis=1), taken + length
        return waits, 1.0 * alarmed, size * (taken + statistic.filling)

    return _ratio(model, batch, effort, most=math.inf)


def _samples(statistic: Statistic, scores: Array) -> Whitened:
    """Simulated scores as a statistic takes them, whatever mean it has learned."""
    return statistic.whitener.centred(scores)


def _batch_size(model: FilterModel, steps: int) -> int:
    """How many runs of so many steps one batch has."""
    rows = affordable_rows(model)
    checks.within_limit(
        steps, rows // 4, "step", "the simulation", "ask about an earlier step"
    )
    return int(np.clip(rows // 4 // (steps + _settling(model)), 16, most_runs(model)))


def _ratio(
    model: FilterModel,
    batch: Callable[[np.random.Generator], tuple[Array, Array, int]],
    effort: Effort,
    most: float,
) -> Estimate:
    """The ratio of two sums over runs, from batches until it is precise or costly.

    A batch gives each run's numerator and denominator, and the rows that it took.
    """
    rng, rtol = np.random.default_rng(effort.rng), effort.rtol
    rtol = _RTOL if rtol is None else checks.probability(rtol, "rtol")
    left = affordable_rows(model) * (10 if rtol < _RTOL else 1)
    tops, bottoms = [], []
    while True:
        top, bottom, rows = batch(rng)
        tops.append(top)
        bottoms.append(bottom)
        left -= rows + len(top) * _settling(model)
        top, total = np.concatenate(tops), np.concatenate(bottoms).sum()
        if not total:
            raise ValueError(
                f"no alarm came in {count(int(top.sum()), 'simulated row')}, so the "
                "fault is too small for its delay to be found; ask about a larger one"
            )
        value = top.sum(axis=0) / total
        spread = np.sqrt(
            ((top - np.multiply.outer(np.concatenate(bottoms), value)) ** 2).sum(axis=0)
        )
        # Three standard errors, and what a few more runs could do if none has varied.
        error = (3 * spread + 3 * (1 if most == 1 else value)) / total
        if (
            left <= 0
            or (
                error
                <= np.maximum(rtol * value, effort.atol or rtol / 10 * (most == 1))
            ).all()
        ):
            break
    found = Estimate(value, error, "simulation of the filter")
    if (error > np.maximum(_WARN_FROM * value, _RTOL * (most == 1))).any():
        warn(f"the simulation's bounded effort reached only {found}")
    return found
