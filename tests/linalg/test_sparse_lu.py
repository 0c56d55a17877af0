"""The complex sparse LU against dense solves and inverses."""

import pickle

import numpy as np
import pytest
import scipy.sparse as sp
from numpy.testing import assert_allclose

from qbt import ConvergenceError
from qbt.linalg._sparse_lu import SharedPatternLU, SparseLU, apply

N = 40


def complex_normal(shape, seed=0):
    real, imaginary = np.random.default_rng(seed).standard_normal((2, *shape))
    return real + 1j * imaginary


def network_matrix(needs_pivoting):
    """Return a ring with chords, as a dense matrix with a symmetric pattern and unequal values."""
    linked = np.zeros((N, N), bool)
    nodes = np.arange(N)
    linked[nodes, (nodes + 1) % N] = True
    linked[nodes, (7 * nodes + 3) % N] = True
    K = np.where(linked | linked.T, complex_normal((N, N)), 0)
    diagonal = np.full(N, 8 + 2j)
    if needs_pivoting:
        diagonal[::3] = 1e-13
    np.fill_diagonal(K, diagonal)
    return K


@pytest.fixture(params=[False, True], ids=["strong diagonal", "needs pivoting"])
def K(request):
    return network_matrix(request.param)


@pytest.mark.parametrize("transpose", [False, True])
@pytest.mark.parametrize("columns", [1, 8, 19], ids=["vector", "panel", "ragged panels"])
def test_solves(K, columns, transpose):
    B = complex_normal((N, columns), seed=1)
    found = SparseLU.of(sp.csr_array(K), "K").solve(B, transpose)
    assert_allclose(found, np.linalg.solve(K.T if transpose else K, B), atol=1e-10)


def test_the_diagonal_of_the_inverse_from_a_pickled_copy(K):
    lu = pickle.loads(pickle.dumps(SparseLU.of(sp.csr_array(K), "K")))
    assert_allclose(lu.inverse_diagonal(), np.linalg.inv(K).diagonal(), atol=1e-10)


@pytest.mark.parametrize("transpose", [False, True])
@pytest.mark.parametrize("columns", [1, 11])
def test_a_sandwich_is_its_formula(K, columns, transpose):
    at = np.array([[0, 5, 5, 9], [3, 2, 30, 9]])
    diagonal = complex_normal((4,), seed=1)
    left, right = complex_normal((2, *at.shape), seed=2)
    inverse = np.linalg.inv(K)
    S = np.diag(diagonal)
    for t, u in np.ndindex(2, 2):
        S += np.diag(left[t]) @ inverse[np.ix_(at[t], at[u])] @ np.diag(right[u])

    sandwich = SparseLU.of(sp.csr_array(K), "K").sandwich(diagonal, left, at, right)
    Z = complex_normal((4, columns), seed=3)
    assert_allclose(apply(sandwich, Z, transpose), (S.T if transpose else S) @ Z, atol=1e-10)


def test_a_family_sums_repeated_entries_and_pivots_where_it_must(K):
    rows, columns = np.nonzero(K)
    family = SharedPatternLU(N, np.tile(rows, 2), np.tile(columns, 2))
    B = complex_normal((N, 3), seed=1)
    for member in K, K.conj().T:
        halves = np.tile(member[rows, columns] / 2, 2)
        found = family.factorize(halves, "K").solve(B)
        assert_allclose(found, np.linalg.solve(member, B), atol=1e-10)


def test_a_singular_matrix_is_named():
    with pytest.raises(ConvergenceError, match="the network is singular"):
        SparseLU.of(sp.csr_array(np.ones((2, 2))), "the network")
