"""General quadratic systems."""

import numpy as np
import pytest
import scipy.sparse as sp
from scipy.integrate import solve_ivp
from scipy.linalg import expm

import qbt
from benchmarks import baselines
from benchmarks.examples import burgers, chafee_infante
from tests.grids import relative

T = np.linspace(0, 2, 41)
RNG = np.random.default_rng(0)
A, H = RNG.normal(size=(6, 6)) - 4 * np.eye(6), 0.2 * RNG.normal(size=(6, 36))
B, C, N, X0 = (
    RNG.normal(size=(6, 2)),
    RNG.normal(size=(2, 6)),
    RNG.normal(size=(2, 6, 6)),
    RNG.normal(size=6) / 3,
)
U = np.array([0.4, -0.3])


def rhs(_, x):
    return A @ x + H @ np.kron(x, x) + U @ (N @ x) + B @ U


def symmetric():
    T3 = H.reshape(6, 6, 6)
    return baselines.DenseHessian((T3 + T3.swapaxes(1, 2)).reshape(6, 36) / 2)


@pytest.mark.parametrize("integrator", ["dopri5", "bdf"])
@pytest.mark.parametrize(
    "hessian", [H, sp.csr_matrix(H), symmetric()], ids=["dense", "sparse", "own"]
)
@pytest.mark.parametrize("initial", [None, -X0])
def test_full_and_full_order_models_follow_the_equation(hessian, integrator, initial):
    system = qbt.QuadraticSystem(A, hessian, B, C, N, x0=X0)
    x = solve_ivp(
        rhs, (0, 2), X0 if initial is None else initial, t_eval=T, rtol=1e-11, atol=1e-12
    ).y
    for model in system, qbt.reduce(system, 6):
        assert (
            relative(model.simulate(T, U, initial=initial, integrator=integrator).outputs, C @ x)
            < 1e-6
        )
        assert relative(model.simulate(T, U, initial=initial, states=True).states, x) < 1e-6


def test_rhs_and_jacobian_are_of_the_shifted_state():
    system, x = (
        qbt.QuadraticSystem(A, H, B, C, list(map(sp.coo_array, N)), x0=X0),
        RNG.normal(size=6),
    )
    slopes = [(rhs(0, X0 + x + e) - rhs(0, X0 + x - e)) / 2 for e in np.eye(6)]
    assert relative(system.rhs(0, x, U), rhs(0, X0 + x)) < 1e-13
    assert relative(system.jacobian(0, x, U).toarray(), np.transpose(slopes)) < 1e-13


def test_users_arrays_are_not_changed_or_kept():
    given = [np.asfortranarray(a, np.float32) for a in (A, H, B, C, N)]
    copies = [a.copy() for a in given]
    system = qbt.QuadraticSystem(*given, x0=X0)
    wanted = qbt.reduce(system, 4).simulate(T, U).outputs
    for a, copy in zip(given, copies, strict=True):
        np.testing.assert_array_equal(a, copy)
        a[:] = 0
    np.testing.assert_array_equal(qbt.reduce(system, 4).simulate(T, U).outputs, wanted)


def test_entries_as_parallel_arrays_or_for_two_states():
    arrays = tuple(map(np.array, ([0, 1], [0, 0], [1, 0], [2.0, 3.0])))
    for given in arrays, [(0, 0, 1, 2.0), (1, 0, 0, 3.0)], [[0, 2, 0, 0], [3, 0, 0, 0]]:
        system = qbt.QuadraticSystem(np.zeros((2, 2)), given, [1, 0], [1, 0])
        np.testing.assert_array_equal(system.rhs(0, [2, 5]), [20, 12])


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"A": A[:5]}, "A must have shape"),
        ({"A": sp.csr_array(A * np.nan)}, "A has NaN"),
        ({"A": A * 1j}, "A must be real"),
        ({"H": H[:, :30]}, "H must have shape"),
        ({"H": [(0, 0, 6, 1.0)]}, "entry 0 of H"),
        ({"B": B[:5]}, "B must have shape"),
        ({"C": C.T}, "C must have shape"),
        ({"C": "text"}, "C must be a rectangular array"),
        ({"N": N[:1]}, "N must hold one matrix for each"),
        ({"N": N[:, :5]}, r"N\[0\] must have shape"),
        ({"x0": [1]}, "x0 must have shape"),
        ({"output_labels": ["a"]}, "output_labels"),
    ],
)
def test_wrong_arguments_are_named(change, message):
    with pytest.raises(qbt.InputError, match=message):
        qbt.QuadraticSystem(**{"A": A, "H": H, "B": B, "C": C} | change)


