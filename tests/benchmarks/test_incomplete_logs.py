"""The rate, time and memory of logs with holes."""

import time

import numpy as np
import pytest
from cases import kalman_residuals, observer, plant, random_plant

import control_gchi2 as gc

RATE, STEPS = 0.01, 200_000
KINDS = {
    "chi2": {},
    "windowed": {"window": 7},
    "cusum": {"drift": 3},
    "likelihood": {},
    "ewma": {"smoothing": 0.2},
    "persistence": {"count": 2, "window": 4},
    "matched": {"faults": [gc.SensorBias([0, 0.5]), gc.SensorBias([3, 0])]},
}
K = np.arange(STEPS)
SLOW = [K % 10 > 0, K < 0], [K < 0, K % 10 > 0], [K % 10 > 0, K % 10 == 0]


def span(ratios):
    return f"{min(ratios):.2f} to {max(ratios):.2f}"


@pytest.mark.parametrize("kind", KINDS)
def test_rates_with_slow_sensors(kind, report):
    gps = gc.GMMNoise([0.97, 0.03], [0, 0], [1, 25])
    design = plant([[0.97, 0.1], [0, 0.9]], np.eye(2), [[0], [0]]).design_observer(
        sensor_noise=gc.GMMNoise.independent(gps, 0.01), process_noise=[1e-3, 1e-2]
    )
    options = {"kind": kind, **KINDS[kind]}
    detector, tuned, calibrated = gc.tune_detector(design, RATE, **options), [], []
    logs = [gc.simulate(design, STEPS, rng=seed).outputs for seed in (0, 1)]
    for missing in SLOW:
        y, other = (np.where(missing, np.nan, log) for log in logs)
        tuned.append(detector.run(y).alarm_rate / RATE)
        own = gc.calibrate_detector(design, RATE, other, **options)
        calibrated.append(own.run(y).alarm_rate / RATE)
    report(tuned=span(tuned), calibrated=span(calibrated))
    assert max(tuned + calibrated) < 1.5
    assert min(calibrated if kind == "matched" else tuned + calibrated) > 1 / 1.5


@pytest.mark.parametrize("kind", KINDS)
def test_rates_after_holes(kind, report):
    """In the five samples after 40 missing ones."""
    options = {**KINDS, "matched": {"faults": [gc.ActuatorBias(0.3)]}}[kind]
    ratios = []
    for pole, sensor, process in [
        (1, gc.GMMNoise.quantiser(1), 1e-3),
        (1, 0.1, gc.GMMNoise([0.98, 0.02], [0, 0], [0.002, 1])),
        (0.95, gc.GMMNoise([0.97, 0.03], [0, 0], [0.1, 10]), 0.05),
    ]:
        design = plant(pole, 1).design_observer(
            sensor_noise=sensor, process_noise=process
        )
        detector = gc.tune_detector(design, RATE, kind=kind, **options)
        y = gc.simulate(design, 1_200_000, 0, rng=0).outputs.reshape(-1, 60)
        y[:, :40] = np.nan
        alarms = detector.run(y.ravel(), 0).alarms.reshape(-1, 60)
        ratios.append(alarms[:, 40:45].mean() / RATE)
    report(ratio=span(ratios))
    assert max(ratios) < 1.5


def seconds(function):
    times = []
    for _ in range(3):
        start = time.process_time()
        function()
        times.append(time.process_time() - start)
    return min(times)


def test_speed_with_a_slow_sensor(report):
    detector = gc.Detector(observer("two_outputs"), 20)
    y = gc.simulate(detector, 1_000_000, 0, rng=0).outputs
    complete = seconds(lambda: detector.run(y, 0))
    y[0, np.arange(y.shape[1]) % 10 > 0] = np.nan
    ratio = seconds(lambda: detector.run(y, 0)) / complete
    report(over_complete=ratio)
    assert ratio < 10


def test_speed_with_random_holes(report):
    design, u = observer("two_outputs"), np.zeros(50_000)
    y = gc.simulate(design, len(u), u, rng=0).outputs
    y[np.random.default_rng(0).random(y.shape) < 0.1] = np.nan
    detector = gc.Detector(design, 20)
    own = seconds(lambda: detector.run(y, u))
    ratio = seconds(lambda: kalman_residuals(design, y, u)) / own
    report(microseconds_a_row=1e6 * own / len(u), kalman_loop_over_run=ratio)
    assert ratio > 1


def test_memory(measure, report):
    rng = np.random.default_rng(0)
    detector = random_plant(2, 20, rng).tune_detector(
        1e-3, sensor_noise=np.ones(20), process_noise=[0.1, 0.1]
    )
    y = rng.normal(size=(20, 300_000))
    y[rng.random(y.shape) < 3e-4] = np.nan
    _, peak = measure(lambda: detector.run(y, 0), rounds=1)
    report(over_log=peak * 1e6 / y.nbytes)
    assert peak * 1e6 < 4 * y.nbytes
