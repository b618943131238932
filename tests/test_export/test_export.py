"""The exported C, compiled and run against Python."""

import os
import re
import subprocess

import control as ct
import numpy as np
import pytest
from cases import motor, motor_plant, plant
from compiled import STRICT, Compiled, build, compiler
from test_uncertain.test_plants import CORNERS, DESIGN, KINDS, SQUARE, lag, log

import control_gchi2 as gc

WALK = plant(1, 1).design_observer(sensor_noise=1, process_noise=[0.1])


def agree(c, python):
    np.testing.assert_allclose(c.statistic, python.statistic, rtol=1e-9, atol=1e-9)
    np.testing.assert_array_equal(c.alarms, python.alarms)
    assert 0 < python.alarm_rate < 1


@pytest.mark.parametrize("kind", ["chi2", "ewma", "matched"])
@pytest.mark.slow
def test_a_family_of_plants(kind, tmp_path):
    detector = gc.Detector(DESIGN, 2, kind=kind, plants=CORNERS[:1], **KINDS[kind])
    y, u = log(lag(1.05), SQUARE[:600] / 50, fault=gc.SensorBias([0.3, 0]), onset=400)
    agree(Compiled(detector, tmp_path).run(y, u), detector.run(y, u))


def test_estimates_feedthrough_and_filtered_noise(tmp_path):
    sys = plant([[0.9, 1], [0, 0.5]], [[1, 0]], np.eye(2), [[0.5, -2]])
    drift = gc.GMMNoise.gaussian(0.1).filtered(ct.tf(1, [1, -0.95], 1))
    design = sys.design_observer(
        sensor_noise=drift + gc.GMMNoise.gaussian(1), process_noise=[0.1, 0.1]
    )
    detector, u = gc.Detector(design, 4), np.random.default_rng(0).normal(size=(2, 500))
    y = gc.simulate(design, 500, u, initial_state=[5, -3], rng=0).outputs
    python = detector.run(y, u, initial_state=[5, -3])
    for dtype, tolerance in ("double", 1e-9), ("float", 1e-4):
        c = Compiled(detector, tmp_path, dtype).run(y, u, [5, -3])
        np.testing.assert_allclose(c.statistic, python.statistic, tolerance, tolerance)
        np.testing.assert_allclose(
            c.estimates[:, :-1], python.estimates[:, 1:], atol=tolerance
        )


def test_a_plant_without_states_or_inputs_and_an_output_without_noise(tmp_path):
    sys = ct.ss(
        np.zeros((0, 0)), np.zeros((0, 0)), np.zeros((2, 0)), np.zeros((2, 0)), 1
    )
    design = sys.design_observer(sensor_noise=np.ones((2, 2)), gain=0)
    detector = gc.Detector(design, 9, kind="windowed", window=3)
    y = np.tile(np.random.default_rng(0).normal(size=200), (2, 1))
    y[1, 100] += 0.1
    for dtype in "float", "double":
        c = Compiled(detector, tmp_path, dtype).run(y)
        assert np.flatnonzero(np.isinf(c.statistic)).tolist() == [100, 101, 102]
    agree(c, detector.run(y))


def test_a_disturbance(tmp_path):
    sampled, noises = motor_plant(), {"sensor_noise": [2e-7, 3e-5]}
    design = sampled[:, 0].design_observer(disturbance=sampled.B[:, 1], **noises)
    load = 0.1 * np.random.default_rng(0).normal(size=3000)
    y = gc.simulate(sampled, 3000, np.array([0 * load, load]), rng=0, **noises).outputs
    detector = gc.tune_detector(design, 0.01)
    c = Compiled(detector, tmp_path).run(y, 0 * load)
    np.testing.assert_allclose(c.statistic, detector.run(y, 0).statistic, 1e-7, 1e-7)
    y[:, 500:503] = np.nan
    assert c.run(y, 0 * load).statistic.max() < 20


