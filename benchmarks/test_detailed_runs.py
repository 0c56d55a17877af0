"""Full runs with detailed machines: against ANDES, against classical ones, and by size."""

import logging
import os
import time
from functools import partial
from pathlib import Path

import numpy as np
import pytest

import qbt
from benchmarks import detailed, processes
from benchmarks.study import T

pytestmark = pytest.mark.filterwarnings("ignore")
public = pytest.mark.skipif("QBT_PSSE_DATA" not in os.environ, reason="needs the public grids")

#: Each side takes its cheapest setting at which every speed is this near to its own exact run.
ERROR = 2e-2
START = 0.1  # of ANDES's fault


def fault_run(grid, error=ERROR):
    units = np.argsort(-grid.mechanical_power, kind="stable")[:30]
    system = qbt.lift(
        grid, outputs=[f"frequency:{grid.bus[k]}/{grid.machine_id[k]}" for k in units]
    )
    scenario = detailed.fault(grid)
    return detailed.cheapest(
        system, scenario, system.simulate(T, **scenario, **detailed.EXACT), error
    )


def andes_run(stem, scenario, step):
    """The speeds, and the seconds of the run alone."""
    import andes

    logging.getLogger("andes").setLevel(logging.CRITICAL)
    system = andes.load(
        f"{stem}.raw", addfile=f"{stem}.dyr", setup=False, default_config=True, no_output=True
    )
    fault, clear = scenario["fault"], scenario["clear"]
    system.add("Fault", bus=fault.bus, tf=START, tc=START + clear, xf=fault.impedance.imag)
    system.setup()
    system.PFlow.run()
    settings = system.TDS.config
    settings.tstep, settings.criteria, settings.no_tqdm, settings.tf = step, 0, 1, START
    system.TDS.run(no_summary=True)
    settings.tf, start = START + T[-1], time.perf_counter()
    system.TDS.run(no_summary=True)
    seconds = time.perf_counter() - start
    t, speeds = np.array(system.dae.ts.t), system.dae.ts.x[:, system.GENROU.omega.a] - 1
    return np.array([np.interp(START + T, t, speed) for speed in speeds.T]), seconds


@public
def test_against_andes(record):
    pytest.importorskip("andes", reason='ANDES is not installed: pip install ".[peers]"')
    grid, stem = detailed.grid("wecc179"), Path(os.environ["QBT_PSSE_DATA"], "grids", "wecc179")
    run = partial(andes_run, stem, detailed.fault(grid))
    wanted = run(1 / 960)[0]
    for steps in 30, 45, 60, 90, 120, 180, 240:
        speeds, seconds = run(1 / steps)
        errors = np.linalg.norm(speeds - wanted, axis=1) / np.linalg.norm(wanted, axis=1)
        if errors.max() <= ERROR:
            break
    ours = processes.best(fault_run(grid))
    record("detailed fault run, wecc179", ours, f"ANDES, steps of 1/{steps} s", seconds, 200)


@public
def test_against_classical_machines(race):
    runs = [fault_run(detailed.grid("texas2k", model)) for model in ("detailed", "en")]
    race("detailed fault run, texas2k", runs[0], ("classical machines", runs[1], 1 / 5))


def measure(case):
    """The buses, the seconds of building and of a fault run, and the gigabytes of both."""
    fault_run(detailed.grid("case39"))  # loads the kernels
    before, start = processes.peak_gigabytes(), time.perf_counter()
    grid = detailed.grid(case)
    building = time.perf_counter() - start
    run = partial(detailed.system(grid).simulate, T, **detailed.fault(grid), rtol=1e-3, atol=1e-6)
    seconds = processes.best(run, 2)
    return len(grid.network.case.bus), building, seconds, processes.peak_gigabytes() - before


@pytest.mark.parametrize(
    "case", ["case_ACTIVSg10k", pytest.param("case_ACTIVSg70k", marks=pytest.mark.large)]
)
def test_in_proportion_to_the_grid(record, case):
    small, large = (processes.call(measure, name) for name in ("case_ACTIVSg2000", case))
    for k, (work, unit) in enumerate([("building", "s"), ("fault run", "s"), ("memory", "GB")], 1):
        scaled = small[k] * large[0] / small[0]
        record(f"detailed {work}, {case}", large[k], "2,000 buses, scaled", scaled, 0.7, unit)


def first_run(model):
    start = time.perf_counter()
    grid = qbt.swing_model("three_area.raw", model, machines="three_area.dyr")
    qbt.lift(grid).simulate(T, fault=qbt.Fault(313), clear=0.05)
    return time.perf_counter() - start


def test_the_first_run(record, tmp_path):
    ours, theirs = (
        processes.call(first_run, model, NUMBA_CACHE_DIR=str(tmp_path / model))
        for model in ("detailed", "en")
    )
    record("first detailed run, with compiling", ours, "the first classical one", theirs, 1)
