"""Hashemi and Ruths' results, each pinned in its corrected form."""

import importlib
import re
from operator import attrgetter
from pathlib import Path

import numpy as np
import pytest
from cases import observer, plant, simulated_residuals
from scipy import integrate, stats

import control_gchi2 as gc

PAGE = (Path(__file__).parents[2] / "docs" / "paper.md").read_text("utf-8")


@pytest.mark.parametrize("alpha", [0.75, 3, 5])
def test_the_manuals_short_form_of_theorem_1(alpha):
    """The page's own code, at its threshold and at two with far smaller rates."""
    code, names = "".join(re.findall(r"```python\n(.*?)```", PAGE, re.DOTALL)), {}
    exec(code.replace("observer.gain, 0.75", f"observer.gain, {alpha}"), names)
    assert names["alpha"] == alpha
    assert names["step_7"].value == pytest.approx(names["by_modes"], rel=1e-6)
    assert names["steady"].value == pytest.approx(names["by_inversion"], rel=1e-6)
    tuned = gc.tune_detector(names["observer"], names["by_inversion"])
    assert tuned.threshold == pytest.approx(alpha, rel=1e-6)


def test_the_manual_names_where_each_result_is():
    places = re.findall(r"\| `(\w+)\.py` \| `([\w.]+)` \|$", PAGE, re.MULTILINE)
    assert len(places) >= 12
    for file, name in places:
        module = importlib.import_module(f"control_gchi2._core.{file}")
        assert attrgetter(name.split(".")[0])(module).__module__ == module.__name__
        assert attrgetter(name)(module).__doc__


def test_lemma_2_counts_and_orders_the_modes():
    design = observer("two_outputs")
    eta = design.sensor_noise
    v = design.process_noise
    L = design.gain
    C = design.plant.C
    mixture = gc.residual_distribution(design, steps=2).to_mixture(exact=True)
    assert mixture.n_modes == 3**2 * 3
    now, before, process = 2, 1, 2  # the first index runs fastest
    j = now + 3 * before + 9 * process
    A = -C @ L
    assert mixture.weights[j] == pytest.approx(
        eta.weights[now] * eta.weights[before] * v.weights[process]
    )
    np.testing.assert_allclose(
        mixture.means[j], eta.means[now] + A @ eta.means[before] + C @ v.means[process]
    )
    K = eta.covariances
    np.testing.assert_allclose(
        mixture.covariances[j],
        K[now] + A @ K[before] @ A.T + C @ v.covariances[process] @ C.T,
    )


def test_lemma_2_matches_simulation_at_a_step():
    design = observer("two_outputs")
    residual = gc.residual_distribution(design, steps=3)
    mixture = residual.to_mixture(exact=True)
    samples = simulated_residuals(design, 400_000, 1, 2)[0]
    np.testing.assert_allclose(mixture.mean, samples.mean(axis=0), atol=0.008)
    np.testing.assert_allclose(mixture.cov, np.cov(samples.T), atol=0.04)
    np.testing.assert_allclose(mixture.mean, residual.mean)
    np.testing.assert_allclose(mixture.cov, residual.cov)
    fast = gc.false_alarm_rate(residual, 20)
    assert gc.false_alarm_rate(mixture, 20).value == pytest.approx(
        fast.value, abs=fast.error
    )


def test_lemma_2_refuses_with_the_count():
    design = observer("six_modes")
    with pytest.raises(ValueError, match="60,466,176 modes"):
        gc.residual_distribution(design, steps=10).to_mixture(exact=True)
    with pytest.raises(ValueError, match="about 1e778151 modes"):
        gc.residual_distribution(design, steps=10**6).to_mixture(exact=True)


@pytest.mark.parametrize("name", ["six_modes", "two_outputs", "slow_observer"])
def test_lemma_3_horizon(name):
    design = observer(name)
    steady = gc.residual_distribution(design)
    horizons = [
        gc.settling_horizon(design, tolerance) for tolerance in (1e-2, 1e-4, 1e-8)
    ]
    assert horizons == sorted(set(horizons))
    at = gc.residual_distribution(design, horizons[1])
    gap = steady.cov - at.cov + np.outer(steady.mean - at.mean, steady.mean - at.mean)
    assert np.linalg.eigvals(np.linalg.solve(steady.cov, gap)).real.max() <= 1e-4


