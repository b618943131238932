"""Stealthy attacks: the bound is reached without an alarm, and nothing goes further."""

import control as ct
import numpy as np
import pytest
from cases import observer, plant
from scipy.optimize import minimize

import control_gchi2 as gc
from control_gchi2._design.attack import stealthy_reach
from control_gchi2._detector.detector import parts_of
from control_gchi2._numerics.budgets import best_within_cusum, best_within_windows

KINDS = {
    "chi2": {},
    "ewma": {"smoothing": 0.2},
    "cusum": {"drift": 3},
    "windowed": {"window": 3},
}
TWO_STATES = gc.design_observer(
    plant([[0.7, 0.5], [-0.5, 0.7]], np.eye(2), B=[[0], [1]]),
    sensor_noise=gc.GMMNoise([0.9, 0.1], [[0, 0], [3, -1]], [np.eye(2), 4 * np.eye(2)]),
    process_noise=[0.5, 0.1],
    gain=[[0.3, 0.1], [0, 0.2]],  # not the Kalman gain, so the residual is coloured
)
every_kind = pytest.mark.parametrize("kind", KINDS)


def detector_of(design, kind, threshold=9.0):
    return gc.Detector(design, threshold, kind=kind, **KINDS[kind])


@every_kind
def test_the_worst_whitened_residuals_are_the_gradient_of_the_reach(kind):
    statistic = parts_of(detector_of(observer("two_outputs"), kind)).statistic
    maps, change = np.random.default_rng(0).normal(size=(2, 3, 30, 2))
    _, w = stealthy_reach(statistic, 9, maps)
    up, down = (
        stealthy_reach(statistic, 9, maps + h * change)[0] for h in (1e-4, -1e-4)
    )
    np.testing.assert_allclose((up - down) / 2e-4, (w * change).sum((1, 2)), atol=1e-3)


@every_kind
@pytest.mark.parametrize("of", ["error", "state"])
@pytest.mark.parametrize("name", ["two_outputs", "unstable_plant_rank_one_noise"])
def test_the_worst_attack_reaches_the_boundary_without_an_alarm(name, of, kind):
    detector = detector_of(observer(name), kind)
    rng = np.random.default_rng(0)
    steps = 25
    model, sys = detector.observer, detector.observer.plant
    K = ct.dlqr(sys, np.eye(sys.nstates), 1)[0]
    impact = gc.attack_impact(detector, steps, feedback_gain=K)
    direction = rng.normal(size=sys.nstates)

    def attack(residuals):
        """Follow the means: a long healthy stretch, then the forged outputs."""
        x, estimate, signals = np.zeros(sys.nstates), np.zeros(sys.nstates), []
        for k in range(-300, steps):
            y = (
                sys.C @ x + model.sensor_noise.mean
                if k < 0
                else sys.C @ estimate + residuals[:, k]
            )
            u = -K @ estimate
            signals.append([*y, *u])
            x = sys.A @ x + sys.B @ u + model.process_noise.mean
            estimate = (
                sys.A @ estimate + sys.B @ u + model.gain @ (y - sys.C @ estimate)
            )
        response = detector.run(*np.vsplit(np.transpose(signals), [2]))
        reached = direction @ (x - estimate if of == "error" else x)
        return reached, response.alarms[300:].any()

    worst = impact.worst_residuals(direction, of)
    reached, alarmed = attack(worst)
    assert reached == pytest.approx(impact.support(direction, of), rel=1e-7)
    assert not alarmed
    assert attack(worst + 1e-5 * (worst - detector.mean[:, None]))[1]


@every_kind
def test_the_limit_is_the_end_of_the_horizons(kind):
    detector = detector_of(TWO_STATES, kind)
    directions = np.array([[1, 0], [1, -2], [0, -1]])
    supports = [
        gc.attack_impact(detector, steps, feedback_gain=[0.2, 0.3]).support(
            directions, "state"
        )
        for steps in (5, 40, 2000, None)
    ]
    assert (supports[0] < supports[1]).all()
    np.testing.assert_allclose(supports[2], supports[3])


