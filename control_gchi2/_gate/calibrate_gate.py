"""`calibrate_gate`: a threshold for the residuals of a filter that the user has.

The filter's own statistic is the normalised innovation squared, z = r' inv(S) r. Its
threshold is calibrated as any other, on the rescaled rows of `gate.py`. If a row lacks
some components, z is mapped to the value with the same tail probability in a full row.
"""

from __future__ import annotations

import re
from collections.abc import Callable, Sequence
from datetime import timedelta
from functools import partial
from typing import Any

import numpy as np
from scipy.special import chdtri

from .._calibration.baseline import samples_of
from .._calibration.calibration import Calibrated, calibrate, calibrated, recorded_shape
from .._calibration.recordings import Recording, healthy_residuals, recordings_of
from .._common import checks
from .._common.base import Array, count
from .._common.progress import takes_progress
from .._core.observer import Observer, ResidualModel, model_of
from .._core.plant import Noises, Plant
from .._core.residual import Moments
from .._core.run import Whitener
from .._core.statistic import Chi2
from .._core.tuning import Measure, checked_target
from .._detector.detector import Detector, assemble
from .._kinds import Choice
from .._logs.quality import Flaw, examine, warn_of
from .._logs.read import Log, read_without_plant
from .._logs.stamps import Timing
from .._missing.filter import Filter
from .._missing.innovations import TAILS, QuantileMap
from .._numerics.linalg import deviations
from .._parts import Parts
from .._rates.counting import FEWEST_SAMPLES, Fold
from .flaws import FilterLog
from .gate import Gate, coloured, covariances, typical_of, unpacked, whitened

_COUNTABLE = 10  # rows on either side of a quantile, from which it is taken as counted


@takes_progress
def calibrate_gate(
    false_alarm_rate: float | None = None,
    residuals: Any = None,
    cov: Any = None,
    *,
    kind: str = "chi2",
    run_length: float | timedelta | None = None,
    confidence: float | None = None,
    transient: int | None = None,
    dt: float | None = None,
    time: Any = None,
    time_unit: str | float | None = None,
    progress: bool | None = None,
    **settings: Any,
) -> Detector:
    """Set the gate of a filter of your own, from a log of its healthy residuals.

    With ``kind="chi2"`` and a `cov`, the statistic is the filter's own r' inv(S) r, so
    the threshold can be pasted into its configuration. Otherwise each row is first
    scaled by its S, if any, and the mean and covariance of the result are learned.

    Parameters
    ----------
    false_alarm_rate : float
        The share of healthy rows that may be rejected.
    residuals : array_like, DataFrame, FilterPy's Saver or statsmodels' filter results
        The innovations r, with time along the longer axis and NaN for a component
        that is absent; or a list of several recordings. Include the rows that the
        filter rejected.
    cov : array_like or DataFrame, optional
        Each row's covariance S as (time, p, p) or (p, p, time), its variances in the
        shape of `residuals`, or one matrix for all. Several recordings have a list.
        A Saver and filter results bring their own.
    kind : str, optional
        As in `tune_detector`, but not "matched", which needs a plant.
    run_length : float or timedelta, optional
        In place of a rate: the mean number of rows, or the mean time, up to the first
        false alarm.
    confidence : float, optional
        Raise the threshold until it keeps under the rate with this probability.
    transient : int, optional
        Rows to drop at the start of each recording, while the filter settles.
    dt : float, optional
        The mean time between rows; by default, that of any time stamps.
    time, time_unit : optional
        As in `Detector.run`, but rows may come at any intervals.
    progress : bool, optional
        Show a progress bar, as in `tune_detector`.
    **settings
        The kind's settings, as in `tune_detector`.

    Returns
    -------
    Detector
        A calibrated one, whose `Detector.run`, `Detector.validate` and `Monitor.step`
        take residuals and ``cov=``. It refuses what needs a plant, such as a diagnosis.

    Warns
    -----
    AccuracyWarning, DataWarning
        As `calibrate_detector` does; and if the gate is too wide to reject anything.

    See Also
    --------
    calibrate_detector : The same for a plant and an observer of this package.

    Examples
    --------
    The table's gate for 0.1% is 10.83, which heavy tails pass far too often:

    >>> rng = np.random.default_rng(0)
    >>> variances = rng.uniform(1, 4, 50_000)
    >>> residuals = rng.laplace(scale=np.sqrt(variances / 2))
    >>> gate = gc.calibrate_gate(1e-3, residuals, variances)
    >>> round(gate.threshold)
    26
    >>> gate.run([4.0, 6.0], cov=[1.0, 1.0]).statistic
    array([16., 36.])
    """
    choice = Choice.of(kind, **settings)
    if "faults" in choice.statistic.setting_names:
        raise ValueError(
            f"kind={kind!r} needs a plant, to know what a fault does to the residuals, "
            "and a gate has none; use kind='ewma' to find a small bias"
        )
    plant, logs, cov = _read(residuals, cov, dt, Timing(time, time_unit))
    measure, target = checked_target(false_alarm_rate, run_length, plant)
    p, offsets = len(plant.outputs), np.zeros(sum(plant.D.shape))
    observer = Observer(plant, Noises.of(plant, None, None, None), np.zeros((0, p)))
    model, gate, white, variances = model_of(observer), Gate(), None, None
    raw, rate = [log.outputs for log in logs], measure.as_rate(target)
    if cov is not None:
        gate, logs, white, variances = _learn_gate(logs, cov, plant.outputs, transient)
    flaws = FilterLog(raw, variances, white, plant.outputs, rate, kind, transient).flaws
    recordings = recordings_of(logs, None, regular=False)
    wanted = measure, target, confidence
    if white is not None and choice.statistic is Chi2:
        table = _quantiles_by_count(*_squared_lengths(white), p)
        gate = Gate(**gate.record() | {"quantiles": table})
        result = _calibrate_given_cov(
            model, gate, flaws, recordings, transient, *wanted
        )
    else:
        healthy = healthy_residuals(model, recordings, offsets, transient)
        result = calibrate(model, choice, healthy._replace(flaws=flaws()), *wanted)
    statistic, threshold, reached, calibration = result
    calibration = calibration._replace(longest_runs=None)  # only a diagnosis reads them
    parts = Parts(
        model, statistic, threshold, offsets, calibration=calibration, gate=gate
    )
    return assemble(observer, parts, **reached)


