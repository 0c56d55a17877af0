"""Screenings against qbt's own full model, whose runs share vector lanes on each thread."""

import numpy as np
import pytest

import qbt
from benchmarks import study
from qbt._threads import parallel_map, thread_count
from qbt.security._clearing import HORIZON, LONGEST, clearing_times
from qbt.security._frequency import DURATION, respond_to_all
from qbt.systems._model import core_of

large = pytest.mark.large
pytestmark = pytest.mark.filterwarnings("ignore::qbt.QbtWarning")


def on_all_threads(study_of, faults):
    """Give each thread an equal share of the faults, and return the results in their order."""
    shares = np.array_split(np.array(faults), thread_count())
    found = parallel_map(study_of, [list(share) for share in shares if len(share)])
    return [result for share in found for result in share]


def against_the_full_model(race, work, grid, buses, every, target):
    """The full model only bisects, for every so many of the faults, and its time is scaled up."""
    system, faults = qbt.lift(grid), [qbt.Fault(bus) for bus in buses[::every]]
    qbt.screen(study.grid("case118", "sm"), [89], order=10, confirm=1)  # loads the kernels

    def full():
        model = core_of(system).dynamics
        return on_all_threads(lambda own: clearing_times(model, own, LONGEST, HORIZON), faults)

    found, wanted = race(
        f"screening {len(buses)} faults, {work}",
        lambda: qbt.screen(grid, buses),
        ("qbt's full model", full, target),
        rounds=3 if len(grid.bus) < 200 else 1,
        scale=len(buses) / len(faults),
        warm=False,
    )
    seconds = {row.fault: row.seconds for row in found.rows}
    np.testing.assert_allclose([seconds[fault] for fault in faults], wanted, atol=5.5e-3)
    assert not any(row.doubtful for row in found.rows)


@pytest.mark.parametrize(
    ("case", "model", "decay", "every", "target"),
    [
        ("case118", "sm", None, 1, 0.9),
        pytest.param("case1354pegase", "sm", None, 2, 0.9, marks=large),
        pytest.param("case_ACTIVSg2000", "sm", None, 2, 0.9, marks=large),
        pytest.param("case_ACTIVSg10k", "sm", None, 2, 0.9, marks=large),
        pytest.param("case_ACTIVSg10k", "en", 0.25, 2, 0.9, marks=large),
        pytest.param("case_ACTIVSg70k", "sm", None, 5, 0.9, marks=large),
    ],
)
def test_faults(race, case, model, decay, every, target):
    grid = study.grid(case, model, decay)
    work = f"{case} {model.upper()}" + f", D/2H = {decay}" * (decay is not None)
    against_the_full_model(race, work, grid, study.sample_faults(grid, 100), every, target)


@large
@pytest.mark.parametrize("size", [-2, -1], ids=["second largest", "largest"])
def test_faults_on_real_grids(race, size):
    if len(grids := list(study.real_grids().items())) < 2:
        pytest.skip("QBT_PSSE_DATA names no folder with pairs of RAW and DYR files")
    name, grid = grids[size]
    against_the_full_model(race, name, grid, study.sample_faults(grid, 20), 1, 0.9)


@large
@pytest.mark.parametrize("damping", [50.0, 0.0])
def test_units(race, damping):
    """All units, with droops of 4 to 6 %. The full model runs every fortieth."""
    rng, count = np.random.default_rng(0), len(qbt.load_case("case_ACTIVSg10k").gen)
    table = {"R": rng.uniform(0.04, 0.06, count), "T": rng.uniform(0.3, 2, count), "D": damping}
    grid = qbt.swing_model("case_ACTIVSg10k", machines=table)
    units = [(grid.bus[i], grid.machine_id[i]) for i in np.flatnonzero(grid.mechanical_power > 0)]
    system, faults = qbt.lift(grid), [qbt.Fault(generator=unit) for unit in units[::40]]

    def full():
        model = core_of(system).dynamics
        responses = on_all_threads(lambda own: respond_to_all(model, own, DURATION), faults)
        return [response.nadir for response in responses]

    work = f"screening {len(units):,} units, case_ACTIVSg10k EN, D = {damping:g}"
    rival, share = ("qbt's full model", full, 1.5), len(units) / len(faults)
    found, wanted = race(
        work, lambda: qbt.screen_units(grid), rival, rounds=1, scale=share, warm=False
    )
    nadirs = {row.fault: row.nadir for row in found.rows}
    np.testing.assert_allclose(
        [nadirs[f] - 60 for f in faults], np.subtract(wanted, 60), 0.01, 1e-4
    )
