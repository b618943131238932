"""What users do without this package: simulate the residual and count."""

import time

import numpy as np
from scipy import signal

STEPS = 1e8  # pins a rate of 1e-4 to 1%
_CHUNK = 2**15


def _sampler(noise):
    edges, means = np.cumsum(noise.weights)[:-1], noise.means
    values, vectors = np.linalg.eigh(noise.covariances)
    roots = vectors * np.sqrt(np.maximum(values, 0))[:, None]

    def sample(rng):
        modes = np.searchsorted(edges, rng.random(_CHUNK))
        samples = rng.standard_normal((_CHUNK, noise.dim))
        if noise.dim == 1:
            return samples * roots[:, 0].take(modes, 0) + means.take(modes, 0)
        for j, (mean, root) in enumerate(zip(means, roots, strict=True)):
            rows = np.flatnonzero(modes == j)
            samples[rows] = samples.take(rows, 0) @ root.T + mean
        return samples

    return sample


def simulated_rate(design, mean, cov, threshold, chunks):
    """One transfer function where that is possible, else a thousand runs at once."""
    rng, L, C = np.random.default_rng(0), design["gain"], design["sys"].C
    F, white = design["sys"].A - L @ C, np.linalg.inv(np.linalg.cholesky(cov))
    sensor = _sampler(design["sensor_noise"])
    process = design["process_noise"] and _sampler(design["process_noise"])
    error, alarms = np.zeros((1024, len(F))), 0
    for _ in range(chunks):
        eta = sensor(rng)
        if len(C) == 1 and not process:
            top, bottom = signal.ss2tf(F, -L, C, 1)
            residuals = signal.lfilter(top[0], bottom, eta[:, 0])[:, None]
        else:
            errors = (process(rng) - eta @ L.T).reshape(-1, *error.shape)
            for k, drive in enumerate(errors):
                errors[k], error = error, error @ F.T + drive
            residuals = errors.reshape(_CHUNK, -1) @ C.T + eta
        w = (residuals - mean) @ white.T
        alarms += np.count_nonzero(np.einsum("ta,ta->t", w, w) > threshold)
    return alarms / (chunks * _CHUNK)


def best_time(function, repeats=3):
    times = []
    for _ in range(repeats):
        start = time.perf_counter()
        function()
        times.append(time.perf_counter() - start)
    return min(times)


def simulation_seconds(design, detector, chunks=64):
    """The time for `STEPS` steps, scaled from two million."""
    arguments = design, detector.mean, detector.cov, detector.threshold, chunks
    assert 0.6e-4 < simulated_rate(*arguments) < 1.5e-4
    return best_time(lambda: simulated_rate(*arguments)) * STEPS / (chunks * _CHUNK)