def test_lemma_3_horizon_is_the_least():
    design = gc.design_observer(plant(1, 1), sensor_noise=1, gain=0.1)
    share = 0.1 / 2 * 0.81 ** np.arange(200)  # still missing at steps 1, 2, ...
    assert gc.settling_horizon(design, 1e-5) == np.argmax(share <= 1e-5) + 1


def test_the_example_at_step_10():
    residual = gc.residual_distribution(observer("six_modes"), steps=10)
    assert gc.false_alarm_rate(residual, 0.75).value == pytest.approx(
        0.5107883, abs=1e-7
    )
    for options in {"d_mu": 0.0747, "d_K": 0.0917}, {}, {"n_modes": 40}:
        mixture = residual.to_mixture(**options)
        assert mixture.n_modes <= options.get("n_modes", 282)
        np.testing.assert_allclose(mixture.mean, residual.mean)
        np.testing.assert_allclose(mixture.cov, residual.cov)
        assert gc.false_alarm_rate(mixture, 0.75).value == pytest.approx(
            0.5107883, abs=1e-4
        )


def test_reduction_keeps_a_rare_wide_mode():
    weights = np.append(np.full(30, (1 - 1e-7) / 30), 1e-7)
    noise = gc.GMMNoise(
        weights, np.append(np.linspace(-2, 2, 30), 0), [0.1] * 30 + [900]
    )
    reduced = noise.reduce(5)
    assert reduced.n_modes == 5
    np.testing.assert_allclose(reduced.cov, noise.cov)
    assert reduced.pdf(60) == pytest.approx(1e-7 * stats.norm.pdf(60, scale=30))


def test_the_papers_rule_merges_on_both_distances():
    noise = gc.GMMNoise([0.5, 0.2, 0.2, 0.1], [0, 0.05, 0, 3], [1, 1.05, 4, 1])
    merged = noise.reduce(d_mu=0.1, d_K=0.1)
    assert sorted(merged.weights) == pytest.approx([0.1, 0.2, 0.7])
    np.testing.assert_allclose(merged.cov, noise.cov)


@pytest.mark.parametrize(
    ("weights", "shifts", "published"),
    [
        ([6, 3, 1], [0, 0, 0], {1: 0.054213, 7: 0.493555, 20: 0.876027}),
        ([7, 3], [6, 2], {10: 0.045126, 60: 0.592431, 150: 0.977648}),
    ],
)
def test_theorem_1_gives_davies_values(weights, shifts, published):
    mode = gc.GMMNoise.gaussian(weights, np.sqrt(np.multiply(weights, shifts)))
    centre, shape = np.zeros(mode.dim), np.eye(mode.dim)
    for x, value in published.items():
        M = gc.mode_probabilities(mode, x, mean=centre, cov=shape)
        assert M[0] == pytest.approx(value, abs=1e-4)


@pytest.mark.parametrize(("p", "shift"), [(2, 0), (2, 1e4), (5, 30), (40, 3)])
def test_theorem_1_gives_the_noncentral_chi_squared(p, shift):
    mode = gc.GMMNoise.gaussian(np.eye(p), np.full(p, np.sqrt(shift / p)))
    for level in 1e-4, 0.3, 0.5, 0.999:
        x = stats.ncx2.ppf(level, p, shift)
        M = gc.mode_probabilities(mode, x, mean=np.zeros(p), cov=np.eye(p))
        assert M[0] == pytest.approx(level, rel=1e-8)


