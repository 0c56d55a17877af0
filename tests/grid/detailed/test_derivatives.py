"""The Taylor model against differences of the true equations, and its operators against kron."""

import numpy as np
import pytest

import qbt
from qbt.grid.detailed._derivatives import tape_limits
from qbt.grid.devices._models import KINDS, kind_of
from qbt.systems._model import core_of
from qbt.systems._steppers import evaluate
from tests.grid.detailed.records import MACHINE_SAMPLES, ROUND, SEXS, UNITS, everywhere, record
from tests.grid.devices import samples_exciters, samples_governors, samples_stabilizers
from tests.grids import quietly, relative

SAMPLES = MACHINE_SAMPLES | samples_exciters.SAMPLES
SAMPLES |= samples_governors.SAMPLES | samples_stabilizers.SAMPLES
INPUTS = ["load:313", "vref:101/1", "power:102"]
OUTPUTS = ["voltage:313", "angle:301", "field:101/1", "power:102", "coi_frequency"]


def test_every_model_has_samples():
    assert set(SAMPLES) == {model for models in KINDS.values() for model in models}


@pytest.mark.parametrize("model", SAMPLES)
def test_derivatives_agree_with_differences(built, model):
    """Each unit gets a sample with its values moved at random, and the direction is random too."""
    rng = np.random.default_rng(0)
    kind = kind_of(model)
    text = "" if kind == "machine" else everywhere(GENROU=ROUND)
    text += everywhere(SEXS=SEXS) if kind == "stabilizer" else ""
    for k, unit in enumerate(UNITS):
        factor = rng.uniform(0.97, 1.03)
        sample = SAMPLES[model][k % len(SAMPLES[model])]
        text += record(unit, model, [v * factor if isinstance(v, float) else v for v in sample])
    grid = quietly(built, text)
    system = qbt.lift(grid, inputs=["load:313", "power:102"], outputs=["angle:101"])
    plant, drive = grid.plant, core_of(system).inputs.drive
    compiled = plant.compiled(drive)

    # A unit that stands at a limit has no derivatives there.
    limits = tape_limits(plant.tape)
    margins = limits.margins(plant.space_at(np.zeros(plant.size), np.zeros(2), drive))
    limited = plant.tape.slot_owners[limits.result[margins < 1e-3]]
    rows = np.flatnonzero(~np.isin(plant.tape.state_owners, limited))
    assert len(set(limited)) < len(UNITS)

    x, u, h = rng.standard_normal(plant.size), rng.standard_normal(2), 1e-6
    x[plant.angles] = grid.fleet.relative(x[plant.angles, None])[:, 0]
    above, centre, below = (evaluate(compiled, k * h * x, k * h * u) for k in (1, 0, -1))
    forward, backward = system.rhs(0, x, u), system.rhs(0, -x, -u)
    first, second = (forward - backward) / 2, (forward + backward) / 2
    np.testing.assert_allclose(((above - below) / (2 * h))[rows], first[rows], 1e-5, 1e-4)
    curvature = (above - 2 * centre + below)[rows] / (2 * h * h)
    noise = 4e-4 * abs(system.A @ np.eye(plant.size)).sum(axis=1)[rows] + 1e-2
    assert (abs(curvature - second[rows]) <= noise + 1e-3 * abs(second[rows])).all()


@pytest.fixture(scope="module")
def system(grid):
    return qbt.lift(grid, inputs=INPUTS, outputs=OUTPUTS)


def test_the_taylor_model_is_off_by_the_cube_of_the_input(system):
    """That holds for each output, so all terms of the states, inputs and outputs are right."""
    n, t = len(system.B), np.linspace(0, 2, 41)
    taylor = core_of(system).project(np.eye(n), np.eye(n))
    errors = []
    for size in 1, 0.5:
        u = size * np.array([0.1, 0.002, -0.05])
        runs = [quietly(model.simulate, t, u, rtol=1e-11, atol=1e-13) for model in (taylor, system)]
        errors.append(np.linalg.norm(runs[0].outputs - runs[1].outputs, axis=1))
    np.testing.assert_allclose(errors[0] / errors[1], 8, rtol=0.15)


def test_the_hessian_meets_its_contract_and_equals_kron(system):
    n = len(system.B)
    qbt.check_hessian(system.hessian, n)
    H = system.hessian.apply(np.eye(n), np.eye(n))
    X, Y = np.random.default_rng(0).standard_normal((2, n, 3))
    mode2 = H.reshape(n, n, n).transpose(1, 2, 0).reshape(n, -1)
    assert relative(system.hessian.apply_mode2(X, Y), mode2 @ np.kron(X, Y)) < 1e-11
    assert relative(system.hessian.project(X, Y), X.T @ H @ np.kron(Y, Y)) < 1e-11


@pytest.mark.parametrize("outputs", [OUTPUTS, ["coi_frequency"]], ids=["frames", "no frames"])
@pytest.mark.parametrize("sigma", [0.3, 0.3 + 6j, 50.0])
def test_shifted_solves_and_transposes(grid, outputs, sigma):
    system = qbt.lift(grid, inputs=INPUTS, outputs=outputs)
    n = len(system.B)
    A, X = system.A @ np.eye(n), np.random.default_rng(0).standard_normal((n, 3))
    assert relative(system.A.T @ X, A.T @ X) < 1e-12
    solve = system.A.factorize(sigma)
    for transpose, matrix in (False, A), (True, A.T):
        assert relative(solve(X, transpose), np.linalg.solve(matrix - sigma * np.eye(n), X)) < 1e-9
    for N in system.N:
        transposed = (N @ np.eye(n)).T @ X
        assert np.linalg.norm(N.T @ X - transposed) <= 1e-11 * np.linalg.norm(transposed)


def test_the_jacobian_is_that_of_the_rhs(system):
    x, direction = 0.01 * np.random.default_rng(0).standard_normal((2, len(system.B)))
    u = [0.1, 0.01, 0.2]
    wanted = (system.rhs(0, x + direction, u) - system.rhs(0, x - direction, u)) / 2
    assert relative(system.jacobian(0, x, u) @ direction, wanted) < 1e-10
