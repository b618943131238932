"""Saving and loading JSON files.

A file holds its format, version and type, and then the record of `schema`. A detector's
file also has a checksum, so that a rate is not trusted once the file has been edited.
"""

from __future__ import annotations

import hashlib
import json
import os
import re
import shutil
import stat
import uuid
from collections.abc import Callable, Iterator, Mapping
from contextlib import ExitStack, contextmanager, suppress
from functools import partial
from pathlib import Path
from typing import Any

from .._common import checks
from .._core.noise import Noise
from .._core.observer import Observer
from .._detector.detector import Detector
from .._filter.design import MixtureFilter
from .schema import TYPES, Record, retuned

_FORMAT = "control_gchi2"
_WRITE_BITS = stat.S_IWUSR | stat.S_IWGRP | stat.S_IWOTH
_ROW_OF_NUMBERS = re.compile(r"\[\n[-+.\deE,\s]*\]")


def save(
    obj: Noise | Observer | MixtureFilter | Detector,
    path: str | os.PathLike[str],
    *,
    recordings: bool = True,
) -> None:
    """Save a noise, an observer, a filter or a detector as readable JSON.

    `load` gives back the same numbers to the last bit. An existing file keeps its
    owner, permissions and links, and a failure leaves it as it was.

    Parameters
    ----------
    obj : GMMNoise, FilteredNoise, Observer, MixtureFilter or Detector
    path : str or path-like
    recordings : bool, optional
        A calibrated or fitted detector's file holds its residuals, from which its
        recordings can be rebuilt. False leaves them out. Such a detector runs and
        exports as before, but cannot be retuned, diagnose, or say what it detects.

    Raises
    ------
    OSError
        If `path` is read-only, or exists and is not a regular file.
    ValueError
        If the file would be too large for `load`, 1 GB.

    See Also
    --------
    load : Reads these files.
    export_c : A detector as C source.

    Examples
    --------
    >>> noise = gc.GMMNoise([0.95, 0.05], [0, 0], [1, 25])
    >>> gc.save(noise, "noise.json")
    >>> gc.load("noise.json").weights
    array([0.95, 0.05])
    """
    for name, (kind, write, _) in TYPES.items():
        if isinstance(obj, kind):
            record = {"format": _FORMAT, "version": VERSION, "type": name, **write(obj)}
            break
    else:
        raise TypeError(
            f"obj is a {type(obj).__name__}; save(obj, path) takes a noise, an "
            "Observer, a MixtureFilter or a Detector"
        )
    require_writable(path)
    if isinstance(obj, Detector):
        if record["calibration"] and not recordings:
            record["calibration"]["kept"] = None
        record["checksum"] = _checksum(record)
    text = json.dumps(record, indent=1, allow_nan=False)
    text = _ROW_OF_NUMBERS.sub(lambda row: f"[{' '.join(row[0][1:-1].split())}]", text)
    fix = "load would refuse it, so reduce the noises' modes or the plant's states"
    checks.within_limit(
        len(text) + 1, checks.MAX_FILE_BYTES, "byte", "the file for obj", fix
    )
    write_texts({path: text + "\n"})


