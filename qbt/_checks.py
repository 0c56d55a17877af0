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


def real_array(
    name: str,
    value: Any,
    shape: tuple[int | None, ...] | None = None,
    *,
    finite: bool = True,
    copy: bool = True,
) -> Array:
    """`value` as a C-ordered float64 array. `None` in `shape` allows any length."""
    try:
        given = np.asarray(value.toarray() if sp.issparse(value) else value)
        if given.dtype.kind not in "biufcO":
            raise TypeError
        if np.iscomplexobj(given) and np.any(given.imag):
            raise InputError(f"{name} must be real, but has complex entries")
        array = np.array(
            given.real, dtype=np.float64, order="C", copy=copy or not given.flags.writeable or None
        )
    except InputError:
        raise
    except (TypeError, ValueError, OverflowError):
        raise InputError(f"{name} must be a rectangular array of numbers") from None
    if shape is not None:
        check_shape(name, array.shape, shape)
    if finite and not np.isfinite(array).all():
        where = [int(i) for i in np.argwhere(~np.isfinite(np.atleast_1d(array)))[0]]
        raise InputError(f"{name} has NaN or an infinite value at index {where}")
    return array


def check_shape(name: str, found: tuple[int, ...], wanted: tuple[int | None, ...]) -> None:
    """Refuse a shape other than `wanted`."""
    if len(found) != len(wanted) or any(
        w not in (None, f) for f, w in zip(found, wanted, strict=True)
    ):
        text = ", ".join("any" if w is None else str(w) for w in wanted)
        raise InputError(f"{name} must have shape ({text}), not {found or 'be a single number'}")


def columns(name: str, value: Any, rows: int, *, copy: bool = True) -> Array:
    """A (rows, k) matrix; a vector counts as one column."""
    array = real_array(name, value, copy=copy)
    if array.shape == (rows,):
        return array[:, None]
    check_shape(name, array.shape, (rows, None))
    return array


def number(name: str, value: Any, *, zero: bool = False) -> float:
    """A finite positive number, or zero too if `zero`."""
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
    """A whole number of at least `least`."""
    if isinstance(value, bool) or not isinstance(value, numbers.Integral) or int(value) < least:
        raise InputError(f"{name} must be a whole number of at least {least}, not {value!r}")
    return int(value)


def choice(name: str, value: Any, options: Collection[str]) -> str:
    """One of `options`, in any letter case."""
    if not isinstance(value, str) or value.lower() not in options:
        raise InputError(f"{name} must be one of {', '.join(options)}, not {value!r}")
    return value.lower()


def frozen(array: Array) -> Array:
    """Mark an array that qbt owns as read-only."""
    array.flags.writeable = False
    return array
