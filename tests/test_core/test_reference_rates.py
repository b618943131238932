"""The sixteen reference systems, and the rates that have a closed form."""

import numpy as np
import pytest
from cases import CASES, observer, plant, random_plant, three_modes
from scipy import stats

import control_gchi2 as gc


@pytest.mark.parametrize("name", CASES)
def test_moments(name):
    residual, case = gc.residual_distribution(observer(name)), CASES[name]
    scale = np.sqrt(np.diag(case["cov"]))
    np.testing.assert_allclose((residual.mean - case["mean"]) / scale, 0, atol=1e-9)
    np.testing.assert_allclose(
        (residual.cov - case["cov"]) / np.outer(scale, scale), 0, atol=1e-9
    )


@pytest.mark.parametrize("name", CASES)
def test_threshold_to_rate(name):
    for point in CASES[name]["points"]:
        rate = gc.false_alarm_rate(observer(name), point["threshold"])
        tolerance = CASES[name]["rtol"] * point["rate"]
        assert abs(rate.value - point["rate"]) <= rate.error + point["uncertainty"]
        assert rate.error <= tolerance


@pytest.mark.parametrize("name", CASES)
def test_rate_to_threshold(name):
    design = observer(name)
    for point in CASES[name]["points"]:
        detector = gc.tune_detector(design, point["rate"])
        ends = gc.false_alarm_rate(
            design, point["threshold"] * np.array([0.99, 1.01])
        ).value
        slope = np.log(ends[0] / ends[1]) / 0.02
        miss = slope * abs(detector.threshold / point["threshold"] - 1) * point["rate"]
        assert miss <= CASES[name]["rtol"] * point["rate"] + point["uncertainty"]
        assert miss <= 1.1 * (detector.false_alarm_rate.error + point["uncertainty"])


def test_the_papers_example():
    rate = gc.false_alarm_rate(observer("six_modes"), 0.75)
    assert float(rate) == pytest.approx(0.5107788, abs=5e-8)


@pytest.mark.parametrize("p", [1, 2, 5, 150])
def test_gaussian_noise_gives_the_table(p):
    rng = np.random.default_rng(p)
    design = gc.design_observer(
        random_plant(4, p, rng),
        sensor_noise=gc.GMMNoise.gaussian(rng.uniform(1, 2, p), rng.normal(size=p)),
        process_noise=np.eye(4),
    )
    for rate in 0.3, 1e-3, 1e-14:
        detector = gc.tune_detector(design, rate)
        assert detector.threshold == stats.chi2.isf(rate, p)
        assert detector.false_alarm_rate.method == "chi-squared"


@pytest.mark.parametrize("p", [1, 2, 3, 6])
def test_scale_mixture_has_a_closed_form(p):
    weights, variances = np.array([0.9, 0.099, 0.001]), np.array([1, 9, 400])
    noise = gc.GMMNoise(weights, np.zeros((3, p)), variances[:, None, None] * np.eye(p))
    design = gc.design_observer(plant(0.5 * np.eye(p), np.eye(p)), sensor_noise=noise)
    x = np.array([0.5, 10, 300, 8000])
    exact = stats.chi2.sf(x[:, None] * (weights @ variances) / variances, p) @ weights
    rate = gc.false_alarm_rate(design, x)
    assert (np.abs(rate.value - exact) <= rate.error).all()
    np.testing.assert_allclose(rate.value, exact, rtol=1e-9)


def test_thresholds_keep_their_shape_and_order():
    design, x = observer("one_output"), np.array([[20.0, 0.0], [1e9, 3.0]])
    rates = gc.false_alarm_rate(design, x)
    assert rates.value.shape == rates.error.shape == (2, 2)
    assert rates.value[0, 1] == pytest.approx(1)
    assert rates.value[1, 0] == 0
    assert rates.value[1, 1] == pytest.approx(float(gc.false_alarm_rate(design, 3)))


def test_tuning_repeats_and_leaves_global_randomness_alone():
    before = np.random.get_state()[1].copy()  # noqa: NPY002
    first, second = (gc.tune_detector(observer("four_outputs"), 1e-3) for _ in range(2))
    assert first.threshold == second.threshold
    assert (np.random.get_state()[1] == before).all()  # noqa: NPY002


@pytest.mark.parametrize(
    ("name", "rtol"),
    [("six_modes", 1e-10), ("two_outputs", 1e-8), ("l1011_aircraft", 1e-3)],
)
def test_a_tighter_tolerance_is_met(name, rtol):
    point = CASES[name]["points"][2]
    rate = gc.false_alarm_rate(observer(name), point["threshold"], rtol=rtol)
    assert rate.error <= rtol * rate.value
    assert abs(rate.value - point["rate"]) <= rate.error + point["uncertainty"]


def test_an_unreachable_tolerance_warns_with_what_was_reached():
    rng = np.random.default_rng(0)
    design = gc.design_observer(
        plant(0.5, 1), sensor_noise=three_modes(1, rng), gain=0.2
    )
    with pytest.warns(gc.AccuracyWarning, match=r"1e-16 was not reached.*±") as caught:
        rate = gc.false_alarm_rate(design, 10, rtol=1e-16)
    assert rate.error < 1e-9 * rate.value
    assert caught[0].filename == __file__
