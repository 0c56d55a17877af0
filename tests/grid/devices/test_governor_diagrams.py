"""Each governor against plain equations in SciPy, through steps that reach its limits."""

from types import SimpleNamespace

import numpy as np
import pytest
from scipy.integrate import solve_ivp

import qbt
from qbt.grid.devices.governors._table import GOVERNORS
from tests.grid.devices.bench import respond, started
from tests.grid.devices.samples_governors import GGOV1_NAMES, SAMPLES, gas_turbine

T = np.linspace(0, 8, 41)
P0, RATING = 0.8, 100.0


def speed(t):
    """A fall of 3 %, and after 3.5 s a step to 4 % above the nominal speed."""
    return -0.03 * (1 - np.exp(-3 * t)) + 0.07 * (1 - np.exp(-3 * max(t - 3.5, 0)))


def electrical(t):
    return P0 - 2 * speed(t)


class Equations:
    """Hands out the states in the order of the calls, as changes from their start."""

    def __init__(self, x):
        self.x, self.rates, self.limited = x, [], False

    def state(self, start):
        self.rates.append(0.0)
        return len(self.rates) - 1, start + self.x[len(self.rates) - 1]

    def clip(self, u, low, high):
        self.limited |= not low <= u <= high
        return min(max(u, low), high)

    def stop(self, rate, x, low, high):
        stopped = (x >= high and rate > 0) or (x <= low and rate < 0)
        self.limited |= stopped
        return 0.0 if stopped else rate

    def lag(self, u, T, start, lead=0.0):
        if not T:
            return u
        k, y = self.state(start)
        self.rates[k] = (u - y) / T
        return y + lead * self.rates[k]

    def servo(self, u, T, start, low, high, rates=(-np.inf, np.inf)):
        if not T:
            return self.clip(u, low, high)
        k, y = self.state(start)
        self.rates[k] = self.stop(self.clip((u - y) / T, *rates), y, low, high)
        return min(max(y, low), high)


def tgov1(e, t, R, T1, high, low, T2, T3, Dt):
    return e.lag(e.servo(P0 - speed(t) / R, T1, P0, low, high), T3, P0, T2) - Dt * speed(t)


def gast(e, t, R, T1, T2, T3, AT, KT, high, low, Dturb):
    (i, valve), (j, fuel), (k, heat) = e.state(P0), e.state(P0), e.state(P0)
    fuel = fuel if T2 else min(max(valve, low), high)
    heat = heat if T3 else fuel
    demand = e.clip(P0 - speed(t) / R, -np.inf, AT + KT * (AT - heat))
    e.rates[i] = e.stop((demand - valve) / T1, valve, low, high)
    e.rates[j], e.rates[k] = T2 and (valve - fuel) / T2, T3 and (fuel - heat) / T3
    return fuel - Dturb * speed(t)


def ieesgo(e, t, T1, T2, T3, T4, T5, T6, K1, K2, K3, high, low):
    sensed = e.lag(e.lag(speed(t), T1, 0, T2), T3, 0)
    first = e.lag(e.clip(P0 - K1 * sensed, low, high), T4, P0)
    second = e.lag(first, T5, P0)
    return (1 - K2) * first + K2 * (1 - K3) * second + K2 * K3 * e.lag(second, T6, P0)


def ieeeg1(e, t, _, __, K, T1, T2, T3, Uo, Uc, high, low, *stages):
    start, power = P0 / sum(stages[1::3]), 0.0
    if T2 and not T1:
        steam = e.clip(start - K * e.lag(speed(t), T3, 0, T2), low, high)
    else:
        demand = start - K * e.lag(speed(t), T1, 0, T2)
        steam = e.servo(demand, T3, start, low, high, (-abs(Uc), Uo))
    for time, share in zip(stages[::3], stages[1::3], strict=True):
        steam = e.lag(steam, time, start)
        power += share * steam
    return power