def test_a_detector_calibrated_under_a_disturbance_finds_its_start(tmp_path):
    sys = plant([[0.9, 0.1], [0.2, 0.7]], np.eye(2), [[0], [1]])
    design = sys.design_observer(sensor_noise=1, disturbance=[[1], [0]])
    y = gc.simulate(design, 5000, initial_state=[300, -200], rng=0).outputs
    detector = gc.calibrate_detector(design, 0.01, y, 0)
    c = Compiled(detector, tmp_path).run(y, 0 * y[0])
    assert c.alarms[:100].sum() <= 3
    np.testing.assert_array_equal(c.alarms[300:], detector.run(y, 0).alarms[300:])


def test_an_absurd_value_alarms_and_does_no_lasting_harm(tmp_path):
    detector = gc.Detector(WALK, 30, kind="ewma", smoothing=0.5)
    y = np.random.default_rng(0).normal(size=(1, 600))
    y[0, 100], y[0, 500:] = np.finfo("f4").max, 100
    c = Compiled(detector, tmp_path, "float").run(y, 0 * y)
    assert np.flatnonzero(c.alarms)[:2].tolist() == [100, 500]
    assert not c.settling[300:].any()


@pytest.mark.filterwarnings("ignore:the output .* is frozen throughout")
def test_a_constant_column_in_float_and_beside_holes(tmp_path):
    y = np.vstack([gc.simulate(WALK, 2000, rng=0).outputs, np.full(2000, 7.3)])
    c = Compiled(gc.fit_detector(0.01, y), tmp_path, "float")
    y[0, ::40], y[1, 1500:] = np.nan, 7.8
    judged = ~c.run(y).settling
    assert c.alarms[:1500].mean() < 0.03
    assert judged[1500:].any()
    assert (c.alarms == judged)[1500:].all()


def test_a_fitted_detector_finds_its_start(tmp_path):
    y, u = log(lag(), SQUARE[:3000] / 20)
    detector = gc.fit_detector(0.01, y, u)
    c = Compiled(detector, tmp_path).run(y[:, 500:], u[500:])
    python = detector.run(y[:, 500:], u[500:])
    assert c.settling[0]
    assert not c.settling[40:].any()
    np.testing.assert_allclose(c.statistic[60:], python.statistic[60:], 1e-9, 1e-9)


@pytest.mark.parametrize("pole", [0.9, 1, 1.3])
def test_holes_cause_no_burst_and_fade(pole, tmp_path):
    design = plant(pole, 1).design_observer(sensor_noise=1, process_noise=[0.3])
    detector = gc.tune_detector(design, 1e-3, kind="ewma", smoothing=0.1)
    rng = np.random.default_rng(0)
    x, rows = 0.0, []
    for k in range(30_000):
        y = x + rng.normal()
        rows.append((y, 5 * np.sin(k / 9) - (pole - 0.9) * y))
        x = pole * x + rows[-1][1] + 0.3**0.5 * rng.normal()
    y, u = np.transpose(rows)
    c = Compiled(detector, tmp_path).run(y, u)
    whole = c.statistic
    for i, start in enumerate(range(300, 24_000, 400)):
        (y, u)[i % 2][start : start + (1, 1, 7, 7, 60, 60)[i % 6]] = np.nan
    y[24_000:28_000] = np.inf
    c.run(y, u)
    assert c.alarms.sum() <= 1.1 * np.sum(whole > detector.threshold)
    assert np.isfinite(c.estimates).all()
    assert c.settling[:24_000].mean() < 0.3
    np.testing.assert_allclose(c.statistic[29_000:], whole[29_000:], 1e-9, 1e-9)


@pytest.mark.slow
def test_float_keeps_the_rate_on_a_shaft_that_keeps_turning(tmp_path):
    design, turn = motor()[0], 2 * np.pi
    noises = {key: getattr(design, key) for key in ("sensor_noise", "process_noise")}
    wrapping = design.plant.design_observer(wrap={"angle": turn}, **noises)
    detector, u = gc.Detector(wrapping, 9), np.full(100_000, 12.0)
    hour = [8.6e5, 0, 0]  # radians
    y = gc.simulate(wrapping, len(u), u, initial_state=hour, rng=0).outputs
    python = detector.run(y, u, initial_state="steady")
    agree_in_double = Compiled(detector, tmp_path).run(
        y[:, :2000], u[:2000], [y[0, 0], 0, 0]
    )
    np.testing.assert_allclose(
        agree_in_double.statistic[500:], python.statistic[500:2000], 1e-6, 1e-6
    )
    c = Compiled(detector, tmp_path, "float").run(y, u, hour)
    assert c.alarms[500:].mean() == pytest.approx(python.alarms[500:].mean(), rel=0.02)


