"""Coloured noise: a mixture behind a shaping filter."""

from __future__ import annotations

import math
from typing import Any

import control as ct
import numpy as np
from numpy.typing import ArrayLike
from scipy.linalg import companion

from ..._core import checks, limits
from ..._core.base import Array, Seed, count, summary
from ..._core.dynamics import Dynamics
from ..._core.linalg import deviations, spectral_radius
from .algebra import Noise, labelled
from .arguments import checked_map
from .process import Process


class FilteredNoise(Noise):
    """Noise that is correlated over time: mixture noise through a linear filter.

    Made by `GMMNoise.filtered`. It adds, scales and stacks as a `GMMNoise` does, and
    serves as any of an observer's noises.

    Attributes
    ----------
    mean : ndarray, shape (d,)
    cov : ndarray, shape (d, d)
        Both in steady state.
    dim : int

    Examples
    --------
    A sensor with white noise and a slow drift:

    >>> drift = gc.GMMNoise.gaussian(1e-4).filtered(ct.ss(0.99, 1, 1, 0, dt=0.1))
    >>> (gc.GMMNoise.gaussian(0.01) + drift).cov.round(4)
    array([[0.015]])
    """

    def __init__(self, process: Process, period: float | None) -> None:
        mean, cov = process.output()
        self._set(_process=process, _period=period, mean=mean, cov=cov, dim=len(mean))

    def transform(self, M: ArrayLike) -> FilteredNoise:
        """Give the noise ``M @ x``.

        Parameters
        ----------
        M : array_like, shape (k, d)
            For example ``sys.B``, to move a noise from the inputs to the states.

        Returns
        -------
        FilteredNoise

        Examples
        --------
        One drift that two sensors share:

        >>> drift = gc.GMMNoise.gaussian(0.36).filtered(ct.ss(0.8, 1, 1, 0, dt=1))
        >>> drift.transform([[1], [2]]).cov
        array([[1., 2.],
               [2., 4.]])
        """
        matrix = checked_map(M, self.dim)
        return FilteredNoise(self._process.transform(matrix), self._period)

    def filtered(self, shaping: ct.StateSpace | ct.TransferFunction) -> FilteredNoise:
        """Give this noise after a further filter.

        Parameters
        ----------
        shaping : control.StateSpace or control.TransferFunction
            As in `GMMNoise.filtered`.

        Returns
        -------
        FilteredNoise

        Examples
        --------
        The change of a drift from one sample to the next:

        >>> drift = gc.GMMNoise.gaussian(0.36).filtered(ct.ss(0.8, 1, 1, 0, dt=1))
        >>> drift.filtered(ct.tf([1, -1], [1, 0], dt=1)).cov
        array([[0.4]])
        """
        return filtered(self, shaping)

    def sample(self, size: int, *, rng: Seed = None) -> Array:
        """Draw successive samples, starting in steady state.

        Parameters
        ----------
        size : int
        rng : int or numpy.random.Generator, optional

        Returns
        -------
        ndarray, shape (size, d)

        Examples
        --------
        >>> drift = gc.GMMNoise.gaussian(0.36).filtered(ct.ss(0.8, 1, 1, 0, dt=1))
        >>> x = drift.sample(50_000, rng=0)[:, 0]
        >>> print(f"neighbours correlate by {np.corrcoef(x[1:], x[:-1])[0, 1]:.2f}")
        neighbours correlate by 0.80
        """
        size, generator = checks.integer(size, "size", 0), np.random.default_rng(rng)
        limits.check_record(size, self.dim, "size")
        start = self._process.steady_state_sample(generator)
        return self._process.run(size, start, generator)[0]

    def _plus(self, other: Noise) -> FilteredNoise:
        return FilteredNoise(
            Process.total([self._process, other._process]),
            _common_period(self._period, other._period),
        )

    def _describe(self) -> str:
        shape = "Gaussian" if self._process.is_gaussian else "a mixture"
        return f"{shape}, filtered by {count(len(self._process.dynamics.F), 'state')}"

    def __repr__(self) -> str:
        rows = {"mean": self.mean, "std": deviations(self.cov)}
        title = f"FilteredNoise: {self._describe()}, {count(self.dim, 'dimension')}"
        return summary(title, rows)


