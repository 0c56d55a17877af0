"""Detailed grids: their start, their runs under every kind of fault, and what they report."""

import dataclasses
import pickle
from concurrent.futures import ProcessPoolExecutor
from multiprocessing import get_context

import numpy as np
import pytest
from scipy.integrate import solve_ivp

import qbt
from qbt.grid.network._power_flow import admittances, topology, voltages
from qbt.io import _columns as c
from tests.grid.detailed.records import ROUND, SEXS, everywhere, record
from tests.grids import quietly, relative, three_area_dyr

T = np.linspace(0, 2, 41)
FAULTS = [
    qbt.Fault(313),
    qbt.Fault(313, trip=0),
    qbt.Fault(trip=0),
    qbt.Fault(generator=(102, "G2")),
    qbt.Fault(102, generator=(102, "G2")),
    qbt.Fault(load=(313, 80)),
]


def plain_run(grid, fault, clear):
    """Classical machines by PSS/E's swing equation, with a dense network that is built anew."""
    network = grid.network
    case, at, y = network.case, network.form.at, 1 / network.impedance
    V = voltages(case, network.topology)
    rows = network.topology.gens[network.oscillator >= 0]
    S = (case.gen[rows, c.PG] + 1j * case.gen[rows, c.QG]) / case.base_mva
    E = V[at] + np.conj(S / V[at]) / y
    power = (E * np.conj(y * (E - V[at]))).real

    def bus_matrix(of):
        return admittances(of, topology(of))[0].toarray()

    Y = network.form.Y.toarray()
    shorted, after, running = Y.copy(), Y.copy(), np.ones(len(at))
    if fault.bus:
        shorted[(network.bus(fault.bus),) * 2] += 1 / 1e-4j
    if fault.trip is not None:
        branch = case.branch.copy()
        branch[fault.trip, c.BR_STATUS] = 0
        after += bus_matrix(dataclasses.replace(case, branch=branch)) - bus_matrix(case)
    if fault.load:
        bus = network.bus(fault.load[0])
        after[bus, bus] += fault.load[1] / case.base_mva / abs(V[bus]) ** 2
    if fault.generator:
        lost = list(zip(grid.bus, grid.machine_id, strict=True)).index(fault.generator)
        after[at[lost], at[lost]] -= y[lost]
        running[lost] = 0

    def solved(time, angles):
        matrix, on = (shorted, 1) if time < clear else (after, running)
        internal, injected = abs(E) * np.exp(1j * angles), np.zeros(len(Y), complex)
        np.add.at(injected, at, on * y * internal)
        return internal, np.linalg.solve(matrix, injected)

    def rhs(time, x):
        angles, n = np.split(x, 2)
        internal, bus_voltages = solved(time, angles)
        electrical = (internal * np.conj(y * (internal - bus_voltages[at]))).real
        torque = (power - electrical - grid.damping * n) / (1 + n)
        return np.append(grid.omega_r * n, torque / (2 * grid.inertia))

    X = solve_ivp(
        rhs, T[[0, -1]], np.append(np.angle(E), 0 * power), t_eval=T, rtol=1e-9, atol=1e-11
    ).y
    angles, speeds = np.split(X, 2)
    bus = network.bus(313)
    magnitude = [abs(solved(*pair)[1][bus]) - abs(V[bus]) for pair in zip(T, angles.T, strict=True)]
    return angles, grid.omega_r * speeds, magnitude, running > 0


@pytest.mark.parametrize("fault", FAULTS, ids=str)
def test_every_kind_of_fault_against_a_dense_network(built, fault):
    grid = quietly(built, everywhere(GENCLS=[4, 3]))
    clear = 0.07 if fault.bus else None
    angles, speeds, voltage, running = plain_run(grid, fault, clear or 0)
    run = qbt.lift(grid, outputs=["voltage:313"]).simulate(T, fault=fault, clear=clear, states=True)
    np.testing.assert_allclose(run.angles[running], angles[running], atol=1e-5)
    np.testing.assert_allclose(run.frequencies[running], speeds[running], atol=1e-5)
    np.testing.assert_allclose(run.outputs[0], voltage, atol=1e-6)


def test_the_grid_rests_until_it_is_disturbed(grid):
    outputs = ["voltage:313", "field:101", "power:102", "coi_frequency", "angle:301"]
    assert abs(qbt.lift(grid, outputs=outputs).simulate([0, 5]).outputs).max() < 1e-8


def test_a_load_input_is_the_fault_of_the_same_size(grid):
    system = qbt.lift(grid, inputs=["load:313"], outputs=["voltage:313", "power:101"])
    by_fault = system.simulate(T, fault=qbt.Fault(load=(313, 50))).outputs
    assert relative(system.simulate(T, [0.5]).outputs, by_fault) < 1e-6


def test_a_run_in_pieces_is_the_same(grid, monkeypatch):
    system = qbt.lift(grid, outputs=["voltage:313", "angle:101", "field:301"])
    wanted = system.simulate(T, fault=qbt.Fault(313), clear=0.07).outputs
    monkeypatch.setattr("qbt.grid.detailed._simulator._PIECE", 7 * grid.plant.size)
    assert relative(system.simulate(T, fault=qbt.Fault(313), clear=0.07).outputs, wanted) < 1e-5


def test_a_unit_that_trips_gives_no_power(grid):
    system = qbt.lift(grid, outputs=["power:102/G2"])
    run = system.simulate(T, fault=qbt.Fault(generator=(102, "G2")))
    given = grid.network.case.gen[grid.network.unit(102, "G2"), c.PG]
    np.testing.assert_allclose(run.outputs, -given / 100, rtol=1e-6)


