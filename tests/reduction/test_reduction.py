"""Reduced grids: accuracy, structure, the choice of order, and hard cases."""

import contextlib
from types import SimpleNamespace

import numpy as np
import pytest
from scipy.integrate import solve_ivp

import qbt
from benchmarks import baselines, study
from benchmarks.study import PULSE, STEP, T
from qbt.io._sources import known_cases
from qbt.linalg import _pymor
from qbt.reduction._probes import Errors
from qbt.reduction._search import Candidate, search
from qbt.systems._model import core_of
from tests.grids import five_bus, reference, relative, two_islands

# Without reactive limits, the large MATPOWER cases leave some units far beyond theirs.
pytestmark = pytest.mark.filterwarnings("ignore:.*far beyond their reactive limits")

QUICK = [("case118", "sm"), ("case1354pegase", "sm"), ("case_ACTIVSg2000", "en")]
STUDIES = [
    pytest.param(*key, marks=() if key in QUICK else pytest.mark.slow) for key in study.BOUNDS
]


def flat(case, model):
    return qbt.lift(qbt.swing_model(case, model, convention="pg_sync"), about="flat")


@pytest.mark.parametrize("model", ["en", "sm"])
def test_ieee118_from_a_flat_start(model):
    data = reference("flat_start")
    run = qbt.reduce(flat("case118", model), 20).simulate(data["t"])
    assert abs(run.outputs[0] - data[f"case118/{model}/nominal"]).max() < 3e-4


@pytest.mark.parametrize(("case", "model"), STUDIES)
def test_three_machine_study(case, model):
    grid, data = study.grid(case, model), reference("three_machines")
    np.testing.assert_array_equal(study.machines(grid), data[f"{case}/{model}/machines"])
    plain, faulted = study.system(grid), study.system(grid, faulted=True)
    runs = {"step": (plain, STEP), "pulse": (plain, PULSE), "fault": (faulted, study.fault(grid))}
    for (name, (system, scenario)), bound in zip(
        runs.items(), study.BOUNDS[case, model], strict=True
    ):
        wanted = data[f"{case}/{model}/{name}"]
        assert abs(system.simulate(T, **scenario).outputs - wanted).max() < 1e-5
        assert relative(qbt.reduce(system, 40).simulate(T, **scenario).outputs, wanted) < bound


@pytest.mark.filterwarnings("ignore::qbt.QbtWarning")
@pytest.mark.parametrize("method", ["balanced", "ritschel", "pod"])
@pytest.mark.parametrize("order", [4, 5])
def test_arrays_are_the_projection_and_the_kernel_runs_them(method, order):
    system = qbt.lift(qbt.swing_model("case14", "sm"), inputs=[2, 9], outputs=[2, "frequency:9"])
    rom, (A, H, _) = (
        qbt.reduce(system, order, method=method),
        baselines.lifted_matrices(system.grid, system.grid.equilibrium),
    )
    V, W, x = rom.V, rom.W, np.random.default_rng(0).normal(size=4 * order)
    np.testing.assert_allclose(W.T @ V, np.eye(4 * order), atol=1e-12)
    wanted = W.T @ A @ V, W.T @ H @ np.kron(V, V), W.T @ system.B, system.C @ V
    for found, projection in zip((rom.A, rom.H, rom.B, rom.C), wanted, strict=True):
        assert relative(found, projection) < 1e-11

    def rhs(_, x):
        return rom.A @ x + rom.H @ np.kron(x, x) + rom.B @ [0.1, 0.05]

    assert relative(rom.rhs(0, x, [0.1, 0.05]), rhs(0, x)) < 1e-12
    slopes = [(rhs(0, x + e) - rhs(0, x - e)) / 2 for e in np.eye(len(x))]
    assert relative(rom.jacobian(0, x), np.transpose(slopes)) < 1e-10
    y = solve_ivp(rhs, (0, 1), 0 * x, t_eval=T[:51], rtol=1e-10, atol=1e-12).y
    assert relative(rom.simulate(T[:51], [0.1, 0.05]).outputs, rom.C @ y) < 1e-6


def test_full_order_reproduces_the_full_model():
    system = qbt.lift(qbt.swing_model(five_bus(), "sm"), outputs=np.eye(10))
    scenario = {
        "u": [0.3],
        "angles": [1, 0, 0, 0.5, 0],
        "frequencies": [0, 2, 0, 0, 0],
        "states": True,
    }
    with pytest.warns(qbt.QbtWarning, match="above the full order 5"):
        rom = qbt.reduce(system, 40)
    run, full = rom.simulate(T, **scenario), system.simulate(T, **scenario)
    assert rom.order == 5
    assert qbt.l2_error(run, full) < 1e-6 and relative(run.states, full.states) < 1e-6


