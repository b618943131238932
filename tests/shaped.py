"""Random plants in open and closed loop with a clear fault of each shape, in NumPy."""

from typing import NamedTuple

import control as ct
import numpy as np
from scipy.signal import lfilter

SHAPES = "bias", "drift", "gain", "stuck", "noise"


class Trial(NamedTuple):
    plant: ct.StateSpace
    noises: dict
    healthy: tuple  # a long log
    log: tuple
    signal: str
    shape: str
    onset: int
    size: float


def trial(seed, shape, closed, rows=1000):
    rng = np.random.default_rng(seed)
    n, p, m = rng.integers(2, 5), rng.integers(2, 4), rng.integers(1, 3)
    A = rng.normal(size=(n, n))
    A *= rng.choice([0.6, 0.9, 0.97]) / np.abs(np.linalg.eigvals(A)).max()
    B, C = rng.normal(size=(n, m)), rng.normal(size=(p, n))
    plant, sensor, process = ct.ss(A, B, C, 0, dt=0.1), 0.1, 0.03
    K = closed * ct.dlqr(A, B, np.eye(n), 10 * np.eye(m))[0]
    L = ct.dlqe(A, np.eye(n), C, process**2 * np.eye(n), sensor**2 * np.eye(p))[0]
    j, onset = rng.integers(p + m), int(rng.integers(rows // 5, 3 * rows // 4))
    sizes = {"bias": 0.7, "drift": 0.05, "gain": 0.3, "stuck": 0, "noise": 0.6}
    size = sizes[shape] * rng.uniform(0.7, 1.3)
    size *= 1 if shape == "noise" else rng.choice([-1, 1])

    def run(rows, onset):
        pole = rng.choice([0.5, 0.9, 0.98])
        command = lfilter(
            [(1 - pole**2) ** 0.5], [1, -pole], rng.normal(size=(m, rows))
        )
        x, estimate = np.zeros((2, n))
        y, u, last = np.empty((p, rows)), np.empty((m, rows)), 0.0

        def spoil(values, first, k):
            nonlocal last
            if not 0 <= (i := j - first) < len(values):
                return values
            values, own = values.copy(), values[i]
            if k >= onset:
                values[i] = {
                    "bias": own + size,
                    "drift": own + size * 0.1 * (k - onset),
                    "gain": own * (1 + size),
                    "stuck": last,
                    "noise": own + size * rng.normal(),
                }[shape]
            last = values[i]
            return values

        for k in range(rows):
            y[:, k] = spoil(C @ x + sensor * rng.normal(size=p), 0, k)
            u[:, k] = command[:, k] - K @ estimate
            x = A @ x + B @ spoil(u[:, k], p, k) + process * rng.normal(size=n)
            estimate = A @ estimate + B @ u[:, k] + L @ (y[:, k] - C @ estimate)
        return y, u

    noises = {"sensor_noise": [sensor**2] * p, "process_noise": [process**2] * n}
    name = [*plant.output_labels, *plant.input_labels][j]
    log = run(rows, onset)
    return Trial(plant, noises, run(6000, np.inf), log, name, shape, onset, size)
