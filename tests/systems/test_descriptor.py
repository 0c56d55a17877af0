"""Systems with a singular E, against dense eliminations, explicit projectors and SciPy."""

import pickle

import numpy as np
import pytest
import scipy.linalg
from scipy.integrate import solve_ivp
from scipy.optimize import fsolve

import qbt
from benchmarks.examples import flow, public
from qbt.linalg._state_matrix import StateMatrix
from qbt.systems._model import core_of
from tests.grids import quietly, relative

T = np.linspace(0, 2, 21)


def u(t):
    return np.array([np.sin(3 * t), 0.5 * np.cos(t)])


class Example:
    """Eight differential states, then states of index 1, then multipliers."""

    def __init__(self, ones=0, twos=0, linear=False, shuffled=False):
        rng = np.random.default_rng(7)
        self.free, n = 8 + ones, 8 + ones + twos
        self.A = rng.normal(size=(n, n)) - 6 * np.eye(n)
        self.H = 0.1 * rng.normal(size=(n, n, n))
        self.N = 0.2 * rng.normal(size=(2, n, n))
        self.B, self.C = rng.normal(size=(n, 2)), rng.normal(size=(3, n))
        self.K = 0.2 * rng.normal(size=(3, n + 2, n + 2))
        self.E = np.zeros((n, n))
        self.E[:8, :8] = np.eye(8) + 0.1 * rng.normal(size=(8, 8))
        two = slice(self.free, None)
        self.A[two, 8:] = self.A[8:, two] = self.B[two] = 0
        self.A[:8, two] = self.A[two, :8].T
        self.H[two] = self.H[:, two] = self.H[:, :, two] = self.N[:, two] = self.N[:, :, two] = 0
        if linear:
            self.H[:] = self.N[:] = self.K[:] = 0
        self.rows = rng.permutation(n) if shuffled else np.arange(n)

    def system(self, **changes):
        rows = self.rows
        given = {"A": self.A[rows], "H": self.H[rows], "B": self.B[rows], "N": self.N[:, rows]}
        return qbt.QuadraticSystem(
            **given | {"C": self.C, "E": self.E[rows], "K": self.K} | changes
        )

    def solved(self, v, u):
        """The rates and the whole state, with the constraints differentiated."""

        def residual(w):
            x = np.append(v, w[8:])
            missed = self.A @ x + self.H @ x @ x + u @ (self.N @ x) + self.B @ u - self.E @ w
            missed[self.free :] = self.A[self.free :, :8] @ w[:8]
            return missed

        w = fsolve(residual, np.zeros(len(self.A)), xtol=1e-13, full_output=True)[0]
        return w[:8], np.append(v, w[8:])

    def outputs(self, x, u):
        z = np.append(x, u)
        return self.C @ x + self.K @ z @ z

    def run(self, u, start=(0,) * 8):
        def rate(t, v):
            return self.solved(v, u(t))[0]

        V = solve_ivp(rate, T[[0, -1]], start, "DOP853", T, rtol=1e-10, atol=1e-12).y
        X = [self.solved(v, u(t))[1] for t, v in zip(T, V.T, strict=True)]
        return np.transpose(X), np.transpose(list(map(self.outputs, X, map(u, T))))


EXAMPLES = {
    "index 1": {"ones": 3},
    "index 2": {"twos": 2},
    "both, with shuffled equations": {"ones": 3, "twos": 2, "shuffled": True},
}


@pytest.fixture(scope="module", params=EXAMPLES)
def case(request):
    example = Example(**EXAMPLES[request.param])
    return example, example.system(), example.run(u)


@pytest.mark.parametrize("integrator", [None, "bdf", "radau"])
def test_full_runs(case, integrator):
    _, system, (X, Y) = case
    run = system.simulate(T, u, states=True, integrator=integrator, rtol=1e-7)
    assert relative(run.states, X) < 2e-6 and relative(run.outputs, Y) < 2e-6


@pytest.mark.parametrize("kinds", [{"twos": 2}, {"ones": 3, "linear": True}], ids=str)
def test_rosenbrock_runs_and_outputs_of_differential_states(kinds):
    example = Example(**kinds)
    example.C[:, 8:] = example.K[:] = 0
    system = pickle.loads(pickle.dumps(example.system()))
    found = system.simulate(T, u, integrator="rosenbrock", rtol=1e-7)
    assert relative(found.outputs, example.run(u)[1]) < 1e-6


