"""The forms in which a user may write H, and the choice between those that have the same shape.

With two states, a matrix has the shape of two entries. And four entries have the same shape
whether they are written as rows or as parallel arrays.
"""

from enum import Enum
from numbers import Integral
from typing import Any

import numpy as np
import scipy.sparse as sp

from qbt._checks import Array, check_shape, real_array
from qbt._errors import InputError, warn

#: Parallel arrays i, j, k and value. Each entry adds value · x_j x_k to x_i′.
Coordinates = tuple[Array, Array, Array, Array]

_FIELDS = 4  # An entry is (i, j, k, value).


class _Reading(Enum):
    """A way to read a dense H. The values are the words that the warning uses."""

    MATRIX = "a matrix"
    ROWS = "a list of (i, j, k, value)"
    PARALLEL = "four parallel arrays"


def read_entries(H: Any, n: int) -> Coordinates:
    """Return the entries of H for n states, from any of the forms that `QuadraticSystem` takes."""
    if H is None or (isinstance(H, list | tuple) and not H):
        H = np.zeros((0, _FIELDS))
    if _is_compressed(H, n):
        return _compressed_entries(H)
    if sp.issparse(H):
        check_shape("H", H.shape, (n, n * n))
        matrix = H.tocoo()
        j, k = np.divmod(matrix.col.astype(np.int64), n)
        return matrix.row, j, k, real_array("H", matrix.data)
    array = real_array("H", H)
    reading = _choose_reading(H, array, n)
    if reading is _Reading.MATRIX:
        tensor = array.reshape(n, n, n)
        i, j, k = np.nonzero(tensor)
        return i, j, k, tensor[i, j, k]
    table = _table(array, reading)
    i, j, k = table[:, :3].astype(np.int64).T
    return i, j, k, table[:, 3]


def _is_compressed(H: Any, n: int) -> bool:
    """Say whether H is an array with one column for each pair of states, and not two."""
    return n > 1 and getattr(H, "shape", None) == (n, n * (n + 1) // 2)


def _compressed_entries(H: Any) -> Coordinates:
    """Return the entries of an H whose columns are in opinf's order: x₀², x₁x₀, x₁², x₂x₀, …."""
    matrix = sp.coo_array(H if sp.issparse(H) else real_array("H", H))
    first_columns = np.arange(matrix.shape[0]).cumsum()
    j = np.searchsorted(first_columns, matrix.col, side="right") - 1
    return matrix.row, j, matrix.col - first_columns[j], real_array("H", matrix.data)


def _choose_reading(H: Any, array: Array, n: int) -> _Reading:
    """Return the likeliest reading whose indices are valid, and warn if another could be meant.

    `H` is what the user gave, and `array` holds the same numbers as floats.
    """
    readings = _possible_readings(H, array.shape, n)
    if not readings:
        raise InputError(
            f"H must have shape ({n}, {n * n}) or be (i, j, k, value) entries, "
            f"not of shape {array.shape}"
        )
    valid = [reading for reading in readings if not _bad_entries(array, reading, n)]
    if not valid:
        entry = _bad_entries(array, readings[0], n)[0]
        raise InputError(f"entry {entry} of H has an index that is not from 0 to {n - 1}")
    chosen, *others = valid
    # Hardly anyone lists a zero, so a reading that needs one is no rival.
    rivals = [reading for reading in others if not _lists_a_zero(array, reading)]
    if rivals and not _types_confirm(chosen, H, array):
        warn(
            f"H is read as {chosen.value}, but could be {rivals[0].value}. To leave no doubt, "
            "pass a list of (i, j, k, value) tuples, or a sparse matrix"
        )
    return chosen


def _possible_readings(H: Any, shape: tuple[int, ...], n: int) -> list[_Reading]:
    """Return the readings that the shape allows, the likeliest for this kind of container first."""
    fits = {
        _Reading.MATRIX: shape in ((n, n * n), (n, n, n)),
        _Reading.ROWS: len(shape) == 2 and shape[1] == _FIELDS,
        _Reading.PARALLEL: len(shape) == 2 and shape[0] == _FIELDS,
    }
    if fits[_Reading.ROWS] and _holds_tuples(H):
        # In a list of tuples, a wrong index is a mistake, and no sign of another form.
        order = [_Reading.ROWS]
        if isinstance(H, tuple):
            order += [_Reading.MATRIX, _Reading.PARALLEL]
    elif isinstance(H, tuple) or (fits[_Reading.PARALLEL] and _typed_as_parallel(H)):
        order = [_Reading.PARALLEL, _Reading.MATRIX, _Reading.ROWS]
    else:
        order = [_Reading.MATRIX, _Reading.ROWS]
        if isinstance(H, list):
            order.append(_Reading.PARALLEL)
    return [reading for reading in order if fits[reading]]


def _table(array: Array, reading: _Reading) -> Array:
    """Return one row (i, j, k, value) for each entry, from rows or from parallel arrays."""
    return array.T if reading is _Reading.PARALLEL else array


def _bad_entries(array: Array, reading: _Reading, n: int) -> list[int]:
    """Return the entries that have an index other than a whole number from 0 to n − 1."""
    if reading is _Reading.MATRIX:
        return []
    indices = _table(array, reading)[:, :3]
    is_bad = (indices % 1 != 0) | (indices < 0) | (indices >= n)
    return np.flatnonzero(is_bad.any(axis=1)).tolist()


def _lists_a_zero(array: Array, reading: _Reading) -> bool:
    """Say whether the reading takes H for a list of entries, of which one has the value zero."""
    return reading is not _Reading.MATRIX and not _table(array, reading)[:, 3].all()


def _types_confirm(reading: _Reading, H: Any, array: Array) -> bool:
    """Say whether the Python types in H leave no doubt that this reading is meant."""
    if reading is _Reading.PARALLEL:
        return _typed_as_parallel(H)
    if reading is _Reading.ROWS:
        return _typed_as_rows(H, array)
    return False


def _typed_as_parallel(H: Any) -> bool:
    """Say whether H holds three arrays of integers, and then values that are not integers."""
    if not isinstance(H, list | tuple):
        return False
    has_indices = all(isinstance(part, np.ndarray) and part.dtype.kind in "iu" for part in H[:3])
    return has_indices and not any(isinstance(value, Integral) for value in H[3])


def _typed_as_rows(H: Any, array: Array) -> bool:
    """Say whether H is written as only a list of entries would be."""
    if isinstance(H, tuple) and len(H) == _FIELDS:
        # If these were parallel arrays, the first three would hold integers to their ends.
        return not all(isinstance(row[3], Integral) for row in H[:3])
    if not _holds_tuples(H):
        return False
    return isinstance(H, list) or not _lists_a_zero(array, _Reading.ROWS)


def _holds_tuples(H: Any) -> bool:
    """Say whether H is a list or a tuple of tuples."""
    return isinstance(H, list | tuple) and all(isinstance(row, tuple) for row in H)
