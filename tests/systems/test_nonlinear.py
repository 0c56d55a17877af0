"""Systems that are given by a function and its Jacobian, against their exact derivatives."""

import pickle

import numpy as np
import pytest
import scipy.sparse as sp
from scipy.integrate import solve_ivp
from scipy.special import lambertw

import qbt
from benchmarks.examples import flow
from tests.grids import relative

N = 40
LAPLACE = sp.diags_array([1.0, -2.0, 1.0], offsets=[-1, 0, 1], shape=(N, N)).tocsr() * N**2 / 10
MASS = sp.diags_array([1.0, 4.0, 1.0], offsets=[-1, 0, 1], shape=(N, N)).tocsr() / 6
X0 = np.sin(np.linspace(0, 3, N))
SOURCE = np.exp(X0) - LAPLACE @ X0
B, C = 20 * np.eye(N, 1, -5), np.ones((1, N)) / N
T = np.linspace(0, 2, 21)


def f(x):
    return LAPLACE @ x - np.exp(x) + SOURCE


def jacobian(x):
    return LAPLACE - sp.diags_array(np.exp(x))


def u(t):
    return np.array([np.sin(3 * t)])


@pytest.fixture(scope="module", params=[False, True], ids=["plain", "E"])
def system(request):
    return qbt.NonlinearSystem(f, jacobian, X0, B, C, E=MASS if request.param else None)


def test_runs_follow_f_itself(system):
    E = np.eye(N) if system.E is None else MASS.toarray()

    def rate(t, x):
        return np.linalg.solve(E, f(x) + B @ u(t))

    X = solve_ivp(rate, (0, 2), X0, "LSODA", T, rtol=1e-10, atol=1e-12).y
    twin = pickle.loads(pickle.dumps(system))
    run = twin.simulate(T, u, states=True, integrator="radau")
    assert relative(run.states, X) < 1e-7 and relative(run.outputs, C @ X) < 1e-7
    assert relative(system.rhs(0, X[:, 3] - X0, u(1)), rate(1, X[:, 3])) < 1e-10


def test_the_reduction_is_that_of_the_exact_taylor_model(system):
    H = [(i, i, i, -np.exp(X0[i]) / 2) for i in range(N)]
    exact = qbt.QuadraticSystem(jacobian(X0), H, B, C, E=system.E)
    X = np.random.default_rng(0).normal(size=(N, 3))
    for product in "apply", "apply_mode2", "project":
        found, wanted = (getattr(each.hessian, product)(X, X[:, :2]) for each in (system, exact))
        assert relative(found, wanted) < 1e-7
    found, wanted = (qbt.reduce(each, 5, method="balanced") for each in (system, exact))
    assert relative(found.simulate(T, u).outputs - C @ X0, wanted.simulate(T, u).outputs) < 1e-5


def test_errors_are_measured_against_f():
    """The Taylor model of x′ = −x − x³ + u is linear, so it is off at any order."""
    system = qbt.NonlinearSystem(lambda x: -x - x**3, lambda x: [-1 - 3 * x**2], [0], [1], [1])
    rom = qbt.reduce(system, 1, probes=[{"t": [0, 40], "u": [2.0]}])
    assert rom.error == pytest.approx(1.0) and abs(rom.H).max() < 1e-12


@pytest.mark.parametrize("scale", [1e4, 1.0, 1e-9])
def test_the_step_suits_the_scale_on_which_f_bends(scale):
    system = qbt.NonlinearSystem(
        lambda x: -scale * np.expm1(x / scale), lambda x: [-np.exp(x / scale)], [0], [1], [1]
    )
    assert system.hessian.apply([1.0], [1.0])[0] == pytest.approx(-0.5 / scale, rel=1e-6)


