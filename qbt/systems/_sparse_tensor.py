"""A quadratic term held by its non-zeros."""

import numpy as np
import scipy.sparse as sp

from qbt._checks import Array
from qbt._threads import parallel_ranges
from qbt.systems import _tensor_kernels as kernels
from qbt.systems._hessian import BuiltInHessian
from qbt.systems._pairs import project_rows


def by_rows(size: int, i: Array, j: Array, k: Array, values: Array) -> kernels.Entries:
    """Sort entries, and add up those in one place."""
    order = np.lexsort((k, j, i))
    i, j, k = (np.asarray(index, dtype=np.int64)[order] for index in (i, j, k))
    new = np.flatnonzero(np.diff(i, prepend=-1) | np.diff(j, prepend=-1) | np.diff(k, prepend=-1))
    sums = np.add.reduceat(values[order], new) if len(new) else np.zeros(0)
    starts = np.searchsorted(i[new], np.arange(size + 1))
    return kernels.Entries(starts, j[new].astype(np.uint64), k[new].astype(np.uint64), sums)


class SparseTensor(BuiltInHessian):
    """The symmetric part of a sparse H. Each product costs in proportion to its non-zeros."""

    def __init__(self, size: int, i: Array, j: Array, k: Array, values: Array) -> None:
        i, j, k, values = np.tile(i, 2), np.append(j, k), np.append(k, j), np.tile(values / 2, 2)
        self.size = size
        self._mode1, self._mode2 = by_rows(size, i, j, k, values), by_rows(size, j, k, i, values)

    def entries(self) -> tuple[Array, Array, Array, Array]:
        starts, j, k, values = self._mode1
        rows = np.repeat(np.arange(self.size), np.diff(starts))
        return rows, j.astype(np.int64), k.astype(np.int64), values

    def fill(self, X: Array, Y: Array, mode2: bool, out: Array) -> None:
        tensor = self._mode2 if mode2 else self._mode1
        parallel_ranges(
            lambda first, last: kernels.sparse_product(tensor, X, Y, first, last, out),
            self.size,
            (len(tensor.values) + self.size) * out[0].size,
        )

    def contract(self, W: Array, V: Array) -> Array:
        return project_rows(
            W, V.shape[1], lambda first, out: kernels.sparse_pairs(self._mode1, V, first, out)
        )

    def jacobian(self, x: Array) -> sp.csr_array:
        """2 H(I ⊗ x)"""
        starts, j, k, values = self._mode1
        parts = 2 * values * x[k], j.astype(np.int64), starts.copy()
        matrix = sp.csr_array(parts, shape=(self.size, self.size))
        matrix.sum_duplicates()
        return matrix
