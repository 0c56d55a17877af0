"""The integrators, signals and measures."""

import numpy as np
import pytest
from scipy.integrate import solve_ivp

import qbt
from benchmarks import study
from tests.grids import five_bus, reference, relative

T = np.linspace(0, 2, 41)
INTEGRATORS = pytest.mark.parametrize("integrator", ["dopri5", "bdf", "radau"])


def scalar(a, h=0.0, **options):
    return qbt.QuadraticSystem([[a]], [[h]], [[1]], [[1]], **options)


@pytest.mark.parametrize("form", ["rows", "network"])
@pytest.mark.parametrize("key", ["case57/en", "case57/sm", "case118/en", "case118/sm"])
def test_full_runs_from_a_flat_start(key, form):
    grid, data = (
        qbt.swing_model(*key.split("/"), convention="pg_sync", coupling=form),
        reference("flat_start"),
    )
    raised = 0.1 * np.eye(len(grid.bus))[0]
    for name, scenario in {
        "nominal": {},
        "angle": {"angles": raised},
        "input": {"u": [0.1]},
    }.items():
        run = qbt.lift(grid, about="flat").simulate(data["t"], **scenario)
        np.testing.assert_allclose(run.outputs[0], data[f"{key}/{name}"], 0, 1e-6)


@INTEGRATORS
def test_trigonometric_and_lifted_models_agree(integrator):
    system = qbt.lift(qbt.swing_model(five_bus(), "sm"), about=[0.3, 0, -0.2, 0.1, 7], inputs=[35])
    run = system.simulate(T, [0.5], states=True, integrator=integrator)
    x = solve_ivp(
        system.rhs, (0, 2), np.zeros(20), "DOP853", T, args=([0.5],), rtol=1e-11, atol=1e-12
    ).y
    assert relative(run.angles - run.angles[:, :1], x[:5]) < 1e-6
    assert relative(run.frequencies, x[5:10]) < 1e-6
    assert relative(run.outputs, system.C @ x) < 1e-6
    assert abs(qbt.identity_error(run)).max() < 1e-14


def test_equilibrium_stays_at_rest():
    assert not qbt.lift(qbt.swing_model("case39", "sm")).simulate(T).outputs.any()


def test_dense_output_follows_the_tolerance():
    t, logistic = np.linspace(0, 10, 2001), scalar(1, -1, x0=[0.01])
    for rtol in 1e-4, 1e-7, 1e-10:
        found = logistic.simulate(t, rtol=rtol, atol=rtol / 100).outputs[0]
        assert rtol / 1e3 < abs(found - 1 / (1 + 99 * np.exp(-t))).max() < 10 * rtol


@INTEGRATORS
def test_steps_are_hit_exactly(integrator):
    u = qbt.Steps([0.7, 0.700001, 1.5, 9], [1e6, 0, -2, 5])
    found = scalar(0).simulate(T, u, integrator=integrator).outputs[0]
    np.testing.assert_allclose(found, 1.0 * (T > 0.7000005) - 2 * np.maximum(T - 1.5, 0), atol=1e-8)


@INTEGRATORS
def test_samples_are_joined_by_lines(integrator):
    u = np.where(np.arange(41) == 30, 1.0, 0.0)
    found = scalar(0).simulate(T, u, integrator=integrator).outputs[0]
    np.testing.assert_allclose(found[[29, 30, 31, 40]], [0, 0.025, 0.05, 0.05], atol=1e-8)


def test_runs_may_start_late_or_have_one_sample():
    found = scalar(0).simulate(T + 100, qbt.Steps([0, 101], [1, 0])).outputs[0]
    np.testing.assert_allclose(found, np.minimum(T, 1), atol=1e-12)
    assert scalar(-1, x0=[3]).simulate([5]).outputs == [[3]]


