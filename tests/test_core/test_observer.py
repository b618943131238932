import pickle
import sys

import control as ct
import numpy as np
import pytest
from cases import plant, random_plant, three_modes

import control_gchi2 as gc

A, C = np.array([[0.8, 0.2], [-0.25, 0.1]]), np.array([[0.5, 0.5]])
SYS = plant(A, C)


@pytest.mark.parametrize("radius", [0.6, 1.0, 1.4])
def test_kalman_matches_dlqe(radius):
    rng = np.random.default_rng(0)
    system = random_plant(5, 2, rng, radius)
    eta = three_modes(2, rng)
    v = three_modes(5, rng)
    observer = system.design_observer(sensor_noise=eta, process_noise=v)
    gain, cov, poles = ct.dlqe(system.A, np.eye(5), system.C, v.cov, eta.cov)
    np.testing.assert_allclose(observer.gain, gain, atol=1e-10)
    np.testing.assert_allclose(observer.error_cov, cov, atol=1e-10)
    np.testing.assert_allclose(np.poly(observer.poles), np.poly(poles), atol=1e-10)


def test_kalman_with_one_noise_only():
    assert not gc.design_observer(SYS, sensor_noise=1).gain.any()
    # No process noise mirrors an unstable pole; no sensor noise gives deadbeat.
    assert gc.design_observer(plant(2, 1), sensor_noise=1).poles == pytest.approx([0.5])
    assert gc.design_observer(
        plant(2, 1), process_noise=1
    ).gain.item() == pytest.approx(2)


def test_a_noise_free_sensor_gives_the_same_gain_in_any_units():
    for size in 1, 1e-14:
        observer = gc.design_observer(
            plant([[1, 1], [0, 1]], [[1, 0]]), process_noise=[0, size]
        )
        np.testing.assert_allclose(observer.gain, [[2], [1]], atol=1e-6)


@pytest.mark.parametrize("p", [1, 2, 4])
@pytest.mark.parametrize(
    "poles",
    [[0.1, 0.2, 0.3, -0.4], [0.5] * 4, [0.2 + 0.3j, 0.2 - 0.3j] * 2, [0, 0, 0, 0.5]],
)
def test_pole_placement(p, poles):
    system = random_plant(4, p, np.random.default_rng(p), 1.2)
    gain = gc.design_observer(system, poles=poles).gain
    np.testing.assert_allclose(
        np.poly(system.A - gain @ system.C), np.poly(poles), atol=1e-8
    )


