"""What holds the data never changes the result, and labels win over order."""

import io
from collections import deque
from types import SimpleNamespace

import control as ct
import numpy as np
import pandas as pd
import pytest
import scipy.io
from hypothesis import given, settings
from hypothesis import strategies as st
from numpy.testing import assert_allclose, assert_array_equal

import control_gchi2 as gc

NAMES = {"inputs": "u", "outputs": ["a", "b"], "states": ["p", "q"]}
SYS = ct.ss([[0.9, 0.1], [0, 0.7]], [[0], [1]], np.eye(2), 0, dt=0.1, **NAMES)
NOISES = {"sensor_noise": [0.1, 0.4], "process_noise": [0.05, 0.03]}
DETECTOR = SYS.tune_detector(0.01, **NOISES)
U = 30 + np.sin(np.arange(400) / 30)
Y = gc.simulate(DETECTOR, 400, U, rng=0).outputs
WHOLE = pd.DataFrame({"t": np.arange(400) / 10, "b": Y[1], "u": U, "a": Y[0]})

# A log with a missing value and a gap, and the same as plain arrays with NaN.
KEPT = np.r_[:40, 45:80]
LOG = WHOLE.iloc[KEPT].reset_index(drop=True)
LOG.loc[20, "b"] = np.nan
HOLED = np.full((3, 80), np.nan)
HOLED[:, KEPT] = LOG[["a", "b", "u"]].to_numpy().T
EXPECTED = DETECTOR.run(HOLED[:2], HOLED[2]).statistic[KEPT]


def polars(log):
    return pytest.importorskip("polars").DataFrame(log.to_dict("list"))


def arrow(log):
    return pytest.importorskip("pyarrow").Table.from_pandas(log, preserve_index=False)


def dataset(log):
    pytest.importorskip("xarray")
    return log.set_index("t").to_xarray()


def arrow_strings(log):
    kind = pd.ArrowDtype(pytest.importorskip("pyarrow").string())
    return log.set_axis(pd.Index(list(log), dtype=kind), axis=1)


def masked(log):
    return {
        name: np.ma.masked_equal(log[name].fillna(-999).values, -999) for name in log
    }


def matlab(variables, **options):
    scipy.io.savemat(file := io.BytesIO(), variables)
    return scipy.io.loadmat(file, **options)


CONTAINERS = {
    "pandas": lambda log: log,
    "indexed": lambda log: log.set_index("t"),
    "units": lambda log: log.set_axis(["t (s)", "b [m]", "u / V", "a [m/s]"], axis=1),
    "levels": lambda log: pd.concat({"rig": log}, axis=1),
    "Arrow strings": arrow_strings,
    "polars": polars,
    "lazy polars": lambda log: polars(log).lazy(),
    "Arrow": arrow,
    "Arrow batch": lambda log: arrow(log).to_batches()[0],
    "Dataset": dataset,
    "DataArray": lambda log: dataset(log).to_dataarray(),
    "lists": lambda log: log.to_dict("list"),
    "by column": lambda log: log.to_dict(),
    "by row": lambda log: log.to_dict("index"),
    "records": lambda log: log.to_dict("records"),
    "deque": lambda log: deque(log.to_dict("records")),
    "named tuples": lambda log: log.itertuples(),
    "structured": lambda log: log.to_records(),
    "Series": lambda log: [log[name] for name in log],
    "masked": masked,
    "namespace": lambda log: SimpleNamespace(**masked(log)),
    "loadmat": lambda log: matlab(log.to_dict("list")),
    "struct": lambda log: matlab({"log": log.to_dict("list")}),
    "mat_struct": lambda log: matlab(
        {"log": log.to_dict("list")}, struct_as_record=False
    )["log"],
}
ROWS = {
    "iterrows": lambda log: [row for _, row in log.iterrows()],
    "iterrows by time": lambda log: [row for _, row in log.set_index("t").iterrows()],
    "itertuples": lambda log: log.itertuples(),
    "itertuples by time": lambda log: log.set_index("t").itertuples(),
    "dicts": lambda log: log.to_dict("records"),
    "structured": lambda log: log.to_records(index=False),
    "polars": lambda log: polars(log).iter_rows(named=True),
    "xarray": lambda log: (dataset(log).isel(t=k) for k in range(len(log))),
}
FORMS = [*CONTAINERS.values(), *ROWS.values()]
KINDS = {
    "chi2": DETECTOR,
    "cusum": gc.Detector(DETECTOR.observer, 5, kind="cusum"),
    "windowed": gc.Detector(DETECTOR.observer, 20, kind="windowed", window=4),
}


@pytest.mark.parametrize("name", CONTAINERS)
def test_every_container_gives_the_same(name):
    with pytest.warns(gc.DataWarning, match="1 gap with 5 samples"):
        response = DETECTOR.run(CONTAINERS[name](LOG))
    assert_allclose(response.statistic, EXPECTED)
    assert np.flatnonzero(response.missing).tolist() == [20]