@INTEGRATORS
def test_blow_up_raises_with_the_time(integrator):
    with pytest.raises(qbt.SimulationError, match=r"blew up at t = (1|0\.99999\d);"):
        scalar(0, 1, x0=[1]).simulate(T, integrator=integrator, rtol=1e-7)


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ({"t": [0, 1, 1]}, "t must be strictly increasing"),
        ({"t": [0, np.nan]}, "t has NaN"),
        ({"u": [1, 2]}, "u must be"),
        ({"u": lambda t: [t, t]}, "one value for each"),
        ({"integrator": "rosenbrock"}, "no exact Jacobian"),
        ({"u": qbt.Steps([0], [[1, 2]])}, "one column an input"),
        ({"angles": [0, 1]}, r"angles must have shape \(3\)"),
        ({"initial": [0]}, "not from initial"),
        ({"clear": 0.1}, "there is no fault"),
        ({"rtol": 0}, "rtol"),
        ({"integrator": "euler"}, "integrator must be one of"),
    ],
)
def test_wrong_arguments_are_named(arguments, message):
    with pytest.raises(qbt.InputError, match=message):
        qbt.lift(qbt.swing_model("case9")).simulate(**{"t": T} | arguments)


def test_named_inputs_and_outputs():
    grid = study.grid("case24_ieee_rts", "sm")
    names = ["angle:1/2", "frequency:3", "relative_angle:3", "coi_frequency", 3]
    system = qbt.lift(grid, inputs=[1, "power:3"], outputs=names)
    run, load = system.simulate(T, [0.5, -0.2], states=True), np.flatnonzero(grid.bus == 3)[0]
    moved = run.angles - grid.equilibrium[:, None]
    wanted = [moved[1], run.frequencies[load], moved[load] - moved.mean(axis=0)]
    wanted += [grid.inertia @ run.frequencies / grid.inertia.sum(), moved[load]]
    np.testing.assert_allclose(run.outputs, wanted, atol=1e-12)
    power = system.B[len(moved) : 2 * len(moved)] * 2 * grid.inertia[:, None] / grid.omega_r
    np.testing.assert_allclose(power[grid.bus == 1].sum(axis=0), [1, 0])
    assert system.input_labels[1] == "power at bus 3 [pu]"
    assert run.labels[:2] == ("angle at bus 1/2 [rad]", "frequency at bus 3 [rad/s]")
    for wrong, message in (
        ("angle:11", "no oscillator at bus 11"),
        ("speed:1", "cannot read"),
        ("1/9", "has 4"),
    ):
        with pytest.raises(qbt.InputError, match=message):
            qbt.lift(grid, outputs=[wrong])


def test_measures():
    t = np.linspace(0, 1, 1001)
    one, other = (scalar(0).simulate(t, [level]) for level in (2, 3))
    assert qbt.l2_error(other, one) == pytest.approx(0.5)
    assert qbt.l2_error(other, one, relative=False) == pytest.approx(3**-0.5, rel=1e-6)
    assert qbt.max_error(one, other) == pytest.approx(1)
    with pytest.raises(qbt.InputError, match="same times"):
        qbt.max_error(one, scalar(0).simulate(2 * t))
    with pytest.raises(qbt.InputError, match="states=True"):
        qbt.identity_error(one)


def test_bus_numbers_may_be_the_floats_of_a_case():
    case = qbt.load_case("case39")
    grid, buses = qbt.swing_model(case), case.gen[:, 0]
    found, wanted = (qbt.lift(grid, inputs=b, outputs=b) for b in (buses[:2], [30, 31]))
    assert np.array_equal(found.B, wanted.B) and np.array_equal(found.C, wanted.C)
    assert qbt.Fault(buses[0], trip=case.branch[0, :2]) == qbt.Fault(30, trip=(1, 2))
    assert qbt.lift(grid, inputs=np.ones(10), outputs=np.eye(10)[0]).B.shape == (40, 1)
    for ports in {"inputs": buses}, {"outputs": list(buses)}:
        with pytest.raises(qbt.InputError, match="buses or weights"):
            qbt.lift(grid, **ports)


def test_runs_with_swapped_outputs_are_not_compared():
    grid = qbt.swing_model("case9")
    runs = [qbt.lift(grid, outputs=buses).simulate([0, 1], [0.1]) for buses in ([1, 2], [2, 1])]
    with pytest.raises(qbt.InputError, match="different orders"):
        qbt.l2_error(*runs)
