import tracemalloc

import pytest
from baseline import simulation_seconds
from cases import design, observer

import control_gchi2 as gc

_LINES = []


@pytest.fixture
def report(request):
    """Add figures to the table that ends the run."""

    def add(**figures):
        text = ", ".join(
            f"{name.replace('_', ' ')} {value:,.4g}"
            if isinstance(value, float)
            else f"{name.replace('_', ' ')} {value}"
            for name, value in figures.items()
        )
        _LINES.append(f"{request.node.name.removeprefix('test_')}: {text}")

    return add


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


def pytest_terminal_summary(terminalreporter):
    if _LINES:
        terminalreporter.section("figures")
        terminalreporter.write_line("\n".join(_LINES))
