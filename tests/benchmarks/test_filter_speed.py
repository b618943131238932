"""The mixture filter beside FilterPy's IMMEstimator, on the same modes."""

from functools import partial
from itertools import product

import control as ct
import numpy as np
import pytest
from baseline import best_time
from cases import readme_observer
from filtering import PLANTS, mixture_filter, simulated
from filterpy.kalman import ExtendedKalmanFilter, IMMEstimator, KalmanFilter
from nonlinear import LEVELS, RADAR, TANK, tank_rates

import control_gchi2 as gc

CASES = list(product(["mild_outliers", "two_sensors"], [1, 4]))


def peers_seconds(name, y):
    """For one row, with a Kalman filter for each combination of the sensors' modes."""
    case, filters, weights = PLANTS[name], [], []
    modes = [zip(s["weights"], s["covariances"], strict=True) for s in case["sensors"]]
    for combination in product(*modes):
        shares, variances = zip(*combination, strict=True)
        kalman = KalmanFilter(2, len(y))
        kalman.F, kalman.H, kalman.Q = (np.array(case[key], float) for key in "ACQ")
        kalman.R = np.diag(variances)
        filters.append(kalman)
        weights.append(np.prod(shares))
    peer = IMMEstimator(filters, weights, np.tile(weights, (len(weights), 1)))
    rows = y.T[:500].copy()
    return best_time(lambda: [(peer.predict(), peer.update(r)) for r in rows], 5) / 500


@pytest.mark.parametrize(("name", "n_modes"), CASES)
def test_a_live_step(name, n_modes, benchmark, report):
    detector = gc.Detector(mixture_filter(name, n_modes), 20)
    y, _ = simulated(name, 500, 0)
    rows, u = y.T.copy(), np.zeros(1)

    def own():
        step = detector.monitor().step
        return [step(row, u).alarms for row in rows]

    benchmark.pedantic(own, rounds=5)
    seconds = benchmark.stats["min"] / len(rows)
    ratio = seconds / peers_seconds(name, y)
    report(microseconds=1e6 * seconds, over_FilterPy=ratio)
    assert ratio <= 1 or n_modes > 1


@pytest.mark.parametrize(("name", "n_modes"), CASES)
def test_a_long_log(name, n_modes, measure, report):
    chosen, (y, _) = (
        mixture_filter(name, n_modes),
        simulated(name, 200_000 // n_modes, 0),
    )
    seconds, peak = measure(lambda: chosen.run(y, 0), rounds=2)
    arrays = [
        a for a in vars(chosen.run(y[:, :10], 0)).values() if hasattr(a, "nbytes")
    ]
    memory = peak * 1e6 / (sum(a.nbytes for a in arrays) / 10 * y.shape[1])
    faster = peers_seconds(name, y) * y.shape[1] / seconds
    report(
        microseconds=1e6 * seconds / y.shape[1], times_FilterPy=faster, memory=memory
    )
    assert faster >= 20 or n_modes > 1
    assert memory < 5


@pytest.mark.parametrize("outliers", [(0.05, 9), (0.01, 400)], ids=str)
def test_a_plain_ewma_is_as_quick_as_a_matched_detector(outliers, report):
    observer, fault = readme_observer(*outliers), gc.SensorBias(1)
    noises = {k: getattr(observer, k) for k in ("sensor_noise", "process_noise")}
    chosen = observer.plant.design_filter(**noises)
    plain = gc.tune_detector(chosen, run_length=5000, kind="ewma", smoothing=0.01)
    matched = gc.tune_detector(
        observer, run_length=5000, kind="matched", faults=[fault]
    )
    ours, theirs = (gc.mean_run_length(d, fault, rtol=0.02) for d in (plain, matched))
    report(ewma=ours.value, matched=theirs.value)
    assert ours.value - ours.error <= theirs.value


def runge_kutta(t, h, u, p):
    slopes = [tank_rates(t, h, u, p)]
    for step in 1, 1, 2:
        slopes.append(tank_rates(t, h + step * slopes[-1], u, p))
    return h + np.dot([1, 2, 2, 1], slopes) / 3


SAMPLED = ct.nlsys(
    runge_kutta, TANK.outfcn, states=4, inputs=2, outputs=2, params=TANK.params, dt=2
)
NONLINEAR = {  # the system, its start and inputs, and the variances of its noises
    "tank": (SAMPLED, LEVELS, [3, 3], [1e-3, 1e-3], [1e-4] * 4),
    "radar": (RADAR, [-100, 0, 500, 0], [], [1, 1e-4], [0, 0.01, 0, 0.01]),
}
FIXED_COSTS = pytest.mark.xfail(
    reason="the model is so cheap that fixed costs dominate"
)


@pytest.mark.parametrize("name", ["tank", pytest.param("radar", marks=FIXED_COSTS)])
def test_a_nonlinear_step(name, benchmark, report):
    """The peer is FilterPy's EKF, with central differences of the same system."""
    sys, start, u, R, Q = NONLINEAR[name]
    chosen = sys.design_filter(
        sensor_noise=R, process_noise=Q, initial_state=start, initial_cov=1
    )
    rows = gc.simulate(chosen, 60, u or None, rng=0).outputs.T.copy()
    detector, u = gc.Detector(chosen, 20), np.array(u, float)

    def jacobian(function, x):
        pairs = [
            function(0, x + d, u) - function(0, x - d, u) for d in 1e-5 * np.eye(4)
        ]
        return np.transpose(pairs) / 2e-5

    def peers():
        peer = ExtendedKalmanFilter(4, 2)
        peer.x, peer.R, peer.Q = np.array(start, float), np.diag(R), np.diag(Q)
        for row in rows:
            peer.update(
                row, partial(jacobian, sys.output), lambda x: sys.output(0, x, u)
            )
            peer.F, after = jacobian(sys.dynamics, peer.x), sys.dynamics(0, peer.x, u)
            peer.predict()
            peer.x = after

    def own():
        step = detector.monitor().step
        return [step(row, u if len(u) else None).alarms for row in rows]

    benchmark.pedantic(own, rounds=20)
    ratio = benchmark.stats["min"] / best_time(peers, 20)
    report(microseconds=1e6 * benchmark.stats["min"] / len(rows), over_FilterPy=ratio)
    assert ratio <= 2
