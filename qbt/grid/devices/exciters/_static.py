"""Excitation systems in which a controlled rectifier feeds the field."""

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
    require,
    washout,
    where_positive,
)
from qbt.grid.devices._graph import Node
from qbt.grid.devices.exciters._parts import (
    bus_fed,
    compound_source,
    lagged_washout,
    non_windup_pi,
    rectifier,
    saturation,
    voltage_error,
)


def sexs(unit: Unit, TA_TB: Node, TB: Node, K: Node, TE: Node, EMIN: Node, EMAX: Node) -> Node:
    """Simplified excitation system."""
    error = voltage_error(unit, TR=0.0)
    return lag(K * lead_lag(error, TA_TB * TB, TB), TE, limits=(EMIN, EMAX))


def scrx(
    unit: Unit,
    TA_TB: Node,
    TB: Node,
    K: Node,
    TE: Node,
    EMIN: Node,
    EMAX: Node,
    CSWITCH: Node,
    RC_RFD: Node,
) -> Node:
    """Bus-fed or solid-fed bridge, with a crowbar for negative field current."""
    EFD = sexs(unit, TA_TB, TB, K, TE, EMIN, EMAX)
    if not CSWITCH:
        EFD = EFD * unit.voltage
    if not RC_RFD:  # the bridge itself carries negative current
        return EFD
    return where_positive(unit.field_current, EFD, -RC_RFD * unit.field_current)


def exst1(
    unit: Unit,
    TR: Node,
    VIMAX: Node,
    VIMIN: Node,
    TC: Node,
    TB: Node,
    KA: Node,
    TA: Node,
    VRMAX: Node,
    VRMIN: Node,
    KC: Node,
    KF: Node,
    TF: Node,
) -> Node:
    """IEEE type ST1 of 1981: a bridge that is fed from the terminal."""
    VR = feedback()
    error = limit(voltage_error(unit, TR) - washout(VR, KF, TF), VIMIN, VIMAX)
    VR.close(lag(KA * lead_lag(error, TC, TB), TA))
    low, high = bus_fed(unit, VRMIN, VRMAX)
    drop = KC * unit.field_current
    return limit(VR, low - drop, high - drop)


def esst1a(
    unit: Unit,
    _UEL: Node,
    VOS: Node,
    TR: Node,
    VIMAX: Node,
    VIMIN: Node,
    TC: Node,
    TB: Node,
    TC1: Node,
    TB1: Node,
    KA: Node,
    TA: Node,
    VAMAX: Node,
    VAMIN: Node,
    VRMAX: Node,
    VRMIN: Node,
    KC: Node,
    KF: Node,
    TF: Node,
    KLR: Node,
    ILR: Node,
) -> Node:
    """IEEE type ST1A: a bridge that is fed from the terminal, with a field current limiter."""
    early, late = (0.0, unit.stabilizer) if VOS == 2 else (unit.stabilizer, 0.0)
    VR = feedback()
    error = unit.reference() - lag(unit.voltage, TR) + early - washout(VR, KF, TF)
    shaped = lead_lag(lead_lag(limit(error, VIMIN, VIMAX), TC, TB), TC1, TB1)
    VA = lag(KA * shaped, TA, limits=(VAMIN, VAMAX))
    VR.close(VA + late - maximum(KLR * (unit.field_current - ILR), 0.0))
    low, high = bus_fed(unit, VRMIN, VRMAX)
    return limit(VR, low, high - KC * unit.field_current)


def esst3a(
    unit: Unit,
    TR: Node,
    VIMAX: Node,
    VIMIN: Node,
    KM: Node,
    TC: Node,
    TB: Node,
    KA: Node,
    TA: Node,
    VRMAX: Node,
    VRMIN: Node,
    KG: Node,
    KP: Node,
    KI: Node,
    VBMAX: Node,
    KC: Node,
    XL: Node,
    VGMAX: Node,
    THETAP: Node,
    TM: Node,
    VMMAX: Node,
    VMMIN: Node,
) -> Node:
    """IEEE type ST3A: a compound source, with an inner loop on the field voltage."""
    error = limit(voltage_error(unit, TR), VIMIN, VIMAX)
    VR = lag(KA * lead_lag(error, TC, TB), TA, limits=(VRMIN, VRMAX))
    EFD = feedback()
    VG = low_gate(KG * EFD, VGMAX)
    VM = lag(KM * (VR - VG), TM, limits=(VMMIN, VMMAX))
    VE = compound_source(unit, KP, KI, XL, THETAP)
    return EFD.close(VM * _available_voltage(unit, VE, KC, VBMAX))


def esst4b(
    unit: Unit,
    TR: Node,
    KPR: Node,
    KIR: Node,
    VRMAX: Node,
    VRMIN: Node,
    TA: Node,
    KPM: Node,
    KIM: Node,
    VMMAX: Node,
    VMMIN: Node,
    KG: Node,
    KP: Node,
    KI: Node,
    VBMAX: Node,
    KC: Node,
    XL: Node,
    THETAP: Node,
) -> Node:
    """IEEE type ST4B: a potential or compound source, with two PI regulators in cascade."""
    VR = non_windup_pi(voltage_error(unit, TR), KPR, KIR, limits=(VRMIN, VRMAX))
    EFD = feedback()
    inner_gain = KPM if KPM or KIM else 1.0  # with no gains, there is no inner regulator
    VM = non_windup_pi(lag(VR, TA) - KG * EFD, inner_gain, KIM, limits=(VMMIN, VMMAX))
    VE = compound_source(unit, KP, KI, XL, THETAP)
    return EFD.close(VM * _available_voltage(unit, VE, KC, VBMAX))


def expic1(
    unit: Unit,
    TR: Node,
    KA: Node,
    TA1: Node,
    VR1: Node,
    VR2: Node,
    TA2: Node,
    TA3: Node,
    TA4: Node,
    VRMAX: Node,
    VRMIN: Node,
    KF: Node,
    TF1: Node,
    TF2: Node,
    EFDMAX: Node,
    EFDMIN: Node,
    KE: Node,
    TE: Node,
    E1: Node,
    SE1: Node,
    E2: Node,
    SE2: Node,
    KP: Node,
    KI: Node,
    KC: Node,
) -> Node:
    """PI regulator, with an optional compound source and an optional rotating exciter."""
    VR = feedback()
    error = voltage_error(unit, TR) - lagged_washout(VR, KF, TF1, TF2)
    VA = non_windup_pi(error, KA * TA1, KA, limits=(VR2, VR1))
    filtered = lead_lag(lag(VA, TA2), TA3, TA4) if TA4 else lead_lag(VA, TA3, TA2)
    VR.close(limit(filtered, VRMIN, VRMAX))
    VB = rectifier(unit, compound_source(unit, KP, KI), KC) if KP or KI else 1.0
    E0 = limit(VR * VB, EFDMIN, EFDMAX)
    require(TE >= 0, "TE must not be negative")
    if not TE:
        return E0
    EFD = feedback()
    return EFD.close(integrator((E0 - KE * EFD - saturation(EFD, (E1, SE1, E2, SE2))) / TE))


def _available_voltage(unit: Unit, VE: Node, KC: Node, VBMAX: Node) -> Node:
    """The voltage VB of the fully open bridge. It may rest at VBMAX, which is thus no limit."""
    require(VBMAX > 0, "VBMAX must be positive")
    return minimum(rectifier(unit, VE, KC), VBMAX)
