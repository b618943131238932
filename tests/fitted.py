"""Noises to fit, and the rates that detectors have under the true ones."""

from functools import lru_cache

import control as ct
import numpy as np
from scipy.signal import lfilter

import control_gchi2 as gc
from control_gchi2._detector.detector import parts_of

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
def record(tail, place, steps, seed=0):
    """Outputs of the plant of `observer` under the true noise."""
    rng = np.random.default_rng(seed)
    x = TAILS[tail](rng, steps)
    if place == "sensor":
        return x
    state = lfilter([0, 1], [1, -0.9], x)
    if place == "innovation":
        return x + 0.2 * state
    return state + rng.normal(0, _OTHER**0.5, steps)


def true_rate(detector, tail, place, steps=1_000_000):
    return detector.run(record(tail, place, steps)).alarms[1000:].mean()


def true_run_length(detector, tail, place, runs=1000, steps=1000):
    """Of runs that start afresh on pieces of one record; some end without an alarm."""
    statistic = parts_of(detector).statistic
    y = record(tail, place, runs * steps)
    residuals = lfilter([1, -0.9], [1, -0.7], y).reshape(runs, steps, 1)[1:]
    start, threshold = statistic.initial_memory(runs - 1), detector.threshold
    values, _ = statistic.update(statistic.whitener(residuals), start, threshold)
    alarms = values > threshold
    waits = np.where(alarms.any(axis=1), alarms.argmax(axis=1) + 1, steps)
    return waits.sum() / max(alarms.any(axis=1).sum(), 1e-9)