def hygov(e, t, R, r, Tr, Tf, Tg, VELM, high, low, Tw, At, Dturb, idle):
    start, w = P0 / At + idle, speed(t)
    if not Tf:  # The sample has no other lag either.
        k, integral = e.state(start)
        gate = e.clip((r * integral + R * start - w) / (r + R), low, high)
        e.rates[k] = e.stop((R * (start - gate) - w) / (r * Tr), integral, low, high)
        return At * (gate - idle)
    (i, error), (j, wanted), (k, flow) = e.state(0), e.state(start), e.state(start)
    gate = e.lag(wanted, Tg, start)
    head = (flow / gate) ** 2
    e.rates[i] = (R * (start - wanted) - w - error) / Tf
    rate = e.clip((error + Tr * e.rates[i]) / (r * Tr), -VELM, VELM)
    e.rates[j], e.rates[k] = e.stop(rate, wanted, low, high), (1 - head) / Tw
    return At * head * (flow - idle) - Dturb * gate * w


def ggov1(e, t, *values):
    p, w = SimpleNamespace(**dict(zip(GGOV1_NAMES, values, strict=True))), speed(t)
    size = (p.Trate or RATING) / RATING
    start = P0 / size / p.Kturb + p.Wfnl
    (i, integral), (j, load), (k, last), (m, stroke) = (e.state(start) for _ in range(4))
    (n, reset), (d, filtered) = e.state(0), e.state(0)
    fuel = stroke * (1 + p.Flag * w)
    heat = e.lag(e.lag(fuel * (1 + w) ** min(p.Dm, 0), p.Tsb, start, p.Tsa), p.Tfload, start)
    power = e.lag((electrical(t) - P0) / size, p.Tpelec, 0)
    acceleration = (w - e.lag(w, p.Ta, 0)) / p.Ta
    allowed = p.Ldref / p.Kturb + p.Wfnl
    fsrt = min(load + p.Kpload * (allowed - heat), 1) if p.Kpload else allowed
    fsra = last + 0.02 * p.Ka * (p.Aset - acceleration) if p.Ka else np.inf

    def control(requested):
        drooped = {1: power, 0: 0, -1: stroke - start, -2: requested - start}[p.Rselect]
        error = reset - w - p.R * drooped
        error = e.clip(np.sign(error) * max(abs(error) - p.db, 0), p.minerr, p.maxerr)
        fsrn = p.Kpgov * error + integral + p.Kdgov * (error - filtered) / p.Tdgov
        return error, fsrn, e.clip(e.clip(fsrn, -np.inf, min(fsrt, fsra)), p.Vmin, p.Vmax)

    error, fsrn, fsr = control(last)
    for _ in range(25 if p.Rselect == -2 and not p.db else 0):
        error, fsrn, fsr = control(fsr)
    if p.Kpgov:
        e.rates[i] = p.Kigov * (error + (fsr - fsrn) / p.Kpgov)
    else:
        e.rates[i] = e.stop(p.Kigov * error, integral, p.Vmin, p.Vmax)
    e.rates[j] = p.Kpload and p.Kiload / p.Kpload * (fsr - load)
    e.rates[k], e.rates[d] = (fsr - last) / 0.02, (error - filtered) / p.Tdgov
    e.rates[m] = e.clip((fsr - stroke) / p.Tact, p.Rclose, p.Ropen)
    e.rates[n] = e.stop(-p.Kimw * power, reset, -1.1 * p.R, 1.1 * p.R)

    turbine = p.Kturb * (fuel - p.Wfnl)
    if p.Teng:  # Padé's approximant is 1 − sT / (1 + sT/2 + s²T²/12).
        (a, y), (b, slope) = e.state(P0 / size), e.state(0)
        e.rates[a], e.rates[b] = slope, (turbine - y - p.Teng / 2 * slope) * 12 / p.Teng**2
        turbine -= p.Teng * slope
    return size * (e.lag(turbine, p.Tb, P0 / size, p.Tc) - max(p.Dm, 0) * w)


DIAGRAMS = {f.__name__.upper(): f for f in (tgov1, gast, ieesgo, ieeeg1, hygov, ggov1)}


