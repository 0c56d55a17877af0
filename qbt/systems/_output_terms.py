"""The quadratic term K(z⊗z) of the outputs, where z = (x, u), and the ways to write it."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from typing import Any, Protocol

import numpy as np
import scipy.sparse as sp

from qbt._checks import Array, real_array
from qbt._errors import InputError, warn

_FIELDS = 4  # An entry is (i, j, k, value).


class OutputTerm(Protocol):
    """Adds zᵀKᵢz to output i, for a symmetric Kᵢ. Arrays Z have a column for each z."""

    def value(self, Z: Array) -> Array:
        """The term at each column of Z, of shape (outputs, columns)."""

    def products(self, Z: Array) -> Iterator[Array]:
        """Yield KᵢZ for each output, which is half of its gradient at each column."""

    def project(self, Z: Array) -> Array:
        """ZᵀKᵢZ for each output, of shape (outputs, columns, columns)."""


@dataclass(frozen=True, eq=False)
class StoredOutputTerm:
    """An `OutputTerm` that holds, for each output, the rows of z that it reads and Kᵢ on those."""

    parts: tuple[tuple[Array | slice, Any], ...]

    @classmethod
    def dense(cls, K: Array) -> "StoredOutputTerm":
        """The term of a symmetric K of shape (outputs, size, size)."""
        return cls(tuple((slice(None), matrix) for matrix in K))

    def value(self, Z: Array) -> Array:
        return np.array([np.einsum("jk,jk->k", Z[rows], K @ Z[rows]) for rows, K in self.parts])

    def products(self, Z: Array) -> Iterator[Array]:
        for rows, K in self.parts:
            product = np.zeros(Z.shape)
            product[rows] = K @ Z[rows]
            yield product

    def project(self, Z: Array) -> Array:
        return np.array([Z[rows].T @ (K @ Z[rows]) for rows, K in self.parts])


def output_slopes(term: OutputTerm, z: Array) -> Array:
    """The Jacobian of the term at one point, of shape (outputs, states + inputs)."""
    return 2 * np.hstack(list(term.products(z[:, None]))).T


def with_inputs(V: Array, inputs: int) -> Array:
    """The basis of z = (x, u) that has V for the state, and keeps every input."""
    n, r = V.shape
    Z = np.zeros((n + inputs, r + inputs))
    Z[:n, :r] = V
    Z[n:, r:] = np.eye(inputs)
    return Z


def read_output_term(K: Any, *, outputs: int, states: int, inputs: int) -> StoredOutputTerm | None:
    """The symmetric part of a user's K, or None if it is zero."""
    if K is None or (isinstance(K, list | tuple) and not K):
        return None
    if isinstance(K, StoredOutputTerm):  # that of another system, as when pyMOR has changed one
        return K
    i, j, k, values = _entries(K, outputs, sizes=(states, states + inputs))
    if not values.any():
        return None
    order = np.argsort(i, kind="stable")
    parts = []
    for own in np.split(order, np.searchsorted(i[order], np.arange(1, outputs))):
        rows, places = np.unique(np.append(j[own], k[own]), return_inverse=True)
        matrix = sp.csr_array((values[own], np.split(places, 2)), shape=(len(rows), len(rows)))
        parts.append((rows, (matrix + matrix.T) / 2))
    return StoredOutputTerm(tuple(parts))


def _entries(K: Any, outputs: int, sizes: tuple[int, int]) -> tuple[Array, ...]:
    """The parallel arrays i, j, k and value. A matrix may be over either of the two sizes."""
    if isinstance(K, Sequence) and any(map(sp.issparse, K)):
        matrices = [sp.coo_array(matrix) for matrix in K]
        if len({matrix.shape for matrix in matrices}) > 1:
            raise InputError("the matrices of K must have one shape")
        shape = (len(matrices), *matrices[0].shape)
        if shape not in [(outputs, size, size) for size in sizes]:
            raise _wrong_shape(shape, outputs, sizes)
        K = sp.vstack([matrix.reshape((1, shape[1] ** 2)) for matrix in matrices])
    if not sp.issparse(K):
        array = real_array("K", K)
        table = _table(K, array, outputs, sizes)
        if table is not None:
            return *table[:, :3].astype(np.int64).T, table[:, 3]
        K = sp.coo_array(array.reshape(outputs, -1))
    for size in sizes:
        if K.shape == (outputs, size**2):
            matrix = K.tocoo()
            j, k = np.divmod(matrix.col.astype(np.int64), size)
            return matrix.row, j, k, real_array("K", matrix.data)
    raise _wrong_shape(K.shape, outputs, sizes)


def _table(K: Any, array: Array, outputs: int, sizes: tuple[int, int]) -> Array | None:
    """A row (i, j, k, value) for each entry of K, or None if the array is K itself."""
    is_matrix = any(array.shape in ((outputs, size**2), (outputs, size, size)) for size in sizes)
    has_rows = array.ndim == 2 and array.shape[1] == _FIELDS
    has_columns = array.ndim == 2 and len(array) == _FIELDS

    def wrong_entries(table: Array) -> Array:
        indices = table[:, :3]
        ends = [outputs, sizes[1], sizes[1]]
        return np.flatnonzero(((indices % 1 != 0) | (indices < 0) | (indices >= ends)).any(axis=1))

    if has_rows and all(isinstance(row, tuple) for row in K):
        table = array
    elif has_columns and isinstance(K, tuple):
        table = array.T
    elif is_matrix:
        if has_rows and array[:, 3].all() and not len(wrong_entries(array)):
            warn(
                "K is read as a matrix, but could be a list of (i, j, k, value). To leave no "
                "doubt, pass a list of tuples, or a sparse matrix"
            )
        return None
    elif has_rows or has_columns:
        table = array if has_rows else array.T
    else:
        raise _wrong_shape(array.shape, outputs, sizes)
    if len(wrong := wrong_entries(table)):
        raise InputError(
            f"entry {wrong[0]} of K must have an output from 0 to {outputs - 1}, and two "
            f"indices of (x, u) from 0 to {sizes[1] - 1}"
        )
    return table


def _wrong_shape(shape: tuple[int, ...], outputs: int, sizes: tuple[int, int]) -> InputError:
    return InputError(
        f"K must have shape ({outputs}, {sizes[0] ** 2}) over x or ({outputs}, {sizes[1] ** 2}) "
        f"over (x, u), or be (i, j, k, value) entries, not of shape {shape}"
    )
