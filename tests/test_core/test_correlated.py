"""Joint and filtered noises, against a simulation that shares no code with them."""

import control as ct
import numpy as np
import pytest
from cases import assert_frequency, distances, draw, plant, round_trip, three_modes
from scipy import linalg, signal, stats

import control_gchi2 as gc

RNG = np.random.default_rng(0)
SYS = plant([[0.9, 0.2], [0, 0.7]], [[1, 0], [0.5, 1]], B=[[0.3], [1]], dt=0.1)
SOURCES = {
    "white": three_modes(2, RNG, 0.5),
    "drift": three_modes(1, RNG, 0.3),
    "gust": three_modes(1, RNG, 0.3),
    "shared": three_modes(2, RNG, 0.5),
}
SILENT = {name: 0 * SOURCES[name] for name in ("white", "drift")}
DRIFT, GUST = ([1], [1, -0.9]), ([0.5, 0.2, 0.1], [1, -1.2, 0.5])
ON_FIRST, K = np.array([[1.0], [0]]), np.array([[0.7, 0.1], [-0.2, 0.5]])


def noises(sources=SOURCES):
    drift = sources["drift"].filtered(ct.tf(*DRIFT, 0.1))
    return {
        "sensor_noise": sources["white"] + drift.transform(ON_FIRST),
        "process_noise": sources["gust"].filtered(ct.tf(*GUST, 0.1)).transform(SYS.B),
        "joint_noise": sources["shared"].transform(np.vstack([K, np.eye(2)])),
    }


def textbook_noises(steps, lanes, seed, later=None):
    """eta and v as (steps, lanes, 2). `later` is a step, and the sources after it."""
    rng = np.random.default_rng(seed)
    draws = {
        name: draw(noise, (steps + 80) * lanes, rng).reshape(steps + 80, lanes, -1)
        for name, noise in SOURCES.items()
    }
    for name, noise in later[1].items() if later else ():
        if noise is not SOURCES[name]:
            rows = draws[name][80 + later[0] :]
            rows[:] = draw(noise, rows[..., 0].size, rng).reshape(rows.shape)
    white, drift, gust, shared = draws.values()
    drift = signal.lfilter([0, *DRIFT[0]], DRIFT[1], drift, axis=0)
    gust = signal.lfilter(*GUST, gust, axis=0)
    return (white + drift @ ON_FIRST.T + shared)[80:], (gust @ SYS.B.T + shared @ K.T)[
        80:
    ]


def textbook_residuals(observer, eta, v):
    block, x = observer.system(), np.zeros(v.shape[1:])
    estimate, residuals = np.zeros((len(x), block.nstates)), []
    for sensor, process in zip(eta, v, strict=True):
        y = x @ SYS.C.T + sensor
        residuals.append(estimate @ block.C[2:].T + y @ block.D[2:, :2].T)
        x, estimate = x @ SYS.A.T + process, estimate @ block.A.T + y @ block.B[:, :2].T
    return np.array(residuals)


@pytest.fixture(params=[{}, {"poles": [0.3, 0.5]}], ids=["Kalman", "poles"])
def design(request):
    return SYS.design_observer(**noises(), **request.param)


def test_only_the_kalman_observer_estimates_the_filters():
    kalman, placed = (
        SYS.design_observer(**noises(), poles=p) for p in (None, [0, 0.5])
    )
    assert (kalman.gain.shape, placed.gain.shape) == ((5, 2), (2, 2))
    assert kalman.plant.nstates == len(kalman.error_cov) == placed.system().nstates == 2
    assert kalman.error_cov.trace() < placed.error_cov.trace()
    again = SYS.design_observer(**noises(), gain=kalman.gain)
    np.testing.assert_array_equal(again.error_cov, kalman.error_cov)
    # Only the optimal predictor leaves a white residual.
    r = textbook_residuals(kalman, *textbook_noises(110, 4000, 0))[60:]
    r = (r - r.mean(axis=(0, 1))) / r.std(axis=(0, 1))
    for lag in 1, 2, 5:
        assert (
            np.abs(np.tensordot(r[lag:], r[:-lag], [(0, 1)] * 2)).max()
            < 0.01 * r[..., 0].size
        )


