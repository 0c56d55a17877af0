"""case_ACTIVSg70k as an SM model: 40,536 oscillators."""

import time

import numpy as np
import pytest

import qbt
from benchmarks import baselines, processes, scaling, study
from benchmarks.study import LOOSE, STEP, T
from qbt._threads import parallel_map

pytestmark = [pytest.mark.large, pytest.mark.filterwarnings("ignore::qbt.QbtWarning")]
CASE = "case_ACTIVSg70k"


@pytest.fixture(scope="module")
def grid():
    qbt.screen(study.grid("case_ACTIVSg2000", "sm"), [7099], confirm=1)  # compiles the kernels
    return study.grid(CASE, "sm")


def test_reading(race):
    case = qbt.load_case(CASE)
    rival = "its power flow", lambda: qbt.power_flow(case), 1
    found, _ = race(
        "reading 70,000 buses", lambda: qbt.load_case(CASE), rival, rounds=2, warm=False
    )
    assert len(found.bus) == 70_000


def test_reduction_and_runs(race, record, benchmark, grid):
    ports, system = study.ports(grid), study.system(grid)
    unit = baselines.scipy_run(grid, ports["inputs"] @ STEP["u"], ports["outputs"], T)
    times = {"full": [], "reduced": []}

    def reduction():
        return qbt.reduce(study.system(grid), 40)

    def run(name, model):
        start = time.perf_counter()
        outputs = model.simulate(T, **STEP, **LOOSE).outputs
        times[name].append(time.perf_counter() - start)
        return outputs

    rom, wanted, full = race(
        "reduction, 70,000 buses",
        reduction,
        ("a SciPy run", unit, 0.5),
        ("qbt's full run", lambda: run("full", system), None),
        rounds=3,
        warm=False,
    )
    for _ in range(10):
        reduced = run("reduced", rom)
    assert np.linalg.norm(full - wanted) < 1e-3 * np.linalg.norm(wanted)
    assert np.linalg.norm(reduced - wanted) < 2e-3 * np.linalg.norm(wanted)
    for name, target in ("reduced", 300), ("full", 3):
        scipy = benchmark.extra_info["a SciPy run"]
        record(f"{name} run, 70,000 buses", min(times[name]), "a SciPy run", scipy, target)


def test_memory(record):
    peak = processes.call(scaling.measure, CASE)["gigabytes"]
    record("peak memory of the process, 70,000 buses", peak, "the limit", 4.0, 1, "GB")


def test_screening(race, grid):
    """Every third fault is searched on the full model: on both cores, and one after another."""
    buses, system = study.sample_faults(grid, 20), qbt.lift(grid)
    faults = [qbt.Fault(bus) for bus in buses[::3]]

    def full(fault):
        return qbt.critical_clearing_time(system, fault)

    work, share = "screening 20 faults, 70,000 buses", len(buses) / len(faults)
    found, wanted, _ = race(
        work,
        lambda: qbt.screen(grid, buses),
        ("qbt's full model, a fault on each core", lambda: parallel_map(full, faults), 5),
        ("the same, one after another", lambda: [full(fault) for fault in faults], 5),
        rounds=2,
        scale=share,
        warm=False,
    )
    seconds = {row.fault: row.seconds for row in found.rows}
    np.testing.assert_allclose([seconds[fault] for fault in faults], wanted, atol=5e-3)
