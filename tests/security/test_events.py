"""Losses of units, steps of load, infinite buses, identifiers, and the frequency response."""

import csv
import math

import numpy as np
import pytest
from pypower.makeYbus import makeYbus
from scipy.integrate import solve_ivp

import qbt
from tests.grids import five_bus, quietly, relative, three_area

T = np.linspace(0, 1, 51)
MACHINES = np.array([[0.1, 15, 6], [0.2, 5, 3], [0.14, 8, 3]])


def rebuilt_run(fault, clear):
    """The five-bus grid's angles and speeds, with the network built anew without the unit."""
    case = qbt.power_flow(five_bus())
    row = {number: k for k, number in enumerate(case.bus[:, 0])}
    bus, branch, at = case.bus.copy(), case.branch.copy(), [row[n] for n in case.gen[:, 0]]
    bus[:, 0], branch[:, :2] = range(5), np.vectorize(row.get)(branch[:, :2])
    V, S = bus[:, 7] * np.exp(1j * np.deg2rad(bus[:, 8])), case.gen[:, 1:3] @ [0.01, 0.01j]
    x, J, D = MACHINES.T
    E, parts = V[at] + 1j * x * np.conj(S / V[at]), []
    state = np.append(np.angle(E), np.zeros(3))
    for during, span in (True, (0, clear)), (False, (clear, 1)):
        y = np.where(during | (case.gen[:, 0] != (fault.generator or [0])[0]), 1 / (1j * x), 0)
        shunts = bus[:, 2:4] @ [0.01, -0.01j] / abs(V) ** 2
        shunts[at] += y
        if during and fault.bus:
            shunts[row[fault.bus]] += 1 / fault.impedance
        if not during and fault.load:
            shunts[row[fault.load[0]]] += fault.load[1] / 100 / abs(V[row[fault.load[0]]]) ** 2
        branch[4, 10] = during or not fault.trip
        Z = np.linalg.inv(makeYbus(100, bus, branch)[0].toarray() + np.diag(shunts))
        Y = np.diag(y) - y[:, None] * Z[np.ix_(at, at)] * y

        def rhs(_, s, Y=Y):
            e = abs(E) * np.exp(1j * s[:3])
            power = S.real - (e * np.conj(Y @ e)).real
            return np.append(s[3:], (120 * np.pi * power - D * s[3:]) / (2 * J))

        solution = solve_ivp(rhs, span, state, "DOP853", dense_output=True, rtol=1e-11, atol=1e-12)
        state = solution.y[:, -1]
        parts.append(solution.sol(T)[:, (clear > T) == during])
    return np.hstack(parts) - np.append(np.angle(E), np.zeros(3))[:, None]


@pytest.mark.parametrize(
    "fault",
    [
        qbt.Fault(generator=(400, 1)),
        qbt.Fault(load=(35, 40)),
        qbt.Fault(40, generator=400),
        qbt.Fault(20, trip=(20, 40), generator=(400, "1"), load=(40, -30)),
    ],
    ids=str,
)
def test_events_equal_a_new_network(fault):
    grid, clear = qbt.swing_model(five_bus(), machines=MACHINES), 0.07 if fault.bus else None
    system = qbt.lift(grid, outputs=["coi_frequency", "relative_angle:10"], faults=[fault])
    wanted, running = rebuilt_run(fault, clear or 1e-14), [0, 2] if fault.generator else [0, 1, 2]
    J, after = MACHINES[running, 1], (clear or 0) < T
    outputs = J @ wanted[3:][running] / J.sum(), wanted[0] - wanted[running].mean(axis=0)
    for model in system, qbt.reduce(system, 3), qbt.reduce(system, 3, form="sampled"):
        for states in False, True:
            run = model.simulate(T, fault=fault, clear=clear, states=states)
            assert relative(run.outputs[:, after], np.array(outputs)[:, after]) < 1e-6
        assert relative(run.frequencies[running], wanted[3:][running]) < 1e-6
        assert (np.ptp(run.angles[1, after]) == 0) == bool(fault.generator)


def test_a_tripped_machine_leaves_the_test_of_synchronism():
    system = qbt.lift(qbt.swing_model(five_bus(), machines=MACHINES))
    alone, tripped = (
        qbt.critical_clearing_time(system, qbt.Fault(400, generator=unit), longest=0.9)
        if unit is None
        else quietly(
            qbt.critical_clearing_time, system, qbt.Fault(400, generator=unit), longest=0.9
        )
        for unit in (None, 400)
    )
    assert alone < 0.9 and tripped == math.inf


