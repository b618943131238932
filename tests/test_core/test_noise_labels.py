"""A noise made from a table keeps its labels, which win over the order."""

import control as ct
import numpy as np
import pandas as pd
import pytest
from cases import plant, round_trip

import control_gchi2 as gc

SYS = plant(0.5 * np.eye(2), np.eye(2), outputs=["a", "b"])
TABLE = pd.DataFrame(
    np.random.default_rng(0).normal(size=(300, 2)) * [10, 1], columns=["b", "a"]
)
COV = TABLE[["a", "b"]].cov(ddof=0).to_numpy()


@pytest.fixture(scope="module")
def noise():
    return gc.GMMNoise.fit(TABLE, 1)


def taken(noise, system=SYS):
    return system.design_observer(sensor_noise=noise, gain=0).sensor_noise.cov


def test_the_plant_finds_its_signals_by_name(noise, tmp_path):
    same = [
        noise,
        -noise,
        noise.reduce(1),
        noise.filtered(ct.tf(1, [1, 0], 1)),
        round_trip(noise, tmp_path),
        gc.GMMNoise.gaussian(TABLE.cov(ddof=0)),
        (noise + gc.GMMNoise.fit(TABLE[["a", "b"]], 1)) / 2**0.5,
    ]
    for each in same:
        np.testing.assert_allclose(taken(each), COV, rtol=1e-3)
    assert "b, a" in repr(noise)


def test_a_change_of_noise_goes_by_name(noise):
    detector = SYS.tune_detector(0.01, sensor_noise=COV, gain=0)
    for same in noise, TABLE.cov(ddof=0):
        rate = gc.detection_rate(detector, gc.NoiseChange(sensor_noise=same))
        assert rate.value == pytest.approx(0.01, rel=0.05)


def test_other_labels_warn_once_and_unnamed_signals_go_in_order(noise, tmp_path):
    other = plant(SYS.A, SYS.C, outputs=["flow", "level"])
    with pytest.warns(gc.DataWarning, match="taken in order"):
        observer = other.design_observer(sensor_noise=noise, gain=0)
    gc.simulate(round_trip(observer, tmp_path), 3)
    np.testing.assert_array_equal(taken(noise, plant(SYS.A, SYS.C)), noise.cov)
    np.testing.assert_array_equal(taken(noise.transform(np.eye(2))), noise.cov)
    with pytest.raises(ValueError, match="lack the plant's"):
        taken(noise, plant(SYS.A, SYS.C, outputs=["a", "level"]))
