"""A complex sparse LU whose factors are plain arrays, which kernels can use and pickle can carry.

`SparseLU.of` factorizes one matrix with SuperLU. A `SharedPatternLU` factorizes many matrices of
one pattern with a kernel of its own.
"""

import math
from dataclasses import dataclass

import numpy as np
import scipy.sparse as sp
from scipy.sparse.csgraph import breadth_first_order, depth_first_order
from scipy.sparse.linalg import SuperLU, splu

from qbt._checks import Array
from qbt._errors import ConvergenceError
from qbt._threads import parallel_ranges
from qbt.linalg import _sparse_kernels as kernels
from qbt.linalg._sparse_kernels import PANEL, Sandwich, Triangle

# Updates are reordered within runs of this length, which is short enough to stay in cache.
_REORDERED_UPDATES = 512

# A diagonal entry below this share of its column is no pivot. The threshold is low because each
# exchange of rows adds fill, and one step can still lose only three digits.
_PIVOT_THRESHOLD = 1e-3


@dataclass(frozen=True, eq=False)
class SparseLU:
    """The factorization L D U of a complex sparse matrix K, with its rows and columns permuted.

    Attributes
    ----------
    lower, upper : Triangle
        The unit triangles L and U.
    pivots : (n,) ndarray
        The reciprocals of D's entries, so that a solve only multiplies.
    rows, columns : (n,) ndarray of int
        The permutations: K[i, j] = (L D U)[rows[i], columns[j]].
    """

    lower: Triangle
    pivots: Array
    upper: Triangle
    rows: Array
    columns: Array

    @classmethod
    def of(cls, matrix: sp.sparray, name: str, *, ordered: bool = False) -> "SparseLU":
        """Factorize a matrix with SuperLU.

        Parameters
        ----------
        matrix : (n, n) sparse array
            The matrix K, real or complex, with a symmetric pattern.
        name : str
            What an error calls the matrix.
        ordered : bool, optional
            Whether the matrix is already permuted for low fill.

        Returns
        -------
        SparseLU
            Its factors.

        Raises
        ------
        ConvergenceError
            If the matrix is singular.
        """
        position = np.arange(matrix.shape[0])
        if not ordered:
            order = _elimination_order(matrix, name)
            matrix = matrix[order][:, order]
            position = np.argsort(order)
        lu = _superlu(matrix, "NATURAL", name)
        U = lu.U.tocsr()
        pivots = 1 / U.diagonal()
        upper = _upper_triangle(U, pivots)
        if not ordered:  # the network's own LU serves single vectors; panels gain nothing
            upper = _interleaved(upper)
        return cls(
            lower=_lower_triangle(lu.L),
            pivots=pivots,
            upper=upper,
            rows=lu.perm_r[position].astype(np.uint32),
            columns=lu.perm_c[position].astype(np.uint32),
        )

    @property
    def entries(self) -> int:
        """The number of entries in the factors."""
        return len(self.lower.value) + len(self.pivots) + len(self.upper.value)

    def sandwich(self, diagonal: Array, left: Array, at: Array, right: Array) -> Sandwich:
        """Return diag(diagonal) + Σₜᵤ diag(left[t]) K⁻¹[at[t], at[u]] diag(right[u]), for `apply`.

        `diagonal` has the shape (m,), and the others (terms, m). `at` holds indices into K.
        """
        return Sandwich(
            lower=self.lower,
            pivots=self.pivots,
            upper=self.upper,
            diagonal=np.array(diagonal, complex, order="C"),
            left=np.array(left, complex, order="C"),
            exits=self.columns[at],
            right=np.array(right, complex, order="C"),
            entries=self.rows[at],
        )

    def solve(self, B: Array, transpose: bool = False) -> Array:
        """Return K⁻¹ B or K⁻ᵀ B, for a B of shape (n, k). The transpose is not conjugated."""
        n = len(B)
        ones = np.ones((1, n))
        inverse = self.sandwich(diagonal=np.zeros(n), left=ones, at=np.arange(n)[None], right=ones)
        return apply(inverse, B, transpose)

    def inverse_diagonal(self) -> Array:
        """Return diag(K⁻¹) by Takahashi's selected inversion, at about a factorization's cost."""
        # The wanted entries are (i, j) of the permuted inverse. Pivoting moves some of them off
        # its diagonal, and those must join the pattern on which it is computed.
        i = self.columns.astype(np.int64)
        j = self.rows.astype(np.int64)
        moved = np.flatnonzero(i != j)
        moved_rows = np.maximum(i, j)[moved]
        moved_columns = np.minimum(i, j)[moved]
        pattern = _FilledPattern(
            len(self.pivots),
            rows=np.concatenate([self.lower.target, self.upper.source, moved_rows]),
            columns=np.concatenate([self.lower.source, self.upper.target, moved_columns]),
        )

        L, Ut = np.zeros((2, len(pattern.rows)), complex)
        L[pattern.find(self.lower.target, self.lower.source)] = self.lower.value
        Ut[pattern.find(self.upper.source, self.upper.target)] = self.upper.value
        diagonal, below, above = kernels.takahashi(pattern.starts, pattern.rows, L, Ut, self.pivots)

        result = diagonal[i]
        slots = pattern.find(moved_rows, moved_columns)
        result[moved] = np.where(i[moved] > j[moved], below[slots], above[slots])
        return result


