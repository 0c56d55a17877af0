"""Conversion of users' arguments, with errors that name the argument."""

import math
import numbers
from collections.abc import Collection
from typing import Any

import numpy as np
import scipy.sparse as sp
from numpy.typing import NDArray

from qbt._errors import InputError

Array = NDArray[Any]

_NUMERIC_KINDS = "biufcO"  # NumPy's codes for bool, integers, float, complex and Python objects


def real_array(
    name: str,
    value: Any,
    shape: tuple[int | None, ...] | None = None,
    *,
    finite: bool = True,
    copy: bool = True,
) -> Array:
    """Convert a user's argument to a C-ordered float64 array.

    Parameters
    ----------
    name : str
        What an error calls the argument.
    value : array_like or sparse array
        The argument.
    shape : tuple of int or None, optional
        The shape that it must have, where None allows any length.
    finite : bool, optional
        Whether to refuse NaN and infinity.
    copy : bool, optional
        If False, a writable array that needs no conversion is not copied.

    Returns
    -------
    ndarray
        A writable array.

    Raises
    ------
    InputError
        If the value is not such an array.
    """
    try:
        array = _as_float64(name, value, copy)
    except InputError:  # it is a ValueError too, and has the better message
        raise
    except (TypeError, ValueError, OverflowError):
        raise InputError(f"{name} must be a rectangular array of numbers") from None
    if shape is not None:
        check_shape(name, array.shape, shape)
    if finite and not np.isfinite(array).all():
        first = np.argwhere(~np.isfinite(np.atleast_1d(array)))[0]
        raise InputError(f"{name} has NaN or an infinite value at index {first.tolist()}")
    return array


def _as_float64(name: str, value: Any, copy: bool) -> Array:
    given = np.asarray(value.toarray() if sp.issparse(value) else value)
    if given.dtype.kind not in _NUMERIC_KINDS:
        raise TypeError
    if np.iscomplexobj(given) and np.any(given.imag):
        raise InputError(f"{name} must be real, but has complex entries")
    if copy or not given.flags.writeable:
        return np.array(given.real, dtype=np.float64, order="C")
    return np.asarray(given.real, dtype=np.float64, order="C")


def check_shape(name: str, found: tuple[int, ...], wanted: tuple[int | None, ...]) -> None:
    """Refuse a shape other than `wanted`, in which None allows any length."""
    fits = len(found) == len(wanted) and all(
        required in (None, length) for length, required in zip(found, wanted, strict=True)
    )
    if not fits:
        text = ", ".join("any" if required is None else str(required) for required in wanted)
        raise InputError(f"{name} must have shape ({text}), not {found or 'be a single number'}")


def columns(name: str, value: Any, rows: int, *, copy: bool = True) -> Array:
    """Convert `value` to a matrix of shape (rows, k). A vector counts as one column."""
    array = real_array(name, value, copy=copy)
    if array.shape == (rows,):
        return array[:, None]
    check_shape(name, array.shape, (rows, None))
    return array


def number(name: str, value: Any, *, zero: bool = False) -> float:
    """Return `value` as a float, if it is finite and positive. With `zero`, it may also be 0."""
    if (
        isinstance(value, bool)
        or not isinstance(value, numbers.Real)
        or not math.isfinite(value)
        or value < 0
        or (value == 0 and not zero)
    ):
        kind = "non-negative" if zero else "positive"
        raise InputError(f"{name} must be a {kind} number, not {value!r}")
    return float(value)


def integer(name: str, value: Any, least: int = 1) -> int:
    """Return `value` as an int, if it is a whole number of at least `least`."""
    if isinstance(value, bool) or not isinstance(value, numbers.Integral) or int(value) < least:
        raise InputError(f"{name} must be a whole number of at least {least}, not {value!r}")
    return int(value)


def choice(name: str, value: Any, options: Collection[str]) -> str:
    """Return `value` in lower case, if it is then one of `options`."""
    if not isinstance(value, str) or value.lower() not in options:
        raise InputError(f"{name} must be one of {', '.join(options)}, not {value!r}")
    return value.lower()


def frozen(array: Array) -> Array:
    """Mark an array that qbt owns as read-only, and return it."""
    array.flags.writeable = False
    return array
