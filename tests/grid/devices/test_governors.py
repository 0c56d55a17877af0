"""Each governor against its nonlinear block diagram, and governors in a grid."""

import numpy as np
import pytest
import scipy.signal
from scipy.integrate import solve_ivp

import qbt
from tests.grids import five_bus, quietly, relative, three_area, three_area_dyr

T = np.linspace(0, 20, 201)
H, D, MBASE, P0, STEP = 4.0, 0.7, 250.0, 0.6, -2e-5


def lone_machine(tmp_path, model, values):
    """It feeds a constant admittance, so its electrical power never changes."""
    bus = [[1, 3, P0 * MBASE, 0, 0, 0, 1, 1, 0, 20, 1, 2, 0]]
    case = {"baseMVA": 100, "bus": bus, "gen": [[1, 0, 0, 99, -99, 1, MBASE, 1, 999, 0]]}
    machine = f"1 'GENSAL' 1 5 .05 .1 {H} {D} 1 .7 .3 .2 .1 .1 .3 /"
    (tmp_path / "a.dyr").write_text(f"{machine}\n1 '{model}' 1 {' '.join(map(str, values))} /")
    return qbt.swing_model(case | {"branch": []}, machines=tmp_path / "a.dyr")


class Diagram:
    """Hands out a state for each block, in the order of the calls."""

    def __init__(self, x):
        self.x, self.rates = x, []

    def state(self, start):
        self.rates.append(0.0)
        return len(self.rates) - 1, start + self.x[len(self.rates) - 1]

    def lag(self, u, T, start, lead=0.0):
        if not T:
            return u
        k, y = self.state(start)
        self.rates[k] = (u - y) / T
        return y + lead * self.rates[k]


def tgov1(d, w, R, T1, high, low, T2, T3, Dt):
    return d.lag(np.clip(d.lag(P0 - w / R, T1, P0), low, high), T3, P0, T2) - Dt * w


def gast(d, w, R, T1, T2, T3, AT, KT, high, low, Dturb):
    k, heat = d.state(P0)
    fuel = d.lag(d.lag(min(P0 - w / R, AT + KT * (AT - heat)), T1, P0), T2, P0)
    d.rates[k] = (fuel - heat) / T3
    return fuel - Dturb * w


def ieesgo(d, w, T1, T2, T3, T4, T5, T6, K1, K2, K3, high, low):
    first = d.lag(np.clip(P0 - K1 * d.lag(d.lag(w, T3, 0, T2), T1, 0), low, high), T4, P0)
    second = d.lag(K2 * first, T5, K2 * P0)
    return (1 - K2) * first + (1 - K3) * second + d.lag(K3 * second, T6, K3 * K2 * P0)


def ieeeg1(d, w, _, __, K, T1, T2, T3, Uo, Uc, high, low, *stages):
    start = P0 / sum(stages[1::3])
    k, steam = d.state(start)
    d.rates[k], power = np.clip((start - K * d.lag(w, T1, 0, T2) - steam) / T3, Uc, Uo), 0.0
    for time, share in zip(stages[::3], stages[1::3], strict=True):
        steam = d.lag(steam, time, start)
        power += share * steam
    return power


def hygov(d, w, R, r, Tr, Tf, Tg, velocity, high, low, Tw, At, Dturb, idle):
    start = P0 / At + idle
    (i, error), (j, integral), (k, flow) = d.state(0), d.state(start), d.state(start)
    wanted = integral + error / r
    gate = d.lag(wanted, Tg, start)
    head = (flow / gate) ** 2
    d.rates[i] = (R * (start - wanted) - w - error) / Tf
    d.rates[j], d.rates[k] = error / (r * Tr), (1 - head) / Tw
    return At * head * (flow - idle) - Dturb * gate * w


def ggov1(d, w, select, flag, R, Tpe, _, __, Kp, Ki, Kd, Td, high, low, Tact, Kt, idle, *rest):
    Tb, Tc, Dm, Kimw, size = rest[0], rest[1], rest[7], rest[10], (rest[14] or MBASE) / MBASE
    start = P0 / size / Kt + idle
    (i, integral), (j, filtered), (k, valve) = d.state(start), d.state(0), d.state(start)
    (m, supervised), sensed = d.state(0), d.lag(-STEP / size, Tpe, 0)
    gain = Kp + (Kd and Kd / Td)
    rest_of_output = integral - (Kd and Kd / Td) * filtered
    feedback = {1: sensed, -1: valve - start, -2: rest_of_output - start, 0: 0}[select]
    error = (supervised - w - R * feedback) / (1 + R * gain * (select == -2))
    d.rates[i], d.rates[j] = Ki * error, Kd and (error - filtered) / Td
    d.rates[k], d.rates[m] = (rest_of_output + gain * error - valve) / Tact, -Kimw * sensed
    fuel = valve * (1 + w * flag)
    return size * (d.lag(Kt * (fuel - idle), Tb, P0 / size, Tc) - Dm * w)


