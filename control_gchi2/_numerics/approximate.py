"""Gaussian mixtures for SciPy's distributions and for a data sheet's figures.

A distribution with few levels becomes point masses. Any other is standardised and cut
into a fine histogram, and modes are fitted to the log odds of its blurred cdf F:

    minimise  Σ_x (logit F_mixture(x) - logit F(x))²   with mean 0 and variance 1

so that the relative error is small in both tails.
"""

from __future__ import annotations

import copy
import math
from collections.abc import Callable
from functools import cache
from itertools import islice
from typing import Any, NamedTuple

import control as ct
import numpy as np
from scipy import integrate, special, stats
from scipy.linalg import expm, matrix_balance

from .._common import checks
from .._common.base import Array, count, read_only, warn
from .linalg import Damping, Linearised, accumulate, levenberg_marquardt, symmetric
from .mixture import Mixture

# Tails are compared after both are blurred by this many standard deviations, as
# the residual's other terms blur them. No mixture can follow a sharp bound.
BLUR = 0.02
DEPTH = 1e-9  # below this probability, errors count as absolute rather than relative
_NARROWEST = BLUR / 5  # a narrower mode looks the same after the blur
_TOLERANCE = 0.015  # relative error of a tail at which no more modes are added
_AIM = 0.8 * _TOLERANCE  # leaves room for making the moments exact
# Moments are fitted this much harder, so that making them exact costs no accuracy.
_MOMENT_WEIGHT = 100
_SIZES = (6, 10, 15, 21, 28, 34, 40)  # numbers of modes, tried in turn
_DAMPING = Damping(first=10.0, divisor=3, multiplier=4, least=1e-7)
# A descent ends after `_MAX_STEPS`, or once `_PATIENCE` steps have left more than
# `_STALL` of the cost, when more modes are the quicker way down.
_MAX_STEPS, _PATIENCE, _STALL = 200, 20, 0.85

_MAX_ATOMS = 256  # every level of an 8-bit converter
_MAX_TERMS = 100_000  # terms each way in the sum for a discrete law's moment
_FINE_LATTICE = 16  # steps per deviation, from which a lattice counts as continuous
_POOR = 0.05  # relative error of a tail probability that earns a warning
_LATTICE_REACH = 4096  # integers searched each way; 256 deviations if it is coarse
_LEAST_MASS = 1e-15  # round-off in a sum of probabilities
_NEGLIGIBLE_VARIANCE = 1e-10  # share of the variance that point masses may leave out
_POOR_REMAINDER = 1e-7  # probability outside the point masses that earns a warning
# The histogram starts with this many cells and halves those over which the normal
# score changes by more than the step, until the rounds or the cells run out.
_FIRST_CELLS, _SCORE_STEP, _MAX_HALVINGS, _MAX_CELLS = 64, 0.03, 16, 2000
_FAR_TAIL = 1e-6  # probability from which a density shows its asymptotic power
# Log odds of the quantiles that give a bounded law's moments, out to round-off.
_LOG_ODDS = np.linspace(-36, 36, 721)
_MOMENT_RTOL = 1e-4  # accuracy of those moments, if the density has a kink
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
                f"it to the sensor's range, low to high, with {_truncation_code(dist)}"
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
            _checked_moments(dist.mean(), dist.var())  # refuses an array of offsets too
            return _point_masses(family.xk + offset, family.pk), ""
        family = _quiet(family)
        _checked_moments(*family(*dist.args, **dist.kwds).stats())
        dist = family(*shapes, **named)
        mean, sd = _checked_moments(dist.mean(), dist.var())
        law = _Distribution(mean, sd, dist.cdf, dist.sf, dist.pmf, on_integers=True)
    elif isinstance(family, type(stats.vonmises)):  # and vonmises_line
        law = _von_mises(**_parameters(dist))
    elif isinstance(family, stats.rv_continuous):
        dist = copy.copy(dist)
        dist.dist = _quiet(family)
        mean, sd = _checked_moments(dist.mean(), dist.var())
        law = _Distribution(mean, sd, dist.cdf, dist.sf, dist.pdf, on_integers=False)
    elif hasattr(dist, "iccdf") and not isinstance(dist, type):
        # The base classes of the new interface are not public.
        discrete = any(c.__name__ == "DiscreteDistribution" for c in type(dist).mro())
        density = dist.pmf if discrete else dist.pdf
        moments = dist.mean(), dist.variance()
        scalar = np.ndim(moments[0]) == 0
        if not discrete and scalar and np.isfinite(dist.support()).all():
            moments = _bounded_moments(dist, *moments)
        mean, sd = _checked_moments(*moments)
        law = _Distribution(mean, sd, dist.cdf, dist.ccdf, density, discrete)
    else:
        raise TypeError(
            f"dist is of type {type(dist).__name__}; pass a scalar SciPy distribution "
            "with its parameters, such as scipy.stats.t(4) or scipy.stats.Normal(), "
            "or a frozen multivariate_normal; for samples, use GMMNoise.fit"
        )

    if law.sd == 0:
        mixture, flaw = _point_masses(np.array([law.mean]), np.ones(1)), ""
    elif law.on_integers and (
        law.sd < _FINE_LATTICE or np.ptp(dist.support()) < _MAX_ATOMS
    ):
        mixture, flaw = _coarse_lattice(law)
    else:
        mixture, error = _fit_histogram(*_histogram(law))
        mixture = mixture.transform(np.array([[law.sd]])).shift(np.array([law.mean]))
        flaw = f"its tails are off by up to {error:.0%}" if error > _POOR else ""
    return mixture.shift(np.array([offset])), flaw


