"""What users pass for a noise, as the arrays of a mixture Σ w_j N(μ_j, K_j).

With m modes in d dimensions, the weights w are (m,), the means μ are (m, d) and the
covariances K are (m, d, d). The layouts of scikit-learn and MATLAB are read too.
"""

from __future__ import annotations

from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from .._common import checks
from .._common.base import Array, count, warn
from .._numerics.mixture import Mixture
from .signals import read_samples
from .tables import is_pandas

_WEIGHT_ROUNDING = 2e-3  # by which the weights' sum may miss one
# Share of a variance that reg_covar may make up; this much halves a rate of 1e-3.
_MOST_REGULARISED = 0.1


def checked_mixture(
    weights: ArrayLike, means: ArrayLike, covariances: ArrayLike
) -> Mixture:
    """Check the arguments of `GMMNoise`, and normalise the weights."""
    w = np.atleast_1d(checks.real_array(weights, "weights").squeeze())
    if w.ndim != 1 or not w.size:
        raise ValueError(f"weights has shape {w.shape}; pass one weight for each mode")
    if (w < 0).any():
        raise ValueError(
            f"weights holds the negative value {w.min():g}; weights are probabilities"
        )
    if abs(w.sum() - 1) > _WEIGHT_ROUNDING:
        raise ValueError(f"weights sum to {w.sum():g}, not 1; divide them by their sum")
    m = len(w)

    mu = checks.real_array(means, "means")
    K = checks.real_array(covariances, "covariances")
    row = mu.shape == (1, m) and K.size == m  # as loadmat gives a flat array
    if row or (mu.ndim < 2 and (m == 1 or mu.size == m)):
        mu = mu.reshape(m, -1)
    if mu.ndim != 2 or len(mu) != m or not mu.size:
        fix = "; transpose it" if mu.ndim == 2 and mu.shape[1] == m else ""
        raise ValueError(
            f"means has shape {mu.shape} but must be ({m}, dimensions), a row for "
            f"each weight{fix}"
        )
    return Mixture(w / w.sum(), mu, _mode_covariances(K, *mu.shape))


def _mode_covariances(K: Array, m: int, d: int) -> Array:
    """The covariances as (m, d, d), if K has exactly one valid reading."""
    if K.shape == (m, d, d) and (m != d or m == 1):
        return checks.covariances(K, "covariances")
    valid: dict[str, Array] = {}
    problems = []
    for layout, stack in _readings(K, m, d).items():
        try:
            checked = checks.covariances(stack * np.ones((m, 1, 1)), "covariances")
        except ValueError as error:
            problems.append(f"read as {layout}, {error}")
            continue
        # Stacks that are symmetric with the modes first and last are the same stack.
        if K.shape == (m, d, d):
            return checked
        if not any(np.array_equal(checked, other) for other in valid.values()):
            valid[layout] = checked
    if len(valid) == 1:
        return valid.popitem()[1]
    wanted = f"{(m, d, d)}, a matrix for each mode that matches means"
    if valid:
        raise ValueError(
            f"covariances has shape {K.shape}, which could be {' or '.join(valid)}; "
            f"pass the shape {wanted}"
        )
    misshapen = f"covariances has shape {K.shape} but must be {wanted}"
    raise ValueError(". And ".join(problems) or misshapen)


def _readings(K: Array, m: int, d: int) -> dict[str, Array]:
    """K as matrices in each layout that fits its shape, by the layout's description."""
    readings, eye = {}, np.eye(d)
    if K.shape == (m, d, d):
        readings["a matrix for each mode"] = K
    if K.shape == (d, d, m):
        readings["matrices along the last axis, as in MATLAB"] = np.moveaxis(K, 2, 0)
    if K.shape == (d, d) or K.size == d == 1:
        readings["one matrix for all modes"] = K.reshape(d, d)
    if K.shape == (m, d):
        readings["a row of variances for each mode"] = K[:, None] * eye
    if K.shape == (1, d, m):
        readings["variances along the last axis, as in MATLAB"] = K.T * eye
    if K.shape in [(d,), (1, d)]:
        readings["one row of variances for all modes"] = K * eye
    if K.shape in [(m,), (m, 1), (1, m)]:
        readings["one variance for each mode"] = K.reshape(m, 1, 1) * eye
    return readings


