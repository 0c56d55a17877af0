"""MATLAB's operators, functions and indexing on real matrices, within limits on size.

A mistake raises `ValueError`; the evaluator adds the file and the line.
"""

import math
from collections.abc import Callable
from typing import Any

import numpy as np

from qbt._checks import Array

#: The limit on one array: 160 MB, and about ten times the largest table of MATPOWER's cases.
MAX_ELEMENTS = 20_000_000
#: The index that a lone colon stands for.
ALL = slice(None)

_MULTIPLICATIONS_PER_ELEMENT = 10  # In a matrix product, so many cost about one element's work.
_RANGE_TOLERANCE = 1e-10  # Rounding must not drop the last value of 0:0.1:0.3.
_JUST_BELOW_HALF = 0.49999999999999994  # Adding a full 0.5 would round this very number up to 1.


def check_size(*shape: float) -> None:
    """Refuse an array of this shape before it is allocated, if it would pass the limit."""
    if not (math.prod(shape) <= MAX_ELEMENTS and max(shape) <= MAX_ELEMENTS):
        raise ValueError(f"an array would pass the limit of {MAX_ELEMENTS:,} elements")


def numeric(value: Any) -> Array:
    """Return a value that must be a matrix, of numbers or of truth values."""
    if not isinstance(value, np.ndarray):
        raise ValueError("expected numbers, found text, a cell array or a struct")
    return value


def real(value: Any) -> Array:
    """Return a matrix as floats."""
    return numeric(value).astype(float, copy=False)


def scalar(value: Any) -> float:
    """Return the entry of a matrix that must have exactly one."""
    if numeric(value).size != 1:
        raise ValueError("expected a single number")
    return float(value.item())


def truth(value: Any) -> Array:
    """Return a matrix as truth values."""
    if np.isnan(real(value)).any():
        raise ValueError("NaN is neither true nor false")
    return value != 0


def matrix(value: Any) -> Array:
    """Make a matrix of floats from a Python number, or a row from a sequence."""
    return np.atleast_2d(np.asarray(value, dtype=float))


def _elementwise(function: Callable[..., Any]) -> Callable[..., Array]:
    """Wrap a NumPy function with checks of its arguments and of the size of its result."""

    def apply(*values: Any) -> Array:
        arrays = [real(value) for value in values]
        if len(arrays) != getattr(function, "nin", len(arrays)):
            raise ValueError("wrong number of arguments")
        check_size(*np.broadcast_shapes(*(a.shape for a in arrays)))
        return function(*arrays)

    return apply


def _real_valued(function: Callable[..., Any]) -> Callable[..., Array]:
    """Wrap a function whose result is complex in MATLAB where NumPy gives NaN."""

    def apply(*values: Any) -> Array:
        result = _elementwise(function)(*values)
        if np.isnan(result).any() and not any(np.isnan(real(v)).any() for v in values):
            raise ValueError("the result is not real")
        return result

    return apply


def _product(a: Any, b: Any) -> Array:
    """Evaluate `a * b`, the matrix product."""
    a = real(a)
    b = real(b)
    if 1 in (a.size, b.size):
        return a * b
    check_size(len(a), b.shape[1])
    check_size(a.size * b.shape[1] / _MULTIPLICATIONS_PER_ELEMENT)
    return a @ b


def _scalar_power(a: Any, b: Any) -> Array:
    """Evaluate `a ^ b`. Powers of matrices are refused."""
    return _real_valued(np.power)(matrix(scalar(a)), matrix(scalar(b)))


