"""Set-up that the tests and the docstring examples share."""

import os

# The tests run side by side; BLAS threads would only fight over the same cores.
os.environ.setdefault("OMP_NUM_THREADS", "1")
os.environ.setdefault("MPLBACKEND", "Agg")

import control
import matplotlib.pyplot as plt
import numpy as np
import pytest

import control_gchi2


@pytest.fixture(autouse=True)
def _names_and_figures(doctest_namespace):
    doctest_namespace.update(ct=control, gc=control_gchi2, np=np)
    yield
    plt.close("all")
