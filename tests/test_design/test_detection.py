"""Faults, run lengths and the simulated kinds of detector."""

from datetime import timedelta

import numpy as np
import pandas as pd
import pytest
from cases import (
    assert_frequency,
    distances,
    draw,
    experiment_of,
    observer,
    plant,
    three_modes,
)
from scipy import stats

import control_gchi2 as gc
from control_gchi2._rates.experiment import Effort
from control_gchi2._rates.runs import Setup
from control_gchi2._rates.simulation import Simulation

RNG = np.random.default_rng(0)
SYS = plant([[0.9, 0.2], [0, 0.7]], np.eye(2), B=[[0.3], [1]], D=[[0], [0.5]])
DESIGN = gc.design_observer(
    SYS, sensor_noise=three_modes(2, RNG), process_noise=three_modes(2, RNG, 0.3)
)
WORSE = three_modes(2, RNG, 2)
RAMP = np.outer([1, -1], np.linspace(1, 4, 5))
WHITE = gc.design_observer(plant(0, 1), sensor_noise=1)


def alarms_after_onset(
    detector, lanes, steps, sensor=lambda k: 0, actuator=0.0, **noises
):
    """Alarms (steps, lanes) of a plant and an observer stepped side by side."""
    rng, design = np.random.default_rng(1), detector.observer
    sys = design.plant
    (x, estimate), total, history, alarms = np.zeros((2, lanes, 2)), 0, [], []
    for k in range(-40, steps):
        eta, v = (
            draw(
                noises[name] if k >= 0 and name in noises else getattr(design, name),
                lanes,
                rng,
            )
            for name in ("sensor_noise", "process_noise")
        )
        push = np.array([actuator * (k >= 0)])
        residual = (
            (x - estimate) @ sys.C.T + sys.D @ push + eta + (sensor(k) if k >= 0 else 0)
        )
        x = x @ sys.A.T + sys.B @ push + v
        estimate = estimate @ sys.A.T + residual @ design.gain.T
        history.append(distances(residual, detector.mean, detector.cov))
        value = sum(history[-(detector.window or 1) :])
        if detector.drift:
            value = np.maximum(total + value - detector.drift, 0)
            total = np.where(value > detector.threshold, 0, value)
        alarms.append(value > detector.threshold)
    return np.array(alarms[40:])


@pytest.mark.parametrize(
    ("fault", "effect"),
    [
        (gc.SensorBias([4, -2]), {"sensor": lambda k: np.array([4, -2])}),
        (gc.ActuatorBias(1.2), {"actuator": 1.2}),
        (
            gc.AdditiveFault(sensor=RAMP, actuator=0.3),
            {"sensor": lambda k: RAMP[:, min(k, 4)], "actuator": 0.3},
        ),
        (gc.NoiseChange(sensor_noise=WORSE), {"sensor_noise": WORSE}),
        (gc.NoiseChange(process_noise=WORSE), {"process_noise": WORSE}),
    ],
)
@pytest.mark.parametrize(
    "kind", [{}, {"kind": "windowed", "window": 3}, {"kind": "cusum"}]
)
@pytest.mark.slow
def test_detection_rates_match_simulation(fault, effect, kind):
    detector, steps = gc.Detector(DESIGN, 12, **kind), [0, 1, 2, 6]
    alarms = alarms_after_onset(detector, 12_000, 50, **effect)
    early = gc.detection_rate(detector, fault, steps)
    steady = gc.detection_rate(detector, fault)
    assert early.method == ("simulation" if kind else "contour")
    expected = np.append(early.value, steady.value)
    errors = np.append(early.error, steady.error)
    seen = alarms[[*steps, -1]].mean(axis=1)
    # The count's own spread, at the least certain rate that the error bar allows.
    least_certain = np.clip(0.5, expected - errors, expected + errors)
    spread = np.sqrt(least_certain * (1 - least_certain) / 12_000)
    assert (np.abs(seen - expected) < errors + 4 * spread).all()


