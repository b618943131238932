"""Long calls show one progress bar, and only where somebody is watching."""

import inspect
import io
import sys
import threading
import time
from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pytest
from cases import plant
from joblib import parallel_config

import control_gchi2 as gc
from control_gchi2._common import progress as _progress

SYS, BIAS = plant(0.9, 1), gc.SensorBias(4)
OBSERVER = SYS.design_observer(sensor_noise=1, gain=0.1)
DETECTOR = gc.tune_detector(OBSERVER, 0.01)
LOG = np.random.default_rng(0).normal(size=3000)
RESIDUAL = gc.residual_distribution(OBSERVER)
CALLS = [
    (gc.design_observer, SYS, {"gain": 0.1}),
    (gc.tune_detector, OBSERVER, 0.01, {}),
    (SYS.tune_detector, 0.01, {"sensor_noise": 1, "kind": "ewma", "smoothing": 0.1}),
    (gc.calibrate_detector, OBSERVER, 0.05, LOG, 0, {}),
    (gc.fit_detector, 0.05, LOG, {"order": 1}),
    (gc.GMMNoise.fit, LOG[:200], 1, {}),
    (OBSERVER.sensor_noise.reduce, {}),
    (RESIDUAL.to_mixture, {}),
    (RESIDUAL.pdf, 0, {}),
    (gc.false_alarm_rate, OBSERVER, 3, {}),
    (gc.detector_bank, OBSERVER, 3, {}),
    (gc.simulate, OBSERVER, 5, {}),
    (gc.detection_rate, DETECTOR, BIAS, {}),
    (gc.mean_run_length, DETECTOR, gc.SensorBias(40), {}),
    (gc.smallest_bias, DETECTOR, BIAS, 0.9, {}),
    (gc.roc_curve, DETECTOR, BIAS, [0.01, 0.1], {}),
    (gc.isolability, DETECTOR, {}),
    (gc.sweep, SYS, 0.01, {"sensor_noises": [1, 2]}),
    (gc.attack_impact(DETECTOR, 3).plot, {}),
]


class Terminal(io.StringIO):
    def isatty(self):
        return True


class Notebook(io.StringIO):
    __module__ = "ipykernel.iostream"


def slow_observer(**options):
    """A call that lasts long enough for a bar, with another call inside."""

    def hook(system, sensor_noise, process_noise):
        time.sleep(0.15)
        return gc.design_observer(system, gain=0.1, progress=True).gain

    return SYS.tune_detector(0.01, method=hook, sensor_noise=1, **options)


@pytest.mark.parametrize("call", CALLS, ids=lambda call: call[0].__name__)
def test_each_long_call_shows_its_own_bar_alone(call, capsys):
    function, *arguments, options = call
    assert inspect.signature(function).parameters["progress"].default is None
    function(*arguments, **options, progress=True)
    out, err = capsys.readouterr()
    assert not out
    assert err.count("\n") == 1
    assert all(function.__name__ in line for line in err.splitlines() if line)


@pytest.mark.parametrize(
    ("stream", "progress", "quiet", "shows"),
    [
        (Terminal, None, 0.01, True),
        (Notebook, None, 0.01, True),
        (Terminal, None, 60, False),
        (io.StringIO, None, 0.01, False),
        (Terminal, False, 0.01, False),
    ],
)
def test_when_a_bar_shows(stream, progress, quiet, shows, monkeypatch):
    monkeypatch.setattr(sys, "stderr", stream())
    monkeypatch.setattr(_progress, "_QUIET_SECONDS", quiet)
    assert slow_observer(progress=progress).threshold == DETECTOR.threshold
    assert ("tune_detector: [00:0" in sys.stderr.getvalue()) == shows
    assert "design_observer" not in sys.stderr.getvalue()


def test_the_outermost_loop_is_counted_and_workers_stay_silent(monkeypatch):
    monkeypatch.setattr(sys, "stderr", Terminal())
    monkeypatch.setattr(_progress, "_QUIET_SECONDS", 1e-6)
    options = {"sensor_noises": [1, 2, 3], "fault": BIAS}
    with parallel_config(backend="threading"):
        silent = gc.sweep(SYS, [0.1, 0.01], n_jobs=2, progress=False, **options)
        assert not sys.stderr.getvalue()
        shown = gc.sweep(SYS, [0.1, 0.01], n_jobs=2, progress=True, **options)
    assert "6/6 designs" in sys.stderr.getvalue().split("\r")[-1]
    np.testing.assert_array_equal(shown.detection_rates, silent.detection_rates)


def test_calls_in_threads_count_apart(capsys):
    def rates(size):
        gc.false_alarm_rate(OBSERVER, np.arange(size), progress=size < 9)

    with ThreadPoolExecutor(3) as pool:
        list(pool.map(rates, [5, 7, 9]))
    shown = capsys.readouterr().err
    assert [f"{n}/{n} rates" in shown for n in (5, 7, 9)] == [True, True, False]


def test_nothing_is_left_behind_by_an_error_or_a_broken_stream(monkeypatch):
    threads, closed = set(threading.enumerate()), Terminal()
    with pytest.raises(ValueError, match="false_alarm_rate"):
        gc.tune_detector(OBSERVER, 2, progress=True)
    closed.close()
    for stream in closed, None:
        monkeypatch.setattr(sys, "stderr", stream)
        for progress in True, None:
            detector = gc.tune_detector(OBSERVER, 0.01, progress=progress)
            assert detector.threshold == DETECTOR.threshold
    assert set(threading.enumerate()) <= threads


def test_a_wrong_progress_is_refused():
    with pytest.raises(TypeError, match="progress is a str; pass True"):
        gc.identify_noise(SYS, LOG, progress="yes")
