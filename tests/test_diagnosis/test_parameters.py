"""Diagnoses of nonlinear plants, and of changes in their parameters."""

import control as ct
import numpy as np
import pytest
from nonlinear import CAR, RADAR, SPIKY, TANK_DT, TANK_PARAMS, tank_filter, tank_log

import control_gchi2 as gc

FAULTS = {
    "leak": gc.ParameterChange(a1=0.01),
    "other leak": gc.ParameterChange(a2=0.01),
    "pump": gc.ParameterChange(k1=-1),
    "sensor": gc.SensorBias(level1=1),
}


@pytest.fixture(scope="module")
def tank():
    return gc.tune_detector(tank_filter(), 1e-3)


def assert_near(estimate, truth, most):
    """The truth is within three standard errors, and the interval is not vacuous."""
    assert abs(estimate.value - truth) < 1.5 * estimate.error < most * abs(truth)


def test_a_leak_is_named_in_its_own_unit(tank):
    y, u, _ = tank_log(200, 0, 100, a1=0.007)
    found = tank.diagnose(y, u, faults=FAULTS)
    (finding,) = found.findings
    assert finding.fault == "leak"
    assert abs(finding.onset - 100) <= 3
    assert_near(finding.changes["a1"], 0.007, 0.1)
    assert_near(finding.size, 0.7, 0.1)
    assert "leak: a1 rose by 0.00" in repr(found)
    assert found.plot().axes[0, 0].get_title() == "Diagnosis: leak"
    assert not tank.diagnose(y[:, :100], u[:, :100], faults=FAULTS).findings


def test_what_cannot_work_is_refused(tank):
    y, u, _ = tank_log(10, 0)
    with pytest.raises(ValueError, match="the plant's parameters are"):
        tank.diagnose(y, u, faults=[gc.ParameterChange(a9=1)])
    with pytest.raises(ValueError, match="the plant is nonlinear"):
        gc.isolability(tank, FAULTS)


@pytest.mark.slow
def test_a_linear_filter_takes_outliers_for_no_fault():
    plant = ct.ss(0.9, 1, [[1], [2]], 0, dt=1)
    filter = gc.design_filter(plant, sensor_noise=[SPIKY] * 2, process_noise=1e-4)
    detector = gc.tune_detector(filter, 1e-3)
    for seed in range(3):
        assert not detector.diagnose(gc.simulate(filter, 600, 1, rng=seed)).findings
    log = gc.simulate(filter, 600, 1, fault=gc.SensorBias([0.1, 0]), onset=300, rng=0)
    assert detector.diagnose(log).fault == "y[0]"


@pytest.mark.slow
def test_a_log_with_holes_and_uneven_steps_may_start_anywhere(tank):
    y, u, _ = tank_log(600, 2, 450, k1=-0.5)
    rng = np.random.default_rng(0)
    y[rng.random(y.shape) < 0.1], u[:, 400:405] = np.nan, np.nan
    rows = np.r_[270:600]
    y[:, 350:370] = np.nan
    time = TANK_DT * rows + rng.uniform(-0.01, 0.01, len(rows))
    (found,) = tank.diagnose(y[:, rows], u[:, rows], time=time, faults=FAULTS).findings
    assert abs(rows[found.onset] - 450) <= 3
    assert_near(found.changes["k1"], -0.5, 0.1)


@pytest.mark.slow
def test_the_default_candidates_serve_a_nonlinear_plant(tank):
    y, u, _ = tank_log(400, 3, 200, k2=-1.0)
    (found,) = tank.diagnose(y, u).findings
    assert (found.fault, found.shape) == ("pump2", "gain")
    assert_near(found.size, -1 / 3.35, 0.05)


def lag(t, x, u, p):
    return x + (p["gain"] * u - x**3) / p["mass"]


