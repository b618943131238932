"""Approximate a SciPy distribution by a Gaussian mixture."""

from __future__ import annotations

import warnings
from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np
from scipy import special

from .._base import Array, warn
from .approximate_tails import BLUR, DEPTH, match_tails
from .mixture import Mixture

_MAX_ATOMS = 256
# A lattice with this many steps in a standard deviation counts as continuous.
_FINE_LATTICE = 16
_POOR = 0.05  # relative error of a tail probability that earns a warning


class _Law(NamedTuple):
    """What is needed of a scalar distribution, whichever interface it has."""

    mean: float
    sd: float
    cdf: Callable[[Array], Array]
    sf: Callable[[Array], Array]
    density: Callable[[Array], Array]
    on_integers: bool


def approximate_distribution(dist: Any) -> Mixture:
    """A mixture with the mean, variance and tails of a SciPy distribution."""
    # SciPy complains of overflow and slow quadrature far out in the tails. What
    # matters is the error of the result, which is measured.
    with warnings.catch_warnings(), np.errstate(all="ignore"):
        warnings.simplefilter("ignore")
        mixture, flaw = _approximate(dist)
    if flaw:
        warn(
            f"the mixture approximates dist poorly: {flaw}; check a detector "
            "tuned with it against a simulation"
        )
    return mixture


def _approximate(dist: Any) -> tuple[Mixture, str]:
    """The mixture, and what is wrong with it if anything is."""
    from scipy import stats  # slow to import

    if isinstance(dist, type(stats.multivariate_normal())):
        return Mixture.gaussian(
            np.array(dist.mean, float), np.array(dist.cov, float)
        ), ""
    if isinstance(dist, stats.Mixture):
        parts, flaws = zip(*map(_approximate, dist.components), strict=True)
        weights, means, covariances = map(np.concatenate, zip(*parts, strict=True))
        weights *= np.repeat(dist.weights, [len(part.weights) for part in parts])
        return Mixture(weights, means, covariances), max(flaws)
    if isinstance(dist, stats.rv_continuous | stats.rv_discrete):
        if dist.numargs and not hasattr(dist, "xk"):
            raise TypeError(
                f"dist lacks its shape parameters; pass {dist.name}({dist.shapes}) "
                "with their values"
            )
        dist = dist()

    family, offset = getattr(dist, "dist", None), 0.0
    if isinstance(family, stats.rv_discrete):
        # The mass function misses a lattice that is shifted by a fraction.
        shapes, named = dist.args[: family.numargs], dict(dist.kwds)
        offset = named.pop("loc", sum(dist.args[family.numargs :]))
        _moments(dist.mean(), dist.var())  # refuses an array of offsets too
        if hasattr(family, "xk"):
            return _atoms(family.xk + offset, family.pk), ""
        dist = family(*shapes, **named)
    if isinstance(family, stats.rv_discrete):
        law = _Law(
            *_moments(dist.mean(), dist.var()), dist.cdf, dist.sf, dist.pmf, True
        )
    elif isinstance(family, stats.rv_continuous):
        law = _Law(
            *_moments(dist.mean(), dist.var()), dist.cdf, dist.sf, dist.pdf, False
        )
    elif hasattr(dist, "iccdf") and not isinstance(dist, type):
        # The base classes of the new interface are not public.
        discrete = any(c.__name__ == "DiscreteDistribution" for c in type(dist).mro())
        density = dist.pmf if discrete else dist.pdf
        moments = _moments(dist.mean(), dist.variance())
        law = _Law(*moments, dist.cdf, dist.ccdf, density, discrete)
    else:
        raise TypeError(
            f"dist is of type {type(dist).__name__}; pass a scalar SciPy distribution "
            "with its parameters, such as scipy.stats.t(4) or scipy.stats.Normal(), "
            "or a frozen multivariate_normal; for samples, use GMMNoise.fit"
        )

    if law.sd == 0:
        mixture, flaw = _atoms(np.array([law.mean]), np.ones(1)), ""
    elif law.on_integers and (
        law.sd < _FINE_LATTICE or np.ptp(dist.support()) < _MAX_ATOMS
    ):
        mixture, flaw = _coarse_lattice(law)
    else:
        mixture, error = match_tails(*_histogram(law))
        mixture = mixture.transform(np.array([[law.sd]])).shift(np.array([law.mean]))
        flaw = f"its tails are off by up to {error:.0%}" if error > _POOR else ""
    return mixture.shift(np.array([offset])), flaw


