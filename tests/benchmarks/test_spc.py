"""Thresholds for a run length, beside R's spc in the same run."""

import shutil
import subprocess
import timeit

import numpy as np
import pytest
from cases import plant

import control_gchi2 as gc

ROUNDS = 10
SCRIPT = """
if (!requireNamespace("spc", quietly = TRUE)) quit(status = 3)
times <- sapply(1:{rounds}, function(i) {{
  start <- Sys.time()
  value <<- spc::{call}
  as.numeric(Sys.time() - start, units = "secs")
}})
cat(sprintf("%.12g", c(value, min(times))))
"""


def spc(call):
    """The value of a call, and its best time in seconds."""
    if not shutil.which("Rscript"):
        pytest.skip("R is not installed")
    script = SCRIPT.format(rounds=ROUNDS, call=call)
    done = subprocess.run(
        ["Rscript", "-"], input=script, capture_output=True, text=True, check=False
    )
    if done.returncode == 3:
        pytest.skip("R's package spc is not installed")
    assert done.returncode == 0, done.stderr
    return map(float, done.stdout.split())


@pytest.mark.parametrize(
    ("call", "outputs", "length", "settings", "allowed"),
    [
        ("xewma.crit(0.1, 500, sided='two')^2", 1, 500, {"smoothing": 0.1}, 5),
        ("mewma.crit(0.1, 1000, 3)", 3, 1000, {"smoothing": 0.1}, 5),
        ("scusum.crit(1.46, 260.7369, 1, 1)", 1, 260.7369, {"drift": 1.46}, 1),
    ],
    ids=["xewma", "mewma", "scusum"],
)
def test_beside_spc(call, outputs, length, settings, allowed, report):
    expected, theirs = spc(call)
    eye, kind = np.eye(outputs), "cusum" if "drift" in settings else "ewma"
    design = gc.design_observer(
        plant(0.9 * eye, eye), sensor_noise=eye, process_noise=eye
    )

    def tune():
        return gc.tune_detector(design, run_length=length, kind=kind, **settings)

    ours = min(timeit.repeat(tune, number=1, repeat=ROUNDS))
    report(ms=1e3 * ours, spc_ms=1e3 * theirs)
    assert tune().threshold == pytest.approx(expected, rel=1e-4)
    assert ours < allowed * theirs
