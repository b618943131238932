"""Checks of user input, made once at the public edge, and the limits on sizes."""

from __future__ import annotations

import numbers
from typing import Any

import numpy as np

from .base import Array, count

# The largest problems that the package accepts.
MAX_STATES = 2_000
MAX_OUTPUTS = 100  # under non-Gaussian noise; Gaussian noise has no such limit
MAX_FITTED_SIGNALS = 1_000  # the time goes with their cube: minutes at this many
MAX_MODES = 10_000  # of one independent noise that drives a plant
MAX_HORIZON = 1_000_000  # lags that are kept as separate terms
MAX_FLOATS = 30_000_000  # in an explicit mixture or expansion, 240 MB
MAX_RECORD = 500_000_000  # values drawn at once: 4 GB, and a few times that on the way
MAX_WINDOW = 10_000_000  # samples; 80 MB, which every call of a monitor copies
MAX_SWEEP_CELLS = 500_000  # at a millisecond and some kilobytes each, if not far more
MAX_FILE_BYTES = 1_000_000_000  # holds `MAX_FLOATS` numbers at up to 26 characters each

# A pole this close to the unit circle never settles, whichever side it is on.
STABILITY_MARGIN = 1e-10
# The modulus from which a computed pole or zero counts as not decaying. A double one
# at 1 is computed to about this accuracy.
UNDAMPED_MODULUS = 1 - 1e-7
# Tolerance on a covariance, relative to each entry's scale; wide enough for float32.
_ROUND_OFF = 1e-6


def real_array(value: Any, name: str, *, missing: bool = False) -> Array:
    """Copy `value` to a float array.

    With `missing`, meant for long recordings that are only read, NaN and masks pass
    as NaN and the result may share the user's memory.
    """
    if value is None:
        raise TypeError(f"{name} is None; pass real numbers")
    if isinstance(value, range) and value[MAX_RECORD:]:
        raise ValueError(
            f"{name} is {value}, past the limit of {MAX_RECORD:,} values; shorten it"
        )
    nested = isinstance(value, list | tuple)
    try:
        array = np.asarray(_masks_to_nan(value) if nested else value)
    except ValueError:
        raise ValueError(
            f"{name} has rows of different lengths; pass a rectangular array"
        ) from None
    if array.dtype.kind == "O":
        array = _from_objects(array, name)
    if array.dtype.kind in "US":
        raise TypeError(f"{name} holds text; convert it to numbers")
    if array.dtype.kind == "c":
        raise TypeError(f"{name} is complex; pass real numbers")
    if array.dtype.kind not in "biuf":
        raise TypeError(f"{name} holds {array.dtype} values; pass real numbers")
    array = array.astype(float, copy=not missing)
    if isinstance(value, np.ma.MaskedArray):
        array = np.where(np.ma.getmaskarray(value), np.nan, array)
    if not missing and not np.isfinite(array).all():
        where = np.argwhere(~np.isfinite(array))[0].tolist()
        raise ValueError(
            f"{name} holds NaN or infinity{f' at index {where}' if where else ''}; "
            "every value must be finite, so remove or replace it"
        )
    return array


def _masks_to_nan(items: Any) -> Any:
    """Nested lists with NaN for masked values, whose masks `asarray` would drop."""
    if isinstance(items, np.ma.MaskedArray):
        return np.where(np.ma.getmaskarray(items), np.nan, items.data)
    if isinstance(items, list | tuple) and any(
        issubclass(kind, list | tuple | np.ma.MaskedArray)
        for kind in set(map(type, items))
    ):
        return [_masks_to_nan(item) for item in items]
    return items


def _from_objects(array: Array, name: str) -> Array:
    """Convert an object array to numbers; None, masked and pandas' NA become NaN."""
    values = []
    for item in array.flat:
        if isinstance(item, str | bytes):
            raise TypeError(f"{name} holds text ({item!r}); convert it to numbers")
        if item is None or item is np.ma.masked or type(item).__name__ == "NAType":
            item = np.nan
        try:
            values.append(item if isinstance(item, complex) else float(item))
        except OverflowError:
            raise ValueError(f"{name} holds a number too large for a float") from None
        except (TypeError, ValueError):
            raise TypeError(
                f"{name} holds a {type(item).__name__}; pass real numbers"
            ) from None
    return np.reshape(values, array.shape)


def scalar(value: Any, name: str) -> float:
    """Check for one finite real number."""
    array = real_array(value, name)
    if array.size != 1:
        raise ValueError(f"{name} has shape {array.shape}; pass a single number")
    return array.item()


def positive(value: Any, name: str) -> float:
    """Check for one number above zero."""
    number = scalar(value, name)
    if number <= 0:
        raise ValueError(f"{name} is {number:g}; it must be positive")
    return number


def probability(value: Any, name: str) -> float:
    """Check for one number strictly between 0 and 1."""
    number = scalar(value, name)
    if not 0 < number < 1:
        percent = number if 1 <= number < 100 else 0.1
        raise ValueError(
            f"{name} is {number:g}; it must lie strictly between 0 and 1 "
            f"(write {percent:g}% as {percent / 100:g})"
        )
    return number


def probabilities(value: Any, name: str) -> Array:
    """Check for any number of probabilities, and return them as a flat array."""
    return np.array([probability(item, name) for item in real_array(value, name).flat])


