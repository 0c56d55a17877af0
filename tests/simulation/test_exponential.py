"""The exponential integrator and the exact steps of linear systems, against SciPy and formulas."""

import functools

import numpy as np
import pytest
import scipy.linalg
import scipy.sparse as sp
from scipy.integrate import solve_ivp

import qbt
from benchmarks import study
from qbt.simulation._integrators import Sampling
from qbt.simulation._modal import modal_form
from qbt.simulation._signals import as_signal
from qbt.systems._model import core_of
from qbt.systems._reduced import changed
from tests.grids import relative

pytestmark = pytest.mark.filterwarnings("ignore::qbt.QbtWarning")

T = np.sort(np.append([0, 3], np.random.default_rng(0).uniform(0, 3, 40)))
TURN = np.linalg.qr(np.random.default_rng(1).standard_normal((6, 6))).Q
SWING = [[-0.2, 9], [-9, -0.2]]
MATRICES = {
    "swings": scipy.linalg.block_diag(SWING, [[-1, 2], [-2, -1]], -0.5, -3),
    "fast modes": scipy.linalg.block_diag(SWING, -1, -2, -300, -2000),
    "rigid rotation": scipy.linalg.block_diag(SWING, [[0, 1], [0, 0]], -1, -50),
    "defective": np.eye(6, k=1) - 2 * np.eye(6),
    "nearly defective": np.eye(6, k=1) - np.diag(2 + 1e-4 * np.arange(6)),
    "double swing": scipy.linalg.block_diag(np.kron(np.eye(2), SWING) + np.eye(4, k=2), -1, -1),
    "zero": np.zeros((6, 6)),
}
INPUTS = {
    "jumps": (qbt.Steps([0, 0.7, 0.7001], [1, 30, -0.5]), [0.7, 0.7001]),
    "function": (lambda t: np.sin(4 * t), []),
}


@functools.cache
def models(name, linear):
    """A system with one of the matrices, and the same as a reduced model."""
    rng = np.random.default_rng(2)
    H, N = 0.03 * rng.standard_normal((6, 36)), 0.05 * rng.standard_normal((6, 6))
    B, A = 0.5 * rng.standard_normal(6), TURN @ MATRICES[name] @ TURN.T
    system = qbt.QuadraticSystem(A, None if linear else H, B, np.eye(6), None if linear else N)
    return system, core_of(system).project(np.eye(6), np.eye(6))


@functools.cache
def by_scipy(name, linear, kind):
    (u, knots), model = INPUTS[kind], models(name, linear)[1]
    x, columns = np.full(6, 0.1), []
    for k, (start, end) in enumerate(zip([0, *knots], [*knots, 3], strict=True)):

        def rhs(t, x, k=k):
            return model.rhs(t, x, [u(t)] if callable(u) else u.values[k])

        times = np.append(T[(start <= T) & (end > T)], end)
        # At its limit of stability, SciPy's interpolant is less accurate than its steps.
        options = {"rtol": 1e-12, "atol": 1e-14, "max_step": 3 / (1 + abs(MATRICES[name]).max())}
        X = solve_ivp(rhs, (start, end), x, "DOP853", times, **options).y
        x = X[:, -1]
        columns.append(X[:, :-1])
    return np.column_stack([*columns, x])


@pytest.mark.parametrize("kind", INPUTS)
@pytest.mark.parametrize("name", MATRICES)
def test_the_error_follows_the_tolerance(name, kind):
    model, wanted = models(name, False)[1], by_scipy(name, False, kind)
    for rtol in 1e-3, 1e-6, 1e-8:
        options = {"rtol": rtol, "atol": rtol / 100, "integrator": "exponential"}
        found = model.simulate(T, INPUTS[kind][0], initial=np.full(6, 0.1), **options)
        assert relative(found.outputs, wanted) < 5 * rtol


@pytest.mark.parametrize("which", [0, 1], ids=["full", "reduced"])
@pytest.mark.parametrize("name", MATRICES)
def test_linear_steps_are_exact_at_any_tolerance(name, which):
    model, start = models(name, True)[which], np.full(6, 0.1)
    found = model.simulate(T, INPUTS["jumps"][0], initial=start, rtol=0.1)
    assert relative(found.outputs, by_scipy(name, True, "jumps")) < 1e-10
    found = model.simulate(T, INPUTS["function"][0], initial=start, integrator="exponential")
    assert relative(found.outputs, by_scipy(name, True, "function")) < 1e-8


def test_a_linear_system_with_a_mass_matrix():
    A = sp.diags_array([1.0, -2.0, 1.0], offsets=[-1, 0, 1], shape=(30, 30)) * 900
    E = sp.diags_array([1.0, 4.0, 1.0], offsets=[-1, 0, 1], shape=(30, 30)) / 6
    found = qbt.QuadraticSystem(A, None, np.ones(30), np.eye(30), E=E).simulate(T, [1], rtol=0.1)
    rest, rates = (
        -np.linalg.solve(A.toarray(), np.ones(30)),
        np.linalg.solve(E.toarray(), A.toarray()),
    )
    wanted = np.transpose([rest - scipy.linalg.expm(t * rates) @ rest for t in T])
    assert relative(found.outputs, wanted) < 1e-11