def test_simulate_injects_the_same_fault():
    detector, fault = gc.tune_detector(DESIGN, 0.01), gc.ActuatorBias(1.2)
    alarms = detector.run(
        gc.simulate(DESIGN, 200_000, fault=fault, onset=100_000, rng=0)
    ).alarms
    before, after = alarms.reshape(2, 100, -1)
    assert_frequency(before.T, 0.01)
    assert_frequency(after.T, gc.detection_rate(detector, fault).value)


def test_gaussian_detection_is_a_noncentral_chi_squared():
    single = gc.tune_detector(WHITE, 0.01)
    summed = gc.tune_detector(WHITE, 1e-6, kind="windowed", window=8)
    assert gc.detection_rate(single, gc.SensorBias(2)).value == pytest.approx(
        stats.ncx2.sf(single.threshold, 1, 4)
    )
    assert summed.threshold == pytest.approx(stats.chi2.isf(1e-6, 8))
    rates = gc.detection_rate(summed, gc.SensorBias(2), range(10))
    filled = np.minimum(np.arange(1, 11), 8)
    np.testing.assert_allclose(
        rates.value, stats.ncx2.sf(summed.threshold, 8, 4 * filled)
    )
    assert gc.detection_rate(summed, gc.SensorBias(2)).value == pytest.approx(
        rates.value[-1]
    )


def test_a_bias_may_name_its_signal():
    system = plant(
        SYS.A, SYS.C, np.eye(2), outputs=["angle", "i [A]"], inputs=["v", "w"]
    )
    detector = system.tune_detector(0.01, sensor_noise=[1, 2], process_noise=[1, 1])
    for named, listed in [
        (gc.SensorBias(angle=4), gc.SensorBias([4, 0])),
        (gc.SensorBias({"i [A]": 3, "angle": 1}), gc.SensorBias([1, 3])),
        (gc.ActuatorBias(pd.Series({"w": 2, "v": 1})), gc.ActuatorBias([1, 2])),
        (gc.ActuatorBias(w=2), gc.ActuatorBias([0, 2])),
    ]:
        assert gc.detection_rate(detector, named) == gc.detection_rate(detector, listed)
    with pytest.warns(gc.DataWarning, match="taken in order"):
        rate = gc.detection_rate(detector, gc.ActuatorBias(pd.Series({"p": 2, "q": 1})))
    assert rate == gc.detection_rate(detector, gc.ActuatorBias([2, 1]))
    least = gc.smallest_bias(detector, gc.ActuatorBias(w=2), 0.9)
    assert least.signals == ("w",)
    assert gc.detection_rate(detector, least).value == pytest.approx(0.9)
    with pytest.raises(ValueError, match=r"names \['speed'\].*outputs are \['angle'"):
        gc.detection_rate(detector, gc.SensorBias(speed=1))
    with pytest.raises(TypeError, match="either offset"):
        gc.SensorBias([1, 0], angle=1)


def test_a_run_length_may_be_a_time():
    design = gc.design_observer(plant(0, 1, dt=0.5), sensor_noise=1)
    expected = gc.tune_detector(design, run_length=120).threshold
    for minute in timedelta(minutes=1), np.timedelta64(1, "m"):
        assert gc.tune_detector(design, run_length=minute).threshold == expected
    untimed = gc.design_observer(plant(0, 1, dt=True), sensor_noise=1)
    with pytest.raises(
        ValueError, match="run_length is a time, but the plant has dt=True"
    ):
        gc.tune_detector(untimed, run_length=timedelta(hours=1))


def test_an_absorbed_fault_is_named():
    detector = plant([[1, 0.1], [0, 0.9]], [[1, 0]]).tune_detector(
        0.01, sensor_noise=1, process_noise=[0.1, 0.1]
    )
    with pytest.warns(UserWarning, match="absorbs"):
        assert gc.detection_rate(detector, gc.SensorBias(1e6)).value == pytest.approx(
            0.01
        )
    with pytest.raises(ValueError, match="absorbs"):
        gc.smallest_bias(detector, gc.SensorBias(1), 0.9)
    assert gc.detection_rate(detector, gc.SensorBias(10), 0).value > 0.999


