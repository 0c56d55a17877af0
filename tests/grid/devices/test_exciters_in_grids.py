"""Whole grids against runs of ANDES, in the folder that QBT_PSSE_DATA names.

ANDES reads two exciters otherwise than PSS/E does. The tests give qbt those readings, which shows
that they are the only cause of the differences.
"""

import functools
import json

import numpy as np
import pytest

import qbt
from qbt.grid.devices._graph import signal
from qbt.grid.devices.exciters._dc import esdc2a, ieeex1
from qbt.grid.devices.exciters._table import EXCITERS
from tests.grids import quietly, relative
from tests.raw_files import public_folder


@functools.wraps(ieeex1)
def exdc2_of_andes(unit, *values):
    """Its limits are fixed, and its output is multiplied by the speed."""
    return ieeex1(unit, *values) * (1 + unit.speed)


@functools.wraps(esdc2a)
def esdc2a_of_andes(unit, _TR, KA, TA, TB, TC, VRMAX, VRMIN, KE, *others):
    """It ignores TR, takes KE = 0 as it stands, and reads VRMAX = 0 as no limit."""
    return esdc2a(
        unit, 0.0, KA, TA, TB, TC, VRMAX or signal(999.0), VRMIN, KE or signal(1e-9), *others
    )


def fault_of(kind, event, data):
    if kind != "load":
        return qbt.Fault(event.get("bus"), generator=event.get("generator"))
    voltage = abs(data["voltage"][data["voltage_bus"] == event["bus"]][0])
    return qbt.Fault(load=(event["bus"], 100 * voltage**2 / event["impedance"]))


@pytest.mark.parametrize("name", ["kundur", "wecc179"])
def test_a_grid_agrees_with_andes_under_its_readings(name, monkeypatch):
    monkeypatch.setitem(EXCITERS, "EXDC2", exdc2_of_andes)
    monkeypatch.setitem(EXCITERS, "ESDC2A", esdc2a_of_andes)
    data = np.load(public_folder() / "reference" / f"{name}_detailed.npz")
    case = public_folder() / "grids" / f"{name}.raw"
    grid = quietly(qbt.swing_model, case, "detailed", machines=case.with_suffix(".dyr"))
    units = [[bus, text.strip()] for bus, text in zip(data["bus"], data["id"], strict=True)]
    outputs = [f"frequency:{bus}/{text}" for bus, text in units]
    outputs += [f"voltage:{bus}" for bus in data["voltage_bus"]]
    system, t = qbt.lift(grid, outputs=outputs), data["t"]

    for kind, event in json.loads(str(data["events"])).items():
        run = system.simulate(t, fault=fault_of(kind, event, data), clear=event.get("clear"))
        speeds, voltages = np.split(run.outputs, [len(units)])
        running = [unit != event.get("generator") for unit in units]
        assert relative(speeds[running], data[f"{kind}/frequencies"][running]) < 2e-3, kind

        # At a switching the voltages jump, and either side may be recorded.
        between = (t > 0) & ~np.isclose(t, event.get("clear", 0))
        assert relative(voltages[:, between], data[f"{kind}/voltages"][:, between]) < 2e-3, kind
