"""Every implementation of `Reducible` and `StateMatrix`, against dense matrices."""

import functools
from typing import NamedTuple

import numpy as np
import pytest
import scipy.linalg

import qbt
from benchmarks import baselines
from qbt.systems._model import Model, core_of
from qbt.systems._system import Reducible
from tests.grids import five_bus, relative


class Dense(NamedTuple):
    """x′ = A x + H(x⊗x) + Σ Nₖ x uₖ + …, with a symmetric H of shape (n, n, n)."""

    A: np.ndarray
    H: np.ndarray
    N: list


def general(mass=False, shifted=False):
    rng, n = np.random.default_rng(1), 7
    A, H = rng.normal(size=(n, n)) - 5 * np.eye(n), 0.2 * rng.normal(size=(n, n, n))
    B, C = rng.normal(size=(n, 2)), rng.normal(size=(3, n))
    E = np.eye(n) + 0.15 * mass * rng.normal(size=(n, n))
    N, x0 = (0.3 * rng.normal(size=(2, n, n)), rng.normal(size=n) / 5) if shifted else (None, None)
    system = qbt.QuadraticSystem(A, H, B, C, N, E=E, x0=x0)
    inverse, H = np.linalg.inv(E), (H + H.swapaxes(1, 2)) / 2
    A = A + 2 * H @ x0 if shifted else A
    return system, Dense(inverse @ A, np.tensordot(inverse, H, 1), inverse @ N if shifted else [])


def grid(coupling):
    model = qbt.swing_model(five_bus(), "sm", coupling=coupling)
    A, H, _ = baselines.lifted_matrices(model, model.equilibrium)
    return qbt.lift(model, inputs=[35, 40]), Dense(A, H.toarray().reshape((len(A),) * 3), [])


IMPLEMENTATIONS = {
    "plain": general,
    "E": functools.partial(general, mass=True),
    "x0 and N": functools.partial(general, shifted=True),
    "E, x0 and N": functools.partial(general, mass=True, shifted=True),
    "grid by rows": functools.partial(grid, "rows"),
    "grid by network": functools.partial(grid, "network"),
}


@pytest.fixture(scope="module", params=IMPLEMENTATIONS)
def pair(request):
    system, dense = IMPLEMENTATIONS[request.param]()
    return core_of(system), dense


def columns(system, count):
    return np.random.default_rng(count).normal(size=(len(system.origin), count))


def test_every_member_is_there(pair):
    methods = [name for name in vars(Reducible) if not name.startswith("_")]
    assert all(hasattr(pair[0], name) for name in [*Reducible.__annotations__, *methods])


def test_products_of_the_state_matrix(pair):
    system, dense = pair
    X = columns(system, 3)
    for block in X, X + 1j * X[::-1]:
        assert relative(system.linear.product(block), dense.A @ block) < 1e-12
        assert relative(system.linear.product(block, True), dense.A.T @ block) < 1e-12
    assert relative(system.linear @ X[:, 0], dense.A @ X[:, 0]) < 1e-12
    assert relative(system.linear.dense(), dense.A) < 1e-12


@pytest.mark.parametrize("sigma", [0.7, 0.4 + 2j])
def test_shifted_solves(pair, sigma):
    system, dense = pair
    X, solve = columns(system, 3), system.linear.factorize(sigma)
    shifted = dense.A - sigma * np.eye(len(X))
    for block in X, X + 1j * X[::-1]:
        assert relative(solve(block, False), np.linalg.solve(shifted, block)) < 1e-10
        assert relative(solve(block, True), np.linalg.solve(shifted.T, block)) < 1e-10
    assert system.linear.factor_doubles() > 0


def test_the_spectrum_holds_every_eigenvalue_but_zero(pair):
    system, dense = pair
    wanted, found = np.linalg.eigvals(dense.A), system.linear.spectrum()
    assert abs(wanted[abs(wanted) > 1e-4, None] - found).min(axis=1).max() < 1e-8
    assert 0.3 < abs(system.linear.sketch()).max() / abs(wanted).max() < 3


def test_quadratic_and_bilinear_terms(pair):
    system, dense = pair
    X, Y, n = columns(system, 2), columns(system, 3), len(dense.A)
    H, mode2 = dense.H.reshape(n, -1), dense.H.transpose(1, 2, 0).reshape(n, -1)
    assert relative(system.tensor.apply(X, Y), H @ np.kron(X, Y)) < 1e-12
    assert relative(system.tensor.apply_mode2(X, Y), mode2 @ np.kron(X, Y)) < 1e-12
    assert relative(system.tensor.project(X, Y), X.T @ H @ np.kron(Y, Y)) < 1e-12
    for found, wanted in zip(system.bilinear, dense.N, strict=True):
        assert relative(found @ X, wanted @ X) < 1e-12
        assert relative(found.T @ X, wanted.T @ X) < 1e-12


def test_forcing_and_observed_span_the_inputs_and_outputs(pair):
    system, zero = pair[0], np.zeros(len(pair[1].A))
    pushes = np.transpose([Model(system).rhs(0, zero, u) for u in [[0, 0], *np.eye(2)]])
    for span, wanted in [
        (system.forcing(), pushes),
        (system.forcing(apart=True), pushes),
        (system.observed(), system.equations.C.T),
    ]:
        assert relative(span @ np.linalg.lstsq(span, wanted)[0], wanted) < 1e-10
    if system.bilinear:
        assert relative(system.forcing()[:, -2:], pushes[:, 1:] - pushes[:, :1]) < 1e-12


def test_layout_and_kept_vectors(pair):
    system, (V, W) = pair[0], pair[0].kept()
    every = np.arange(len(system.origin))
    assert np.array_equal(np.concatenate([every[rows] for rows in system.layout.blocks]), every)
    assert len(V) == system.layout.sizes[system.layout.balanced]
    np.testing.assert_allclose(W.T @ V, np.eye(V.shape[1]), atol=1e-10)


def test_projection(pair):
    system, dense = pair
    V = scipy.linalg.orth(columns(system, 4))
    W, x, u = system.galerkin(V), np.array([0.3, -0.2, 0.1, 0.4]), np.array([0.2, -0.1])
    np.testing.assert_allclose(W.T @ V, np.eye(4), atol=1e-12)
    rom = system.project(V, W)
    assert relative(rom.A, W.T @ dense.A @ V) < 1e-12
    assert relative(rom.rhs(0, x, u), W.T @ Model(system).rhs(0, V @ x, u)) < 1e-12
    assert relative(rom.C, system.equations.C @ V) < 1e-12 and rom.D.shape == (len(rom.C), 2)


def test_default_runs(pair):
    system = pair[0]
    for probe in system.probes()[:1] + system.training()[:1]:
        run = system.probe(probe)
        assert run.outputs.any() and np.array_equal(run.outputs, system.simulate(**probe).outputs)
    assert isinstance(system.describe_mode(np.ones(len(system.linear.dense_core()))), str)
