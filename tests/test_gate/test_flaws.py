"""Warnings about what a gate's log means. Any other warning fails a test."""

import numpy as np
import pandas as pd
import pytest
from cases import shared
from scipy.signal import lfilter
from scipy.stats import chi2

import control_gchi2 as gc
from control_gchi2._gate.flaws import FilterLog

NAMES = ["north", "east", "down"]


def normal(*shape, seed=0):
    return np.random.default_rng(seed).normal(size=shape)


def table(rows):
    return pd.DataFrame(rows, columns=NAMES)


def flaws(r, variance=1.0):
    """The kinds of flaw in (T, p) residuals at 1%, without the cost of calibrating."""
    names = list(map(str, range(r.shape[1])))
    variances, white = None, None
    if variance is not None:
        variances, white = [np.broadcast_to(variance, r.shape)], (r / variance**0.5).T
    log = FilterLog([r], variances, white, names, 0.01, "chi2", None)
    return [flaw.kind for flaw in log.flaws()]


def warned(words, *arguments, **keywords):
    with pytest.warns(gc.DataWarning, match=words) as raised:
        gate = gc.calibrate_gate(0.01, *arguments, **keywords)
    assert len(raised) == 1
    return gate


# Not measured


@pytest.mark.parametrize("cov", [1.0, None])
@pytest.mark.parametrize("kind", ["chi2", "cusum"])
def test_zeros_are_named_by_component(cov, kind):
    r = normal(2000, 3)
    r[np.arange(2000) % 4 > 0, 1:] = 0
    warned("75% .* of 'east', 'down' are exactly zero.*NaN", table(r), cov, kind=kind)


@pytest.mark.parametrize("marker", [999, 1e9, 1e30])
def test_huge_variances_are_named_and_the_remedy_works(marker):
    r, variances = normal(6000, 3), np.ones((6000, 3))
    variances[np.arange(6000) % 2 > 0, 2] = marker
    warned("50% .* of 'down' have a huge variance.*NaN", table(r), variances)
    r[variances > 1] = np.nan
    gate = gc.calibrate_gate(0.01, r, variances)
    assert gate.threshold == pytest.approx(chi2.isf(0.01, 3), rel=0.1)


def test_huge_variances_that_are_true_or_few_are_no_flaw():
    variances = np.where(np.arange(2000) % 2, 1e6, 1)[:, None]
    assert not flaws(normal(2000, 1) * variances**0.5, variances)
    variances[20:] = 1
    assert not flaws(normal(2000, 1), variances)


@pytest.mark.parametrize("cov", [1.0, None])
def test_a_held_component_is_named(cov):
    r = normal(3000, 3)
    r[:, 1] = np.repeat(r[:600, 1], 5)
    warned("80% .* of 'east' are repeated.*NaN", table(r), cov)


@pytest.mark.parametrize("step", [1e-6, 0.01, 0.2])
def test_fine_rounding_hides_neither_zeros_nor_holds(step):
    r = (normal(4000, 1) / step).round() * step
    assert flaws(np.repeat(r, 2, axis=0)) == ["held values"]
    r[::2] = 0
    assert flaws(r) == ["zeros"]


def test_a_transient_is_not_looked_at():
    r = normal(3000)
    r[:500] = np.repeat(r[:100], 5)
    gc.calibrate_gate(0.01, r, 1.0, transient=500)


# Sizes in place of residuals


@pytest.mark.parametrize(("dof", "cov"), [(1, None), (1, 1.0), (3, None), (3, 0.5)])
def test_a_ratio_is_no_residual_but_its_root_serves(dof, cov):
    ratio = (normal(3000, dof) ** 2).sum(axis=1) / 25
    warned("all positive.*square root.*cov=1", ratio, cov)
    gate = gc.calibrate_gate(0.01, np.sqrt(ratio), cov=1)
    assert np.mean(ratio > gate.threshold) == pytest.approx(0.01, abs=1e-3)


# A tail that was cut off


@pytest.mark.parametrize("dropped", [True, False])
@pytest.mark.parametrize("gated", ["sum", "each axis", "one axis", "traces"])
def test_an_earlier_gate_is_seen(gated, dropped):
    variances = np.random.default_rng(1).uniform(1, 4, (6000, 3)) * [1, 1, 9]
    w = normal(6000, 3)
    z = {
        "sum": (w**2).sum(axis=1),
        "each axis": (w**2).max(axis=1),
        "one axis": w[:, 1] ** 2,
        "traces": (w**2 * variances).sum(axis=1) / variances.sum(axis=1),
    }[gated]
    r, kept = w * variances**0.5, z < np.quantile(z, 0.985)
    r[~kept] = np.nan
    rows = kept if dropped else slice(None)
    warned("cut off.*before the gate", r[rows], variances[rows])


