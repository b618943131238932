"""Rates on the second half of real drives, with the noise learned on the first."""

import pytest
from drives import car, learned, robot

import control_gchi2 as gc

RATE = 0.01


@pytest.mark.filterwarnings("ignore::control_gchi2.DataWarning")
@pytest.mark.filterwarnings("ignore::control_gchi2.AccuracyWarning")
@pytest.mark.parametrize("name", ["robot", "car"])
def test_rates(name, report):
    *_, (y, u, time), _ = case = robot() if name == "robot" else car(fewest=100)
    chosen, half = learned(*case), len(time) // 2
    spoiled = y.copy()
    spoiled[:, -20:] += 100
    for options in {"kind": "chi2"}, {"kind": "ewma", "smoothing": 0.1}:
        tuned = gc.tune_detector(chosen, RATE, **options)
        calibrated = gc.calibrate_detector(
            chosen, RATE, y[:, :half], u[:, :half], time=time[:half], **options
        )
        for way, detector in ("tuned", tuned), ("calibrated", calibrated):
            alarms = detector.run(spoiled, u, time=time).alarms
            report(**{f"{detector.kind}, {way}": alarms[half:-20].mean() / RATE})
            assert alarms[-20:].any()
