"""Gramian terms against dense Lyapunov solutions, and what is refused."""

import numpy as np
import pytest
import scipy.sparse as sp
from pymor.bindings.scipy import ScipyLyapunovSolver, ScipyLyapunovSolverLR
from pymor.solvers.matrix_equations.adi import ADILyapunovSolver
from scipy.linalg import solve_continuous_lyapunov

import qbt
from benchmarks import baselines
from qbt import _memory
from qbt.linalg import _pymor
from qbt.linalg._compression import ColumnSum, compress
from qbt.linalg._lyapunov import Lyapunov
from qbt.systems._model import core_of
from tests.grids import five_bus, reference, relative


def dense_terms(A, H, B, C, N, count):
    H, H2 = H.toarray(), baselines.mode2(H).toarray()
    P, Q = (
        {1: solve_continuous_lyapunov(A, -B @ B.T)},
        {1: solve_continuous_lyapunov(A.T, -C.T @ C)},
    )
    for i in range(2, count + 1):
        K = sum((M @ P[i - 1] @ M.T for M in N), 0 * A)
        L = sum((M.T @ Q[i - 1] @ M for M in N), 0 * A)
        for k in range(1, i - 1):
            K += H @ np.kron(P[k], P[i - 1 - k]) @ H.T
            L += H2 @ np.kron(P[k], Q[i - 1 - k]) @ H2.T
        P[i], Q[i] = solve_continuous_lyapunov(A, -K), solve_continuous_lyapunov(A.T, -L)
    return P, Q


def assert_terms(factors, wanted, indices, blocks=1):
    for found, terms in zip(
        (factors.reachability_terms, factors.observability_terms), wanted, strict=True
    ):
        assert list(found) == indices
        for i, Z in found.items():
            for rows in np.split(np.arange(len(Z)), blocks):
                block = terms[i][np.ix_(rows, rows)]
                assert np.linalg.norm(Z[rows] @ Z[rows].T - block) <= (
                    1e-5 * np.linalg.norm(block) + 1e-14 * np.linalg.norm(terms[i])
                )


@pytest.mark.parametrize("form", ["rows", "network"])
@pytest.mark.parametrize("solver", ["adi", "dense"])
@pytest.mark.parametrize("alpha", [0.05, 0.5])
def test_terms_up_to_the_fifth(form, solver, alpha):
    grid = qbt.swing_model(five_bus(), "sm", coupling=form)
    system, (A, H, B) = qbt.lift(grid, about="flat"), baselines.lifted_matrices(grid, np.zeros(5))
    factors = qbt.gramians(system, method="ritschel", terms=5, alpha=alpha, solver=solver)
    P, Q = dense_terms(A - alpha * np.eye(20), H, B, system.C, [], 5)
    assert_terms(factors, (P, Q), [1, 3, 5], blocks=4)
    assert relative(factors.reachability @ factors.reachability.T, sum(P.values())) < 1e-6
    assert relative(factors.observability @ factors.observability.T, sum(Q.values())) < 1e-6


def test_one_block_of_rows_is_that_of_the_dense_solution():
    grid = qbt.swing_model(five_bus(), "sm")
    system, (A, H, _) = qbt.lift(grid), baselines.lifted_matrices(grid, grid.equilibrium)
    P, Q = dense_terms(A - 2 * np.eye(20), H, system.B, system.C, [], 1)
    lyapunov = Lyapunov(core_of(system).linear, 2.0, "adi", 1e-16, core_of(system).layout.blocks)
    for B, transpose, term in (system.B, False, P[1]), (system.C.T, True, Q[1]):
        Z = lyapunov.solve(B, transpose, 1e-10, 20, slice(5, 10))[0]
        assert relative(Z @ Z.T, term[5:10, 5:10]) < 1e-6


@pytest.mark.parametrize(
    "solver",
    ["adi", ScipyLyapunovSolver(), ScipyLyapunovSolverLR(), ADILyapunovSolver(adi_tol=1e-12)],
    ids=lambda solver: type(solver).__name__,
)
def test_bilinear_terms_with_any_solver(solver):
    rng = np.random.default_rng(0)
    A, T = rng.normal(size=(8, 8)) - 4 * np.eye(8), rng.normal(size=(8, 8, 8))
    H = sp.csr_array((T + T.swapaxes(1, 2)).reshape(8, 64))
    B, C, N = rng.normal(size=(8, 2)), rng.normal(size=(1, 8)), rng.normal(size=(2, 8, 8))
    factors = qbt.gramians(qbt.QuadraticSystem(A, H, B, C, N), terms=5, solver=solver)
    assert factors.alpha == 0
    assert_terms(factors, dense_terms(A, H, B, C, N, 5), [1, 2, 3, 4, 5])


def test_sparse_tensor_and_structured_hessian_give_the_same_gramians():
    system = qbt.lift(qbt.swing_model("case14", "sm"))
    A, H, _ = baselines.lifted_matrices(system.grid, system.grid.equilibrium)
    ours = qbt.gramians(system, solver="adi")
    wanted = [
        {i: Z @ Z.T for i, Z in t.items()}
        for t in (ours.reachability_terms, ours.observability_terms)
    ]
    for hessian in H, system.hessian:
        general = qbt.QuadraticSystem(A, hessian, system.B, system.C)
        assert_terms(qbt.gramians(general, alpha=0.5, solver="adi"), wanted, [1, 3], blocks=4)


