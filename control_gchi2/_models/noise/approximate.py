"""Approximate a SciPy distribution by a Gaussian mixture."""

from __future__ import annotations

import copy
from collections.abc import Callable
from functools import cache
from typing import Any, NamedTuple

import numpy as np
from scipy import integrate, special, stats

from ..._core.base import Array, warn
from ..._probability.mixture import Mixture
from .approximate_tails import BLUR, DEPTH, match_tails

_MAX_ATOMS = 256  # every level of an 8-bit converter
_MAX_TERMS = 100_000  # each way, in a moment of a lattice that has no formula for it
# A lattice with this many steps in a standard deviation counts as continuous.
_FINE_LATTICE = 16
_POOR = 0.05  # relative error of a tail probability that earns a warning
_LATTICE_REACH = 4096  # integers searched each way; 256 deviations if it is coarse
_LEAST_MASS = 1e-15  # round-off in a sum of probabilities
_NEGLIGIBLE_VARIANCE = 1e-10  # share that the atoms may leave without a mode
_POOR_REMAINDER = 1e-7  # probability in that mode that earns a warning
# The histogram starts with this many cells and halves those over which the normal
# score changes by more than the step, until the rounds or the cells run out.
_FIRST_CELLS, _SCORE_STEP, _MAX_HALVINGS, _MAX_CELLS = 64, 0.03, 16, 2000
_FAR_TAIL = 1e-6  # probability from which a density shows its asymptotic power
# Log odds of the quantiles that give a bounded law's moments, out to round-off.
_LOG_ODDS = np.linspace(-36, 36, 721)
_MOMENT_RTOL = 1e-4  # of those moments, if the density has a kink
# A von Mises density is summed at this many points, out to where it is below
# exp(-80), or to half a turn; the reach is in units of 1 / sqrt(kappa).
_ANGLES, _ANGLE_REACH = 20_001, 20


class _NoVariance(ValueError):
    """Holds the evidence that a distribution has no variance."""


class _Distribution(NamedTuple):
    """What is needed of a scalar distribution, whichever interface it has."""

    mean: float
    sd: float
    cdf: Callable[[Array], Array]
    sf: Callable[[Array], Array]
    density: Callable[[Array], Array]
    on_integers: bool


def _integral(function: Callable[..., Any], low: float, high: float, *args: Any) -> Any:
    """SciPy's `quad`, which with `full_output` returns its complaints unraised."""
    return integrate.quad(function, low, high, args, full_output=True)[0]


class _QuietContinuous(stats.rv_continuous):
    """SciPy's fallbacks for a family without formulas, less their warnings."""

    def _cdf(self, x: Array, *shapes: Array) -> Array:
        def below(x: float, *shapes: float) -> float:
            return _integral(self._pdf, self.support(*shapes)[0], x, *shapes)

        return np.vectorize(below, "d")(x, *shapes)

    def _munp(self, n: int, *shapes: Array) -> Array:
        def moment(*shapes: float) -> float:
            if self.moment_type == 0:
                low, high = self.support(*shapes)
                return _integral(lambda x: x**n * self.pdf(x, *shapes), low, high)
            return _integral(lambda q: self.ppf(q, *shapes) ** n, 0, 1)

        return np.vectorize(moment, "d")(*shapes)


class _QuietDiscrete(stats.rv_discrete):
    """SciPy's fallback for moments, with a sum that ends before it would warn."""

    def _munp(self, n: int, *shapes: Array) -> Array:
        def moment(*shapes: float) -> float:
            median = self.median(*shapes)

            def power(k: Array) -> Array:
                return np.where(np.abs(k - median) < _MAX_TERMS, k**n, 0)

            return self.expect(power, shapes, maxcount=np.inf)

        return np.vectorize(moment, "d")(*shapes)


@cache
def _quiet_type(family: type) -> type:
    """A subclass that keeps the family's own formulas and has the quiet fallbacks."""
    discrete = issubclass(family, stats.rv_discrete)
    fallbacks = _QuietDiscrete if discrete else _QuietContinuous
    return type(family.__name__, (family, fallbacks), {})


def _quiet(family: Any) -> Any:
    """A copy of a family of distributions whose numerical integrals do not warn."""
    family = copy.copy(family)
    family.__class__ = _quiet_type(family.__class__)
    return family


def approximate_distribution(dist: Any) -> Mixture:
    """A mixture with the mean, variance and tails of a SciPy distribution."""
    # Densities overflow far out in the tails. What matters is the error of the
    # result, which is measured.
    with np.errstate(all="ignore"):
        try:
            mixture, flaw = _approximate(dist)
        except _NoVariance as cause:
            raise ValueError(
                f"dist has an infinite or undefined variance ({cause}), and the "
                "detector divides by the variance; check the parameters, or truncate "
                f"it to the sensor's range, low to high, with {_truncation(dist)}"
            ) from None
    if flaw:
        warn(
            f"the mixture approximates dist poorly: {flaw}; check a detector "
            "tuned with it against a simulation"
        )
    return mixture


