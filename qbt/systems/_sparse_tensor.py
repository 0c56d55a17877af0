"""A quadratic term held by its non-zeros."""

import numpy as np
import scipy.sparse as sp

from qbt._checks import Array
from qbt._threads import parallel_ranges
from qbt.systems import _tensor_kernels as kernels
from qbt.systems._hessian import BuiltInHessian
from qbt.systems._pairs import project_rows


def by_rows(size: int, i: Array, j: Array, k: Array, values: Array) -> kernels.Entries:
    """Sort the entries of a tensor with `size` rows, and add up those with the same (i, j, k)."""
    order = np.lexsort((k, j, i))
    i, j, k = (np.asarray(index, dtype=np.int64)[order] for index in (i, j, k))
    # This is non-zero wherever an index differs from that of the entry before.
    changes = np.diff(i, prepend=-1) | np.diff(j, prepend=-1) | np.diff(k, prepend=-1)
    distinct = np.flatnonzero(changes)
    sums = np.add.reduceat(values[order], distinct) if len(distinct) else np.zeros(0)
    return kernels.Entries(
        starts=np.searchsorted(i[distinct], np.arange(size + 1)),
        left=j[distinct].astype(np.uint64),
        right=k[distinct].astype(np.uint64),
        values=sums,
    )


class SparseTensor(BuiltInHessian):
    """The symmetric part of a sparse H. Each product costs in proportion to its non-zeros.

    It is made from parallel arrays, in which each entry adds value · x_j x_k to x_i′.
    """

    def __init__(self, size: int, i: Array, j: Array, k: Array, values: Array) -> None:
        # Half of each entry stays at (i, j, k), and half goes to (i, k, j).
        rows = np.tile(i, 2)
        left = np.append(j, k)
        right = np.append(k, j)
        halves = np.tile(values / 2, 2)
        self.size = size
        self._mode1 = by_rows(size, rows, left, right, halves)
        self._mode2 = by_rows(size, left, right, rows, halves)

    def entries(self) -> tuple[Array, Array, Array, Array]:
        """Return the symmetric H as parallel arrays i, j, k and value."""
        starts, j, k, values = self._mode1
        i = np.repeat(np.arange(self.size), np.diff(starts))
        return i, j.astype(np.int64), k.astype(np.int64), values

    def fill(self, X: Array, Y: Array, mode2: bool, out: Array) -> None:
        """Write H (X ⊗ Y), or H⁽²⁾ (X ⊗ Y) if `mode2`, into `out` of shape (n, a, b)."""
        tensor = self._mode2 if mode2 else self._mode1

        def fill_rows(first: int, last: int) -> None:
            kernels.sparse_product(tensor, X, Y, first, last, out)

        operations = (len(tensor.values) + self.size) * out[0].size
        parallel_ranges(fill_rows, self.size, operations)

    def contract(self, W: Array, V: Array) -> Array:
        """Return Wᵀ H (V ⊗ V) as (q, r, r)."""

        def fill_pairs(first: int, out: Array) -> None:
            kernels.sparse_pairs(self._mode1, V, first, out)

        return project_rows(W, V.shape[1], fill_pairs)

    def jacobian(self, x: Array) -> sp.csr_array:
        """Return 2 H(I ⊗ x), the Jacobian of H(x⊗x)."""
        starts, j, k, values = self._mode1
        # Summing the duplicates changes the arrays in place, so none of them may be the tensor's.
        data = 2 * values * x[k]
        shape = (self.size, self.size)
        matrix = sp.csr_array((data, j.astype(np.int64), starts.copy()), shape=shape)
        matrix.sum_duplicates()
        return matrix
