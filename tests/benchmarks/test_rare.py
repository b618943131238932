"""Rare alarms of the kinds with memory: references, error bars and a real design."""

import time
import tracemalloc
import warnings
from datetime import timedelta

import counting
import numpy as np
import pytest
from cases import MEMORY, experiment_of, motor, observer, random_plant, settings_of
from scipy import stats

import control_gchi2 as gc
from control_gchi2._rates.experiment import Effort
from control_gchi2._rates.runs import Setup
from control_gchi2._rates.splitting import Splitting

POINTS = [
    pytest.param(name, point, id=f"{name} {point['kind']} {point['threshold']}")
    for name, case in MEMORY.items()
    for point in case["points"]
]


def timed(function):
    start = time.perf_counter()
    with warnings.catch_warnings(action="ignore", category=gc.AccuracyWarning):
        return function(), time.perf_counter() - start


@pytest.mark.parametrize(("name", "point"), POINTS)
def test_reference_points(name, point, yardstick, report):
    design, options = observer(name, MEMORY), settings_of(point)
    given = gc.Detector(design, point["threshold"], **options)
    # The log of a rate is nearly linear in the threshold, from one point to the next.
    others = [p for p in MEMORY[name]["points"] if settings_of(p) == options]
    slope = np.polyfit(
        *np.array([[p["threshold"], np.log(p["rate"])] for p in others]).T, 1
    )[0]
    misses, bars, times = [], [], []
    for key, attribute in ("rate", "false_alarm_rate"), ("run_length", "run_length"):
        if key not in point:
            continue
        found, seconds = timed(lambda a=attribute: getattr(given, a))
        tuned, more = timed(
            lambda a=attribute, k=key: gc.tune_detector(
                design, **{a: point[k]}, **options
            )
        )
        moved = np.expm1(abs(slope * (tuned.threshold - point["threshold"])))
        misses += abs(found.value / point[key] - 1), moved
        bars += (each.error / point[key] for each in (found, getattr(tuned, attribute)))
        times += seconds, more
    report(
        miss=max(misses),
        reference=point["uncertainty"],
        bar=max(bars),
        seconds=max(times),
    )
    assert max(misses) < 0.1 + point["uncertainty"]
    assert (np.array(misses) <= np.array(bars) + point["uncertainty"]).all()
    assert max(times) < 2.5 * yardstick


def test_memory(report):
    tracemalloc.start()
    for name, options in [
        ("two_outputs", {"kind": "cusum"}),
        ("white", {"kind": "cusum"}),
        ("outliers", {"kind": "windowed", "window": 100}),
    ]:
        timed(
            lambda n=name, o=options: gc.tune_detector(observer(n, MEMORY), 1e-10, **o)
        )
    peak = tracemalloc.get_traced_memory()[1] / 1e6
    tracemalloc.stop()
    report(MB=peak)
    assert peak < 500


def test_the_motor_for_a_thousand_hours(yardstick, report):
    design = motor()[0]
    detector, seconds = timed(
        lambda: gc.tune_detector(
            design, run_length=timedelta(hours=1000), kind="persistence", count=3
        )
    )
    length = detector.run_length
    report(
        threshold=detector.threshold, bar=length.error / length.value, seconds=seconds
    )
    assert length.error < 0.1 * length.value
    assert seconds < 7.5 * yardstick


def test_the_motor_against_counting(report):
    design, sensors, process = motor()
    options = {"kind": "persistence", "count": 3}
    detector, sys = gc.tune_detector(design, 1e-6, **options), design.plant
    blocks = counting.residuals(sys.A, sys.C, design.gain, sensors, process, 150_000, 0)
    rate, error = counting.rate(
        counting.alarms(blocks, detector.threshold, **options), 32
    )
    report(counted=rate, standard_error=error, bar=detector.false_alarm_rate.error)
    assert abs(rate - 1e-6) < np.hypot(3.3 * error, detector.false_alarm_rate.error)


