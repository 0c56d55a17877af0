"""Rosenbrock's method, the choice of integrator, and inputs that are functions."""

import math

import numpy as np
import pytest
from scipy.integrate import solve_ivp

import qbt
from benchmarks.examples import chafee_infante
from qbt.simulation._signals import Signal, as_signal
from qbt.systems._model import core_of
from qbt.systems._steppers import PATIENCE
from tests.grids import relative

T = np.linspace(0, 2, 41)


def both(*terms, **options):
    """A system, which steps from Python, and the same as a reduced model, which is compiled."""
    system = qbt.QuadraticSystem(*terms, **options)
    return system, core_of(system).project(*[np.eye(len(system.B))] * 2)


@pytest.mark.parametrize("which", [0, 1], ids=["full", "reduced"])
def test_rosenbrock_has_order_five(which):
    """With a loose tolerance each segment of the input is one step, once the steps have grown."""
    terms = [[-1, 2], [-2, -0.5]], [(0, 0, 1, 1.0), (1, 0, 0, -0.7)], [1, 0], [1, 1], np.eye(2) / 2
    model, errors = both(*terms)[which], []
    for steps in 32, 64, 128:
        t = np.append(-5, np.linspace(0, 2, steps + 1))
        loose = {"rtol": 0.9, "atol": 10, "integrator": "rosenbrock"}
        found = model.simulate(t, np.maximum(t, 0), states=True, **loose)
        exact = solve_ivp(
            lambda t, x: model.rhs(t, x, [t]), (0, 2), [0, 0], "DOP853", rtol=1e-13, atol=1e-14
        )
        errors.append(np.linalg.norm(found.states[:, -1] - exact.y[:, -1]))
    assert (np.log2(np.divide(errors[:-1], errors[1:])) > 4.6).all()


@pytest.mark.parametrize("which", [0, 1], ids=["full", "reduced"])
@pytest.mark.parametrize("rate", [1e2, 1e5, 1e10])
def test_samples_within_long_stiff_steps_are_accurate(which, rate):
    t = np.linspace(0, 2, 1001)
    model = both([[-rate]], None, [rate], [1])[which]
    found = model.simulate(t, lambda t: np.sin(5 * t), integrator="rosenbrock").outputs[0]
    exact = (rate * (np.exp(5j * t) - np.exp(-rate * t)) / (rate + 5j)).imag
    assert abs(found - exact).max() < 1e-7


def test_a_stiff_reduced_model_runs_compiled_alone_and_in_ensembles(monkeypatch):
    rom = qbt.reduce(qbt.QuadraticSystem(*chafee_infante.matrices(60)), 8)
    inputs = [chafee_infante.INPUTS[0], qbt.Steps([0.3, 1], [1, 0])]
    wanted = [rom.simulate(T, u, integrator="radau").outputs for u in inputs]
    monkeypatch.setattr("qbt.systems._steppers.stepped", None)
    monkeypatch.setattr("qbt.systems._dense_stepper.runge_kutta", pytest.fail)
    for u, member, outputs in zip(
        inputs, qbt.ensemble(rom, T, inputs).outputs, wanted, strict=True
    ):
        assert relative(member, outputs) < 1e-7
        assert relative(rom.simulate(T, u).outputs, outputs) < 1e-7


@pytest.mark.parametrize("which", [0, 1], ids=["full", "reduced"])
def test_a_run_that_only_the_quadratic_term_makes_stiff(which):
    model = both([[0]], [[-1e9]], [1e9], [1])[which]
    np.testing.assert_allclose(model.simulate(T, [4]).outputs[0, 1:], 2, rtol=1e-7)


def test_a_crawling_bdf_hands_over(monkeypatch):
    monkeypatch.setitem(PATIENCE, "bdf", -95)
    # A linear system would take exact steps.
    system = qbt.QuadraticSystem([[-1e6, 1e6], [0, -1]], [(1, 1, 1, -0.1)], [0, 1], [1, 0])
    found = system.simulate(T, [1]).outputs
    np.testing.assert_array_equal(found, system.simulate(T, [1], integrator="rosenbrock").outputs)


