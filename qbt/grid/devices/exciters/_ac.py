"""Excitation systems with an alternator and a diode rectifier."""

from qbt.grid.devices._blocks import (
    Unit,
    feedback,
    integrator,
    lag,
    lead_lag,
    limit,
    low_gate,
    maximum,
    minimum,
    washout,
)
from qbt.grid.devices._graph import Node
from qbt.grid.devices.exciters._parts import (
    SaturationPoints,
    bus_fed,
    exciter_time,
    rectifier,
    saturation,
    voltage_error,
)


def exac1(
    unit: Unit,
    TR: Node,
    TB: Node,
    TC: Node,
    KA: Node,
    TA: Node,
    VRMAX: Node,
    VRMIN: Node,
    TE: Node,
    KF: Node,
    TF: Node,
    KC: Node,
    KD: Node,
    KE: Node,
    E1: Node,
    SE1: Node,
    E2: Node,
    SE2: Node,
) -> Node:
    """IEEE type AC1 of 1981: an alternator with rate feedback from its field current."""
    VR = feedback()
    EFD, VFE = _alternator(unit, VR, TE=TE, KC=KC, KD=KD, KE=KE, points=(E1, SE1, E2, SE2))
    error = voltage_error(unit, TR) - washout(VFE, KF, TF)
    VR.close(lag(KA * lead_lag(error, TC, TB), TA, limits=(VRMIN, VRMAX)))
    return EFD


def esac1a(
    unit: Unit,
    TR: Node,
    TB: Node,
    TC: Node,
    KA: Node,
    TA: Node,
    VAMAX: Node,
    VAMIN: Node,
    TE: Node,
    KF: Node,
    TF: Node,
    KC: Node,
    KD: Node,
    KE: Node,
    E1: Node,
    SE1: Node,
    E2: Node,
    SE2: Node,
    VRMAX: Node,
    VRMIN: Node,
) -> Node:
    """IEEE type AC1A: as EXAC1, with a second limit behind the amplifier."""
    VR = feedback()
    EFD, VFE = _alternator(unit, VR, TE=TE, KC=KC, KD=KD, KE=KE, points=(E1, SE1, E2, SE2))
    error = voltage_error(unit, TR) - washout(VFE, KF, TF)
    VA = lag(KA * lead_lag(error, TC, TB), TA, limits=(VAMIN, VAMAX))
    VR.close(limit(VA, VRMIN, VRMAX))
    return EFD


def exac2(
    unit: Unit,
    TR: Node,
    TB: Node,
    TC: Node,
    KA: Node,
    TA: Node,
    VAMAX: Node,
    VAMIN: Node,
    KB: Node,
    VRMAX: Node,
    VRMIN: Node,
    TE: Node,
    KL: Node,
    KH: Node,
    KF: Node,
    TF: Node,
    KC: Node,
    KD: Node,
    KE: Node,
    VLR: Node,
    E1: Node,
    SE1: Node,
    E2: Node,
    SE2: Node,
) -> Node:
    """IEEE type AC2 of 1981: a fast alternator, with feedback and a limit of its field current."""
    VR = feedback()
    EFD, VFE = _alternator(unit, VR, TE=TE, KC=KC, KD=KD, KE=KE, points=(E1, SE1, E2, SE2))
    error = voltage_error(unit, TR) - washout(VFE, KF, TF)
    VA = lag(KA * lead_lag(error, TC, TB), TA, limits=(VAMIN, VAMAX))
    demand = VA - KH * VFE
    if KL:
        demand = low_gate(demand, KL * (VLR - VFE))
    VR.close(limit(KB * demand, VRMIN, VRMAX))
    return EFD


def esac6a(
    unit: Unit,
    TR: Node,
    KA: Node,
    TA: Node,
    TK: Node,
    TB: Node,
    TC: Node,
    VAMAX: Node,
    VAMIN: Node,
    VRMAX: Node,
    VRMIN: Node,
    TE: Node,
    VFELIM: Node,
    KH: Node,
    VHMAX: Node,
    TH: Node,
    TJ: Node,
    KC: Node,
    KD: Node,
    KE: Node,
    E1: Node,
    SE1: Node,
    E2: Node,
    SE2: Node,
) -> Node:
    """IEEE type AC6A: an alternator with a bus-fed regulator and a field current limiter."""
    VR = feedback()
    EFD, VFE = _alternator(unit, VR, TE=TE, KC=KC, KD=KD, KE=KE, points=(E1, SE1, E2, SE2))
    amplified = KA * lead_lag(voltage_error(unit, TR), TK, TA)
    VA = _non_windup_lead_lag(amplified, TC, TB, limits=(VAMIN, VAMAX))
    VH = minimum(maximum(KH * (VFE - VFELIM), 0.0), VHMAX)  # it may rest at either end
    VF = lead_lag(VH, TJ, TH) if KH else 0.0
    VR.close(limit(VA - VF, *bus_fed(unit, VRMIN, VRMAX)))
    return EFD


def _alternator(
    unit: Unit,
    VR: Node,
    *,
    TE: Node,
    KC: Node,
    KD: Node,
    KE: Node,
    points: SaturationPoints,
) -> tuple[Node, Node]:
    """The rectified voltage EFD of an alternator, and its own field current VFE."""
    VE = feedback()
    VFE = KE * VE + saturation(VE, points) + KD * unit.field_current

    # At rest EFD equals the field current. The start must not begin where the bridge is shorted.
    guess = (1 + KC) * unit.field_current
    VE.close(integrator((VR - VFE) / exciter_time(TE), limits=(0.0, None), guess=guess))
    return rectifier(unit, VE, KC), VFE


def _non_windup_lead_lag(u: Node, TC: Node, TB: Node, limits: tuple[Node, Node]) -> Node:
    """(1 + s TC) / (1 + s TB) as in IEEE 421.5: its state follows the limited output."""
    if TC == 0 or TB <= 0:
        return lag(u, TB, limits)
    output = feedback()
    x = lag(output, TC)
    return output.close(limit(x + (u - x) * (TC / TB), *limits))