def test_false_alarm_rates(design):
    r = textbook_residuals(design, *textbook_noises(110, 6000, 1))[60:]
    detector = gc.tune_detector(design, 0.005)
    np.testing.assert_allclose(r.mean(axis=(0, 1)), detector.mean, atol=0.01)
    np.testing.assert_allclose(
        np.cov(r.reshape(-1, 2).T), detector.cov, rtol=0.03, atol=0.01
    )
    z = distances(r, detector.mean, detector.cov)
    assert_frequency(z > detector.threshold, 0.005)
    summed = gc.tune_detector(design, 0.05, kind="windowed", window=2)
    assert_frequency(
        z[1:] + z[:-1] > summed.threshold, 0.05, allowed=summed.false_alarm_rate.error
    )


@pytest.mark.parametrize("kind", [{}, {"kind": "windowed", "window": 2}])
@pytest.mark.slow
def test_detection_rates(design, kind):
    detector, steps = gc.Detector(design, 9, **kind), [0, 1, 3, 12]
    eta, v = textbook_noises(73, 10_000, 2)
    worse = SOURCES | {"gust": three_modes(1, np.random.default_rng(1), 2)}
    worse_v = textbook_noises(73, 10_000, 2, later=(60, worse))[1]
    white = draw(SOURCES["shared"], 73 * 10_000, np.random.default_rng(9)).reshape(
        eta.shape
    )
    rest = textbook_noises(73, 10_000, 2, later=(0, SOURCES | SILENT))[0]
    on = (np.arange(73) >= 60)[:, None, None]
    for fault, signals in [
        (gc.SensorBias([3, -1]), (eta + on * np.array([3, -1]), v)),
        (gc.ActuatorBias(1), (eta, v + on * SYS.B.T)),
        (gc.NoiseChange(process_noise=noises(worse)["process_noise"]), (eta, worse_v)),
        (
            gc.NoiseChange(sensor_noise=SOURCES["shared"]),
            (np.where(on, rest + white, eta), v),
        ),
    ]:
        z = distances(textbook_residuals(design, *signals), detector.mean, detector.cov)
        seen = (z + np.roll(z, 1, axis=0) * bool(kind) > 9).mean(axis=1)[60:][steps]
        rates = gc.detection_rate(detector, fault, steps)
        assert (
            np.abs(seen - rates.value)
            < rates.error + 4 * np.sqrt(seen * (1 - seen) / 1e4)
        ).all()


def test_simulate_run_and_system(design, tmp_path):
    detector = gc.tune_detector(design, 0.01, kind="ewma", smoothing=0.3)
    log = gc.simulate(design, 200_000, np.sin(np.arange(200_000)), rng=0)
    response = detector.run(log)
    assert_frequency(response.alarms.reshape(200, -1).T, 0.01)
    signals = np.vstack([log.outputs, log.inputs])[:, :50]
    block = ct.input_output_response(detector.system(), log.time[:50], signals)
    np.testing.assert_allclose(block.outputs[-2], response.statistic[:50], atol=1e-9)
    loaded = round_trip(detector, tmp_path)
    np.testing.assert_array_equal(loaded.run(log).statistic, response.statistic)
    fault = gc.SensorBias([1, 1])
    assert gc.detection_rate(loaded, fault) == gc.detection_rate(detector, fault)
    assert detector.validate(log).causes == ()


def test_a_noise_that_replaces_itself_changes_nothing(design):
    detector, same = gc.tune_detector(design, 0.01), gc.NoiseChange(**noises())
    rates = gc.detection_rate(detector, same, [0, 1, 4])
    np.testing.assert_allclose(rates.value, 0.01, rtol=1e-3)
    slow = gc.GMMNoise.gaussian(1e-4).filtered(ct.ss(0.9999, 1, 1, 0, 1))
    louder = gc.NoiseChange(
        sensor_noise=gc.GMMNoise.gaussian(4e-4).filtered(ct.ss(0.9999, 1, 1, 0, 1))
    )
    y = gc.simulate(plant(0, 1), 200, sensor_noise=slow, fault=louder, onset=99, rng=0)
    assert np.abs(np.diff(y.outputs)).max() < 0.08  # the drift does not jump


def test_a_noise_change_depends_on_the_noises_not_on_how_they_are_written():
    g, pair = gc.GMMNoise.gaussian, plant(0.9, [[1], [1]], outputs=["a", "b"])
    drifting = g(0.01) + g(1).filtered(ct.tf(0.01, [1, -0.99], 1))
    detector = pair.tune_detector(
        0.01, sensor_noise=[drifting, 0.01], process_noise=1e-3
    )
    for same in (
        [g(0.01) + g(1e-4).filtered(ct.ss(0.99, -1, -1, 0, 1)), 0.01],
        [drifting, g(0.01) + g(1e-14).filtered(ct.ss(0.5, 1, 1, 0, 1))],
        {"b": 0.01},
    ):
        rates = gc.detection_rate(
            detector, gc.NoiseChange(sensor_noise=same), [0, 1, 10]
        )
        np.testing.assert_allclose(rates.value, 0.01, rtol=1e-5)
    assert repr(gc.NoiseChange(sensor_noise={"b": 4})).endswith("{'b': <Gaussian>})")


