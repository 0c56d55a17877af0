"""Reduced detailed grids, against the true model with its limits."""

import pickle

import numpy as np
import pytest
import scipy.io

import qbt
from benchmarks import study
from qbt.systems._reduced import changed
from tests.grid.detailed.records import ROUND, SEXS, everywhere, record
from tests.grids import DATA, quietly, relative

T = np.linspace(0, 10, 201)
INPUTS = ["load:313", "vref:101/1"]
OUTPUTS = ["coi_frequency", "relative_angle:301", "voltage:313"]
PULSE = qbt.Steps([0.2, 1], [[0.1, 0.002], [0, 0]])
LOAD = qbt.Fault(load=(101, 8))


@pytest.fixture(scope="module")
def system(grid):
    return qbt.lift(grid, inputs=INPUTS, outputs=OUTPUTS, faults=[LOAD])


@pytest.fixture(scope="module")
def rom(system):
    return qbt.reduce(system, 36)


@pytest.mark.parametrize(("method", "order"), [("balanced", 36), ("empirical", 36), ("pod", 70)])
def test_each_method_follows_a_run_that_is_no_probe(system, method, order):
    rom = qbt.reduce(system, order, method=method)
    assert rom.order == len(rom.A) == order
    assert study.worst(rom.simulate(T, PULSE), system.simulate(T, PULSE)) < 2e-2


def test_the_quadratic_model_beats_its_linear_part(system, rom):
    linear = qbt.interop.from_pymor(qbt.interop.to_lti(rom))
    u = [0.4, 0]
    wanted = system.simulate(T, u)
    errors = [study.worst(quietly(model.simulate, T, u), wanted) for model in (rom, linear)]
    assert errors[0] < errors[1] / 3


def test_a_tolerance_is_met_on_each_output(system):
    rom = qbt.reduce(system, tol=2e-2)
    assert rom.errors.max() <= 2e-2 and rom.order < 40


def test_a_lasting_step_of_load_runs_and_other_faults_are_refused(grid, system, rom):
    for fault in LOAD, qbt.Fault(load=(313, 10)):
        assert study.worst(rom.simulate(T, fault=fault), system.simulate(T, fault=fault)) < 2e-2
    found, wanted = (quietly(qbt.frequency_response, model, LOAD) for model in (rom, system))
    assert found.nadir - 60 == pytest.approx(wanted.nadir - 60, rel=2e-2)
    assert found.settled - 60 == pytest.approx(wanted.settled - 60, rel=2e-2)

    for fault in qbt.Fault(313), qbt.Fault(trip=0), qbt.Fault(generator=303):
        with pytest.raises(qbt.InputError, match="on the full model"):
            rom.simulate(T, fault=fault, clear=0.1)
        with pytest.raises(qbt.InputError, match="on the full model"):
            qbt.reduce(qbt.lift(grid, faults=[fault]), 10)
    with pytest.raises(qbt.InputError, match='"load:102"'):
        rom.simulate(T, fault=qbt.Fault(load=(102, 10)))


def test_a_small_model_knows_where_the_frequency_settles(grid):
    system = qbt.lift(grid, inputs=["load:313"], outputs=["coi_frequency"])
    step = qbt.Fault(load=(313, 5))
    found, wanted = (
        quietly(qbt.frequency_response, model, step) for model in (qbt.reduce(system, 8), system)
    )
    assert found.settled - 60 == pytest.approx(wanted.settled - 60, rel=2e-2)


def test_without_governors_the_frequency_never_settles(built):
    grid = quietly(built, everywhere(GENCLS=[4, 0]))
    rom = quietly(qbt.reduce, qbt.lift(grid, inputs=["load:313"]), 12)
    assert quietly(qbt.frequency_response, rom, qbt.Fault(load=(313, 1))).settled == -np.inf


def test_a_run_far_longer_than_the_probes_is_reported(grid):
    system = qbt.lift(grid, inputs=["load:313"], outputs=["coi_frequency"])
    long = {"t": np.linspace(0, 60, 601), "u": [0.05]}
    rom = qbt.reduce(system, tol=2e-2)
    assert "worst run of 10 s" in repr(rom)
    with pytest.warns(qbt.QbtWarning, match="lasts 60 s, but the reduced model was made for 10"):
        assert rom.simulate(**long).diagnostics[0].kind == "horizon"
    with pytest.warns(qbt.QbtWarning, match="made for 10 s"):
        qbt.ensemble(rom, long["t"], [long["u"]])

    patient = qbt.reduce(system, tol=2e-2, probes=[long])
    assert study.worst(patient.simulate(**long), system.simulate(**long)) <= 2e-2


def test_a_growing_mode_is_shown_even_if_it_is_slow(rom):
    assert "unstable" not in repr(rom)
    assert "a mode grows by 5 % in 10 s" in repr(changed(rom, {}, growth=(0.005, 10.0)))