@pytest.mark.parametrize(("n", "p"), [(3, 1), (6, 2), (5, 2), (3, 3), (2, 4)])
def test_deadbeat_settles_in_the_fewest_steps(n, p):
    system = random_plant(n, p, np.random.default_rng(n))
    gain = gc.design_observer(system, method="deadbeat").gain
    settled = np.linalg.matrix_power(system.A - gain @ system.C, -(-n // p))
    np.testing.assert_allclose(settled, 0, atol=1e-9)


def test_an_unobservable_pole_may_stay_where_it_is():
    system = plant(np.diag([0.5, 0.9]), [[0, 1]])
    assert sorted(gc.design_observer(system, poles=[0.1, 0.5]).poles) == pytest.approx(
        [0.1, 0.5]
    )
    with pytest.raises(ValueError, match=r"0\.5 is unobservable"):
        gc.design_observer(system, poles=[0.1, 0.2])


def test_system_has_the_plants_names_and_tracks_its_state():
    system = plant(
        1.2 * A,
        C,
        D=[[0.7]],
        dt=0.1,
        inputs="valve",
        outputs="level",
        states=["a", "b"],
    )
    block = gc.design_observer(system, poles=[0, 0]).system()
    assert isinstance(block, ct.StateSpace)
    assert block.dt == 0.1
    assert block.input_labels == ["level", "valve"]
    assert block.output_labels == ["estimate_a", "estimate_b", "residual_level"]
    u = np.sin(np.arange(20))
    truth = ct.forced_response(system, inputs=u, initial_state=[1, 2])
    estimates = ct.forced_response(block, inputs=[truth.outputs, u]).outputs
    np.testing.assert_allclose(estimates[:2, 2:], truth.states[:, 2:], atol=1e-12)
    np.testing.assert_allclose(estimates[2, 2:], 0, atol=1e-12)


@pytest.mark.parametrize("dt", [None, True, 0.5])
def test_plants_without_inputs_or_sample_time(dt):
    system = ct.ss(A, np.zeros((2, 0)), np.eye(2), np.zeros((2, 0)), dt=dt)
    observer = pickle.loads(
        pickle.dumps(gc.design_observer(system, sensor_noise=[1, 2], gain=A / 2))
    )
    assert observer.system().input_labels == ["y[0]", "y[1]"]
    assert observer.plant.dt == dt
    response = gc.tune_detector(observer, 0.01).run(
        gc.simulate(observer, 50_000, rng=0)
    )
    assert response.alarm_rate == pytest.approx(0.01, abs=0.002)


def test_a_plant_without_states():
    static = ct.ss([], [], [], [[2.0]], dt=1)
    noise = gc.GMMNoise([0.5, 0.5], [0, 0], [1, 9])
    detector = static.tune_detector(0.01, sensor_noise=noise)
    assert gc.false_alarm_rate(noise, detector.threshold).value == pytest.approx(0.01)
    assert detector.run([2.0, 50.0], [1.0, 1.0]).alarms.tolist() == [False, True]


def test_later_changes_to_the_plant_do_not_reach_the_observer():
    system = plant(A.copy(), C)
    observer = gc.design_observer(system, gain=[0.3, -0.3])
    system.A[:] = observer.plant.A[:] = 0
    np.testing.assert_array_equal(observer.plant.A, A)


def test_hooks_by_function():
    def half_kalman(sys, sensor_noise, process_noise):
        return ct.dlqe(sys, process_noise.cov[:1, :1], sensor_noise.cov)[0] / 2

    gc.register_observer_method("half", half_kalman)
    noises = {"sensor_noise": 1, "process_noise": np.ones((2, 2))}
    for method in "half", half_kalman:
        gain = gc.design_observer(SYS, method=method, **noises).gain
        np.testing.assert_allclose(2 * gain, gc.design_observer(SYS, **noises).gain)
    with pytest.raises(ValueError, match="built-in"):
        gc.register_observer_method("kalman", half_kalman)


def test_hooks_by_entry_point(tmp_path, monkeypatch):
    (tmp_path / "other_gains.py").write_text(
        "def tenth(sys, eta, v): return sys.C.T / 10"
    )
    info = tmp_path / "other_gains-1.0.dist-info"
    info.mkdir()
    (info / "METADATA").write_text(
        "Metadata-Version: 2.1\nName: other_gains\nVersion: 1.0\n"
    )
    (info / "entry_points.txt").write_text(
        "[control_gchi2.observers]\ntenth = other_gains:tenth\n"
    )
    monkeypatch.syspath_prepend(tmp_path)
    np.testing.assert_allclose(gc.design_observer(SYS, method="tenth").gain, C.T / 10)
    del sys.modules["other_gains"]


def test_the_plugin_is_reversible_and_overwrites_nothing(monkeypatch):
    continuous = ct.ss(-1, 1, 1, 0)
    derived = ct.feedback(continuous * continuous, 1).sample(0.1)
    assert derived.tune_detector(
        0.05, sensor_noise=1, kind="chi2"
    ).threshold == pytest.approx(3.841459)
    try:
        gc.unregister()
        assert not hasattr(SYS, "design_observer")
        with monkeypatch.context() as patch:
            patch.setattr(ct.StateSpace, "tune_detector", "theirs", raising=False)
            gc.register()
            gc.register()
            assert hasattr(SYS, "design_observer")
            gc.unregister()
            assert SYS.tune_detector == "theirs"
    finally:
        gc.register()


@pytest.mark.parametrize(
    ("system", "options", "message"),
    [
        (ct.ss(-1, 1, 1, 0), {}, r"continuous.*sys\.sample\(Ts\)"),
        (ct.tf(1, [1, 0], 1), {}, "TransferFunction.*control.ss"),
        (plant(1, 1), {"gain": -0.5}, "unstable.*pole 1.5"),
        (plant(1, 1), {"gain": 0}, "unstable.*pole 1,"),
        (
            plant(np.diag([1.1, 0.5]), [[0, 1]]),
            {"process_noise": np.eye(2)},
            "not detectable.*1.1",
        ),
        (plant(np.diag([1, 0.5]), [[0, 1]]), {"gain": [1, 0.1]}, "not detectable"),
        (plant(np.diag([1, 0.5]), [[0, 1]]), {"poles": [0, 0]}, "not detectable"),
        (plant(1, 1), {"sensor_noise": 1}, "no stable Kalman gain.*process noise"),
        (plant(np.nan, 1), {}, r"sys\.A holds NaN"),
        (SYS, {}, "no noise"),
        (SYS, {"gain": [[0.3, -0.3]]}, "gain has shape.*transpose"),
        (SYS, {"gain": [0.3, 1j]}, "gain is complex"),
        (SYS, {"gain": "kalman"}, "gain holds text"),
        (SYS, {"process_noise": 1}, r"transform\(sys\.B\)"),
        (SYS, {"sensor_noise": np.eye(2)}, "sensor_noise has 2 dimensions"),
        (SYS, {"process_noise": [[1, 2], [2, 1]]}, "process_noise is not positive"),
        (SYS, {"poles": [0.1]}, "one for each of the 2 states"),
        (SYS, {"poles": [-2, -3]}, "poles holds -3.*unit circle"),
        (SYS, {"poles": [0.1j, 0.2]}, "conjugate"),
        (SYS, {"poles": [0, 0], "gain": [0, 0]}, "only one"),
        (SYS, {"method": "luenberger"}, "unknown.*kalman"),
        (SYS, {"method": lambda *_: np.eye(3)}, "the gain from method"),
    ],
)
def test_errors(system, options, message):
    with pytest.raises((TypeError, ValueError), match=message):
        gc.design_observer(system, **options)
