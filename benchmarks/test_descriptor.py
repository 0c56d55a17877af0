"""Systems with algebraic equations: a flow's time and memory, and a grid against pyMOR."""

import time
import warnings

import numpy as np
import pytest

import qbt
from benchmarks import processes
from benchmarks.examples import flow, public

ORDER = 30
GRID_ORDER, GRID_ALPHA = 40, 0.05


def reduce_flow(squares):
    """The unknowns, seconds and gigabytes of one reduction, and its error on a run of its own."""
    system = flow.system(squares)
    start = time.perf_counter()
    rom = qbt.reduce(system, ORDER)
    seconds, gigabytes = time.perf_counter() - start, processes.peak_gigabytes()
    t, u = np.linspace(0, flow.DURATION, 101), flow.INPUTS[0]
    error = qbt.l2_error(rom.simulate(t, u), system.simulate(t, u, rtol=1e-5, atol=1e-8))
    return len(system.B), seconds, gigabytes, error


@pytest.mark.parametrize(
    "squares", [flow.SIZES[0], pytest.param(flow.SIZES[1], marks=pytest.mark.large)]
)
def test_a_flow_from_scikit_fem(record, squares):
    unknowns, seconds, gigabytes, error = processes.call(reduce_flow, squares)
    work = f"reduce a flow of {unknowns:,} unknowns ({seconds:.0f} s, error {error:.0e})"
    record(work, gigabytes, "the limit", 4.0, 1, "GB")
    assert error < 2e-2


def by_qbt(data):
    system = qbt.QuadraticSystem(data["A"], None, data["b"], data["c"], E=data["E"])
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", qbt.QbtWarning)  # One mode of this grid grows slowly.
        return qbt.reduce(system, GRID_ORDER, alpha=GRID_ALPHA)


@pytest.mark.skipif(not public.FOLDER, reason="QBT_SYSTEMS_DATA is not set")
def test_the_brazilian_grid_against_pymor(race):
    data = public.variables("bips98_606")
    ours, theirs = race(
        f"reduce bips98_606 to order {GRID_ORDER}",
        lambda: by_qbt(data),
        (
            "pyMOR, after a dense elimination",
            lambda: public.by_pymor(data, GRID_ORDER, GRID_ALPHA),
            1,
        ),
        rounds=3,
    )
    s = 1 + 5j
    found = ours.C @ np.linalg.solve(s * np.eye(GRID_ORDER) - ours.A, ours.B) + ours.D
    wanted = theirs.transfer_function.eval_tf(s - GRID_ALPHA)
    assert np.linalg.norm(found - wanted) < 1e-4 * np.linalg.norm(wanted)