def test_an_exciter_with_integral_action_follows_its_reference(grid):
    system = qbt.lift(grid, inputs=["vref:102/G1", "vref:102/G2"], outputs=["voltage:102"])
    assert system.simulate([0, 60], [0.01, 0.01], rtol=1e-6).outputs[0, 1] == pytest.approx(
        0.01, 1e-2
    )


def test_a_start_from_angles_and_an_implicit_integrator(grid):
    system, start = qbt.lift(grid), grid.equilibrium + 0.01 * np.arange(8)
    runs = [
        system.simulate(T[:9], angles=start, states=True, integrator=name, rtol=1e-6)
        for name in ("dopri5", "radau")
    ]
    np.testing.assert_allclose(runs[0].angles[:, 0], start)
    assert relative(runs[1].frequencies, runs[0].frequencies) < 1e-4


def test_the_clearing_time_is_the_limit_of_simulate(grid):
    system, fault = qbt.lift(grid), qbt.Fault(101)
    seconds = qbt.critical_clearing_time(system, fault)
    for clear, kinds in (seconds - 1e-3, []), (seconds + 2e-3, ["synchronism"]):
        run = quietly(system.simulate, np.linspace(0, 3 + clear, 301), fault=fault, clear=clear)
        assert [diagnostic.kind for diagnostic in run.diagnostics] == kinds


@pytest.mark.parametrize(
    "event", [qbt.Fault(generator=303), qbt.Fault(generator=(102, "G1"))], ids=str
)
def test_the_frequency_settles_where_a_long_run_ends(grid, event):
    system = qbt.lift(grid)
    response = quietly(qbt.frequency_response, system, event)
    last = system.simulate([0, 400], fault=event, rtol=1e-6).outputs[0, -1] / (2 * np.pi)
    assert response.settled - 60 == pytest.approx(last, abs=1e-4)
    assert response.nadir <= response.settled + 1e-3 < 60 and response.rocof < 0


def test_screenings_run_anywhere_and_resume(grid, tmp_path):
    first = qbt.screen(grid, [101, 313], csv=tmp_path / "a.csv")
    again = quietly(
        qbt.screen, pickle.loads(pickle.dumps(grid)), [101, 313], csv=tmp_path / "a.csv"
    )
    assert [row.seconds for row in again.rows] == [row.seconds for row in first.rows]
    assert {row.model for row in first.rows} == {"full"}
    wanted = qbt.screen_units(grid, ["303"]).rows[0].nadir
    with ProcessPoolExecutor(1, get_context("spawn")) as pool:
        assert qbt.screen_units(grid, ["303"], executor=pool).rows[0].nadir == wanted


def test_unknown_devices_hold_their_outputs_and_are_counted(built):
    plain = everywhere(GENROU=ROUND)
    unknown = record("101 1", "EXBAS", [1, 2]) + record("301 1", "WSHYGP", [1, 2])
    with pytest.warns(qbt.QbtWarning, match=r"\d % of the MVA .* \(.*EXBAS") as caught:
        grid = built(plain + unknown)
    assert len(caught) == 1
    assert {row.model for row in grid.treatments if not row.as_written} >= {"EXBAS", "WSHYGP"}
    run = qbt.lift(grid, outputs=["field:101"]).simulate(T, fault=qbt.Fault(313), clear=0.05)
    assert not run.outputs.any()


@pytest.mark.filterwarnings("ignore:.*not modelled as written")
def test_a_limit_that_the_start_would_pass_is_named(built):
    text = everywhere(GENROU=ROUND) + record("301 1", "SEXS", [*SEXS[:5], 1.2])
    with pytest.warns(
        qbt.QbtWarning, match=r"moved to the start value: SEXS at 301 \(EMAX: 1.2 to"
    ):
        grid = built(text)
    system = qbt.lift(grid, inputs=["vref:301"], outputs=["field:301"])
    assert abs(system.simulate(T, [0.05]).outputs).max() < 1e-8
    assert system.simulate(T, [-0.05]).outputs.min() < -0.1


@pytest.mark.parametrize(
    ("extra", "message"),
    [
        (record("301 1", "SEXS", SEXS[:5]), "line 9: SEXS has 5 values, but needs 6"),
        (record("301 1", "SEXS", [0.2, 10, 60, -1, -5, 6]), "line 9: .*TE must not be negative"),
        (record("301 1", "SEXS", [0.2, 10, 60, 0.1, 6, -5]), "line 9: .*EMIN is above EMAX"),
        (record("301 1", "SEXS", [0.2, 10, 0, 0.1, -5, 6]), "line 9: .*(no state of rest|K)"),
        (record("301 1", "GENROU", [*ROUND[:11], 0.4, 0, 0]), "line 9: .*leakage"),
    ],
)
def test_values_that_cannot_be_right_are_refused_with_their_line(built, extra, message):
    with pytest.raises(qbt.InputError, match=message):
        quietly(built, everywhere(GENROU=ROUND) + extra)


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda grid: qbt.swing_model("case9", "detailed"), "needs a DYR file"),
        (lambda grid: qbt.lift(grid, about="flat"), "equilibrium only"),
        (lambda grid: qbt.lift(grid, inputs=["vref:102"]), "needs one machine.*G1, G2"),
        (lambda grid: qbt.lift(grid, inputs=["load:9"]), "no bus 9"),
        (lambda grid: qbt.lift(grid, outputs=["volts:101"]), "voltage:BUS"),
        (lambda grid: qbt.lift(grid).simulate([0, 1e9]), "beyond a grid's limit"),
    ],
)
def test_refusals(grid, call, message):
    with pytest.raises(qbt.InputError, match=message):
        call(grid)


def test_governors_can_be_left_out(built, grid):
    assert quietly(built, three_area_dyr(), governors=False).governed == 0 < grid.governed
