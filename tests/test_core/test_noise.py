import pickle

import numpy as np
import pandas as pd
import pytest
from cases import three_modes
from scipy import stats
from sklearn.mixture import GaussianMixture

import control_gchi2 as gc

RNG = np.random.default_rng(0)
NOISE = three_modes(2, RNG)


@pytest.mark.parametrize(("dim", "modes"), [(1, 1), (1, 3), (1, 30), (2, 40), (3, 3)])
def test_samples_and_density(dim, modes):
    rng = np.random.default_rng(modes)
    roots = rng.normal(size=(modes, dim, dim + 1))
    parts = (
        rng.dirichlet(np.ones(modes)),
        rng.normal(size=(modes, dim)),
        roots @ roots.swapaxes(1, 2),
    )
    noise = gc.GMMNoise(*parts)
    samples = noise.sample(300_000, rng=1)
    np.testing.assert_allclose(samples.mean(axis=0), noise.mean, atol=0.02)
    np.testing.assert_allclose(np.cov(samples.T), noise.cov.squeeze(), atol=0.08)
    exact = sum(
        w * stats.multivariate_normal(m, K).pdf(samples[:50])
        for w, m, K in zip(*parts, strict=True)
    )
    np.testing.assert_allclose(noise.pdf(samples[:50]), exact)
    assert (noise.sample(5, rng=3) == noise.sample(5, rng=3)).all()


def test_density_shapes_and_far_tail():
    noise = gc.GMMNoise.gaussian(4, 1)
    assert noise.logpdf(1001) == pytest.approx(stats.norm.logpdf(1001, 1, 2))
    assert noise.pdf(np.zeros((3, 5))).shape == (3, 5)
    assert noise.pdf(np.zeros((3, 1))).shape == (3,)
    assert np.ndim(NOISE.pdf([0, 0])) == 0


def test_singular_noise_and_point_masses():
    line = gc.GMMNoise.gaussian(2.0).transform([[3.0], [4.0]])
    assert line.pdf([3, 4]) == pytest.approx(stats.norm.pdf(5, scale=5 * 2**0.5))
    assert line.pdf([3, 4.1]) == 0
    samples = line.sample(100, rng=0)
    np.testing.assert_allclose(4 * samples[:, 0], 3 * samples[:, 1])
    sticky = gc.GMMNoise([0.25, 0.75], [2, 0], [0, 1])
    assert sticky.pdf(2) == np.inf
    assert sticky.pdf(1) == pytest.approx(0.75 * stats.norm.pdf(1))
    assert np.mean(sticky.sample(100_000, rng=0) == 2) == pytest.approx(0.25, abs=0.006)


def test_independent_and_transform():
    single, M = three_modes(1, RNG), RNG.normal(size=(3, 3))
    stacked = gc.GMMNoise.independent(NOISE, single)
    x = RNG.normal(size=(20, 3))
    np.testing.assert_allclose(
        stacked.pdf(x), NOISE.pdf(x[:, :2]) * single.pdf(x[:, 2])
    )
    mixed = stacked.transform(M)
    flat = gc.GMMNoise(mixed.weights, mixed.means, mixed.covariances)
    assert flat.n_modes == 9
    np.testing.assert_allclose(flat.cov, M @ stacked.cov @ M.T)
    np.testing.assert_allclose(flat.pdf(x), mixed.pdf(x))
    np.testing.assert_allclose(NOISE.transform(-2).cov, 4 * NOISE.cov)


def test_twenty_sensors_are_never_listed():
    sensor = three_modes(1, RNG)
    noise = gc.GMMNoise.independent(*[sensor] * 20)
    assert noise.logpdf(np.zeros(20)) == pytest.approx(20 * sensor.logpdf(0))
    assert noise.sample(7, rng=0).shape == (7, 20)
    assert "3,486,784,401 modes" in repr(noise)
    np.testing.assert_allclose(noise.reduce(10).cov, noise.cov, atol=1e-12)
    with pytest.raises(ValueError, match="3,486,784,401 modes"):
        _ = noise.weights


@pytest.mark.parametrize("kind", ["full", "tied", "diag", "spherical"])
@pytest.mark.parametrize("dtype", [np.float32, np.float64])
def test_from_sklearn(kind, dtype):
    samples = NOISE.sample(500, rng=0).astype(dtype)
    model = GaussianMixture(2, covariance_type=kind, random_state=0).fit(samples)
    ours = gc.GMMNoise.from_sklearn(model).logpdf(samples)
    np.testing.assert_allclose(ours, model.score_samples(samples), atol=1e-4)