@pytest.mark.slow
@pytest.mark.parametrize("change", [-6, 30])
def test_a_large_change_is_refitted(change):
    plant = ct.nlsys(lag, states=1, inputs=1, dt=1, params={"mass": 10, "gain": 1})
    filter = gc.design_filter(plant, sensor_noise=1e-4, process_noise=1e-5)
    u, fault = np.sin(np.arange(300) / 8), gc.ParameterChange(mass=change)
    log = gc.simulate(filter, 300, u, fault=fault, onset=150, rng=0)
    faults = [gc.ParameterChange(mass=1), gc.ParameterChange(gain=1)]
    (found,) = gc.tune_detector(filter, 1e-3).diagnose(log, faults=faults).findings
    assert_near(found.changes["mass"], change, 0.1)


@pytest.mark.slow
def test_causes_that_act_alike_come_as_a_group_with_their_own_sizes():
    def step(t, x, u, p):
        return 0.8 * x + p["force"] * u / p["mass"]

    plant = ct.nlsys(step, states=1, inputs=1, dt=1, params={"mass": 2, "force": 1})
    filter = gc.design_filter(plant, sensor_noise=1e-3, process_noise=1e-4)
    u, fault = np.sin(np.arange(300) / 8), gc.ParameterChange(mass=2)
    log = gc.simulate(filter, 300, u, fault=fault, onset=150, rng=0)
    faults = [gc.ParameterChange(mass=1), gc.ParameterChange(force=1)]
    (found,) = gc.tune_detector(filter, 1e-3).diagnose(log, faults=faults).findings
    assert len(found.candidates) == 2
    assert_near(found.changes["mass"], 2, 0.1)
    assert_near(found.changes["force"], -0.5, 0.1)


@pytest.mark.slow
def test_a_parameter_may_act_on_the_outputs_of_a_stiff_plant():
    noises = {"sensor_noise": [1e-5, 1e-2], "process_noise": [1e-8, 1e-6]}
    filter = gc.design_filter(CAR, dt=0.05, **noises)
    u = [0.05 * np.sin(np.arange(300) / 10), np.linspace(3, 25, 300)]
    fault = gc.ParameterChange(front=-3e4)
    log = gc.simulate(filter, 300, u, fault=fault, onset=150, rng=0)
    faults = [fault, gc.ParameterChange(rear=1), gc.ActuatorBias(steering=1)]
    (found,) = gc.tune_detector(filter, 1e-3).diagnose(log, faults=faults).findings
    assert_near(found.changes["front"], -3e4, 0.1)


@pytest.mark.slow
def test_a_bearing_that_wraps_is_no_fault():
    filter = gc.design_filter(
        RADAR,
        sensor_noise=[0.25, 1e-4],
        process_noise=[0, 0.01, 0, 0.01],
        initial_state=[-100, 0, 0, 0],
        initial_cov=1,
        wrap={"bearing": 2 * np.pi},
    )
    fault = gc.SensorBias(range=8)
    log = gc.simulate(filter, 400, fault=fault, onset=300, rng=0)
    assert np.ptp(log.outputs[1]) > 6
    (found,) = gc.tune_detector(filter, 1e-3).diagnose(log).findings
    assert (found.fault, found.onset) == ("range", 300)


@pytest.mark.slow
def test_three_faults_that_begin_together_are_no_patchwork(tank):
    y, u, _ = tank_log(800, 4, 500, a1=0.007, k2=-0.5, bias=(0, 0.4))
    faults = {name: gc.ParameterChange({name: 1}) for name in TANK_PARAMS}
    faults["level2"] = gc.SensorBias(level2=1)
    found = tank.diagnose(y[:, 260:], u[:, 260:], faults=faults).findings
    assert sorted(each.fault for each in found) == ["a1", "k2", "level2"]


@pytest.mark.slow
def test_lost_rows_are_no_fault_but_an_input_must_be_logged(tank):
    y, u, _ = tank_log(350, 9)
    rows = np.r_[0:230, 270:350]  # the set point moves in the gap
    assert not tank.diagnose(y[:, rows], u[:, rows], time=TANK_DT * rows).findings
    u[0] = np.nan
    with pytest.raises(ValueError, match="'pump1'"):
        tank.diagnose(y[:, :50], u[:, :50])
