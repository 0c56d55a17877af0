"""Systems with a mass matrix E and a feed-through D."""

import pickle

import numpy as np
import pytest
import scipy.io
import scipy.sparse as sp
from scipy.integrate import solve_ivp

import qbt
from qbt.systems._dense import DenseModel
from qbt.systems._model import core_of
from tests.grids import relative

RNG = np.random.default_rng(3)
A, H = RNG.normal(size=(8, 8)) - 5 * np.eye(8), 0.1 * RNG.normal(size=(8, 64))
B, C, D = RNG.normal(size=(8, 2)), RNG.normal(size=(3, 8)), RNG.normal(size=(3, 2))
N, X0 = 0.3 * RNG.normal(size=(2, 8, 8)), RNG.normal(size=8) / 5
E = np.eye(8) + 0.15 * RNG.normal(size=(8, 8))
T = np.linspace(0, 2, 21)


def u(t):
    return np.array([np.sin(3 * t), 0.5 * np.exp(-t)])


def rhs(t, x):
    return np.linalg.solve(E, A @ x + H @ np.kron(x, x) + u(t) @ (N @ x) + B @ u(t))


WANTED = C @ solve_ivp(rhs, (0, 2), X0, "DOP853", T, rtol=1e-12, atol=1e-13).y + D @ u(T)


@pytest.fixture(scope="module")
def system():
    return qbt.QuadraticSystem(A, H, B, C, N, E=sp.csc_matrix(E), D=D, x0=X0)


@pytest.mark.parametrize("integrator", [None, "dopri5", "rosenbrock", "bdf", "radau"])
def test_full_runs(system, integrator):
    assert relative(system.simulate(T, u, integrator=integrator).outputs, WANTED) < 1e-7


def test_rhs_and_jacobian_are_solved_for_the_rate(system):
    x = np.linspace(-1, 1, 8)
    slopes = [(rhs(1, X0 + x + e) - rhs(1, X0 + x - e)) / 2 for e in np.eye(8)]
    copy = pickle.loads(pickle.dumps(system))
    assert relative(copy.rhs(0, x, u(1)), rhs(1, X0 + x)) < 1e-12
    assert relative(copy.jacobian(0, x, u(1)), np.transpose(slopes)) < 1e-12


@pytest.mark.parametrize(
    "options",
    [{}, {"solver": "adi"}, {"method": "ritschel"}, {"bandwidth": 2.0}],
    ids=str,
)
def test_balancing_equals_that_of_the_explicit_system(system, options):
    terms = (np.linalg.solve(E, term) for term in (A, H, B))
    explicit = qbt.QuadraticSystem(*terms, C, np.linalg.solve(E, N), D=D, x0=X0)
    found, wanted = (qbt.reduce(model, 6, **options) for model in (system, explicit))
    assert relative(found.simulate(T, u).outputs, wanted.simulate(T, u).outputs) < 1e-4
    assert relative(found.simulate(T, u).outputs, WANTED) < 0.05


def test_pod_is_a_galerkin_projection(system):
    rom = qbt.reduce(system, 4, method="pod")
    V = rom.V
    assert relative(V.T @ E @ V @ rom.A, V.T @ (system.A @ V)) < 1e-12
    assert relative(V.T @ E @ V @ rom.B, V.T @ system.B) < 1e-12


def test_files_and_ensembles_carry_the_feedthrough(system, tmp_path):
    rom = qbt.reduce(system, 8)
    rom.save(tmp_path / "rom.npz")
    rom.export_mat(tmp_path / "rom.mat")
    np.testing.assert_array_equal(scipy.io.loadmat(tmp_path / "rom.mat")["D"], D)
    loaded = qbt.load(tmp_path / "rom.npz")
    assert relative(loaded.simulate(T, u).outputs, WANTED) < 1e-7
    members = qbt.ensemble(loaded, T, [[1, 2], u]).outputs
    assert relative(members[0], system.simulate(T, [1, 2]).outputs) < 1e-7
    assert relative(members[1], WANTED) < 1e-7
    with pytest.raises(qbt.InputError, match="D has the wrong shape"):
        DenseModel.checked(core_of(rom).header, core_of(rom).arrays | {"D": D.T})


def test_the_feedthrough_jumps_with_its_input():
    direct = qbt.QuadraticSystem([[-1]], None, [0], [1], D=2)
    found = direct.simulate([0, 1, 2, 3], qbt.Steps([1, 3], [5, 7])).outputs
    np.testing.assert_array_equal(found, [[0, 10, 10, 14]])
    np.testing.assert_allclose(direct.simulate([0, 1, 2], [1, 4, 2]).outputs, [[2, 8, 4]])


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"E": E[:, :7] @ E[:7]}, "E is singular"),
        ({"E": E[:7]}, "E must have shape"),
        ({"D": D.T}, "D must have shape"),
        ({"D": 1}, "D must have shape"),
    ],
)
def test_wrong_arguments_are_named(change, message):
    with pytest.raises(qbt.InputError, match=message):
        qbt.QuadraticSystem(A, H, B, C, **change)


def test_units_do_not_make_a_mass_matrix_singular():
    scale = np.logspace(-18, 0, 8)[:, None]
    scaled = qbt.QuadraticSystem(scale * A, None, scale * B, C, E=scale * E)
    assert relative(scaled.rhs(0, X0), np.linalg.solve(E, A @ X0)) < 1e-9
    plain = qbt.QuadraticSystem(A, H, B, C, E=sp.eye_array(8), D=0)
    assert plain.E is None and not plain.D.any() and plain.D.shape == (3, 2)


@pytest.mark.parametrize("integrator", [None, "radau", "rosenbrock"])
def test_a_large_stiff_run_stays_sparse(integrator):
    n = 20_000  # a dense matrix would take 3 GB
    K, M = (
        sp.diags_array([a, b, a], offsets=[-1, 0, 1], shape=(n, n))
        for a, b in [(1.0, -2.0), (1.0, 4.0)]
    )
    angle = np.pi / (n + 1)
    mode, rate = np.sin(angle * np.arange(1, n + 1)), -4 * np.sin(angle / 2) ** 2 * n**2
    heat = qbt.QuadraticSystem(n**2 * K, None, mode, np.eye(1, n, n // 2), E=M, x0=mode)
    found = heat.simulate(T / 4, rtol=1e-5, atol=1e-6, integrator=integrator).outputs[0]
    assert relative(found, np.exp(rate / (4 + 2 * np.cos(angle)) * T / 4)) < 1e-4
