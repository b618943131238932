"""A bound on the work of one diagnosis, which a garbled log would otherwise prolong.

Work is counted, and never timed, so that a result does not depend on the machine. Its
unit is about a nanosecond.
"""

from __future__ import annotations

from .path import Path

_USUAL = 1.1e9  # that any log gets
_PASSES = 12  # scans that a long log gets
_AGAIN = 0.2  # share of that, which each further search has at least


class Budget:
    """True while some is left."""

    def __init__(self, path: Path, candidates: int) -> None:
        (n, p), rows = path.steady.K.shape, len(path)
        varying = sum(len(s.entries) for s in path.segments if s.entries is not None)
        self._pass = 2e4 * len(path.segments) + rows * (n + p) * (8 + p)
        self._pass += varying * (2000 + 2 * n * n)
        self._run = 5.0 * rows * candidates
        self._left = self._whole = max(_USUAL, _PASSES * (self._pass + 12 * self._run))

    def renew(self) -> None:
        """For another search of the same log."""
        self._left = max(self._left, _AGAIN * self._whole)

    @property
    def is_overdrawn(self) -> bool:
        """Whether even adding faults must stop, which goes on after refining has."""
        return self._left < -_AGAIN * self._whole

    def scan(self, runs: int) -> None:
        """Charge one scan of all candidates, beside `runs` fitted signatures."""
        self._left -= 2e6 + self._pass + (runs + 10) * self._run

    def filter(self, passes: int) -> None:
        """Spend that of so many passes of the filter."""
        self._left -= passes * self._pass

    def __bool__(self) -> bool:
        return self._left > 0
