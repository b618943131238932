"""One cause for a log, and no blame for what the log does not show."""

import control as ct
import numpy as np
import pytest
from cases import readme_observer
from scipy.signal import lfilter

import control_gchi2 as gc

ROWS = np.arange(500)
LATE, SENSOR = ROWS >= 250, 0.1


class Case:
    """A random plant with three states and two sensors, simulated in NumPy."""

    def __init__(self, seed):
        self.rng = rng = np.random.default_rng(seed)
        A, self.B, self.C = (rng.normal(size=s) for s in [(3, 3), (3, 1), (2, 3)])
        self.A = A * rng.uniform(0.5, 0.95) / np.abs(np.linalg.eigvals(A)).max()
        plant = ct.ss(self.A, self.B, self.C, 0, 1, inputs="u", outputs=["a", "b"])
        noises = {"sensor_noise": [SENSOR**2] * 2, "process_noise": [0.05**2] * 3}
        self.diagnose = gc.Detector(plant.design_observer(**noises), 14).diagnose
        self.u = rng.normal(size=25).repeat(20)
        self.noise = SENSOR * rng.normal(size=(2, len(ROWS)))

    def truth(self, push=0, dA=0):
        x = np.zeros((len(ROWS) + 1, 3))
        for k, late in enumerate(LATE):
            x[k + 1] = (self.A + late * dA) @ x[k] + self.B[:, 0] * self.u[k]
            x[k + 1] += late * push + 0.05 * self.rng.normal(size=3)
        return self.C @ x[:-1].T


def seeds(quick, slow):
    later = range(quick, quick + slow)
    values = [*range(quick), *(pytest.param(i, marks=pytest.mark.slow) for i in later)]
    return pytest.mark.parametrize("seed", values)


@seeds(1, 8)
@pytest.mark.parametrize("factor", [-1, 0.1])
def test_a_reversed_or_weak_sensor_is_one_gain_error(factor, seed):
    case = Case(seed)
    y = case.truth() + case.noise
    y[0, LATE] *= factor
    (found,) = case.diagnose(y, case.u).findings
    assert (found.fault, found.shape) == ("a", "gain")
    assert found.size.value == pytest.approx(factor - 1, rel=0.05)


@seeds(1, 8)
def test_a_sensor_that_shows_only_noise_is_not_called_reversed(seed):
    observer, fault = readme_observer(), gc.SensorBias(2)
    log = gc.simulate(observer, 5000, fault=fault, onset=4000, rng=seed)
    (found,) = gc.Detector(observer, 60).diagnose(log).findings
    assert (found.shape, found.onset) == ("bias", pytest.approx(4000, abs=20))


@pytest.mark.slow
def test_a_weak_sensor_that_keeps_its_noise():
    case = Case(1)
    y = case.truth()
    y[0, LATE] *= 0.1
    (found,) = case.diagnose(y + case.noise, case.u).findings
    assert (found.fault, found.shape) == ("a", "gain")
    assert abs(found.size.value + 0.9) < 2 * found.size.error < 0.1


@seeds(2, 6)
def test_a_push_on_a_state_is_no_fault_of_a_signal(seed):
    case = Case(seed)
    y = case.truth(push=np.eye(3)[seed % 3]) + case.noise
    (found,) = case.diagnose(y, case.u).findings
    assert (found.fault, found.onset) == ("unexplained", pytest.approx(250, abs=2))
    assert f"the state x[{seed % 3}]" in found.remark
    y = case.truth(push=case.B[:, 0]) + case.noise
    assert case.diagnose(y, case.u).fault == "u"


@seeds(1, 2)
def test_a_leak_in_proportion_to_its_state(seed):
    case = Case(seed)
    largest = np.eye(3)[np.abs(np.linalg.solve(np.eye(3) - case.A, case.B)).argmax()]
    y = case.truth(dA=-0.5 * np.diag(largest)) + case.noise
    (found,) = case.diagnose(y, case.u).findings
    assert found.fault == "unexplained"


@seeds(1, 3)
@pytest.mark.parametrize(
    ("logged", "remark"),
    [
        (ROWS % 8 == 0, "u is logged in only 13%"),
        (ROWS < 20, "u is missing from sample 20 to 499"),
    ],
    ids=["slow", "dead before it ever moved"],
)
def test_a_missing_input_is_no_fault_and_hides_no_clear_one(logged, remark, seed):
    case = Case(seed)
    y, u = case.truth() + case.noise, np.where(logged, case.u, np.nan)
    healthy = case.diagnose(y, u)
    assert healthy.fault is None
    assert remark in healthy.remark
    y[1, LATE] += 3
    assert "b" in case.diagnose(y, u).findings[0].candidates


def test_twin_sensors_cannot_be_told_apart_while_the_input_is_missing():
    plant = ct.ss(0.8, 1, [[1], [1]], 0, dt=1, outputs=["left", "right"])
    observer = plant.design_observer(sensor_noise=[0.09] * 2, process_noise=[0.01])
    u = np.random.default_rng(0).normal(size=25).repeat(20)
    y = np.array(gc.simulate(observer, 500, u, rng=0).outputs)
    y[0, 200:300] += 30
    u[100:400] = np.nan
    found = gc.Detector(observer, 20).diagnose(y, u).findings
    assert [each.fault for each in found] == ["left or right"] * 2
    sizes = [size.value for each in found for size in each.sizes.values()]
    assert sizes == pytest.approx([30, -30, -30, 30], abs=0.2)


def test_no_fault_is_not_said_bare_of_a_dead_sensor_or_of_clear_alarms():
    case = Case(0)
    y = case.truth() + case.noise
    assert not case.diagnose(y, case.u).remark
    assert not case.diagnose(np.where(ROWS % 5, np.nan, y), case.u).remark
    dead = case.diagnose([y[0], np.where(LATE, np.nan, y[1])], case.u)
    assert "b is missing from sample 250 to 499" in dead.remark
    y[0, 300] += 20
    glitch = case.diagnose(y, case.u)
    assert glitch.fault is None
    assert "the detector alarms on" in glitch.remark


@pytest.mark.filterwarnings("ignore::control_gchi2.AccuracyWarning")
def test_outliers_in_the_recordings_of_a_fit_hide_no_step():
    plant = ct.ss(0.995, 0.1, 1, 0, dt=1)
    spikes = gc.GMMNoise([0.99, 0.01], [0, 0], [0.05**2, 0.5**2])
    observer = plant.design_observer(sensor_noise=spikes, process_noise=0.01**2)
    u = 0.2 * np.random.default_rng(0).normal(size=30).repeat(200)
    detector = gc.fit_detector(0.01, gc.simulate(observer, 6000, u, rng=0))
    fault = gc.SensorBias(0.5)
    found = detector.diagnose(
        gc.simulate(observer, 600, u[:600], fault=fault, onset=300, rng=1)
    )
    assert (found.fault, found.onset) == ("y[0]", 300)


@pytest.mark.slow
def test_the_rows_within_a_dead_time_are_not_called_healthy():
    rng = np.random.default_rng(0)
    u = rng.normal(size=200).repeat(20)
    y = lfilter(np.r_[np.zeros(61), 0.1], [1, -0.9], u) + 0.05 * rng.normal(size=4000)
    found = gc.fit_detector(0.01, y[:3700], u[:3700]).diagnose(y[3700:], u[3700:])
    assert found.fault is None
    assert "samples depend on what the log does not show" in found.remark
