"""`save` and `export_c` replace all their files or none, and change only their text."""

import os
import stat
from pathlib import Path

import control as ct
import pytest

import control_gchi2 as gc

DESIGN = ct.ss(0.9, 1, 1, 0, dt=1).design_observer(sensor_noise=1, gain=0.1)
OLD, NEW = gc.Detector(DESIGN, 9.125), gc.Detector(DESIGN, 12.5)
posix = pytest.mark.skipif(os.name != "posix", reason="needs owners and links")


def save(detector, folder):
    gc.save(detector, folder / "detector.json")
    return folder / "detector.json"


def export(detector, folder):
    return gc.export_c(detector, folder)[0]


def contents(folder):
    return {f: (f.read_bytes(), f.stat().st_mtime_ns) for f in folder.iterdir()}


def fail_at(monkeypatch, owner, name, call, error):
    """Make a function raise at one of its calls, counted from 0."""
    function, calls = getattr(owner, name), iter(range(100))

    def failing(*arguments):
        if next(calls) == call:
            raise error
        return function(*arguments)

    monkeypatch.setattr(owner, name, failing)


@pytest.mark.parametrize(
    ("call", "error"),
    [(0, PermissionError), (1, PermissionError), (2, KeyboardInterrupt)],
)
def test_a_refused_rename_changes_nothing(call, error, tmp_path, monkeypatch):
    export(OLD, tmp_path)
    before = contents(tmp_path)
    for folder in tmp_path, tmp_path / "new" / "firmware":
        with monkeypatch.context() as patch:
            fail_at(patch, Path, "replace", call, error)
            with pytest.raises(error):
                export(NEW, folder)
        assert contents(tmp_path) == before


@posix
@pytest.mark.parametrize("write", [save, export])
@pytest.mark.parametrize("case", ["plain", "hard link", "symbolic link", "not ours"])
def test_only_the_content_changes(write, case, tmp_path, monkeypatch):
    path = other = write(OLD, tmp_path)
    if os.geteuid() == 0:
        os.chown(path, 1000, 1001)
    path.chmod(0o640)
    os.utime(path, (0, 0))
    if case == "hard link":
        os.link(path, other := tmp_path / "other")
    elif case == "symbolic link":
        path.symlink_to(other := path.rename(tmp_path / "other"))
    elif case == "not ours":
        fail_at(monkeypatch, os, "chown", 0, PermissionError)
    before, names = path.stat(), set(tmp_path.iterdir())
    write(NEW, tmp_path)
    after = other.stat()
    assert "12.5" in other.read_text()
    assert "9.125" not in other.read_text()
    assert (after.st_uid, after.st_gid) == (before.st_uid, before.st_gid)
    assert stat.S_IMODE(after.st_mode) == 0o640
    assert after.st_mtime > 0
    assert path.samefile(other)
    assert set(tmp_path.iterdir()) == names


@posix
def test_a_linked_file_is_restored_if_the_disk_fails(tmp_path, monkeypatch):
    os.link(save(OLD, tmp_path), tmp_path / "other")
    before = contents(tmp_path)
    fail_at(monkeypatch, os, "fsync", 1, OSError("no space left"))
    with pytest.raises(OSError, match="no space"):
        save(NEW, tmp_path)
    assert contents(tmp_path) == before
