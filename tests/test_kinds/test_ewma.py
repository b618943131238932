"""The EWMA, against references, closed forms and a plain simulation."""

import numpy as np
import pytest
from cases import (
    MEMORY,
    assert_frequency,
    distances,
    observer,
    plant,
    simulated_residuals,
    three_modes,
)
from scipy import signal, stats

import control_gchi2 as gc

WHITE = gc.design_observer(plant(0, 1), sensor_noise=4)
POINTS = [
    pytest.param(name, point, id=f"{name} {point['rate']:.0e}")
    for name, case in MEMORY.items()
    for point in case["points"]
    if point["kind"] == "ewma"
]


def averaged(residuals, smoothing):
    return signal.lfilter([smoothing], [1, smoothing - 1], residuals, axis=0)


@pytest.mark.parametrize(("name", "point"), POINTS)
def test_reference_rates_in_both_directions(name, point):
    design, options = observer(name, MEMORY), {"kind": "ewma", "smoothing": 0.05}
    rate = gc.Detector(design, point["threshold"], **options).false_alarm_rate
    assert rate.error < 1e-4 * rate.value
    assert rate.value == pytest.approx(point["rate"], rel=point["uncertainty"])
    tuned = gc.tune_detector(design, rate.value, **options)
    assert tuned.threshold == pytest.approx(point["threshold"], rel=1e-4)


def test_the_statistic_follows_its_definition():
    design = observer("two_outputs")
    detector = gc.Detector(design, 9, kind="ewma", smoothing=0.1)
    response = detector.run(gc.simulate(design, 400_000, rng=0))
    m = averaged(response.residuals.T - detector.mean, 0.1)
    # The covariance that the statistic implies must be the one that m has.
    squares = np.column_stack([m[:, 0] ** 2, 2 * m[:, 0] * m[:, 1], m[:, 1] ** 2])
    a, b, c = form = np.linalg.lstsq(squares, response.statistic, rcond=None)[0]
    np.testing.assert_allclose(squares @ form, response.statistic, atol=1e-9)
    np.testing.assert_allclose([[a, b], [b, c]] @ np.cov(m.T), np.eye(2), atol=0.04)


def test_white_gaussian_noise_has_closed_forms():
    s = 0.1
    detector = gc.tune_detector(WHITE, 1e-12, kind="ewma", smoothing=s)
    assert detector.threshold == pytest.approx(stats.chi2.isf(1e-12, 1))
    steps, variance = np.arange(40), 4 * s / (2 - s)
    shifts = 3 * (1 - (1 - s) ** (steps + 1))
    np.testing.assert_allclose(
        gc.detection_rate(detector, gc.SensorBias(3), steps).value,
        stats.ncx2.sf(detector.threshold, 1, shifts**2 / variance),
        rtol=1e-6,
    )
    old = (1 - s) ** (2 * steps + 2)
    np.testing.assert_allclose(
        gc.detection_rate(detector, gc.NoiseChange(sensor_noise=36), steps).value,
        stats.chi2.sf(detector.threshold / (old + 9 * (1 - old)), 1),
        rtol=1e-6,
    )


def test_a_smoothing_of_one_is_chi2():
    design = observer("two_outputs")
    ewma = gc.tune_detector(design, 1e-4, kind="ewma", smoothing=1)
    chi2 = gc.tune_detector(design, 1e-4)
    assert ewma.threshold == pytest.approx(chi2.threshold, rel=1e-4)


def test_rates_match_a_plain_simulation():
    design, s, bias = observer("two_outputs"), 0.2, np.array([1.5, -1])
    detector = gc.tune_detector(design, 0.02, kind="ewma", smoothing=s)
    residuals = simulated_residuals(design, 20_000, 70, 30) - detector.mean
    healthy = averaged(residuals, s)[30:]
    cov = np.cov(healthy.reshape(-1, 2).T)
    assert_frequency(distances(healthy, 0, cov) > detector.threshold, 0.02)
    sys, error = design.plant, np.zeros(4)
    for k in range(50, 70):
        shift = sys.C @ error + bias
        residuals[k] += shift
        error = sys.A @ error - design.gain @ shift
    seen = (distances(averaged(residuals, s)[50:], 0, cov) > detector.threshold).mean(1)
    rates = gc.detection_rate(detector, gc.SensorBias(bias), range(20)).value
    assert rates.max() > 0.5
    np.testing.assert_allclose(seen, rates, atol=0.015)


@pytest.mark.parametrize("gain", [0.08, 0.3, 0.95])
@pytest.mark.parametrize("hole", [1, 15])
def test_the_average_allows_for_holes(gain, hole):
    """Without that, a hole's error would pile up in it and alarm."""
    design = plant(1, 1).design_observer(sensor_noise=1, process_noise=0.02, gain=gain)
    detector = gc.tune_detector(design, 0.05, kind="ewma", smoothing=0.1)
    y = gc.simulate(design, 400 * (hole + 20), rng=0).outputs.reshape(400, -1).copy()
    y[:, :hole] = np.nan
    alarms = detector.run(y.ravel(), 0).alarms.reshape(400, -1)[:, hole:]
    assert_frequency(alarms.T, 0.05, largest_error=0.2)


def test_a_fault_outside_the_noisy_subspace_alarms_and_leaves_no_trace():
    twice = gc.design_observer(plant(0.5, [[1], [1]]), sensor_noise=np.ones((2, 2)))
    detector = gc.tune_detector(twice, 0.01, kind="ewma", smoothing=0.1)
    assert detector.run([[0, 0.1, 0], [0, 0, 0]], 0).alarms.tolist() == [0, 1, 0]
    assert gc.detection_rate(detector, gc.SensorBias([0.01, 0])) == 1


@pytest.mark.parametrize("steps", [None, 20])
def test_codesign_chooses_the_smoothing(steps):
    system, fault = plant(0.9, 1), gc.SensorBias(1.3)
    sensor_noise = three_modes(1, np.random.default_rng(0))
    noises = {"sensor_noise": sensor_noise, "process_noise": 0.02}
    best = gc.codesign(system, fault, 1e-3, kind="ewma", steps=steps, **noises)
    detector = best.detector
    assert best.error_ratio <= 1.1
    rate = gc.detection_rate(detector, fault, steps)
    assert rate == pytest.approx(best.detection_rate)
    others = {
        s: gc.tune_detector(detector.observer, 1e-3, kind="ewma", smoothing=s)
        for s in detector.smoothing * np.array([0.7, 1.4])
    }
    slower, quicker = (gc.detection_rate(d, fault, steps) for d in others.values())
    assert quicker < best.detection_rate
    if steps is None:
        assert best.detection_rate.value == pytest.approx(0.9999, abs=1e-5)
    else:
        assert slower < best.detection_rate
        assert best.kalman_detection_rate < best.detection_rate - 0.02
    fixed = gc.codesign(system, fault, 1e-3, kind="ewma", smoothing=0.2, **noises)
    assert fixed.detector.smoothing == 0.2
    assert fixed.detection_rate > fixed.kalman_detection_rate


def test_what_does_not_apply_says_why():
    with pytest.raises(ValueError, match="needs exact rates"):
        gc.codesign(plant(0.9, 1), gc.SensorBias(1), 0.01, sensor_noise=1, kind="cusum")
    with pytest.raises(ValueError, match="needs smoothing="):
        gc.tune_detector(WHITE, 0.01, kind="ewma")
    with pytest.raises(ValueError, match="smoothing is 20; it is the weight"):
        gc.tune_detector(WHITE, 0.01, kind="ewma", smoothing=20)
