"""Steam turbines and their governors."""

from qbt.grid.devices._blocks import Unit, lag, lead_lag, not_modelled, require
from qbt.grid.devices._graph import Node
from qbt.grid.devices.governors._valve import Valve


def tgov1(
    unit: Unit,
    R: Node,
    T1: Node,
    VMAX: Node,
    VMIN: Node,
    T2: Node,
    T3: Node,
    Dt: Node,
) -> Node:
    """Steam turbine with a reheater, and a governor with droop."""
    require(R > 0, "the droop R must be positive")
    require(T3 > 0 or T2 == 0, "T3 must be positive, unless T2 is zero too")
    steam = Valve(unit, VMIN, VMAX).follow((unit.reference() - unit.speed) / R, T1)
    return lead_lag(steam, T2, T3) - Dt * unit.speed


def ieesgo(
    unit: Unit,
    T1: Node,
    T2: Node,
    T3: Node,
    T4: Node,
    T5: Node,
    T6: Node,
    K1: Node,
    K2: Node,
    K3: Node,
    PMAX: Node,
    PMIN: Node,
) -> Node:
    """IEEE standard governor of 1973, with a turbine of three stages."""
    if T3 == 0:
        T1, T3 = T3, T1  # The two lags are in series, and the lead needs one of them.
    require(T3 > 0 or T2 == 0, "T1 or T3 must be positive, unless T2 is zero too")
    demand = unit.reference() - K1 * lead_lag(lag(unit.speed, T1), T2, T3)
    chest = lag(Valve(unit, PMIN, PMAX).follow(demand), T4)
    reheater = lag(K2 * chest, T5)
    crossover = lag(K3 * reheater, T6)
    return (1 - K2) * chest + (1 - K3) * reheater + crossover


def ieeeg1(
    unit: Unit,
    JBUS: Node,
    _M: object,
    K: Node,
    T1: Node,
    T2: Node,
    T3: Node,
    Uo: Node,
    Uc: Node,
    PMAX: Node,
    PMIN: Node,
    T4: Node,
    K1: Node,
    _K2: object,
    T5: Node,
    K3: Node,
    _K4: object,
    T6: Node,
    K5: Node,
    _K6: object,
    T7: Node,
    K7: Node,
    _K8: object,
) -> Node:
    """IEEE type 1 governor of 1981, with a turbine of four stages."""
    not_modelled(JBUS != 0, "its second shaft is left out")
    fractions = K1 + K3 + K5 + K7
    require(fractions > 0, "the sum of K1, K3, K5 and K7 must be positive")
    if T1 == 0 and T2 > 0:
        T1, T3 = T3, T1  # The two lags are in series, and the lead needs one of them.
    require(T1 > 0 or T2 == 0, "T1 or T3 must be positive, unless T2 is zero too")
    demand = unit.reference() - K * lead_lag(unit.speed, T2, T1)
    valve = Valve(unit, PMIN, PMAX, gain=fractions)
    chest = lag(valve.follow(demand, T3, rates=(Uc, Uo)), T4)
    reheater = lag(chest, T5)
    crossover = lag(reheater, T6)
    last_stage = lag(crossover, T7)
    return K1 * chest + K3 * reheater + K5 * crossover + K7 * last_stage
