"""Choosing a gain, through hooks that other packages can add to."""

from __future__ import annotations

from collections.abc import Callable, Mapping, Sequence
from functools import partial
from importlib.metadata import entry_points
from typing import Any, TypeAlias

import control as ct
import numpy as np
from numpy.typing import ArrayLike

from ..._core.base import Array
from ..._core.linalg import square_root, symmetric, whitening
from ..._core.progress import takes_progress
from ..._data.plant import Plant
from .disturbance import Decoupling
from .gains import kalman_gain, placed_gain
from .noises import NoiseLike, Noises, NoisyPlant
from .observer import Observer, checked_gain
from .stability import require_detectable

Hook: TypeAlias = Callable[[ct.StateSpace, Any, Any], ArrayLike]
_ENTRY_POINTS = "control_gchi2.observers"
_CANCELLED = 1e-12  # share of a state's noise that is round-off once the rest is known


def optimal_gain(plant: Plant, whole: NoisyPlant) -> Array:
    """The Kalman gain, for noises that may be correlated with each other."""
    if plant.disturbance is not None:
        rest = partial(optimal_gain, plant._replace(disturbance=None))
        return Decoupling.of(plant).gain(whole, rest)
    A, _, C, _, G, J, noise = whole
    W = noise.input.cov
    R, cross = symmetric(J @ W @ J.T), G @ W @ J.T
    if not cross.any():
        return kalman_gain(A, C, R, symmetric(G @ W @ G.T), plant.states)
    # The sensor noise tells a part of the process noise; the rest is independent.
    white, root = whitening(R).matrix, square_root(W)
    told = cross @ white.T @ white
    rest = (G - told @ J) @ root
    sizes = np.linalg.norm(G @ root, axis=1)
    rest[np.linalg.norm(rest, axis=1) < _CANCELLED * sizes] = 0
    try:
        return told + kalman_gain(A - told @ C, C, R, rest @ rest.T)
    except ValueError:
        require_detectable(A, C, plant.states)
        raise ValueError(
            "no stable Kalman gain exists: at some frequency the outputs carry no "
            "noise, as behind a filter with a zero on the unit circle; add a little "
            "white sensor noise, and process noise on any integrator, or pass gain="
        ) from None


def _placed(plant: Plant, poles: ArrayLike | None) -> Array:
    """The gain with these poles, or with all that can move at zero."""

    def place(A: Array, C: Array, states: Sequence[str] = ()) -> Array:
        wanted = np.zeros(len(A)) if poles is None else poles
        if plant.disturbance is not None and np.size(wanted) != len(A):
            raise ValueError(
                f"poles holds {np.size(wanted)}, but the disturbance fixes "
                f"{len(plant.A) - len(A)} of the observer's {len(plant.A)} poles, "
                "at the origin and at the zeros of its path to the outputs; pass "
                f"{len(A)}"
            )
        if plant.disturbance is not None and not len(A):
            return np.zeros(C.T.shape)
        return placed_gain(A, C, wanted, states)

    if plant.disturbance is None:
        return place(plant.A, plant.C, plant.states)
    return Decoupling.of(plant).placed_gain(place)


def _deadbeat(plant: Plant, whole: NoisyPlant) -> Array:
    return _placed(plant, None)


_BUILT_IN = {"kalman": optimal_gain, "deadbeat": _deadbeat}
_hooks: dict[str, Hook] = {}


def register_observer_method(name: str, function: Hook) -> None:
    """Add an observer design for ``design_observer(sys, method=name)``.

    An installed package can do the same through the entry-point group
    ``control_gchi2.observers``.

    Parameters
    ----------
    name : str
        Registering a name again replaces its function. The built-in names are
        reserved.
    function : callable
        Takes ``(sys, sensor_noise, process_noise)`` and returns the gain, states x
        outputs. The noises are `GMMNoise` or `FilteredNoise` objects, zero where
        none was given. Each includes its part of any joint noise.

    Examples
    --------
    >>> def deadbeat(sys, sensor_noise, process_noise):
    ...     return sys.A @ np.linalg.inv(sys.C)
    >>> gc.register_observer_method("my_deadbeat", deadbeat)
    >>> plant = ct.ss(0.9, 1, 1, 0, dt=1)
    >>> plant.design_observer(method="my_deadbeat").gain
    array([[0.9]])
    """
    if not isinstance(name, str) or not callable(function):
        raise TypeError("pass a name and then a function(sys, sensor, process)")
    if name in _BUILT_IN:
        raise ValueError(f"name {name!r} is a built-in method; choose another")
    _hooks[name] = function


def _find_hook(method: str | Hook) -> Hook:
    if callable(method):
        return method
    if method in _hooks:
        return _hooks[method]
    installed = entry_points(group=_ENTRY_POINTS)
    if method in installed.names:
        try:
            return installed[method].load()
        except (ImportError, AttributeError) as error:
            raise ImportError(
                f"method {method!r} is an entry point to {installed[method].value}, "
                "which does not load; mend or reinstall the package that declares it"
            ) from error
    raise ValueError(
        f"method {method!r} is unknown; choose from "
        f"{sorted({*_BUILT_IN, *_hooks, *installed.names})}, pass poles= or gain= "
        "instead, or add it with register_observer_method"
    )


