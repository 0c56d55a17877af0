"""Gas turbines and engines, and their governors."""

from qbt.grid.devices._blocks import (
    Unit,
    at_start,
    feedback,
    initial,
    integrator,
    lag,
    lead_lag,
    limit,
    low_gate,
    maximum,
    minimum,
    not_modelled,
    require,
    second_order,
    solved,
    washout,
)
from qbt.grid.devices._graph import Node, signal
from qbt.grid.devices.governors._valve import Valve

#: PSS/E's GGOV1 reads its own request of the time step before. A lag of so many seconds stands for
#: that step. It is as short as the fastest lags of exciters, so it costs the integrator no steps.
_LAST_STEP = 0.02
#: GGOV1's load controller can move the set-point by this multiple of the droop.
_RESET_RANGE = 1.1
#: The values of GGOV1's Rselect, which say what the droop acts on.
_POWER, _ISOCHRONOUS, _STROKE, _REQUEST = 1, 0, -1, -2


def gast(
    unit: Unit,
    R: Node,
    T1: Node,
    T2: Node,
    T3: Node,
    AT: Node,
    KT: Node,
    VMAX: Node,
    VMIN: Node,
    Dturb: Node,
) -> Node:
    """Gas turbine with droop, and a limit on the exhaust's temperature."""
    require(R > 0, "the droop R must be positive")
    fuel = feedback()
    temperature_limit = AT + KT * (AT - lag(fuel, T3))
    demand = low_gate((unit.reference() - unit.speed) / R, temperature_limit)
    fuel.close(lag(Valve(unit, VMIN, VMAX, load_limit=AT).follow(demand, T1), T2))
    return fuel - Dturb * unit.speed


def ggov1(
    unit: Unit,
    Rselect: Node,
    Flag: Node,
    R: Node,
    Tpelec: Node,
    maxerr: Node,
    minerr: Node,
    Kpgov: Node,
    Kigov: Node,
    Kdgov: Node,
    Tdgov: Node,
    Vmax: Node,
    Vmin: Node,
    Tact: Node,
    Kturb: Node,
    Wfnl: Node,
    Tb: Node,
    Tc: Node,
    Teng: Node,
    Tfload: Node,
    Kpload: Node,
    Kiload: Node,
    Ldref: Node,
    Dm: Node,
    Ropen: Node,
    Rclose: Node,
    Kimw: Node,
    Aset: Node,
    Ka: Node,
    Ta: Node,
    Trate: Node,
    db: Node,
    Tsa: Node,
    Tsb: Node,
    Rup: Node | float = 99.0,
    Rdown: Node | float = -99.0,
) -> Node:
    """General turbine or engine, with a PID governor and limiters of load and acceleration."""
    require(Kturb > 0, "the turbine's gain Kturb must be positive")
    slower_than_valve = 0 < Rup < Ropen or Rclose < Rdown < 0
    not_modelled(slower_than_valve, "the rates Rup and Rdown of its load limit are left out")
    size = Trate / unit.rating if Trate > 0 else signal(1.0)
    fuel_limit = Ldref / Kturb + Wfnl
    valve = Valve(unit, Vmin, Vmax, gain=size * Kturb, load_limit=fuel_limit)

    # The turbine.
    request = feedback()
    stroke = valve.follow(request, Tact, rates=(Rclose, Ropen))
    fuel = stroke * (1 + unit.speed) if Flag == 1 else stroke
    power = lead_lag(_delayed(Kturb * (fuel - Wfnl), Teng), Tc, Tb) - maximum(Dm, 0) * unit.speed

    # The governor. A dead band needs a state in the loop through the request.
    measured = lag(unit.power / size, Tpelec)
    sensed_request = lag(request, _LAST_STEP) if db > 0 else request
    drooped = _droop_signal(Rselect, measured, stroke, sensed_request)
    error = unit.reference() + _load_controller(measured, Kimw, R) - unit.speed - R * drooped
    at_start(error)
    error = limit(_dead_band(error, db), minerr, maxerr)
    demand = _pid(error, request, valve, gains=(Kpgov, Kigov, Kdgov), Tdgov=Tdgov)

    # The limiters, of which the one that asks for least fuel is in control.
    heat = fuel * (1 + unit.speed) ** Dm if Dm < 0 else fuel
    temperature = lag(lead_lag(heat, Tsa, Tsb), Tfload)
    demand = low_gate(demand, _load_limiter(fuel_limit, temperature, request, Kpload, Kiload))
    if Ka > 0 and Ta > 0:
        rate = Ka * (Aset - washout(unit.speed, 1, Ta))
        demand = low_gate(demand, lag(request, _LAST_STEP) + _LAST_STEP * rate)
    request.close(limit(demand, *valve.limits))
    return size * power


def _delayed(u: Node, T: Node) -> Node:
    """The Padé approximant of second order to a delay of T seconds."""
    return second_order(u, (-T / 2, T * T / 12), (T / 2, T * T / 12)) if T > 0 else u


def _droop_signal(Rselect: Node, power: Node, stroke: Node, request: Node) -> Node:
    for code, chosen in (_POWER, power), (_STROKE, stroke), (_REQUEST, request):
        if Rselect == code:
            return chosen
    require(Rselect == _ISOCHRONOUS, "Rselect must be 1, 0, -1 or -2")
    return signal(0.0)


def _load_controller(power: Node, Kimw: Node, R: Node) -> Node:
    """The slow change of the set-point that brings the power back to its dispatch."""
    if not Kimw:
        return signal(0.0)
    reach = _RESET_RANGE * abs(R)
    reset = integrator(Kimw * (initial(power) - power), (-reach, reach))
    at_start(reset)
    return reset


def _dead_band(u: Node, width: Node) -> Node:
    return maximum(u - width, 0) - maximum(-u - width, 0) if width > 0 else u


def _pid(
    error: Node,
    request: Node,
    valve: Valve,
    gains: tuple[Node, Node, Node],
    Tdgov: Node,
) -> Node:
    """The governor's demand. While a limit is in control, the integral tracks the request."""
    Kp, Ki, Kd = gains
    not_modelled(Kd != 0 and Tdgov == 0, "its derivative has no lag Tdgov, and is left out")
    direct = Kp * error + (washout(error, Kd, Tdgov) if Tdgov != 0 else 0.0)
    if not Ki:
        return direct + solved(0.0)
    if not Kp:
        return direct + integrator(Ki * error, valve.limits)
    demand = feedback()
    return demand.close(direct + integrator(Ki * error + Ki / Kp * (request - demand)))


def _load_limiter(fuel_limit: Node, temperature: Node, request: Node, Kp: Node, Ki: Node) -> Node:
    """The most fuel that the exhaust's temperature allows: a PI control that tracks the request."""
    if Kp <= 0:
        not_modelled(Ki != 0, "its load limiter has no proportional gain, and acts at once")
        return fuel_limit
    integral = lag(request, Kp / Ki) if Ki else initial(request)
    return minimum(integral + Kp * (fuel_limit - temperature), 1.0)
