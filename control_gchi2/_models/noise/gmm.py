"""The public noise model."""

from __future__ import annotations

import math
from collections.abc import Iterable
from functools import cached_property, reduce
from typing import Any, Self

import control as ct
import numpy as np
from numpy.typing import ArrayLike

from ..._core import checks, limits
from ..._core.base import Array, Seed, count, read_only, summary
from ..._core.dynamics import Dynamics
from ..._core.linalg import deviations, symmetric
from ..._core.progress import takes_progress
from ..._data.signals import read_samples
from ..._probability.mixture import Mixture
from . import arguments, datasheet
from .algebra import Noise, labelled
from .approximate import approximate_distribution
from .evidence import Evidence, weakest_evidence, with_evidence
from .filtered import FilteredNoise, filtered
from .fit import fit_mixture
from .process import Factor, Process
from .reduce import reduced_sum, reducer


class GMMNoise(Noise):
    """Noise that is independent from step to step and a mixture of Gaussians.

    Each sample comes from mode j, a Gaussian with mean ``means[j]`` and
    covariance ``covariances[j]``, with probability ``weights[j]``.

    ``a + b`` is the sum of two independent noises. ``2 * a`` has twice the standard
    deviation, and an array scales each dimension.

    Parameters
    ----------
    weights : array_like, shape (m,)
        Probabilities of the modes. A sum within 0.002 of 1 is normalised.
    means : array_like, shape (m, d)
        May be flat for one dimension.
    covariances : array_like, shape (m, d, d)
        May be flat (variances) for one dimension, and may be singular. A zero
        covariance is a point mass. The layouts of scikit-learn and of MATLAB's
        ``gmdistribution``, such as (d, d, m), are taken if only one reading is valid.

    Attributes
    ----------
    mean : ndarray, shape (d,)
    cov : ndarray, shape (d, d)
    dim : int

    See Also
    --------
    FilteredNoise : Noise that is correlated over time.

    Examples
    --------
    A sensor with 5% outliers:

    >>> noise = gc.GMMNoise([0.95, 0.05], [0, 0], [1, 25])
    >>> noise.cov
    array([[2.2]])

    The same in other units, with a converter's rounding added:

    >>> (0.1 * noise + gc.GMMNoise.quantiser(0.06)).cov
    array([[0.0223]])
    """

    _factors: tuple[Factor, ...]

    def __init__(
        self, weights: ArrayLike, means: ArrayLike, covariances: ArrayLike
    ) -> None:
        mixture = arguments.checked_mixture(weights, means, covariances)
        self._hold([Factor(np.eye(mixture.means.shape[1]), mixture)])

    def _hold(self, factors: Iterable[Factor]) -> None:
        factors = tuple(factors)
        dim = len(factors[0].matrix)
        mean, cov = np.zeros(dim), np.zeros((dim, dim))
        for matrix, mixture in factors:
            own_mean, own_cov = mixture.moments()
            mean += matrix @ own_mean
            cov += matrix @ own_cov @ matrix.T
        self._set(_factors=factors, dim=dim, mean=mean, cov=symmetric(cov))

    @classmethod
    def _from_factors(cls, factors: Iterable[Factor]) -> Self:
        noise = cls.__new__(cls)
        noise._hold(factors)
        return noise

    @classmethod
    def _from_mixture(cls, mixture: Mixture) -> Self:
        return cls._from_factors([Factor(np.eye(mixture.means.shape[1]), mixture)])

    @classmethod
    def gaussian(cls, cov: ArrayLike, mean: ArrayLike | None = None) -> Self:
        """Make Gaussian noise.

        Parameters
        ----------
        cov : array_like
            A covariance matrix, a flat array of variances, or one variance. The labels
            of a DataFrame or a Series are kept, as in `fit`.
        mean : array_like, optional
            Zero by default.

        Returns
        -------
        GMMNoise

        Examples
        --------
        >>> gc.GMMNoise.gaussian([1, 4], mean=[0, 0.5])
        GMMNoise: 1 mode, 2 dimensions
          mean  [0.  0.5]
          std   [1. 2.]
        """
        K = arguments.checked_covariance(cov, "cov")
        mu = np.zeros(len(K))
        if mean is not None:
            mu = checks.vector(mean, "mean", len(K), "dimensions of cov")
        noise = cls._from_mixture(Mixture.gaussian(mu, K))
        return labelled(noise, arguments.covariance_labels(cov))

    @classmethod
    @takes_progress
    def fit(
        cls,
        samples: ArrayLike,
        n_modes: int | None = None,
        *,
        rng: Seed = 0,
        progress: bool | None = None,
    ) -> Self:
        """Fit a mixture to samples of the noise, with care for the tails.

        The fit does not depend on units, and does not collapse onto the levels
        of quantised data. It remembers the number of samples, so a detector's
        ``false_alarm_rate.interval`` allows for what they leave open.

        Parameters
        ----------
        samples : array_like or DataFrame, shape (n, d) or (n,)
            Column labels are kept, and a plant finds its signals among them by name.
            `transform` and `independent` go by position, and drop them.
        n_modes : int, optional
            Chosen from the data by default.
        rng : int or numpy.random.Generator, optional
            Seeds the starting points. The default repeats the same fit.
        progress : bool, optional
            Show a progress bar, as in `tune_detector`.

        Returns
        -------
        GMMNoise

        See Also
        --------
        identify_noise : For logs of a plant's outputs and inputs.

        Examples
        --------
        >>> noise = gc.GMMNoise([0.95, 0.05], [0, 0], [1, 25])
        >>> fitted = gc.GMMNoise.fit(noise.sample(2000, rng=0), 2)
        >>> np.sort(fitted.weights).round(2)
        array([0.05, 0.95])
        """
        rows, labels = read_samples(samples)
        data = arguments.checked_samples(rows)
        if n_modes is not None:
            n_modes = checks.integer(n_modes, "n_modes")
        mixture = fit_mixture(data, n_modes, np.random.default_rng(rng))
        evidence = Evidence(len(data), direct=True)
        return labelled(cls._from_mixture(with_evidence(mixture, evidence)), labels)

    @classmethod
    def from_sklearn(cls, model: Any) -> Self:
        """Take over a fitted scikit-learn mixture.

        Parameters
        ----------
        model : sklearn.mixture.GaussianMixture or BayesianGaussianMixture
            With any covariance type.

        Returns
        -------
        GMMNoise

        Warns
        -----
        AccuracyWarning
            If the model's ``reg_covar`` makes up over a tenth of a variance.

        Examples
        --------
        >>> from sklearn.mixture import GaussianMixture
        >>> model = GaussianMixture(2, random_state=0).fit([[0], [2], [10], [12]])
        >>> noise = gc.GMMNoise.from_sklearn(model)
        >>> noise.mean.round(2), noise.cov.round(2)
        (array([6.]), array([[26.]]))
        """
        return cls(*arguments.sklearn_parameters(model))

    @classmethod
    def from_distribution(cls, dist: Any) -> Self:
        """Approximate a SciPy distribution deterministically, tails included.

        Parameters
        ----------
        dist : scipy.stats distribution
            Old or new style, continuous or discrete, with a finite variance.
            ``vonmises`` is taken over one turn, centred on its ``loc``.

        Returns
        -------
        GMMNoise
            With the distribution's mean and variance.

        Examples
        --------
        >>> from scipy import stats
        >>> noise = gc.GMMNoise.from_distribution(stats.laplace())
        >>> print(f"{gc.false_alarm_rate(noise, 50):.2e}, exactly {np.exp(-10):.2e}")
        4.55e-05, exactly 4.54e-05
        """
        return cls._from_mixture(approximate_distribution(dist))

    @classmethod
    def quantiser(cls, step: ArrayLike) -> Self:
        """Make the rounding error of an encoder or a converter.

        The error is taken as uniform within half a step, and independent from sample
        to sample. That holds while the signal moves by a step or more between
        samples, or carries other noise of half a step or more.

        Parameters
        ----------
        step : float or array_like
            The value of one count, or one for each of several signals.

        Returns
        -------
        GMMNoise

        Examples
        --------
        >>> gc.GMMNoise.quantiser(0.6).cov
        array([[0.03]])
        """
        steps = datasheet.amplitudes(step, "step")
        return cls._from_factors(
            Factor(column[:, None], datasheet.unit_rounding())
            for column in np.diag(steps)
        )

    @classmethod
    def from_density(
        cls,
        density: ArrayLike,
        dt: float,
        *,
        bandwidth: float | None = None,
        plant: ct.StateSpace | None = None,
    ) -> Self:
        """Make Gaussian noise from a noise density, in units per root hertz.

        The density is one-sided, as on a data sheet. A continuous white noise of
        intensity q, as `control.lqe` takes it, has the density ``sqrt(2 * q)``.

        Parameters
        ----------
        density : float or array_like
            One for each sensor, or for each input of `plant`.
        dt : float
            The sample time in seconds.
        bandwidth : float, optional
            A sensor's noise bandwidth in hertz; half the sampling rate by default.
            The variance is ``density**2 * bandwidth``.
        plant : control.StateSpace, optional
            A continuous plant on whose inputs the noise acts. The result is then the
            process noise of ``plant.sample(dt)``, by Van Loan's method.

        Returns
        -------
        GMMNoise

        Examples
        --------
        A sensor with 0.01 units per root hertz, sampled at 1 kHz:

        >>> gc.GMMNoise.from_density(0.01, 1e-3).cov
        array([[0.05]])

        The same noise on the input of an integrator:

        >>> gc.GMMNoise.from_density(0.01, 1e-3, plant=ct.ss(0, 1, 1, 0)).cov
        array([[5.e-08]])
        """
        cov = datasheet.density_covariance(density, dt, bandwidth, plant)
        return cls._from_mixture(Mixture.gaussian(np.zeros(len(cov)), cov))

    @classmethod
    def independent(cls, *noises: Noise | ArrayLike) -> Any:
        """Stack independent noises into one, such as a noise for each sensor.

        The parts are held apart, so the cost does not grow with the product of
        their numbers of modes.

        Parameters
        ----------
        *noises : GMMNoise, FilteredNoise or array_like
            A plain covariance means Gaussian noise.

        Returns
        -------
        GMMNoise or FilteredNoise
            The latter if any part is filtered.

        Examples
        --------
        >>> sensor = gc.GMMNoise([0.9, 0.09, 0.01], [0, 0, 0], [1, 4, 100])
        >>> gc.GMMNoise.independent(*[sensor] * 20).n_modes
        3486784401
        """
        if not noises:
            raise ValueError("noises is empty; pass at least one noise")
        return _stacked([as_noise(x, f"noises[{i}]") for i, x in enumerate(noises)])

    def filtered(self, shaping: ct.StateSpace | ct.TransferFunction) -> FilteredNoise:
        """Give this noise after a filter, which correlates it over time.

        Parameters
        ----------
        shaping : control.StateSpace or control.TransferFunction
            Stable and discrete, with an input for each dimension. A filter with one
            input and one output acts on each dimension.

        Returns
        -------
        FilteredNoise

        Examples
        --------
        A Gauss-Markov drift, d[k+1] = 0.8 d[k] + noise:

        >>> gc.GMMNoise.gaussian(0.36).filtered(ct.ss(0.8, 1, 1, 0, dt=0.1)).cov
        array([[1.]])
        """
        return filtered(self, shaping)

    def _plus(self, other: Noise) -> Any:
        if not isinstance(other, GMMNoise):
            return other._plus(self)
        return self._from_factors([*self._factors, *other._factors])

    @cached_property
    def _process(self) -> Process:  # type: ignore[override]
        sources = [factor.mixture for factor in self._factors]
        return Process(Dynamics.static(self._mixing()), sources)

    def transform(self, M: ArrayLike) -> Self:
        """Give the noise ``M @ x``.

        Parameters
        ----------
        M : array_like, shape (k, d)
            For example ``sys.B``, to move a noise from the inputs to the states.
            A number scales the noise.

        Returns
        -------
        GMMNoise

        Examples
        --------
        A noise on the input of a plant with two states:

        >>> gc.GMMNoise.gaussian(4).transform([[0.5], [1]]).cov
        array([[1., 2.],
               [2., 4.]])
        """
        array = arguments.checked_map(M, self.dim)
        return self._from_factors(Factor(array @ G, mix) for G, mix in self._factors)

    @takes_progress
    def reduce(
        self,
        n_modes: int | None = None,
        *,
        d_mu: float | None = None,
        d_K: float | None = None,
        progress: bool | None = None,
    ) -> Self:
        """Merge modes, keeping the mean and the covariance.

        With no argument, modes merge when they differ by less than 1.7% of the
        standard deviation and 0.5% of the variance, and at most 1,000 remain.

        Parameters
        ----------
        n_modes : int, optional
            Merge down to this many, by a form of Runnalls' cost that spares
            rare, wide modes.
        d_mu, d_K : float, optional
            Merge modes whose means differ by at most `d_mu` and whose covariances
            differ by at most `d_K` (Euclidean and Frobenius norms).
        progress : bool, optional
            Show a progress bar, as in `tune_detector`.

        Returns
        -------
        GMMNoise

        References
        ----------
        N. Hashemi and J. Ruths, "Generalized chi-squared detector for LTI systems with
        non-Gaussian noise".

        Examples
        --------
        >>> noise = gc.GMMNoise([0.5, 0.49, 0.01], [0, 0, 0], [1, 1.2, 100])
        >>> noise.reduce(2)
        GMMNoise: 2 modes, 1 dimension
          mean        [0.]
          std         [1.445]
          weights     [0.99 0.01]
          mode means  [0. 0.]
          mode stds   [ 1.0483 10.    ]
        """
        merge = reducer(self.cov, n_modes, d_mu, d_K)
        reduced = reduced_sum(self._parts(), merge)
        evidence = weakest_evidence(mixture for _, mixture in self._factors)
        return labelled(
            self._from_mixture(with_evidence(reduced, evidence)), self._labels
        )

    @property
    def n_modes(self) -> int:
        """Number of modes."""
        return math.prod(len(mixture.weights) for _, mixture in self._factors)

    @property
    def weights(self) -> Array:
        """Probabilities of the modes, shape (m,)."""
        return read_only(self._flat.weights)

    @property
    def means(self) -> Array:
        """Means of the modes, shape (m, d)."""
        return read_only(self._flat.means)

    @property
    def covariances(self) -> Array:
        """Covariances of the modes, shape (m, d, d)."""
        return read_only(self._flat.covariances)

    def _mixing(self) -> Array:
        """The matrix from the stacked sources to the noise."""
        return np.hstack([matrix for matrix, _ in self._factors])

    def _parts(self) -> list[Mixture]:
        return [mixture.transform(matrix) for matrix, mixture in self._factors]

    @cached_property
    def _flat(self) -> Mixture:
        limit = limits.modes_that_fit(self.dim)
        fix = "tuning does not need them listed, and reduce(n_modes) gives fewer"
        limits.check(self.n_modes, limit, "mode", "the noise", fix)
        return reduce(Mixture.convolve, self._parts())

    def logpdf(self, x: ArrayLike) -> Any:
        """Evaluate the logarithm of the density.

        If the whole noise lies in a subspace, this is the density within it. A
        mode that is flatter still, such as a point mass, has an infinite density
        on its support and none elsewhere.

        Parameters
        ----------
        x : array_like, shape (..., d)
            May be flat for one dimension.

        Returns
        -------
        float or ndarray

        Examples
        --------
        Far out, where the density itself is too small for a float:

        >>> noise = gc.GMMNoise([0.95, 0.05], [0, 0], [1, 25])
        >>> print(noise.pdf(500), noise.logpdf(500).round(1))
        0.0 -5005.5
        """
        points, shape = arguments.checked_points(x, self.dim)
        mixing = self._mixing()
        square = len(self._factors) > 1 and mixing.shape[1] == self.dim
        sign, volume = np.linalg.slogdet(mixing) if square else (0, 0)
        if not sign:
            return self._flat.logpdf(points).reshape(shape)[()]
        # The parts can be recovered from x, so the density is a product.
        edges = np.cumsum([matrix.shape[1] for matrix, _ in self._factors])[:-1]
        sources = np.split(np.linalg.solve(mixing, points.T), edges)
        logs = np.array(
            [f.mixture.logpdf(s.T) for f, s in zip(self._factors, sources, strict=True)]
        )
        logs[:, np.isneginf(logs).any(axis=0)] = -np.inf
        return (logs.sum(axis=0) - volume).reshape(shape)[()]

    def pdf(self, x: ArrayLike) -> Any:
        """Evaluate the density; see `logpdf`.

        Parameters
        ----------
        x : array_like, shape (..., d)

        Returns
        -------
        float or ndarray

        Examples
        --------
        >>> noise = gc.GMMNoise([0.95, 0.05], [0, 0], [1, 25])
        >>> noise.pdf([0, 5]).round(4)
        array([0.383 , 0.0024])
        """
        return np.exp(self.logpdf(x))

    def sample(self, size: int, *, rng: Seed = None) -> Array:
        """Draw independent samples.

        Parameters
        ----------
        size : int
        rng : int or numpy.random.Generator, optional

        Returns
        -------
        ndarray, shape (size, d)

        Examples
        --------
        >>> noise = gc.GMMNoise([0.95, 0.05], [0, 0], [1, 25])
        >>> noise.sample(3, rng=0).round(2)
        array([[ 0.13],
               [-0.13],
               [ 0.64]])
        """
        size, generator = checks.integer(size, "size", 0), np.random.default_rng(rng)
        limits.check_record(size, self.dim, "size")
        draws = [mixture.sample(size, generator) for _, mixture in self._factors]
        mixing = self._mixing()
        sources = np.hstack(draws) if len(draws) > 1 else draws[0]
        if np.array_equal(mixing, np.eye(self.dim)):
            return sources
        return sources * mixing.T if mixing.shape[1] == 1 else sources @ mixing.T

    def _describe(self) -> str:
        if self._is_zero:
            return "none"
        return "Gaussian" if self.n_modes == 1 else count(self.n_modes, "mode")

    def __repr__(self) -> str:
        rows: dict[str, object] = {"mean": self.mean, "std": deviations(self.cov)}
        if self._labels:
            rows = {"signals": ", ".join(self._labels)} | rows
        if len(self._factors) > 1:
            rows["independent parts"] = len(self._factors)
        elif self.n_modes > 1:
            rows["weights"] = self._factors[0].mixture.weights
            if self.dim == 1:
                rows["mode means"] = self.means.ravel()
                rows["mode stds"] = deviations(self.covariances).ravel()
        if evidence := weakest_evidence(mixture for _, mixture in self._factors):
            rows["fitted to"] = count(evidence.samples, "sample")
        modes, dimensions = count(self.n_modes, "mode"), count(self.dim, "dimension")
        return summary(f"GMMNoise: {modes}, {dimensions}", rows)


