"""Stealthy attacks: the bound is reached without an alarm, and nothing goes further."""

import numpy as np
import pytest
from cases import observer

import control_gchi2 as gc
from control_gchi2._design.attack import stealthy_reach
from control_gchi2._detector.detector import parts_of

KINDS = {
    "chi2": {},
    "ewma": {"smoothing": 0.2},
    "cusum": {"drift": 3},
    "windowed": {"window": 3},
}
every_kind = pytest.mark.parametrize("kind", KINDS)


def detector_of(design, kind, threshold=9.0):
    return gc.Detector(design, threshold, kind=kind, **KINDS[kind])


@every_kind
def test_the_worst_whitened_residuals_are_the_gradient_of_the_reach(kind):
    statistic = parts_of(detector_of(observer("two_outputs"), kind)).statistic
    maps, change = np.random.default_rng(0).normal(size=(2, 3, 30, 2))
    _, w = stealthy_reach(statistic, 9, maps)
    up, down = (
        stealthy_reach(statistic, 9, maps + h * change)[0] for h in (1e-4, -1e-4)
    )
    np.testing.assert_allclose((up - down) / 2e-4, (w * change).sum((1, 2)), atol=1e-3)
