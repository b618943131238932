"""Deterministic rates and run lengths: independent residuals, and Gaussian windows."""

import numpy as np
import pytest
from cases import (
    MEMORY,
    assert_frequency,
    distances,
    draw,
    observer,
    plant,
    random_plant,
    three_modes,
)
from scipy import integrate, linalg, stats

import control_gchi2 as gc
from control_gchi2._design.detection import under_fault
from control_gchi2._detector.detector import parts_of
from control_gchi2._numerics.roots import OutOfReach
from control_gchi2._rates import independent
from control_gchi2._rates.exact import ExactRates, WindowRates
from control_gchi2._rates.experiment import Effort, Experiment

OUTLIERS = gc.GMMNoise([0.95, 0.05], [0, 0], [0.25, 9])
SKEWED = gc.GMMNoise([0.7, 0.3], [-0.5, 2], [0.4, 1.5])
CUSUM, EWMA = {"kind": "cusum"}, {"kind": "ewma", "smoothing": 0.2}
TWO_OF_FOUR = {"kind": "persistence", "count": 2, "window": 4}


def static(noise):
    """An observer whose residual is this noise."""
    p = noise.dim if isinstance(noise, gc.GMMNoise) else len(np.atleast_1d(noise))
    return gc.design_observer(plant(np.zeros((p, p)), np.eye(p)), sensor_noise=noise)


def kalman(n, p):
    system = random_plant(n, p, np.random.default_rng(0))
    return gc.design_observer(system, sensor_noise=np.eye(p), process_noise=np.eye(n))


def assert_covers(estimate, truth, slack=0.0, rtol=1e-3):
    assert estimate.method != "simulation"
    assert np.all(np.abs(estimate.value - truth) <= estimate.error + slack * truth)
    assert np.all(estimate.error <= rtol * truth)


@pytest.mark.parametrize(
    "point", MEMORY["white"]["points"], ids=lambda p: f"{p['kind']} {p['threshold']}"
)
def test_reference_points(point):
    settings, design = dict(point), observer("white", MEMORY)
    threshold, slack = settings.pop("threshold"), settings.pop("uncertainty")
    rate, length = settings.pop("rate"), settings.pop("run_length", None)
    targets = {"false_alarm_rate": rate, "run_length": length}
    if point["kind"] == "cusum":  # one computation serves both, and is the slowest
        del targets["run_length" if rate < 1e-9 else "false_alarm_rate"]
    detector = gc.Detector(design, threshold, **settings)
    for name, truth in targets.items():
        if truth is not None:
            assert_covers(getattr(detector, name), truth, slack)
            tuned = gc.tune_detector(design, **{name: truth}, **settings)
            assert tuned.threshold == pytest.approx(threshold, rel=2e-4)


def test_knoths_cusum():
    tuned = gc.tune_detector(static(1), run_length=260.7369, drift=1.46, **CUSUM)
    assert tuned.threshold == pytest.approx(10, rel=1e-4)
    detector = gc.Detector(static(1), 10, drift=1.46, **CUSUM)
    for sigma, published in (1, 260.7369), (1.5, 13.6268), (2, 5.9904):
        length = gc.mean_run_length(detector, gc.NoiseChange(sensor_noise=sigma**2))
        assert_covers(length, published, 1e-5)


@pytest.mark.parametrize(
    ("smoothing", "c", "published"),
    [
        (0.5, 3.071, [499.9, 88.80, 17.48, 3.628]),
        (0.03, 2.437, [499.9, 29.32, 12.60, 5.987]),
    ],
)
def test_lucas_and_saccuccis_ewma(smoothing, c, published):
    detector = gc.Detector(static(1), c**2, kind="ewma", smoothing=smoothing)
    for shift, length in zip([0, 0.5, 1, 2], published, strict=True):
        assert_covers(gc.mean_run_length(detector, gc.SensorBias(shift)), length, 3e-4)


