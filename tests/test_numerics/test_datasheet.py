"""Noises as a data sheet gives them."""

import control as ct
import numpy as np
import pytest
from cases import plant
from scipy import integrate, linalg, stats

import control_gchi2 as gc

A = gc.GMMNoise([0.9, 0.1], [0, 1], [1, 9])
B = gc.GMMNoise([0.5, 0.5], [-1, 1], [0.1, 0.2])


def test_a_sum_is_a_convolution():
    grid = np.linspace(-30, 30, 6001)
    expected = np.convolve(A.pdf(grid), B.pdf(grid), "same") * 0.01
    np.testing.assert_allclose((A + B).pdf(grid), expected, atol=1e-10)
    np.testing.assert_allclose(sum([A, A, B]).cov, 2 * A.cov + B.cov)
    np.testing.assert_allclose((A - A).mean, 0, atol=1e-16)


def test_a_factor_scales_the_signal():
    for scaled in 2 * A, A * 2, np.float64(2) * A, A / 0.5:
        assert scaled.pdf(3) == pytest.approx(A.pdf(1.5) / 2)
    both = np.array([2, -3]) * gc.GMMNoise.independent(A, B)
    np.testing.assert_allclose(both.cov, np.diag([4 * A.cov.item(), 9 * B.cov.item()]))


def test_a_list_or_dict_gives_each_sensor_its_noise():
    system = plant(np.eye(3) / 2, np.eye(3), outputs=["a", "b", "c"])
    stacked = system.tune_detector(1e-3, sensor_noise=gc.GMMNoise.independent(A, 2, B))
    for noise in [A, 2, B], (A, 2, B), {"c": B, "a": A, "b": 2}:
        assert (
            system.tune_detector(1e-3, sensor_noise=noise).threshold
            == stacked.threshold
        )
    with pytest.raises(ValueError, match=r"names \['d'\]"):
        system.design_observer(sensor_noise={"d": A})


def test_a_quantiser_rounds():
    errors = 0.2 * np.round((x := np.linspace(0, 100, 10**6)) / 0.2) - x
    noise = gc.GMMNoise.quantiser([0.2, 1])
    np.testing.assert_allclose(noise.cov, np.diag([errors.var(), 1 / 12]), rtol=1e-4)
    rate = gc.false_alarm_rate(gc.GMMNoise.quantiser(0.2), 2)
    assert rate.value == pytest.approx(np.mean(errors**2 > 2 * errors.var()), rel=0.02)


def test_a_sensors_density():
    assert gc.GMMNoise.from_density(2e-4, 1e-3).cov.item() == pytest.approx(4e-8 * 500)
    assert gc.GMMNoise.from_density(2, 0.01, bandwidth=80).cov.item() == 320
    with pytest.warns(gc.AccuracyWarning, match="successive samples are correlated"):
        gc.GMMNoise.from_density(2, 0.01, bandwidth=5)


@pytest.mark.parametrize(
    "A", [[[0, 1], [0, 0]], [[0, 1e3], [-1e-3, -0.1]], [[-1, 1], [0, -3e4]]]
)
def test_a_density_on_a_plants_input_is_van_loans_integral(A):
    system, dt = ct.ss(A, [[0, 1], [1, 0]], [[1, 0]], 0), 0.1

    def integrand(t):
        response = linalg.expm(system.A * t) @ system.B[:, :1]
        return 3**2 / 2 * response @ response.T

    expected = integrate.quad_vec(integrand, 0, dt, epsrel=1e-11, points=[1e-4, 1e-3])[
        0
    ]
    noise = gc.GMMNoise.from_density([3, 0], dt, plant=system)
    np.testing.assert_allclose(noise.cov, expected, rtol=1e-7)


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: A + 1, r"GMMNoise.gaussian\(variance\)"),
        (lambda: A + gc.GMMNoise.gaussian([1, 1]), "1 dimension and 2"),
        (lambda: A * B, "product of noises"),
        (lambda: A * [1, 2], "one for each of the noise's 1 dimension"),
        (lambda: gc.GMMNoise.quantiser(-1), "step holds -1"),
        (lambda: gc.GMMNoise.from_density(1, 0), "dt is 0"),
        (lambda: gc.GMMNoise.from_density(1, 1, plant=plant(1, 1)), "before .sample"),
        (
            lambda: gc.GMMNoise.from_density([1, 1], 1, plant=ct.ss(0, 1, 1, 0)),
            "1 input",
        ),
        (
            lambda: plant(0, 1).design_observer(sensor_noise=[stats.t(3)]),
            "from_distribution",
        ),
    ],
)
def test_errors(call, message):
    with pytest.raises((TypeError, ValueError), match=message):
        call()
