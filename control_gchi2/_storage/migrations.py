"""Bringing the record of an older file up to the current format."""

from __future__ import annotations

from .schema import Record


def _from_version_1(record: Record) -> Record:
    """Version 1 had no joint noise, and an entry for every kind's setting."""
    if record["type"] == "observer":
        return record | {"joint_noise": None}
    if record["type"] == "detector":
        settings = {key: record[key] for key in ("window", "drift", "density")}
        return record | {
            "statistic": {k: v for k, v in settings.items() if v is not None},
            "observer": record["observer"] | {"joint_noise": None},
        }
    return record


_STEPS = [_from_version_1]
VERSION = len(_STEPS) + 1


def migrated(record: Record) -> Record:
    """The record as the current version would hold it."""
    for step in _STEPS[int(record["version"]) - 1 :]:
        record = step(record)
    return record
