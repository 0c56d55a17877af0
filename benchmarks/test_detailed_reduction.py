"""Reduced detailed grids, on steps and pulses of load that are no probes."""

import os
import time

import numpy as np
import pytest

import qbt
from benchmarks import detailed, processes
from benchmarks.detailed import EXACT, T

pytestmark = pytest.mark.filterwarnings("ignore")
ORDER, ERROR = 80, 2e-2
LARGE = pytest.mark.large

#: pyMOR's dense balanced truncation runs up to about this many states.
DENSE_STATES = 1500


def linear_model(system, order):
    """Balanced truncation of the linear part by pyMOR, or else by qbt's own first Gramian term."""
    if len(system.B) > DENSE_STATES:
        return qbt.interop.from_pymor(qbt.interop.to_lti(qbt.reduce(system, order)))
    from pymor.core.logger import log_levels
    from pymor.reductors.bt import BTReductor

    with log_levels({"pymor": "ERROR"}):
        return qbt.interop.from_pymor(BTReductor(qbt.interop.to_lti(system)).reduce(order))


@pytest.mark.skipif("QBT_PSSE_DATA" not in os.environ, reason="needs the public grids")
def test_accuracy(record):
    gains = []
    for name in detailed.PUBLIC:
        system = detailed.system(detailed.grid(name))
        events = detailed.events(system.grid)
        wanted = [system.simulate(T, **event, **EXACT) for event in events]
        models = qbt.reduce(system, ORDER), linear_model(system, ORDER)
        models += (qbt.reduce(system, ORDER, method="pod"),)
        ours, linear, pod = (detailed.worst_error(model, events, wanted) for model in models)
        work = f"worst output, {name}, order {ORDER}"
        record(work, ours, "the target", ERROR, 1, "")
        record(work, ours, "linear balanced truncation", linear, None, "")
        record(work, ours, "POD", pod, 1, "")
        gains.append(linear / ours)
    record("worst output, median of the grids", 1, "linear, relative", np.median(gains), 4, "")


@pytest.mark.parametrize(
    ("case", "target"),
    [
        ("case_ACTIVSg2000", 10),
        ("case_ACTIVSg10k", 50),
        pytest.param("case_ACTIVSg70k", 300, marks=LARGE),
    ],
)
def test_a_run_at_equal_error(race, case, target):
    """The order is the lowest of a few that meets the error, or else the best of them."""
    system = detailed.system(detailed.grid(case))
    event = detailed.events(system.grid)[0]
    wanted = system.simulate(T, **event, rtol=1e-5, atol=1e-8)
    tried = []
    for order in 40, 60, 80:
        rom = qbt.reduce(system, order)
        tried.append((detailed.worst_error(rom, [event], [wanted]), order, rom))
        if tried[-1][0] < 0.9 * ERROR:
            break
    error, order, rom = min(tried)
    error = max(ERROR, 1.1 * error)
    ours, full = (detailed.cheapest(model, event, wanted, error) for model in (rom, system))
    work = f"reduced detailed run, {case}, order {order}, worst output {error:.1g}"
    race(work, ours, ("the full model", full, target), rounds=2, repeats=5)


def measure(case):
    """The seconds of a reduction and of a full run at rtol = 1e-2, and the memory."""
    qbt.reduce(detailed.system(detailed.grid("case300")), 20)  # loads the kernels
    system = detailed.system(detailed.grid(case))
    start = time.perf_counter()
    qbt.reduce(system, 60)
    middle = time.perf_counter()
    system.simulate(T, **detailed.events(system.grid)[0], **detailed.LADDER[2])
    return middle - start, time.perf_counter() - middle, processes.peak_gigabytes()


@pytest.mark.parametrize("case", ["case_ACTIVSg10k", pytest.param("case_ACTIVSg70k", marks=LARGE)])
def test_the_cost_of_a_reduction(record, case):
    reduction, run, gigabytes = processes.call(measure, case)
    work = f"detailed reduction to order 60, {case}"
    record(work, reduction, "five full runs", 5 * run, 1 if "70k" in case else None)
    record(work, gigabytes, "the limit", 6, 1, "GB")