@pytest.mark.parametrize(
    "name", ["slow_observer", "unstable_plant_rank_one_noise", "mixed_units"]
)
def test_the_simulation_engine_reproduces_exact_rates(name):
    detector = gc.tune_detector(observer(name), 0.02)
    rate = Simulation(Setup.of(experiment_of(detector), steady=True), Effort()).rates(
        np.array(detector.threshold)
    )
    assert rate.value == pytest.approx(0.02, abs=rate.error)


def test_a_simulated_steady_rate_waits_for_a_slow_fault():
    design = gc.design_observer(
        plant(0.999, 1, B=0.001), sensor_noise=three_modes(1, np.random.default_rng(0))
    )
    detector = gc.Detector(design, 30, kind="windowed", window=5)
    slow, prompt = (
        gc.detection_rate(detector, kind(3))
        for kind in (gc.ActuatorBias, gc.SensorBias)
    )
    assert slow.value == pytest.approx(prompt.value, abs=slow.error + prompt.error)
    assert slow.value > 0.3


def test_no_bias_shows_long_after_it_was_absorbed():
    detector = plant(1, 1).tune_detector(1e-3, sensor_noise=1, process_noise=1)
    with pytest.raises(ValueError, match="shows enough at that step"):
        gc.smallest_bias(detector, gc.SensorBias(1), 0.9, steps=200)


def test_a_far_larger_noise_nearly_always_alarms():
    detector = gc.tune_detector(observer("one_output"), 1e-3)
    fault = gc.NoiseChange(process_noise=1e8 * np.eye(3))
    assert 0.99 < gc.detection_rate(detector, fault).value < 1


def test_a_bias_in_a_noise_free_direction_is_always_seen():
    twice = gc.design_observer(plant(0.5, [[1], [1]]), sensor_noise=np.ones((2, 2)))
    detector = gc.tune_detector(twice, 0.01)
    assert gc.detection_rate(detector, gc.SensorBias([0.01, 0])).value == 1


@pytest.mark.parametrize("direction", [gc.SensorBias([0, -1e-3]), gc.ActuatorBias(50)])
@pytest.mark.parametrize("steps", [None, 2])
def test_smallest_bias(direction, steps):
    detector = gc.tune_detector(DESIGN, 1e-3)
    bias = gc.smallest_bias(detector, direction, 0.9, steps)
    assert bias.offset @ direction.offset > 0
    assert gc.detection_rate(detector, bias, steps).value == pytest.approx(
        0.9, abs=1e-4
    )
    assert (
        gc.detection_rate(detector, type(bias)(0.99 * bias.offset), steps).value < 0.9
    )


def test_roc_curves():
    exact = gc.roc_curve(WHITE, gc.SensorBias(2))
    np.testing.assert_allclose(
        exact.false_alarm_rates.value, stats.chi2.sf(exact.thresholds, 1)
    )
    np.testing.assert_allclose(
        exact.detection_rates.value, stats.ncx2.sf(exact.thresholds, 1, 4)
    )
    cusum = gc.roc_curve(
        gc.Detector(WHITE, 1, kind="cusum"), gc.SensorBias(2), [0.01, 0.03]
    )
    np.testing.assert_allclose(cusum.false_alarm_rates.value, [0.01, 0.03], rtol=0.2)
    assert np.diff(cusum.detection_rates.value) > 0


@pytest.mark.parametrize(
    ("sigma", "published"), [(1, 260.7369), (1.5, 13.6268), (2, 5.9904)]
)
def test_knoths_cusum_run_lengths(sigma, published):
    detector = gc.Detector(WHITE, 10, kind="cusum", drift=1.46)
    length = gc.mean_run_length(detector, gc.NoiseChange(sensor_noise=sigma**2))
    assert abs(length.value - published) <= length.error <= 0.01 * length.value