def _approximate(dist: Any) -> tuple[Mixture, str]:
    """The mixture, and what is wrong with it if anything is."""
    if isinstance(dist, type(stats.multivariate_normal())):
        centre, cov = np.array(dist.mean, float), np.array(dist.cov, float)
        return Mixture.gaussian(centre, cov), ""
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
        if hasattr(family, "xk"):
            _moments(dist.mean(), dist.var())  # refuses an array of offsets too
            return _atoms(family.xk + offset, family.pk), ""
        family = _quiet(family)
        _moments(*family(*dist.args, **dist.kwds).stats())
        dist = family(*shapes, **named)
        mean, sd = _moments(dist.mean(), dist.var())
        law = _Distribution(mean, sd, dist.cdf, dist.sf, dist.pmf, on_integers=True)
    elif isinstance(family, type(stats.vonmises)):  # and vonmises_line
        law = _von_mises(**_parameters(dist))
    elif isinstance(family, stats.rv_continuous):
        dist = copy.copy(dist)
        dist.dist = _quiet(family)
        mean, sd = _moments(dist.mean(), dist.var())
        law = _Distribution(mean, sd, dist.cdf, dist.sf, dist.pdf, on_integers=False)
    elif hasattr(dist, "iccdf") and not isinstance(dist, type):
        # The base classes of the new interface are not public.
        discrete = any(c.__name__ == "DiscreteDistribution" for c in type(dist).mro())
        density = dist.pmf if discrete else dist.pdf
        moments = dist.mean(), dist.variance()
        if (
            not discrete
            and np.ndim(moments[0]) == 0
            and np.isfinite(dist.support()).all()
        ):
            moments = _bounded_moments(dist, *moments)
        law = _Distribution(*_moments(*moments), dist.cdf, dist.ccdf, density, discrete)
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
        raise _NoVariance(f"SciPy gives the mean {mean:g} and variance {variance:g}")
    return float(mean), float(np.sqrt(variance))


def _truncation(dist: Any) -> str:
    """Code that truncates this distribution; SciPy's `truncate` takes only some."""
    family = getattr(dist, "dist", dist)
    if isinstance(family, stats.rv_discrete):
        return (
            "stats.rv_discrete(values=(k, dist.pmf(k) / dist.pmf(k).sum())), for "
            "k = np.arange(low, high + 1)"
        )
    if isinstance(dist, stats.Mixture):
        return "stats.truncate(component, low, high) on each component"
    if not isinstance(family, stats.rv_continuous):
        return "stats.truncate(dist, low, high)"
    if family.name == "levy_stable" or not hasattr(stats, family.name):
        # `make_distribution` refuses the first, and the others have no name to write.
        return "GMMNoise.fit(dist.rvs(100_000).clip(low, high))"
    values = _parameters(dist)
    loc, scale = values.pop("loc"), values.pop("scale")
    shapes = ", ".join(f"{name}={value}" for name, value in values.items())
    law = f"stats.make_distribution(stats.{family.name})({shapes})"
    if (loc, scale) != (0, 1):
        law = f"{scale} * {law} + {loc}"
    return f"stats.truncate({law}, low, high)"


def _parameters(dist: Any) -> dict[str, Any]:
    """The shapes, `loc` and `scale` of a continuous distribution in the old style."""
    dist = dist() if isinstance(dist, stats.rv_continuous) else dist
    names = [*(dist.dist.shapes or "").replace(",", " ").split(), "loc", "scale"]
    given = dict(zip(names, dist.args, strict=False))
    return {"loc": 0, "scale": 1} | given | dist.kwds


def _von_mises(kappa: Any, loc: Any, scale: Any) -> _Distribution:
    """One turn about the centre. SciPy's runs on for ever, and its cdf passes 1."""
    _moments(np.zeros(np.broadcast(kappa, loc, scale).shape), 0)  # refuses arrays
    kappa, loc, scale = (np.asarray(x, float).item() for x in (kappa, loc, scale))
    if not (0 <= kappa < np.inf and 0 < scale < np.inf and np.isfinite(loc)):
        raise ValueError(
            f"dist has kappa={kappa:g}, loc={loc:g} and scale={scale:g}; all must be "
            "finite, kappa at least 0 and scale positive"
        )
    angles = np.linspace(-1, 0, _ANGLES) * min(np.pi, _ANGLE_REACH / np.sqrt(kappa))
    x, density = scale * angles, np.exp(-2 * kappa * np.sin(angles / 2) ** 2)
    density /= 2 * integrate.trapezoid(density, x)
    below = integrate.cumulative_trapezoid(density, x, initial=0)

    def cdf(offsets: Array) -> Array:
        tail = np.interp(-np.abs(offsets), x, below)
        return np.where(offsets < 0, tail, 1 - tail)

    return _Distribution(
        loc,
        float(np.sqrt(2 * integrate.simpson(x**2 * density, x=x))),
        lambda value: cdf(value - loc),
        lambda value: cdf(loc - value),
        lambda value: np.interp(-np.abs(value - loc), x, density, left=0),
        on_integers=False,
    )


