"""Whole reductions against plain NumPy and the paper's route, by damping and by threads."""

import numpy as np
import pytest

import qbt
from benchmarks import baselines, processes, study

large = pytest.mark.large
pytestmark = pytest.mark.filterwarnings("ignore::qbt.QbtWarning")


def routes(case):
    """qbt and the two baselines. Forming H is left out of the baselines' time."""
    grid = qbt.swing_model(case, "sm", convention="pg_sync")
    A, H, B = baselines.lifted_matrices(grid, np.zeros(len(grid.bus)))
    C = qbt.lift(grid).C

    def ours():
        return qbt.reduce(qbt.lift(grid, about="flat"), 20, method="ritschel").singular_values

    def baseline(dense):
        if dense:
            hessian = baselines.DenseHessian(H.toarray())
        else:
            hessian = baselines.StructuredHessian(grid, np.zeros(len(grid.bus)))
        return lambda: baselines.paper_reduction(A, hessian, B, C, 20)[0]

    return ours, baseline


def peak(case, dense):
    ours, baseline = routes(case)
    (baseline(True) if dense else ours)()
    return processes.peak_gigabytes()


@pytest.mark.parametrize(
    ("case", "target"),
    [("case57", None), ("case118", 10), pytest.param("case_ACTIVSg200", 30, marks=large)],
)
def test_ritschel(race, case, target):
    ours, baseline = routes(case)
    found, *others = race(
        f"reduction, ritschel, {case} SM",
        ours,
        ("NumPy by the grid's structure, dense Lyapunov solves", baseline(False), 1),
        ("the paper's dense route", baseline(True), target),
        rounds=2,
        repeats=3,
    )
    for wanted in others:
        np.testing.assert_allclose(found[:10], wanted[:10], rtol=1e-2)


@large
def test_ritschel_memory(record):
    ours, theirs = (processes.call(peak, "case_ACTIVSg200", dense) for dense in (False, True))
    work = "peak memory of the process, case_ACTIVSg200 SM"
    record(work, ours, "the paper's route", theirs, 10, "GB")


@pytest.mark.parametrize("case", ["case14", "case30", "case39", "case57", "case118"])
def test_adi_against_the_dense_solver(race, case):
    grid = study.grid(case, "sm")

    def solve(solver):
        return lambda: qbt.reduce(qbt.lift(grid), 5, solver=solver).singular_values[:4]

    work = f"reduction by ADI, {4 * len(grid.bus)} states"
    found, wanted = race(
        work, solve("adi"), ("pyMOR's dense solver", solve("dense"), None), rounds=3
    )
    np.testing.assert_allclose(found, wanted, rtol=1e-3)


def reduction(model, decay=None):
    grid = study.grid("case_ACTIVSg10k", model, decay)
    return lambda: qbt.reduce(study.system(grid), 40)


@large
@pytest.mark.parametrize("decay", [0.25, 0.0])
def test_light_damping(race, decay):
    work, rival = f"reduction, D/2H = {decay}, 10,000 buses EN", ("D = 50", reduction("en"), 0.5)
    assert all(rom.order == 40 for rom in race(work, reduction("en", decay), rival, rounds=3))


def seconds(model):
    return processes.best(reduction(model), 4)


@large
@pytest.mark.parametrize("model", ["en", "sm"])
def test_second_thread(record, model):
    one, two = (
        processes.call(seconds, model, NUMBA_NUM_THREADS=n, OPENBLAS_NUM_THREADS=n) for n in "12"
    )
    record(f"reduction on two threads, 10,000 buses {model.upper()}", two, "one thread", one, 1.6)
