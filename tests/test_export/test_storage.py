"""Saving and loading: exact numbers, older formats, and edited or damaged files."""

import json
import os
from pathlib import Path

import control as ct
import numpy as np
import pytest
from cases import observer, plant, round_trip

import control_gchi2 as gc

FIXTURES = Path(__file__).parents[1] / "fixtures"
DESIGN = observer("two_outputs")


def test_noises_keep_their_parts_and_bits(tmp_path):
    noise = gc.GMMNoise.independent(
        *[observer("six_modes").sensor_noise] * 20
    ).transform(np.tri(20) / 3)
    np.testing.assert_array_equal(
        round_trip(noise, tmp_path).sample(9, rng=0), noise.sample(9, rng=0)
    )


@pytest.mark.parametrize(
    "system",
    [
        plant(0.5, 1, dt=True, inputs="débit [1,\n 2]", outputs="$T$"),
        ct.ss(np.eye(2) / 2, np.zeros((2, 0)), np.eye(2), np.zeros((2, 0)), dt=None),
        ct.ss([], [], [], [[2.0]], dt=0.1),
    ],
)
def test_observers_keep_names_and_sample_time(system, tmp_path):
    design = gc.design_observer(system, sensor_noise=np.eye(system.noutputs))
    loaded = round_trip(design, tmp_path)
    assert loaded.system().input_labels == design.system().input_labels
    assert repr(loaded.plant.dt) == repr(system.dt)


def test_version_1_files_open():
    noise = gc.load(FIXTURES / "noise_v1.json")
    np.testing.assert_allclose(noise.cov, np.diag([2.2, 0.5]))
    design = gc.load(FIXTURES / "observer_v1.json")
    np.testing.assert_allclose(design.poles, [0.9])
    assert design.plant.output_labels == ["level"]
    detector = gc.load(FIXTURES / "detector_v1.json")
    assert gc.false_alarm_rate(
        detector.observer, detector.threshold
    ).value == pytest.approx(1e-3)
    assert detector.run([0, 30], 0).alarms.tolist() == [False, True]
    calibrated = gc.load(FIXTURES / "calibrated_detector_v1.json")
    assert (calibrated.kind, calibrated.drift) == ("cusum", 2)
    assert calibrated.run([20, 20, 50], 0).alarms.tolist() == [False, False, True]
    assert "calibrated on" in repr(calibrated)
    likelihood = gc.load(FIXTURES / "likelihood_detector_v1.json")
    assert likelihood.run([0, 30], 0).alarms.tolist() == [False, True]
    assert likelihood.run_length.value == 100


@pytest.mark.parametrize("encoding", ["utf-8-sig", "utf-16", "utf-16-be", "utf-16-le"])
def test_files_survive_an_editor(encoding, tmp_path):
    text = (FIXTURES / "detector_v1.json").read_text().replace("\n", "\r\n")
    (tmp_path / "edited.json").write_bytes(text.encode(encoding))
    assert gc.load(tmp_path / "edited.json").threshold == json.loads(text)["threshold"]


@pytest.mark.parametrize(
    ("edit", "message"),
    [
        (lambda text: text[: len(text) // 2], "truncated"),
        (lambda text: "", "truncated"),
        (lambda text: "t,y\n0,1\n", "not a control_gchi2 file"),
        (lambda text: "[1, 2]", "not a control_gchi2 file"),
        (
            lambda text: text.replace('"version": 1', '"version": 99'),
            "version 99, newer.*upgrade",
        ),
        (lambda text: text.replace('"gain"', '"L"'), "damaged.*'gain' is missing"),
        (lambda text: text.replace("[0.95,", "[-0.95,"), "damaged.*negative"),
        (lambda text: text.replace('"chi2"', '"likelihood2"'), "damaged.*unknown"),
    ],
)
def test_bad_files_get_a_clear_error(edit, message, tmp_path):
    (tmp_path / "bad.json").write_text(
        edit((FIXTURES / "detector_v1.json").read_text())
    )
    with pytest.raises(ValueError, match=message):
        gc.load(tmp_path / "bad.json")


def test_an_edited_file_does_not_keep_the_old_rate(tmp_path):
    record = json.loads((FIXTURES / "detector_v1.json").read_text())
    (tmp_path / "edited.json").write_text(json.dumps(record | {"threshold": 20}))
    detector = gc.load(tmp_path / "edited.json")
    expected = gc.false_alarm_rate(detector.observer, 20).value
    assert detector.false_alarm_rate.value == pytest.approx(expected)

    record = json.loads((FIXTURES / "calibrated_detector_v1.json").read_text())
    (tmp_path / "tidied.json").write_text(
        json.dumps(record, sort_keys=True).replace(".0]", "]")
    )
    assert gc.load(tmp_path / "tidied.json").threshold == record["threshold"]
    record["observer"]["gain"] = [[0.5]]
    (tmp_path / "edited.json").write_text(json.dumps(record))
    with pytest.raises(ValueError, match="edited, so its calibrated rate"):
        gc.load(tmp_path / "edited.json")


def test_a_failed_save_leaves_the_old_file(tmp_path, monkeypatch):
    path = tmp_path / "kept.json"
    path.write_text("old")

    def full_disk(descriptor):
        raise OSError("no space left")

    monkeypatch.setattr(os, "fsync", full_disk)
    with pytest.raises(OSError, match="no space"):
        gc.save(DESIGN, path)
    with pytest.raises(TypeError, match=r"save\(obj, path\)"):
        gc.save(path, DESIGN)
    assert [file.read_text() for file in tmp_path.iterdir()] == ["old"]