def stored_mixture(stored: Any) -> Mixture:
    """Check a mixture from a file, and keep its bits: normalising could change one."""
    if isinstance(stored, Mixture):
        return stored
    arrays = Mixture(*(checks.real_array(stored[key], key) for key in Mixture._fields))
    if not arrays.means.size:  # the process noise of a plant without states
        return Mixture.gaussian(np.zeros(0), np.zeros((0, 0)))
    checked = checked_mixture(*arrays)
    shape = checked.covariances.shape
    if arrays.covariances.size != checked.covariances.size:  # a file gives every mode
        raise ValueError(
            f"covariances has shape {arrays.covariances.shape}, not {shape}"
        )
    exact = all(
        a.shape == b.shape and np.abs(a - b).max() <= 1e-12 * np.abs(b).max()
        for a, b in zip(arrays, checked, strict=True)
    )
    return arrays if exact else checked


def checked_covariance(cov: ArrayLike, name: str) -> Array:
    """Check one covariance: a matrix, a row or column of variances, or a variance."""
    array = checks.real_array(cov, name)
    if array.ndim < 2 or (array.ndim == 2 and 1 in array.shape):
        array = np.diag(array.ravel())
    if array.ndim != 2 or array.shape[0] != array.shape[1] or not array.size:
        raise ValueError(
            f"{name} has shape {array.shape}; a covariance is a square matrix"
        )
    return checks.covariances(array[None], name)[0]


def covariance_labels(cov: Any) -> list[str]:
    """The signals that a pandas covariance, or Series of variances, names."""
    labels = list(cov.axes[-1]) if is_pandas(cov) else []
    return labels if all(isinstance(label, str) for label in labels) else []


def checked_map(M: ArrayLike, dim: int) -> Array:
    """Check the matrix M of a transformed noise M v, and give it as (rows, dim)."""
    array = checks.real_array(M, "M")
    if array.ndim == 0:
        array = array * np.eye(dim)
    elif array.ndim == 1:
        array = array[:, None] if dim == 1 else array[None]
    if array.ndim != 2 or array.shape[1] != dim or not array.size:
        fix = "; transpose it" if array.shape[0] == dim else ""
        raise ValueError(
            f"M has shape {array.shape} but needs a column for each of the "
            f"noise's {count(dim, 'dimension')}{fix}"
        )
    return array


def checked_samples(samples: ArrayLike) -> Array:
    """Check noise samples, and give them as samples x dimensions."""
    data = checks.real_array(read_samples(samples)[0], "samples")
    if data.ndim == 1 or (data.ndim == 2 and len(data) == 1):
        data = data.reshape(-1, 1)
    if data.ndim != 2 or not data.size:
        raise ValueError(f"samples has shape {data.shape}; pass samples x dimensions")
    if len(data) <= data.shape[1]:
        raise ValueError(
            f"samples has shape {data.shape}: no more samples than dimensions; noise "
            "samples are samples x dimensions, so transpose it or record more"
        )
    return data


def checked_points(x: ArrayLike, dim: int) -> tuple[Array, tuple[int, ...]]:
    """Give the points of a density as (n, dim), and the shape of the result."""
    points = checks.real_array(x, "x")
    if dim == 1 and (points.ndim < 2 or points.shape[-1] != 1):
        points = points[..., None]
    if points.shape[-1:] != (dim,):
        fix = "; transpose it" if points.shape[:1] == (dim,) else ""
        raise ValueError(
            f"x has shape {points.shape} but its last axis must hold the {dim} "
            f"dimensions{fix}"
        )
    return points.reshape(-1, dim), points.shape[:-1]


def sklearn_parameters(model: Any) -> tuple[Array, Array, Array]:
    """Weights, means and full covariances of a fitted scikit-learn mixture."""
    if not hasattr(model, "covariance_type"):
        raise TypeError(
            f"model is a {type(model).__name__}; pass a fitted GaussianMixture"
        )
    if not hasattr(model, "covariances_"):
        raise ValueError("model is not fitted; call model.fit(samples) first")
    (m, d), K = model.means_.shape, np.asarray(model.covariances_)
    if model.covariance_type == "tied":
        K = np.broadcast_to(K, (m, d, d))
    elif model.covariance_type != "full":
        K = K.reshape(m, -1, 1) * np.eye(d)
    # scikit-learn adds `reg_covar` to every variance, whatever the signals' units.
    added = getattr(model, "reg_covar", 0)
    values, vectors = np.linalg.eigh(K)
    mode = int(values[:, 0].argmin())
    if added > max(_MOST_REGULARISED * values[mode, 0], 0):
        share = added / max(values[mode, 0], added)
        warn(
            f"model has reg_covar={added:g}, which makes up {share:.0%} of the "
            f"variance of mode {mode} along dimension "
            f"{np.abs(vectors[mode, :, 0]).argmax()}, so the noise is wider there than "
            "the samples; fit again with a far smaller reg_covar, or with "
            "GMMNoise.fit, which does not depend on units"
        )
    return model.weights_, model.means_, K
