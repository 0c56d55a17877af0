"""Full runs that share vector lanes, against the same runs one at a time."""

import math
import os
from pathlib import Path

import numpy as np
import pytest

import qbt
from benchmarks import study
from qbt._threads import limited_threads, parallel_map
from qbt.security._clearing import HORIZON, LONGEST
from qbt.security._trials import SAMPLE, last_sample, next_trial
from qbt.systems._model import core_of

large = pytest.mark.large
pytestmark = pytest.mark.filterwarnings("ignore::qbt.QbtWarning")

_MEMBERS = 24
_LAST = round(1e3 * LONGEST)


def real_grid(name, model):
    """A grid that comes with qbt, or a public one under QBT_PSSE_DATA."""
    if name == "three_area":
        return qbt.swing_model("three_area.raw", model, machines="three_area.dyr")
    folder = os.environ.get("QBT_PSSE_DATA")
    raw = next(Path(folder).rglob(f"{name}.raw"), None) if folder else None
    if raw is None:
        pytest.skip(f"QBT_PSSE_DATA names no folder with {name}.raw")
    return qbt.swing_model(raw, model, machines=raw.with_suffix(".dyr"))


def against_single_runs(race, work, system, levels, target):
    """Both sides have one thread, and the same tolerances."""
    pulses = [qbt.Steps([0, 0.15], [level, 0 * level]) for level in levels]

    def single():
        return [system.simulate(study.T, pulse, **study.LOOSE).outputs for pulse in pulses]

    system.simulate(study.T[:2])  # loads the kernels
    with limited_threads(1):
        found, wanted = race(
            f"{len(pulses)} full runs, {work}",
            lambda: qbt.ensemble(system, study.T, pulses, **study.LOOSE).outputs,
            ("one at a time", single, target),
            rounds=2,
        )
    assert max(map(study.worst, found, wanted)) < 1e-3


@pytest.mark.parametrize(
    ("case", "model", "target"),
    [
        ("case118", "sm", None),
        ("case_ACTIVSg2000", "en", 2.5),
        ("case_ACTIVSg2000", "sm", 2.5),
        ("case_ACTIVSg10k", "en", 2.5),
        pytest.param("case_ACTIVSg10k", "sm", 2.5, marks=large),
    ],
)
def test_runs_in_a_batch(race, case, model, target):
    system = study.system(study.grid(case, model, 0.25))
    levels = np.random.default_rng(0).uniform(-1, 0, (_MEMBERS, 3))
    against_single_runs(race, f"{case} {model.upper()}, D/2H = 0.25", system, levels, target)


@pytest.mark.parametrize(
    "name", ["three_area", "wecc240", pytest.param("activsg2000", marks=large)]
)
def test_detailed_runs_in_a_batch(race, name):
    system = study.real_system(real_grid(name, "detailed"))
    levels = np.random.default_rng(0).uniform(-1, 0, (_MEMBERS, 3))
    against_single_runs(race, f"{name}, detailed", system, levels, None)


def plain_bisection(system, fault):
    """Each trial is one `simulate` at the screening's tolerances. The outputs are all angles."""
    fleet = core_of(system).dynamics.fleet
    stable, lost = 0, _LAST + 1
    while lost - stable > 1:
        trial = next_trial(stable, lost, _LAST)
        t = np.arange(last_sample(trial, HORIZON) + 1) * SAMPLE
        run = system.simulate(t, fault=fault, clear=trial / 1e3, **study.LOOSE)
        moved = run.outputs - run.outputs[:, :1]
        if abs(fleet.relative(moved)).max() > np.pi:
            lost = trial
        else:
            stable = trial
    return math.inf if stable == _LAST else stable / 1e3


@pytest.mark.parametrize(
    ("name", "model", "count", "every", "target"),
    [
        ("three_area", "detailed", 8, 1, None),
        ("activsg2000", "en", 40, 2, 2.5),
        ("wecc240", "detailed", 40, 4, 3),
        pytest.param("activsg2000", "detailed", 40, 4, 3, marks=large),
    ],
)
def test_screening(race, name, model, count, every, target):
    """The baseline has a fault on each thread. It takes every so many, and is scaled up."""
    grid = real_grid(name, model)
    buses = study.sample_faults(grid, count)
    faults = [qbt.Fault(bus) for bus in buses[::every]]
    angles = [f"angle:{bus}/{unit}" for bus, unit in zip(grid.bus, grid.machine_id, strict=True)]
    system = qbt.lift(grid, outputs=angles)
    system.simulate([0, SAMPLE], fault=faults[0], clear=SAMPLE)  # loads the kernels
    qbt.screen(real_grid("three_area", model), [101])

    def plain():
        return parallel_map(lambda fault: plain_bisection(system, fault), faults)

    found, wanted = race(
        f"screening {len(buses)} faults, {name}, {model}",
        lambda: qbt.screen(grid, buses),
        ("a bisection with simulate", plain, target),
        rounds=1,
        scale=len(buses) / len(faults),
        warm=False,
    )
    seconds = {row.fault: row.seconds for row in found.rows}
    assert [seconds[fault] for fault in faults] == wanted