def filtered(noise: Noise, shaping: Any) -> FilteredNoise:
    """Check a shaping filter, and put it behind a noise."""
    if not isinstance(shaping, ct.StateSpace | ct.TransferFunction):
        raise TypeError(
            f"shaping is a {type(shaping).__name__}; pass a discrete StateSpace or "
            "TransferFunction, such as control.tf(numerator, denominator, dt)"
        )
    stated = not (shaping.dt is None or shaping.dt is True)
    if stated and not shaping.dt:
        raise ValueError(
            "shaping is continuous (dt=0), but the noise comes in samples; pass "
            "shaping.sample(Ts)"
        )
    dynamics = checked_filter(_realisation(shaping), "shaping")
    labels = noise._labels if dynamics.J.shape == (1, 1) else ()
    if dynamics.J.shape == (1, 1):
        dynamics = Dynamics.side_by_side([dynamics] * noise.dim)
    if dynamics.J.shape[1] != noise.dim:
        raise ValueError(
            f"shaping has {count(dynamics.J.shape[1], 'input')} but the noise has "
            f"{count(noise.dim, 'dimension')}; give it one for each"
        )
    period = _common_period(noise._period, float(shaping.dt) if stated else None)
    return labelled(
        FilteredNoise(noise._process.then(dynamics).balanced(), period), labels
    )


def checked_filter(dynamics: Dynamics, name: str) -> Dynamics:
    """Refuse a filter that is too large, or whose output has no steady state."""
    limits.check(len(dynamics.F), limits.STATES, "state", name, "use a lower order")
    if (radius := spectral_radius(dynamics.F)) >= 1 - limits.STABILITY_MARGIN:
        raise ValueError(
            f"{name} has a pole of modulus {radius:.6g}, so the noise would grow "
            "without end; move its poles inside the unit circle, or make a random walk "
            "a state of the plant"
        )
    return dynamics


def _realisation(shaping: ct.StateSpace | ct.TransferFunction) -> Dynamics:
    p, q = shaping.noutputs, shaping.ninputs
    if isinstance(shaping, ct.StateSpace):
        F, G, H, J = (checks.real_array(getattr(shaping, x), "shaping") for x in "ABCD")
        return Dynamics(F, G.reshape(len(F), q), H.reshape(p, len(F)), J.reshape(p, q))
    # Entry by entry, since python-control needs Slycot for several inputs.
    entries = zip(shaping.num_array.flat, shaping.den_array.flat, strict=True)
    F, G, H, J = Dynamics.side_by_side([_entry(*entry) for entry in entries])
    spread, gather = np.tile(np.eye(q), (p, 1)), np.repeat(np.eye(p), q, axis=1)
    return Dynamics(F, G @ spread, gather @ H, gather @ J @ spread)


def _entry(numerator: Array, denominator: Array) -> Dynamics:
    top, bottom = (checks.real_array(x, "shaping") for x in (numerator, denominator))
    if len(top) > len(bottom):
        raise ValueError(
            "shaping has more zeros than poles, so it looks into the future; divide it "
            "by a power of z"
        )
    if len(bottom) == 1 or not top.any():
        return Dynamics.static(np.full((1, 1), top[-1] / bottom[0]))
    # The controller form, by hand: SciPy's tf2ss drops small coefficients.
    F, G = companion(bottom), np.eye(len(bottom) - 1, 1)
    top = np.pad(top, (len(bottom) - len(top), 0)) / bottom[0]
    return Dynamics(F, G, (top[1:] + top[0] * F[0])[None], top[None, :1])


def _common_period(first: float | None, second: float | None) -> float | None:
    if first and second and not math.isclose(first, second):
        raise ValueError(
            f"the shaping filters have the sample times {first:g} and {second:g}; "
            "give them all the plant's"
        )
    return first or second
