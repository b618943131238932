"""A response's events, estimates and contributions."""

import datetime as dt
import pickle
from itertools import pairwise
from zoneinfo import ZoneInfo

import control as ct
import numpy as np
import pandas as pd
import pytest
from cases import shared
from scipy.linalg import sqrtm

import control_gchi2 as gc

KINDS = {
    "chi2": {},
    "windowed": {"window": 5},
    "cusum": {},
    "persistence": {"count": 2, "window": 4},
    "likelihood": {},
    "ewma": {"smoothing": 0.2},
    "matched": {"faults": [gc.SensorBias([1, 0]), gc.SensorBias([0, 1])]},
}
R, Q = np.array([[1, 0.5], [0.5, 2]]), 0.01 * np.eye(2)


def observer(pole=0.9, **options):
    A, C = [[pole, 0.1], [0, 0.5]], [[1, 0], [1, 1]]
    plant = ct.ss(A, [[0], [1]], C, [[0], [0.5]], 60, outputs=["a", "b"])
    return gc.design_observer(plant, sensor_noise=R, process_noise=Q, **options)


def signals(steps=900):
    y, u = np.split(np.random.default_rng(0).normal(size=(3, steps)), [2])
    return y, 0.1 * u


def with_holes(y):
    y = y.copy()
    y[:, 30:35] = y[0, 50:60] = y[1, 300:800:2] = np.nan
    return y


def kalman(design, y, u):
    """Estimates and each output's part of z, from the textbook's filter."""
    plant, P, x = design.plant, design.error_cov, np.zeros(2)
    states, parts = np.zeros((2, *y.shape))
    for k, seen in enumerate(~np.isnan(y.T)):
        C, states[:, k] = plant.C[seen], x
        r = (y[:, k] - plant.C @ x - plant.D @ u[:, k])[seen]
        S = C @ P @ C.T + R[np.ix_(seen, seen)]
        K = plant.A @ P @ C.T @ np.linalg.inv(S)
        std = np.sqrt(S.diagonal())
        if seen.any():
            root = sqrtm(S / np.outer(std, std))
            parts[seen, k] = np.linalg.solve(root, r / std) ** 2
        x = plant.A @ x + plant.B @ u[:, k] + K @ r
        P = plant.A @ P @ plant.A.T + Q - K @ S @ K.T
    return states, parts


@pytest.mark.parametrize("pole", [0.9, 1, 1.3])
@pytest.mark.parametrize("damage", [np.array, with_holes])
def test_estimates_and_contributions_are_kalmans(pole, damage):
    design, (y, u) = observer(pole), signals()
    y = damage(y)
    states, parts = kalman(design, y, u)
    response = gc.Detector(design, 9).run(y, u)
    y[:], u[:] = 7, 7
    response = pickle.loads(pickle.dumps(response))
    np.testing.assert_allclose(response.estimates, states, atol=1e-5)
    with np.errstate(invalid="ignore"):
        expected = parts / parts.sum(axis=0) * response.statistic
    errors = np.abs(response.contributions - expected) / response.statistic
    assert errors[:, :30].max() < 1e-9
    # Just after a hole the split leans on the steady correlations.
    assert np.nanmean(errors) < 0.01
    assert not response.contributions[1, 300:800:2].any() or damage is np.array
    assert not response.estimates.flags.writeable


def test_estimates_across_absent_rows():
    design, (y, _), u = observer(), signals(), np.ones((1, 900))
    rows = np.r_[:100, 105:200, 260:400, 400:900:2]
    with pytest.warns(gc.DataWarning):
        response = gc.Detector(design, 9).run(y[:, rows], 1, time=60 * rows)
    y[:, np.setdiff1d(range(900), rows)] = np.nan
    expected = kalman(design, y, u)[0][:, rows]
    np.testing.assert_allclose(response.estimates, expected, atol=1e-5)


@pytest.mark.parametrize(
    "options", [{"wrap": {"a": 40}}, {"disturbance": [1, 0]}, {"poles": [0.3, 0.4]}]
)
def test_estimates_are_those_of_the_block(options):
    detector, (y, u) = gc.Detector(observer(1, **options), 9), signals(300)
    y += np.arange(300) * 0.2
    if "wrap" in options:
        y[0] %= 40
    block = ct.input_output_response(detector.system(), 60 * np.arange(300), [*y, *u])
    np.testing.assert_allclose(detector.run(y, u).estimates, block.outputs[:2], 0, 1e-8)


