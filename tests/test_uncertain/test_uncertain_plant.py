"""What allowing for a family of plants keeps, and what it costs."""

import warnings

import numpy as np
import pytest
from cases import motor, motor_plant, plant

import control_gchi2 as gc

pytestmark = pytest.mark.slow

PERIOD = 250  # of the square wave, in samples


def smallest(alarms):
    """The least size, to 2%, at which `alarms` holds."""
    low, high = 1e-3, 1e3
    while high > 1.02 * low:
        middle = (low * high) ** 0.5
        low, high = (low, middle) if alarms(middle) else (middle, high)
    return high


@pytest.mark.parametrize("options", [{}, {"kind": "ewma", "smoothing": 0.05}], ids=str)
def test_the_motor(options, report):
    """The current bias that alarms within a period, 9 times in 10, on every corner."""
    design, steps = motor()[0], 42 * PERIOD
    corners = [motor_plant(r, j)[:, 0] for r in (0.9, 1.1) for j in (0.9, 1.1)]
    noises = {
        "sensor_noise": design.sensor_noise,
        "process_noise": design.process_noise,
    }
    square = 12 * np.sign(np.sin(2 * np.pi * (np.arange(steps) + 0.5) / PERIOD))
    plain = gc.tune_detector(design, 1 / 3.6e9, **options)
    robust = gc.tune_detector(design, 1 / 3.6e9, plants=corners, **options)
    logs = {
        name: [(gc.simulate(s, steps, u, rng=0, **noises).outputs, u) for s in corners]
        for name, u in [("active", square), ("quiet", 0 * square)]
    }
    safe = max(plain.run(*log).statistic.max() for log in logs["active"])
    assert not any(robust.run(*log).alarms.any() for log in logs["active"])
    onsets = np.arange(20) * (2 * PERIOD + 13) + PERIOD

    def bias(detector, name):
        def caught(size):
            shares = []
            for y, u in logs[name]:
                hits = []
                for onset in onsets[:-1]:
                    part = slice(onset + PERIOD)
                    faulty = y[:, part].copy()
                    faulty[1, onset:] += size
                    hits.append(detector.run(faulty, u[part]).alarms[onset:].any())
                shares.append(np.mean(hits))
            return min(shares) >= 0.9

        return smallest(caught)

    raised = gc.Detector(design, safe, **options)
    found = {
        "plain_quiet": bias(plain, "quiet"),
        "family_quiet": bias(robust, "quiet"),
        "family_active": bias(robust, "active"),
        "raised_quiet": bias(raised, "quiet"),
        "raised_active": bias(raised, "active"),
    }
    report(threshold=robust.threshold, raised=safe, **found)
    assert found["family_quiet"] < 1.25 * found["plain_quiet"]
    assert found["family_quiet"] < found["raised_quiet"] / 3


def test_random_plants(report):
    """Plants between the corners, under large inputs of several shapes."""
    rate, steps, ratios = 0.01, 10_000, {"plain": [], "family": []}
    kinds = [
        {},
        {"kind": "ewma", "smoothing": 0.05},
        {"kind": "windowed", "window": 10},
        {"kind": "cusum"},
        {"kind": "matched", "faults": [gc.ActuatorBias(0.3)]},
    ]
    for seed in range(30):
        rng, k = np.random.default_rng(seed), np.arange(steps)
        n, p, parameters = rng.integers(1, 5), rng.integers(1, 4), rng.integers(1, 3)
        A, B, C = (rng.normal(size=shape) for shape in [(n, n), (n, 1), (p, n)])
        A *= rng.choice([0.6, 0.85]) / np.abs(np.linalg.eigvals(A)).max()
        # Each parameter scales some entries, and divides others.
        powers = [rng.integers(-1, 2, (parameters, *M.shape)) for M in (A, B, C)]

        def system(theta, matrices=(A, B, C), powers=powers):
            logs = np.log1p(0.05 * np.array(theta))
            A, B, C = (
                M * np.exp(np.tensordot(logs, power, 1))
                for M, power in zip(matrices, powers, strict=True)
            )
            return plant(A, C, B)

        noises = {"sensor_noise": np.ones(p), "process_noise": np.full(n, 0.1)}
        design = system([0] * parameters).design_observer(**noises)
        corners = [system(2 * np.array(c) - 1) for c in np.ndindex((2,) * parameters)]
        options = kinds[seed % len(kinds)]
        with warnings.catch_warnings(action="ignore", category=gc.AccuracyWarning):
            plain = gc.tune_detector(design, rate, **options)
        # The plain threshold is never above the family's own, so this errs high.
        family = gc.Detector(design, plain.threshold, plants=corners, **options)
        detectors = {"plain": plain, "family": family}
        shapes = (
            np.sign(np.sin(k / 20)),
            np.sin(k**2 / 7e3),
            rng.normal(size=steps),
            1 + 0 * k,
        )
        for u in (size * shape for shape in shapes for size in (3, 100, 1e4)):
            sys = system(rng.uniform(-1.5, 1.5, parameters).clip(-1, 1))
            y = gc.simulate(sys, steps, u, rng=rng, **noises).outputs
            for name, detector in detectors.items():
                ratios[name].append(detector.run(y, u).alarm_rate / rate)
    report(
        runs=len(ratios["family"]),
        **{f"{name}_median": float(np.median(r)) for name, r in ratios.items()},
        **{f"{name}_worst": float(max(r)) for name, r in ratios.items()},
    )
    assert max(ratios["family"]) < 1.5  # a hundred alarms, in clusters, vary that much
