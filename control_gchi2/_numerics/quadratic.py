"""P(|w|^2 > x) for many Gaussian vectors w at once, by Laplace inversion.

Along the axes of its covariance, w has variances lam_i and means b_i. So |w|^2 has the
moment generating function, and the tail,

    MGF(s) = prod_i (1 - 2 s lam_i)^(-1/2) exp(s b_i^2 / (1 - 2 s lam_i)),
    P(|w|^2 > x) = 1 / (2 pi i) * integral of MGF(s) exp(-s x) / s ds,

on a hyperbola through the saddle point. For mode j, this is 1 - M_j in Theorem 1.
"""

from __future__ import annotations

from typing import NamedTuple

import numpy as np
from scipy.special import chdtrc, ndtr
from scipy.stats import ncx2

from .._common.base import Array
from .roots import ATOM_SLACK

# Variances that are round-off: relative to a Gaussian's largest, and absolute.
_VARIANCE_RTOL, _VARIANCE_ATOL = 1e-15, 1e-22
_UNDERFLOW_DEVIATIONS = 39  # where the normal tail falls below the smallest float
_CERTAIN_DEVIATIONS = 9  # where it falls below the round-off of one
_HOPELESS_EXPONENT = -3000  # four times that of the smallest float
_BLOCK_FLOATS = 16384  # nodes x Gaussians at a time, so that they stay in the cache
# Gaussians from which, and outputs up to which, `_diagonalise` beats LAPACK.
_MANY, _MOST_OUTPUTS = 500, 40
_NARROW = 1e-4  # a variance, over the mean of |w|^2, that needs double precision
_MAX_SADDLE_STEPS = 400  # every fourth bisects, and 100 halvings exhaust a float
_SADDLE_MISS = 0.01  # squared distance from the saddle, in its widths, that will do


class Rule(NamedTuple):
    """Trapezoid rule on a hyperbola through the saddle point."""

    nodes: Array  # (nodes, 1), from the saddle point, in units of its width
    weights: Array  # (nodes,)
    dtype: type[np.floating]
    rtol: float  # measured against closed forms, with a margin


def _rule(
    step: float, size: int, width: float, dtype: type[np.floating], rtol: float
) -> Rule:
    # Every factor decays along rays between 45 and 90 degrees, so the hyperbola
    # leaves between them and the rule converges geometrically for any spectrum.
    y, angle = (np.arange(size) + 0.5) * step, np.pi / 8
    nodes = width * (np.sin(angle) * (np.cosh(y) - 1) + 1j * np.cos(angle) * np.sinh(y))
    slopes = width * (np.sin(angle) * np.sinh(y) + 1j * np.cos(angle) * np.cosh(y))
    return Rule(nodes[:, None], slopes * step / (1j * np.pi), dtype, rtol)


PRECISE = _rule(step=0.075, size=76, width=1.5, dtype=np.float64, rtol=2e-9)
QUICK = _rule(step=0.25, size=18, width=2.0, dtype=np.float32, rtol=1e-4)


