"""The public grids with all their models, in the folder that QBT_PSSE_DATA names."""

import numpy as np
import pytest

import qbt
from benchmarks import detailed, study
from tests.grids import quietly
from tests.raw_files import public_folder


@pytest.mark.parametrize("name", ["kundur", "hawaii40", *detailed.PUBLIC])
def test_each_grid_rests_and_runs_a_fault_and_the_loss_of_a_unit(name):
    public_folder()
    grid = detailed.grid(name)
    system, t = qbt.lift(grid), np.linspace(0, 3, 61)
    assert abs(system.simulate([0, 1]).outputs).max() < 1e-7
    unit = np.argsort(grid.mechanical_power, kind="stable")[len(grid.bus) * 3 // 4]
    bus, loose = grid.bus[unit], {"rtol": 1e-4, "atol": 1e-6}
    assert system.simulate(t, fault=qbt.Fault(bus), clear=0.03, **loose).outputs.any()
    loss = qbt.Fault(generator=(bus, grid.machine_id[unit]))
    # The frequency may be back by the end, since the loads fall with their voltage.
    assert system.simulate(t, fault=loss, **loose).outputs[0].mean() < 0


def test_wecc179_is_stable_and_has_the_modes_of_andes():
    wanted = np.load(public_folder() / "reference" / "wecc179_detailed.npz")["eigenvalues"]
    for mode in qbt.modes(qbt.lift(detailed.grid("wecc179")))[:3]:
        assert mode.damping > 0.01 and abs(wanted - mode.eigenvalue).min() < 0.01


LEAVES_LIMITS = pytest.mark.xfail(
    strict=True, reason="pulses pull units off their limits, which no Taylor model follows"
)


@pytest.mark.slow
@pytest.mark.parametrize(
    "name", ["wecc179", "wecc240", "texas2k", pytest.param("activsg2000", marks=LEAVES_LIMITS)]
)
def test_order_80_is_within_two_per_cent(name):
    public_folder()
    system = detailed.system(detailed.grid(name))
    rom = qbt.reduce(system, 80)
    for event in detailed.events(system.grid):
        found = quietly(rom.simulate, detailed.T, **event)
        assert study.worst(found, system.simulate(detailed.T, **event, rtol=1e-6)) < 2e-2


@pytest.mark.slow
def test_with_many_units_at_limits_steps_are_accurate_and_pulses_warn():
    public_folder()
    system = detailed.system(detailed.grid("activsg2000"))
    rom, events = qbt.reduce(system, 80), detailed.events(system.grid)
    for step in events[:2]:
        found = quietly(rom.simulate, detailed.T, **step)
        assert study.worst(found, system.simulate(detailed.T, **step, rtol=1e-6)) < 2e-2
    for pulse in events[2:]:
        with pytest.warns(qbt.QbtWarning, match="held at a limit would leave it"):
            rom.simulate(detailed.T, **pulse)
