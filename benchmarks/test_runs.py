"""Reduced and full runs, and the command."""

import time
from functools import cache

import numpy as np
import pytest

import qbt
from benchmarks import baselines, processes, study
from benchmarks.equal_error import at_the_worst_error
from benchmarks.study import LOOSE, PULSE, STEP, T

large = pytest.mark.large
pytestmark = pytest.mark.filterwarnings("ignore::qbt.QbtWarning")


@pytest.fixture(scope="module")
def rom():
    return qbt.reduce(study.system(study.grid("case118", "sm")), 40)


def step(model):
    return lambda: model.simulate(T, **STEP, **LOOSE).outputs


def test_reduced_run(race, rom):
    import opinf

    A, H, force, start = rom.A, rom.H, rom.B @ STEP["u"], np.zeros(len(rom.A))
    operators = opinf.operators
    model = opinf.models.ContinuousModel(
        [
            operators.ConstantOperator(force),
            operators.LinearOperator(A.copy()),
            operators.QuadraticOperator(H.copy()),
        ]
    )

    found, *others = race(
        "quadratic run, order 40, case118 SM",
        step(rom),
        ("solve_ivp on the blocks of H", baselines.numpy_reduced_run(rom, STEP["u"], T), 1),
        ("opinf", lambda: rom.C @ model.predict(start, T, method="RK45", **LOOSE), 10),
        rounds=3,
        repeats=5,
    )
    for wanted in others:
        np.testing.assert_allclose(found, wanted, atol=1e-5)


@large
@pytest.mark.parametrize(("case", "limit"), [("case_ACTIVSg2000", 1e-3), ("case_ACTIVSg10k", 3e-4)])
@pytest.mark.parametrize(("order", "target"), [(40, 3), (100, 10)])
def test_sampled_against_quadratic(race, record, case, limit, order, target):
    system = lightly_damped(case)
    models = [qbt.reduce(system, order, form=form) for form in ("sampled", "quadratic")]
    work, full = f"sampled form, order {order}, {case} EN, D/2H = 0.25", system.simulate(T, **PULSE)
    _, (ours, theirs) = at_the_worst_error(models, PULSE, full)
    race(f"run, {work}", ours, ("the quadratic form", theirs, target), repeats=3)
    sampled, quadratic = (study.worst(model.simulate(T, **PULSE), full) for model in models)
    record(f"worst output, {work}", sampled, "the quadratic form", quadratic, 1, "")
    if order == 100:
        record(f"worst output, {work}", sampled, "the limit", limit, 1, "")


@cache
def lightly_damped(case):
    return study.system(study.grid(case, "en", 0.25))


@pytest.mark.parametrize(
    ("case", "model"),
    [("case57", "sm"), ("case118", "en"), ("case118", "sm"), ("case300", "en"), ("case300", "sm")],
)
def test_forms_of_the_coupling(race, case, model):
    rows, network = (qbt.swing_model(case, model, coupling=form) for form in ("rows", "network"))
    density = len(rows.bus) ** 2 / network.coupling.lu.entries
    work = f"full run on stored rows, {density:.1f} entries for each of the LU's"
    rival = "the network form", step(study.system(network)), None
    np.testing.assert_allclose(*race(work, step(study.system(rows)), rival, rounds=8), atol=1e-5)


def test_command(race, record, tmp_path):
    def command():
        return processes.python("-m", "qbt", "reduce", "case118", NUMBA_CACHE_DIR=str(tmp_path))

    start = time.perf_counter()
    command()
    first = time.perf_counter() - start
    modules = "numpy, scipy.sparse.linalg, numba, cyclopts, rich.progress"
    imports = f"import {modules}, threadpoolctl, pymor.solvers.matrix_equations.adi"
    rival = "importing its dependencies", lambda: processes.python("-c", imports), 1 / 3
    assert "order" in race("qbt reduce case118, second run", command, rival)[0]
    start = time.perf_counter()
    command()
    record("qbt reduce case118, second run", time.perf_counter() - start, "the first run", first)