@pytest.mark.parametrize("which", [0, 1], ids=["full", "reduced"])
def test_rosenbrock_finds_a_blow_up(which):
    with pytest.raises(qbt.SimulationError, match=r"blew up at t = (1|0\.99999\d);"):
        both([[0]], [[1]], [1], [1], x0=[1])[which].simulate(T, integrator="rosenbrock", rtol=1e-7)


#: Functions, and their integrals from 0 to 2.
FUNCTIONS = {
    "fast": (lambda t: np.cos(40 * t), math.sin(80) / 40),
    "scalar only": (math.exp, math.expm1(2)),
    "constant": (lambda t: 3, 6),
    "jump": (lambda t: [1.0] if t < 0.7 else -2, 0.7 - 2.6),
    "jump at the start": (lambda t: t > 0, 2),
    "pulse": (lambda t: 1e3 * (1.2345 <= t < 1.2355), 1),
    "bump": (lambda t: np.exp(-(((t - 0.77) / 1e-3) ** 2)) * 1e3, math.sqrt(math.pi)),
    "kink": (lambda t: abs(t - 0.3), (0.3**2 + 1.7**2) / 2),
    "root": (np.sqrt, 2**1.5 / 1.5),
    "square wave": (lambda t: np.sign(np.sin(3.5 * np.pi * t)), 2 / 7),
    "wrong on arrays": (lambda t: np.max(t), 2),
}


@pytest.mark.parametrize("integrator", ["dopri5", "exponential", "rosenbrock", "bdf"])
@pytest.mark.parametrize("name", FUNCTIONS)
def test_functions_are_followed_between_the_samples(name, integrator):
    (u, integral), model = FUNCTIONS[name], both([[0]], None, [1], [1])[1]
    found = model.simulate([0, 2], u, integrator=integrator, atol=1e-10).outputs[0, 1]
    assert found == pytest.approx(integral, abs=2e-6 if integrator == "bdf" else 1e-7)


def test_functions_may_start_late_or_reuse_their_array():
    model, out = both([[0]], None, [[1, 1]], [1])[1], np.zeros(2)

    def u(t):
        out[:] = math.cos(t), 1
        return out

    t = 1e6 + T
    found = model.simulate(t, u, rtol=1e-12).outputs[0]
    np.testing.assert_allclose(found, np.sin(t) - np.sin(t[0]) + T, atol=1e-8)
    assert model.simulate([5], u).outputs == [[0]]


def test_curved_signals_can_be_cut_and_joined():
    steps = Signal(np.array([0, 0.33]), np.array([[1.0], [2.0]]), np.zeros((2, 1)))
    joined, t = as_signal(np.sin, 5 * T, 1).beside(steps).within(0.1, 9), np.linspace(0.1, 9, 50)
    np.testing.assert_allclose(joined.at(t).levels.T, [np.sin(t), 1 + (t > 0.33)], atol=1e-10)


def test_a_grid_takes_a_function_beside_a_fault():
    system = qbt.lift(qbt.swing_model("case9"))
    found, wanted = (
        system.simulate(T, u, fault=qbt.Fault(7), clear=0.05) for u in (lambda t: t / 20, T / 20)
    )
    assert qbt.l2_error(found, wanted) < 1e-6


@pytest.mark.parametrize(
    ("u", "message"),
    [
        (lambda t: [t, t], "one value for each of the 1 inputs"),
        (lambda t: math.nan if t > 1 else 0, "NaN or infinite at t = 1"),
        (lambda t: "text", "array of numbers"),
        (lambda t: np.sin(1e9 * t), "too rough"),
    ],
)
def test_wrong_functions_are_named(u, message, monkeypatch):
    monkeypatch.setattr("qbt.simulation._functions._MOST_PIECES", 200)
    with pytest.raises(qbt.InputError, match=message):
        both([[0]], None, [1], [1])[0].simulate(T, u)
