"""A plant with three sensors, simulated with NumPy and SciPy alone.

Each variant has the one trait that an option of the observer is there for.
"""

from functools import cache

import numpy as np
from scipy.signal import lfilter

B, C = np.array([1.0, 0, 0]), np.array([[1, 0.3, 0], [0, 1, 0], [0, 0, 1.0]])
SENSOR, PROCESS = 0.2, 0.1  # standard deviations
OUTLIERS, WIDE = 0.03, 1.0  # share and standard deviation, on the first sensor
LOAD = np.array([0, 1.0, 0])  # where an unknown input enters
SHARED = np.array([0.1, 0, 0, 0.15, 0, 0])  # one noise, on the states and the outputs
DRIFT = 0.9, 0.2, 0.05  # pole, mean and deviation of a filtered noise on sensor 0
PERIOD = 20.0  # at which the last output wraps
POINT = {"outputs": np.array([50.0, -20, 5]), "inputs": np.array([3.0])}
OFFSET = 30.0  # of the first sensor
ERROR = 0.02  # of the true plant's first pole


def dynamics(variant, error=0.0):
    last = 1.0 if variant == "wrap" else 0.5
    return np.array([[0.8 + error, 0, 0], [0.2, 0.7, 0], [0, 0.2, last]])


@cache
def healthy(variant, rows, runs, seed, in_motion=False):
    """Outputs (runs, 3, rows) and the input (rows,), from rest unless `in_motion`."""
    rng, k = np.random.default_rng(seed), np.arange(rows)
    A = dynamics(variant, ERROR * (variant == "plants"))
    u = 0.3 * np.sin(k / 40) + 0.1 * np.sin(k / 17)
    pushes = PROCESS * rng.normal(size=(rows, runs, 3)) + u[:, None, None] * B
    y = SENSOR * rng.normal(size=(rows, runs, 3))
    y[..., 0] *= np.where(rng.random((rows, runs)) < OUTLIERS, WIDE / SENSOR, 1)
    if variant == "disturbance":
        pushes += rng.uniform(-1, 1, (rows // 25 + 1, runs, 1))[k // 25] * LOAD
    if variant == "joint":
        shared = rng.normal(size=(rows, runs, 1)) * SHARED
        pushes, y = pushes + shared[..., :3], y + shared[..., 3:]
    if variant == "filtered":
        pole, mean, deviation = DRIFT
        drive = rng.normal(mean, deviation, (rows + 200, runs))
        y[..., 0] += lfilter([0, 1], [1, -pole], drive, axis=0)[200:]
    x = 3.0 * in_motion * rng.normal(size=(runs, 3))
    for row, push in zip(y, pushes, strict=True):
        row += x @ C.T
        x = x @ A.T + push
    if variant == "wrap":
        y[..., 2] %= PERIOD
    if variant == "operating point":
        y, u = y + POINT["outputs"], u + POINT["inputs"]
    return y.transpose(1, 2, 0), u


def damaged(y, u, damage):
    """Copies of one run's signals, with what a logger loses."""
    y, u, k = y.copy(), u.copy(), np.arange(len(u))
    if damage == "holes":
        y[np.random.default_rng(0).random(y.shape) < 0.05] = np.nan
    elif damage == "slow sensor":
        y[1, k % 10 > 0] = np.nan
    elif damage == "dead sensor":
        y[1, 20:] = np.nan
    elif damage == "slow input":
        u[k % 10 > 0] = np.nan
    elif damage == "dead input":
        u[300:] = np.nan
    return y, u


def own_filter(y, u):
    """The innovations (rows, 3) and covariances of a user's own Kalman filter."""
    A, x, P = dynamics("Kalman"), np.zeros(3), np.eye(3)
    residuals, covs = np.empty(y.T.shape), np.empty((len(u), 3, 3))
    for k, row in enumerate(y.T):
        residuals[k], covs[k] = row - C @ x, C @ P @ C.T + SENSOR**2 * np.eye(3)
        seen = ~np.isnan(row)
        gain = P @ C[seen].T @ np.linalg.inv(covs[k][np.ix_(seen, seen)])
        x = A @ (x + gain @ residuals[k, seen]) + B * u[k]
        P = A @ (P - gain @ C[seen] @ P) @ A.T + PROCESS**2 * np.eye(3)
    return residuals, covs
