"""The manual's figures on fitted, approximated and identified noises."""

import json

import control as ct
import numpy as np
import pandas as pd
import pytest
from cases import distances, observer, shared, simulated_residuals
from scipy import stats
from test_numerics.test_from_distribution import true_rates

import control_gchi2 as gc

pytestmark = pytest.mark.slow

DISTRIBUTIONS = {
    "laplace": stats.laplace(),
    "t4": stats.t(4),
    "uniform": stats.uniform(),
    "lognormal": stats.lognorm(0.5),
}


@pytest.mark.parametrize("name", DISTRIBUTIONS)
def test_rate_under_the_true_noise(name, report):
    dist, wanted = DISTRIBUTIONS[name], np.array([1e-2, 1e-3, 1e-4])
    worst = np.abs(
        true_rates(gc.GMMNoise.from_distribution(dist), dist, wanted) / wanted - 1
    ).max()
    fits = (gc.GMMNoise.fit(dist.rvs(20_000, random_state=seed)) for seed in range(10))
    low, median, high = np.quantile(
        [true_rates(fit, dist, [1e-3]) / 1e-3 for fit in fits], [0, 0.5, 1]
    )
    report(from_distribution_error=worst, fit_median=median, low=low, high=high)
    assert worst < 0.0035  # the 0.3% of the manual
    assert 1 / 1.3 < median < 1.3


@pytest.mark.parametrize("axes", ["xyz", "z"])
@pytest.mark.parametrize("name", ["magnetometer", "gyro"])
def test_fitted_sensor(name, axes, report):
    log = pd.read_csv(shared("data", "imu", f"{name}_counts.csv"))[list(axes)]
    eye = np.eye(len(axes))
    noise, second = gc.GMMNoise.fit(log[: len(log) // 2]), log[len(log) // 2 :]
    detector = ct.ss(eye, 0 * eye, eye, 0, dt=True).tune_detector(
        1e-3, sensor_noise=noise, gain=0.05 * eye
    )
    z = detector.run(second, initial_state=noise.mean).statistic
    table = stats.chi2.isf(1e-3, len(axes))
    ratio = np.mean(z > detector.threshold) / 1e-3
    report(
        threshold=detector.threshold,
        ratio=ratio,
        table=table,
        table_ratio=np.mean(z > table) / 1e-3,
    )
    assert 0.5 < ratio < 2


@pytest.mark.parametrize(
    "name", ["six_modes", "one_output", "two_outputs", "quadruple_tank_minphase"]
)
def test_identified_noise_at_other_gains(name, report):
    truth, ratios = observer(name), {}
    sys, n = truth.plant, len(truth.poles)
    sensor, process = gc.identify_noise(truth, gc.simulate(truth, 100_000, rng=0))
    designs = {
        "slow": {"gain": truth.gain / 4},
        "placed": {"poles": np.linspace(0.4, 0.6, n)},
        "deadbeat": {"method": "deadbeat"},
    }
    for label, choice in designs.items():
        detector = sys.tune_detector(
            1e-3, sensor_noise=sensor, process_noise=process, **choice
        )
        real = gc.design_observer(
            sys,
            sensor_noise=truth.sensor_noise,
            process_noise=truth.process_noise,
            gain=detector.observer.gain,
        )
        z = distances(
            simulated_residuals(real, 4000, 500, 100), detector.mean, detector.cov
        )
        ratios[label] = np.mean(z > detector.threshold) / 1e-3
    report(**ratios)
    assert all(1 / 1.5 < ratio < 1.5 for ratio in ratios.values())


def test_tclab_is_reproduced_at_the_kalman_gain():
    model = json.loads(shared("plants", "tclab_identified.json").read_text())
    names = {"inputs": ["u1", "u2"], "outputs": ["y1", "y2"]}
    sys = ct.ss(*(model[key] for key in "ABCD"), dt=1, **names)
    table = pd.read_csv(shared("data", "tclab", "tclab_cl.csv"))
    runs = [run for number, run in table.groupby("run") if number not in (2, 3)]
    point = {"outputs": model["y0"], "inputs": model["u0"]}
    # The board departs from its linear model, which slow observers expose.
    with pytest.warns(gc.AccuracyWarning, match="at the slower gain"):
        sensor, process = gc.identify_noise(sys, runs, operating_point=point)
    observer = gc.design_observer(sys, sensor_noise=sensor, process_noise=process)
    detector = gc.tune_detector(observer, 0.01, operating_point=point)
    rate = np.mean([detector.run(run).alarms[200:] for run in runs])
    assert 0.01 / 1.5 < rate < 0.01 * 1.5