class Spectra(NamedTuple):
    """|w|^2 = sum_i (sqrt(variances_i) g_i + sqrt(shifts_i))^2 for N Gaussians w."""

    variances: Array  # (p, N), with the largest last
    shifts: Array  # (p, N), the squared means along the same axes

    @classmethod
    def of(cls, means: Array, covs: Array) -> Spectra:
        """Diagonalise (N, p) means and (N, p, p) covariances."""
        if means.shape[1] == 1:
            values, along = covs[:, 0], means
        else:
            values, vectors = np.linalg.eigh(covs)
            along = np.einsum("nab,na->nb", vectors, means)
        round_off = _VARIANCE_RTOL * values[:, -1:] + _VARIANCE_ATOL
        values = np.where(values > round_off, values, 0)
        return cls(np.ascontiguousarray(values.T), np.ascontiguousarray(along.T**2))

    @classmethod
    def for_rule(cls, means: Array, covs: Array, rule: Rule) -> Spectra:
        """Like `of`, but faster where single precision is enough for the rule."""
        size, p = means.shape
        if rule.dtype is np.float64 or size < _MANY or not 1 < p <= _MOST_OUTPUTS:
            return cls.of(means, covs)
        values, along, converged = _diagonalise(means, covs)
        widest, each = values.argmax(axis=0), np.arange(size)
        for array in values, along:  # swap the largest variance into the last place
            array[-1], array[widest, each] = array[widest, each], array[-1].copy()
        shifts = along**2
        narrow = values.min(axis=0) <= _NARROW * (values + shifts).sum(axis=0)
        redo = np.flatnonzero(narrow | ~converged)
        values[:, redo], shifts[:, redo] = cls.of(means[redo], covs[redo])
        return cls(values, shifts)

    def tails(self, x: float, rule: Rule) -> tuple[Array, Array]:
        """Each Gaussian's P(|w|^2 > x) and density of |w|^2 at x > 0."""
        variances, shifts = self
        least = np.where(variances > 0, 0, shifts).sum(axis=0)  # that |w|^2 can be
        length, width = np.sqrt(shifts.sum(axis=0)), np.sqrt(variances[-1])
        tail = (length**2 > x * (1 + ATOM_SLACK)) | ((least >= x) & (width > 0))
        tail, density = tail.astype(float), np.zeros(len(tail))
        # Further from the sphere than this, the tail is 0 or 1 to the last digit.
        reach = (_UNDERFLOW_DEVIATIONS + len(shifts) ** 0.5) * width
        near = np.abs(length - x**0.5) < reach
        undecided = np.flatnonzero(near & (least < x))
        block_size = max(64, _BLOCK_FLOATS // len(rule.nodes))
        for start in range(0, len(undecided), 8 * block_size):
            index = undecided[start : start + 8 * block_size]
            lam, b2 = variances[:, index], shifts[:, index]
            if len(lam) == 1:
                tail[index], density[index] = _scalar_tails(lam[0], b2[0], x)
            else:
                tail[index], density[index] = _invert(lam, b2, x, rule, block_size)
        return tail, density


def spherical_tail(x: Array | float, dof: int, shift: Array | float) -> Array:
    """P(|w|^2 > x) for w with unit covariance, and a mean of squared length `shift`."""
    if not np.any(shift):
        return chdtrc(dof, x + 0 * shift)
    # SciPy's series is slow, or overflows, where the answer is plain.
    certain = np.sqrt(shift) > np.sqrt(x) + _CERTAIN_DEVIATIONS
    return np.where(certain, 1, ncx2.sf(x, dof, np.where(certain, 1, shift)))


def _scalar_tails(variance: Array, shift: Array, x: float) -> tuple[Array, Array]:
    """Tails and densities in one dimension, from the normal distribution."""
    ends = (np.sqrt(shift) * [[1], [-1]] - np.sqrt(x)) / np.sqrt(variance)
    density = np.exp(-(ends**2) / 2).sum(axis=0) / np.sqrt(8 * np.pi * x * variance)
    return ndtr(ends).sum(axis=0), density


def _saddle(lam: Array, b2: Array, x: float) -> Array:
    """Where MGF(s) exp(-s x) / |s| is least, on the side of the smaller tail."""
    gap = x - (lam + b2).sum(axis=0)
    variance = 2 * (lam * (lam + 2 * b2)).sum(axis=0)
    upper, edge = gap > 0, 0.5 / lam[-1]
    size = (np.abs(gap) + np.sqrt(gap**2 + 4 * variance)) / (2 * variance)
    s = np.where(upper, size / (1 + size / edge), -size)
    low, high = np.where(upper, 0, -np.inf), np.where(upper, edge * (1 - 1e-12), 0)
    for iteration in range(_MAX_SADDLE_STEPS):
        t = 1 / (1 - 2 * s * lam)
        a, c = lam * t, b2 * t * t
        slope = (a + c).sum(axis=0) - x - 1 / s
        curvature = 2 * (a * (a + 2 * c)).sum(axis=0) + 1 / s**2
        # Past these values the tail is 0 or 1 to the last digit, wherever s is.
        hopeless = s * ((b2 * t).sum(axis=0) - x) < _HOPELESS_EXPONENT
        moving = (slope**2 > _SADDLE_MISS * curvature) & ~hopeless
        if not moving.any():
            break
        low, high = np.where(slope < 0, s, low), np.where(slope > 0, s, high)
        # Newton's step in 1 / (edge - s), in which the slope is nearly linear.
        step = -slope / curvature
        new = s + step / np.maximum(1 + 2 * a[-1] * step, 1e-3)
        fallback = np.where(np.isinf(low), 4 * s, (low + high) / 2)
        # Newton alone can leap and then crawl back, so bisect now and then as well.
        inside = (np.maximum(low, 4 * s * ~upper) < new) & (new < high)
        trusted = inside & (iteration % 4 < 3)
        s = np.where(moving, np.where(trusted, new, fallback), s)
    return s


def _invert(
    lam: Array, b2: Array, x: float, rule: Rule, block_size: int
) -> tuple[Array, Array]:
    """Tails and densities, for (p, N) variances `lam` and squared means `b2`."""
    s = _saddle(lam, b2, x)
    t = 1 / (1 - 2 * s * lam)
    a, c = 2 * lam * t, b2 * t * t
    width = ((a * (a / 2 + 2 * c)).sum(axis=0) + 1 / s**2) ** -0.5
    height = np.exp(np.log(t).sum(axis=0) / 2 + s * ((b2 * t).sum(axis=0) - x))
    # Everything in units of the saddle's width, where single precision is enough.
    live = height > 0
    a, c, drift = (
        (v * width * live).astype(rule.dtype) for v in (a, c, c.sum(axis=0) - x)
    )
    re, im = rule.nodes.real.astype(rule.dtype), rule.nodes.imag.astype(rule.dtype)
    tail, density = np.empty(len(s)), np.empty(len(s))
    for start in range(0, len(s), block_size):
        part = slice(start, start + block_size)
        values = _relative_mgf(a[:, part], c[:, part], drift[part], re, im)
        density[part] = (rule.weights @ values).real
        nodes = s[part] / width[part] + rule.nodes
        tail[part] = (rule.weights @ (values / nodes)).real
    tail = np.clip(tail * height + (s < 0), 0, 1)
    return tail, np.maximum(density, 0) * height * width


def _relative_mgf(a: Array, c: Array, drift: Array, re: Array, im: Array) -> Array:
    """exp(drift d + sum(c a d^2 / (1 - a d) - log(1 - a d) / 2)) at d = re + i im.

    In real arithmetic, which NumPy vectorises far better than complex logarithms.
    """
    logs, angles, real, imag = np.zeros((4, len(re), len(drift)), a.dtype)
    for a_i, ca_i in zip(a, c * a, strict=True):
        u, v = 1 - a_i * re, a_i * im
        modulus = u * u + v * v
        logs += np.log(modulus)
        angles += np.arctan2(v, u)
        factor = ca_i / modulus
        real += factor * u
        imag += factor * v
    re2, im2 = re * re - im * im, 2 * re * im
    size = np.exp(drift * re + re2 * real - im2 * imag - logs / 4)
    phase = drift * im + re2 * imag + im2 * real + angles / 2
    return size * np.cos(phase) + 1j * (size * np.sin(phase))


# Diagonalising thousands of small covariances side by side, in single precision.
# LAPACK takes one matrix at a time, and forms eigenvectors that a tail does not need.
# Here each step of the same algorithm is one array operation over all the matrices.

_DEFLATED = 2e-6  # an off-diagonal entry that counts as zero, relative to the trace
_STRAGGLERS = 0.005  # share of the matrices that does not earn another sweep
_MAX_SWEEPS = 6  # for one eigenvalue; convergence is cubic
_TINY = 1e-15  # keeps zero from being divided by zero; its square is still a float32


def _diagonalise(means: Array, covs: Array) -> tuple[Array, Array, Array]:
    """The (p, N) eigenvalues of (N, p, p) covariances, and the means along their axes.

    The third result says which have converged, to about 1e-6 of the trace.
    """
    scale = np.einsum("naa->n", covs) + 1e-300
    matrices = np.empty(covs.shape[::-1], np.float32)
    np.divide(covs.T, scale, out=matrices, casting="same_kind")
    along = np.array(means.T, np.float32, order="C")
    diagonal, beside = _tridiagonal(matrices, along)
    stragglers = _STRAGGLERS * len(means)
    for first in range(len(beside)):
        for _ in range(_MAX_SWEEPS):
            if np.count_nonzero(np.abs(beside[first]) > _DEFLATED) <= stragglers:
                break
            _ql_step(diagonal[first:], beside[first:], along[first:])
    converged = np.abs(beside).max(axis=0) <= _DEFLATED
    return diagonal * scale, along.astype(float), converged


def _tridiagonal(matrices: Array, vectors: Array) -> tuple[Array, Array]:
    """Householder's reduction of (p, p, N) matrices to diagonal and off-diagonal.

    The (p, N) vectors are reflected with them, in place.
    """
    p = len(matrices)
    beside = np.empty_like(vectors[1:])
    for k in range(p - 2):
        v = matrices[k, k + 1 :]
        trailing = matrices[k + 1 :, k + 1 :]
        turned = vectors[k + 1 :]
        v[0] += np.copysign(_TINY, v[0])
        length = np.copysign(np.sqrt(np.einsum("an,an->n", v, v)), v[0])
        beside[k] = -length
        v[0] += length
        v /= np.sqrt(length * v[0])  # so that the reflection is I - v v'
        w = np.einsum("abn,bn->an", trailing, v)
        w -= np.einsum("an,an->n", w, v) / 2 * v
        for row, v_a, w_a in zip(trailing, v, w, strict=True):
            row -= v_a * w + w_a * v
        turned -= np.einsum("an,an->n", turned, v) * v
    beside[-1] = matrices[-2, -1]
    return np.einsum("aan->an", matrices).copy(), beside


def _ql_step(d: Array, e: Array, z: Array) -> None:
    """One QL step in place on the diagonal d, off-diagonal e and vectors z.

    Wilkinson's shift drives e[0] to zero. It is explicit, to survive other zeros in e.
    """
    e += np.copysign(_TINY, e)
    squares, half = e * e, (d[1] - d[0]) / 2
    root = np.copysign(np.sqrt(half**2 + squares[0]), half)
    shift = d[0] - squares[0] / (half + root)
    d -= shift
    pivot, carried, cos, sin = d[-1], z[-1], np.float32(1), np.float32(0)
    for i in reversed(range(len(e))):
        g, h = cos * e[i], cos * pivot
        r = np.sqrt(pivot * pivot + squares[i])
        if i + 1 < len(e):
            np.multiply(sin, r, out=e[i + 1])
        cos, sin = pivot / r, e[i] / r
        pivot = cos * d[i] - sin * g
        np.add(h, d[i] - pivot * cos, out=d[i + 1])
        carried, z[i + 1] = cos * z[i] - sin * carried, sin * z[i] + cos * carried
    d[0], e[0], z[0] = cos * pivot, sin * pivot, carried
    d += shift
