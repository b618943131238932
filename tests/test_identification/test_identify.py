"""identify_noise, judged by simulating the true noises at other gains."""

import pickle

import cases
import control as ct
import numpy as np
import pandas as pd
import pytest
from scipy import signal

import control_gchi2 as gc

OUTLIERS = gc.GMMNoise([0.95, 0.05], [0, 0], [1, 25])
TWO_HUMPS = gc.GMMNoise([0.3, 0.7], [-1.4, 0.6], [0.1, 0.2])
LAG = ct.ss(0.9, 0, 1, 0, dt=1)
DRIVEN = ct.ss([[0.9, 0.2], [0, 0.6]], [[0], [1]], [[1, 0]], 0.5, dt=1)


def record(sys, sensor, process, steps, feedback=None, seed=0):
    """Outputs and inputs under dither and state feedback, by the plain recursion."""
    rng, (A, B, C, D) = np.random.default_rng(seed), ct.ssdata(sys)
    K = np.zeros(B.T.shape) if feedback is None else feedback
    dither = rng.standard_normal((steps, sys.ninputs))
    x, F = dither @ B.T + cases.draw(process, steps, rng), A - B @ K
    x[0] = 0
    for k in range(1, steps):
        x[k] += F @ x[k - 1]
    u = np.roll(dither, -1, axis=0) - x @ K.T
    return (x @ C.T + u @ D.T + cases.draw(sensor, steps, rng)).T, u.T


def assert_tunes(sys, truth, found, rate, **gain):
    """A detector tuned on the noises found has its rate under the true ones."""
    model = gc.design_observer(
        sys, sensor_noise=found.sensor_noise, process_noise=found.process_noise, **gain
    )
    true = gc.design_observer(
        sys, sensor_noise=truth[0], process_noise=truth[1], gain=model.gain
    )
    residuals = cases.simulated_residuals(true, 2000, 150, 60)
    moments = gc.residual_distribution(model)
    z = cases.distances(residuals, moments.mean, moments.cov)
    alarms = z > gc.tune_detector(model, rate, rtol=0.02).threshold
    assert rate / 1.5 < alarms.mean() < rate * 1.5


@pytest.fixture(scope="module")
def driven():
    truth = OUTLIERS, TWO_HUMPS.transform([0.5, 1])
    y, u = record(DRIVEN, *truth, 30_000)
    return truth, y, u, gc.identify_noise(DRIVEN, y, u)


@pytest.mark.slow
def test_unstable_plant_under_feedback_with_process_noise_only():
    sys = ct.ss([[1.1, 1], [0, 1]], [[0], [1]], [[1, 0]], 0.3, dt=1)
    truth = gc.GMMNoise.gaussian(0), OUTLIERS.transform([0.3, 1])
    K = ct.dlqr(sys, np.eye(2), 1)[0]
    found = gc.identify_noise(sys, *record(sys, *truth, 100_000, K))
    assert_tunes(sys, truth, found, 1e-3, poles=[0.7, 0.8])


def test_one_state_gives_the_noises_themselves():
    y, _ = record(LAG, OUTLIERS, TWO_HUMPS, 50_000)
    sensor, process = gc.identify_noise(LAG, y + 3)
    assert sensor.mean == pytest.approx(3, abs=0.15)
    assert sensor.cov == pytest.approx(OUTLIERS.cov, rel=0.1)
    assert process.cov == pytest.approx(TWO_HUMPS.cov, rel=0.1)
    below = np.mean(process.sample(20_000, rng=0) < -0.4)
    assert below == pytest.approx(0.3, abs=0.05)


def test_gaussian_data_give_gaussian_noises_and_an_integrator_its_drift():
    sys, drift = ct.ss(1, 0, 1, 0, dt=1), gc.GMMNoise.gaussian(0.25, mean=0.1)
    y, _ = record(sys, gc.GMMNoise.gaussian(2), drift, 30_000)
    sensor, process = gc.identify_noise(sys, y + 1e6)
    assert sensor.n_modes == process.n_modes == 1
    assert sensor.cov == pytest.approx(2, rel=0.05)
    assert process.cov == pytest.approx(0.25, rel=0.1)
    assert process.mean == pytest.approx(0.1, abs=0.015)


def test_units_and_coordinates_do_not_matter(driven):
    _, y, u, found = driven
    T = np.array([[1e3, 2e3], [-1e-2, 1e-2]])
    A, B, C, D = ct.ssdata(DRIVEN)
    back = np.linalg.inv(T)
    sys = ct.ss(T @ A @ back, T @ B, 1e-5 * C @ back, 1e-5 * D, dt=1)
    point = {"outputs": 2e-4, "inputs": 7}
    sensor, process = gc.identify_noise(
        sys, 1e-5 * y + 2e-4, u + 7, operating_point=point
    )
    pairs = sensor.transform(1e5), process.transform(back)
    for ours, theirs in zip(pairs, found, strict=True):
        np.testing.assert_allclose(ours.weights, theirs.weights, atol=1e-3)
        np.testing.assert_allclose(ours.means, theirs.means, atol=1e-2)
        np.testing.assert_allclose(ours.cov, theirs.cov, atol=1e-3)


