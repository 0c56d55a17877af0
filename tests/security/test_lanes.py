"""Runs that share vector lanes, against single runs."""

import math
import multiprocessing
from concurrent.futures import ProcessPoolExecutor, ThreadPoolExecutor

import numpy as np
import pytest

import qbt
from benchmarks import study
from qbt.linalg._lane_kernels import LANES
from qbt.linalg._sparse_lu import apply, pruned
from qbt.security._clearing import Trials
from qbt.security._trials import Bisection, answer, next_trial
from qbt.systems._model import core_of
from tests.grids import quietly

pytestmark = pytest.mark.filterwarnings("ignore::qbt.QbtWarning")

T = np.linspace(0, 2, 41)
FAULTS = [
    qbt.Fault(101),
    qbt.Fault(313, trip=0),
    qbt.Fault(102, generator=(102, "G2")),
    qbt.Fault(313, impedance=0.3j),
    qbt.Fault(101, load=(313, 80)),
    qbt.Fault(load=(313, 50)),
]
KINDS = {
    "rows": {"model": "en", "coupling": "rows"},
    "network": {"model": "en", "coupling": "network"},
    "detailed": {"model": "detailed"},
}


@pytest.fixture(scope="module", params=KINDS)
def grid(request):
    options = KINDS[request.param]
    return quietly(qbt.swing_model, "three_area.raw", machines="three_area.dyr", **options)


def plain_bisection(model, fault, last=1000):
    trials, stable, lost = Trials(model, fault, 3.0), 0, last + 1
    while lost - stable > 1:
        trial = next_trial(stable, lost, last)
        stable, lost = (stable, trial) if trials.run(trial) is None else (trial, lost)
    return math.inf if stable == last else stable / 1e3


def test_clearing_times_are_those_of_a_plain_bisection(grid):
    system = qbt.lift(grid)
    model = core_of(system).dynamics
    wanted = {f: plain_bisection(model, f, 1000 if f.bus else 1) for f in FAULTS}
    assert sum(0 < seconds < 1 for seconds in wanted.values()) >= 3
    assert {row.fault: row.seconds for row in qbt.screen(grid, FAULTS).rows} == wanted
    assert qbt.critical_clearing_time(system, FAULTS[1]) == wanted[FAULTS[1]]


@pytest.mark.parametrize(("longest", "horizon"), [(0.001, 3), (0.009, 1), (0.2, 1e-3), (30, 3)])
def test_any_range_of_durations(longest, horizon):
    system = qbt.lift(study.grid("case9", "en", 0.25))
    fault, last = qbt.Fault(7), round(1e3 * longest)
    found = qbt.critical_clearing_time(system, fault, longest=longest, horizon=horizon)
    trials = Trials(core_of(system).dynamics, fault, horizon)
    stable = last if found == math.inf else round(1e3 * found)
    assert trials.run(stable) is not None and (stable == last or trials.run(stable + 1) is None)


def test_lanes_are_shared_and_change_no_result():
    grid = study.grid("case118", "en", 0.0)
    model = core_of(qbt.lift(grid)).dynamics
    faults = [qbt.Fault(bus) for bus in study.sample_faults(grid, 2 * LANES)]
    together, alone = ([Bisection(fault, 1000) for fault in faults] for _ in range(2))
    shared_steps = answer(model, together, 3.0)
    own_steps = sum(answer(model, [search], 3.0) for search in alone)
    assert [each.seconds for each in together] == [each.seconds for each in alone]
    assert shared_steps < own_steps / 2


def test_a_rough_trial_that_is_wrong_is_corrected(monkeypatch):
    grid = study.grid("case39", "en", 0.25)
    model, faults = core_of(qbt.lift(grid)).dynamics, [qbt.Fault(bus) for bus in range(30, 39)]
    wanted = {fault: plain_bisection(model, fault) for fault in faults}
    monkeypatch.setattr("qbt.security._trials._ROUGH_TOLERANCE", (3e-2, 1e-2))
    monkeypatch.setattr("qbt.security._trials._ROUGH_ABOVE", 0)
    assert {row.fault: row.seconds for row in qbt.screen(grid, faults).rows} == wanted
    monkeypatch.setattr(Bisection, "_to_confirm", lambda _: [])
    assert {row.fault: row.seconds for row in qbt.screen(grid, faults).rows} != wanted


def test_losses_of_units_are_those_of_single_runs(grid):
    system, rows = qbt.lift(grid), qbt.screen_units(grid, duration=5).rows
    assert len(rows) > LANES
    for row in rows:
        wanted = qbt.frequency_response(system, row.fault, duration=5)
        found = row.nadir, row.rocof, row.settled
        np.testing.assert_allclose(found, (wanted.nadir, wanted.rocof, wanted.settled), atol=2e-5)


def test_a_screening_on_the_full_model_resumes(tmp_path):
    def interrupt(stage, done, total):
        if done:
            raise KeyboardInterrupt

    grid, path = study.grid("case39"), tmp_path / "a.csv"
    wanted = qbt.screen(grid, "all").rows
    with ThreadPoolExecutor(1) as executor, pytest.raises(KeyboardInterrupt):
        qbt.screen(grid, "all", csv=path, progress=interrupt, executor=executor)
    found = qbt.screen(grid, "all", csv=path)
    assert found.rows == wanted and 0 < found.resumed <= LANES


