"""Lyapunov solves and the search for growing modes, against SciPy's dense solvers."""

import numpy as np
import pytest
import scipy.sparse as sp
from scipy.linalg import solve_continuous_lyapunov

from qbt import ConvergenceError
from qbt.linalg import _state_matrix
from qbt.linalg._compression import TAU, WHOLE
from qbt.linalg._eigenvalues import unstable_mode
from qbt.linalg._lyapunov import Lyapunov
from qbt.linalg._mass import Mass
from qbt.linalg._stored_matrix import SparseStateMatrix

MASSES = 25
N = 2 * MASSES
ALPHA = 0.3
TOL = 1e-10


def chain(damping=1.0):
    """Return the dense A of a chain of masses and springs, with positions before velocities."""
    identity = np.eye(MASSES)
    stiffness = 2 * identity - np.eye(MASSES, k=1) - np.eye(MASSES, k=-1)
    return np.block([[0 * identity, identity], [-10 * stiffness, -damping * identity]])


def equations(A, solver, mass=None):
    return Lyapunov(SparseStateMatrix(sp.csr_array(A), mass), ALPHA, solver, TAU, WHOLE)


def source(columns):
    return np.random.default_rng(0).standard_normal((N, columns))


def dense_solution(A, B):
    return solve_continuous_lyapunov(A - ALPHA * np.eye(N), -B @ B.T)


def error(Z, P):
    return np.linalg.norm(Z @ Z.T - P) / np.linalg.norm(P)


@pytest.fixture(params=["all eigenvalues", "a sketch"])
def either_spectrum(request, monkeypatch):
    """Send the same small matrix along the path of large ones too."""
    if request.param == "a sketch":
        monkeypatch.setattr(_state_matrix, "_SMALL_CORE", 0)


@pytest.mark.usefixtures("either_spectrum")
@pytest.mark.parametrize("transpose", [False, True])
@pytest.mark.parametrize("columns", [2, 40], ids=["one group", "two groups"])
def test_adi(columns, transpose):
    A = chain()
    B = source(columns)
    Z, residual = equations(A, "adi").solve(B, transpose, TOL, None)
    assert error(Z, dense_solution(A.T if transpose else A, B)) < 1e-8
    assert residual < 1e-8


@pytest.mark.parametrize("solver", ["adi", "dense"])
@pytest.mark.parametrize("transpose", [False, True])
def test_a_block_of_rows_with_a_mass_matrix(solver, transpose):
    E = np.eye(N) + 0.2 * np.eye(N, k=1)
    A = chain()
    B = source(2)
    rows = slice(MASSES, N)
    lyapunov = equations(E @ A, solver, Mass(sp.csr_array(E)))
    Z, _ = lyapunov.solve(B, transpose, TOL, None, block=rows)
    assert error(Z, dense_solution(A.T if transpose else A, B)[rows, rows]) < 1e-8


def test_an_early_stop_reports_its_true_residual():
    A = chain()
    B = source(2)
    Z, reported = equations(A, "adi").solve(B, False, TOL, None, enough=(2, 1e-3))
    FP = (A - ALPHA * np.eye(N)) @ Z @ Z.T
    residual = np.linalg.norm(FP + FP.T + B @ B.T) / np.linalg.norm(B @ B.T)
    assert 1e-6 < residual < 2e-3
    assert residual / 3 < reported < 3 * residual


def test_a_zero_source_has_an_empty_factor():
    Z, residual = equations(chain(), "adi").solve(np.zeros((N, 2)), False, TOL, None)
    assert Z.shape == (N, 0)
    assert residual == 0


@pytest.mark.parametrize("solver", ["adi", "dense"])
def test_an_unstable_matrix_is_refused(solver):
    with pytest.raises(ConvergenceError, match="alpha"):
        equations(chain(damping=-2.0), solver).solve(source(2), False, TOL, None)


@pytest.mark.usefixtures("either_spectrum")
def test_the_growing_mode_is_found_only_where_there_is_one():
    A = chain()
    assert unstable_mode(SparseStateMatrix(sp.csr_array(A)), ALPHA) is None
    A[MASSES + 3, MASSES + 3] = 9.0  # one mass has strong negative damping
    value, vector = unstable_mode(SparseStateMatrix(sp.csr_array(A)), ALPHA)
    assert value.real == pytest.approx(np.linalg.eigvals(A).real.max(), rel=1e-6)
    assert np.linalg.norm(A @ vector - value * vector) < 1e-5
