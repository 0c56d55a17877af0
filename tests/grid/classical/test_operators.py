"""Every Hessian against one contract and an explicit np.kron; the lifted A against the paper's."""

import numpy as np
import pytest
import scipy.sparse as sp

import qbt
from benchmarks import baselines
from tests.grids import five_bus, relative

RNG = np.random.default_rng(0)
ANGLES = RNG.normal(size=5)


def lifted(form):
    return qbt.lift(qbt.swing_model(five_bus(), "sm", coupling=form), about=ANGLES)


def explicit():
    return baselines.lifted_matrices(qbt.swing_model(five_bus(), "sm"), ANGLES)


@pytest.fixture(params=["rows", "network", "sparse", "dense", "entries", "lopsided"])
def hessian(request):
    if request.param in ("rows", "network"):
        return lifted(request.param).hessian
    A, H, B = explicit()
    T = H.toarray().reshape(20, 20, 20)
    given = {
        "sparse": H,
        "dense": H.toarray(),
        "entries": [(*index, T[tuple(index)] / 2) for index in np.argwhere(T)] * 2,
        "lopsided": np.triu(T) + np.triu(T, 1),
    }
    return qbt.QuadraticSystem(A, given[request.param], B, B.T).hessian


@pytest.mark.parametrize(("a", "b"), [(1, 1), (2, 3), (11, 9), (8, 16)])
def test_products_equal_kron(hessian, a, b):
    H, X, Y = explicit()[1], RNG.normal(size=(20, a)), RNG.normal(size=(20, b))
    assert relative(hessian.apply(X, Y), H @ np.kron(X, Y)) < 1e-13
    assert relative(hessian.apply_mode2(X, Y), baselines.mode2(H) @ np.kron(X, Y)) < 1e-13
    assert relative(hessian.project(X, Y), X.T @ H @ np.kron(Y, Y)) < 1e-13


def test_contract_and_arguments(hessian):
    qbt.check_hessian(hessian, 20)
    X = RNG.normal(size=(20, 3)).astype(np.float32)
    wanted, locked = hessian.apply(X.astype(float), X.astype(float)), X.astype(float)
    locked.flags.writeable = False
    for given in X, X.tolist(), np.asfortranarray(X), locked:
        np.testing.assert_array_equal(hessian.apply(given, given), wanted)
    np.testing.assert_allclose(hessian.apply(X[:, 0], X[:, 1]), wanted[:, 1], atol=1e-9)
    assert hessian.apply_mode2(X[:, :0], X).shape == (20, 0)
    with pytest.raises(qbt.InputError, match=r"Y must have shape \(20, any\)"):
        hessian.apply(X, X[1:])
    with pytest.raises(qbt.InputError, match="W has NaN"):
        hessian.project(X * np.nan, X)


def test_threaded_sizes():
    system = qbt.lift(qbt.swing_model("case57", "sm"))
    H = baselines.lifted_matrices(system.grid, system.grid.equilibrium)[1]
    dense, (X, Y) = baselines.DenseHessian(H.toarray()), RNG.normal(size=(2, len(system.B), 100))
    for hessian in system.hessian, qbt.QuadraticSystem(np.eye(len(X)), H, X, X.T).hessian:
        for name in "apply", "apply_mode2", "project":
            assert relative(getattr(hessian, name)(X, Y), getattr(dense, name)(X, Y)) < 1e-13


@pytest.mark.parametrize("form", ["rows", "network"])
def test_state_matrix_and_shifted_solves(form):
    system, (A, _, B) = lifted(form), explicit()
    assert relative(system.A @ np.eye(20), A) < 1e-13
    assert relative(system.A.T @ np.eye(20), A.T) < 1e-13
    assert relative(system.constant, B.sum(axis=1)) < 1e-13
    for sigma in 0.7, 2 - 9j:
        for transpose, matrix in enumerate([A, A.T]):
            X = system.A.factorize(sigma)(np.eye(20), bool(transpose))
            assert relative(X, np.linalg.inv(matrix - sigma * np.eye(20))) < 1e-11


def broken(method, change):
    good = baselines.DenseHessian(explicit()[1].toarray())
    bad = baselines.DenseHessian(explicit()[1].toarray())
    setattr(bad, method, lambda X, Y: change(getattr(good, method), X, Y))
    return bad


@pytest.mark.parametrize(
    ("make", "message"),
    [
        (lambda: baselines.DenseHessian(RNG.normal(size=(20, 400))), "not symmetric"),
        (lambda: broken("apply", lambda f, X, Y: f(Y, X)), "order its columns"),
        (lambda: broken("apply", lambda f, X, Y: f(X, Y).T), "gave shape"),
        (lambda: broken("apply_mode2", lambda f, X, Y: 2 * f(X, Y)), "mode-2 identity"),
        (lambda: broken("project", lambda f, X, Y: -f(X, Y)), "project"),
        (object, "needs the methods"),
    ],
)
def test_wrong_hessians_are_caught(make, message):
    with pytest.raises(qbt.InputError, match=message):
        qbt.check_hessian(make(), 20)


def test_a_hundred_thousand_states():
    n = 100_000
    i = np.arange(n, dtype=np.int64)
    H = sp.coo_array((np.ones(n), (i, i * n + i[::-1])), shape=(n, n * n))
    system = qbt.QuadraticSystem(
        sp.diags_array(-np.linspace(1, 9, n)), H, np.ones(n), np.ones(n) / n
    )
    x, y = RNG.normal(size=(2, n))
    np.testing.assert_allclose(
        system.hessian.apply(x, y), (x * y[::-1] + y * x[::-1]) / 2, atol=1e-13
    )
    t = np.linspace(0, 2, 21)
    assert qbt.l2_error(qbt.reduce(system, 8).simulate(t, [0.3]), system.simulate(t, [0.3])) < 1e-3