@pytest.mark.parametrize("kind", KINDS)
def test_contributions_add_up_and_do_not_depend_on_the_chunks(kind):
    detector = gc.Detector(
        observer(), 25 + 20 * (kind == "windowed"), kind=kind, **KINDS[kind]
    )
    y, u = signals()
    y[1, 100:140] += 12
    y, monitor = with_holes(y), detector.monitor()
    whole = detector.run(y, u)
    np.testing.assert_allclose(whole.contributions.sum(axis=0), whole.statistic)
    edges = [0, 33, *range(98, 112), 500, 900]
    steps = [monitor.step(y[:, a:b], u[:, a:b]) for a, b in pairwise(edges)]
    for name in "contributions", "estimates":
        joined = np.hstack([getattr(step, name) for step in steps])
        np.testing.assert_allclose(joined, getattr(whole, name), 1e-5, 1e-6)
    (event,) = whole.events
    assert (event.signal, event.peak) == ("b", np.nanmax(whole.statistic))
    assert 6000 <= event.start <= 6200
    assert event.alarms == whole.alarms.sum()


def test_a_window_sums_the_parts_of_its_samples():
    design, (y, u) = observer(), signals(50)
    parts = [np.convolve(row, np.ones(5))[:50] for row in kalman(design, y, u)[1]]
    response = gc.Detector(design, 9, kind="windowed", window=5).run(y, u)
    np.testing.assert_allclose(response.contributions, parts, atol=1e-8)


def static(noise=(1, 1)):
    plant = ct.ss([], [], [], np.zeros((2, 1)), 60, outputs=["a", "b"])
    return gc.Detector(gc.design_observer(plant, sensor_noise=np.diag(noise)), 9)


def test_an_output_without_noise_takes_all_of_an_infinite_statistic():
    response = static((1, 0)).run([[5, 2], [0.1, 0]])
    np.testing.assert_array_equal(response.contributions, [[0, 4], [np.inf, 0]])
    assert response.events[0].signal == "b"


def spikes():
    y = np.zeros((2, 80))
    y[0, [5, 15]], y[1, 26], y[1, 70] = (4, 5), 6, 7
    return y


def test_events_group_alarms_that_are_close():
    events = static().run(spikes()).events
    assert events == (
        (300, 900, 25, "a", 2),
        (1560, 1560, 36, "b", 1),
        (4200, 4200, 49, "b", 1),
    )
    assert repr(events).splitlines()[2].split() == ["300", "900", "25", "a", "2"]
    pd.testing.assert_frame_equal(events.to_pandas(), pd.DataFrame(events))
    none = static().run(0 * spikes()).events
    assert (repr(none), none.to_pandas().shape) == ("no events", (0, 5))


@pytest.mark.parametrize("zone", [None, "Europe/Berlin"])
@pytest.mark.parametrize(
    "container", ["index", "ordered", "column", "objects", "text", "polars", "pyarrow"]
)
def test_events_have_the_logs_dates(container, zone):
    times = pd.date_range("2024-03-31 01:00", periods=80, freq="min", tz=zone)
    columns, options = dict(zip("ab", spikes(), strict=True)), {}
    if container in ("index", "ordered"):
        log = pd.DataFrame(columns, index=times)
        options = {"time": False} if container == "ordered" else {}
    elif container == "column":
        log = pd.DataFrame(columns | {"time": times})
    elif container == "text":
        log = columns | {"time": [t.isoformat() for t in times]}
    else:
        log = columns | {"time": list(times.to_pydatetime())}
        if container != "objects":
            module = pytest.importorskip(container)
            log = (getattr(module, "DataFrame", None) or module.table)(log)
        if container == "polars" and zone:  # old releases turn a list's dates to UTC
            log = log.with_columns(log["time"].dt.convert_time_zone(zone))
    first, _, last = static().run(log, **options).events
    assert first.start == dt.datetime(2024, 3, 31, 1, 5, tzinfo=zone and ZoneInfo(zone))
    assert (first.start.hour, last.end) == (1, times[70])
    if container != "text":  # which names an offset, and no zone
        assert last.end.utcoffset() == times[70].utcoffset()


@pytest.mark.filterwarnings("ignore::UserWarning")  # of a short and drifting log
def test_tennessee_eastman_blames_the_usual_signals():
    names = [*(f"XMEAS{i}" for i in range(1, 23)), *(f"XMV{i}" for i in range(1, 12))]

    def read(name):
        return pd.read_csv(shared("data", "tennessee", f"{name}.csv"))[names]

    plant = ct.ss([], [], [], np.zeros((33, 1)), 1, outputs=names)
    unmodelled = gc.calibrate_detector(
        gc.design_observer(plant, gain=0), 0.01, read("train")
    )
    fitted = gc.fit_detector(0.01, read("train"))
    # The lost feed of fault 6 opens its valve, XMV3, which shares the blame.
    for fault, signals in {4: ["XMV10"], 6: ["XMEAS1", "XMV3"], 7: ["XMV4"]}.items():
        log = read(f"fault{fault:02}")
        for detector in unmodelled, fitted:
            order = detector.run(log).contributions[:, 160:200].sum(axis=1).argsort()
            assert {names[i] for i in order[-len(signals) :]} == set(signals)
        longest = max(fitted.run(log).events, key=lambda event: event.alarms)
        assert longest.signal == signals[0]
