"""The manual's figures on the reference systems."""

import numpy as np
import pytest
from cases import CASES, observer, plant

import control_gchi2 as gc

pytestmark = pytest.mark.slow

LARGEST = {"scalar": 1e-8, "ball": 2e-5, "enumerated": 4e-6, "conditional": 3e-3}


@pytest.mark.parametrize("route", LARGEST)
def test_reference_rates(route, report):
    misses, errors = [], []
    for name, case in CASES.items():
        for point in case["points"] if case["route"] == route else ():
            rate = gc.false_alarm_rate(observer(name), point["threshold"])
            misses.append(abs(rate.value / point["rate"] - 1))
            errors.append(rate.error / rate.value)
            assert misses[-1] <= case["rtol"] + point["uncertainty"] / point["rate"]
    report(
        rates=len(misses), largest_difference=max(misses), largest_error_bar=max(errors)
    )
    assert max(misses) < LARGEST[route]


def test_published_run_lengths(report):
    white = gc.design_observer(plant(0, 1), sensor_noise=1)
    cusum = gc.Detector(white, 10, kind="cusum", drift=1.46)
    faults = [gc.NoiseChange(sensor_noise=s**2) for s in (1, 1.5, 2)]
    lengths = [gc.mean_run_length(cusum, fault) for fault in faults]
    autoregression = gc.design_observer(plant(0.4, 1), process_noise=1, gain=0)
    lengths.append(gc.Detector(autoregression, 3.09023**2).run_length)
    report(run_lengths=lengths)
    np.testing.assert_allclose(
        [e.value for e in lengths], [260.7369, 13.6268, 5.9904, 515.44], rtol=1e-4
    )
