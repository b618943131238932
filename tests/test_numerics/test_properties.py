"""What must hold for any plant and noise."""

import numpy as np
import pytest
from cases import plant, random_plant, three_modes
from hypothesis import given, settings
from hypothesis import strategies as st

import control_gchi2 as gc
from control_gchi2._core.rate import Enumerated
from control_gchi2._numerics.conditional import Conditional
from control_gchi2._numerics.contour import Contour

quick = settings(max_examples=15, deadline=None, derandomize=True, database=None)
rates = st.floats(-9, -0.5).map(lambda exponent: 10**exponent)


@st.composite
def observers(draw, outputs=(1, 2, 3, 4), method=None):
    rng = np.random.default_rng(draw(st.integers(0, 2**32 - 1)))
    p = draw(st.sampled_from(outputs))
    n = p + draw(st.integers(0, 1 if method else 3))
    return gc.design_observer(
        random_plant(n, p, rng, draw(st.sampled_from([0.5, 0.9, 1.1]))),
        sensor_noise=three_modes(p, rng),
        process_noise=three_modes(n, rng, draw(st.sampled_from([0.1, 1.0]))),
        method=method,
    )


def assert_agree(first, second):
    assert abs(first.value - second.value) <= first.error + second.error


@quick
@given(observers(), st.floats(0.1, 30), st.floats(1.2, 3))
def test_the_rate_falls_as_the_threshold_rises(observer, threshold, factor):
    low = gc.false_alarm_rate(observer, threshold)
    high = gc.false_alarm_rate(observer, factor * threshold)
    assert 0 < high.value < low.value < 1


@quick
@given(observers(), rates)
def test_tuning_and_rate_invert_each_other(observer, rate):
    detector = gc.tune_detector(observer, rate)
    assert detector.false_alarm_rate.value == pytest.approx(rate, rel=1e-4)
    inverse = gc.false_alarm_rate(observer, detector.threshold)
    assert_agree(inverse, detector.false_alarm_rate)


@quick
@given(observers(), st.integers(0, 1000))
def test_coordinates_and_units_change_nothing(observer, seed):
    rng, sys = np.random.default_rng(seed), observer.plant
    n, p = observer.gain.shape
    units = np.diag(10 ** rng.uniform(-5, 5, n))
    T = units @ (np.eye(n) + 0.2 * rng.normal(size=(n, n)))
    S, inverse = np.diag(10 ** rng.uniform(-6, 6, p)), np.linalg.inv(T)
    other = gc.design_observer(
        plant(T @ sys.A @ inverse, S @ sys.C @ inverse),
        sensor_noise=observer.sensor_noise.transform(S),
        process_noise=observer.process_noise.transform(T),
    )
    np.testing.assert_allclose(inverse @ other.gain @ S, observer.gain, atol=1e-6)
    assert_agree(gc.false_alarm_rate(observer, 25), gc.false_alarm_rate(other, 25))


@quick
@given(observers(), st.integers(0, 2), st.floats(0.01, 0.99))
def test_splitting_a_mode_changes_nothing(observer, mode, share):
    noise, index = observer.sensor_noise, [0, 1, 2, mode]
    weights = noise.weights[index]
    weights[[mode, 3]] *= share, 1 - share
    other = gc.design_observer(
        observer.plant,
        sensor_noise=gc.GMMNoise(weights, noise.means[index], noise.covariances[index]),
        process_noise=observer.process_noise,
    )
    assert_agree(gc.false_alarm_rate(observer, 25), gc.false_alarm_rate(other, 25))


@quick
@given(observers((1, 2, 3), "deadbeat"), rates)
def test_methods_that_overlap_agree_within_their_errors(observer, rate):
    series = gc.residual_distribution(observer)._series
    threshold, exact = Enumerated(series).threshold(rate)
    assert_agree(Contour(series, None).tail(threshold), exact)
    assert_agree(Conditional(series, None).tail(threshold), exact)
