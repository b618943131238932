"""`simulate` under feedback, against the plant's equations, `run` and LQG theory."""

import control as ct
import numpy as np
import pandas as pd
import pytest
from scipy.linalg import solve_discrete_are

import control_gchi2 as gc

# Unstable, with a direct term, and with a second input that acts one sample late.
A = np.array([[1.02, 0.1, 0], [0, 0.7, 0.5], [0, 0, 0]])
B = np.array([[0.5, 0], [0.2, 0], [0, 1]])
C, D = np.array([[1, 0, 0], [0.5, 1, 0]]), np.array([[0, 0], [0.3, 0]])
NAMES = {"inputs": ["a", "b"], "outputs": ["level", "flow"], "states": ["p", "q", "r"]}
PLANT = ct.ss(A, B, C, D, dt=0.1, **NAMES)
K, X, _ = ct.dlqr(PLANT, np.eye(3), np.eye(2))
OUTLIERS = gc.GMMNoise([0.95, 0.05], [0, 0], [0.01, 1])
NOISES = {"sensor_noise": [OUTLIERS, 0.02], "process_noise": [0.01, 0.02, 0]}
OBSERVER = PLANT.design_observer(**NOISES)
POINT = {"outputs": np.array([5.0, -2]), "inputs": np.array([3.0, 1])}
FAULTS = [
    None,
    gc.SensorBias(flow=2),
    gc.ActuatorBias(b=1),
    gc.Drift(gc.SensorBias(level=0.5)),
    gc.AdditiveFault(state=np.outer([1, 0, 0], [1, 2, 0, 0])),
    gc.NoiseChange(sensor_noise=[1, 1]),
    gc.SensorGain(flow=0.2),
    gc.ActuatorGain(a=-0.3),
    gc.Stuck("flow"),
    gc.Stuck("a"),
]
either_estimator = pytest.mark.parametrize(
    "estimator", ["observer", pytest.param("filter", marks=pytest.mark.slow)]
)


def detector_on(estimator, **options):
    if estimator == "filter":
        design = PLANT.design_filter(n_modes=2, **NOISES, **options)
    else:
        design = PLANT.design_observer(**NOISES, **options)
    return gc.Detector(design, 20, operating_point=POINT)


def check_loop(detector, steps=40, **options):
    """The plant answers u as in open loop, and u is the control law on that log."""
    reference = POINT["inputs"][:, None] + np.sin(np.outer([0.3, 0.1], range(steps)))
    options |= {"initial_state": [1, 0, -1], "rng": 0}
    log = gc.simulate(detector, steps, reference, feedback_gain=K, **options)
    replay = gc.simulate(detector, steps, log.inputs, **options)
    np.testing.assert_allclose(log.states, replay.states, atol=1e-8)
    np.testing.assert_allclose(log.outputs, replay.outputs, atol=1e-8)
    estimates = detector.run(log).estimates
    np.testing.assert_allclose(log.inputs, reference - K @ estimates, atol=1e-8)
    return log


# A stuck sensor is rightly reported.
@pytest.mark.filterwarnings("ignore::control_gchi2.DataWarning")
@pytest.mark.parametrize("fault", FAULTS, ids=repr)
@either_estimator
def test_the_log_obeys_the_plant_and_the_control_law(estimator, fault):
    detector = detector_on(estimator)
    for onset in 0, 17, 39:
        check_loop(detector, fault=fault, onset=onset)


@pytest.mark.filterwarnings("ignore::control_gchi2.DataWarning")
@either_estimator
@pytest.mark.parametrize(
    "fault", [gc.SensorBias(flow=11), gc.SensorGain(flow=9), gc.Stuck("a")], ids=repr
)
def test_the_estimator_sees_an_angle_modulo_its_period(estimator, fault):
    log = check_loop(detector_on(estimator, wrap=[0, 8]), 150, fault=fault, onset=9)
    assert np.abs(log.outputs[1]).max() <= 4


