"""Ordinary arguments work, and the advice in an error does."""

import itertools
import os
import re

import control as ct
import numpy as np
import pandas as pd
import pytest
from cases import plant, round_trip
from numpy.testing import assert_allclose, assert_array_equal
from scipy import linalg, signal, special, stats
from sklearn.mixture import GaussianMixture

import control_gchi2 as gc
from control_gchi2._common import checks
from control_gchi2._numerics import gains
from control_gchi2._numerics.linalg import whitening

ONE = ct.ss(0.9, 1, 1, 0, dt=1)
TWO = ct.ss(0.9 * np.eye(2), [[0], [1]], np.eye(2), 0, dt=1)
FULL = np.array([[[1, 0.5], [0.5, 2]], [[9, 0], [0, 16]], [[3, -1], [-1, 3]]])
DIAGONAL = FULL * np.eye(2)


def mixture(covariances, m):
    return gc.GMMNoise(np.full(m, 1 / m), np.zeros((m, 2)), covariances)


@pytest.mark.parametrize("shape", [(1, 2), (2, 1)])
def test_rows_and_columns_from_loadmat(shape):
    arrays = [0.95, 0.05], [0, 1], [0.25, 9]
    noise = gc.GMMNoise(*(np.reshape(x, shape) for x in arrays))
    assert_array_equal(noise.cov, gc.GMMNoise(*arrays).cov)
    pair = np.reshape([0.1, 0.2], shape)
    observer = TWO.design_observer(sensor_noise=pair, poles=pair)
    assert_array_equal(observer.sensor_noise.cov, np.diag([0.1, 0.2]))
    assert_allclose(np.sort(observer.poles), [0.1, 0.2])


@pytest.mark.parametrize(
    ("given", "meant"),
    [
        (FULL[:2], FULL[:2]),
        (np.dstack(FULL[:2]), FULL[:2]),
        (np.dstack(FULL), FULL),
        (FULL[0], FULL[[0, 0, 0]]),
        (FULL[2], FULL[[2, 2]]),
        ([[1, 2], [9, 16]], DIAGONAL[:2]),
        ([[[1, 9, 3], [2, 16, 3]]], DIAGONAL),
        ([1, 2, 3], np.multiply.outer([1, 2, 3], np.eye(2))),
    ],
)
def test_layouts_of_covariances(given, meant):
    assert_array_equal(mixture(given, len(meant)).covariances, meant)


@pytest.mark.parametrize(
    ("given", "message"),
    [
        (FULL[0], "could be one matrix for all modes or a row of variances"),
        ([1, 2], "could be one row of variances for all modes or one variance"),
        (np.dstack([FULL[0], -FULL[1]]), "not symmetric.*MATLAB.*mode 1.*not positive"),
    ],
)
def test_layouts_with_two_readings_or_none(given, message):
    with pytest.raises(ValueError, match=message):
        mixture(given, 2)


@pytest.mark.parametrize("number", [0.25, np.float32(0.25), np.array([[0.25]])])
def test_one_variance_for_each_signal(number):
    system = ct.ss(TWO.A, np.eye(2), TWO.C, 0, dt=1)
    observer = system.design_observer(sensor_noise=number, process_noise=number)
    assert_array_equal(observer.sensor_noise.cov, np.eye(2) / 4)
    assert_array_equal(observer.process_noise.cov, np.eye(2) / 4)
    with pytest.raises(ValueError, match=r"transform\(sys.B\).*\[noise\] \* 2"):
        TWO.design_observer(sensor_noise=number, process_noise=number)


@pytest.mark.parametrize("keyword", ["gain", "filter_gain"])
def test_a_gain_of_zero(keyword):
    observer = TWO.design_observer(sensor_noise=1, **{keyword: 0})
    assert_array_equal(observer.gain, np.zeros((2, 2)))


def test_errors_name_the_state():
    A, names = [[1, 0.02], [0, 0.9]], ["position", "speed"]
    blind = ct.ss(A, [[0], [1]], [[0, 1]], 0, dt=0.02, states=names)
    for options in {"process_noise": [1, 1]}, {"gain": 0}, {"poles": [0, 0]}:
        with pytest.raises(ValueError, match=r"leave out the state 'position'.*\[0\]"):
            blind.design_observer(sensor_noise=1, **options)
    still = ct.ss(np.diag([1, 0.9]), [[0], [1]], [[1, 1]], 0, dt=1, states=names)
    with pytest.raises(ValueError, match="add process noise on the state 'position',"):
        still.design_observer(sensor_noise=1, process_noise=[0, 1])