def test_ports_of_the_other_model_are_explained(grid):
    with pytest.raises(qbt.InputError, match="--model detailed"):
        qbt.lift(qbt.swing_model("case9"), inputs=["load:5"])
    with pytest.raises(qbt.InputError, match='"load:313"'):
        qbt.lift(grid, inputs=[313])


def test_no_fault_is_put_on_a_star_bus(grid):
    buses = {row.fault.bus for row in qbt.screen(grid, "all", longest=0.01, horizon=0.1).rows}
    assert len(buses) == 20 and max(buses) < 1000


def test_a_limit_that_would_be_met_is_reported(built):
    text = everywhere(GENROU=ROUND, SEXS=SEXS, TGOV1=[0.05, 0.5, 2, 0, 2, 7, 0])
    resting = quietly(built, text).plant
    field = resting.space_at(np.zeros(resting.size), np.zeros(0), resting.no_drive())
    field = field[resting.tape.signals["field"][5]]
    grid = quietly(built, text + record("301 1", "SEXS", [*SEXS[:5], field + 0.1]))
    rom = quietly(qbt.reduce, qbt.lift(grid, inputs=["vref:301"], outputs=["field:301"]), 30)
    assert not rom.simulate(T, [0.001]).diagnostics
    with pytest.warns(qbt.QbtWarning, match=r"1 unit\(s\) would meet a limit \(301\)"):
        assert rom.simulate(T, [0.02]).diagnostics[0].units == ("301",)
    members = quietly(qbt.ensemble, rom, T, [[0.001], [0.02]])
    assert members.doubts == {"limits": [1]}


def test_a_unit_at_its_limit_is_held_there_if_the_inputs_press_it(built):
    text = everywhere(GENROU=ROUND, SEXS=SEXS, TGOV1=[0.05, 0.5, 2, 0, 2, 7, 0])
    grid = quietly(built, text + record("301 1", "TGOV1", [0.05, 0.5, 0.1, 0, 2, 7, 0]))
    system = qbt.lift(grid, inputs=["load:313"], outputs=["coi_frequency"])
    rom = quietly(qbt.reduce, system, 30)
    assert rom.settings["held"] == ["301"]
    assert study.worst(quietly(rom.simulate, T, [0.1]), system.simulate(T, [0.1])) < 1e-2
    with pytest.warns(qbt.QbtWarning, match=r"held at a limit would leave it \(301\)"):
        rom.simulate(T, [-0.3])


def test_it_saves_pickles_exports_and_runs_in_ensembles(rom, tmp_path):
    wanted = rom.simulate(T, PULSE, fault=LOAD).outputs
    rom.save(tmp_path / "a.npz")
    for copy in qbt.load(tmp_path / "a.npz"), pickle.loads(pickle.dumps(rom)):
        np.testing.assert_array_equal(copy.simulate(T, PULSE, fault=LOAD).outputs, wanted)
    assert relative(qbt.ensemble(rom, T, [PULSE]).outputs[0], rom.simulate(T, PULSE).outputs) < 1e-6

    rom.export_mat(tmp_path / "a.mat")
    saved = scipy.io.loadmat(tmp_path / "a.mat")
    x, u = np.full(36, 1e-3), np.array([0.1, 0.01])
    rhs = saved["A"] @ x + saved["H"] @ np.kron(x, x) + saved["B"] @ u + saved["G"] @ np.kron(u, u)
    assert relative(rhs + saved["N"] @ u @ x, rom.rhs(0, x, u)) < 1e-12
    assert saved["K"].shape == (3, 38**2)


def test_absolute_angles_and_full_states(grid):
    system = qbt.lift(grid, inputs=["load:313"], outputs=["angle:301", "relative_angle:101"])
    found, wanted = (
        model.simulate(T, [0.1], states=True) for model in (qbt.reduce(system, 36), system)
    )
    assert study.worst(found, wanted) < 2e-2 and found.states.shape == wanted.states.shape
    assert abs(found.angles - wanted.angles).max() < 2e-2 * abs(wanted.outputs).max()


def test_the_saved_sample_still_gives_its_run():
    rom = qbt.load(DATA / "format_3_detailed.npz")
    grid = quietly(qbt.swing_model, "three_area.raw", "detailed", machines="three_area.dyr")
    system = qbt.lift(grid, inputs=["load:313"], outputs=["coi_frequency"])
    assert study.worst(rom.simulate(T, [0.1]), system.simulate(T, [0.1])) < 5e-2


def test_its_modes_are_those_of_the_full_grid(system):
    n = len(system.B)
    values = np.linalg.eigvals(system.A @ np.eye(n))
    for mode in qbt.modes(system)[:3]:
        assert abs(values - mode.eigenvalue).min() < 1e-8 and mode.machines
    assert qbt.modes(qbt.reduce(system, 70))[0].machines
