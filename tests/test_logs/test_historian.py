"""What databases and loggers export, and altered stamps, labels and files."""

import json
import os
import warnings

import control as ct
import numpy as np
import pandas as pd
import polars as pl
import pyarrow as pa
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

import control_gchi2 as gc
from control_gchi2._missing.patterns import PatternThresholds

PLANT = ct.ss(0.9, 1, 1, 0, dt=0.5, inputs="valve", outputs="level")
DETECTOR = PLANT.tune_detector(1e-3, sensor_noise=0.01, process_noise=[0.01])
DATES = pd.date_range("2025-01-01", periods=400, freq="500ms")
FUZZ = settings(max_examples=150, derandomize=True, deadline=None, database=None)


def table(seed=0, rows=400):
    u = np.random.default_rng(seed).normal(size=rows)
    y = gc.simulate(DETECTOR, rows, u, rng=seed).outputs
    return pd.DataFrame({"level": y, "valve": u})


@pytest.mark.parametrize("name", ["time", "recorded"])
@pytest.mark.parametrize(
    "other", [DATES[0], "2024-05-01 08:00", pd.NaT, DATES.floor("min"), DATES[::-1]]
)
def test_the_date_column_that_advances_is_the_clock(other, name):
    log = table().assign(installed=other, **{name: DATES})
    assert DETECTOR.run(log).time == pytest.approx(np.arange(400) / 2)


def test_two_date_columns_that_advance_are_reported():
    log = table().assign(stored=DATES + pd.Timedelta("1h"), time=DATES)
    with pytest.warns(gc.DataWarning, match=r"\['time', 'stored'\] all advance"):
        DETECTOR.run(log)


@pytest.mark.parametrize(
    ("name", "tick", "bits", "first"),
    [("millis", 500, 16, 0), ("micros", 500_000, 32, 2**32 - 10**7)],
)
def test_a_clock_that_rolls_over(name, tick, bits, first):
    log = table().assign(**{name: (first + tick * np.arange(400)) % 2**bits})
    whole, monitor = DETECTOR.run(log), DETECTOR.monitor()
    assert np.diff(whole.time) == pytest.approx(0.5)
    assert whole.statistic == pytest.approx(DETECTOR.run(table()).statistic)
    steps = [monitor.step(row).time[0] for row in log.to_dict("records")]
    assert steps == pytest.approx(whole.time)


@pytest.mark.parametrize("tags", [[101, 102], ["TI101", "TI102"]])
@pytest.mark.parametrize("order", ["time", "tag"])
def test_a_long_table_is_refused(tags, order):
    long = (
        table().set_axis(tags, axis=1).assign(time=DATES).melt("time", var_name="tag")
    )
    with pytest.raises(ValueError, match="column 'tag'; pivot"):
        gc.fit_detector(0.05, long.infer_objects().sort_values(order))


def test_recordings_are_paired_by_key():
    logs = {key: table(seed) for seed, key in enumerate("ABCD")}
    joined = pl.concat([pl.from_pandas(v.assign(unit=k)) for k, v in logs.items()])
    expected = gc.calibrate_detector(DETECTOR.observer, 0.05, list(logs.values()))
    outputs = {key: log[["level"]] for key, log in logs.items()}
    for both in [
        (outputs, {key: logs[key][["valve"]] for key in "DCBA"}),
        (outputs, {key: logs[key].valve.to_numpy() for key in "DCBA"}),
        [joined.select("unit", name).group_by("unit") for name in ("level", "valve")],
    ]:
        found = gc.calibrate_detector(DETECTOR.observer, 0.05, *both)
        assert found.threshold == expected.threshold
    with pytest.raises(ValueError, match="keys of their recordings, such as 'A'"):
        DETECTOR.validate(outputs, {key: logs[key][["valve"]] for key in "BCD"})


def test_a_lazy_table_is_collected_once_for_what_is_needed(monkeypatch):
    lazy, seen = pl.from_pandas(table().assign(at=DATES, other=1.0)).lazy(), []
    collect = pl.LazyFrame.collect

    def noted(self, *arguments, **keywords):
        seen.append((frame := collect(self, *arguments, **keywords)).columns)
        return frame

    narrow = lazy.drop("other")
    monkeypatch.setattr(pl.LazyFrame, "collect", noted)
    assert DETECTOR.run(lazy, lazy).time[-1] == 199.5
    gc.fit_detector(0.05, narrow, ["valve"], order=1)
    assert seen == [["level", "valve", "at"]] * 2


@pytest.mark.parametrize(
    "index",
    [
        lambda k: pd.to_timedelta(500 * k),
        lambda k: DATES[0] + pd.to_timedelta(500 * k),
        lambda k: pd.Index(k, dtype="Int64"),
    ],
)
def test_a_lost_row_shows_at_two_megahertz(index):
    fast = ct.ss(PLANT.A, PLANT.B, PLANT.C, 0, 5e-7, inputs="valve", outputs="level")
    log = table().drop(300)
    with pytest.warns(gc.DataWarning, match="gap"):
        response = fast.tune_detector(1e-3, sensor_noise=1).run(
            log.set_axis(index(log.index.to_numpy()))
        )
    assert np.ptp(response.time) == pytest.approx(399 * 5e-7)


