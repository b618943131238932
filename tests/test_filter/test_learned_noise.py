"""Learning a filter's sensor noise from a log."""

import os
import warnings
from pathlib import Path

import control as ct
import numpy as np
import pandas as pd
import pytest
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


# Real drives. A row's odometry leads up to it, so it is the input of the row before.


def real(name):
    if not (path := Path(os.environ.get("GCHI2_DATA", "")) / "data" / name).exists():
        pytest.skip("GCHI2_DATA does not name the folder with the real recordings")
    return pd.read_csv(path, dtype=float)


def odometry(drive):
    return drive[["speed", "turn_rate"]].shift(-1).fillna(0).to_numpy()


def robot():
    drive = real("uwb/drive.csv")
    anchors = drive.groupby("anchor")[["anchor_x", "anchor_y"]].first().to_numpy()
    sys = ct.nlsys(
        lambda t, x, u, p: [u[0] * np.cos(x[2]), u[0] * np.sin(x[2]), u[1]],
        lambda t, x, u, p: np.hypot(*(anchors - x[:2]).T),
        states=3,
        inputs=2,
        outputs=len(anchors),
    )
    truth = drive[["true_x", "true_y"]].to_numpy()
    options = {
        "process_noise": 0.128 * np.array([1e-3, 1e-3, 1e-2]),
        "initial_state": [*truth[0], 0],
        "initial_cov": [0.01, 0.01, 10],
        "dt": 0.128,
    }
    y = drive.pivot(index="t", columns="anchor", values="range").to_numpy()
    return sys, options, [0.01] * 4, (y, odometry(drive), drive.t.to_numpy()), truth


def car():
    drive, ranges = real("gnss/drive.csv"), real("gnss/ranges.csv")
    wide = ranges.pivot(index="t", columns="satellite").reindex(drive.t)
    glonass = wide["glonass"].max().to_numpy()

    def rates(t, x, u, p):
        return [u[0] * np.cos(x[3]), u[0] * np.sin(x[3]), 0, u[1], x[5], 0, 0]

    def scaled_ranges(t, x, u, p):
        *places, std = u[2:].reshape(4, -1)
        distances = np.linalg.norm(places - x[:3, None], axis=0)
        return (distances + x[4] + glonass * x[6]) / std

    y = (wide["range"] / wide["std"]).to_numpy()
    u = np.hstack([odometry(drive), wide[["east", "north", "up", "std"]]])
    sys = ct.nlsys(
        rates, scaled_ranges, states=7, inputs=u.shape[1], outputs=len(glonass)
    )
    options = {
        "process_noise": 0.2 * np.array([0.05, 0.05, 0.01, 1e-5, 0.05, 0.005, 1e-4]),
        "initial_state": [0, 0, 0, 1.26, -136946.4, -49.2, -3.8],
        "initial_cov": [25, 25, 25, 0.01, 100, 1, 100],
        "dt": 0.2,
    }
    truth = drive[["true_east", "true_north"]].to_numpy()
    return sys, options, [1] * len(glonass), (y, u, drive.t.to_numpy()), truth


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore:.*puts has no value at all")
@pytest.mark.parametrize(("drive", "most"), [(robot, 0.08), (car, 11)])
def test_on_a_real_drive_it_halves_the_error(drive, most, report):
    sys, options, guess, (y, u, time), truth = drive()
    half, first = len(y) // 2, sys.design_filter(sensor_noise=guess, **options)
    found = gc.identify_noise(
        first, y[:half].T, u[:half].T, time=time[:half], pooled=drive is car
    )
    learned = sys.design_filter(sensor_noise=found.sensor_noise, n_modes=1, **options)
    misses = learned.run(y.T, u.T, time=time).filtered[:2].T - truth
    error = np.sqrt((misses[half:] ** 2).sum(axis=1).mean())
    report(error=error)
    assert error <= most

    for kind, settings in ("chi2", {}), ("ewma", {"smoothing": 0.1}):
        with warnings.catch_warnings(action="ignore"):  # the rates are only reported
            detectors = {
                "tuned": gc.tune_detector(learned, 0.01, kind=kind, **settings)
            }
            detectors["calibrated"] = gc.calibrate_detector(
                learned,
                0.01,
                y[:half].T,
                u[:half].T,
                time=time[:half],
                kind=kind,
                **settings,
            )
            for way, detector in detectors.items():
                alarms = detector.run(y.T, u.T, time=time).alarms[half:]
                report(**{f"{kind} {way}": alarms.mean() / 0.01})
