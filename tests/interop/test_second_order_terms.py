"""Models with G, K or a singular E in pyMOR, whose implicit Euler steps are of first order."""

import numpy as np
import pytest
from pymor.models.iosys import LTIModel
from pymor.operators.constructions import VectorOperator
from pymor.operators.numpy import NumpyMatrixOperator

import qbt
from qbt.interop import QuadraticBTReductor, from_pymor, to_lti, to_pymor
from tests.grids import relative
from tests.systems.test_descriptor import Example
from tests.systems.test_second_order import X0, A, B, C, H, K, stored_model

T = np.linspace(0, 0.5, 81)
U = [0.3, -0.4]


def nonlinear():
    return qbt.NonlinearSystem(lambda x: -np.sinh(x), lambda x: [-np.cosh(x)], [0], [[9, 1]], [1])


MODELS = {
    "G and K": stored_model,
    "K": lambda: qbt.QuadraticSystem(A, H, B, C, K=K, x0=X0),
    "singular E": lambda: Example(ones=3, twos=2).system(),
    "no polynomial": nonlinear,
}


@pytest.mark.parametrize("name", MODELS)
def test_pymors_steps_converge_to_the_run(name):
    model = MODELS[name]()
    wanted = model.simulate(T, U).outputs
    coarse, fine = (
        relative(to_pymor(model, 0.5, nt=80 // k).output(input=U)[:, 1:], wanted[:, k::k])
        for k in (2, 1)
    )
    assert fine < 0.02 and coarse / fine == pytest.approx(2, rel=0.15)
    assert from_pymor(to_pymor(model)) is model


@pytest.mark.parametrize("name", ["K", "singular E"])
def test_changes_keep_or_drop_the_quadratic_output(name):
    system = MODELS[name]()
    fom, run = to_pymor(system), system.simulate(T, U, states=True)
    start = system.simulate(T[:9], np.outer(U, T[8] - T[:9]), states=True).states[:, -1]
    origin = system.simulate(T[:2], states=True).states[:, 0]
    moved = fom.with_(initial_data=VectorOperator(fom.solution_space.from_numpy(start - origin)))
    wanted = system.simulate(T, U, initial=start)
    assert qbt.l2_error(from_pymor(moved).simulate(T, U), wanted) < 1e-6
    plain = from_pymor(fom.with_(output_functional=NumpyMatrixOperator(np.array(system.C))))
    assert relative(plain.simulate(T, U).outputs, system.C @ (run.states.T - origin).T) < 1e-6


def test_a_descriptor_model_of_pymor_keeps_its_transfer_function():
    e = Example(ones=3, twos=2, linear=True)
    fom = LTIModel.from_matrices(e.A, e.B, e.C, E=e.E)
    rom = to_lti(qbt.reduce(from_pymor(fom), 6))
    wanted = e.C @ np.linalg.solve(2j * e.E - e.A, e.B)
    assert relative(rom.transfer_function.eval_tf(2j), wanted) < 1e-9


def test_the_reductor_gives_back_the_multipliers():
    system = Example(twos=2).system()
    reductor = QuadraticBTReductor(to_pymor(system, 0.5, nt=10), method="balanced")
    states = reductor.reduce(6).solve(input=U)
    whole = reductor.reconstruct(states, U).to_numpy()
    assert relative(whole[:, -1], Example(twos=2).solved(whole[:8, -1], np.array(U))[1]) < 1e-9
    with pytest.raises(qbt.InputError, match="depend on the inputs"):
        reductor.reconstruct(states)
