"""Empirical balancing, its place as the default, and Gramians for inputs of limited bandwidth."""

import numpy as np
import pytest
import scipy.linalg
from scipy.integrate import solve_ivp

import qbt
from benchmarks import baselines
from benchmarks.examples import burgers, chafee_infante, fitzhugh_nagumo, rc_ladder
from benchmarks.examples.comparison import compare, gains
from qbt.reduction.methods._adjoint import Adjoint
from qbt.systems._model import core_of
from tests.grids import relative

T = np.linspace(0, 2, 41)
EXAMPLES = burgers, chafee_infante, fitzhugh_nagumo, rc_ladder
METHODS = pytest.mark.parametrize("method", [None, "balanced", "ritschel", "empirical", "pod"])


def random_terms(n=6, m=2):
    rng = np.random.default_rng(2)
    A, H = rng.normal(size=(n, n)) - 5 * np.eye(n), 0.1 * rng.normal(size=(n, n, n))
    B, C, N = rng.normal(size=(n, m)), rng.normal(size=(1, n)), 0.3 * rng.normal(size=(m, n, n))
    return A, (H + H.swapaxes(1, 2)) / 2, B / m, C, N / m


def assert_beats_pod(example, size):
    system = qbt.QuadraticSystem(*example.matrices(size))
    errors = compare(system, example.DURATION, example.INPUTS, example.ORDERS, ["default", "pod"])
    assert all(np.isfinite(errors["default", order]) for order in example.ORDERS)
    assert np.mean(gains(errors) > 1) >= 0.8 and np.median(gains(errors)) >= 5


def test_the_default_beats_pod_on_a_coarse_mesh():
    assert_beats_pod(burgers, 40)


@pytest.mark.slow
@pytest.mark.parametrize("mesh", [0, 1])
@pytest.mark.parametrize("example", EXAMPLES, ids=lambda example: example.__name__)
def test_the_default_beats_pod(example, mesh):
    assert_beats_pod(example, example.SIZES[mesh])


@pytest.mark.slow
def test_a_model_that_blows_up_in_training_is_not_returned_in_silence(monkeypatch):
    monkeypatch.setattr("qbt.reduction.methods._empirical._EMPHASES", ())
    system = qbt.QuadraticSystem(*chafee_infante.matrices(500))
    with pytest.warns(qbt.QbtWarning, match="blows up on a training run"):
        qbt.reduce(system, 6, method="empirical")


def test_the_liftings_equal_their_equations():
    def neuron(_, x):
        v, w, dx = x[:10], x[10:], 0.3 / 9
        bend = np.diff([v[1] + 2 * dx * 10 * 0.2, *v, v[-2]], 2) / dx**2
        fast = 0.015 * bend + (v * (v - 0.1) * (1 - v) - w + 0.05) / 0.015
        return np.append(fast, 0.5 * v - 2 * w + 0.05)

    def ladder(_, v):
        across = np.append(v[0], -np.diff(v))
        g = np.expm1(40 * across) + across
        return np.append(0.2 - g[0], g[1:]) - np.append(g[1:], 0)

    for example, rhs, n, u in (
        (fitzhugh_nagumo, neuron, 20, [0.2, 1]),
        (rc_ladder, ladder, 10, [0.2]),
    ):
        wanted = solve_ivp(rhs, (0, 0.5), np.zeros(n), "LSODA", T / 4, rtol=1e-10, atol=1e-12).y[0]
        found = qbt.QuadraticSystem(*example.matrices(10)).simulate(T / 4, u).outputs[0]
        assert relative(found, wanted) < 1e-6


def test_the_adjoint_follows_its_equation():
    A, H, B, C, N = random_terms()
    t, x, u = np.linspace(0, 2, 241), np.linspace(-2, 2, 6), np.array([1.0, -2.0])
    bend = 2 * H @ x + np.tensordot(u, N, 1)
    adjoint = Adjoint(core_of(qbt.QuadraticSystem(A, H, B, C, N)), 0.3)
    G = adjoint.columns(t, np.tile(x[:, None], 241), np.tile(u[:, None], 241))
    settled = bend.T @ np.linalg.solve((A + bend).T - 0.3 * np.eye(6), -C[0])  # for w = 1
    assert relative(G[:, -3] / np.linalg.norm(G[:, -3]), settled / np.linalg.norm(settled)) < 2e-2


def test_which_method_is_the_default():
    A, H, B, C, N = random_terms()
    system, runs = qbt.QuadraticSystem(A, H, B, C, N), [{"t": T, "u": lambda t: [t, np.sin(t)]}]
    for options in {}, {"training": runs}, {"training": system.simulate(T, [1, 2], states=True)}:
        assert qbt.reduce(system, 4, **options).settings["method"] == "empirical"
    for options in {"terms": 3}, {"alpha": 0.1}, {"solver": "adi"}, {"bandwidth": 1}:
        assert qbt.reduce(system, 4, **options).settings["method"] == "balanced"
    assert qbt.reduce(qbt.QuadraticSystem(A, None, B, C), 4).settings["method"] == "balanced"
    with pytest.raises(qbt.InputError, match="bandwidth is for balanced truncation"):
        qbt.reduce(system, 4, method="empirical", bandwidth=1)
    again = qbt.QuadraticSystem(A, H, B, C, N)
    np.testing.assert_array_equal(qbt.reduce(system, 4).H, qbt.reduce(again, 4).H)