def test_a_large_linear_system_turns_to_its_modes_once_steps_cost_as_much(monkeypatch):
    monkeypatch.setattr("qbt.systems._linear_stepper._FEW_STATES", 0)
    monkeypatch.setattr("qbt.systems._linear_stepper._WORK_OF_A_STEP", 8)
    system = qbt.QuadraticSystem([[0, 1e3], [-1e3, 0]], None, [0, 1e3], [1, 0])
    np.testing.assert_allclose(system.simulate(T, [1]).outputs[0], 1 - np.cos(1e3 * T), atol=1e-11)


def test_a_linear_model_holds_no_quadratic_term(tmp_path):
    model = models("swings", True)[1]
    with_zeros = changed(model, {"H": np.zeros((6, 6, 6))})
    with_zeros.save(tmp_path / "model.npz")
    for each in model, with_zeros, qbt.load(tmp_path / "model.npz"):
        assert core_of(each).arrays["H"].size == 0
        np.testing.assert_array_equal(each.H, np.zeros((6, 36)))
    wanted = model.simulate(T, [1]).outputs
    for integrator in "dopri5", "rosenbrock", "radau":
        assert relative(model.simulate(T, [1], integrator=integrator).outputs, wanted) < 1e-6


@pytest.mark.parametrize("integrator", [None, "exponential"])
def test_blow_ups_are_found(integrator):
    def reduced(*terms):
        return core_of(qbt.QuadraticSystem(*terms)).project(np.eye(1), np.eye(1))

    with pytest.raises(qbt.SimulationError, match=r"blew up at t = 1\.5708"):
        reduced([[0]], [[1]], [1], [1]).simulate(T, [1], integrator=integrator)
    with pytest.raises(qbt.SimulationError, match=r"blew up at t = 2\.3"):
        reduced([[100]], None, [1], [1]).simulate(study.T, [1], integrator=integrator)


def test_a_full_nonlinear_model_refuses_it():
    with pytest.raises(qbt.InputError, match="only reduced models"):
        models("swings", False)[0].simulate(T, integrator="exponential")


def test_a_column_of_rounding_errors_spoils_no_mode():
    rng = np.random.default_rng(0)
    stiffness = -np.diag([0, 20, 50, 90.0]) + rng.standard_normal((4, 4))
    stiffness[:, 0] *= 1e-15
    A = np.block([[np.zeros((4, 4)), np.eye(4)], [stiffness, -0.25 * np.eye(4)]])
    form = modal_form(A)
    assert form.coupling.size == 0
    np.testing.assert_allclose(((form.V * form.rates) @ form.W).real, A, atol=1e-11)


@functools.cache
def grid_model(form, decay):
    grid = study.grid("case39", "en", decay)
    return qbt.reduce(study.system(grid, faulted=True), 8, form=form), study.fault(grid)


@pytest.mark.parametrize("decay", [0.0, 0.25])
@pytest.mark.parametrize("form", ["sampled", "quadratic"])
def test_reduced_grids_keep_their_accuracy(form, decay):
    model, fault = grid_model(form, decay)
    for event in study.PULSE, fault:
        wanted = model.simulate(T, **event, rtol=1e-12, atol=1e-14, integrator="dopri5")
        for rtol in 1e-3, 1e-8:
            found = model.simulate(T, **event, rtol=rtol, atol=rtol / 100, integrator="exponential")
            assert qbt.l2_error(found, wanted) < 5 * rtol


def test_members_of_a_batch_do_not_disturb_each_other():
    model = grid_model("sampled", 0.25)[0]
    inputs = [qbt.Steps([0.1 * k, 1], [[-0.05 * k, 0, 0], [0, 0.1, 0]]) for k in range(7)]
    for member, u in zip(qbt.ensemble(model, T, inputs).outputs, inputs, strict=True):
        assert relative(member, model.simulate(T, u).outputs) < 1e-8


def test_snapshots_are_the_states_at_their_times():
    model = models("fast modes", False)[1]
    sampling = Sampling(T, sp.coo_array(np.eye(2, 6)), snapshots=5)
    stepper = core_of(model).simulate.stepper(1)
    found = stepper.advance(np.zeros(6), sampling, as_signal([1], T, 1), (1e-8, 1e-10))
    options = {"u": [1], "integrator": "dopri5"}
    snapshots = model.simulate(np.linspace(0, 3, 6), **options).outputs[:, 1:]
    assert relative(found.snapshots[0].T, snapshots) < 1e-7
    assert relative(found.single(), model.simulate(T, **options).outputs[:2]) < 1e-7


def test_fast_modes_cost_no_steps():
    """Stability alone would hold Dormand-Prince to 6 · 2000 · 3 / 3.3 evaluations."""
    stepper = core_of(models("fast modes", False)[1]).simulate.stepper(1)
    run = np.zeros((1, 6)), Sampling(T), [as_signal([1], T, 1)], (1e-6, 1e-8)
    result, evaluations = stepper.run(*run, limit=10_000)
    assert not result.status[0] and evaluations[0] < 500