def test_theorem_1_for_very_unequal_axes():
    rng = np.random.default_rng(0)
    variances = np.vstack(
        [[0.000996, 0.1385], 10 ** rng.uniform([-5, -1], [-2, 0], (300, 2))]
    )
    means = np.vstack([[5.572, 1.125], rng.uniform([4.5, 0], [5.7, 3], (300, 2))])
    mixture = gc.GMMNoise(np.full(301, 1 / 301), means, variances[:, None] * np.eye(2))
    M = gc.mode_probabilities(mixture, 25.977, mean=[0, 0], cov=np.eye(2))
    # Integrate over the angle on the circle; the narrow axis has a closed form.
    angle = np.linspace(-np.pi / 2, np.pi / 2, 20_001)[:, None]
    sx, sy = np.sqrt(variances.T)
    x, y = 25.977**0.5 * np.cos(angle), 25.977**0.5 * np.sin(angle)
    inside = stats.norm.cdf(x, means[:, 0], sx) * stats.norm.pdf(y, means[:, 1], sy) * x
    np.testing.assert_allclose(M, integrate.trapezoid(inside, angle, axis=0), atol=1e-9)


def test_theorem_1_is_the_integral_over_the_ellipse():
    mixture = observer("two_outputs").sensor_noise
    root = np.linalg.cholesky(mixture.cov)
    mode = stats.multivariate_normal(mixture.means[1], mixture.covariances[1])

    def integrand(radius, angle):
        return radius * mode.pdf(
            mixture.mean + radius * root @ [np.cos(angle), np.sin(angle)]
        )

    integral = integrate.dblquad(integrand, 0, 2 * np.pi, 0, 2)[0] * np.linalg.det(root)
    assert gc.mode_probabilities(mixture, 4)[1] == pytest.approx(integral)


@pytest.mark.parametrize("name", ["six_modes", "two_outputs"])
def test_the_bank_adds_up_and_its_noises_give_their_modes(name):
    design = observer(name)
    mixture = gc.residual_distribution(design).to_mixture(60)
    bank = gc.detector_bank(design, 3.0, mixture)
    assert bank.false_alarm_rate == pytest.approx(
        gc.false_alarm_rate(design, 3.0).value, rel=2e-3
    )
    np.testing.assert_allclose(stats.chi2.sf(bank.thresholds, mixture.dim), bank.rates)
    np.testing.assert_allclose(
        1 - bank.rates, gc.mode_probabilities(mixture, 3.0), atol=1e-9
    )
    for j in range(0, 60, 7):
        alone = gc.design_observer(
            design.plant, sensor_noise=bank.sensor_noises[j], gain=design.gain
        )
        np.testing.assert_allclose(
            gc.residual_distribution(alone).mean, mixture.means[j]
        )
        np.testing.assert_allclose(
            gc.residual_distribution(alone).cov, mixture.covariances[j]
        )
    assert list(bank.to_pandas()) == ["weight", "rate", "threshold", "sensor_noise"]
    assert "48 lighter" in repr(bank)


def test_the_bank_says_when_no_noise_is_equivalent():
    skewed = gc.GMMNoise([0.5, 0.5], [-1, 1], [1, 1])
    integrating = gc.design_observer(plant(1, 1), sensor_noise=skewed, gain=0.5)
    bank = gc.detector_bank(integrating, 3)
    assert bank.sensor_noises[np.argmax(bank.rates)] is None
    assert "absorbs a constant" in repr(bank)
    coupled = gc.design_observer(
        plant(np.zeros((2, 2)), np.eye(2)),
        sensor_noise=np.eye(2),
        gain=[[0, 0], [0.9, 0]],
    )
    bank = gc.detector_bank(coupled, 3, gc.GMMNoise.gaussian([1, 0.01]))
    assert bank.sensor_noises == (None,)
    assert "indefinite" in repr(bank)


@pytest.mark.parametrize(
    ("name", "tolerance"), [("six_modes", 1e-9), ("two_outputs", 1e-2)]
)
def test_density_against_the_listed_modes(name, tolerance):
    residual = gc.residual_distribution(
        observer(name), steps=6 if name == "six_modes" else 5
    )
    x = residual.sample(300, rng=0)
    exact = residual.to_mixture(exact=True).pdf(x)
    np.testing.assert_allclose(residual.pdf(x), exact, atol=tolerance * exact.max())


def test_samples_alarm_at_the_computed_rate():
    residual = gc.residual_distribution(observer("one_output"))
    z = (residual.sample(200_000, rng=0) - residual.mean) ** 2 / residual.cov
    assert np.mean(z > 20.16) == pytest.approx(0.01, abs=0.001)
