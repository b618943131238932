"""A fit or a calibration stays sharp, or names the signal, the cause and the fix."""

from datetime import timedelta

import control as ct
import numpy as np
import pandas as pd
import pytest
from scipy.signal import lfilter

import control_gchi2 as gc

# Flawed rows come in clusters, so that a log counts for less.
pytestmark = pytest.mark.filterwarnings("ignore:the recordings are too short")
ROWS, JUMPS = 10_000, np.arange(400, 9900, 197)


def pipe(seed, delay=1, direct=0.0, hold=50):
    """A heater, a temperature that it moves after a `delay`, and an unrelated flow."""
    noise = np.random.default_rng(seed).normal(size=(4, ROWS))
    heater = np.repeat(noise[0, : ROWS // hold], hold)
    push = lfilter([0] * delay + [0.3], 1, heater) + 0.01 * noise[1]
    temp = 80 + lfilter([1], [1, -0.8], push) + 0.02 * noise[2] + direct * heater
    return pd.DataFrame({"heater": 60 + heater, "temp": temp, "flow": 30 + noise[3]})


def fit(log, rate=1e-3, **options):
    return gc.fit_detector(rate, log, inputs=["heater"], **options)


def calibrate(log, rate=1e-3):
    plant = ct.ss(0.8, 0.3, 1, 0, 1, inputs="heater", outputs="temp")
    observer = plant.design_observer(sensor_noise=4e-4, process_noise=1e-4)
    point = {"inputs": 60, "outputs": 80}
    return gc.calibrate_detector(observer, rate, log, operating_point=point)


def check_sharp(detector, log, **options):
    assert detector.run(log, **options).alarm_rate < 4e-3
    log.loc[JUMPS, "temp"] += 0.25  # ten deviations of the best prediction
    assert detector.run(log, **options).alarms[JUMPS].mean() > 0.95


@pytest.mark.parametrize("make", [fit, calibrate])
@pytest.mark.parametrize("signal", ["heater", "temp"])
@pytest.mark.parametrize(
    ("code", "share"),
    [(-9999, 1e-4), (-9999, 0.015), (0, 1e-4), (0, 0.05), (255, 0.01)],
)
def test_an_error_code_is_named(make, signal, code, share):
    log = pipe(0)
    rows = np.random.default_rng(1).choice(ROWS, round(share * ROWS), replace=False)
    log.loc[rows, signal] = code
    with pytest.warns(gc.DataWarning, match=rf"'{signal}'.* {code} at .*NaN"):
        make(log)


@pytest.mark.parametrize("make", [fit, calibrate])
def test_glitches_of_many_sizes_are_named(make):
    log, rng = pipe(0), np.random.default_rng(1)
    log.loc[rng.choice(ROWS, 100), "temp"] += rng.normal(0, 30, 100)
    with pytest.warns(gc.DataWarning, match="'temp' is far from its prediction"):
        make(log)


def test_large_pulses_that_the_plant_follows_are_no_error_codes():
    rng = np.random.default_rng(0)
    u = 0.01 * rng.normal(size=ROWS) + 50 * (rng.random(ROWS) < 0.01)
    y = lfilter([0, 0.1], [1, -0.95], u) + 0.05 * rng.normal(size=ROWS)
    assert gc.fit_detector(0.01, y, u).threshold < 8


@pytest.mark.parametrize("period", [360, 60, 7.3])
@pytest.mark.parametrize("speed", [0.002, 0.02, 0.15])
def test_a_wrapping_output_is_named(period, speed):
    u = speed * (1 + 0.4 * np.sin(np.arange(ROWS) / 23))
    y = np.cumsum(u) - u + 1e-3 * np.random.default_rng(0).normal(size=ROWS)
    with pytest.warns(gc.DataWarning, match="wrap around.*sine and cosine"):
        gc.fit_detector(0.01, y % 1 * period, u)


@pytest.mark.parametrize("sign", [1, -1])
def test_a_running_total_is_named(sign):
    log = pipe(0)
    with pytest.warns(gc.DataWarning, match="'total' keeps .* running total"):
        fit(log.assign(total=5e4 + sign * log.flow.cumsum().round()))


@pytest.mark.parametrize(
    ("make", "hold", "fix"),
    [(fit, 50, "one row earlier"), (fit, 1, "one row earlier"), (calibrate, 50, "D")],
)
def test_an_input_that_acts_at_once_is_named(make, hold, fix):
    with pytest.warns(gc.DataWarning, match=f"same sample.*{fix}"):
        make(pipe(0, direct=1.0, hold=hold))


def test_shifting_that_input_mends_it():
    train, test = (pipe(seed, direct=1.0) for seed in (0, 1))
    train["heater"], test["heater"] = train.heater.shift(-1), test.heater.shift(-1)
    check_sharp(fit(train), test)


def test_a_controller_is_no_input_that_acts_at_once():
    rng, y, u, x = np.random.default_rng(0), np.zeros(ROWS), np.zeros(ROWS), 0
    for k in range(1, ROWS):
        y[k] = x + 0.1 * rng.normal() * (1 + 9 * (rng.random() < 0.01))
        u[k] = u[k - 1] - 0.5 * y[k] + 0.45 * y[k - 1]
        x = 0.9 * x + 0.3 * u[k] + 0.02 * rng.normal()
    assert gc.fit_detector(0.01, y, u).validate(y, u)


@pytest.mark.parametrize(
    ("delay", "hold"),
    [(40, 50), (75, 1), pytest.param(200, 50, marks=pytest.mark.slow)],
)
def test_a_dead_time_is_found(delay, hold):
    check_sharp(fit(pipe(0, delay, hold=hold)), pipe(1, delay, hold=hold))


def test_a_dead_time_between_outputs_and_across_gaps_is_found():
    train, test = (pipe(seed, 60, hold=1).assign(t=range(ROWS)) for seed in (0, 1))
    with pytest.warns(gc.DataWarning, match="gap"):
        detector = gc.fit_detector(1e-3, train[train.t % 2500 > 3])
    check_sharp(detector, test)


@pytest.mark.parametrize(
    ("make", "delay", "fix"),
    [
        (fit, 400, r"about 400 samples later.*shift that column"),
        (lambda log: fit(log, order=4), 40, "about 40 samples later.*leave out order"),
        (calibrate, 12, "after each step of the input 'heater'.*dead time"),
    ],
)
def test_a_dead_time_that_is_not_modelled_is_named(make, delay, fix):
    with pytest.warns(gc.DataWarning, match=fix):
        make(pipe(0, delay))


@pytest.mark.parametrize(
    ("delay", "rows", "hold"),
    [
        (600, 2000, 50),
        (1700, 2000, 1),
        pytest.param(6000, ROWS, 50, marks=pytest.mark.slow),
    ],
)
def test_a_long_dead_time_is_named_and_the_shift_mends_it(delay, rows, hold):
    train, test = (pipe(seed, delay, hold=hold) for seed in (0, 1))
    with pytest.warns(gc.DataWarning, match=f"shift that column {delay - 1} rows"):
        fit(train[-rows:], 0.01)
    for log in train, test:
        log["heater"] = log.heater.shift(delay - 1, fill_value=60)
    check_sharp(fit(train[-8000:]), test)


def test_two_long_dead_times_are_named_though_each_explains_only_half():
    first, second = pipe(0, 300, hold=1), pipe(1, 1200, hold=1)
    log = first.assign(temp=first.temp + second.temp, flow=second.heater)[-4000:]
    with pytest.warns(gc.DataWarning, match="acts about") as caught:
        gc.fit_detector(0.01, log, inputs=["heater", "flow"])
    assert sorted(str(w.message).split()[5] for w in caught) == ["1200", "300"]


def test_a_dead_time_that_outlasts_the_log_leaves_steps_unexplained():
    heater, noise = pipe(0, hold=20).heater, np.random.default_rng(0).normal(size=2000)
    temp = lfilter([0.1], [1, -0.9], heater - 60)[1000:3000] + 0.002 * noise
    with pytest.warns(
        gc.DataWarning, match="no output responds .* 'heater'.*dead time"
    ):
        fit(pd.DataFrame({"heater": heater[-2000:], "temp": temp}), 0.01)


def test_adapting_follows_a_slow_offset_and_still_sees_a_step():
    def wandering(seed, size):
        log = pipe(seed)
        log["temp"] += size * np.sin(np.arange(ROWS) / 1500)
        return log

    train, test = wandering(0, 0), wandering(1, 0.15)
    options = {"rate": 0.01, "kind": "ewma", "smoothing": 0.05, "dt": 2}
    assert fit(train, **options).run(test).alarm_rate > 0.3
    detector = fit(train, adapt=timedelta(seconds=400), **options)
    assert detector.threshold == fit(train, adapt=200, **options).threshold
    # The offset trails a ramp by 100 rows, here by 0.4 deviations at the steepest.
    assert 0.003 < detector.run(test).alarm_rate < 0.05
    test.loc[5000:, "temp"] += 0.25
    alarms = detector.run(test).alarms
    assert alarms[5000:5010].any()
    assert alarms[6000:].mean() < 0.05


def coasting(integrators, rows):
    """A position behind so many integrators of noise, beside a steady flow."""
    push, *noise = np.random.default_rng(0).normal(size=(3, rows))
    position = lfilter([0.05], np.poly([1] * integrators), push) + 0.3 * noise[0]
    return pd.DataFrame({"flow": 1e6 * noise[1], "position": position})


@pytest.mark.parametrize(
    ("integrators", "kind"), [(2, {}), (1, {"kind": "ewma", "smoothing": 0.05})]
)
def test_an_output_that_wanders_off_is_named_and_adapting_mends_it(integrators, kind):
    log = coasting(integrators, 60_000)
    train, test = log[:5000], log[5000:].copy()
    with pytest.warns(gc.AccuracyWarning, match="'position' wanders.*adapt="):
        assert gc.fit_detector(0.01, train, **kind).run(test).alarm_rate > 0.02
    detector = gc.fit_detector(0.01, train, adapt=200, **kind)
    assert 0.005 < detector.run(test).alarm_rate < 0.02
    test.loc[55_000:, "position"] += 5
    assert detector.run(test).alarms[50_000:50_003].any()


def test_one_integrator_hardly_troubles_chi2():
    log = coasting(1, 60_000)
    assert 0.005 < gc.fit_detector(0.01, log[:5000]).run(log[5000:]).alarm_rate < 0.02


def test_adapting_faster_than_the_average_warns():
    with pytest.warns(gc.AccuracyWarning, match="adapt is 50 .* pass adapt=456"):
        fit(pipe(0), adapt=50, rate=0.01, kind="ewma", smoothing=0.02)


@pytest.mark.parametrize("adapt", [0, 1, -5, np.nan, "slow", timedelta(seconds=9)])
def test_a_wrong_adapt_is_refused(adapt):
    with pytest.raises((ValueError, TypeError), match="adapt"):
        fit(pipe(0), adapt=adapt)


def test_outputs_that_nearly_repeat_each_other_survive_an_unknown_start():
    def twins(seed):
        log = pipe(seed)
        noise = np.random.default_rng(seed).normal(size=ROWS)
        return log.assign(twin=log.temp + 5e-6 * lfilter([1], [1, -0.9], noise))

    for options in {"kind": "ewma", "smoothing": 0.2}, {"adapt": 200}:
        detector = fit(twins(0), 0.01, **options)
        assert 0.003 < detector.run(twins(1)).alarm_rate < 0.03
