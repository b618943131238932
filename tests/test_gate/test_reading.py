"""The layout of a filter's log, its labels, and other packages' objects."""

import tracemalloc

import numpy as np
import pandas as pd
import pytest
from cases import round_trip

import control_gchi2 as gc

from .test_gate import KINDS, frame, innovations, nis


def short(missing=0.0):
    r, S = innovations(1000, missing=missing)
    return r, S, np.einsum("taa->ta", S)


LAYOUTS = {
    "time first": lambda r, S, v: (r, S),
    "time last": lambda r, S, v: (r.T, S.transpose(1, 2, 0)),
    "variances": lambda r, S, v: (r, v),
    "variances, time last": lambda r, S, v: (r.T, v.T),
    "crossed": lambda r, S, v: (r.T, v),
    "lists": lambda r, S, v: (r.tolist(), S.tolist()),
    "lists of variances": lambda r, S, v: (list(r), list(v)),
    "columns": lambda r, S, v: (r[..., None], v[..., None]),
    "tables": lambda r, S, v: (frame(r, list("xyz")), frame(v, list("xyz"))),
}


@pytest.mark.parametrize("layout", LAYOUTS)
def test_a_square_chunk_is_read_as_the_calibration_was(layout, tmp_path):
    residuals, cov = LAYOUTS[layout](*short())
    gate = round_trip(gc.calibrate_gate(0.05, residuals, cov), tmp_path)
    expected = gate.run(residuals, cov=cov).statistic
    for rows in 1, 2, 3, 4:
        residuals, cov = LAYOUTS[layout](*(each[:rows] for each in short()))
        found = gate.monitor().step(residuals, cov=cov).statistic
        assert found == pytest.approx(expected[:rows])


def test_a_square_chunk_without_a_precedent_is_reported():
    r, S, v = short()
    gate = gc.calibrate_gate(0.05, frame(r, list("xyz")), S)
    with pytest.warns(gc.DataWarning, match=r"taken as \(p, time\)"):
        assert gate.run(r[:3].T, cov=S[:3]).statistic == pytest.approx(nis(r, S)[:3])
    assert gate.run(r[:3, :, None], cov=S[:3]).statistic == pytest.approx(nis(r, S)[:3])
    with pytest.warns(gc.DataWarning, match="cov has shape .* taken as variances"):
        gate.run(r[:3, :, None], cov=v[:3])


def test_flat_arrays_of_one_length_are_reported():
    r, _, v = short()
    with pytest.warns(gc.DataWarning, match="taken as the 3 components"):
        assert len(gc.calibrate_gate(0.05, list(r.T), list(v.T)).thresholds) == 3
    gate = gc.calibrate_gate(0.05, [each[None] for each in r.T], list(v.T))
    assert np.mean(r**2 / v > gate.threshold) == 0.05
    assert gate.validate(list(r.T), cov=list(v.T)).alarms == 150


@pytest.mark.parametrize(
    "labels",
    [
        ["range_var [m2]", "bearing_var [rad2]", "range_rate_var"],
        ["S_Range", "S_Bearing", "S_RangeRate"],
        ["a", "b", "c"],
    ],
)
def test_a_cov_goes_by_its_labels(labels, tmp_path):
    r, _, v = short()
    r, v = frame(r, ["range", "bearing", "range_rate"]), frame(v, labels)
    expected = (r.to_numpy() ** 2 / v.to_numpy()).sum(axis=1)
    given = v if labels[0] == "a" else v.iloc[:, ::-1]
    gate = round_trip(gc.calibrate_gate(0.05, r, given), tmp_path)
    assert ", ".join(labels) in repr(gate)
    found = gate.run(r.iloc[:, ::-1], cov=v.iloc[:, [1, 2, 0]]).statistic
    assert found == pytest.approx(expected)
    with pytest.warns(gc.DataWarning, match="where the calibration had"):
        gate.run(r, cov=v.set_axis(list("klm"), axis=1))