@pytest.mark.parametrize(
    "options",
    [
        {"disturbance": [0, 1, 0]},
        {"poles": [0.2, 0.3, 0.4]},
        {"joint_noise": gc.GMMNoise.gaussian(1, 2).transform(0.1 * np.ones((5, 1)))},
        {"sensor_noise": [OUTLIERS.filtered(ct.ss(0.9, 1, 1, 1, dt=0.1)), 0.02]},
    ],
    ids=lambda options: next(iter(options)),
)
def test_any_observer_closes_the_loop(options):
    design = PLANT.design_observer(**NOISES | options)
    check_loop(gc.Detector(design, 20, operating_point=POINT))


def test_the_cost_is_that_of_the_lqg_formula():
    Q, R = np.diag(NOISES["process_noise"]), np.diag([OUTLIERS.cov.item(), 0.02])
    P = solve_discrete_are(A.T, C.T, Q, R)
    expected = np.trace(X @ Q) + np.trace(K.T @ (np.eye(2) + B.T @ X @ B) @ K @ P)

    log = gc.simulate(OBSERVER, 300_000, feedback_gain=K, rng=0)
    cost = (log.states**2).sum(axis=0) + (log.inputs**2).sum(axis=0)
    assert cost.mean() == pytest.approx(expected, rel=0.02)


def test_a_filter_closes_the_loop():
    check_loop(detector_on("filter"), fault=gc.ActuatorGain(a=-0.3), onset=9)


@pytest.mark.slow
def test_a_filter_controls_better_under_outliers():
    noises = NOISES | {
        "sensor_noise": [gc.GMMNoise([0.9, 0.1], [0, 0], [0.01, 25])] * 2
    }
    designs = (
        PLANT.design_observer(**noises),
        PLANT.design_filter(n_modes=1, initial_state=0, **noises),
    )
    logs = [gc.simulate(design, 1000, feedback_gain=K, rng=0) for design in designs]
    observer, mixture = (np.mean(log.states**2) for log in logs)
    assert mixture < 0.7 * observer


def test_a_labelled_gain_is_read_by_name():
    table = pd.DataFrame(K, NAMES["inputs"], NAMES["states"]).iloc[::-1, ::-1]
    first, second = (
        gc.simulate(OBSERVER, 9, feedback_gain=k, rng=0) for k in (K, table)
    )
    np.testing.assert_array_equal(first.inputs, second.inputs)


def test_a_pole_at_one_may_stay():
    """Such as that of a constant load, which is estimated and cancelled."""
    loaded = ct.ss([[0.5, 1], [0, 1]], [[1], [0]], [[1, 0]], 0, dt=1)
    design = loaded.design_observer(sensor_noise=1e-4, process_noise=[1e-4, 1e-6])
    log = gc.simulate(design, 300, feedback_gain=[0.2, 1], initial_state=[0, 5], rng=0)
    assert np.abs(log.states[0, 200:]).max() < 0.1


@pytest.mark.parametrize("wrap", [None, [0, 8]])
def test_a_fault_that_makes_the_loop_unstable_warns(wrap):
    design, fault = PLANT.design_observer(wrap=wrap, **NOISES), gc.ActuatorGain(a=-5)
    with pytest.warns(UserWarning, match="loop with this fault is unstable"):
        gc.simulate(design, 5000, feedback_gain=K, fault=fault, rng=0)


def test_mistakes_are_named():
    unforced = ct.ss(np.eye(2) / 2, np.zeros((2, 0)), np.eye(2), np.zeros((2, 0)), dt=1)
    for system, gain, message in [
        (PLANT, K, "a plant alone; pass design_observer"),
        (OBSERVER, -K, "stabilising K for u = -K xh"),
        (OBSERVER, K.T, "transpose it"),
        (unforced.design_observer(sensor_noise=1, process_noise=1), 1, "has no inputs"),
    ]:
        with pytest.raises(ValueError, match=message):
            gc.simulate(system, 9, feedback_gain=gain)
