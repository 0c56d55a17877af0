"""SuperLU's factorization of a general sparse matrix, and a mass matrix that is held by one."""

from typing import Any

import numpy as np
import scipy.sparse as sp
from scipy.sparse.linalg import SuperLU, splu

from qbt._checks import Array
from qbt._errors import InputError
from qbt.linalg._sparse_lu import SparseLU, _lower_triangle, _upper_triangle

_SINGULAR_CONDITION = 1e14  # from this condition number, a solve keeps two digits at best
_POWER_STEPS = 2  # enough, since the smallest singular value of a singular matrix stands far apart

_LARGE_MATRIX = 3000  # rows; a smaller matrix has little fill in any ordering
_STRONG_DIAGONAL = 0.1  # of the column's largest entry, the usual threshold for a safe pivot
_PIVOT_THRESHOLD = 0.01  # lower still, so that pivots stay on the diagonal as elimination goes on

#: Factors with fewer entries than this in a row, such as a network's, have almost no dense blocks.
#: qbt's own kernels then solve several columns at once much faster than SuperLU.
_THIN_FACTORS = 30


def sparse_lu(matrix: sp.sparray) -> SuperLU:
    """Factorize a square sparse matrix. SuperLU raises `RuntimeError` if it is singular.

    A mesh's matrix, whose pivots can stay on the diagonal, has half the fill in an ordering for
    symmetric patterns. Any other matrix gets SuperLU's default ordering.
    """
    matrix = sp.csc_array(matrix)
    if matrix.shape[0] > _LARGE_MATRIX and _has_strong_diagonal(matrix):
        return _symmetric_lu(matrix)
    return splu(matrix)


def _symmetric_lu(matrix: sp.csc_array) -> SuperLU:
    return splu(
        matrix,
        permc_spec="MMD_AT_PLUS_A",
        diag_pivot_thresh=_PIVOT_THRESHOLD,
        relax=4,  # both are below SuperLU's defaults, for the narrow supernodes of a mesh
        panel_size=8,
        options={"SymmetricMode": True},
    )


def _has_strong_diagonal(matrix: sp.csc_array) -> bool:
    magnitudes = abs(matrix)
    return bool((magnitudes.diagonal() >= _STRONG_DIAGONAL * _maxima(magnitudes, axis=0)).all())


def _maxima(magnitudes: sp.sparray, axis: int) -> Array:
    return magnitudes.max(axis=axis).toarray().ravel()


def real_solve(lu: SuperLU, B: Array, transpose: bool) -> Array:
    """Solve with the factors of a real matrix, or of its transpose, for a real or complex B."""
    if np.iscomplexobj(B):
        return real_solve(lu, B.real, transpose) + 1j * real_solve(lu, B.imag, transpose)
    return lu.solve(np.asarray(B, dtype=float), "T" if transpose else "N")


class ScaledLU:
    """The factors of a real or complex matrix whose equations come in different units.

    Pivots are chosen by size, so the rows are scaled first. A `saddle` matrix [M Jᵀ; J 0] is scaled
    so that the pivots which fill its zero block are as large as those of M. They can then stay on
    the diagonal, which keeps the low fill of an ordering for symmetric patterns.
    """

    def __init__(self, matrix: sp.sparray, saddle: bool = False) -> None:
        magnitudes = abs(sp.csr_array(matrix))
        if saddle:
            diagonal = magnitudes.diagonal()
            scales = _inverse(np.sqrt(diagonal))
            weighted = sp.diags_array(scales) @ magnitudes @ sp.diags_array(scales)
            self._rows = np.where(diagonal > 0, scales, _inverse(_maxima(weighted, axis=1)))
            self._columns = np.where(diagonal > 0, scales, _inverse(_maxima(weighted, axis=0)))
        else:
            self._rows = _inverse(_maxima(magnitudes, axis=1))
            self._columns = np.ones(len(self._rows))
        scaled = sp.csc_array(sp.diags_array(self._rows) @ matrix @ sp.diags_array(self._columns))
        self._lu: Any = _symmetric_lu(scaled) if saddle else sparse_lu(scaled)
        self._is_complex = np.iscomplexobj(scaled)
        self.entries: int = self._lu.nnz
        if self._is_complex and self.entries < _THIN_FACTORS * len(self._rows):
            self._lu = _as_arrays(self._lu)

    def solve(self, B: Array, transpose: bool = False) -> Array:
        """Solve with the matrix or with its transpose, for a real or complex B."""
        before, after = (self._columns, self._rows) if transpose else (self._rows, self._columns)
        B = (B.T * before).T
        if isinstance(self._lu, SparseLU):
            X = self._lu.solve(B.reshape(len(B), -1), transpose).reshape(B.shape)
        elif self._is_complex:
            X = self._lu.solve(B.astype(complex, copy=False), "T" if transpose else "N")
        else:
            X = real_solve(self._lu, B, transpose)
        return (X.T * after).T


