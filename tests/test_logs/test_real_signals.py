"""Angles, logs that start in motion, and recordings that are not what they seem."""

import control as ct
import numpy as np
import pytest
from cases import motor, plant, round_trip

import control_gchi2 as gc

HEADING = ct.ss(1, 0.1, 1, 0, dt=0.1, outputs="heading")
NOISES = {"sensor_noise": 0.02**2, "process_noise": 1e-5}
PLAIN = HEADING.design_observer(**NOISES)
WRAPPING = HEADING.design_observer(**NOISES, wrap={"heading": 2 * np.pi})
TURN = np.full(8000, 0.7)
ANGLE = gc.simulate(PLAIN, len(TURN), TURN, rng=0).outputs.ravel()
STATIC = plant(0, 1, B=0).design_observer(gain=0)
WHITE = np.random.default_rng(0).normal(size=5000)


def wrapped(y, low=-np.pi):
    return (y - low) % (2 * np.pi) + low


@pytest.mark.parametrize("low", [-np.pi, 0])
@pytest.mark.parametrize("holes", [False, True])
def test_a_wrapped_angle_runs_like_the_unwrapped_one(low, holes, tmp_path):
    y = np.where(holes & (np.arange(len(ANGLE)) % 130 > 100), np.nan, ANGLE)
    expected = gc.tune_detector(PLAIN, 0.01).run(y, TURN).statistic
    detector = round_trip(gc.tune_detector(WRAPPING, 0.01), tmp_path)
    found = detector.run(wrapped(y, low), TURN).statistic
    np.testing.assert_allclose(found, expected, atol=1e-6)


def test_wrapping_in_simulation_calibration_and_the_system():
    y = gc.simulate(WRAPPING, len(TURN), TURN, rng=0).outputs.ravel()
    np.testing.assert_allclose(y, wrapped(ANGLE), atol=1e-9)
    detector = gc.calibrate_detector(WRAPPING, 0.01, y, TURN)
    plain = gc.calibrate_detector(PLAIN, 0.01, ANGLE, TURN)
    assert detector.threshold == pytest.approx(plain.threshold, rel=1e-6)
    system, times = detector.system(), 0.1 * np.arange(200)
    signals = [
        y[:200] if "head" in name else TURN[:200] for name in system.input_labels
    ]
    response = ct.input_output_response(system, times, signals)
    np.testing.assert_allclose(
        response.outputs["statistic"],
        detector.run(y, TURN, initial_state=0).statistic[:200],
        atol=1e-6,
    )


@pytest.mark.parametrize("scale", [1, 180 / np.pi, 4096 / (2 * np.pi)])
def test_calibration_notices_undeclared_wrapping(scale):
    with pytest.warns(gc.DataWarning, match="'heading' seems to wrap"):
        gc.calibrate_detector(PLAIN, 0.01, scale * wrapped(ANGLE), scale * TURN)


@pytest.mark.parametrize("wrap", [{"pitch": 1}, {"heading": -1}, [1, 2]])
def test_wrong_periods_are_refused(wrap):
    with pytest.raises(ValueError, match="wrap"):
        HEADING.design_observer(**NOISES, wrap=wrap)


@pytest.mark.parametrize("kind", [{}, {"kind": "windowed", "window": 5}])
def test_a_log_that_starts_in_motion_gives_no_alarms(kind):
    design = motor()[0]
    detector = gc.Detector(design, 60, **kind)
    y = gc.simulate(design, 3200, 6.0, rng=0).outputs
    settled = detector.run(y, 6.0).statistic[3000:]
    assert detector.run(y[:, 3000:], 6.0, initial_state="steady").alarms.any()
    response = detector.run(y[:, 3000:], 6.0, initial_state="estimate")
    assert not response.alarms.any()
    np.testing.assert_allclose(response.statistic[-20:], settled[-20:], rtol=1e-3)


def test_simulation_honours_a_detectors_operating_point():
    point = {"outputs": 20, "inputs": 3}
    detector = plant(0.9, 1).tune_detector(0.05, **NOISES, operating_point=point)
    log = gc.simulate(detector, 5000, 3.0, rng=0)
    assert log.outputs.mean() == pytest.approx(20, abs=0.01)
    assert detector.run(log).alarm_rate == pytest.approx(0.05, rel=0.25)


@pytest.mark.parametrize(
    ("y", "message"),
    [
        (WHITE + np.linspace(0, 4, 5000), "drift: the mean of residual"),
        (WHITE * np.linspace(1, 4, 5000), "drift: the spread of residual"),
        (np.r_[WHITE[:900], [0.3] * 400, WHITE[900:]], "400 samples from row 900"),
        (np.r_[WHITE[:77], -9999, WHITE[77:]], "leaps to -9999 at row 77"),
    ],
)
def test_calibration_names_what_is_wrong_with_its_logs(y, message):
    with pytest.warns(gc.DataWarning, match=message):
        gc.calibrate_detector(STATIC, 0.01, y)


def test_ordinary_logs_draw_no_remark():
    rng = np.random.default_rng(1)
    for y in WHITE.round(), rng.uniform(0, 1, 5000), rng.standard_t(4, 5000):
        detector = gc.calibrate_detector(STATIC, 0.01, y)
        assert 0 < detector.run(y).alarm_rate <= 0.0101


@pytest.mark.parametrize("kind", ["chi2", "cusum"])
def test_constant_and_collinear_columns_give_a_finite_threshold(kind):
    a, b, c, d = np.random.default_rng(0).normal(size=(4, 5000))
    static = ct.ss([], [], [], np.zeros((5, 1)), 1)
    design = static.design_observer(gain=np.zeros((0, 5)))
    y = np.array([a, 0 * a, a + 1e-4 * b, c, c + 1e-4 * d])
    with pytest.warns(gc.DataWarning, match=r"'y\[1\]' is frozen"):
        detector = gc.calibrate_detector(design, 0.01, y, 0, kind=kind)
    assert 5 < detector.threshold < 20


@pytest.mark.parametrize(
    "coarsen", [lambda y: y.astype(np.float32), lambda y: y.round()], ids=["32", "1"]
)
def test_values_that_are_coarser_than_the_noise_warn(coarsen):
    y = coarsen(ANGLE + 1e7)
    with pytest.warns(gc.DataWarning, match="coarser"):
        gc.Detector(PLAIN, 9).run(y, TURN, initial_state="estimate")
