"""Checks that take too long for the usual tests."""

import json

import cases
import control as ct
import joblib
import numpy as np
import pytest
from cases import (
    assert_frequency,
    draw,
    plant,
    random_plant,
    shared,
    three_modes,
)
from scipy import signal, stats
from test_calibration.test_calibration import AT_REST, true_rate
from test_design.test_codesign import sweep_and_simulate
from test_identification.test_identify import OUTLIERS, assert_tunes, record
from test_numerics.test_hard_problems import PLANTS, simulated_alarms

import control_gchi2 as gc

pytestmark = pytest.mark.slow


def test_detectors_at_other_gains_have_their_rate():
    sys = cases.plant([[0.8, 0.3], [-0.2, 0.7]], [[1, 0], [1, 1]], D=[[0.5], [0]])
    sensor = gc.GMMNoise([0.95, 0.05], [[0, 0], [2, -1]], [np.eye(2), 16 * np.eye(2)])
    truth = sensor, OUTLIERS.transform([1, -0.5])
    true = gc.design_observer(sys, sensor_noise=truth[0], process_noise=truth[1])
    found = gc.identify_noise(true, *record(sys, *truth, 100_000))
    assert_tunes(sys, truth, found, 1e-3, method="deadbeat")
    assert_tunes(sys, truth, found, 1e-3, gain=true.gain / 5)


def test_a_simulation_burns_in_for_rare_slow_jumps():
    jumps = gc.GMMNoise([1 - 2e-4, 2e-4], [0, 0], [0, 100])
    design = gc.design_observer(
        plant(0.998, 1), sensor_noise=1, process_noise=jumps, gain=0
    )
    single = gc.tune_detector(design, 0.02)
    # A jump dwarfs the sensor's noise and lasts, so two samples sum to twice one.
    double = gc.Detector(design, 2 * single.threshold, kind="windowed", window=2)
    assert double.false_alarm_rate.value == pytest.approx(0.02, rel=0.15)


def test_closed_loop_alarm_rate():
    rng, steps = np.random.default_rng(0), 12_000
    eta, v = three_modes(1, rng), three_modes(1, rng, 0.3)
    model = ct.ss(1.1, 1, 1, 0, dt=1, inputs="u", outputs="y", states="x")
    detector = model.tune_detector(0.05, sensor_noise=eta, process_noise=v)
    noisy = ct.ss(
        1.1, [[1, 1, 0]], 1, [[0, 0, 1]], dt=1, inputs=["u", "v", "eta"], outputs="y"
    )
    controller = ct.ss([], [], [], -0.6, dt=1, inputs="estimate_x", outputs="u")
    loop = ct.interconnect(
        [noisy, controller, detector.system()],
        inputs=["v", "eta"],
        outputs=["alarm", "statistic", "y", "u"],
        check_unused=False,
    )
    noise = np.hstack([v.sample(steps, rng=1), eta.sample(steps, rng=2)]).T
    response = ct.input_output_response(loop, np.arange(steps), noise)
    assert_frequency(response.outputs[0].reshape(100, -1).T, 0.05)
    np.testing.assert_allclose(
        detector.run(response).statistic, response.outputs[1], atol=1e-9
    )


@pytest.mark.parametrize("name", PLANTS)
def test_benchmark_plants_agree_with_simulation(name):
    data = json.loads(shared("plants", f"{name}.json").read_text())
    rng = np.random.default_rng(0)
    sys = ct.ss(*(data[key] for key in "ABCD"), dt=data["dt"])
    sys = sys if data["dt"] else sys.sample(0.1)
    entry = np.eye(4) if name == "tclab_identified" else sys.B
    source = three_modes(entry.shape[1], rng)
    design = gc.design_observer(
        sys,
        sensor_noise=three_modes(sys.noutputs, rng, 0.1),
        process_noise=source.transform(entry),
    )
    detector = gc.tune_detector(design, 1e-3)

    def sampler(which, size, rng):
        return (
            draw(which, size, rng)
            if which is design.sensor_noise
            else draw(source, size, rng) @ entry.T
        )

    alarms = simulated_alarms(
        detector, 1500, 400, 100, sampler=sampler, steady_start=True
    )
    assert_frequency(alarms, 1e-3)


def test_twenty_sensors_with_dynamics():
    rng = np.random.default_rng(0)
    sensors = [three_modes(1, rng) for _ in range(20)]
    noise = gc.GMMNoise.independent(*sensors)
    design = gc.design_observer(
        random_plant(6, 20, rng), sensor_noise=noise, process_noise=0.1 * np.eye(6)
    )

    def sampler(which, size, rng):
        return np.hstack(
            [draw(part, size, rng) for part in (sensors if which is noise else [which])]
        )

    alarms = simulated_alarms(
        gc.tune_detector(design, 1e-3), 4000, 150, 15, sampler=sampler
    )
    assert_frequency(alarms, 1e-3)


@pytest.mark.parametrize("pole", [0, 0.95])
def test_interval_and_confidence_allow_for_dependence(pole):
    truth, covered, under, widths = stats.norm(scale=(1 - pole**2) ** -0.5), [], [], []
    for seed in range(100):
        y = signal.lfilter(
            [1], [1, -pole], np.random.default_rng(seed).normal(size=10_200)
        )[200:]
        detector = gc.calibrate_detector(AT_REST, 0.01, y)
        low, high = detector.false_alarm_rate.interval
        covered.append(low <= true_rate(detector, truth) <= high)
        widths.append(high / low)
        under.append(
            true_rate(gc.calibrate_detector(AT_REST, 0.01, y, confidence=0.9), truth)
            <= 0.01
        )
    assert np.mean(covered) >= 0.9
    assert np.mean(under) >= 0.85
    assert np.median(widths) < (6 if pole else 1.7)


def test_a_dask_cluster_serves_unchanged():
    distributed = pytest.importorskip("distributed")
    with (
        distributed.LocalCluster(
            n_workers=2,
            threads_per_worker=1,
            host="127.0.0.1",
            dashboard_address=None,
            worker_dashboard_address=None,
            scheduler_kwargs={"dashboard": False, "dashboard_address": "127.0.0.1:0"},
        ) as cluster,
        distributed.Client(cluster) as client,
        joblib.parallel_config(backend="dask"),
        distributed.get_task_stream(client) as stream,
    ):
        results = sweep_and_simulate(-1)[1]
    assert stream.data
    assert results == sweep_and_simulate(1)[1]
