"""Recordings with more than one regime are named, and the advice mends the detector."""

import re

import control as ct
import numpy as np
import pytest
from cases import wandering_log
from scipy.signal import lfilter

import control_gchi2 as gc

# Alarms cluster in a noisy phase, so that a log counts for less.
pytestmark = pytest.mark.filterwarnings("ignore:the recordings are too short")
ROWS = np.arange(4000)
OBSERVER = ct.ss(0.7, 0.3, 1, 0, 1).design_observer(sensor_noise=1e-6, process_noise=1)
EWMA, CUSUM = {"kind": "ewma", "smoothing": 0.3}, {"kind": "cusum"}


def fit(y, u, **kind):
    return gc.fit_detector(0.01, y, u, **kind)


def calibrate(y, u, **kind):
    return gc.calibrate_detector(OBSERVER, 0.01, y, u, **kind)


def process(seed, is_loud, rows=ROWS):
    """An output and an input. The noise is 0.05, or six times that where it is loud."""
    level, noise = np.random.default_rng(seed).normal(size=(2, len(rows)))
    u = np.repeat(level, 40)[rows]
    push = 0.3 * np.append(0, u[:-1]) + 0.05 * noise * (1 + 5 * is_loud(rows, u))
    return lfilter([1], [1, -0.7], push), u


def numbers_in(caught, pattern):
    (warning,) = (each for each in caught if each.category is gc.DataWarning)
    return [float(n) for n in re.search(pattern, str(warning.message)).groups()]


def check_sharp(detector, y, u):
    """The rate holds, and jumps of six deviations of the quiet noise are caught."""
    judged = np.isfinite(y)
    assert 0.003 < detector.run(y, u).alarms[judged].mean() < 0.025
    jumps = judged & np.roll(judged, 3) & (np.arange(len(y)) % 50 == 25)
    assert detector.run(y + 0.3 * jumps, u).alarms[jumps].mean() > 0.9


@pytest.mark.parametrize(
    ("make", "kind"), [(fit, {}), (fit, EWMA), (calibrate, {}), (calibrate, CUSUM)]
)
@pytest.mark.parametrize("phase", [(1000, 1300), (700, 3999)])
def test_one_noisy_phase_is_placed(make, kind, phase):
    y, u = process(0, lambda t, _: (t >= phase[0]) & (t <= phase[1]))
    with pytest.warns(gc.DataWarning, match="more than one regime") as caught:
        make(y, u, **kind)
    found = numbers_in(caught, r"is (\S+) times as noisy from row (\d+) to row (\d+)\.")
    assert found[0] == pytest.approx(6, rel=0.2)
    assert found[1:] == pytest.approx(phase, abs=5)


@pytest.mark.parametrize("make", [fit, calibrate])
def test_a_noisy_phase_of_each_batch_is_placed_and_cutting_there_mends_it(make):
    y, u = zip(
        *(process(s, lambda t, _: t < 15, ROWS[:120]) for s in range(30)), strict=True
    )
    y, u = np.array(y)[:, None], np.array(u)[:, None]
    with pytest.warns(gc.DataWarning, match="noisy phase") as caught:
        make(list(y), list(u))
    (last,) = numbers_in(caught, r"from row [01] to row (\d+) of each recording")
    assert 14 <= last <= 16
    quiet = slice(int(last) + 1, None)
    detector = make(list(y[..., quiet]), list(u[..., quiet]))
    check_sharp(detector, *process(99, lambda *_: False))


@pytest.mark.filterwarnings("ignore:.*(judged|missing)")
@pytest.mark.parametrize("make", [fit, calibrate])
def test_noise_that_follows_an_input_is_named_and_a_detector_for_each_range_works(make):
    (y, u), (new_y, new_u) = (process(seed, lambda _, u: u > 0.5) for seed in (0, 1))
    with pytest.warns(gc.DataWarning, match="set to NaN outside its range") as caught:
        make(y, u)
    (low,) = numbers_in(caught, r"while the input 'u\[0\]' is above (\S+)\. ")
    assert low == pytest.approx(0.5, abs=0.1)
    detector = make(np.where(u < low, y, np.nan), u)
    check_sharp(detector, np.where(new_u < 0.5, new_y, np.nan), new_u)
    detector = make(np.where(u >= low, y, np.nan), u)
    loud = detector.run(np.where(new_u >= low, new_y, np.nan), new_u).alarms
    assert 0.002 < loud[new_u >= low].mean() < 0.03


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore::control_gchi2.AccuracyWarning")
@pytest.mark.parametrize("rows", [300, 3000])
@pytest.mark.parametrize("noise", ["gaussian", "student", "rounded"])
def test_one_regime_raises_no_warning_even_with_an_idle_input(noise, rows):
    for rng in map(np.random.default_rng, range(10)):
        e = rng.standard_t(3 if noise == "student" else 1e3, (2, rows))
        y = lfilter([1], [1, -0.9], e[0]) + 0.3 * e[1]
        fit(
            (y / 3).round() if noise == "rounded" else y,
            np.repeat(rng.normal(size=rows // 20), 20),
        )


def pair(seed, parting):
    """Two temperatures that follow one slow drift, and part from row 1,500 on."""
    shared, own = np.random.default_rng(seed).normal(size=(2, 5000))
    cooling = np.cumsum(0.015 * shared - 0.001)
    apart = lfilter([0.03], [1, -0.97], own) + parting * (np.arange(5000) - 1500).clip(
        0
    )
    return np.array([30 + cooling, 40 - 2.5 * cooling + apart])


@pytest.mark.parametrize(
    "kind",
    [
        {},
        pytest.param(CUSUM, marks=pytest.mark.slow),
    ],
)
def test_signals_that_drift_together_are_named_and_adapting_mends_it(kind):
    train, test = np.hsplit(pair(0, 0.002), [1500])
    with pytest.warns(gc.AccuracyWarning, match="wander together.*adapt=, such as 200"):
        assert fit(train, None, **kind).run(test).alarm_rate > 0.1
    detector = fit(train, None, adapt=200, **kind)
    assert 0.003 < detector.run(test).alarm_rate < 0.025
    test[1, 2000:] += 0.3
    assert detector.run(test).alarms[2000:2003].any()


def test_a_drift_that_no_other_signal_shares_is_harmless_to_chi2():
    y = pair(0, 0)
    y[1] = np.random.default_rng(1).normal(size=5000)
    assert 0.003 < fit(y[:, :1500], None).run(y[:, 1500:]).alarm_rate < 0.025


@pytest.mark.slow
def test_the_pump_rig_warms_up_and_says_so():
    log, options = wandering_log("pump")
    with pytest.warns(gc.AccuracyWarning, match="'Thermocouple' .* wander together"):
        gc.fit_detector(0.01, log[: len(log) // 2], **options)