def _as_arrays(lu: SuperLU) -> SparseLU:
    U = lu.U.tocsr()
    pivots = 1 / U.diagonal()
    return SparseLU(
        lower=_lower_triangle(lu.L),
        pivots=pivots,
        upper=_upper_triangle(U, pivots),
        rows=lu.perm_r.astype(np.uint32),
        columns=lu.perm_c.astype(np.uint32),
    )


def _inverse(sizes: Array) -> Array:
    return 1 / np.where(sizes > 0, sizes, 1.0)


def regular_lu(matrix: sp.sparray, saddle: bool = False) -> ScaledLU | None:
    """Factorize a real matrix, or return None if it is singular to working precision."""
    try:
        lu = ScaledLU(matrix, saddle)
    except RuntimeError:
        return None
    return lu if _condition(matrix, lu) < _SINGULAR_CONDITION else None


def _condition(matrix: sp.sparray, lu: "ScaledLU | Mass") -> float:
    """Estimate the norm of the inverse by power iteration.

    Rows and columns are scaled to unit sums first, so that the states' units do not count.
    """
    magnitudes = abs(matrix)
    row_scale = magnitudes.sum(axis=1)
    column_scale = magnitudes.T @ (1 / row_scale)
    x = np.random.default_rng(0).standard_normal(len(row_scale))
    with np.errstate(all="ignore"):
        for _ in range(_POWER_STEPS):
            x = column_scale * lu.solve(row_scale * x / np.linalg.norm(x))
            x = row_scale * lu.solve(column_scale * x / np.linalg.norm(x), transpose=True)
        return float(np.linalg.norm(x))


class Mass:
    """The mass matrix E of E ẋ = f(x, u), factorized once. A singular E raises `InputError`."""

    def __init__(self, matrix: sp.csr_array) -> None:
        self.matrix = matrix
        try:
            self._lu = sparse_lu(matrix)
            regular = _condition(matrix, self) < _SINGULAR_CONDITION
        except RuntimeError:
            regular = False
        if not regular:
            raise InputError(
                "the mass matrix E is singular but has no zero row, so its algebraic equations are "
                "hidden in sums of its rows",
                advice="change variables so that each has a zero row and column of E to itself",
            )

    def __reduce__(self) -> tuple[type, tuple[sp.csr_array]]:
        """Pickle only the matrix, since SuperLU's factors cannot be pickled."""
        return type(self), (self.matrix,)

    def solve(self, B: Array, transpose: bool = False) -> Array:
        """Return E⁻¹ B or E⁻ᵀ B."""
        return real_solve(self._lu, B, transpose)


class SingularMass(Mass):
    """The E of a system with algebraic equations, which has no inverse."""

    def __init__(self, matrix: sp.csr_array) -> None:
        self.matrix = matrix

    def solve(self, B: Array, transpose: bool = False) -> Array:
        """Raise `InputError`."""
        raise InputError(
            "E is singular, so the equations cannot be solved for the whole of x′",
            advice="use simulate, or a reduced model, which has no algebraic equations",
        )
