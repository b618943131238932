"""Layouts that could pass for another: long tables, square chunks, shuffled columns."""

import control as ct
import numpy as np
import pandas as pd
import pytest

import control_gchi2 as gc

NAMES = ["flow", "level"]
ROWS = np.random.default_rng(0).normal(size=(600, 2)) * [20, 0.01]
TIME = pd.date_range("2024", periods=len(ROWS), freq="s", name="time")
WIDE = pd.DataFrame(ROWS, TIME, NAMES)


def detector(outputs=2, inputs=2):
    p, m = (len(n) if isinstance(n, list) else n for n in (outputs, inputs))
    plant = ct.ss(
        np.eye(p) / 2, np.eye(p, m), np.eye(p), 0, 1, outputs=outputs, inputs=inputs
    )
    return gc.Detector(plant.design_observer(sensor_noise=[400, 1e-4][:p]), 9)


NAMED, UNNAMED, SINGLE = detector(NAMES), detector(), detector(["value"], 1)
LONG = WIDE.reset_index().melt("time", var_name="tag")
BY_TIME = LONG.set_index(["time", "tag"]).sort_index()
ASYNCHRONOUS = LONG.assign(time=LONG.time + pd.to_timedelta(LONG.index // 600, "ms"))


def in_xarray():
    pytest.importorskip("xarray")
    return ASYNCHRONOUS.set_index("time").sort_index().to_xarray().set_coords("tag")


def in_dask(table):
    return pytest.importorskip("dask.dataframe").from_pandas(table, 2, sort=False)


LONG_TABLES = {
    "time, tag": lambda: BY_TIME,
    "tag, time": lambda: BY_TIME.swaplevel().sort_index(),
    "series": lambda: BY_TIME["value"],
    "categories": lambda: LONG.astype({"tag": "category"}).set_index(["time", "tag"]),
    "three levels": lambda: pd.concat({"site": BY_TIME}),
    "stacked numbers": lambda: pd.DataFrame(ROWS).stack(),
    "numbered tags": lambda: BY_TIME.rename({"flow": 7, "level": 9}),
    "depths": lambda: WIDE.set_axis([0.5, 1.5], axis=1).stack(),
    "with a status": lambda: BY_TIME.rename({"flow": 7, "level": 9}).assign(status=1),
    "tag alone": lambda: BY_TIME.reset_index("time"),
    "tag without time": lambda: BY_TIME.droplevel("time"),
    "tuples": lambda: BY_TIME.set_axis(BY_TIME.index.to_flat_index()),
    "own times": lambda: ASYNCHRONOUS.set_index(["time", "tag"]),
    "slow tag": lambda: BY_TIME[
        (np.arange(1200) % 2 == 0) | (np.arange(1200) % 20 == 1)
    ],
    "dict": lambda: {"value": BY_TIME["value"]},
    "xarray": in_xarray,
    "dask": lambda: in_dask(BY_TIME.reset_index("time")),
}
READERS = [
    lambda log: gc.fit_detector(0.01, log),
    lambda log: gc.calibrate_gate(0.01, log),
    lambda log: gc.calibrate_detector(SINGLE.observer, 0.01, log, 0),
    lambda log: gc.identify_noise(SINGLE.observer, log, 0),
    lambda log: SINGLE.run(log, 0),
    lambda log: NAMED.monitor().step(log, 0),
    lambda log: SINGLE.run(np.zeros(1200), log),
    lambda log: SINGLE.validate(log, 0),
    lambda log: SINGLE.diagnose(log, 0),
    lambda log: gc.simulate(SINGLE, 1200, log),
    lambda log: gc.AdditiveFault(sensor=log),
]


@pytest.mark.parametrize("form", LONG_TABLES)
def test_tags_in_an_index_are_refused(form):
    log = LONG_TABLES[form]()
    for read in READERS:
        with pytest.raises(ValueError, match="pivot it"):
            read(log)


def test_samples_may_be_pooled_and_recordings_joined():
    with pytest.raises(ValueError, match="pivot it"):
        gc.GMMNoise.fit(BY_TIME)
    with pytest.warns(gc.DataWarning, match="their values are pooled"):
        noise = gc.GMMNoise.fit(pd.concat({"a": WIDE.flow, "b": WIDE.flow}), 1)
    assert noise.cov.item() == pytest.approx(WIDE.flow.var(), rel=0.01)
    assert len(NAMED.run(pd.concat({"a": WIDE, "b": WIDE}), 0, time=False).time) == 1200


def test_the_advice_gives_the_wide_table():
    with pytest.raises(ValueError, match=r"unstack\('tag'\)"):
        NAMED.run(BY_TIME[:2], 0)
    np.testing.assert_array_equal(
        NAMED.run(BY_TIME.unstack("tag"), 0).statistic, NAMED.run(WIDE, 0).statistic
    )


@pytest.mark.parametrize(
    "level",
    [
        ["pump"] * 600,
        np.repeat(["fill", "heat", "fill", "heat", "drain"], 120),
        np.arange(600) // 50,
        np.arange(600),
        [f"row {k}" for k in range(600)],
    ],
    ids=["device", "phases", "batches", "numbers", "names"],
)
def test_other_levels_are_no_tags(level):
    log = WIDE[["flow"]].set_axis(pd.MultiIndex.from_arrays([level, TIME]))
    found, expected = SINGLE.run(log["flow"], 0), SINGLE.run(ROWS[:, 0], 0)
    np.testing.assert_array_equal(found.statistic, expected.statistic)


SQUARE = ROWS[:2]


@pytest.mark.parametrize(
    "read",
    [
        lambda: NAMED.run(SQUARE, 0),
        lambda: NAMED.monitor().step(SQUARE.tolist(), 0),
        lambda: NAMED.run(WIDE[:2], SQUARE),
        lambda: detector(1, 2).run(np.zeros((2, 1)), SQUARE),
        lambda: NAMED.monitor().step(SQUARE, 0),
        lambda: NAMED.diagnose(SQUARE, 0),
        lambda: gc.simulate(NAMED, 2, SQUARE),
        lambda: gc.AdditiveFault(sensor=SQUARE),
        lambda: NAMED.validate(np.split(ROWS, 300), 0, transient=0),
    ],
)
def test_a_square_array_says_how_it_was_read(read):
    with pytest.warns() as raised:
        read()
    assert (
        sum("square, and is read as signals x" in str(w.message) for w in raised) == 1
    )


@pytest.mark.parametrize(
    ("cuts", "form"),
    [
        (range(2, 20, 2), lambda rows: rows.T),
        (range(3, 21, 2), lambda rows: rows.T.tolist()),
        (range(2, 20, 2), lambda rows: pd.DataFrame(rows, columns=NAMES)),
        (range(2, 20, 2), lambda rows: pd.DataFrame(rows.T, NAMES)[::-1]),
        (range(1, 20, 2), lambda rows: pd.DataFrame(rows.T, NAMES)),
    ],
)
def test_a_layout_that_is_known_raises_no_warning(cuts, form):
    monitor = NAMED.monitor()
    found = [
        monitor.step(form(rows), 0).statistic for rows in np.split(ROWS[:20], cuts)
    ]
    np.testing.assert_allclose(np.hstack(found), NAMED.run(WIDE[:20], 0).statistic)


def test_tables_do_not_vouch_for_a_square_array():
    monitor = NAMED.monitor()
    monitor.step(WIDE[:3].reset_index(drop=True), 0)
    with pytest.warns(gc.DataWarning, match="outputs is square"):
        monitor.step(ROWS[3:5], 0)


def test_columns_without_the_plants_names_keep_their_first_order():
    parts = [WIDE[:300], WIDE[300:]]
    shuffled = [parts[0], parts[1][NAMES[::-1]]]
    monitor = UNNAMED.monitor()
    found = np.hstack([monitor.step(part, part / 9).statistic for part in shuffled])
    np.testing.assert_allclose(found, UNNAMED.run(WIDE, WIDE / 9).statistic)
    first, second = (
        gc.calibrate_detector(UNNAMED.observer, 0.1, logs, 0).threshold
        for logs in (parts, shuffled)
    )
    assert first == second


@pytest.mark.filterwarnings("error")
def test_dask_is_read_as_pandas_is():
    lazy, expected = in_dask(WIDE), NAMED.run(WIDE, 0).statistic
    for log in lazy, {name: lazy[name] for name in NAMES}, [lazy.level, lazy.flow]:
        np.testing.assert_array_equal(NAMED.run(log, 0).statistic, expected)
    np.testing.assert_array_equal(
        SINGLE.run(lazy.flow, 0).statistic, SINGLE.run(WIDE.flow, 0).statistic
    )
    np.testing.assert_array_equal(gc.AdditiveFault(sensor=lazy).sensor, ROWS.T)
    with pytest.raises(TypeError, match="compute the table first"):
        NAMED.validate(lazy.groupby("flow"), 0)


@pytest.mark.parametrize("backend", ["pyarrow", "numpy_nullable"])
def test_nulls_are_holes(backend):
    pytest.importorskip("pyarrow")
    log = WIDE.assign(flow=WIDE.flow.round()).mask(np.eye(600, 2, -5, bool))
    nullable = log.convert_dtypes(dtype_backend=backend)
    expected = gc.fit_detector(0.1, log).threshold
    assert gc.fit_detector(0.1, nullable).threshold == pytest.approx(expected)