def test_the_figures_of_a_frequency_response():
    grid, event = three_area(), qbt.Fault(generator=(102, "g2"))
    system = qbt.lift(grid, outputs=["coi_frequency"], faults=[event])
    t = np.linspace(0, 20, 20001)
    hertz = 60 + quietly(system.simulate, t, fault=event).outputs[0] / (2 * np.pi)
    slopes = np.gradient(hertz, t)
    found = quietly(qbt.frequency_response, system, event)
    assert (found.nadir, found.nominal) == (pytest.approx(hertz.min(), abs=1e-5), 60)
    assert found.nadir_time == pytest.approx(t[hertz.argmin()], abs=0.011)
    assert found.rocof == pytest.approx(slopes.min(), rel=1e-3) and 59 < found.nadir < found.settled
    for form in "quadratic", "sampled":
        other = quietly(qbt.frequency_response, quietly(qbt.reduce, system, 7, form=form), event)
        np.testing.assert_allclose(
            [other.nadir, other.settled], [found.nadir, found.settled], atol=1e-3
        )


def test_a_frequency_that_nothing_stops_or_that_still_falls():
    event = qbt.Fault(load=(313, 20))
    with pytest.warns(qbt.QbtWarning, match="no governor and no damping"):
        found = qbt.frequency_response(qbt.lift(three_area(governors=False)), event)
    assert (found.settled, found.nadir_time) == (-math.inf, 20)
    with pytest.warns(qbt.QbtWarning, match="not reached its nadir"):
        qbt.frequency_response(qbt.lift(three_area()), event, duration=0.5)


def test_growing_swings_and_a_frequency_that_goes_the_wrong_way_are_said():
    with pytest.warns(qbt.QbtWarning) as caught:
        qbt.frequency_response(qbt.lift(three_area()), qbt.Fault(load=(313, 50)), duration=70)
    assert any("the swings grow" in str(warning.message) for warning in caught)
    case = five_bus()
    case["gen"][1, 1], case["gen"][1, 5] = 1, 1.12  # it gives little power, but holds the voltage
    system = qbt.lift(qbt.swing_model(case, machines=MACHINES * [1, 1, 10]))
    with pytest.warns(qbt.QbtWarning, match="other side of nominal"):
        found = qbt.frequency_response(system, qbt.Fault(generator=400))
    assert found.nadir == 60 < found.settled


@pytest.mark.parametrize(("bus", "power", "felt"), [(301, 560, 168), (101, 482, None)])
def test_a_loss_that_mostly_sheds_load_is_said(tmp_path, bus, power, felt):
    grid, event = three_area(), qbt.Fault(generator=bus)
    system = qbt.lift(grid, outputs=["coi_frequency"], faults=[event])
    slope = system.simulate([0, 1e-4], fault=event).outputs[0, 1] / 1e-4 / grid.omega_r
    braking = -200 * grid.inertia[grid.bus != bus].sum() * slope
    assert braking == pytest.approx(felt, abs=1) if felt else braking > power / 2
    quietly(qbt.reduce, system, 7, form="sampled").save(tmp_path / "rom.npz")
    for model in system, qbt.load(tmp_path / "rom.npz"):
        with pytest.warns(qbt.QbtWarning) as caught:
            qbt.frequency_response(model, event)
        said = any(f"MW of the {power} MW" in str(warning.message) for warning in caught)
        assert said == bool(felt)
    (row,) = quietly(qbt.screen_units, grid, [bus]).rows
    assert ("too hopeful" in row.note) == bool(felt)


def test_a_lasting_change_alone_has_no_duration_to_speak_of():
    (row,) = quietly(qbt.screen, three_area(), [qbt.Fault(generator=101)]).rows
    assert (row.seconds, row.note) == (math.inf, "keeps synchronism")


def test_a_loss_that_ends_synchronism_ranks_first():
    case = five_bus()
    case["branch"][[0, 1], 3], case["bus"][0, 2], case["gen"][1:, 1] = 2.5, 400, (110, 120)
    case["gen"] = np.vstack([case["gen"], [10, 390, *case["gen"][0, 2:]]])
    grid = quietly(qbt.swing_model, case, machines={"x_d": 0.02, "H": 15.0, "D": 30.0})
    rows = quietly(qbt.screen_units, grid, ["400", "10/2", (20, 1)]).rows
    assert rows[0].lost and "loses synchronism" in rows[0].note and rows[0].megawatts == 390


