"""The forms in which a user may write H, some of which have the same shape."""

from numbers import Integral
from typing import Any

import numpy as np
import scipy.sparse as sp

from qbt._checks import Array, check_shape, real_array
from qbt._errors import InputError, warn

Entries = tuple[Array, Array, Array, Array]

_MATRIX, _ROWS, _PARALLEL = "a matrix", "a list of (i, j, k, value)", "four parallel arrays"


def read_entries(H: Any, n: int) -> Entries:
    """(i, j, k, value) from any of the forms that `QuadraticSystem` takes."""
    if H is None or (isinstance(H, list | tuple) and not H):
        H = np.zeros((0, 4))
    if sp.issparse(H):
        check_shape("H", H.shape, (n, n * n))
        matrix = H.tocoo()
        j, k = np.divmod(matrix.col.astype(np.int64), n)
        return matrix.row, j, k, real_array("H", matrix.data)
    array = real_array("H", H)
    if not (forms := _forms(H, array.shape, n)):
        raise InputError(
            f"H must have shape ({n}, {n * n}) or be (i, j, k, value) entries, "
            f"not of shape {array.shape}"
        )
    tables = {_ROWS: array, _PARALLEL: array.T}
    valid = [form for form in forms if form == _MATRIX or not len(_wrong(tables[form], n))]
    if not valid:
        entry = _wrong(tables[forms[0]], n)[0]
        raise InputError(f"entry {entry} of H has an index that is not from 0 to {n - 1}")
    # Hardly anyone lists a zero, so a reading that needs one is no rival.
    rivals = [form for form in valid[1:] if form == _MATRIX or tables[form][:, 3].all()]
    if rivals and not _plainly(valid[0], H, array):
        warn(
            f"H is read as {valid[0]}, but could be {rivals[0]}. To leave no doubt, "
            "pass a list of (i, j, k, value) tuples, or a sparse matrix"
        )
    if valid[0] == _MATRIX:
        i, j, k = np.nonzero(array.reshape(n, n, n))
        return i, j, k, array.reshape(n, n, n)[i, j, k]
    i, j, k = tables[valid[0]][:, :3].astype(np.int64).T
    return i, j, k, tables[valid[0]][:, 3]


def _tuples(H: Any) -> bool:
    return isinstance(H, list | tuple) and all(isinstance(row, tuple) for row in H)


def _forms(H: Any, shape: tuple[int, ...], n: int) -> list[str]:
    """The readings that the shape allows, the likeliest for this kind of container first."""
    matrix = [_MATRIX] * (shape in ((n, n * n), (n, n, n)))
    if len(shape) != 2:
        return matrix
    rows, parallel = [_ROWS] * (shape[1] == 4), [_PARALLEL] * (shape[0] == 4)
    if _tuples(H) and rows:  # in a list of tuples, a wrong index is a mistake and no other form
        return rows + (matrix + parallel if isinstance(H, tuple) else [])
    if isinstance(H, tuple) or (parallel and _plainly(_PARALLEL, H, np.ones(shape))):
        return parallel + matrix + rows
    return matrix + rows + (parallel if isinstance(H, list) else [])


def _wrong(table: Array, n: int) -> Array:
    index = table[:, :3]
    return np.flatnonzero(((index % 1 != 0) | (index < 0) | (index >= n)).any(axis=1))


def _plainly(form: str, H: Any, array: Array) -> bool:
    """Whether the types in H bear this reading out."""
    if form == _MATRIX or not isinstance(H, list | tuple):
        return False
    if form == _PARALLEL:
        typed = all(isinstance(row, np.ndarray) and row.dtype.kind in "iu" for row in H[:3])
        return typed and not any(isinstance(value, Integral) for value in H[3])
    if len(H) == 4 and not isinstance(H, list):
        return not all(isinstance(row[3], Integral) for row in H[:3])
    return _tuples(H) and (isinstance(H, list) or bool(array[:, 3].all()))