def test_the_state_matrix_and_its_shifted_solves(case):
    example, system, _ = case
    linear, X = core_of(system).linear, np.random.default_rng(0).normal(size=(8, 3))
    dense, (values, _) = linear.dense(), scipy.linalg.eig(example.A, example.E)
    assert abs(values[abs(values) < 1e6, None] - linear.spectrum()).min(axis=1).max() < 1e-9
    assert linear.spectrum().real.max() < 0
    assert relative(linear.product(X, True), dense.T @ X) < 1e-12
    for sigma in 0.7, 0.4 + 2j:
        solve, shifted = linear.factorize(sigma), dense - sigma * np.eye(8)
        assert relative(solve(X + 1j, False), np.linalg.solve(shifted, X + 1j)) < 1e-11
        assert relative(solve(X, True), np.linalg.solve(shifted.T, X)) < 1e-11


def test_the_products_of_the_taylor_model_agree(case):
    core, rng = core_of(case[1]), np.random.default_rng(0)
    qbt.check_hessian(core.tensor, 8)
    whole, X, Z = core.project(np.eye(8), np.eye(8)), rng.normal(size=(8, 3)), np.eye(10, 4) + 1
    for found, wanted in zip(core.bilinear, whole.N, strict=True):
        assert relative(found @ X, wanted @ X) < 1e-12
        assert relative(found.T @ X, wanted.T @ X) < 1e-12
    K = whole.K.reshape(3, 10, 10)
    for part in Z, Z[:, :1]:
        assert relative(np.array(list(core.quadratic_output.products(part))), K @ part) < 1e-12
    assert relative(core.quadratic_output.project(Z), Z.T @ K @ Z) < 1e-12


def test_a_model_of_full_rank_is_right_to_second_order(case, tmp_path):
    """So its errors fall with the cube of the input. With index 2, its states are exact."""
    example, system, _ = case
    rank = 8 - (len(example.A) - example.free)
    qbt.reduce(system, rank, method="balanced").save(tmp_path / "rom.npz")
    rom, errors = qbt.load(tmp_path / "rom.npz"), []
    assert rom.E is None and relative(rom.W.T @ rom.V, np.eye(rank)) < 1e-12
    for size in 0.4, 0.1:

        def small(t, size=size):
            return size * u(t)

        found, wanted = (each.simulate(T, small, states=True) for each in (rom, system))
        errors.append([relative(found.states, wanted.states), qbt.l2_error(found, wanted)])
    if example.free == 8:
        assert max(of_states for of_states, _ in errors) < 1e-6
    else:
        np.testing.assert_allclose(np.divide(*errors), 16, rtol=0.15)


def test_gramians_of_index_1_are_those_of_the_schur_complement():
    e = Example(ones=3, linear=True)
    of_x, of_u = (-np.linalg.solve(e.A[8:, 8:], part) for part in (e.A[8:, :8], e.B[8:]))
    A = np.linalg.solve(e.E[:8, :8], e.A[:8, :8] + e.A[:8, 8:] @ of_x)
    B = np.linalg.solve(e.E[:8, :8], e.B[:8] + e.A[:8, 8:] @ of_u)
    C = e.C[:, :8] + e.C[:, 8:] @ of_x
    found = qbt.gramians(e.system(), solver="adi")
    for Z, (F, G) in (found.reachability, (A, B)), (found.observability, (A.T, C.T)):
        assert relative(Z @ Z.T, scipy.linalg.solve_continuous_lyapunov(F, -G @ G.T)) < 1e-8
    rom = qbt.reduce(e.system(), 4)
    assert relative(rom.D, e.C[:, 8:] @ of_u) < 1e-12 and rom.settings["method"] == "balanced"


def test_hankel_values_of_index_2_are_those_of_the_projected_system():
    e = Example(twos=2, linear=True)
    e.C[:, 8:] = 0
    Z = scipy.linalg.null_space(e.A[8:, :8])
    A, B = (np.linalg.solve(Z.T @ e.E[:8, :8] @ Z, Z.T @ M) for M in (e.A[:8, :8] @ Z, e.B[:8]))
    wanted = qbt.reduce(qbt.QuadraticSystem(A, None, B, e.C[:, :8] @ Z), 3)
    found = qbt.reduce(e.system(), 3, solver="adi")
    assert relative(found.singular_values[:6], wanted.singular_values) < 1e-8
    assert abs(e.A[8:] @ found.V).max() < 1e-12


