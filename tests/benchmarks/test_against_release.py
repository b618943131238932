"""Tuning and running may be at most 10% slower than in the last release."""

import io
import os
import statistics
import subprocess
import sys
import tarfile
from pathlib import Path

import pytest

ROOT = Path(__file__).parents[2]
RELEASE = "3c91ffe"
WORKER = """
import os, sys, time
import numpy as np
from cases import design, observer
import control_gchi2 as gc

if hasattr(os, "sched_setaffinity"):  # cores differ in speed, so both take the same
    os.sched_setaffinity(0, [min(os.sched_getaffinity(0))])
for line in sys.stdin:
    setup, job = line.split("|")
    exec(setup)
    start = time.process_time()
    exec(job)
    print(time.process_time() - start, flush=True)
"""
TUNE = (
    "o = design('{}')|"
    "for _ in range({}): gc.tune_detector(gc.design_observer(**o), 1e-4)"
)
SIMULATE = "o = observer('{}')|gc.tune_detector(o, {})"
RUN = (
    "d = gc.Detector(observer('{}'), 10, {}); u = np.sin(np.arange(1e6)); "
    "y = np.random.default_rng(0).normal(size=(len(d.mean), len(u)))|d.run(y, u)"
)
STEP = (
    "m = gc.Detector(observer('two_outputs'), 10, {}).monitor(); u = np.ones(1); "
    "y = np.random.default_rng(0).normal(size=(20_000, 2))|for row in y: m.step(row, u)"
)
JOBS = {
    "tune six_modes": TUNE.format("six_modes", 30),
    "tune two_outputs": TUNE.format("two_outputs", 10),
    "tune three_outputs": TUNE.format("three_outputs", 3),
    "tune many_outputs": TUNE.format("many_outputs", 1),
    "tune windowed": SIMULATE.format("six_modes", "0.01, kind='windowed', window=10"),
    "tune cusum": SIMULATE.format("six_modes", "0.01, kind='cusum'"),
    "tune run length": SIMULATE.format("two_outputs", "run_length=200, kind='cusum'"),
    "run six_modes": RUN.format("six_modes", ""),
    "run two_outputs": RUN.format("two_outputs", ""),
    "run many_outputs": RUN.format("many_outputs", ""),
    "run windowed": RUN.format("two_outputs", "kind='windowed', window=10"),
    "run cusum": RUN.format("two_outputs", "kind='cusum'"),
    "run slow sensor": RUN.format("two_outputs", "").replace(
        "|", "; y[0, np.arange(len(u)) % 10 > 0] = np.nan; d.run(y[:, :99], 0)|"
    ),
    "step": STEP.format(""),
    "step ewma": STEP.format("kind='ewma', smoothing=0.1"),
}


@pytest.fixture(scope="module")
def workers(tmp_path_factory):
    """A process for the release and one for this checkout, which take turns."""
    folder = tmp_path_factory.mktemp("release")
    archive = subprocess.run(
        ["git", "-C", ROOT, "archive", RELEASE, "control_gchi2", "tests"],
        capture_output=True,
    )
    if archive.returncode:
        pytest.skip(f"this checkout lacks commit {RELEASE}")
    with tarfile.open(fileobj=io.BytesIO(archive.stdout)) as files:
        files.extractall(folder, filter="data")
    started = [
        subprocess.Popen(
            [sys.executable, "-c", WORKER],
            cwd=place,
            env=os.environ | {"PYTHONPATH": str(place / "tests")},
            stdin=subprocess.PIPE,
            stdout=subprocess.PIPE,
            text=True,
        )
        for place in (folder, ROOT)
    ]
    yield started
    for worker in started:
        worker.communicate()


@pytest.mark.parametrize("job", JOBS)
def test_no_slower_than_the_release(job, workers, report):
    def seconds(worker):
        print(JOBS[job], file=worker.stdin, flush=True)
        return float(worker.stdout.readline())

    # Pairs that run back to back share whatever else the machine is doing.
    pairs = ([seconds(worker) for worker in workers] for _ in range(15))
    ratio = statistics.median(now / released for released, now in pairs)
    report(ratio=ratio)
    assert ratio < 1.1
