"""Comparing printed output with what the manual shows, number by number."""

import doctest
import math
import re
from decimal import Decimal

NUMBER = re.compile(
    r"(?<![\w.])(-?(?:\d{1,3}(?:,\d{3})+|\d+)(?:\.\d*)?(?:e[-+]?\d+)?)(?!\w)"
)
RTOL = 0.01
# An error bar is itself rough, and near rounding level it depends on the machine.
BAR_FACTOR, ROUNDING = 5, 1e-6


def _parts(text):
    pieces = NUMBER.split(text)
    words = ["".join(piece.split()) for piece in pieces[::2]]
    return words, [Decimal(piece.replace(",", "")) for piece in pieces[1::2]]


def agrees(shown, printed):
    """The words are the same, and each number is within 1%, a digit or its bar."""
    (words, expected), (found_words, found) = _parts(shown), _parts(printed)
    if words != found_words:
        return False
    for i, (want, got) in enumerate(zip(expected, found, strict=True)):
        exponent = want.as_tuple().exponent
        digit = 10.0**exponent if exponent and len(want.as_tuple().digits) > 1 else 0
        want, got = float(want), float(got)
        if i and words[i].endswith("±"):
            floor = ROUNDING * abs(float(expected[i - 1]))
            close = max(want, got) <= BAR_FACTOR * max(min(want, got), floor)
        else:
            bar = float(expected[i + 1]) if words[i + 1] == "±" else 0
            close = math.isclose(want, got, rel_tol=RTOL, abs_tol=1.01 * digit + bar)
        if not close:
            return False
    return True


class Checker(doctest.OutputChecker):
    def check_output(self, want, got, optionflags):
        return super().check_output(want, got, optionflags) or agrees(want, got)