def _checked_moments(mean: Any, variance: Any) -> tuple[float, float]:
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


def _truncation_code(dist: Any) -> str:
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
    """The von Mises law on one turn. SciPy's is periodic, so its cdf passes 1."""
    shape = np.broadcast(kappa, loc, scale).shape
    _checked_moments(np.zeros(shape), 0)  # refuses arrays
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


def _point_masses(values: Array, masses: Array) -> Mixture:
    """The scalar mixture with a mode of zero variance at each value that has mass."""
    values, masses = values[masses > 0].astype(float), masses[masses > 0]
    variances = np.zeros((len(masses), 1, 1))
    return Mixture(masses / masses.sum(), values[:, None], variances)


def _coarse_lattice(law: _Distribution) -> tuple[Mixture, str]:
    """Point masses on the likeliest integers, and one mode for the rest."""
    values = np.round(law.mean) + np.arange(-_LATTICE_REACH, _LATTICE_REACH + 1)
    masses = np.nan_to_num(law.density(values))
    kept = np.sort(np.argsort(-masses, kind="stable")[:_MAX_ATOMS])
    kept = kept[masses[kept] > _LEAST_MASS]
    values, masses = values[kept], masses[kept]
    atoms = _point_masses(values, masses)
    offsets = values - law.mean
    lost = law.sd**2 - masses @ offsets**2
    if lost < _NEGLIGIBLE_VARIANCE * law.sd**2:
        return atoms, ""
    outer = max(1 - masses.sum(), _LEAST_MASS)
    centre = -(masses @ offsets) / outer
    mixture = Mixture(
        np.append(atoms.weights * (1 - outer), outer),
        np.vstack([atoms.means, [[law.mean + centre]]]),
        np.vstack([atoms.covariances, [[[max(lost / outer - centre**2, 0)]]]]),
    )
    flaw = f"one mode stands for the outer {outer:.1g} of its probability"
    return mixture, flaw if outer > _POOR_REMAINDER else ""


def _histogram(law: _Distribution) -> tuple[Array, Array]:
    """Standardised edges and masses of cells over which the tails change little."""

    def tails(t: Array) -> tuple[Array, Array]:
        """Points t, snapped to any lattice, and the tail away from the mean at each."""
        x = law.mean + law.sd * t
        if law.on_integers:
            x = np.floor(x)
            t = (x + 0.5 - law.mean) / law.sd
        values = np.empty(len(t))
        for side, tail in (t < 0, law.cdf), (t >= 0, law.sf):
            if side.any():
                values[side] = tail(x[side])
        return t, np.nan_to_num(values).clip(0, 1)

    low, high = (_tail_reach(law, lambda t: tails(t)[1], sign) for sign in (-1, 1))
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


def _tail_reach(law: _Distribution, tail: Callable[[Array], Array], sign: int) -> float:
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


# SciPy's numerical fallbacks, without their warnings


def _integral(function: Callable[..., Any], low: float, high: float, *args: Any) -> Any:
    """SciPy's `quad`, which with `full_output` returns its warnings as values."""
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


# Matching the tails of a histogram


