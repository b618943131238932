"""A detector on a mixture filter as C, compiled and run against Python."""

import control as ct
import numpy as np
import pytest
from compiled import Compiled
from filtering import PLANTS, mixture_filter, problem, simulated
from scipy import stats

import control_gchi2 as gc
from control_gchi2._detector import rates

slow = pytest.mark.slow
OUTLIERS = gc.GMMNoise([0.95, 0.05], [0, 0.2], [0.01, 1])
NOISES = {"sensor_noise": [OUTLIERS, 0.02], "process_noise": [1e-3, 1e-3]}
LAGS = ct.ss(
    [[0.9, 0.1], [0, 0.7]],
    [[0, 0.1], [1, 0]],
    [[1, 0.5], [0, 1]],
    [[0.3, 0], [0, 0]],
    1,
)
POINT = {"outputs": [20, -5], "inputs": [3, 1]}
KINDS = {
    "chi2": {},
    "windowed": {"window": 5},
    "cusum": {},
    "ewma": {"smoothing": 0.2},
    "persistence": {"count": 2, "window": 4},
    "likelihood": {},
    "matched": {"faults": [gc.SensorBias([0.3, 0])]},
}


@pytest.fixture(autouse=True)
def _without_simulating_the_rate(monkeypatch):
    """That takes seconds, and only goes into the header's comment."""
    monkeypatch.setattr(rates, "checked_by_simulation", lambda *given: given[-1])


def built(detector, folder, dtype="double", **options):
    """Without the sanitizers, which take most of the time."""
    return Compiled(detector, folder, dtype, ["-O0"], **options)


def agree(c, python, tolerance, rows=slice(None)):
    statistic = np.nan_to_num(python.statistic)
    np.testing.assert_allclose(c.statistic[rows], statistic[rows], tolerance, tolerance)
    np.testing.assert_array_equal(c.settling, np.isnan(python.statistic))
    np.testing.assert_allclose(
        c.estimates[:, :-1][:, rows],
        python.estimates[:, 1:][:, rows],
        tolerance,
        tolerance,
    )


def driven(mixture, rows, **options):
    u = np.sin(np.arange(rows) / [[7], [19]])
    return gc.simulate(mixture, rows, u, rng=0, **options).outputs.copy(), u


@pytest.mark.parametrize(("dtype", "tolerance"), [("double", 1e-5), ("float", 3e-3)])
def test_through_holes_an_error_code_and_an_operating_point(dtype, tolerance, tmp_path):
    mixture = LAGS.design_filter(**NOISES, n_modes=1)
    detector = gc.Detector(mixture, 14, operating_point=POINT)
    y, u = driven(mixture, 180, initial_state=[40, -30])
    y, u = y + np.c_[POINT["outputs"]], u + np.c_[POINT["inputs"]]
    rng = np.random.default_rng(0)
    y[:, 20:][rng.random((2, 160)) < 0.2] = np.nan
    u[:, 20:][rng.random((2, 160)) < 0.2] = np.nan
    y[:, 60:70], u[0, 65:80], y[0, 100:125], y[1, 140] = np.nan, np.nan, -9999, np.inf
    c = Compiled(detector, tmp_path, dtype)
    agree(c.run(y, u), detector.run(y, u), tolerance, slice(15, None))
    assert c.alarms[100:125].all()
    assert c.alarms.sum() < 28
    python = detector.run(y, u, initial_state=[40, -30])
    agree(c.run(y, u, [40, -30]), python, tolerance)


@slow
def test_many_outputs_with_gaussian_noise_under_optimisation(tmp_path):
    rng = np.random.default_rng(0)
    sys = ct.ss(0.9, 0, rng.normal(size=(7, 1)), 0, 1)
    detector = gc.Detector(sys.design_filter(sensor_noise=1, process_noise=1), 19)
    y, u = gc.simulate(detector, 100, rng=0).outputs.copy(), np.zeros((1, 100))
    y[rng.random(y.shape) < 0.15] = np.nan
    c = Compiled(detector, tmp_path, flags=["-O2"])
    agree(c.run(y, u), detector.run(y, u), 1e-4)


@slow
def test_several_gaussians_in_double(tmp_path):
    detector = gc.Detector(mixture_filter("kicks_two_sensors", 4), 14)
    y, u = simulated("kicks_two_sensors", 80, 0)[0], np.zeros((1, 80))
    y[0, 30:40] = np.nan
    agree(built(detector, tmp_path).run(y, u), detector.run(y, u), 1e-5)


