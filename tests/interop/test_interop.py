"""pyMOR and opinf, with the real packages."""

import numpy as np
import opinf
import pytest
from pymor.algorithms.timestepping import ExplicitEulerTimeStepper, ImplicitEulerTimeStepper
from pymor.models.iosys import LTIModel
from pymor.operators.constructions import LinearInputOperator, VectorOperator
from pymor.operators.numpy import NumpyMatrixOperator
from pymor.parameters.functionals import ExpressionParameterFunctional

import qbt
from benchmarks.examples import burgers
from qbt.interop import QuadraticBTReductor, QuadraticOperator, from_pymor, to_lti, to_pymor
from tests.grids import relative

T = np.linspace(0, 0.5, 201)


def general():
    return qbt.QuadraticSystem(*burgers.matrices(12), x0=np.linspace(0.1, 0.2, 12))


def lifted():
    return qbt.lift(qbt.swing_model("case14"), about="flat")


@pytest.fixture(
    params=[general, lifted, lambda: qbt.reduce(general(), 8), lambda: qbt.reduce(lifted(), 4)]
)
def model(request):
    return request.param()


def test_pymors_time_steppers(model):
    wanted = model.simulate(T, [0.3]).outputs
    for stepper in ExplicitEulerTimeStepper, ImplicitEulerTimeStepper:
        coarse, fine = (
            relative(
                to_pymor(model, 0.5, time_stepper=stepper(200 // k)).output(input=[0.3]),
                wanted[:, ::k],
            )
            for k in (2, 1)
        )
        assert fine < 0.05 and coarse / fine == pytest.approx(2, rel=0.15)  # first order


def test_quadratic_operator_and_linear_part(model):
    operator, x = QuadraticOperator(model), np.random.default_rng(0).normal(size=len(model.B))
    U = operator.source.from_numpy(x[:, None])
    wanted = model.rhs(0, x) - model.A @ x - model.constant
    assert relative(operator.apply(U).to_numpy()[:, 0], wanted) < 1e-12
    assert relative(operator.jacobian(U).apply(U).to_numpy()[:, 0], 2 * wanted) < 1e-12
    resolvent = np.linalg.inv(2j * np.eye(len(x)) - model.A @ np.eye(len(x)))
    assert (
        relative(to_lti(model).transfer_function.eval_tf(2j), model.C @ resolvent @ model.B) < 1e-10
    )


def test_a_large_linear_part_stays_matrix_free(monkeypatch):
    system = lifted()
    wanted = to_lti(system).transfer_function.eval_tf(1 + 2j)
    monkeypatch.setattr("qbt.interop._models._DENSE_STATES", 0)
    assert relative(to_lti(system).transfer_function.eval_tf(1 + 2j), wanted) < 1e-10


def test_reductor():
    fom = to_pymor(general(), 0.5, nt=50)
    reductor = QuadraticBTReductor(fom, terms=3)
    rom = reductor.reduce(10)
    states = reductor.reconstruct(rom.solve(input=[0.3]))
    assert rom.order == 10 and relative(states.to_numpy(), fom.solve(input=[0.3]).to_numpy()) < 1e-2
    np.testing.assert_allclose(reductor.W.inner(reductor.V), np.eye(10), atol=1e-10)


def test_from_pymor():
    A, H, B, C, N = burgers.matrices(12)
    lti = LTIModel.from_matrices(A.tocsc(), B, C)
    found, wanted = from_pymor(lti, H, N), qbt.QuadraticSystem(A, H, B, C, N)
    np.testing.assert_array_equal(found.simulate(T, [1]).outputs, wanted.simulate(T, [1]).outputs)
    np.testing.assert_allclose(
        qbt.reduce(from_pymor(lti), 4).singular_values[:4], lti.hsv()[:4], rtol=1e-6
    )


def test_mass_and_feedthrough_go_both_ways():
    A, H, B, C, N = burgers.matrices(12)
    E, D = 2 * np.eye(12) + np.eye(12, k=1) / 2, np.array([[0.01]])
    system = from_pymor(LTIModel.from_matrices(A.tocsc(), B, C, D, E), H, N)
    assert np.array_equal(system.E.toarray(), E) and np.array_equal(system.D, D)
    wanted = C @ np.linalg.solve(2j * E - A, B) + D
    assert relative(to_lti(system).transfer_function.eval_tf(2j), wanted) < 1e-12
    for model in system, qbt.reduce(system, 8):
        found = to_pymor(model, 0.5, nt=50).output(input=[0.3])
        assert relative(found, model.simulate(T[::4], [0.3]).outputs) < 1e-2
    states = to_pymor(system, 0.5, nt=50).solve(input=[0.3]).to_numpy()
    assert relative(states, system.simulate(T[::4], [0.3], states=True).states) < 2e-2
    assert from_pymor(LTIModel.from_matrices(A.tocsc(), B, C, 0 * D, np.eye(12))).E is None


@pytest.mark.parametrize("rom", [lambda: qbt.reduce(general(), 8), lambda: qbt.reduce(lifted(), 4)])
def test_opinf_gives_the_same_right_hand_side(rom):
    rom, op = rom(), opinf.operators
    operators = [op.ConstantOperator(rom.constant), op.LinearOperator(rom.A)]
    operators += [op.QuadraticOperator(rom.H), op.InputOperator(rom.B)]
    operators += [op.StateInputOperator(np.hstack(rom.N))] if rom.N else []
    x, u = np.random.default_rng(0).normal(size=len(rom.A)), np.array([0.4])
    assert (
        relative(opinf.models.ContinuousModel(operators).rhs(0, x, lambda t: u), rom.rhs(0, x, u))
        < 1e-12
    )


def matrix(values):
    return NumpyMatrixOperator(np.array(values, dtype=float))


def faster():
    A, *others = burgers.matrices(12)
    return qbt.QuadraticSystem(5 * A, *others)


CHANGES = {
    "output": lambda fom: {"output_functional": matrix(np.eye(12)[[2, 7]])},
    "scaled output": lambda fom: {"output_functional": matrix([[3]]) @ fom.output_functional},
    "mass": lambda fom: {"mass": matrix(3 * np.eye(12) + np.eye(12, k=1))},
    "start": lambda fom: {"initial_data": fom.solution_space.full(0.2)},
    "scaled rhs": lambda fom: {"rhs": 2 * fom.rhs},
    "input": lambda fom: {"rhs": LinearInputOperator(matrix(np.ones((12, 1))))},
    "operator": lambda fom: {"operator": to_pymor(faster()).operator},
}


@pytest.mark.parametrize("change", CHANGES)
def test_a_changed_model_is_reduced_as_it_now_is(change):
    first = to_pymor(general(), 0.5, nt=10)
    fom = first.with_(**CHANGES[change](first))
    wanted = fom.compute(solution=True, output=True, input=[0.3])
    assert relative(first.output(input=[0.3])[0], wanted["output"][0]) > 1e-2
    assert (
        relative(to_pymor(from_pymor(fom), 0.5, nt=10).output(input=[0.3]), wanted["output"]) < 1e-6
    )
    reductor = QuadraticBTReductor(fom)
    found = reductor.reduce(10).compute(solution=True, output=True, input=[0.3])
    states = reductor.reconstruct(found["solution"])
    assert relative(found["output"], wanted["output"]) < 1e-2
    assert relative(states.to_numpy(), wanted["solution"].to_numpy()) < 5e-2


def test_a_change_that_leaves_the_equations_gives_the_same_model(model):
    assert from_pymor(to_pymor(model).with_(T=3.0, name="other")) is model


def test_a_change_that_cannot_be_followed_is_refused_by_name():
    fom, grid = to_pymor(general()), to_pymor(lifted())
    in_time = ExpressionParameterFunctional("sin(t[0])", {"t": 1})
    squared = ExpressionParameterFunctional("input[0]**2", {"input": 1})
    for changed, cause in [
        (grid.with_(mass=2 * grid.mass), "mass changed"),
        (grid.with_(initial_data=grid.solution_space.ones()), "initial_data changed"),
        (grid.with_(output_functional=2 * grid.output_functional), "output_functional changed"),
        (fom.with_(operator=2 * fom.operator), "operator is not one"),
        (fom.with_(rhs=fom.rhs * in_time), "rhs depends on t"),
        (fom.with_(rhs=VectorOperator(fom.solution_space.ones()) * squared), "depends on input"),
        (fom.with_(mass=fom.mass * in_time), "mass depends on t"),
        (fom.with_(output_functional=QuadraticOperator(general())), "is not linear"),
        (fom.with_(output_functional=None), "no output_functional"),
    ]:
        for use in from_pymor, QuadraticBTReductor:
            with pytest.raises(qbt.InputError, match=cause):
                use(changed)
