"""The pass over a log's values names each flaw, its signal and its row."""

import control as ct
import numpy as np
import pytest

from control_gchi2._core.plant import Plant
from control_gchi2._logs.quality import Flaw, JoinedLogs, constant_runs, examine

ROWS = 4000
PLANT = Plant.from_system(ct.ss(0, 0, [[0], [0]], 0, 1, outputs=["flow", "angle"]))


@pytest.fixture
def noise():
    return np.random.default_rng(0).normal(size=(ROWS, 2))


def findings(outputs, residuals=None, starts=(0,), known=()):
    """The kind, signal and row of each. By default, all predictions are zero."""
    residuals = outputs if residuals is None else residuals
    settled = [column[np.isfinite(column)] for column in residuals.T]
    logs = JoinedLogs(PLANT, outputs, np.array(starts), residuals, settled)
    return [finding[:3] for finding in examine(logs, 1e-3, known)]


def test_a_healthy_log_has_no_findings(noise):
    assert findings(noise) == []
    noise[100:200, 0] = np.nan
    assert findings(noise.round(1), starts=(0, 1500)) == []


def test_a_frozen_sensor(noise):
    noise[1000:1500, 1] = 0.25
    assert findings(noise) == [("frozen", "angle", 1000)]


def test_a_sensor_that_moves_only_between_recordings_is_frozen(noise):
    noise[:, 0] = np.arange(ROWS) >= 1500
    assert findings(noise, starts=(0, 1500)) == [("frozen", "flow", None)]


def test_an_error_code(noise):
    noise[[700, 2100, 3300], 0] = -9999
    assert findings(noise) == [("error code", "flow", 700)]


def test_a_wrap(noise):
    noise[:, 1] = (np.arange(ROWS) + 0.5 + 0.01 * noise[:, 1]) % 360
    residuals = np.diff(noise, axis=0, prepend=np.nan) - [0, 1]
    assert findings(noise, residuals) == [("wrap", "angle", 360)]


def test_a_drift(noise):
    noise[:, 0] += np.linspace(0, 3, ROWS)
    assert findings(noise) == [("drift", "flow", None)]


def test_a_known_flaw_hides_all_but_frozen_sensors(noise):
    noise[700, 0], noise[1000:1500, 1] = -9999, 0.25
    known = Flaw("running total", "flow", None, "")
    assert findings(noise, known=[known]) == [known[:3], ("frozen", "angle", 1000)]


def test_a_run_crosses_a_hole_but_not_the_start_of_a_recording():
    runs = constant_runs(np.array([1, np.nan, 1, 1, 1, 2]), np.array([0, 3]))
    assert np.transpose(runs).tolist() == [[0, 2, 2], [3, 4, 2], [5, 5, 1]]