def test_result_repeats_pickles_and_is_immutable(driven):
    _, y, u, found = driven
    again = pickle.loads(pickle.dumps(gc.identify_noise(DRIVEN, y, u)))
    assert isinstance(again, gc.IdentifiedNoise)
    assert repr(again) == repr(found)
    for ours, theirs in zip(again, found, strict=True):
        np.testing.assert_array_equal(ours.covariances, theirs.covariances)
    with pytest.raises(AttributeError, match="immutable"):
        found.sensor_noise = None


def test_summary_says_what_was_not_separated(driven):
    assert "1 combination of the covariances" in repr(driven[-1])
    assert "from process noise" not in repr(driven[-1])
    forgetful = ct.ss(np.diag([0, 0.5]), np.zeros((2, 1)), [[1, 0]], 0, dt=1)
    y = np.random.default_rng(0).standard_normal(6000)
    text = repr(gc.identify_noise(forgetful, y))
    assert "sensor noise from process noise on y[0]" in text
    assert "1 unobservable state" in text


def test_plant_without_states():
    u, noise = np.random.default_rng(0).standard_normal((2, 6000))
    sensor, process = gc.identify_noise(ct.ss([], [], [], 2, dt=1), 2 * u + noise, u)
    assert sensor.cov == pytest.approx(noise.var(), rel=0.02)
    assert process.dim == 0


@pytest.mark.slow
def test_many_short_recordings(driven):
    truth, y, u, _ = driven
    found = gc.identify_noise(DRIVEN, np.hsplit(y, 100)[::-1], np.hsplit(u, 100)[::-1])
    assert_tunes(DRIVEN, truth, found, 5e-3, poles=[0.8, 0.7])


@pytest.mark.slow
def test_missing_outputs_and_dropped_rows(driven):
    truth, y, u, _ = driven
    rng = np.random.default_rng(1)
    frame = pd.DataFrame({"u[0]": u[0], "y[0]": y[0]})
    frame.loc[rng.random(len(frame)) < 0.02, "y[0]"] = np.nan
    frame = frame[rng.random(len(frame)) > 0.005].drop(
        range(900, 1500), errors="ignore"
    )
    with pytest.warns(gc.DataWarning, match="gaps") as caught:
        found = gc.identify_noise(DRIVEN, frame)
    assert len(caught) == 1
    assert_tunes(DRIVEN, truth, found, 5e-3, poles=[0.1, 0.2])


@pytest.mark.parametrize(
    ("flaw", "message"),
    [
        (lambda e: signal.lfilter([1], [1, -1.2, 0.8], e), "do not reproduce the log"),
        (lambda e: e * np.linspace(1, 3, len(e)), "noise level changes"),
        (lambda e: e[:1000], "tails are a guess"),
    ],
    ids=["coloured", "changing", "short"],
)
def test_unsuitable_noise_warns(flaw, message):
    y = flaw(np.random.default_rng(0).standard_normal(10_000))
    with pytest.warns(gc.AccuracyWarning, match=message):
        gc.identify_noise(LAG, y)


def test_wrong_plant_warns():
    noise = gc.GMMNoise.gaussian(0.1)
    y, u = record(ct.ss(0.9, 1, 1, 0, dt=1), noise, noise, 10_000)
    with pytest.warns(gc.AccuracyWarning, match="past inputs explain"):
        found = gc.identify_noise(ct.ss(0.9, 1.5, 1, 0, dt=1), y, u)
    assert "past inputs explain" in repr(found)


NOISE = np.random.default_rng(0).standard_normal(1000)


@pytest.mark.parametrize(
    ("sys", "outputs", "message"),
    [
        (ct.ss(-1, 0, 1, 0), NOISE, "sys is continuous"),
        (ct.ss(1.1, 0, 0, 0, dt=1), NOISE, "sys is not detectable"),
        (cases.plant(np.eye(21) / 2, np.ones(21)), NOISE, "sys has 21 states"),
        (LAG, NOISE[:100], "outputs has 100 usable samples"),
        (LAG, np.full(99, np.nan), "outputs has 0 usable samples"),
        (LAG, np.ones(1000), r"outputs holds 'y\[0\]' constant"),
        (cases.plant(0.5, [[1], [1]], 0), np.array([NOISE, NOISE]), "repeat others"),
    ],
)
def test_bad_input(sys, outputs, message):
    with pytest.raises(ValueError, match=message):
        gc.identify_noise(sys, outputs)