@pytest.mark.parametrize("m", [1, 8])
def test_the_default_takes_own_hessians_starts_and_many_inputs(m):
    A, H, B, C, N = random_terms(6, m)
    own = baselines.DenseHessian(H.reshape(6, -1))
    system = qbt.QuadraticSystem(A, own, B, C, N, x0=np.full(6, 0.1))
    rom, u = qbt.reduce(system, tol=1e-3), np.cos(np.arange(m))
    assert rom.settings["method"] == "empirical" and rom.error < 1e-3
    assert qbt.l2_error(rom.simulate(T, u), system.simulate(T, u)) < 1e-2


def test_the_default_falls_back_if_its_runs_blow_up():
    system = qbt.QuadraticSystem(np.diag([-1, -2]), [(0, 0, 0, 1e5)], [1, 1], [1, 1])
    with pytest.warns(qbt.QbtWarning, match='"balanced" is used.*blew up'):
        assert qbt.reduce(system, 1).settings["method"] == "balanced"
    with pytest.raises(qbt.SimulationError):
        qbt.reduce(system, 1, method="empirical")
    assert qbt.reduce(system, 1, training={"t": T, "u": [1e-6]}).settings["method"] == "empirical"


@pytest.mark.slow
def test_an_order_above_the_rank_is_lowered():
    system = qbt.QuadraticSystem(*burgers.matrices(100))
    with pytest.warns(qbt.QbtWarning, match="above the rank|no order above"):
        assert 20 < qbt.reduce(system, 90).order < 90


@METHODS
@pytest.mark.parametrize("order", [1, None])
@pytest.mark.parametrize(("b", "c"), [(1, 1), (0, 1), (1, 0)], ids=["apart", "no B", "no C"])
def test_no_input_reaches_an_output(method, order, b, c):
    system = qbt.QuadraticSystem(np.diag([-1, -2, -3]), [(0, 0, 0, -0.1)], [b, 0, 0], [0, c, 0])
    with pytest.raises(qbt.InputError, match=r"nothing to reduce|check B"):
        qbt.reduce(system, order, method=method)


@METHODS
def test_an_input_may_reach_an_output_through_the_quadratic_term_alone(method):
    system = qbt.QuadraticSystem(np.diag([-1, -2, -3]), [(1, 0, 0, 1.0)], [1, 0, 0], [0, 1, 0])
    found = qbt.reduce(system, 2, method=method).simulate(T, [1])
    assert qbt.l2_error(found, system.simulate(T, [1])) < 1e-6


def test_a_grid_can_be_balanced_empirically():
    system = qbt.lift(qbt.swing_model("case39", "sm"))
    rom = qbt.reduce(system, 14, method="empirical", measure=True)
    assert rom.error < 1e-2 and rom.settings["kept"] == 1 and rom.settings["alpha"] == 0.5


@pytest.mark.parametrize("bilinear", [False, True])
def test_bandwidth_gives_the_gramians_of_the_filtered_system(bilinear):
    (A, H, B, C, N), b = random_terms(), 1.7
    system = qbt.QuadraticSystem(A, H, B, C, N if bilinear else None)
    found = qbt.gramians(system, bandwidth=b, alpha=0.2)
    large = np.block([[A - 0.2 * np.eye(6), B], [np.zeros((2, 6)), -b * np.eye(2)]])
    tensor, c = np.pad(H, (0, 2)), np.pad(C, ((0, 0), (0, 2)))
    tensor[:6, 6:, :6] = bilinear * N.transpose(1, 0, 2) / 2
    tensor[:6, :6, 6:] = bilinear * N.transpose(1, 2, 0) / 2
    H1, H2 = tensor.reshape(8, -1), tensor.transpose(1, 2, 0).reshape(8, -1)
    solve = scipy.linalg.solve_continuous_lyapunov
    P, Q = solve(large, -2 * b * np.diag([0] * 6 + [1, 1])), solve(large.T, -c.T @ c)
    P3, Q3 = solve(large, -H1 @ np.kron(P, P) @ H1.T), solve(large.T, -H2 @ np.kron(P, Q) @ H2.T)
    factors = [*found.reachability_terms.values(), *found.observability_terms.values()]
    for Z, wanted in zip(factors, (P, P3, Q, Q3), strict=True):
        assert relative(Z @ Z.T, wanted[:6, :6]) < 1e-7
    assert qbt.reduce(system, 3, gramians=found).settings["bandwidth"] == found.bandwidth == b
    with pytest.raises(qbt.InputError, match="bandwidth must be a positive"):
        qbt.gramians(system, bandwidth=0)
