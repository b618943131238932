"""What a calibrated detector can tell from its own residuals, against closed forms."""

import control as ct
import numpy as np
import pytest
from cases import plant
from scipy import stats

import control_gchi2 as gc

RATE = 0.01
DESIGN = plant(0.5, 1).design_observer(gain=0)  # whose residual is the sensor's noise
LOG = np.random.default_rng(0).laplace(size=100_000)
DETECTOR = gc.calibrate_detector(DESIGN, RATE, LOG, 0)
LIMIT = (DETECTOR.threshold * DETECTOR.cov.item()) ** 0.5


def chance(shift):
    return stats.laplace.sf(LIMIT - shift) + stats.laplace.cdf(-LIMIT - shift)


def holds(estimate, true, slack=0.0):
    low, high = estimate.interval
    return np.all((low - slack <= true) & (true <= high + slack))


def test_detection_rates():
    assert holds(gc.detection_rate(DETECTOR, gc.SensorBias(4)), chance(4), 0.003)
    rising = gc.detection_rate(DETECTOR, gc.ActuatorBias(3), steps=[0, 1, 2, 9])
    assert holds(rising, chance(6 * (1 - 0.5 ** np.array([0, 1, 2, 9]))), 0.01)
    assert rising.error.max() < 0.03


def test_run_lengths():
    delay = gc.mean_run_length(DETECTOR, gc.SensorBias(3))
    assert holds(delay, 1 / chance(3))
    assert delay.error < 0.1 * delay.value
    assert holds(DETECTOR.run_length, 1 / chance(0))
    assert DETECTOR.run_length.error < 15


def test_smallest_bias_and_roc():
    bias = gc.smallest_bias(DETECTOR, gc.SensorBias(1), 0.9)
    assert chance(bias.offset.item()) == pytest.approx(0.9, abs=0.005)
    curve = gc.roc_curve(DETECTOR, gc.SensorBias(4), [0.01, 0.1])
    limits = stats.laplace.isf([0.005, 0.05])
    np.testing.assert_allclose(
        curve.detection_rates.value, stats.laplace.sf(limits - 4), atol=0.02
    )


def test_the_delays_interval_covers_the_truth():
    covered = []
    for seed in range(40):
        log = np.random.default_rng(seed).normal(size=3000)
        detector = gc.calibrate_detector(DESIGN, RATE, log, 0, transient=0)
        limit = (detector.threshold * detector.cov.item()) ** 0.5
        shift = 1 - detector.mean.item()
        true = 1 / (stats.norm.sf(limit - shift) + stats.norm.cdf(-limit - shift))
        covered.append(holds(gc.mean_run_length(detector, gc.SensorBias(1)), true))
    assert np.mean(covered) >= 0.9


def test_few_rows_are_replayed_as_new_ones():
    rng = np.random.default_rng(0)
    design = plant(0.5, np.ones((30, 1))).design_observer(gain=0)
    mixing = rng.normal(size=(30, 30))
    detector = gc.calibrate_detector(
        design, 0.05, mixing @ rng.normal(size=(30, 300)), 0
    )
    fault = gc.SensorBias(mixing[:, 0] * 4)
    new = mixing @ rng.normal(size=(30, 20_000)) + fault.offset[:, None]
    assert holds(
        gc.detection_rate(detector, fault), detector.run(new, 0).alarm_rate, 0.03
    )


def test_another_rate():
    rare = DETECTOR.retune(1e-3)
    assert rare.threshold == pytest.approx(stats.laplace.isf(5e-4) ** 2 / 2, rel=0.08)
    assert DETECTOR.retune(1e-3, confidence=0.95).threshold > rare.threshold
    assert DETECTOR.false_alarm_rate.value == pytest.approx(RATE, rel=1e-4)
    with pytest.warns(gc.AccuracyWarning, match="lies beyond what .* samples"):
        beyond = DETECTOR.retune(1e-9)
    with pytest.raises(ValueError, match="longer than they can show"):
        _ = beyond.run_length
    assert DETECTOR.retune(run_length=100).threshold == pytest.approx(
        DETECTOR.retune(0.01).threshold, rel=0.03
    )


def test_a_change_of_noise_needs_a_noise_model():
    with pytest.raises(ValueError, match="identify_noise"):
        gc.detection_rate(DETECTOR, gc.NoiseChange(sensor_noise=4))


def test_a_slow_sensor_in_the_calibration_is_refused():
    design = ct.ss(0.8, 1, [[1], [0.5]], 0, 1).design_observer(
        sensor_noise=1, process_noise=[1]
    )
    y = gc.simulate(design, 4000, rng=0).outputs.copy()
    y[0, np.arange(4000) % 4 > 0] = np.nan
    detector = gc.calibrate_detector(design, 0.02, y, 0)
    with pytest.raises(ValueError, match="only 25% of the calibration"):
        gc.detection_rate(detector, gc.SensorBias([1, 0]))
