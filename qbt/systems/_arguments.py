"""The matrices and labels that a user gives for a system, checked and converted."""

from collections.abc import Sequence
from typing import Any

import numpy as np
import scipy.sparse as sp

from qbt._checks import Array, check_shape, columns, frozen, real_array
from qbt._errors import InputError
from qbt.linalg._mass import Mass, SingularMass
from qbt.linalg._pencil import Pencil, has_algebraic_equations


def square_matrix(name: str, value: Any, n: int | None = None) -> sp.csr_array:
    """A sparse copy of a square matrix, which has n rows if that is given."""
    if sp.issparse(value):
        check_shape(name, value.shape, (None, None))
        given = value.tocoo()
        matrix = sp.csr_array((real_array(name, given.data), (given.row, given.col)), given.shape)
    else:
        matrix = sp.csr_array(real_array(name, value, (None, None)))
    size = n or max(matrix.shape[0], 1)
    check_shape(name, matrix.shape, (size, size))
    return matrix


def frozen_sparse(matrix: sp.csr_array) -> sp.csr_array:
    """Mark a sparse matrix that qbt owns as read-only."""
    matrix.sum_duplicates()  # SciPy would otherwise want to sort the entries in place, later
    for part in matrix.data, matrix.indices, matrix.indptr:
        frozen(part)
    return matrix


def bilinear_terms(N: Any, n: int, m: int) -> tuple[sp.csr_array, ...]:
    """One matrix for each input, from a list, a three-dimensional array or a single matrix."""
    if N is None:
        return ()
    has_sparse = sp.issparse(N) or (isinstance(N, Sequence) and any(map(sp.issparse, N)))
    if not has_sparse:
        N = real_array("N", N)
    terms = [N] if getattr(N, "ndim", 3) < 3 else list(N)
    if len(terms) != m:
        raise InputError(f"N must hold one matrix for each of the {m} inputs, not {len(terms)}")
    return tuple(frozen_sparse(square_matrix(f"N[{k}]", term, n)) for k, term in enumerate(terms))


def port_matrices(B: Any, C: Any, n: int) -> tuple[Array, Array]:
    """Copies of B and C as matrices, of which neither is empty."""
    inputs = columns("B", B, n)
    outputs = np.atleast_2d(real_array("C", C))
    check_shape("C", outputs.shape, (None, n))
    if 0 in (inputs.size, outputs.size):
        raise InputError("B needs at least one column, and C at least one row")
    return inputs, outputs


def mass_matrix(E: Any, A: sp.csr_array) -> tuple[Mass | None, Pencil | None]:
    """E, or None if it is the identity; and its structure with A, if it has zero rows."""
    n = A.shape[0]
    if E is None:
        return None, None
    matrix = square_matrix("E", E, n)
    if not (matrix - sp.eye_array(n)).count_nonzero():
        return None, None
    matrix.sum_duplicates()
    if has_algebraic_equations(matrix):
        pencil = Pencil(matrix, A)
        return SingularMass(frozen_sparse(matrix)), pencil
    mass = Mass(matrix)
    frozen_sparse(mass.matrix)
    return mass, None


def feedthrough_matrix(D: Any, p: int, m: int) -> Array | None:
    """D of shape (p, m), or None if it is zero."""
    array = real_array("D", 0 if D is None else D)
    if array.size == 1 and not array.any():
        return None
    if array.ndim < 2 and array.size == p * m and 1 in (p, m):
        array = array.reshape(p, m)
    check_shape("D", array.shape, (p, m))
    return frozen(array) if array.any() else None


def port_labels(name: str, given: Sequence[str] | None, count: int, letter: str) -> tuple[str, ...]:
    """The user's labels, or else the letter with a number from 1."""
    if given is None:
        return tuple(f"{letter}{k + 1}" for k in range(count))
    if isinstance(given, str) or len(given) != count:
        raise InputError(f"{name} must be a list of {count} texts")
    return tuple(str(label) for label in given)
