"""Diagnoses of real recordings."""

import itertools
import re
import warnings

import numpy as np
import pandas as pd
import pytest
from cases import WANDERING, real_logs, shared, wandering_log

import control_gchi2 as gc

pytestmark = pytest.mark.slow

SIGNALS = {"y1": "dout1", "y2": "dout2", "u1": "din1", "u2": "din2"}


@pytest.mark.parametrize(("before", "after"), [(240, 300), (120, 240)])
def test_tclab(before, after, report):
    design, logs, point = real_logs("tclab")
    detector = gc.calibrate_detector(design, 1e-3, logs, operating_point=point)
    rows = []
    for _, log in pd.read_csv(shared("data", "tclab", "tclab_cl_dist.csv")).groupby(
        "run"
    ):
        labels = log[list(SIGNALS.values())].to_numpy()
        for k in (
            np.flatnonzero(np.diff(labels, axis=0).any(axis=1) & labels[1:].any(axis=1))
            + 1
        ):
            true = {
                name: size
                for name, size in zip(SIGNALS, labels[k], strict=True)
                if size
            }
            found = detector.diagnose(log[k - before : k + after]).findings
            names = {each.fault for each in found}
            errors = [
                abs(f.size.value / true[f.fault] - 1) for f in found if f.fault in true
            ]
            rows.append(
                {
                    "part": "sensor" if labels[k, :2].any() else "heater",
                    "exact": names == set(true),
                    "some": bool(names) and names <= set(true),
                    "wrong": not names <= set(true),
                    "error": max(errors, default=np.nan),
                }
            )
    table = pd.DataFrame(rows).groupby("part")
    counts = table[["exact", "some", "wrong"]].sum()
    report(
        counts=counts.to_dict("index"),
        worst_size=table["error"].max().round(3).to_dict(),
    )
    assert counts["exact"]["sensor"] == 32
    assert table["error"].max()["sensor"] < 0.1
    assert counts["exact" if before > 120 else "some"]["heater"] >= 22


def test_a_frozen_thermometer_is_no_heater_fault(report):
    design, logs, point = real_logs("tclab")
    detector = gc.calibrate_detector(design, 1e-3, logs, operating_point=point)
    right = []
    for log, name in itertools.product(logs, ["y1", "y2"]):
        part = log[1000:1700].copy()
        part.loc[part.index[300:], name] = part[name].iloc[300]
        right.append(f"{name} is frozen" in repr(detector.diagnose(part).findings))
    report(right=f"{sum(right)} of {len(right)}")
    assert np.mean(right) >= 0.75


def test_healthy_tclab_held_out(report):
    design, logs, point = real_logs("tclab")
    named = []
    for i, log in enumerate(logs):
        others = logs[:i] + logs[i + 1 :]
        detector = gc.calibrate_detector(design, 1e-3, others, operating_point=point)
        named += [
            detector.diagnose(log[k : k + 510]).fault for k in range(0, len(log), 510)
        ]
    report(named=f"{sum(map(bool, named))} of {len(named)}")
    assert np.mean([*map(bool, named)]) <= 0.05


def test_healthy_stretches_of_plants_that_wander(report):
    named = []
    for name in WANDERING:
        log, options = wandering_log(name)
        half = len(log) // 2
        with warnings.catch_warnings(action="ignore"):
            detector = gc.fit_detector(0.01, log[:half], **options)
        named += [
            detector.diagnose(log[k : k + 500], time=False).fault is not None
            for k in range(half, len(log) - 499, 500)
        ]
    report(named=f"{sum(named)} of {len(named)}")
    assert sum(named) <= 4 < len(named) / 5


def test_faults_of_a_pump_rig(report):
    right = []
    for path in sorted(shared("data", "skab").glob("[rv]*.csv")):
        log = pd.read_csv(path, sep=";").iloc[:, 1:9]
        with warnings.catch_warnings(action="ignore"):
            detector = gc.fit_detector(0.01, log[:400], time=False)
        found = detector.diagnose(log[400:], time=False).fault
        shown = "Accelerometer" if path.stem.startswith("rotor") else "Flow|Pressure"
        right.append(bool(re.search(shown, found or "")))
    report(right=f"{sum(right)} of {len(right)}")
    assert sum(right) >= 8