def test_a_null_in_an_arrow_dictionary_is_missing():
    log = pd.DataFrame({"level": 0.0, "valve": pd.Categorical([5, None, 9])})
    assert DETECTOR.run(pa.Table.from_pandas(log)).missing.tolist() == [0, 1, 0]


def result_or_clear_error(call):
    with warnings.catch_warnings(action="ignore", category=UserWarning):
        try:
            return call() is not None
        except (TypeError, ValueError) as error:
            return "; " in str(error) or "too large" in str(error)


STAMPS = st.one_of(
    st.floats(), st.integers(), st.datetimes(), st.timedeltas(), st.times(), st.none(),
    st.from_regex(r"\d{1,4}[-:/]\d\d([-:/]\d\d)?([ T]\d\d:\d\d)?", fullmatch=True),
)  # fmt: skip


@FUZZ
@given(st.lists(STAMPS, min_size=1, max_size=2), st.integers(0, 4), st.booleans())
def test_any_stamps_run_or_give_a_clear_error(odd, place, dated):
    stamps = list(DATES[:6].to_pydatetime() if dated else np.arange(6) / 2)
    stamps[place : place + len(odd)] = odd
    for time in stamps, (odd * 6)[:6]:
        assert result_or_clear_error(lambda: DETECTOR.run(np.zeros(6), 0, time=time))  # noqa: B023


@FUZZ
@given(st.lists(st.text("tlevimas []()./_0#\\", max_size=9), min_size=1, max_size=3))
def test_any_labels_run_or_give_a_clear_error(labels):
    log = pd.DataFrame(np.arange(5.0)[:, None] + np.zeros(len(labels)), columns=labels)
    assert result_or_clear_error(lambda: DETECTOR.run(log, 0))


@pytest.fixture(scope="module")
def saved(tmp_path_factory):
    path = tmp_path_factory.mktemp("fuzz") / "detector.json"
    gc.save(gc.fit_detector(0.05, table(), ["valve"], order=1), path)
    calibrated = path.read_text()
    gc.save(DETECTOR, path)
    return path, [calibrated, path.read_text()]


@FUZZ
@given(
    st.lists(st.integers(0, 30), min_size=2, max_size=6),
    st.sampled_from([None, "x", -1, 0, 10**400, 1e308, [], {}, [[1, 2]], True]),
)
def test_any_altered_file_loads_or_gives_a_clear_error(saved, steps, value):
    path, texts = saved
    record = parent = json.loads(texts[steps[0] % 2])
    for step in steps[1:]:
        keys = list(parent) if isinstance(parent, dict) else range(len(parent))
        holder, key = parent, keys[step % len(keys)]
        if not (isinstance(parent := holder[key], dict | list) and parent):
            break
    holder[key] = value
    path.write_text(json.dumps(record))
    assert result_or_clear_error(lambda: gc.load(path))


def test_a_file_without_recordings_runs_and_exports_as_before(tmp_path):
    detector = gc.fit_detector(0.05, table(), ["valve"], kind="ewma", smoothing=0.3)
    gc.save(detector, tmp_path / "a.json", recordings=False)
    assert "residuals" not in (tmp_path / "a.json").read_text()
    loaded, log = gc.load(tmp_path / "a.json"), table(1)
    log.loc[100:110, "level"] = np.nan
    one, other = (each.run(log).statistic for each in (detector, loaded))
    assert np.array_equal(one, other, equal_nan=True)
    one, other = (
        [path.read_text() for path in gc.export_c(each, tmp_path, dtype="float")]
        for each in (detector, loaded)
    )
    assert one == other
    for call in lambda: loaded.retune(0.1), lambda: loaded.diagnose(log):
        with pytest.raises(ValueError, match="recordings=False"):
            call()


@pytest.mark.skipif(os.name != "posix", reason="modes are POSIX's")
def test_a_private_file_is_never_written_in_the_open(tmp_path, monkeypatch):
    gc.save(DETECTOR, path := tmp_path / "a.json")
    path.chmod(0o600)
    modes = []
    monkeypatch.setattr(os, "fsync", lambda file: modes.append(os.fstat(file).st_mode))
    gc.save(DETECTOR, path)
    assert [mode & 0o777 for mode in [*modes, path.stat().st_mode]] == [0o600] * 2


def test_a_file_keeps_what_was_simulated_for_a_slow_sensor(tmp_path, monkeypatch):
    noise = gc.GMMNoise([0.95, 0.05], [0, 0], [1, 25])
    detector = ct.ss(0.9, 1, [[1], [2]], 0, 1).tune_detector(
        0.02, sensor_noise=[noise, 1], process_noise=[0.1], kind="windowed", window=3
    )
    y = np.array(gc.simulate(detector, 3000, rng=0).outputs)
    y[0, np.arange(3000) % 5 > 0] = np.nan
    expected = detector.run(y, 0).statistic
    gc.save(detector, tmp_path / "a.json")
    assert json.loads((tmp_path / "a.json").read_text())["patterns"]
    monkeypatch.delattr(PatternThresholds, "_simulated")
    assert np.array_equal(gc.load(tmp_path / "a.json").run(y, 0).statistic, expected)


def test_too_many_signals_are_refused_at_once():
    with pytest.raises(ValueError, match="2,000 signals, past the limit of 1,000"):
        gc.fit_detector(0.01, np.zeros((2000, 2100)))
