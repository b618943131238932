"""How often the interval from a fitted noise holds the truth, and how wide it is."""

from functools import cache
from itertools import product

import numpy as np
import pandas as pd
import pytest
from fitted import PLANT, TAILS, fit, observer, record, true_rate, true_run_length
from scipy.signal import lfilter

import control_gchi2 as gc

pytestmark = pytest.mark.filterwarnings("ignore::control_gchi2.AccuracyWarning")
PLACES = "sensor", "process"
KINDS = {
    "ewma": {"smoothing": 0.05},
    "windowed": {"window": 20},
    "cusum": {},
    "persistence": {"count": 3},
    "likelihood": {},
}
fit = cache(fit)


def exact_counter(tail, place, gain=0.2, steps=10_000_000):
    """The true rate of any chi-squared detector at this gain, from one long record."""
    y = record.__wrapped__(tail, place, steps)
    r = np.sort(lfilter([1, -0.9], [1, gain - 0.9], y)[1000:])

    def rate(detector):
        radius = np.sqrt(detector.threshold * detector.cov.item())
        inside = np.searchsorted(r, detector.mean.item() + np.array([-radius, radius]))
        return 1 - np.diff(inside).item() / len(r)

    return rate


def trial(estimate, truth, **labels):
    low, high = estimate.interval
    ratios = {"low": low / estimate.value, "high": high / estimate.value}
    return labels | ratios | {"covered": low <= truth <= high}


def summarise(report, trials, *groupings):
    """Report coverage and the median limits over the value; give the worst coverage."""
    table, worst = pd.DataFrame(trials), 1.0
    for grouping in (lambda _: "all", *groupings):
        for name, rows in table.groupby(grouping, sort=False):
            worst = min(worst, coverage := rows.covered.mean())
            low, high = rows.low.median(), rows.high.median()
            report(
                of=str(name), trials=len(rows), coverage=coverage, low=low, high=high
            )
    return worst


def test_chi2(report):
    trials = []
    for tail, place in product(TAILS, PLACES):
        truth = exact_counter(tail, place)
        for n, seed, rate in product(
            [300, 3000, 30_000, 100_000], range(10, 15), [1e-2, 1e-3, 1e-5]
        ):
            detector = gc.tune_detector(observer(fit(tail, n, seed), place), rate)
            labels = {"tail": tail, "place": place, "size": f"{n} for {rate:g}"}
            trials.append(trial(detector.false_alarm_rate, truth(detector), **labels))
    assert summarise(report, trials, "tail", "place") >= 0.9
    summarise(report, trials, "size")


@pytest.mark.parametrize("kind", KINDS)
def test_other_kinds(kind, report):
    trials, sizes = [], [(500, 1e-2), (3000, 1e-3), (30_000, 1e-2)]
    if kind in ("persistence", "likelihood"):  # to save minutes of tuning
        sizes = sizes[::2]
    for i, (tail, place) in enumerate(product(TAILS, PLACES)):
        for n, rate in sizes:
            fitted = observer(fit(tail, n, 20 + i % 2), place)
            detector = gc.tune_detector(fitted, rate, kind=kind, **KINDS[kind])
            truth = true_rate(detector, tail, place)
            trials.append(trial(detector.false_alarm_rate, truth, size=f"{n}, {rate}"))
    summarise(report, trials, "size")
    assert np.mean([each["covered"] for each in trials]) >= 0.9


def test_run_length(report):
    trials = []
    for tail, place, kind in product(TAILS, PLACES, ["chi2", "ewma", "cusum"]):
        for n in 1000, 30_000:
            fitted = observer(fit(tail, n, 20 + PLACES.index(place)), place)
            options = {"kind": kind, "rtol": 0.1, **KINDS.get(kind, {})}
            detector = gc.tune_detector(fitted, run_length=300, **options)
            truth = true_run_length(detector, tail, place)
            trials.append(trial(detector.run_length, truth, kind=kind, samples=n))
    assert summarise(report, trials, "kind", "samples") >= 0.9


def test_identified(report):
    trials = []
    for tail, place in product(TAILS, PLACES):
        truths = {g: exact_counter(tail, place, g, 2_000_000) for g in (0.05, 0.8)}
        for n in 1000, 5000, 30_000:
            log = record(tail, place, n, seed=1 + len(trials))
            sensor, process = gc.identify_noise(PLANT, log)
            noises = {"sensor_noise": sensor, "process_noise": process}
            for gain, rate in product(truths, [1e-2, 1e-3]):
                detector = PLANT.tune_detector(rate, gain=gain, **noises)
                labels = {"tail": tail, "gain": gain, "size": f"{n} for {rate:g}"}
                truth = truths[gain](detector)
                trials.append(trial(detector.false_alarm_rate, truth, **labels))
    summarise(report, trials, "tail", "gain", "size")
    assert np.mean([each["covered"] for each in trials]) >= 0.9


def test_confidence(report):
    ratios = {300: [], 3000: [], 30_000: []}
    for tail in TAILS:
        truth = exact_counter(tail, "sensor", steps=2_000_000)
        for n, seed in product(ratios, range(10, 15)):
            fitted = observer(fit(tail, n, seed), "sensor")
            ratios[n].append(truth(gc.tune_detector(fitted, 1e-3, confidence=0.95)))
    for n, rates in ratios.items():
        kept = np.mean(np.array(rates) <= 1e-3)
        report(samples=n, kept=kept, median_ratio=np.median(rates) / 1e-3)
        assert kept >= 0.9