@pytest.mark.parametrize(
    ("p", "length", "smoothing", "published"),
    [
        (3, 1000, 0.25, 15.820),
        (3, 1000, 0.1, 14.765),
        (3, 1000, 0.05, 13.599),
        (4, 500, 0.25, 16.382),
    ],
)
def test_published_mewmas_behind_a_kalman_filter(p, length, smoothing, published):
    tuned = gc.tune_detector(
        kalman(6, p), run_length=length, kind="ewma", smoothing=smoothing
    )
    assert tuned.threshold == pytest.approx(published, abs=5e-4)


def test_kramer_and_schmids_autoregression():
    design = gc.design_observer(plant(0.4, 1), process_noise=1, gain=0)
    # The limit's last digit is worth 2e-5 of the run length, and the value's 1e-5.
    assert_covers(gc.Detector(design, 3.09023**2).run_length, 515.44, 3e-5)


def test_closed_forms_at_1e_minus_13():
    design, q = kalman(3, 2), 1e-13 ** (1 / 3)
    assert_covers(gc.Detector(design, 60).run_length, np.exp(30))
    three = gc.Detector(design, -2 * np.log(q), kind="persistence", count=3)
    # From an empty window, less the two samples that fill it.
    assert_covers(three.run_length, (1 - q**3) / (1 - q) / q**3 - 2)
    for p in 1, 2:  # so little smoothing that the samples all but stand alone
        ewma = gc.Detector(kalman(3, p), 58, kind="ewma", smoothing=1 - 1e-9)
        assert_covers(ewma.run_length, 1 / stats.chi2.sf(58, p))


@pytest.mark.parametrize(("drift", "threshold"), [(25, 20), (45, 15), (3, 2.5)])
def test_a_cusum_of_exponentials(drift, threshold):
    # Two outputs make z exponential, with a closed form up to the drift (Vardeman
    # and Ray), here in units of its mean.
    k, h = drift / 2, threshold / 2
    detector = gc.Detector(kalman(2, 2), threshold, drift=drift, **CUSUM)
    assert_covers(detector.run_length, np.exp(h) * (1 + np.exp(k) - h) - 1)


@pytest.mark.parametrize(("window", "threshold"), [(2, 9), (7, 800), (3000, 5000)])
def test_a_window_of_outliers(window, threshold):
    detector = gc.Detector(static(OUTLIERS), threshold, kind="windowed", window=window)
    level, wide = threshold * OUTLIERS.cov.item(), np.arange(1, window)

    def tail(u):  # given the root of the narrow samples' sum, and how many are wide
        rest = stats.chi2.sf((level - u * u / 4) / 9, wide)
        return (
            stats.binom.pmf(wide, window, 0.05) * stats.chi.pdf(u, window - wide) @ rest
        )

    end = np.sqrt(window) + 12
    truth = integrate.quad(tail, 0, end, points=[min(2 * level**0.5, end)], epsabs=0)[0]
    truth += 0.95**window * stats.chi2.sf(4 * level, window)
    truth += 0.05**window * stats.chi2.sf(level / 9, window)
    assert_covers(detector.false_alarm_rate, truth, 1e-7)


def test_a_lattice_coarser_than_the_narrowest_mode_still_serves():
    # Without outliers the sum only falls, so the narrow mode's width hardly matters.
    coarse, resolved = (
        gc.Detector(
            static(gc.GMMNoise([0.9, 0.1], [0, 0], [narrow, 10 - 9 * narrow])),
            60,
            drift=3,
            **CUSUM,
        ).run_length
        for narrow in (1e-3, 4e-3)
    )
    assert_covers(coarse, resolved.value, 0.01, 0.01)


def plain_run_lengths(detector, before, after, lanes=20_000):
    """By the definitions of the kinds, on samples of these noises."""
    rng, mean, cov = np.random.default_rng(0), detector.mean, detector.cov
    z = [distances(draw(before, lanes, rng), mean, cov) for _ in range(3)]
    total, average, step, lengths = 0, 0, 0, np.zeros(lanes)
    while not lengths.all():
        r, step = draw(after, lanes, rng), step + 1
        z = [*z[-3:], distances(r, mean, cov)]
        if detector.drift:
            value = total = np.maximum(total + z[-1] - detector.drift, 0)
        elif s := detector.smoothing:
            average = (1 - s) * average + s * (r - mean)
            value = distances(average, 0, cov * s / (2 - s))
        else:
            value = np.sort(z, axis=0)[-2]
        lengths[(lengths == 0) & (value > detector.threshold)] = step
    return lengths