def _read(
    residuals: Any, cov: Any, dt: Any, timing: Timing
) -> tuple[Plant, list[Log], Any]:
    """A plant without states whose outputs are the residuals, their logs, and `cov`."""
    if residuals is None:
        raise TypeError(
            "residuals is missing; pass the filter's healthy residuals, as residuals= "
            "if run_length= takes the place of the rate"
        )
    try:
        residuals, cov = unpacked(residuals, cov, None)
        plant, logs = read_without_plant(residuals, None, dt, timing, regular=False)
    except (TypeError, ValueError) as error:  # the reader knows them as outputs
        message = re.sub(r"\boutputs\b|^a recording", "residuals", str(error))
        raise type(error)(message) from None
    there = sum(np.isfinite(log.outputs).sum(axis=0) for log in logs)
    for name, rows in zip(plant.outputs, np.atleast_1d(there).tolist(), strict=True):
        if rows < FEWEST_SAMPLES:
            raise ValueError(
                f"residuals has {count(rows, 'value')} of {name!r}; record at least "
                f"{FEWEST_SAMPLES}, and for a rate q several times 1/q"
            )
    return plant, logs, cov


def _learn_gate(
    logs: list[Log], cov: Any, names: Sequence[str], transient: int | None
) -> tuple[Gate, list[Log], Array, list[Array]]:
    """The gate, the rescaled logs, inv(L) r of their settled rows, and variances.

    The rows are joined as (p, T). Each recording's variances are (T, p), or (1, p).
    """
    first = checks.integer(transient or 0, "transient", 0)
    covs = covariances(cov, logs, names)
    each, typical = whitened(logs, covs), typical_of(logs, covs)
    white = np.hstack([w[:, first:] for w in each])
    z, counts = _squared_lengths(white)
    if not z.any():
        raise ValueError(
            "residuals holds nothing but zeros after any transient; check that they "
            "are the filter's innovations"
        )
    medians = chdtri(np.arange(1, len(names) + 1), 0.5)[counts - 1]
    is_constant = all(np.array_equal(S, covs[0][..., :1]) for S in covs)
    gate = Gate(
        typical=typical,
        default=covs[0][..., 0].copy() if is_constant else None,
        factors=np.array([np.median(z / medians), z.sum() / counts.sum()]),
    )
    variances = [np.einsum("aat->ta", S) for S in covs]
    return gate, coloured(logs, each, typical), white, variances