def test_a_netted_unit_is_a_negative_load():
    grid = three_area()
    assert 203 not in grid.bus and grid.machine_id[:3] == ("1", "G1", "G2")
    lost, loaded = (
        quietly(qbt.frequency_response, qbt.lift(grid), event).nadir - 60
        for event in (qbt.Fault(generator=203), qbt.Fault(load=(203, 150)))
    )
    assert lost == pytest.approx(loaded, rel=0.05)
    with pytest.warns(qbt.QbtWarning) as caught:
        qbt.swing_model("three_area.raw", machines="three_area.dyr")
    (message,) = (str(warning.message) for warning in caught)
    assert "negative loads: 1 REGCA1 (220 MVA)" in message and "damper windings" in message


def test_screening_units(tmp_path):
    grid = three_area()
    full = quietly(qbt.screen_units, grid, confirm=2, csv=tmp_path / "a.csv")
    reduced = quietly(qbt.screen_units, grid, order=7)
    wanted = [quietly(qbt.frequency_response, qbt.lift(grid), row.fault).nadir for row in full.rows]
    nadirs = [row.nadir for row in full.rows]
    assert nadirs == pytest.approx(wanted, abs=1e-7) and nadirs == sorted(nadirs)
    assert [row.confirmed for row in full.rows] == nadirs[:2] + [None] * 7
    for row, nadir in zip(reduced.rows, wanted, strict=True):
        assert row.model == "reduced" and row.nadir - 60 == pytest.approx(nadir - 60, rel=0.01)
    first = next(csv.DictReader((tmp_path / "a.csv").read_text().splitlines()))
    assert (first["bus"], first["name"], first["power [MW]"][:5]) == ("101", "ALDER G", "482.0")
    assert "valves pass their limits" in first["note"]
    assert quietly(qbt.screen_units, grid, confirm=2, csv=tmp_path / "a.csv").rows == full.rows


def test_identifiers_and_names():
    grid = three_area()
    system = qbt.lift(grid, outputs=["frequency:102/g2", "angle:102"])
    assert system.output_labels[0] == "frequency at bus 102/G2 (BIRCH G) [rad/s]"
    assert np.flatnonzero(system.C[0]).tolist() == [len(grid.bus) + 2]
    assert qbt.Fault(trip=(113, 111, "2 ")) == qbt.Fault(trip=(111, 113, 2))
    for fault, message in (
        (qbt.Fault(trip=(111, 113, "A")), "circuits there are 1, 2"),
        (qbt.Fault(generator=102), "ids there are G1, G2"),
        (qbt.Fault(generator=(102, "G3")), "no unit G3"),
        (qbt.Fault(load=(999, 5)), "no bus 999"),
    ):
        with pytest.raises(qbt.InputError, match=message):
            system.simulate(T, fault=fault)


def test_a_place_keeps_its_meaning_beside_units_that_are_off():
    case = five_bus()
    case["gen"] = case["gen"][[0, 1, 1, 1, 2]]
    case["gen"][1, 7], case["gen"][2:4, 1] = 0, 30
    grid = qbt.swing_model(case)
    assert grid.machine_id == ("1", "2", "3", "1")
    with pytest.warns(qbt.QbtWarning, match="counts the units in service"):
        C = qbt.lift(grid, outputs=["400/1", "400/2", "400/3"]).C
    assert C.argmax(axis=1).tolist() == [1, 2, 2]


def test_an_infinite_bus_holds_its_angle(tmp_path):
    bus = [[1, 2, *np.zeros(5), 1, 0, 1, 1, 2, 0], [2, 3, *np.zeros(5), 1, 0, 1, 1, 2, 0]]
    gen = [[k, p, 0, 999, -999, 1, 100, 1, 999, -999] for k, p in ((1, 80), (2, -80))]
    case = {"baseMVA": 100, "bus": bus, "gen": gen, "branch": [[1, 2, 0, 0.3, *np.zeros(6), 1]]}
    machine = "1 'GENSAL' 1 5 .05 .1 4 0 1 .7 .2 .1 .1 .1 .3 /"
    (tmp_path / "a.dyr").write_text(f"{machine}\n2 'GENCLS' 1 0 0 /")
    grid, fault = (
        quietly(qbt.swing_model, case, machines=tmp_path / "a.dyr"),
        qbt.Fault(1, impedance=1e-8j),
    )
    start = grid.equilibrium[0] - grid.equilibrium[1]
    critical = math.acos((math.pi - 2 * start) * math.sin(start) - math.cos(start))
    wanted = math.sqrt(4 * 4 * (critical - start) / (grid.omega_r * 0.8))
    system = qbt.lift(grid, inputs=[1], outputs=[1, 2], faults=[fault])
    for model in system, qbt.reduce(system), qbt.reduce(system, form="sampled"):
        assert 0 <= wanted - qbt.critical_clearing_time(model, fault) < 1e-3
        assert abs(model.simulate(T, [0.1]).outputs[1]).max() < 1e-12
    assert qbt.frequency_response(system, qbt.Fault(load=(1, 5))).settled == 60


