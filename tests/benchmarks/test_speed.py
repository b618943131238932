"""Speed and memory, each against a baseline timed in the same run."""

import json

import control as ct
import numpy as np
import pytest
from baseline import best_time, simulation_seconds
from cases import (
    CASES,
    REFERENCE,
    design,
    observer,
    plant,
    random_plant,
    shared,
    three_modes,
)

import control_gchi2 as gc


@pytest.mark.parametrize(
    ("name", "target"),
    [
        ("six_modes", 2000),
        ("two_outputs", 1000),
        ("three_outputs", 1000),
        ("many_outputs", 1000),
    ],
)
def test_tuning_against_simulation(name, target, measure, report):
    options = design(name)

    def tune():
        return gc.tune_detector(gc.design_observer(**options), 1e-4)

    baseline = simulation_seconds(options, tune())
    seconds, memory = measure(tune, 200 if name == "six_modes" else 10)
    report(
        ms=1e3 * seconds,
        simulation_s=baseline,
        ratio=round(baseline / seconds),
        MB=memory,
    )
    assert baseline / seconds > target
    assert memory < 500


@pytest.mark.parametrize(
    "name",
    [
        "six_modes",
        "two_outputs",
        pytest.param("many_outputs", marks=pytest.mark.xfail(reason="needs fast BLAS")),
    ],
)
def test_run_against_forced_response(name, measure, report):
    detector, steps = gc.Detector(observer(name), 10), 1_000_000
    y = gc.simulate(detector.observer, steps, rng=0).outputs.reshape(-1, steps)
    u, block, results = np.sin(np.arange(steps)), detector.observer.system(), []
    baseline = best_time(
        lambda: results.append(ct.forced_response(block, inputs=np.vstack([y, u]))), 1
    )
    seconds, memory = measure(lambda: detector.run(y, u), 5)
    np.testing.assert_allclose(
        detector.run(y, u).residuals, results[0].outputs[-len(y) :], atol=1e-9
    )
    report(
        ms=1e3 * seconds,
        forced_response_s=baseline,
        ratio=round(baseline / seconds),
        MB=memory,
    )
    assert baseline / seconds > 50


@pytest.mark.parametrize("name", ["six_modes", "two_outputs", "many_outputs"])
def test_a_closed_loop_against_the_open_one(name, measure, report):
    model, steps = observer(name), 200_000
    K = ct.dlqr(model.plant, np.eye(model.plant.nstates), 1)[0]
    baseline = best_time(lambda: gc.simulate(model, steps, rng=0), 5)
    seconds, memory = measure(
        lambda: gc.simulate(model, steps, feedback_gain=K, rng=0), 5
    )
    report(
        open_ms=1e3 * baseline, ms=1e3 * seconds, ratio=seconds / baseline, MB=memory
    )
    assert seconds / baseline < 2.5


def scaled(states=6, outputs=2, modes=3, horizon=50):
    rng = np.random.default_rng(0)
    pole = 1e-3 ** (1 / horizon)
    widths = np.geomspace(0.3, 3, modes)
    weights = widths**-2 / np.sum(widths**-2)
    sensor = gc.GMMNoise(
        weights,
        rng.normal(size=(modes, outputs)) / 2,
        widths[:, None, None] ** 2 * np.eye(outputs),
    )
    options = {
        "sys": random_plant(states, outputs, rng, pole),
        "gain": np.zeros((states, outputs)),
        "sensor_noise": sensor,
        "process_noise": three_modes(states, rng, (1 - pole) ** 0.5),
    }
    return lambda: gc.tune_detector(gc.design_observer(**options), 1e-4)


@pytest.mark.parametrize(
    ("axis", "usual", "power"),
    [("states", 6, 3), ("outputs", 4, 3), ("modes", 3, 1), ("horizon", 50, 1)],
)
def test_ten_times_the_usual_size(axis, usual, power, measure, report):
    baseline = best_time(scaled(**{axis: usual}))
    seconds, memory = measure(scaled(**{axis: 10 * usual}), 2)
    report(
        usual_ms=1e3 * baseline, ms=1e3 * seconds, ratio=seconds / baseline, MB=memory
    )
    assert seconds / baseline < 10**power
    assert memory < 500


def slowest_hard_rate():
    designs = [
        (observer(name), case)
        for name, case in CASES.items()
        if case["group"] == "hard"
    ]
    rates = [
        lambda o=o, x=p["threshold"]: gc.false_alarm_rate(o, x)
        for o, case in designs
        for p in case["points"]
    ]
    return max(rates, key=lambda rate: best_time(rate, 1))


def twenty_sensors():
    rng = np.random.default_rng(0)
    noise = gc.GMMNoise.independent(*(three_modes(1, rng) for _ in range(20)))
    system = random_plant(10, 20, rng)
    return lambda: system.tune_detector(
        1e-3, sensor_noise=noise, process_noise=0.05 * np.eye(10)
    )


def space_station():
    data = json.loads(shared("plants", "iss.json").read_text())
    rng = np.random.default_rng(0)
    system = ct.ss(*(data[key] for key in "ABCD")).sample(0.01)
    noises = {
        "sensor_noise": three_modes(3, rng, 0.1),
        "process_noise": three_modes(270, rng, 0.1),
    }
    return lambda: system.tune_detector(1e-3, **noises)


def papers_reduction():
    return lambda: gc.residual_distribution(observer("six_modes"), 10).to_mixture(
        d_mu=0.0747, d_K=0.0917
    )


def cusum_run_length():
    return lambda: gc.tune_detector(
        observer("two_outputs"), run_length=1000, kind="cusum"
    )


def reference_codesign():
    case = json.loads((REFERENCE / "codesign.json").read_text())
    noises = {
        key: gc.GMMNoise(**case[key]) for key in ("sensor_noise", "process_noise")
    }
    return lambda: gc.codesign(
        plant(case["F"], case["C"]), gc.SensorBias(8), 0.01, **noises
    )


def quadruple_tank_codesign():
    options = design("quadruple_tank_minphase")
    del options["gain"]
    faults = [gc.SensorBias([8, 0]), gc.SensorBias([0, 8])]
    return lambda: gc.codesign(
        fault=faults, false_alarm_rate=1e-3, progress=False, **options
    )


def thirty_state_codesign():
    rng = np.random.default_rng(0)
    system, noises = random_plant(30, 5, rng, 0.98), {"process_noise": [0.01] * 30}
    faults = [gc.SensorBias(bias) for bias in 2 * np.eye(5)]
    return lambda: gc.codesign(system, faults, 1e-3, sensor_noise=1, **noises)


@pytest.mark.parametrize(
    ("job", "yardsticks"),
    [
        (slowest_hard_rate, 0.4),
        (twenty_sensors, 1),
        (space_station, 2),
        (papers_reduction, 0.2),
        (cusum_run_length, 1),
        (reference_codesign, 1),
        (quadruple_tank_codesign, 2),
        (thirty_state_codesign, 0.5),
    ],
)
def test_large_jobs(job, yardsticks, yardstick, measure, report):
    seconds, memory = measure(job(), 2)
    report(seconds=seconds, yardsticks=seconds / yardstick, MB=memory)
    assert seconds / yardstick < yardsticks
    assert memory < 1000