def integer(value: Any, name: str, minimum: int = 1) -> int:
    """Check for a whole number; 1e6 counts as one, and so does MATLAB's [[3.0]]."""
    if isinstance(value, np.ndarray) and value.size == 1 and not np.ma.is_masked(value):
        value = value.item()
    if isinstance(value, bool) or not isinstance(value, numbers.Real):
        raise TypeError(f"{name} is {value!r}; pass a whole number")
    number = float(value)
    if not number.is_integer() or number < minimum:
        raise ValueError(f"{name} is {value}; pass a whole number, {minimum} or more")
    return int(number)


def vector(value: Any, name: str, size: int, of: str) -> Array:
    """Check for `size` values, one for each of the things that `of` names."""
    array = real_array(value, name)
    if array.size != size or sum(n > 1 for n in array.shape) > 1:
        raise ValueError(
            f"{name} has shape {array.shape}; pass one value for each of the "
            f"{size} {of}"
        )
    return array.ravel()


def matrix(value: Any, name: str, shape: tuple[int, int], layout: str) -> Array:
    """Check for a matrix of this shape; a single row or column may be flat."""
    array = real_array(value, name)
    if array.ndim < 2 and 1 in shape and array.size == shape[0] * shape[1]:
        return array.reshape(shape)
    if array.shape != shape:
        fix = "; transpose it" if array.shape == shape[::-1] else ""
        raise ValueError(
            f"{name} has shape {array.shape} but must be {shape}, {layout}{fix}"
        )
    return array


def time_rows(value: Any, size: int, argument: str, *, missing: bool = True) -> Array:
    """Check a signals x time array, and give it as time x signals.

    A flat array is a record of one signal, or one sample of several. One signal may
    also be a column, as MATLAB keeps it.
    """
    array = real_array(value, argument, missing=missing)
    if array.ndim < 2 and (size == 1 or array.size == size):
        return array.reshape(-1, size)
    if size == 1 and array.shape[1:] == (1,):
        return array
    if array.ndim != 2 or len(array) != size:
        fix = "; transpose it" if array.ndim == 2 and array.shape[1] == size else ""
        raise ValueError(
            f"{argument} has shape {array.shape} but must be signals x time, with "
            f"{count(size, 'row')}{fix}"
        )
    return array.T


def covariances(array: Array, name: str) -> Array:
    """Check that (m, d, d) covariances are symmetric semidefinite; clear round-off."""
    variances = np.einsum("...ii->...i", array)
    # A variance lost in the round-off of its neighbours has no scale of its own.
    largest = np.abs(variances).max(axis=-1, keepdims=True)
    scale = np.sqrt(np.where(variances > 0, variances, 1e-8 * largest + 1e-10))
    outer = scale[..., :, None] * scale[..., None, :]
    round_off = 1e-15 * largest[..., None]
    if (np.abs(array - array.swapaxes(-1, -2)) > _ROUND_OFF * outer + round_off).any():
        raise ValueError(
            f"{name} is not symmetric; pass a covariance, not a square root of one"
        )
    array = (array + array.swapaxes(-1, -2)) / 2
    values = np.linalg.eigvalsh(array / outer)[..., 0]
    for index in np.flatnonzero(values < -_ROUND_OFF):
        lowest = np.linalg.eigvalsh(array[index])[0]
        tiny = variances[index] < 1e-14 * largest[index]
        others = (array[index] / outer[index])[np.ix_(~tiny, ~tiny)]
        # Accept only rows that are round-off throughout, and clear them.
        if not (
            tiny.any()
            and np.abs(array[index][tiny]).max() < 1e-14 * largest[index, 0]
            and np.linalg.eigvalsh(others)[0] > -_ROUND_OFF
        ):
            mode = f" (mode {index})" if len(array) > 1 else ""
            raise ValueError(
                f"{name}{mode} is not positive semidefinite: it has the eigenvalue "
                f"{lowest:.3g}; check its signs and that no correlation exceeds 1"
            )
        array[index][tiny] = array[index][:, tiny] = 0
    kept = variances > 0
    return array * (kept[..., :, None] & kept[..., None, :])


def instance(value: Any, kind: type, name: str, source: str) -> None:
    """Check the type of one of the package's objects, and say where to get one."""
    if not isinstance(value, kind):
        fix = f"pass its .{name}" if hasattr(value, name) else f"make one with {source}"
        raise TypeError(
            f"{name} must be of type {kind.__name__}, not {type(value).__name__}; {fix}"
        )


def within_limit(number: int, limit: int, noun: str, owner: str, fix: str) -> None:
    """Refuse a size past its limit: "<owner> has <number> <noun>s, ...; <fix>"."""
    if number > limit:
        raise ValueError(
            f"{owner} has {count(number, noun)}, past the limit of {limit:,}; {fix}"
        )


def record_size(samples: int, signals: int, argument: str) -> None:
    """Refuse to draw more samples than fit in `MAX_RECORD`."""
    width = count(signals, "signal")
    fix = f"that is {MAX_RECORD:,} values in {width}, so work in parts"
    within_limit(samples, MAX_RECORD // max(signals, 1), "sample", argument, fix)


def window_size(samples: int, argument: str) -> None:
    """Refuse a window, or a count within one, past `MAX_WINDOW`."""
    fix = "lower it, or use kind='ewma', whose memory does not grow with its span"
    within_limit(samples, MAX_WINDOW, "sample", argument, fix)


def modes_that_fit(dim: int) -> int:
    """How many explicit modes of this dimension fit in `MAX_FLOATS`."""
    return MAX_FLOATS // (1 + dim + dim * dim)