@pytest.mark.parametrize("name", ROWS)
def test_every_kind_of_row_keeps_its_time(name):
    rows, monitor = list(ROWS[name](LOG)), DETECTOR.monitor()
    with pytest.warns(gc.DataWarning, match="1 gap with 5 samples"):
        seen = [monitor.step(row).statistic for row in rows]
    assert_allclose(np.hstack(seen), EXPECTED)


def pieces_of(form, log):
    """What to hand a monitor, in pandas if the form's package is absent."""
    try:
        return list(form(log)) if form in ROWS.values() else [form(log)]
    except pytest.skip.Exception:
        return [log]


@pytest.mark.filterwarnings("ignore::control_gchi2.DataWarning")
@settings(max_examples=40, deadline=None, derandomize=True, database=None)
@given(
    seed=st.integers(0, 2**16),
    stamps=st.sampled_from(["exact", "jitter", "late", "stalls", "bursts", "coarse"]),
    lost=st.sampled_from([0, 0.05, 0.4]),
    kind=st.sampled_from(["chi2", "cusum", "windowed"]),
    cuts=st.lists(st.tuples(st.integers(1, 30), st.sampled_from(FORMS)), max_size=8),
)
def test_a_monitor_equals_run_however_the_log_is_cut(seed, stamps, lost, kind, cuts):
    rng, k = np.random.default_rng(seed), np.arange(100)
    delays = {
        "exact": 0,
        "jitter": rng.uniform(0, 0.6, 100),
        "late": rng.exponential(0.5, 100),
        "stalls": rng.uniform(0, 6, 100) * (rng.random(100) < 0.05),
        "bursts": -(k + seed) % 4,
        "coarse": -(k % 10),
    }
    log = WHOLE[:100].assign(t=np.maximum.accumulate(k + delays[stamps]) / 10)
    log[["a", "b", "u"]] = log[["a", "b", "u"]].mask(rng.random((100, 3)) < lost / 4)
    log = log[rng.random(100) >= lost].reset_index(drop=True)
    detector = KINDS[kind]

    monitor, seen, start = detector.monitor(), [], 0
    for size, form in [*cuts, (100, FORMS[0])]:
        if len(chunk := log[start : start + size]):
            seen += [monitor.step(piece) for piece in pieces_of(form, chunk)]
        start += size
    whole = detector.run(log)
    for name in "time", "residuals", "statistic", "missing":
        joined = np.hstack([getattr(part, name) for part in seen])
        assert_allclose(joined, getattr(whole, name), rtol=1e-6, atol=1e-8)


def test_masks_survive_in_lists():
    columns = masked(LOG[:40])
    y = [columns["a"], columns["b"]]
    for outputs in y, tuple(y), [list(column) for column in y]:
        assert_allclose(DETECTOR.run(outputs, U[:40]).statistic, EXPECTED[:40])


@pytest.mark.parametrize("name", ["polars", "Dataset", "records", "units"])
def test_whatever_takes_data_takes_any_container(name):
    table, observer = CONTAINERS[name](WHOLE), DETECTOR.observer
    assert gc.calibrate_detector(observer, 0.1, table).threshold == pytest.approx(
        gc.calibrate_detector(observer, 0.1, Y, U).threshold
    )
    assert (
        DETECTOR.validate([table, table]).alarms == 2 * DETECTOR.validate(Y, U).alarms
    )
    assert_array_equal(gc.simulate(DETECTOR, 400, table, rng=0).outputs, Y)
    fitted = gc.GMMNoise.fit(table, 1)
    assert_allclose(fitted.mean, WHOLE[["b", "u", "a"]].mean())


def test_a_plot_finds_its_samples_by_name():
    table = DETECTOR.run(Y, U).to_pandas()
    distribution = gc.residual_distribution(DETECTOR.observer)

    def drawn(samples):
        axes = gc.density_plot(distribution, samples).axes.flat
        return [patch.get_path().vertices for ax in axes for patch in ax.patches]

    expected = drawn(table[["residual_a", "residual_b"]].to_numpy())
    assert expected
    assert_allclose(drawn(table[table.columns[::-1]]), expected)


def test_labels_win_on_a_covariance():
    cov = pd.DataFrame([[0.1, 0.05], [0.05, 0.4]], ["a", "b"], ["a", "b"])
    for given_as in cov.iloc[::-1], cov.iloc[:, ::-1], cov.iloc[::-1, ::-1]:
        observer = SYS.design_observer(sensor_noise=given_as, process_noise=[1, 1])
        assert_allclose(observer.sensor_noise.cov, cov)
    observer = SYS.design_observer(
        sensor_noise=1, process_noise=pd.Series({"q": 2, "p": 1})
    )
    assert_allclose(observer.process_noise.cov, np.diag([1, 2]))


