"""How often a calibration's interval and `confidence=` hold, and what it costs."""

import time
import warnings

import numpy as np
import pytest
from cases import autoregressions, pass_through

import control_gchi2 as gc

# Outputs, rows, pole, degrees of freedom of Student's t, and the wanted rate.
LOGS = {
    "ten_autocorrelated": (10, 1000, 0.9, None, 0.02),
    "student": (1, 5000, 0, 3, 0.002),
    "student_autocorrelated": (3, 3000, 0.5, 3, 0.02),
}
KINDS = {
    "chi2": {},
    "windowed": {"window": 5},
    "cusum": {},
    "ewma": {"smoothing": 0.2},
    "persistence": {"count": 3},
    "likelihood": {},
    "matched": {},
}
FEWER = {"likelihood": 50, "matched": 20}  # logs, as these fit a mixture for each fold


@pytest.mark.parametrize("kind", KINDS)
@pytest.mark.parametrize("name", LOGS)
def test_coverage(name, kind, report):
    p, rows, pole, df, rate = LOGS[name]
    rng, design, found = np.random.default_rng(0), pass_through(p), []
    options = {"kind": kind, **KINDS[kind]}
    if kind == "matched":
        options["faults"] = [gc.SensorBias(np.eye(p)[0] * 3)]
    fresh = autoregressions(p, int(1000 / rate), pole, rng, df)

    def trial(y, confidence):
        with warnings.catch_warnings(record=True, action="always") as raised:
            detector = gc.calibrate_detector(
                design, rate, y, confidence=confidence, **options
            )
        low, high = detector.false_alarm_rate.interval
        true = detector.run(fresh).alarm_rate
        holds = true <= rate if confidence else low <= true <= high
        warned = any(each.category is gc.AccuracyWarning for each in raised)
        return holds, warned, true / rate, high / rate

    for _ in range(FEWER.get(kind, 100)):
        y = autoregressions(p, rows, pole, rng, df)
        found.append([trial(y, None), trial(y, 0.95)])
    holds, warned, ratios, limits = np.transpose(found, (2, 1, 0))
    report(
        covered=holds[0].mean(),
        warned=warned[0].mean(),
        median_ratio=np.median(ratios[0]),
        upper_limit=np.median(limits[0]),
        confidence_kept=holds[1].mean(),
        confidence_warned=warned[1].mean(),
    )
    assert np.maximum(holds, warned).mean(axis=1).min() >= 0.9


@pytest.mark.parametrize("rate", [1e-2, 1e-4])
@pytest.mark.parametrize("p", [1, 10])
def test_a_cusum_on_a_million_samples(p, rate, report):
    y = autoregressions(p, 10**6, 0.5, np.random.default_rng(0))
    seconds = {}
    for kind in "chi2", "cusum":
        start = time.process_time()
        gc.calibrate_detector(pass_through(p), rate, y, kind=kind, confidence=0.95)
        seconds[kind] = time.process_time() - start
    report(seconds=seconds["cusum"], over_chi2=seconds["cusum"] / seconds["chi2"])
    assert seconds["cusum"] < 10 * seconds["chi2"]
