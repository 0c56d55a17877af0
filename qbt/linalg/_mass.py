"""Sparse factorizations, and a mass matrix that is held by one."""

from typing import Any

import numpy as np
import scipy.sparse as sp
from scipy.sparse.linalg import splu

from qbt._checks import Array
from qbt._errors import InputError

_SINGULAR = 1e14  # the condition number, after scaling, from which E counts as singular


def sparse_lu(matrix: Any) -> Any:
    """SuperLU's factors. A mesh's matrix, whose pivots can stay on the diagonal, has half the
    fill in an ordering for symmetric patterns.
    """
    matrix = sp.csc_array(matrix)
    if matrix.shape[0] > 3000:
        sizes = abs(matrix)
        if (sizes.diagonal() >= 0.1 * sizes.max(axis=0).toarray().ravel()).all():
            return splu(matrix, "MMD_AT_PLUS_A", 0.01, 4, 8, options={"SymmetricMode": True})
    return splu(matrix)


def real_solve(lu: Any, B: Array, transpose: bool) -> Array:
    """A solve with real factors, for real or complex B."""
    if np.iscomplexobj(B):
        return real_solve(lu, B.real, transpose) + 1j * real_solve(lu, B.imag, transpose)
    return lu.solve(np.asarray(B, dtype=float), "T" if transpose else "N")


class Mass:
    """A non-singular E, factorized once."""

    def __init__(self, matrix: sp.csr_array) -> None:
        self.matrix = matrix
        try:
            self._lu = sparse_lu(matrix)
            singular = not self._condition() < _SINGULAR
        except RuntimeError:
            singular = True
        if singular:
            empty = np.flatnonzero(abs(matrix).sum(axis=1) == 0)
            raise InputError(
                "the mass matrix E is singular"
                + (f" (its row {empty[0]} is zero)" if len(empty) else "")
                + ": qbt reduces no algebraic equations. Eliminate them first, such as the rows "
                "of Dirichlet nodes"
            )

    def __reduce__(self) -> tuple[type, tuple[sp.csr_array]]:
        return Mass, (self.matrix,)

    def solve(self, B: Array, transpose: bool = False) -> Array:
        """E⁻¹ B or E⁻ᵀ B."""
        return real_solve(self._lu, B, transpose)

    def _condition(self) -> float:
        """About the norm of the inverse, once rows and columns are scaled: units do not count."""
        sizes = abs(self.matrix)
        rows = sizes.sum(axis=1)
        columns = sizes.T @ (1 / rows)
        x = np.random.default_rng(0).standard_normal(len(rows))
        with np.errstate(all="ignore"):
            for _ in range(2):
                x = columns * self.solve(rows * x / np.linalg.norm(x))
                x = rows * self.solve(columns * x / np.linalg.norm(x), True)
            return float(np.linalg.norm(x))