def test_a_filtered_noise_can_be_plotted():
    noise = noises()["sensor_noise"]
    x, density = gc.density_plot(noise.transform([1, 0])).lines[0, 0][0].get_data()
    counted = np.histogram(
        textbook_noises(200, 500, 0, (0, {"shared": 0 * SOURCES["shared"]}))[0][..., 0],
        x[::40],
        density=False,
    )[0]
    expected = np.add.reduceat(density[:-1] + density[1:], range(0, 800, 40)) / 2
    np.testing.assert_allclose(counted / 1e5, expected * (x[1] - x[0]), atol=0.006)


def test_the_first_steps(design):
    """The observer starts exact, but cannot on filter states that it lacks."""
    if len(design.gain) == 2:
        r = textbook_residuals(design, *textbook_noises(3, 30_000, 3))[2]
        third = gc.residual_distribution(design, 3)
        np.testing.assert_allclose(r.mean(axis=0), third.mean, atol=0.04)
        alarms = distances(r, third.mean, third.cov) > 9
        assert_frequency(alarms[None], gc.false_alarm_rate(third, 9).value)
    else:
        direct = SOURCES["white"].cov + SOURCES["shared"].cov
        np.testing.assert_allclose(gc.residual_distribution(design, 1).cov, direct)


@pytest.mark.parametrize("options", [{}, {"poles": [0.3, 0.5]}])
def test_z_stays_chi_squared_after_holes(options):
    gaussian = {name: gc.GMMNoise.gaussian(n.cov) for name, n in SOURCES.items()}
    design = SYS.design_observer(**noises(gaussian), **options)
    y = gc.simulate(design, 12_000, rng=0).outputs.reshape(2, -1, 12).copy()
    y[:, :, 2:6], y[0, :, 8] = np.nan, np.nan
    z = gc.Detector(design, 1).run(y.reshape(2, -1), 0).statistic.reshape(-1, 12)
    for step in 6, 7, 8, 9:  # a row with one output counts as a complete one as rare
        assert stats.kstest(z[:, step], stats.chi2(2).cdf).pvalue > 1e-3


def test_codesign_sweep_and_attack(design):
    fault = gc.SensorBias([4, 0])
    grid = gc.sweep(
        SYS,
        0.01,
        gains=[design.gain],
        sensor_noises=[design.sensor_noise],
        process_noises=[design.process_noise],
        joint_noise=design.joint_noise,
    )
    detector = grid.detectors.item()
    assert detector.threshold == gc.tune_detector(design, 0.01).threshold
    impact, block = gc.attack_impact(detector, 15), design.system()
    estimate, free = np.zeros(block.nstates), np.linalg.inv(block.D[2:, :2])
    for r in impact.worst_residuals([1, 0]).T - detector.mean:
        estimate = block.A @ estimate + block.B[:, :2] @ free @ (
            r - block.C[2:] @ estimate
        )
    centre = gc.attack_impact(gc.Detector(design, 0), 15).support([1, 0])
    assert centre - estimate[0] == pytest.approx(impact.support([1, 0]), rel=1e-6)
    if len(design.gain) > 2:
        gaussian = {name: gc.GMMNoise.gaussian(n.cov) for name, n in SOURCES.items()}
        best = gc.codesign(SYS, fault, 0.01, progress=False, **noises(gaussian))
        assert best.detection_rate > 2 * best.kalman_detection_rate
        assert 1.05 < best.error_ratio <= 1.1
        log = gc.simulate(best.detector, 40_000, fault=fault, rng=0)
        alarms = best.detector.run(log).alarms.reshape(40, -1)[2:].T
        assert_frequency(alarms, best.detection_rate.value)


@pytest.mark.parametrize(("A", "K"), [(0.9, 0.6), (1.2, 0.9)])
def test_an_innovations_model_has_its_own_noise_as_residual(A, K):
    e = three_modes(1, np.random.default_rng(0))
    design = plant(A, 1).design_observer(joint_noise=e.transform([K, 1]))
    assert design.gain.item() == pytest.approx(K)
    assert gc.false_alarm_rate(design, 20).value == pytest.approx(
        gc.false_alarm_rate(e, 20).value
    )