def _moments(mean: Any, variance: Any) -> tuple[float, float]:
    """Check the moments, and return the mean and the standard deviation."""
    if np.size(mean) != 1:
        raise ValueError(
            f"dist has parameters of shape {np.shape(mean)}; pass one distribution at "
            "a time, and join them with GMMNoise.independent"
        )
    mean, variance = np.asarray(mean).item(), np.asarray(variance).item()
    if not (np.isfinite(mean) and 0 <= variance < np.inf):
        raise _no_variance(f"SciPy gives the mean {mean:g} and variance {variance:g}")
    return float(mean), float(np.sqrt(variance))


def _no_variance(cause: str) -> ValueError:
    return ValueError(
        f"dist has an infinite or undefined variance ({cause}), and the detector "
        "divides by the variance; check the parameters, or truncate the distribution "
        "to the sensor's range with scipy.stats.truncate"
    )


def _atoms(values: Array, masses: Array) -> Mixture:
    values, masses = values[masses > 0].astype(float), masses[masses > 0]
    return Mixture(
        masses / masses.sum(), values[:, None], np.zeros((len(masses), 1, 1))
    )


def _coarse_lattice(law: _Law) -> tuple[Mixture, str]:
    """Point masses on the likeliest integers, and one mode for the rest."""
    values = np.round(law.mean) + np.arange(-4096, 4097)
    masses = np.nan_to_num(law.density(values))
    kept = np.sort(np.argsort(-masses, kind="stable")[:_MAX_ATOMS])
    kept = kept[masses[kept] > 1e-15]
    values, masses = values[kept], masses[kept]
    atoms = _atoms(values, masses)
    offsets = values - law.mean
    lost = law.sd**2 - masses @ offsets**2
    if lost < 1e-10 * law.sd**2:
        return atoms, ""
    rest = max(1 - masses.sum(), 1e-15)
    centre = -(masses @ offsets) / rest
    mixture = Mixture(
        np.append(atoms.weights * (1 - rest), rest),
        np.vstack([atoms.means, [[law.mean + centre]]]),
        np.vstack([atoms.covariances, [[[max(lost / rest - centre**2, 0)]]]]),
    )
    flaw = f"one mode stands for the outer {rest:.1g} of its probability"
    return mixture, flaw if rest > 1e-7 else ""


def _histogram(law: _Law) -> tuple[Array, Array]:
    """Standardised edges and masses of cells over which the tails change little."""

    def tails(t: Array) -> tuple[Array, Array]:
        """Snap to where the tails are exact, and take the one away from the mean."""
        x = law.mean + law.sd * t
        if law.on_integers:
            x = np.floor(x)
            t = (x + 0.5 - law.mean) / law.sd
        values = np.empty(len(t))
        for side, tail in (t < 0, law.cdf), (t >= 0, law.sf):
            if side.any():
                values[side] = tail(x[side])
        return t, np.nan_to_num(values).clip(0, 1)

    low, high = (_reach(law, lambda t: tails(t)[1], sign) for sign in (-1, 1))
    t, tail = tails(np.sinh(np.linspace(np.arcsinh(low), np.arcsinh(high), 65)))
    for _ in range(16):
        t, first = np.unique(t, return_index=True)
        tail = tail[first]
        scores = special.ndtri(tail.clip(DEPTH / 100, 1 - DEPTH / 100))
        coarse = np.abs(np.diff(np.where(t < 0, scores, -scores))) > 0.03
        coarse &= np.diff(t) > BLUR / 8
        if not coarse.any() or len(t) > 2000:
            break
        middles, values = tails((t[:-1] + t[1:])[coarse] / 2)
        t, tail = np.r_[t, middles], np.r_[tail, values]
    t, first = np.unique(t, return_index=True)
    # Differences of the far tail, which do not cancel; the mean's cell gets the rest.
    masses = np.diff(np.where(t < 0, tail[first], -tail[first])) + np.diff(t >= 0)
    # Rounding hides the last digits, through which the units would steer the fit.
    masses = np.maximum(masses, 0).astype(np.float32).astype(float)
    return t, masses / masses.sum()


def _reach(law: _Law, tail: Callable[[Array], Array], sign: int) -> float:
    """How many standard deviations out one tail becomes negligible."""
    t, last = np.array([2.0 * sign]), 1.0
    while DEPTH / 100 < (value := tail(t)[0]) < last:
        t, last = 2 * t, value
    # SciPy can integrate a divergent variance to a finite number.
    near, far = law.density(law.mean + law.sd * t * [1, 2])
    if value < 1e-6 and far >= near / 8 > 0:
        raise _no_variance("its density falls no faster than 1 / x^3")
    return t.item()