def delayed(T, order):
    return ct.ss(ct.tf(1, [5 * T, 1]) * ct.tf(*ct.pade(T, order))).sample(T / 10)


def analog(design, order, cutoff):
    return ct.ss(ct.tf(*design(order, cutoff, analog=True))).sample(0.1 / cutoff)


def realisations(system):
    """The system, its dual, and the system with states in units far apart."""
    A, B, C = system.A, system.B, system.C
    units = 10 ** np.random.default_rng(1).uniform(-8, 8, (len(A), 1))
    forms = (A, B, C), (A.T, C.T, B.T), (A * units.T / units, B / units, C * units.T)
    return [ct.ss(*form, 0, system.dt) for form in forms]


def kalman_variance(system, q):
    noises = {"sensor_noise": 1, "process_noise": q * system.B @ system.B.T}
    return gc.residual_distribution(system.design_observer(**noises)).cov.item()


@pytest.mark.parametrize("q", [0.01, 1, 25, 1e4])
@pytest.mark.parametrize(
    ("make", "arguments"),
    [
        *((delayed, x) for x in [(1e-3, 8), (0.05, 10), (0.05, 12), (30, 6)]),
        (analog, (signal.butter, 8, 1e3)),
        (analog, (signal.bessel, 8, 0.1)),
    ],
)
def test_the_kalman_gain_matches_scipy_in_any_realisation(make, arguments, q):
    system = make(*arguments)
    with np.errstate(invalid="ignore"):
        A, (units, _) = linalg.matrix_balance(system.A, permute=False, separate=True)
    B, C = system.B / units[:, None], system.C * units
    B, C = B * linalg.norm(C), C / linalg.norm(C)
    best = (C @ linalg.solve_discrete_are(A.T, C.T, q * B @ B.T, 1) @ C.T).item() + 1
    for form in realisations(system):
        assert kalman_variance(form, q) == pytest.approx(best, rel=1e-8)


@pytest.mark.parametrize("q", [0.01, 25, 1e4])
@pytest.mark.parametrize(("order", "cutoff"), [(6, 0.02), (8, 0.02), (8, 0.05)])
def test_the_kalman_gain_of_a_companion_form_with_clustered_poles(order, cutoff, q):
    """Against Kolmogorov's formula: the geometric mean of the output's spectrum."""
    b, a = signal.butter(order, cutoff)
    system = ct.ss(ct.tf(b[-1:] * 2**order, a, 1))
    response = signal.freqz(b[-1:] * 2**order, a, 8192, whole=True)[1]
    best = np.exp(np.log1p(q * np.abs(response) ** 2).mean())
    for form in realisations(system):
        assert kalman_variance(form, q) == pytest.approx(best, rel=1e-5)


def test_a_riccati_equation_that_does_not_hold_gives_a_warning(monkeypatch):
    rng, exact = np.random.default_rng(0), gains.lyapunov
    monkeypatch.setattr(gains, "lyapunov", lambda *x: exact(*x) * rng.uniform(1, 2))
    with pytest.warns(gc.AccuracyWarning, match="may not be optimal"):
        kalman_variance(ONE, 1)


def test_a_constant_signal_is_split_off_exactly():
    a, b, c, e = np.random.default_rng(0).normal(size=(4, 5000))
    y = np.array([a, 0 * a, a + 1e-4 * b, c, c + 1e-4 * e])
    white = whitening(np.cov(y))
    assert_array_equal(white.null, [[0, 1, 0, 0, 0]])
    assert not white.matrix[:, 1].any()
    observer = ct.ss([], [], [], np.zeros((5, 1)), 1).design_observer(gain=0)
    with pytest.warns(gc.DataWarning, match="frozen throughout"):
        detector = gc.calibrate_detector(observer, 0.01, y, 0, kind="cusum")
    assert detector.threshold == pytest.approx(9, abs=1)


@pytest.mark.parametrize("kind", ["full", "tied", "diag", "spherical"])
def test_from_sklearn_warns_of_its_regularisation(kind):
    samples = np.random.default_rng(0).normal(size=(200, 2))
    model = GaussianMixture(covariance_type=kind)
    gc.GMMNoise.from_sklearn(model.fit(samples))
    with pytest.warns(gc.AccuracyWarning, match="reg_covar=1e-06.* 99%"):
        gc.GMMNoise.from_sklearn(model.fit(1e-4 * samples))


