"""The largest problems that the package accepts."""

from ._base import count

STATES = 2_000
OUTPUTS = 100  # under non-Gaussian noise; Gaussian noise has no such limit
MODES = 10_000  # of one independent noise that drives a plant
HORIZON = 1_000_000  # steps of the past that are held apart
FLOATS = 30_000_000  # in an explicit mixture or expansion, 240 MB
# A pole this close to the unit circle never settles, whichever side it is on.
STABILITY_MARGIN = 1e-10


def check(number: int, limit: int, noun: str, owner: str, fix: str) -> None:
    """Refuse a size past its limit."""
    if number > limit:
        raise ValueError(
            f"{owner} has {count(number, noun)}, past the limit of {limit:,}; {fix}"
        )


def modes_that_fit(dim: int) -> int:
    """How many explicit modes of this dimension fit in `FLOATS`."""
    return FLOATS // (1 + dim + dim * dim)