def _fit_histogram(edges: Array, masses: Array) -> tuple[Mixture, float]:
    """Fit a fine histogram of zero mean and unit variance with few modes.

    Also returns the largest relative error of a tail probability.
    """
    centres = (edges[1:] + edges[:-1]) / 2
    beyond = BLUR * np.arange(0.5, 7, 0.5)
    held = np.flatnonzero(masses)
    x = np.concatenate([edges[held[0]] - beyond, edges, edges[held[-1] + 1] + beyond])
    t = (x[:, None] - centres) / BLUR
    target = _log_odds(special.ndtr(t) @ masses, special.ndtr(-t) @ masses)

    theta = np.array([[0.0], [0.0], [np.log(1 - _NARROWEST**2) / 2]])  # a Gaussian
    best, least = theta, np.inf
    for size in (1, *_SIZES):
        if size > 1:
            theta = _descend(_initial_modes(edges, masses, size), x, target)
        theta = _standardise(theta)
        error = np.abs(_misfit(theta, x, target).errors).max()
        if error < least:
            best, least = theta, error
        if least < _TOLERANCE:
            break
    weights, means, variances = _unpack(best)
    mixture = Mixture(weights, means[:, None], variances[:, None, None])
    return mixture, float(np.expm1(least))


def _log_odds(below: Array, above: Array) -> Array:
    """log(below / above), whose error is the relative error of the smaller tail."""
    return np.log((below + DEPTH) / (above + DEPTH))


def _unpack(theta: Array) -> tuple[Array, Array, Array]:
    """Weights, means and variances from (3, m) log weights, means and log widths."""
    return special.softmax(theta[0]), theta[1], np.exp(2 * theta[2]) + _NARROWEST**2


def _standardise(theta: Array) -> Array:
    """Make the mean exactly 0 and the variance exactly 1."""
    weights, means, variances = _unpack(theta)
    means = means - weights @ means
    floor = _NARROWEST**2
    scale = np.sqrt((1 - floor) / (weights @ (means**2 + variances) - floor))
    return np.array([theta[0], means * scale, theta[2] + np.log(scale)])


def _initial_modes(edges: Array, masses: Array, size: int) -> Array:
    """Parameters of one mode for each run of cells, evenly spaced in normal scores."""
    centres, widths = (edges[1:] + edges[:-1]) / 2, np.diff(edges)
    scores = special.ndtri(np.cumsum(np.r_[0, masses]).clip(DEPTH / 3, 1 - DEPTH / 3))
    # Detail finer than the blur needs no mode, and a gap ends a run.
    lengths = np.minimum(np.diff(scores), 0.4 * widths / BLUR)
    inside = np.abs(scores[1:] + scores[:-1]) < 11
    lengths += 0.3 * np.diff(np.arcsinh(edges)) * inside
    along = (np.cumsum(lengths) - lengths / 2) / lengths.sum()
    runs = np.minimum(along * size, size - 1).astype(int)
    members = (runs == np.unique(runs[masses > 0])[:, None]) * masses
    weights = members.sum(axis=1)
    means = members @ centres / weights
    spread = (members * ((centres - means[:, None]) ** 2 + widths**2 / 12)).sum(axis=1)
    return np.array([np.log(weights), means, np.log(2.5 * spread / weights) / 2])


def _misfit(theta: Array, x: Array, target: Array) -> Linearised:
    """Errors of the log odds at `x` and of two moments, and their Jacobian."""
    weights, means, variances = _unpack(theta)
    widths, free = np.sqrt(variances + BLUR**2), variances - _NARROWEST**2
    t = ((x[:, None] - means) / widths).clip(-12, 12)
    small = special.ndtr(-np.abs(t))
    lower, upper = np.where(t < 0, small, 1 - small), np.where(t < 0, 1 - small, small)
    below, above = (lower @ weights)[:, None], (upper @ weights)[:, None]
    by_weight = (lower - below) / (below + DEPTH) - (upper - above) / (above + DEPTH)
    by_mean = np.exp(-t * t / 2) / (-np.sqrt(2 * np.pi) * widths)
    by_mean *= 1 / (below + DEPTH) + 1 / (above + DEPTH)
    squares = means**2 + variances
    moments = np.array([weights @ means, weights @ squares - 1])
    of_moments = [
        [means - moments[0], np.ones_like(means), 0 * means],
        [squares - moments[1] - 1, 2 * means, 2 * free],
    ]
    of_tails = np.hstack([by_weight, by_mean, by_mean * t * (free / widths)])
    jacobian = np.vstack([of_tails, _MOMENT_WEIGHT * np.reshape(of_moments, (2, -1))])
    errors = np.r_[_log_odds(below, above)[:, 0] - target, _MOMENT_WEIGHT * moments]
    return Linearised(theta.ravel(), errors, jacobian * np.tile(weights, 3))


