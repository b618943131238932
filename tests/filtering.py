"""The mixture filter's reference plants, and a simulation of them in plain NumPy."""

import json
from functools import cache

import control as ct
import numpy as np
from cases import REFERENCE
from scipy import linalg, signal

import control_gchi2 as gc

PLANTS = {c["name"]: c for c in json.loads((REFERENCE / "filter.json").read_text())}


def problem(name):
    """The plant, and its noises as keywords."""
    case = PLANTS[name]
    process = gc.GMMNoise.gaussian(case["Q"])
    if kick := case["kick"]:
        mixture = gc.GMMNoise(kick["weights"], kick["means"], kick["covariances"])
        process += mixture.transform(np.c_[kick["direction"]])
    sensors = [gc.GMMNoise(**sensor) for sensor in case["sensors"]]
    plant = ct.ss(case["A"], [[0], [1]], case["C"], 0, dt=1)
    return plant, {"sensor_noise": sensors, "process_noise": process}


@cache
def mixture_filter(name, n_modes=None, **options):
    plant, noises = problem(name)
    return plant.design_filter(**noises, n_modes=n_modes, **options)


def _draw(mixture, size, rng):
    weights = np.divide(mixture["weights"], np.sum(mixture["weights"]))
    modes = rng.choice(len(weights), size, p=weights)
    spreads = np.sqrt(mixture["covariances"])[modes]
    return np.take(mixture["means"], modes) + spreads * rng.normal(size=size)


def simulated(name, rows, seed):
    """(outputs, rows) and (states, rows), from a plant that starts at zero."""
    case, rng = PLANTS[name], np.random.default_rng(seed)
    v = np.sqrt(np.diag(case["Q"]))[:, None] * rng.normal(size=(2, rows))
    if kick := case["kick"]:
        v += np.outer(kick["direction"], _draw(kick, rows, rng))
    (a, b), (_, d) = case["A"]  # all are upper triangular
    second = signal.lfilter([0, 1], [1, -d], v[1])
    x = np.array([signal.lfilter([0, 1], [1, -a], b * second + v[0]), second])
    return case["C"] @ x + [_draw(s, rows, rng) for s in case["sensors"]], x


def kalman_error(name):
    """The Kalman filter's steady mean squared error, after the row's update."""
    plant, noises = problem(name)
    R = np.diag([noise.cov.item() for noise in noises["sensor_noise"]])
    A, C = plant.A, plant.C
    P = linalg.solve_discrete_are(A.T, C.T, noises["process_noise"].cov, R)
    return np.trace(P - P @ C.T @ np.linalg.solve(C @ P @ C.T + R, C @ P))
