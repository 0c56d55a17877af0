"""qbt's full model against ANDES, on the same classical machines."""

import time
from functools import partial

import numpy as np
import pytest

import qbt
from benchmarks import peers, processes, study
from benchmarks.study import LOOSE, T

pytestmark = pytest.mark.filterwarnings("ignore")
STEP = 1 / 120  # ANDES's step; benchmarks.frontier shows the error that it leaves


def fault_of(grid):
    bus = study.fault(grid)["fault"].bus
    return {"fault": qbt.Fault(bus, impedance=1j * peers.REACTANCE), "clear": 0.1}


@pytest.fixture(autouse=True)
def andes():
    pytest.importorskip("andes", reason='ANDES is not installed: pip install ".[peers]"')


@pytest.mark.parametrize(
    "case", ["case118", pytest.param("case_ACTIVSg2000", marks=pytest.mark.large)]
)
def test_a_fault_run(race, case):
    grid = study.grid(case, "en", 0.25)
    system, scenario, peer = study.system(grid), fault_of(grid), peers.Andes(grid, STEP)
    ready = [peer.prepared(scenario["fault"].bus, scenario["clear"]) for _ in range(2)]
    found, angles = race(
        f"full fault run, {case} EN, D/2H = 0.25",
        partial(system.simulate, T, **scenario, **LOOSE),
        ("ANDES", lambda: peer.angles(ready.pop(), T[-1]), 1),
        rounds=2,
        repeats=3,
    )
    assert study.worst(study.ports(grid)["outputs"] @ angles, found) < 0.1


def test_a_clearing_time(record):
    """ANDES bisects in the same way, and stops each run once synchronism is lost."""
    grid = study.grid("case118", "en", 0.25)
    system, fault, peer = qbt.lift(grid), fault_of(grid)["fault"], peers.Andes(grid, STEP)
    stable, lost, seconds = 0, 1001, 0.0
    while lost - stable > 1:
        trial = (stable + lost) // 2
        prepared, start = peer.prepared(fault.bus, trial / 1e3), time.perf_counter()
        for until in trial / 1e3 + np.arange(0.5, 3.1, 0.5):
            angles = peer.angles(prepared, until)
            slipped = abs(angles - grid.inertia @ angles / grid.inertia.sum()).max() > np.pi
            if slipped:
                break
            assert not prepared.TDS.busted
        stable, lost = (stable, trial) if slipped else (trial, lost)
        seconds += time.perf_counter() - start
    ours = partial(qbt.critical_clearing_time, system, fault)
    assert abs(ours() - stable / 1e3) <= 5e-3
    record("clearing time, case118 EN, D/2H = 0.25", processes.best(ours), "ANDES", seconds, 1)
