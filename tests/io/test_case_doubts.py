"""Cases that look ordinary, and could give a wrong number in silence."""

from dataclasses import replace

import numpy as np
import pytest
import scipy.io

import qbt
from qbt.io._machines import checked_frequency
from tests.grids import assert_five_bus, five_bus, five_bus_text


def with_feeder(*shifts, load=15, stored_voltage=1):
    """The five-bus grid and a bus 50, fed by one transformer for each phase shift."""
    case = five_bus()
    case["bus"] = np.vstack(
        [case["bus"], [50, 1, load, 5, 0, 0, 1, stored_voltage, 0, 20, 1, 1.1, 0.9]]
    )
    rows = [[35, 50, 0.002, 0.1, 0, 0, 0, 0, 1, shift, 1, -360, 360] for shift in shifts]
    return case | {"branch": np.vstack([case["branch"], *rows])}


@pytest.mark.parametrize("shifts", [[150], [-90], [180], [330], [150, -210]])
def test_shifts_only_turn_the_angles(shifts):
    no_shifts = np.zeros(len(shifts))
    plain = qbt.power_flow(with_feeder(*no_shifts))
    np.testing.assert_allclose(qbt.power_flow(with_feeder(*shifts)).bus[:, 7], plain.bus[:, 7])


@pytest.mark.filterwarnings("ignore:.*far beyond their reactive limits")
def test_collapsed_solutions_are_left_or_named():
    assert qbt.power_flow(with_feeder(0, stored_voltage=0.02)).bus[5, 7] > 0.98
    case = with_feeder(0, load=0)
    case["bus"][5, 5] = -1000  # a divider, with the transformer's reactance
    with pytest.warns(qbt.QbtWarning, match="at bus 50; this may be a collapsed"):
        qbt.power_flow(case)


@pytest.mark.parametrize("base", [1e-3, 1, 1e5])
def test_the_base_does_not_matter(base):
    case = five_bus() | {"baseMVA": base}
    case["branch"][:, 2:5] *= [base / 100, base / 100, 100 / base]
    np.testing.assert_allclose(
        qbt.power_flow(case).gen, qbt.power_flow(five_bus()).gen, rtol=0, atol=1e-9
    )


def test_two_set_points():
    case = five_bus()
    case["gen"] = np.vstack([[20, 0, 0, 9, -9, 0.96, 100, 1, 9, 0], case["gen"]])
    with pytest.warns(qbt.QbtWarning, match="bus 20 have different voltage set-points"):
        qbt.power_flow(case)


def test_a_dispatch_that_is_not_a_solved_one():
    case = five_bus()
    case["gen"][1, 1] = 5060
    with pytest.raises(qbt.ConvergenceError, match=r"5,230 MW and load 230 MW.*not a solved one"):
        qbt.power_flow(case)


@pytest.mark.parametrize("table", ["switch", "storage", "busdc", "line3p", "my_devices"])
def test_other_tables_are_named(tmp_path, table):
    (tmp_path / "a.m").write_text(f"{five_bus_text()}mpc.{table} = [10 40 0 0 1];\n")
    with pytest.warns(qbt.QbtWarning, match=rf'"{table}" \(line 24\)'):
        assert_five_bus(tmp_path / "a.m")


def test_frequency():
    assert qbt.load_case(five_bus() | {"freq": 50}).frequency == 50
    assert checked_frequency("frequency", 16.7) == 16.7
    with pytest.warns(qbt.QbtWarning, match="in rad/s, that is 60 Hz"):
        checked_frequency("frequency", 377)


@pytest.mark.parametrize("multipliers", [0, 2])
def test_flows_of_a_solved_version_1_case(multipliers):
    solved = qbt.power_flow(five_bus())
    old = np.c_[np.delete(solved.branch, [11, 12], axis=1), np.zeros((6, multipliers))]
    np.testing.assert_array_equal(
        qbt.load_case(five_bus() | {"branch": old}).branch[:, :17], solved.branch
    )
    np.testing.assert_array_equal(
        qbt.load_case(five_bus() | {"branch": solved.branch}).branch, solved.branch
    )


@pytest.mark.parametrize("end", ["}", " }", ";}", "\n}", ",}"])
def test_the_last_name_is_kept_however_its_row_ends(tmp_path, end):
    (tmp_path / "a.m").write_text(five_bus_text() + "mpc.bus_name = {'A';'B';'C';'D';'E'" + end)
    names = qbt.load_case(tmp_path / "a.m").names()
    assert names == {10: "A", 20: "B", 35: "C", 40: "D", 400: "E"}


def test_names_and_identifiers(tmp_path):
    (tmp_path / "a.m").write_text(five_bus_text() + "mpc.bus_name = {'A\x1b ';'B';'';'D';'E'};\n")
    names = np.array(["A", "B", "", "D", "E"], object)
    scipy.io.savemat(tmp_path / "a.mat", {"mpc": five_bus() | {"bus_name": names}})
    for path in "a.m", "a.mat":
        case = qbt.power_flow(tmp_path / path)
        assert replace(case, bus=case.bus[:0:-1]).names() == {20: "B", 40: "D", 400: "E"}
        assert (case.names()[10], case.circuits()) == ("A", None)
    assert replace(case, gen=case.gen[[0, 1, 0]]).machine_ids() == ("1", "1", "2")