def test_the_steady_state_adjustment_stops_the_rotation():
    late = qbt.reduce(flat("case118", "en"), 20).simulate([0, 100, 200], states=True)
    assert abs(late.frequencies[:, -1]).max() > 1e-4
    assert (
        abs(np.diff(late.outputs[0])[-1]) < 1e-4 * 100 * abs(late.frequencies[:, -1]).max() + 1e-4
    )


def test_a_run_needs_nothing_of_full_size():
    rom = qbt.reduce(study.system(study.grid("case118", "sm")), 10)
    wanted = rom.simulate(T, **STEP).outputs
    core_of(rom).arrays["V"] = core_of(rom).arrays["W"] = None
    np.testing.assert_array_equal(rom.simulate(T, **STEP).outputs, wanted)


def test_gramians_are_reused_and_progress_is_told(monkeypatch):
    system, calls = study.system(study.grid("case118", "sm")), []
    qbt.reduce(system, 20, progress=lambda *call: calls.append(call))
    assert [call for call in calls if call[0] == "Gramians"] == [
        ("Gramians", k, 4) for k in range(5)
    ]
    monkeypatch.setattr(_pymor, "adi", None)
    factors = qbt.gramians(system)
    np.testing.assert_array_equal(
        qbt.reduce(system, 40).A, qbt.reduce(system, 40, gramians=factors).A
    )
    with pytest.raises(qbt.InputError, match="another system"):
        qbt.reduce(qbt.lift(system.grid), 20, gramians=factors)


def test_order_from_a_tolerance():
    system, probes = study.system(study.grid("case118", "en")), [{"t": T} | STEP, {"t": T} | PULSE]
    loose, tight = (qbt.reduce(system, tol=tol, probes=probes) for tol in (1e-2, 1e-4))
    errors = [qbt.l2_error(tight.simulate(**probe), system.simulate(**probe)) for probe in probes]
    assert loose.order < tight.order < 54
    assert tight.error == pytest.approx(max(errors)) and tight.error <= 1e-4
    assert qbt.reduce(system, tight.order - 1, probes=probes).errors.max() > 1e-4
    assert qbt.reduce(system, 10).error is None and qbt.reduce(system).error <= 1e-3


@pytest.mark.parametrize(("rung", "found"), [(2e-3, 90), (4e-3, None)])
def test_a_near_miss_of_the_ladder_tries_the_orders_beside_its_best_rung(rung, found):
    def attempt(order):
        error = {90: 5e-4, 100: rung}.get(order, 1e-2)
        return Candidate(SimpleNamespace(order=order), [], False, Errors(error, np.array([error])))

    bases = SimpleNamespace(rank=200, full=None, lowest=1)
    with pytest.raises(qbt.ConvergenceError) if found is None else contextlib.nullcontext():
        assert search(bases, attempt, 1e-3, 125, "", lambda *_: None).model.order == found


def test_a_tolerance_out_of_reach():
    with pytest.raises(qbt.ConvergenceError, match=r"the best is order \d+, with the error"):
        qbt.reduce(qbt.lift(qbt.swing_model("case9")), tol=1e-15)


def test_an_unstable_reduced_model_is_not_silent():
    A = [[-1, 10], [0, -1]]  # stable, but vᵀAv > 0 along (1, 1)
    system = qbt.QuadraticSystem(A, None, [1, 1], [1, 0])
    snapshot = qbt.Run(np.zeros(1), np.zeros((1, 1)), ("y",), states=np.ones((2, 1)))
    with pytest.warns(qbt.QbtWarning, match=r"order 1 is unstable.*\+4"):
        qbt.reduce(system, 1, method="pod", training=[snapshot])


def test_islands_rotate_apart():
    system = qbt.lift(qbt.swing_model(two_islands(), "sm"), inputs=[1, 10], outputs=[2, 20])
    rom = qbt.reduce(system, 9)
    assert qbt.l2_error(rom.simulate(T, [0.3, -0.2]), system.simulate(T, [0.3, -0.2])) < 1e-3
    turned = system.grid.equilibrium + np.where(system.grid.bus < 10, 2.0, -1.0)
    np.testing.assert_allclose(rom.simulate(T, angles=turned).outputs[:, -1], [2, -1], atol=1e-6)
    with pytest.raises(qbt.InputError, match="at least 2: one for each island"):
        qbt.reduce(system, 1)


@pytest.mark.parametrize(
    ("case", "damping"), [("case39", 0), ("case118", 0), ("case_ACTIVSg2000", 5)]
)
@pytest.mark.filterwarnings("ignore:the .* is unstable")  # undamped lossy grids flutter
def test_light_or_zero_damping(case, damping):
    system = study.system(qbt.swing_model(case, machines={"D": damping}))
    rom, t = qbt.reduce(system, min(40, len(system.grid.bus) - 1), solver="adi"), T[:101]
    assert qbt.l2_error(rom.simulate(t, **PULSE), system.simulate(t, **PULSE)) < 0.02


