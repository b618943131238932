"""The dearest ordinary calls, each against a baseline timed in the same run."""

import numpy as np
import pytest
from baseline import simulation_seconds
from cases import motor, plant, random_plant, three_modes
from scipy import stats

import control_gchi2 as gc


@pytest.mark.parametrize(("states", "outputs"), [(20, 10), (20, 11), (24, 12)])
def test_tuning_many_outputs(states, outputs, measure, report):
    rng = np.random.default_rng(outputs)
    options = {
        "sys": random_plant(states, outputs, rng),
        "sensor_noise": three_modes(outputs, rng),
        "process_noise": three_modes(states, rng, 0.3),
    }
    options["gain"] = gc.design_observer(**options).gain

    def tune():
        return gc.tune_detector(gc.design_observer(**options), 1e-4)

    baseline = simulation_seconds(options, tune())
    seconds, memory = measure(tune, 20)
    ratio = round(baseline / seconds)
    report(ms=1e3 * seconds, simulation_s=baseline, ratio=ratio, MB=memory)
    assert tune().false_alarm_rate.error < 5e-3 * 1e-4
    assert ratio > 1000


def bank(pole, gain):
    noise = gc.GMMNoise.from_distribution(stats.t(4))
    observer = plant(pole, 1).design_observer(sensor_noise=noise, gain=gain)
    threshold = gc.tune_detector(observer, 1e-3).threshold
    return (
        lambda: gc.detector_bank(observer, threshold),
        lambda found: found.false_alarm_rate == pytest.approx(1e-3, rel=1e-3),
    )


def students_t_bank():
    return bank(0.9, 0.3)


def students_t_bank_of_a_slow_observer():
    return bank(1, 0.03)


def motors_smallest_bias():
    detector = gc.tune_detector(motor()[0], 1 / 3.6e9)
    return (
        lambda: gc.smallest_bias(detector, gc.SensorBias([0, 1]), 0.9),
        lambda found: abs(gc.detection_rate(detector, found).value - 0.9) < 1e-4,
    )


def nearly_atomic_detection():
    A = np.diag([0.8, 0.6, -0.5]) + 0.05
    noise = gc.GMMNoise([0.6, 0.3, 0.1], [-0.5, 0.5, 1.5], [1e-6] * 3)
    observer = plant(A, np.eye(3)).design_observer(
        sensor_noise=[noise] * 3, gain=0.6 * A
    )
    return (
        lambda: gc.detection_rate(
            gc.Detector(observer, 9), gc.SensorBias([1, 0, 0]), 0
        ),
        lambda found: found.error < 5e-3 * found.value,
    )


@pytest.mark.parametrize(
    "job",
    [
        students_t_bank,
        students_t_bank_of_a_slow_observer,
        motors_smallest_bias,
        nearly_atomic_detection,
    ],
)
def test_dear_calls(job, yardstick, measure, report):
    call, is_right = job()
    seconds, memory = measure(call, 2)
    report(seconds=seconds, yardsticks=seconds / yardstick, MB=memory)
    assert is_right(call())
    assert seconds / yardstick < 0.75