def _descend(theta: Array, x: Array, target: Array) -> Array:
    """Levenberg-Marquardt, with each mean stepping in units of its mode's width."""

    def linearise(flat: Array) -> Linearised:
        return _misfit(flat.reshape(3, -1), x, target)

    def units(flat: Array) -> Array:
        widths = np.sqrt(_unpack(flat.reshape(3, -1))[2] + BLUR**2)
        return np.concatenate([np.ones_like(widths), widths, np.ones_like(widths)])

    start, costs = linearise(theta), []
    steps = levenberg_marquardt(linearise, start, _DAMPING, units, max_step=1)
    for point, _ in islice(steps, _MAX_STEPS):
        costs.append(point.cost)
        stalled = len(costs) > _PATIENCE and point.cost > _STALL * costs[-1 - _PATIENCE]
        if np.abs(point.errors).max() < _AIM or stalled:
            break
    return point.parameters.reshape(3, -1)


# A data sheet's figures


def amplitudes(value: Any, name: str) -> Array:
    """Check for one non-negative amplitude, or one for each signal."""
    array = np.atleast_1d(checks.real_array(value, name))
    if array.ndim != 1 or not array.size:
        raise ValueError(f"{name} has shape {array.shape}; pass one for each signal")
    if (array < 0).any():
        raise ValueError(f"{name} holds {array.min():g}; it cannot be negative")
    return array


@cache
def unit_rounding() -> Mixture:
    """The mixture for the error of rounding to whole numbers: uniform on ±1/2."""
    return read_only(approximate_distribution(stats.uniform(-0.5, 1)))


def density_covariance(
    density: Any, dt: Any, bandwidth: float | None, plant: Any
) -> Array:
    """The covariance of white noise with a one-sided amplitude spectral `density`.

    A sensor's is density² * bandwidth. At the inputs of a continuous `plant`, it is
    the covariance that the states gather over one sample.
    """
    power, dt = amplitudes(density, "density") ** 2, checks.positive(dt, "dt")
    if plant is None:
        nyquist = 0.5 / dt
        band = nyquist if bandwidth is None else checks.positive(bandwidth, "bandwidth")
        if band < nyquist / 2:
            warn(
                f"bandwidth {band:g} lies far below half the sampling rate, "
                f"{nyquist:g}, so successive samples are correlated, which this noise "
                "ignores; omit bandwidth, and pass the sensor's filter to .filtered"
            )
        return np.diag(power * band)
    if bandwidth is not None:
        raise ValueError("bandwidth applies to a sensor; with plant=, omit it")
    if not isinstance(plant, ct.StateSpace) or plant.dt not in (0, None):
        raise ValueError(
            "plant must be a continuous StateSpace, since the noise acts between the "
            "samples; pass the plant as it was before .sample"
        )
    if len(power) != plant.ninputs:
        raise ValueError(
            f"density has {count(len(power), 'value')} but plant has "
            f"{count(plant.ninputs, 'input')}; pass one for each, with 0 where there "
            "is no noise"
        )
    A, B = (checks.real_array(getattr(plant, x), f"plant.{x}") for x in "AB")
    # A one-sided density puts half of its power at negative frequencies.
    return _van_loan(A, B * (power / 2) @ B.T, dt)


def _van_loan(A: Array, intensity: Array, dt: float) -> Array:
    """The integral of exp(At) intensity exp(A't) over one sample (Van Loan 1978).

    His matrix holds exp(-At), which overflows on a stiff plant. So it is taken over
    a short step, and the steps are then added up by doubling.
    """
    A, (scale, _) = matrix_balance(A, permute=False, separate=True)
    n, units = len(A), np.outer(scale, scale)
    size = np.abs(intensity / units).max(initial=0) or 1.0
    steps = 2 ** math.ceil(math.log2(max(np.abs(A).sum() * dt, 1)))
    blocks = np.block([[-A, intensity / units / size], [0 * A, A.T]])
    exponential = expm(blocks * (dt / steps))
    F = exponential[n:, n:].T
    _, _, cov = accumulate(F, np.zeros(n), symmetric(F @ exponential[:n, n:]), steps)
    return cov * units * size
