"""MATLAB's operators, functions and indexing on real matrices, within limits on size.

A mistake raises `ValueError`; the evaluator adds the file and the line.
"""

import math
from collections.abc import Callable
from typing import Any

import numpy as np

from qbt._checks import Array

MAX_ELEMENTS = 20_000_000
ALL = slice(None)  # a lone colon


def bounded(*shape: float) -> None:
    """Refuse an array before it is allocated."""
    if not (math.prod(shape) <= MAX_ELEMENTS and max(shape) <= MAX_ELEMENTS):
        raise ValueError(f"an array would pass the limit of {MAX_ELEMENTS:,} elements")


def numeric(value: Any) -> Array:
    if not isinstance(value, np.ndarray):
        raise ValueError("expected numbers, found text, a cell array or a struct")
    return value


def real(value: Any) -> Array:
    return numeric(value).astype(float, copy=False)


def scalar(value: Any) -> float:
    if numeric(value).size != 1:
        raise ValueError("expected a single number")
    return float(value.item())


def truth(value: Any) -> Array:
    if np.isnan(real(value)).any():
        raise ValueError("NaN is neither true nor false")
    return value != 0


def matrix(value: Any) -> Array:
    return np.atleast_2d(np.asarray(value, dtype=float))


def _elementwise(function: Callable[..., Any]) -> Callable[..., Array]:
    def apply(*values: Any) -> Array:
        arrays = [real(value) for value in values]
        if len(arrays) != getattr(function, "nin", len(arrays)):
            raise ValueError("wrong number of arguments")
        bounded(*np.broadcast_shapes(*(a.shape for a in arrays)))
        return function(*arrays)

    return apply


def _real_valued(function: Callable[..., Any]) -> Callable[..., Array]:
    """For functions that go complex in MATLAB where NumPy gives NaN."""

    def apply(*values: Any) -> Array:
        result = _elementwise(function)(*values)
        if np.isnan(result).any() and not any(np.isnan(real(v)).any() for v in values):
            raise ValueError("the result is not real")
        return result

    return apply


def _product(a: Any, b: Any) -> Array:
    a, b = real(a), real(b)
    if 1 in (a.size, b.size):
        return a * b
    bounded(len(a), b.shape[1])
    bounded(a.size * b.shape[1] / 10)
    return a @ b


OPERATORS: dict[str, Callable[..., Array]] = {
    "+": _elementwise(np.add),
    "-": _elementwise(np.subtract),
    ".*": _elementwise(np.multiply),
    "./": _elementwise(np.divide),
    ".^": _real_valued(np.power),
    "*": _product,
    "/": lambda a, b: real(a) / scalar(b),
    "^": lambda a, b: _real_valued(np.power)(matrix(scalar(a)), matrix(scalar(b))),
    "<": _elementwise(np.less),
    "<=": _elementwise(np.less_equal),
    ">": _elementwise(np.greater),
    ">=": _elementwise(np.greater_equal),
    "==": _elementwise(np.equal),
    "~=": _elementwise(np.not_equal),
    "!=": _elementwise(np.not_equal),
    "&": _elementwise(lambda a, b: truth(a) & truth(b)),
    "|": _elementwise(lambda a, b: truth(a) | truth(b)),
}


def span(first: float, step: float, last: float) -> Array:
    """first:step:last"""
    count = (last - first) / step + 1 + 1e-10 if step else 0
    bounded(max(count, 0) if count == count else math.inf)
    return matrix(first + step * np.arange(int(max(count, 0))))


def _sizes(*sizes: Any) -> list[int]:
    shape = [float(size) for value in sizes for size in real(value).ravel()] or [1]
    if len(shape) > 2 or any(size % 1 for size in shape):
        raise ValueError("expected one or two whole sizes")
    shape = [max(size, 0) for size in (shape * 2)[:2]]
    bounded(*shape)
    return [int(size) for size in shape]


def _filled(value: Any) -> Callable[..., Array]:
    return lambda *sizes: np.full(_sizes(*sizes), value)


def _axis(dimension: Any) -> int:
    if scalar(dimension) not in (1, 2):
        raise ValueError("the dimension must be 1 or 2")
    return int(scalar(dimension)) - 1


def _reduction(function: Callable[..., Any]) -> Callable[..., Array]:
    def apply(value: Any, dimension: Any = None) -> Array:
        if dimension is None:
            flat = len(real(value)) == 1 or value.shape == (0, 0)
            return function(real(value), axis=None if flat else 0, keepdims=True)
        return function(real(value), axis=_axis(dimension), keepdims=True)

    return apply


def _extreme(pair: np.ufunc) -> Callable[..., Array]:
    return lambda a, b=None: _reduction(pair.reduce)(a) if b is None else _elementwise(pair)(a, b)


def _find(value: Any) -> Array:
    found = matrix(np.flatnonzero(real(value).ravel("F")) + 1)
    return found if len(value) == 1 else found.T


def _size(value: Any, dimension: Any = None) -> Array:
    shape = numeric(value).shape
    return matrix(shape if dimension is None else shape[_axis(dimension)])


def _repeat(value: Any, *sizes: Any) -> Array:
    counts = _sizes(*sizes)
    bounded(numeric(value).shape[0] * counts[0], value.shape[1] * counts[1])
    return np.tile(value, counts)


def _struct(*pairs: Any) -> dict[str, Any]:
    if not all(isinstance(name, str) for name in pairs[::2]):
        raise ValueError("expected names and values")
    return dict(zip(pairs[::2], pairs[1::2], strict=True))