def test_the_stated_range_holds_and_is_not_far_too_tight(tmp_path):
    detector = gc.tune_detector(WALK, 0.01)
    c = Compiled(detector, tmp_path, "float")
    header = (tmp_path / "detector.h").read_text()
    limit = float(re.search(r"y\[0\] .*range \+-(\S+)\)", header)[1])
    y, u = gc.simulate(WALK, 100_000, rng=0).outputs, np.zeros(100_000)
    usual = detector.run(y, u).alarm_rate
    inside, outside = (
        c.run(y + level, u, [level]).alarms.mean() for level in (limit, 30 * limit)
    )
    assert inside == pytest.approx(usual, rel=0.1)
    assert outside > 1.1 * usual


def test_float_warns_of_an_operating_point_that_it_cannot_hold(tmp_path):
    detector = gc.tune_detector(
        WALK, 1e-6, operating_point={"outputs": [3e7], "inputs": [0]}
    )
    with pytest.warns(gc.AccuracyWarning, match=r"more than 10%: 'y\[0\]' must stay"):
        gc.export_c(detector, tmp_path, dtype="float")


@pytest.mark.slow
def test_names_stay_text_and_cpp_can_include_it(tmp_path):
    names = [
        "a */ #error x /* b",
        "line\nbreak\\",
        "??/",
        "$k ${name} °C \u202e",
        "@if x",
    ]
    sys = plant(0.5, np.ones((5, 1)), outputs=names, inputs="/*", states="*/")
    design = sys.design_observer(sensor_noise=np.ones(5), process_noise=[1])
    faults = {"*/ #error\n": gc.SensorBias(np.ones(5))}
    detector = gc.calibrate_detector(
        design, 0.05, gc.simulate(design, 30_000, rng=0), kind="matched", faults=faults
    )
    header, source, test = gc.export_c(
        detector, tmp_path / "new" / "folder", name="Pump_2"
    )
    assert "False-alarm rate  0.05" in header.read_text("utf-8")
    build(
        compiler(), *STRICT, "-O2", source, test, "-lm", "-o", "test", folder=tmp_path
    )
    assert not subprocess.run([tmp_path / "test"]).returncode
    (tmp_path / "main.cpp").write_text(
        f'#include "{header}"\nint main() {{ Pump_2_state s; Pump_2_init(&s, 0); }}\n'
    )
    build(compiler(), *STRICT, "-c", source, folder=tmp_path)
    cpp = compiler("c++", "g++", "clang++")
    build(cpp, *STRICT[1:5], "main.cpp", "Pump_2.o", folder=tmp_path)


def test_the_self_test_fails_on_a_wrong_table(tmp_path):
    _, source, test = gc.export_c(gc.Detector(WALK, 9), tmp_path)
    source.write_text(
        re.sub(r"(real G\[.*\n *\{)", r"\g<1>1e-6 + ", source.read_text())
    )
    build(compiler(), source, test, "-lm", "-o", "test", folder=tmp_path)
    assert subprocess.run([tmp_path / "test"]).returncode == 1


def test_it_replaces_only_its_own_files(tmp_path):
    header, source, _ = gc.export_c(gc.Detector(WALK, 9), tmp_path)
    header.write_bytes(header.read_bytes().replace(b"\n", b"\r\n"))
    gc.export_c(gc.Detector(WALK, 10), tmp_path)
    for text, message in (source.read_text() + "\n", "was edited"), ("", "not written"):
        source.write_text(text)
        with pytest.raises(FileExistsError, match=message):
            gc.export_c(gc.Detector(WALK, 11), tmp_path)
        assert source.read_text() == text
        assert "THRESHOLD (10.0)" in header.read_text()


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"name": "2nd"}, "cannot start a name"),
        ({"name": "../x"}, "cannot start a name"),
        ({"name": "math"}, "hide C's own"),
        ({"dtype": "int"}, "pass 'double' or 'float'"),
    ],
)
def test_bad_arguments(options, message, tmp_path):
    with pytest.raises(ValueError, match=message):
        gc.export_c(gc.Detector(WALK, 9), tmp_path / "new", **options)
    assert not list(tmp_path.iterdir())