def random_noise(rng):
    shape, weight = rng.integers(3), 10 ** rng.uniform(-3, -1)
    if shape == 0:  # skewed
        return gc.GMMNoise(
            [0.7, 0.3 - weight, weight], [0, 1, rng.uniform(2, 6)], [0.2, 0.5, 2]
        )
    if shape == 1:  # outlying
        return gc.GMMNoise([1 - weight, weight], [0, 0], [1, 10 ** rng.uniform(1, 3)])
    return gc.GMMNoise([0.6, 0.4], [-1, 1.5], 10 ** rng.uniform(-2, -0.5, 2))  # bimodal


def random_problem(seed):
    rng = np.random.default_rng(seed)
    n, p = rng.integers(1, 5), rng.integers(1, 3)
    system = random_plant(n, p, rng, rng.choice([0.6, 0.9, 0.97]))
    sensors = [(np.eye(p)[:, [i]], random_noise(rng)) for i in range(p)]
    process = [(10 ** rng.uniform(-1.5, 0) * system.B, random_noise(rng))]
    eta, v = (
        sum(noise.transform(M) for M, noise in each) for each in (sensors, process)
    )
    gain = system.design_observer(
        sensor_noise=eta, process_noise=10 ** rng.uniform(-1, 1) * v
    ).gain
    options = [
        {
            "kind": "persistence",
            "count": int(rng.integers(2, 4)),
            "window": int(rng.integers(3, 7)),
        },
        {"kind": "windowed", "window": int(rng.integers(2, 25))},
        {"kind": "cusum", "drift": p * rng.uniform(1.5, 3)},
    ][seed % 3]
    design = system.design_observer(sensor_noise=eta, process_noise=v, gain=gain)
    return design, (system.A, system.C, gain, sensors, process), options


def test_error_bars_on_random_systems(report):
    """Each is tuned for 1e-4 by splitting, and then counted on 3e7 samples."""
    scores, bars = [], []
    for seed in range(102):
        design, parts, options = random_problem(seed)
        detector, _ = timed(lambda d=design, o=options: gc.tune_detector(d, 1e-4, **o))
        skip = 32 if options["kind"] != "cusum" else 2000
        blocks = counting.residuals(*parts, skip + 7500, seed)
        rate, error = counting.rate(
            counting.alarms(blocks, detector.threshold, **options), skip
        )
        claimed = detector.false_alarm_rate
        scores.append((rate - claimed.value) / np.hypot(error, claimed.error / 3.3))
        bars.append(claimed.error / claimed.value)
    outside = int(np.sum(np.abs(scores) > 3.3))
    report(
        outside=outside,
        rms_score=float(np.sqrt(np.mean(np.square(scores)))),
        mean_score=float(np.mean(scores)),
        median_bar=float(np.median(bars)),
        largest_bar=float(max(bars)),
    )
    assert outside <= stats.binom.ppf(0.999, len(scores), 1e-3)
    assert np.mean(np.square(scores)) < stats.chi2.ppf(0.999, len(scores)) / len(scores)


def test_error_bars_far_beyond_counting(report):
    """Splitting against the exact rate of an EWMA at 1e-10."""
    scores = []
    for seed in range(30):
        design, smoothing = random_problem(seed)[0], [1, 0.4, 0.05][seed % 3]
        exact = gc.tune_detector(design, 1e-10, kind="ewma", smoothing=smoothing)
        method = Splitting(Setup.of(experiment_of(exact), steady=True), Effort())
        found, _ = timed(lambda m=method, x=exact.threshold: m.estimate("rate", x))
        scores.append(3.3 * (found.value - 1e-10) / found.error)
    report(largest_score=float(np.abs(scores).max()), mean_score=float(np.mean(scores)))
    assert np.sum(np.abs(scores) > 3.3) <= stats.binom.ppf(0.999, len(scores), 1e-3)