def test_a_wide_gate_on_heavy_tails_is_seen_without_a_covariance():
    r = np.random.default_rng(0).standard_t(3, 8000)
    warned("cut off", r[np.abs(r) < 5])


# Healthy logs


def noises(rng, shape):
    def gauss():
        return rng.normal(size=shape)

    def flat():
        return rng.uniform(-1, 1, shape)

    outliers = gauss() * np.where(rng.random(shape) < 0.03, 8, 1)
    return {
        "Gaussian": gauss(),
        "Cauchy": rng.standard_cauchy(shape),
        "outliers": outliers,
        "outliers behind a filter": lfilter([1, -1], [1, -0.7], outliers, axis=0),
        "skewed": rng.exponential(size=shape) - 1,
        "far from zero": gauss() + 20,
        "uniform": flat(),
        "uniform behind a filter": lfilter([1, -1], [1, -0.9], flat(), axis=0),
        "a sine, cubed": np.sin(np.pi * flat()) ** 3,
        "triangular": flat() + flat(),
        "correlated": lfilter([1], [1, -0.3], gauss(), axis=0),
        "loud at times": gauss() * np.exp(lfilter([0.2], [1, -0.95], gauss(), axis=0)),
        "rounded outliers": (outliers / 3).round(),
        **{f"steps of {q}": (gauss() / q).round() * q for q in (0.1, 0.5, 2, 4)},
    }


@pytest.mark.parametrize("shape", [(100, 2), (1000, 1), (5000, 2)])
def test_healthy_logs_have_no_flaw(shape):
    for name, r in noises(np.random.default_rng(0), shape).items():
        assert not flaws(r), name


@pytest.mark.slow
def test_false_warnings_are_rare():
    rng = np.random.default_rng(1)
    found = [
        bool(flaws(r, variance))
        for shape in [(100, 1), (300, 3), (1000, 1), (3000, 3), (20_000, 1)] * 4
        for r in noises(rng, shape).values()
        for variance in (1.0, None)
    ]
    assert np.mean(found) < 0.01


# Lock-out


def tracked(order, axes, cause, gates, rows=10_000):
    """Whitened innovations (gates, T, axes), and rms errors, of filters with a gate.

    Each axis is a chain of `order` integrators. A gate is (threshold, the rejection in
    a row from which all is accepted).
    """
    rng, (limits, patience) = np.random.default_rng(0), np.transpose(gates)
    A, q = np.eye(order) + np.eye(order, k=1), [0.1, 0.05][order - 1]
    Q = np.diag([0] * (order - 1) + [q**2])
    kicks, noise = q * rng.normal(size=(2, rows, axes)) / [[[1]], [[q]]]
    rare = rng.random((rows, 1)) < 0.01
    if cause == "jumps":
        kicks *= np.where(rare, [50, 10][order - 1], [1, 0.2][order - 1])
    if cause == "outliers":
        noise *= np.where(rare, 8, 1)
    error, P = np.zeros((len(gates), order, axes)), np.tile(Q, (len(gates), 1, 1))
    white, errors, misses = [], [], np.zeros(len(gates))
    for kick, v in zip(kicks, noise, strict=True):
        error, P = A @ error, A @ P @ A.T + Q
        error[:, -1] += kick
        r, S = error[:, :1] + v, P[:, :1, :1] + 1
        white.append((r / S**0.5)[:, 0])
        misses = (misses + 1) * ((white[-1] ** 2).sum(axis=1) > limits)
        K = P[..., :1] / S * ((misses == 0) | (misses >= patience))[:, None, None]
        error, P = error - K * r, P - K * S * K.swapaxes(1, 2)
        errors.append(error[:, 0].copy())
    return np.swapaxes(white, 0, 1), np.sqrt(np.mean(np.square(errors), axis=(0, 2)))


@pytest.mark.slow
@pytest.mark.parametrize("axes", [1, 3])
@pytest.mark.parametrize("order", [1, 2])
@pytest.mark.parametrize("cause", ["jumps", "outliers", "nothing"])
def test_it_warns_of_lock_out_where_pasting_does_harm(cause, order, axes):
    (white,), (ungated,) = tracked(order, axes, cause, [(np.inf, np.inf)])
    if cause == "jumps":
        threshold = warned("lock out.*third rejection", white, 1.0).threshold
    else:
        threshold = gc.calibrate_gate(0.01, white, 1.0).threshold
    gates = [(threshold, np.inf), (threshold, 3)]
    pasted, recovering = tracked(order, axes, cause, gates)[1] / ungated
    assert recovering < 1.2
    # Under Gaussian noise a tracker still locks out now and then, without a sign.
    if cause != "nothing":
        assert pasted > 5 if cause == "jumps" else pasted < 1


