"""Excitation systems with a direct-current commutator exciter."""

from qbt.grid.devices._blocks import (
    Unit,
    at_start,
    feedback,
    integrator,
    lag,
    lead_lag,
    solved,
    washout,
)
from qbt.grid.devices._graph import Node
from qbt.grid.devices.exciters._parts import (
    SaturationPoints,
    bus_fed,
    exciter_time,
    lagged_washout,
    saturation,
    voltage_error,
)

#: Where KE is zero, PSS/E trims the field rheostat until VR starts at this share of VRMAX.
_TRIMMED_SHARE = 0.1


def ieeet1(
    unit: Unit,
    TR: Node,
    KA: Node,
    TA: Node,
    VRMAX: Node,
    VRMIN: Node,
    KE: Node,
    TE: Node,
    KF: Node,
    TF: Node,
    _SWITCH: Node,
    E1: Node,
    SE1: Node,
    E2: Node,
    SE2: Node,
) -> Node:
    """IEEE type 1 of 1968: a DC exciter with rate feedback from the field voltage."""
    VRMIN, VRMAX = _regulator_limits(VRMIN, VRMAX, KE, E2, SE2)
    EFD = feedback()
    error = voltage_error(unit, TR) - washout(EFD, KF, TF)
    VR = lag(KA * error, TA, limits=(VRMIN, VRMAX))
    return EFD.close(_dc_exciter(VR, VRMAX, KE, TE, (E1, SE1, E2, SE2)))


def ieeet2(
    unit: Unit,
    TR: Node,
    KA: Node,
    TA: Node,
    VRMAX: Node,
    VRMIN: Node,
    KE: Node,
    TE: Node,
    KF: Node,
    TF1: Node,
    TF2: Node,
    E1: Node,
    SE1: Node,
    E2: Node,
    SE2: Node,
) -> Node:
    """IEEE type 2 of 1968: a rotating exciter with rate feedback from the regulator."""
    VRMIN, VRMAX = _regulator_limits(VRMIN, VRMAX, KE, E2, SE2)
    VR = feedback()
    error = voltage_error(unit, TR) - lagged_washout(VR, KF, TF1, TF2)
    VR.close(lag(KA * error, TA, limits=(VRMIN, VRMAX)))
    return _dc_exciter(VR, VRMAX, KE, TE, (E1, SE1, E2, SE2))


def ieeex1(
    unit: Unit,
    TR: Node,
    KA: Node,
    TA: Node,
    TB: Node,
    TC: Node,
    VRMAX: Node,
    VRMIN: Node,
    KE: Node,
    TE: Node,
    KF: Node,
    TF1: Node,
    _SWITCH: Node,
    E1: Node,
    SE1: Node,
    E2: Node,
    SE2: Node,
) -> Node:
    """IEEE type DC1 of 1981: a DC exciter with a lead-lag in its regulator."""
    VRMIN, VRMAX = _regulator_limits(VRMIN, VRMAX, KE, E2, SE2)
    EFD = feedback()
    error = voltage_error(unit, TR) - washout(EFD, KF, TF1)
    VR = lag(KA * lead_lag(error, TC, TB), TA, limits=(VRMIN, VRMAX))
    return EFD.close(_dc_exciter(VR, VRMAX, KE, TE, (E1, SE1, E2, SE2)))


def exdc2(
    unit: Unit,
    TR: Node,
    KA: Node,
    TA: Node,
    TB: Node,
    TC: Node,
    VRMAX: Node,
    VRMIN: Node,
    KE: Node,
    TE: Node,
    KF: Node,
    TF1: Node,
    _SWITCH: Node,
    E1: Node,
    SE1: Node,
    E2: Node,
    SE2: Node,
) -> Node:
    """IEEE type DC2 of 1981: as IEEEX1, with limits in proportion to the terminal voltage."""
    VRMIN, VRMAX = _regulator_limits(VRMIN, VRMAX, KE, E2, SE2)
    EFD = feedback()
    error = voltage_error(unit, TR) - washout(EFD, KF, TF1)
    VR = lag(KA * lead_lag(error, TC, TB), TA, limits=bus_fed(unit, VRMIN, VRMAX))
    return EFD.close(_dc_exciter(VR, VRMAX, KE, TE, (E1, SE1, E2, SE2)))


def esdc1a(
    unit: Unit,
    TR: Node,
    KA: Node,
    TA: Node,
    TB: Node,
    TC: Node,
    VRMAX: Node,
    VRMIN: Node,
    KE: Node,
    TE: Node,
    KF: Node,
    TF1: Node,
    _SWITCH: Node,
    E1: Node,
    SE1: Node,
    E2: Node,
    SE2: Node,
) -> Node:
    """IEEE type DC1A: a DC exciter whose voltage cannot reverse."""
    VRMIN, VRMAX = _regulator_limits(VRMIN, VRMAX, KE, E2, SE2)
    EFD = feedback()
    error = voltage_error(unit, TR) - washout(EFD, KF, TF1)
    VR = lag(KA * lead_lag(error, TC, TB), TA, limits=(VRMIN, VRMAX))
    return EFD.close(_dc_exciter(VR, VRMAX, KE, TE, (E1, SE1, E2, SE2), floor=0.0))


def esdc2a(
    unit: Unit,
    TR: Node,
    KA: Node,
    TA: Node,
    TB: Node,
    TC: Node,
    VRMAX: Node,
    VRMIN: Node,
    KE: Node,
    TE: Node,
    KF: Node,
    TF1: Node,
    _SWITCH: Node,
    E1: Node,
    SE1: Node,
    E2: Node,
    SE2: Node,
) -> Node:
    """IEEE type DC2A: as ESDC1A, with limits in proportion to the terminal voltage."""
    VRMIN, VRMAX = _regulator_limits(VRMIN, VRMAX, KE, E2, SE2)
    EFD = feedback()
    error = voltage_error(unit, TR) - washout(EFD, KF, TF1)
    VR = lag(KA * lead_lag(error, TC, TB), TA, limits=bus_fed(unit, VRMIN, VRMAX))
    return EFD.close(_dc_exciter(VR, VRMAX, KE, TE, (E1, SE1, E2, SE2), floor=0.0))


def _regulator_limits(VRMIN: Node, VRMAX: Node, KE: Node, E2: Node, SE2: Node) -> tuple[Node, Node]:
    """The limits as written, or for VRMAX = 0 those that just hold the exciter at E2."""
    if VRMAX:
        return VRMIN, VRMAX
    ceiling = (SE2 + KE) * E2 if KE > 0 else SE2 * E2
    return -ceiling, ceiling


def _dc_exciter(
    VR: Node,
    VRMAX: Node,
    KE: Node,
    TE: Node,
    points: SaturationPoints,
    floor: float | None = None,
) -> Node:
    """The voltage of a DC machine, from TE dEFD/dt = VR − (KE + SE) EFD."""
    if not KE:
        KE = solved(0.0)
        at_start(VR - _TRIMMED_SHARE * VRMAX)
    EFD = feedback()
    rate = (VR - KE * EFD - saturation(EFD, points)) / exciter_time(TE)
    return EFD.close(integrator(rate, limits=(floor, None), guess=1.0))