def test_starts(case):
    example, system, (X, _) = case
    x0 = example.solved(X[:8, 5], np.zeros(2))[1]
    wanted = example.run(u, x0[:8])
    x0[example.free :] = 3  # A multiplier follows from the other states.
    for run in example.system(x0=x0).simulate(T, u), system.simulate(T, u, initial=x0):
        assert relative(run.outputs, wanted[1]) < 1e-6
    resumed = system.simulate(T[5:], u, initial=X[:, 5], states=True)
    assert relative(resumed.states, X[:, 5:]) < 1e-6
    x0[0] += 1e-3
    with pytest.raises(qbt.InputError, match="x0 breaks the algebraic equation"):
        example.system(x0=x0)
    with pytest.raises(qbt.InputError, match="initial breaks the algebraic equation"):
        system.simulate(T, initial=x0)
    with pytest.raises(qbt.InputError, match="E is singular"):
        system.rhs(0, x0)


@pytest.mark.parametrize("level", [lambda t: t, qbt.Steps([0.5], [5.0])], ids=["ramp", "jump"])
def test_an_algebraic_equation_that_loses_its_solution_is_named(level):
    """0 = y − y² − u has none for u > 1/4."""
    given = {"H": [(1, 1, 1, -1.0)], "B": [0, -1], "C": [1, 0], "E": np.diag([1, 0])}
    system = qbt.QuadraticSystem([[-1, 1], [0, 1]], **given)
    assert system.simulate([0, 30], [0.24]).outputs[0, 1] == pytest.approx(0.4)
    with pytest.raises(qbt.SimulationError, match="algebraic equations lose their solution"):
        system.simulate([0, 1], level, rtol=1e-4)


FLOW = [[-1, 0, 1], [0, -1, 2], [1, 2, 0]]


@pytest.mark.parametrize(
    ("A", "E", "others", "message"),
    [
        ([[0, 1, 0], [-1, -1, 1], [1, 0, 0]], [1, 1, 0], {}, "index is 3 or more"),
        ([[-1, 0, 0], [0, -1, 0], [0, 0, 0]], [1, 1, 0], {}, "pencil is singular"),
        ([[-1, 1, 1], [0, 1, 1], [0, 2, 2]], [1, 0, 0], {}, "pencil is singular"),
        ([[-1, 1, 0], [0, 1, 1], [1, 2, 2]], [1, 0, 0], {}, "index is above 1"),
        (-np.eye(3), [[1, 1, 0], [1, 1, 0], [0, 0, 0]], {}, "singular beyond its zero rows"),
        (-np.eye(3), [[1, 0, 1], [0, 1, 0], [0, 0, 0]], {}, "1 zero rows but 0 zero columns"),
        (FLOW, [1, 1, 0], {"B": [0, 0, 1]}, "an input enters equation 2"),
        (FLOW, [1, 1, 0], {"H": [(2, 0, 0, 1.0)]}, "equation 2 is a constraint .* not linear"),
        (FLOW, [1, 1, 0], {"H": [(0, 0, 2, 1.0)]}, "must enter the equations linearly"),
    ],
)
def test_other_structures_are_refused_by_cause(A, E, others, message):
    given = {"H": None, "B": [1, 0, 0], "C": [1, 1, 0], "E": np.diag(E) if np.ndim(E) == 1 else E}
    with pytest.raises(qbt.InputError, match=message):
        qbt.QuadraticSystem(A, **given | others)