@slow
@pytest.mark.parametrize("calibrated", [False, True])
@pytest.mark.parametrize("kind", KINDS)
def test_every_kind(kind, calibrated, tmp_path):
    mixture = LAGS.design_filter(**NOISES, n_modes=1)
    options = {"kind": kind, **KINDS[kind]}
    if calibrated:
        detector = gc.calibrate_detector(
            mixture, 0.01, *driven(mixture, 4000), **options
        )
    else:
        detector = gc.tune_detector(mixture, 0.01, **options)
    y, u = driven(mixture, 300, fault=gc.SensorBias([1.5, 1]), onset=200)
    c, python = built(detector, tmp_path).run(y, u), detector.run(y, u)
    agree(c, python, 1e-6)
    y[1, 3::5] = np.nan
    c = built(detector, tmp_path, "float").run(y, u)
    assert c.alarms[:200].mean() < 0.1
    assert c.alarms[200:215].any()


@slow
@pytest.mark.parametrize(("name", "modes"), [("bimodal", 2), ("manoeuvres", 4)])
def test_the_rate_and_the_error_of_several_gaussians_in_float(name, modes, tmp_path):
    detector, rows = (
        gc.Detector(mixture_filter(name, modes), stats.chi2(1).isf(0.01)),
        500,
    )
    single, double = (built(detector, tmp_path / t, t) for t in ("float", "double"))
    alarms, errors = [], []
    for seed in range(40):
        y, x = simulated(name, rows, seed)
        runs = [c.run(y, np.zeros(rows)) for c in (single, double)]
        alarms.append(single.alarms.mean())
        errors.append([np.mean((c.estimates[:, 20:-1] - x[:, 21:]) ** 2) for c in runs])
    assert np.mean(alarms) == pytest.approx(0.01, rel=0.25)
    assert np.divide(*np.mean(errors, axis=0)) == pytest.approx(1, abs=0.02)


@slow
@pytest.mark.parametrize(("dtype", "tolerance"), [("double", 1e-11), ("float", 1e-3)])
def test_scores_far_into_the_tail(dtype, tolerance, tmp_path):
    empty = np.zeros((0, 0)), np.zeros((0, 0)), np.zeros((2, 0)), np.zeros((2, 0))
    mixture = ct.ss(*empty, 1).design_filter(sensor_noise=[OUTLIERS, 1], n_modes=1)
    y = np.zeros(2000)
    y[::10] = np.linspace(-36, 36, 200)  # far apart, so that the output is not lost
    t = (y[:, None] - [0, 0.2]) / [0.1, 1]
    tails = np.minimum(*(stats.norm.sf(s * t) @ [0.95, 0.05] for s in (1, -1)))
    c = built(gc.Detector(mixture, 9), tmp_path, dtype).run([y, 0 * y])
    np.testing.assert_allclose(c.statistic, stats.norm.isf(tails) ** 2, tolerance, 1e-6)


def shaft(gears):
    """An angle and its speed, with an encoder behind each of these gears."""
    sys = ct.ss([[1, 0.01], [0, 1]], [[0], [0.01]], np.outer(gears, [1, 0]), 0, 0.01)
    noise = gc.GMMNoise([0.98, 0.02], [0, 0], [1e-6, 1e-3])
    return sys.design_filter(
        sensor_noise=[noise] * len(gears),
        process_noise=[1e-9, 1e-6],
        wrap=[2 * np.pi] * len(gears),
        n_modes=1,
    )


@slow
@pytest.mark.parametrize("gears", [[1], [1, 1], [1, 2 / 3]])
def test_an_angle_that_turns_for_ever(gears, tmp_path):
    mixture, rows = shaft(gears), 100_000
    detector = gc.Detector(mixture, stats.chi2(len(gears)).isf(0.01))
    y = np.array(
        gc.simulate(mixture, rows, initial_state=[0, 100], rng=0).outputs, ndmin=2
    )
    y, u = (y + np.pi) % (2 * np.pi) - np.pi, np.zeros((1, rows))
    y[:, 100:130], y[0, -1] = np.nan, y[0, -1] + 1
    python = detector.run(y[:, :250], 0, initial_state=[0, 100])
    double = built(detector, tmp_path).run(y[:, :250], u[:, :250], [0, 100])
    agree(double, python, 1e-5)
    c = built(detector, tmp_path, "float").run(y, u, [0, 100])
    assert c.alarms[-50_000:].mean() == pytest.approx(0.01, rel=0.15)
    assert c.alarms[-1]
    assert np.abs(c.estimates[0]).max() < 10


