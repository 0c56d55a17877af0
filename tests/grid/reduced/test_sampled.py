"""The sampled form, and the errors by output."""

import pickle

import numpy as np
import pytest
from scipy.integrate import solve_ivp

import qbt
from benchmarks import study
from benchmarks.study import PULSE, T
from tests.grids import relative, two_islands

FAULT = qbt.Fault(89, trip=(88, 89))


@pytest.fixture(scope="module")
def system():
    grid = study.grid("case118", "sm")
    return qbt.lift(grid, faults=[FAULT], **study.ports(grid))


@pytest.fixture(scope="module")
def rom(system):
    return qbt.reduce(system, 35, form="sampled")


def test_it_follows_the_full_model(system, rom):
    assert rom.A.shape == (70, 70) and rom.settings["form"] == "sampled"
    for scenario in PULSE, study.STEP, {"fault": FAULT, "clear": 0.15}:
        runs = [model.simulate(T, **scenario, states=True) for model in (rom, system)]
        assert study.worst(*runs) < 1e-2
        np.testing.assert_allclose(
            study.ports(system.grid)["outputs"] @ (runs[0].angles.T - system.grid.equilibrium).T,
            runs[0].outputs,
            atol=1e-12,
        )
    seconds = [qbt.critical_clearing_time(model, FAULT) for model in (rom, system)]
    assert abs(seconds[0] - seconds[1]) <= 2e-3


def test_the_kernel_runs_what_rhs_says(rom):
    u, x = np.array([-0.5, 0.2, 0]), np.random.default_rng(0).normal(size=70) / 5
    y = solve_ivp(rom.rhs, (0, 1), 0 * x, t_eval=T[:51], args=(u,), rtol=1e-10, atol=1e-12).y
    assert relative(rom.simulate(T[:51], u).outputs, rom.C @ y) < 1e-6
    slopes = [(rom.rhs(0, x + e, u) - rom.rhs(0, x - e, u)) / 2e-4 for e in 1e-4 * np.eye(70)]
    assert relative(rom.jacobian(0, x), np.transpose(slopes)) < 1e-6
    np.testing.assert_allclose(rom.W.T @ rom.V, np.eye(70), atol=1e-12)
    with pytest.raises(qbt.InputError, match="not quadratic"):
        _ = rom.H


def test_batches_files_and_pickles_give_the_same(rom, tmp_path):
    levels = np.random.default_rng(0).uniform(-0.3, 0.3, (7, 3))
    runs, batch = [rom.simulate(T, u) for u in levels], qbt.ensemble(rom, T, levels)
    np.testing.assert_allclose(batch.outputs, [run.outputs for run in runs], atol=1e-7)
    np.testing.assert_allclose(batch.drift, [run.drift for run in runs], atol=1e-7)
    rom.save(tmp_path / "a.npz")
    for twin in qbt.load(tmp_path / "a.npz"), pickle.loads(pickle.dumps(rom)):
        found, wanted = (m.simulate(T, fault=FAULT, clear=0.1).outputs for m in (twin, rom))
        np.testing.assert_array_equal(found, wanted)


def test_it_says_when_a_run_leaves_its_range(system):
    small = qbt.reduce(system, 12, form="sampled")
    assert small.simulate(T, **study.STEP).drift < 0.02
    angles = system.grid.equilibrium + small.V[:108, 1:12] @ np.linspace(3, 1, 11)
    with pytest.warns(qbt.QbtWarning, match="left the range.*not sampled"):
        small.simulate(T[:2], angles=angles)


def test_islands_and_a_flat_start():
    system = qbt.lift(qbt.swing_model(two_islands(), "sm"), inputs=[1, 10], outputs=[2, 20])
    assert qbt.reduce(system, 9, form="sampled", measure=True).errors.max() < 1e-2
    flat = qbt.lift(qbt.swing_model("case118", "sm", convention="pg_sync"), about="flat")
    assert qbt.max_error(qbt.reduce(flat, 20, form="sampled").simulate(T), flat.simulate(T)) < 2e-3


@pytest.mark.parametrize(
    ("options", "message"),
    [({"form": "cubic"}, "form must be"), ({"form": "sampled", "method": "pod"}, "only the form")],
)
def test_wrong_forms_are_named(system, options, message):
    with pytest.raises(qbt.InputError, match=message):
        qbt.reduce(system, 5, **options)


def test_the_tolerance_holds_for_each_output(tmp_path):
    outputs = ["mean_angle", "relative_angle:10", "frequency:100"]
    system = qbt.lift(study.grid("case118", "en"), inputs=[89], outputs=outputs)
    probes = [{"t": T, "u": [-0.5]}]
    rom = qbt.reduce(system, tol=1e-3, probes=probes)
    found, wanted = (model.simulate(**probes[0]).outputs for model in (rom, system))
    np.testing.assert_allclose(rom.errors, list(map(relative, found, wanted)))
    assert rom.error < 0.5 * rom.errors.max() <= 5e-4
    rom.save(tmp_path / "a.npz")
    np.testing.assert_array_equal(qbt.load(tmp_path / "a.npz").errors, rom.errors)
    assert qbt.reduce(system, 5).errors is None


def test_where_only_the_pooled_error_is_met_the_worst_output_is_named(monkeypatch):
    from qbt.grid.reduced._forms import FORMS

    monkeypatch.setitem(FORMS, "quadratic", type(FORMS["lifted"])(FORMS["lifted"].project, 12))
    outputs = ["mean_angle", "relative_angle:10"]
    system = qbt.lift(study.grid("case118", "en"), inputs=[89], outputs=outputs)
    with pytest.warns(qbt.QbtWarning, match=r'"relative angle at bus 10 .*Try form="sampled"'):
        rom = qbt.reduce(system, tol=2e-3)
    assert rom.error <= 2e-3 < rom.errors[1]


def test_an_output_that_never_moves_has_a_floor():
    system = qbt.lift(qbt.swing_model(two_islands(), "sm"), inputs=[1], outputs=[2, 20])
    assert qbt.reduce(system).errors.max() <= 1e-3


def test_growth_is_said_where_it_matters():
    def system(push):
        K = np.eye(3, k=1) + np.eye(3, k=-1)
        K[0, 1] = K[1, 0] = -push
        grid = qbt.SwingModel.from_parameters(np.ones(3), [4] * 3, np.zeros(3), K, 0 * K, 100)
        return qbt.lift(grid, inputs=[2], outputs=[1])

    with pytest.warns(qbt.QbtWarning, match=r"grows by 4\d % in 5 s"):
        qbt.reduce(system(2e-3), 3)
    rom = qbt.reduce(system(1e-4), 3)
    rom.simulate(T, [1e-3])
    with pytest.warns(qbt.QbtWarning, match=r"up to t = 100 a mode grows by 45 %"):
        rom.simulate([0, 100], [1e-3])