@pytest.mark.parametrize(
    ("kind", "p"),
    [(CUSUM, 1), (CUSUM, 2), (EWMA, 1), (TWO_OF_FOUR, 1), (TWO_OF_FOUR, 2)],
)
def test_delays_match_a_plain_simulation(kind, p):
    rng = np.random.default_rng(p)
    before, after = three_modes(p, rng), three_modes(p, rng, 2.5)
    detector = gc.Detector(static(before), 3, **kind)
    delay = gc.mean_run_length(detector, gc.NoiseChange(sensor_noise=after))
    lengths = plain_run_lengths(detector, before, after)
    assert_covers(delay, lengths.mean(), 4 * stats.sem(lengths) / lengths.mean())


def test_likelihood_counts_the_gap_between_modes():
    noise = gc.GMMNoise([0.5, 0.5], [-3, 3], [0.04, 0.04])
    tuned = gc.tune_detector(static(noise), run_length=1e12, kind="likelihood")
    # Modes this far apart are each a Gaussian, of half the height.
    offset = np.log(4 * 0.04 / 9.04)
    assert tuned.threshold == pytest.approx(stats.chi2.isf(1e-12, 1) + offset, rel=1e-5)
    assert tuned.false_alarm_rate.value == pytest.approx(1e-12, rel=1e-6, abs=0)


def test_independence_is_found_in_the_model():
    gain = np.array([[0.5], [1]])
    innovations = gc.design_observer(
        plant(0.9, 1), joint_noise=SKEWED.transform(gain), gain=0.5
    )
    deadbeat = gc.design_observer(plant(0.9, 1), process_noise=SKEWED, gain=0.9)
    expected = gc.Detector(static(SKEWED), 40, **CUSUM).run_length.value
    for design in innovations, deadbeat:
        assert_covers(gc.Detector(design, 40, **CUSUM).run_length, expected)


def test_what_is_not_independent_is_declined():
    def declined(design, fault=None, threshold=9, **kind):
        parts = parts_of(gc.Detector(design, threshold, **kind))
        experiment = (
            under_fault(parts, fault)
            if fault
            else Experiment.without_fault(parts.statistic, parts.model)
        )
        try:
            independent.run_length(experiment, threshold, Effort())
        except OutOfReach:
            return True
        return False

    uncorrelated = gc.design_observer(
        plant(0.9, 1), sensor_noise=SKEWED, process_noise=1
    )
    assert declined(uncorrelated, **CUSUM)
    assert declined(uncorrelated)
    assert declined(
        gc.design_observer(plant(0.9, 1), sensor_noise=1, gain=0.5), **CUSUM
    )
    assert declined(kalman(2, 1), gc.SensorBias(1), **CUSUM)  # a shift that fades
    assert declined(kalman(2, 1), gc.NoiseChange(sensor_noise=4), **CUSUM)
    # The first sample still shows the old noise.
    deadbeat = gc.design_observer(plant(0.9, 1), process_noise=1, gain=0.9)
    assert declined(deadbeat, gc.NoiseChange(process_noise=4), **CUSUM)
    assert declined(static(gc.GMMNoise([0.9, 0.1], [0, 5], [0, 0])), **CUSUM)
    assert declined(static(three_modes(2, np.random.default_rng(0))), **EWMA)
    assert declined(static([1, 1]), gc.SensorBias([1, 0]), **EWMA)
    assert declined(static(1), kind="persistence", count=20, window=40)
    assert declined(static(1), threshold=1e7, **CUSUM)


