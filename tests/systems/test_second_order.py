"""The terms G(u⊗u) of the state equation and K(z⊗z) of the outputs, where z = (x, u)."""

import pickle

import numpy as np
import pytest
import scipy.io
import scipy.linalg
import scipy.sparse as sp
from scipy.integrate import solve_ivp

import qbt
from qbt.systems._dense import DenseModel
from qbt.systems._model import core_of
from qbt.systems._stored import Header
from tests.grids import DATA, relative

RNG = np.random.default_rng(5)
A, H = RNG.normal(size=(5, 5)) - 4 * np.eye(5), 0.1 * RNG.normal(size=(5, 5, 5))
B, C, D = RNG.normal(size=(5, 2)), RNG.normal(size=(3, 5)), RNG.normal(size=(3, 2))
N, G, K = 0.3 * RNG.normal(size=(2, 5, 5)), RNG.normal(size=(5, 2, 2)), RNG.normal(size=(3, 7, 7))
X0 = RNG.normal(size=5) / 5
T = np.linspace(0, 2, 21)
SAMPLES = RNG.normal(size=(2, 21))


def smooth(t):
    return np.array([np.sin(3 * t), 0.5 * np.exp(-t)])


#: Each kind of input, and the same as a function of time.
INPUTS = {
    "function": (smooth, smooth),
    "constant": ([0.3, -1], lambda t: np.array([0.3, -1])),
    "steps": (qbt.Steps([0.5], [[1, 2]]), lambda t: np.array([1.0, 2.0]) * (t >= 0.5)),
    "samples": (SAMPLES, lambda t: np.array([np.interp(t, T, row) for row in SAMPLES])),
}


def rate(x, u, G=G):
    return A @ x + H @ x @ x + u @ (N @ x) + B @ u + G @ u @ u


def reference(u, G=G, start=0 * X0):
    """The columns z of a run, and its outputs. The solver starts anew at each sample."""
    X = [start]
    for span in zip(T, T[1:] - 1e-14, strict=False):
        run = solve_ivp(lambda t, x: rate(x, u(t), G), span, X[-1], rtol=1e-11, atol=1e-13)
        X.append(run.y[:, -1])
    Z = np.hstack([X, [u(t) for t in T]]).T
    return Z, np.hstack([C, D]) @ Z + np.einsum("ijk,jt,kt->it", K, Z, Z)


def stored_model():
    """Its full model has two algebraic states: the sum of the inputs, and x₀u₁."""
    header = Header(order=5, input_labels=("a", "b"), output_labels=("c", "d", "e"))
    pairs = np.zeros((2, 28))
    pairs[1, 6] = 1
    arrays = {"A": A, "B": B, "C": C, "D": D, "N": N, "G": G, "singular_values": np.zeros(0)}
    arrays |= {"H": (H + H.swapaxes(1, 2)) / 2, "K": (K + K.swapaxes(1, 2)) / 2}
    arrays |= {"constant": np.zeros(5), "offset": np.zeros(3), "origin": np.zeros(7)}
    arrays |= {"V": np.eye(7, 5), "W": np.eye(7, 5), "algebraic": np.array([5.0, 6.0])}
    arrays |= {"V_inputs": np.array([[1.0, 1.0], [0.0, 0.0]]), "V_pairs": pairs}
    return qbt.ReducedModel(DenseModel.checked(header, arrays))


@pytest.mark.parametrize("integrator", [None, "dopri5", "rosenbrock", "bdf"])
@pytest.mark.parametrize("kind", INPUTS)
def test_reduced_runs(kind, integrator):
    given, function = INPUTS[kind]
    found = stored_model().simulate(T, given, integrator=integrator)
    assert relative(found.outputs, reference(function)[1]) < 1e-6


def test_ensembles_and_the_right_hand_side():
    model, x, u = stored_model(), np.linspace(-1, 1, 5), np.array([0.4, -2])
    members = qbt.ensemble(model, T, [given for given, _ in INPUTS.values()])
    for found, (_, function) in zip(members.outputs, INPUTS.values(), strict=True):
        assert relative(found, reference(function)[1]) < 1e-6
    assert relative(model.rhs(0, x, u), rate(x, u)) < 1e-14