@pytest.fixture(scope="module")
def cavity():
    """A small flow, and its run in a dense basis of the velocities that have no divergence."""
    given = flow.arguments(6)
    A, E, (i, j, k, values) = given["A"].toarray(), given["E"].toarray(), given["H"]
    n = np.count_nonzero(E.diagonal())
    Z = scipy.linalg.null_space(A[n:, :n])
    test = np.linalg.solve(Z.T @ E[:n, :n] @ Z, Z.T)

    def force(t, v):
        return A[:n, :n] @ v + np.bincount(i, values * v[j] * v[k]) + given["B"][:n] @ u(t)

    def rate(t, w):
        return test @ force(t, Z @ w)

    V = Z @ solve_ivp(rate, (0, 2), 0 * Z[0], t_eval=T, rtol=1e-8, atol=1e-11).y
    F = np.transpose([force(t, v) for t, v in zip(T, V.T, strict=True)])
    P = np.linalg.lstsq(A[:n, n:], E[:n, :n] @ Z @ test @ F - F, rcond=1e-10)[0]
    return given, qbt.QuadraticSystem(**given), np.vstack([V, P - P[0]])


def test_a_flow_whose_pressure_has_a_free_constant(cavity):
    given, system, X = cavity
    assert relative(system.simulate(T, u, states=True).states, X) < 1e-6
    with pytest.warns(qbt.QbtWarning, match="y1 depends on the constant of a pressure"):
        qbt.QuadraticSystem(**given | {"C": np.eye(1, len(X), len(X) - 1)})


@pytest.mark.parametrize("method", ["empirical", "balanced", "ritschel", "pod"])
def test_every_method_reduces_the_flow(cavity, method):
    given, system, X = cavity
    options = {}
    if method in ("empirical", "pod"):
        options["training"] = [{"t": T, "u": level} for level in ([1, 0], [0, 1], [1, -1])]
    rom = qbt.reduce(system, 24, method=method, **options)
    run, constraints = rom.simulate(T, u, states=True), given["E"].diagonal() == 0
    if method == "pod":
        V = rom.V * ~constraints[:, None]
        assert relative(V.T @ given["E"] @ V @ rom.A, V.T @ given["A"] @ V) < 1e-10
    else:
        assert relative(run.outputs, given["C"] @ X) < 1e-2
    assert relative(run.states, X) < 0.1
    assert relative(given["C"] @ run.states, run.outputs) < 1e-10
    assert abs(given["A"][constraints] @ run.states).max() < 1e-9 * abs(X).max()


needs_files = pytest.mark.skipif(not public.FOLDER, reason="QBT_SYSTEMS_DATA is not set")


@needs_files
@pytest.mark.parametrize(
    ("name", "message"), [("g600", "index is 3 or more"), ("mna1", "beyond its zero rows")]
)
def test_public_systems_of_other_structures(name, message):
    data = public.variables(name)
    with pytest.raises(qbt.InputError, match=message):
        qbt.QuadraticSystem(data["A"], None, data["B"], data["B"].T, E=data["E"])


@needs_files
def test_the_brazilian_grid_reduces_as_pymor_reduces_its_schur_complement():
    system = quietly(qbt.load_system, f"{public.FOLDER}/bips98_606.mat")
    rom, s = quietly(qbt.reduce, system, 40, alpha=0.05), 1 + 5j
    theirs = public.by_pymor(public.variables("bips98_606"), order=40, alpha=0.05)
    wanted = theirs.transfer_function.eval_tf(s - 0.05)
    assert relative(rom.C @ np.linalg.solve(s * np.eye(40) - rom.A, rom.B) + rom.D, wanted) < 1e-6


@needs_files
@pytest.mark.parametrize(
    ("velocities", "wanted"),
    [
        (722, {None: [1.4e-1, 3.9e-2, 1.4e-2], "balanced": [1.0e-1, 3.1e-2, 1.1e-2]}),
        pytest.param(3042, {None: [1.8e-1, 2.0e-2, 4.9e-3]}, marks=pytest.mark.slow),
    ],
)
def test_the_public_cavities_need_no_dense_step(monkeypatch, velocities, wanted):
    """The small one's figures come from a dense null space, and the large one's from qbt."""
    for name in "dense", "dense_core":
        monkeypatch.setattr(StateMatrix, name, None)
    system, t = public.cavity(velocities), np.linspace(0, flow.DURATION, 401)
    runs = [(level, system.simulate(t, level, rtol=1e-5, atol=1e-8)) for level in flow.INPUTS]
    for method, figures in wanted.items():
        for order, figure in zip(flow.ORDERS, figures, strict=True):
            rom = qbt.reduce(system, order, method=method)
            error = max(qbt.l2_error(rom.simulate(t, level), run) for level, run in runs)
            assert error < 1.05 * figure  # A figure has two digits.
