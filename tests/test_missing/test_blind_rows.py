"""Rows that a dead input or an unknown start leaves blind, in some directions."""

import warnings
from functools import cache

import control as ct
import numpy as np
import pytest
from scipy.signal import lfilter

import control_gchi2 as gc

TWINS = ct.ss(0.8, 1, [[1], [1]], 0, dt=1)  # no input explains a difference
NOISES = {"sensor_noise": [0.09] * 2, "process_noise": [0.01]}
U = np.repeat(np.random.default_rng(0).normal(size=1000), 20)
DELAY = 70


def in_chunks(detector, y, u, size, **start):
    """The statistic from a monitor, and the messages of its warnings."""
    monitor, rows = detector.monitor(**start), range(0, len(u), size)
    with warnings.catch_warnings(record=True, action="always") as raised:
        steps = [monitor.step(y[..., k : k + size], u[k : k + size]) for k in rows]
    return np.hstack([s.statistic for s in steps]), [str(w.message) for w in raised]


@pytest.mark.parametrize("scale", [1, 1000])
@pytest.mark.parametrize("gain", [{}, {"gain": [[0.1, 0.2]]}], ids=["Kalman", "other"])
def test_an_average_sees_what_a_dead_input_cannot_explain(scale, gain):
    detector = TWINS.tune_detector(1e-6, kind="ewma", smoothing=0.3, **NOISES, **gain)
    u = scale * U[:400]
    y = gc.simulate(detector, 400, u, rng=0).outputs.copy()
    u[100:350], y[1, 300:320] = np.nan, y[1, 300:320] + 5
    whole, raised = in_chunks(detector, y, u, 400)
    assert whole[:300].max() < detector.threshold < whole[301:320].min()
    assert whole[360:].max() < detector.threshold
    assert len(raised) == 1
    chunked = in_chunks(detector, y, u, 1 if scale == 1 and not gain else 37)
    np.testing.assert_allclose(chunked[0], whole, rtol=1e-3, atol=1e-3)
    assert chunked[1] == raised


def test_outliers_keep_their_rate_where_a_dead_input_does_not_blur_them():
    spikes = gc.GMMNoise([0.97, 0.03], [0, 0], [0.05, 2])
    detector = TWINS.tune_detector(
        3e-4, sensor_noise=[spikes, 0.09], process_noise=0.01
    )
    y, u = gc.simulate(detector, len(U), U, rng=0).outputs.copy(), U.copy()
    u[500:], y[1, -50:] = np.nan, y[1, -50:] + 10
    alarms = in_chunks(detector, y, u, len(u))[0] > detector.threshold
    assert alarms[:-50].mean() < 2 * 3e-4
    assert alarms[-50:].all()


@pytest.mark.parametrize("size", [20_000, 3000])
def test_one_blind_output_warns_however_long_the_log(size):
    plant = ct.ss(np.diag([0.8, 0.5]), [[1], [0]], np.eye(2), 0, dt=1)
    detector = plant.tune_detector(
        1e-3, sensor_noise=[0.1] * 2, process_noise=[0.1] * 2
    )
    y, u = gc.simulate(detector, len(U), U, rng=0).outputs, U.copy()
    u[1000:1030] = np.nan
    assert not in_chunks(detector, y, u, size)[1]
    u[2950:3060] = np.nan
    (message,) = in_chunks(detector, y, u, size)[1]
    assert "a fault in 'y[0]' may raise no alarm there: an input is missing" in message


@cache
def pipe(kind="chi2"):
    """A detector that is fitted to a plant with a dead time, and later rows of it."""
    y = lfilter(np.r_[np.zeros(DELAY), 0.1], [1, -0.9], U)
    y += 0.05 * np.random.default_rng(1).normal(size=len(U))
    settings = {"smoothing": 0.03} if kind == "ewma" else {}
    return gc.fit_detector(0.01, y[:4000], U[:4000], kind=kind, **settings), y


@pytest.mark.parametrize("kind", ["chi2", pytest.param("ewma", marks=pytest.mark.slow)])
def test_a_fault_within_the_dead_time_of_a_start_is_caught(kind, tmp_path):
    detector, y = pipe(kind)
    gc.save(detector, tmp_path / "pipe.json")
    detector = gc.load(tmp_path / "pipe.json")
    for start in range(5000, 20_000, 2510):
        own, u = y[start : start + DELAY].copy(), U[start : start + DELAY]
        own[40:] += 50
        alarms = in_chunks(detector, own, u, DELAY)[0] > detector.threshold
        assert not alarms[:40].any()
        assert alarms[40:45].any()


def test_the_blind_rows_of_a_start_have_no_statistic():
    A = np.eye(DELAY + 1, k=1) + np.diag([0.9] + [0] * DELAY)
    plant = ct.ss(A, np.eye(DELAY + 1)[:, -1:], np.eye(1, DELAY + 1), 0, dt=1)
    observer = plant.design_observer(sensor_noise=1, gain=np.zeros((DELAY + 1, 1)))
    detector = gc.Detector(observer, 20)
    y = gc.simulate(detector, 1200, U[:1200], rng=0).outputs[200:].copy()
    y[DELAY + 5] += 10
    u, start = U[200:1200], {"initial_state": "estimate"}
    whole, raised = in_chunks(detector, y, u, 1000, **start)
    assert np.flatnonzero(np.isnan(whole)).tolist() == list(range(1, DELAY + 1))
    assert np.flatnonzero(whole > 20).tolist() == [DELAY + 5]
    assert not raised
    live, (message,) = in_chunks(detector, y[:90], u[:90], 1, **start)
    np.testing.assert_allclose(live, whole[:90], atol=1e-4)
    assert "start the log that much earlier" in message