def _bounded_moments(dist: Any, mean: float, variance: float) -> tuple[float, float]:
    """SciPy's moments, unless its integral missed a narrow peak in a wide range."""
    levels = special.expit(_LOG_ODDS)
    values, weights = dist.icdf(levels), levels * levels[::-1]
    centre = np.average(values, weights=weights)
    spread = np.average((values - centre) ** 2, weights=weights)
    agree = (
        abs(mean - centre) <= _MOMENT_RTOL * np.sqrt(spread)
        and abs(variance - spread) <= _MOMENT_RTOL * spread
    )
    return (mean, variance) if agree or not np.isfinite(spread) else (centre, spread)


def _atoms(values: Array, masses: Array) -> Mixture:
    values, masses = values[masses > 0].astype(float), masses[masses > 0]
    return Mixture(
        masses / masses.sum(), values[:, None], np.zeros((len(masses), 1, 1))
    )


def _coarse_lattice(law: _Distribution) -> tuple[Mixture, str]:
    """Point masses on the likeliest integers, and one mode for the rest."""
    values = np.round(law.mean) + np.arange(-_LATTICE_REACH, _LATTICE_REACH + 1)
    masses = np.nan_to_num(law.density(values))
    kept = np.sort(np.argsort(-masses, kind="stable")[:_MAX_ATOMS])
    kept = kept[masses[kept] > _LEAST_MASS]
    values, masses = values[kept], masses[kept]
    atoms = _atoms(values, masses)
    offsets = values - law.mean
    lost = law.sd**2 - masses @ offsets**2
    if lost < _NEGLIGIBLE_VARIANCE * law.sd**2:
        return atoms, ""
    rest = max(1 - masses.sum(), _LEAST_MASS)
    centre = -(masses @ offsets) / rest
    mixture = Mixture(
        np.append(atoms.weights * (1 - rest), rest),
        np.vstack([atoms.means, [[law.mean + centre]]]),
        np.vstack([atoms.covariances, [[[max(lost / rest - centre**2, 0)]]]]),
    )
    flaw = f"one mode stands for the outer {rest:.1g} of its probability"
    return mixture, flaw if rest > _POOR_REMAINDER else ""


def _histogram(law: _Distribution) -> tuple[Array, Array]:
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
    grid = np.linspace(np.arcsinh(low), np.arcsinh(high), _FIRST_CELLS + 1)
    t, tail = tails(np.sinh(grid))
    for _ in range(_MAX_HALVINGS):
        t, first = np.unique(t, return_index=True)
        tail = tail[first]
        scores = special.ndtri(tail.clip(DEPTH / 100, 1 - DEPTH / 100))
        coarse = np.abs(np.diff(np.where(t < 0, scores, -scores))) > _SCORE_STEP
        coarse &= np.diff(t) > BLUR / 8
        if not coarse.any() or len(t) > _MAX_CELLS:
            break
        middles, values = tails((t[:-1] + t[1:])[coarse] / 2)
        t, tail = np.r_[t, middles], np.r_[tail, values]
    t, first = np.unique(t, return_index=True)
    # Differences of the far tail, which do not cancel; the mean's cell gets the rest.
    masses = np.diff(np.where(t < 0, tail[first], -tail[first])) + np.diff(t >= 0)
    # Rounding hides the last digits, through which the units would steer the fit.
    masses = np.maximum(masses, 0).astype(np.float32).astype(float)
    return t, masses / masses.sum()


def _reach(law: _Distribution, tail: Callable[[Array], Array], sign: int) -> float:
    """How many standard deviations out one tail becomes negligible."""
    t, last = np.array([2.0 * sign]), 1.0
    while DEPTH / 100 < (value := tail(t)[0]) < last:
        t, last = 2 * t, value
    # SciPy can integrate a divergent variance to a finite number.
    inner, near = law.density(law.mean + law.sd * t * [0.5, 1])
    # A tail that has plunged is not probed further, where SciPy's densities can fail.
    heavy = value < _FAR_TAIL and near > DEPTH * inner
    if heavy and law.density(law.mean + 2 * law.sd * t).item() >= near / 8 > 0:
        raise _NoVariance("its density falls no faster than 1 / x^3")
    return t.item()