@pytest.mark.parametrize(("drift", "threshold"), [(0.5, 500), (1, 300), (1.5, 150)])
def test_no_fault_gives_the_false_alarm_rate_at_every_step(drift, threshold):
    detector = gc.Detector(kalman(2, 1), threshold, drift=drift, **CUSUM)
    rate = detector.false_alarm_rate
    rates = gc.detection_rate(detector, gc.SensorBias(0), [0, 1, 50, 3000])
    assert_covers(rates, rate.value, rate.error / rate.value)


def test_a_cusum_that_always_climbs_is_found_anywhere_on_its_way():
    design = gc.design_observer(plant(0.9, 1), sensor_noise=1, process_noise=0.05)
    detector = gc.Detector(design, 500, drift=0.5, **CUSUM)
    rate = gc.detection_rate(detector, gc.SensorBias(8), 0)
    assert rate.value == pytest.approx(0.109, abs=1e-3)  # from a plain simulation


def test_a_cusums_detection_rates_match_a_plain_simulation():
    ramp, rng, total, alarms = np.linspace(1, 4, 4), np.random.default_rng(0), 0, []
    detector = gc.Detector(static(SKEWED), 6, **CUSUM)
    for shift in np.hstack([np.zeros(60), ramp, 4, 4]):
        r = draw(SKEWED, 40_000, rng) + shift
        total = np.maximum(total + distances(r, detector.mean, detector.cov) - 1.5, 0)
        alarms.append(total > 6)
        total[alarms[-1]] = 0
    rates = gc.detection_rate(detector, gc.AdditiveFault(sensor=ramp[None]), range(6))
    assert rates.method == "Markov chain"
    for events, rate in zip(alarms[60:], rates.value, strict=True):
        assert_frequency(events[None], rate)


def test_a_long_white_window_is_a_chi_squared():
    tuned = gc.tune_detector(kalman(4, 3), 1e-10, kind="windowed", window=3000)
    assert tuned.threshold == pytest.approx(stats.chi2.isf(1e-10, 9000))
    tuned = gc.tune_detector(static(1), 1e-10, kind="windowed", window=3000)
    rates = gc.detection_rate(tuned, gc.SensorBias(0.5), [999, 5000])
    assert_covers(rates, stats.ncx2.sf(tuned.threshold, 3000, [250, 750]))
    louder = gc.detection_rate(tuned, gc.NoiseChange(sensor_noise=1.1), 2999)
    assert_covers(louder, stats.chi2.sf(tuned.threshold / 1.1, 3000))


def test_a_long_correlated_window_matches_imhofs_integral():
    design = gc.design_observer(plant(0.9, 1), process_noise=1, gain=0)
    tuned = gc.tune_detector(design, 1e-4, kind="windowed", window=3000)
    # The inverse of this autoregression's covariance is tridiagonal.
    diagonal = np.hstack([1, np.full(2998, 1.81), 1])
    variances = 0.19 / linalg.eigvalsh_tridiagonal(diagonal, np.full(2999, -0.9))

    def integrand(u):
        logs = np.log(1 - 1j * u * variances).sum() + 1j * u * tuned.threshold
        return np.exp(-logs / 2).imag / u / np.pi

    assert_covers(tuned.false_alarm_rate, 0.5 + integrate.quad(integrand, 0, 0.1)[0])


@pytest.mark.parametrize("threshold", [60, 150, 700])
def test_the_recursion_agrees_with_the_stacked_window(threshold):
    system = random_plant(3, 2, np.random.default_rng(1), 0.97)
    design = gc.design_observer(
        system, sensor_noise=[1, 2], process_noise=np.eye(3), gain=np.zeros((3, 2))
    )
    fault = gc.AdditiveFault(sensor=[[1, 2, 2, 0], [3, 0, 0, 1]], actuator=0.2)
    detector = gc.Detector(design, threshold, kind="windowed", window=37)
    experiment, steps = (
        under_fault(parts_of(detector), fault),
        np.array([0, 2, 36, 38, 90]),
    )
    stacked, recursive = (
        method(experiment, Effort()).after_onset(np.array(threshold), steps)
        for method in (ExactRates, WindowRates)
    )
    assert_covers(recursive, stacked.value)