def test_kramer_and_schmids_ar1_run_length():
    design = gc.design_observer(plant(0.4, 1), process_noise=1, gain=0)
    detector = gc.Detector(design, 3.09023**2)
    assert 1 / detector.false_alarm_rate.value == pytest.approx(500, rel=1e-4)
    assert detector.run_length.value == pytest.approx(515.44, rel=0.01)


@pytest.mark.parametrize(
    "kind",
    [{}, {"kind": "windowed", "window": 10}, {"kind": "cusum"}, {"kind": "likelihood"}],
)
@pytest.mark.slow
def test_tuning_by_run_length_and_by_rate(kind):
    design = observer("six_modes")
    y = gc.simulate(design, 1_500_000, rng=5).outputs
    detector = gc.tune_detector(design, run_length=100, **kind)
    assert detector.run_length.error <= 3
    lengths = [
        detector.run(part, 0).alarms.argmax() + 1 for part in y.reshape(1500, -1)
    ]
    # A run from rest also spends some samples filling its window.
    assert np.mean(lengths) == pytest.approx(100 + 0.7 * (detector.window or 0), abs=9)
    assert_frequency(
        gc.tune_detector(design, 0.01, **kind).run(y, 0).alarms.reshape(500, -1).T,
        0.01,
        5,
    )


def test_a_run_length_of_1000_under_mixture_noise():
    noise = observer("six_modes").sensor_noise
    design = gc.design_observer(plant(0, 1), sensor_noise=noise)
    detector = gc.tune_detector(design, run_length=1000)
    # A white residual has a geometric run length, so the exact rate gives it away.
    assert 1 / detector.false_alarm_rate.value == pytest.approx(1000, rel=0.03)
    assert "mean run length" in repr(detector)


@pytest.mark.slow
def test_clustered_alarms_make_the_run_length_longer_than_one_over_the_rate():
    detector = gc.tune_detector(WHITE, 0.02, kind="windowed", window=20)
    assert detector.run_length.value > 3 / 0.02


def test_likelihood_wins_between_modes_and_not_beyond_them():
    def rates(noise, bias):
        design = gc.design_observer(plant(0.5, 1), sensor_noise=noise)
        detectors = (
            gc.tune_detector(design, 0.01, kind=kind) for kind in ("chi2", "likelihood")
        )
        return [
            gc.detection_rate(detector, gc.SensorBias(bias)).value
            for detector in detectors
        ]

    two_levels = gc.GMMNoise([0.5, 0.5], [-3, 3], [0.1, 0.1])
    chi2, likelihood = rates(two_levels, 3)
    assert chi2 == pytest.approx(0.5, abs=0.01)
    assert likelihood > 0.99
    chi2, likelihood = rates(gc.GMMNoise([0.9, 0.1], [0, -3], [1, 4]), -6)
    assert likelihood < chi2 - 0.1


def test_chebyshev_holds_for_any_noise_and_costs_dearly():
    threshold = gc.chebyshev_threshold(DESIGN, 1e-3)
    assert threshold == 2000
    assert gc.false_alarm_rate(DESIGN, threshold).value < 1e-9
    spike = gc.GMMNoise([0.999, 0.0005, 0.0005], [0, 1, -1], [0, 0, 0])
    worst = gc.design_observer(plant(0, 1), sensor_noise=spike)
    assert gc.false_alarm_rate(
        worst, 0.999 * gc.chebyshev_threshold(worst, 1e-3)
    ).value == pytest.approx(1e-3)


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ((gc.SensorBias(1),), "one value for each of the 2 outputs"),
        ((gc.ActuatorBias([1, 1]),), "each of the 1 inputs"),
        ((gc.AdditiveFault(sensor=RAMP.T),), "transpose"),
        ((gc.NoiseChange(sensor_noise=1),), "sensor_noise has 1 dimension"),
        (([1, 1],), "make one with SensorBias"),
        ((gc.SensorBias([1, 1]), -1), "steps must hold whole numbers"),
    ],
)
def test_errors(arguments, message):
    with pytest.raises((TypeError, ValueError), match=message):
        gc.detection_rate(gc.Detector(DESIGN, 10), *arguments)