def mixed_sensors(**options):
    """A rounded sensor and one with outliers, whose holes change z's tail most."""
    system = ct.ss([[0.95, 0.1], [0, 0.8]], [[0], [1]], np.eye(2), 0, dt=1)
    noises = [gc.GMMNoise.quantiser(1), gc.GMMNoise([0.98, 0.02], [0, 0], [0.1, 10])]
    observer = system.design_observer(sensor_noise=noises, process_noise=[2e-3, 0.01])
    return gc.tune_detector(observer, 0.002, **options)


@pytest.mark.parametrize("dtype", ["double", "float"])
@pytest.mark.slow
def test_slow_and_dead_sensors_keep_the_rate_and_the_faults(dtype, tmp_path):
    detector, k = mixed_sensors(), np.arange(100_000)
    compiled = Compiled(detector, tmp_path, dtype, ["-O2"])
    y = np.array(gc.simulate(detector, len(k), 0, rng=0).outputs)
    for absent in (
        [k % 10 > 0, k < 0],
        [k < 0, k % 10 > 0],
        [k < 0, k > 5],
        [k % 5 > 0] * 2,
    ):
        log = np.where(absent, np.nan, y)
        compiled.run(log, 0 * k)
        assert 0.001 < compiled.alarms[~compiled.settling].mean() < 0.004
        log[0, ::200] += 5
        assert compiled.run(log, 0 * k).alarms[::200].mean() > 0.95


def test_the_small_code_says_what_it_cannot_see(tmp_path):
    with pytest.warns(gc.AccuracyWarning, match="small=True.*never alarms"):
        compiled = Compiled(mixed_sensors(), tmp_path, small=True)
    header = (tmp_path / "detector.h").read_text().replace("\n *", "")
    assert "sensor it never alarms" in header
    y = np.zeros((2, 200))
    y[0, 50], y[0, -1] = np.nan, 9
    compiled.run(y, np.zeros(200))
    assert compiled.settling[50]
    assert np.flatnonzero(compiled.alarms).tolist() == [199]


@pytest.mark.filterwarnings("ignore:with small=True")
@pytest.mark.parametrize("small", [False, True])
def test_a_glitch_of_an_input_is_forgotten(small, tmp_path):
    detector = ct.ss(0.9, 0.1, 1, 0, 1).tune_detector(
        1e-6, sensor_noise=1, process_noise=[0.1]
    )
    k = np.arange(12_000)
    u = np.where(k == 10, 3.4e38, np.where(k % 100 == 99, np.nan, 0))
    y = np.where(k < 10_000, 0, 50 - 100 * (k % 2))
    c = Compiled(detector, tmp_path, small=small).run(y, u)
    assert c.alarms[10_000:].mean() > 0.98


@pytest.mark.slow
@pytest.mark.parametrize("dtype", ["double", "float"])
def test_nothing_grows_in_a_day_at_a_kilohertz(dtype, tmp_path):
    shaft = ct.ss([[1, 1e-3], [0, 0.99]], [[0], [0.01]], np.eye(2), 0, dt=1e-3)
    noises = {"sensor_noise": [1e-6, 1e-2], "process_noise": [1e-8, 1e-4]}
    detector = shaft.tune_detector(
        1e-9, **noises, wrap=[2 * np.pi, 0], kind="ewma", smoothing=0.1
    )
    gc.export_c(detector, tmp_path, dtype=dtype)
    (tmp_path / "day.c").write_text(DAY)
    build(compiler(), "-O2", "day.c", "detector.c", "-lm", folder=tmp_path)
    alarms, error, caught = map(
        float, subprocess.check_output(tmp_path / "a.out").split()
    )
    assert (alarms, caught) == (0, 1)
    assert error < 1e-3


