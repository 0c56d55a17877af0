"""Faults and clearing times."""

import math

import numpy as np
import pytest
from pypower.makeYbus import makeYbus
from scipy.integrate import solve_ivp

import qbt
from benchmarks import study
from tests.grids import five_bus, relative

T = np.linspace(0, 1, 51)
MACHINES = np.array([[0.1, 15, 6], [0.2, 5, 3], [0.14, 8, 3]])
FAULTS = [qbt.Fault(35, impedance=0.01 + 0.02j), qbt.Fault(20, trip=(40, 20)), qbt.Fault(trip=1)]


def kron_reduced_run(fault, clear):
    """The EN model of the five-bus grid, with each network built and reduced anew."""
    case = qbt.power_flow(five_bus())
    row = {number: k for k, number in enumerate(case.bus[:, 0])}
    bus, at = case.bus.copy(), [row[number] for number in case.gen[:, 0]]
    bus[:, 0] = range(5)
    V, S = bus[:, 7] * np.exp(1j * np.deg2rad(bus[:, 8])), case.gen[:, 1:3] @ [0.01, 0.01j]
    (x, J, D), y = MACHINES.T, 1 / (1j * MACHINES[:, 0])
    E, state, parts = V[at] + 1j * x * np.conj(S / V[at]), None, []
    for during, span in (True, (0, clear)), (False, (clear, 1)):
        branch = case.branch.copy()
        branch[:, :2] = np.vectorize(row.get)(branch[:, :2])
        if not during and fault.trip is not None:
            branch[4 if isinstance(fault.trip, tuple) else fault.trip, 10] = 0
        Yb = makeYbus(100, bus, branch)[0].toarray() + np.diag(
            bus[:, 2:4] @ [0.01, -0.01j] / abs(V) ** 2
        )
        Yb[at, at] += y
        if during and fault.bus is not None:
            Yb[row[fault.bus], row[fault.bus]] += 1 / fault.impedance
        Y = np.diag(y) - y[:, None] * np.linalg.inv(Yb)[np.ix_(at, at)] * y

        def rhs(_, s, Y=Y):
            e = abs(E) * np.exp(1j * s[:3])
            return np.append(
                s[3:], (120 * np.pi * (S.real - (e * np.conj(Y @ e)).real) - D * s[3:]) / (2 * J)
            )

        start = np.append(np.angle(E), np.zeros(3)) if state is None else state
        solution = solve_ivp(rhs, span, start, "DOP853", dense_output=True, rtol=1e-11, atol=1e-12)
        state = solution.y[:, -1]
        parts.append(solution.sol(T[(clear >= T) == during])[:3])
    return np.hstack(parts) - np.angle(E)[:, None]


@pytest.mark.parametrize("form", ["rows", "network"])
@pytest.mark.parametrize("fault", FAULTS, ids=str)
def test_low_rank_changes_equal_a_new_network(form, fault, monkeypatch):
    grid = qbt.swing_model(five_bus(), machines=MACHINES, coupling=form)
    rom = qbt.reduce(qbt.lift(grid, outputs=np.eye(3), faults=FAULTS), 3)
    monkeypatch.setattr("qbt.linalg._sparse_lu.splu", None)
    for model in qbt.lift(grid, outputs=np.eye(3)), rom:
        found = model.simulate(T, fault=fault, clear=0.11).outputs
        assert relative(found, kron_reduced_run(fault, 0.11)) < 1e-6


def test_reduced_trip_and_outage():
    faults = [qbt.Fault(89, trip=(89, 92, 2)), qbt.Fault(trip=(85, 89))]
    system = qbt.lift(study.grid("case118", "sm"), outputs=[89], faults=faults)
    rom = qbt.reduce(system, 40)
    for fault, clear in zip(faults, (0.1, None), strict=True):
        runs = (model.simulate(study.T, fault=fault, clear=clear) for model in (rom, system))
        assert qbt.l2_error(*runs) < 2e-3


@pytest.mark.parametrize(
    ("fault", "message"),
    [
        (lambda: qbt.Fault(999), "no bus 999"),
        (lambda: qbt.Fault(8, trip=(9, 10)), "bus 9 to bus 10 splits the grid"),
        (lambda: qbt.Fault(8, trip=(1, 118)), "no branch"),
        (lambda: qbt.Fault(8, trip=(89, 92)), "2 parallel branches"),
        (lambda: qbt.Fault(8, impedance=0), "must not be zero"),
        (lambda: qbt.Fault(8.5), "bus must be"),
        (qbt.Fault, "needs a bus"),
        (lambda: 8, "expected a Fault"),
    ],
)
def test_wrong_faults_are_named(fault, message):
    with pytest.raises(qbt.InputError, match=message):
        qbt.lift(study.grid("case118", "en"), faults=[fault()])