@takes_progress
def design_observer(
    sys: ct.StateSpace,
    *,
    sensor_noise: NoiseLike | None = None,
    process_noise: NoiseLike | None = None,
    joint_noise: NoiseLike | None = None,
    gain: ArrayLike | None = None,
    filter_gain: ArrayLike | None = None,
    poles: ArrayLike | None = None,
    method: str | Hook | None = None,
    wrap: Mapping[str, float] | ArrayLike | None = None,
    disturbance: ArrayLike | None = None,
    progress: bool | None = None,
) -> Observer:
    """Design an observer for a discrete-time plant with mixture noise.

    The plant, which need not be stable, is::

        x[k+1] = A x[k] + B u[k] + v[k]
        y[k] = C x[k] + D u[k] + eta[k]

    Give at most one of `gain`, `filter_gain`, `poles` and `method`. The default is
    the Kalman gain, which allows for noises that are correlated with each other or
    over time. Under filtered noise it estimates the filters' states too; the other
    designs keep to the plant's.

    Parameters
    ----------
    sys : control.StateSpace
        Discrete-time; ``dt=None`` counts as discrete.
    sensor_noise : GMMNoise, FilteredNoise, array_like, list or dict, optional
        eta, with a dimension for each output. A plain covariance means Gaussian
        noise, and an omitted noise is zero. A list holds independent noises in the
        order of the outputs, and a dict holds them by name. One number is the variance
        of each output. Labels on a covariance's rows or columns win over their order.
    process_noise : optional
        v in the same forms, with a dimension for each state. For a noise that
        enters with the inputs, pass ``noise.transform(sys.B)``.
    joint_noise : optional
        One noise over v and then eta, so that the two may be correlated. It adds to
        the others. An innovations model is ``e.transform(np.vstack([K, I]))``.
    gain : array_like, shape (states, outputs), optional
        The predictor gain L, as `control.dlqe` returns it.
    filter_gain : array_like, shape (states, outputs), optional
        The gain M of a measurement update, as in FilterPy or MATLAB's ``kalman``.
        It stands for L = A M.
    poles : array_like, optional
        Poles of A - LC. They may repeat.
    method : str or callable, optional
        "kalman", "deadbeat", a name given to `register_observer_method`, or such a
        function itself.
    wrap : dict, optional
        Outputs that wrap around, and their periods, as in ``{"yaw": 2 * np.pi}``. Their
        residuals are taken to the nearest turn, and must be far smaller than one.
    disturbance : array_like, shape (states,) or (states, unknown inputs), optional
        A matrix E. The residual is blind to any signal d that adds E d[k] to x[k+1],
        and loses a direction for each. That fixes a part of the gain, and the Kalman
        design or `poles` choose the rest. A gain of your own must be blind already.
    progress : bool, optional
        Show a progress bar, as in `tune_detector`.

    Returns
    -------
    Observer

    Raises
    ------
    ValueError
        If the plant is continuous or undetectable, or A - LC is unstable. If a
        disturbance leaves no output over, or has a zero on or outside the unit circle.

    See Also
    --------
    tune_detector : The next step.
    codesign : The gain that detects a given fault best.

    Examples
    --------
    >>> plant = ct.ss(1, 1, 1, 0, dt=0.1)
    >>> gc.design_observer(plant, sensor_noise=2, process_noise=1).gain
    array([[0.5]])

    The Kalman gain of an innovations model is its own K, here 0.6:

    >>> innovation = gc.GMMNoise.gaussian(1).transform([[0.6], [1]])
    >>> gc.design_observer(plant, joint_noise=innovation).gain
    array([[0.6]])
    """
    plant = Plant.from_system(sys).wrapping(wrap).disturbed(disturbance)
    noises = Noises.of(plant, sensor_noise, process_noise, joint_noise)
    whole = NoisyPlant.of(plant, noises)
    choices = {
        "gain": gain,
        "filter_gain": filter_gain,
        "poles": poles,
        "method": method,
    }
    given = [name for name, value in choices.items() if value is not None]
    if len(given) > 1:
        raise ValueError(f"{' and '.join(given)} each set the gain; pass only one")
    method = "kalman" if method is None else method
    if gain is not None:
        L = gain
    elif filter_gain is not None:
        M = checked_gain(filter_gain, "filter_gain", plant, whole)
        L = whole.A[: len(M), : len(M)] @ M
    elif poles is not None:
        L = _placed(plant, poles)
    elif isinstance(method, str) and method in _BUILT_IN:
        L = _BUILT_IN[method](plant, whole)
    else:
        found = _find_hook(method)(plant.system(), *noises.marginals())
        L = checked_gain(found, f"the gain from method {method!r}", plant, whole)
    return Observer(plant, noises, L, whole)
