"""Learning a filter's sensor noise from a log."""

import control as ct
import numpy as np
import pytest
from drives import car, learned, robot
from filtering import PLANTS, problem, simulated
from numpy.testing import assert_allclose
from scipy import stats

import control_gchi2 as gc


def cdf(weights, means, covariances, x):
    means, spreads = np.reshape(means, (-1, 1)), np.sqrt(covariances).reshape(-1, 1)
    return np.divide(weights, np.sum(weights)) @ stats.norm.cdf(x, means, spreads)


@pytest.mark.parametrize(
    ("name", "guess"),
    [
        ("mild_outliers", 1),
        *(
            pytest.param(*case, marks=pytest.mark.slow)
            for case in [("mild_outliers", 1e-3), ("mild_outliers", 300)]
        ),
    ],
)
def test_it_finds_the_noise_of_a_linear_plant(name, guess):
    (plant, noises), (y, _) = problem(name), simulated(name, 5000, 0)
    y[0, 100:150], y[0, 700] = np.nan, -99999
    first = plant.design_filter(**noises | {"sensor_noise": guess}, n_modes=1)
    sensor, process = gc.identify_noise(first, y, 0)
    x = np.linspace(-8, 8, 33)
    found = cdf(sensor.weights, sensor.means, sensor.covariances, x)
    assert_allclose(found, cdf(**PLANTS[name]["sensors"][0], x=x), atol=0.04)
    assert sensor.cov == pytest.approx(noises["sensor_noise"][0].cov, rel=0.2)
    assert process is first.process_noise


def test_a_gaussian_stays_one_and_a_rare_output_can_be_pooled():
    plant = ct.ss(0.5, 0, [[1], [1]], 0, dt=1)
    first = plant.design_filter(sensor_noise=[1, 1], process_noise=[0.1])
    y = gc.simulate(first, 1000, sensor_noise=[4, 4], rng=0).outputs.copy()
    y[1, 20:] = np.nan
    with pytest.warns(gc.AccuracyWarning, match=r"'y\[1]'.*pooled=True"):
        apart = gc.identify_noise(first, y).sensor_noise
    pooled = gc.identify_noise(first, y, pooled=True).sensor_noise
    assert_allclose([apart.cov, pooled.cov], [np.diag([4, 1]), 4 * np.eye(2)], rtol=0.1)
    assert pooled.n_modes == 1
    with pytest.raises(ValueError, match="pooled is for a filter"):
        gc.identify_noise(plant, y, pooled=True)


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore:.*puts has no value at all")
@pytest.mark.parametrize(("drive", "most"), [(robot, 0.08), (car, 11)])
def test_it_finds_the_position_on_a_real_drive(drive, most, report):
    *_, (y, u, time), truth = case = drive()
    misses = learned(*case).run(y, u, time=time).filtered[:2].T - truth
    error = np.sqrt((misses[len(truth) // 2 :] ** 2).sum(axis=1).mean())
    report(error=error)
    assert error <= most
