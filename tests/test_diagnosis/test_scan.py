"""The backward pass, against each signature run forwards."""

import control as ct
import numpy as np
import pytest

import control_gchi2 as gc
from control_gchi2._core.observer import model_of
from control_gchi2._diagnosis.candidates import candidates_of
from control_gchi2._diagnosis.path import Path, modelled_filter
from control_gchi2._diagnosis.scan import Scanner, Span, squared
from control_gchi2._logs.read import Log


@pytest.mark.parametrize("how", ["complete", "holes", "dead", "weighted"])
def test_products_and_energies_of_every_shape(how):
    rng, rows = np.random.default_rng(0), 3000
    plant = ct.ss([[0.6, 0.3], [0, 0.5]], [[0], [1]], [[1, 0], [0.5, 1]], [[0], [1]], 1)
    observer = plant.design_observer(sensor_noise=[1, 2], process_noise=[0.2, 0.3])
    u = 2 + rng.normal(size=rows)
    y = np.array(gc.simulate(observer, rows, u, rng=0).outputs.T)
    y[1000:1200][rng.random((200, 2)) < 0.3 * (how == "holes")] = np.nan
    y[700 : 2500 * (how == "dead"), 0] = np.nan
    model = model_of(observer)
    white = modelled_filter(model)
    path, _ = Path.of_log(
        white, Log(y, u[:, None]), np.zeros(rows, int), np.zeros(3), "estimate"
    )
    if how == "weighted":
        path = path.changed(weights=np.repeat([1, 0.1, 0, 1], rows // 4))
    shaped = gc.AdditiveFault(sensor=rng.normal(size=(2, 9)))
    candidates = [
        *candidates_of(None, model, white).fitted,
        *candidates_of([shaped], model, white).fitted,
    ]
    span = Span([candidates[0].signature(path, 1234)])
    scanner = Scanner(path, candidates, white.outliers)
    for block in scanner.blocks([path.innovations], span):
        for k in {0, len(block.onsets) // 2, len(block.onsets) - 1}:
            for j, candidate in enumerate(candidates):
                unique = span.remainder(candidate.signature(path, block.onsets[k]))
                if block.energies[j, k] == np.inf:
                    assert squared(unique) < 1e-4
                    continue
                assert block.energies[j, k] == pytest.approx(squared(unique), 1e-7)
                assert block.products[0, j, k] == pytest.approx(
                    np.vdot(unique, path.innovations), abs=1e-7 * squared(unique) ** 0.5
                )
