"""What results say when they are printed, as text and in Jupyter."""

import copy
import pickle
from datetime import timedelta
from xml.etree import ElementTree

import control as ct
import numpy as np
import pandas as pd
import pytest
from IPython.core.formatters import DisplayFormatter
from scipy import stats

import control_gchi2 as gc
from control_gchi2._core.process import Process

NOISE = gc.GMMNoise([0.95, 0.05], [0, 0], [1, 25])
NAME = "<b>a & $b$</b>"


def sensor(dt, noise=1, **names):
    """An observer whose residual is the sensor's noise."""
    return gc.design_observer(ct.ss(0, 0, 1, 0, dt=dt, **names), sensor_noise=noise)


def table(result):
    """The caption and cells that Jupyter would show."""
    root = ElementTree.fromstring(DisplayFormatter().format(result)[0]["text/html"])
    assert {node.tag for node in root.iter()} <= {"table", "caption", "tr", "th", "td"}
    return root[0].text, [[cell.text or "" for cell in row] for row in root[1:]]


def rows(result):
    return dict(table(result)[1])


@pytest.mark.parametrize(
    ("dt", "rate", "time"),
    [
        (1e-3, 0.1, "10 ms"),
        (0.1, 1e-3, "100 s"),
        (0.5, 1e-3, "8.33 minutes"),
        (60, 1e-3, "16.7 hours"),
        (1e-3, 1 / 3.6e9, "1,000 hours (41.7 days)"),
        (1, 1e-9, "31.7 years"),
        (True, 1e-3, "1,000 samples"),
        (None, 1e-12, "1e+12 samples"),
    ],
)
def test_the_time_between_alarms(dt, rate, time):
    by_hand = gc.Detector(sensor(dt), stats.chi2.isf(rate, 1))
    for detector in by_hand, gc.tune_detector(sensor(dt), rate):
        assert rows(detector)["time between alarms"].startswith(f"{time} on average")


def test_clusters_part_the_run_length_from_the_time_between_alarms():
    hour = timedelta(hours=3)
    detector = gc.tune_detector(sensor(60), run_length=hour, kind="ewma", smoothing=0.1)
    shown = rows(detector)
    assert shown["time to first alarm"] == "3 hours on average"
    alarms = detector.run(gc.simulate(detector, 400_000, rng=0)).alarms
    number, unit = shown["time between alarms"].split()[:2]
    assert unit == "minutes"
    assert float(number) == pytest.approx(np.diff(alarms.nonzero()).mean(), rel=0.08)


def test_the_noises_are_stated():
    plant = ct.ss(0.5 * np.eye(5), np.ones((5, 1)), np.eye(5)[:1], 0, dt=1)
    shown = rows(
        plant.tune_detector(0.01, sensor_noise=NOISE, process_noise=[1, 4, 4, 4, 9])
    )
    assert shown["sensor noise"] == f"mixture of 2 modes; std {2.2**0.5:.3g}"
    assert shown["process noise"] == "Gaussian; std 1 to 3"
    assert "as stated" in shown["how sure"]


def test_a_fitted_noise_is_printed_without_simulating_its_error(monkeypatch):
    fitted = gc.GMMNoise.fit(NOISE.sample(1000, rng=0), 2)
    detector = gc.Detector(sensor(1, fitted), 10)
    with monkeypatch.context() as patch:
        patch.setattr(Process, "draw", None)
        before = rows(detector)
    assert before["sensor noise"].endswith("fitted to 1,000 samples")
    assert "leaves out the fit's error" in before["how sure"]
    low, high = detector.false_alarm_rate.interval
    after = rows(detector)
    assert after["how sure"].startswith("95%")
    assert f"from {1 / high:.3g} s to {1 / low:.3g} s" in after["time between alarms"]


def test_a_calibrated_detector_claims_no_noise_model():
    log = np.random.default_rng(0).laplace(size=5000)
    shown = rows(gc.calibrate_detector(sensor(True, NOISE), 0.01, log))
    assert "sensor noise" not in shown
    assert shown["how sure"].startswith("95%")
    assert shown["time between alarms"].startswith("100 samples")
    assert "may be from" in shown["time between alarms"]


def test_a_family_gives_a_bound():
    plant, other = (ct.ss(a, 1, 1, 0, dt=1) for a in (0.5, 0.55))
    tuned = plant.tune_detector(0.01, sensor_noise=1, gain=0.2, plants=[other])
    for detector in tuned, gc.Detector(tuned.observer, tuned.threshold, plants=[other]):
        assert rows(detector)["time between alarms"].startswith("at least 100 s")


def test_a_threshold_past_a_bounded_noise_never_alarms():
    coin = gc.GMMNoise([0.5, 0.5], [-1, 1], [0, 0])
    shown = rows(gc.Detector(sensor(1, coin), 4))
    assert shown["time between alarms"] == "no false alarm can occur"


def test_a_rate_that_needs_a_simulation_is_left_for_the_asking():
    shown = rows(gc.Detector(sensor(1, NOISE), 30, kind="cusum"))
    assert shown["false-alarm rate"].startswith("not computed yet")
    assert not {"time between alarms", "how sure"} & set(shown)


def test_jupyter_shows_the_same_words_with_names_escaped():
    detector = gc.Detector(sensor(1, outputs=NAME), 16)
    log = gc.simulate(detector, 200, fault=gc.SensorBias(9), onset=100, rng=0)
    named = [
        detector.run(log).events,
        detector.diagnose(log),
        gc.isolability(detector),
        gc.Detector(
            detector.observer, 9, kind="matched", faults={NAME: gc.SensorBias(1)}
        ),
    ]
    for result in [*named, detector, detector.observer, detector.run(log), NOISE]:
        caption, cells = table(result)
        assert (
            " ".join([caption, *map(" ".join, cells)]).split() == repr(result).split()
        )
    assert all(NAME in repr(result) for result in named)


def test_other_results_stay_text():
    quiet = gc.Detector(sensor(1), 9).run([0.0]).events
    for result in gc.Estimate(1, 0.1, "given"), gc.SensorBias(1), quiet, gc.Detector:
        assert set(DisplayFormatter().format(result)[0]) == {"text/plain"}


def test_a_printout_is_a_string_like_any_other():
    text = repr(NOISE)
    assert pickle.loads(pickle.dumps(text)) == copy.deepcopy(text) == f"{NOISE}"


def test_the_first_alarm_of_a_dated_log_is_a_date():
    dates = pd.date_range("2024-03-01", periods=3, freq="s", tz="Europe/Oslo")
    response = gc.Detector(sensor(1), 9).run(pd.Series([0.0, 0, 5], dates))
    assert rows(response)["first alarm at"] == "2024-03-01 00:00:02+01:00"


def test_a_diagnosis_says_when_it_only_leans_to_a_fault():
    detector = gc.Detector(sensor(1), 9)
    noise = np.random.default_rng(0).normal(size=400)
    step = np.arange(400) >= 200
    found = [detector.diagnose(noise + size * step) for size in np.arange(0, 0.6, 0.05)]
    leaning = [d.fault is None and d.probabilities["no fault"] < 0.5 for d in found]
    assert any(leaning)
    assert ["remark" in rows(each) for each in found] == leaning
