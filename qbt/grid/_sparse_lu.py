"""SuperLU's factors as plain arrays, which kernels can use and pickle can carry."""

from dataclasses import dataclass

import numpy as np
import scipy.sparse as sp
from scipy.sparse.linalg import splu

from qbt._checks import Array
from qbt._errors import ConvergenceError
from qbt._threads import parallel_ranges
from qbt.grid import _sparse_kernels as kernels
from qbt.grid._sparse_kernels import PANEL, Sandwich, Triangle


def apply(S: Sandwich, Z: Array, transpose: bool = False) -> Array:
    """S Z or Sᵀ Z."""
    Z = np.require(Z, complex, "CW")
    out, size = np.empty_like(Z), len(S.pivots)
    if Z.shape[1] == 1:
        kernels.apply_vector(S, transpose, Z.ravel(), np.empty(size, complex), out.ravel())
        return out

    def panels(first: int, last: int) -> None:
        space = np.empty((size + 1) * 2 * PANEL)
        work = space[-space.ctypes.data % 64 // 8 :][: size * 2 * PANEL]  # on cache lines
        for panel in range(first, last):
            kernels.apply_panel(S, transpose, Z, panel * PANEL, work.reshape(size, -1), out)

    parallel_ranges(panels, -(-Z.shape[1] // PANEL), len(S.lower.value) * Z.shape[1])
    return out


def _triangle(factor: sp.csc_array, scale: Array | None) -> Triangle:
    """From L, or from U and the scale of its rows."""
    source = np.repeat(np.arange(factor.shape[1], dtype=np.uint32), np.diff(factor.indptr))
    keep = np.flatnonzero((factor.indices != source) & (factor.data != 0))
    keep = keep if scale is None else keep[::-1]
    target, value = factor.indices[keep].astype(np.uint32), factor.data[keep]
    return Triangle(target, source[keep], value if scale is None else value * scale[target])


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
        try:
            lu = splu(
                sp.csc_array(matrix, dtype=complex),
                permc_spec="NATURAL" if ordered else "MMD_AT_PLUS_A",
                diag_pivot_thresh=1e-3,
                relax=1,
                panel_size=1,  # a grid's factors have almost no supernodes
                options={"SymmetricMode": True},
            )
        except RuntimeError:
            raise ConvergenceError(f"{name} is singular") from None
        U = lu.U
        pivots = 1 / U.diagonal()
        order = lu.perm_r.astype(np.uint32), lu.perm_c.astype(np.uint32)
        return cls(_triangle(lu.L, None), pivots, _triangle(U, pivots), *order)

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
        given = sp.csr_array((np.ones(len(rows)), (rows, columns)), shape=(n, n))
        starts, filled = kernels.filled_pattern(*_indices(given))
        closed = sp.csr_array((np.ones(len(filled)), filled, starts), shape=(n, n)).tocsc()
        starts, rows = _indices(closed)
        keys = np.repeat(np.arange(n), np.diff(starts)) * n + rows

        def place(row: Array, column: Array) -> Array:
            return np.searchsorted(keys, column.astype(np.int64) * n + row)

        L, Ut = np.zeros((2, len(rows)), complex)
        L[place(self.lower.target, self.lower.source)] = self.lower.value
        Ut[place(self.upper.source, self.upper.target)] = self.upper.value
        diagonal, below, above = kernels.takahashi(starts, rows, L, Ut, self.pivots)
        result, at = diagonal[i], place(high, low)
        result[moved] = np.where(i[moved] > j[moved], below[at], above[at])
        return result


def _indices(matrix: sp.sparray) -> tuple[Array, Array]:
    matrix.sort_indices()
    return matrix.indptr.astype(np.int64), matrix.indices.astype(np.int64)