def test_sweep_reads_the_labels_of_one_matrix():
    names = TWO.output_labels[::-1]
    R = pd.DataFrame(np.diag([9.0, 1]), names, names)
    grid = gc.sweep(TWO, 0.01, gains=np.eye(2) / 4, sensor_noises=R)
    assert_array_equal(grid.detectors.item().observer.sensor_noise.cov, np.diag([1, 9]))


def test_sweep_keeps_one_matrix_whole():
    R, L = np.array([[2.0, 1], [1, 3]]), np.eye(2) / 4
    grid = gc.sweep(TWO, 0.01, gains=L, sensor_noises=R, process_noises=np.eye(2))
    observer = grid.detectors.item().observer
    assert_array_equal([observer.sensor_noise.cov, observer.gain], [R, L])
    rows = np.array([[1, 2], [3, 4]])
    assert gc.sweep(TWO, 0.01, sensor_noises=rows).thresholds.shape == (1, 2, 1, 1)
    with pytest.warns(UserWarning, match="could be one covariance"):
        gc.sweep(TWO, 0.01, sensor_noises=R.tolist())


@pytest.mark.parametrize(("kappa", "loc"), [(0.5, 0), (20, 3), (1e6, -1)])
def test_von_mises(kappa, loc):
    noise = gc.GMMNoise.from_distribution(stats.vonmises(kappa, loc))
    assert noise.mean.item() == pytest.approx(loc, abs=1e-9)
    law, sds = stats.vonmises(kappa), np.sqrt(noise.covariances.ravel())
    for tail in 0.1, 0.01:
        scores = (noise.means.ravel() - loc - law.isf(tail)) / sds
        assert noise.weights @ special.ndtr(scores) == pytest.approx(tail, rel=0.03)


@pytest.mark.parametrize(
    "dist", [stats.t(2, 1, scale=2), stats.cauchy(scale=3), stats.zipf(2)]
)
def test_the_advice_to_truncate_works(dist):
    with pytest.raises(ValueError, match="low to high, with ") as error:
        gc.GMMNoise.from_distribution(dist)
    code = str(error.value).split("low to high, with ")[1].split(", for k")[0]
    names = {"low": -9, "high": 9, "k": np.arange(-9, 10), "dist": dist}
    noise = gc.GMMNoise.from_distribution(eval(code, names | {"stats": stats}))
    mean = dist.expect(lb=max(-9, dist.support()[0]), ub=9, conditional=True)
    assert noise.mean.item() == pytest.approx(mean, abs=1e-6)


def test_a_narrow_peak_in_a_wide_range_keeps_its_moments():
    dist = stats.truncate(0.01 * stats.make_distribution(stats.cauchy)() + 3, -10, 10)
    with pytest.warns(gc.AccuracyWarning, match="tails"):  # at the sharp bounds
        noise = gc.GMMNoise.from_distribution(dist)
    assert noise.cov.item() == pytest.approx(0.01 * 20 / np.pi, rel=5e-3)


@pytest.mark.parametrize("dt", [0.1, True])
def test_the_advice_to_reduce_works(dt, monkeypatch):
    monkeypatch.setattr(checks, "MAX_STATES", 2)
    system = ct.ss(np.diag([0.9, 0.5, 0.499]), np.ones((3, 1)), np.ones((2, 3)), 0, dt)
    with pytest.raises(ValueError, match="3 states") as error:
        system.design_observer(sensor_noise=1)
    code = re.search(r"with (.*\[0\])", str(error.value))[1]
    small = eval(code, {"control": ct, "sys": system, "T": 200 * dt, "r": 2})
    assert small.design_observer(sensor_noise=1).plant.dt == dt
    assert_allclose(small.dcgain(), system.dcgain(), rtol=1e-4)


