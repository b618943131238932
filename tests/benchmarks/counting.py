"""Counting a detector's alarms with NumPy and SciPy alone, to check rare rates by."""

import numpy as np
from scipy import linalg

RUNS, BLOCK = 4096, 32


def sampler(weights, means, covariances):
    values, vectors = np.linalg.eigh(covariances)
    roots, edges = vectors * np.sqrt(values.clip(0))[:, None], np.cumsum(weights)[:-1]

    def draw(size, rng):
        modes = (
            np.searchsorted(edges, rng.random(size))
            if len(edges)
            else np.zeros(size, int)
        )
        normal = rng.standard_normal((size, means.shape[1]))
        if means.shape[1] == 1:
            return normal * roots[:, 0].take(modes, 0) + means.take(modes, 0)
        return np.einsum("nab,nb->na", roots[modes], normal) + means[modes]

    return draw


def residuals(A, C, L, sensors, process, steps, seed):
    """Blocks (BLOCK, RUNS, p) of settled residuals, centred and whitened.

    Each noise is a list of (matrix, GMMNoise), which are independent and add up.
    """
    rng, F = np.random.default_rng(seed), A - L @ C
    parts = [
        [(M, sampler(n.weights, n.means - n.mean, n.covariances)) for M, n in noise]
        for noise in (sensors, process)
    ]
    R, Q = (sum(M @ n.cov @ M.T for M, n in noise) for noise in (sensors, process))
    P = linalg.solve_discrete_lyapunov(F, Q + L @ R @ L.T)
    white = np.linalg.inv(np.linalg.cholesky(C @ P @ C.T + R))
    settling = int(np.log(1e-4) / np.log(max(np.abs(np.linalg.eigvals(F)).max(), 0.1)))
    error = np.zeros((RUNS, len(A)))
    for start in range(-settling - BLOCK, steps, BLOCK):
        eta, v = (
            sum(draw(BLOCK * RUNS, rng) @ M.T for M, draw in noise) for noise in parts
        )
        errors = (v - eta @ L.T).reshape(BLOCK, RUNS, -1)
        for k, drive in enumerate(errors):
            errors[k], error = error, error @ F.T + drive
        if start >= 0:
            yield ((errors.reshape(-1, len(A)) @ C.T + eta) @ white.T).reshape(
                BLOCK, RUNS, -1
            )


def alarms(blocks, threshold, kind, window=None, count=None, drift=None):
    """Blocks of alarms, from blocks of whitened residuals."""
    total, recent = np.zeros(RUNS), np.zeros(((window or count or 1) - 1, RUNS))
    for w in blocks:
        z = np.einsum("tra,tra->tr", w, w)
        if kind == "cusum":
            found = np.empty(z.shape, bool)
            for k, row in enumerate(z):
                total = np.maximum(total + row - drift, 0)
                found[k] = total > threshold
                total[found[k]] = 0
            yield found
            continue
        joined = np.vstack([recent, z if kind == "windowed" else z > threshold])
        sums = sum(joined[j : j + len(z)] for j in range(len(recent) + 1))
        recent = joined[len(z) :]
        yield sums > threshold if kind == "windowed" else sums >= count


def rate(blocks, skip):
    """The share of samples that alarm after `skip` steps, and its standard error."""
    counts, steps = np.zeros(RUNS), 0
    for i, block in enumerate(blocks):
        if i * BLOCK >= skip:
            counts, steps = counts + block.sum(axis=0), steps + len(block)
    return counts.mean() / steps, counts.std() / steps / RUNS**0.5