@pytest.mark.parametrize("form", ["quadratic", "sampled"])
def test_an_infinite_bus_in_a_truncated_model(tmp_path, form):
    case = qbt.load_case("case118")
    records = [f"{bus:.0f} 'GENCLS' 1 {0 if bus == 69 else 9} 30 /" for bus in case.gen[:, 0]]
    (tmp_path / "a.dyr").write_text("\n".join(records))
    grid = quietly(qbt.swing_model, case, machines=tmp_path / "a.dyr")
    system = qbt.lift(grid, inputs=[89], outputs=[69, 89])
    rom = qbt.reduce(system, 20, form=form, measure=True)
    assert abs(rom.simulate(T, [0.5]).outputs[0]).max() < 1e-10 and rom.errors.max() < 1e-2


@pytest.mark.parametrize("base", [1, 1000])
def test_results_do_not_depend_on_the_base(base):
    case, ratio = five_bus(), base / 100
    other = case | {"baseMVA": base, "branch": case["branch"].copy()}
    other["branch"][:, 2:5] *= [ratio, ratio, 1 / ratio]
    faults = {"default": (qbt.Fault(35), qbt.Fault(35))}
    faults["given"] = qbt.Fault(35, impedance=1e-4j / ratio), qbt.Fault(35, impedance=1e-4j)
    for pair in faults.values():
        runs = [
            qbt.reduce(qbt.lift(qbt.swing_model(c, "sm"), inputs=[20], faults=[f]), 4).simulate(
                T, [10 / c["baseMVA"]], fault=f, clear=0.05
            )
            for c, f in zip((case, other), pair, strict=True)
        ]
        assert qbt.l2_error(*runs) < 1e-6


@pytest.mark.parametrize("form", [None, "quadratic", "sampled"])
def test_lost_synchronism_is_said(form):
    fault = qbt.Fault(2)
    system = qbt.lift(qbt.swing_model("case9", machines={"D": 0.0}), faults=[fault])
    model = qbt.reduce(system, 3, form=form) if form else system
    seconds, t = qbt.critical_clearing_time(model, fault), [0, 2]
    model.simulate(t, fault=fault, clear=0.9 * seconds)
    with pytest.warns(qbt.QbtWarning, match=r"loses synchronism: by t = 0\.\d+, the oscillator \d"):
        model.simulate(t, fault=fault, clear=1.2 * seconds)


def test_the_default_order_rises_until_a_nadir_agrees(monkeypatch):
    """On this lightly damped grid, order 36 leaves every nadir 5 % too hopeful."""
    rng, count = np.random.default_rng(0), len(qbt.load_case("case3012wp").gen)
    table = {"R": rng.uniform(0.04, 0.06, count), "T": rng.uniform(0.3, 2, count), "D": 2.0}
    grid = quietly(qbt.swing_model, "case3012wp", machines=table)
    units = [(grid.bus[i], grid.machine_id[i]) for i in np.argsort(-grid.mechanical_power)[:6]]
    monkeypatch.setattr("qbt.grid.reduced._local.SampledLocalModels.build_cost", lambda _: 1)
    plain = quietly(qbt.screen_units, grid, units, order=36, confirm=1).rows[0]
    rows = quietly(qbt.screen_units, grid, [*units, (1, "none")], confirm=2).rows
    assert plain.nadir - plain.confirmed > 2e-3 and rows[-1].error
    assert all(r.model == "reduced" and abs(r.nadir - r.confirmed) < 1e-3 for r in rows[:2])
    monkeypatch.setattr("qbt.security._units._MOST", 1)
    assert quietly(qbt.screen_units, grid, units).rows[0].nadir == plain.confirmed


@pytest.mark.parametrize(("damping", "seconds"), [({}, 0.342), ({"D": 2}, 0.170)])
def test_the_manuals_example_of_estimated_damping(damping, seconds):
    machines = {"x_d": [0.0608, 0.1198, 0.1813], "H": [23.64, 6.4, 3.01], **damping}
    system = qbt.lift(qbt.swing_model("case9", machines=machines))
    assert qbt.critical_clearing_time(system, qbt.Fault(8, trip=(8, 9))) == pytest.approx(seconds)
