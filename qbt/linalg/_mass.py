"""SuperLU's factorization of a general sparse matrix, and a mass matrix that is held by one."""

import numpy as np
import scipy.sparse as sp
from scipy.sparse.linalg import SuperLU, splu

from qbt._checks import Array
from qbt._errors import InputError

_SINGULAR_CONDITION = 1e14  # from this condition number, a solve keeps two digits at best
_POWER_STEPS = 2  # enough, since the smallest singular value of a singular matrix stands far apart

_LARGE_MATRIX = 3000  # rows; a smaller matrix has little fill in any ordering
_STRONG_DIAGONAL = 0.1  # of the column's largest entry, the usual threshold for a safe pivot
_PIVOT_THRESHOLD = 0.01  # lower still, so that pivots stay on the diagonal as elimination goes on


def sparse_lu(matrix: sp.sparray) -> SuperLU:
    """Factorize a square sparse matrix. SuperLU raises `RuntimeError` if it is singular.

    A mesh's matrix, whose pivots can stay on the diagonal, has half the fill in an ordering for
    symmetric patterns. Any other matrix gets SuperLU's default ordering.
    """
    matrix = sp.csc_array(matrix)
    if matrix.shape[0] > _LARGE_MATRIX and _has_strong_diagonal(matrix):
        return splu(
            matrix,
            permc_spec="MMD_AT_PLUS_A",
            diag_pivot_thresh=_PIVOT_THRESHOLD,
            relax=4,  # both are below SuperLU's defaults, for the narrow supernodes of a mesh
            panel_size=8,
            options={"SymmetricMode": True},
        )
    return splu(matrix)


def _has_strong_diagonal(matrix: sp.csc_array) -> bool:
    magnitudes = abs(matrix)
    column_maxima = magnitudes.max(axis=0).toarray().ravel()
    return bool((magnitudes.diagonal() >= _STRONG_DIAGONAL * column_maxima).all())


def real_solve(lu: SuperLU, B: Array, transpose: bool) -> Array:
    """Solve with the factors of a real matrix, or of its transpose, for a real or complex B."""
    if np.iscomplexobj(B):
        return real_solve(lu, B.real, transpose) + 1j * real_solve(lu, B.imag, transpose)
    return lu.solve(np.asarray(B, dtype=float), "T" if transpose else "N")


class Mass:
    """The mass matrix E of E ẋ = f(x, u), factorized once. A singular E raises `InputError`."""

    def __init__(self, matrix: sp.csr_array) -> None:
        self.matrix = matrix
        try:
            self._lu = sparse_lu(matrix)
            regular = self._condition() < _SINGULAR_CONDITION
        except RuntimeError:
            regular = False
        if not regular:
            zero_rows = np.flatnonzero(abs(matrix).sum(axis=1) == 0)
            hint = f" (its row {zero_rows[0]} is zero)" if len(zero_rows) else ""
            raise InputError(
                f"the mass matrix E is singular{hint}: qbt reduces no algebraic equations. "
                "Eliminate them first, such as the rows of Dirichlet nodes"
            )

    def __reduce__(self) -> tuple[type, tuple[sp.csr_array]]:
        """Pickle only the matrix, since SuperLU's factors cannot be pickled."""
        return Mass, (self.matrix,)

    def solve(self, B: Array, transpose: bool = False) -> Array:
        """Return E⁻¹ B or E⁻ᵀ B."""
        return real_solve(self._lu, B, transpose)

    def _condition(self) -> float:
        """Estimate the norm of E⁻¹ by power iteration.

        Rows and columns are scaled to unit sums first, so that the states' units do not count.
        """
        magnitudes = abs(self.matrix)
        row_scale = magnitudes.sum(axis=1)
        column_scale = magnitudes.T @ (1 / row_scale)
        x = np.random.default_rng(0).standard_normal(len(row_scale))
        with np.errstate(all="ignore"):
            for _ in range(_POWER_STEPS):
                x = column_scale * self.solve(row_scale * x / np.linalg.norm(x))
                x = row_scale * self.solve(column_scale * x / np.linalg.norm(x), transpose=True)
            return float(np.linalg.norm(x))
