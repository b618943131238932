"""What a release promised: its names, arguments, results and files.

To pin a release, run this file on its checkout with the version as the argument.
"""

import inspect
import json
import sys
from pathlib import Path

import numpy as np
import pytest
from cases import observer, plant

import control_gchi2 as gc

RELEASES = Path(__file__).parent / "releases"
KINDS = {
    "chi2": {},
    "windowed": {"kind": "windowed", "window": 4},
    "cusum": {"kind": "cusum", "drift": 3.5},
    "likelihood": {"kind": "likelihood"},
}
POINT = {"outputs": [0.1, 0.2], "inputs": 0.3}


def members(cls):
    """The public attributes, methods and properties that a class adds."""
    own = [c for c in cls.mro() if c.__module__.startswith("control_gchi2")]
    names = {n for c in own for n in (*vars(c), *inspect.get_annotations(c))}
    return sorted(name for name in names if not name.startswith("_"))


def arguments(function):
    return [
        [p.name, p.kind.name, "required" if p.default is p.empty else repr(p.default)]
        for p in inspect.signature(function).parameters.values()
    ]


def interface():
    """Every public name, with its arguments if users call it."""
    manual = (RELEASES.parents[1] / "docs" / "api.md").read_text("utf-8")
    found = {}
    for name in gc.__all__:
        item = getattr(gc, name)
        is_result = f"control_gchi2.{name}()" in manual or name.endswith("Warning")
        found[name] = None if is_result else arguments(item)
        for member in members(item) if inspect.isclass(item) else ():
            value = getattr(item, member, None)
            found[f"{name}.{member}"] = arguments(value) if callable(value) else None
    return found


def recording(steps=60):
    """Outputs and inputs that owe nothing to a random generator."""
    k = np.arange(steps)
    return 2 * np.sin([k**2 / 7, k**2 / 3]) ** 3, np.cos(k / 5)


def running(detector):
    """Its statistic on a complete recording, and on one with holes."""
    y, u = recording()
    complete = detector.run(y, u).statistic
    y[0, 20], y[:, 30:33], u[40] = np.nan, np.nan, np.nan
    return np.nan_to_num([complete, detector.run(y, u).statistic], nan=-1)


def unchanged(values):
    """Of `running`, all but what follows a hole: 0.1.0 got that wrong."""
    complete, with_holes = values
    return np.r_[complete, with_holes[:20]]


def results():
    """For each result, how to compute it and the relative tolerance of its method."""
    one, two = observer("six_modes"), observer("two_outputs")
    system, bias = plant(0.9, 1), gc.SensorBias([3, -1])
    noises = {"sensor_noise": 1, "process_noise": 0.05}
    detector, long_log = gc.Detector(two, 12), recording(4000)
    worse = gc.NoiseChange(sensor_noise=two.sensor_noise.transform(2))
    exact = {
        "gain": lambda: (
            gc.design_observer(
                two.plant,
                sensor_noise=two.sensor_noise,
                process_noise=two.process_noise,
            ).gain
        ),
        "placed gain": lambda: gc.design_observer(one.plant, poles=[0.1, 0.2]).gain,
        "error_cov": lambda: two.error_cov,
        "system": lambda: two.system().B,
        "mean": lambda: gc.residual_distribution(two, 3).mean,
        "cov": lambda: gc.residual_distribution(two, 3).cov,
        "pdf": lambda: gc.residual_distribution(one).pdf([0, 3, 9]),
        "modes": lambda: gc.residual_distribution(one, 2).to_mixture(exact=True).means,
        "horizon": lambda: gc.settling_horizon(two),
        "rates": lambda: gc.false_alarm_rate(one, [0.75, 9, 30]).value,
        "threshold": lambda: gc.tune_detector(one, 1e-9).threshold,
        "Gaussian window": lambda: (
            (
                system.tune_detector(1e-6, gain=0.5, **noises, **KINDS["windowed"])
            ).threshold
        ),
        "chebyshev": lambda: gc.chebyshev_threshold(two, 0.01),
        "attack": lambda: gc.attack_impact(detector, 9).support(np.eye(4)),
        "samples": lambda: two.sensor_noise.sample(5, rng=0),
        "simulate": lambda: (
            gc.simulate(two, 9, 1.0, fault=worse, onset=4, rng=0).outputs
        ),
    }
    for name, kind in KINDS.items():
        exact[f"run {name}"] = lambda kind=kind: running(
            gc.Detector(two, 8, operating_point=POINT, **kind)
        )
        if name != "likelihood":
            exact[f"calibrate {name}"] = lambda kind=kind: (
                gc.calibrate_detector(two, 0.01, *long_log, **kind).threshold
            )
    numerical = {
        "bias": lambda: gc.detection_rate(detector, bias, [0, 1, 5]).value,
        "noise change": lambda: gc.detection_rate(detector, worse, [0, 3]).value,
        "smallest_bias": lambda: gc.smallest_bias(detector, bias, 0.9).offset,
        "roc": lambda: gc.roc_curve(two, bias, [1e-4, 0.1]).detection_rates.value,
        "codesign": lambda: (
            gc.codesign(system, gc.SensorBias(6), 0.01, **noises).detection_rate.value
        ),
        "sweep": lambda: (
            (
                gc.sweep(system, 0.01, gains=[0, 0.1], sensor_noises=[one.sensor_noise])
            ).thresholds
        ),
    }
    simulated = {
        "delay": lambda: gc.mean_run_length(detector, bias).value,
        "CUSUM rate": lambda: (
            gc.Detector(two, 10, **KINDS["cusum"]).false_alarm_rate.value
        ),
        "run length": lambda: (
            gc.Detector(one, 12, **KINDS["windowed"]).run_length.value
        ),
    }
    groups = (exact, 1e-6), (numerical, 1e-3), (simulated, 0.05)
    return {k: (f, rtol) for group, rtol in groups for k, f in group.items()}