@pytest.mark.parametrize(
    ("names", "inputs", "output"),
    [
        ({"states": ["a.b", "a_b"]}, ["y[0]", "y[1]", "u[0]"], "estimate_a_b_2"),
        ({"states": ["x", "x"]}, ["y[0]", "y[1]", "u[0]"], "estimate_x[0]"),
        ({"outputs": ["y", "y"]}, ["y[0]", "y", "u[0]"], "residual_y"),
        ({"outputs": ["a", "b"], "inputs": "a"}, ["a", "b", "a_2"], "residual_a"),
        ({"outputs": ["alarm", "b"]}, ["alarm", "b", "u[0]"], "alarm_2"),
    ],
)
def test_blocks_tell_their_signals_apart(names, inputs, output, tmp_path):
    system = ct.ss(TWO.A, TWO.B, TWO.C, 0, dt=1, **names)
    detector = system.tune_detector(0.01, sensor_noise=1, process_noise=[1, 2])
    block = round_trip(detector, tmp_path).system()
    assert block.input_labels == inputs
    assert output in block.output_labels
    assert len({*inputs, *block.output_labels}) == 3 + 6
    data = np.random.default_rng(0).normal(size=(3, 9))
    statistic = ct.input_output_response(block, np.arange(9), data).outputs[-2]
    assert_allclose(statistic, detector.run(data[:2], data[2]).statistic)


def test_save_leaves_a_read_only_file(tmp_path):
    path, link = tmp_path / "kept.json", tmp_path / "link.json"
    path.write_text("old")
    path.chmod(0o444)
    link.symlink_to(path)
    for name in path, link:
        with pytest.raises(PermissionError, match="read-only"):
            gc.save(gc.GMMNoise.gaussian(1), name)
    assert path.read_text() == "old"


@pytest.mark.skipif(not hasattr(os, "mkfifo"), reason="needs named pipes")
def test_only_regular_files(tmp_path):
    os.mkfifo(pipe := tmp_path / "pipe")
    for path, message in (pipe, "not a regular file"), (tmp_path, "is a folder"):
        with pytest.raises(OSError, match=message):
            gc.save(gc.GMMNoise.gaussian(1), path)
        with pytest.raises(OSError, match=message):
            gc.load(path)
    assert pipe.is_fifo()


def test_the_limit_on_files(tmp_path, monkeypatch):
    gc.save(gc.GMMNoise.gaussian(1), path := tmp_path / "noise.json")
    monkeypatch.setattr(checks, "MAX_FILE_BYTES", path.stat().st_size - 1)
    with pytest.raises(ValueError, match="bytes, past the limit"):
        gc.load(path)
    with pytest.raises(ValueError, match="bytes, past the limit"):
        gc.save(gc.GMMNoise.gaussian(1), path)


def tuned(**options):
    return plant(0.9, 1).tune_detector(0.01, sensor_noise=1, **options)


@pytest.mark.parametrize(
    ("call", "argument"),
    [
        (lambda: gc.simulate(ONE, 1e9), "steps"),
        (lambda: gc.GMMNoise.gaussian(1).sample(1e12), "size"),
        (lambda: gc.GMMNoise.gaussian(1).filtered(ONE).sample(1e12), "size"),
        (lambda: gc.residual_distribution(tuned().observer).sample(1e12), "size"),
        (lambda: tuned(kind="windowed", window=1e9), "window"),
        (lambda: tuned(kind="persistence", count=2, window=1e9), "window"),
        (lambda: tuned(kind="persistence", count=1e9), "count"),
        (lambda: gc.sweep(ONE, [0.01] * 999, gains=[0] * 999), "the grid"),
        (lambda: gc.sweep(ONE, 0.01, gains=itertools.repeat(0)), "gains"),
    ],
)
def test_sizes_past_a_limit_are_refused_at_once(call, argument):
    with pytest.raises(ValueError, match=f"^{argument} .* the limit of"):
        call()


@pytest.mark.parametrize(
    "wrap", [True, [True, False], np.ones(2, bool), {"y[0]": True}]
)
def test_wrap_needs_a_period(wrap):
    with pytest.raises(TypeError, match=r"wrap holds True.*period"):
        gc.design_observer(ct.ss(0.9, 1, [[1], [2]], 0, 1), sensor_noise=1, wrap=wrap)


def test_a_whole_number_may_come_from_loadmat_and_a_range_may_not_be_endless():
    design = gc.design_observer(ct.ss(0.9, 1, 1, 0, 1), sensor_noise=1)
    detector = gc.Detector(design, 9, kind="persistence", count=np.array([[3.0]]))
    assert detector.count == 3
    with pytest.raises(ValueError, match=r"steps has .* past the limit"):
        gc.detection_rate(detector, gc.SensorBias(1), steps=range(10**10))