@pytest.mark.parametrize("n", [5, 600])
def test_the_default_shift(n):
    def system(first):
        return qbt.QuadraticSystem(
            sp.diags_array([first, *-np.arange(1.0, n)]), None, np.ones(n), np.ones(n)
        )

    assert qbt.gramians(system(-0.01)).alpha == 0
    with pytest.warns(qbt.QbtWarning, match="imaginary axis"):
        assert qbt.gramians(system(0)).alpha == pytest.approx(2 / 5)  # The probes last 5 s.
    with pytest.raises(qbt.StabilityError, match="alpha must be positive"):
        qbt.gramians(system(0), alpha=0)
    with pytest.raises(qbt.StabilityError, match=r"eigenvalue \+2, .* are 0"):
        qbt.gramians(system(2))


def test_chafee_infante_lifting_equals_the_cubic_equation():
    n, t = 30, np.linspace(0, 1, 11)

    def cubic(_, v):
        return n**2 * np.diff([0.8, *v, v[-2]], 2) + v - v**3

    wanted = solve_ivp(cubic, (0, 1), np.zeros(n), "Radau", t, rtol=1e-9, atol=1e-11).y[-1]
    found = qbt.QuadraticSystem(*chafee_infante.matrices(n)).simulate(t, [0.8]).outputs[0]
    assert relative(found, wanted) < 1e-6


def test_burgers_equals_its_finite_differences():
    v = RNG.normal(size=20)
    padded = np.array([0.7, *v, v[-2]])
    wanted = 0.05 * 20**2 * np.diff(padded, 2) - v * (padded[2:] - padded[:-2]) * 20 / 2
    assert relative(qbt.QuadraticSystem(*burgers.matrices(20)).rhs(0, v, [0.7]), wanted) < 1e-13


@pytest.mark.parametrize("example", [chafee_infante, burgers])
def test_small_examples(example):
    errors = example.errors(40, (5, 20))
    assert errors["balanced", 20] < min(1e-2, errors["balanced", 5]) and len(errors) == 4


def test_a_fine_mesh_keeps_its_slow_modes():
    """Loose residuals would be met by the boundary layer alone."""
    system = qbt.QuadraticSystem(*chafee_infante.matrices(1500))
    found, wanted = (
        qbt.reduce(system, 15, gramians=qbt.gramians(system, **options)).singular_values[:15]
        for options in ({}, {"residual": 1e-14})
    )
    np.testing.assert_allclose(found, wanted, rtol=1e-3)


def test_a_stiff_system_reduces_to_a_tolerance():
    rom = qbt.reduce(qbt.QuadraticSystem(*chafee_infante.matrices(300)), tol=1e-2)
    assert rom.order < 30 and rom.error <= 1e-2


@pytest.mark.parametrize("scale", [1e-6, 1e-12, 1e-20])
def test_tiny_states_keep_their_accuracy(scale):
    rod = 50 * (np.eye(30, k=1) + np.eye(30, k=-1) - 2 * np.eye(30))
    heat, middle = 50 * np.eye(30, 1), np.eye(1, 30, 15)
    wanted = np.hstack([middle @ np.linalg.solve(rod, expm(rod * t) @ heat - heat) for t in T])
    system = qbt.QuadraticSystem(rod, None, heat * scale, middle / scale)
    rom = qbt.reduce(system, 12, measure=True)
    for model, states in (system, False), (system, True), (rom, False):
        assert relative(model.simulate(T, [1], states=states).outputs, wanted) < 1e-6
    assert relative(qbt.ensemble(rom, T, [[1], [2]]).outputs[1], 2 * wanted) < 1e-6
    assert rom.error < 1e-6
