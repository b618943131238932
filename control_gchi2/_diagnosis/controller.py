"""Finding an output of a fitted model that is really a controller's.

A controller acts on a sensor's reading, and not on the truth. So when that sensor has a
bias, the controller's output goes on following the readings just as the model expects,
and lacks the part of the bias's signature that any other output would show.
"""

from __future__ import annotations

import numpy as np
from scipy.fft import irfft, next_fast_len, rfft
from scipy.ndimage import uniform_filter1d

from .._core.base import Array
from .._core.linear_filter import LinearFilter
from .path import Path

_HORIZON, _ROWS = 256, 2**13  # of a signature, and around the largest innovations
_BETTER, _LEAST = 1.2, 50.0  # times the plain signatures' gain, and so much more


def controller_of(path: Path, directions: Array) -> int | None:
    """The output whose own part, if dropped, lets a sensor's bias fit far better."""
    p, e = path.seen.shape[1], path.innovations * path.seen
    middle = uniform_filter1d(np.minimum(e**2, 100).sum(axis=1), _HORIZON).argmax()
    e = e[max(middle - _ROWS, 0) : middle + _ROWS]
    horizon, signals = min(_HORIZON, len(e)), directions.shape[1]
    steps = np.repeat(np.eye(signals)[:, None], horizon, axis=1)
    through = LinearFilter(path.steady.system(directions))
    signatures, _ = through(steps, np.zeros((signals, len(path.steady.K))))
    size = next_fast_len(len(e) + horizon, real=True)
    spectrum, left = rfft(e, size, axis=0), np.arange(len(e))[::-1].clip(0, horizon - 1)

    def gain(signatures: Array) -> float:
        own = (rfft(signatures, size, axis=1).conj() * spectrum).sum(axis=2)
        energies = (signatures**2).sum(axis=2).cumsum(axis=1)[:, left]
        return float((irfft(own, size)[:, : len(e)] ** 2 / (energies + 1e-300)).max())

    gains = np.zeros(p)
    for j, column in enumerate(path.steady.W.T if p > 1 else ()):
        unit, others = column / np.linalg.norm(column), np.delete(signatures[:p], j, 0)
        gains[j] = gain(others - (others @ unit)[..., None] * unit)
    best = int(gains.argmax())
    return best if gains[best] > _BETTER * gain(signatures) + _LEAST else None