def ggov1_values(select, flag=1, Kd=0, Kimw=0, rating=0, Dm=0, Teng=0):
    control = [select, flag, 0.05, 0.8, 0.05, -0.05, 6, 1.5, Kd, 0.7, 1, 0.1, 0.4, 1.4, 0.2]
    turbine = [0.3, 0.1, Teng, 3, 2, 0.7, 1.2, Dm, 0.1, -0.1, Kimw, 0.01, 10, 0.1, rating]
    return [*control, *turbine, 0, 4, 5, 99, -99]


STEAM = [0.3, 0.3, 0, 7, 0.4, 0, 0.5, 0.2, 0, 0.2, 0.15, 0]
BLOCKS = [
    (tgov1, [0.05, 0.5, 1, 0, 2, 7, 0.3]),
    (tgov1, [0.05, 0, 1, 0, 0, 0, 0]),
    (tgov1, [0.04, 0.4, 1, 0, 3, 3, 0]),
    (gast, [0.05, 0.4, 0.4, 3, 1, 2, 1, 0, 0.2]),
    (ieesgo, [0.1, 0.3, 0.5, 0.2, 6, 0.4, 18, 0.7, 0.4, 1, 0]),
    (ieesgo, [0, 0, 0.2, 0.2, 0, 0, 18, 0.7, 0.4, 1, 0]),
    (ieeeg1, [0, 0, 20, 0.2, 0.1, 0.15, 0.2, -0.2, 1, 0, *STEAM]),
    (ieeeg1, [0, 0, 20, 0, 0, 0.15, 0.2, -0.2, 1, 0, 0.3, 1, *[0] * 10]),
    (hygov, [0.05, 0.5, 6, 0.05, 0.4, 0.2, 1, 0, 1.2, 1.1, 0.4, 0.08]),
    (ggov1, ggov1_values(1)),
    (ggov1, ggov1_values(1, flag=0, Kd=1, Kimw=0.01, rating=200, Dm=0.4)),
    (ggov1, ggov1_values(-1, Kd=1, rating=200)),
    (ggov1, ggov1_values(-2)),
    (ggov1, ggov1_values(0)),
]


@pytest.mark.parametrize(("diagram", "values"), BLOCKS, ids=lambda x: getattr(x, "__name__", ""))
def test_a_block_follows_its_diagram(tmp_path, diagram, values):
    def rhs(_, x):
        d = Diagram(x[1:])
        power = diagram(d, x[0], *values)
        return [(power + STEP - P0 - D * x[0]) / (2 * H), *d.rates, *[0] * (8 - len(d.rates))]

    wanted = solve_ivp(rhs, (0, 20), np.zeros(9), "LSODA", T, rtol=1e-9, atol=1e-15).y[0]
    grid = quietly(lone_machine, tmp_path, diagram.__name__.upper(), values)
    system = qbt.lift(grid, inputs=[1], outputs=["coi_frequency"])
    found = system.simulate(T, [STEP * MBASE / 100], atol=1e-14).outputs[0] / grid.omega_r
    assert relative(found, wanted) < 1e-4


def test_the_engines_delay_lags_the_power(tmp_path):
    s, gains = 1.5j, []
    for delay in 0, 0.2:
        controls = quietly(lone_machine, tmp_path, "GGOV1", ggov1_values(-1, Teng=delay)).controls
        e = np.eye(3, 1)
        gains.append(controls.C @ controls.response(np.array([s]), e) + controls.D @ e)
    assert gains[1] / gains[0] == pytest.approx(np.exp(-0.2 * s), rel=1e-5)


@pytest.mark.parametrize(
    ("model", "values", "message"),
    [
        ("TGOV1", [0, 0.5, 1, 0, 2, 7, 0], "no stable block, all of 1 TGOV1 .*line 2"),
        ("TGOV1", [0.05, -0.5, 1, 0, 2, 7, 0], "no stable block"),
        ("TGOV1", [0.05, 0, 1, 0, 2, 0, 0], "no stable block"),
        ("IEEEG1", [2, 1, 20, 0, 0, 0.1, 1, -1, 1, 0, *STEAM], "second shaft of 1 IEEEG1"),
        ("WPIDHY", [1] * 21, "not used: 1 WPIDHY"),
    ],
)
@pytest.mark.filterwarnings("ignore:.*the machines are classical. Exciters")
def test_what_is_left_out_is_named(tmp_path, model, values, message):
    with pytest.warns(qbt.QbtWarning, match=message):
        lone_machine(tmp_path, model, values)


def test_a_short_record_is_refused(tmp_path):
    with pytest.raises(qbt.InputError, match=r"line 2: .*TGOV1"):
        lone_machine(tmp_path, "TGOV1", [0.05, 0.5])


