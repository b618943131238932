"""The slower checks of a residual that is blind to a disturbance."""

import pytest
from test_filtering.test_disturbance import (
    KINDS,
    check_blind,
    chen_patton,
    noises,
    record,
)

import control_gchi2 as gc


@pytest.mark.parametrize("kind", KINDS)
def test_every_kind_is_blind_however_it_is_made_and_run(kind, tmp_path):
    check_blind(kind, tmp_path)


def test_a_codesign_stays_blind():
    plant, E = chen_patton()
    best = gc.codesign(
        plant, gc.SensorBias([0.6, 0]), 0.01, disturbance=E, **noises(plant)
    )
    y, u = record(plant, E, 1e6, 8000)
    y[0] += 0.6
    seen = best.detector.run(y, u).alarms[200:].mean()
    assert best.detection_rate.value == pytest.approx(seen, abs=0.02)
