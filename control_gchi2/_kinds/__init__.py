"""The kinds of statistic beyond z = |w|^2, and the table that names them.

Each is a `_core.statistic.Statistic`, which turns whitened residuals w into the values
that meet the threshold. Its `abilities` tell the rest of the package what else it does.

    windows.py       the sum of z over a window, and "three in a row"
    cusum.py         Page's cumulative sum of z
    ewma.py          the exponentially weighted moving average of the residual
    likelihood.py    minus the log of the healthy density, and that density's score
    matched.py       tests for given faults: the statistic, and choosing its tests
    matched_bank.py  running those tests, in Python and in C
    blame.py         splitting a statistic among the outputs
"""

from __future__ import annotations

from typing import Any, NamedTuple

from .._core.statistic import Baseline, Chi2, Statistic
from .cusum import Cusum
from .ewma import Ewma
from .likelihood import Likelihood
from .matched import Matched
from .windows import Persistence, Windowed

KINDS: dict[str, type[Statistic]] = {
    statistic.kind: statistic
    for statistic in (Chi2, Windowed, Cusum, Likelihood, Ewma, Persistence, Matched)
}

# Settings that co-design may choose, each from its quickest value to its slowest.
FREE_SETTINGS = {"smoothing": (1.0, 1e-3)}


class Choice(NamedTuple):
    """A kind of statistic, and the settings that the user gave for it."""

    statistic: type[Statistic]
    settings: dict[str, Any]

    @classmethod
    def of(cls, kind: str, **settings: Any) -> Choice:
        """Check that the kind exists, and takes these settings."""
        if not isinstance(kind, str) or kind not in KINDS:
            raise ValueError(f"kind {kind!r} is unknown; choose from {list(KINDS)}")
        given = {name: value for name, value in settings.items() if value is not None}
        for name in given.keys() - set(KINDS[kind].setting_names):
            if not (takers := kinds_with(name)):
                known = sorted({n for k in KINDS.values() for n in k.setting_names})
                raise TypeError(
                    f"unexpected keyword argument {name!r}; the kinds' settings are "
                    f"{known}"
                )
            options = " or ".join(f"kind={taker!r}" for taker in takers)
            raise ValueError(f"{name} does not apply to {kind!r}; pass {options}")
        return cls(KINDS[kind], given)

    def build(self, baseline: Baseline) -> Statistic:
        """The statistic for this healthy residual."""
        return self.statistic.build(baseline, **self.settings)


def kinds_with(setting: str) -> list[str]:
    """The names of the kinds that take this setting."""
    return [name for name, kind in KINDS.items() if setting in kind.setting_names]
