"""GMMNoise.from_distribution, against SciPy's own tails and convolution."""

import control as ct
import numpy as np
import pytest
from cases import CASES
from numpy.testing import assert_allclose, assert_array_equal
from scipy import signal, stats

import control_gchi2 as gc

approximate = gc.GMMNoise.from_distribution
F, C, L = (np.array(CASES["six_modes"][name]) for name in "FCL")


def true_rates(noise, dist, wanted):
    """Tune for `noise` on the paper's plant; convolve to get the rates under `dist`."""
    plant = ct.ss(F, np.zeros((2, 1)), C, 0, dt=1)
    observer = gc.design_observer(plant, sensor_noise=noise, gain=L)
    residual = gc.residual_distribution(observer)
    taps = [
        -(C @ np.linalg.matrix_power(F - L @ C, k) @ L).item() for k in range(1, 16)
    ]
    assert abs((C @ L).item()) < 1e-15  # so the tap at k = 0 vanishes

    edges = (np.arange(-4001, 4001) + 0.5) * dist.std() / 1000
    past = np.ones(1)
    for tap in taps:
        masses = np.abs(np.diff(dist.cdf(dist.mean() + edges / tap)))
        past = signal.fftconvolve(masses, past, "same")
    centre = residual.mean.item() - dist.mean() * sum(taps)
    centre = centre - (edges[1:] + edges[:-1]) / 2
    rates = []
    for rate in wanted:
        radius = np.sqrt(
            gc.tune_detector(observer, rate).threshold * residual.cov.item()
        )
        rates.append(past @ (dist.sf(centre + radius) + dist.cdf(centre - radius)))
    return np.array(rates)


def upper_tail(noise, x):
    sd = np.sqrt(noise.covariances.ravel() + 1e-300)
    return stats.norm.sf(x[:, None], noise.means.ravel(), sd) @ noise.weights


@pytest.mark.parametrize(
    "dist",
    [
        stats.laplace(),
        stats.t(4),
        stats.uniform(),
        stats.lognorm(0.5),
        stats.expon(),
        stats.triang(0.3),
        stats.beta(2, 5),
        stats.weibull_min(1.5),
        stats.rv_histogram(([1, 5, 0, 0, 9, 3, 0, 0.01], np.arange(9.0)))(),
    ],
    ids=lambda dist: type(dist.dist).__name__,
)
def test_rate_under_the_true_noise(dist):
    noise, wanted = approximate(dist), [1e-2, 1e-3, 1e-4, 1e-6]
    assert len(noise.weights) <= 40
    assert_allclose([noise.mean.item(), noise.cov.item()], dist.stats(), atol=1e-12)
    assert_allclose(true_rates(noise, dist, wanted), wanted, rtol=0.03)


@pytest.mark.parametrize(
    ("dist", "same"),
    [
        (stats.logistic, stats.logistic()),
        (stats.t(2.2), stats.t(2.2)),
        (3 * stats.make_distribution(stats.t)(df=3) + 1, stats.t(3, 1, 3)),
        (stats.exp(0.5 * stats.Normal()), stats.lognorm(0.5)),
        (stats.truncate(stats.Normal(), lb=-1), stats.truncnorm(-1, np.inf)),
    ],
)
def test_tails_and_moments_in_either_style(dist, same):
    noise, tails = approximate(dist), np.logspace(-1, -7, 13)
    assert_allclose(upper_tail(noise, same.isf(tails)), tails, rtol=0.03)
    assert_allclose([noise.mean.item(), noise.cov.item()], same.stats(), atol=1e-8)


@pytest.mark.parametrize(
    ("dist", "mean", "cov"),
    [
        (stats.norm, [0], [[1]]),
        (stats.norm(1e6, 1e-3), [1e6], [[1e-6]]),
        (stats.Normal(mu=2, sigma=3), [2], [[9]]),
        (stats.multivariate_normal([0, 1], [[2, 1], [1, 3]]), [0, 1], [[2, 1], [1, 3]]),
    ],
)
def test_a_normal_is_one_mode(dist, mean, cov):
    noise = approximate(dist)
    assert_allclose(noise.means, [mean], rtol=1e-14)
    assert_allclose(noise.covariances, [cov], rtol=1e-14)


