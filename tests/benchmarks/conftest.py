import tracemalloc

import pytest
from baseline import simulation_seconds
from cases import design, observer

import control_gchi2 as gc


@pytest.fixture
def measure(benchmark):
    """The best time in seconds, and the peak of allocated memory in MB."""

    def run(function, rounds=3):
        tracemalloc.start()
        function()
        peak = tracemalloc.get_traced_memory()[1] / 1e6
        tracemalloc.stop()
        benchmark.pedantic(function, rounds=rounds)
        return benchmark.stats["min"], peak

    return run


@pytest.fixture(scope="session")
def yardstick():
    """Seconds to simulate the paper's example for 1e8 steps."""
    return simulation_seconds(
        design("six_modes"), gc.tune_detector(observer("six_modes"), 1e-4)
    )
