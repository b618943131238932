"""Time stamps: finding them, and telling late rows from lost ones."""

import warnings

import control as ct
import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose, assert_array_equal

import control_gchi2 as gc

# A cart at 10 m/s, whose position is read at 100 Hz: one unseen gap is ten sigma.
DT, N, START = 0.01, 2000, [0, 10]
CART = ct.ss([[1, DT], [0, 1]], [[0], [0]], [[1, 0]], 0, dt=DT, outputs="pos")
DRIVE = 0.01 * np.array([[DT**3 / 3, DT**2 / 2], [DT**2 / 2, DT]])
DETECTOR = CART.tune_detector(1e-3, sensor_noise=1e-4, process_noise=DRIVE)
K = np.arange(N)
Y = gc.simulate(DETECTOR, N, initial_state=START, rng=1).outputs
KEPT = np.delete(K, [150, 700, 701, 702, 1400])
HOLED = np.where(np.isin(K, KEPT), Y, np.nan)
DATES = pd.Timestamp("2024-01-31 23:59:50") + pd.to_timedelta(KEPT * 10, unit="ms")
GAPS = "3 gaps with 5 samples absent"


def statistic(log, **options):
    return DETECTOR.run(log, initial_state=START, **options).statistic


EXPECTED = statistic(HOLED)[KEPT]


def table(columns):
    return pd.DataFrame({**columns, "pos": Y[KEPT]})


