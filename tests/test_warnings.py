"""The package leaves the warning filters alone, and provokes no foreign warnings."""

import re
import subprocess
import sys
import warnings
from pathlib import Path

import control as ct
import numpy as np
import pytest
from cases import observer, plant
from joblib import Parallel, delayed
from numpy.testing import assert_allclose, assert_array_equal
from scipy import signal, stats

import control_gchi2 as gc


class DensityOnly(stats.rv_continuous):
    """SciPy's quadrature complains in the tails of this t distribution."""

    def _pdf(self, x):
        return 2 / np.pi / (1 + x * x) ** 2


class MassOnly(stats.rv_discrete):
    """SciPy's sum for the moments gives up on this geometric distribution."""

    def _pmf(self, k):
        return 0.001 * 0.999**k


def placement(seed):
    rng = np.random.default_rng(seed)
    A, C = rng.normal(size=(6, 6)) / 3, rng.normal(size=(2, 6))
    # Close poles keep SciPy's search for good eigenvectors from converging.
    poles = np.linspace(0.495 if seed % 2 else -0.5, 0.5, 6)
    return ct.ss(A, np.zeros((6, 1)), C, 0, dt=1), poles


def placed(seed):
    system, poles = placement(seed)
    return gc.design_observer(system, poles=poles).gain


JOBS = {
    "Kalman": lambda k: gc.design_observer(
        placement(k)[0], sensor_noise=[1, 1], process_noise=np.eye(6)
    ),
    # Doubling cannot stabilise an unstable pole without noise, so SciPy is called.
    "Schur": lambda k: gc.design_observer(plant(1.1 + k, 1), sensor_noise=1),
    "from_distribution": lambda k: gc.GMMNoise.from_distribution(stats.laplace(k)),
    "tune": lambda k: gc.tune_detector(
        observer(("six_modes", "two_outputs", "many_outputs")[k % 3]), 1e-3
    ),
}


@pytest.mark.parametrize("job", JOBS.values(), ids=JOBS)
def test_threads_leave_the_filters_alone(job, monkeypatch):
    before = list(warnings.filters)
    entered = []
    enter = warnings.catch_warnings.__enter__

    def spy(self):
        entered.append(self)
        return enter(self)

    # A filter that is restored in time shows only in the attempt.
    with monkeypatch.context() as patch:
        patch.setattr(warnings.catch_warnings, "__enter__", spy)
        Parallel(2, backend="threading")(map(delayed(job), range(6)))
    assert warnings.filters == before
    assert not entered


def test_fits_on_threads_take_turns_in_scikit_learn():
    before = list(warnings.filters)
    samples = stats.laplace.rvs(size=500, random_state=0)
    fits = Parallel(4, backend="threading")(
        delayed(gc.GMMNoise.fit)(samples, rng=0) for _ in range(12)
    )
    assert warnings.filters == before
    assert len({fit.means.tobytes() for fit in fits}) == 1


@pytest.mark.filterwarnings("error")
def test_placements_on_threads_take_turns_in_scipy():
    before = list(warnings.filters)
    alone = [placed(seed) for seed in range(4)]
    gains = Parallel(4, backend="threading")(delayed(placed)(k % 4) for k in range(12))
    assert warnings.filters == before
    assert_array_equal(gains, 3 * alone)


def test_importing_the_package_leaves_scikit_learn_for_later():
    code = "import sys, control_gchi2; sys.exit('sklearn' in sys.modules)"
    assert not subprocess.run([sys.executable, "-c", code]).returncode


def test_only_one_module_touches_the_filters():
    names = "catch_warnings|simplefilter|filterwarnings|resetwarnings"
    pattern = re.compile(rf"^(?! *>>>).*({names})", re.MULTILINE)  # but in an example
    sources = sorted(Path(gc.__file__).parent.rglob("*.py"))
    found = [path.name for path in sources if pattern.search(path.read_text("utf-8"))]
    assert found == ["base.py"]


def test_placement_is_scipys_without_its_warning():
    complaints = []
    for seed in range(4):
        system, poles = placement(seed)
        scale = np.linalg.norm(system.C, axis=1)
        with warnings.catch_warnings(record=True, action="always") as raised:
            theirs = signal.place_poles(system.A.T, system.C.T / scale, poles)
        complaints.append(bool(raised))
        assert_allclose(placed(seed), theirs.gain_matrix.T / scale, atol=1e-9)
    assert set(complaints) == {False, True}


@pytest.mark.filterwarnings("error", "ignore::control_gchi2.AccuracyWarning")
@pytest.mark.parametrize(
    ("dist", "variance"),
    [
        (DensityOnly(momtype=0)(), 1),
        (MassOnly()(), 999_000),
        (stats.nct(1000, 1), stats.nct.var(1000, 1)),
        (stats.poisson_binom([0.1, 0.5]), 0.34),
    ],
    ids=["density only", "mass only", "nct", "poisson_binom"],
)
def test_distributions_are_integrated_quietly(dist, variance):
    family = type(dist.dist)
    assert_allclose(gc.GMMNoise.from_distribution(dist).cov, variance, rtol=1e-6)
    assert type(dist.dist) is family