def test_droops_from_a_table_and_leaving_them_out():
    table = {"x_d": 0.2, "H": 5.0, "D": 0.0, "R": 0.05, "T": 0.5}
    grid = qbt.swing_model(five_bus(), machines=table)
    found = qbt.frequency_response(qbt.lift(grid), qbt.Fault(load=(35, 1.0)))
    run = qbt.lift(grid, outputs=["coi_frequency"]).simulate(
        [0, 200], fault=qbt.Fault(load=(35, 1))
    )
    assert found.settled - 60 == pytest.approx(run.outputs[0, -1] / (2 * np.pi), rel=1e-3)
    assert found.settled - 60 == pytest.approx(-60 * 0.05 / (250 + 120 + 160), rel=0.25)
    assert not qbt.swing_model(five_bus(), machines=table, governors=False).controls.size


@pytest.mark.parametrize("form", ["rows", "network"])
def test_the_lifted_system_is_the_one_that_runs(form):
    system = qbt.lift(three_area(coupling=form), inputs=[301], outputs=[201, "coi_frequency"])
    n, A = len(system.B), system.A @ np.eye(len(system.B))
    y = solve_ivp(
        system.rhs, (0, 2), np.zeros(n), t_eval=T[:21], args=([-0.5],), rtol=1e-9, atol=1e-11
    ).y
    for integrator in None, "radau":
        run = system.simulate(T[:21], [-0.5], states=True, integrator=integrator, rtol=1e-7)
        assert relative(run.states - run.states[:, :1], y) < 1e-5
    assert abs(qbt.identity_error(run)).max() < 1e-12
    assert relative(system.A.T @ np.eye(n), A.T) < 1e-13
    for transpose, matrix in enumerate([A, A.T]):
        X = system.A.factorize(1 - 4j)(np.eye(n), bool(transpose))
        assert relative(X, np.linalg.inv(matrix - (1 - 4j) * np.eye(n))) < 1e-10


def with_valve(tmp_path, limit):
    """The unit at bus 303 is dispatched at 0.8."""
    old = "303 'TGOV1' 1  0.05 0.4 0.92 0.0 2.2 7.5 0.0 /"
    new = "" if limit is None else old.replace("0.92", str(limit))
    (tmp_path / "a.dyr").write_text(three_area_dyr().replace(old, new))
    return three_area(tmp_path / "a.dyr")


@pytest.mark.parametrize("form", [None, "quadratic", "sampled"])
def test_a_unit_at_its_limit_responds_one_way_only(tmp_path, form):
    def settled(limit, megawatts):
        event = qbt.Fault(load=(313, megawatts))
        system = qbt.lift(with_valve(tmp_path, limit), faults=[event])
        model = quietly(qbt.reduce, system, 8, form=form) if form else system
        found = quietly(qbt.frequency_response, model, event, duration=8)
        return np.array([found.settled, found.nadir]) - 60

    np.testing.assert_allclose(settled(0.8, 30), settled(None, 30), rtol=1e-4)
    np.testing.assert_allclose(settled(0.8, -30), settled(0.92, -30), rtol=1e-3)
    assert abs(settled(0.8, 30)[0]) > 1.05 * abs(settled(0.8, -30)[0])


@pytest.mark.parametrize("form", [None, "quadratic", "sampled"])
@pytest.mark.filterwarnings("ignore:the reduced model is unstable")  # as the full one is
def test_a_valve_that_would_pass_its_limit_is_named(tmp_path, form):
    system = qbt.lift(with_valve(tmp_path, 0.81), inputs=[301], outputs=["frequency:303"])
    model = quietly(qbt.reduce, system, 8, form=form) if form else system
    model.simulate(T, [-0.05])
    with pytest.warns(qbt.QbtWarning, match=r"valves of 1 unit.*303 \((\d+)\.\d MW\)") as caught:
        run = model.simulate(np.linspace(0, 10, 1001), [-0.5])
    w = scipy.signal.lsim(([1], [0.4, 1]), -run.outputs[0] / system.grid.omega_r, run.t)[1]
    opening = 350 * w.max() / 0.05
    excess = float(str(caught[-1].message).split("(")[-1].split()[0])
    assert excess == pytest.approx(opening - 3.3, rel=0.03)
    if form:
        with pytest.warns(qbt.QbtWarning, match="1 of 2 members would take valves"):
            qbt.ensemble(model, T, [[-0.05], [-0.5]])


@pytest.mark.parametrize("form", ["quadratic", "sampled"])
def test_the_settled_frequency_is_exact_at_any_order(form):
    rng = np.random.default_rng(0)
    table = {"R": rng.uniform(0.03, 0.08, 54), "T": rng.uniform(0.2, 3, 54), "D": 8.0}
    grid = quietly(qbt.swing_model, "case118", machines=table)
    system, t = qbt.lift(grid, inputs=[89], outputs=["coi_frequency"]), [0, 300]
    found, wanted = (
        model.simulate(t, [-1e-4], atol=1e-14).outputs[0, -1]
        for model in (qbt.reduce(system, 4, form=form), system)
    )
    assert found == pytest.approx(wanted, rel=1e-4)