def jumps(rows=6000):
    """The innovations of a filter with a gain of 0.1, on a level that jumps."""
    steps = 6 * normal(rows, seed=1) * (np.arange(rows) % 150 == 0)
    return normal(rows, seed=2) + lfilter([1], [1, -0.9], steps)


@pytest.mark.parametrize("cov", [1.0, None])
def test_lock_out_is_seen_in_a_slow_component_of_any_unit(cov):
    r = normal(12_000, 3)
    r[::2, 2], r[1::2, 2] = jumps(), np.nan
    r[:, 2] *= 1e-4
    assert flaws(r, cov and np.array([1, 1, 1e-8])) == ["lock-out"]


def test_lock_out_names_the_component_and_spares_kinds_that_only_alarm():
    r = normal(6000, 3)
    r[:, 1] = jumps()
    warned("persist, most of all in 'east'.*lock out", table(r), 1.0)
    log = FilterLog([r], None, None, NAMES, 0.01, "ewma", None)
    assert not log.flaws()


def test_strong_correlation_is_a_flaw_of_a_kalman_filter_alone():
    r = lfilter([1], [1, -0.9], normal(5000, 1), axis=0)
    assert flaws(r) == ["lock-out"]
    assert not flaws(r, None)


# Real logs


def test_a_real_robots_log_has_no_flaw():
    log = pd.read_csv(shared("data", "uwb", "innovations.csv"))
    for each in log, log.pivot(index="t", columns="anchor"):
        r, S = (np.c_[each[name].to_numpy()] for name in ("innovation", "variance"))
        assert not flaws(r, S)
        assert not flaws(r, None)


def drive(gate):
    """The (t, r, S) of each pseudorange, and the horizontal rms error's second half.

    The EKF's states are east, north, up, heading, clock, its rate and GLONASS's offset.
    """
    odometry = pd.read_csv(shared("data", "gnss", "drive.csv")).to_numpy()
    ranges = pd.read_csv(shared("data", "gnss", "ranges.csv")).to_numpy()
    epochs = np.split(ranges, np.flatnonzero(np.diff(ranges[:, 0])) + 1)
    x = np.array([0, 0, 0, 1.26, -136946.4, -49.2, -3.8])
    P = np.diag([25, 25, 25, 0.01, 100, 1, 100])
    Q = np.diag([0.05, 0.05, 0.01, 1e-5, 0.05, 0.005, 1e-4])
    log, errors, before = [], [], 0
    for (t, speed, turn, *true), epoch in zip(odometry, epochs, strict=True):
        dt, before, F = t - before, t, np.eye(7)
        east, north = speed * dt * np.cos(x[3]), speed * dt * np.sin(x[3])
        F[0, 3], F[1, 3], F[4, 5] = -north, east, dt
        x = x + np.array([east, north, 0, turn * dt, x[5] * dt, 0, 0])
        P = F @ P @ F.T + Q * dt
        for _, _, glonass, measured, std, *satellite in epoch:
            distance = np.linalg.norm(sight := x[:3] - satellite)
            H = np.array([*sight / distance, 0, 1, 0, glonass])
            r, S = measured - distance - H[4:] @ x[4:], H @ P @ H + std**2
            log.append((t, r, S))
            if r * r / S <= gate:
                K = P @ H / S
                x, P = x + K * r, P - np.outer(K, K) * S
        errors.append(np.sum((x[:2] - true[:2]) ** 2))
    return np.transpose(log), np.mean(errors[len(errors) // 2 :]) ** 0.5


@pytest.mark.slow
def test_among_tall_buildings_the_table_rejects_more_and_estimates_better():
    (t, r, S), _ = drive(np.inf)
    first = t < np.median(np.unique(t))
    ours = gc.calibrate_gate(0.01, r[first], S[first]).threshold
    for gate, rejected, error in (ours, 0.012, 35.5), (chi2.isf(0.01, 1), 0.25, 21.2):
        (_, r, S), found = drive(gate)
        assert np.mean(r * r / S > gate) == pytest.approx(rejected, rel=0.1)
        assert found == pytest.approx(error, abs=0.1)