@pytest.mark.parametrize(
    "columns",
    [
        {"TimeUS": KEPT * 10_000},
        {"%time": KEPT * 1e7},
        {"time_ms": KEPT * 10},
        {"Time (sec)": KEPT * DT},
        {"Time since start [min]": KEPT * DT / 60},
        {"stamp": KEPT * DT + 1.7e9},
        {"timestamp": KEPT * 10**7 + 17 * 10**17},
        {"unix_ms": KEPT * 10 + 17 * 10**11},
        {"header.stamp.sec": KEPT // 100, "header.stamp.nanosec": KEPT % 100 * 10**7},
        {"when": DATES.strftime("%Y-%m-%dT%H:%M:%S.%fZ")},
        {"when": DATES.tz_localize("Asia/Tokyo")},
        {"when": DATES.to_period("10ms")},
        {"Time": DATES.strftime("%H:%M:%S.%f")},
        {"Date": DATES.strftime("%Y-%m-%d"), "Time": DATES.strftime("%H:%M:%S.%f")},
        {"Date": DATES.date, "Time": DATES.time},
    ],
    ids=" ".join,
)
def test_usual_clocks_are_found(columns):
    with pytest.warns(gc.DataWarning, match=GAPS):
        assert_allclose(statistic(table(columns)), EXPECTED)


@pytest.mark.parametrize(
    ("log", "time", "unit"),
    [
        (table({"Zeit": KEPT * DT}), "Zeit", None),
        (table({"ticks": KEPT * 40}), "ticks", 1 / 4000),
        (table({"t": KEPT * 10}), None, "ms"),
        (table({"seq": KEPT % 256}), "seq", None),
        (table({"frame": KEPT * 1.0}), "frame", None),
        (table({"t": DATES[0] + 60 * (DATES - DATES[0])}), None, "min"),
        (table({"t": 0.0}), DATES, None),
        (table({}).set_index(DATES.astype(str)), None, None),
        (Y[KEPT], KEPT * 10, "ms"),
    ],
)
def test_time_and_its_unit_can_be_given(log, time, unit):
    with pytest.warns(gc.DataWarning, match=GAPS):
        assert_allclose(statistic(log, time=time, time_unit=unit), EXPECTED)


@pytest.mark.filterwarnings("ignore:outputs has only")
def test_whatever_reads_a_log_takes_time():
    log, observer = table({"Zeit": KEPT * 10}), DETECTOR.observer
    timing = {"time": "Zeit", "time_unit": "ms"}
    for call in [
        lambda *a, **k: gc.calibrate_detector(observer, 0.01, *a, **k).threshold,
        lambda *a, **k: DETECTOR.validate(*a, **k).alarms,
        lambda *a, **k: gc.identify_noise(CART, *a, **k).sensor_noise.cov.item(),
    ]:
        with pytest.warns(gc.DataWarning, match=GAPS):
            assert call(log, **timing) == pytest.approx(call(HOLED), rel=0.01)
    with pytest.warns(gc.DataWarning, match=GAPS):
        stepped = DETECTOR.monitor(initial_state=START, **timing).step(log)
    assert_allclose(stepped.statistic, EXPECTED)


def test_time_false_trusts_the_order():
    assert_array_equal(statistic(table({"t": -KEPT}), time=False), statistic(Y[KEPT]))


@pytest.mark.parametrize("values", [KEPT * DT, KEPT, KEPT % 256])
def test_a_leftover_clock_is_pointed_out(values):
    with pytest.warns(gc.DataWarning, match="'Zeit' looks like a clock"):
        statistic(table({"Zeit": values}))


def test_other_leftover_columns_are_not_taken_for_clocks():
    statistic(table({"odometer": Y[KEPT] ** 2, "n": K[:-5], "mode": KEPT // 500}))


def queued(delays):
    """Stamps of rows that wait behind a late one; delays in periods."""
    return np.maximum.accumulate(K + delays) * DT


RNG = np.random.default_rng(0)
NOW_AND_THEN = K % 200 == 100
LATE = {
    "0.8 periods": queued(0.8 * NOW_AND_THEN),
    "whole periods": queued(3 * NOW_AND_THEN),
    "stalls": queued(RNG.uniform(0, 0.05, N) + RNG.uniform(0.5, 8, N) * NOW_AND_THEN),
    "latency": queued(RNG.exponential(1, N)),
    "bursts": queued(3 - K % 4) + K % 4 * 2e-5,
    "from the end of a burst": queued(-K % 10) + (K - 1) % 10 * 2e-5,
    "polled": np.ceil(K / 1.6) * 1.6 * DT,
    "whole seconds": np.floor(K * DT + 0.37),
}


@pytest.mark.parametrize("name", LATE)
def test_late_stamps_lose_nothing(name):
    assert_array_equal(statistic(Y, time=LATE[name]), statistic(Y))
    thresholds = [
        gc.calibrate_detector(DETECTOR.observer, 0.01, Y, time=time).threshold
        for time in (LATE[name], None)
    ]
    assert thresholds[0] == thresholds[1]


@pytest.mark.parametrize("name", ["0.8 periods", "whole periods", "stalls"])
def test_gaps_are_found_among_late_stamps(name):
    with pytest.warns(gc.DataWarning, match=GAPS):
        assert_allclose(statistic(Y[KEPT], time=LATE[name][KEPT]), EXPECTED)


def test_losses_that_bursts_hide_are_reported():
    with pytest.warns(gc.DataWarning, match="fall behind by about"):
        statistic(Y[KEPT], time=LATE["bursts"][KEPT])


def test_irregular_sampling_warns_only_where_it_matters():
    rng = np.random.default_rng(0)
    time, noise = np.cumsum(rng.uniform(0.005, 0.015, N)), rng.normal(0, 0.01, N)
    DETECTOR.run(noise, time=time)  # at rest
    DETECTOR.run(Y, time=time[0] + K * DT + rng.uniform(0, 0.004, N))  # only the stamps
    moving = pd.DataFrame({"t": time, "pos": 10 * time + noise})
    with warnings.catch_warnings(action="ignore"):
        assert DETECTOR.validate(moving).causes[0] == "irregular sampling"
    for call in (
        statistic,
        lambda log: gc.calibrate_detector(DETECTOR.observer, 0.01, log),
        lambda log: gc.identify_noise(CART, log),
    ):
        with warnings.catch_warnings(record=True, action="always") as raised:
            call(moving)
        assert sum("too irregular" in str(w.message) for w in raised) == 1


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"time": "Zeit"}, r"time is 'Zeit'.*\['pos'\]"),
        ({"time": KEPT[1:]}, "one stamp for each"),
        ({"time": ["noon"] * len(KEPT)}, "'noon'.*to_datetime"),
        ({"time": KEPT, "time_unit": "weeks"}, "time_unit is 'weeks'"),
        ({"time_unit": "ms"}, "shows no time stamps"),
    ],
)
def test_errors(options, message):
    with pytest.raises(ValueError, match=message):
        statistic(table({}), **options)
