"""Writing a detector's C files, without harm to any others."""

from __future__ import annotations

import hashlib
import os
import re
from pathlib import Path

import numpy as np

from ..._core.progress import takes_progress
from ..._detector.detector import Detector, parts_of
from ..json.files import require_writable, write_texts
from .program import program

_STAMP = (
    "/* Written by control_gchi2.export_c, which replaces it only if unchanged: {} */\n"
)
_DTYPES = {
    "double": "double",
    "float64": "double",
    "float": "float",
    "float32": "float",
}
# Headers that the code may need, and that a file of the same name would hide.
_STANDARD = (
    "assert complex ctype errno features fenv float inttypes limits locale math setjmp "
    "signal stdarg stdbool stddef stdint stdio stdlib string tgmath time wchar"
)


@takes_progress
def export_c(
    detector: Detector,
    folder: str | os.PathLike[str],
    *,
    name: str = "detector",
    dtype: str = "double",
    small: bool = False,
    progress: bool | None = None,
) -> list[Path]:
    """Write a detector as C99, with a self-test to run on the target.

    The code needs no heap and nothing beyond ``<math.h>``, and each step takes a
    bounded time. It is used as::

        detector_state s;
        detector_init(&s, NULL);               /* or the first estimate */
        int alarm = detector_step(&s, y, u);   /* then s.statistic and s.estimate */

    Parameters
    ----------
    detector : Detector
    folder : str or path-like
        It is made if it does not exist.
    name : str, optional
        Of the files, and the prefix of every name in the header.
    dtype : {"double", "float"}, optional
        In double, the statistic is that of `Detector.run`. For float, the header
        states the range of each signal within which the false-alarm rate holds.
    small : bool, optional
        Leave out the filter for missing values. The code is then blind in and just
        after holes, as it is for a plant of over 100 states and signals.
    progress : bool, optional
        As in `tune_detector`.

    Returns
    -------
    list of pathlib.Path
        ``NAME.h``, ``NAME.c`` and ``NAME_selftest.c``.

    Raises
    ------
    FileExistsError
        If one of those is there, and was not written by this function or was edited.

    Warns
    -----
    AccuracyWarning
        If rounding to float moves the false-alarm rate by more than 10%, or the
        code is blind in holes.

    See Also
    --------
    Detector.monitor : The same steps in Python.
    save : A detector as a file that `load` reads.

    Examples
    --------
    >>> import tempfile
    >>> detector = ct.ss(0.9, 1, 1, 0, dt=0.01).tune_detector(1e-6, sensor_noise=1)
    >>> with tempfile.TemporaryDirectory() as folder:
    ...     [path.name for path in gc.export_c(detector, folder, name="pump")]
    ['pump.h', 'pump.c', 'pump_selftest.c']
    """
    parts_of(detector)
    if not isinstance(name, str) or not re.fullmatch(r"[A-Za-z]\w*", name, re.ASCII):
        raise ValueError(
            f"name is {name!r}, which cannot start a name in C; use a letter, and then "
            "letters, digits and underscores"
        )
    if name.lower() in _STANDARD.split():
        raise ValueError(
            f"name is {name!r}, whose header would hide C's own; choose another"
        )
    if name.lower().endswith("_selftest"):
        raise ValueError(
            f"name is {name!r}, whose source would replace another export's "
            "self-test; choose another"
        )
    word = np.dtype(dtype).name if dtype in (np.float32, np.float64) else dtype
    if not isinstance(word, str) or word not in _DTYPES:
        raise ValueError(
            f"dtype is {dtype!r}; pass 'double' or 'float', as C calls them"
        )
    if not isinstance(folder, str | os.PathLike):
        raise TypeError(f"folder is a {type(folder).__name__}; pass a path")
    if (folder := Path(folder)).exists() and not folder.is_dir():
        raise NotADirectoryError(f"folder {folder} is a file; name a folder")
    paths = [folder / f"{name}{end}" for end in (".h", ".c", "_selftest.c")]
    for path in paths:
        _require_own(path)
    texts = program(detector, name, _DTYPES[word], small)
    folder.mkdir(parents=True, exist_ok=True)
    write_texts({path: _stamp(texts[path.name]) + texts[path.name] for path in paths})
    return paths


def _stamp(text: str) -> str:
    return _STAMP.format(hashlib.sha256(text.encode()).hexdigest()[:8])


def _require_own(path: Path) -> None:
    require_writable(path)
    if path.exists():
        first, _, rest = path.read_text("utf-8-sig", errors="replace").partition("\n")
        if first + "\n" != _stamp(rest):
            ours = first.startswith(_STAMP.partition(",")[0])
            raise FileExistsError(
                f"{path} {'was edited' if ours else 'was not written by export_c'}, so "
                "it is left as it is; move it away, or pass another folder or name"
            )