@every_kind
def test_an_integrator_leaves_some_directions_unbounded(kind):
    T = np.array([[1, 0.5], [0.3, 1]])
    system = plant(T @ np.diag([1, 0.5]) @ np.linalg.inv(T), [[1, 1]])
    detector = detector_of(
        system.design_observer(sensor_noise=1, process_noise=[1, 1]), kind
    )
    impact, blind = gc.attack_impact(detector), np.linalg.inv(T)[1]
    assert not impact.bounded
    assert "pole 1 does not decay" in repr(impact)
    assert impact.support([1, 0]) == np.inf
    assert impact.support(blind) == pytest.approx(
        gc.attack_impact(detector, 100).support(blind)
    )
    with pytest.raises(ValueError, match="unbounded"):
        impact.plot()
    with pytest.raises(ValueError, match="feedback_gain"):
        impact.support([1, 0], "state")


def test_boundedness_does_not_depend_on_units():
    S = np.diag([1e-6, 1e6])
    system = plant(np.diag([1, 0.5]), np.linalg.inv(S))
    impact = gc.attack_impact(
        system.tune_detector(0.01, sensor_noise=[1, 1], process_noise=S @ S)
    )
    assert np.isinf(impact.support(np.eye(2))).tolist() == [True, False]


def margins(detector, r):
    """What must not be negative if (T, p) centred residuals are to raise no alarm."""
    z, T = np.einsum("ta,ta->t", r @ np.linalg.inv(detector.cov), r), len(r)
    lags = np.subtract.outer(np.arange(T), np.arange(T))
    if detector.kind == "ewma":
        m = np.tril(detector.smoothing * (1 - detector.smoothing) ** lags) @ r
        cov = parts_of(detector).statistic.cov
        values = np.einsum("ta,ta->t", m @ np.linalg.inv(cov), m)
    elif detector.kind == "cusum":  # S is the largest sum over the latest samples
        sums = np.append(0, np.cumsum(z - detector.drift))
        values = np.subtract.outer(sums, sums)[np.tril_indices(T + 1, -1)]
    else:
        values = ((lags >= 0) & (lags < KINDS[detector.kind].get("window", 1))) @ z
    return detector.threshold - values


@every_kind
@pytest.mark.parametrize("seed", [0, pytest.param(1, marks=pytest.mark.slow)])
def test_an_independent_optimiser_gets_as_far_and_no_further(kind, seed):
    detector, rng, steps = detector_of(TWO_STATES, kind), np.random.default_rng(seed), 8
    A, L, direction = TWO_STATES.plant.A, TWO_STATES.gain, rng.normal(size=2)
    powers = [np.linalg.matrix_power(A, k) for k in reversed(range(steps))]
    effect = np.ravel([-direction @ power @ L for power in powers])
    found = minimize(
        lambda r: -effect @ r,
        0.1 * rng.normal(size=2 * steps),
        jac=lambda r: -effect,
        method="SLSQP",
        constraints={
            "type": "ineq",
            "fun": lambda r: margins(detector, r.reshape(-1, 2)),
        },
        options={"ftol": 1e-11, "maxiter": 500},
    )
    assert margins(detector, found.x.reshape(-1, 2)).min() > -1e-6
    both = gc.attack_impact(detector, steps).support([direction, -direction])
    assert -found.fun == pytest.approx(both.mean(), rel=1e-6)


@pytest.mark.slow
@pytest.mark.parametrize("kind", ["cusum", "windowed"])
def test_a_slow_oscillation_is_followed_to_its_end(kind):
    """Over 300,000 steps, the attacker can do little better than a constant z of 3."""
    turn = np.array([[np.cos(1e-3), np.sin(1e-3)], [-np.sin(1e-3), np.cos(1e-3)]])
    design = plant(0.9999 * turn, np.eye(2)).design_observer(
        sensor_noise=1, process_noise=[1e-4] * 2
    )
    reach = gc.attack_impact(detector_of(design, kind)).support([1, 0])
    steady = gc.attack_impact(gc.Detector(design, 3)).support([1, 0])
    assert (1 - 1e-7) * steady < reach < 1.001 * steady