@pytest.mark.parametrize("seed", range(6))
def test_the_kalman_gain_with_a_cross_covariance(seed):
    rng = np.random.default_rng(seed)
    A = rng.normal(size=(3, 3))
    C = rng.normal(size=(2, 3))
    root = rng.normal(size=(5, 2 + seed))
    W = root @ root.T
    P = linalg.solve_discrete_are(A.T, C.T, W[:3, :3], W[3:, 3:], s=W[:3, 3:])
    L = (A @ P @ C.T + W[:3, 3:]) @ np.linalg.inv(C @ P @ C.T + W[3:, 3:])
    design = plant(A, C).design_observer(joint_noise=W)
    np.testing.assert_allclose(design.gain, L, atol=1e-6)
    np.testing.assert_allclose(design.error_cov, P, atol=1e-6)


def test_filter_gain_and_hooks():
    M = np.array([[0.5, 0], [0.1, 0.3]])
    np.testing.assert_allclose(SYS.design_observer(filter_gain=M).gain, SYS.A @ M)
    with pytest.raises(ValueError, match="gain and filter_gain each set the gain"):
        SYS.design_observer(gain=M, filter_gain=M)
    seen = []
    SYS.design_observer(**noises(), method=lambda _, *both: seen.extend(both) or M)
    np.testing.assert_allclose(
        seen[0].cov, noises()["sensor_noise"].cov + SOURCES["shared"].cov
    )


def test_filtered_noise_has_the_filters_moments(tmp_path):
    both = ct.tf(
        [[[1e-16], [2, 0]], [[0], [1]]], [[[1, -0.5], [1, 0.3]], [[1], [1]]], True
    )
    noise = gc.GMMNoise.gaussian([1e32, 1], mean=[0, 1]).filtered(both)
    np.testing.assert_allclose(noise.mean, [2 / 1.3, 1])
    np.testing.assert_allclose(noise.cov, [[1 / 0.75 + 4 / 0.91, 2], [2, 1]])
    np.testing.assert_array_equal(
        round_trip(noise, tmp_path).sample(9, rng=0), noise.sample(9, rng=0)
    )
    slow = SOURCES["drift"].filtered(ct.ss(0.9, 1, 1, 0, 1))
    first = np.array([slow.sample(2, rng=seed)[:, 0] for seed in range(1500)])
    assert first[:, 0].var() == pytest.approx(slow.cov.item(), rel=0.15)
    assert np.corrcoef(first.T)[0, 1] == pytest.approx(0.9, abs=0.03)


def test_a_sharp_filter_in_companion_form():
    b, a = signal.butter(6, 0.02)
    noise = gc.GMMNoise.gaussian(1).filtered(ct.tf(b, a, 1))
    impulse = signal.sosfilt(signal.butter(6, 0.02, output="sos"), np.eye(1, 5000)[0])
    assert noise.cov.item() == pytest.approx(impulse @ impulse, rel=1e-5)


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda e: e.filtered(ct.tf(1, [1, 1])), r"continuous.*shaping.sample"),
        (lambda e: e.filtered(ct.tf(1, [1, -1], 1)), "pole of modulus 1"),
        (lambda e: e.filtered(ct.tf([1, 0], 1, 1)), "more zeros than poles"),
        (lambda e: e.filtered(([1], [1, 0.5])), "shaping is a tuple"),
        (lambda e: e.filtered(ct.ss(0.5, [[1, 1]], 1, 0, 1)), "2 inputs but the noise"),
        (
            lambda e: plant(0.5, 1).design_observer(
                sensor_noise=e.filtered(ct.tf(*DRIFT, 2))
            ),
            "filtered at the sample time 2 but sys has dt = 1",
        ),
        (
            lambda e: plant(0.5, 1).design_observer(
                sensor_noise=e.filtered(ct.tf([1, 1], [2, 0], 1))
            ),
            "zero on the unit circle; add a little white sensor noise",
        ),
        (lambda e: plant(0.5, 1).design_observer(joint_noise=e), "stack the process"),
        (
            lambda e: gc.residual_distribution(
                SYS.design_observer(**noises()), 2
            ).to_mixture(exact=True),
            "Lemma 2, which takes the sensor and process noise as white",
        ),
    ],
)
def test_errors(call, message):
    with pytest.raises((TypeError, ValueError), match=message):
        call(gc.GMMNoise.gaussian(1))
