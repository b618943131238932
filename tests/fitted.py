"""Noises to fit, and the rates that detectors have under the true ones."""

from functools import lru_cache

import control as ct
import numpy as np
from scipy.signal import lfilter

import control_gchi2 as gc

PLANT = ct.ss(0.9, 0, 1, 0, dt=1)
TAILS = {
    "uniform": lambda rng, n: rng.uniform(-1.7, 1.7, n),
    "gaussian": lambda rng, n: rng.normal(size=n),
    "gamma": lambda rng, n: rng.gamma(2, 0.7, n),
    "lognormal": lambda rng, n: rng.lognormal(0, 0.7, n),
    "laplace": lambda rng, n: rng.laplace(0, 0.7, n),
    "t5": lambda rng, n: 0.8 * rng.standard_t(5, n),
    "t3": lambda rng, n: 0.6 * rng.standard_t(3, n),
    "contaminated": lambda rng, n: rng.normal(0, 1 + 9 * (rng.random(n) < 0.002)),
}
_OTHER = 0.25  # variance of the sensor noise, where the process noise is the fitted one


def fit(tail, samples, seed):
    return gc.GMMNoise.fit(TAILS[tail](np.random.default_rng([samples, seed]), samples))


def observer(noise, place):
    """With the noise on the sensor, on the state, or as a white innovation."""
    noises = {
        "sensor": {"sensor_noise": noise},
        "process": {"process_noise": noise, "sensor_noise": _OTHER},
        "innovation": {"joint_noise": noise.transform([[0.2], [1]])},
    }
    return gc.design_observer(PLANT, gain=0.2, **noises[place])


@lru_cache(maxsize=3)
def record(tail, place, steps):
    """Outputs of the plant of `observer` under the true noise."""
    rng = np.random.default_rng(0)
    x = TAILS[tail](rng, steps)
    if place == "sensor":
        return x
    state = lfilter([0, 1], [1, -0.9], x)
    if place == "innovation":
        return x + 0.2 * state
    return state + rng.normal(0, _OTHER**0.5, steps)


def true_rate(detector, tail, place, steps=1_000_000):
    return detector.run(record(tail, place, steps)).alarms[1000:].mean()