DAY = """
#include <math.h>
#include <stdio.h>
#include "detector.h"
int main(void) {
    const double turn = 6.283185307179586;
    detector_state s; detector_real first[] = {0, 300}, y[2], u = 300;
    double angle = 0, worst = 0; long alarms = 0;
    detector_init(&s, first);
    for (long k = 0; k < 86400000; k++) {
        y[0] = k % 1000003 < 50 && k > 50 ? NAN : angle;
        y[1] = 300;
        alarms += detector_step(&s, y, &u);
        angle += angle > 3 ? 0.3 - turn : 0.3;
        if (k % 997 == 0)
            worst = fmax(worst, fabs(remainder(s.estimate[0] - angle, turn)));
    }
    y[0] = angle + 0.1;
    printf("%ld %g %d", alarms, worst, detector_step(&s, y, &u));
}"""


@pytest.mark.slow
def test_builds_that_would_go_wrong_in_silence_fail(tmp_path):
    def errors(*flags):
        command = [compiler(), *flags, "-c", "detector.c", "detector_selftest.c"]
        return subprocess.run(
            command, cwd=tmp_path, capture_output=True, text=True
        ).stderr

    header, *_ = gc.export_c(mixed_sensors(), tmp_path)
    assert "tests for NaN" in errors("-Ofast")
    assert not errors("-Ofast", "-fno-finite-math-only", "-DARDUINO=1")
    (tmp_path / "sketch.c").write_text("int main(void) { return 0; }")
    objects = "detector.o", "detector_selftest.o"
    build(compiler(), "sketch.c", *objects, "-lm", folder=tmp_path)
    other, *_ = gc.export_c(mixed_sensors().retune(0.01), tmp_path / "other")
    other.replace(header)
    assert errors().count("another export") >= 2


def test_a_failed_export_changes_nothing(tmp_path, monkeypatch):
    before = {path: path.read_text() for path in gc.export_c(mixed_sensors(), tmp_path)}
    room = iter([None])
    monkeypatch.setattr(os, "fsync", lambda _: next(room))
    with pytest.raises(StopIteration):
        gc.export_c(mixed_sensors().retune(0.01), tmp_path)
    assert {path: path.read_text() for path in tmp_path.iterdir()} == before


def test_the_self_test_fails_if_holes_leave_the_code_deaf(tmp_path):
    _, source, _ = gc.export_c(mixed_sensors(), tmp_path)
    source.write_text(source.read_text().replace("= !row.count;", "= 1;"))
    build(compiler(), "detector.c", "detector_selftest.c", "-lm", folder=tmp_path)
    assert subprocess.run(tmp_path / "a.out").returncode


@pytest.mark.parametrize("target", ["simulated", "avr"])
@pytest.mark.parametrize("dtype", ["double", "float"])
def test_a_double_of_32_bits_stops_the_build(target, dtype, tmp_path):
    if target == "avr":
        command = [compiler("avr-gcc"), "-mmcu=atmega328p"]
    else:
        (tmp_path / "float.h").write_text("#define DBL_MANT_DIG 24\n")
        command = [compiler(), f"-I{tmp_path}"]
    _, *sources = gc.export_c(gc.Detector(WALK, 9), tmp_path, dtype=dtype)
    done = subprocess.run(
        [*command, "-std=c99", "-fsyntax-only", *sources],
        capture_output=True,
        text=True,
    )
    assert bool(done.returncode) == (dtype == "double")
    assert ("export with dtype='float'" in done.stderr) == (dtype == "double")


@pytest.mark.slow
def test_many_outputs_keep_their_rate_with_half_of_them_dead(tmp_path):
    C = np.random.default_rng(0).normal(size=(16, 3))
    outliers = gc.GMMNoise([0.97, 0.03], [0, 0], [0.08, 2])
    detector = plant(np.diag([0.3, 0.6, 0.9]), C).tune_detector(
        0.01, sensor_noise=[outliers] * 16, process_noise=[0.01] * 3
    )
    y = np.array(gc.simulate(detector, 30_000, rng=0).outputs)
    y[8:] = np.nan
    y[0, -100:] += 10
    c = Compiled(detector, tmp_path, flags=["-O1"]).run(y, np.zeros((1, y.shape[1])))
    assert 0.005 < c.alarms[:-100].mean() < 0.015
    assert c.alarms[-100:].mean() > 0.9