def test_an_algebraic_equation_that_is_no_polynomial():
    """x′ = −x + y and 0 = 1 − y − exp(y) − x + u, whose solution is by Lambert's function."""
    system = qbt.NonlinearSystem(
        lambda z: [z[1] - z[0], 1 - z[1] - np.exp(z[1]) - z[0]],
        lambda z: [[-1, 1], [-1, -1 - np.exp(z[1])]],
        [0, 0],
        [0, 1],
        [0, 1],
        E=np.diag([1, 0]),
    )

    def y(x, level):
        return 1 - x + level - lambertw(np.exp(1 - x + level)).real

    def wanted(level):
        run = solve_ivp(lambda t, x: y(x, level) - x, (0, 2), [0], t_eval=T, rtol=1e-11, atol=1e-13)
        return y(run.y, level)

    for integrator in None, "bdf":
        found = system.simulate(T, [20], integrator=integrator)
        assert relative(found.outputs, wanted(20)) < 1e-7
    rom = qbt.reduce(system, 1, method="balanced")
    errors = [relative(rom.simulate(T, [level]).outputs, wanted(level)) for level in (0.2, 0.05)]
    assert errors[0] / errors[1] == pytest.approx(16, rel=0.15)


def test_a_flow_by_functions_is_the_flow_by_matrices():
    given = flow.arguments(6)
    A, (i, j, k, values) = given["A"], given["H"]

    def slopes(x):
        halves = (sp.csr_array((values * x[b], (i, a)), A.shape) for a, b in [(j, k), (k, j)])
        return A + sum(halves)

    def force(x):
        return A @ x + np.bincount(i, values * x[j] * x[k], len(x))

    zero = np.zeros(A.shape[0])
    system = qbt.NonlinearSystem(force, slopes, zero, given["B"], given["C"], E=given["E"])
    exact = qbt.QuadraticSystem(**given)
    assert qbt.l2_error(system.simulate(T, [1, 2]), exact.simulate(T, [1, 2])) < 1e-7
    found, wanted = (qbt.reduce(each, 8, method="balanced") for each in (system, exact))
    assert qbt.l2_error(found.simulate(T, [1, 2]), wanted.simulate(T, [1, 2])) < 1e-6


def test_a_constraint_that_bends_at_third_order_is_refused_by_the_run():
    system = qbt.NonlinearSystem(
        lambda z: [z[2] - z[0], z[2] - z[1], z[0] + z[1] + z[0] ** 3],
        lambda z: [[-1, 0, 1], [0, -1, 1], [1 + 3 * z[0] ** 2, 1, 0]],
        [0, 0, 0],
        [1, 0, 0],
        [1, 0, 0],
        E=np.diag([1, 1, 0]),
    )
    with pytest.raises(qbt.InputError, match="a constraint of index 2 must be linear"):
        system.simulate(T, [1])


@pytest.mark.parametrize("integrator", [None, "bdf", "radau", "rosenbrock"])
def test_a_run_that_leaves_the_domain_of_f_fails(integrator):
    system = qbt.NonlinearSystem(
        lambda x: 1 - np.sqrt(x), lambda x: [-0.5 / np.sqrt(x)], [1], [1], [1]
    )
    with pytest.raises(qbt.SimulationError):
        system.simulate(T, [-5], integrator=integrator, rtol=1e-4)


def one_entry(row, column, value):
    return sp.csr_array(([value], ([row], [column])), shape=(N, N))


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"x0": X0 + 0.01 * np.eye(N)[7]}, "no equilibrium.* 3 of 40 .* in equation 7"),
        (
            {"jacobian": lambda x: jacobian(x) + one_entry(3, 17, 2.0)},
            r"wrong at x0: its entry \(3, 17\) is 2,",
        ),
        (
            {"jacobian": lambda x: jacobian(x) + one_entry(9, 9, x[9] - X0[9])},
            r"right at x0 but wrong beside it.* entry \(9, 9\)",
        ),
        ({"jacobian": lambda x: jacobian(X0)}, "right at x0 but wrong beside it"),
        ({"jacobian": lambda x: jacobian(x)[1:]}, r"jacobian\(x\) must have shape \(40, 40\)"),
        ({"jacobian": lambda x: jacobian(x) * np.nan}, r"jacobian\(x0\) has NaN"),
        ({"jacobian": LAPLACE}, "must be functions"),
        ({"f": lambda x: f(x)[1:]}, r"f\(x\) must have shape \(40\)"),
        ({"f": lambda x: f(x) * np.nan}, r"f\(x0\) has NaN"),
        ({"B": B[1:]}, "B must have shape"),
    ],
)
def test_what_is_wrong_is_named(change, message):
    with pytest.raises(qbt.InputError, match=message):
        qbt.NonlinearSystem(**{"f": f, "jacobian": jacobian, "x0": X0, "B": B, "C": C} | change)