def load(path: str | os.PathLike[str]) -> Any:
    """Load what `save` wrote. No code in the file is ever run.

    Parameters
    ----------
    path : str or path-like
        In UTF-8, UTF-16 or UTF-32, with any line ends.

    Returns
    -------
    GMMNoise, FilteredNoise, Observer, MixtureFilter or Detector

    Raises
    ------
    ValueError
        If the file is truncated, damaged, foreign, from a newer release, or over 1 GB.
    OSError
        If `path` is not a regular file.

    See Also
    --------
    save : Writes these files.

    Examples
    --------
    >>> plant = ct.ss(0.9, 1, 1, 0, dt=1)
    >>> detector = plant.tune_detector(0.01, sensor_noise=1, gain=0.1)
    >>> gc.save(detector, "detector.json")
    >>> round(gc.load("detector.json").threshold, 3)
    6.635
    """
    fix = "save writes none so large, so check that it is the right file"
    size = _regular_file(path).st_size
    checks.within_limit(size, checks.MAX_FILE_BYTES, "byte", f"path {path}", fix)
    content = Path(path).read_bytes()
    foreign = f"{path} is not a {_FORMAT} file; load reads only what save wrote"
    try:
        record = json.loads(content)  # which detects the encoding
    except (ValueError, RecursionError) as error:
        start = content[:400].replace(b"\0", b"").strip()
        cut_short = b'{\n "format": "control_gchi2'.startswith(start)
        if _FORMAT.encode() not in start and not cut_short:
            raise ValueError(foreign) from None
        raise ValueError(
            f"{path} is truncated or is no longer valid JSON ({error}); restore it, or "
            "save it again"
        ) from None
    if not isinstance(record, dict) or record.get("format") != _FORMAT:
        raise ValueError(foreign)
    version = record.get("version")
    if isinstance(version, int | float) and version > VERSION:
        raise ValueError(
            f"{path} has format version {version}, newer than the {VERSION} that this "
            f"release reads; upgrade {_FORMAT}"
        )
    try:
        if version not in range(1, VERSION + 1) or record["type"] not in TYPES:
            raise ValueError(
                f"version {version!r} and type {record['type']!r} are unknown"
            )
        _, _, read = TYPES[record["type"]]
        current = record
        for migrate in _MIGRATIONS[int(record["version"]) - 1 :]:
            current = migrate(current)
        obj = read(current)
        if isinstance(obj, Detector) and record.pop("checksum") != _checksum(record):
            return retuned(obj)  # the file was edited
        return obj
    except (
        LookupError,
        TypeError,
        ValueError,
        ArithmeticError,
        AttributeError,
        RecursionError,
    ) as error:
        is_missing = isinstance(error, KeyError)
        problem = f"the entry {error} is missing" if is_missing else error
        raise ValueError(
            f"{path} is damaged: {problem}; restore it, or save it again"
        ) from None


def _checksum(record: dict[str, Any]) -> str:
    """A digest of the content that ignores layout, key order, and 1 against 1.0."""
    content = json.loads(json.dumps(record), parse_int=float)
    text = json.dumps(content, sort_keys=True)
    text = text.replace("-0.0,", "0.0,").replace("-0.0]", "0.0]")
    return hashlib.sha256(text.encode()).hexdigest()[:16]


# Replacing files safely


def _regular_file(path: str | os.PathLike[str]) -> os.stat_result:
    """Refuse a folder, a pipe, which would block, and a device, which may never end."""
    status = Path(path).stat()
    if stat.S_ISDIR(status.st_mode):
        raise IsADirectoryError(f"path {path} is a folder; name a file in it")
    if not stat.S_ISREG(status.st_mode):
        raise OSError(
            f"path {path} is a pipe, a socket or a device, not a regular file; name a "
            "file on disk"
        )
    return status


def require_writable(path: str | os.PathLike[str]) -> None:
    """Refuse a read-only or irregular file, which a rename would replace unasked."""
    try:
        mode = _regular_file(path).st_mode
    except (FileNotFoundError, NotADirectoryError):
        return
    # The superuser has access to every file, so the mode is asked too.
    if not mode & _WRITE_BITS or not os.access(path, os.W_OK):
        raise PermissionError(
            f"path {path} is read-only; make it writable, or save under another name"
        )


@contextmanager
def made_folder(folder: Path) -> Iterator[None]:
    """Make a folder and its parents, and remove the new ones if the block fails."""
    new = [path for path in (folder, *folder.parents) if not path.exists()]
    try:
        folder.mkdir(parents=True, exist_ok=True)
        yield
    except BaseException:
        for path in new:
            with suppress(OSError):
                path.rmdir()
        raise


