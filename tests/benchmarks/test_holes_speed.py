"""The time and memory of logs with holes; see also test_peers.py."""

import time

import numpy as np
import pytest
from cases import observer, random_plant
from test_missing.test_incomplete_logs import KINDS

import control_gchi2 as gc


def seconds(function):
    times = []
    for _ in range(3):
        start = time.process_time()
        function()
        times.append(time.process_time() - start)
    return min(times)


@pytest.mark.parametrize("kind", ["chi2", "windowed"])
def test_speed_with_a_slow_sensor(kind, report):
    detector = gc.tune_detector(observer("two_outputs"), 1e-3, kind=kind, **KINDS[kind])
    y = gc.simulate(detector, 1_000_000, 0, rng=0).outputs
    complete = seconds(lambda: detector.run(y, 0))
    y[0, np.arange(y.shape[1]) % 10 > 0] = np.nan
    start = time.process_time()
    detector.run(y, 0)
    first = (time.process_time() - start) / complete
    ratio = seconds(lambda: detector.run(y, 0)) / complete
    report(over_complete=ratio, first_run=first)
    assert ratio < 10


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