def apply(S: Sandwich, Z: Array, transpose: bool = False) -> Array:
    """Return S Z or Sᵀ Z for a Z of shape (m, k), in Fortran order like all tall blocks."""
    Z = np.require(Z, complex, ["F", "W"])
    out = np.empty_like(Z)
    columns = Z.shape[1]
    if columns == 1:
        work = np.empty(len(S.pivots), complex)
        kernels.apply_vector(S, transpose, Z.ravel(), work, out.ravel())
        return out

    def apply_to_panels(start: int, stop: int) -> None:
        part = slice(start * PANEL, stop * PANEL)
        kernels.apply_panels(S, transpose, Z.T[part], out.T[part])

    parallel_ranges(apply_to_panels, math.ceil(columns / PANEL), work=len(S.lower.value) * columns)
    return out


def pruned(S: Sandwich) -> Sandwich:
    """Return the same matrix with only those rows of K's factors that bear on it.

    A forward solve leaves zeros in the rows that no entry leads to, and a backward solve need not
    find those that lead to no exit. In a grid, those are most buses without a machine.
    """
    n = len(S.pivots)
    lower, upper = S.lower, _interleaved(S.upper)
    ends = np.append(S.entries, S.exits)
    # An extra node n leads to all entries and exits.
    earlier = np.concatenate([lower.source, upper.target, np.full(len(ends), n)])
    later = np.concatenate([lower.target, upper.source, ends])
    graph = sp.csr_array((np.ones(len(later)), (earlier, later)), shape=(n + 1, n + 1))
    is_kept = np.isin(np.arange(n), breadth_first_order(graph, n, return_predecessors=False))
    number = (np.cumsum(is_kept) - 1).astype(np.uint32)

    def kept_updates(triangle: Triangle) -> Triangle:
        kept = is_kept[triangle.target] & is_kept[triangle.source]
        target, source, value = (part[kept] for part in triangle)
        return Triangle(number[target], number[source], value)

    return S._replace(
        lower=kept_updates(lower),
        pivots=S.pivots[is_kept],
        upper=kept_updates(upper),
        exits=number[S.exits],
        entries=number[S.entries],
    )


class SharedPatternLU:
    """Matrices of shape (n, n) with entries at (rows, columns), which share one analysis.

    The pattern must already be ordered for low fill. Entries at the same place are summed.
    """

    def __init__(self, n: int, rows: Array, columns: Array) -> None:
        self._shape = n, n
        self._coordinates = rows, columns

        # Entries above the diagonal are mirrored, so that L and Uᵀ share one pattern.
        lower_rows = np.maximum(rows, columns)
        lower_columns = np.minimum(rows, columns)
        off_diagonal = rows != columns
        pattern = _FilledPattern(n, lower_rows[off_diagonal], lower_columns[off_diagonal])
        self._pattern = pattern

        # Each entry has a slot in one array that holds L, then Uᵀ, and then the diagonal.
        size = len(pattern.rows)
        slots = pattern.find(lower_rows, lower_columns)
        slots[rows < columns] += size
        self._slots = np.where(off_diagonal, slots, 2 * size + rows)

        # These are the targets and sources of the updates. Those of U run from the last row.
        filled_rows = pattern.rows.astype(np.uint32)
        self._lower_updates = filled_rows, pattern.columns
        self._upper_updates = pattern.columns[::-1].copy(), filled_rows[::-1].copy()

    def factorize(self, values: Array, name: str) -> SparseLU:
        """Factorize the matrix with these entries; `name` is what an error calls it.

        Elimination without pivoting is several times faster, so it is tried first. If it would
        lose digits, SuperLU takes over.
        """
        pattern = self._pattern
        n = self._shape[0]
        size = len(pattern.rows)
        packed = np.zeros(2 * size + n, complex)
        np.add.at(packed, self._slots, values)
        L, Ut, pivots = np.split(packed, [size, 2 * size])

        squared_multiplier = kernels.eliminate(pattern.starts, pattern.rows, L, Ut, pivots)
        is_accurate = squared_multiplier * _PIVOT_THRESHOLD**2 < 1 and np.isfinite(pivots).all()
        if not is_accurate:
            matrix = sp.csc_array((values, self._coordinates), shape=self._shape)
            return SparseLU.of(matrix, name, ordered=True)

        Ut[:] = Ut[::-1].copy()
        unpermuted = np.arange(n, dtype=np.uint32)
        return SparseLU(
            lower=Triangle(*self._lower_updates, value=L),
            pivots=pivots,
            upper=Triangle(*self._upper_updates, value=Ut),
            rows=unpermuted,
            columns=unpermuted,
        )