def test_immutable_and_apart_from_the_users_arrays():
    weights = np.array([0.5, 0.5001])
    noise = gc.GMMNoise(weights, [0, 1], [1, 1])
    assert weights[1] == 0.5001
    assert noise.weights.sum() == pytest.approx(1, abs=1e-15)
    weights[0] = 9
    for copy in noise, pickle.loads(pickle.dumps(noise)):
        assert copy.weights[0] < 1
        for array in copy.weights, copy.means, copy.covariances, copy.mean, copy.cov:
            with pytest.raises(ValueError, match="read-only"):
                array[...] = 0
        with pytest.raises(AttributeError, match="immutable"):
            copy.mean = 0


def test_round_off_is_accepted():
    for seed in range(50):
        rng = np.random.default_rng(seed)
        G = 10 ** rng.uniform(-6, 6, (5, 1)) * rng.normal(size=(5, 2))
        W = np.array([[2, 0.3], [0.3, 1]])
        np.testing.assert_allclose(gc.GMMNoise.gaussian(G @ W @ G.T).cov, G @ W @ G.T)
    assert gc.GMMNoise.gaussian([[1, 0], [0, -1e-17]]).cov[1, 1] == 0
    assert gc.GMMNoise([0.5, 0.5], [0, 1], [1, -1e-17]).covariances[1] == 0
    assert gc.GMMNoise.gaussian([[1, 1e-16], [1e-16, 1e-33]]).cov[0, 0] == 1


@pytest.mark.parametrize(
    ("make", "message"),
    [
        (lambda: gc.GMMNoise([1.1, -0.1], [0, 0], [1, 1]), "weights.*negative"),
        (lambda: gc.GMMNoise([1, 1], [0, 0], [1, 1]), "weights sum to 2.*divide"),
        (
            lambda: gc.GMMNoise([0.5, 0.5], [0, np.nan], [1, 1]),
            r"means holds NaN.*\[1\]",
        ),
        (lambda: gc.GMMNoise([0.5, 0.5], [0, 1j], [1, 1]), "means is complex"),
        (lambda: gc.GMMNoise(["0.5", "0.5"], [0, 1], [1, 1]), "weights holds text"),
        (
            lambda: gc.GMMNoise([0.5, 0.5], [[0, 1], [1]], [1, 1]),
            "means has rows of different",
        ),
        (
            lambda: gc.GMMNoise(NOISE.weights, NOISE.means.T, NOISE.covariances),
            "means.*transpose",
        ),
        (
            lambda: gc.GMMNoise(NOISE.weights, NOISE.means, NOISE.covariances[1:, 1:]),
            "covariances has shape.*a matrix for each mode",
        ),
        (
            lambda: gc.GMMNoise([0.5, 0.5], [0, 0], [1, -1]),
            r"\(mode 1\) is not positive semi",
        ),
        (lambda: gc.GMMNoise.gaussian([[1, 2], [2, 1]]), "eigenvalue -1"),
        (lambda: gc.GMMNoise.gaussian([[1e12, 2], [2, 1e-12]]), "not positive semi"),
        (lambda: gc.GMMNoise.gaussian(-1e-12), "not positive semi"),
        (lambda: gc.GMMNoise.gaussian([[1, 0], [0.5, 1]]), "not symmetric"),
        (lambda: gc.GMMNoise.gaussian([1, 1], [0]), "mean has shape"),
        (lambda: NOISE.transform(np.ones((2, 3))), "M has shape.*transpose"),
        (lambda: NOISE.pdf(np.ones((2, 5))), "x has shape.*transpose"),
        (lambda: NOISE.reduce(2, d_mu=1), "either n_modes or"),
        (lambda: NOISE.sample(2.5), "size is 2.5"),
        (lambda: gc.GMMNoise.fit(np.ones((2, 50))), "samples.*transpose"),
        (
            lambda: gc.GMMNoise.fit(pd.DataFrame({"x": ["1,5"] * 9})),
            "'x'.*decimal comma",
        ),
        (lambda: gc.GMMNoise.from_sklearn(GaussianMixture()), "not fitted"),
        (lambda: gc.GMMNoise.independent(stats.norm()), "from_distribution"),
    ],
)
def test_errors(make, message):
    with pytest.raises((TypeError, ValueError), match=message):
        make()
