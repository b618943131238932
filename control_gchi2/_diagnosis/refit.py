"""Search again about the faults found, since a nonlinear plant's are not additive.

This is the method of Gauss and Newton over the faults and the first state. A step that
makes the filter predict worse, or that the model cannot take, is halved.
"""

from __future__ import annotations

import math
from collections.abc import Callable

import numpy as np

from .._common.base import Array, DataWarning, collected_warnings, warn
from .evidence import Posterior
from .explain import Case, Explanation, explain
from .linearised import Linearisation
from .scan import squared
from .search import FaultOnset

_MOST_STEPS, _MOST_HALVINGS = 7, 3
_CURVED = 0.2  # standard errors by which a size may be off, at a curvature of one
_SLIGHT = 4.0  # squared standard errors of a step that need not be taken
_WORSE = 1.2  # times the squared scores, from which a step has overshot


def refitted_about(
    case: Case, search: Callable[[Case], tuple[Case, Explanation]]
) -> tuple[Case, Explanation]:
    """Repeat the `search` until its faults are those that the plant was given."""
    with collected_warnings():  # the filter is expected to lose a faulty plant
        case, found = search(case)
        for _ in range(_MOST_STEPS):
            tangents = case.linearisation
            assert tangents is not None
            signals = _signals(case, found)
            before = 0 * signals if tangents.assumed is None else tangents.assumed
            remainder = found.cleaned - sum(found.effects)
            start = tangents.better_start(found.log, found.path, remainder)
            if start is None and _is_near(found, signals - before):
                return case, found
            if (moved := _step(tangents, found, before, signals, start)) is None:
                break
            case, found = search(case._replace(linearisation=moved))
    warn(
        "the diagnosis did not settle, since the plant is far from linear over the "
        "faults that it found, so do not trust their sizes; check the initial_state, "
        "pass other faults, or diagnose a log that ends sooner after the first alarm",
        DataWarning,
    )
    return case, found._replace(is_settled=False)


def rival_posterior(
    case: Case, found: Explanation, fault: FaultOnset, rival: int
) -> Posterior:
    """A fault's posterior, refitted about the candidate `rival` for that one's size.

    Half the force acts as twice the mass does, but a tangent would not say so.
    """
    posterior, tangents = fault.posterior, case.linearisation
    assert posterior is not None
    if tangents is None or not found.is_settled:
        return posterior
    if rival == fault.candidate:  # unless the plant was given another of its group
        own = case.candidates.fitted[rival].directions.any(axis=1)
        if tangents.assumed is None or tangents.assumed[:, own].any():
            return posterior
    kept = {each.candidate for each in found.faults} - {fault.candidate} | {rival}
    fitted = [  # a candidate without a direction takes no part
        each if j in kept else each._replace(directions=0 * each.directions)
        for j, each in enumerate(case.candidates.fitted)
    ]
    other = case._replace(
        candidates=case.candidates._replace(fitted=fitted),
        log=found.log,
        linearisation=tangents.without_faults(),
    )
    _, again = refitted_about(other, lambda case: (case, explain(case)))
    same = [each for each in again.faults if each.candidate == rival]
    nearest = min(same, key=lambda each: abs(each.onset - fault.onset), default=fault)
    refitted = nearest.posterior
    return refitted if refitted and rival in refitted.fits.candidates else posterior


def _signals(case: Case, found: Explanation) -> Array:
    """The (T, channels) sum of the fitted faults."""
    total = np.zeros((len(found.path), len(case.candidates.directions)))
    for fault, size in zip(found.faults, found.sizes, strict=True):
        candidate = case.candidates.fitted[fault.candidate]
        values = candidate.values(found.path, fault.onset, slice(0, len(total)))
        total += size * values @ candidate.directions.T
    return total


def _is_near(found: Explanation, step: Array) -> bool:
    """Whether the second-order error of this (T, channels) step is slight.

    For faults of z standard errors, a step by the share r errs by about r^2 z.
    """
    moved = squared(found.path.forward(np.eye(step.shape[1]), step.__getitem__))
    z = math.sqrt(sum(map(squared, found.effects)))
    return moved <= max(_CURVED * z, _SLIGHT)


def _step(
    tangents: Linearisation,
    found: Explanation,
    before: Array,
    signals: Array,
    start: Array | None,
) -> Linearisation | None:
    """The linearisation about the new faults and start, or about part of the way."""
    limit = _WORSE * tangents.misfit(found.log)
    for share in 0.5 ** np.arange(_MOST_HALVINGS + 1):
        moved = tangents.about(before + share * (signals - before), start)
        try:
            if moved.misfit(found.log) < limit:
                return moved
        except ValueError:  # outside the model's domain
            continue
    return None