def test_a_fault_that_the_model_was_not_built_for():
    rom = qbt.reduce(qbt.lift(qbt.swing_model("case9"), faults=[qbt.Fault(4)]), 3)
    with pytest.raises(qbt.InputError, match="not built for the short circuit at bus 5, only for"):
        rom.simulate(T, fault=qbt.Fault(5), clear=0.1)
    with pytest.raises(qbt.InputError, match="needs clear"):
        rom.simulate(T, fault=qbt.Fault(4))


def test_clearing_time_follows_the_equal_area_criterion():
    bus = [[1, 2, *np.zeros(5), 1, 0, 1, 1, 2, 0], [2, 3, *np.zeros(5), 1, 0, 1, 1, 2, 0]]
    gen = [[k, p, 0, 999, -999, 1, 100, 1, 999, -999] for k, p in ((1, 80), (2, -80))]
    case = {"baseMVA": 100, "bus": bus, "gen": gen, "branch": [[1, 2, 0, 0.3, *np.zeros(6), 1]]}
    grid = qbt.swing_model(case, machines=[[0.2, 4, 0], [1e-4, 1e6, 0]])
    start = grid.equilibrium[0] - grid.equilibrium[1]
    critical = math.acos((math.pi - 2 * start) * math.sin(start) - math.cos(start))
    wanted = math.sqrt(4 * 4 * (critical - start) / (grid.omega_r * 0.8))
    found = qbt.critical_clearing_time(qbt.lift(grid), qbt.Fault(1, impedance=1e-8j))
    assert found <= wanted < found + 1e-3


def test_reduced_clearing_time_watches_machines_that_are_no_output():
    fault = qbt.Fault(89)
    system = qbt.lift(study.grid("case118", "sm"), outputs=["frequency:1"], faults=[fault])
    full, reduced = (qbt.critical_clearing_time(m, fault) for m in (system, qbt.reduce(system, 40)))
    assert 0.1 < full < 1 and abs(reduced - full) < 2.5e-3


@pytest.mark.parametrize("form", [None, "sampled"])
def test_a_shorter_fault_that_a_later_swing_loses_is_named(form):
    grid, fault = study.grid("case39", "sm", 0.25), qbt.Fault(26)
    system = qbt.lift(grid, faults=[fault])
    model = qbt.reduce(system, len(grid.bus), form=form) if form else system
    with pytest.warns(qbt.QbtWarning, match="survived for 281 ms, but lost for a shorter 261 ms"):
        assert qbt.critical_clearing_time(model, fault) == 0.281
    t = np.linspace(0, 3, 301)
    system.simulate(t, fault=fault, clear=0.281)  # a warning would be an error
    with pytest.warns(qbt.QbtWarning, match="synchronism"):
        system.simulate(t, fault=fault, clear=0.261)


def test_confirming_names_a_shorter_fault_that_is_lost(tmp_path):
    grid = study.grid("case39", "sm", 0.25)
    for _ in "fresh", "from the journal":
        table = qbt.screen(grid, [26, 39], confirm=2, csv=tmp_path / "a.csv")
        assert {row.fault.bus: row.lost_at for row in table.rows} == {26: 0.261, 39: None}
        assert "lost at 261 ms too" in (tmp_path / "a.csv").read_text("utf-8")


def test_always_and_never_stable():
    system = qbt.lift(qbt.swing_model("case9"))
    with pytest.warns(qbt.QbtWarning, match="stable for any duration"):
        assert qbt.critical_clearing_time(system, qbt.Fault(5, impedance=10)) == math.inf
    case = five_bus()
    case["branch"] = np.vstack([case["branch"], [40, 400, 0, 9, *np.zeros(6), 1, -360, 360]])
    with pytest.warns(qbt.QbtWarning, match="stable for no duration"):
        assert (
            qbt.critical_clearing_time(qbt.lift(qbt.swing_model(case)), qbt.Fault(40, trip=5)) == 0
        )
    with pytest.raises(qbt.InputError, match="equilibrium"):
        qbt.critical_clearing_time(qbt.lift(system.grid, about="flat"), qbt.Fault(5))
