"""Any log gives a diagnosis, or an error that says what is wrong with it."""

import warnings

import control as ct
import numpy as np
import pytest
from scipy.signal import lfilter

import control_gchi2 as gc


def random_detector(rng):
    """A tuned, calibrated or fitted detector, and a function that gives its logs."""
    n, p, m = rng.integers(1, 4), rng.integers(1, 4), rng.integers(1, 3)
    A = rng.normal(size=(n, n))
    A *= rng.choice([0, 0.2, 0.9, 0.995]) / np.abs(np.linalg.eigvals(A)).max()
    B, C = rng.normal(size=(n, m)), rng.normal(size=(p, n))
    plant = ct.ss(A, B, C, rng.choice([0, 1]) * rng.normal(size=(p, m)), 1)
    observer = plant.design_observer(sensor_noise=[0.1] * p, process_noise=[0.01] * n)

    def log(rows):
        u = lfilter([0.3], [1, -0.9], rng.normal(size=(m, rows)))
        y = gc.simulate(observer, rows, u, rng=rng).outputs
        return np.array(y).reshape(p, rows), u

    if (how := rng.integers(3)) == 0:
        return gc.Detector(observer, 20), log
    if how == 1:
        return gc.calibrate_detector(observer, 0.01, *log(800)), log
    return gc.fit_detector(0.01, *log(800), order=rng.integers(1, 3)), log


def spoil(signal, rng):
    """Change some rows of one signal, in place."""
    start = rng.choice([0, len(signal) - 1, *rng.integers(len(signal), size=4)])
    part = signal[start : start + rng.choice([1, 5, 60, len(signal), len(signal)])]
    k, size = (
        np.arange(len(part)),
        rng.choice([-1, 1]) * 10.0 ** rng.choice([0, 1.5, 6]),
    )
    changes = [
        part + size,
        part + size * k / 50,
        part + size * rng.standard_cauchy(len(k)),
        part + size * np.sin(k / 3),
        part * rng.choice([0, 0.1, -1, 1000]),
        part.round(),
        np.where(k % rng.integers(2, 9), np.nan, part),
        part[0],
        rng.choice([np.nan, np.nan, np.inf, -9999, 1e300]),
    ]
    part[:] = changes[rng.integers(len(changes))]


def check(seed):
    rng = np.random.default_rng(seed)
    with warnings.catch_warnings(action="ignore"):
        detector, log = random_detector(rng)
    y, u = log(rows := rng.choice([1, 4, 30, 300, 300, 300]))
    signals = [*y, *y, *u]
    with np.errstate(all="ignore"):
        for i in rng.integers(len(signals), size=rng.integers(1, 4)):
            spoil(signals[i], rng)
    try:
        with warnings.catch_warnings(action="ignore", category=gc.DataWarning):
            found = detector.diagnose(y, u, max_faults=rng.choice([1, 4]))
    except ValueError as error:
        is_empty = (
            "all of outputs is missing" in str(error) and not np.isfinite(y).any()
        )
        is_absurd = "set them to NaN" in str(error) and (np.r_[y, u] > 1e100).any()
        if is_empty or is_absurd:
            return
        raise
    assert sum(found.probabilities.values()) == pytest.approx(1)
    assert "nan" not in repr(found)
    for each in found.findings:
        assert (
            0 <= each.onset_interval[0] <= each.onset <= each.onset_interval[1] < rows
        )
        assert np.isfinite([size.value for size in each.sizes.values()]).all()


@pytest.mark.parametrize("seed", range(5))
def test_a_few_spoiled_logs(seed):
    check(seed)


@pytest.mark.slow
@pytest.mark.parametrize("seed", range(5, 80))
def test_many_spoiled_logs(seed):
    check(seed)


def test_a_step_under_a_fit_of_the_first_order():
    y = lfilter([1], [1, -0.2], np.random.default_rng(0).normal(size=(3, 1500)))
    detector, log = gc.fit_detector(0.01, y[:, :1200], order=1), y[:, 1200:].copy()
    log[0, 150:] += 30
    found = detector.diagnose(log)
    assert (found.fault, found.onset) == ("y[0]", 150)
