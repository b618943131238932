import os

import pytest

# The tests run side by side; BLAS threads would only fight over the same cores.
os.environ.setdefault("OMP_NUM_THREADS", "1")
os.environ["MPLBACKEND"] = "Agg"
_LINES = []


@pytest.fixture(autouse=True)
def _close_figures():
    import matplotlib.pyplot as plt

    yield
    plt.close("all")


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


def pytest_terminal_summary(terminalreporter):
    if _LINES:
        terminalreporter.section("figures")
        terminalreporter.write_line("\n".join(_LINES))
