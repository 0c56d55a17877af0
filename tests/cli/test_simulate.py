"""`qbt simulate` on cases: its curves against other routes to them, and its words."""

import csv
import re

import numpy as np
import pytest
import scipy.io
from matplotlib.image import imread

import qbt
from qbt.grid._overview import overview
from tests.grids import DATA

pytestmark = pytest.mark.filterwarnings("ignore::qbt.QbtWarning")

PAIR = "three_area.raw --machines three_area.dyr"


def columns(path):
    with open(path, encoding="utf-8-sig", newline="") as file:
        header, *rows = csv.reader(file)
    return dict(zip(header, np.array(rows, float).T, strict=True))


def column(table, start):
    (values,) = (values for label, values in table.items() if label.startswith(start))
    return values


def test_a_detailed_fault_agrees_with_the_librarys_run(run):
    status, out, _ = run(f"simulate {PAIR} --fault 111 --clear 0.08 --csv a.csv --plot a.png")
    assert status == 0 and imread("a.png")[..., :3].std() > 0.05
    assert "detailed machines" in out and "--model en" in out and "kept" in out
    table = columns("a.csv")
    grid = qbt.swing_model("three_area.raw", "detailed", machines="three_area.dyr")
    names = ["angle:101", "coi_angle", "frequency:102/G2", "coi_frequency", "voltage:111"]
    system = qbt.lift(grid, outputs=names)
    angle, centre, speed, coi, voltage = system.simulate(
        table["time [s]"], fault=qbt.Fault(111), clear=0.08
    ).outputs
    at_rest = grid.equilibrium[0] - np.average(grid.equilibrium, weights=grid.inertia)
    bus = qbt.power_flow("three_area.raw").bus
    voltage = voltage + bus[bus[:, 0] == 111, 7]
    for start, wanted in [
        ("rotor angle at bus 101 ", at_rest + angle - centre),
        ("frequency at bus 102/G2 ", speed),
        ("frequency of the centre", coi),
        ("voltage magnitude at bus 111 ", voltage),
    ]:
        np.testing.assert_allclose(column(table, start), wanted, atol=1e-3 * np.ptp(wanted))

    def printed(title):
        return float(re.search(rf"{title} +([\d.]+)", out)[1])

    assert printed("lowest frequency") == pytest.approx(60 + coi.min() / (2 * np.pi), abs=1e-3)
    assert printed("lowest voltage") == pytest.approx(voltage.min(), abs=1e-3)
    assert printed("largest swings") >= np.degrees(abs(angle - centre)).max() - 0.06


@pytest.mark.parametrize(
    "fault",
    [qbt.Fault(111, trip=(111, 113, 2)), qbt.Fault(313, generator=302), qbt.Fault(load=(313, 40))],
    ids=str,
)
def test_classical_voltages_are_those_of_detailed_machines_without_fluxes(tmp_path, fault):
    dyr = tmp_path / "a.dyr"
    dyr.write_text("".join(f"{bus} 'GENCLS' 1 5 4 /\n" for bus in (101, 201, 301, 302)))
    t = np.linspace(0, 0.5, 26)
    classical, detailed = (
        overview(
            qbt.lift(qbt.swing_model("three_area.raw", model, machines=dyr)),
            t,
            None,
            fault=fault,
            clear=0.05,
        )
        for model in ("en", "detailed")
    )
    assert classical.voltages.movement().max() > 1e-3
    np.testing.assert_allclose(classical.voltages.values, detailed.voltages.values, atol=2e-3)
    np.testing.assert_allclose(classical.angles.values, detailed.angles.values, atol=1e-2)


def test_the_loss_of_a_unit_runs_long_enough_for_the_nadir(run):
    status, out, _ = run(f"simulate {PAIR} --fault unit:102/G1 --csv a.csv")
    grid = qbt.swing_model("three_area.raw", "detailed", machines="three_area.dyr")
    nadir = qbt.frequency_response(qbt.lift(grid), qbt.Fault(generator=(102, "G1"))).nadir
    assert status == 0 and "loss of unit 102/G1" in out
    assert float(re.search(r"lowest frequency +([\d.]+)", out)[1]) == pytest.approx(nadir, abs=2e-3)
    assert not column(columns("a.csv"), "frequency at bus 102/G1").any()
    assert "raise --duration" in run(f"simulate {PAIR} --fault unit:102/G1 --duration 0.5")[1]


def test_no_angle_jumps_when_a_unit_trips():
    system = qbt.lift(qbt.swing_model("case9"))
    run = overview(system, np.array([0, 1e-3]), None, fault=qbt.Fault(generator=2), clear=None)
    assert run.angles.movement().max() < 1e-3 and np.isnan(run.angles.values[1]).all()


def test_lost_synchronism_is_told(run):
    status, out, err = run("simulate case39 --fault 38 --clear 1 --duration 2")
    assert status == 0 and re.search(r"lost by .* unit 38", out) and "synchronism" in err


def test_named_inputs_and_outputs(run):
    ports = "--inputs load:313 vref:101/1 --u 0.2 0.01 --outputs voltage:313 field:101/1"
    status, out, _ = run(f"simulate {PAIR} {ports} --until 1 --csv a.csv --plot a.png")
    assert status == 0 and "1 s pulse of 0.2 in load at bus 313" in out
    t, *outputs = columns("a.csv").values()
    grid = qbt.swing_model("three_area.raw", "detailed", machines="three_area.dyr")
    system = qbt.lift(grid, inputs=["load:313", "vref:101"], outputs=["voltage:313", "field:101"])
    wanted = system.simulate(t, qbt.Steps([0, 1], [[0.2, 0.01], [0, 0]])).outputs
    for found, row in zip(outputs, wanted, strict=True):
        np.testing.assert_allclose(found, row, atol=2e-3 * np.ptp(row))


def test_a_mat_file_is_a_case_a_saved_model_or_a_system(run):
    case = qbt.load_case("case9")
    tables = {"baseMVA": case.base_mva, "bus": case.bus, "gen": case.gen, "branch": case.branch}
    scipy.io.savemat("case.mat", {"mpc": tables})
    scipy.io.savemat("system.mat", {"A": [[-1.0]], "B": [[1.0]], "C": [[1.0]]})
    assert run("reduce case.mat --order 3 --save rom.mat")[0] == 0
    assert "largest swings" in run("simulate case.mat --fault 7 --clear 0.05")[1]
    assert "mean angle [rad]" in run("simulate rom.mat")[1]
    assert f"{0.1 * (1 - np.exp(-5)):.5g}" in run("simulate system.mat")[1]


@pytest.mark.parametrize(
    ("line", "message"),
    [
        ("case9 --fault 7", "needs --clear"),
        ("case9 --fault 77 --clear 0.1", "no bus 77"),
        ("case9 --outputs voltage:5", "cannot read"),
        ("case9 --model detailed", "needs a DYR file"),
        ("case9 --samples 100000000000000", "lower --samples"),
        ("MODEL --outputs 30", "takes no --inputs"),
        ("MODEL --model en", "takes no --inputs"),
    ],
)
def test_mistakes_get_one_message(run, line, message):
    words = (DATA / "format_1_grid.npz" if word == "MODEL" else word for word in line.split())
    status, out, err = run("simulate", *words)
    assert (status, out) == (1, "") and message in err and err.count("qbt: ") == 1
