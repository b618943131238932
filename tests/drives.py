"""A real robot and a real car, as nonlinear plants with their logs.

A row's odometry leads up to it, so it is the input of the row before.
"""

import os
from pathlib import Path

import control as ct
import numpy as np
import pandas as pd
import pytest

import control_gchi2 as gc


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
    return sys, options, [0.01] * 4, (y.T, odometry(drive).T, drive.t.to_numpy()), truth


def car(fewest=0):
    """With the satellites that have so many ranges in the first half."""
    drive, ranges = real("gnss/drive.csv"), real("gnss/ranges.csv")
    early = (ranges.t < drive.t.median()).groupby(ranges.satellite).transform("sum")
    wide = (
        ranges[early >= fewest].pivot(index="t", columns="satellite").reindex(drive.t)
    )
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
    return sys, options, [1] * len(glonass), (y.T, u.T, drive.t.to_numpy()), truth


def learned(sys, options, guess, log, truth):
    """The filter whose noise is learned on the first half of the log."""
    (y, u, time), half = log, slice(len(truth) // 2)
    first, pooled = sys.design_filter(sensor_noise=guess, **options), len(guess) > 4
    found = gc.identify_noise(
        first, y[:, half], u[:, half], time=time[half], pooled=pooled
    )
    return sys.design_filter(sensor_noise=found.sensor_noise, n_modes=1, **options)
