"""case_ACTIVSg70k as an SM model: 40,536 oscillators."""

from functools import partial

import pytest

import qbt
from benchmarks import baselines, processes, scaling, study
from benchmarks.equal_error import at_the_worst_error
from benchmarks.study import LOOSE, PULSE, STEP, T

pytestmark = [pytest.mark.large, pytest.mark.filterwarnings("ignore::qbt.QbtWarning")]
CASE = "case_ACTIVSg70k"


@pytest.fixture(scope="module")
def grid():
    qbt.reduce(
        study.system(study.grid("case118", "sm")), 20, form="sampled"
    )  # compiles the kernels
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
    full, wanted = partial(system.simulate, T, **STEP, **LOOSE), []
    fresh = [study.system(grid) for _ in range(2)]
    _, reference = race(
        "reduction, quadratic form, order 40, 70,000 buses",
        lambda: qbt.reduce(wanted.append(fresh.pop()) or wanted[-1], 40),
        ("qbt's full run", full, 0.5),
        rounds=2,
        warm=False,
    )
    unit = benchmark.extra_info["qbt's full run"]
    for form in "quadratic", "sampled":
        work, made = f"{form} form, order 40, 70,000 buses", []
        seconds = processes.best(
            lambda m=made, f=form: m.append(qbt.reduce(wanted[-1], 40, form=f)), 1
        )
        record(f"projection, {work}", seconds, "qbt's full run", unit)
        error, (run, rival) = at_the_worst_error([made[0], system], STEP, reference)
        work = f"run, {work}, worst output {error:.1e}"
        record(work, processes.best(run, 20), "the full model", processes.best(rival, 2))
    scipy, found = baselines.scipy_run(grid, ports["inputs"] @ STEP["u"], ports["outputs"], T), []
    record(
        "full run, 70,000 buses",
        unit,
        "solve_ivp with splu",
        processes.best(lambda: found.append(scipy()), 1),
        3,
    )
    assert study.worst(reference, found[0]) < 1e-2


@pytest.mark.parametrize("alpha", [None, 0.25])
def test_light_damping(race, record, alpha):
    """At the first order that gives 1e-2 on every output of the pulse, or else at the best one."""
    system = study.system(study.grid(CASE, "sm", 0.25))
    wanted, tried = system.simulate(T, **PULSE, **LOOSE), []
    for order in 40, 60, 100, 150, 200:
        model = qbt.reduce(system, order, form="sampled", alpha=alpha)
        tried.append((study.worst(model.simulate(T, **PULSE), wanted), order, model))
        if tried[-1][0] <= 1e-2:
            break
    work = "sampled form, order {}, 70,000 buses, D/2H = 0.25" + (f", {alpha = }" if alpha else "")
    _, best, model = min(tried)
    _, (run, full) = at_the_worst_error([model, system], PULSE, wanted)
    race(f"run, {work.format(best)}", run, ("the full model", full, None), rounds=2, repeats=10)
    for error, order, _ in tried:
        target = 1 if order == best else None
        record(f"worst output, {work.format(order)}", error, "the limit", 1e-2, target, "")


def test_memory(record):
    peak = processes.call(scaling.measure, CASE)["gigabytes"]
    record("peak memory of the process, 70,000 buses", peak, "the limit", 2.0, 1, "GB")