OPERATORS: dict[str, Callable[..., Array]] = {
    "+": _elementwise(np.add),
    "-": _elementwise(np.subtract),
    ".*": _elementwise(np.multiply),
    "./": _elementwise(np.divide),
    ".^": _real_valued(np.power),
    "*": _product,
    "/": lambda a, b: real(a) / scalar(b),
    "^": _scalar_power,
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
    """Evaluate the range `first:step:last`, as a row."""
    count = (last - first) / step + 1 + _RANGE_TOLERANCE if step else 0
    count = math.inf if math.isnan(count) else max(count, 0)
    check_size(count)
    return matrix(first + step * np.arange(int(count)))


def _shape(*arguments: Any) -> list[int]:
    """Return the shape that arguments like those of `zeros` ask for. One size means a square."""
    sizes = [float(size) for value in arguments for size in real(value).ravel()] or [1]
    if len(sizes) > 2 or any(size % 1 for size in sizes):
        raise ValueError("expected one or two whole sizes")
    rows = max(sizes[0], 0)
    columns = max(sizes[-1], 0)
    check_size(rows, columns)
    return [int(rows), int(columns)]


def _filled(value: Any) -> Callable[..., Array]:
    """Make a function like `zeros`, which fills its result with this value."""
    return lambda *sizes: np.full(_shape(*sizes), value)


def _axis(dimension: Any) -> int:
    """Convert MATLAB's dimension to NumPy's axis."""
    if scalar(dimension) not in (1, 2):
        raise ValueError("the dimension must be 1 or 2")
    return int(scalar(dimension)) - 1


def _reduction(function: Callable[..., Any]) -> Callable[..., Array]:
    """Make a function like `sum`, which by default works down columns, or along a single row."""

    def apply(value: Any, dimension: Any = None) -> Array:
        array = real(value)
        if dimension is not None:
            axis = _axis(dimension)
        elif len(array) == 1 or array.shape == (0, 0):
            axis = None
        else:
            axis = 0
        return function(array, axis=axis, keepdims=True)

    return apply


def _extreme(of_two: np.ufunc) -> Callable[..., Array]:
    """Make `max` or `min`, which reduces one argument and compares two."""

    def apply(a: Any, b: Any = None) -> Array:
        if b is None:
            return _reduction(of_two.reduce)(a)
        return _elementwise(of_two)(a, b)

    return apply


def _round(value: Any) -> Array:
    """Round halves away from zero, as MATLAB does and NumPy does not."""
    array = real(value)
    return np.trunc(array + np.copysign(_JUST_BELOW_HALF, array))


def _find(value: Any) -> Array:
    """Return the positions of the nonzero entries, counted from 1 down the columns."""
    found = matrix(np.flatnonzero(real(value).ravel("F")) + 1)
    return found if len(value) == 1 else found.T


def _size(value: Any, dimension: Any = None) -> Array:
    shape = numeric(value).shape
    return matrix(shape if dimension is None else shape[_axis(dimension)])


def _repmat(value: Any, *sizes: Any) -> Array:
    counts = _shape(*sizes)
    check_size(numeric(value).shape[0] * counts[0], value.shape[1] * counts[1])
    return np.tile(value, counts)


def _struct(*pairs: Any) -> dict[str, Any]:
    if not all(isinstance(name, str) for name in pairs[::2]):
        raise ValueError("expected names and values")
    return dict(zip(pairs[::2], pairs[1::2], strict=True))


# These functions have the same names in NumPy.
_ALWAYS_REAL = (
    "abs exp sin cos tan atan atan2 floor ceil sign hypot isinf isnan isfinite deg2rad rad2deg"
)
_MAYBE_COMPLEX = "sqrt log log2 log10 asin acos"
FUNCTIONS: dict[str, Callable[..., Any]] = {
    **{name: _elementwise(getattr(np, name)) for name in _ALWAYS_REAL.split()},
    **{name: _real_valued(getattr(np, name)) for name in _MAYBE_COMPLEX.split()},
    **{name: _reduction(getattr(np, name)) for name in ("sum", "prod", "any", "all")},
    **{name: _filled(math.inf) for name in ("Inf", "inf")},
    **{name: _filled(math.nan) for name in ("NaN", "nan")},
    "sind": lambda x: np.sin(np.deg2rad(real(x))),
    "cosd": lambda x: np.cos(np.deg2rad(real(x))),
    "tand": lambda x: np.tan(np.deg2rad(real(x))),
    "round": _round,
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
    "repmat": _repmat,
    "struct": _struct,
}


def _positions(index: Any, length: int, grow: bool = False) -> Array:
    """Convert an index to positions from 0. They may pass `length` only if the array may grow."""
    if index is ALL:
        return np.arange(length)
    flat = numeric(index).ravel("F")
    if flat.dtype == bool:
        flat = np.flatnonzero(flat) + 1
    if not np.all((flat >= 1) & (flat % 1 == 0)):
        raise ValueError("an index must be a whole number of at least 1")
    if flat.max(initial=0) > length and not grow:
        raise ValueError(f"index {flat.max():g} is beyond the last, {length}")
    check_size(flat.max(initial=0))
    return flat.astype(np.int64) - 1


def extents(value: Any, count: int) -> tuple[int, ...]:
    """Return what `end` means in each of `count` indices."""
    if count not in (1, 2):
        raise ValueError("expected one or two indices")
    return numeric(value).shape if count == 2 else (numeric(value).size,)


def select(value: Array, indices: list[Any]) -> Array:
    """Evaluate `value(indices)`."""
    lengths = extents(value, len(indices))
    positions = [_positions(index, length) for index, length in zip(indices, lengths, strict=True)]
    if len(positions) == 2:
        rows, columns = positions
        check_size(len(rows), len(columns))
        return value[np.ix_(rows, columns)]

    # A single index counts down the columns. MATLAB's rules for the result's shape follow.
    index = indices[0]
    picked = value.ravel("F")[positions[0]]
    if index is ALL:
        return picked[:, None]
    is_vector = 1 in value.shape and value.size > 1
    if is_vector and 1 in index.shape:
        return _oriented_like(value, picked)
    if index.dtype == bool:
        return _oriented_like(index, picked)
    return picked.reshape(index.shape, order="F")


def _oriented_like(model: Array, entries: Array) -> Array:
    """Return the entries as a row if `model` is a row, and else as a column."""
    return entries[None] if len(model) == 1 else entries[:, None]


def delete(value: Array, indices: list[Any]) -> Array:
    """Return a copy of `value` after `value(indices) = []`."""
    lengths = extents(value, len(indices))
    if len(indices) == 1 and 1 in value.shape:
        axis = 1 if len(value) == 1 else 0
        return np.delete(value, _positions(indices[0], lengths[0]), axis=axis)
    if len(indices) == 1 or not any(index is ALL for index in indices):
        raise ValueError("only whole rows or columns can be deleted")
    axis = 0 if indices[1] is ALL else 1
    return np.delete(value, _positions(indices[axis], lengths[axis]), axis=axis)


def assign(value: Array, indices: list[Any], new: Any) -> Array:
    """Return a copy of `value` after `value(indices) = new`, grown with zeros if need be."""
    lengths = extents(value, len(indices))
    new = numeric(new)
    if value.shape == (0, 0) and len(indices) == 2:  # Colons then take their extent from `new`.
        keeps_shape = all(index is ALL for index in indices) or 1 not in new.shape
        lengths = new.shape if keeps_shape else (new.size, new.size)
    positions = [
        _positions(index, length, grow=True) for index, length in zip(indices, lengths, strict=True)
    ]
    counts = [len(along_axis) for along_axis in positions]
    check_size(*counts)
    if not _fits(new, counts):
        raise ValueError(f"cannot put values of shape {new.shape} in places of shape {counts}")
    if 0 in counts:
        return value

    rows, columns = _rows_and_columns(value, positions)
    old_height, old_width = value.shape
    height = max(old_height, int(rows.max()) + 1)
    width = max(old_width, int(columns.max()) + 1)
    check_size(height, width)
    result = np.zeros((height, width), np.result_type(value, new) if value.size else new.dtype)
    result[:old_height, :old_width] = value
    result[rows, columns] = new.item() if new.size == 1 else new.reshape(counts, order="F")
    return result


def _fits(new: Array, counts: list[int]) -> bool:
    """Tell whether `new` can fill a selection with `counts` positions along each index."""
    if new.size == 1:
        return True
    if len(counts) == 1:
        return new.size == counts[0]
    return [n for n in counts if n != 1] == [n for n in new.shape if n != 1]


def _rows_and_columns(value: Array, positions: list[Array]) -> tuple[Array, ...]:
    """Return the rows and columns that an assignment writes to, which may lie outside `value`."""
    if len(positions) == 2:
        return np.ix_(*positions)
    (linear,) = positions
    if linear.max() < value.size:
        columns, rows = np.divmod(linear, len(value))
        return rows, columns
    if len(value) <= 1:  # A row, or an empty matrix, grows to the right.
        return np.zeros_like(linear), linear
    if value.shape[1] == 1:
        return linear, np.zeros_like(linear)
    raise ValueError("a matrix cannot grow by a single index")