def test_files_of_version_3(tmp_path):
    model, (Z, outputs) = stored_model(), reference(smooth)
    model.save(tmp_path / "a.mat")
    twins = qbt.load(tmp_path / "a.mat"), qbt.load(DATA / "format_3_dense.npz")
    for twin in *twins, pickle.loads(pickle.dumps(model)):
        run = twin.simulate(T, smooth, states=True)
        assert relative(run.outputs, outputs) < 1e-6
        assert relative(run.states, np.vstack([Z[:5], Z[5] + Z[6], Z[0] * Z[6]])) < 1e-6
    content, z = scipy.io.loadmat(tmp_path / "a.mat"), Z[:, 7]
    for found in content, {"K": model.K, "G": model.G}:
        assert relative(found["K"] @ np.kron(z, z), K @ z @ z) < 1e-14
        assert relative(found["G"] @ np.kron(z[5:], z[5:]), G @ z[5:] @ z[5:]) < 1e-14
    plain = qbt.load(DATA / "format_2_dense.npz")
    assert plain.K is None and plain.G is None


@pytest.mark.parametrize(
    "change",
    [{"K": K[:, :5, :5]}, {"G": G[:4]}, {"algebraic": np.array([5.0, 7.0])}, {"V_pairs": D[:2]}],
    ids=lambda change: next(iter(change)),
)
def test_damaged_terms_are_refused(change):
    core = core_of(stored_model())
    with pytest.raises(qbt.InputError, match=f"{next(iter(change))} has"):
        DenseModel.checked(core.header, core.arrays | change)


INDICES = np.nonzero(K)
FORMS = {
    "tensor": K,
    "matrix": K.reshape(3, -1),
    "sparse": sp.csr_matrix(K.reshape(3, -1)),
    "sparse matrices": [sp.csr_array(matrix) for matrix in K],
    "entries": list(zip(*INDICES, K[INDICES], strict=True)),
    "parallel arrays": (*INDICES, K[INDICES]),
}


@pytest.mark.parametrize("form", FORMS)
def test_a_full_system_shifts_its_quadratic_output(form):
    system = qbt.QuadraticSystem(A, H, B, C, N, D=D, K=FORMS[form], x0=X0)
    wanted = reference(smooth, G=0 * G, start=X0)[1]
    assert relative(system.simulate(T, smooth).outputs, wanted) < 1e-7
    if form == "tensor":
        rom = qbt.reduce(system, 5, method="balanced")
        assert relative(rom.simulate(T, smooth).outputs, wanted) < 1e-7


def test_the_gramian_is_that_of_a_linear_system_with_quadratic_outputs():
    M = K[:, :5, :5] + K[:, :5, :5].swapaxes(1, 2)
    S = qbt.gramians(qbt.QuadraticSystem(A, None, B, C, K=M)).observability
    P = scipy.linalg.solve_continuous_lyapunov(A, -B @ B.T)
    Q = scipy.linalg.solve_continuous_lyapunov(A.T, -C.T @ C - (M @ P @ M).sum(axis=0))
    assert relative(S @ S.T, Q) < 1e-9


@pytest.mark.parametrize(
    "options", [{}, {"method": "empirical"}, {"method": "pod"}, {"bandwidth": 5.0}], ids=str
)
def test_an_energy_is_observed_although_c_is_zero(options):
    n = 60
    heat = 100 * sp.diags_array([1.0, -2.0, 1.0], offsets=[-1, 0, 1], shape=(n, n))
    energy = [(0, j, j, 1.0) for j in range(20, 40)]
    system = qbt.QuadraticSystem(heat, None, 10 * np.eye(n, 1), np.zeros(n), K=energy)
    assert qbt.reduce(system, 10, measure=True, **options).error < 2e-3


@pytest.mark.parametrize(
    ("term", "message"),
    [
        (K[:, :6, :6], r"K must have shape \(3, 25\) over x or \(3, 49\)"),
        (sp.eye_array(5), "K must have shape"),
        ([sp.eye_array(5)], "K must have shape"),
        ([(3, 0, 0, 1.0)], "entry 0 of K"),
        ([(0, 0, 0, 1.0), (0, 0, 7, 1.0)], "entry 1 of K"),
        (K * np.nan, "K has NaN"),
    ],
)
def test_a_wrong_output_term_is_named(term, message):
    with pytest.raises(qbt.InputError, match=message):
        qbt.QuadraticSystem(A, H, B, C, K=term)


def test_a_matrix_that_could_be_entries_gives_a_warning():
    with pytest.warns(qbt.QbtWarning, match="K is read as a matrix"):
        qbt.QuadraticSystem(-np.eye(2), None, [1, 1], [1, 0], K=[[0, 0, 0, 1]])