def test_labels_win_on_a_gain():
    gain = pd.DataFrame([[0.4, 0.3], [0.2, 0.1]], ["q", "p"], ["b", "a"])
    assert_array_equal(SYS.design_observer(gain=gain).gain, [[0.1, 0.2], [0.3, 0.4]])


def test_dictionaries_hold_constant_inputs_or_several_recordings():
    assert_array_equal(
        DETECTOR.run({"a": Y[0], "b": Y[1], "u": 30}).statistic,
        DETECTOR.run(Y, 30).statistic,
    )
    days = DETECTOR.validate({"Monday": WHOLE, "Tuesday": WHOLE})
    assert days.samples == 2 * DETECTOR.validate(WHOLE).samples


def test_labels_win_on_states_and_faults(tmp_path):
    def simulated(state, fault):
        return gc.simulate(DETECTOR, 5, initial_state=state, fault=fault, rng=0).outputs

    state = pd.Series({"q": 2, "p": 1})
    signals = pd.DataFrame({"b": [3, 4], "a": [5, 6]})
    expected = simulated([1, 2], gc.AdditiveFault(sensor=[[5, 6], [3, 4]]))
    assert_array_equal(simulated(state, gc.AdditiveFault(sensor=signals)), expected)
    assert_array_equal(
        simulated(None, gc.SensorBias(signals[:1])),
        simulated(None, gc.SensorBias([5, 3])),
    )
    assert_array_equal(
        DETECTOR.run(Y, U, initial_state=dict(state)).statistic,
        DETECTOR.run(Y, U, initial_state=[1, 2]).statistic,
    )

    def matched(sensor):
        faults = [gc.AdditiveFault(sensor=sensor)]
        return gc.Detector(DETECTOR.observer, 9, kind="matched", faults=faults)

    gc.save(matched(signals), tmp_path / "detector.json")
    assert_allclose(
        gc.load(tmp_path / "detector.json").run(Y, U).statistic,
        matched([[5, 6], [3, 4]]).run(Y, U).statistic,
    )


def test_a_closed_loop_with_default_names_is_told_from_the_plant():
    plant, time = ct.ss(0.9, 1, 1, 0, dt=0.1), np.arange(200) / 10
    detector = plant.tune_detector(1e-3, sensor_noise=0.01, process_noise=0.001)
    assert not detector.run(ct.forced_response(plant, time, 1)).alarms.any()
    with pytest.warns(gc.DataWarning, match="default names.*closed loop"):
        detector.run(ct.forced_response(ct.feedback(plant * 0.5), time, 1))


def test_an_operating_point_without_outputs_is_not_zero():
    tank = ct.ss(0.78, 0.88, 2, 0, dt=1)
    noises = {"sensor_noise": 1e-4, "process_noise": 1e-5}
    point = ct.OperatingPoint([4.0], [2.0])
    with pytest.warns(gc.DataWarning, match="no outputs, so they are taken as C x0"):
        detector = tank.tune_detector(0.01, operating_point=point, **noises)
    assert detector.operating_point["outputs"].tolist() == [8]
    y = 8 + gc.simulate(detector.observer, 20_000, rng=0).outputs
    assert detector.run(y, 2).alarm_rate == pytest.approx(0.01, rel=0.25)
    with pytest.raises(ValueError, match=r"no outputs.*1 state"):
        tank.tune_detector(
            0.01, operating_point=ct.OperatingPoint([4, 1], [2]), **noises
        )


@pytest.mark.parametrize(
    "call",
    [
        DETECTOR.run,
        DETECTOR.validate,
        gc.GMMNoise.fit,
        lambda data: gc.identify_noise(SYS, data),
        lambda data: gc.simulate(DETECTOR, 5, data),
        lambda data: DETECTOR.validate([data, data]),
    ],
)
def test_a_file_name_is_not_data(call):
    with pytest.raises(TypeError, match=r"looks like a file.*read_csv"):
        call("log.csv")


def test_a_long_table_is_told_to_pivot():
    with pytest.raises(ValueError, match="column 'variable'; pivot"):
        DETECTOR.run(WHOLE.melt("t"))


def test_a_header_may_leave_its_unit_out_but_not_change_it():
    sys = ct.ss(0.5, 0, 1, 0, 1, outputs="flow [m3/h]")
    detector = gc.Detector(sys.design_observer(sensor_noise=1), 9)
    assert detector.run({"flow": [0, 4]}).alarms.tolist() == [False, True]
    with pytest.warns(gc.DataWarning, match=r"'flow \[l/s]' where the plant has"):
        detector.run({"flow [l/s]": [0, 4]})
    rates = (gc.detection_rate(detector, gc.SensorBias(b)) for b in ({"flow": 2}, 2))
    assert next(rates) == next(rates)