class _FilledPattern:
    """The strictly lower entries (rows, columns), and the fill that elimination adds to them.

    They are stored by columns: column j has its entries in `rows[starts[j] : starts[j + 1]]`.
    """

    def __init__(self, n: int, rows: Array, columns: Array) -> None:
        given = sp.csr_array((np.ones(len(rows)), (rows, columns)), shape=(n, n))
        row_starts, filled_columns = kernels.filled_pattern(*_sorted_indices(given))
        ones = np.ones(len(filled_columns))
        filled = sp.csr_array((ones, filled_columns, row_starts), shape=(n, n))
        self.starts, self.rows = _sorted_indices(filled.tocsc())
        self.columns = _major_indices(self.starts)

    def find(self, rows: Array, columns: Array) -> Array:
        """Return the positions at which these entries are stored."""
        stride = len(self.starts)
        keys = self.columns.astype(np.int64) * stride + self.rows
        return np.searchsorted(keys, columns.astype(np.int64) * stride + rows)


def _superlu(matrix: sp.sparray, ordering: str, name: str) -> SuperLU:
    try:
        return splu(
            sp.csc_array(matrix, dtype=complex),
            permc_spec=ordering,
            diag_pivot_thresh=_PIVOT_THRESHOLD,
            relax=1,
            panel_size=1,  # a grid's factors have almost no supernodes
            options={"SymmetricMode": True},
        )
    except RuntimeError:
        raise ConvergenceError(f"{name} is singular") from None


def _elimination_order(matrix: sp.sparray, name: str) -> Array:
    """Order by minimum degree, then subtree by subtree, which halves the time of a large solve."""
    n = matrix.shape[0]
    lu = _superlu(matrix, "MMD_AT_PLUS_A", name)
    lower = _lower_triangle(lu.L)

    # In the elimination tree, a column's parent is its first row below the diagonal. An extra
    # node n is the parent of all roots.
    parent = np.full(n, n)
    np.minimum.at(parent, lower.source, lower.target)
    tree = sp.csr_array((np.ones(n), (parent, np.arange(n))), shape=(n + 1, n + 1))

    parents_first = depth_first_order(tree, n, return_predecessors=False)[1:]
    return np.argsort(lu.perm_c)[parents_first[::-1]]


def _lower_triangle(L: sp.csc_array) -> Triangle:
    """List L's updates by columns. They then dwell on one node's ancestors, which stay in cache."""
    columns = _major_indices(L.indptr)
    kept = np.flatnonzero((L.indices != columns) & (L.data != 0))
    return Triangle(
        target=L.indices[kept].astype(np.uint32), source=columns[kept], value=L.data[kept]
    )


def _upper_triangle(U: sp.csr_array, pivots: Array) -> Triangle:
    """List U's updates by rows from the last, for the same reason, scaled to a unit diagonal."""
    rows = _major_indices(U.indptr)
    kept = np.flatnonzero((U.indices != rows) & (U.data != 0))[::-1]
    target = rows[kept]
    return Triangle(
        target=target, source=U.indices[kept].astype(np.uint32), value=U.data[kept] * pivots[target]
    )


def _interleaved(upper: Triangle) -> Triangle:
    """Sort short runs of updates by column, so that an update need not wait for the one before."""
    run = np.arange(len(upper.value)) // _REORDERED_UPDATES
    order = np.lexsort((-upper.source.astype(np.int64), run))
    return Triangle(upper.target[order], upper.source[order], upper.value[order])


def _major_indices(starts: Array) -> Array:
    """Return the row of each entry of a CSR matrix, or the column for CSC, from its `indptr`."""
    return np.repeat(np.arange(len(starts) - 1, dtype=np.uint32), np.diff(starts))


def _sorted_indices(matrix: sp.sparray) -> tuple[Array, Array]:
    """Sort a compressed matrix in place, and return `indptr` and `indices` in the kernels' type."""
    matrix.sort_indices()
    return matrix.indptr.astype(np.int64), matrix.indices.astype(np.int64)