def as_noise(value: Any, name: str) -> Any:
    """Take a noise as it is, a covariance as Gaussian, and a list as independent."""
    if isinstance(value, Noise):
        return value
    if isinstance(value, list | tuple) and any(map(_is_noise_like, value)):
        return _stacked([as_noise(x, f"{name}[{i}]") for i, x in enumerate(value)])
    if _is_noise_like(value):
        maker = "from_distribution" if hasattr(value, "cdf") else "from_sklearn"
        raise TypeError(
            f"{name} must be a GMMNoise or a covariance; wrap it in GMMNoise.{maker}"
        )
    cov = arguments.checked_covariance(value, name)
    noise = from_mixture(Mixture.gaussian(np.zeros(len(cov)), cov))
    return labelled(noise, arguments.covariance_labels(value))


def _is_noise_like(value: Any) -> bool:
    marks = "cdf", "covariance_type"  # of SciPy's and of scikit-learn's models
    return isinstance(value, Noise) or any(hasattr(value, mark) for mark in marks)


def _stacked(parts: list[Noise]) -> Any:
    edges = np.cumsum([0, *(part.dim for part in parts)])
    slots = np.split(np.eye(edges[-1]), edges[1:-1], axis=1)
    placed = [part.transform(slot) for slot, part in zip(slots, parts, strict=True)]
    white = [part for part in placed if isinstance(part, GMMNoise)]
    if len(white) < len(placed):
        return sum(placed)
    return from_factors(factor for part in white for factor in part._factors)


def from_factors(factors: Iterable[Factor]) -> GMMNoise:
    """The sum of independent factors, which are taken as valid."""
    return GMMNoise._from_factors(factors)


def from_mixture(mixture: Mixture) -> GMMNoise:
    """A mixture that is taken as valid, as a noise."""
    return GMMNoise._from_mixture(mixture)


def flat_mixture(noise: GMMNoise) -> Mixture:
    """All modes of a noise, multiplied out."""
    return noise._flat
