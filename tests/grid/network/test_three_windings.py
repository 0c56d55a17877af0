"""The trip of a three-winding transformer."""

from dataclasses import replace

import numpy as np
import pytest
from scipy.integrate import solve_ivp

import qbt
from qbt.cli._faults import parse_fault
from qbt.grid.network._power_flow import admittances, topology
from tests.grids import relative
from tests.raw_files import small

T = np.linspace(0, 1, 51)
MACHINES = np.array([[0.1, 15, 6], [0.2, 5, 3]])
FAULT = qbt.Fault(2, trip=(2, 3, 4, "A"))
WINDINGS = "0.002,0.1,100,0.003,0.2,100,0.004,{},100\n1.02,0,2\n0.99\n1.01,0,-1"


@pytest.fixture
def solved(tmp_path):
    """A function that solves a grid in which a transformer has the tertiary bus 4."""

    def solve(status=1, x31=0.25, **more):
        records = {
            "bus": "4,'D',20,1\n5,'E',20,2",
            "gen": "5,'1',40,0,999,-999,1.01",
            "branch": "1,3,'1',0.02,0.3\n3,5,'1',0,0.1",
            "transformer": f"2,3,4,'A',1,1,1,0.001,-0.01,2,'',{status}\n{WINDINGS.format(x31)}",
        }
        for section, text in more.items():
            records[section] = "\n".join(filter(None, [records.get(section), text]))
        (tmp_path / "a.raw").write_text(small(**records))
        return qbt.power_flow(tmp_path / "a.raw")

    return solve


def run_with_a_new_network(case, clear):
    """Integrate the swing equations, with the transformer's rows deleted after clearing."""
    grid = topology(case)
    bus = case.bus[grid.buses]
    V = bus[:, 7] * np.exp(1j * np.deg2rad(bus[:, 8]))
    S = case.gen[:, 1:3] @ [0.01, 0.01j]
    x, H, D = MACHINES.T
    at, y = grid.gen_at, 1 / (1j * x)
    E = V[at] + np.conj(S / V[at]) / y
    shunts = np.diag(bus[:, 2:4] @ [0.01, -0.01j] / abs(V) ** 2)
    shunts[at, at] += y
    faulted = admittances(case, grid)[0].toarray() + shunts
    faulted[1, 1] += 1 / 1e-4j
    kept = case.branch[grid.branches, 1] != 1_000_001
    opened = replace(grid, branches=grid.branches[kept], ends=grid.ends[kept])
    cleared = admittances(case, opened)[0].toarray() + shunts

    state = np.append(np.angle(E), [0, 0])
    parts = []
    for Y, span, times in (faulted, (0, clear), clear >= T), (cleared, (clear, 1), clear < T):
        reduced = np.diag(y) - y[:, None] * np.linalg.pinv(Y)[np.ix_(at, at)] * y

        def rhs(_, s, reduced=reduced):
            e = abs(E) * np.exp(1j * s[:2])
            power = S.real - (e * np.conj(reduced @ e)).real
            return np.append(s[2:], (100 * np.pi * power - D * s[2:]) / (2 * H))

        solution = solve_ivp(rhs, span, state, "DOP853", dense_output=True, rtol=1e-11, atol=1e-12)
        state = solution.y[:, -1]
        parts.append(solution.sol(T[times])[:2])
    return np.hstack(parts) - np.angle(E)[:, None]


@pytest.mark.parametrize(
    "records",
    [
        {},
        {"shunt": "4,'1',1,0,-20"},
        {"branch": "4,3,'1',0.01,0.2", "load": "4,'1',1,1,1,10,2"},
        {"branch": "4,3,'1',0.01,0.2", "status": 3},
        {"x31": 0.3},
        {"transformer": f"2,3,4,'B'\n{WINDINGS.format(0.22)}"},
    ],
    ids=["bare tertiary", "reactor", "meshed", "winding out", "tiny leg", "parallel"],
)
def test_the_trip_equals_a_new_network(solved, records):
    case = solved(**records)
    system = qbt.lift(qbt.swing_model(case, machines=MACHINES), outputs=np.eye(2))
    found = system.simulate(T, fault=FAULT, clear=0.11).outputs
    assert relative(found, run_with_a_new_network(case, 0.11)) < 1e-6


def test_a_reduced_model_keeps_the_trip_when_it_is_saved(solved, tmp_path):
    case = solved()
    system = qbt.lift(qbt.swing_model(case, machines=MACHINES), outputs=np.eye(2), faults=[FAULT])
    qbt.reduce(system, 2).save(tmp_path / "m.npz")
    run = qbt.load(tmp_path / "m.npz").simulate(T, fault=parse_fault("2:4-3-2/a"), clear=0.11)
    assert relative(run.outputs, run_with_a_new_network(case, 0.11)) < 1e-6


def test_spellings():
    assert parse_fault("6:6-8-9/1") == parse_fault("6:9-8-6-1") == qbt.Fault(6, trip=[8, 6, 9, "1"])
    assert parse_fault(":6-8-9").trip == (6, 8, 9)
    assert parse_fault(":6-8-10/T1").trip == (6, 8, 10, "T1")
    assert str(FAULT) == "short circuit at bus 2 and trip of transformer (2, 3, 4, 'A')"
    with pytest.raises(qbt.InputError, match="three different buses"):
        qbt.Fault(trip=(1, 2, 2, 1))


@pytest.mark.parametrize(
    ("records", "fault", "message"),
    [
        ({}, qbt.Fault(trip=(2, 3, 4)), r"write trip=\(2, 3, 4, 'A'\), or :2-3-4/A"),
        ({}, qbt.Fault(trip=(2, 4)), "three-winding transformer there"),
        ({}, qbt.Fault(trip=(2, 3, 4, "B")), "the circuits there are A"),
        ({}, qbt.Fault(trip=(1, 2, 99, 1)), "no three-winding transformer"),
        ({"branch": "4,3,'1',0,1"}, qbt.Fault(trip=(1, 4)), r"no branch \(1, 4\) in service$"),
        ({"status": 0}, FAULT, 'no three-winding transformer "A" in service'),
        ({"load": "4,'1',1,1,1,5"}, FAULT, "splits the grid: it cuts off bus 4"),
        ({}, qbt.Fault(trip=FAULT.trip, load=(4, 5)), "cuts off bus 4"),
    ],
)
def test_refusals(solved, records, fault, message):
    grid = qbt.swing_model(solved(**records), machines=MACHINES)
    with pytest.raises(qbt.InputError, match=message):
        qbt.lift(grid, faults=[fault])


def test_a_star_of_branches_in_another_format_is_found_by_position(solved):
    raw = solved(transformer=f"2,3,4,'B'\n{WINDINGS.format(0.22)}")
    tables = {"baseMVA": 100, "bus": raw.bus, "gen": raw.gen[:, :10], "branch": raw.branch[:, :13]}
    case = qbt.power_flow(tables)
    grid = qbt.swing_model(case, machines=MACHINES, frequency=50)
    fault = qbt.Fault(2, trip=(2, 3, 4, 1))
    found = qbt.lift(grid, outputs=np.eye(2)).simulate(T, fault=fault, clear=0.11).outputs
    assert relative(found, run_with_a_new_network(case, 0.11)) < 1e-6