def write_texts(texts: Mapping[Any, str]) -> None:
    """Replace all the files or none, and keep their owners, permissions and links.

    Each text is first written beside its file, and then renamed over it. A file that a
    rename would part from its owner or its hard links is overwritten instead. If
    anything fails, the files that were already replaced get their old content back.
    """
    staged = []
    with ExitStack() as undo, ExitStack() as tidy:  # tidying first makes room to undo
        try:
            for path, text in texts.items():
                target = Path(path).resolve()  # so that a symbolic link survives
                temporary = target.with_name(f".{uuid.uuid4().hex}.tmp")
                tidy.callback(temporary.unlink, missing_ok=True)
                _write_beside(target, temporary, text)
                staged.append((target, temporary, _can_stand_in(temporary, target)))
            for target, temporary, by_rename in staged:
                undo.callback(_restorer(path := target))
                if by_rename:
                    temporary.replace(target)
                else:
                    _overwrite(target, temporary.read_bytes())
        except PermissionError as error:  # which would name the temporary file
            raise PermissionError(
                f"path {path} cannot be written ({error.strerror}); make the folder "
                f"{Path(path).resolve().parent} writable and close the file elsewhere, "
                "or save in another"
            ) from None
        undo.pop_all()


def _write_beside(target: Path, temporary: Path, text: str) -> None:
    """Write the temporary file, never more readable than the target, even briefly."""
    if not target.parent.is_dir():
        raise FileNotFoundError(
            f"path lies in {target.parent}, which does not exist; create it"
        )
    opener = partial(os.open, mode=0o600 if target.exists() else 0o666)
    with open(temporary, "x", encoding="utf-8", opener=opener) as file:
        file.write(text)
        file.flush()
        os.fsync(file.fileno())


def _can_stand_in(temporary: Path, target: Path) -> bool:
    """Give it the target's owner and permissions; False if a rename would lose any."""
    if not target.exists():
        return True
    old, new = target.stat(), temporary.stat()
    if old.st_nlink > 1:
        return False
    try:
        if (old.st_uid, old.st_gid) != (new.st_uid, new.st_gid):
            os.chown(temporary, old.st_uid, old.st_gid)
        shutil.copystat(target, temporary)  # with any access list
        os.utime(temporary)  # but not the old date, by which `make` would skip it
    except OSError:
        return False
    return True


def _overwrite(target: Path, content: bytes) -> None:
    """Change a file's content in place, without giving up its space on disk first."""
    with target.open("r+b") as file:
        file.write(content)
        file.truncate()
        file.flush()
        os.fsync(file.fileno())


def _restorer(target: Path) -> Callable[[], None]:
    """A function that puts the file back as it is now, or removes it if it is new."""
    if not target.exists():
        return partial(target.unlink, missing_ok=True)
    status, content = target.stat(), target.read_bytes()

    def restore() -> None:
        if target.read_bytes() != content:
            _overwrite(target, content)
            with suppress(PermissionError):  # only its owner may set a file's date
                os.utime(target, ns=(status.st_atime_ns, status.st_mtime_ns))

    return restore


# Bringing the record of an older file up to the current format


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
    lacking = {"gate": None, "longest_runs": None}
    calibration = record["calibration"] and record["calibration"] | lacking
    return record | {"calibration": calibration, "patterns": []}


def _from_version_3(record: Record) -> Record:
    """Version 3 had no filters. Its gates summed the axes, and had no layout."""
    if record["type"] != "detector" or not (record["calibration"] or {}).get("gate"):
        return record
    calibration = record["calibration"]
    gate = calibration["gate"] | {"each_axis": False, "order": None, "layout": {}}
    return record | {"calibration": calibration | {"gate": gate}}


# A new step here raises the version of the format.
_MIGRATIONS = [_from_version_1, _from_version_2, _from_version_3]
VERSION = len(_MIGRATIONS) + 1