@slow
@pytest.mark.parametrize("dtype", ["double", "float"])
def test_it_finds_the_state_after_a_jump_or_absurd_values(dtype, tmp_path):
    detector = gc.Detector(mixture_filter("skewed_ranges", 1), 25)
    (y, x), u = simulated("skewed_ranges", 900, 0), np.zeros((1, 900))
    y[:, 100:] += 300
    c = Compiled(detector, tmp_path, dtype)
    python = detector.run(y[:, :200], 0)
    np.testing.assert_array_equal(c.run(y, u).alarms[:200], python.alarms)
    y[0, 300] = u[0, 400] = np.finfo(np.float32 if dtype == "float" else float).max
    c.run(y, u)
    assert c.alarms[[100, 300, 402]].all()
    assert not c.alarms[700:].any()
    np.testing.assert_allclose(c.estimates[0, 700:-1], x[0, 701:] + 300, atol=1)


@slow
def test_shared_and_filtered_noises_with_a_designed_start(tmp_path):
    drift = gc.GMMNoise.gaussian(0.01).filtered(ct.tf(1, [1, -0.8], 1))
    mixture = LAGS.design_filter(
        sensor_noise=[drift, 0.01],
        joint_noise=OUTLIERS.transform([[0], [0.3], [1], [0.5]]),
        n_modes=2,
        initial_state=[3, 1],
        initial_cov=0.5,
    )
    detector, (y, u) = (
        gc.Detector(mixture, 14),
        driven(mixture, 60, initial_state=[3, 1]),
    )
    y[0, 20:30] = np.nan
    agree(Compiled(detector, tmp_path).run(y, u), detector.run(y, u), 1e-5)
    with pytest.warns(gc.AccuracyWarning, match="small=True"):
        c = built(detector, tmp_path, "float", small=True).run(y, u)
    assert np.flatnonzero(c.settling).tolist() == list(range(20, 30))


@slow
@pytest.mark.parametrize("name", ["rare_outliers", "bimodal"])
def test_the_selftest_finds_a_wrong_filter(name, tmp_path, monkeypatch):
    def export_wrongly(*arguments, **options):
        source = export(*arguments, **options)[1]
        source.write_text(
            source.read_text().replace("cross[a] / S", "cross[a] / S / 2")
        )

    export = gc.export_c
    monkeypatch.setattr(gc, "export_c", export_wrongly)
    detector = gc.Detector(mixture_filter(name, PLANTS[name]["n_modes"]), 9)
    with pytest.raises(AssertionError, match="self-test"):
        built(detector, tmp_path, "float").run(np.zeros(1), np.zeros(1))


def test_a_nonlinear_plant_is_refused(tmp_path):
    sys = ct.nlsys(lambda t, x, u, _: np.sin(x), states=1, inputs=0, outputs=1, dt=1)
    noises = {"sensor_noise": 1, "process_noise": 0.1}
    mixture = gc.design_filter(sys, **noises, n_modes=1, initial_state=1, initial_cov=1)
    with pytest.raises(ValueError, match="cannot be exported to C"):
        gc.export_c(gc.Detector(mixture, 9), tmp_path)


def test_what_it_cannot_do_is_refused(tmp_path):
    plant, noises = problem("paper_noise")
    kicks = gc.GMMNoise([0.9, 0.1], [0, 0], [1, 100])
    cases = {
        "smaller n_modes": noises | {"n_modes": 32, "process_noise": [kicks, kicks]},
        "initial_cov is too large": noises | {"n_modes": 1, "initial_cov": 1e12},
        "too small": {"sensor_noise": 1e-30, "n_modes": 1},
    }
    for message, options in cases.items():
        detector = gc.Detector(plant.design_filter(**options), 9)
        with pytest.raises(ValueError, match=message):
            gc.export_c(detector, tmp_path, dtype="float")
    assert not list(tmp_path.iterdir())


@slow
def test_float_warns_of_states_that_are_too_alike(tmp_path):
    lags, options = ct.tf(1, [1, 4, 6, 4, 1]), {"sensor_noise": OUTLIERS, "n_modes": 1}
    options["process_noise"] = [1e-2, 0, 0, 0]
    detector = gc.Detector(ct.ss(lags.sample(0.05)).design_filter(**options), 9)
    with pytest.warns(gc.AccuracyWarning, match="covariance lacks digits"):
        gc.export_c(detector, tmp_path, dtype="float")
    detector = gc.Detector(ct.ss(lags).sample(0.05).design_filter(**options), 9)
    assert built(detector, tmp_path, "float").run([0, 99], [0, 0]).statistic[0] < 1


@slow
def test_float_warns_of_a_large_operating_point(tmp_path):
    mixture = LAGS.design_filter(**NOISES, n_modes=1)
    detector = gc.Detector(mixture, 14, operating_point={"outputs": [1e7, 0]})
    with pytest.warns(gc.AccuracyWarning, match="must stay within"):
        gc.export_c(detector, tmp_path, dtype="float")