@pytest.mark.slow
def test_the_search_converges_within_the_limits_at_any_scale():
    rng = np.random.default_rng(0)
    for _ in range(40):
        lags = np.arange(int(10 ** rng.uniform(1, 3)))[::-1]
        decay, speed = 10 ** rng.uniform(-3, 1), 10 ** rng.uniform(-3, 0)
        maps = (np.exp(-decay * lags) * np.cos(speed * lags))[None, :, None]
        threshold, drift = 10 ** rng.uniform(-3, 5), 10 ** rng.uniform(-2, 2)
        z = best_within_cusum(maps, threshold, drift).ravel() ** 2
        walk = np.append(0, np.cumsum(z - drift))
        assert (walk - np.minimum.accumulate(walk)).max() == pytest.approx(
            threshold, 0.01
        )
        window = rng.integers(2, 200)
        z = best_within_windows(maps, threshold, window).ravel() ** 2
        assert np.convolve(z, np.ones(window)).max() == pytest.approx(threshold)


def test_closed_forms_of_an_integrator():
    """Every sample counts alike, so the attacker spreads the allowance evenly."""
    design = plant(1, 1).design_observer(sensor_noise=1, gain=0.5)
    unit, steps = 0.5 * np.sqrt(4 / 3), 3000  # L times the residual's deviation
    for kind, z in {"chi2": 9, "windowed": 3, "cusum": 3 + 9 / steps}.items():
        reach = gc.attack_impact(detector_of(design, kind), steps).support([1])
        assert reach == pytest.approx(steps * unit * np.sqrt(z), rel=1e-9)


@pytest.mark.parametrize(
    ("threshold", "settings"),
    [
        (9, {"kind": "ewma", "smoothing": 1}),
        (9, {"kind": "windowed", "window": 1}),
        (0, {"kind": "cusum", "drift": 9}),
        (9, {"kind": "persistence", "count": 1, "window": 4}),
    ],
)
def test_settings_that_amount_to_chi2(threshold, settings):
    ours, chi2 = (
        gc.Detector(TWO_STATES, threshold, **settings),
        gc.Detector(TWO_STATES, 9),
    )
    reach = gc.attack_impact(ours).support([1, 2])
    assert reach == pytest.approx(gc.attack_impact(chi2).support([1, 2]))


@every_kind
def test_the_outline_touches_the_support(kind):
    impact = gc.attack_impact(detector_of(TWO_STATES, kind), 20)
    points = impact.plot().axes[0, 0].lines[0].get_xydata()
    directions = np.random.default_rng(0).normal(size=(9, 2))
    reached = (directions @ points.T).max(axis=1)
    np.testing.assert_allclose(reached, impact.support(directions), rtol=1e-3)


@pytest.mark.parametrize("steps", [None, 1, 40])
def test_persistence_has_no_bound_and_says_why(steps):
    system = plant(np.diag([0.5, 0.8]), [[1, 0]])
    design = system.design_observer(sensor_noise=1, gain=[0.2, 0])
    detector = gc.Detector(design, 9, kind="persistence", count=3, window=5)
    impact, why = gc.attack_impact(detector, steps), "2 in every 5 may be of any size"
    assert not impact.bounded
    assert why in repr(impact)
    assert impact.support(np.eye(2)).tolist() == [np.inf, 0]
    for call in impact.plot, lambda: impact.worst_residuals([1, 0]):
        with pytest.raises(ValueError, match=why):
            call()


def test_other_kinds_are_refused_with_the_reason():
    outliers = gc.GMMNoise([0.9, 0.1], [0, 0], [1, 25])
    design = plant(0.5, 1).design_observer(sensor_noise=outliers, gain=0.2)
    for kind, more in ("likelihood", {}), ("matched", {"faults": [gc.SensorBias(1)]}):
        with pytest.raises(ValueError, match=f"{kind}.*no sum of squares.*'ewma'"):
            gc.attack_impact(gc.Detector(design, 9, kind=kind, **more))


def test_an_attack_that_would_wrap_warns():
    design = plant(0.5, 1).design_observer(sensor_noise=1, gain=0.2, wrap=[20])
    gc.attack_impact(gc.Detector(design, 9), 5).worst_residuals([1])
    with pytest.warns(UserWarning, match="only an upper bound"):
        gc.attack_impact(gc.Detector(design, 200, kind="cusum"), 5).worst_residuals([1])
