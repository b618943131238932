"""The largest problems that the package accepts."""

from .base import count

STATES = 2_000
OUTPUTS = 100  # under non-Gaussian noise; Gaussian noise has no such limit
FITTED_SIGNALS = 1_000  # the time goes with their cube: minutes at this many
MODES = 10_000  # of one independent noise that drives a plant
HORIZON = 1_000_000  # steps of the past that are held apart
FLOATS = 30_000_000  # in an explicit mixture or expansion, 240 MB
RECORD = 500_000_000  # values drawn at once: 4 GB, and a few times that on the way
WINDOW = 10_000_000  # samples; 80 MB, which every call of a monitor copies
SWEEP_CELLS = 500_000  # at a millisecond and some kilobytes each, if not far more
FILE_BYTES = 1_000_000_000  # holds `FLOATS` numbers at up to 26 characters each
# A pole this close to the unit circle never settles, whichever side it is on.
STABILITY_MARGIN = 1e-10
# The modulus from which a computed pole or zero counts as not decaying. A double one
# at 1 is computed to about this accuracy.
LASTING = 1 - 1e-7


def check(number: int, limit: int, noun: str, owner: str, fix: str) -> None:
    """Refuse a size past its limit."""
    if number > limit:
        raise ValueError(
            f"{owner} has {count(number, noun)}, past the limit of {limit:,}; {fix}"
        )


def check_record(samples: int, signals: int, argument: str) -> None:
    """Refuse to draw more samples than fit in `RECORD`."""
    fix = f"that is {RECORD:,} values in {count(signals, 'signal')}, so work in parts"
    check(samples, RECORD // max(signals, 1), "sample", argument, fix)


def check_window(samples: int, argument: str) -> None:
    """Refuse a window, or a count within one, past `WINDOW`."""
    fix = "lower it, or use kind='ewma', whose memory does not grow with its span"
    check(samples, WINDOW, "sample", argument, fix)


def modes_that_fit(dim: int) -> int:
    """How many explicit modes of this dimension fit in `FLOATS`."""
    return FLOATS // (1 + dim + dim * dim)