@pytest.mark.filterwarnings("ignore::qbt.QbtWarning")
@pytest.mark.parametrize("solver", ["auto", "adi"])
@pytest.mark.parametrize("key", sorted(reference("singular_values")))
def test_singular_values_of_the_papers_recipe(key, solver):
    case, model, terms = key.split("/")
    system = qbt.lift(qbt.swing_model(case, model, convention="pg_sync"), about="flat")
    found = qbt.reduce(
        system, 3, method="ritschel", terms=int(terms), solver=solver
    ).singular_values
    wanted = reference("singular_values")[key][:10]
    np.testing.assert_allclose(found[: len(wanted)], wanted, rtol=1e-2)


@pytest.mark.parametrize("width", [30, 900])
def test_compression_keeps_small_rows(width):
    rng = np.random.default_rng(0)
    Z = np.vstack([rng.normal(size=(100, 5)) @ rng.normal(size=(5, width)) * s for s in (1, 1e-12)])
    halves = slice(100), slice(100, 200)
    total = ColumnSum(200, 1e-14, None, halves)
    for _ in range(4):
        total.add(Z / 2)
    for found in compress(Z, 1e-14, blocks=halves), total.factor():
        assert found.shape[1] == 10
        assert relative(found[100:] @ found[100:].T, Z[100:] @ Z[100:].T) < 1e-12
    assert compress(np.diag([1, 1e-3, 1e-6]), 1e-8).shape[1] == 2


def test_bounded_rank_is_close_to_exact():
    system = qbt.lift(qbt.swing_model("case57", "sm"))
    exact, bounded = (qbt.gramians(system, rank=rank).reachability_terms[3] for rank in (None, 16))
    assert bounded.shape[1] <= 48 < exact.shape[1]
    assert relative(bounded @ bounded.T, exact @ exact.T) < 0.05


def test_unconverged_and_wrong_solves_raise(monkeypatch):
    system = qbt.lift(qbt.swing_model("case9"))
    with pytest.raises(qbt.ConvergenceError, match="true residual"):
        qbt.gramians(system, solver=ADILyapunovSolver(adi_maxiter=2))
    monkeypatch.setattr(_pymor, "MAX_STEPS", 2)
    with pytest.raises(qbt.ConvergenceError, match="ADI did not converge"):
        qbt.gramians(system, solver="adi")


def test_overflowing_terms_raise():
    system = qbt.QuadraticSystem([[-1]], [[1e60]], [[1]], [[1]])
    with pytest.raises(qbt.ConvergenceError, match="overflows"):
        qbt.gramians(system, terms=9)


@pytest.mark.parametrize(("case", "model"), [("case300", "sm"), ("case9241pegase", "en")])
@pytest.mark.filterwarnings("ignore:.*far beyond their reactive limits")
def test_unstable_grids_are_named_before_adi(case, model, monkeypatch):
    system = qbt.lift(qbt.swing_model(case, model, convention="pg_sync"))
    monkeypatch.setattr(_pymor, "adi", None)
    with pytest.raises(
        qbt.StabilityError, match=r'eigenvalue \+\d.*buses .* are \d.*"physical"'
    ) as caught:
        qbt.reduce(system, 10)
    if case == "case300":
        largest = np.linalg.eigvals(system.A @ np.eye(1200)).real.max()
        assert f"{largest:+.4g}" in str(caught.value)


@pytest.mark.parametrize("size", [3, 400])
def test_mild_instability_warns(size):
    K = np.eye(size, k=1) + np.eye(size, k=-1)
    K[1:, 1:] += 1
    K[0, 1] = K[1, 0] = -0.002  # the first oscillator is pushed away
    ones = np.ones(size)
    grid = qbt.SwingModel.from_parameters(ones, 4 * ones, 0 * ones, K, 0 * K, 100)
    with pytest.warns(qbt.QbtWarning, match=r"unstable, with the eigenvalue \+0.0\d.* are 1\b"):
        qbt.gramians(qbt.lift(grid, inputs=[2]), terms=1)


def test_too_large_a_request_is_refused_at_once(monkeypatch):
    system = qbt.lift(qbt.swing_model("case300", "sm"))
    monkeypatch.setattr(_memory, "capacity", lambda: 1e6)
    monkeypatch.setattr(_pymor, "adi", None)
    for work in (
        lambda: qbt.gramians(system),
        lambda: qbt.reduce(system, 200),
        lambda: system.grid.coupling.rows(),
        lambda: system.simulate(np.linspace(0, 1, 10**6)),
    ):
        with pytest.raises(qbt.QbtError, match=r"needs about [\d.]+ GB"):
            work()


@pytest.mark.parametrize(
    "options",
    [
        {"terms": 2},
        {"terms": 1.5},
        {"alpha": 0},
        {"alpha": np.nan},
        {"tau": 2},
        {"solver": 3},
        {"rank": 0},
    ],
)
def test_wrong_options_are_named(options):
    with pytest.raises(qbt.InputError, match=next(iter(options))):
        qbt.gramians(qbt.lift(qbt.swing_model("case9")), **options)