_PLAIN = "abs exp sin cos tan atan atan2 floor ceil sign hypot isinf isnan isfinite deg2rad rad2deg"
_MAYBE_COMPLEX = "sqrt log log2 log10 asin acos"
FUNCTIONS: dict[str, Callable[..., Any]] = {
    **{name: _elementwise(getattr(np, name)) for name in _PLAIN.split()},
    **{name: _real_valued(getattr(np, name)) for name in _MAYBE_COMPLEX.split()},
    **{name: _reduction(getattr(np, name)) for name in ("sum", "prod", "any", "all")},
    **{name: _filled(math.inf) for name in ("Inf", "inf")},
    **{name: _filled(math.nan) for name in ("NaN", "nan")},
    "sind": lambda x: np.sin(np.deg2rad(real(x))),
    "cosd": lambda x: np.cos(np.deg2rad(real(x))),
    "tand": lambda x: np.tan(np.deg2rad(real(x))),
    "round": lambda x: np.trunc(real(x) + np.copysign(0.49999999999999994, real(x))),
    "fix": _elementwise(np.trunc),
    "mod": _elementwise(lambda a, b: np.where(b == 0, a, np.mod(a, b))),
    "rem": _elementwise(np.fmod),
    "max": _extreme(np.fmax),
    "min": _extreme(np.fmin),
    "zeros": _filled(0.0),
    "ones": _filled(1.0),
    "true": _filled(True),
    "false": _filled(False),
    "pi": lambda: matrix(math.pi),
    "eps": lambda: matrix(np.finfo(float).eps),
    "double": real,
    "find": _find,
    "size": _size,
    "numel": lambda x: matrix(numeric(x).size),
    "length": lambda x: matrix(max(x.shape) if numeric(x).size else 0),
    "isempty": lambda x: matrix(numeric(x).size) == 0,
    "ismember": lambda a, b: np.isin(real(a), real(b)),
    "repmat": _repeat,
    "struct": _struct,
}


def _positions(index: Any, length: int, grow: bool = False) -> Array:
    if index is ALL:
        return np.arange(length)
    flat = numeric(index).ravel("F")
    if flat.dtype == bool:
        flat = np.flatnonzero(flat) + 1
    if not np.all((flat >= 1) & (flat % 1 == 0)):
        raise ValueError("an index must be a whole number of at least 1")
    if flat.max(initial=0) > length and not grow:
        raise ValueError(f"index {flat.max():g} is beyond the last, {length}")
    bounded(flat.max(initial=0))
    return flat.astype(np.int64) - 1


def extents(value: Any, count: int) -> tuple[int, ...]:
    """What `end` means in each of `count` indices."""
    if count not in (1, 2):
        raise ValueError("expected one or two indices")
    return numeric(value).shape if count == 2 else (numeric(value).size,)


def select(value: Array, indices: list[Any]) -> Array:
    """value(indices)"""
    at = [_positions(*pair) for pair in zip(indices, extents(value, len(indices)), strict=True)]
    if len(at) == 2:
        bounded(len(at[0]), len(at[1]))
        return value[np.ix_(*at)]
    picked, index = value.ravel("F")[at[0]], indices[0]
    if index is ALL:
        return picked[:, None]
    if 1 in value.shape and value.size > 1 and 1 in index.shape:
        return picked[None] if len(value) == 1 else picked[:, None]
    if index.dtype == bool:
        return picked[None] if len(index) == 1 else picked[:, None]
    return picked.reshape(index.shape, order="F")


def delete(value: Array, indices: list[Any]) -> Array:
    """value(indices) = []"""
    sizes = extents(value, len(indices))
    if len(indices) == 1 and 1 in value.shape:
        return np.delete(value, _positions(indices[0], sizes[0]), axis=int(len(value) == 1))
    if len(indices) == 1 or not any(index is ALL for index in indices):
        raise ValueError("only whole rows or columns can be deleted")
    axis = 0 if indices[1] is ALL else 1
    return np.delete(value, _positions(indices[axis], sizes[axis]), axis=axis)


def assign(value: Array, indices: list[Any], new: Any) -> Array:
    """A copy of `value` with value(indices) = new, grown with zeros if need be."""
    sizes, new = extents(value, len(indices)), numeric(new)
    if value.shape == (0, 0) and len(indices) == 2:  # colons take their extent from `new`
        both = all(index is ALL for index in indices) or 1 not in new.shape
        sizes = new.shape if both else (new.size, new.size)
    at = [_positions(i, size, grow=True) for i, size in zip(indices, sizes, strict=True)]
    counts = [len(positions) for positions in at]
    bounded(*counts)
    fits = [n for n in counts if n != 1] == [n for n in new.shape if n != 1]
    if not (fits or new.size == 1 or (len(at) == 1 and new.size == counts[0])):
        raise ValueError(f"cannot put values of shape {new.shape} in places of shape {counts}")
    if 0 in counts:
        return value
    if len(at) == 2:
        rows, cols = np.ix_(*at)
    elif at[0].max() < value.size:
        cols, rows = np.divmod(at[0], len(value))
    elif len(value) <= 1 or value.shape[1] == 1:
        rows, cols = (0 * at[0], at[0]) if len(value) <= 1 else (at[0], 0 * at[0])
    else:
        raise ValueError("a matrix cannot grow by a single index")
    shape = max(len(value), int(rows.max()) + 1), max(value.shape[1], int(cols.max()) + 1)
    bounded(*shape)
    result = np.zeros(shape, np.result_type(value, new) if value.size else new.dtype)
    result[: len(value), : value.shape[1]] = value
    result[rows, cols] = new.item() if new.size == 1 else new.reshape(counts, order="F")
    return result
