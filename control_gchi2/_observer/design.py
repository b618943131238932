"""Choosing a gain, through hooks that other packages can add to."""

from __future__ import annotations

from collections.abc import Callable
from functools import partial
from importlib.metadata import entry_points
from typing import TypeAlias

import control as ct
import numpy as np
from numpy.typing import ArrayLike

from .. import _checks
from .._base import Array
from .._noise.gmm import GMMNoise
from .gains import kalman_gain, placed_gain
from .observer import Observer
from .plant import Plant

Hook: TypeAlias = Callable[[ct.StateSpace, GMMNoise, GMMNoise], ArrayLike]
_ENTRY_POINTS = "control_gchi2.observers"


def _kalman(sys: ct.StateSpace, sensor: GMMNoise, process: GMMNoise) -> Array:
    return kalman_gain(sys.A, sys.C, sensor.cov, process.cov)


def _place(
    sys: ct.StateSpace, sensor: GMMNoise, process: GMMNoise, poles: object = None
) -> Array:
    return placed_gain(sys.A, sys.C, np.zeros(sys.nstates) if poles is None else poles)


_BUILT_IN: dict[str, Hook] = {"kalman": _kalman, "deadbeat": _place}
_hooks = dict(_BUILT_IN)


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
        outputs. The noises are `GMMNoise` objects, zero where none was given.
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
        f"{sorted({*_hooks, *installed.names})}, pass poles= or gain= instead, or add "
        "it with register_observer_method"
    )


def design_observer(
    sys: ct.StateSpace,
    *,
    sensor_noise: GMMNoise | ArrayLike | None = None,
    process_noise: GMMNoise | ArrayLike | None = None,
    gain: ArrayLike | None = None,
    poles: ArrayLike | None = None,
    method: str | Hook | None = None,
) -> Observer:
    """Design an observer for a discrete-time plant with mixture noise.

    The plant, which need not be stable, is::

        x[k+1] = A x[k] + B u[k] + v[k]
        y[k] = C x[k] + D u[k] + eta[k]

    Give at most one of `gain`, `poles` and `method`. The default is the Kalman
    gain for the noises' covariances.

    Parameters
    ----------
    sys : control.StateSpace
        Discrete-time; ``dt=None`` counts as discrete.
    sensor_noise : GMMNoise or array_like, optional
        eta, with a dimension for each output. A plain covariance means Gaussian
        noise, and an omitted noise is zero.
    process_noise : GMMNoise or array_like, optional
        v, with a dimension for each state. For a noise that enters with the
        inputs, pass ``noise.transform(sys.B)``.
    gain : array_like, shape (states, outputs), optional
        The predictor gain L, as `control.dlqe` returns it.
    poles : array_like, optional
        Poles of A - LC. They may repeat.
    method : str or callable, optional
        "kalman", "deadbeat", a name given to `register_observer_method`, or such a
        function itself.

    Returns
    -------
    Observer

    Raises
    ------
    ValueError
        If the plant is continuous or undetectable, or A - LC is unstable.

    Examples
    --------
    >>> plant = ct.ss(1, 1, 1, 0, dt=0.1)
    >>> gc.design_observer(plant, sensor_noise=2, process_noise=1).gain
    array([[0.5]])
    """
    plant = Plant.from_system(sys)
    noises = plant.sensor_noise(sensor_noise), plant.process_noise(process_noise)
    choices = {"gain": gain, "poles": poles, "method": method}
    given = [name for name, value in choices.items() if value is not None]
    if len(given) > 1:
        raise ValueError(f"{' and '.join(given)} each set the gain; pass only one")
    if gain is None:
        hook = _find_hook("kalman" if method is None else method)
        if poles is not None:
            hook = partial(_place, poles=poles)
        gain = _checks.matrix(
            hook(plant.system(), *noises),
            f"the gain from method {method!r}",
            plant.C.T.shape,
            "states x outputs",
        )
    return Observer(plant, gain, *noises)
