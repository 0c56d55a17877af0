"""Whole reductions against the paper's dense route and the sparse route."""

import time

import numpy as np
import pytest

import qbt
from benchmarks import baselines, processes, study

large = pytest.mark.large


def routes(case):
    """qbt and the two baselines. Forming H is left out of the baselines' time."""
    grid = qbt.swing_model(case, "sm", convention="pg_sync")
    A, H, B = baselines.lifted_matrices(grid, np.zeros(len(grid.bus)))
    C = qbt.lift(grid).C

    def ours():
        return qbt.reduce(qbt.lift(grid, about="flat"), 20, method="ritschel").singular_values

    def baseline(dense):
        hessian = baselines.DenseHessian(H.toarray()) if dense else baselines.KronHessian(H)
        solver = baselines.dense_lyapunov if dense else baselines.default_adi
        return lambda: baselines.paper_reduction(A, hessian, B, C, 20, solver)[0]

    return ours, baseline


def peak(case, dense):
    ours, baseline = routes(case)
    (baseline(True) if dense else ours)()
    return processes.peak_gigabytes()


@pytest.mark.parametrize(
    ("case", "dense", "target"),
    [
        ("case118", True, 10),
        pytest.param("case_ACTIVSg200", True, 30, marks=large),
        ("case30", False, None),
        pytest.param("case57", False, None, marks=large),
    ],
)
def test_ritschel(race, case, dense, target):
    ours, baseline = routes(case)
    rival = "the paper's route" if dense else "the sparse route", baseline(dense), target
    found, wanted = race(
        f"reduction, ritschel, {case} SM", ours, rival, rounds=1 + dense, repeats=4
    )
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


def seconds(case):
    """The best times of a reduction and of a product of the Hessian."""
    grid, times = study.grid(case, "sm"), []
    hessian, X = qbt.lift(grid).hessian, np.ones((4 * len(grid.bus), 40))
    for work in lambda: qbt.reduce(study.system(grid), 40), lambda: hessian.project(X, X):
        for _ in range(4):
            start = time.perf_counter()
            work()
            times.append(time.perf_counter() - start)
    return min(times[:4]), min(times[4:])


@large
def test_second_thread(record):
    one, two = (
        processes.call(seconds, "case_ACTIVSg10k", NUMBA_NUM_THREADS=n, OPENBLAS_NUM_THREADS=n)
        for n in "12"
    )
    for work, ours, theirs in zip(("reduction", "WᵀH(V⊗V)"), two, one, strict=True):
        record(f"{work} on two threads, 10,000 buses", ours, "one thread", theirs)
