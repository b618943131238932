"""A kind that declares the least it can is right, or is refused with the reason."""

import control as ct
import numpy as np
import pytest

import control_gchi2 as gc
from control_gchi2._statistics.kinds import KINDS
from control_gchi2._statistics.statistic import Statistic


class SignedCusum(Statistic):
    """s[k] = max(s[k-1] + w[k] - slack, 0), on the first whitened residual."""

    kind, setting_names, resets = "signed", ("slack",), True

    def __init__(self, whitener, slack):
        self._set(whitener=whitener, slack=slack)

    def initial_memory(self, runs):
        return np.zeros((runs, 1))

    def update(self, samples, memory, threshold):
        total, values = memory[:, 0], np.empty(samples.z.shape)
        for k, (w, z) in enumerate(zip(samples.w[..., 0].T, samples.z.T, strict=True)):
            new = np.maximum(total + w - self.slack, 0)
            values[:, k] = np.where(np.isnan(z), np.nan, new)
            total = np.where(np.isnan(z), total, new * (new <= threshold))
        return values, total[:, None]

    def memory_span(self, threshold):
        return int(min(4 * threshold**2, 20 / self.slack**2)) + 1


PLANT = ct.ss(0.5, 1, 1, 0, dt=1)
OBSERVER = gc.design_observer(PLANT, sensor_noise=1, process_noise=0.1)


@pytest.fixture(autouse=True)
def _listed(monkeypatch):
    monkeypatch.setitem(KINDS, "signed", SignedCusum)


@pytest.mark.parametrize("slack", [0.5, pytest.param(0.01, marks=pytest.mark.slow)])
def test_it_keeps_its_rate_and_catches_a_bias(slack):
    detector = gc.tune_detector(OBSERVER, 0.01, kind="signed", slack=slack, rtol=0.1)
    y = gc.simulate(OBSERVER, 40_000, rng=0).outputs.ravel()
    assert detector.run(y, 0).alarm_rate == pytest.approx(0.01, rel=0.2)
    assert detector.run(y[:100] + 5, 0).alarms[:5].any()


def test_what_it_does_not_declare_is_refused(tmp_path):
    options = {"kind": "signed", "slack": 0.5}
    with pytest.raises(ValueError, match="cannot take plants"):
        gc.Detector(OBSERVER, 4, plants=[ct.ss(0.6, 1, 1, 0, dt=1)], **options)
    detector = gc.Detector(OBSERVER, 4, **options)
    with pytest.raises(ValueError, match="'signed'"):
        gc.export_c(detector, tmp_path)
    with pytest.raises(ValueError, match="splits among the outputs"):
        _ = detector.run([9.0, 9.0], 0).events
    log = gc.simulate(OBSERVER, 1000, rng=0)
    with pytest.raises(ValueError, match="calibrate it again"):
        gc.calibrate_detector(OBSERVER, 0.02, log, **options).retune(0.05)