def test_matrices_go_by_their_labels():
    r, S, _ = short()
    names, table = list("xyz"), frame(r, list("xyz"))
    entries = frame(S, [f"S_{a}{b}" for a in names for b in names])
    gate = gc.calibrate_gate(0.05, table, entries.iloc[:, ::-1])
    each = [pd.DataFrame(own, names, names).iloc[::-1, [1, 0, 2]] for own in S[:5]]
    assert gate.run(table[:5], cov=each).statistic == pytest.approx(nis(r, S)[:5])
    found = gate.run(table[:3], cov=each[0]).statistic
    assert found == pytest.approx(nis(r[:3], S[[0, 0, 0]]))


@pytest.mark.parametrize(
    ("kind", "missing"),
    [
        ("ewma", 0),
        *(
            pytest.param(kind, 0.3, marks=pytest.mark.slow)
            for kind in KINDS
            if kind != "likelihood"
        ),
        pytest.param("likelihood", 0, marks=pytest.mark.slow),
    ],
)
def test_the_order_of_the_columns_changes_nothing(kind, missing):
    (r, S, _), found = short(missing), []
    for order in [0, 1, 2], [2, 0, 1]:
        residuals, cov = r[:, order], S[:, order][:, :, order]
        gate = gc.calibrate_gate(0.05, residuals, cov, kind=kind, **KINDS[kind])
        found.append([gate.threshold, *gate.run(residuals, cov=cov).statistic])
    assert found[0] == pytest.approx(found[1], nan_ok=True)


@pytest.mark.parametrize("kind", ["chi2", "ewma"])
@pytest.mark.parametrize("filler", [0, np.nan])
def test_an_unused_column_is_left_out(filler, kind, tmp_path):
    r, _, v = (each[:, :2] for each in short())
    wide, cov = (np.insert(each, 1, filler, axis=1) for each in (r, v))
    options = {"kind": kind, **KINDS[kind]}
    gate = round_trip(gc.calibrate_gate(0.05, wide, cov, **options), tmp_path)
    expected = gc.calibrate_gate(0.05, r, v, **options).run(r, cov=v)
    assert gate.threshold == pytest.approx(expected.threshold)
    assert gate.run(wide, cov=cov).statistic == pytest.approx(expected.statistic)
    step = gate.monitor().step(wide[0], cov=cov[0])
    assert step.statistic == pytest.approx(expected.statistic[:1])
    with pytest.warns(gc.DataWarning, match=r"'y\[1\]', which was unused"):
        gate.run(np.ones((5, 3)), cov=1)


def test_a_later_table_may_lack_the_unused_column():
    r, _, v = short()
    r, v = frame(r, list("xyz")), frame(v, list("xyz"))
    gate = gc.calibrate_gate(0.05, r.assign(w=0.0), v.assign(w=0.0))
    assert gate.run(r, cov=v).alarms.sum() == 50


def test_rows_may_be_the_cells_of_a_table():
    r, S, _ = short()
    rows = [own[: k % 3 + 1] for k, own in enumerate(r)]
    covs = [own[: k % 3 + 1, : k % 3 + 1] for k, own in enumerate(S)]
    gate = gc.calibrate_gate(0.05, pd.Series(rows), pd.Series(covs))
    assert gate.thresholds == gc.calibrate_gate(0.05, rows, covs).thresholds


@pytest.mark.parametrize("p", [2, 20])
@pytest.mark.parametrize("matrix", [False, True])
def test_a_residual_that_overflows_alarms(matrix, p):
    S = 0.01 * (np.eye(p) + 0.5) if matrix else 0.01
    gate = gc.calibrate_gate(
        0.05, np.random.default_rng(0).normal(size=(500, p)) / 9, S
    )
    row = np.finfo(float).max * np.resize([1, -1], p)
    assert gate.run(row).alarms.all()
    assert gate.monitor().step(row).alarms.all()


def test_many_components_with_their_own_matrices():
    r, S = innovations(300, 20, missing=0.02)
    gate, whole = gc.calibrate_gate(0.1, r, S), np.isfinite(r).all(axis=1)
    response = gate.run(r, cov=S)
    assert response.statistic[whole] == pytest.approx(nis(r, S)[whole])
    assert response.contributions.sum(axis=0) == pytest.approx(response.statistic)