def test_a_single_oscillator():
    grid = qbt.swing_model("case33bw")
    rom = qbt.reduce(qbt.lift(grid, inputs=[1], outputs=["coi_frequency"]))
    decay, final = grid.damping[0] / (2 * grid.inertia[0]), 0.1 * grid.omega_r / grid.damping[0]
    assert rom.order == 1
    np.testing.assert_allclose(
        rom.simulate(T, [0.1]).outputs[0], final * -np.expm1(-decay * T), atol=1e-7
    )


@pytest.mark.parametrize(("method", "source"), [("balanced", "Gramians"), ("pod", "snapshots")])
def test_order_above_the_rank(method, source):
    system = qbt.lift(qbt.swing_model(two_islands(), "sm"), inputs=[10], outputs=[20])
    with pytest.warns(qbt.QbtWarning, match=f"above the rank of the {source}"):
        rom = qbt.reduce(system, 10, method=method, measure=True)
    assert rom.order <= 6 and rom.error < 1e-5


@pytest.mark.parametrize(
    ("case", "order"),
    [("case118", 70), pytest.param("case_ACTIVSg2000", 100, marks=pytest.mark.slow)],
)
def test_fifty_inputs_and_outputs(case, order):
    """Fifty independent machines need an order well above fifty."""
    grid = study.grid(case, "sm")
    buses = list(dict.fromkeys(grid.bus[np.argsort(-grid.mechanical_power)].tolist()))[:50]
    system = qbt.lift(grid, inputs=buses, outputs=buses)
    u = np.random.default_rng(0).normal(0, 0.1, 50)
    assert qbt.l2_error(qbt.reduce(system, order).simulate(T, u), system.simulate(T, u)) < 1e-2


@pytest.mark.filterwarnings("ignore:the reduced model .* is unstable")
def test_pod_takes_the_leading_modes_of_the_users_runs():
    system = flat("case57", "sm")
    trained = system.simulate(T[:101], states=True)
    rom = qbt.reduce(system, 8, method="pod", training=[{"t": T[:101]}])
    smaller = qbt.reduce(system, 3, method="pod", training=[trained])
    U, sigma, _ = np.linalg.svd(trained.states - trained.states[:, :1], full_matrices=False)
    np.testing.assert_allclose(rom.singular_values[:32], sigma[:32], rtol=1e-6)
    assert rom.V.shape == (228, 32) and relative(rom.V @ rom.V.T, U[:, :32] @ U[:, :32].T) < 1e-5
    assert (
        qbt.l2_error(rom.simulate(T[:101]), trained)
        < qbt.l2_error(smaller.simulate(T[:101]), trained) / 10
    )


def test_doubtful_runs_warn():
    system = study.system(study.grid("case118", "sm"))
    rom = qbt.reduce(system, 10)
    assert rom.simulate(T, **STEP).drift < 0.01
    with pytest.warns(qbt.QbtWarning, match="left the range"):
        run = rom.simulate(T[:26], qbt.Steps([0, 0.15], [[-4, 0, 0], [0, 0, 0]]), states=True)
    assert 0.3 < run.drift <= abs(qbt.identity_error(run)).max() + 1e-12
    with pytest.warns(qbt.QbtWarning, match="outside the reduced basis"):
        rom.simulate(T, frequencies=0.01 * np.eye(108)[0])


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"order": 0}, "order must be"),
        ({"order": 2.5}, "order must be"),
        ({"order": 2, "tol": 0.1}, "not both"),
        ({"method": "krylov"}, "method must be"),
        ({"method": "pod", "terms": 3}, "for balanced truncation"),
        ({"training": [{"t": T}]}, 'for method="pod"'),
        ({"method": "pod", "training": [{"t": T}]}, "never leave"),
        ({"probes": [T]}, "must be a dict"),
        ({"order": 1e-3}, "write tol=0.001"),
    ],
)
def test_wrong_options_are_named(options, message):
    with pytest.raises(qbt.InputError, match=message):
        qbt.reduce(qbt.lift(qbt.swing_model("case9")), **options)


#: The SM models that miss the tolerance in quadratic form.
MISSES = {"case8387pegase"}


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore::qbt.QbtWarning")
@pytest.mark.parametrize("model", ["en", "sm"])
@pytest.mark.parametrize("case", sorted(known_cases()))
def test_every_matpower_case(case, model):
    try:
        rom = qbt.reduce(qbt.lift(qbt.swing_model(case, model)))
    except qbt.QbtError as error:
        print(f"{case} {model}: {error}")
        assert model == "sm" and case in MISSES and "meets the tolerance" in str(error)
    else:
        print(f"{case} {model}: order {rom.order}, error {rom.error:.1e}")
        assert rom.errors.max() <= 1e-3 and np.isfinite(rom.A).all()
