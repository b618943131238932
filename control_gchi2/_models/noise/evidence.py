"""What a fitted mixture remembers of the data that it came from."""

from __future__ import annotations

from collections.abc import Iterable
from typing import NamedTuple

from ..._probability.mixture import Mixture


class Evidence(NamedTuple):
    """How many samples stand behind a fit."""

    samples: int
    direct: bool  # whether they were of the noise itself, or of a plant's outputs


class _Fitted(Mixture):
    """A source with evidence. Transforms and filters pass sources on untouched."""

    evidence: Evidence


def with_evidence(mixture: Mixture, evidence: Evidence | None) -> Mixture:
    """The mixture as a source that remembers its evidence, if there is any."""
    if evidence is None:
        return mixture
    fitted = _Fitted(*mixture)
    fitted.evidence = evidence
    return fitted


def evidence_of(source: Mixture) -> Evidence | None:
    """None for a source that was not fitted."""
    return getattr(source, "evidence", None)


def weakest_evidence(sources: Iterable[Mixture]) -> Evidence | None:
    """What holds for all the fitted sources; None if there are none."""
    found = [evidence for evidence in map(evidence_of, sources) if evidence]
    if not found:
        return None
    return Evidence(min(e.samples for e in found), all(e.direct for e in found))
