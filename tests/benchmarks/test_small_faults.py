"""How soon each kind notices a small fault, at the same run length."""

import pytest
from cases import readme_observer

import control_gchi2 as gc

KINDS = {
    "chi2": {},
    "windowed": {"window": 100},
    "cusum": {},
    "persistence": {"count": 3},
    "likelihood": {},
    "ewma": {"smoothing": 0.03},
    "matched": {"faults": [gc.SensorBias(1)]},
}


# A bias that is caught at once or else very late has a delay that is hard to pin down.
@pytest.mark.filterwarnings("ignore:the simulation's bounded effort")
@pytest.mark.parametrize("outliers", [(0.05, 9), (0.01, 400)], ids=str)
@pytest.mark.parametrize("kind", KINDS)
def test_delays(kind, outliers, report):
    design = readme_observer(*outliers)
    detector = gc.tune_detector(
        design, run_length=5000, kind=kind, rtol=0.05, **KINDS[kind]
    )
    delays = {
        size: gc.mean_run_length(detector, gc.SensorBias(size), rtol=0.05).value
        for size in (1, -1, 10)
    }
    report(**{f"bias {size}": delay for size, delay in delays.items()})
    assert delays[1] < 5000 * 1.1
    if kind == "matched":
        assert max(delays[1], delays[-1]) <= 85
        assert delays[10] <= 10