def _calibrate_given_cov(
    model: ResidualModel,
    gate: Gate,
    flaws: Callable[[float], list[Flaw]],
    recordings: list[Recording],
    transient: int | None,
    measure: Measure,
    target: float,
    confidence: float | None,
) -> Calibrated:
    """As `calibrate`, for r' inv(S) r. That learns nothing, so no row is held out."""
    p, typical = len(model.plant.outputs), np.asarray(gate.typical)
    statistic = Chi2(Whitener(Moments(np.zeros(p), typical, deviations(typical))))
    filter = Filter(model, statistic.whitener, np.ones(p))
    offsets = np.zeros(sum(model.plant.D.shape))
    healthy = healthy_residuals(model, recordings, offsets, transient, filter)
    quantiles = QuantileMap(partial(recorded_shape, statistic, None, gate.quantiles))
    samples = samples_of(healthy, statistic.whitener, filter, quantiles)
    runs = [Fold(statistic, list(run)) for run in samples]
    wanted = measure, target, confidence
    result = calibrated(statistic, runs, healthy, np.ones(p), None, *wanted)
    rate = measure.as_rate(target)
    warn_of(examine(healthy.joined(residuals=False), rate, flaws(result[1])))
    return result


def _squared_lengths(white: Array) -> tuple[Array, Array]:
    """The z and the number of components of each row that has any."""
    seen = np.isfinite(white)
    counts, w = seen.sum(axis=0), np.where(seen, white, 0)
    return np.einsum("at,at->t", w, w)[counts > 0], counts[counts > 0]


def _quantiles_by_count(z: Array, counts: Array, p: int) -> Array:
    """The z at `TAILS` for rows of 1 to p components, as (p, tails).

    Each number of components has the commonest one's ratio to chi-squared, but for a
    difference that its own rows show beyond their sampling error.
    """
    table = chdtri(np.arange(1, p + 1)[:, None], TAILS)
    sizes, logs = np.bincount(counts - 1, minlength=p), np.zeros(table.shape)
    usual = np.zeros(len(TAILS))
    for n in np.argsort(-sizes, kind="stable"):
        counted = np.flatnonzero(sizes[n] * np.minimum(TAILS, 1 - TAILS) >= _COUNTABLE)
        logs[n] = usual
        if len(counted):
            seen = np.quantile(z[counts == n + 1], 1 - TAILS[counted], method="weibull")
            apart = np.log(np.maximum(seen / table[n, counted], 1e-6)) - usual[counted]
            if n != sizes.argmax():
                apart = _significant(apart, TAILS[counted], sizes[n], n + 1)
            logs[n] += np.interp(np.arange(len(TAILS)), counted, apart)
        if n == sizes.argmax():
            usual = logs[n]
    rising = np.maximum.accumulate(table * np.exp(logs), axis=1)
    return np.asarray(rising * (1 + 1e-9 * np.arange(len(TAILS))))


def _significant(apart: Array, tails: Array, rows: int, dof: int) -> Array:
    """Log ratios of quantiles, shrunk toward the most precise one, and that toward 0.

    A difference d with the standard error s becomes d max(1 - (2 s / d)^2, 0).
    """
    error = np.sqrt(tails * (1 - tails) / rows)
    noise = np.log(chdtri(dof, tails - error) / chdtri(dof, tails + error)) ** 2

    def shrunk(d: Array) -> Array:
        return np.asarray(d * (1 - noise / np.maximum(d**2, noise)))

    scale = shrunk(apart)[noise.argmin()]
    return np.asarray(scale + shrunk(apart - scale))