def pinned(part):
    return [
        pytest.param(path.parent, name, value, id=f"{path.parent.name} {name}")
        for path in sorted(RELEASES.glob("*/pinned.json"))
        for name, value in json.loads(path.read_text())[part].items()
    ]


@pytest.mark.parametrize("release", sorted(RELEASES.iterdir()), ids=lambda p: p.name)
def test_names_and_arguments_stay(release):
    now = interface()
    for name, old in json.loads((release / "pinned.json").read_text())["names"].items():
        assert name in now
        if old is None:
            continue
        new = {argument: rest for argument, *rest in now[name]}
        for position, (argument, kind, default) in enumerate(old):
            if kind in ("KEYWORD_ONLY", "VAR_KEYWORD"):
                assert new[argument][1] == default, (name, argument)
            else:
                assert now[name][position][:2] == [argument, kind], name
                assert default in ("required", new[argument][1]), (name, argument)
        for argument in new.keys() - {argument for argument, *_ in old}:
            kind, default = new[argument]
            assert default != "required" or kind == "VAR_KEYWORD", (name, argument)


@pytest.mark.parametrize(("release", "name", "value"), pinned("results"))
def test_results_stay(release, name, value):
    compute, rtol = results()[name]
    keep = unchanged if name.startswith("run ") and np.ndim(value) else np.asarray
    np.testing.assert_allclose(keep(compute()), keep(value), rtol=rtol, atol=1e-12)


@pytest.mark.parametrize(("release", "name", "value"), pinned("files"))
def test_saved_detectors_open_whole(release, name, value, tmp_path):
    old = gc.load(release / name)
    gc.save(old, tmp_path / name)
    record = json.loads((release / name).read_text())
    for detector in old, gc.load(tmp_path / name):
        now, then = unchanged(running(detector)), unchanged(value)
        np.testing.assert_allclose(now, then, rtol=1e-9, atol=1e-12)
        for key in "kind", "threshold", "window", "drift":
            assert getattr(detector, key) == record[key]
        assert detector.false_alarm_rate.error == record["false_alarm_rate"]["error"]
        assert detector.operating_point["inputs"] == POINT["inputs"]


def pin(version):
    folder, two, files = RELEASES / version, observer("two_outputs"), {}
    folder.mkdir()
    for name, kind in KINDS.items():
        options = {"operating_point": POINT, **kind}
        made = {
            "tuned": gc.tune_detector(two, 0.05, **options),
            "calibrated": gc.calibrate_detector(two, 0.05, *recording(900), **options),
        }
        for how, detector in made.items():
            gc.save(detector, folder / f"{how}_{name}.json")
            files[f"{how}_{name}.json"] = running(detector).tolist()
    values = {k: np.asarray(f()).tolist() for k, (f, _) in results().items()}
    parts = {"names": interface(), "results": values, "files": files}
    blocks = (
        f'"{part}": {{\n'
        + ",\n".join(f' "{k}": {json.dumps(v)}' for k, v in items.items())
        + "\n}"
        for part, items in parts.items()
    )
    (folder / "pinned.json").write_text("{" + ",\n".join(blocks) + "}\n")


if __name__ == "__main__":
    pin(sys.argv[1])
