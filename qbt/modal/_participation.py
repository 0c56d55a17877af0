"""The eigenvectors of a known eigenvalue, and how much each machine takes part in them."""

from dataclasses import dataclass
from typing import Any

import numpy as np

from qbt._checks import Array
from qbt.linalg._state_matrix import Solve, StateMatrix
from qbt.modal._selection import RESOLUTION
from qbt.modal._survey import random_columns

#: The pole lies this far beside the eigenvalue, relative to it, since A − λI is singular.
_POLE_OFFSET = 1e-2 * RESOLUTION
#: Inverse iteration shrinks another eigenvalue's vector by the offset over its distance, in each
#: step. So what stays above the share below belongs to an eigenvalue that counts as the same.
_ITERATIONS = 2
_SAME_EIGENVALUE = (_POLE_OFFSET / RESOLUTION) ** _ITERATIONS
_FIRST_COLUMNS = 4  # They are doubled for an eigenvalue that has as many vectors.
#: Participation factors sum to one over all states. If those of the speeds sum to less than this,
#: they are rounding error, and no rotor moves.
_NO_PART = 1e-9


@dataclass(frozen=True, eq=False)
class Eigenspace:
    """The right and left eigenvectors of one eigenvalue, as columns with leftᵀ right = I.

    There are several if the eigenvalue is repeated, as among the identical units of a plant.
    """

    right: Array
    left: Array

    def shares(self, speed_rows: Any, speed_columns: Any) -> Array:
        """Return the moduli of the speeds' participation factors, scaled to a sum of one.

        A state's participation factor is the product of its entries in the right and the left
        vector. Summed over the vectors, it does not depend on which ones were chosen.
        """
        factors = abs(((speed_rows @ self.right) * (speed_columns.T @ self.left)).sum(axis=1))
        total = factors.sum()
        return factors / total if total > _NO_PART else np.zeros(len(factors))


def eigenspace(A: StateMatrix, eigenvalue: complex) -> Eigenspace:
    """Find the vectors of an eigenvalue of the core, by inverse iteration on a few columns."""
    solve = A.factorize(eigenvalue + _POLE_OFFSET * abs(eigenvalue))
    columns = _FIRST_COLUMNS
    right = _dominant_space(A, solve, columns, transpose=False)
    while right.shape[1] == columns:
        columns *= 2
        right = _dominant_space(A, solve, columns, transpose=False)
    left = _dominant_space(A, solve, columns, transpose=True)
    return Eigenspace(right, left @ np.linalg.pinv(right.T @ left))


def _dominant_space(A: StateMatrix, solve: Solve, columns: int, transpose: bool) -> Array:
    """Return an orthonormal basis of what inverse iteration leaves of some random columns."""
    X = random_columns(len(A.core), columns)
    for _ in range(_ITERATIONS):
        X = A.on_core(lambda B: solve(B, transpose), X / np.linalg.norm(X))
    vectors, values, _ = np.linalg.svd(X, full_matrices=False)
    kept = values > _SAME_EIGENVALUE * values[0]
    basis = np.zeros((A.shape[0], np.count_nonzero(kept)), complex)
    basis[A.core] = vectors[:, kept]
    return basis
