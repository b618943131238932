"""How many samples are absent before each row, from that row and earlier ones alone.

A stamp is the time of its sample plus a delay. A delay is made up by the rows that
follow, and a loss never is. But a monitor cannot wait for those rows, so a long step
is judged by how late the stamps have been, unless the outputs' motion settles it. All
times here are in periods.
"""

from __future__ import annotations

from collections import deque

import numpy as np

from .._core.base import Array
from .motion import Motion

LONG = 1.55  # a shorter step is nearer to one period than to two, or all but
_FIRST = 16  # steps, which say little of the jitter
RECENT = 64  # steps that show the jitter
MEMORY = 1024  # steps for which a delay is remembered
_EXACT = 0.03  # error that rounding and drift leave in a punctual stamp
_ROUND_OFF = 1e-3
_DRIFT = 0.01  # by which two clocks may part in a step
_PUNCTUAL = 0.25  # widest jitter under which a whole period stands out at once
_STALL = 12  # longest delay that is believed of stamps that have never been late
_BURSTS = 8  # long steps that show whether bursts are regular
_PROOF = 8  # short steps that prove dt to be the recording's sample time


class Gaps:
    """Counts the absent samples, with the same result however the steps are cut up."""

    def __init__(self) -> None:
        self._steps = np.empty(0)  # the latest ones
        self._skipped = np.empty(0, int)
        self._seen = self._short = 0
        self._bursts: deque[float] = deque(maxlen=_BURSTS)
        self.owed = 0.0  # a delay that the next row must start to make up

    def count(self, new: Array, motion: Motion) -> Array:
        """The samples absent in each of the next steps."""
        old = len(self._steps)
        steps = np.concatenate([self._steps, new])
        skipped = np.concatenate([self._skipped, np.zeros(len(new), int)])
        long = new > LONG
        if self.owed:
            self._settle(steps, skipped, old)
        if long.any():
            rows = np.flatnonzero(long)
            short = self._short + rows - np.arange(len(rows))
            proven = (short >= _PROOF) | (20 * short > self._seen + rows)
            rows += old
            # Stamps that have kept to the grid need no judgement, row by row.
            off = np.cumsum((np.abs(steps - steps.round()) > _EXACT) | (steps < 0.5))
            before = np.where(rows > MEMORY, off[np.maximum(rows - MEMORY - 1, 0)], 0)
            plain = proven & (off[rows] == before)
            plain[0] &= self._short < self._seen  # the first may be the first delay
            skipped[rows[plain]] = steps[rows[plain]].round() - 1
            made_up = _made_up(steps) if not plain.all() else steps
            for row, trusted in zip(rows[~plain].tolist(), proven[~plain], strict=True):
                if not (skipped[row] or self._too_soon(steps, row, trusted)):
                    judge = self._judge if trusted else self._judge_unproven
                    skipped[row] = judge(steps, skipped, made_up, row)
                    self._consult(motion, skipped, row)
                if self.owed and row + 1 < len(steps):
                    self._settle(steps, skipped, row + 1)
        self._seen += len(new)
        self._short += len(new) - int(np.count_nonzero(long))
        self._steps, self._skipped = steps[-MEMORY:].copy(), skipped[-MEMORY:].copy()
        return skipped[old:]

    def _too_soon(self, steps: Array, row: int, proven: bool) -> bool:
        """Whether uneven stamps have yet to show how late they can be."""
        if row >= _FIRST:
            return False
        seen = steps[: row + 1]
        off = np.abs(seen - np.maximum(seen.round(), 1)).max()
        if off > _PUNCTUAL and steps[row] < 2 * _STALL:
            return True
        # The recording may also start at the end of a burst.
        if (proven and _EXACT < off <= _PUNCTUAL) or (not row and off > _ROUND_OFF):
            self.owed = float(steps[row]) - 1
        return self.owed > 0

    def _consult(self, motion: Motion, skipped: Array, row: int) -> None:
        """Let the outputs confirm a loss, or put it off until the next row."""
        if lost := int(skipped[row]) or round(self.owed):
            seen = motion.shows_loss(row - len(skipped), lost, skipped[:row])
            if seen is not None:
                skipped[row] = lost if seen else 0
                self.owed = 0 if seen else self.owed or lost

    def _settle(self, steps: Array, skipped: Array, row: int) -> None:
        """A delay that this row does not shorten was a loss after all."""
        if steps[row] > 1 - _PUNCTUAL:
            skipped[row] = max(round(self.owed + steps[row] - 1), 0)
        self.owed = 0.0

    def _judge_unproven(self, steps: Array, skipped: Array, _: Array, row: int) -> int:
        """Hardly a step has been short, so the sample time may not be dt at all."""
        step, earlier = steps[row], steps[max(row - RECENT, 0) : row]
        if len(earlier):
            usual = np.median(earlier)
            alike = np.abs(earlier - usual) < usual / 5
            trusted = abs(step - usual) < usual / 5 or len(earlier) >= _PROOF
            if usual > LONG and alike.mean() > 0.75 and trusted:
                return max(round(step / usual) - 1, 0)
        return round(step) - 1

    def _judge(self, steps: Array, skipped: Array, made_up: Array, row: int) -> int:
        step, start = float(steps[row]), max(row - RECENT, 0)
        errors = steps[start:row] - skipped[start:row] - 1
        # Four median errors of a step span uniform, or nearly all Gaussian, jitter.
        jitter = 4 * float(np.sort(np.abs(errors))[len(errors) // 2]) + _EXACT
        # `made_up` of the oldest rows may lack the start of their run.
        reach = float(made_up[max(row - MEMORY // 2, 0) : row].max())
        tailed = reach > min(0.9, max(0.5, 1.5 * jitter))
        if jitter > 2 or (jitter > _PUNCTUAL and tailed):
            return self._judge_rough(step, jitter, reach)
        late = min(lateness(errors), jitter) + step - 1
        slack = min(_EXACT + jitter / 3, _PUNCTUAL if jitter < 0.6 else _EXACT)
        lost = int(late + slack)
        on_grid = lost > 0 and late - lost <= jitter + slack
        # Stalls can end on the grid too, if the rows are fetched once a period.
        stalls = reach > 1 - slack and abs(reach - round(reach)) < slack
        if on_grid and not (stalls and late <= 2 * reach + 1):
            return lost
        if late > max(_STALL, 2 * reach):
            return round(late)
        if jitter < 2 * _PUNCTUAL and late > 1 - _PUNCTUAL:
            self.owed = late
        return 0

    def _judge_rough(self, step: float, jitter: float, reach: float) -> int:
        """Rows come in bursts, or often a period late: only a clear excess counts."""
        bursts = sorted(self._bursts)
        usual = bursts[len(bursts) // 2] if bursts and jitter > 2 else 1.0
        if jitter > 2 and len(bursts) > 2 and bursts[-1] - bursts[0] < _PUNCTUAL:
            limit = usual + 1 - _PUNCTUAL
        elif jitter > 2 and not bursts:
            limit = np.inf  # the recording may have started within a burst
        else:
            limit = 2 * max([reach + 1, *bursts]) + 1
            limit = max(limit, _STALL) if len(bursts) < _BURSTS else limit
        lost = round(step - usual) if step > limit else 0
        self._bursts.append(step - lost)
        return lost


def lateness(errors: Array) -> float:
    """How late a row is against the most punctual before it, from the step errors."""
    return float(np.cumsum(errors[::-1] - _DRIFT).max(initial=0))


def _made_up(steps: Array) -> Array:
    """The delay that each run of short steps has made up, as far as each row."""
    # Whole numbers add up the same wherever the sum starts.
    scale = 2**20
    gains = np.where(steps < 1 - _PUNCTUAL / 2, (1 - steps) * scale, 0).astype(np.int64)
    total = gains.cumsum()
    start = np.maximum.accumulate(np.where(gains, 0, total))
    return np.minimum((total - start) / scale, MEMORY / 32)
