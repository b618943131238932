"""Building an exported detector, and running it over a log."""

import shutil
import subprocess
from functools import cache

import numpy as np
import pytest

import control_gchi2 as gc
from control_gchi2._detector.detector import parts_of

STRICT = [
    "-std=c99",
    "-Wall",
    "-Wextra",
    "-pedantic",
    "-Werror",
    "-Wshadow",
    "-Wdouble-promotion",
]
SANITIZERS = ["-fsanitize=address,undefined", "-fno-sanitize-recover=all"]
DRIVER = """
#include <stdio.h>
#include "detector.h"
enum { P = DETECTOR_OUTPUTS, Q = P + DETECTOR_INPUTS, N = DETECTOR_STATES };

/* Reads doubles: whether a first estimate counts, that, and then rows of signals. */
int main(void)
{
    static detector_state s;
    double in[Q + N + 1], out[N + 3];
    detector_real row[Q + N + 1];

    if (detector_selftest())
        return fprintf(stderr, "self-test: sample %d", detector_selftest());
    if (fread(in, sizeof *in, N + 1, stdin) != N + 1)
        return 1;
    for (int i = 0; i < N; i++)
        row[i] = (detector_real)in[i + 1];
    detector_init(&s, in[0] ? row : NULL);
    while (fread(in, sizeof *in, Q, stdin) == Q) {
        for (int i = 0; i < Q; i++)
            row[i] = (detector_real)in[i];
        out[0] = detector_step(&s, row, DETECTOR_INPUTS ? row + P : NULL);
        out[1] = (double)s.statistic;
        out[2] = s.settling;
        for (int i = 0; i < N; i++)
            out[3 + i] = (double)s.estimate[i];
        fwrite(out, sizeof *out, N + 3, stdout);
    }
    return 0;
}
"""


def compiler(*names):
    if not (
        found := next(
            filter(None, map(shutil.which, names or ("cc", "gcc", "clang"))), None
        )
    ):
        pytest.skip(f"there is no {names[0] if names else 'C'} compiler")
    return found


def build(*arguments, folder):
    done = subprocess.run(
        [*map(str, arguments)], cwd=folder, capture_output=True, text=True
    )
    assert not done.returncode, done.stderr


@cache
def sanitizers():
    """Their flags, if the compiler has their libraries."""
    tried = [compiler(), *SANITIZERS, "-xc", "-", "-o", "/dev/null"]
    done = subprocess.run(
        tried, input=b"int main(void) { return 0; }", capture_output=True
    )
    return [] if done.returncode else SANITIZERS


class Compiled:
    """An export that has passed its self-test, under the sanitizers by default."""

    def __init__(self, detector, folder, dtype="double", flags=None, small=False):
        cc, self.folder = compiler(), folder
        self.states = len(parts_of(detector).plant.A)
        gc.export_c(detector, folder, dtype=dtype, small=small)
        (folder / "driver.c").write_text(DRIVER)
        sources = "detector.c", "detector_selftest.c", "driver.c"
        flags = [*STRICT, *(flags or sanitizers()), "-DDETECTOR_NO_MAIN"]
        build(cc, *flags, *sources, "-lm", "-o", "driver", folder=folder)

    def run(self, y, u=None, estimate=None):
        rows = np.vstack([y] if u is None else [y, u]).T
        first = np.zeros(self.states) if estimate is None else estimate
        data = np.concatenate([[estimate is not None], first, rows.ravel()])
        done = subprocess.run(
            [self.folder / "driver"],
            input=data.tobytes(),
            capture_output=True,
            env={"ASAN_OPTIONS": "detect_leaks=0"},
        )
        assert not done.returncode, done.stderr.decode()
        alarms, self.statistic, settling, *estimates = (
            np.frombuffer(done.stdout).reshape(len(rows), -1).T
        )
        self.alarms = alarms > 0
        self.settling = settling > 0
        self.estimates = np.array(estimates)
        return self