@pytest.mark.slow
def test_variances_take_memory_in_proportion():
    r = np.random.default_rng(0).normal(size=(2000, 60))
    tracemalloc.start()
    gc.calibrate_gate(0.05, r, np.ones(r.shape))
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert peak < 15 * r.nbytes


@pytest.mark.parametrize("factor", [1, 100, 1e14])
def test_the_printout_of_a_cautious_filter(factor):
    r = np.random.default_rng(0).normal(size=(5000, 2))
    text = repr(gc.calibrate_gate(0.01, r, factor))
    size = float(text.partition("residual  about ")[2].split()[0])
    assert size == pytest.approx(2.87, abs=0.15)
    assert ("after the update" in text) == (factor > 1)


def saved(filter, every=1, steps=150):
    """The Saver of a filter that measures a level at one step in so many."""
    from filterpy.common import Saver

    filter.F = filter.H = np.eye(1)
    saver = Saver(filter)
    for k, z in enumerate(np.random.default_rng(0).normal(size=(steps, 1))):
        filter.predict()
        if k % every == 0:
            filter.update(z)
        saver.save()
    return saver


def test_filterpy_is_read_by_its_own_rules():
    kalman = pytest.importorskip("filterpy.kalman")
    saver = saved(kalman.KalmanFilter(1, 1), every=2)
    gate = gc.calibrate_gate(0.1, {"monday": saver, "tuesday": saver})
    assert gate.threshold == gc.calibrate_gate(0.1, [saver, saver]).threshold
    statistic = gate.run(saver).statistic
    assert statistic[::2] == pytest.approx(
        (np.ravel(saver.y) ** 2 / np.ravel(saver.S))[::2]
    )
    assert np.isnan(statistic[1::2]).all()
    information = saved(kalman.InformationFilter(1, 1), every=2)
    assert gate.run(information, cov=2.0).statistic[::2] == pytest.approx(
        np.ravel(information.y)[::2] ** 2 / 2
    )
    ensemble = kalman.EnsembleKalmanFilter(
        np.zeros(1), np.eye(1), 1, 1, 3, lambda x: x, lambda x, dt: x
    )
    for words, source in {
        "InformationFilter, whose S": information,
        "EnsembleKalmanFilter, which saved no": saved(ensemble, steps=2),
        "is a KalmanFilter": kalman.KalmanFilter(1, 1),
    }.items():
        with pytest.raises((TypeError, ValueError), match=words):
            gc.calibrate_gate(0.1, source)
    with pytest.raises(TypeError, match="cov holds a filter's own object"):
        gate.run([1.0], cov=saver)


@pytest.mark.slow
def test_statsmodels_is_read_by_its_own_rules():
    models = pytest.importorskip("statsmodels.tsa.statespace.structural")
    rng = np.random.default_rng(0)
    y = 1e5 + rng.normal(size=500).cumsum() + rng.normal(size=500)
    model = models.UnobservedComponents(y, "llevel")
    results = model.filter([1, 1])
    statistic = gc.calibrate_gate(0.05, results).run(results).statistic
    assert np.isnan(statistic[0])
    assert statistic[1:] == pytest.approx(
        results.standardized_forecasts_error[0, 1:] ** 2
    )
    lean = model.filter([1, 1], low_memory=True)
    for source in lean, lean.filter_results:
        with pytest.warns(gc.DataWarning, match="without the covariances S"):
            assert gc.calibrate_gate(0.05, source).thresholds is None


@pytest.mark.slow
def test_dask_frames_hold_residuals_and_cov():
    dd = pytest.importorskip("dask.dataframe")
    r, _, v = short()
    r, v = frame(r, list("xyz")), frame(v, list("xyz"))
    lazy = gc.calibrate_gate(0.05, dd.from_pandas(r, 2), dd.from_pandas(v, 2))
    assert lazy.threshold == gc.calibrate_gate(0.05, r, v).threshold