def plain_response(model, values):
    def evaluate(t, x):
        equations = Equations(x)
        return DIAGRAMS[model](equations, t, *values), equations

    size = len(evaluate(0, np.zeros(20))[1].rates) + 1  # SciPy needs one state at least.
    run = solve_ivp(
        lambda t, x: [*evaluate(t, x)[1].rates, 0],
        (0, T[-1]),
        np.zeros(size),
        t_eval=T,
        rtol=1e-6,
        atol=1e-8,
    )
    powers, equations = zip(*map(evaluate, T, run.y.T), strict=True)
    assert any(point.limited for point in equations)
    return np.array(powers)


def response(model, values, t=T, output=P0, **inputs):
    inputs = {"speed": speed, "power": electrical, "rating": RATING} | inputs
    options = {"method": "RK23", "rtol": 1e-5, "atol": 1e-6}
    return respond(GOVERNORS[model], values, t, inputs, output, **options)


@pytest.mark.parametrize(
    ("model", "index"), [(model, k) for model in GOVERNORS for k in range(len(SAMPLES[model]))]
)
def test_a_governor_follows_its_diagram(model, index):
    values = SAMPLES[model][index]
    np.testing.assert_allclose(response(model, values), plain_response(model, values), atol=3e-4)


#: Records whose power follows the valve, with no damping and no water column.
PLAIN = {
    "TGOV1": SAMPLES["TGOV1"][1],
    "GAST": SAMPLES["GAST"][1],
    "IEESGO": SAMPLES["IEESGO"][1],
    "IEEEG1": SAMPLES["IEEEG1"][1],
    "HYGOV": SAMPLES["HYGOV"][1],
    "GGOV1": gas_turbine(Flag=0, Ka=0),
}


@pytest.mark.parametrize("model", GOVERNORS)
def test_the_base_load_flag_holds_the_valve(model):
    for flag, rises, falls in (1, False, True), (2, False, False), (3, True, False):
        for direction, moves in (1, rises), (-1, falls):
            inputs = {"speed": lambda t, d=direction: -0.01 * d * t, "power": P0, "base_load": flag}
            change = direction * (response(model, PLAIN[model], [0, 1], **inputs)[-1] - P0)
            assert change > 1e-3 if moves else abs(change) < 1e-9


def test_the_acceleration_limiter_closes_the_valve_at_its_rate():
    """PSS/E lowers the request by Ka (acceleration − Aset) Δt in each time step."""
    changes = {
        "Flag": 0,
        "Kpgov": 0.01,
        "Kigov": 0,
        "Tact": 0.01,
        "Tb": 0,
        "Rclose": -9,
        "Ta": 0.02,
    }
    power = response("GGOV1", gas_turbine(**changes), [0, 0.5, 1], speed=lambda t: 0.04 * t)
    assert (power[2] - power[1]) / 0.5 == pytest.approx(-1.4 * 9 * (0.04 - 0.012), rel=1e-3)


@pytest.mark.parametrize("power", [-0.6, -0.0805, 0.0, 1.3])
def test_a_water_turbine_starts_at_any_dispatch(power):
    found = response("HYGOV", SAMPLES["HYGOV"][0], [0, 0.1], power, speed=0.0)
    np.testing.assert_allclose(found, power, atol=1e-5)


@pytest.mark.parametrize(
    ("model", "position", "value", "message"),
    [
        ("TGOV1", 0, 0, "R must be positive"),
        ("TGOV1", 3, 2, "VMIN is above VMAX"),
        ("GAST", 1, -1, "T1 must not be negative"),
        ("IEEEG1", 11, -2, "sum of K1"),
        ("HYGOV", 1, 0, "temporary droop"),
        ("GGOV1", 0, 3, "Rselect must be"),
        ("GGOV1", 13, 0, "Kturb must be positive"),
    ],
)
def test_values_that_cannot_be_right_are_refused(model, position, value, message):
    values = list(SAMPLES[model][0])
    values[position] = value
    with pytest.raises(qbt.InputError, match=message):
        started(GOVERNORS[model], values, {}, P0)
