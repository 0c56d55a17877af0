"""SuperLU's factors as plain arrays, which kernels can use and pickle can carry."""

from dataclasses import dataclass

import numpy as np
import scipy.sparse as sp
from scipy.sparse.csgraph import depth_first_order
from scipy.sparse.linalg import SuperLU, splu

from qbt._checks import Array
from qbt._errors import ConvergenceError
from qbt._threads import parallel_ranges
from qbt.linalg import _sparse_kernels as kernels
from qbt.linalg._sparse_kernels import PANEL, Sandwich, Triangle

_STRETCH = 512  # updates
_PIVOT = 1e-3  # a diagonal entry below this share of its column is no pivot


def apply(S: Sandwich, Z: Array, transpose: bool = False) -> Array:
    """S Z or Sᵀ Z, in Fortran order like all tall blocks of a reduction."""
    Z = np.require(Z, complex, ["F", "W"])
    out, size = np.empty_like(Z), len(S.pivots)
    if Z.shape[1] == 1:
        kernels.apply_vector(S, transpose, Z.ravel(), np.empty(size, complex), out.ravel())
        return out

    def panels(first: int, last: int) -> None:
        part = slice(first * PANEL, last * PANEL)
        kernels.apply_panels(S, transpose, Z.T[part], out.T[part])

    parallel_ranges(panels, -(-Z.shape[1] // PANEL), len(S.lower.value) * Z.shape[1])
    return out


def _triangle(factor: sp.sparray, scale: Array | None) -> Triangle:
    """L by columns, or U by rows from the last, given the scale of its rows.

    Either way the updates dwell on the ancestors of one node, which stay in cache.
    """
    node = np.repeat(np.arange(factor.shape[0], dtype=np.uint32), np.diff(factor.indptr))
    keep = np.flatnonzero((factor.indices != node) & (factor.data != 0))
    if scale is None:
        return Triangle(factor.indices[keep].astype(np.uint32), node[keep], factor.data[keep])
    node, keep = node[keep[::-1]], keep[::-1]
    return Triangle(node, factor.indices[keep].astype(np.uint32), factor.data[keep] * scale[node])


def _interleaved(upper: Triangle) -> Triangle:
    """By columns within short stretches, so that an update need not wait for the one before it."""
    order = np.lexsort((-upper.source.astype(np.int64), np.arange(len(upper.value)) // _STRETCH))
    return Triangle(*(part[order] for part in upper))


def _superlu(matrix: sp.sparray, ordering: str, name: str) -> SuperLU:
    try:
        return splu(
            sp.csc_array(matrix, dtype=complex),
            permc_spec=ordering,
            diag_pivot_thresh=_PIVOT,
            relax=1,
            panel_size=1,  # a grid's factors have almost no supernodes
            options={"SymmetricMode": True},
        )
    except RuntimeError:
        raise ConvergenceError(f"{name} is singular") from None


def _good_order(matrix: sp.sparray, name: str) -> Array:
    """Minimum degree, then subtree by subtree, which halves the time of a large solve."""
    lu, n = _superlu(matrix, "MMD_AT_PLUS_A", name), matrix.shape[0]
    lower, parent = _triangle(lu.L, None), np.full(n, n)
    np.minimum.at(parent, lower.source, lower.target)
    # A walk from the roots meets each parent before its subtrees, so read it backwards.
    tree = sp.csr_array((np.ones(n), (parent, np.arange(n))), shape=(n + 1, n + 1))
    return np.argsort(lu.perm_c)[depth_first_order(tree, n, return_predecessors=False)[:0:-1]]


@dataclass(frozen=True, eq=False)
class SparseLU:
    """Row i of the matrix is row `rows[i]` of the factors, and likewise the columns."""

    lower: Triangle
    pivots: Array
    upper: Triangle
    rows: Array
    columns: Array

    @classmethod
    def of(cls, matrix: sp.sparray, name: str, *, ordered: bool = False) -> "SparseLU":
        """Factorize a matrix of symmetric pattern; `ordered` says it is permuted for low fill."""
        place = np.arange(matrix.shape[0])
        if not ordered:
            order = _good_order(matrix, name)
            matrix, place = matrix[order][:, order], np.argsort(order)
        lu = _superlu(matrix, "NATURAL", name)
        U = lu.U.tocsr()
        pivots = 1 / U.diagonal()
        rows, columns = (perm[place].astype(np.uint32) for perm in (lu.perm_r, lu.perm_c))
        upper = _triangle(U, pivots)
        if not ordered:  # the network's own LU serves single vectors; panels gain nothing
            upper = _interleaved(upper)
        return cls(_triangle(lu.L, None), pivots, upper, rows, columns)

    @property
    def entries(self) -> int:
        return len(self.lower.value) + len(self.pivots) + len(self.upper.value)

    def sandwich(self, diagonal: Array, left: Array, at: Array, right: Array) -> Sandwich:
        """diag(diagonal) + Σₜᵤ diag(left[t]) K⁻¹[at[t], at[u]] diag(right[u])"""
        diagonal, left, right = (np.array(a, complex, order="C") for a in (diagonal, left, right))
        factors = self.lower, self.pivots, self.upper
        return Sandwich(*factors, diagonal, left, self.columns[at], right, self.rows[at])

    def solve(self, B: Array, transpose: bool = False) -> Array:
        ones = np.ones((1, len(B)))
        return apply(self.sandwich(0 * ones[0], ones, np.arange(len(B))[None], ones), B, transpose)

    def inverse_diagonal(self) -> Array:
        """diag(K⁻¹) by Takahashi's selected inversion, at about the cost of the factorization."""
        n = len(self.pivots)
        # Pivoting moves wanted entries off the factors' diagonal, so they join the pattern.
        i, j = self.columns.astype(np.int64), self.rows.astype(np.int64)
        moved = np.flatnonzero(i != j)
        high, low = np.maximum(i, j)[moved], np.minimum(i, j)[moved]
        rows = np.concatenate([self.lower.target, self.upper.source, high])
        columns = np.concatenate([self.lower.source, self.upper.target, low])
        pattern = Pattern(n, rows, columns)
        starts, rows, place = pattern.starts, pattern.rows, pattern.place
        L, Ut = np.zeros((2, len(rows)), complex)
        L[place(self.lower.target, self.lower.source)] = self.lower.value
        Ut[place(self.upper.source, self.upper.target)] = self.upper.value
        diagonal, below, above = kernels.takahashi(starts, rows, L, Ut, self.pivots)
        result, at = diagonal[i], place(high, low)
        result[moved] = np.where(i[moved] > j[moved], below[at], above[at])
        return result


class Pattern:
    """The strictly lower entries (rows, columns), closed under elimination, by columns."""

    def __init__(self, n: int, rows: Array, columns: Array) -> None:
        given = sp.csr_array((np.ones(len(rows)), (rows, columns)), shape=(n, n))
        starts, filled = kernels.filled_pattern(*_indices(given))
        closed = sp.csr_array((np.ones(len(filled)), filled, starts), shape=(n, n)).tocsc()
        self.starts, self.rows = _indices(closed)
        self.columns = np.repeat(np.arange(n, dtype=np.uint32), np.diff(self.starts))

    def place(self, row: Array, column: Array) -> Array:
        """Where these entries stand."""
        n = len(self.starts)
        keys = self.columns.astype(np.int64) * n + self.rows
        return np.searchsorted(keys, column.astype(np.int64) * n + row)


class Family:
    """Matrices with the entries (rows, columns), ordered for low fill, that share one analysis."""

    def __init__(self, n: int, rows: Array, columns: Array) -> None:
        high, low = np.maximum(rows, columns), np.minimum(rows, columns)
        self._pattern = pattern = Pattern(n, high[high > low], low[high > low])
        self._entries, size = (rows, columns), len(pattern.rows)
        off_diagonal = pattern.place(high, low) + size * (rows < columns)
        self._slots = np.where(rows == columns, 2 * size + rows, off_diagonal)
        self._lower = pattern.rows.astype(np.uint32), pattern.columns
        self._upper = pattern.columns[::-1].copy(), self._lower[0][::-1].copy()

    def factorize(self, values: Array, name: str) -> SparseLU:
        """Without pivoting, which is several times faster, unless that would lose digits."""
        starts, rows = self._pattern.starts, self._pattern.rows
        n, packed = len(starts) - 1, np.zeros(2 * len(rows) + len(starts) - 1, complex)
        np.add.at(packed, self._slots, values)
        L, Ut, pivots = np.split(packed, [len(rows), 2 * len(rows)])
        if (
            kernels.eliminate(starts, rows, L, Ut, pivots) * _PIVOT**2 < 1
            and np.isfinite(pivots).all()
        ):
            Ut[:], order = Ut[::-1].copy(), np.arange(n, dtype=np.uint32)
            return SparseLU(
                Triangle(*self._lower, L), pivots, Triangle(*self._upper, Ut), order, order
            )
        return SparseLU.of(sp.csc_array((values, self._entries), shape=(n, n)), name, ordered=True)


def _indices(matrix: sp.sparray) -> tuple[Array, Array]:
    matrix.sort_indices()
    return matrix.indptr.astype(np.int64), matrix.indices.astype(np.int64)