def test_a_mixture_of_normals_is_exact():
    parts = [stats.Normal(), stats.Normal(mu=3, sigma=2)]
    noise = approximate(stats.Mixture(parts, weights=[0.3, 0.7]))
    assert_allclose(noise.weights, [0.3, 0.7])
    assert_allclose(noise.means.ravel(), [0, 3])
    assert_allclose(noise.covariances.ravel(), [1, 4])


@pytest.mark.parametrize("scale", [1e-12, 1e12])
def test_units_do_not_matter(scale):
    x = np.linspace(0, 12, 13)
    plain, scaled = approximate(stats.t(4)), approximate(stats.t(4, scale=scale))
    assert_allclose(upper_tail(scaled, scale * x), upper_tail(plain, x), rtol=1e-6)
    assert_array_equal(approximate(stats.t(4)).means, plain.means)


@pytest.mark.parametrize(
    ("dist", "values", "masses"),
    [
        (stats.bernoulli(0.25, loc=0.1), [0.1, 1.1], [0.75, 0.25]),
        (stats.randint(0, 100), range(100), np.full(100, 0.01)),
        (stats.poisson(0), [0], [1]),
        (stats.rv_discrete(values=([0.5, 3], [0.2, 0.8])), [0.5, 3], [0.2, 0.8]),
        (stats.rv_discrete(values=([0, 3], [0.2, 0.8]))(loc=2), [2, 5], [0.2, 0.8]),
    ],
)
def test_discrete_distributions_give_point_masses(dist, values, masses):
    noise = approximate(dist)
    assert_allclose(noise.means.ravel(), values)
    assert_allclose(noise.weights, masses)
    assert not noise.covariances.any()


@pytest.mark.skipif(not hasattr(stats, "Binomial"), reason="needs SciPy 1.16")
def test_new_style_discrete():
    noise = approximate(stats.Binomial(n=3, p=0.5))
    assert_allclose(noise.weights, np.array([1, 3, 3, 1]) / 8)


@pytest.mark.parametrize(
    "dist", [stats.poisson(3), stats.poisson(1e4), stats.geom(0.01), stats.zipf(5)]
)
def test_infinite_supports(dist):
    noise, x = approximate(dist), dist.isf([1e-2, 1e-4, 1e-6])
    assert len(noise.weights) <= 257
    assert_allclose([noise.mean.item(), noise.cov.item()], dist.stats(), rtol=1e-9)
    assert_allclose(upper_tail(noise, x + 0.5), dist.sf(x), rtol=0.03)


@pytest.mark.parametrize(
    "dist",
    [
        stats.cauchy(),
        stats.t(2),
        stats.zipf(3),
        stats.norm(0, -1),
        abs(stats.make_distribution(stats.t)(df=1.5)),
    ],
)
def test_no_variance_is_refused(dist):
    with pytest.raises(ValueError, match="infinite or undefined variance"):
        approximate(dist)


@pytest.mark.parametrize(
    ("dist", "error", "message"),
    [
        ([1.0, 2.0], TypeError, "GMMNoise.fit"),
        (stats.Normal, TypeError, "with its parameters"),
        (stats.multivariate_t([0, 0]), TypeError, "scalar SciPy distribution"),
        (stats.t, TypeError, r"t\(df\)"),
        (stats.norm([0, 1]), ValueError, "GMMNoise.independent"),
    ],
)
def test_other_arguments_are_refused(dist, error, message):
    with pytest.raises(error, match=message):
        approximate(dist)


@pytest.mark.parametrize("dist", [stats.gamma(0.01), stats.nbinom(0.01, 0.01)])
def test_a_poor_approximation_warns(dist):
    with pytest.warns(gc.AccuracyWarning, match="poorly"):
        approximate(dist)
