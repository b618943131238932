"""One sample at a time, against a bare NumPy loop of the observer and z."""

import numpy as np
import pytest
from baseline import best_time
from cases import observer

import control_gchi2 as gc

STEPS = 10_000
KINDS = {
    "chi2": ({}, 2),
    "windowed": ({"window": 100}, 2),
    "cusum": ({}, 2),
    "persistence": ({"count": 3}, 2),
    "ewma": ({"smoothing": 0.05}, 2),
    "likelihood": ({}, 2),
    "matched": ({}, 4),
}


def bare_loop(detector, y, u):
    system, L = detector.observer.plant, detector.observer.gain
    A, B, C, D = system.A, system.B, system.C, system.D
    mean, inverse = detector.mean, np.linalg.inv(detector.cov)
    x, values = np.zeros(len(A)), []
    for outputs, inputs in zip(y, u, strict=True):
        r = outputs - C @ x - D @ inputs
        x = A @ x + B @ inputs + L @ r
        r -= mean
        values.append(r @ inverse @ r > detector.threshold)
    return values


@pytest.mark.parametrize(
    ("name", "kind"),
    [("six_modes", "chi2"), ("many_outputs", "chi2")]
    + [("two_outputs", kind) for kind in KINDS],
)
def test_a_step_against_a_bare_loop(name, kind, benchmark, report):
    design, (settings, target) = observer(name), KINDS[kind]
    if kind == "matched":
        settings = {"faults": [gc.SensorBias([1, 0])]}
    detector = gc.Detector(design, 10, kind=kind, **settings)
    u = np.sin(np.arange(STEPS))[:, None]
    y = np.array(gc.simulate(design, STEPS, u.T, rng=0).outputs.reshape(-1, STEPS).T)

    def monitored():
        monitor = detector.monitor()
        return [monitor.step(*sample).alarms[0] for sample in zip(y, u, strict=True)]

    alarms = benchmark.pedantic(monitored, rounds=7)
    assert alarms == detector.run(y.T, u.T).alarms.tolist()
    assert kind != "chi2" or alarms == bare_loop(detector, y, u)
    seconds = benchmark.stats["min"]
    ratio = seconds / best_time(lambda: bare_loop(detector, y, u), 7)
    report(microseconds=1e6 * seconds / STEPS, ratio=ratio)
    assert ratio < target
