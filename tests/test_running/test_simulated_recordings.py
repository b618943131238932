"""`simulate` gives a calibrated or fitted detector the noise of its recordings."""

import control as ct
import numpy as np
import pytest
from scipy import stats

import control_gchi2 as gc

PLANT = ct.ss([[0.9, 0.1], [0, 0.7]], [[0.1], [0.3]], np.eye(2), 0, dt=1)
SPIKES = gc.GMMNoise([0.97, 0.03], [0, 0], [0.01, 0.5])
NOISES = {"sensor_noise": [SPIKES, 0.02], "process_noise": [1e-3] * 2}
U = np.repeat(np.random.default_rng(0).normal(size=500), 20)
LOG = gc.simulate(PLANT, len(U), U, rng=0, **NOISES).outputs + np.c_[[30, -5]]
COLOURED = gc.GMMNoise.gaussian(0.002).filtered(ct.ss(0.8, 1, 1, 0, dt=1))
DESIGNS = {
    "no noises": {"gain": 0.2 * np.eye(2)},
    "wrong noises": {"sensor_noise": [4, 4], "process_noise": [1, 1]},
    "filtered": {
        "sensor_noise": [COLOURED + SPIKES, 0.02],
        "process_noise": [1e-3] * 2,
    },
    "disturbance": NOISES | {"disturbance": [1, 0]},
}


def calibrated(design="no noises", y=LOG, **kind):
    observer = PLANT.design_observer(**DESIGNS[design])
    return gc.calibrate_detector(observer, 0.01, y, U, **kind)


@pytest.mark.parametrize("made", [*DESIGNS, "fitted"])
def test_the_log_is_like_the_recordings(made):
    detector = gc.fit_detector(0.01, LOG, U) if made == "fitted" else calibrated(made)
    log = gc.simulate(detector, 30_000, np.tile(U, 3), rng=1)
    real, simulated = detector.run(LOG, U), detector.run(log)
    assert 0.007 < simulated.alarm_rate < 0.014
    assert simulated.alarms[:30].sum() < 4
    for measure in np.std, stats.kurtosis:
        found, wanted = (measure(r.residuals[-1, 50:]) for r in (simulated, real))
        assert found == pytest.approx(wanted, rel=0.1, abs=0.2 * (measure != np.std))
    if made != "disturbance":  # which may be any offset
        np.testing.assert_allclose(log.outputs.mean(axis=1), LOG.mean(axis=1), atol=0.2)


def test_a_gain_error_is_caught_as_often_as_on_the_plant():
    y = LOG - np.c_[[30, -5]]
    detector = calibrated(y=y, kind="ewma", smoothing=0.1)
    fault = {"fault": gc.ActuatorGain([-0.025]), "onset": 0}
    replayed, true = (
        detector.run(gc.simulate(system, 20_000, 4, rng=2, **fault, **noises))
        for system, noises in [(detector, {}), (PLANT, NOISES)]
    )
    assert 0.1 < true.alarm_rate < 0.99
    assert replayed.alarm_rate == pytest.approx(true.alarm_rate, abs=0.05)


def test_what_cannot_be_replayed_is_refused_or_reported():
    change = gc.NoiseChange(sensor_noise=[1, 1])
    with pytest.raises(ValueError, match=r"NoiseChange.*pass sensor_noise="):
        gc.simulate(calibrated(), 100, fault=change)
    with pytest.warns(gc.AccuracyWarning, match="observer's noises stand in"):
        gc.simulate(calibrated("wrong noises"), 100, fault=change)
    slow = calibrated(y=np.where(np.c_[[0, 1]] * np.arange(len(U)) % 2, np.nan, LOG))
    with pytest.raises(ValueError, match="too many holes"):
        gc.simulate(slow, 100)
    given = (gc.simulate(each, 100, rng=0, **NOISES).outputs for each in (slow, PLANT))
    np.testing.assert_array_equal(*given)
