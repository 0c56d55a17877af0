"""Dynamics of the public grids in the folder that QBT_PSSE_DATA names."""

import json

import numpy as np
import pytest

import qbt
from benchmarks import study
from qbt.systems._model import core_of
from qbt.systems._steppers import evaluate
from tests.grids import relative
from tests.raw_files import public_folder

pytestmark = pytest.mark.filterwarnings("ignore::qbt.QbtWarning")
slow = pytest.mark.slow


def grid(name, **options):
    files = public_folder() / "grids" / name
    return qbt.swing_model(f"{files}.raw", machines=f"{files}.dyr", **options)


@pytest.mark.parametrize(
    "name", ["kundur", "wecc179", "wecc240", "activsg2000", "kundur_governed", "wecc179_governed"]
)
def test_the_full_model_follows_the_reference_runs(name):
    data, model = (
        np.load(public_folder() / "reference" / f"{name}.npz"),
        grid(name.split("_")[0], governors="_" in name),
    )
    units = [[bus, text.strip()] for bus, text in zip(data["bus"], data["id"], strict=True)]
    rows = [list(map(list, zip(model.bus, model.machine_id, strict=True))).index(u) for u in units]
    for kind, event in json.loads(str(data["events"])).items():
        if kind == "load":
            voltage = abs(data["voltage"][data["voltage_bus"] == event["bus"]][0])
            fault = qbt.Fault(load=(event["bus"], 100 * voltage**2 / event["impedance"]))
        else:
            fault = qbt.Fault(event.get("bus"), generator=event.get("generator"))
        run = qbt.lift(model).simulate(
            data["t"], fault=fault, clear=event.get("clear"), states=True
        )
        keep = [unit != event.get("generator") for unit in units]
        moved = {"angles": run.angles - model.equilibrium[:, None], "frequencies": run.frequencies}
        for key, found in moved.items():
            assert relative(found[rows][keep], data[f"{kind}/{key}"][keep]) < 2e-3, (kind, key)


def test_one_machine_follows_the_trace_of_psse():
    """PSS/E's fixed step of 5 ms makes its swing 0.16 % too fast, which adds up to 0.06 degrees
    after six seconds. So the exact run is compared over the first three, and the whole trace with
    qbt's equations under that step.
    """
    t, wanted = np.loadtxt(public_folder() / "grids" / "one_machine_angle.csv", delimiter=",").T
    t, wanted, model = t[t > 1.001], wanted[t > 1.001], grid("one_machine")
    system, fault = qbt.lift(model, outputs=[102]), qbt.Fault(trip=(101, 102, "1"))
    angle = system.simulate(np.append(1, t), fault=fault).outputs[0, 1:]
    assert abs(np.rad2deg(angle + model.equilibrium[1]) - wanted)[t < 3.9].max() < 0.05

    full = core_of(system).dynamics
    compiled, x, before, stepped = full.compiled(1, full.event(fault)), np.zeros(4), None, []
    for _ in t:
        rate = evaluate(compiled, x, np.array([0.0, 1, 1]))
        x, before = x + 0.005 * (rate if before is None else 1.5 * rate - 0.5 * before), rate
        stepped.append(x[1])
    assert abs(np.rad2deg(stepped + model.equilibrium[1]) - wanted).max() < 0.02


@slow
@pytest.mark.parametrize("governors", [False, True])
@pytest.mark.parametrize(
    ("name", "form", "tol"),
    [
        ("kundur", "quadratic", 1e-3),
        ("wecc179", "quadratic", 1e-3),
        ("wecc240", "quadratic", 1e-3),
        ("activsg2000", "quadratic", 5e-2),
        ("activsg2000", "sampled", 1e-3),
    ],
)
def test_the_tolerance_is_met_on_every_output(name, form, tol, governors):
    system = study.real_system(grid(name, governors=governors))
    rom = qbt.reduce(system, tol=tol, form=form)
    print(name, form, governors, rom.order, rom.errors.max())
    assert rom.errors.max() <= tol
    u = 0.2 * np.array([1, -0.7, 0.4]) * system.grid.mechanical_power[study.machines(system.grid)]
    pulse = qbt.Steps([0.3, 0.52], [u, 0 * u])
    assert study.worst(rom.simulate(study.T, pulse), system.simulate(study.T, pulse)) < 5 * tol


@slow
@pytest.mark.parametrize("order", [None, 40])
@pytest.mark.parametrize("name", ["wecc240", "activsg2000"])
def test_clearing_times_are_right_or_marked(name, order):
    model = grid(name)
    rows = qbt.screen(model, study.sample_faults(model, 20), order=order, confirm=20).rows
    print(name, order, "in doubt:", sum(row.doubtful for row in rows))
    for row in rows:
        assert row.doubtful or np.isclose(row.seconds, row.confirmed, 0, 5.5e-3), row
    assert order or sum(row.doubtful for row in rows) <= 2


@slow
@pytest.mark.parametrize("order", [None, 40])
@pytest.mark.parametrize("name", ["wecc240", "activsg2000"])
def test_reduced_nadirs_of_the_twenty_largest_units(name, order):
    model = grid(name)
    units = [(model.bus[i], model.machine_id[i]) for i in np.argsort(-model.mechanical_power)[:20]]
    rows = qbt.screen_units(model, units, order=order, confirm=20).rows
    print(name, order, max(abs(r.nadir - r.confirmed) for r in rows), [r.model for r in rows])
    for row in rows:
        assert abs(row.nadir - row.confirmed) <= max(1e-3, 0.01 * (60 - row.confirmed)), row