def test_a_detailed_grid_takes_no_order():
    grid = quietly(qbt.swing_model, "three_area.raw", "detailed", machines="three_area.dyr")
    for screening in qbt.screen, qbt.screen_units:
        with pytest.raises(qbt.InputError, match="classical model"):
            screening(grid, order=10)


def members(grid):
    """More than a batch, with inputs of every form and each from another start."""
    waves = np.sin(np.outer([1, 2], T)) / 9
    pulse = qbt.Steps([0.3, 0.5], [[1, 0], [0, 0.2]])
    signals = [None, [0.1, 0], pulse, waves, lambda t: [0.2 * math.sin(3 * t), 0]] * 2
    speeds = np.random.default_rng(0).uniform(-0.3, 0.3, (len(signals), len(grid.bus)))
    return signals, speeds


def assert_equals_single_runs(system, signals, speeds):
    found = qbt.ensemble(system, T, signals, frequencies=speeds)
    for outputs, u, start in zip(found.outputs, signals, speeds, strict=True):
        wanted = system.simulate(T, u, frequencies=start)
        np.testing.assert_allclose(outputs, wanted.outputs, atol=2e-6)
    assert found.labels == wanted.labels and found.drift is None
    assert not found.failed.any() and (found.reached == T[-1]).all()


def test_an_ensemble_of_a_full_grid(grid):
    outputs = ["coi_frequency", "angle:101", "relative_angle:102"]
    assert_equals_single_runs(qbt.lift(grid, inputs=[101, 102], outputs=outputs), *members(grid))


def test_an_ensemble_with_loads_and_outputs_that_are_not_linear(monkeypatch):
    monkeypatch.setattr("qbt.grid.detailed._detailed_members._PIECE", 10_000)
    monkeypatch.setattr("qbt.grid.detailed._lane_tape._TILE", 2)
    grid = quietly(qbt.swing_model, "three_area.raw", "detailed", machines="three_area.dyr")
    outputs = ["voltage:313", "power:102/G2", "coi_frequency"]
    system = qbt.lift(grid, inputs=["load:313", "vref:102/G2"], outputs=outputs)
    assert_equals_single_runs(system, *members(grid))


def test_a_member_does_not_feel_the_others(grid):
    system = qbt.lift(grid, inputs=[101], outputs=["relative_angle:101"])
    found = qbt.ensemble(system, T, [[1e200], [30], [0.1], [1e200], [0.2], [0.1]])
    alone = qbt.ensemble(system, T, [[0.1]]).outputs[0]
    np.testing.assert_array_equal(found.outputs[[2, 5]], [alone, alone])
    assert np.flatnonzero(found.failed).tolist() == [0, 3] and found.doubts["synchronism"] == [1]
    assert np.isnan(found.outputs[0, :, 1:]).all()


def test_full_models_go_to_other_processes(grid):
    system, levels = qbt.lift(grid), np.linspace(-0.05, 0.05, 9)[:, None]
    with ProcessPoolExecutor(1, multiprocessing.get_context("spawn")) as executor:
        outputs = qbt.ensemble(system, T, levels, executor=executor).outputs
        rows = qbt.screen(grid, FAULTS[:3], confirm=1, executor=executor).rows
    np.testing.assert_array_equal(outputs, qbt.ensemble(system, T, levels).outputs)
    assert rows == qbt.screen(grid, FAULTS[:3], confirm=1).rows


@pytest.mark.parametrize("is_algebraic", [False, True])
def test_an_ensemble_of_a_quadratic_system(is_algebraic):
    """x′ = −x + x², with y = x as a second state if that is algebraic."""
    if is_algebraic:
        H = [[1, 0, 0, 0], [0, 0, 0, 0]]
        system = qbt.QuadraticSystem([[-1, 0], [1, -1]], H, [[1], [0]], [[0, 1]], E=np.diag([1, 0]))
    else:
        system = qbt.QuadraticSystem([[-1]], [[1]], [[1]], [[1]])
    starts = np.array([[0.5], [2], [-1]])
    initial = np.tile(starts, len(system.B))
    found = qbt.ensemble(system, T, [np.zeros((1, len(T)))] * 3, initial=initial)
    exact = 1 / (1 + (1 / starts - 1) * np.exp(T))
    exact[1, np.log(2) < T] = np.nan
    np.testing.assert_allclose(found.outputs[:, 0], exact, rtol=1e-5)
    assert found.failed.tolist() == [False, True, False]
    assert found.reached[1] == pytest.approx(np.log(2), abs=T[1])
    with pytest.raises(qbt.InputError, match="member 1: u must be"):
        qbt.ensemble(system, T, [None, [1, 2]])


def test_a_pruned_network_gives_the_same_products():
    coupling = qbt.swing_model("case300", coupling="network").coupling
    lean = pruned(coupling.sandwich)
    assert len(lean.pivots) < 0.8 * len(coupling.sandwich.pivots)
    inverse = np.linalg.inv(coupling.Y.toarray())[np.ix_(coupling.at, coupling.at)]
    wanted = np.diag(coupling.g) - coupling.a[:, None] * inverse * coupling.b
    np.testing.assert_allclose(apply(lean, np.eye(len(wanted))), wanted, atol=1e-10)
