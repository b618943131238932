"""Bringing the record of an older file up to the current format."""

from __future__ import annotations

from .schema import Record


def _from_version_1(record: Record) -> Record:
    """Version 1 had an entry for each setting, and none of the newer fields."""
    if record["type"] == "observer":
        return _observer_from_version_1(record)
    if record["type"] == "detector":
        settings = {key: record[key] for key in ("window", "drift", "density")}
        ones = [1.0] * len(record["residual"]["mean"])
        white = {"long_run": ones, "present": ones, "density": None, "kept": None}
        return record | {
            "statistic": {k: v for k, v in settings.items() if v is not None},
            "observer": _observer_from_version_1(record["observer"]),
            "calibration": record["calibration"] and record["calibration"] | white,
            "plants": None,
        }
    return record


def _observer_from_version_1(record: Record) -> Record:
    plant = record["plant"] | {"periods": None, "disturbance": None}
    return record | {"joint_noise": None, "plant": plant}


def _from_version_2(record: Record) -> Record:
    """Version 2 had no gates, patterns of holes, or longest runs of one value."""
    if record["type"] != "detector":
        return record
    lacking, calibration = (
        dict.fromkeys(["gate", "longest_runs"]),
        record["calibration"],
    )
    return record | {
        "calibration": calibration and calibration | lacking,
        "patterns": [],
    }


_STEPS = [_from_version_1, _from_version_2]
VERSION = len(_STEPS) + 1


def migrated(record: Record) -> Record:
    """The record as the current version would hold it."""
    for step in _STEPS[int(record["version"]) - 1 :]:
        record = step(record)
    return record
