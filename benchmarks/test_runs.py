"""Reduced and full runs, ensembles, and the command."""

import numpy as np
import pytest
from scipy.integrate import solve_ivp

import qbt
from benchmarks import processes, study
from benchmarks.study import LOOSE, STEP, T
from qbt._threads import parallel_map

large = pytest.mark.large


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

    def dense():
        def rhs(_, x):
            return A @ x + H @ np.kron(x, x) + force

        return rom.C @ solve_ivp(rhs, (0, 5), start, t_eval=T, **LOOSE).y

    found, *others = race(
        "reduced run, order 40",
        step(rom),
        ("solve_ivp with H @ kron(x, x)", dense, 40),
        ("opinf", lambda: rom.C @ model.predict(start, T, method="RK45", **LOOSE), 10),
        rounds=3,
        repeats=5,
    )
    for wanted in others:
        np.testing.assert_allclose(found, wanted, atol=1e-5)


def test_ensemble(race, rom):
    levels = np.random.default_rng(0).uniform(-0.3, 0.3, (1000, 3))
    found, wanted = race(
        "1,000 scenarios, order 40",
        lambda: qbt.ensemble(rom, T, levels, **LOOSE).outputs,
        (
            "single runs (100, times 10)",
            lambda: [rom.simulate(T, u, **LOOSE).outputs for u in levels[:100]],
            3,
        ),
        rounds=3,
        scale=10,
        warm=False,
    )
    np.testing.assert_allclose(found[:100], wanted, atol=1e-5)


@pytest.mark.parametrize(
    "case", ["case118", "case300", "case_ACTIVSg500", "case1354pegase", "case_ACTIVSg2000"]
)
@pytest.mark.parametrize("order", [20, 40])
def test_break_even(race, case, order):
    system = study.system(study.grid(case, "sm"))
    work, reduced = f"reduced run, order {order}, {case} SM", qbt.reduce(system, order)
    found, wanted = race(work, step(reduced), ("qbt's full run", step(system), None))
    assert np.linalg.norm(found - wanted) < 0.05 * np.linalg.norm(wanted)


@large
@pytest.mark.filterwarnings("ignore::qbt.QbtWarning")
@pytest.mark.parametrize("case", ["case118", "case1354pegase", "case_ACTIVSg2000"])
def test_screening_break_even(race, case):
    grid = study.grid(case, "sm")
    buses, system = study.sample_faults(grid, 20), qbt.lift(grid)

    def full():
        return parallel_map(lambda bus: qbt.critical_clearing_time(system, qbt.Fault(bus)), buses)

    work, rival = f"screening 20 faults, {case} SM", ("qbt's full model", full, None)
    found, wanted = race(work, lambda: qbt.screen(grid, buses), rival, rounds=2, warm=False)
    np.testing.assert_allclose([row.seconds for row in found.rows], sorted(wanted), atol=5e-3)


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
    import time

    def command():
        return processes.python("-m", "qbt", "reduce", "case118", NUMBA_CACHE_DIR=str(tmp_path))

    start = time.perf_counter()
    command()
    first = time.perf_counter() - start
    modules = "numpy, scipy.sparse.linalg, numba, pypower.newtonpf, cyclopts, rich.progress"
    imports = f"import {modules}, threadpoolctl, pymor.solvers.matrix_equations.adi"
    rival = "importing its dependencies", lambda: processes.python("-c", imports), 1 / 3
    assert "order" in race("qbt reduce case118, second run", command, rival)[0]
    start = time.perf_counter()
    command()
    record("qbt reduce case118, second run", time.perf_counter() - start, "the first run", first)
